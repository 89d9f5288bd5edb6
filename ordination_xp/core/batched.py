"""Linear algebra on stacks of small matrices, with no loop over the stack."""

from ordination_xp.core.arrays import contiguous, power, pseudo_random_start, unit_rows
from ordination_xp_backends import Array, backend_of, namespace

# Larger matrices are split into blocks, so that matrix products do most of the work.
_LARGEST_ELIMINATION = 16
# The 2⁶⁰th power separates any two eigenvalues that double precision can tell apart.
_SQUARINGS = 60


def whiten(gram: Array, values: Array, floor: Array) -> Array:
    """Return L⁻¹ values, where L is the Cholesky factor of each Gram matrix: L Lᵀ = gram.

    With gram = Xᵀ X and values = Xᵀ Y, the squares of the result add up to the fitted sum of
    squares in the regression of Y on X. The factorisation is written out here because libraries'
    batched ones fail on a singular matrix, each in its own way.

    Parameters
    ----------
    gram : (batch, p, p)
    values : (batch, p, columns)
    floor : (batch, p)
        A variable whose pivot is at most this is aliased, and gets a row of zeros.
    """
    if gram.shape[-1] > _LARGEST_ELIMINATION:
        return _whiten_by_blocks(gram, values, floor)
    xp = namespace(gram)
    # With the batch as the last axis, each step is a few long elementwise operations.
    state = tuple(contiguous(xp.moveaxis(array, 0, -1)) for array in (gram, values, floor))
    (rows,) = backend_of(gram).scan(gram.shape[-1], _eliminate_first, state)
    return xp.moveaxis(rows, -1, 0)


def _eliminate_first(state: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array]]:
    """Take one Cholesky step; return the problem without its first variable, and that one's row."""
    gram, values, floor = state
    scale = power(gram[0, 0, :], -0.5, floor[0, :])
    column = gram[0, 1:, :] * scale
    row = values[0, ...] * scale
    remaining = (
        gram[1:, 1:, :] - column[:, None, :] * column,
        values[1:, ...] - column[:, None, :] * row,
        floor[1:, :],
    )
    return remaining, (row,)


def _whiten_by_blocks(gram: Array, values: Array, floor: Array) -> Array:
    """Whiten the first half of the variables, and then the second half given the first."""
    xp = namespace(gram)
    size = gram.shape[-1]
    half = size // 2
    # One call yields both the off-diagonal block of Lᵀ and the top half of the result.
    right_sides = xp.concat([gram[:, :half, half:], values[:, :half, :]], axis=2)
    solved = contiguous(whiten(gram[:, :half, :half], right_sides, floor[:, :half]))
    factor = solved[:, :, : size - half]
    top = solved[:, :, size - half :]
    schur_complement = gram[:, half:, half:] - factor.mT @ factor
    bottom = whiten(schur_complement, values[:, half:, :] - factor.mT @ top, floor[:, half:])
    return xp.concat([top, bottom], axis=1)


def largest_eigenvalues(matrices: Array) -> Array:
    """Return the largest eigenvalue of each positive semi-definite matrix in (batch, p, p)."""
    if matrices.shape[-1] == 1:
        return matrices[:, 0, 0]
    if matrices.shape[-1] > backend_of(matrices).largest_batched_eigh:
        return by_squaring(matrices)
    return backend_of(matrices).eigvalsh(matrices)[:, -1]


def leading_eigenpairs(matrices: Array) -> tuple[Array, Array]:
    """Return each symmetric matrix's largest eigenvalue (batch,) and its vector (batch, 1, p)."""
    values, vectors = backend_of(matrices).eigh(matrices)
    return values[:, -1], vectors[:, :, -1:].mT


def by_squaring(matrices: Array) -> Array:
    """Return the largest eigenvalues by repeated squaring, for sizes that a GPU does not batch.

    A high power of a matrix takes almost any vector to the leading eigenvector, whose Rayleigh
    quotient is the eigenvalue.
    """
    xp = namespace(matrices)

    def square(powers: Array) -> Array:
        # Dividing by the trace prevents overflow and underflow.
        powers = powers * power(xp.linalg.trace(powers), -1)[:, None, None]
        return powers @ powers

    powers = backend_of(matrices).loop(_SQUARINGS, square, matrices)
    vectors = unit_rows(pseudo_random_start((1, 1, matrices.shape[-1]), matrices) @ powers)
    return xp.vecdot(vectors @ matrices, vectors)[:, 0]
