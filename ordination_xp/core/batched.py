"""Linear algebra on stacks of small matrices, with no loop over the stack."""

from ordination_xp.core.arrays import contiguous, irregular, power, unit_rows
from ordination_xp_backends import Array, backend_of, namespace

_LARGEST_ELIMINATION = 16
# The 2⁶⁰th power separates any two eigenvalues that double precision can tell apart.
_SQUARINGS = 60


def whiten(gram: Array, values: Array, floor: Array) -> Array:
    """Return L⁻¹ values, where L Lᵀ = gram, with a row of zeros for each pivot under its floor.

    Libraries' batched Cholesky factorisations fail on a singular matrix, each in its own way.

    Parameters
    ----------
    gram : (batch, p, p)
    values : (batch, p, columns)
    floor : (batch, p)
    """
    xp, size = namespace(gram), gram.shape[-1]
    if size > _LARGEST_ELIMINATION:
        half = size // 2
        rest = xp.concat([gram[:, :half, half:], values[:, :half, :]], axis=2)
        top = contiguous(whiten(gram[:, :half, :half], rest, floor[:, :half]))
        factor, done = top[:, :, : size - half], top[:, :, size - half :]
        complement = gram[:, half:, half:] - factor.mT @ factor
        bottom = whiten(complement, values[:, half:, :] - factor.mT @ done, floor[:, half:])
        return xp.concat([done, bottom], axis=1)

    def eliminate(state: tuple[Array, Array, Array]) -> tuple[tuple[Array, ...], tuple[Array]]:
        gram, values, floor = state
        scale = power(gram[0, 0, :], -0.5, floor[0, :])
        column, row = gram[0, 1:, :] * scale, values[0, ...] * scale
        upright = column[:, None, :]
        return (
            gram[1:, 1:, :] - upright * column,
            values[1:, ...] - upright * row,
            floor[1:, :],
        ), (row,)

    # With the batch as the last axis, each step is a few long elementwise operations.
    state = tuple(contiguous(xp.moveaxis(part, 0, -1)) for part in (gram, values, floor))
    (rows,) = backend_of(gram).scan(size, eliminate, state)
    return xp.moveaxis(rows, -1, 0)


def largest_eigenvalues(matrices: Array) -> Array:
    """Return the largest eigenvalue of each positive semi-definite matrix."""
    if matrices.shape[-1] == 1:
        return matrices[:, 0, 0]
    if matrices.shape[-1] > backend_of(matrices).largest_batched_eigh:
        return by_squaring(matrices)
    return backend_of(matrices).eigvalsh(matrices)[:, -1]


def leading_eigenpairs(matrices: Array) -> tuple[Array, Array]:
    """Return the largest eigenvalues (batch,) and their vectors (batch, 1, size)."""
    values, vectors = backend_of(matrices).eigh(matrices)
    return values[:, -1], vectors[:, :, -1:].mT


def by_squaring(matrices: Array) -> Array:
    """Return the largest eigenvalues by products alone, where a GPU library would loop."""
    xp = namespace(matrices)

    def square(powers: Array) -> Array:
        powers = powers * power(xp.linalg.trace(powers), -1)[:, None, None]
        return powers @ powers

    powers = backend_of(matrices).loop(_SQUARINGS, square, matrices)
    vectors = unit_rows(irregular((1, 1, matrices.shape[-1]), matrices) @ powers)
    return xp.vecdot(vectors @ matrices, vectors)[:, 0]
