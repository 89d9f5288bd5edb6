"""A wide response M, in the form whose products with the moved predictors cost least.

Those come as (n, batch, p), so that all of a batch go through M together.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ordination_xp.core.arrays import contiguous, positions
from ordination_xp.core.decomposition import gram_of, shrink
from ordination_xp.core.gram import Gram
from ordination_xp.core.table import Table, stacked_product
from ordination_xp_backends import (
    Array,
    Placement,
    Record,
    backend_of,
    namespace,
    placement_of,
    static,
    to_numpy,
)

#: A product with fewer rows than this waits for memory, and a sparse one with more does too.
THINNEST_PRODUCT = 288
#: Fewer rows than this gain nothing from the Gram form, which also rounds an exact fit less well.
_FEWEST_ROWS = 96
#: The most cells that a sparse table may take once it is a Gram matrix, or partly dense.
_MOST_CELLS = 1 << 25
#: A sparse block has this many columns on a CPU, so that its product stays in the cache.
_CACHED_COLUMNS = 1000


class Columns(Record):
    """M in blocks of columns, each dense or sparse, less `left @ right.T` for each of `rights`.

    `places` says where each column of M is among those of the blocks; None if they are in order.
    """

    blocks: tuple[Any, ...]
    left: Array
    rights: tuple[Array, ...]
    places: Array | None = None
    #: Whether a batch goes through in parts that suit a CPU's cache.
    is_cached: bool = static(default=False)

    def _parts(self, moved: Array) -> list[Array]:
        batch, size = moved.shape[1:]
        step = max(1, THINNEST_PRODUCT // size) if self.is_cached else batch
        return [moved[:, start : min(start + step, batch), :] for start in range(0, batch, step)]

    def _products(self, moved: Array) -> Iterator[Array]:
        xp, (n, batch, size) = namespace(moved), moved.shape
        backend, flat = backend_of(moved), xp.reshape(contiguous(moved), (n, -1))
        low = self.left.mT @ flat
        for block, right in zip(self.blocks, self.rights, strict=True):
            product = (
                backend.product(flat.mT, block).mT if backend.is_sparse(block) else block.mT @ flat
            )
            product = product - right @ low if low.shape[0] else product
            yield xp.reshape(product, (-1, batch, size))

    def squares(self, moved: Array) -> Array:
        """Return Wᵀ M Mᵀ W."""
        xp = namespace(moved)

        def of(part: Array) -> Array:
            products = (xp.moveaxis(one, 0, 1) for one in self._products(part))
            return sum(one.mT @ one for one in products)

        return xp.concat([of(part) for part in self._parts(moved)])

    def by_column(self, moved: Array, *, by_predictor: bool) -> Array:
        """Return the squares of Wᵀ M for each column of M, from W as (batch, n, p)."""
        xp = namespace(moved)

        def of(part: Array) -> Array:
            products = self._products(part)
            return xp.concat([one**2 if by_predictor else xp.vecdot(one, one) for one in products])

        squares = xp.concat([of(part) for part in self._parts(xp.moveaxis(moved, 0, 1))], axis=1)
        if self.places is not None:
            squares = backend_of(moved).take_rows(squares, self.places)
        return xp.reshape(xp.moveaxis(squares, 0, -1), (moved.shape[0], -1))

    def width(self) -> int:
        """Return how many numbers one predictor needs at a time."""
        return int(2 * max(block.shape[1] for block in self.blocks))


class HalfGram(Record):
    """Blocks of columns, each from its diagonal down, that with their transposes sum to M Mᵀ."""

    blocks: tuple[Array, ...]

    def squares(self, moved: Array) -> Array:
        """Return Wᵀ M Mᵀ W."""
        xp, n = namespace(moved), moved.shape[0]
        rows = xp.moveaxis(moved, 0, -1)
        images = [stacked_product(rows[:, :, n - one.shape[0] :], one) for one in self.blocks]
        half = xp.concat(images, axis=2) @ rows.mT
        return half + half.mT

    def width(self) -> int:
        """Return how many numbers one predictor needs at a time."""
        return int(2 * self.blocks[0].shape[0])


def cheapest(response: Table | Gram, uses: int | None, runs_on: Placement) -> Columns | HalfGram:
    """Choose the form for so many products of `squares`; with None, for `by_column`.

    A table is already times √w. A `Gram` has equal weights, which are applied here.
    """
    if isinstance(response, Gram):
        n, means = (
            response.squares.shape[0],
            namespace(response.squares).mean(response.squares, axis=1),
        )
        return _half(lambda rows, columns: response.block(rows, columns, means) / n, n, means)
    n, count = response.shape
    is_dense, cost = _dense_columns(response, runs_on)
    fits = n >= _FEWEST_ROWS and (n * n <= _MOST_CELLS or not response.is_sparse)
    if uses is not None and fits and n * n * (0.55 + count / (2 * uses)) < cost:
        gram = gram_of(response)
        return _half(lambda rows, columns: gram[rows, columns], n, gram)
    if uses is not None and n < min(count, _FEWEST_ROWS):
        response, is_dense = Table.of(shrink(response).values), np.ones(n, bool)
    if is_dense.all():
        return Columns((response.dense(),), response.left[:, :0], (response.right[:, :0],))
    return _split(response, is_dense, runs_on)


def _dense_columns(table: Table, runs_on: Placement) -> tuple[np.ndarray, float]:
    """Say which columns are faster dense, and how many multiplications a product then costs."""
    (n, count), backend = table.shape, backend_of(table.values)
    price = runs_on.backend.sparse_cost(runs_on.device)
    if n * count < 1 << 18 or (price is None and not table.is_sparse):
        return np.ones(count, bool), n * count
    if table.is_sparse:
        filled = np.bincount(backend.to_scipy(table.values).tocoo().col, minlength=count)
    else:
        filled = to_numpy(backend.xp.count_nonzero(table.values, axis=0))
    costs = (price or n) * (filled + 2.0)
    is_dense = costs > n
    if table.is_sparse and n * is_dense.sum() > _MOST_CELLS:
        is_dense[:] = False
    cost = np.where(is_dense, n, costs).sum()
    # A small gain is lost to the extra steps.
    return is_dense | (not table.is_sparse and cost > 0.7 * n * count), float(cost)


def _split(table: Table, is_dense: np.ndarray, runs_on: Placement) -> Columns:
    from scipy.sparse import csc_array, diags_array

    placement, values, n = placement_of(table.left), table.values, table.shape[0]
    values = csc_array(placement.backend.to_scipy(values) if table.is_sparse else to_numpy(values))
    dense, sparse = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
    is_cached = not runs_on.backend.is_gpu(runs_on.device)
    step = _CACHED_COLUMNS if is_cached else len(sparse)
    groups = [dense] * bool(len(dense)) + np.array_split(sparse, -(-len(sparse) // step))
    rows, columns, blocks = diags_array(to_numpy(table.row_scale)), to_numpy(table.column_scale), []
    for group in groups:
        block = rows @ values[:, group] @ diags_array(columns[group])
        # The shorter side is the one that is visited at random.
        block = block.tocsc() if n <= 4 * len(group) else block.tocsr()
        blocks.append(placement.floats(block.toarray() if group is dense else block))
    rights = tuple(
        placement.backend.take_rows(table.right, placement.indices(group)) for group in groups
    )
    places = placement.indices(np.argsort(np.concat(groups))) if len(dense) else None
    return Columns(tuple(blocks), table.left, rights, places, is_cached)


def _half(block_of: Any, n: int, template: Array) -> HalfGram:
    xp, count, blocks = namespace(template), max(1, min(12, round(n**0.5 / 3))), []
    for first, last in itertools.pairwise([n * i // count // 4 * 4 for i in range(count)] + [n]):
        is_diagonal = xp.astype(
            positions(n - first, template)[:, None] < last - first, template.dtype
        )
        blocks.append(
            contiguous(block_of(slice(first, n), slice(first, last)) * (1 - is_diagonal / 2))
        )
    return HalfGram(tuple(blocks))
