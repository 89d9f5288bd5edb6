"""The permutation tests of a constrained fit, such as a CCA or an RDA.

`Regressions` gives each row of the table its response, its predictors and its covariates. The
statistic is then `reference.fitted_inertia`, or for an axis `reference.first_eigenvalue`, and the
draws are those of `reference.permuted`. In a partial fit, the terms in Condition() are covariates
of every row.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import nonzero_columns, sum_squares
from ordination_xp.core.projection import constrain
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import shares
from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.inference.testing.counts import ExceedanceCounter
from ordination_xp.inference.testing.diagnostics.arrangements import (
    CONFOUNDED,
    NEVER_MOVED,
    USUAL_LEVEL,
    never_moved,
)
from ordination_xp.inference.testing.diagnostics.depth import warn_of_depth
from ordination_xp.inference.testing.hypotheses import Hypotheses, Request, build_hypotheses
from ordination_xp.inference.testing.kernels.choice import KernelChooser
from ordination_xp.inference.testing.kernels.robust import robust_statistics
from ordination_xp.inference.testing.kernels.site_variances import variances, weighted_profiles
from ordination_xp.inference.testing.kernels.spectral import SpectralStatistics
from ordination_xp.inference.testing.level_results import LevelResult
from ordination_xp.inference.testing.pairs import pairs_of
from ordination_xp.inference.testing.procedures.base import Part, Procedures
from ordination_xp.inference.testing.regressions import Regressions
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.testing.species_responses import responses_of_species
from ordination_xp.inference.testing.strata import Row
from ordination_xp.permutations.plans import FEWEST_TO_FLIP, Plan, is_count
from ordination_xp.tables.predictors import BY_TERM
from ordination_xp_backends import Array, to_numpy

#: The permutations of the short test that shows whether later terms mask an earlier one.
_MASKING_PERMUTATIONS = 499
#: What the kernel computes from the fitted values: their first eigenvalue, or a sum of squares for
#: each species, or for each pair of a variable and a trait. Other tests take their "total".
_MEASURES: dict[str | None, str] = {"axis": "first", "species": "columns", "fourth_corner": "cells"}


class ConstrainedProcedures(Procedures[ConstrainedFit]):
    """The tests of a CCA, an RDA, a dc-CA, or a method built on one of them."""

    def sides(self) -> dict[str, Array]:
        return {LEVELS[side]: self.fit.side(side)[0].rows.weights for side in self.fit.sides}

    def tests(self) -> tuple[str | None, ...]:
        tests: list[str | None] = [None, *BY_TERM, "alone", "axis", "pairs"]
        if "traits" in self.fit.sides:
            if self.fit.is_correspondence:
                tests.append("fourth_corner")
        elif self.fit.solution.columns.metric is None:
            # A metric mixes the species, so that none has a statistic of its own.
            tests.append("species")
        return tuple(tests)

    def abundances(self) -> list[Any]:
        if self.fit.is_correspondence:
            return [self.fit.solution.table.values]
        return []

    def preview(self, plans: dict[str, Plan], request: Request) -> None:
        # The robust scheme allows for a CCA's uneven depth. But a transform or a distance gives
        # shallow sites another mean, and no scheme allows for that.
        is_allowed_for = request.scheme == "robust" and self.fit.is_correspondence
        if "sites" in plans and request.scheme != "weighted" and not is_allowed_for:
            self.follows_depth = warn_of_depth(self.fit, plans["sites"])

    def parts(self, request: Request, plans: dict[str, Plan]) -> Iterator[Part]:
        if request.by != "pairs":
            yield self, request, plans
            return
        for pair_fit, contrasts, pair_plans in pairs_of(self.fit, request.term, plans):
            pair_request = dataclasses.replace(request, contrasts=contrasts)
            yield type(self)(pair_fit), pair_request, pair_plans

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        by = request.by
        regressions = Regressions(self.fit, plan, request)
        is_saturated = round(float(regressions.side.residual_df)) <= 0
        # A saturated pair only loses its own p-value, and the other pairs are still tested.
        if is_saturated and by not in ("pairs", "alone"):
            raise InputError(
                f"There are as many predictors as {plan.level}, so every permutation "
                "fits perfectly and there is nothing to test. Use fewer predictors."
            )
        if request.scheme == "robust" and by not in (None, "pairs", "alone", *BY_TERM):
            raise InputError(hint='`scheme="robust"` tests a model as a whole or by its terms.')
        chooser = KernelChooser(_MEASURES.get(by, "total"), request.runs_on)
        if by == "fourth_corner":
            return _fourth_corner(regressions, chooser)

        rows = regressions.rows()
        names = pd.Index([name for _, name in rows])
        hypotheses = build_hypotheses(names, list(rows.values()), plan, chooser)
        if by == "alone":
            sizes = {"n": np.full(len(rows), len(self.fit.sites))}
            whole = float(self.fit.inertia.total)
            hypotheses = hypotheses.replace(whole=whole, extra=hypotheses.extra | sizes)
        if request.scheme == "robust":
            return _robust(regressions, hypotheses, list(rows.values()))
        if by == "species":
            return _by_species(self.fit, hypotheses, rows["env", "model"])
        if by == "axis":
            return hypotheses.replace(df=np.ones(len(rows), int), is_sequential=True)
        if request.contrasts is not None:
            return hypotheses
        if by is None:
            return _with_adjusted_r_squared(regressions, hypotheses)
        # What remains is a test by terms. With traits, each level tests the terms of both sides.
        is_of_own_side = np.array([LEVELS[side] == plan.level for side, _ in rows])
        return hypotheses.replace(is_of_own_side=is_of_own_side)

    def review(
        self, finished: list[LevelResult], request: Request, counter: ExceedanceCounter
    ) -> None:
        super().review(finished, request, counter)
        self.warn_of_masking(finished[0].own_rows, finished[0].plan, counter)

    def warn_of_masking(
        self, test: PermutationTest, plan: Plan, counter: ExceedanceCounter
    ) -> None:
        """Warn of terms that are not significant in sequence, but would be after the later terms.

        A test in sequence counts what the later terms explain as error, which can hide an effect.
        """
        if test.by != "term" or test.scheme == "robust":
            return
        # Nothing comes after the last term, so nothing can mask it.
        suspects = test.rows[:-1][test.p_interval[:-1, 0] > USUAL_LEVEL]
        if not len(suspects):
            return
        # With supplied permutations the seed is arbitrary, and the warning must not depend on it.
        seed = plan.seed if is_count(plan.wanted) else 0
        plan = Plan(plan.level, _MASKING_PERMUTATIONS, seed, plan.layout)
        rows = _stronger_after_later_terms(Regressions(self.fit, plan), suspects)
        if not rows:
            return
        chooser = KernelChooser("total", counter.runs_on)
        trial = build_hypotheses(pd.Index(list(rows)), list(rows.values()), plan, chooser)
        # This counter has none of the user's checkpoint or early stopping.
        trial_counter = ExceedanceCounter(counter.placement, counter.execution)
        p_values = trial_counter.run(trial.kernel, trial.draws).p[0]
        # The suspects share a level of 2 % (Bonferroni), as far as so few permutations can show it.
        is_masked = p_values <= max(0.02 / len(suspects), 1 / (_MASKING_PERMUTATIONS + 1))
        if is_masked.any():
            warn(
                f"Later terms mask {a_few(trial.rows[is_masked])}: in sequence, what they explain "
                "counts as error.",
                'Test each term after the others with `by="type2"`.',
            )


def _stronger_after_later_terms(regressions: Regressions, names: pd.Index) -> dict[str, Row]:
    """Return the type II rows of the named terms whose F is clearly larger than in sequence."""
    given_in_sequence = regressions.model.preceding("term")
    given_in_type2 = regressions.model.preceding("type2")
    rows = {}
    for term in given_in_sequence:
        if term.name not in names or given_in_sequence[term] == given_in_type2[term]:
            continue
        in_sequence = regressions.term(term, given_in_sequence[term])
        in_type2 = regressions.term(term, given_in_type2[term])
        # An F that rises by less than a fifth, or stays under 1, is not worth permuting.
        if in_type2.f_ratio > max(1.2 * in_sequence.f_ratio, 1):
            rows[term.name] = in_type2
    return rows


def _with_adjusted_r_squared(regressions: Regressions, hypotheses: Hypotheses) -> Hypotheses:
    """Add to the test of a whole model what `result_table.adjusted_inertia` needs."""
    inertia = regressions.fit.inertia
    # With traits, the response at one level is the part that the other side's variables fit.
    total = inertia.traits if regressions.plan.level == "sites" else inertia.env
    if total is None:
        total = inertia.total
    n = regressions.side.weights.shape[0]
    return hypotheses.replace(
        total=float(total), share_of_freedom=1 - float(regressions.side.n_covariates) / (n - 1)
    )


def _fourth_corner(regressions: Regressions, chooser: KernelChooser) -> Hypotheses:
    """Return a row for each pair of a variable and a trait, all of them one family."""
    fit: Any = regressions.fit
    plan = regressions.plan
    row, pairs, columns = regressions.fourth_corner()
    model = build_hypotheses(pd.Index(["model"]), [row], plan, chooser)

    # A variable of this level that has no test takes all its pairs with it.
    n_variables = row.relation.predictors.shape[1]
    tested = [None if row.tested is None else row.tested[:, [j]] for j in range(n_variables)]
    reasons = np.where(never_moved(tested, plan, model.draws), NEVER_MOVED, "").astype(object)
    if isinstance(model.kernel, SpectralStatistics):
        reasons[~to_numpy(model.kernel.regressions[0].coordinates).any(axis=0)] = NEVER_MOVED
    reasons[~to_numpy(row.relation.predictors).any(axis=0)] = CONFOUNDED
    return Hypotheses(
        pairs,
        model.kernel,
        model.draws,
        model.scheme,
        inertia=model.inertia,
        scale=np.ones(len(pairs)),  # squared correlations are comparable as they are
        columns=columns,
        reasons=np.repeat(reasons, len(columns) // n_variables)[columns],
        relations={"model": row},
        extra={"r": fit.on_host().fourth_corner.to_numpy().ravel()},
    )


def _by_species(fit: ConstrainedFit, model: Hypotheses, row: Row) -> Hypotheses:
    """Return a row for each species, tested by the share of its inertia that the predictors fit."""
    relation = row.relation
    totals = to_numpy(relation.response.column_squares())
    fitted = to_numpy(sum_squares(relation.response.premultiply(relation.predictors.mT), 0))
    # A species that the covariates fit exactly has only rounding error left, so its scale is 0.
    rounding = 100 * np.finfo(totals.dtype).eps * to_numpy(fit.solution.table.column_squares())
    scale = np.divide(1, totals, out=np.zeros_like(totals), where=totals > rounding)

    def for_each_species(value: Any) -> np.ndarray:
        return np.repeat(value, len(fit.species))

    extra = {name: for_each_species(value) for name, value in model.extra.items()}
    return model.replace(
        rows=fit.species.index,
        df=for_each_species(model.df),
        # With subjects there is no F, since no species' residual is split between the strata.
        residual_df=for_each_species(model.residual_df) if row.subject_draws is None else None,
        residual=np.maximum(totals - fitted, 0),
        scale=scale,
        reasons=for_each_species(model.reasons),
        extra={"r2": fitted * scale} | responses_of_species(fit) | extra,
    )


def _robust(regressions: Regressions, hypotheses: Hypotheses, rows: list[Row]) -> Hypotheses:
    """Return the same rows, tested by flipping signs with `reference.robust_statistic`."""
    plan = regressions.plan
    is_correspondence = regressions.fit.is_correspondence
    units = plan.independent_units
    if not is_count(plan.wanted):
        raise InputError(
            hint='`scheme="robust"` flips signs, so give it a number of draws, not a matrix.'
        )
    if units is None or units.max() + 1 < FEWEST_TO_FLIP or plan.fixed_groups.any():
        raise InputError(
            hint=f'`scheme="robust"` needs at least {FEWEST_TO_FLIP} independent sites, or as '
            "many `subjects=`. Put any blocks in Condition(), and not in the design."
        )
    tested = _weighted_by_precision(regressions) if is_correspondence else rows
    relations = [row.relation for row in tested]
    # The sum of squares of an orthonormal basis is its rank.
    n_covariates = max(round(float(sum_squares(relation.covariates))) for relation in relations)
    if n_covariates > len(units) / 3:
        raise InputError(
            hint='`scheme="robust"` needs three sites for each covariate or other term, and this '
            f"model has {n_covariates} columns of those, with the constant, for {len(units)} sites."
        )
    tables = [
        (relation.response, Table.of(relation.predictors), nonzero_columns(relation.covariates))
        for relation in relations
    ]
    manner = {}
    if "permuted" in hypotheses.extra:  # a design with subjects has this column
        manner["permuted"] = np.full(len(rows), "subjects' signs", object)
    return hypotheses.replace(
        kernel=robust_statistics(tables, units, is_skewed=not is_correspondence),
        draws=plan.flips(int(units.max()) + 1),
        scheme="robust",
        # The statistic is U, but the table still shows the inertia under the fit's own weights.
        inertia=np.array([float(row.relation.fitted_squares()) for row in rows]),
        extra=hypotheses.extra | manner,
    )


def _weighted_by_precision(regressions: Regressions) -> list[Row]:
    """Return the rows of a CCA's test with each site weighted by 1 / variance, not by its total."""
    fit = regressions.fit
    side = regressions.side
    site_variances = variances(fit.solution.table.values)
    weights = shares(1 / site_variances)
    solution = fit.solution.replace(
        table=weighted_profiles(fit.solution.table.values, site_variances, weights),
        rows=constrain(weights, side.variables, side.covariate_columns, side.predictor_columns),
    )
    reweighted = Regressions(fit.replace(solution=solution), regressions.plan, regressions.request)
    return list(reweighted.rows().values())
