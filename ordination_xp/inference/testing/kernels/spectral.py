"""The statistics of Moran spectral randomisation, for a batch of signs.

On the axes of `permutations.spectrum`, the predictors have orthonormal coordinates C (axes, p), and
the response has coordinates M̃ (axes, columns). M̃ is that of the weighted residuals of the response
from the covariates. With the signs of a draw on the diagonal of S, the statistic is the sum of
squares of Cᵀ S M̃, or its first eigenvalue: `reference.spectral_statistic`.

This is the score form of the fitted inertia. It leaves out the division by the predictors' weighted
sums of squares, which would take each draw back to the sites at a cost of n² for each predictor.
With equal weights, and without a trend, the two are the same.
"""

import numpy as np

from ordination_xp.core.arrays import require_memory
from ordination_xp.core.batched import largest_eigenvalues
from ordination_xp.core.decomposition import gram_of
from ordination_xp.core.gram import Gram
from ordination_xp.core.projection import remove
from ordination_xp.core.relation import Relation
from ordination_xp.core.table import Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.kernels.responses import Columns, HalfGram, half_of
from ordination_xp.permutations.generators import signs_of
from ordination_xp.permutations.spectrum import Neighbours, Turn, span_of
from ordination_xp_backends import Array, Placement, Record, namespace, static, to_numpy

#: A variable lies in the trend if less than this share of its length is outside it. That is more
#: than rounding, since latitude is not quite a straight line on the sphere.
_IN_THE_TREND = 0.01


class SpectralRegression(Record):
    """The coordinates C (axes, p) of one row's predictors, and its response M̃.

    `measure` is as in `kernels.regression.Statistics`.
    """

    coordinates: Array
    response: Columns | HalfGram
    measure: str = static()

    def statistics(self, signs: Array) -> Array:
        """Return the statistics (batch, statistics) for signs (batch, axes)."""
        xp = namespace(signs)
        flipped = signs[:, :, None] * self.coordinates
        if self.measure in ("columns", "cells"):
            assert isinstance(self.response, Columns)
            return self.response.by_column(flipped, by_predictor=self.measure == "cells")
        squares = self.response.squares(xp.moveaxis(flipped, 0, 1))
        if self.measure == "first":
            return largest_eigenvalues(squares)[:, None]
        return xp.linalg.trace(squares)[:, None]


class SpectralStatistics(Kernel):
    """The statistics of one or more rows under the same signs."""

    regressions: tuple[SpectralRegression, ...]

    def __call__(self, items: Array, iterations: Array) -> Array:
        signs = signs_of(items, self.regressions[0].coordinates)
        columns = [regression.statistics(signs) for regression in self.regressions]
        return namespace(items).concat(columns, axis=1)

    @property
    def smallest_batch(self) -> int:
        return 288  # a thinner product is limited by the speed of memory

    def numbers_per_item(self) -> int:
        return max(
            (1 + one.coordinates.shape[1]) * (one.coordinates.shape[0] + one.response.width())
            for one in self.regressions
        )


class Adjustment:
    """What one set of covariates, with the trend, does to the predictors and to a response.

    Attributes
    ----------
    root_weights : (n, 1)
    own : (n, q), an orthonormal basis of the covariates alone, not weighted.
    trend : (n, t), the same for what the trend adds to them.
    weighted : (n, q + t), an orthonormal basis of both, times √weight.
    turn : the change to axes that are free of both.
    """

    def __init__(self, neighbours: Neighbours, covariates: np.ndarray) -> None:
        self.axes = neighbours.spectrum.axes
        self.root_weights = covariates[:, :1]
        self.own = _orthonormal(covariates / self.root_weights)
        self.trend = span_of(remove(neighbours.trend, self.own), _IN_THE_TREND)
        both = np.hstack([self.own, self.trend])
        self.weighted = _orthonormal(self.root_weights * both)
        self.turn: Turn = neighbours.spectrum.given(both)

    def coordinates(self, predictors: np.ndarray, *, one_by_one: bool) -> np.ndarray:
        """Return C for weighted predictors (n, p); a column of zeros if the trend holds them all.

        They are made orthonormal together, or with `one_by_one` each is given length 1.
        """
        if one_by_one:
            columns = [self.coordinates(one[:, None], one_by_one=False) for one in predictors.T]
            return np.hstack(columns)
        basis = _orthonormal(remove(predictors / self.root_weights, self.own))
        coordinates = span_of(self.turn(self.axes.T @ remove(basis, self.trend)), _IN_THE_TREND)
        if not coordinates.shape[1]:
            return np.zeros((len(coordinates), 1))
        return coordinates


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of columns, among which zeros stand for aliased variables."""
    return span_of(columns, 1e-9 * np.abs(columns).max(initial=0))


class SpectralChooser:
    """Prepares the regressions of one test, and turns a response that they share only once."""

    def __init__(self, neighbours: Neighbours, placement: Placement) -> None:
        self.neighbours = neighbours
        self.placement = placement
        self._adjustments: dict[bytes, Adjustment] = {}
        self._turned: dict[tuple[Table | Gram, bool], np.ndarray] = {}

    def regression(self, relation: Relation, measure: str) -> SpectralRegression:
        """Return one row's regression, in the form that costs least for each draw."""
        covariates = _on_host(relation.covariates)
        if covariates.tobytes() not in self._adjustments:
            self._adjustments[covariates.tobytes()] = Adjustment(self.neighbours, covariates)
        adjustment = self._adjustments[covariates.tobytes()]
        predictors = _on_host(relation.predictors)
        coordinates = adjustment.coordinates(predictors, one_by_one=measure == "cells")
        n, size = coordinates.shape
        response = relation.response

        is_wide = isinstance(response, Gram) or response.shape[1] > n
        if is_wide and measure in ("total", "first"):
            products = self._residual_products(response, adjustment)
        else:
            residuals = self._residuals(response, adjustment)
            # For one draw the columns cost 2 n p c operations, and the quadratic form about n².
            if measure != "total" or 2 * size * residuals.shape[1] < n:
                block = self.placement.floats(residuals)
                columns = Columns((block,), block[:, :0], (block.mT[:, :0],))
                return SpectralRegression(self.placement.floats(coordinates), columns, measure)
            products = residuals @ residuals.T
        if measure == "total":
            return quadratic_form(products * (coordinates @ coordinates.T), self.placement)
        half = half_of(self.placement.floats(products))
        return SpectralRegression(self.placement.floats(coordinates), half, measure)

    def _weighted_axes(self, adjustment: Adjustment) -> np.ndarray:
        """Return the plain axes as rows (axes, n), times √weight."""
        return np.asarray((adjustment.root_weights * adjustment.axes).T)

    def _residuals(self, response: Table, adjustment: Adjustment) -> np.ndarray:
        """Return M̃ (axes, columns)."""
        rows = self._weighted_axes(adjustment)
        if (response, False) not in self._turned:
            task = "The test of so many species in space or on a tree"
            require_memory(4 * len(rows) * response.shape[1], response.left, task, "Use fewer.")
            turned = response.premultiply(self.placement.floats(rows))
            self._turned[response, False] = _on_host(turned)
        fitted = _on_host(response.premultiply(self.placement.floats(adjustment.weighted.T)))
        residuals = self._turned[response, False] - (rows @ adjustment.weighted) @ fitted
        return adjustment.turn(residuals)

    def _residual_products(self, response: Table | Gram, adjustment: Adjustment) -> np.ndarray:
        """Return M̃ M̃ᵀ (axes, axes), for a response that is known by its M Mᵀ."""
        rows = self._weighted_axes(adjustment)
        if (response, True) not in self._turned:
            on_device = self.placement.floats(rows)
            if isinstance(response, Gram):
                turned = response.cross(on_device)
            else:
                turned = on_device @ gram_of(response) @ on_device.mT
            self._turned[response, True] = _on_host(turned)
        # With the basis Q, (I - Q Qᵀ) G (I - Q Qᵀ) is G - H Qᵀ - Q Hᵀ, for H = G Q - Q Qᵀ G Q / 2.
        basis = adjustment.weighted
        images = _on_host(response.gram_times(self.placement.floats(basis)))
        half = rows @ (images - basis @ (basis.T @ images) / 2)
        turned_basis = rows @ basis
        change = np.hstack([half, turned_basis]) @ np.hstack([turned_basis, half]).T
        return adjustment.turn(adjustment.turn(self._turned[response, True] - change).T)


def quadratic_form(matrix: np.ndarray, placement: Placement) -> SpectralRegression:
    """Return the regression whose statistic is sᵀ A s, for signs s and a symmetric matrix A."""
    ones = placement.floats(np.ones((len(matrix), 1)))
    return SpectralRegression(ones, half_of(placement.floats(matrix)), "total")


def coinertia_form(
    predictor: Table, response: Table, covariates: Array, neighbours: Neighbours
) -> np.ndarray:
    """Return A (axes, axes), such that sᵀ A s is a CO-CA's U with the predictor's signs flipped.

    U sums, over pairs of sites, the product of their similarities in both communities. A site's
    similarity to itself is left out: it is large in both wherever both were counted less deeply.
    The tables and the orthonormal `covariates` (n, q) are multiplied by √weight, and keep that.
    """
    weighted = _on_host(covariates)
    trend = span_of(remove(weighted[:, :1] * _with_curvature(neighbours.trend), weighted), 1e-6)
    basis = _orthonormal(np.hstack([weighted, trend]))
    turn = neighbours.spectrum.given(basis)
    # The axes are orthogonal to the constant. With √weight among the covariates too, they are free
    # of both, and so of the mean whichever way it is weighted.
    axes = turn(neighbours.spectrum.axes.T)
    form = np.ones((len(axes), len(axes)))
    for table in (predictor, response):
        similarities = remove(remove(_on_host(gram_of(table)), basis).T, basis)
        np.fill_diagonal(similarities, 0)
        form *= axes @ similarities @ axes.T
    np.fill_diagonal(form, 0)  # these terms are the same in every draw
    return form


def _with_curvature(trend: np.ndarray) -> np.ndarray:
    """Add the squares and products of some coordinates (n, d), if there are sites to spare.

    Profiles bend along a gradient. So two communities that follow one linear trend also share its
    square, and would seem related by that alone.
    """
    n, dimensions = trend.shape
    first, second = np.triu_indices(dimensions)
    if n < 3 * (1 + dimensions + len(first)):
        return trend
    return np.hstack([trend, np.sqrt(n) * trend[:, first] * trend[:, second]])


def _on_host(array: Array) -> np.ndarray:
    return np.asarray(to_numpy(array), dtype=float)
