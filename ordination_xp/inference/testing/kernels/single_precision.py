"""Counts permutations in single precision, and computes the close calls again in double.

A p-value needs only to know on which side of the observed statistic each permutation falls. Single
precision is faster, and settles that for nearly all of them. So the count is that of double
precision, and so is `reference.p_value`. The null statistics have only about six digits, so this
serves if they are not kept, and in a long job on many sites unless they were asked for.
"""

import dataclasses

import numpy as np

from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.kernels.factor_levels import GroupSums
from ordination_xp.inference.testing.kernels.regression import MovingPredictors, Statistics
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
#: The trial computes this many permutations in both precisions. A long job has half as many, since
#: each of its statistics sums so many errors that their size varies little.
_TRIAL_PERMUTATIONS = 32
#: Beyond this range of the statistic, single precision would overflow or lose digits.
_WIDEST_RANGE = 1e15
#: A long job has this many sites, and this many permutations × predictors × sites².
_SITES_OF_A_LONG_JOB = 1000
_WORK_OF_A_LONG_JOB = 2e10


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


def is_long_job(kernel: Kernel, draws: Permutations) -> bool:
    """Say whether a test has many sites, and products with its response that take a while."""
    if not isinstance(kernel, Statistics):
        return False
    shapes = [
        regression.predictors.shape
        for regression in kernel.regressions
        if isinstance(regression, MovingPredictors)
    ]
    work = draws.count * sum(size * n**2 for n, size in shapes if n >= _SITES_OF_A_LONG_JOB)
    return bool(work >= _WORK_OF_A_LONG_JOB and draws.count >= 4 * _TRIAL_PERMUTATIONS)


def in_single_precision_if_faster(
    exact: Kernel, draws: Permutations, thresholds: np.ndarray
) -> Kernel:
    """Return a kernel that counts the same in single precision, or else the one that was given.

    `thresholds` (rows,) are what a permutation's statistics must reach to be counted.
    """
    has_many_sites = is_long_job(exact, draws)
    is_long = has_many_sites or (
        draws.count >= _FEWEST_PERMUTATIONS and draws.length >= _FEWEST_ROWS
    )
    if not (is_long and isinstance(exact, Statistics) and thresholds.dtype == np.float64):
        return exact
    if not 1 / _WIDEST_RANGE < np.abs(thresholds).max() < _WIDEST_RANGE:
        return exact
    if any(isinstance(regression, GroupSums) for regression in exact.regressions):
        return exact  # its time goes into fetching numbers, however short they are
    placement = dataclasses.replace(placement_of(next(leaves(exact))), dtype="float64")
    with placement.scope():
        approximate = _in_single_precision(exact)
        # A trial shows how far off single precision is for these data.
        items = placement.indices(
            draws.first(_TRIAL_PERMUTATIONS // 2 if has_many_sites else _TRIAL_PERMUTATIONS)
        )
        iterations = placement.backend.variable(1)  # unused: these kernels do not iterate
        trial = to_numpy(approximate(items, iterations))
        errors = np.abs(trial - to_numpy(exact(items, iterations)))
        # Later permutations may be further off, so the margins are 200 times the worst error seen,
        # and at least 500 rounding errors in case the trial was lucky.
        margins = np.maximum(
            200 * np.nan_to_num(errors).max(axis=0), 500 * _EPSILON * np.abs(thresholds)
        )
        kernel = SinglePrecisionStatistics(
            exact, approximate, placement.floats(thresholds), placement.floats(margins)
        )
    close_calls = np.sum(~(np.abs(trial - thresholds) > margins).all(axis=1))
    # With many close calls, as ties give, computing them twice would cost more than is gained.
    return kernel if close_calls <= 1 else exact


def _in_single_precision(exact: Statistics) -> Statistics:
    """Return a kernel's copy in float32. A response that its rows share is copied only once."""
    arrays = {id(array): array for array in leaves(exact)}
    copies = {key: _to_single_precision(array) for key, array in arrays.items()}
    return map_leaves(lambda array: copies[id(array)], exact).replace(is_single_precision=True)


def _to_single_precision(array: Array) -> Array:
    """Return an array of floats as float32, and any other array as it is."""
    if "float" not in str(array.dtype):
        return array
    backend = backend_of(array)
    return Placement(backend, backend.device_of(array), "float32").floats(array)
