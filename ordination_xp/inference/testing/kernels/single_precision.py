"""Counts permutations in single precision, and computes the close calls again in double.

A p-value needs only to know on which side of the observed statistic each permutation falls. Single
precision is faster, and settles that for nearly all of them. So the count is that of double
precision, and so is `reference.p_value`. This serves only if the null statistics are not kept.
"""

import dataclasses

import numpy as np

from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.kernels.regression import Statistics
from ordination_xp.permutations.plans import Permutations
from ordination_xp_backends import (
    Array,
    Placement,
    backend_of,
    leaves,
    map_leaves,
    namespace,
    placement_of,
    to_numpy,
)

_EPSILON = float(np.finfo(np.float32).eps)
#: With fewer permutations or rows than these, single precision would not repay its trial.
_FEWEST_PERMUTATIONS = 500
_FEWEST_ROWS = 100
#: The trial computes this many permutations in both precisions.
_TRIAL_PERMUTATIONS = 32
#: Beyond this range of the statistic, single precision would overflow or lose digits.
_WIDEST_RANGE = 1e15


class SinglePrecisionStatistics(Kernel):
    """Statistics in single precision, with NaN for a permutation that is too close to call.

    The engine computes those permutations again with the `fallback`, in double precision.

    Attributes
    ----------
    exact, approximate : the same kernel in double and in single precision.
    thresholds : (rows,), what each row's statistic has to reach.
    margins : (rows,), how close to its threshold an approximate statistic is not trusted.
    """

    exact: Statistics
    approximate: Statistics
    thresholds: Array
    margins: Array

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp = namespace(items)
        values = xp.astype(self.approximate(items, iterations), self.thresholds.dtype)
        return xp.where(xp.abs(values - self.thresholds) > self.margins, values, xp.nan)

    @property
    def fallback(self) -> Kernel:
        return self.exact

    @property
    def smallest_batch(self) -> int:
        return self.exact.smallest_batch

    def numbers_per_item(self) -> int:
        return self.exact.numbers_per_item() // 2  # each number takes half the memory


def in_single_precision_if_faster(
    exact: Kernel, draws: Permutations, thresholds: np.ndarray
) -> Kernel:
    """Return a kernel that counts the same in single precision, or else the one that was given.

    `thresholds` (rows,) are what a permutation's statistics must reach to be counted.
    """
    is_long = draws.count >= _FEWEST_PERMUTATIONS and draws.length >= _FEWEST_ROWS
    if not (is_long and isinstance(exact, Statistics) and thresholds.dtype == np.float64):
        return exact
    if not 1 / _WIDEST_RANGE < np.abs(thresholds).max() < _WIDEST_RANGE:
        return exact
    placement = dataclasses.replace(placement_of(next(leaves(exact))), dtype="float64")
    with placement.scope():
        approximate = map_leaves(_to_single_precision, exact).replace(is_single_precision=True)
        # A trial shows how far off single precision is for these data.
        items = placement.indices(draws.first(_TRIAL_PERMUTATIONS))
        iterations = placement.backend.variable(1)  # unused: these kernels do not iterate
        errors = np.abs(
            to_numpy(approximate(items, iterations)) - to_numpy(exact(items, iterations))
        )
        # Later permutations may be further off, so the margins are 200 times the worst error seen,
        # and at least 500 rounding errors in case the trial was lucky.
        margins = np.maximum(
            200 * np.nan_to_num(errors).max(axis=0), 500 * _EPSILON * np.abs(thresholds)
        )
        kernel = SinglePrecisionStatistics(
            exact, approximate, placement.floats(thresholds), placement.floats(margins)
        )
        close_calls = np.isnan(to_numpy(kernel(items, iterations))).any(axis=1).sum()
    # With many close calls, as ties give, computing them twice would cost more than is gained.
    return kernel if close_calls <= 1 else exact


def _to_single_precision(array: Array) -> Array:
    """Return an array of floats as float32, and any other array as it is."""
    if "float" not in str(array.dtype):
        return array
    backend = backend_of(array)
    return Placement(backend, backend.device_of(array), "float32").floats(array)
