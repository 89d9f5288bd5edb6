"""What the fits that rest on SIMPLS share, and those whose response is a community."""

from typing import Any

import numpy as np

from ordination_xp.core.arrays import ones, power, require_memory, sum_squares, take_columns
from ordination_xp.core.folds import Community, Variables
from ordination_xp.core.lanczos import ITERATION_LIMITS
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
    static,
    to_numpy,
)

#: The axes that a PLS method or CO-CA extracts unless told otherwise.
DEFAULT_AXES = 6


class Pair(Record):
    """A predictor and a response at the same sites, and the weights of those."""

    predictor: Community | Variables
    response: Community | Variables
    site_weights: Array
    #: The degree of the polynomials that later axes are kept free of.
    detrend: int = static(default=0)

    @compiled
    def tables(self, training: Array | None = None) -> tuple[Table, Table]:
        """Return X and Y, as made from all sites or from the training sites of each fold."""
        training = (
            ones(self.site_weights.shape, self.site_weights) if training is None else training
        )
        return (
            self.predictor.table(self.site_weights, training),
            self.response.table(self.site_weights, training),
        )

    @property
    def most_axes(self) -> int:
        """The highest rank that the predictor can have."""
        n_sites, n_columns = self.predictor.values.shape
        most = int(min(n_sites - 1, n_columns - isinstance(self.predictor, Community)))
        if not self.detrend:
            return most
        return max(min(most, self.response.values.shape[1] - 1) - 1, 0) // self.detrend + 1


def regress(pair: Pair, n_axes: int | None) -> dict[str, Any]:
    """Run SIMPLS on all sites, and return the fields that every `PlsFit` has."""
    wanted = (
        check_axes(n_axes, pair.most_axes)
        if n_axes is not None
        else min(DEFAULT_AXES, pair.most_axes)
    )
    predictor, response = pair.tables()
    components = converged_components(predictor, response, wanted, pair.site_weights, pair.detrend)
    count = count_axes(components.eigenvalues, n_axes)
    components = map_leaves(lambda part: part[:count, ...], components)
    total, constrained = response.total_squares(), sum_squares(components.response_loadings)
    return {
        "pair": pair,
        "components": components,
        "singular_values": power(components.eigenvalues, 0.5),
        "inertia": Inertia(total, constrained, 0 * total, power(total - constrained, 1)),
    }


def converged_components(
    predictor: Operator, response: Operator, n_axes: int, weights: Array, detrend: int = 0
) -> Components:
    """Run SIMPLS on one pair of tables, with more effort until every axis has converged."""
    backend, roots = backend_of(weights), power(weights, 0.5)[None, None, :]
    if is_small(predictor, response) or is_traced(predictor, response):
        return _components(roots, predictor, response, n_axes, detrend, None)
    for iterations in ITERATION_LIMITS:
        components = _components(
            roots, predictor, response, n_axes, detrend, backend.variable(iterations)
        )
        if np.isfinite(to_numpy(components.eigenvalues)).all():
            return components
    if min(*predictor.shape, response.shape[1]) <= 1000:
        return _components(roots, predictor, response, n_axes, detrend, None)
    raise ConvergenceError("SIMPLS did not converge: many axes are nearly equally strong.")


@compiled
def _components(
    roots: Array,
    predictor: Operator,
    response: Operator,
    n_axes: int,
    detrend: int,
    iterations: Array | None,
) -> Components:
    if detrend:
        components = successive_axes((predictor, response), roots, n_axes, detrend, iterations)
    else:
        components = simpls(predictor, response, 1 + 0 * roots, n_axes, iterations)
    return map_leaves(lambda part: part[0, ...], components)


class PlsFit(Fit):
    """A PLS regression. Its eigenvalues are the squared covariances that the axes maximise."""

    pair: Pair
    components: Components

    @property
    def site_weights(self) -> Any:
        """(sites,), summing to 1."""
        return self._present(self.pair.site_weights, self.sites)

    @property
    def explained(self) -> Array:
        """(axes,): the share of the response's inertia that each axis fits."""
        return sum_squares(self.components.response_loadings, 1) / self.inertia.total

    @property
    def explained_response(self) -> Array:
        """The same as `explained`."""
        return self.explained

    @property
    def explained_predictor(self) -> Array:
        """(axes,): the share of the predictor's inertia that each axis fits."""
        total = self.pair.tables()[0].total_squares()
        return sum_squares(self.components.predictor_loadings, 1) / total

    def _site_scores(self) -> Array:
        """Return the predictor's site scores, with weighted sum of squares 1."""
        return self.components.scores.mT * power(self.pair.site_weights, -0.5)[:, None]

    def _deviations(self, scores: Array, n_axes: int | None) -> Array:
        """Return the rows of Y, less their weight, that site scores predict."""
        count, loadings = check_axes(n_axes, self.n_axes), self.components.response_loadings
        task = f"A table of {scores.shape[0]:,} × {loadings.shape[1]:,} predictions"
        require_memory(
            3 * scores.shape[0] * loadings.shape[1], scores, task, "Predict fewer sites."
        )
        return scores[:, :count] @ loadings[:count, :]

    def _predictor_species(self) -> Array:
        return self.components.weights.mT * self.pair.tables()[0].column_scale[:, None]

    def _axis_columns(self) -> dict[str, Array]:
        return super()._axis_columns() | {"predictor percent": 100 * self.explained_predictor}


class CommunityPlsFit(PlsFit):
    """A PLS regression whose response is a community."""

    def fitted(self, n_axes: int | None = None) -> Any:
        """Return fitted abundances (sites × species); Eq. 11 of ter Braak & Schaffers (2004)."""
        totals = margins(self.pair.response.values)[0]
        values = self._shares(self._site_scores(), n_axes) * totals[:, None]
        return self._present(values, self.sites, self.species)

    def _shares(self, scores: Array, n_axes: int | None) -> Array:
        root_weights = self.pair.tables()[1].right[:, 0]
        return root_weights * (root_weights + self._deviations(scores, n_axes))

    def _response_species(self) -> Array:
        return self.components.response_loadings.mT * self.pair.tables()[1].column_scale[:, None]

    def _response_sites(self) -> Array:
        averages = self.pair.tables()[1].times(self.components.response_loadings.mT)
        return averages * power(self.pair.site_weights, -0.5)[:, None]


class CcaPlsFit(CommunityPlsFit):
    """A CCA-PLS. Its scores scale as a CCA's do, with the inertia that each axis fits."""

    scale: Scale

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        return ("sites", "species", "sites_lc", "env")

    def coefficients(self, n_axes: int | None = None) -> Any:
        """Return the change in each contingency ratio (variables × species) for one SD."""
        count = check_axes(n_axes, self.n_axes)
        values = self.components.weights[:count, :].mT @ self._response_species()[:, :count].mT
        return self._present(values, self.env_model.names, self.species)

    def predict(self, env: Any, *, n_axes: int | None = None) -> Any:
        """Predict the species' shares (sites × species) at new sites; each row sums to 1."""
        variables, given = self.env_model.encode_new(env, None, self.placement)
        scores = self.scale.apply(variables) @ self.components.weights.mT
        return self._present(self._shares(scores, n_axes), given.rows, self.species)

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        spread = power(sum_squares(self.components.response_loadings, 1), 0.5)
        if kind == "sites_lc":
            return self._site_scores() * power(spread, alpha), self.sites
        if kind == "sites":
            return self._response_sites() * power(spread, alpha - 2), self.sites
        if kind == "species":
            return self._response_species() * power(spread, -alpha), self.species
        loadings = take_columns(self.components.predictor_loadings, self.env_model.shown())
        return loadings.mT * power(spread, alpha), self.env_model.names
