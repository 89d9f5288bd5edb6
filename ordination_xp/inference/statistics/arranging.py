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
from ordination_xp.inference.statistics.levels import Levels
from ordination_xp.inference.statistics.nested import AxisStatistics
from ordination_xp.inference.statistics.regression import (
    Exchange,
    MovingPredictors,
    MovingResponse,
    RebuiltPredictors,
    Regression,
    Statistics,
)
from ordination_xp.inference.statistics.responses import Columns, HalfGram, cheapest
from ordination_xp_backends import Array, Place, backend_of, namespace, place_of, to_numpy

_MOST_PAIRS = 1 << 24


class Arranger:
    """Arranges the relations of one test, and prepares a response that they share only once.

    `measure` is that of `Statistics`. `runs_on` is where the kernel will run, if not here.
    """

    def __init__(self, measure: str, runs_on: Place | None = None) -> None:
        self.measure, self.runs_on = measure, runs_on
        self._forms: dict[Any, Columns | HalfGram] = {}
        self._residuals: dict[Any, Table] = {}

    def statistics(
        self, relations: list[Relation], exchanges: list[Exchange], draws: int
    ) -> Kernel:
        """Return the kernel of one statistic, or one set of them, for each relation.

        With the measure "first" those are of successive axes, each a covariate of the next.
        """
        first, uses = relations[0], draws * sum(_width(one) for one in relations)
        exchange = exchanges[0] if exchanges else None
        is_nested = self.measure == "first" and len(relations) > 1
        if is_nested and not self.is_narrow(first, exchange) and not is_faint(relations[-1]):
            whole = first.replace(covariates=relations[-1].covariates)
            return AxisStatistics(
                self.moving(whole, exchange, draws * _width(first)), len(relations)
            )
        parts = []
        for relation, exchange in itertools.zip_longest(relations, exchanges):
            is_plain = self.measure == "total" and exchange is None
            levels = (
                Levels.of(relation, draws)
                if is_plain and not self.is_narrow(relation, None, 0)
                else None
            )
            parts.append(levels or self._regression(relation, exchange, uses))
        return Statistics(tuple(parts), self.measure)

    @staticmethod
    def is_narrow(relation: Relation, exchange: Exchange | None, size: int | None = None) -> bool:
        """Say whether it is cheaper to move the response than so many predictors."""
        response = relation.response
        if (
            exchange is not None
            or relation.groups == ()
            or isinstance(response, Gram)
            or response.is_sparse
        ):
            return False
        return bool(response.shape[1] <= 2 * (_width(relation) if size is None else size) + 16)

    def _regression(self, relation: Relation, exchange: Exchange | None, uses: int) -> Regression:
        if not self.is_narrow(relation, exchange):
            is_whole = self.measure in ("total", "first")
            own = self._apart(relation) if is_whole and is_faint(relation) else relation
            return self.moving(own, exchange, uses)
        covariates = nonzero_columns(relation.covariates)
        root_weights, others = covariates[:, :1], covariates[:, 1:]
        left = remove(relation.response.dense(), covariates)
        rows = contiguous(namespace(left).concat([others, left], axis=1) * root_weights)
        return MovingResponse(*_predictor_fields(relation, root_weights), rows, others.shape[1])

    def _apart(self, relation: Relation) -> Relation:
        """Take the covariates out of the response before it is squared, once for equal ones."""
        key = relation.response, to_numpy(nonzero_columns(relation.covariates)).tobytes()
        if key not in self._residuals:
            self._residuals[key] = relation.response.without(nonzero_columns(relation.covariates))
        return relation.replace(response=self._residuals[key])

    def moving(self, relation: Relation, exchange: Exchange | None, uses: int) -> MovingPredictors:
        """Arrange a relation whose predictors move; `uses` is how many will, in all."""
        covariates = nonzero_columns(relation.covariates)
        xp, root_weights, others = namespace(covariates), covariates[:, :1], covariates[:, 1:]
        shared, response = _predictor_fields(relation, root_weights), relation.response
        is_whole, runs_on = self.measure in ("total", "first"), self.runs_on or place_of(others)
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
        if exchange is None:
            return MovingPredictors(*shared, *moving)
        predictors = shared[0]
        if exchange.values is not None and exchange.columns is not None:
            width = exchange.values.shape[1] * exchange.columns.shape[1]
            predictors = ones((predictors.shape[0], width), predictors)  # only its shape is used
        elif exchange.moves:
            means = _means(predictors, root_weights**2, to_numpy(exchange.subjects))
            predictors = predictors - backend_of(means).take_rows(means, exchange.subjects)
            exchange = exchange.replace(values=means)
        return RebuiltPredictors(predictors, shared[1], None, None, shared[4], *moving, exchange)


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
    return place_of(columns).floats(sums[:, 1:] / sums[:, :1])


def _predictor_fields(
    relation: Relation, root_weights: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the fields that every `Regression` has."""
    xp, place = namespace(root_weights), place_of(root_weights)
    predictors, weights, coupling = relation.predictors, root_weights[:, 0] ** 2, None
    if relation.groups is None:
        predictors = nonzero_columns(predictors)
    elif relation.groups:
        coupling = place.floats(np.equal.outer(relation.groups, relation.groups))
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
    return predictors, weights, moments, place.indices(moment_of_cell.ravel()), coupling
