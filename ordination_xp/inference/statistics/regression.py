"""Residualised predictor permutation (ter Braak & te Beest 2022), for a batch of permutations.

With W the permuted, reweighted predictors, Z the covariates and M the response, the fit is the
whitened cross-product L⁻¹ Wᵀ M, where L Lᵀ = Wᵀ W - Wᵀ Z Zᵀ W. Every statistic is a function of it.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ordination_xp.core.arrays import (
    contiguous,
    identity,
    negligible,
    ones,
    positions,
    sum_squares,
    take_columns,
)
from ordination_xp.core.batched import largest_eigenvalues, whiten
from ordination_xp.core.decomposition import shrink
from ordination_xp.core.gram import Gram
from ordination_xp.core.projection import remove
from ordination_xp.core.relation import Relation
from ordination_xp.core.table import Dense, Operator, Table, stacked_product
from ordination_xp.engine.jobs import Kernel
from ordination_xp.permutations.shuffling import signs_of
from ordination_xp_backends import (
    Array,
    Record,
    backend_of,
    namespace,
    place_of,
    static,
    to_numpy,
)

_MOST_PAIRS = 1 << 24
_NARROWEST_BLOCK = 48


class Regression(Record):
    """A relation, arranged so that large products serve all permutations of a batch.

    Attributes
    ----------
    predictors : (n, p), not weighted.
    weights : (n,), or None for co-inertia, whose cross-products are not whitened.
    moments : (n, p + p (p + 1) / 2), the predictors and their pairwise products, so that one
        product with the weights gives their sums and their Gram matrix. None if it is too large.
    coupling : (p, p), 1 for the predictors that are regressed on together; None means all.
    """

    predictors: Array
    weights: Array | None
    moments: Array | None
    moment_of_cell: Array
    coupling: Array | None

    def crosses(self, orders: Array) -> tuple[Array, Iterator[Array]]:
        """Return Wᵀ Z without the constant, and Wᵀ M in one or more blocks of columns."""
        raise NotImplementedError

    def squares(self, orders: Array) -> tuple[Array, Array]:
        """Return that Wᵀ Z, and Wᵀ M Mᵀ W."""
        overlap, blocks = self.crosses(orders)
        return overlap, sum(block @ block.mT for block in blocks)

    def cells(self) -> int:
        """Return how many numbers one permutation needs at a time."""
        n, size = self.predictors.shape
        return int(n + 6 * size * size + (n * size if self.moments is None else 0))

    def whiten(self, orders: Array, overlap: Array, values: Array) -> Array:
        """Return L⁻¹ values."""
        if self.weights is None:
            return values
        sums, gram = self._sums_and_gram(orders)
        floor = negligible(gram) * namespace(gram).linalg.diagonal(gram)
        gram = gram - sums[:, :, None] * sums[:, None, :]
        gram = gram - stacked_product(overlap, overlap.mT) if overlap.shape[2] else gram
        return whiten(gram if self.coupling is None else gram * self.coupling, values, floor)

    def _sums_and_gram(self, orders: Array) -> tuple[Array, Array]:
        xp, size = namespace(orders), self.predictors.shape[1]
        weights = backend_of(orders).take_rows(self.weights, orders)
        if self.moments is None:
            weighted = self.predictors.mT * weights[:, None, :]
            return weights @ self.predictors, stacked_product(weighted, self.predictors)
        # Transposed, the batch is already the last axis in memory, as `whiten` wants it.
        moments = self.moments.mT @ weights.mT
        cells = xp.reshape(xp.take(moments, self.moment_of_cell, axis=0), (size, size, -1))
        return moments[:size, :].mT, xp.moveaxis(cells, -1, 0)


class MovingResponse(Regression):
    """For a narrow response, as in dc-CA: its rows move, and the predictors stand still.

    `rows` are √w times the covariates after the constant, and the response free of them all.
    """

    rows: Array
    n_covariates: int = static()

    def crosses(self, orders: Array) -> tuple[Array, Iterator[Array]]:
        cross = backend_of(orders).gathered_product(self.predictors, self.rows, orders)
        return cross[:, :, : self.n_covariates], iter([cross[:, :, self.n_covariates :]])

    def cells(self) -> int:
        (n, columns), size = self.rows.shape, self.predictors.shape[1]
        gathered = n * columns * (not backend_of(self.rows).gathers_in_cache)
        return int(super().cells() + gathered + 4 * size * columns)


class MovingPredictors(Regression):
    """For a wide response, as in CCA: the predictors move, and are stacked for the product.

    Attributes
    ----------
    covariates : (n, z), √w times the covariates after the constant.
    blocks : √w times the response, in blocks of columns without their leading rows of zeros.
    explained : for each block, its coefficients (z, columns) on those covariates.
    is_gram : the blocks are instead the lower half of that response's Gram matrix, and
        `explained` holds the covariates (z, n), not weighted.
    """

    covariates: Array
    blocks: tuple[Operator, ...]
    explained: tuple[Array, ...]
    is_gram: bool = static()

    def moved(self, orders: Array) -> Array:
        """Return the predictors (n, batch, p) in their new rows."""
        backend = backend_of(orders)
        return backend.take_rows(self.predictors, backend.invert(orders).mT)

    def crosses(self, orders: Array) -> tuple[Array, Iterator[Array]]:
        xp, (n, size) = namespace(orders), self.predictors.shape
        moved = xp.reshape(self.moved(orders), (n, -1))

        def cross(block: Operator) -> Array:
            product = block.premultiply(moved[n - block.shape[0] :, :].mT)
            return xp.reshape(product, (orders.shape[0], size, block.shape[1]))

        overlap = cross(Dense(self.covariates))
        if not overlap.shape[2]:
            return overlap, map(cross, self.blocks)
        pairs = zip(self.blocks, self.explained, strict=True)
        return overlap, (cross(block) - stacked_product(overlap, part) for block, part in pairs)

    def squares(self, orders: Array) -> tuple[Array, Array]:
        if not self.is_gram:
            return super().squares(orders)
        xp, (n, size) = namespace(orders), self.predictors.shape
        moved = xp.reshape(contiguous(xp.reshape(self.moved(orders), (n, -1)).mT), (-1, size, n))
        overlap = stacked_product(moved, self.covariates)
        moved = moved - xp.mean(moved, axis=2, keepdims=True)
        moved = moved - stacked_product(overlap, self.explained[0]) if overlap.shape[2] else moved
        half: Array = 0
        for block in self.blocks:
            tail = moved[:, :, n - block.shape[0] :]
            half = half + block.premultiply(tail) @ tail[:, :, : block.shape[1]].mT
        return overlap, half + half.mT

    def cells(self) -> int:
        (n, size), columns = self.predictors.shape, max(block.shape[1] for block in self.blocks)
        copies = 3 if self.is_gram or isinstance(self.blocks[0], Table) else 1
        return int(super().cells() + size * (copies * n + (2 + copies) * columns))


class Exchange(Record):
    """What is drawn under repeated measures: values that move among the subjects, signs, or both.

    With both, each subject's means of the predictors move, and the sign goes to what is left.

    Attributes
    ----------
    subjects : (n,), each row's subject.
    values : (subjects, a), what moves.
    columns : (n, c), not weighted; where nothing flips, each is multiplied by each value.
    """

    subjects: Array
    moves: bool = static()
    flips: bool = static()
    values: Array | None = None
    columns: Array | None = None


class RebuiltPredictors(MovingPredictors):
    """For repeated measures: rows and weights stay, and the predictors are built for each draw."""

    exchange: Exchange

    def moved(self, orders: Array) -> Array:
        xp, take, exchange = namespace(orders), backend_of(orders).take_rows, self.exchange
        values: Array = 0.0
        if exchange.values is not None:
            values = take(exchange.values, take((orders % orders.shape[1]).mT, exchange.subjects))
        if exchange.columns is None:
            signs = take(signs_of(orders, self.predictors).mT, exchange.subjects)
            return values + signs[:, :, None] * self.predictors[:, None, :]
        products = xp.expand_dims(values, axis=-1) * exchange.columns[:, None, None, :]
        return xp.reshape(products, (*products.shape[:2], -1))

    def _sums_and_gram(self, orders: Array) -> tuple[Array, Array]:
        moved = contiguous(namespace(orders).moveaxis(self.moved(orders), 0, -1))
        weighted = moved * self.weights
        return namespace(moved).sum(weighted, axis=-1), weighted @ moved.mT

    def cells(self) -> int:
        return super().cells() + 2 * self.predictors.shape[0] * self.predictors.shape[1]


class Statistics(Kernel):
    """The statistics of one or more regressions under the same permutations.

    `measure` is "total" (the fitted inertia), "first" (its first eigenvalue), "columns" (that of
    each column of the response) or "cells" (that of each column on each predictor).
    """

    regressions: tuple[Regression, ...]
    measure: str = static()

    def __call__(self, items: Array, cycles: Array) -> Array:
        columns = [self._measure(regression, items) for regression in self.regressions]
        return namespace(items).concat(columns, axis=1)

    def _measure(self, regression: Regression, orders: Array) -> Array:
        xp, batch, size = namespace(orders), orders.shape[0], regression.predictors.shape[1]
        if isinstance(regression, MovingResponse):
            overlap, blocks = regression.crosses(orders)
            return self._of_fit(regression.whiten(orders, overlap, next(blocks)))
        # For a wide response, it is cheaper to square first and whiten afterwards.
        is_whole = self.measure in ("total", "first")
        overlap, products = (regression.squares if is_whole else regression.crosses)(orders)
        eye = identity(size, overlap) * ones((batch, 1, 1), overlap)
        whitener = contiguous(regression.whiten(orders, overlap, eye))
        if not is_whole:
            return self._of_fit(whitener @ next(products))
        half = whitener @ products
        if self.measure == "first":
            return largest_eigenvalues(half @ whitener.mT)[:, None]
        flat = batch, size * size
        return xp.vecdot(xp.reshape(half, flat), xp.reshape(whitener, flat))[:, None]

    def _of_fit(self, fit: Array) -> Array:
        xp, (batch, size, columns) = namespace(fit), fit.shape
        if self.measure == "first":
            fit = contiguous(fit)
            return largest_eigenvalues(fit @ fit.mT if size <= columns else fit.mT @ fit)[:, None]
        if self.measure == "total":
            return xp.sum(fit * fit, axis=(1, 2))[:, None]
        return sum_squares(fit, 1) if self.measure == "columns" else xp.reshape(fit**2, (batch, -1))

    def cells(self) -> int:
        return max(regression.cells() for regression in self.regressions)


class Arranger:
    """Arranges relations for one test, and shrinks a response that they share only once."""

    def __init__(self, measure: str) -> None:
        self.measure = measure
        self._blocks: dict[Table, tuple[Operator, ...]] = {}

    def statistics(
        self, relations: list[Relation], exchanges: list[Exchange] | None = None
    ) -> Statistics:
        """Return the kernel that computes one statistic, or one set of them, for each relation."""
        pairs = itertools.zip_longest(relations, exchanges or [])
        return Statistics(tuple(itertools.starmap(self._arrange, pairs)), self.measure)

    def _arrange(self, relation: Relation, exchange: Exchange | None) -> Regression:
        response, covariates = relation.response, nonzero_columns(relation.covariates)
        root_weights, others = covariates[:, :1], covariates[:, 1:]
        shared = _predictor_fields(relation, root_weights)
        size, is_whitened = shared[0].shape[1], shared[1] is not None
        is_gram = isinstance(response, Gram)
        is_narrow = not (is_gram or response.is_sparse) and response.shape[1] <= 2 * size + 16
        if is_whitened and is_narrow and exchange is None:
            rows = namespace(others).concat([others, remove(response.dense(), covariates)], axis=1)
            return MovingResponse(*shared, contiguous(rows * root_weights), others.shape[1])

        if response not in self._blocks and is_gram:
            self._blocks[response] = _lower_half(response)
        elif response not in self._blocks:
            centred = response.without(root_weights) if is_whitened else response
            self._blocks[response] = self._cut(centred.scaled(root_weights[:, 0]))
        blocks, unweighted = self._blocks[response], (others / root_weights).mT
        explained = (block.premultiply(unweighted[:, -block.shape[0] :]) for block in blocks)
        moving = (
            others * root_weights,
            blocks,
            (unweighted,) if is_gram else tuple(explained),
            is_gram,
        )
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

    def _cut(self, response: Table) -> tuple[Operator, ...]:
        """Shrink a response, and cut a triangular one into blocks: that nearly halves the work."""
        if self.measure not in ("total", "first"):
            return (response if response.is_sparse else Dense(response.dense()),)
        shrunk, (n, columns) = shrink(response), response.shape
        if isinstance(shrunk, Table) or columns <= n:
            return (shrunk,)
        return tuple(Dense(contiguous(shrunk.values[a:, a:b])) for a, b in _edges(n))


def _edges(n: int) -> Iterator[tuple[int, int]]:
    count = max(1, min(8, n // _NARROWEST_BLOCK))
    return itertools.pairwise([n * i // count // 8 * 8 for i in range(count)] + [n])


def _lower_half(gram: Gram) -> tuple[Operator, ...]:
    """Cut out the blocks that, with their transposes, add up to the weighted Gram matrix."""
    squares, n = gram.squares, gram.squares.shape[0]
    xp, rows = namespace(squares), positions(n, squares)[:, None]
    halves = ((a, b, 1 - xp.astype(rows[a:, :] < b, squares.dtype) / 2) for a, b in _edges(n))
    return tuple(Dense(squares[a:, a:b] * (half / (-2 * n * n))) for a, b, half in halves)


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


def nonzero_columns(basis: Array) -> Array:
    """Leave out the columns of zeros that stand for aliased variables."""
    kept = np.flatnonzero(to_numpy(sum_squares(basis, 0)))
    return basis if len(kept) == basis.shape[1] else take_columns(basis, kept.tolist() or [0])
