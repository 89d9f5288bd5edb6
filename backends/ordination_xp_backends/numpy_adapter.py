"""NumPy, with SciPy for sparse tables."""

import contextlib
import functools
import itertools
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ordination_xp_backends.base import Array, Backend, BackendError, History, Judge, Step
from ordination_xp_backends.host import SharedSetting, usable_cores

_PAIRED_ROWS = 256
_CACHED_CELLS = 1 << 16
# More, since each further call hands Python's lock from one thread to another.
_GATHERED_CELLS = 1 << 18


class NumpyBackend(Backend):
    """Runs batches on a thread a core, with BLAS held to one thread meanwhile."""

    gathers_in_cache = True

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
        if (
            self.is_sparse(table)
            or rows.strides[0] >= rows.strides[1]
            or len(rows) < table.shape[1]
        ):
            return rows @ table
        # BLAS is a third faster when a tall result is stored by columns, as these rows are.
        return (table.T @ rows.T).T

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
        from scipy.sparse import csr_array

        # A row needs only the columns in which it has something, and only the rows after it.
        table, (n, columns) = csr_array(table), table.shape
        result = np.empty((n, n), table.dtype)
        if (
            function is np.minimum
            and table.sum(axis=1).max() < 1 << 24
            and not (table.data % 1).any()
        ):
            table = table.astype(np.float32)  # exact for such counts, and twice as fast
        step = max(
            16, min(_PAIRED_ROWS, memory // (3 * columns * result.itemsize * usable_cores()))
        )

        def block(start: int) -> None:
            stop, cells, places = min(start + step, n), table.data[:, None], table.indices
            others, ones = table[start:stop].T.toarray(order="C"), np.ones(columns, table.dtype)
            for row, (first, last) in enumerate(
                itertools.pairwise(table.indptr[: stop + 1].tolist())
            ):
                values = function(others.take(places[first:last], axis=0), cells[first:last])
                result[row, start:stop] = ones[: last - first] @ values
            result[start:stop, :start] = result[:start, start:stop].T

        with self.single_threaded(), ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(block, reversed(range(0, n, step))))
        return result

    def recur(
        self,
        count: int,
        step: Step,
        state: History,
        first: History,
        judge: Judge | None = None,
        narrow: Callable[[Array], Step] | None = None,
    ) -> tuple[History, Array]:
        def room(entries: Any) -> list[Array]:
            return [np.empty((count + 1, *one.shape), one.dtype).swapaxes(0, 1) for one in entries]

        # Asking about two of the batch, and later about the slowest, costs little: for up to
        # four, the judge of a Lanczos iteration needs only one call to LAPACK.
        buffers, entry, left, results = room(first), first, np.arange(len(first[0])), None
        probes, is_worth = left[: 4 if narrow else 2], np.any if narrow else np.all
        for done in range(count + 1):
            for buffer, part in zip(buffers, entry, strict=True):
                buffer[:, done] = part
            history = tuple(buffer[:, : done + 1] for buffer in buffers)
            is_due = done >= self.first_check and done % self.steps_a_check == 0
            if judge and (
                done == count
                or (is_due and is_worth(judge(tuple(part[probes] for part in history))[1]))
            ):
                result, is_good = judge(history)
                results = result if results is None else results
                results[left], slow = result, np.flatnonzero(~is_good)
                if done == count or not len(slow):
                    break
                probes = slow[:4]
                if narrow:
                    left, state = left[slow], tuple(part[slow] for part in state)
                    step, probes = narrow(left), np.arange(len(probes))
                    buffers = room(part[slow, 0] for part in history)
                    for buffer, part in zip(buffers, history, strict=True):
                        buffer[:, : done + 1] = part[slow]
                    history = tuple(buffer[:, : done + 1] for buffer in buffers)
            if done < count:
                state, entry = step(state, history)
        return history, results

    def tridiagonal(self, diagonals: Array, links: Array) -> Array:
        batch, size = diagonals.shape
        flat = np.zeros((batch, size * size), diagonals.dtype)
        flat[:, :: size + 1] = diagonals
        flat[:, 1 :: size + 1] = flat[:, size :: size + 1] = links
        return flat.reshape(batch, size, size)

    def triangular_factor(self, matrix: Array) -> Array:
        return np.linalg.qr(matrix, mode="r")

    def take_rows(self, table: Array, positions: Array) -> Array:
        if self.is_sparse(table):
            return table.tocsr()[positions]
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
        starts = np.arange(0, rows.size, rows.shape[2]).reshape(*rows.shape[:2], 1)
        return rows.take(starts + orders[:, None, :], mode="wrap")

    def invert(self, permutations: Array) -> Array:
        inverses = np.empty_like(permutations)
        np.put_along_axis(inverses, permutations, np.arange(permutations.shape[1])[None], axis=1)
        return inverses

    def running_maximum(self, rows: Array) -> Array:
        return np.maximum.accumulate(rows, axis=1)

    def threads(self, device: Any) -> int:
        return usable_cores()

    def single_threaded(self) -> contextlib.AbstractContextManager[Any]:
        return _ONE_BLAS_THREAD


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _limit_blas() -> Callable[[], None]:
    """Hold BLAS to one thread. Only the thread that sets that can lift it, so it gets its own."""
    keeper = ThreadPoolExecutor(1)
    limits = keeper.submit(_thread_pools().limit, limits=1, user_api="blas").result()

    def lift() -> None:
        with keeper:
            keeper.submit(limits.restore_original_limits).result()

    return lift


_ONE_BLAS_THREAD = SharedSetting(_limit_blas)
