"""The leading eigenvector of each of a batch of operators that share their large products."""

import functools
from collections.abc import Callable
from typing import Any

from ordination_xp.core.arrays import epsilon, power, sum_squares, unit_rows
from ordination_xp.core.table import stacked_product
from ordination_xp.core.tridiagonal import leading_eigenvector
from ordination_xp_backends import Array, History, backend_of, namespace

Apply = Callable[[Array], Array]
#: The most steps in a cycle. The matrix to decompose then has the 32 rows that GPUs batch well.
STEPS = 31
#: The numbers of cycles to try in turn, before an iteration is given up.
ITERATION_LIMITS = (1, 2, 4, 16, 128)


def lanczos(
    apply: Apply,
    start: Array,
    iterations: Array,
    scale: Array = 0.0,
    for_some: Callable[[Array], Apply] | None = None,
) -> tuple[Array, Array]:
    """Return the largest eigenvalues and their vectors; NaN marks one that has not converged.

    Parameters
    ----------
    apply
        Multiplies vectors (batch, 1, size), each by its own positive semi-definite matrix.
    start : (batch, 1, size)
    cycles
        How often to run up to `STEPS` steps, each time from the best vector so far.
    scale : (batch,)
        An eigenvalue from before any centring or deflation, which sets the rounding error.
    for_some
        Gives `apply` for some of the batch, so that the rest need not wait for the slowest.
    """
    xp, backend = namespace(start), backend_of(start)
    tiny = epsilon(start)
    tolerance = max(1e-10, 50 * tiny)

    def step(state: History, history: History, apply: Apply = apply) -> tuple[History, History]:
        previous, vector, link = state
        image = apply(vector)
        diagonal = xp.vecdot(image, vector)[..., None]
        image = image - diagonal * vector - link * previous
        # Without this, copies of a converged vector come back and spoil it.
        image = image - stacked_product(image @ history[0].mT, history[0])
        # Where the Krylov space is used up, the recurrence goes on with zeros.
        squares = sum_squares(image, -1)[..., None]
        inverse = power(squares, -0.5, floor=(8 * tiny * diagonal) ** 2)
        following, link = image * inverse, squares * inverse
        return (vector, following, link), (following[:, 0, :], diagonal[:, 0, 0], link[:, 0, 0])

    def judge(history: History) -> tuple[Array, Array]:
        weights, residuals = _ritz_weights(history)
        return weights @ history[0], residuals <= tolerance / 2

    def narrow(some: Array) -> Callable[..., Any]:
        assert for_some is not None
        return functools.partial(step, apply=for_some(some))

    def cycle(vector: Array) -> Array:
        zeros = xp.zeros_like(vector[:, 0, 0])
        state, first = (vector, vector, zeros[:, None, None]), (vector[:, 0, :], zeros, zeros)
        return unit_rows(backend.recur(STEPS, step, state, first, judge, for_some and narrow)[1])

    vector = backend.loop(iterations, cycle, unit_rows(start))
    image = apply(vector)
    value = xp.vecdot(image, vector)
    residual = xp.sqrt(sum_squares(image - value[..., None] * vector, -1))[:, 0]
    value = xp.abs(value[:, 0])
    allowed = tolerance * value + 50 * tiny * xp.sqrt(value * scale)
    is_noise = value <= 50 * tiny * scale
    return xp.where((residual <= allowed) | is_noise, value, xp.nan), vector


def _ritz_weights(history: History) -> tuple[Array, Array]:
    """Return the best combination of the vectors so far, and its estimated relative residual.

    An entry holds a vector, the diagonal element of the one before it, and the link between them.
    The newest has no diagonal element yet, which makes its weight that estimate.
    """
    xp = namespace(history[1])
    diagonals, links = xp.roll(history[1].mT, -1, axis=0), history[2].mT
    weights = leading_eigenvector(diagonals, links)
    is_newest = (diagonals == 0) & (links > 0)
    return weights.mT[:, None, :], xp.max(xp.where(is_newest, xp.abs(weights), 0.0), axis=0)
