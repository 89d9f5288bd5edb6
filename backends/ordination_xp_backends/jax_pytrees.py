"""Makes records JAX pytrees."""

import jax

from ordination_xp_backends.records import UNREGISTERED, field_names


def register_records() -> None:
    """Register every record class that JAX does not know yet."""
    while UNREGISTERED:
        cls = UNREGISTERED.pop()
        jax.tree_util.register_dataclass(
            cls,
            data_fields=field_names(cls, is_static=False),
            meta_fields=field_names(cls, is_static=True),
        )
