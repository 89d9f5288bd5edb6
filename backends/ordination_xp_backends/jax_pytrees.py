"""Makes records JAX pytrees."""

from typing import Any

import jax


def register(cls: Any) -> None:
    """Tell JAX which fields of a record hold arrays."""
    jax.tree_util.register_dataclass(cls, cls.array_fields, cls.static_fields)
