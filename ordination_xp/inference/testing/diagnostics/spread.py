"""Warnings that sites are more widely scattered at some values of a predictor than at others.

Permuting assumes that they are not. With no effect at all, a term is expected to fit the sum over
the sites of leverage × variance. A small group has much leverage, so if it is also the patchier
one it fits more than its permutations do, and is taken for an effect (Anderson & Walsh 2013).
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ordination_xp.core.arrays import nonzero_columns
from ordination_xp.core.projection import orthonormalise
from ordination_xp.errors import a_few, warn
from ordination_xp.inference.testing.counts import ExceedanceCounter
from ordination_xp.inference.testing.diagnostics.arrangements import USUAL_LEVEL
from ordination_xp.inference.testing.diagnostics.evidence import (
    correlation_p_value,
    regression_test,
)
from ordination_xp.inference.testing.group_sums import squares_of_group_sums
from ordination_xp.inference.testing.kernels.choice import KernelChooser
from ordination_xp.inference.testing.strata import Row, draws_for
from ordination_xp.permutations.plans import Plan
from ordination_xp_backends import Array, is_array, namespace, to_numpy

#: The p-value under which spread counts as unequal, shared among the rows of a table.
_IS_CLEAR = 0.01
#: Less evidence is enough to doubt a significant result, since only that can be a false positive.
_IS_LIKELY = 0.06
#: A bias of this many standard deviations of the null turns a level of 5 % into about 8 %.
_MATTERS = 0.25
#: Patchiness alone moved centres by up to 0.2 of the difference in spread, in simulated counts.
#: Centres that differ by more than this share of it are not the spreads' doing.
_FAR_APART = 0.3
#: So many draws show how wide a row's null distribution is. A test that kept fewer gets a trial.
TRIAL_DRAWS = 399


class TestedRow(NamedTuple):
    """A row of a finished test: its name, what it relates, what was drawn, and its p-value.

    `statistics` are the fitted inertia of the data and those (draws,) of the draws, if at hand.
    """

    name: str
    row: Row
    plan: Plan
    p_value: float
    statistics: tuple[float, np.ndarray] | None = None


@dataclasses.dataclass(frozen=True)
class Units:
    """The sites, or the subjects, among which a row's values are permuted.

    Attributes
    ----------
    weights : (units,), summing to 1.
    values : (units, k), the tested columns, orthonormal under those weights.
    spreads : (units,), weight × the weighted square of each unit's residual from the model.
    null_spreads : (units,), the same from the model without the tested columns.
    """

    weights: np.ndarray
    values: np.ndarray
    spreads: np.ndarray
    null_spreads: np.ndarray

    @property
    def are_weighted(self) -> bool:
        """Whether the weights differ."""
        return bool(np.ptp(self.weights) > 1e-6 * self.weights.max())

    @property
    def leverages(self) -> np.ndarray:
        """(units,): how far each lies from the mean of the predictors; 1 on average."""
        return np.asarray((self.values**2).mean(axis=1))

    @property
    def bias(self) -> float:
        """What the term would fit without any effect, over what its permutations would."""
        return float(self.leverages @ self.spreads / self.spreads.sum())

    def relative(self, spreads: np.ndarray) -> np.ndarray:
        """Return spreads on a scale that is nearly normal, and free of the units' weights."""
        roots = np.cbrt(spreads)  # the cube root of a sum of squares is nearly normal
        if not self.are_weighted:
            return roots
        # Divide by the best power of the weights. The floor keeps a spread of 0 from deciding it.
        logs = np.log(np.maximum(roots, 0.1 * roots.mean()))
        design = np.column_stack([np.ones(len(logs)), np.log(self.weights)])
        return np.asarray(roots / np.exp(design @ np.linalg.lstsq(design, logs)[0]))


def warn_of_unequal_spread(
    rows: list[TestedRow], counter: ExceedanceCounter, hint: str, *, moves_centres: bool = False
) -> None:
    """Warn of the rows whose test is in doubt because of unequal spread.

    Parameters
    ----------
    rows
        The rows of the finished test.
    counter
        Where a short trial of a row's permutations can run.
    hint
        What to do instead.
    moves_centres
        Whether the distances are such as Bray–Curtis, under which patchiness moves a centre too.
    """
    measured = []
    for tested in rows:
        units = _units_of(tested.row)
        if units is not None:
            measured.append((tested, units))
    # The more uneven its leverages, the more a row can be biased; a balanced factor cannot be at
    # all. So the significant rows share their level in proportion to that.
    unevenness = [
        units.leverages.var() for tested, units in measured if tested.p_value <= USUAL_LEVEL
    ]
    doubtful = []
    for tested, units in measured:
        if tested.p_value <= USUAL_LEVEL:
            level = _IS_LIKELY / len(unevenness)
            level_of_bias = _IS_LIKELY * units.leverages.var() / max(sum(unevenness), 1e-12)
        else:
            level = level_of_bias = _IS_CLEAR / len(rows)
        has_moved = moves_centres and _may_have_moved_centres(tested.row, units, level / 2)
        if has_moved or _is_biased(tested, units, counter, level_of_bias):
            doubtful.append(tested.name)
    if not doubtful:
        return
    what = "the predictors" if doubtful == ["model"] else a_few(doubtful)
    if moves_centres:
        warn(
            f"The sites' dispersion differs with {what}. With these distances a patchier group "
            "also gets another centre, so no scheme can tell a difference in composition from one "
            "in patchiness. Test the spreads with dispersion, and report both results.",
            hint,
        )
    else:
        warn(
            f"The sites' dispersion differs with {what}. This test takes a small, "
            "patchy group for an effect, and can miss an effect beside a large, patchy one.",
            hint,
        )


def _is_biased(tested: TestedRow, units: Units, counter: ExceedanceCounter, level: float) -> bool:
    """Say whether spread clearly follows leverage, by enough to put the result in doubt."""
    bias = units.bias
    if abs(bias - 1) < 1e-3 or (bias < 1 and tested.p_value <= USUAL_LEVEL):
        return False  # a conservative test that finds an effect is right
    if _p_value_of_bias(units) >= level:
        return False
    observed, null = tested.statistics or _trial_statistics(tested, counter)
    if abs(bias - 1) * null.mean() < _MATTERS * null.std():
        return False
    # An effect that stands out even from a null inflated by the bias is in no doubt.
    return bool(observed < max(bias, 1) * np.quantile(null, 0.995))


def _p_value_of_bias(units: Units) -> float:
    """Return the p-value that spread follows leverage, in the direction of the units' bias."""
    leverages = units.leverages if units.bias > 1 else -units.leverages
    # A real effect makes the residuals of the null model unequal, and fitting a small group makes
    # its own residuals unsteady. So both have to show it.
    both = (units.spreads, units.null_spreads)
    p_value = max(correlation_p_value(leverages, units.relative(spreads)) for spreads in both)
    if not units.are_weighted:
        return p_value
    # Among clumped counts, deeper sites have the larger weighted residuals. That biases a
    # test as patchiness does, while being far too mild for the warning of depth.
    p_with_depth = max(
        correlation_p_value(leverages, np.cbrt(spreads / units.weights)) for spreads in both
    )
    # The smaller of two p-values needs a correction: less than Bonferroni's 2, as they are related.
    return 1.5 * min(p_value, p_with_depth)


def _trial_statistics(tested: TestedRow, counter: ExceedanceCounter) -> tuple[float, np.ndarray]:
    """Return a row's fitted inertia, and that (draws,) of a few draws with a fixed seed."""
    row = tested.row
    draws = draws_for([row], dataclasses.replace(tested.plan, wanted=TRIAL_DRAWS, seed=0))
    subject_draws = [] if row.subject_draws is None else [row.subject_draws]
    chooser = KernelChooser("total", counter.runs_on)
    kernel = chooser.choose([row.relation], subject_draws, draws.count)
    outcome = ExceedanceCounter(counter.placement, counter.execution).run(kernel, draws)
    assert outcome.null is not None
    return outcome.observed[0], outcome.null[:, 0]


def _may_have_moved_centres(row: Row, units: Units, level: float) -> bool:
    """Say whether spread clearly follows the predictors, and could account for what they fit."""
    no_covariates = units.values[:, :0]
    p_value, _ = regression_test(units.relative(units.spreads), no_covariates, units.values)
    if p_value >= level:
        return False
    # Both are on the scale of the inertia: a mean squared distance.
    difference_in_spread = np.linalg.norm(units.values.T @ (units.spreads / units.weights))
    by_chance = units.values.shape[1] * units.leverages @ units.spreads
    difference_in_centres = float(row.relation.fitted_squares()) - by_chance
    return bool(difference_in_centres < _FAR_APART * difference_in_spread)


def _units_of(row: Row) -> Units | None:
    """Measure the units of a row, unless it has too few or its test needs no equal spreads."""
    relation = row.relation
    subject_draws = row.subject_draws
    if not is_array(relation.predictors) or (subject_draws is not None and not subject_draws.moves):
        return None  # flipping a subject's sign leaves its spread where it is
    covariates = nonzero_columns(relation.covariates)
    tested = relation.predictors
    if relation.groups is not None:
        tested = orthonormalise(tested)
    whole = namespace(covariates).concat([covariates, nonzero_columns(tested)], axis=1)
    root_weights = to_numpy(covariates)[:, :1].astype(float)
    values = to_numpy(tested) / root_weights

    # The statistic sums each unit's residuals times these columns, and multiplies by its values.
    columns = root_weights
    subjects = None
    if subject_draws is not None:
        subjects = to_numpy(subject_draws.subjects)
        if subject_draws.columns is not None:
            columns = root_weights * to_numpy(subject_draws.columns)
            values = to_numpy(subject_draws.values)
        else:
            values = _sums(root_weights**2 * values, subjects) / _sums(root_weights**2, subjects)
    weights = (_sums(columns**2, subjects)).sum(axis=1)
    if not weights.all():
        return None
    weights = weights / weights.sum()

    roots = np.sqrt(weights)[:, None]
    basis = orthonormalise(np.column_stack([roots, roots * values]))[:, 1:]
    basis = basis[:, basis.any(axis=0)]
    if not basis.shape[1] or len(weights) - basis.shape[1] < 6:
        return None  # so few residual degrees of freedom say nothing about spread
    spreads, null_spreads = (
        _spreads(relation.response, fitted, columns, subjects) for fitted in (whole, covariates)
    )
    return Units(weights, basis / roots, spreads, null_spreads) if spreads.any() else None


def _spreads(
    response: Any, fitted: Array, columns: np.ndarray, subjects: np.ndarray | None
) -> np.ndarray:
    """Return the squared length of each unit's sums of columns × residuals from a basis.

    `fitted` (n, k) is that orthonormal basis, `columns` are (n, c), and the result is (units,).
    """
    residuals = response.without(fitted)
    basis = to_numpy(fitted).astype(float)
    sizes = _sums(columns**2, subjects).sum(axis=1)
    if subjects is None:
        squares = sizes * to_numpy(residuals.row_squares())
        leverages = (basis**2).sum(axis=1)
    else:
        squares = squares_of_group_sums(residuals, columns, subjects)
        overlaps = (_sums(column[:, None] * basis, subjects) for column in columns.T)
        leverages = sum((overlap**2).sum(axis=1) for overlap in overlaps) / sizes
    # Fitting shrinks a residual by its leverage, and leaves nothing of a level's only site.
    has_residual = leverages < 0.99
    if not has_residual.any():
        return np.zeros(len(sizes))
    spreads = np.maximum(squares, 0) / np.maximum(1 - leverages, 0.01)
    usual = spreads[has_residual].sum() / sizes[has_residual].sum()
    return np.where(has_residual, spreads, usual * sizes)


def _sums(columns: np.ndarray, subjects: np.ndarray | None) -> np.ndarray:
    """Add up the rows of each subject; without subjects, each row is a unit of its own."""
    if subjects is None:
        return columns
    sums = np.zeros((subjects.max() + 1, columns.shape[1]))
    np.add.at(sums, subjects, columns)
    return sums
