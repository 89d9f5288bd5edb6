"""JAX's factorisations, which here never reach the CPU's LAPACK as a batch, even under `vmap`.

In jaxlib 0.10, a batched call blocks one thread of a pool while it waits for the others. So as many
such calls at once as there are cores never return. JAX's own derivatives make batched calls too, so
those here use products alone. The adapter adds the derivatives of `svd` and `eigh`, and `qr` is
only ever applied to constants.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from ordination_xp_backends.base import Array


def _one_matrix_at_a_time_on_a_cpu(factorise: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Wrap a function that returns several factors of a matrix, or of a stack of matrices."""

    def of_tuple(matrices: Array) -> Any:
        return tuple(factorise(matrices))

    in_turn = sequential_vmap(of_tuple)  # type: ignore[no-untyped-call]

    def on_a_cpu(matrices: Array) -> Any:
        return in_turn(matrices) if matrices.ndim == 2 else jax.lax.map(on_a_cpu, matrices)

    # Compiled once, or each call outside `jit` would trace both branches anew.
    return jax.jit(
        lambda matrices: jax.lax.platform_dependent(matrices, cpu=on_a_cpu, default=of_tuple)
    )


svd = _one_matrix_at_a_time_on_a_cpu(functools.partial(jnp.linalg.svd, full_matrices=False))
eigh = _one_matrix_at_a_time_on_a_cpu(jnp.linalg.eigh)
qr = _one_matrix_at_a_time_on_a_cpu(jnp.linalg.qr)
_inverse = _one_matrix_at_a_time_on_a_cpu(lambda matrix: [jnp.linalg.inv(matrix)])
_cholesky = _one_matrix_at_a_time_on_a_cpu(lambda matrix: [jnp.linalg.cholesky(matrix)])
_product = functools.partial(jnp.matmul, precision="highest")


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """Return A⁻¹, whose derivative is -A⁻¹ dA A⁻¹."""
    return _inverse(matrix)[0]


@inverse.defjvp
def _derivative_of_inverse(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = inverse(primals[0])
    return result, -_product(_product(result, tangents[0]), result)


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """Return L, where L Lᵀ = A.

    Its derivative is L times the lower triangle of L⁻¹ dA L⁻ᵀ, with the diagonal halved.
    """
    return _cholesky(matrix)[0]


@cholesky.defjvp
def _derivative_of_cholesky(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = cholesky(primals[0])
    whitening = inverse(root)
    change = _product(_product(whitening, (tangents[0] + tangents[0].mT) / 2), whitening.mT)
    return root, _product(root, (jnp.tril(change) + jnp.tril(change, k=-1)) / 2)
