"""Makes records JAX pytrees."""

import jax

from ordination_xp_backends.records import UNREGISTERED


def register_records() -> None:
    """Register every record class that JAX does not know yet."""
    while UNREGISTERED:
        cls = UNREGISTERED.pop()
        jax.tree_util.register_dataclass(cls, cls.array_fields, cls.static_fields)
