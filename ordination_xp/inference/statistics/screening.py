"""Counts in single precision, and computes again in double whatever is close to call."""

from typing import Any, TypeVar

import numpy as np

from ordination_xp.core.arrays import positions, power
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.statistics.regression import MovingPredictors, Statistics
from ordination_xp.inference.statistics.responses import Columns
from ordination_xp_backends import Array, Place, backend_of, map_leaves, namespace, to_numpy

T = TypeVar("T")
_EPSILON = float(np.finfo(np.float32).eps)
#: The species that one permutation can have computed again, and the largest table to hold for that.
_RECHECKED, _MOST_CELLS = 64, 1 << 25


class Screening(Kernel):
    """NaN for a draw that single precision cannot settle, which the engine gives to `exact`."""

    exact: Statistics

    @property
    def fallback(self) -> Kernel:
        return self.exact

    @property
    def smallest_batch(self) -> int:
        return self.exact.smallest_batch


class Screened(Screening):
    """For a few statistics: a draw is unsettled if one is within its margin of the threshold."""

    rough: Statistics
    needed: Array
    margins: Array

    def __call__(self, items: Array, cycles: Array) -> Array:
        xp = namespace(items)
        values = xp.astype(self.rough(items, cycles), self.needed.dtype)
        return xp.where(xp.abs(values - self.needed) > self.margins, values, xp.nan)

    def cells(self) -> int:
        return self.exact.cells() // 2


class ScreenedColumns(Screening):
    """For a test of each species, where nearly every draw has a few that are close.

    A species is computed again if it may tie with its own threshold, or may be the largest so far
    in the order of max-T. All arrays but `ranks` are in that order, and on the scale of roots.
    """

    rough: Columns
    #: (species, n), the columns of the response.
    columns: Array
    order: Array
    ranks: Array
    scale: Array
    needed: Array
    margins: Array

    def __call__(self, items: Array, cycles: Array) -> Array:
        xp, backend, count = namespace(items), backend_of(items), self.order.shape[0]
        regression: Any = self.exact.regressions[0]
        moved = regression.orthonormal(items)
        rough = self.rough.by_column(xp.astype(moved, self.scale.dtype), by_predictor=False)
        rough = xp.take(rough, self.order, axis=1)
        roots = xp.sqrt(rough) * self.scale
        is_close = (xp.abs(roots - self.needed) < self.margins) | (
            roots + self.margins > backend.running_maximum(roots - self.margins)
        )
        numbers = xp.astype(positions(count, items), xp.int32)
        chosen = xp.sort(xp.where(is_close, numbers, count - 1), axis=1, stable=False)[
            :, :_RECHECKED
        ]
        products = backend.take_rows(self.columns, xp.astype(chosen, items.dtype)) @ moved
        places = xp.cumulative_sum(xp.astype(is_close, xp.int32), axis=1, dtype=xp.int32)
        again = xp.take_along_axis(
            xp.vecdot(products, products), xp.astype((places - 1) % _RECHECKED, items.dtype), axis=1
        )
        values = xp.where(is_close, again, xp.astype(rough, moved.dtype))
        return xp.take(values, self.ranks, axis=1) + xp.where(
            places[:, -1:] > _RECHECKED, xp.nan, 0 * values[:, :1]
        )

    def cells(self) -> int:
        return self.exact.cells() + _RECHECKED * int(self.columns.shape[1])


def in_single_precision(tree: T) -> T:
    """Return records with their floating-point arrays rounded."""

    def rounded(leaf: Array) -> Array:
        backend = backend_of(leaf)
        if "float" not in str(leaf.dtype):
            return leaf
        return Place(backend, backend.device_of(leaf), "float32").floats(leaf)

    return map_leaves(rounded, tree)


def screened(kernel: Statistics, needed: np.ndarray, errors: np.ndarray, place: Place) -> Kernel:
    """Screen a few statistics, whose rough values were at most `errors` off in a trial."""
    margins = np.maximum(200 * errors, 500 * _EPSILON * np.abs(needed))
    return Screened(kernel, roughly(kernel), place.floats(needed), place.floats(margins))


def roughly(kernel: Statistics) -> Statistics:
    """Return a kernel in single precision."""
    return in_single_precision(kernel).replace(is_rough=True)


def screened_columns(
    kernel: Statistics, scale: np.ndarray, order: np.ndarray, needed: np.ndarray, place: Place
) -> Kernel | None:
    """Screen a test of each species, if it is large enough to gain and small enough to hold."""
    regression = kernel.regressions[0]
    if kernel.measure != "columns" or not isinstance(regression, MovingPredictors):
        return None
    response, n = regression.response, regression.predictors.shape[0]
    if not isinstance(response, Columns) or response.left.shape[1]:
        return None
    if not 16 * _RECHECKED <= len(scale) <= _MOST_CELLS // n:
        return None
    blocks = (
        backend_of(one).to_dense(one) if backend_of(one).is_sparse(one) else one
        for one in response.blocks
    )
    places = order if response.places is None else to_numpy(response.places)[order]
    columns = np.concat([to_numpy(block).T for block in blocks])[places]
    # A product with a unit vector is off by about one rounding of the column's length.
    lengths = np.sqrt(np.einsum("ji,ji,i->j", columns, columns, 1 / to_numpy(regression.weights)))
    roots, single = np.sqrt(scale[order]), Place(place.backend, place.device, "float32").floats
    return ScreenedColumns(
        kernel,
        in_single_precision(response),
        place.backend.asarray(columns, place.device),
        place.indices(order),
        place.indices(np.argsort(order)),
        single(roots),
        single(power(needed, 0.5)),
        single(64 * _EPSILON * lengths * roots),
    )
