"""The prediction errors of a batch of folds, each refitted without its own sites."""

from ordination_xp.core.arrays import identity, ones, positions, power, sum_squares
from ordination_xp.core.folds import Variables, weighted_averaging
from ordination_xp.core.lanczos import STEPS
from ordination_xp.core.simpls import is_small, simpls
from ordination_xp.core.successive import successive_axes
from ordination_xp.core.table import Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.fits.pls import Pair
from ordination_xp_backends import Array, Record, backend_of, compiled, namespace, static


class FoldNumbers(Record):
    """The source of a cross-validation's items. A number past the last fold leaves out nothing."""

    anchor: Array

    def draw(self, start: int, size: int) -> Array:
        """Return the numbers (size, 1) from `start` on."""
        return self._draw(backend_of(self.anchor).variable(start), size)

    @compiled
    def _draw(self, start: Array, size: int) -> Array:
        return positions(size, self.anchor)[:, None] + start


class FoldKernel(Kernel):
    """Refits a pair for each fold. Its results sum over the folds, with 0 axes as the first row.

    Attributes
    ----------
    folds : (sites,), the fold that leaves out each site.
    is_direct : decompose rather than iterate, as differentiation needs.
    """

    pair: Pair
    folds: Array
    n_axes: int = static()
    is_direct: bool = static()

    @property
    def is_iterative(self) -> bool:
        """Whether a result may be NaN for want of cycles."""
        return not (
            self.is_direct or is_small(self.pair.predictor.values, self.pair.response.values)
        )

    def _training(self, items: Array) -> Array:
        is_kept = self.folds != items[:, None, :]
        return namespace(items).astype(is_kept, self.pair.site_weights.dtype)

    def numbers_per_item(self) -> int:
        n_sites, n_predictors = self.pair.predictor.values.shape
        n_responses = self.pair.response.values.shape[1]
        sizes = n_sites, n_predictors, n_responses
        iterating, decomposing = STEPS * (n_responses + 3 * STEPS), 4 * min(sizes) * sum(sizes)
        estimates = 3 * n_sites * n_responses if isinstance(self.pair.response, Variables) else 0
        per_axis = 8 * sum(sizes) + estimates
        return int((iterating if self.is_iterative else decomposing) + (self.n_axes + 1) * per_axis)


class CommunityErrors(FoldKernel):
    """Squared errors in inertia, by site and then by species.

    `guesses` are the response loadings of the fit to all sites, from which each fold starts.
    """

    guesses: Array | None
    leaves_one: bool = static(default=False)

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp, training = namespace(items), self._training(items)
        predictor, response = self.pair.tables(training)
        effort = iterations if self.is_iterative else None
        if self.pair.detrend:
            roots = training * power(self.pair.site_weights, 0.5)
            fit = successive_axes(
                (predictor, response), roots, self.n_axes, self.pair.detrend, effort
            )
        else:
            formed = _cross(predictor, response, 1 - training) if self.leaves_one else None
            fit = simpls(predictor, response, training, self.n_axes, effort, self.guesses, formed)
        left_out, scores = response.scaled(1 - training), fit.scores * (1 - training)
        by_site = squared_errors(left_out.T, fit.response_loadings, scores)
        by_species = squared_errors(left_out, scores, fit.response_loadings)
        errors = xp.concat([by_site, by_species], axis=2)
        return xp.reshape(errors, (items.shape[0], -1)) + 0 * fit.eigenvalues[:, -1:]


def _cross(predictor: Table, response: Table, left_out: Array) -> Table | None:
    """Return Xᵀ Y without one site, as a shared matrix less three terms; None if that is slower."""
    (n, first), second = predictor.shape, response.shape[1]
    is_shared = predictor.row_scale.ndim == response.row_scale.ndim == 1
    if (
        not is_shared
        or predictor.is_sparse
        or response.is_sparse
        or first * second > n * (first + second)
    ):
        return None
    xp, constant = namespace(left_out), predictor.left.mT + 0 * left_out
    shared = (predictor.values.mT * (predictor.row_scale * response.row_scale)) @ response.values
    means = predictor.premultiply(constant) + predictor.right.mT * sum_squares(predictor.left)
    left = xp.concat([means, predictor.right.mT, predictor.premultiply(left_out)], axis=1)
    right = xp.concat(
        [response.right.mT, response.premultiply(constant), response.premultiply(left_out)], axis=1
    )
    return Table(shared, predictor.column_scale, response.column_scale, left.mT, right.mT)


def squared_errors(table: Table, rows: Array, columns: Array) -> Array:
    """Return each column's sum of squares after subtracting 0, 1, ... of the terms rowᵀ column.

    The square is expanded, so that no table of predictions is ever formed.
    """
    xp, products = namespace(rows), rows @ rows.mT
    overlaps = xp.tril(products) + xp.tril(products, k=-1)
    changes = columns * (overlaps @ columns - 2 * table.premultiply(rows))
    return xp.cumulative_sum(xp.concat([table.column_squares(), changes], axis=1), axis=1)


class Estimates(FoldKernel):
    """The standardised variables that WA or WA-PLS infers for the sites left out."""

    is_pls: bool = static()
    deshrinking: str | None = static()

    @property
    def is_iterative(self) -> bool:
        """Whether a result may be NaN for want of cycles."""
        return self.is_pls and super().is_iterative

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp, training, weights = namespace(items), self._training(items), self.pair.site_weights
        community, variables = self.pair.tables(training)
        if self.is_pls:
            effort = iterations if self.is_iterative else None
            fit = simpls(community, variables, training, self.n_axes, effort)
            steps = fit.scores[..., None] * fit.response_loadings[:, :, None, :]
        else:
            each = identity(variables.shape[1], weights) * ones((items.shape[0], 1, 1), weights)
            optima, slopes = weighted_averaging(
                community, variables.T.premultiply(each), training, self.deshrinking
            )
            steps = (slopes * community.T.premultiply(optima)).mT[:, None, ...]
        deviations = (
            xp.cumulative_sum(steps, axis=1, include_initial=True) * power(weights, -0.5)[:, None]
        )
        means = variables.right.mT[:, None, ...]
        return xp.reshape((means + deviations) * (1 - training)[..., None], (items.shape[0], -1))
