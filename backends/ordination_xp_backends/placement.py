"""Where a computation runs: backend, device and precision."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ordination_xp_backends.base import Array, Backend, BackendError
from ordination_xp_backends.dispatch import BACKEND_NAMES, backend_of, is_array, load_backend
from ordination_xp_backends.records import map_leaves

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Placement:
    """A backend, one of its devices, and "float32" or "float64"."""

    backend: Backend
    device: Any
    dtype: str

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context in which this device and precision are the current ones."""
        return self.backend.scope(self.device, self.dtype)

    def floats(self, values: Any) -> Array:
        """Return a private copy of dense or sparse values, on this device and in this precision."""
        owner = backend_of(values)
        if owner is not self.backend and owner.is_traced(values):
            raise BackendError(
                f'Traced arrays need a fit that was made with backend="{owner.name}".'
            )
        with self.scope():
            if owner.is_sparse(values):
                return self._sparse_floats(values)
            if owner is self.backend and not isinstance(values, np.ndarray):
                xp = self.backend.xp
                return xp.astype(owner.move(values, self.device), getattr(xp, self.dtype))
            return self.backend.private_copy(owner.to_numpy(values), self.dtype, self.device)

    def _sparse_floats(self, table: Any) -> Any:
        """Convert a sparse table by way of SciPy, unless it is traced and so cannot be read."""
        owner = backend_of(table)
        if not owner.is_traced(table):
            return self.backend.from_scipy(owner.to_scipy(table).astype(self.dtype), self.device)
        if hasattr(table, "to_bcoo"):
            table = table.to_bcoo()  # the one format of JAX that the adapter computes with
        return table.astype(self.dtype)

    def indices(self, values: Any) -> Array:
        """Return positions, given on the host, as an index array on this device."""
        xp = self.backend.xp
        with self.scope():
            positions = self.backend.asarray(np.asarray(values, dtype=np.int32), self.device)
            return xp.astype(positions, self.backend.index_dtype(self.device), copy=False)

    def transfer(self, tree: T) -> T:
        """Move every array in nested records to this backend and device, keeping its dtype.

        An array that occurs several times is moved once, and stays shared.
        """
        moved: dict[int, Any] = {}

        def transfer_once(leaf: Any) -> Any:
            if id(leaf) not in moved:
                moved[id(leaf)] = transfer(leaf) if is_array(leaf) else leaf
            return moved[id(leaf)]

        def transfer(leaf: Any) -> Any:
            owner = backend_of(leaf)
            if owner is self.backend:
                return owner.move(leaf, self.device)
            if owner.is_sparse(leaf):
                return self.backend.from_scipy(owner.to_scipy(leaf), self.device)
            return self.backend.asarray(owner.to_numpy(leaf), self.device)

        with self.scope():
            return map_leaves(transfer_once, tree)

    def on_host(self, dtype: str | None = None) -> "Placement":
        """Return the placement of NumPy on the CPU, by default in the same precision."""
        return Placement(load_backend("numpy"), "cpu", dtype or self.dtype)

    def prepare(self, tree: T) -> T:
        """Move records to NumPy if it does a job's one-off preparation faster than this backend."""
        if self.backend.sets_up_on_host(self.device):
            return self.on_host().transfer(tree)
        return tree


def placement_of(array: Array) -> Placement:
    """Return the backend, device and precision of an array; integers count as float64."""
    backend = backend_of(array)
    return Placement(backend, backend.device_of(array), _precision(array.dtype) or "float64")


def choose_placement(
    arrays: Sequence[Array], backend: str | None = None, device: Any = None, dtype: Any = None
) -> Placement:
    """Settle a user's `backend=`, `device=` and `dtype=`; by default, stay where the arrays are.

    The first array of floating-point numbers sets the default precision.
    """
    foreign = [array for array in arrays if backend_of(array).name != "numpy"]
    chosen = _choose_backend(foreign, backend)
    resident = [array for array in foreign if backend_of(array) is chosen]
    if device is None and resident:
        device = chosen.device_of(resident[0])
    else:
        device = chosen.find_device(device)
    return Placement(chosen, device, _choose_precision(arrays, chosen, device, dtype))


def _choose_backend(foreign: Sequence[Array], wanted: str | None) -> Backend:
    """Return the backend that is wanted, or else that of the arrays that are not NumPy's."""
    owners = {backend_of(array).name for array in foreign}
    if any(backend_of(array).is_traced(array) for array in foreign):
        if wanted not in (None, "auto", *owners):
            raise BackendError(hint=f"Traced arrays cannot move to `backend={wanted!r}`.")
        wanted = None
    if wanted == "auto":
        return _automatic(foreign)
    if wanted is not None:
        return load_backend(wanted)
    if len(owners) > 1:
        raise BackendError(
            hint=f"The tables are {' and '.join(sorted(owners))} arrays; choose one with "
            "`backend=`."
        )
    if foreign:
        return backend_of(foreign[0])
    return load_backend("numpy")


def _automatic(foreign: Sequence[Array]) -> Backend:
    """Take the GPU that holds the data, else any usable GPU, else the CPU."""
    for array in foreign:
        owner = backend_of(array)
        if owner.is_gpu(owner.device_of(array)):
            return owner
    for name in BACKEND_NAMES[1:]:
        with contextlib.suppress(BackendError, RuntimeError):
            candidate = load_backend(name)
            if candidate.is_gpu(candidate.find_device(None)):
                return candidate
    return load_backend("numpy")


def _precision(dtype: Any) -> str | None:
    """Return the precision to compute in for any library's dtype, or None if it is not a float."""
    name = str(dtype)
    if "float" not in name:
        return None
    return "float32" if "32" in name or "16" in name else "float64"


def _choose_precision(arrays: Sequence[Array], backend: Backend, device: Any, dtype: Any) -> str:
    """Check a user's `dtype=`; by default, take that of the first floating-point array."""
    if dtype is None:
        if not backend.has_float64(device):
            return "float32"
        for array in arrays:
            if precision := _precision(array.dtype):
                return precision
        return "float64"
    # Accept a name, Python's float, or a library's own type, such as torch.float32.
    name = "float64" if dtype is float else str(getattr(dtype, "__name__", dtype))
    name = name.rpartition(".")[2]
    if name not in ("float32", "float64"):
        raise BackendError(f'dtype must be "float32" or "float64", not {dtype!r}.')
    if name == "float64" and not backend.has_float64(device):
        raise BackendError(
            f"{backend.name} cannot compute in float64 here. In JAX, switch it on first with "
            'jax.config.update("jax_enable_x64", True), or set JAX_ENABLE_X64=1.'
        )
    return name
