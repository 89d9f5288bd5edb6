"""`jax.jit` for functions whose arguments mix arrays and constants."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Argument:
    """Stands for an array that is returned as it came, which XLA would copy: often the table."""

    position: int


def _is_argument(leaf: Any) -> bool:
    return isinstance(leaf, _Argument)


@functools.cache
def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Trace arrays and floats, and compile once for each value of the other arguments."""

    def traced(arrays: list[Any], constants: tuple[Any, ...], structure: Any) -> Any:
        merged = [c if a is None else a for a, c in zip(arrays, constants, strict=True)]
        args, kwargs = jax.tree.unflatten(structure, merged)
        with jax.default_matmul_precision("highest"):
            result = function(*args, **kwargs)
        given = {id(array): _Argument(i) for i, array in enumerate(arrays)}
        return jax.tree.map(lambda leaf: given.get(id(leaf), leaf), result)

    traced.__name__ = function.__name__
    jitted = jax.jit(traced, static_argnums=(1, 2))

    def call(*args: Any, **kwargs: Any) -> Any:
        flat, structure = jax.tree.flatten((args, kwargs))
        arrays: list[Any] = [
            x if hasattr(x, "dtype") or isinstance(x, float) else None for x in flat
        ]
        constants = tuple(x if a is None else None for x, a in zip(flat, arrays, strict=True))

        def restore(leaf: Any) -> Any:
            return jnp.asarray(arrays[leaf.position]) if _is_argument(leaf) else leaf

        return jax.tree.map(restore, jitted(arrays, constants, structure), is_leaf=_is_argument)

    return call
