"""The fits that infer environmental variables from a community: WA and WA-PLS."""

from typing import Any

import pandas as pd

from ordination_xp.core.arrays import power, sum_squares
from ordination_xp.core.weighting import Scale, profiles
from ordination_xp.errors import check_axes
from ordination_xp.fits.base import Fit
from ordination_xp.fits.pls import Pair, PlsFit
from ordination_xp.tables.labels import Names, frame
from ordination_xp.tables.new_rows import new_table
from ordination_xp_backends import Array, namespace, static


class CalibrationFit(Fit):
    """A fit that estimates each variable as an abundance-weighted mean of species coefficients."""

    #: The community as the predictor, and the standardised variables as the response.
    pair: Pair
    #: The means and standard deviations with which the variables were standardised.
    scale: Scale

    def coefficients(self, n_axes: int | None = None) -> Any:
        """Return the species' coefficients, whose abundance-weighted mean is a site's estimate.

        Parameters
        ----------
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (species, variables)
            The coefficients, in the units of the variables.
        """
        values = self.in_units(self._coefficients(n_axes))
        return self._present(values, self.species, self.env_model.names)

    def fitted(self, n_axes: int | None = None) -> Any:
        """Return the estimates of the variables at the training sites.

        Parameters
        ----------
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (sites, variables)
            The estimates, in the units of the variables.
        """
        values = self._estimates(self.pair.predictor.values, n_axes)
        return self._present(self.in_units(values), self.sites, self.env_model.names)

    def predict(self, community: Any, *, n_axes: int | None = None) -> Any:
        """Infer the variables at new sites from their species.

        Parameters
        ----------
        community : DataFrame or array of shape (new sites, species)
            The abundances. The species of a frame are matched by name.
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (new sites, variables)
            The estimates, in the units of the variables.
        """
        abundances, given = new_table(community, self.species, self.placement, "community")
        values = self.in_units(self._estimates(abundances, n_axes))
        return self._present(values, given.rows, self.env_model.names)

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return the tables of `Fit.to_frames` by name, and also "coefficients" and "fitted"."""
        calibration = {"coefficients": self.coefficients(), "fitted": self.fitted()}
        return super().to_frames(scaling) | calibration

    def in_units(self, standardised: Array) -> Array:
        """Take standardised values (..., variables) back to the variables' own units."""
        offsets = self.placement.floats(self.env_model.offsets)
        return standardised * self.scale.spread + self.scale.centre + offsets

    def _coefficients(self, n_axes: int | None) -> Array:
        """Return the coefficients (species, variables) for the standardised variables."""
        raise NotImplementedError

    def _estimates(self, abundances: Any, n_axes: int | None) -> Array:
        """Return standardised estimates (sites, variables) from abundances (sites, species)."""
        return profiles(abundances).times(self._coefficients(n_axes))


class WaPlsFit(CalibrationFit, PlsFit):
    """A weighted averaging partial least squares regression (WA-PLS)."""

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        return ("sites", "species", "env")

    def _coefficients(self, n_axes: int | None) -> Array:
        return self._deviations(self._predictor_species(), n_axes)

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        if kind == "env":
            return self.components.response_loadings.mT, self.env_model.names
        if kind == "sites":
            return self._site_scores() * power(self.singular_values, alpha - 1), self.sites
        return self._predictor_species() * power(self.singular_values, 1 - alpha), self.species


class WaFit(CalibrationFit):
    """Weighted averaging. Each variable is an axis, whose eigenvalue is the optima's variance."""

    #: The optima (species, variables) on the standardised variables.
    standardised_optima: Array
    #: The deshrinking slopes (variables,). Averaging twice shrinks the range of the estimates.
    slopes: Array
    deshrinking: str | None = static()

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        return ("sites", "species")

    @property
    def site_weights(self) -> Any:
        """The weights (sites,) of the sites, which sum to 1."""
        return self._present(self.pair.site_weights, self.sites)

    @property
    def optima(self) -> Any:
        """Each species' abundance-weighted mean of each variable, as (species, variables)."""
        values = self.in_units(self.standardised_optima)
        return self._present(values, self.species, self.env_model.names)

    @property
    def tolerances(self) -> Any:
        """The abundance-weighted standard deviations (species, variables) around the optima."""
        by_species = profiles(self.pair.predictor.values.T)
        # The variance is the mean of the squares less the square of the mean.
        variance = by_species.times(self.pair.response.values**2) - self.standardised_optima**2
        values = power(variance, 0.5) * self.scale.spread
        return self._present(values, self.species, self.env_model.names)

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the printed table, by caption: each variable's eigenvalue, slope and RMSE."""
        errors = self._estimates(self.pair.predictor.values, None) - self.pair.response.values
        rmse = power(sum_squares(errors, 0) / errors.shape[0], 0.5) * self.scale.spread
        columns = namespace(rmse).stack([self.eigenvalues, self.slopes, rmse], axis=1)
        names = ["eigenvalue", "deshrinking slope", "apparent RMSE"]
        return {"Variables": frame(columns, self.env_model.names, names)}

    def _coefficients(self, n_axes: int | None) -> Array:
        check_axes(n_axes, 1)  # each variable is estimated from its one axis
        return self.standardised_optima * self.slopes

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        species = self.standardised_optima * power(self.singular_values, -alpha)
        if kind == "species":
            return species, self.species
        # The transition formula of CA: sites are weighted averages of species, over λ^(1 - α).
        averages = profiles(self.pair.predictor.values).times(species)
        return averages * power(self.singular_values, 2 * alpha - 2), self.sites
