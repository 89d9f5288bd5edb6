"""The fit of a table that is constrained on both sides."""

from typing import Any

from ordination_xp.core.arrays import take_columns
from ordination_xp.errors import check_axes
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp_backends import Array, namespace

#: The figures that relate single traits to single variables, which need abundances.
_PAIRWISE_FIGURES = ("fourth_corner", "community_weighted_means", "species_niche_centroids")


class DoubleConstrainedFit(ConstrainedFit):
    """A dc-CA or a dc-PCA: the sites are constrained by variables, and the species by traits."""

    @property
    def axis_correlations(self) -> Array:
        """The fourth-corner correlation (axes,) of each axis, which dc-CA maximises."""
        self._require_abundances()
        # They are the singular values, copied because the fit's own array is read-only.
        return namespace(self.singular_values).astype(self.singular_values, self.dtype, copy=True)

    @property
    def fourth_corner(self) -> Any:
        """The fourth-corner correlations (variables, traits); partial if there are covariates."""
        self._require_abundances()
        env = self.env_model
        traits = self.trait_model
        # Drop the covariates, first from the columns and then from the rows.
        values = take_columns(self.solution.fourth_corner(), traits.shown())
        values = take_columns(values.mT, env.shown()).mT
        return self._present(values, env.named(env.shown()), traits.named(traits.shown()))

    def community_weighted_means(self) -> Any:
        """Return each site's abundance-weighted means of the traits.

        Returns
        -------
        DataFrame or array of shape (sites, traits)
            The means, in the units of the traits.
        """
        return self._means("traits", self.sites)

    def predict_community_weighted_means(
        self, env: Any, *, covariates: Any = None, n_axes: int | None = None
    ) -> Any:
        """Predict the mean traits of new sites from their environment.

        This follows Appendix A4 of ter Braak, Šmilauer & Dray (2018).

        Parameters
        ----------
        env : DataFrame or array of shape (new sites, variables)
            The environment of the new sites.
        covariates : DataFrame or array, optional
            The covariates of the new rows, if the fit took those as a table of their own.
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (new sites, traits)
            The predicted means, in the units of the traits.
        """
        return self._predict_means("env", "traits", env, covariates, n_axes)

    def predict_species_niche_centroids(
        self, traits: Any, *, covariates: Any = None, n_axes: int | None = None
    ) -> Any:
        """Predict the mean environment of new species from their traits.

        Parameters
        ----------
        traits : DataFrame or array of shape (new species, traits)
            The traits of the new species.
        covariates : DataFrame or array, optional
            The covariates of the new rows, if the fit took those as a table of their own.
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (new species, variables)
            The predicted means, in the units of the variables.
        """
        return self._predict_means("traits", "env", traits, covariates, n_axes)

    def predict_ratios(
        self,
        env: Any = None,
        traits: Any = None,
        *,
        env_covariates: Any = None,
        trait_covariates: Any = None,
        n_axes: int | None = None,
    ) -> Any:
        """Predict abundance over its expectation, for new sites, new species or both.

        A new species' overall abundance is unknown, so this ratio is what its traits can tell.

        Parameters
        ----------
        env : DataFrame or array of shape (new sites, variables), optional
            The environment of new sites. By default the fit's own sites are used.
        traits : DataFrame or array of shape (new species, traits), optional
            The traits of new species. By default the fit's own species are used.
        env_covariates, trait_covariates : DataFrame or array, optional
            The covariates of the new rows, if the fit took those as tables of their own.
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (sites, species)
            The contingency ratios, which are 1 where site and species are independent.
        """
        self._require_abundances()
        # At α = 1 the sites carry the singular values and the species do not, so the product of
        # their scores is the fitted ratio less 1.
        sites, rows = self._scores("sites_lc", 1)
        species, columns = self._scores("species_lc", 1)
        if env is not None:
            sites, rows = self._new_combinations("env", env, env_covariates, 1)
        if traits is not None:
            species, columns = self._new_combinations("traits", traits, trait_covariates, 0)
        count = check_axes(n_axes, self.n_axes)
        return self._present(1 + sites[:, :count] @ species[:, :count].mT, rows, columns)

    @property
    def figures(self) -> tuple[str, ...]:
        """The functions of `ox.plots` that draw this fit."""
        if self.is_correspondence:
            return super().figures + _PAIRWISE_FIGURES
        return super().figures

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return a constrained fit's tables by name; a dc-CA adds its correlations and means."""
        tables = super().to_frames(scaling)
        if self.is_correspondence:
            tables["fourth_corner"] = self.fourth_corner
            tables["community_weighted_means"] = self.community_weighted_means()
            tables["species_niche_centroids"] = self.species_niche_centroids()
        return tables

    def _predict_means(
        self, side: str, other: str, table: Any, covariates: Any, n_axes: int | None
    ) -> Any:
        """Predict, for new rows of one side, the weighted means of the other side's variables."""
        self._require_abundances()
        scores, rows = self._new_combinations(side, table, covariates, 1)
        solution, model = self.side(other)
        count = check_axes(n_axes, self.n_axes)
        # The biplot rule: LC scores times the other side's arrows are its standardised means.
        means = self._in_units(scores[:, :count] @ solution.arrows(0)[:, :count].mT, other)
        return self._present(means, rows, model.named(model.shown()))

    def _axis_columns(self) -> dict[str, Array]:
        columns = super()._axis_columns()
        if self.is_correspondence:
            columns["correlation"] = self.axis_correlations
        return columns
