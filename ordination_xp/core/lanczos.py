"""The leading eigenvector of each of a batch of operators that share their large products."""

from collections.abc import Callable

from ordination_xp.core.arrays import epsilon, power, sum_squares, unit_rows
from ordination_xp.core.batched import leading_eigenpairs
from ordination_xp_backends import Array, backend_of, like, namespace

STEPS = 24
#: The numbers of cycles to try in turn, before an iteration is given up.
EFFORTS = (1, 2, 4, 16, 128)


def lanczos(
    apply: Callable[[Array], Array], start: Array, cycles: Array, scale: Array = 0.0
) -> tuple[Array, Array]:
    """Return the largest eigenvalues and their vectors; NaN marks one that has not converged.

    Parameters
    ----------
    apply
        Multiplies vectors (batch, 1, size), each by its own positive semi-definite matrix.
    start : (batch, 1, size)
    cycles
        How often to run `STEPS` steps, each time from the best vector so far.
    scale : (batch,)
        An eigenvalue from before any deflation, which sets the rounding error of `apply`.
    """
    xp, backend = namespace(start), backend_of(start)
    on, under = xp.eye(STEPS, **like(start)), xp.eye(STEPS, k=-1, **like(start))
    tiny = epsilon(start)

    def step(state: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        previous, vector, link = state
        image = apply(vector) - link[..., None] * previous
        diagonal = xp.vecdot(image, vector)
        image = image - diagonal[..., None] * vector
        # Where the Krylov space is used up, the recurrence goes on with zeros.
        link = power(sum_squares(image, -1), 0.5, floor=(8 * tiny * diagonal) ** 2)
        following = image * power(link, -1)[..., None]
        return (vector, following, link), (vector[:, 0, :], diagonal[:, 0], link[:, 0])

    def cycle(vector: Array) -> Array:
        state = xp.zeros_like(vector), vector, xp.zeros_like(vector[:, :, 0])
        basis, diagonals, links = backend.scan(STEPS, step, state)
        lower = under * links.mT[:, None, :]
        weights = leading_eigenpairs(on * diagonals.mT[:, None, :] + lower + lower.mT)[1]
        return unit_rows(weights @ xp.permute_dims(basis, (1, 0, 2)))

    vector = backend.loop(cycles, cycle, unit_rows(start))
    # The basis is not reorthogonalised, so only the true residual can vouch for the result.
    image = apply(vector)
    value = xp.vecdot(image, vector)
    residual = xp.sqrt(sum_squares(image - value[..., None] * vector, -1))[:, 0]
    value = xp.abs(value[:, 0])
    allowed = max(1e-11, 50 * tiny) * value + 50 * tiny * (xp.sqrt(value * scale) + tiny * scale)
    return xp.where(residual <= allowed, value, xp.nan), vector
