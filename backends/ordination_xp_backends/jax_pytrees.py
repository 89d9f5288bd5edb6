"""Registers records as JAX pytrees, so that they can pass through `jit`, `grad` and `vmap`."""

from typing import Any

import jax


def register(cls: Any) -> None:
    """Tell JAX which fields of a record hold arrays."""
    jax.tree_util.register_dataclass(cls, cls.array_fields, cls.static_fields)
