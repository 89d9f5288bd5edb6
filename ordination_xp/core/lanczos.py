"""Lanczos iteration for the leading eigenvector of each of a batch of matrices.

The matrices are known only through their products with vectors, so the permutations or folds in a
batch can share one large product with the data at each step.
"""

import functools
from collections.abc import Callable
from typing import Any

from ordination_xp.core.arrays import epsilon, power, sum_squares, unit_rows
from ordination_xp.core.table import stacked_product
from ordination_xp.core.tridiagonal import leading_eigenvector
from ordination_xp_backends import Array, History, backend_of, namespace

Apply = Callable[[Array], Array]
#: The most steps in one iteration. The tridiagonal matrix then has 32 rows, which GPUs batch well.
STEPS = 31
#: The numbers of iterations to try in turn, before giving up.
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
    iterations
        How often to run up to `STEPS` steps, each time restarting from the best vector so far.
    scale : (batch,)
        An eigenvalue from before any centring or deflation, which sets the rounding error.
    for_some
        Takes positions in the batch, and returns `apply` for those matrices alone. With it, the
        ones that have converged drop out instead of waiting for the slowest.

    Returns
    -------
    values : (batch,)
    vectors : (batch, 1, size)
    """
    xp = namespace(start)
    backend = backend_of(start)
    tiny = epsilon(start)
    # The relative residual to reach; single precision cannot reach 1e-10.
    tolerance = max(1e-10, 50 * tiny)

    def step(state: History, history: History, apply: Apply = apply) -> tuple[History, History]:
        # The three-term recurrence; `link` is the off-diagonal element of the tridiagonal matrix.
        previous, vector, link = state
        image = apply(vector)
        diagonal = xp.vecdot(image, vector)[..., None]
        image = image - diagonal * vector - link * previous
        # Reorthogonalise against all earlier vectors, or copies of a converged one come back.
        image = image - stacked_product(image @ history[0].mT, history[0])
        # Where the Krylov space is used up, the recurrence goes on with zeros.
        squares = sum_squares(image, -1)[..., None]
        inverse = power(squares, -0.5, floor=(8 * tiny * diagonal) ** 2)
        following = image * inverse
        link = squares * inverse
        return (vector, following, link), (following[:, 0, :], diagonal[:, 0, 0], link[:, 0, 0])

    def judge(history: History) -> tuple[Array, Array]:
        weights, residuals = _ritz_weights(history)
        # The residuals are estimates, so half the tolerance leaves a margin for the final check.
        return weights @ history[0], residuals <= tolerance / 2

    def narrow(some: Array) -> Callable[..., Any]:
        assert for_some is not None
        return functools.partial(step, apply=for_some(some))

    def iterate(vector: Array) -> Array:
        zeros = xp.zeros_like(vector[:, 0, 0])
        # The first vector has no predecessor: its link is 0, so any `previous` will do.
        state = vector, vector, zeros[:, None, None]
        first_entry = vector[:, 0, :], zeros, zeros
        narrowing = None if for_some is None else narrow
        _, best = backend.recur(STEPS, step, state, first_entry, judge, narrowing)
        return unit_rows(best)

    vector = backend.loop(iterations, iterate, unit_rows(start))

    # Check convergence with the true residual, ‖A v - λ v‖.
    image = apply(vector)
    value = xp.vecdot(image, vector)
    residual = xp.sqrt(sum_squares(image - value[..., None] * vector, -1))[:, 0]
    value = xp.abs(value[:, 0])
    # A small eigenvalue inherits rounding error from `scale`, and one that is nothing but rounding
    # error has no vector to converge to.
    allowed = tolerance * value + 50 * tiny * xp.sqrt(value * scale)
    is_noise = value <= 50 * tiny * scale
    return xp.where((residual <= allowed) | is_noise, value, xp.nan), vector


def _ritz_weights(history: History) -> tuple[Array, Array]:
    """Return the coefficients of the Ritz vector in the Lanczos vectors, and its relative residual.

    An entry of the history holds a vector, the diagonal element of the vector before it, and the
    link between the two. The newest vector has no diagonal element yet. With 0 in its place, that
    vector's coefficient estimates the relative residual.
    """
    xp = namespace(history[1])
    diagonals = xp.roll(history[1].mT, -1, axis=0)  # aligns each element with its own vector
    links = history[2].mT
    weights = leading_eigenvector(diagonals, links)
    is_newest = (diagonals == 0) & (links > 0)
    return weights.mT[:, None, :], xp.max(xp.where(is_newest, xp.abs(weights), 0.0), axis=0)
