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
    power,
    sum_squares,
    take_columns,
)
from ordination_xp.core.batched import largest_eigenvalues, whiten
from ordination_xp.core.decomposition import shrink
from ordination_xp.core.projection import remove
from ordination_xp.core.relation import Relation
from ordination_xp.core.table import Dense, Operator, Table, stacked_product
from ordination_xp.inference.jobs import Kernel
from ordination_xp_backends import (
    Array,
    Record,
    backend_of,
    compiled,
    namespace,
    place_of,
    static,
    to_numpy,
)

_MOST_PAIRS = 1 << 24
_NARROWEST_BLOCK = 96


class Regression(Record):
    """A relation, arranged so that one large product serves all permutations of a batch.

    `coupling` (p, p) is 1 for the predictors that are regressed on together; None means all.
    """

    coupling: Array | None

    def fits(self, orders: Array) -> Iterator[Array]:
        """Yield the whitened cross-products (batch, p, columns), in one or more column blocks."""
        raise NotImplementedError

    def cells(self) -> int:
        """Return how many numbers one permutation needs at a time."""
        raise NotImplementedError

    def _whiten(self, gram: Array, overlap: Array, values: Array) -> Array:
        floor = negligible(gram) * namespace(gram).linalg.diagonal(gram)
        gram = gram - stacked_product(overlap, overlap.mT)
        return whiten(gram if self.coupling is None else gram * self.coupling, values, floor)


class MovingResponse(Regression):
    """For a narrow response, as in dc-CA: its rows move, and the predictors stand still.

    Attributes
    ----------
    rows : (n, z + columns), √w times the covariates and the response. The first column is w.
    predictors : (p, n)
    pairs : (n, p (p + 1) / 2), the predictors' products, so that w @ pairs is the Gram matrix.
    """

    rows: Array
    predictors: Array
    pairs: Array
    pair_of_cell: Array
    n_covariates: int = static()

    def fits(self, orders: Array) -> Iterator[Array]:
        xp, backend, size = namespace(self.rows), backend_of(self.rows), self.predictors.shape[0]
        cross = self.predictors @ backend.take_rows(self.rows, orders)
        weights = backend.take_rows(self.rows[:, 0], orders)
        gram = xp.reshape(
            xp.take(weights @ self.pairs, self.pair_of_cell, axis=1), (-1, size, size)
        )
        yield self._whiten(gram, cross[:, :, : self.n_covariates], cross[:, :, self.n_covariates :])

    def cells(self) -> int:
        (n, columns), size = self.rows.shape, self.predictors.shape[0]
        return int(n * (columns + 1) + 4 * size * (size + columns))


class MovingPredictors(Regression):
    """For a wide response, as in CCA: the predictors move, and are stacked for the product.

    Attributes
    ----------
    predictors : (n, p), not weighted.
    covariates : (n, z), the constant √w first.
    blocks : the response's columns, in blocks that leave out their leading rows of zeros.
    is_normalised : False for co-inertia, which sums covariances.
    """

    predictors: Array
    covariates: Array
    blocks: tuple[Operator, ...]
    is_normalised: bool = static()

    def fits(self, orders: Array) -> Iterator[Array]:
        backend, (n, size) = backend_of(orders), self.predictors.shape
        moved = backend.take_rows(self.predictors, backend.invert(orders)) * self.covariates[:, :1]
        moved = moved.mT
        if self.is_normalised:
            overlap = moved @ self.covariates
            eye = identity(size, moved) * ones((orders.shape[0], 1, 1), moved)
            whitener = self._whiten(moved @ moved.mT, overlap, eye)
            moved = whitener @ moved
            if self.covariates.shape[1] > 1:  # the response is already free of the constant
                moved = moved - stacked_product(whitener @ overlap, self.covariates.mT)
        for block in self.blocks:
            yield block.premultiply(moved[:, :, n - block.shape[0] :])

    def cells(self) -> int:
        (n, size), columns = self.predictors.shape, max(block.shape[1] for block in self.blocks)
        copies = 2 + 2 * (self.covariates.shape[1] > 1) + 2 * isinstance(self.blocks[0], Table)
        return int(size * (copies * n + 3 * columns + 6 * size))


class Statistics(Kernel):
    """The statistics of one or more regressions under the same permutations.

    `measure` is "total" (the fitted inertia), "first" (its first eigenvalue), "columns" (that of
    each column of the response) or "cells" (that of each column on each predictor).
    """

    regressions: tuple[Regression, ...]
    measure: str = static()

    def __call__(self, items: Array, cycles: Array) -> Array:
        columns = [self._measure(regression.fits(items)) for regression in self.regressions]
        return namespace(items).concat(columns, axis=1)

    def _measure(self, fits: Iterator[Array]) -> Array:
        first = next(fits)
        xp, batch, blocks = namespace(first), first.shape[0], itertools.chain([first], fits)
        if self.measure == "total":
            return sum(sum_squares(xp.reshape(block, (batch, -1)), -1) for block in blocks)[:, None]
        if self.measure == "first":
            return largest_eigenvalues(sum(block @ block.mT for block in blocks))[:, None]
        return (
            sum_squares(first, 1)
            if self.measure == "columns"
            else xp.reshape(first**2, (batch, -1))
        )

    def cells(self) -> int:
        return max(regression.cells() for regression in self.regressions)


class Arranger:
    """Arranges relations for one test, and shrinks a response that they share only once."""

    def __init__(self, measure: str) -> None:
        self.measure = measure
        self._blocks: dict[Table, tuple[Operator, ...]] = {}

    def statistics(self, relations: list[Relation]) -> Statistics:
        """Return the kernel that computes one statistic, or one set of them, for each relation."""
        return Statistics(tuple(map(self._arrange, relations)), self.measure)

    def _arrange(self, relation: Relation) -> Regression:
        response, covariates = relation.response, nonzero_columns(relation.covariates)
        inverse_root = power(covariates[:, :1], -1)
        if relation.groups == ():
            narrow = shrink(relation.predictors)
            predictors = narrow.values if isinstance(narrow, Dense) else narrow.dense()
            blocks = self._response_blocks(response, response)
            return MovingPredictors(
                None, contiguous(predictors * inverse_root), covariates, blocks, False
            )

        coupling, predictors = None, relation.predictors
        if relation.groups is None:
            predictors = nonzero_columns(predictors)
        else:
            groups = np.array(relation.groups)
            coupling = place_of(predictors).floats(groups[:, None] == groups)
        n, size = predictors.shape
        is_narrow = response.shape[1] + covariates.shape[1] <= 2 * size + 16
        if is_narrow and not response.is_sparse and n * size**2 <= _MOST_PAIRS:
            upper, lower = np.triu_indices(size)
            pair_of_cell = np.empty((size, size), dtype=int)
            pair_of_cell[upper, lower] = pair_of_cell[lower, upper] = np.arange(len(upper))
            indices = map(place_of(predictors).indices, (upper, lower, pair_of_cell.ravel()))
            return _moving_response(
                response, predictors * inverse_root, covariates, coupling, *indices
            )
        blocks = self._response_blocks(response, response.without(covariates[:, :1]))
        return MovingPredictors(
            coupling, contiguous(predictors * inverse_root), covariates, blocks, True
        )

    def _response_blocks(self, key: Table, response: Table) -> tuple[Operator, ...]:
        if key not in self._blocks:
            if self.measure in ("total", "first"):
                self._blocks[key] = _split(shrink(response), response.shape)
            else:
                self._blocks[key] = (response if response.is_sparse else Dense(response.dense()),)
        return self._blocks[key]


def _split(shrunk: Dense | Table, shape: tuple[int, int]) -> tuple[Operator, ...]:
    """Cut a triangular factor into column blocks, which saves up to half of the arithmetic."""
    if isinstance(shrunk, Table) or shape[1] <= shape[0]:
        return (shrunk,)
    count = max(1, min(8, shape[0] // _NARROWEST_BLOCK))
    edges = [shape[0] * i // count // 8 * 8 for i in range(count)] + [shape[0]]
    return tuple(Dense(shrunk.values[a:, a:b] * 1) for a, b in itertools.pairwise(edges))


def nonzero_columns(basis: Array) -> Array:
    """Leave out the columns of zeros that stand for aliased variables."""
    kept = np.flatnonzero(to_numpy(sum_squares(basis, 0)))
    return basis if len(kept) == basis.shape[1] else take_columns(basis, kept.tolist() or [0])


@compiled
def _moving_response(
    response: Table,
    predictors: Array,
    covariates: Array,
    coupling: Array | None,
    upper: Array,
    lower: Array,
    pair_of_cell: Array,
) -> MovingResponse:
    xp = namespace(predictors)
    rows = xp.concat([covariates, remove(response.dense(), covariates)], axis=1) * covariates[:, :1]
    pairs = xp.take(predictors, upper, axis=1) * xp.take(predictors, lower, axis=1)
    return MovingResponse(
        coupling,
        contiguous(rows),
        contiguous(predictors.mT),
        pairs,
        pair_of_cell,
        covariates.shape[1],
    )
