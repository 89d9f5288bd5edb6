"""Immutable bundles of arrays that can be pickled, moved between devices and traced."""

import dataclasses
import importlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np

from ordination_xp_backends.base import BackendError

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that holds no array: hashable, and part of a record's structure."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
class Record:
    """A frozen dataclass that is also a JAX pytree as soon as JAX is in use.

    A subclass declares its fields as a dataclass does. Each holds an array, a record, a tuple of
    those or None, unless it is declared with `static`.
    """

    static_fields: ClassVar[tuple[str, ...]]
    array_fields: ClassVar[tuple[str, ...]]
    #: The names under which earlier releases stored some fields, and their names now.
    renamed_fields: ClassVar[dict[str, str]] = {}

    def __init_subclass__(cls) -> None:
        frozen: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(frozen)
        cls.static_fields = tuple(field.name for field in fields if "static" in field.metadata)
        cls.array_fields = tuple(field.name for field in fields if "static" not in field.metadata)
        UNREGISTERED.append(cls)
        register_records()

    def __getstate__(self) -> dict[str, Any]:
        return {name: _packed(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickling may be what first imports JAX.
        register_records()
        for name, value in state.items():
            self.__dict__[self.renamed_fields.get(name, name)] = _unpacked(value)

    def __repr__(self) -> str:
        values = (f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(values)})"

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@dataclasses.dataclass
class Packed:
    """A GPU's array in a pickle. It returns to the GPU if there is one, and else stays NumPy's."""

    values: Any
    backend: str
    device: int


def _dispatch() -> Any:
    """Return the module `dispatch`, which imports this one and so cannot be imported above."""
    return importlib.import_module("ordination_xp_backends.dispatch")


def _packed(value: Any) -> Any:
    """Replace the arrays of a GPU in a field's value by copies on the host, for pickling."""
    if type(value) is tuple:
        return tuple(map(_packed, value))
    dispatch = _dispatch()
    if not dispatch.is_array(value) or dispatch.is_traced(value):
        return value
    backend = dispatch.backend_of(value)
    device = backend.device_of(value)
    if not backend.is_gpu(device):
        return value
    values = backend.to_scipy(value) if backend.is_sparse(value) else backend.to_numpy(value)
    number = backend.devices().index(device) if device else 0
    return Packed(values, backend.name, number)


def _unpacked(value: Any) -> Any:
    """Undo `_packed`, as far as this machine has the backend."""
    if type(value) is tuple:
        return tuple(map(_unpacked, value))
    if not isinstance(value, Packed):
        return value
    try:
        backend = _dispatch().load_backend(value.backend)
    except BackendError:
        return value.values
    devices = backend.devices()
    device = devices[value.device % len(devices)]  # this machine may have fewer devices
    if isinstance(value.values, np.ndarray):
        return backend.asarray(value.values, device)
    return backend.from_scipy(value.values, device)


#: The record classes that JAX has yet to be told about. They wait, since importing JAX is slow.
UNREGISTERED: list[type[Record]] = []


def register_records() -> None:
    """Register the record classes that JAX does not know yet, if it is in use."""
    while UNREGISTERED and sys.modules.get("jax") is not None:
        importlib.import_module("ordination_xp_backends.jax_pytrees").register(UNREGISTERED.pop())


def leaves(tree: Any) -> Iterator[Any]:
    """Yield everything held in nested records, tuples and lists, static fields aside."""
    if isinstance(tree, Record):
        for name in tree.array_fields:
            yield from leaves(getattr(tree, name))
    elif isinstance(tree, tuple | list):
        for item in tree:
            yield from leaves(item)
    elif tree is not None:
        yield tree


def map_leaves(function: Callable[[Any], Any], tree: T) -> T:
    """Rebuild nested records, tuples and lists with a function applied to each leaf."""
    if isinstance(tree, Record):
        names = tree.array_fields
        return tree.replace(**{name: map_leaves(function, getattr(tree, name)) for name in names})
    if isinstance(tree, tuple | list):
        return type(tree)(map_leaves(function, item) for item in tree)
    return tree if tree is None else function(tree)
