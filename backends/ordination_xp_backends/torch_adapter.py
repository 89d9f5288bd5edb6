"""The adapter for PyTorch, with autograd. It has been tested on the CPU alone."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from ordination_xp_backends import derivatives
from ordination_xp_backends.base import Array, Backend, BackendError
from ordination_xp_backends.host import SharedSetting


def _use_full_precision() -> Callable[[], None]:
    """Make float32 products use full precision, and return the function that undoes this."""
    # Otherwise a GPU may multiply in TF32, and a CPU in bfloat16.
    settings = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    before = [setting.fp32_precision for setting in settings]
    for setting in settings:
        setting.fp32_precision = "ieee"

    def restore() -> None:
        for setting, precision in zip(settings, before, strict=True):
            setting.fp32_precision = precision

    return restore


_FULL_PRECISION = SharedSetting(_use_full_precision)


def _with_cpu_fallback(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Wrap a factorisation so that it runs on the CPU for Apple's GPUs, which lack most of them."""

    def call(matrices: Array) -> Any:
        given = matrices.cpu() if matrices.device.type == "mps" else matrices
        return tuple(factor.to(matrices.device) for factor in function(given))

    return call


_svd = _with_cpu_fallback(lambda matrix: torch.linalg.svd(matrix, full_matrices=False))
_eigh = _with_cpu_fallback(torch.linalg.eigh)
_inverse = _with_cpu_fallback(lambda matrix: [torch.linalg.inv(matrix)])
_cholesky = _with_cpu_fallback(lambda matrix: [torch.linalg.cholesky(matrix)])
_qr = _with_cpu_fallback(torch.linalg.qr)


class TorchBackend(Backend):
    """A tensor whose gradient is being recorded counts as traced, so its values are never read."""

    # cuSOLVER's batched Jacobi kernels are made for matrices up to this size.
    largest_batched_eigh = 32

    def __init__(self) -> None:
        super().__init__(array_api_compat.torch, "torch")

    def devices(self) -> list[Any]:
        if count := torch.cuda.device_count():
            return [torch.device("cuda", number) for number in range(count)]
        if torch.backends.mps.is_available():
            return [torch.device("mps", 0)]
        return [torch.device("cpu")]

    def find_device(self, wanted: Any) -> Any:
        if wanted is None or isinstance(wanted, int):
            return super().find_device(wanted)
        try:
            return torch.empty(0, device=wanted).device
        except (AssertionError, RuntimeError, TypeError):
            available = ", ".join(map(str, self.devices()))
            raise BackendError(f"PyTorch has no device {wanted!r}, only {available}.") from None

    def device_of(self, array: Array) -> Any:
        return array.device

    def is_gpu(self, device: Any) -> bool:
        return bool(device.type != "cpu")

    def has_float64(self, device: Any) -> bool:
        return bool(device.type != "mps")

    def index_dtype(self, device: Any) -> Any:
        return torch.int64

    @contextlib.contextmanager
    def scope(self, device: Any, dtype: str) -> Iterator[None]:
        with _FULL_PRECISION, torch.autocast(device.type, enabled=False):
            yield

    def asarray(self, values: np.ndarray, device: Any) -> Array:
        # Unsigned words are held in int64; see `words`.
        dtype = np.int64 if values.dtype == np.uint32 else values.dtype
        return torch.from_numpy(np.array(values, dtype, order="C")).to(device)

    def move(self, array: Array, device: Any) -> Array:
        return array.to(device)

    def to_numpy(self, array: Array) -> np.ndarray:
        return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)

    def words(self, values: Array) -> Array:
        # Its own uint32 can neither be shifted nor sorted.
        return values.to(torch.int64) & 0xFFFFFFFF

    def is_sparse(self, table: Any) -> bool:
        return isinstance(table, torch.Tensor) and table.layout != torch.strided

    def from_scipy(self, table: Any, device: Any) -> Any:
        cells = table.tocoo()
        indices = self.asarray(np.array(cells.coords, np.int64), device)
        values = self.asarray(cells.data, device)
        tensor = torch.sparse_coo_tensor(indices, values, table.shape, check_invariants=True)
        return tensor.coalesce()

    def to_scipy(self, table: Any) -> Any:
        from scipy.sparse import csr_array

        if table.requires_grad:
            raise BackendError("A table must be dense to be differentiated in PyTorch.")
        cells = table.to_sparse_coo().coalesce()
        return csr_array(
            (self.to_numpy(cells.values()), self.to_numpy(cells.indices())), table.shape
        )

    def to_dense(self, table: Any) -> Array:
        return table.to_dense()

    def product(self, rows: Array, table: Any) -> Array:
        return torch.sparse.mm(table.T, rows.T).T if self.is_sparse(table) else rows @ table

    def is_traced(self, array: Array) -> bool:
        # The transformations of `torch.func` wrap a tensor without setting `requires_grad`.
        is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor(array)
        is_recorded = array.requires_grad and torch.is_grad_enabled()
        return bool(is_recorded or is_wrapped) and not self.is_sparse(array)

    def constant(self, array: Array) -> Array:
        return array.detach()

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        if self.is_traced(matrix):
            return derivatives.svd(self, matrix, _svd)
        return _svd(matrix)

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        if self.is_traced(matrices):
            return derivatives.eigh(self, matrices, _eigh)
        return _eigh(matrices)

    def eigvalsh(self, matrices: Array) -> Array:
        return self.eigh(matrices)[0]

    def orthonormal_factor(self, matrices: Array) -> Array:
        return _qr(matrices)[0]

    def inverse(self, matrix: Array) -> Array:
        return _inverse(matrix)[0]

    def cholesky(self, matrix: Array) -> Array:
        return _cholesky(matrix)[0]

    def triangular_factor(self, matrix: Array) -> Array:
        return _qr(matrix)[1]

    def invert(self, permutations: Array) -> Array:
        positions = torch.arange(permutations.shape[1], device=permutations.device)
        inverses = torch.empty_like(permutations)
        return inverses.scatter_(1, permutations, positions.expand_as(permutations))

    def running_maximum(self, rows: Array) -> Array:
        return torch.cummax(rows, 1).values

    def free_memory(self, device: Any) -> int:
        if device.type != "cuda":
            return super().free_memory(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(torch.cuda.mem_get_info(device)[0] + cached)

    def is_out_of_memory(self, error: BaseException) -> bool:
        is_full = isinstance(error, RuntimeError) and any(
            text in str(error) for text in ("out of memory", "allocate memory")
        )
        return is_full or super().is_out_of_memory(error)
