"""SIMPLS without centring (de Jong 1993), for one pair of tables or a batch of folds."""

from collections.abc import Callable

from ordination_xp.core.arrays import (
    identity,
    irregular,
    negligible,
    ones,
    power,
    sum_squares,
    unit_rows,
)
from ordination_xp.core.batched import leading_eigenpairs
from ordination_xp.core.decomposition import row_space, signs
from ordination_xp.core.lanczos import lanczos
from ordination_xp.core.table import Operator, stacked_product
from ordination_xp_backends import Array, History, Record, backend_of, is_traced, namespace, static

_NARROW = 32


class Components(Record):
    """The axes of a batch of PLS regressions; each array is (batch, axes, length).

    Attributes
    ----------
    eigenvalues : (batch, axes)
        Squared covariances: 0 for an axis that the data lack, NaN if it has not converged.
    weights
        ρ, such that the site scores are t = X ρ.
    scores
        t, of length 1 over the training sites, and extended to the others.
    response_loadings, predictor_loadings
        Yᵀ t and Xᵀ t over the training sites.
    """

    eigenvalues: Array
    weights: Array
    scores: Array
    response_loadings: Array
    predictor_loadings: Array


def is_small(predictor: Operator, response: Operator) -> bool:
    """Say whether one table is so narrow that a direct decomposition beats iteration."""
    return min(predictor.shape[1], response.shape[1]) <= _NARROW


def simpls(
    predictor: Operator,
    response: Operator,
    training: Array,
    n_axes: int,
    iterations: Array | None,
    guesses: Array | None = None,
    formed: Operator | None = None,
) -> Components:
    """Fit one regression for each row of `training` (batch, 1, sites), which is 1 or 0.

    `iterations` is the effort of the Lanczos iteration, which `guesses` (axes, responses) of the
    response loadings shorten. With None, each axis comes from a direct decomposition instead,
    which can be differentiated. `formed` is Xᵀ Y over the training sites, if that is at hand.
    """
    xp = namespace(training)

    def next_axis(state: History, history: History) -> tuple[History, History]:
        largest, guesses = state
        cross = Cross(predictor, response, training, history[0][:, 1:, :], formed)
        value, weights = cross.leading(iterations, largest, guesses[0, :])
        largest = xp.maximum(largest, value)
        value = power(value, 1, floor=negligible(value) ** 2 * largest)

        scores = predictor.T.premultiply(weights)
        length = sum_squares(scores * training, -1) * power(value, 0)[:, None]
        weights, scores = (part * power(length, -0.5)[..., None] for part in (weights, scores))
        response_loadings = response.premultiply(scores * training)
        loadings = predictor.premultiply(scores * training)
        used = unit_rows(cross.deflate(cross.deflate(loadings)))[:, 0, :]

        sign = signs(response_loadings[:, 0, :].mT)[:, None]
        oriented = (sign * part[:, 0, :] for part in (weights, scores, response_loadings, loadings))
        return (largest, xp.roll(guesses, -1, axis=0)), (used, value, *oriented)

    zeros, (n_sites, n_predictors) = 0 * training[:, 0, :1], predictor.shape
    lengths = n_predictors, n_predictors, n_sites, response.shape[1], n_predictors
    used, *first = (zeros * ones(length, zeros) for length in lengths)
    # Before centring, a table of profiles has an axis of strength 1.
    state = zeros[:, 0] + 1, first[2][:1, :] if guesses is None else guesses
    history, _ = backend_of(training).recur(n_axes, next_axis, state, (used, zeros[:, 0], *first))
    return Components(*(part[:, 1:, ...] for part in history[1:]))


class Cross(Record):
    """Xᵀ Y over the training sites, with the loadings of the earlier axes removed."""

    predictor: Operator
    response: Operator
    training: Array | None = None
    used: Array | None = None
    formed: Operator | None = None
    #: Multiplies by X Xᵀ in one step, where there is neither training nor deflation.
    site_products: Callable[[Array], Array] | None = static(default=None)
    #: Gives the same for some of the batch, by their positions.
    of_some: Callable[[Array], "Cross"] | None = static(default=None)

    def deflate(self, rows: Array) -> Array:
        """Remove the earlier axes' loadings from predictor weights."""
        if self.used is None or not self.used.shape[1]:
            return rows
        return rows - stacked_product(rows @ self.used.mT, self.used)

    def _trained(self, sites: Array) -> Array:
        return sites if self.training is None else sites * self.training

    def _to_predictor(self, rows: Array) -> Array:
        if self.formed is not None:
            return self.deflate(self.formed.T.premultiply(rows))
        sites = self._trained(self.response.T.premultiply(rows))
        return self.deflate(self.predictor.premultiply(sites))

    def _to_response(self, rows: Array) -> Array:
        if self.formed is not None:
            return self.formed.premultiply(rows)
        return self.response.premultiply(self._trained(self.predictor.T.premultiply(rows)))

    def _square(self, rows: Array) -> Array:
        if self.site_products is None:
            return self._to_response(self._to_predictor(rows))
        return self.response.premultiply(self.site_products(self.response.T.premultiply(rows)))

    def leading(
        self, iterations: Array | None, scale: Array, guess: Array = None
    ) -> tuple[Array, Array]:
        """Return the largest squared singular value, and its left vector at any length."""
        batch = ones((scale.shape[0], 1, 1), scale)
        if iterations is not None:
            # Never the guess alone, which might be exactly another singular vector.
            start = unit_rows(irregular((self.response.shape[1],), scale))
            start = start if guess is None else unit_rows(guess) + start / 32
            of_some = self.of_some
            for_some = None if of_some is None else lambda some: of_some(some)._square
            value, vector = lanczos(self._square, batch * start, iterations, scale, for_some)
            weights = self.deflate(self._to_predictor(vector))
            # Their length is the more precise value where no axis is left. NaN stays NaN.
            return sum_squares(weights[:, 0, :], -1) + 0 * value, weights

        # Work in the smallest of the three spaces: predictors, responses or sites.
        (n_sites, n_predictors), n_responses = self.predictor.shape, self.response.shape[1]
        if min(n_predictors, n_responses) > max(n_sites, _NARROW):
            basis = row_space(self.response, scale)
        elif n_responses <= n_predictors:
            basis = identity(n_responses, scale)
        else:
            cross = self._to_response(self.deflate(batch * identity(n_predictors, scale)))
            value, vector = leading_eigenpairs(cross @ cross.mT)
            return value, self.deflate(vector)
        cross = self._to_predictor(batch * basis)
        value, vector = leading_eigenpairs(cross @ cross.mT)
        if basis.shape[-2] < basis.shape[-1] and is_traced(cross):
            # What a change moves out of the constant basis is 0, but has a second derivative.
            images, inverse = self._to_response(cross), power(backend_of(value).constant(value), -1)
            outside = (images - (images @ basis.mT) @ basis) * inverse[:, None, None]
            value, vector = leading_eigenpairs(cross @ cross.mT + outside @ images.mT)
            return value, self.deflate(vector @ cross + self._to_predictor(vector @ outside))
        return value, self.deflate(vector @ cross)
