"""The adapter for NumPy, with SciPy for sparse tables."""

import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ordination_xp_backends import numpy_pairs
from ordination_xp_backends.base import Array, Backend, BackendError, History, Judge, Step
from ordination_xp_backends.host import SharedSetting, usable_cores
from ordination_xp_backends.long_calls import (
    compiled_loops,
    interruptibly,
    loops_for_series,
    on_all_cores,
)

# With this many pairs of rows over all labellings, the compiled loops repay their loading.
_PAIRS_WORTH_COMPILING = 5e9
# A smaller matrix is squared before threads would have started.
_CELLS_WORTH_THREADS = 1 << 22
# A factorisation takes about a second from this many rows × columns × the fewer of the two.
_LONG_FACTORISATION = 4e9
# The cells of a table that are squared at a time, few enough to stay in the cache.
_CACHED_CELLS = 1 << 16
# The cells that are gathered at a time. This is larger, since threads contend for Python's global
# lock at every call.
_GATHERED_CELLS = 1 << 18


class NumpyBackend(Backend):
    """Runs batches on one thread for each core, with BLAS held to one thread meanwhile."""

    gathers_in_cache = True
    pairs_filled_cells = True

    def __init__(self) -> None:
        super().__init__(np, "numpy")

    def devices(self) -> list[Any]:
        return ["cpu"]

    def find_device(self, wanted: Any) -> Any:
        if wanted not in (None, "cpu", 0):
            raise BackendError(
                f'NumPy runs on the "cpu" alone, not on {wanted!r}.',
                'For a GPU pass `backend="cupy"` or `backend="jax"`.',
            )
        return "cpu"

    def device_of(self, array: Array) -> Any:
        return "cpu"

    def index_dtype(self, device: Any) -> Any:
        return np.intp

    def move(self, array: Array, device: Any) -> Array:
        return array

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def is_sparse(self, table: Any) -> bool:
        sparse = sys.modules.get("scipy.sparse")
        return sparse is not None and bool(sparse.issparse(table))

    def from_scipy(self, table: Any, device: Any) -> Any:
        return table

    def to_scipy(self, table: Any) -> Any:
        return table

    def sparse_cost(self, device: Any) -> float | None:
        return 7

    def product(self, rows: Array, table: Any) -> Array:
        if self.is_sparse(table):
            return rows @ table
        is_column_major = rows.strides[0] < rows.strides[1]
        if is_column_major and len(rows) >= table.shape[1]:
            # BLAS is a third faster when a tall result is stored by columns, as these rows are.
            return (table.T @ rows.T).T
        return rows @ table

    def squared_product(self, rows: Array, table: Any) -> Array:
        if self.is_sparse(table):
            return rows @ table.power(2)
        # Squaring a slab at a time stays in the cache and makes no second table.
        if table.flags.f_contiguous:
            step = max(1, _CACHED_CELLS // max(1, table.shape[0]))
            slabs = (table[:, start : start + step] for start in range(0, table.shape[1], step))
            return np.concat([rows @ (slab * slab) for slab in slabs], axis=1)
        step = max(1, _CACHED_CELLS // max(1, table.shape[1]))
        slices = (slice(start, start + step) for start in range(0, table.shape[0], step))
        return sum(rows[:, part] @ np.square(table[part]) for part in slices)

    def paired_sums(
        self, function: Callable[[Array, Array], Array], table: Any, memory: int
    ) -> Array:
        with self.single_threaded():
            return numpy_pairs.paired_sums(function, table, memory)

    def squared(self, matrix: Array) -> Array:
        if matrix.size < _CELLS_WORTH_THREADS:
            return matrix**2
        # Most of the time goes into getting fresh memory, which threads can do side by side.
        squares = np.empty_like(matrix)
        parts = [slice(start, start + 256) for start in range(0, len(matrix), 256)]
        on_all_cores(lambda rows: np.square(matrix[rows], out=squares[rows]), parts, "Squaring")
        return squares

    def sums_within_groups(self, matrix: Array, groups: Array, n_groups: int) -> Array:
        loops = compiled_loops(is_worth_loading=True)
        if loops is None:
            return super().sums_within_groups(matrix, groups, n_groups)
        return numpy_pairs.sums_within_groups(loops, matrix, groups, n_groups)

    def has_loop_for_groups(self, pairs: float) -> bool:
        return loops_for_series(pairs / _PAIRS_WORTH_COMPILING) is not None

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        return _factorised(super().svd, matrix)

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        return _factorised(super().eigh, matrices)

    def eigvalsh(self, matrices: Array) -> Array:
        return _factorised(super().eigvalsh, matrices)

    def recur(
        self,
        count: int,
        step: Step,
        state: History,
        first: History,
        judge: Judge | None = None,
        narrow: Callable[[Array], Step] | None = None,
    ) -> tuple[History, Array]:
        buffers = _history_buffers(first, count + 1)
        entry = first
        results = None
        active = np.arange(len(first[0]))  # the members of the batch that are still in the history

        # Judging the whole batch is costly, so a few probes are judged first: for up to four, the
        # judge of a Lanczos iteration needs only one call to LAPACK. If members can drop out, one
        # converged probe makes it worth going on to the rest; otherwise all probes must converge.
        if narrow is None:
            probes, enough_of = active[:2], all
        else:
            probes, enough_of = active[:4], any

        for done in range(count + 1):
            for buffer, array in zip(buffers, entry, strict=True):
                buffer[:, done] = array
            history = tuple(buffer[:, : done + 1] for buffer in buffers)
            is_last = done == count
            is_due = done >= self.first_check and done % self.steps_per_check == 0

            if judge and (is_last or (is_due and enough_of(judge(_members(history, probes))[1]))):
                result, has_converged = judge(history)
                if results is None:
                    results = result
                results[active] = result
                slow = np.flatnonzero(~has_converged)
                if is_last or len(slow) == 0:
                    break
                probes = slow[:4]
                if narrow is not None:
                    # Go on with the slow members alone, which are numbered from 0 again.
                    active = active[slow]
                    state = _members(state, slow)
                    step = narrow(active)
                    probes = np.arange(len(probes))
                    buffers = _history_buffers([array[slow, 0] for array in history], count + 1)
                    for buffer, array in zip(buffers, history, strict=True):
                        buffer[:, : done + 1] = array[slow]
                    history = tuple(buffer[:, : done + 1] for buffer in buffers)
            if not is_last:
                state, entry = step(state, history)
        return history, results

    def tridiagonal(self, diagonals: Array, links: Array) -> Array:
        batch, size = diagonals.shape
        flat = np.zeros((batch, size * size), diagonals.dtype)
        # In a flattened matrix, the elements of any diagonal lie size + 1 apart.
        flat[:, :: size + 1] = diagonals
        flat[:, 1 :: size + 1] = flat[:, size :: size + 1] = links
        return flat.reshape(batch, size, size)

    def triangular_factor(self, matrix: Array) -> Array:
        return _factorised(functools.partial(np.linalg.qr, mode="r"), matrix)

    def take_rows(self, table: Array, positions: Array) -> Array:
        if self.is_sparse(table):
            return table.tocsr()[positions]
        # The positions are valid, and "wrap" is faster than checking them.
        return table.take(positions, axis=0, mode="wrap")

    def gathered_product(self, matrix: Array, table: Array, orders: Array) -> Array:
        # A few orders at a time, so that the product finds the gathered rows still in the cache.
        step = max(1, _GATHERED_CELLS // table.size)
        product = np.empty((len(orders), matrix.shape[1], table.shape[1]), table.dtype)
        for start in range(0, len(orders), step):
            part = slice(start, start + step)
            np.matmul(matrix.T, table.take(orders[part], axis=0, mode="wrap"), out=product[part])
        return product

    def reorder(self, rows: Array, orders: Array) -> Array:
        # Indexing the flattened array is faster than `take_along_axis`.
        starts = np.arange(0, rows.size, rows.shape[2]).reshape(*rows.shape[:2], 1)
        return rows.take(starts + orders[:, None, :], mode="wrap")

    def invert(self, permutations: Array) -> Array:
        # Scattering into the flattened array is three times as fast as `put_along_axis`.
        batch, n = permutations.shape
        cells = permutations + n * np.arange(batch)[:, None]
        inverses = np.empty(batch * n, permutations.dtype)
        inverses[cells.ravel()] = np.tile(np.arange(n, dtype=permutations.dtype), batch)
        return inverses.reshape(batch, n)

    def running_maximum(self, rows: Array) -> Array:
        return np.maximum.accumulate(rows, axis=1)

    def threads(self, device: Any) -> int:
        return usable_cores()

    def single_threaded(self) -> contextlib.AbstractContextManager[Any]:
        return _ONE_BLAS_THREAD


def _factorised(factorise: Callable[[Array], Any], matrix: Array) -> Any:
    """Factorise a matrix. If that takes seconds, show the time and answer an interrupt."""
    if matrix.size * min(matrix.shape[-2:]) < _LONG_FACTORISATION:
        return factorise(matrix)
    return interruptibly(lambda: factorise(matrix), "Decomposing")


def _history_buffers(entry: Sequence[Array], length: int) -> list[Array]:
    """Allocate (batch, length, ...) for each array of an entry, with each entry contiguous."""
    return [np.empty((length, *array.shape), array.dtype).swapaxes(0, 1) for array in entry]


def _members(arrays: History, positions: Array) -> History:
    """Select some members of the batch from each array."""
    return tuple(array[positions] for array in arrays)


@functools.cache
def _thread_pools() -> Any:
    """Find the thread pools of the loaded libraries, once, since the search is slow."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _limit_blas() -> Callable[[], None]:
    """Hold BLAS to one thread, and return the function that lifts the limit.

    Only the thread that set the limit can lift it, so both are done on a thread kept for that.
    """
    keeper = ThreadPoolExecutor(1)
    limits = keeper.submit(_thread_pools().limit, limits=1, user_api="blas").result()

    def lift() -> None:
        with keeper:
            keeper.submit(limits.restore_original_limits).result()

    return lift


_ONE_BLAS_THREAD = SharedSetting(_limit_blas)
