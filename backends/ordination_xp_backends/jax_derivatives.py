"""Decompositions whose derivatives stay finite at equal and at zero singular values.

The textbook rules (Giles 2008, "An extended collection of matrix derivative results") divide by
the gap between every pair of values. Here a pair with no gap contributes nothing. That leaves the
derivative of every simple value and of its vectors exact, whatever the other values are.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def _reciprocal(gaps: jax.Array, values: jax.Array) -> jax.Array:
    largest = jnp.max(jnp.abs(values), axis=-1)[..., None, None]
    apart = jnp.abs(gaps) > 64 * np.finfo(gaps.dtype).eps * largest
    return jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)


@jax.custom_jvp
def svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the thin singular value decomposition U, s, Vᵀ."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right


@svd.defjvp
def _svd_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Any:
    left, values, right = svd(*primals)
    with jax.default_matmul_precision("highest"):
        onto_left, onto_right = tangents[0] @ right.T, tangents[0].T @ left
        inner = left.T @ onto_left
        stretch = (inner + inner.T) / 2 * _reciprocal(values - values[:, None], values)
        turn = (inner - inner.T) / 2 * _reciprocal(values + values[:, None], values)
        inverse = _reciprocal(values[None], values)
        d_left = left @ (stretch + turn) + (onto_left - left @ inner) * inverse
        d_right = right.T @ (stretch - turn) + (onto_right - right.T @ inner.T) * inverse
    return (left, values, right), (d_left, jnp.diagonal(inner), d_right.T)


@jax.custom_jvp
def eigh(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the ascending eigenvalues and the eigenvectors of symmetric matrices."""

    def decompose(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, vectors = jnp.linalg.eigh(matrices)
        return values, vectors

    if matrices.ndim == 2:
        return decompose(matrices)
    # On the CPU, jaxlib 0.10's batched call blocks one thread of a pool while it waits for the
    # others, so as many such calls at once as there are cores never return.
    return jax.lax.platform_dependent(
        matrices, cpu=partial(jax.lax.map, decompose), default=decompose
    )


@eigh.defjvp
def _eigh_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Any:
    values, vectors = eigh(*primals)
    with jax.default_matmul_precision("highest"):
        inner = vectors.mT @ ((tangents[0] + tangents[0].mT) / 2) @ vectors
        gaps = values[..., None, :] - values[..., :, None]
        d_vectors = vectors @ (inner * _reciprocal(gaps, values))
    return (values, vectors), (jnp.diagonal(inner, axis1=-2, axis2=-1), d_vectors)
