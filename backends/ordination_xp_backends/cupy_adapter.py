"""The adapter for CuPy. It has been tested on devices that a CPU pretends, and not on a GPU."""

import contextlib
import re
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import cupyx.scipy.sparse
import numpy as np

from ordination_xp_backends.base import Array, Backend, BackendError, History, Judge, Step
from ordination_xp_backends.host import SharedSetting


def _switch_off_tf32() -> Callable[[], None]:
    """Make float32 products use full precision, and return the function that undoes this."""
    # CUPY_TF32=1 selects this compute type, which keeps 10 bits of a float32's 23.
    kinds = cupy._core._routines_linalg
    if cupy._core.get_compute_type(cupy.float32) != kinds.COMPUTE_TYPE_TF32:
        return lambda: None
    cupy._core.set_compute_type(cupy.float32, kinds.COMPUTE_TYPE_DEFAULT)
    return lambda: cupy._core.set_compute_type(cupy.float32, kinds.COMPUTE_TYPE_TF32)


_FULL_PRECISION = SharedSetting(_switch_off_tf32)


# Multiplies and sums in one kernel, with no array of products.
_dot = cupy.ReductionKernel("T x, T y", "T z", "x * y", "a + b", "z = a", "0", "ordination_dot")

# Each of these is one launch, where the Array API's form takes four or more.
_power_above = cupy.ElementwiseKernel(
    "T x, T exponent, T least",
    "T z",
    "z = x <= least ? T(0) : T(pow(x, exponent))",
    "ordination_power",
)
_reorder = cupy.ElementwiseKernel(
    "raw T rows, I order, int64 n", "T z", "z = rows[i - i % n + order]", "ordination_reorder"
)


def _vecdot(first: Array, second: Array, *, axis: Any = -1) -> Array:
    dtype = np.promote_types(first.dtype, second.dtype)
    return _dot(first.astype(dtype, copy=False), second.astype(dtype, copy=False), axis=axis)


def _warm_up() -> None:
    """Use the kernel compiler, cuBLAS and cuSOLVER once each, so that a missing one fails early."""
    matrix = cupy.eye(2) + 1
    cupy.asnumpy(cupy.linalg.eigvalsh(matrix @ matrix))


class CupyBackend(Backend):
    """Keeps all work on one CUDA device, in batches sized to its free memory."""

    # cuSOLVER's batched Jacobi kernels are made for matrices up to this size.
    largest_batched_eigh = 32

    def __init__(self) -> None:
        # array-api-compat's vecdot copies an operand, and multiplies a stack of tiny matrices.
        xp = types.SimpleNamespace(**vars(array_api_compat.cupy) | {"vecdot": _vecdot})
        super().__init__(xp, "cupy")
        try:
            count = cupy.cuda.runtime.getDeviceCount()
        except cupy.cuda.runtime.CUDARuntimeError as error:
            raise BackendError(
                f"CuPy is installed, but no CUDA driver and GPU answer ({error}).",
                'Install the NVIDIA driver that matches your CuPy wheel, or use `backend="auto"`.',
            ) from None
        if count == 0:
            raise BackendError("CuPy finds no GPU. Check that CUDA_VISIBLE_DEVICES names one.")
        try:
            _warm_up()
        except Exception as error:  # a library that does not load has no one error class
            raise BackendError(
                f"CuPy finds a GPU, but cannot compute on it ({error}). To install the CUDA "
                'libraries, run: pip install "ordination-xp[cuda12]" (or [cuda13]).'
            ) from error

    def devices(self) -> list[Any]:
        return [cupy.cuda.Device(number) for number in range(cupy.cuda.runtime.getDeviceCount())]

    def find_device(self, wanted: Any) -> Any:
        if isinstance(wanted, cupy.cuda.Device):
            return wanted
        if wanted in (None, "gpu", "cuda"):
            return cupy.cuda.Device()
        match = re.fullmatch(r"(?:gpu:|cuda:)?(\d+)", str(wanted))
        if match is None:
            raise BackendError(f'CuPy has no device {wanted!r}. Give a number, or "cuda:0".')
        return self._numbered(self.devices(), int(match[1]))

    def device_of(self, array: Array) -> Any:
        return array.data.device if self.is_sparse(array) else array.device

    def describe(self, device: Any) -> str:
        return f"{device.id}: {cupy.cuda.runtime.getDeviceProperties(device.id)['name'].decode()}"

    def is_gpu(self, device: Any) -> bool:
        return True

    def has_float64(self, device: Any) -> bool:
        return True

    def index_dtype(self, device: Any) -> Any:
        return cupy.int64

    @contextlib.contextmanager
    def scope(self, device: Any, dtype: str) -> Iterator[None]:
        # A Device object keeps a stack of the devices before it, so threads must not share one.
        with cupy.cuda.Device(device.id), _FULL_PRECISION:
            yield

    def asarray(self, values: np.ndarray, device: Any) -> Array:
        with cupy.cuda.Device(device.id):
            return cupy.asarray(values)

    def move(self, array: Array, device: Any) -> Array:
        if self.device_of(array) == device:
            return array
        if self.is_sparse(array):
            return self.from_scipy(self.to_scipy(array), device)
        # Through the host, since two GPUs need not have access to each other.
        return self.asarray(self.to_numpy(array), device)

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.asarray(cupy.asnumpy(array))

    def sum_squares(self, values: Array, axis: Any) -> Array:
        return _dot(values, values, axis=axis)

    def power_above(self, values: Array, exponent: float, floor: Array) -> Array:
        dtype = values.dtype
        if dtype.kind != "f" or getattr(floor, "dtype", dtype) != dtype:
            return super().power_above(values, exponent, floor)
        if not isinstance(floor, cupy.ndarray):
            floor = dtype.type(floor)
        return _power_above(values, dtype.type(exponent), floor)

    def is_sparse(self, table: Any) -> bool:
        return bool(cupyx.scipy.sparse.issparse(table))

    def from_scipy(self, table: Any, device: Any) -> Any:
        with cupy.cuda.Device(device.id):
            table = cupyx.scipy.sparse.csr_matrix(table)
            # This marks the matrix as canonical, or each transpose would wait to check that.
            table.sum_duplicates()
            return table

    def to_scipy(self, table: Any) -> Any:
        return table.get()

    def sparse_cost(self, device: Any) -> float | None:
        return 50  # a guess: sparse products are bound by memory, and dense ones by arithmetic

    def product(self, rows: Array, table: Any) -> Array:
        if rows.shape[0] == 0:  # cuSPARSE takes no empty operand
            return cupy.zeros((0, table.shape[1]), dtype=rows.dtype)
        # cuSPARSE multiplies sparse by dense, in that order.
        return (table.T @ rows.T).T if self.is_sparse(table) else rows @ table

    def squared_product(self, rows: Array, table: Any) -> Array:
        return self.product(rows, table.power(2) if self.is_sparse(table) else table * table)

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        with _checked():
            return super().svd(matrix)

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        # The check waits for the device, so a batch's results are checked once on the host instead.
        with _checked() if matrices.ndim == 2 else contextlib.nullcontext():
            return super().eigh(matrices)

    def orthonormal_factor(self, matrices: Array) -> Array:
        with _checked():
            return super().orthonormal_factor(matrices)

    def triangular_factor(self, matrix: Array) -> Array:
        with _checked():
            return cupy.linalg.qr(matrix, mode="r")

    def recur(
        self,
        count: int,
        step: Step,
        state: History,
        first: History,
        judge: Judge | None = None,
        narrow: Callable[[Array], Step] | None = None,
    ) -> tuple[History, Array]:
        # With room for all entries from the start, a step copies only its own. Those to come are
        # zeros, and the whole history is contiguous, so a product with it needs no copy either.
        history = tuple(
            cupy.zeros((len(array), count + 1, *array.shape[1:]), array.dtype) for array in first
        )
        entry = first
        for done in range(count + 1):
            if done:
                state, entry = step(state, history)
            for entries, array in zip(history, entry, strict=True):
                entries[:, done] = array
        return history, None if judge is None else judge(history)[0]

    def reorder(self, rows: Array, orders: Array) -> Array:
        reordered = cupy.empty(rows.shape, rows.dtype)
        return _reorder(rows, orders[:, None, :], rows.shape[2], reordered)

    def invert(self, permutations: Array) -> Array:
        batch, count = permutations.shape
        inverses = cupy.empty_like(permutations)
        inverses[cupy.arange(batch)[:, None], permutations] = cupy.arange(count)
        return inverses

    def free_memory(self, device: Any) -> int:
        with cupy.cuda.Device(device.id):
            pool = cupy.get_default_memory_pool()
            free = int(cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()) + _free_in_rmm_pool()
            limit = pool.get_limit()
            return min(free, int(limit - pool.used_bytes())) if limit else free


def _free_in_rmm_pool() -> int:
    """Return what is left in the pool of RMM, which dask-cuda may have put in CuPy's place."""
    rmm = sys.modules.get("rmm")
    if rmm is None or "rmm" not in getattr(cupy.cuda.get_allocator(), "__name__", ""):
        return 0
    resource = rmm.mr.get_current_device_resource()
    used = None
    # The pool may be wrapped in other resources, one of which may count the bytes in use.
    while not hasattr(resource, "pool_size") and hasattr(resource, "get_upstream"):
        if hasattr(resource, "get_allocated_bytes"):
            used = resource.get_allocated_bytes()
        resource = resource.get_upstream()
    size = int(resource.pool_size()) if hasattr(resource, "pool_size") else 0
    if used is None:
        # Assume that half is free. A batch that then runs out of memory is halved and retried.
        return size // 2
    return max(size - int(used), 0)


@contextlib.contextmanager
def _checked() -> Iterator[None]:
    """Raise on a failed factorisation, for which CuPy would return invalid numbers."""
    try:
        with cupyx.errstate(linalg="raise"):
            yield
    except np.linalg.LinAlgError as error:
        raise BackendError(
            "The GPU could not decompose this table.",
            'Try `dtype="float64"`, or `backend="numpy"`.',
        ) from error
