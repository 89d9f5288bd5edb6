"""A wide response M, in the form whose products with the moved predictors W cost least.

The notation is that of `kernels.regression`. The moved predictors come as (n, batch, p), so that
a whole batch goes through M in one product. They come without √w, which is applied to M instead.
Costs are counted in multiplications for one column of W.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ordination_xp.core.arrays import contiguous, positions
from ordination_xp.core.decomposition import gram_of, reduce_to_square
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

#: How many columns of W to multiply at once. With fewer, a dense product is limited by the speed of
#: memory. With more, a sparse product no longer fits in the cache.
THINNEST_PRODUCT = 288
#: With more columns of W than this, the products with a small Gram matrix outgrow the cache.
_CACHED_PRODUCT = 1600
#: Fewer rows than this gain nothing from the Gram form, which also rounds an exact fit less well.
_FEWEST_ROWS = 96
#: The most cells that a sparse table may take once it is a Gram matrix, or partly dense.
_MOST_CELLS = 1 << 25
#: A table with fewer cells than this is always multiplied as a dense one.
_FEWEST_SPARSE_CELLS = 1 << 18
#: A sparse block has this many columns on a CPU, so that its product stays in the cache.
_CACHED_COLUMNS = 1000


class Columns(Record):
    """M in blocks of columns, so that common species can be dense and rare ones sparse.

    Wᵀ M Mᵀ W is the sum of that product over the blocks. Centring would fill a sparse block, so it
    is subtracted from the products: each block of M is `block - left @ right.T`.

    Attributes
    ----------
    blocks : each (n, its columns), dense or sparse.
    left : (n, k), the left factor of the centring.
    rights : each (the columns of a block, k), the right factor.
    column_positions : (columns,), where each column of M is among those of the blocks. None if
        they are in order.
    is_cached : whether a batch goes through in parts that suit a CPU's cache.
    """

    blocks: tuple[Any, ...]
    left: Array
    rights: tuple[Array, ...]
    column_positions: Array | None = None
    is_cached: bool = static(default=False)

    def _sub_batches(self, moved: Array) -> list[Array]:
        """Cut the moved predictors (n, batch, p) into the parts that are multiplied at once."""
        batch, size = moved.shape[1:]
        step = max(1, THINNEST_PRODUCT // size) if self.is_cached else batch
        return [moved[:, start : min(start + step, batch), :] for start in range(0, batch, step)]

    def _products(self, moved: Array) -> Iterator[Array]:
        """Yield Mᵀ W (columns, batch, p) for one block of columns after another."""
        xp = namespace(moved)
        backend = backend_of(moved)
        n, batch, size = moved.shape
        flat = xp.reshape(contiguous(moved), (n, -1))
        times_left = self.left.mT @ flat
        for block, right in zip(self.blocks, self.rights, strict=True):
            if backend.is_sparse(block):
                product = backend.product(flat.mT, block).mT
            else:
                product = block.mT @ flat
            if times_left.shape[0]:
                product = product - right @ times_left
            yield xp.reshape(product, (-1, batch, size))

    def squares(self, moved: Array) -> Array:
        """Return Wᵀ M Mᵀ W (batch, p, p), from W as (n, batch, p)."""
        xp = namespace(moved)

        def summed_over_blocks(sub_batch: Array) -> Array:
            products = (xp.moveaxis(product, 0, 1) for product in self._products(sub_batch))
            return sum(product.mT @ product for product in products)

        return xp.concat([summed_over_blocks(sub_batch) for sub_batch in self._sub_batches(moved)])

    def by_column(self, moved: Array, *, by_predictor: bool) -> Array:
        """Return the squares of Wᵀ M, summed over the predictors, from W as (batch, n, p).

        The result is (batch, columns). With `by_predictor` nothing is summed, and it is
        (batch, p × columns).
        """
        xp = namespace(moved)

        def squares_of(sub_batch: Array) -> Array:
            products = self._products(sub_batch)
            if by_predictor:
                return xp.concat([product**2 for product in products])
            return xp.concat([xp.vecdot(product, product) for product in products])

        sub_batches = self._sub_batches(xp.moveaxis(moved, 0, 1))
        squares = xp.concat([squares_of(sub_batch) for sub_batch in sub_batches], axis=1)
        if self.column_positions is not None:
            squares = backend_of(moved).take_rows(squares, self.column_positions)
        return xp.reshape(xp.moveaxis(squares, 0, -1), (moved.shape[0], -1))

    def width(self) -> int:
        """Return roughly how many numbers one column of W holds in memory at a time."""
        return int(2 * max(block.shape[1] for block in self.blocks))


class HalfGram(Record):
    """The lower half H of the symmetric matrix M Mᵀ, such that M Mᵀ = H + Hᵀ.

    Then Wᵀ M Mᵀ W is Wᵀ H W plus its transpose, which takes about n² / 2 multiplications for each
    column of W, however many columns M has.

    Attributes
    ----------
    blocks : consecutive blocks of columns of H, each without the zeros above its diagonal square.
    """

    blocks: tuple[Array, ...]

    def squares(self, moved: Array) -> Array:
        """Return Wᵀ M Mᵀ W (batch, p, p), from W as (n, batch, p)."""
        xp = namespace(moved)
        _, batch, size = moved.shape
        # Where operands are kept in the cache, a large batch goes through in parts.
        step = max(1, _CACHED_PRODUCT // size) if backend_of(moved).gathers_in_cache else batch
        parts = (moved[:, start : min(start + step, batch), :] for start in range(0, batch, step))
        return xp.concat([self._squares_of_part(part) for part in parts])

    def _squares_of_part(self, moved: Array) -> Array:
        xp = namespace(moved)
        n = moved.shape[0]
        rows = xp.moveaxis(moved, 0, -1)
        images = [stacked_product(rows[:, :, n - block.shape[0] :], block) for block in self.blocks]
        half = xp.concat(images, axis=2) @ rows.mT
        return half + half.mT

    def width(self) -> int:
        """Return roughly how many numbers one column of W holds in memory at a time."""
        return int(2 * self.blocks[0].shape[0])


def cheapest_form(
    response: Table | Gram, n_products: int | None, runs_on: Placement
) -> Columns | HalfGram:
    """Return the form of a response that costs least when `n_products` columns go through it.

    With None for `n_products` the response keeps its own columns, as `by_column` needs. A table
    has been multiplied by √w already. A `Gram` has equal weights, which are applied here.
    """
    if isinstance(response, Gram):
        return _half_gram_of_distances(response)

    n, n_columns = response.shape
    is_dense, cost_of_columns = _dense_columns(response, runs_on)
    if n_products is not None:
        # A little over half of M Mᵀ is multiplied, and all products share the cost of forming it.
        cost_of_gram = n * n * (0.55 + n_columns / (2 * n_products))
        has_room = n * n <= _MOST_CELLS or not response.is_sparse
        if n >= _FEWEST_ROWS and has_room and cost_of_gram < cost_of_columns:
            return half_of(gram_of(response))
        if n < min(n_columns, _FEWEST_ROWS):
            # A square table with the same M Mᵀ stands in for a short and wide one.
            response = Table.of(reduce_to_square(response).values)
            is_dense = np.ones(n, bool)
    if is_dense.all():
        # The dense table is centred already, so the factors of its centring are empty.
        return Columns((response.dense(),), response.left[:, :0], (response.right[:, :0],))
    return _in_blocks(response, is_dense, runs_on)


def _dense_columns(table: Table, runs_on: Placement) -> tuple[np.ndarray, float]:
    """Return which columns (columns,) are faster dense, and what a product then costs."""
    n, n_columns = table.shape
    backend = backend_of(table.values)
    # This is None on a device that has no sparse products.
    cost_of_a_cell = runs_on.backend.sparse_cost(runs_on.device)
    if n * n_columns < _FEWEST_SPARSE_CELLS or (cost_of_a_cell is None and not table.is_sparse):
        return np.ones(n_columns, bool), n * n_columns
    if table.is_sparse:
        filled = np.bincount(backend.to_scipy(table.values).tocoo().col, minlength=n_columns)
    else:
        filled = to_numpy(backend.xp.count_nonzero(table.values, axis=0))
    # A sparse column has an overhead of about two cells. A dense column costs n.
    sparse_costs = (cost_of_a_cell or n) * (filled + 2.0)
    is_dense = sparse_costs > n
    if table.is_sparse and n * is_dense.sum() > _MOST_CELLS:
        is_dense[:] = False
    cost = np.where(is_dense, n, sparse_costs).sum()
    # A dense table stays whole unless 30 % is saved, since less is lost to the extra steps.
    if not table.is_sparse and cost > 0.7 * n * n_columns:
        is_dense[:] = True
    return is_dense, float(cost)


def _in_blocks(table: Table, is_dense: np.ndarray, runs_on: Placement) -> Columns:
    """Put the columns marked by `is_dense` in one dense block, and the others in sparse blocks."""
    from scipy.sparse import csc_array, diags_array

    placement = placement_of(table.left)
    n = table.shape[0]
    if table.is_sparse:
        values = csc_array(placement.backend.to_scipy(table.values))
    else:
        values = csc_array(to_numpy(table.values))

    dense, sparse = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
    is_cached = not runs_on.backend.is_gpu(runs_on.device)
    n_sparse_blocks = math.ceil(len(sparse) / _CACHED_COLUMNS) if is_cached else 1
    groups = np.array_split(sparse, n_sparse_blocks)
    column_positions = None
    if len(dense):
        groups = [dense, *groups]
        column_positions = placement.indices(np.argsort(np.concat(groups)))

    row_scale = diags_array(to_numpy(table.row_scale))
    column_scale = to_numpy(table.column_scale)
    blocks, rights = [], []
    for group in groups:
        block = row_scale @ values[:, group] @ diags_array(column_scale[group])
        # A sparse product visits one side at random, so make that the shorter side.
        block = block.tocsc() if n <= 4 * len(group) else block.tocsr()
        blocks.append(placement.floats(block.toarray() if group is dense else block))
        rights.append(placement.backend.take_rows(table.right, placement.indices(group)))
    return Columns(tuple(blocks), table.left, tuple(rights), column_positions, is_cached)


def half_of(matrix: Array) -> HalfGram:
    """Return the lower half of a symmetric matrix (n, n)."""
    return _half_gram(lambda rows, columns: matrix[rows, columns], matrix.shape[0], matrix)


def _half_gram_of_distances(gram: Gram) -> HalfGram:
    """Form the lower half of Gower's matrix, times the sites' equal weights, 1 / n."""
    n = gram.squares.shape[0]
    means = namespace(gram.squares).mean(gram.squares, axis=1)
    return _half_gram(lambda rows, columns: gram.block(rows, columns, means) / n, n, means)


def _half_gram(block_of: Callable[[slice, slice], Array], n: int, template: Array) -> HalfGram:
    """Cut the lower half out of M Mᵀ (n, n), of which `block_of` gives some rows and columns."""
    xp = namespace(template)
    # More blocks skip more of the upper half, but make each product thinner and so slower.
    n_blocks = max(1, min(12, round(n**0.5 / 3)))
    # Blocks begin at multiples of 4, which suits the processor's vector instructions.
    starts = [n * i // n_blocks // 4 * 4 for i in range(n_blocks)]
    blocks = []
    for start, stop in itertools.pairwise([*starts, n]):
        # The square on the diagonal is in both H and Hᵀ, so each gets half of it.
        is_in_square = positions(n - start, template)[:, None] < stop - start
        shares = 1 - xp.astype(is_in_square, template.dtype) / 2
        blocks.append(contiguous(block_of(slice(start, n), slice(start, stop)) * shares))
    return HalfGram(tuple(blocks))
