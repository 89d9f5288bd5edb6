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
    """A placeholder for an argument, often the table, that a function returns unchanged.

    XLA would copy such an array, so the caller puts the original back instead.
    """

    position: int


def _is_dynamic(leaf: Any) -> bool:
    """Say whether an argument is traced, so that a new value of it does not compile anew."""
    return hasattr(leaf, "dtype") or isinstance(leaf, float)


def _is_argument(leaf: Any) -> bool:
    return isinstance(leaf, _Argument)


@functools.cache
def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Trace arrays and floats, and compile once for each value of the other arguments."""

    def traced(arrays: list[Any], constants: tuple[Any, ...], structure: Any) -> Any:
        pairs = zip(arrays, constants, strict=True)
        merged = [constant if array is None else array for array, constant in pairs]
        args, kwargs = jax.tree.unflatten(structure, merged)
        with jax.default_matmul_precision("highest"):
            result = function(*args, **kwargs)
        given = {id(array): _Argument(i) for i, array in enumerate(arrays)}
        return jax.tree.map(lambda leaf: given.get(id(leaf), leaf), result)

    traced.__name__ = function.__name__
    jitted = jax.jit(traced, static_argnums=(1, 2))

    def call(*args: Any, **kwargs: Any) -> Any:
        flat, structure = jax.tree.flatten((args, kwargs))
        # Each argument goes into one of two parallel sequences, and leaves None in the other.
        arrays: list[Any] = [leaf if _is_dynamic(leaf) else None for leaf in flat]
        constants = tuple(None if _is_dynamic(leaf) else leaf for leaf in flat)

        def restore(leaf: Any) -> Any:
            return jnp.asarray(arrays[leaf.position]) if _is_argument(leaf) else leaf

        return jax.tree.map(restore, jitted(arrays, constants, structure), is_leaf=_is_argument)

    return call
