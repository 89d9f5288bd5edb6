"""First and second derivatives for decompositions, finite at equal and at zero values.

The libraries' own rules divide by the gaps between eigenvalues, and give NaN where two are equal.
Here a decomposition is first computed with no derivative. Two steps of Newton's method follow.
The decomposition is already exact, so they leave its numbers as they are, but each makes one more
order of its derivatives correct. A pair of values with no gap contributes nothing, so the
derivatives of every simple value and of its vectors are exact, whatever the others are.
"""

from collections.abc import Callable
from typing import Any

from ordination_xp_backends.base import Array, Backend

Product = Callable[[Array], Array]


def _reciprocal(xp: Any, gaps: Array, values: Array) -> Array:
    """Return 1 / gaps, but 0 where a gap is rounding error beside the largest of the values."""
    largest = xp.max(xp.abs(values), axis=-1)[..., None, None]
    apart = xp.abs(gaps) > 64 * xp.finfo(gaps.dtype).eps * largest
    # The inner `where` keeps the derivative finite at the gaps that the outer one discards.
    return xp.where(apart, 1 / xp.where(apart, gaps, 1.0), 0.0)


def _length_correction(xp: Any, fixed: Array, vectors: Array) -> Array:
    """Return the Newton step, along the `fixed` vectors, that keeps columns at length 1."""
    return fixed * (1 - xp.sum(vectors * vectors, axis=-2, keepdims=True)) / 2


def _add_derivative(backend: Backend, value: Array, step: Array) -> Array:
    """Add the derivatives of a step to a value, without changing the value itself."""
    return value + (step - backend.constant(step))


def attach_to_svd(
    backend: Backend,
    times: Product,
    transposed_times: Product,
    triplets: tuple[Array, Array, Array],
) -> tuple[Array, Array, Array]:
    """Give the `triplets` U, s and V of a matrix A the derivatives that follow from those of A.

    A is known through its products: `times(V)` is A V, and `transposed_times(U)` is Aᵀ U.
    """
    xp = backend.xp
    left, values, right = map(backend.constant, triplets)
    inverse_gaps = _reciprocal(xp, values - values[:, None], values)
    inverse_sums = _reciprocal(xp, values + values[:, None], values)
    # The diagonal concerns a vector's own length, which `_length_correction` deals with.
    inverse_sums = xp.tril(inverse_sums, k=-1) + xp.triu(inverse_sums, k=1)
    inverse_values = _reciprocal(xp, values[None, :], values)

    u, s, v = left, values, right
    for _ in range(2):
        # The residuals of A V = U S and Aᵀ U = V S, and their coordinates in U and in V.
        left_residual = times(v) - u * s
        right_residual = transposed_times(u) - v * s
        in_left = left.mT @ left_residual
        in_right = right.mT @ right_residual
        # Within their spans, U and V rotate partly together and partly in opposite directions.
        together = (in_left + in_right) / 2 * inverse_gaps
        opposite = (in_left - in_right) / 2 * inverse_sums
        left_step = (
            left @ (together + opposite)
            + (left_residual - left @ in_left) * inverse_values
            + _length_correction(xp, left, u)
        )
        right_step = (
            right @ (together - opposite)
            + (right_residual - right @ in_right) * inverse_values
            + _length_correction(xp, right, v)
        )
        u = _add_derivative(backend, u, left_step)
        s = _add_derivative(backend, s, xp.linalg.diagonal(in_left + in_right) / 2)
        v = _add_derivative(backend, v, right_step)
    return u, s, v


def svd(
    backend: Backend, matrix: Array, plain: Callable[[Array], Any]
) -> tuple[Array, Array, Array]:
    """Return U, s and Vᵀ as the library's `plain` SVD does, but with finite derivatives."""
    left, values, right = plain(backend.constant(matrix))
    left, values, right = attach_to_svd(
        backend, matrix.__matmul__, matrix.mT.__matmul__, (left, values, right.mT)
    )
    return left, values, right.mT


def eigh(backend: Backend, matrices: Array, plain: Callable[[Array], Any]) -> tuple[Array, Array]:
    """Return the eigenpairs as the library's `plain` eigh does, but with finite derivatives."""
    xp = backend.xp
    values, fixed = plain(backend.constant(matrices))
    inverse_gaps = _reciprocal(xp, values[..., None, :] - values[..., :, None], values)
    matrices = (matrices + matrices.mT) / 2
    vectors = fixed
    for _ in range(2):
        # The residual of A V = V Λ, in the coordinates of V. Its diagonal moves the values, and
        # the rest rotates the vectors.
        residual = fixed.mT @ (matrices @ vectors - vectors * values[..., None, :])
        vector_step = fixed @ (residual * inverse_gaps) + _length_correction(xp, fixed, vectors)
        values = _add_derivative(backend, values, xp.linalg.diagonal(residual))
        vectors = _add_derivative(backend, vectors, vector_step)
    return values, vectors
