"""Finds the adapter for an array or a name. A library is imported only when it is met."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import array_api_compat
import numpy as np

from ordination_xp_backends.base import Array, Backend, BackendError
from ordination_xp_backends.records import leaves

P = ParamSpec("P")
T = TypeVar("T")

BACKEND_NAMES = ("numpy", "cupy", "jax", "torch")
_INSTALL = {
    "cupy": 'pip install "ordination-xp[cuda12]" (or [cuda13], to match your driver)',
    "jax": 'pip install "ordination-xp[jax]"',
    "torch": 'pip install "ordination-xp[torch]"',
}
# The backend that handles the arrays of each top-level package.
_PACKAGES = {"scipy": "numpy", "cupyx": "cupy", "jaxlib": "jax"} | {n: n for n in BACKEND_NAMES}
_BY_TYPE: dict[type, Backend] = {}


@functools.cache
def load_backend(name: str) -> Backend:
    """Return the adapter of a library, or raise an error that says why it cannot run."""
    if name not in BACKEND_NAMES:
        raise BackendError(f"backend must be one of {(*BACKEND_NAMES, 'auto')}, not {name!r}.")
    try:
        module = importlib.import_module(f"ordination_xp_backends.{name}_adapter")
    except ImportError as error:
        reason = str(error).strip().splitlines()[0]
        raise BackendError(f"Cannot load {name} ({reason}). Run: {_INSTALL[name]}") from error
    backend: Backend = getattr(module, f"{name.capitalize()}Backend")()
    return backend


@functools.cache
def _generic_backend(xp: Any) -> Backend:
    """Return the default adapter, for an Array API library that has none of its own."""
    return Backend(xp, xp.__name__)


def _library(value: Any) -> str | None:
    """Name the backend whose package defines a value's class or one of its bases, if any does."""
    for cls in type(value).__mro__:
        package = cls.__module__.partition(".")[0]
        if package in _PACKAGES:
            return _PACKAGES[package]
    return None


def is_array(value: Any) -> bool:
    """Say whether a value is a dense or sparse array of some backend."""
    has_backend = _library(value) is not None or hasattr(value, "__array_namespace__")
    return has_backend and hasattr(value, "shape") and hasattr(value, "dtype")


def backend_of(array: Array) -> Backend:
    """Return the adapter for an array."""
    if type(array) not in _BY_TYPE:
        name = _library(array)
        if name is None:
            _BY_TYPE[type(array)] = _generic_backend(array_api_compat.array_namespace(array))
        else:
            _BY_TYPE[type(array)] = load_backend(name)
    return _BY_TYPE[type(array)]


def namespace(array: Array) -> Any:
    """Return the Array API namespace for an array."""
    return backend_of(array).xp


def like(array: Array) -> dict[str, Any]:
    """Return the `dtype` and `device` keywords with which a new array matches this one."""
    return {"dtype": array.dtype, "device": backend_of(array).device_of(array)}


def to_numpy(array: Array) -> np.ndarray:
    """Bring an array of any backend to the host."""
    return backend_of(array).to_numpy(array)


def is_traced(*trees: Any) -> bool:
    """Say whether any array in nested records is being traced, and so cannot be read."""
    return any(backend_of(leaf).is_traced(leaf) for leaf in leaves(trees) if is_array(leaf))


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a pure function, so that the backend of its first array compiles it if it can.

    JAX applies `jax.jit`. The other backends call the function as it is.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        first = next(leaf for leaf in leaves(args) if hasattr(leaf, "dtype"))
        result: T = backend_of(first).compile(function)(*args, **kwargs)
        return result

    return call
