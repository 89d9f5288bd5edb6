"""Turns the relations of a test into the kernel that permutes them fastest."""

import itertools
from typing import Any

import numpy as np

from ordination_xp.core.arrays import (
    contiguous,
    epsilon,
    identity,
    nonzero_columns,
    ones,
    take_columns,
)
from ordination_xp.core.decomposition import shrink
from ordination_xp.core.gram import Gram
from ordination_xp.core.projection import remove
from ordination_xp.core.relation import Relation
from ordination_xp.core.table import Dense, Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.kernels.factor_levels import FactorLevels
from ordination_xp.inference.testing.kernels.regression import (
    MovingPredictors,
    MovingResponse,
    RebuiltPredictors,
    Regression,
    Statistics,
    SubjectDraws,
)
from ordination_xp.inference.testing.kernels.responses import Columns, HalfGram, cheapest
from ordination_xp.inference.testing.kernels.shared_products import AxisStatistics
from ordination_xp_backends import Array, Placement, backend_of, namespace, placement_of, to_numpy

_MOST_PAIRS = 1 << 24


class KernelChooser:
    """Arranges the relations of one test, and prepares a response that they share only once.

    `measure` is that of `Statistics`. `runs_on` is where the kernel will run, if not here.
    """

    def __init__(self, measure: str, runs_on: Placement | None = None) -> None:
        self.measure, self.runs_on = measure, runs_on
        self._forms: dict[Any, Columns | HalfGram] = {}
        self._residuals: dict[Any, Table] = {}

    def choose(
        self, relations: list[Relation], subject_draws: list[SubjectDraws], n_draws: int
    ) -> Kernel:
        """Return the fastest kernel for the statistics of some relations.

        This is the one place where a kernel is chosen; docs/architecture.md has the same decisions
        as a table, with what each gains. All give the numbers of `testing.reference`.

        Parameters
        ----------
        relations
            One for each row of the test. With the measure "first" they are those of successive
            axes, each of which is a covariate of the next.
        subject_draws
            What is drawn for each relation under repeated measures, or else an empty list.
        n_draws
            The number of permutations, which decides whether a costly preparation pays.
        """
        first, last = relations[0], relations[-1]
        first_draws = subject_draws[0] if subject_draws else None

        # Successive axes permute the same columns, so one product with the response serves all.
        has_several_axes = self.measure == "first" and len(relations) > 1
        if has_several_axes and not self.is_narrow(first, first_draws) and not is_faint(last):
            whole = first.replace(covariates=last.covariates)
            regression = self.moving_predictors(whole, first_draws, n_draws * _width(first))
            return AxisStatistics(regression, len(relations))

        n_products = n_draws * sum(_width(relation) for relation in relations)
        regressions: list[Regression | FactorLevels] = []
        for relation, draws in itertools.zip_longest(relations, subject_draws):
            # A factor of many small levels needs only the pairs of sites that share a level.
            is_plain = self.measure == "total" and draws is None
            is_wide = not self.is_narrow(relation, None, 0)
            if is_plain and is_wide and (levels := FactorLevels.of(relation, n_draws)):
                regressions.append(levels)
                continue
            # Otherwise, move whichever has fewer columns: the response or the predictors.
            if self.is_narrow(relation, draws):
                regressions.append(_moving_response(relation))
                continue
            if self.measure in ("total", "first") and is_faint(relation):
                relation = self._without_covariates(relation)
            regressions.append(self.moving_predictors(relation, draws, n_products))
        return Statistics(tuple(regressions), self.measure)

    @staticmethod
    def is_narrow(
        relation: Relation, subject_draws: SubjectDraws | None, size: int | None = None
    ) -> bool:
        """Say whether it is cheaper to move the response than so many predictors."""
        response = relation.response
        if (
            subject_draws is not None
            or relation.groups == ()
            or isinstance(response, Gram)
            or response.is_sparse
        ):
            return False
        return bool(response.shape[1] <= 2 * (_width(relation) if size is None else size) + 16)

    def _without_covariates(self, relation: Relation) -> Relation:
        """Take the covariates out of the response before it is squared, once for equal ones."""
        key = relation.response, to_numpy(nonzero_columns(relation.covariates)).tobytes()
        if key not in self._residuals:
            self._residuals[key] = relation.response.without(nonzero_columns(relation.covariates))
        return relation.replace(response=self._residuals[key])

    def moving_predictors(
        self, relation: Relation, subject_draws: SubjectDraws | None, uses: int
    ) -> MovingPredictors:
        """Arrange a relation whose predictors move; `uses` is how many will, in all."""
        covariates = nonzero_columns(relation.covariates)
        xp, root_weights, others = namespace(covariates), covariates[:, :1], covariates[:, 1:]
        shared, response = _predictor_fields(relation, root_weights), relation.response
        is_whole, runs_on = self.measure in ("total", "first"), self.runs_on or placement_of(others)
        if response not in self._forms:
            form = response
            if isinstance(response, Table):
                form = response if shared[1] is None else response.without(root_weights)
                form = form if is_whole else _without_known_part(response, covariates)
                form = form.scaled(root_weights[:, 0])
            self._forms[response] = cheapest(form, uses if is_whole else None, runs_on)
        images = others[:, :0]
        if is_whole and others.shape[1]:
            images = remove(response.gram_times(others), root_weights)
        fixed = contiguous(xp.concat([others, images], axis=1) * root_weights)
        basis = None if is_whole else covariates / root_weights
        moving = self._forms[response], fixed, others.mT @ images, basis
        if subject_draws is None:
            return MovingPredictors(*shared, *moving)
        predictors = shared[0]
        if subject_draws.values is not None and subject_draws.columns is not None:
            width = subject_draws.values.shape[1] * subject_draws.columns.shape[1]
            predictors = ones((predictors.shape[0], width), predictors)  # only its shape is used
        elif subject_draws.moves:
            means = _means(predictors, root_weights**2, to_numpy(subject_draws.subjects))
            predictors = predictors - backend_of(means).take_rows(means, subject_draws.subjects)
            subject_draws = subject_draws.replace(values=means)
        return RebuiltPredictors(
            predictors, shared[1], None, None, shared[4], *moving, subject_draws
        )


def _moving_response(relation: Relation) -> MovingResponse:
    """Prepare a relation whose response moves, and whose predictors stand still."""
    covariates = nonzero_columns(relation.covariates)
    root_weights, others = covariates[:, :1], covariates[:, 1:]
    residuals = remove(relation.response.dense(), covariates)
    rows = contiguous(namespace(residuals).concat([others, residuals], axis=1) * root_weights)
    return MovingResponse(*_predictor_fields(relation, root_weights), rows, others.shape[1])


def is_faint(relation: Relation) -> bool:
    """Say whether covariates leave so little that subtracting their squares would lose it."""
    response, covariates = relation.response, nonzero_columns(relation.covariates)
    if not isinstance(response, Table) or covariates.shape[1] < 2:
        return False
    share = float(response.explained(covariates.mT)) / (float(response.total_squares()) or 1)
    return bool(1 - share < epsilon(covariates) ** 0.25)


def _width(relation: Relation) -> int:
    return int(
        relation.predictors.shape[1]
        if relation.groups == ()
        else nonzero_columns(relation.predictors).shape[1]
    )


def _without_known_part(table: Table, covariates: Array) -> Table:
    """Leave out a sparse table's centring, if the predictors are freed of it anyway."""
    left = to_numpy(table.left)
    rest = np.abs(to_numpy(remove(table.left, covariates))).max(initial=0)
    is_small = float(table.rounding_scale()) ** 2 <= 100 * float(table.total_squares())
    if is_small and rest <= 100 * np.finfo(left.dtype).eps * np.abs(left).max(initial=0):
        return table.replace(left=table.left[:, :0], right=table.right[:, :0])
    return table


def _means(columns: Array, weights: Array, groups: np.ndarray) -> Array:
    """Return each group's weighted means of some columns."""
    sums = np.zeros((groups.max() + 1, 1 + columns.shape[1]))
    np.add.at(sums, groups, np.hstack([to_numpy(weights), to_numpy(weights * columns)]))
    return placement_of(columns).floats(sums[:, 1:] / sums[:, :1])


def _predictor_fields(
    relation: Relation, root_weights: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the fields that every `Regression` has."""
    xp, placement = namespace(root_weights), placement_of(root_weights)
    predictors, weights, coupling = relation.predictors, root_weights[:, 0] ** 2, None
    if relation.groups is None:
        predictors = nonzero_columns(predictors)
    elif relation.groups:
        coupling = placement.floats(np.equal.outer(relation.groups, relation.groups))
        if relation.penalties is not None:
            coupling = coupling + identity(coupling.shape[0], coupling) * relation.penalties
    else:
        narrow, weights = shrink(predictors), None
        predictors = narrow.values if isinstance(narrow, Dense) else narrow.dense()
    predictors = contiguous(predictors / root_weights)

    n, size = predictors.shape
    if weights is None or n * size**2 > _MOST_PAIRS:
        return predictors, weights, None, None, coupling
    upper, lower = np.triu_indices(size)
    moment_of_cell = np.empty((size, size), dtype=int)
    moment_of_cell[upper, lower] = moment_of_cell[lower, upper] = size + np.arange(len(upper))
    pairs = take_columns(predictors, upper.tolist()) * take_columns(predictors, lower.tolist())
    moments = xp.concat([predictors, pairs], axis=1)
    return predictors, weights, moments, placement.indices(moment_of_cell.ravel()), coupling
