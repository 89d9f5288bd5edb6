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
from ordination_xp.fits.rank import count_axes
from ordination_xp.tables.labels import Labels, Names, axis_names, frame
from ordination_xp.tables.new_rows import new_table
from ordination_xp_backends import Array, like, namespace, static, to_numpy

#: Up to this many sites, printing a fit decomposes its distances to report on them.
_MOST_TO_REPORT = 1500
_SAMPLED_SITES = 200


class DbrdaFit(ConstrainedFit):
    """A distance-based RDA.

    Its inertia is a variance: vegan's sum of squares over n. Negative eigenvalues stay in every
    part of it, and in the tests. `eigenvalues` and the scores are those of the real axes.

    Attributes
    ----------
    negative_eigenvalues : those of the constrained axes that are imaginary.
    """

    gram: Gram
    negative_eigenvalues: Array
    #: Of the species with the LC scores, if the fit was given the community.
    species_arrows: Array | None
    #: (species, sites), kept where a lone axis will be drawn beside a residual one.
    species_table: Any = None
    #: The name of the metric, if the distances came from `distances` as a frame.
    metric: str | None = static(default=None)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        species = ["species"] * (self.species_arrows is not None)
        return ("sites", *species, "sites_lc", "env", "env_centroids")

    @property
    def residual_eigenvalues(self) -> Array:
        """The eigenvalues of all residual axes, the negative ones last."""
        values = self._spectrum(self._bases)[0]
        return namespace(values).take(
            values, self.placement.indices(np.flatnonzero(to_numpy(values)))
        )

    @property
    def imaginary_inertia(self) -> Array:
        """The sum of the negative eigenvalues of the distances themselves."""
        values = self._spectrum(self._bases[:, :1])[0]
        return -namespace(values).sum(power(-values, 1))

    def has_linear_centres(self) -> bool:
        """Say whether a group's centre is its mean abundance, whatever its patchiness.

        That is so for Euclid's distance and the χ² distance. Under the others, patchiness moves
        the centre too. Distances of unknown origin pass, unless a sample of them is not Euclidean.
        """
        if self.metric is not None:
            return self.metric in ("euclidean", "chi_square")
        sample = np.arange(0, len(self.sites), len(self.sites) // _SAMPLED_SITES + 1)
        gram = Gram(to_numpy(self.gram.take(self.placement.indices(sample)).squares))
        constant = np.full((len(sample), 1), len(sample) ** -0.5)
        values = np.linalg.eigvalsh(gram.residual(constant))
        # Distances that were written to a file with a few digits are slightly off.
        return bool(values[0] > -1e-3 * values[-1])

    def species_correlations(self, community: Any) -> Any:
        """Return the correlations (species × axes) of abundances with the sites' LC scores."""
        values, given = new_table(
            community, self.sites, self.placement, "community", abundances=False, transposed=True
        )
        return self._by_axis(correlations_with(values, self.solution), given.rows)

    def residual(self, n_axes: int | None = None) -> DiagramFit:
        """Return the principal coordinates, on the real axes, of what the model leaves."""
        values, vectors = self._spectrum(self._bases)
        count = count_axes(power(values, 1), n_axes, allow_none=True)
        spreads, rows = power(values[:count], 0.5), constrain(self.solution.rows.weights)
        axes = Axes(vectors[:, :count], spreads, namespace(values).eye(count, **like(values)))
        solution = Solution(Table.of(axes.rows * spreads), rows, constrain(power(spreads, 0)), axes)
        # Distances know no table, so these axes cannot place new sites as a `ResidualFit` does.
        fields: dict[str, Any] = vars(self._residual_fit(solution)) | {
            "method": "pcoa",
            "species": Labels.of(axis_names(count), count),
        }
        del fields["model_fit"]
        return DiagramFit(**fields)

    def response(self, side: str) -> Any:
        """Return what a side's predictors have to explain."""
        return self.gram

    def on_rows(self, kept: np.ndarray) -> ConstrainedFit:
        """Return enough of a fit of some sites alone, given as a mask, to test its terms."""
        chosen = self.placement.indices(np.flatnonzero(kept))
        return super().on_rows(kept).replace(gram=self.gram.take(chosen))

    def _no_table(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("A dbRDA knows only distances, and has no table to fit or to predict.")

    _approximation = _new_row_scores = _new_column_scores = _no_table

    def predict(self, env: Any, *, covariates: Any = None, n_axes: int | None = None) -> Any:
        """Refuse: new sites have LC scores, from `predict_scores`, but no abundances."""
        self._no_table()

    def _facing(self, kind: str) -> tuple[Solution, Labels]:
        return super()._facing(kind) if kind in ("sites", "rows") else self._no_table()

    def cos2(self, kind: str = "sites") -> Any:
        """Refuse: where distances are not Euclidean, a site's shares have no meaning."""
        self._no_table()

    @property
    def _bases(self) -> Array:
        rows = self.solution.rows
        return namespace(rows.weights).concat([rows.covariate_basis, rows.basis], axis=1)

    @property
    def _before_predictors(self) -> Array:
        return self.inertia.total - self.inertia.conditional

    def _spectrum(self, basis: Array) -> tuple[Array, Array]:
        task = f"Decomposing the distances between {len(self.sites):,} sites"
        require_memory(6 * len(self.sites) ** 2, basis, task, "Use fewer sites.")
        return spectrum(self.gram.residual(basis), self.inertia.total)

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        if kind == "species":
            return self.species_arrows, self.species
        return super()._scores(kind, alpha)

    def _size(self) -> str:
        return f"{len(self.sites):,} sites"

    def _details(self) -> list[str]:
        shares = {"the constrained axes": to_numpy(self.negative_eigenvalues).sum()}
        if len(self.sites) <= _MOST_TO_REPORT:
            shares = {"the distances": float(self.imaginary_inertia)} | shares
        total = float(self.inertia.total)
        found = [f"{-part / total:.1%} in {name}" for name, part in shares.items() if part]
        note = f"Negative eigenvalues, which stay in the inertia: {', '.join(found)}"
        return super()._details() + [note] * bool(found)


def correlations_with(columns: Any, solution: Solution) -> Array:
    """Correlate the rows of a dense or sparse table with the LC scores of a solution."""
    weights = solution.rows.weights
    standardised = Preprocessing(weights, weights, new_columns="standardised").apply_to_columns(
        Table.of(columns), weights
    )
    return standardised.times(solution.rows.weighted(solution.axes.rows))


class DispersionFit(ConstrainedFit):
    """The distances of sites to the centres of their groups, and an analysis of their variance."""

    to_centre: Array
    center: str = static()
    is_adjusted: bool = static()

    @property
    def distances(self) -> Any:
        """(sites,): each site's distance to the centre of its group."""
        return self._present(self.to_centre, self.sites)

    @property
    def groups(self) -> "pd.Series[Any]":
        """(sites,): each site's group."""
        assert self.env_model.frame is not None
        return self.env_model.frame.iloc[:, 0].set_axis(self.sites.index)

    @property
    def figures(self) -> tuple[str, ...]:
        """The functions of `ox.plots` that draw this fit."""
        return ("dispersion",)

    def plot(self, **options: Unpack[PlotOptions]) -> Any:
        """Draw the distances by group, as `ox.plots.dispersion` does; only `ax` applies."""
        return plots().dispersion(self, ax=options.get("ax"))

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return the main tables by name, as `--out` writes them."""
        sites = self.groups.to_frame().assign(distance=to_numpy(self.to_centre))
        return {"distances": sites, "groups": next(iter(self.summary().values()))}

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the main tables, by caption."""
        by_group = frame(self.to_centre, self.sites).groupby(self.groups, observed=True)
        return {f"Distance to the {self.center}": by_group.agg(["count", "mean", "std"])}

    def _size(self) -> str:
        return f"{len(self.sites):,} sites"

    def _details(self) -> list[str]:
        return ["Adjusted for the sizes of the groups"] * self.is_adjusted
