"""Immutable bundles of arrays that can be pickled, moved between devices and traced."""

import dataclasses
import importlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that holds no array: hashable, and part of a record's structure."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Record:
    """A frozen dataclass that is also a JAX pytree as soon as JAX is in use."""

    static_fields: ClassVar[tuple[str, ...]]
    array_fields: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        frozen: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(frozen)
        cls.static_fields = tuple(field.name for field in fields if "static" in field.metadata)
        cls.array_fields = tuple(field.name for field in fields if "static" not in field.metadata)
        UNREGISTERED.append(cls)
        register_records()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickling may be what first imports JAX.
        register_records()
        self.__dict__.update(state)

    def __repr__(self) -> str:
        values = (f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(values)})"

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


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
