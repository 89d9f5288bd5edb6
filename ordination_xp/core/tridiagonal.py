"""The leading eigenvectors of a batch of tridiagonal matrices, such as Lanczos steps build."""

from ordination_xp.core.arrays import epsilon, positions, power, sum_squares
from ordination_xp.core.batched import leading_eigenpairs
from ordination_xp_backends import Array, History, backend_of, namespace

# For so few matrices, one call to decompose them costs less than a step for each row.
_FEW = 4


def leading_eigenvector(diagonals: Array, links: Array) -> Array:
    """Return unit vectors (size, batch), by the twisted factorisation of Parlett & Dhillon (1997).

    That costs a fraction of a full decomposition.

    Parameters
    ----------
    diagonals : (size, batch)
    links : (size, batch)
        The element between each row and the one before it: not negative, and 0 for the first.
    """
    xp, backend = namespace(diagonals), backend_of(diagonals)
    size, batch = diagonals.shape
    bands = diagonals.mT, links[1:, :].mT
    if batch <= _FEW:
        return leading_eigenpairs(backend.tridiagonal(*bands))[1][:, 0, :].mT
    value = backend.largest_tridiagonal_eigenvalues(*bands)
    scale = power(value, -1)
    gaps, before = 1 - diagonals * scale, links * scale
    after = xp.roll(before, -1, axis=0)

    # Eliminating from the last row upwards is eliminating downwards in the reversed matrix.
    pivots = _pivots(
        xp.concat([gaps, xp.flip(gaps, axis=0)], axis=1),
        xp.concat([before, xp.flip(after, axis=0)], axis=1),
    )
    down, up = pivots[:, :batch], xp.flip(pivots[:, batch:], axis=0)

    # Both meet where the vector is largest, and from there each gives the ratios on its own side.
    twist, rows = xp.argmin(xp.abs(down + up - gaps), axis=0), positions(size, gaps)[:, None]
    below = xp.cumulative_prod(xp.where(rows > twist, before / up, 1.0), axis=0)
    above = xp.cumulative_prod(xp.flip(xp.where(rows < twist, after / down, 1.0), axis=0), axis=0)
    vectors = below * xp.flip(above, axis=0)
    return vectors * power(sum_squares(vectors, 0), -0.5)


def _pivots(diagonals: Array, links: Array) -> Array:
    """Return the pivots, kept away from 0. Negative ones, from rounding, must stay as they are."""
    xp, tiny = namespace(diagonals), epsilon(diagonals)

    def eliminate(state: History) -> tuple[History, History]:
        previous, diagonals, squares = state
        pivot = diagonals[0, :] - squares[0, :] / previous
        pivot = xp.where(xp.abs(pivot) < tiny, tiny, pivot)
        return (pivot, diagonals[1:, :], squares[1:, :]), (pivot,)

    start = xp.ones_like(diagonals[0, :]), diagonals, links * links
    return backend_of(diagonals).scan(diagonals.shape[0], eliminate, start)[0]
