"""The fits that start from distances: dbRDA, and the dispersion of groups."""

from typing import Any, NoReturn, Unpack

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import power, require_memory
from ordination_xp.core.decomposition import Axes
from ordination_xp.core.gram import Gram, spectrum
from ordination_xp.core.projection import constrain
from ordination_xp.core.solution import Solution
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import Preprocessing
from ordination_xp.errors import InputError
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.display import PlotOptions, plots
from ordination_xp.fits.placed import squared_distances_to
from ordination_xp.fits.rank import count_axes
from ordination_xp.tables.labels import Labels, Names, axis_names, frame
from ordination_xp.tables.new_rows import new_table
from ordination_xp_backends import Array, like, namespace, static, to_numpy

#: Up to this many sites, printing a fit decomposes its distances to report on them.
_MOST_TO_REPORT = 1500
#: At most this many sites are examined to see whether distances are Euclidean.
_SAMPLED_SITES = 200


class DbrdaFit(ConstrainedFit):
    """A distance-based RDA.

    Its inertia is a variance: vegan's sum of squares over n. Negative eigenvalues stay in every
    part of it, and in the tests. `eigenvalues` and the scores are those of the real axes.

    Attributes
    ----------
    negative_eigenvalues : array
        The eigenvalues of the constrained axes that are imaginary.
    """

    gram: Gram
    negative_eigenvalues: Array
    #: The species' correlations (species, axes) with the LC scores, if a community was given.
    species_arrows: Array | None
    #: The abundances (species, sites), kept if a single axis will be drawn beside a residual one.
    species_table: Any = None
    #: The name of the metric, if the distances came from `distances` as a frame.
    metric: str | None = static(default=None)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        if self.species_arrows is None:
            return ("sites", "sites_lc", "env", "env_centroids")
        return ("sites", "species", "sites_lc", "env", "env_centroids")

    @property
    def residual_eigenvalues(self) -> Array:
        """The eigenvalues of all residual axes, the negative ones last."""
        values, _ = self._spectrum(self._bases)
        nonzero = self.placement.indices(np.flatnonzero(to_numpy(values)))
        return namespace(values).take(values, nonzero)

    @property
    def imaginary_inertia(self) -> Array:
        """The sum of the negative eigenvalues of the distances themselves."""
        # Removing only the constant is Gower's centring, as in a principal coordinate analysis.
        values, _ = self._spectrum(self._bases[:, :1])
        negative_parts = power(-values, 1)  # 0 for each positive eigenvalue
        return -namespace(values).sum(negative_parts)

    def has_linear_centres(self) -> bool:
        """Say whether a group's centre is its mean abundance, whatever its patchiness.

        That is so for Euclid's distance and the χ² distance. Under the others, patchiness moves
        the centre too. Distances of unknown origin pass, unless a sample of them is not Euclidean.
        """
        if self.metric is not None:
            return self.metric in ("euclidean", "chi_square")
        # Distances are Euclidean if their centred Gram matrix has no negative eigenvalue.
        step = len(self.sites) // _SAMPLED_SITES + 1
        sample = np.arange(0, len(self.sites), step)
        gram = Gram(to_numpy(self.gram.take(self.placement.indices(sample)).squares))
        constant = np.full((len(sample), 1), len(sample) ** -0.5)
        values = np.linalg.eigvalsh(gram.residual(constant))
        # Distances that were written to a file with a few digits are slightly off.
        return bool(values[0] > -1e-3 * values[-1])

    def species_correlations(self, community: Any) -> Any:
        """Correlate the abundances of species with the sites' LC scores.

        Parameters
        ----------
        community : DataFrame or array of shape (sites, species)
            The abundances at the fit's sites.

        Returns
        -------
        DataFrame or array of shape (species, axes)
            The correlations.
        """
        values, given = new_table(
            community, self.sites, self.placement, "community", abundances=False, transposed=True
        )
        return self._by_axis(correlations_with(values, self.solution), given.rows)

    def residual(self, n_axes: int | None = None) -> DiagramFit:
        """Ordinate what the model leaves unexplained.

        Parameters
        ----------
        n_axes : int, optional
            How many residual axes to extract. By default all the real ones are.

        Returns
        -------
        Fit
            The principal coordinates of the residuals, on the axes with positive eigenvalues.
        """
        values, vectors = self._spectrum(self._bases)
        count = count_axes(power(values, 1), n_axes, allow_none=True)
        singular_values = power(values[:count], 0.5)

        # The coordinates stand in for a table: each of its columns is an axis, of weight 1.
        identity = namespace(values).eye(count, **like(values))
        axes = Axes(vectors[:, :count], singular_values, identity)
        coordinates = Table.of(axes.rows * singular_values)
        rows = constrain(self.solution.rows.weights)
        columns = constrain(power(singular_values, 0))
        solution = Solution(coordinates, rows, columns, axes)

        # Distances have no table, so these axes cannot score new sites as a `ResidualFit` does.
        fields: dict[str, Any] = vars(self._residual_fit(solution)) | {
            "method": "pcoa",
            "species": Labels.of(axis_names(count), count),
        }
        del fields["model_fit"]
        return DiagramFit(**fields)

    def response(self, side: str) -> Any:
        """Return the Gram matrix of the distances, which the predictors have to explain."""
        return self.gram

    def on_rows(self, kept: np.ndarray) -> ConstrainedFit:
        """Restrict the fit to the sites of a boolean mask (sites,), so as to test its terms."""
        chosen = self.placement.indices(np.flatnonzero(kept))
        return super().on_rows(kept).replace(gram=self.gram.take(chosen))

    def _no_table(self, *_: Any, **__: Any) -> NoReturn:
        """Raise the error of every method that needs a table of species."""
        raise InputError("A dbRDA knows only distances, and has no table to fit or to predict.")

    _approximation = _new_column_scores = _no_table

    def _new_row_scores(self, table: Any, variables: Array | None, alpha: float) -> Any:
        """Place new sites by their distances to the fit's (Gower 1968)."""
        self._require_covariates(self.solution, variables, "sites")
        squares, names = squared_distances_to(table, self.sites, self.placement)
        # These are the inner products with the fit's sites, but for a constant in each row, which
        # the centred axes cancel. They give the new rows of the table that `solution` holds.
        products = (namespace(squares).mean(self.gram.squares, axis=0) - squares) / 2
        axes = self.solution.rows.weighted(self.solution.axes.rows)
        rows = Table.of(products @ axes * power(self.singular_values, -1))
        return self._by_axis(self.solution.new_weighted_averages(rows, variables, alpha), names)

    def predict(self, env: Any, *, covariates: Any = None, n_axes: int | None = None) -> Any:
        """Raise an `InputError`: new sites have LC scores (`predict_scores`) but no abundances."""
        self._no_table()

    def _facing(self, kind: str) -> tuple[Solution, Labels]:
        if kind not in ("sites", "rows"):
            self._no_table()
        return super()._facing(kind)

    def cos2(self, kind: str = "sites") -> Any:
        """Raise an `InputError`: with non-Euclidean distances, a site's shares have no meaning."""
        self._no_table()

    @property
    def _bases(self) -> Array:
        """An orthonormal basis (sites, columns) of the constant, covariates and predictors."""
        rows = self.solution.rows
        return namespace(rows.weights).concat([rows.covariate_basis, rows.basis], axis=1)

    @property
    def _before_predictors(self) -> Array:
        return self.inertia.total - self.inertia.conditional

    def _spectrum(self, basis: Array) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of the Gram matrix, once a basis is removed."""
        task = f"Decomposing the distances between {len(self.sites):,} sites"
        # Leave room for six square matrices: the residual, its eigenvectors and working copies.
        require_memory(6 * len(self.sites) ** 2, basis, task, "Use fewer sites.")
        return spectrum(self.gram.residual(basis), self.inertia.total)

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        if kind == "species":
            return self.species_arrows, self.species
        return super()._scores(kind, alpha)

    def _size(self) -> str:
        return f"{len(self.sites):,} sites"

    def _details(self) -> list[str]:
        negative_inertia: dict[str, float] = {}
        if len(self.sites) <= _MOST_TO_REPORT:
            negative_inertia["the distances"] = float(self.imaginary_inertia)
        negative_inertia["the constrained axes"] = to_numpy(self.negative_eigenvalues).sum()
        total = float(self.inertia.total)
        shares = [
            f"{-inertia / total:.1%} in {name}"
            for name, inertia in negative_inertia.items()
            if inertia
        ]
        lines = super()._details()
        if shares:
            lines.append(f"Negative eigenvalues, which stay in the inertia: {', '.join(shares)}")
        return lines


def correlations_with(columns: Any, solution: Solution) -> Array:
    """Return the correlations (species, axes) of a table (species, sites) with the LC scores."""
    weights = solution.rows.weights
    preprocessing = Preprocessing(weights, weights, new_columns="standardised")
    standardised = preprocessing.apply_to_columns(Table.of(columns), weights)
    # Both have weighted mean 0 and variance 1, so their weighted products are correlations.
    return standardised.times(solution.rows.weighted(solution.axes.rows))


class DispersionFit(ConstrainedFit):
    """The distances of sites to the centres of their groups, and an analysis of their variance."""

    to_centre: Array
    #: The kind of centre: "median" or "centroid".
    center: str = static()
    #: Whether the distances were corrected for their bias in small groups.
    is_adjusted: bool = static()

    @property
    def distances(self) -> Any:
        """The distance (sites,) of each site to the centre of its group."""
        return self._present(self.to_centre, self.sites)

    @property
    def groups(self) -> "pd.Series[Any]":
        """The group (sites,) of each site."""
        assert self.env_model.frame is not None
        return self.env_model.frame.iloc[:, 0].set_axis(self.sites.index)

    @property
    def figures(self) -> tuple[str, ...]:
        """The functions of `ox.plots` that draw this fit."""
        return ("dispersion",)

    def plot(self, **options: Unpack[PlotOptions]) -> Any:
        """Draw the distances by group, as `ox.plots.dispersion` does.

        Parameters
        ----------
        **options
            Only `ax`, the matplotlib axes to draw on, applies.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plots().dispersion(self, ax=options.get("ax"))

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return the tables "distances", by site, and "groups"; `scaling` has no effect."""
        by_site = self.groups.to_frame().assign(distance=to_numpy(self.to_centre))
        (by_group,) = self.summary().values()
        return {"distances": by_site, "groups": by_group}

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the printed table, by caption: each group's size, mean distance and its SD."""
        by_group = frame(self.to_centre, self.sites).groupby(self.groups, observed=True)
        return {f"Distance to the {self.center}": by_group.agg(["count", "mean", "std"])}

    def _size(self) -> str:
        return f"{len(self.sites):,} sites"

    def _details(self) -> list[str]:
        if self.is_adjusted:
            return ["Adjusted for the sizes of the groups"]
        return []
