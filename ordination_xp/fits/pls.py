"""Partial least squares (PLS) by SIMPLS: the regression itself, and the fits that rest on it."""

from typing import Any

import numpy as np

from ordination_xp.core.arrays import ones, power, require_memory, sum_squares, take_columns
from ordination_xp.core.folds import Community, Variables, residuals
from ordination_xp.core.lanczos import ITERATION_LIMITS, STEPS
from ordination_xp.core.projection import Side
from ordination_xp.core.simpls import Components, is_small, simpls
from ordination_xp.core.solution import Inertia
from ordination_xp.core.successive import successive_axes
from ordination_xp.core.table import Operator, Table
from ordination_xp.core.weighting import Scale, margins
from ordination_xp.errors import ConvergenceError, check_axes
from ordination_xp.fits.base import Fit
from ordination_xp.fits.rank import count_axes
from ordination_xp.tables.labels import Names
from ordination_xp_backends import (
    Array,
    Record,
    backend_of,
    compiled,
    is_traced,
    map_leaves,
    namespace,
    static,
    to_numpy,
)

#: The axes that a PLS method or CO-CA extracts unless told otherwise.
DEFAULT_AXES = 6
#: If iteration fails, tables with a dimension of at most this size are decomposed directly.
_LARGEST_DIRECT = 1000


class Pair(Record):
    """A predictor and a response at the same sites, with the weights of the sites."""

    predictor: Community | Variables
    response: Community | Variables
    site_weights: Array
    #: The degree of the polynomials that later axes are kept free of.
    detrend: int = static(default=0)
    #: The covariates that are removed from both tables, if there are any.
    covariates: Side | None = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of sites, of the predictor's columns, and of the response's."""
        n_sites, n_predictors = self.predictor.values.shape
        return n_sites, n_predictors, self.response.values.shape[1]

    def workspace(self, *, is_iterative: bool) -> int:
        """Return roughly how many numbers it takes to find one axis of one fold or replicate."""
        if is_iterative:  # the Lanczos vectors, and their small square matrices
            return STEPS * (self.sizes[2] + 3 * STEPS)
        return 4 * min(self.sizes) * sum(self.sizes)  # the matrices of a direct decomposition

    @compiled
    def tables(self, training: Array | None = None) -> tuple[Table, Table]:
        """Return the weighted, centred predictor X and response Y, each with sites as rows.

        `training` is 1 at the training sites of each fold and 0 elsewhere, with the sites last.
        By default there is one fold, of all sites.
        """
        if training is None:
            training = ones(self.site_weights.shape, self.site_weights)
        predictor = self.predictor.table(self.site_weights, training)
        response = self.response.table(self.site_weights, training)
        if self.covariates is None:
            return predictor, response
        basis = self.covariates.covariate_basis
        return residuals(predictor, basis, training), residuals(response, basis, training)

    def whole_tables(self) -> tuple[Table, Table]:
        """Return the two tables of all sites, before any covariates are removed."""
        return self.replace(covariates=None).tables()

    @property
    def most_axes(self) -> int:
        """The largest number of axes that tables of these shapes can have."""
        n_sites, n_columns = self.predictor.values.shape
        # Centring takes one dimension from the sites, and in a community one from the species.
        if isinstance(self.predictor, Community):
            n_columns -= 1
        n_removed = 1 if self.covariates is None else self.covariates.covariate_basis.shape[1]
        rank = int(min(n_sites - n_removed, n_columns))
        if not self.detrend:
            return rank
        # Each axis but the last uses up as many dimensions as its polynomial has terms.
        rank = min(rank, self.response.values.shape[1] - 1)
        return max(rank - 1, 0) // self.detrend + 1


def regress(pair: Pair, n_axes: int | None) -> dict[str, Any]:
    """Run SIMPLS on all sites, and return the fields that every `PlsFit` has."""
    if n_axes is None:
        wanted = min(DEFAULT_AXES, pair.most_axes)
    else:
        wanted = check_axes(n_axes, pair.most_axes)
    predictor, response = pair.tables()
    components = converged_components(predictor, response, wanted, pair.site_weights, pair.detrend)
    # The data may hold fewer axes than their shapes allow.
    count = count_axes(components.eigenvalues, n_axes)
    components = map_leaves(lambda by_axis: by_axis[:count, ...], components)

    total = available = response.total_squares()
    if pair.covariates is not None:
        total = pair.whole_tables()[1].total_squares()
    # The site scores are orthonormal, so the squared loadings add up to the fitted inertia.
    constrained = sum_squares(components.response_loadings)
    conditional = total - available
    residual = power(available - constrained, 1)  # rounding must not make it negative
    return {
        "pair": pair,
        "components": components,
        "singular_values": power(components.eigenvalues, 0.5),
        "inertia": Inertia(total, constrained, conditional, residual),
    }


def converged_components(
    predictor: Operator, response: Operator, n_axes: int, weights: Array, detrend: int = 0
) -> Components:
    """Run SIMPLS on one pair of tables, with more iterations until every axis has converged.

    Both tables have the sites as rows, and `weights` (sites,) are the weights of those.
    """
    backend = backend_of(weights)
    root_weights = power(weights, 0.5)[None, None, :]  # a batch of one regression
    # Traced values cannot be checked for convergence, so they too are decomposed directly.
    if is_small(predictor, response) or is_traced(predictor, response):
        return _components(root_weights, predictor, response, n_axes, detrend, None)
    for iterations in ITERATION_LIMITS:
        limit = backend.variable(iterations)
        components = _components(root_weights, predictor, response, n_axes, detrend, limit)
        # An axis that has not converged has NaN for its eigenvalue.
        if np.isfinite(to_numpy(components.eigenvalues)).all():
            return components
    if min(*predictor.shape, response.shape[1]) <= _LARGEST_DIRECT:
        return _components(root_weights, predictor, response, n_axes, detrend, None)
    raise ConvergenceError("SIMPLS did not converge: many axes are nearly equally strong.")


@compiled
def _components(
    root_weights: Array,
    predictor: Operator,
    response: Operator,
    n_axes: int,
    detrend: int,
    iterations: Array | None,
) -> Components:
    """Extract the axes of one regression; by direct decomposition if `iterations` is None.

    `root_weights` (1, 1, sites) are shaped as a batch of one; the result has no batch dimension.
    """
    if detrend:
        tables = (predictor, response)
        components = successive_axes(tables, root_weights, n_axes, detrend, iterations)
    else:
        all_sites = namespace(root_weights).ones_like(root_weights)
        components = simpls(predictor, response, all_sites, n_axes, iterations)
    return map_leaves(lambda batch: batch[0, ...], components)


class PlsFit(Fit):
    """A PLS regression. Its eigenvalues are the squared covariances that the axes maximise."""

    pair: Pair
    components: Components

    @property
    def site_weights(self) -> Any:
        """The weights (sites,) of the sites, which sum to 1."""
        return self._present(self.pair.site_weights, self.sites)

    @property
    def explained(self) -> Array:
        """The share (axes,) of the response's inertia that each axis fits."""
        return sum_squares(self.components.response_loadings, 1) / self.inertia.total

    @property
    def explained_response(self) -> Array:
        """The share (axes,) of the response's inertia that each axis fits, as `explained`."""
        return self.explained

    @property
    def explained_predictor(self) -> Array:
        """The share (axes,) of the predictor's inertia that each axis fits."""
        predictor, _ = self.pair.whole_tables()
        total = predictor.total_squares()
        return sum_squares(self.components.predictor_loadings, 1) / total

    def _site_scores(self) -> Array:
        """Return the predictor's site scores (sites, axes), with weighted sum of squares 1."""
        return self.components.scores.mT * power(self.pair.site_weights, -0.5)[:, None]

    def _deviations(self, scores: Array, n_axes: int | None) -> Array:
        """Predict rows of the centred response Y from scores (rows, axes), without row weights."""
        count = check_axes(n_axes, self.n_axes)
        loadings = self.components.response_loadings
        n_rows = scores.shape[0]
        n_columns = loadings.shape[1]
        task = f"A table of {n_rows:,} × {n_columns:,} predictions"
        # Leave room for the table and for two copies, made as it is taken back to its units.
        require_memory(3 * n_rows * n_columns, scores, task, "Predict fewer sites.")
        return scores[:, :count] @ loadings[:count, :]

    def _predictor_species(self) -> Array:
        """Return the scores (predictor species, axes) whose weighted averages are site scores."""
        predictor, _ = self.pair.tables()
        return self.components.weights.mT * predictor.column_scale[:, None]

    def _axis_columns(self) -> dict[str, Array]:
        return super()._axis_columns() | {"predictor percent": 100 * self.explained_predictor}


class CommunityPlsFit(PlsFit):
    """A PLS regression whose response is a community."""

    def fitted(self, n_axes: int | None = None) -> Any:
        """Return the fitted abundances, by Eq. 11 of ter Braak & Schaffers (2004).

        Parameters
        ----------
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (sites, species)
            The fitted abundances, which have the observed site totals and may be negative.
        """
        totals = margins(self.pair.response.values)[0]
        side = self.pair.covariates
        covariates = None if side is None else side.unweighted(side.covariate_basis)
        values = self._shares(self._site_scores(), n_axes, covariates) * totals[:, None]
        return self._present(values, self.sites, self.species)

    def _shares(self, scores: Array, n_axes: int | None, covariates: Array | None = None) -> Array:
        """Return the species' shares (sites, species) that site scores (sites, axes) predict.

        `covariates` are those sites' rows of the covariates' basis, not weighted.
        """
        _, response = self.pair.whole_tables()
        deviations = self._deviations(scores, n_axes)
        if self.pair.covariates is not None:
            slopes = response.premultiply(self.pair.covariates.covariate_basis.mT)
            deviations = deviations + covariates @ slopes
        # With k the species' weights, a row of Y is (shares - k) / √k, so shares = √k (√k + row).
        root_weights = response.right[:, 0]  # √k, which centring has subtracted
        return root_weights * (root_weights + deviations)

    def _response_species(self) -> Array:
        """Return the response species' scores (species, axes): their loadings over √weight."""
        _, response = self.pair.tables()
        return self.components.response_loadings.mT * response.column_scale[:, None]

    def _response_sites(self) -> Array:
        """Return the sites' weighted averages (sites, axes) of the response species' scores."""
        _, response = self.pair.tables()
        averages = response.times(self.components.response_loadings.mT)
        return averages * power(self.pair.site_weights, -0.5)[:, None]


class CcaPlsFit(CommunityPlsFit):
    """A CCA-PLS. Its scores scale as a CCA's do, with the inertia that each axis fits."""

    scale: Scale

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        return ("sites", "species", "sites_lc", "env")

    def coefficients(self, n_axes: int | None = None) -> Any:
        """Return the regression coefficients of the species on the standardised variables.

        Parameters
        ----------
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (variables, species)
            The change in each species' contingency ratio for one standard deviation of a variable.
        """
        count = check_axes(n_axes, self.n_axes)
        values = self.components.weights[:count, :].mT @ self._response_species()[:, :count].mT
        return self._present(values, self.env_model.names, self.species)

    def predict(self, env: Any, *, n_axes: int | None = None) -> Any:
        """Predict the shares of the species at new sites.

        Parameters
        ----------
        env : DataFrame or array of shape (new sites, variables)
            The environment of the new sites.
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (new sites, species)
            Each row sums to 1; multiply it by a total for abundances.
        """
        variables, given = self.env_model.encode_new(env, None, self.placement)
        scores = self.scale.apply(variables) @ self.components.weights.mT
        return self._present(self._shares(scores, n_axes), given.rows, self.species)

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        # The root of the inertia that an axis fits takes the part of a CCA's singular value.
        spread = power(sum_squares(self.components.response_loadings, 1), 0.5)
        if kind == "sites_lc":
            return self._site_scores() * power(spread, alpha), self.sites
        if kind == "sites":
            return self._response_sites() * power(spread, alpha - 2), self.sites
        if kind == "species":
            return self._response_species() * power(spread, -alpha), self.species
        loadings = take_columns(self.components.predictor_loadings, self.env_model.shown())
        return loadings.mT * power(spread, alpha), self.env_model.names
