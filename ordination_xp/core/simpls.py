"""SIMPLS without centring (de Jong 1993), for one pair of tables or a batch of folds."""

from collections.abc import Callable

from ordination_xp.core.arrays import (
    identity,
    indicator,
    negligible,
    ones,
    positive_part,
    power,
    propagate_nan,
    pseudo_random_start,
    sum_squares,
    unit_rows,
)
from ordination_xp.core.batched import leading_eigenpairs
from ordination_xp.core.decomposition import row_space, signs
from ordination_xp.core.lanczos import lanczos
from ordination_xp.core.table import Operator, stacked_product
from ordination_xp_backends import (
    Array,
    History,
    Record,
    backend_of,
    is_traced,
    like,
    namespace,
    static,
)

# Up to this many columns, a direct decomposition beats iteration, and a GPU can batch it.
_NARROW = 32
# A GPU pays for each of the thousand small steps of an iteration, however few matrices share them.
# So it decomposes one or two matrices of up to this size directly.
_NARROW_ON_A_GPU = 256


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
    """Fit a PLS regression of the response Y on the predictor X, for each set of training sites.

    Each axis is the leading left singular vector of Xᵀ Y, after the predictor loadings of the
    earlier axes have been projected out (de Jong 1993).

    Parameters
    ----------
    predictor : (sites, predictors)
    response : (sites, responses)
    training : (batch, 1, sites)
        1 for a training site, and 0 for one that is left out.
    n_axes : int
    iterations : int or None
        The number of Lanczos iterations. With None, each axis comes from a direct decomposition
        instead, which can be differentiated.
    guesses : (axes, responses), optional
        Approximate response loadings, from which the iteration converges sooner.
    formed : (predictors, responses), optional
        Xᵀ Y over the training sites, if that is at hand.
    """
    xp = namespace(training)

    def next_axis(state: History, history: History) -> tuple[History, History]:
        largest, guesses = state
        cross = Cross(predictor, response, training, history[0][:, 1:, :], formed)
        value, weights = cross.leading(iterations, largest, guesses[0, :])
        largest = xp.maximum(largest, value)
        value = positive_part(value, floor=negligible(value) ** 2 * largest)

        # Give t = X ρ length 1 over the training sites, or 0 if no axis is left.
        scores = predictor.T.premultiply(weights)
        squares = sum_squares(scores * training, -1) * indicator(value)[:, None]
        scale = power(squares, -0.5)[..., None]
        weights = weights * scale
        scores = scores * scale
        response_loadings = response.premultiply(scores * training)
        loadings = predictor.premultiply(scores * training)
        # The second projection removes what rounding left after the first.
        used = unit_rows(cross.deflate(cross.deflate(loadings)))[:, 0, :]

        sign = signs(response_loadings[:, 0, :].mT)[:, None]
        vectors = weights, scores, response_loadings, loadings
        entry = used, value, *(sign * vector[:, 0, :] for vector in vectors)
        # Rolling brings the next axis's guess to the front.
        return (largest, xp.roll(guesses, -1, axis=0)), entry

    def zeros(*shape: int) -> Array:
        return xp.zeros(shape, **like(training))

    batch = training.shape[0]
    n_sites, n_predictors = predictor.shape
    n_responses = response.shape[1]
    # An entry of the history is the orthonormalised loading, then the fields of `Components`.
    # The first entry only fixes the shapes, and is dropped at the end.
    placeholder = (
        zeros(batch, n_predictors),
        zeros(batch),
        zeros(batch, n_predictors),
        zeros(batch, n_sites),
        zeros(batch, n_responses),
        zeros(batch, n_predictors),
    )
    if guesses is None:
        guesses = zeros(1, n_responses)
    # Before centring, a table of profiles has an eigenvalue of 1, which sets the rounding error.
    state = ones(batch, training), guesses
    history, _ = backend_of(training).recur(n_axes, next_axis, state, placeholder)
    return Components(*(field[:, 1:, ...] for field in history[1:]))


def reduced_rank(
    predictor: Operator, response: Operator, training: Array, n_axes: int
) -> Components:
    """Do as `simpls` does, for a predictor that is orthonormal over the training sites.

    The loadings of an axis then equal its weights, so that SIMPLS finds the singular vectors of
    Xᵀ Y one by one. A single decomposition gives them all. This is the regression of a CCA.
    """
    xp = namespace(training)
    unit_vectors = _repeat(identity(predictor.shape[1], training), training[:, 0, 0])
    columns = predictor.T.premultiply(unit_vectors)
    cross = response.premultiply(columns * training)
    values, vectors = backend_of(cross).eigh(cross @ cross.mT)
    weights = xp.flip(vectors.mT, axis=1)[:, :n_axes, :]
    eigenvalues = xp.flip(values, axis=1)[:, :n_axes]
    return Components(eigenvalues, weights, weights @ columns, weights @ cross, weights)


def _repeat(rows: Array, template: Array) -> Array:
    """Copy rows for each member of a batch, as (batch, k, length); `template` is (batch,)."""
    # A product, unlike a broadcast view, gives an array that BLAS can multiply at full speed.
    return ones((template.shape[0], 1, 1), template) * rows


class Cross(Record):
    """The product C = Xᵀ Y over the training sites, with the earlier axes' loadings projected out.

    `used` (batch, axes, predictors) holds those loadings, orthonormalised. The other arrays are as
    in `simpls`. Vectors are rows, (batch, k, length).
    """

    predictor: Operator
    response: Operator
    training: Array | None = None
    used: Array | None = None
    formed: Operator | None = None
    #: Multiplies by X Xᵀ in one step, where there is neither training nor deflation.
    site_products: Callable[[Array], Array] | None = static(default=None)
    #: Takes positions in the batch, and returns the `Cross` of those members alone.
    for_members: Callable[[Array], "Cross"] | None = static(default=None)

    def deflate(self, rows: Array) -> Array:
        """Remove the earlier axes' loadings from predictor weights."""
        if self.used is None or not self.used.shape[1]:
            return rows
        return rows - stacked_product(rows @ self.used.mT, self.used)

    def _trained(self, sites: Array) -> Array:
        """Set the values of the left-out sites to 0."""
        return sites if self.training is None else sites * self.training

    def _to_predictor(self, rows: Array) -> Array:
        """Multiply vectors over the responses by C."""
        if self.formed is not None:
            return self.deflate(self.formed.T.premultiply(rows))
        sites = self._trained(self.response.T.premultiply(rows))
        return self.deflate(self.predictor.premultiply(sites))

    def _to_response(self, rows: Array) -> Array:
        """Multiply vectors over the predictors, which are already deflated, by Cᵀ."""
        if self.formed is not None:
            return self.formed.premultiply(rows)
        return self.response.premultiply(self._trained(self.predictor.T.premultiply(rows)))

    def _square(self, rows: Array) -> Array:
        """Multiply vectors over the responses by Cᵀ C."""
        if self.site_products is None:
            return self._to_response(self._to_predictor(rows))
        return self.response.premultiply(self.site_products(self.response.T.premultiply(rows)))

    def leading(
        self, iterations: Array | None, scale: Array, guess: Array = None
    ) -> tuple[Array, Array]:
        """Return the largest squared singular value (batch,), and its left vector, not normalised.

        The vector is (batch, 1, predictors). `iterations` and `scale` (batch,) are as in `lanczos`;
        with None for `iterations` the decomposition is direct. `guess` (responses,) is an
        approximate right vector.
        """
        backend = backend_of(scale)
        is_few_on_a_gpu = scale.shape[0] <= 2 and backend.is_gpu(backend.device_of(scale))
        size = min(self.predictor.shape[1], self.response.shape[1])
        if iterations is None or (is_few_on_a_gpu and size <= _NARROW_ON_A_GPU):
            return self._leading_directly(scale)
        return self._leading_by_lanczos(iterations, scale, guess)

    def _square_for_some(self, members: Array) -> Callable[[Array], Array]:
        """Return `_square` for the members of the batch at the given positions."""
        assert self.for_members is not None
        return self.for_members(members)._square

    def _leading_by_lanczos(
        self, iterations: Array, scale: Array, guess: Array | None
    ) -> tuple[Array, Array]:
        """Iterate to the leading eigenvector v of Cᵀ C; the left vector is then C v."""
        start = unit_rows(pseudo_random_start((self.response.shape[1],), scale))
        if guess is not None:
            # Never start from the guess alone, which might be exactly another singular vector.
            start = unit_rows(guess) + start / 32
        for_some = None if self.for_members is None else self._square_for_some
        value, vector = lanczos(self._square, _repeat(start, scale), iterations, scale, for_some)
        weights = self.deflate(self._to_predictor(vector))
        # ‖C v‖² is the eigenvalue too, and is the more precise where no axis is left.
        return propagate_nan(sum_squares(weights[:, 0, :], -1), value), weights

    def _leading_directly(self, scale: Array) -> tuple[Array, Array]:
        """Decompose a Gram matrix of C in the smallest space: predictors, responses or sites."""
        n_sites, n_predictors = self.predictor.shape
        n_responses = self.response.shape[1]
        if min(n_predictors, n_responses) > max(n_sites, _NARROW):
            basis = row_space(self.response, scale)
        elif n_responses <= n_predictors:
            basis = identity(n_responses, scale)
        else:
            cross = self._to_response(self.deflate(_repeat(identity(n_predictors, scale), scale)))
            value, vector = leading_eigenpairs(cross @ cross.mT)
            return value, self.deflate(vector)
        cross = self._to_predictor(_repeat(basis, scale))
        value, vector = leading_eigenpairs(cross @ cross.mT)
        if basis.shape[-2] < basis.shape[-1] and is_traced(cross):
            # The basis of the rows is held constant. The part of Cᵀ C outside it is 0, but adds
            # to the second derivative, so it is put back.
            images = self._to_response(cross)
            inverse = power(backend_of(value).constant(value), -1)
            outside = (images - (images @ basis.mT) @ basis) * inverse[:, None, None]
            value, vector = leading_eigenpairs(cross @ cross.mT + outside @ images.mT)
            return value, self.deflate(vector @ cross + self._to_predictor(vector @ outside))
        return value, self.deflate(vector @ cross)
