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
    """A co-correspondence analysis (CO-CA) of either form. `species` are those of the response."""

    predictor_species: Labels = static()
    pair: Pair

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        return (
            "response_sites",
            "predictor_sites",
            "response_species",
            "predictor_species",
            "response_loadings",
            "predictor_loadings",
        )

    @property
    def dropped_predictor_species(self) -> list[Any]:
        """The labels, or positions, of the predictor species that were left out."""
        return self.predictor_species.dropped

    @property
    def site_weights(self) -> Any:
        """The weights (sites,) that both communities share, r₀ in the paper; they sum to 1."""
        return self._present(self.pair.site_weights, self.sites)

    @property
    def axis_correlations(self) -> Array:
        """The weighted correlation (axes,) between the site scores of the two communities."""
        response = self._plain_scores("response_sites")
        predictor = self._plain_scores("predictor_sites")
        matrix = correlations(response, predictor, self.pair.site_weights)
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

        Parameters
        ----------
        kind : str
            One of `fit.kinds`, such as "response_sites" or "predictor_species".
        scaling : {"sites", "species", "symmetric", "benzecri"}, default "sites"
            By default, sites are weighted averages of their species (Eq. 1). "benzecri" multiplies
            the species by the fourth root of the eigenvalue, and leaves the sites. "symmetric"
            does that and divides the sites by it; "species" does the same with the square root.
        alpha : float, optional
            Any α from 0 to 1, in place of `scaling`.
        n_axes : int, optional
            Return only this many of the first axes.

        Returns
        -------
        DataFrame or array
            The scores, with a row for each site or species.
        """
        check_choice("scaling", scaling, (*SCALINGS, "benzecri"))
        if scaling == "benzecri":
            # No single α gives this scaling: the sites have α = 1, and the species α = ½.
            scaling = "sites" if str(kind).endswith("sites") else "symmetric"
        return super().scores(kind, scaling, alpha=alpha, n_axes=n_axes)

    def _plain_scores(self, kind: str) -> Array:
        """Return one kind of score (rows, axes) in the default scaling, α = 1."""
        raise NotImplementedError

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        if kind.endswith("sites"):
            return self._plain_scores(kind) * power(self.singular_values, alpha - 1), self.sites
        names = self.species if kind.startswith("response") else self.predictor_species
        return self._plain_scores(kind) * power(self.singular_values, 1 - alpha), names

    def _size(self) -> str:
        return (
            f"{len(self.sites):,} sites, {len(self.species):,} response and "
            f"{len(self.predictor_species):,} predictor species"
        )

    def _details(self) -> list[str]:
        lines = []
        if self.pair.covariates is not None:
            names = [term.name for term in self.env_model.terms(covariates=True)]
            lines.append(f"Removed from both communities: {' + '.join(names)}")
        if self.pair.detrend:
            lines.append(f"Detrended by polynomials of degree {self.pair.detrend}")
        if self.dropped_predictor_species:
            lines.append(f"Dropped predictor species: {a_few(self.dropped_predictor_species)}")
        return lines

    def _axis_columns(self) -> dict[str, Array]:
        return super()._axis_columns() | {"correlation": self.axis_correlations}


class PredictiveCocaFit(CocaFit, CommunityPlsFit):
    """A predictive CO-CA: a PLS regression of one community on another."""

    def _details(self) -> list[str]:
        return [
            *super()._details(),
            "Eigenvalues are squared covariances; percentages are of each community's inertia",
        ]

    def coefficients(self, n_axes: int | None = None) -> Any:
        """Return the regression coefficients of the response species on the predictor species.

        Parameters
        ----------
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (predictor species, response species)
            A site's shares of the predictor species, times this matrix, give the response's
            contingency ratios (abundance over its expectation) less 1.
        """
        count = check_axes(n_axes, self.n_axes)
        values = self._predictor_species()[:, :count] @ self._response_species()[:, :count].mT
        return self._present(values, self.predictor_species, self.species)

    def predict(self, predictor: Any, *, n_axes: int | None = None, covariates: Any = None) -> Any:
        """Predict the shares of the response species at new sites.

        Parameters
        ----------
        predictor : DataFrame or array of shape (new sites, predictor species)
            The abundances. The species of a frame are matched by name: one that is not listed
            counts as absent, and an unknown one is named in a warning.
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.
        covariates : DataFrame or array of shape (new sites, covariates), optional
            The covariates of the new sites, which a fit with covariates needs.

        Returns
        -------
        DataFrame or array of shape (new sites, response species)
            Each row sums to 1; multiply it by a total for abundances.
        """
        values, given = new_table(predictor, self.predictor_species, self.placement, "predictor")
        scores = profiles(values).times(self._predictor_species())
        side = self.pair.covariates
        if (side is None) != (covariates is None):
            raise InputError(hint="Give `covariates=` if, and only if, the fit has covariates.")
        if side is None:
            return self._present(self._shares(scores, n_axes), given.rows, self.species)
        variables = self.env_model.encode_beside(
            predictor, covariates, None, self.placement, "sites"
        )
        rows, _ = side.new_bases(variables)
        slopes = self.pair.whole_tables()[0].premultiply(side.covariate_basis.mT)
        scores = scores - rows @ (slopes @ self.components.weights.mT)
        return self._present(self._shares(scores, n_axes, rows), given.rows, self.species)

    def _plain_scores(self, kind: str) -> Array:
        if kind == "response_sites":
            return self._response_sites()
        if kind == "predictor_sites":
            return self._site_scores()
        if kind in ("response_species", "response_loadings"):
            # In a PLS regression the scores of the response species are their loadings.
            return self._response_species()
        if kind == "predictor_species":
            return self._predictor_species()
        predictor, _ = self.pair.tables()
        return self.components.predictor_loadings.mT * predictor.column_scale[:, None]


class SymmetricCocaFit(CocaFit):
    """A symmetric CO-CA. `inertia.total` is the sum of all its eigenvalues."""

    #: The singular vectors of Xᵀ Y: its rows are the predictor species, its columns the response's.
    cross_axes: Axes

    @property
    def explained_response(self) -> Array:
        """The share (axes,) of the response's inertia that each axis shows."""
        return self._explained("response")

    @property
    def explained_predictor(self) -> Array:
        """The share (axes,) of the predictor's inertia that each axis shows."""
        return self._explained("predictor")

    def fitted(self, predictor: Any = None, n_axes: int | None = None) -> NoReturn:
        """Raise an `InputError`, because symmetric CO-CA is not a regression."""
        raise InputError(
            hint='Symmetric CO-CA does not predict; fit it with `method="predictive"`.'
        )

    predict = coefficients = fitted

    def _table_and_vectors(self, role: str) -> tuple[Any, Array]:
        """Return the "response" or "predictor" table, and its singular vectors (species, axes)."""
        predictor, response = self.pair.tables()
        if role == "response":
            return response, self.cross_axes.columns
        return predictor, self.cross_axes.rows

    def _explained(self, role: str) -> Array:
        """Return the share (axes,) of one table's inertia that its site scores have."""
        table, vectors = self._table_and_vectors(role)
        predictor, response = self.pair.whole_tables()
        whole = response if role == "response" else predictor
        return sum_squares(table.times(vectors), 0) / whole.total_squares()

    def _plain_scores(self, kind: str) -> Array:
        role, score_type = kind.split("_")
        table, vectors = self._table_and_vectors(role)
        # The table's rows and columns carry the roots of their weights, which scores must lose.
        if score_type == "species":
            return vectors * table.column_scale[:, None]  # Eq. 9
        sites = table.times(vectors)
        if score_type == "sites":
            return sites * power(self.pair.site_weights, -0.5)[:, None]
        # A loading is the slope in the regression of a species on the site scores of one axis.
        loadings = table.T.times(sites) * power(sum_squares(sites, 0), -1)
        return loadings * table.column_scale[:, None]

    def _axis_columns(self) -> dict[str, Array]:
        return super()._axis_columns() | {
            "response percent": 100 * self._explained("response"),
            "predictor percent": 100 * self._explained("predictor"),
        }
