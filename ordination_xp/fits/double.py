"""The fit of a table that is constrained on both sides."""

from typing import Any

from ordination_xp.core.arrays import take_columns
from ordination_xp.errors import check_axes
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp_backends import Array

_PAIRWISE = ("fourth_corner", "community_weighted_means", "species_niche_centroids")


class DoubleConstrainedFit(ConstrainedFit):
    """A dc-CA or a dc-PCA."""

    @property
    def axis_correlations(self) -> Array:
        """(axes,): the fourth-corner correlation of each axis, which dc-CA maximises."""
        self._require_abundances()
        return self.singular_values * 1

    @property
    def fourth_corner(self) -> Any:
        """(variables, traits): fourth-corner correlations; partial ones if there are covariates."""
        self._require_abundances()
        env, traits = self.env_model, self.trait_model
        values = take_columns(self.solution.fourth_corner(), traits.shown())
        values = take_columns(values.mT, env.shown()).mT
        return self._present(values, env.named(env.shown()), traits.named(traits.shown()))

    def community_weighted_means(self) -> Any:
        """Return each site's abundance-weighted means (sites × traits) of the traits."""
        return self._means("traits", self.sites)

    def predict_community_weighted_means(
        self, env: Any, *, covariates: Any = None, n_axes: int | None = None
    ) -> Any:
        """Predict the mean traits (sites × traits) of new sites (Appendix A4 of the paper)."""
        return self._predict_means("env", "traits", env, covariates, n_axes)

    def predict_species_niche_centroids(
        self, traits: Any, *, covariates: Any = None, n_axes: int | None = None
    ) -> Any:
        """Predict the mean environment (species × variables) of new species."""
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
        """Predict abundance over its expectation (sites × species), for new sites or species.

        A new species' overall abundance is unknown, so this ratio is what its traits can tell.
        A side that is not given keeps the fit's own rows.
        """
        self._require_abundances()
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
        return super().figures + _PAIRWISE * self.is_correspondence

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return the main tables by name, as `--out` writes them."""
        own = {name: getattr(self, name) for name in _PAIRWISE * self.is_correspondence}
        return super().to_frames(scaling) | {k: v() if callable(v) else v for k, v in own.items()}

    def _predict_means(
        self, side: str, other: str, table: Any, covariates: Any, n_axes: int | None
    ) -> Any:
        self._require_abundances()
        scores, rows = self._new_combinations(side, table, covariates, 1)
        solution, model = self.side(other)
        count = check_axes(n_axes, self.n_axes)
        means = self._in_units(scores[:, :count] @ solution.arrows(0)[:, :count].mT, other)
        return self._present(means, rows, model.named(model.shown()))

    def _axis_columns(self) -> dict[str, Array]:
        extra = {"correlation": self.axis_correlations} if self.is_correspondence else {}
        return super()._axis_columns() | extra
