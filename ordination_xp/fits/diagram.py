"""The fit of one table with its row and column weights."""

from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import ones, power, require_memory
from ordination_xp.core.solution import Solution
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import Preprocessing
from ordination_xp.errors import InputError, check_axes, check_choice
from ordination_xp.fits.base import Fit, choose_alpha
from ordination_xp.tables.alignment import for_rows
from ordination_xp.tables.encoding import Encoder
from ordination_xp.tables.inputs import take_in
from ordination_xp.tables.labels import Labels, Names
from ordination_xp.tables.new_rows import new_table
from ordination_xp.tables.predictors import Model, Part
from ordination_xp_backends import Array, namespace, static

_ROW_KINDS = ("sites", "rows")
_COLUMN_KINDS = ("species", "columns")


class DiagramFit(Fit):
    """A decomposed duality diagram (Dray & Dufour 2007).

    "Sites" and "rows" mean the same here, and so do "species" and "columns".
    """

    solution: Solution
    preprocessing: Preprocessing | None
    #: How new rows of a table with factors become numbers.
    encoding: Model | None = static()

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        return ("sites", "species", "sites_lc", "species_lc", "rows", "columns")

    @property
    def is_correspondence(self) -> bool:
        """Whether the table holds the contingency ratios of abundances."""
        return self.preprocessing is not None and self.preprocessing.new_columns == "ratios"

    @property
    def site_weights(self) -> Any:
        """(sites,): the row weights."""
        return self._present(self.solution.rows.weights, self.sites)

    @property
    def species_weights(self) -> Any:
        """(species,): the column weights."""
        return self._present(self.solution.columns.weights, self.species)

    @property
    def row_scores(self) -> Any:
        """(rows, axes), with the eigenvalues as weighted sums of squares."""
        return self.scores("sites_lc", "sites")

    @property
    def column_scores(self) -> Any:
        """(columns, axes), with the eigenvalues as weighted sums of squares."""
        return self.scores("species_lc", "species")

    @property
    def components(self) -> Any:
        """(rows, axes): the principal components, orthonormal under the row weights."""
        return self.scores("sites_lc", "species")

    @property
    def axes(self) -> Any:
        """(columns, axes): the principal axes, orthonormal under the column weights."""
        return self.scores("species_lc", "sites")

    @property
    def factors(self) -> Any:
        """(columns, axes): the coefficients that turn a row of the table into its scores."""
        solution = self.solution
        return self._by_axis(solution.columns.weighted(solution.axes.columns), self.species)

    def transpose(self) -> "DiagramFit":
        """Return the fit of the transposed diagram: rows become columns, with the same axes."""
        if self.solution.rows.variables.shape[1] or self.solution.columns.variables.shape[1]:
            raise InputError("A fit with predictors or covariates cannot be transposed.")
        return self.replace(
            method="duality_diagram",
            solution=self.solution.T,
            sites=self.species,
            species=self.sites,
            preprocessing=None,
            encoding=None,
        )

    def contributions(self, kind: str = "species") -> Any:
        """Return the share of each axis that each site, or each species, accounts for."""
        solution, labels = self._facing(kind)
        return self._by_axis(solution.contributions(), labels)

    def cos2(self, kind: str = "species") -> Any:
        """Return the share of each site's, or each species', inertia that each axis shows."""
        solution, labels = self._facing(kind)
        return self._by_axis(solution.squared_cosines(), labels)

    def reconstitute(self, n_axes: int | None = None) -> Any:
        """Return the diagram's own table (rows × columns) as the first axes approximate it."""
        return self._present(self._approximation(n_axes), self.sites, self.species)

    def fitted(self, n_axes: int | None = None) -> Any:
        """Return the data (sites × species), in their own units, as the first axes fit them.

        For abundances this is Eq. 47 of ter Braak, Šmilauer & Dray (2018); values may be
        negative. The covariates' share is not included.
        """
        values, preprocessing = self._approximation(n_axes), self.preprocessing
        if preprocessing is not None:
            if preprocessing.row_effects is not None:
                values = values + preprocessing.row_effects[:, None]
            values = preprocessing.undo(values)
            values = (
                values if preprocessing.totals is None else values * preprocessing.totals[:, None]
            )
        return self._present(values, self.sites, self.species)

    def supplementary_rows(
        self, table: Any, scaling: str = "sites", *, alpha: float | None = None
    ) -> Any:
        """Return the scores of new rows, given in the same form as the data."""
        return self._new_row_scores(table, None, choose_alpha(scaling, alpha))

    def supplementary_columns(
        self, table: Any, scaling: str = "species", *, alpha: float | None = None
    ) -> Any:
        """Return the scores of new columns, given for the fit's rows.

        They are abundances for the CA family, and variables for the other methods, which are
        centred and scaled as the data were. A plain duality diagram takes them as they are.
        """
        return self._new_column_scores(table, None, choose_alpha(scaling, alpha))

    def supplementary_factors(
        self, table: Any, scaling: str = "species", *, alpha: float | None = None
    ) -> Any:
        """Return the scores (levels × axes) of factors that took no part, given for the fit's rows.

        Each is the weighted mean of its rows' scores, which is where an MCA puts its own levels.
        """
        given = for_rows(take_in(table, "table"), self.sites)
        factors = take_in(pd.DataFrame(given.data).astype("category").add_prefix(""), "table")
        part = Part(factors, Encoder.of(factors, None))
        part.refuse_gaps(np.ones(len(self.sites), bool))
        indicators, blocks = part.encoder.encode(factors.data)
        weights = self.placement.floats(indicators) * self.solution.rows.weights[:, None]
        scores = self._scores("sites", 0)[0] * power(
            self.singular_values, -choose_alpha(scaling, alpha)
        )
        means = weights.mT @ scores / namespace(weights).sum(weights, axis=0)[:, None]
        return self._by_axis(means, [name for block in blocks for name in block.names])

    def predict_scores(
        self, kind: str, table: Any, scaling: str = "sites", *, alpha: float | None = None
    ) -> Any:
        """Return the scores of new "sites" (as rows) or new "species" (as columns) of a table."""
        check_choice("kind", kind, _ROW_KINDS + _COLUMN_KINDS)
        if (
            kind in _COLUMN_KINDS
            and self.preprocessing is not None
            and self.preprocessing.blocks is not None
        ):
            raise InputError(
                "A fuzzy analysis cannot place a new category, since that would change the shares "
                "of the others. For a numeric variable, use supplementary_columns."
            )
        scores_of = self._new_row_scores if kind in _ROW_KINDS else self._new_column_scores
        return scores_of(table, None, choose_alpha(scaling, alpha))

    def _facing(self, kind: str) -> tuple[Solution, Labels]:
        check_choice("kind", kind, _ROW_KINDS + _COLUMN_KINDS)
        return (
            (self.solution, self.sites) if kind in _ROW_KINDS else (self.solution.T, self.species)
        )

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        plain = kind.removesuffix("_lc")
        solution, labels = self._facing(plain)
        alpha = alpha if plain in _ROW_KINDS else 1 - alpha
        if kind.endswith("_lc") or solution.rows.basis is None:
            return solution.linear_combinations(alpha), labels
        return solution.weighted_averages(alpha), labels

    def _size(self) -> str:
        if self.is_correspondence:
            return super()._size()
        return f"{len(self.sites):,} rows, {len(self.species):,} columns"

    def _approximation(self, n_axes: int | None) -> Array:
        shape = self.solution.table.shape
        task = f"A table of {shape[0]:,} × {shape[1]:,} fitted values"
        advice = "Multiply the scores of the sites and species that you need instead."
        require_memory(3 * shape[0] * shape[1], self.singular_values, task, advice)
        if n_axes == 0:
            return 0 * ones(shape, self.singular_values)
        is_whole = n_axes is None and self._has_all_axes()
        return self.solution.approximation(None if is_whole else check_axes(n_axes, self.n_axes))

    def _has_all_axes(self) -> bool:
        return False

    def _require_covariates(self, solution: Solution, variables: Array | None, noun: str) -> None:
        if self.method_info.is_residual:  # as 0.2.0 stored them, without the model that was removed
            raise InputError(
                f"To place new {noun}, these axes need the model of env that they were left by. "
                "Take them from their fit again, with fit.residual()."
            )
        if solution.rows.covariate_columns and variables is None:
            raise InputError(
                f"The fit has covariates, so new {noun} need theirs: "
                "use predict_scores(..., variables=)."
            )

    def _new_row_scores(self, table: Any, variables: Array | None, alpha: float) -> Any:
        self._require_covariates(self.solution, variables, "sites")
        rows, names = self._new_rows(table)
        return self._by_axis(self.solution.new_weighted_averages(rows, variables, alpha), names)

    def _new_column_scores(self, table: Any, variables: Array | None, alpha: float) -> Any:
        self._require_covariates(self.solution.T, variables, "species")
        columns, names = self._new_columns(table)
        scores = self.solution.T.new_weighted_averages(columns, variables, 1 - alpha)
        return self._by_axis(scores, names)

    def _new_rows(self, table: Any) -> tuple[Table, Names]:
        """Return new rows, centred and scaled as the fit's own were, and their names."""
        preprocessing = self.preprocessing
        if self.method_info.has_reference_weights:
            raise InputError(
                "A decentred CA cannot place new sites, which have no reference weight. Fit it "
                "again with them."
            )
        if self.encoding is not None:
            values, given = self.encoding.encode_new(table, None, self.placement)
        else:
            abundances = preprocessing is not None and preprocessing.totals is not None
            values, given = new_table(
                table, self.species, self.placement, "table", abundances=abundances
            )
        return Table.of(values) if preprocessing is None else preprocessing.apply(
            values
        ), given.rows

    def _new_columns(self, table: Any) -> tuple[Table, Names]:
        """Do the same for new columns, which come back as rows."""
        preprocessing, weights = self.preprocessing, self.solution.rows.weights
        if self.method_info.has_reference_weights:
            # Its species are contingency ratios, with the reference weights for the site totals.
            preprocessing = Preprocessing(weights, weights, weights, new_columns="ratios")
        abundances = preprocessing is not None and preprocessing.new_columns == "ratios"
        values, given = new_table(
            table, self.sites, self.placement, "table", abundances=abundances, transposed=True
        )
        columns = Table.of(values)
        return columns if preprocessing is None else preprocessing.apply_to_columns(
            columns, weights
        ), given.rows
