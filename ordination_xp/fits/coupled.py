"""The fits that store their scores ready-made: co-inertia, RLQ, OMI, DPCoA and DCA."""

from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import power
from ordination_xp.core.relation import Relation
from ordination_xp.errors import warn
from ordination_xp.fits.base import Fit
from ordination_xp.tables.labels import Labels, Names, frame
from ordination_xp.tables.predictors import Model
from ordination_xp_backends import Array, Record, static


class Scores(Record):
    """One table of scores in the default scaling.

    Another scaling multiplies it by the singular values to the power `direction * (1 - α)`.
    """

    kind: str = static()
    names: Labels = static()
    #: The scores (rows, axes).
    values: Array
    #: -1 for scores that scale as sites do, 1 as species do, and 0 for those that never change.
    direction: int = static(default=0)
    #: The weights (rows,). Those of species also decide which a crowded figure shows.
    weights: Array | None = None


class ScoredFit(Fit):
    """A fit that stores a table for each kind of score."""

    tables: tuple[Scores, ...]
    #: The regressions that a test permutes: that of the sites, and for RLQ that of the species.
    tested: tuple[Relation, ...]

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        return tuple(table.kind for table in self.tables)

    @property
    def site_weights(self) -> Any:
        """The weights (sites,) of the sites, which sum to 1."""
        if self.tested:
            # The first covariate of a relation is the constant, times the root of each weight.
            return self._present(self.tested[0].covariates[:, 0] ** 2, self.sites)
        weights = self.tables[0].weights
        if weights is None:
            warn(
                f"This {self.method} fit was stored by a release that did not keep the weights of "
                "its sites, so they count equally here. Fit it again."
            )
            weights = self.placement.floats(np.full(len(self.sites), 1 / len(self.sites)))
        return self._present(weights, self.sites)

    def relations(self) -> dict[str, Relation]:
        """Return the regression that the overall test permutes, by level: "sites" or "species"."""
        return dict(zip(("sites", "species"), self.tested, strict=False))

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        table = self.tables[self.kinds.index(kind)]
        rescaling = power(self.singular_values, table.direction * (1 - alpha))
        return table.values * rescaling, table.names


class SitesAndSpeciesFit(ScoredFit):
    """A fit with points for both sites and species."""

    @property
    def site_scores(self) -> Any:
        """The scores (sites, axes) of the sites, in the default scaling."""
        return self.scores("sites")

    @property
    def species_scores(self) -> Any:
        """The scores (species, axes) of the species, in the default scaling."""
        return self.scores("species")


class CoinertiaFit(ScoredFit):
    """A co-inertia analysis. `rv` is the correlation between the two tables, from 0 to 1."""

    rv: Array

    @property
    def first_row_scores(self) -> Any:
        """The rows of the first table projected on its co-inertia axes, as (rows, axes)."""
        return self.scores("first_rows")

    @property
    def second_row_scores(self) -> Any:
        """The rows of the second table projected on its co-inertia axes, as (rows, axes)."""
        return self.scores("second_rows")

    def _size(self) -> str:
        return f"{len(self.sites):,} rows, RV = {float(self.rv):.3f}"


class RlqFit(SitesAndSpeciesFit):
    """An RLQ analysis. `axis_correlations` are the fourth-corner correlations of its axes."""

    axis_correlations: Array
    trait_model: Model = static()

    def _axis_columns(self) -> dict[str, Array]:
        return super()._axis_columns() | {"correlation": self.axis_correlations}


class OmiFit(SitesAndSpeciesFit):
    """An outlying mean index analysis, with species as rows and variables as columns."""

    niche_parameters: Array

    @property
    def niche(self) -> Any:
        """Each species' inertia, OMI, tolerance and residual tolerance, as (species, 4).

        The last three add up to the first.
        """
        columns = ["inertia", "omi", "tolerance", "residual_tolerance"]
        return self._present(self.niche_parameters, self.species, columns)

    @property
    def row_scores(self) -> Any:
        """The species' mean positions (species, axes)."""
        return self.scores("species")

    @property
    def column_scores(self) -> Any:
        """The scores (variables, axes) whose weighted sums of squares are the eigenvalues."""
        return self.scores("env", "species")


class DpcoaFit(SitesAndSpeciesFit):
    """A DPCoA. Its inertia is Rao's entropy: `constrained` between sites, `residual` within."""

    site_diversities: Array

    @property
    def diversity(self) -> Any:
        """Rao's quadratic entropy (sites,) within each site."""
        return self._present(self.site_diversities, self.sites)


class DcaFit(SitesAndSpeciesFit):
    """A DCA. Its eigenvalues are those of the detrended iteration: vegan's "decorana values"."""

    #: The gradient lengths (axes,), in standard deviations of species turnover.
    axis_lengths: Array

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the printed tables, by caption: the inertia, and the axes with their lengths."""
        tables = super().summary()
        # Detrended eigenvalues do not partition the inertia, so their percentages are left out.
        lengths = frame(self.axis_lengths).to_numpy()
        tables["Axes"] = tables["Axes"][["eigenvalue"]].assign(length=lengths)
        return tables
