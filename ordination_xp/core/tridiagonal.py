"""The leading eigenvectors of a batch of the tridiagonal matrices that Lanczos steps build."""

from ordination_xp.core.arrays import epsilon, positions, power, sum_squares
from ordination_xp.core.batched import leading_eigenpairs
from ordination_xp_backends import Array, History, backend_of, namespace

# For so few matrices, one call to decompose them costs less than a step for each row.
_FEW = 4


def leading_eigenvector(diagonals: Array, links: Array) -> Array:
    """Return the leading unit eigenvectors (size, batch) of symmetric tridiagonal matrices.

    This is the twisted factorisation of Parlett & Dhillon (1997). Given the eigenvalue, it finds
    the vector in one pass each way, at a fraction of the cost of a full decomposition.

    Parameters
    ----------
    diagonals : (size, batch)
    links : (size, batch)
        The element between each row and the one before it: not negative, and 0 for the first.
    """
    xp = namespace(diagonals)
    backend = backend_of(diagonals)
    size, batch = diagonals.shape
    bands = diagonals.mT, links[1:, :].mT
    # A GPU decomposes a whole batch of such small matrices in one call.
    if batch <= _FEW or backend.is_gpu(backend.device_of(diagonals)):
        return leading_eigenpairs(backend.tridiagonal(*bands))[1][:, 0, :].mT
    value = backend.largest_tridiagonal_eigenvalues(*bands)
    scale = power(value, -1)
    # The eigenvector solves (I - T / λ) v = 0. That matrix has `gaps` on its diagonal, and each
    # row is linked to the one `before` and the one `after` it.
    gaps = 1 - diagonals * scale
    before = links * scale
    after = xp.roll(before, -1, axis=0)

    # Eliminating from the last row upwards is eliminating downwards in the reversed matrix.
    pivots = _pivots(
        xp.concat([gaps, xp.flip(gaps, axis=0)], axis=1),
        xp.concat([before, xp.flip(after, axis=0)], axis=1),
    )
    down = pivots[:, :batch]
    up = xp.flip(pivots[:, batch:], axis=0)

    # The two eliminations meet at the twist, the row where the vector is largest. Set that element
    # to 1; the pivots then give the ratio of each further element to its neighbour.
    twist = xp.argmin(xp.abs(down + up - gaps), axis=0)
    rows = positions(size, gaps)[:, None]
    below = xp.cumulative_prod(xp.where(rows > twist, before / up, 1.0), axis=0)
    above = xp.cumulative_prod(xp.flip(xp.where(rows < twist, after / down, 1.0), axis=0), axis=0)
    vectors = below * xp.flip(above, axis=0)
    return vectors * power(sum_squares(vectors, 0), -0.5)


def _pivots(diagonals: Array, links: Array) -> Array:
    """Return the pivots (size, batch) of Gaussian elimination from the first row downwards."""
    xp = namespace(diagonals)
    tiny = epsilon(diagonals)

    def eliminate(state: History) -> tuple[History, History]:
        previous, diagonals, squares = state
        pivot = diagonals[0, :] - squares[0, :] / previous
        # Avoid dividing by 0. A larger negative pivot, from rounding, must keep its sign.
        pivot = xp.where(xp.abs(pivot) < tiny, tiny, pivot)
        return (pivot, diagonals[1:, :], squares[1:, :]), (pivot,)

    start = xp.ones_like(diagonals[0, :]), diagonals, links * links
    return backend_of(diagonals).scan(diagonals.shape[0], eliminate, start)[0]
