"""The fits of co-correspondence analysis. Equations are those of ter Braak & Schaffers (2004)."""

from typing import Any, NoReturn

from ordination_xp.core.arrays import power, sum_squares
from ordination_xp.core.decomposition import Axes
from ordination_xp.core.weighting import correlations, profiles
from ordination_xp.errors import InputError, a_few, check_axes, check_choice
from ordination_xp.fits.base import SCALINGS, Fit
from ordination_xp.fits.pls import CommunityPlsFit, Pair
from ordination_xp.tables.labels import Labels, Names
from ordination_xp.tables.new_rows import new_table
from ordination_xp_backends import Array, namespace, static


class CocaFit(Fit):
    """Either form of CO-CA. `species` are the response's."""

    predictor_species: Labels = static()
    pair: Pair

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        parts = "sites", "species", "loadings"
        return tuple(f"{role}_{part}" for part in parts for role in ("response", "predictor"))

    @property
    def dropped_predictor_species(self) -> list[Any]:
        """The labels, or positions, of the predictor species that were left out."""
        return self.predictor_species.dropped

    @property
    def site_weights(self) -> Any:
        """(sites,): r₀, summing to 1."""
        return self._present(self.pair.site_weights, self.sites)

    @property
    def axis_correlations(self) -> Array:
        """(axes,): the weighted correlation of the two sets of site scores."""
        first, second = (self._plain_scores(f"{role}_sites") for role in ("response", "predictor"))
        matrix = correlations(first, second, self.pair.site_weights)
        return namespace(matrix).linalg.diagonal(matrix)

    def scores(
        self,
        kind: str,
        scaling: str = "sites",
        *,
        alpha: float | None = None,
        n_axes: int | None = None,
    ) -> Any:
        """Return one kind of score, with a column for each axis.

        In the default scaling, sites are weighted averages of their species (Eq. 1). "benzecri"
        multiplies the species by the fourth root of the eigenvalue, and leaves the sites.
        "symmetric" does that and divides the sites by it; "species" uses the square root.
        """
        check_choice("scaling", scaling, (*SCALINGS, "benzecri"))
        if scaling == "benzecri":
            scaling = "sites" if str(kind).endswith("sites") else "symmetric"
        return super().scores(kind, scaling, alpha=alpha, n_axes=n_axes)

    def _plain_scores(self, kind: str) -> Array:
        raise NotImplementedError

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        if kind.endswith("sites"):
            return self._plain_scores(kind) * power(self.singular_values, alpha - 1), self.sites
        names = self.species if kind.startswith("response") else self.predictor_species
        return self._plain_scores(kind) * power(self.singular_values, 1 - alpha), names

    def _size(self) -> str:
        counts = len(self.sites), len(self.species), len(self.predictor_species)
        return "{:,} sites, {:,} response and {:,} predictor species".format(*counts)

    def _details(self) -> list[str]:
        dropped = self.dropped_predictor_species
        lines = [f"Detrended by polynomials of degree {self.pair.detrend}"] * bool(
            self.pair.detrend
        )
        return lines + [f"Dropped predictor species: {a_few(dropped)}"] * bool(dropped)

    def _axis_columns(self) -> dict[str, Array]:
        return super()._axis_columns() | {"correlation": self.axis_correlations}


class PredictiveCocaFit(CocaFit, CommunityPlsFit):
    """A predictive CO-CA."""

    def coefficients(self, n_axes: int | None = None) -> Any:
        """Return B (predictor × response species): a profile times B is the ratios less 1."""
        count = check_axes(n_axes, self.n_axes)
        values = self._predictor_species()[:, :count] @ self._response_species()[:, :count].mT
        return self._present(values, self.predictor_species, self.species)

    def predict(self, predictor: Any, *, n_axes: int | None = None) -> Any:
        """Predict the response species' shares (sites × species) at new sites.

        Each row sums to 1; multiply by a total for abundances. Predictor species are matched by
        name: one that is not listed counts as absent, and an unknown one is named in a warning.
        """
        values, given = new_table(predictor, self.predictor_species, self.placement, "predictor")
        shares = self._shares(profiles(values).times(self._predictor_species()), n_axes)
        return self._present(shares, given.rows, self.species)

    def _plain_scores(self, kind: str) -> Array:
        if kind == "predictor_loadings":
            scale = self.pair.tables()[0].column_scale
            return self.components.predictor_loadings.mT * scale[:, None]
        return {
            "response_sites": self._response_sites,
            "predictor_sites": self._site_scores,
            "response_species": self._response_species,
            "response_loadings": self._response_species,
            "predictor_species": self._predictor_species,
        }[kind]()


class SymmetricCocaFit(CocaFit):
    """A symmetric CO-CA. `inertia.total` is the sum of all its eigenvalues."""

    cross_axes: Axes

    @property
    def explained_response(self) -> Array:
        """(axes,): the share of the response's inertia that each axis shows."""
        return self._explained("response")

    @property
    def explained_predictor(self) -> Array:
        """(axes,): the share of the predictor's inertia that each axis shows."""
        return self._explained("predictor")

    def fitted(self, predictor: Any = None, n_axes: int | None = None) -> NoReturn:
        """Refuse: the symmetric form is no regression."""
        raise InputError(
            hint='Symmetric CO-CA does not predict; fit it with `method="predictive"`.'
        )

    predict = coefficients = fitted

    def _role(self, role: str) -> tuple[Any, Array]:
        predictor, response = self.pair.tables()
        axes = self.cross_axes
        return (response, axes.columns) if role == "response" else (predictor, axes.rows)

    def _explained(self, role: str) -> Array:
        table, vectors = self._role(role)
        return sum_squares(table.times(vectors), 0) / table.total_squares()

    def _plain_scores(self, kind: str) -> Array:
        role, what = kind.split("_")
        table, vectors = self._role(role)
        if what == "species":
            return vectors * table.column_scale[:, None]  # Eq. 9
        sites = table.times(vectors)
        if what == "sites":
            return sites * power(self.pair.site_weights, -0.5)[:, None]
        loadings = table.T.times(sites) * power(sum_squares(sites, 0), -1)
        return loadings * table.column_scale[:, None]

    def _axis_columns(self) -> dict[str, Array]:
        shown = {
            f"{role} percent": 100 * self._explained(role) for role in ("response", "predictor")
        }
        return super()._axis_columns() | shown
