"""First and second derivatives for decompositions, finite at equal and at zero values.

A decomposition is computed with no derivative. Two steps of Newton's method, which leave its
numbers as they are, then give it one order each. A pair of values with no gap contributes nothing,
so the derivatives of every simple value and of its vectors are exact, whatever the others are.
"""

from collections.abc import Callable
from typing import Any

from ordination_xp_backends.base import Array, Backend

Product = Callable[[Array], Array]


def _reciprocal(xp: Any, gaps: Array, values: Array) -> Array:
    largest = xp.max(xp.abs(values), axis=-1)[..., None, None]
    apart = xp.abs(gaps) > 64 * xp.finfo(gaps.dtype).eps * largest
    return xp.where(apart, 1 / xp.where(apart, gaps, 1.0), 0.0)


def _stretch(xp: Any, fixed: Array, vectors: Array) -> Array:
    return fixed * (1 - xp.sum(vectors * vectors, axis=-2, keepdims=True)) / 2


def attach_to_svd(
    backend: Backend,
    times: Product,
    transposed_times: Product,
    triplets: tuple[Array, Array, Array],
) -> tuple[Array, Array, Array]:
    """Return U, s and V with the derivatives of the matrix whose products are given."""
    xp, (left, values, right) = backend.xp, map(backend.constant, triplets)
    sums, gaps = (_reciprocal(xp, values + sign * values[:, None], values) for sign in (1, -1))
    sums = xp.tril(sums, k=-1) + xp.triu(sums, k=1)  # a vector's own length is settled apart
    inverse, state = _reciprocal(xp, values[None, :], values), (left, values, right)
    for _ in range(2):
        u, s, v = state
        first, second = times(v) - u * s, transposed_times(u) - v * s
        a, b = left.mT @ first, right.mT @ second
        stretch, turn = (a + b) / 2 * gaps, (a - b) / 2 * sums
        steps = (
            left @ (stretch + turn) + (first - left @ a) * inverse + _stretch(xp, left, u),
            xp.linalg.diagonal(a + b) / 2,
            right @ (stretch - turn) + (second - right @ b) * inverse + _stretch(xp, right, v),
        )
        u, s, v = (
            one + (step - backend.constant(step)) for one, step in zip(state, steps, strict=True)
        )
        state = u, s, v
    return state


def svd(
    backend: Backend, matrix: Array, plain: Callable[[Array], Any]
) -> tuple[Array, Array, Array]:
    """Return U, s and Vᵀ."""
    left, values, right = plain(backend.constant(matrix))
    left, values, right = attach_to_svd(
        backend, matrix.__matmul__, matrix.mT.__matmul__, (left, values, right.mT)
    )
    return left, values, right.mT


def eigh(backend: Backend, matrices: Array, plain: Callable[[Array], Any]) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of symmetric matrices."""
    xp, (values, fixed) = backend.xp, plain(backend.constant(matrices))
    gaps = _reciprocal(xp, values[..., None, :] - values[..., :, None], values)
    matrices, vectors = (matrices + matrices.mT) / 2, fixed
    for _ in range(2):
        errors = fixed.mT @ (matrices @ vectors - vectors * values[..., None, :])
        rise, turn = (
            xp.linalg.diagonal(errors),
            fixed @ (errors * gaps) + _stretch(xp, fixed, vectors),
        )
        values, vectors = (
            values + (rise - backend.constant(rise)),
            vectors + (turn - backend.constant(turn)),
        )
    return values, vectors
