"""NumPy, with SciPy for sparse tables."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from ordination_xp_backends.base import Array, Backend, BackendError, usable_cores

_CACHED_CELLS = 1 << 16


class NumpyBackend(Backend):
    """Runs batches on a thread a core, with BLAS held to one thread meanwhile."""

    def __init__(self) -> None:
        super().__init__(np, "numpy")
        self._lock = threading.Lock()
        self._jobs = 0
        self._limit: Any = None

    def devices(self) -> list[Any]:
        return ["cpu"]

    def find_device(self, wanted: Any) -> Any:
        if wanted not in (None, "cpu", 0):
            raise BackendError(
                f'NumPy runs on the "cpu" alone, not on {wanted!r}. '
                'For a GPU pass backend="cupy" or backend="jax".'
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

    def triangular_factor(self, matrix: Array) -> Array:
        return np.linalg.qr(matrix, mode="r")

    def take_rows(self, table: Array, positions: Array) -> Array:
        if self.is_sparse(table):
            return table.tocsr()[positions]
        return table.take(positions, axis=0, mode="clip")

    def reorder(self, rows: Array, orders: Array) -> Array:
        starts = np.arange(0, rows.size, rows.shape[2]).reshape(*rows.shape[:2], 1)
        return rows.take(starts + orders[:, None, :], mode="clip")

    def invert(self, permutations: Array) -> Array:
        inverses = np.empty_like(permutations)
        np.put_along_axis(inverses, permutations, np.arange(permutations.shape[1])[None], axis=1)
        return inverses

    def threads(self, device: Any) -> int:
        return usable_cores()

    @contextlib.contextmanager
    def single_threaded(self) -> Iterator[None]:
        # The limit is the whole process's, so overlapping jobs share one and the last lifts it.
        with self._lock:
            if self._jobs == 0:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._jobs += 1
        try:
            yield
        finally:
            with self._lock:
                self._jobs -= 1
                if self._jobs == 0:
                    self._limit.restore_original_limits()


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
