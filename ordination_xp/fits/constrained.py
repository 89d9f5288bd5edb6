"""The fit of a table whose rows, or rows and columns, are constrained by variables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import negligible, power, take_columns
from ordination_xp.core.decomposition import decompose
from ordination_xp.core.projection import constrain
from ordination_xp.core.relation import Relation, term_relation
from ordination_xp.core.solution import Inertia, Solution
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import margins, profiles, shares
from ordination_xp.errors import InputError, a_few, check_axes, check_choice
from ordination_xp.fits.base import choose_alpha
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.rank import trim
from ordination_xp.fits.residual import ResidualFit
from ordination_xp.tables.formula import Term
from ordination_xp.tables.labels import Names
from ordination_xp.tables.predictors import BY_TERM, Model
from ordination_xp_backends import Array, is_traced, namespace, static, to_numpy

#: For each side, the level of its permutation test: what the test shuffles.
LEVELS = {"env": "sites", "traits": "species"}
#: The kind of score that holds the centroids of each side's factor levels.
_CENTROID_KINDS = {"env": "env_centroids", "traits": "trait_centroids"}
#: The heading of a printed fit names at most this many terms of a side.
_SHOWN_TERMS = 12


class ConstrainedFit(DiagramFit):
    """A CCA, an RDA, or a method built on them.

    Start with `plot`, `scores`, `eigenvalues`, `inertia`, `r_squared`, `adjusted_r_squared`,
    `fitted`, `predict`, `vif` and `residual`. The rest, by subject:

    Axes
        `n_axes`, `explained`, `singular_values`, `residual_eigenvalues`, `inertia_by_term`,
        `species_env_correlations`.
    Variables
        `variables`, `canonical_weights`, `t_ratios`, `correlations`, `species_niche_centroids`,
        `sides`, and `aliased`: those left out as constant or collinear.
    Sites and species
        `kinds`, `contributions`, `cos2`, `site_weights`, `species_weights`, `dropped_sites`,
        `dropped_species`, `predict_scores`.
    As in ade4
        `row_scores`, `column_scores`, `axes`, `components`, `factors`, `reconstitute`,
        `supplementary_rows`, `supplementary_columns`, `supplementary_factors`, `transpose`.
    Output
        `to_frames`, `to_skbio`, `figures`, `summary`, `heading`, `title`, `method`, `on_host`,
        `backend`, `device`, `dtype`.

    Other names serve the library itself. Where a method takes `side`, it is "env" for the sites'
    variables and "traits" for the species'. Tables of variables have a row for every level.
    LC scores are linear combinations of a side's predictors; WA scores are weighted averages of
    the other side's scores.
    """

    trait_model: Model = static()
    #: The names of the columns that were left out as constant or collinear.
    aliased: tuple[str, ...] = static()
    #: Whether the axes that were kept fall short of the model's whole fitted table.
    is_truncated: bool = static()

    @property
    def sides(self) -> tuple[str, ...]:
        """The sides that have predictors: "env", "traits" or both."""
        bases = {"env": self.solution.rows.basis, "traits": self.solution.columns.basis}
        return tuple(side for side, basis in bases.items() if basis is not None)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        centroids = tuple(_CENTROID_KINDS[side] for side in self.sides)
        return super().kinds + self.sides + centroids

    @property
    def r_squared(self) -> Array:
        """The constrained inertia as a share of the total, or of what any traits explain alone."""
        return self.inertia.constrained / self._explainable

    @property
    def adjusted_r_squared(self) -> Array:
        """R² less what as many random predictors would explain, by Ezekiel's formula.

        With uneven site weights `permutation_test(fit).adjusted_r_squared` is less biased.
        """
        # This is the adjusted R² of the whole model less that of the covariates alone, which
        # comes to the drop in the residual mean square over the total mean square.
        rows = self.solution.rows
        inertia_before = self._before_predictors
        inertia_after = inertia_before - self.inertia.constrained
        df_before = rows.residual_df + rows.rank
        drop = inertia_before / df_before - inertia_after / rows.residual_df
        total_df = df_before + rows.n_covariates
        return drop * total_df / self._explainable

    @property
    def species_env_correlations(self) -> Array:
        """The weighted correlation (axes,) of the sites' WA scores with their LC scores."""
        return self.solution.score_correlations()

    @property
    def residual_eigenvalues(self) -> Array:
        """The eigenvalues of all residual axes, computed when asked for."""
        return self.residual().eigenvalues

    def residual(self, n_axes: int | None = None) -> DiagramFit:
        """Ordinate what the model leaves unexplained.

        Parameters
        ----------
        n_axes : int, optional
            How many residual axes to extract. By default all are.

        Returns
        -------
        Fit
            The unconstrained ordination of the residuals.
        """
        table = self._residuals()
        # Both sides keep their weights, and lose their predictors and covariates.
        rows = constrain(self.solution.rows.weights)
        columns = constrain(self.solution.columns.weights)
        columns = columns.replace(metric=self.solution.columns.metric)
        wanted = check_axes(n_axes, min(table.shape))
        # A saturated model leaves no axis, which is not an error.
        axes = trim(decompose(table, n_axes=n_axes).first(wanted), n_axes, allow_none=True)
        return self._residual_fit(Solution(table, rows, columns, axes))

    def _residuals(self) -> Table:
        """Return the weighted table (sites, species) that the model leaves."""
        return self.solution.residuals

    def _residual_fit(self, solution: Solution) -> DiagramFit:
        """Make a fit of the residual axes, for which the whole model counts as covariates."""
        total = self.inertia.total
        residual = self.inertia.residual
        nothing_constrained = 0 * total  # a zero of the total's own type, traced if that is
        return ResidualFit(
            method="residual",
            title=f"Residual axes of {self.title[0].lower()}{self.title[1:]}",
            labelled=self.labelled,
            sites=self.sites,
            species=self.species,
            env_model=self.env_model,
            inertia=Inertia(
                total=total,
                constrained=nothing_constrained,
                conditional=total - residual,
                residual=residual,
            ),
            singular_values=solution.axes.values,
            solution=solution,
            preprocessing=None,
            encoding=None,
            model_fit=self,
        )

    def canonical_weights(
        self, side: str = "env", scaling: str = "sites", *, alpha: float | None = None
    ) -> Any:
        """Return the coefficients of the standardised predictors in the LC scores.

        Parameters
        ----------
        side : {"env", "traits"}, default "env"
            The variables of the sites, or those of the species.
        scaling : {"sites", "species", "symmetric"}, default "sites"
            The scaling of the scores, as in `scores`.
        alpha : float, optional
            Any α from 0 to 1, in place of `scaling`.

        Returns
        -------
        DataFrame or array of shape (predictors, axes)
            The canonical weights.
        """
        solution, model = self.side(side)
        alpha = choose_alpha(scaling, alpha)
        weights = solution.canonical_weights(alpha if side == "env" else 1 - alpha)
        return self._by_axis(weights, model.named(solution.rows.predictor_columns))

    def t_ratios(self, side: str = "env") -> Any:
        """Return each canonical weight over its standard error.

        The ratios describe a fit but do not test it, since the axes were chosen to fit well.

        Parameters
        ----------
        side : {"env", "traits"}, default "env"
            The variables of the sites, or those of the species.

        Returns
        -------
        DataFrame or array of shape (predictors, axes)
            The t-ratios.
        """
        solution, model = self.side(side)
        return self._by_axis(solution.t_ratios(), model.named(model.columns()))

    def vif(self, side: str = "env") -> Any:
        """Return the variance inflation factors.

        Parameters
        ----------
        side : {"env", "traits"}, default "env"
            The variables of the sites, or those of the species.

        Returns
        -------
        Series or array
            The factor of each covariate and then of each predictor; infinite if it is aliased.
        """
        solution, model = self.side(side)
        names = model.named(model.columns(covariates=True) + model.columns())
        return self._present(solution.inflation_factors(), names)

    def correlations(self, side: str = "env", kind: str = "intra_set") -> Any:
        """Return the weighted correlations of the variables with the axes.

        Parameters
        ----------
        side : {"env", "traits"}, default "env"
            The variables of the sites, or those of the species.
        kind : {"intra_set", "inter_set", "fourth_corner"}, default "intra_set"
            Correlate them with the LC scores of their own side, with its WA scores, or through
            the table with the LC scores of the other side.

        Returns
        -------
        DataFrame or array of shape (variables, axes)
            The correlations.
        """
        check_choice("kind", kind, ("intra_set", "inter_set", "fourth_corner"))
        solution, model = self.side(side)
        if kind == "intra_set":
            values = solution.arrows(0)
        elif kind == "inter_set":
            values = solution.inter_set_correlations()
        else:
            values = solution.cross_correlations()
        return self._by_axis(_predictor_rows(values, model), model.named(model.shown()))

    def inertia_by_term(self, side: str = "env", *, by: str = "term") -> pd.DataFrame:
        """Return the inertia that each term explains.

        Parameters
        ----------
        side : {"env", "traits"}, default "env"
            The variables of the sites, or those of the species.
        by : {"term", "type2", "margin"}, default "term"
            Fit each term after the earlier ones, after all that do not contain it, or after all
            others, as `ox.permutation_test` does.

        Returns
        -------
        DataFrame
            A row for each term, with the columns "df" and "inertia".
        """
        check_choice("by", by, BY_TERM)
        if is_traced(self):
            raise InputError("inertia_by_term returns a frame, so it cannot be traced.")
        relations = self.term_relations(side, by)
        rows = [
            (round(float(relation.df)), float(relation.fitted_squares()))
            for relation in relations.values()
        ]
        return pd.DataFrame(rows, index=list(relations), columns=["df", "inertia"])

    def term_relations(self, side: str, by: str) -> dict[str, Relation]:
        """Return, by name, the regression on each term after the terms that `by` puts first."""
        solution, model = self.side(side)
        response = self.response(side)
        columns_of = model.terms()
        return {
            term.name: term_relation(response, solution.rows, earlier_columns, columns_of[term])
            for term, earlier_columns in model.preceding(by).items()
        }

    def variables(self, side: str = "env") -> Any:
        """Return the predictors as the model has them: transformed, and factors as 0 and 1.

        Parameters
        ----------
        side : {"env", "traits"}, default "env"
            The variables of the sites, or those of the species.

        Returns
        -------
        DataFrame or array of shape (sites or species, variables)
            The predictors, not standardised, with a column for every level of a factor.
        """
        solution, model = self.side(side)
        rows = self.sites if side == "env" else self.species
        values = self._in_units(solution.rows.variables, side)
        return self._present(values, rows, model.named(model.shown()))

    def species_niche_centroids(self) -> Any:
        """Return each species' abundance-weighted means of the environmental variables.

        Returns
        -------
        DataFrame or array of shape (species, variables)
            The means, in the units of the variables.
        """
        return self._means("env", self.species)

    def predict(self, env: Any, *, covariates: Any = None, n_axes: int | None = None) -> Any:
        """Predict the data at new sites from their environment.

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
        DataFrame or array of shape (new sites, species)
            The predictions. Abundances come as shares that sum to 1 at each site; multiply them
            by a total for counts.
        """
        # The fitted table is the product of the sites' and the species' LC scores, provided that
        # only one of the two carries the singular values.
        sites, names = self._new_combinations("env", env, covariates, 1)
        count = check_axes(n_axes, self.n_axes)
        species = self.solution.T.linear_combinations(0)
        values = sites[:, :count] @ species[:, :count].mT
        if self.preprocessing is not None:
            values = self.preprocessing.undo(values)
        return self._present(values, names, self.species)

    def predict_scores(
        self,
        kind: str,
        table: Any,
        scaling: str = "sites",
        *,
        alpha: float | None = None,
        variables: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Return the scores of new sites or new species.

        Parameters
        ----------
        kind : {"sites", "species", "sites_lc", "species_lc"}
            WA scores from abundances, or LC scores from predictors.
        table : DataFrame or array
            Abundances, with new sites as rows or new species as columns; for the LC kinds, the
            environment of new sites or the traits of new species. In a dbRDA, new sites come as
            their distances to the fit's sites.
        scaling : {"sites", "species", "symmetric"}, default "sites"
            The scaling of the scores, as in `scores`.
        alpha : float, optional
            Any α from 0 to 1, in place of `scaling`.
        variables : DataFrame or array, optional
            The new rows' environment or traits, which WA scores need if that side has covariates.
        covariates : DataFrame or array, optional
            The covariates of the new rows, if the fit took those as a table of their own.

        Returns
        -------
        DataFrame or array of shape (new sites or species, axes)
            The scores.
        """
        check_choice("kind", kind, ("sites", "species", "sites_lc", "species_lc"))
        alpha = choose_alpha(scaling, alpha)
        if kind == "sites_lc":
            return self._by_axis(*self._new_combinations("env", table, covariates, alpha))
        if kind == "species_lc":
            return self._by_axis(*self._new_combinations("traits", table, covariates, 1 - alpha))

        model = self.env_model if kind == "sites" else self.trait_model
        encoded = None
        if variables is not None and model.blocks:
            encoded = model.encode_beside(table, variables, covariates, self.placement, kind)
        if kind == "sites":
            return self._new_row_scores(table, encoded, alpha)
        return self._new_column_scores(table, encoded, alpha)

    @property
    def figures(self) -> tuple[str, ...]:
        """The functions of `ox.plots` that draw this fit."""
        if self.sides:
            return (*super().figures, "correlation_circle")
        return super().figures

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return the tables of `Fit.to_frames` by name, and also each side's canonical weights."""
        weights = {
            f"canonical_weights_{side}": self.canonical_weights(side, scaling)
            for side in self.sides
        }
        return super().to_frames(scaling) | weights

    def side(self, side: str) -> tuple[Solution, Model]:
        """Return the solution with one side as its rows, and that side's model."""
        if not self.sides:
            raise InputError("The fit has covariates but no predictors.")
        check_choice("side", side, self.sides)
        if side == "env":
            return self.solution, self.env_model
        return self.solution.T, self.trait_model

    def relations(self) -> dict[str, Relation]:
        """Return the regression that the overall test permutes, by level: "sites" or "species"."""
        solutions = {LEVELS[side]: self.side(side)[0] for side in self.sides}
        return {
            level: Relation(solution.response, solution.rows.basis, solution.rows.covariate_basis)
            for level, solution in solutions.items()
        }

    def response(self, side: str) -> Any:
        """Return the weighted table that a side's predictors have to explain."""
        return self.side(side)[0].response

    def on_rows(self, kept: np.ndarray) -> "ConstrainedFit":
        """Restrict the fit to the sites of a boolean mask (sites,), so as to test its terms there.

        The table, the weights and the constraints become those of these sites alone. The axes and
        the inertia are not computed again, so the result serves for tests only.
        """
        placement = self.placement
        columns = self.solution.columns
        species = self.species
        chosen = placement.indices(np.flatnonzero(kept))
        table = self.solution.table.take(chosen)
        old_weights = placement.backend.take_rows(self.solution.rows.weights, chosen)
        weights = shares(old_weights)

        if self.is_correspondence:
            # Species that these sites lack are dropped, and the others get new weights.
            is_present = to_numpy(margins(table.values)[1]) > 0
            present = placement.indices(np.flatnonzero(is_present))
            species = species.where(is_present)
            proportions = profiles(table.T.take(present).T.values).scaled(weights)
            has_weight = power(weights, 0)  # 1 for each site of positive weight
            species_weights = proportions.premultiply(has_weight)
            table = proportions.scaled(power(weights, -0.5), power(species_weights, -0.5))
            columns = columns.among(species_weights, present)
        else:
            # Each row carries the root of its weight; exchange the old weight for the new.
            table = table.scaled(power(weights / old_weights, 0.5))

        rows = self.solution.rows.among(weights, chosen)
        # The first covariate is the constant, so this centres the columns over these sites.
        table = table.without(rows.covariate_basis[:, :1])
        if (
            self.method_info.restandardises_subsets
            and self.preprocessing
            and self.preprocessing.new_columns == "standardised"
        ):
            # A column that is constant at these sites becomes 0, not magnified rounding error.
            table = table.scaled(columns=power(table.column_squares(), -0.5, negligible(weights)))
        solution = self.solution.replace(table=table, rows=rows, columns=columns)
        return self.replace(sites=self.sites.where(kept), species=species, solution=solution)

    @property
    def _before_predictors(self) -> Array:
        """The inertia that the covariates leave for the sites' predictors to explain."""
        return self.solution.response.total_squares()

    @property
    def _explainable(self) -> Array:
        """The denominator of R²: the total inertia, or with traits the part that they explain."""
        return self.inertia.total if self.inertia.traits is None else self.inertia.traits

    def _has_all_axes(self) -> bool:
        return not self.is_truncated

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        if kind in super().kinds:
            return super()._scores(kind, alpha)
        if kind.startswith("env"):
            solution, model = self.side("env")
        else:
            solution, model = self.side("traits")
            alpha = 1 - alpha  # traits are scaled as the species are
        if kind.endswith("centroids"):
            return self._centroids(solution, model, alpha)
        return _predictor_rows(solution.arrows(alpha), model), model.named(model.shown())

    def _centroids(self, solution: Solution, model: Model, alpha: float) -> tuple[Array, Names]:
        """Return the mean LC scores of the factors' levels, then of their interactions' cells."""
        levels = model.shown(levels_only=True)
        centroids = solution.centroids(levels, alpha)
        cell_names, members = model.cell_members()
        if cell_names:
            of_cells = solution.group_means(self.placement.floats(members), alpha)
            centroids = namespace(centroids).concat([centroids, of_cells])
        return centroids, model.named(levels) + cell_names

    def _new_combinations(
        self, side: str, table: Any, covariates: Any, alpha: float
    ) -> tuple[Array, Names]:
        """Return the LC scores (new rows, axes) for a table of predictors, and the rows' names.

        `alpha` is the power of the singular values in the scores of this side.
        """
        solution, model = self.side(side)
        variables, given = model.encode_new(table, covariates, self.placement)
        return solution.new_linear_combinations(variables, alpha), given.rows

    def _require_abundances(self) -> None:
        if not self.is_correspondence:
            raise InputError(f"This is defined for cca and dc_ca, not for {self.method}.")

    def _means(self, side: str, rows: Names) -> Any:
        """Return the abundance-weighted means of one side's variables, for the other's rows."""
        self._require_abundances()
        solution, model = self.side(side)
        means = self._in_units(solution.T.means_of(solution.rows.variables), side)
        return self._present(means, rows, model.named(model.shown()))

    def _in_units(self, standardised: Array, side: str) -> Array:
        """Return the predictors among standardised values (rows, variables), in their units."""
        solution, model = self.side(side)
        scale = solution.rows.scale
        values = standardised * scale.spread + scale.centre + self.placement.floats(model.offsets)
        return take_columns(values, model.shown())

    def _details(self) -> list[str]:
        lines = []
        for noun, model in (("Environment", self.env_model), ("Traits", self.trait_model)):
            if model.blocks:
                lines.append(f"{noun}: {_short_formula(model)}")
        if self.aliased:
            lines.append(f"Aliased: {a_few(self.aliased)}")
        return lines


def _short_formula(model: Model) -> str:
    """Write the first predictors of a model and its first covariates, and count the rest."""

    def joined(terms: Iterable[Term]) -> str:
        names = [term.name for term in terms]
        if len(names) > _SHOWN_TERMS:
            names[_SHOWN_TERMS:] = [f"{len(names) - _SHOWN_TERMS} more"]
        return " + ".join(names)

    covariates = joined(model.terms(covariates=True))
    parts = joined(model.terms()), covariates and f"Condition({covariates})"
    return " + ".join(filter(None, parts))


def _predictor_rows(by_variable: Array, model: Model) -> Array:
    """Keep the predictors' rows of a table (variables, axes), and drop the covariates'."""
    return take_columns(by_variable.mT, model.shown()).mT


def second_axis(fit: Any) -> DiagramFit | None:
    """Return the first residual axis if a figure needs it beside a single constrained axis."""
    if not isinstance(fit, ConstrainedFit) or fit.n_axes != 1 or not fit.sides:
        return None
    # A smaller residual than this may be no more than rounding error.
    if fit.inertia.residual > 1e-6 * fit.inertia.total:
        return fit.residual(1)
    return None
