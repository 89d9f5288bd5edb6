"""The fit of one table with its row and column weights."""

from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import power, require_memory
from ordination_xp.core.solution import Solution
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import Preprocessing
from ordination_xp.errors import InputError, check_axes, check_choice
from ordination_xp.fits.base import Fit, choose_alpha
from ordination_xp.tables.alignment import for_rows
from ordination_xp.tables.encoding import Encoder
from ordination_xp.tables.inputs import as_input
from ordination_xp.tables.labels import Labels, Names
from ordination_xp.tables.new_rows import new_table
from ordination_xp.tables.predictors import Model, Part
from ordination_xp_backends import Array, like, namespace, static

_ROW_KINDS = ("sites", "rows")
_COLUMN_KINDS = ("species", "columns")


class DiagramFit(Fit):
    """A decomposed duality diagram (Dray & Dufour 2007).

    "Sites" and "rows" mean the same here, and so do "species" and "columns".
    """

    solution: Solution
    #: How the data were centred and scaled; None if the table was analysed as it was given.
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
        """The weights (sites,) of the rows."""
        return self._present(self.solution.rows.weights, self.sites)

    @property
    def species_weights(self) -> Any:
        """The weights (species,) of the columns."""
        return self._present(self.solution.columns.weights, self.species)

    @property
    def row_scores(self) -> Any:
        """The scores (rows, axes) whose weighted sums of squares are the eigenvalues."""
        return self.scores("sites_lc", "sites")

    @property
    def column_scores(self) -> Any:
        """The scores (columns, axes) whose weighted sums of squares are the eigenvalues."""
        return self.scores("species_lc", "species")

    @property
    def components(self) -> Any:
        """The principal components (rows, axes), orthonormal under the row weights."""
        return self.scores("sites_lc", "species")

    @property
    def axes(self) -> Any:
        """The principal axes (columns, axes), orthonormal under the column weights."""
        return self.scores("species_lc", "sites")

    @property
    def factors(self) -> Any:
        """The coefficients (columns, axes) that turn a row of the table into its scores."""
        solution = self.solution
        return self._by_axis(solution.columns.weighted(solution.axes.columns), self.species)

    def transpose(self) -> "DiagramFit":
        """Exchange the rows and the columns of a fit without predictors or covariates.

        Returns
        -------
        Fit
            The fit of the transposed duality diagram, which has the same eigenvalues.
        """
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
        """Return the share of each axis that each site, or each species, accounts for.

        Parameters
        ----------
        kind : {"species", "sites", "columns", "rows"}, default "species"
            Whose contributions to return.

        Returns
        -------
        DataFrame or array of shape (species or sites, axes)
            The contributions, which sum to 1 on each axis.
        """
        solution, labels = self._facing(kind)
        return self._by_axis(solution.contributions(), labels)

    def cos2(self, kind: str = "species") -> Any:
        """Return the share of each site's, or each species', inertia that each axis shows.

        Parameters
        ----------
        kind : {"species", "sites", "columns", "rows"}, default "species"
            Whose shares to return.

        Returns
        -------
        DataFrame or array of shape (species or sites, axes)
            The squared cosines of the angles between the points and the axes.
        """
        solution, labels = self._facing(kind)
        return self._by_axis(solution.squared_cosines(), labels)

    def reconstitute(self, n_axes: int | None = None) -> Any:
        """Approximate the table that was decomposed, which is the data after centring and scaling.

        Parameters
        ----------
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (rows, columns)
            The approximation. `fitted` gives it in the units of the data.
        """
        return self._present(self._approximation(n_axes), self.sites, self.species)

    def fitted(self, n_axes: int | None = None) -> Any:
        """Return the data, in their own units, as the first axes fit them.

        For abundances this is Eq. 47 of ter Braak, Šmilauer & Dray (2018).

        Parameters
        ----------
        n_axes : int, optional
            Use only this many of the first axes. By default all are used.

        Returns
        -------
        DataFrame or array of shape (sites, species)
            The fitted values, which may be negative. The covariates' share is not included.
        """
        values = self._approximation(n_axes)
        preprocessing = self.preprocessing
        if preprocessing is not None:
            # Undo the steps of the preprocessing, the last one first.
            if preprocessing.row_effects is not None:
                values = values + preprocessing.row_effects[:, None]
            values = preprocessing.undo(values)
            if preprocessing.totals is not None:
                values = values * preprocessing.totals[:, None]
        return self._present(values, self.sites, self.species)

    def supplementary_rows(
        self, table: Any, scaling: str = "sites", *, alpha: float | None = None
    ) -> Any:
        """Return the scores of rows that took no part in the fit.

        Parameters
        ----------
        table : DataFrame or array of shape (new rows, columns)
            The new rows, in the same form as the data.
        scaling : {"sites", "species", "symmetric"}, default "sites"
            The scaling of the scores, as in `scores`.
        alpha : float, optional
            Any α from 0 to 1, in place of `scaling`.

        Returns
        -------
        DataFrame or array of shape (new rows, axes)
            The scores.
        """
        return self._new_row_scores(table, None, choose_alpha(scaling, alpha))

    def supplementary_columns(
        self, table: Any, scaling: str = "species", *, alpha: float | None = None
    ) -> Any:
        """Return the scores of columns that took no part in the fit.

        Parameters
        ----------
        table : DataFrame or array of shape (rows, new columns)
            Abundances for the CA family, and variables for the other methods, which are centred
            and scaled as the data were. A plain duality diagram takes them as they are.
        scaling : {"sites", "species", "symmetric"}, default "species"
            The scaling of the scores, as in `scores`.
        alpha : float, optional
            Any α from 0 to 1, in place of `scaling`.

        Returns
        -------
        DataFrame or array of shape (new columns, axes)
            The scores.
        """
        return self._new_column_scores(table, None, choose_alpha(scaling, alpha))

    def supplementary_factors(
        self, table: Any, scaling: str = "species", *, alpha: float | None = None
    ) -> Any:
        """Return the scores of the levels of factors that took no part in the fit.

        Each is the weighted mean of its rows' scores, which is where an MCA puts its own levels.

        Parameters
        ----------
        table : DataFrame or array of shape (rows, factors)
            The factors, without missing values. Numbers count as levels too.
        scaling : {"sites", "species", "symmetric"}, default "species"
            The scaling of the scores, as in `scores`.
        alpha : float, optional
            Any α from 0 to 1, in place of `scaling`.

        Returns
        -------
        DataFrame or array of shape (levels, axes)
            The scores.
        """
        given = for_rows(as_input(table, "table"), self.sites)
        # The empty prefix turns the names of the columns into text.
        factors = as_input(pd.DataFrame(given.data).astype("category").add_prefix(""), "table")
        encoder = Encoder.of(factors, None)
        Part(factors, encoder).refuse_gaps(np.ones(len(self.sites), bool))
        indicators, blocks = encoder.encode(factors.data)

        weights = self.placement.floats(indicators) * self.solution.rows.weights[:, None]
        # Means of the rows' scores at α = 0 are column scores at α = 0; rescale those to α.
        site_scores, _ = self._scores("sites", 0)
        scores = site_scores * power(self.singular_values, -choose_alpha(scaling, alpha))
        means = weights.mT @ scores / namespace(weights).sum(weights, axis=0)[:, None]
        return self._by_axis(means, [name for block in blocks for name in block.names])

    def predict_scores(
        self, kind: str, table: Any, scaling: str = "sites", *, alpha: float | None = None
    ) -> Any:
        """Return the scores of new sites or new species.

        Parameters
        ----------
        kind : {"sites", "species", "rows", "columns"}
            What is new.
        table : DataFrame or array
            Data in the same form as the fit's, with new sites as rows or new species as columns.
            In a PCoA, new sites come as their distances to the fit's sites.
        scaling : {"sites", "species", "symmetric"}, default "sites"
            The scaling of the scores, as in `scores`.
        alpha : float, optional
            Any α from 0 to 1, in place of `scaling`.

        Returns
        -------
        DataFrame or array of shape (new sites or species, axes)
            The scores.
        """
        check_choice("kind", kind, _ROW_KINDS + _COLUMN_KINDS)
        if kind in _ROW_KINDS:
            return self._new_row_scores(table, None, choose_alpha(scaling, alpha))
        if self.preprocessing is not None and self.preprocessing.blocks is not None:
            raise InputError(
                "A fuzzy analysis cannot place a new category, since that would change the shares "
                "of the others. For a numeric variable, use supplementary_columns."
            )
        return self._new_column_scores(table, None, choose_alpha(scaling, alpha))

    def _facing(self, kind: str) -> tuple[Solution, Labels]:
        """Return the solution with the sites, or the species, as its rows, and their labels."""
        check_choice("kind", kind, _ROW_KINDS + _COLUMN_KINDS)
        if kind in _ROW_KINDS:
            return self.solution, self.sites
        return self.solution.T, self.species

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        plain = kind.removesuffix("_lc")
        solution, labels = self._facing(plain)
        if plain in _COLUMN_KINDS:
            alpha = 1 - alpha
        # On a side without predictors the LC and WA scores are equal, and the LC ones cheaper.
        if kind.endswith("_lc") or solution.rows.basis is None:
            return solution.linear_combinations(alpha), labels
        return solution.weighted_averages(alpha), labels

    def _size(self) -> str:
        if self.is_correspondence:
            return super()._size()
        return f"{len(self.sites):,} rows, {len(self.species):,} columns"

    def _approximation(self, n_axes: int | None) -> Array:
        """Return the centred and scaled table (rows, columns) as the first axes approximate it."""
        n_rows, n_columns = self.solution.table.shape
        template = self.singular_values
        task = f"A table of {n_rows:,} × {n_columns:,} fitted values"
        advice = "Multiply the scores of the sites and species that you need instead."
        # Leave room for the table and for two copies, made as it is taken back to its units.
        require_memory(3 * n_rows * n_columns, template, task, advice)
        if n_axes == 0:
            return namespace(template).zeros((n_rows, n_columns), **like(template))
        if n_axes is None and self._has_all_axes():
            return self.solution.approximation(None)
        return self.solution.approximation(check_axes(n_axes, self.n_axes))

    def _has_all_axes(self) -> bool:
        """Say whether the axes span a constrained model, so that a projection gives their fit."""
        return False

    def _require_covariates(self, solution: Solution, variables: Array | None, noun: str) -> None:
        """Refuse to score new sites or species if their covariates cannot be removed from them."""
        if self.method_info.is_residual:
            # `ResidualFit` never gets here, but residual axes stored by 0.2.0 lack their model.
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
        """Return the WA scores of new rows; `variables` are their encoded variables, if given."""
        self._require_covariates(self.solution, variables, "sites")
        rows, names = self._new_rows(table)
        return self._by_axis(self.solution.new_weighted_averages(rows, variables, alpha), names)

    def _new_column_scores(self, table: Any, variables: Array | None, alpha: float) -> Any:
        """Return the WA scores of new columns; `variables` are their encoded traits, if given."""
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
        if preprocessing is None:
            return Table.of(values), given.rows
        return preprocessing.apply(values), given.rows

    def _new_columns(self, table: Any) -> tuple[Table, Names]:
        """Return new columns as rows, centred and scaled as the fit's were, and their names."""
        preprocessing = self.preprocessing
        weights = self.solution.rows.weights
        if self.method_info.has_reference_weights:
            # Its species are contingency ratios, with the reference weights for the site totals.
            preprocessing = Preprocessing(weights, weights, weights, new_columns="ratios")
        abundances = preprocessing is not None and preprocessing.new_columns == "ratios"
        values, given = new_table(
            table, self.sites, self.placement, "table", abundances=abundances, transposed=True
        )
        columns = Table.of(values)
        if preprocessing is not None:
            columns = preprocessing.apply_to_columns(columns, weights)
        return columns, given.rows
