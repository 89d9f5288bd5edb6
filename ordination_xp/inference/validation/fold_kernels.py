"""The prediction errors of a batch of folds, each refitted without its own sites."""

from ordination_xp.core.arrays import identity, ones, positions, power, sum_squares
from ordination_xp.core.folds import Variables, weighted_averaging
from ordination_xp.core.simpls import is_small, reduced_rank, simpls
from ordination_xp.core.successive import successive_axes
from ordination_xp.core.table import Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.fits.pls import Pair
from ordination_xp_backends import Array, Record, backend_of, compiled, namespace, static


class FoldNumbers(Record):
    """The numbers of the folds, in batches. A number past the last fold leaves out nothing."""

    #: Any array on the device where the numbers are needed.
    template: Array

    def draw(self, start: int, size: int) -> Array:
        """Return the numbers (size, 1) from `start` on."""
        # As a variable, `start` can change without a new compilation.
        return self._draw(backend_of(self.template).variable(start), size)

    @compiled
    def _draw(self, start: Array, size: int) -> Array:
        return positions(size, self.template)[:, None] + start


class FoldKernel(Kernel):
    """The base of the kernels that refit a predictor and a response table without each fold.

    A fold's results are 0 outside its own sites, so those of all folds can simply be summed.

    Attributes
    ----------
    pair : Pair
        The two tables, and the site weights.
    folds : array of shape (sites,)
        The fold that leaves out each site.
    n_axes : int
        There are results for 0, 1, ... up to this many axes.
    is_direct : bool
        Whether to decompose and never iterate, as differentiation needs.
    """

    pair: Pair
    folds: Array
    n_axes: int = static()
    is_direct: bool = static()

    @property
    def is_iterative(self) -> bool:
        """Whether the axes are found by iteration, which gives NaN if it has not converged."""
        return not (
            self.is_direct or is_small(self.pair.predictor.values, self.pair.response.values)
        )

    def _training(self, items: Array) -> Array:
        """Return (batch, 1, sites), which is 0 at the sites that each fold leaves out, else 1."""
        is_kept = self.folds != items[:, None, :]
        return namespace(items).astype(is_kept, self.pair.site_weights.dtype)

    def numbers_per_item(self) -> int:
        sizes = self.pair.sizes
        workspace = self.pair.workspace(is_iterative=self.is_iterative)
        per_axis = 8 * sum(sizes)  # a few copies of the scores and the loadings
        if isinstance(self.pair.response, Variables):  # a calibration also keeps its estimates
            n_sites, _, n_responses = sizes
            per_axis += 3 * n_sites * n_responses
        return int(workspace + (self.n_axes + 1) * per_axis)


class CommunityErrors(FoldKernel):
    """The squared errors, in inertia, with which each fold predicts the community left out.

    A row of results is a flattened (1 + axes, sites + species): the errors summed by site and then
    by species, with 0, 1, ... axes.

    Attributes
    ----------
    guesses : array of shape (axes, species), or None
        The response loadings of the fit to all sites, from which each fold's iteration starts.
    leaves_one : bool
        Whether every fold leaves out a single site, which allows a faster form.
    """

    guesses: Array | None
    leaves_one: bool = static(default=False)

    @property
    def _is_orthonormal(self) -> bool:
        """Whether each fold makes the predictors orthonormal, as a CCA does."""
        predictor = self.pair.predictor
        return isinstance(predictor, Variables) and predictor.form == "orthonormal"

    @property
    def is_iterative(self) -> bool:
        """Whether the axes are found by iteration, which those of a CCA never are."""
        return not self._is_orthonormal and super().is_iterative

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp = namespace(items)
        training = self._training(items)
        is_left_out = 1 - training
        predictor, response = self.pair.tables(training)
        effort = iterations if self.is_iterative else None
        if self.pair.detrend:
            roots = training * power(self.pair.site_weights, 0.5)
            fit = successive_axes(
                (predictor, response), roots, self.n_axes, self.pair.detrend, effort
            )
        elif self._is_orthonormal:
            fit = reduced_rank(predictor, response, training, self.n_axes)
        else:
            cross = None
            if self.leaves_one and self.pair.covariates is None:
                cross = _cross_without_one_site(predictor, response, is_left_out)
            fit = simpls(predictor, response, training, self.n_axes, effort, self.guesses, cross)

        left_out = response.scaled(is_left_out)
        scores = fit.scores * is_left_out
        by_site = squared_errors(left_out.T, fit.response_loadings, scores)
        by_species = squared_errors(left_out, scores, fit.response_loadings)
        errors = xp.reshape(xp.concat([by_site, by_species], axis=2), (items.shape[0], -1))
        # A fold that has not converged has a NaN eigenvalue. Passing that on to its errors has the
        # fold run again with more iterations.
        nan_if_unconverged = 0 * fit.eigenvalues[:, -1:]
        return errors + nan_if_unconverged


def _cross_without_one_site(predictor: Table, response: Table, is_left_out: Array) -> Table | None:
    """Return Xᵀ Y without the site in `is_left_out` (batch, 1, sites); None if that is slower.

    Apart from their column scales, the tables of all folds are X = A − c aᵀ and Y = B − c bᵀ with
    the same A, B and root site weights c. So, without the site whose rows are x and y,

        Xᵀ Y = Aᵀ B − (Aᵀ c) bᵀ − a (Yᵀ c)ᵀ − x yᵀ,

    and the one large product Aᵀ B serves every fold.
    """
    n_sites, n_predictors = predictor.shape
    n_responses = response.shape[1]
    has_shared_rows = predictor.row_scale.ndim == response.row_scale.ndim == 1
    is_larger_than_tables = n_predictors * n_responses > n_sites * (n_predictors + n_responses)
    if not has_shared_rows or predictor.is_sparse or response.is_sparse or is_larger_than_tables:
        return None

    xp = namespace(is_left_out)
    roots = predictor.left.mT + xp.zeros_like(is_left_out)  # c, repeated for each fold
    shared = (predictor.values.mT * (predictor.row_scale * response.row_scale)) @ response.values
    # Aᵀ c = Xᵀ c + a cᵀ c
    means = predictor.premultiply(roots) + predictor.right.mT * sum_squares(predictor.left)
    left = xp.concat([means, predictor.right.mT, predictor.premultiply(is_left_out)], axis=1)
    right = xp.concat(
        [response.right.mT, response.premultiply(roots), response.premultiply(is_left_out)], axis=1
    )
    return Table(shared, predictor.column_scale, response.column_scale, left.mT, right.mT)


def squared_errors(table: Table, rows: Array, columns: Array) -> Array:
    """Return each column's squared errors (batch, 1 + axes, columns) with 0, 1, ... axes.

    Axis a predicts the table by the outer product of its row scores tₐ, in `rows`
    (batch, axes, rows), and its column scores qₐ, in `columns` (batch, axes, columns). Adding that
    axis changes the squared error of a column y by

        qₐ (qₐ tₐᵀ tₐ + 2 Σ qᵢ tᵢᵀ tₐ − 2 tₐᵀ y),  summed over the earlier axes i,

    so no table of predictions is ever formed.
    """
    xp = namespace(rows)
    products = rows @ rows.mT
    overlaps = xp.tril(products) + xp.tril(products, k=-1)  # the diagonal once, the rest twice
    changes = columns * (overlaps @ columns - 2 * table.premultiply(rows))
    return xp.cumulative_sum(xp.concat([table.column_squares(), changes], axis=1), axis=1)


class Estimates(FoldKernel):
    """The standardised variables that WA or WA-PLS infers for the sites left out.

    A row of results is a flattened (1 + axes, sites, variables). With 0 axes, the estimate is the
    mean of the training sites.
    """

    is_pls: bool = static()
    deshrinking: str | None = static()

    @property
    def is_iterative(self) -> bool:
        """Whether the axes are found by iteration, which plain weighted averaging never needs."""
        return self.is_pls and super().is_iterative

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp = namespace(items)
        training = self._training(items)
        weights = self.pair.site_weights
        community, variables = self.pair.tables(training)

        # `steps` (batch, axes, sites, variables) is what each axis adds, times √weight.
        if self.is_pls:
            effort = iterations if self.is_iterative else None
            fit = simpls(community, variables, training, self.n_axes, effort)
            steps = fit.scores[..., None] * fit.response_loadings[:, :, None, :]
        else:
            # Multiplying by the identity forms each fold's table of centred variables.
            identities = identity(variables.shape[1], weights) * ones(
                (items.shape[0], 1, 1), weights
            )
            optima, slopes = weighted_averaging(
                community, variables.T.premultiply(identities), training, self.deshrinking
            )
            steps = (slopes * community.T.premultiply(optima)).mT[:, None, ...]
        deviations = (
            xp.cumulative_sum(steps, axis=1, include_initial=True) * power(weights, -0.5)[:, None]
        )
        means = variables.right.mT[:, None, ...]  # what centring has subtracted
        return xp.reshape((means + deviations) * (1 - training)[..., None], (items.shape[0], -1))
