"""The fit of a table whose rows, or rows and columns, are constrained by variables."""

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
from ordination_xp.tables.labels import Names
from ordination_xp.tables.predictors import BY_TERM, Model
from ordination_xp_backends import Array, is_traced, namespace, static, to_numpy

#: The level of a test that shuffles each side.
LEVELS = {"env": "sites", "traits": "species"}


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
    """

    trait_model: Model = static()
    aliased: tuple[str, ...] = static()
    is_truncated: bool = static()

    @property
    def sides(self) -> tuple[str, ...]:
        """Which sides have predictors: "env", "traits" or both."""
        bases = {"env": self.solution.rows.basis, "traits": self.solution.columns.basis}
        return tuple(side for side, basis in bases.items() if basis is not None)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        centroids = tuple(f"{side.removesuffix('s')}_centroids" for side in self.sides)
        return super().kinds + self.sides + centroids

    @property
    def r_squared(self) -> Array:
        """The constrained share of the inertia; with traits, of what the traits explain."""
        return self.inertia.constrained / self._explainable

    @property
    def adjusted_r_squared(self) -> Array:
        """R² less what as many random predictors would explain, by Ezekiel's formula.

        With uneven site weights `permutation_test(fit).adjusted_r_squared` is less biased.
        """
        rows, inertia = self.solution.rows, self.inertia
        before = self._before_predictors
        freedom = rows.residual_df + rows.rank
        gain = before / freedom - (before - inertia.constrained) / rows.residual_df
        return gain * (freedom + rows.n_covariates) / self._explainable

    @property
    def species_env_correlations(self) -> Array:
        """(axes,): the weighted correlation of the sites' WA scores with their LC scores."""
        return self.solution.score_correlations()

    @property
    def residual_eigenvalues(self) -> Array:
        """The eigenvalues of all residual axes, computed when asked for."""
        return self.residual().eigenvalues

    def residual(self, n_axes: int | None = None) -> DiagramFit:
        """Return the unconstrained ordination of what the model leaves unexplained."""
        table = self._residuals()
        rows, columns = (constrain(s.weights) for s in (self.solution.rows, self.solution.columns))
        columns = columns.replace(metric=self.solution.columns.metric)
        wanted = check_axes(n_axes, min(table.shape))
        axes = trim(decompose(table, n_axes=n_axes).first(wanted), n_axes, allow_none=True)
        return self._residual_fit(Solution(table, rows, columns, axes))

    def _residuals(self) -> Table:
        return self.solution.residuals

    def _residual_fit(self, solution: Solution) -> DiagramFit:
        total, residual = self.inertia.total, self.inertia.residual
        return ResidualFit(
            method="residual",
            title=f"Residual axes of {self.title[0].lower()}{self.title[1:]}",
            labelled=self.labelled,
            sites=self.sites,
            species=self.species,
            env_model=self.env_model,
            inertia=Inertia(total, 0 * total, total - residual, residual),
            singular_values=solution.axes.values,
            solution=solution,
            preprocessing=None,
            encoding=None,
            model_fit=self,
        )

    def canonical_weights(
        self, side: str = "env", scaling: str = "sites", *, alpha: float | None = None
    ) -> Any:
        """Return the coefficients (predictors × axes) of the standardised predictors."""
        solution, model = self.side(side)
        alpha = choose_alpha(scaling, alpha)
        weights = solution.canonical_weights(alpha if side == "env" else 1 - alpha)
        return self._by_axis(weights, model.named(solution.rows.predictor_columns))

    def t_ratios(self, side: str = "env") -> Any:
        """Return each canonical weight over its standard error. They describe; they do not test."""
        solution, model = self.side(side)
        return self._by_axis(solution.t_ratios(), model.named(model.columns()))

    def vif(self, side: str = "env") -> Any:
        """Return the variance inflation factors of covariates and predictors; inf if aliased."""
        solution, model = self.side(side)
        names = model.named(model.columns(covariates=True) + model.columns())
        return self._present(solution.inflation_factors(), names)

    def correlations(self, side: str = "env", kind: str = "intra_set") -> Any:
        """Return the weighted correlations of the variables with the axes.

        `kind` is "intra_set" (with the LC scores of their own side), "inter_set" (with its WA
        scores) or "fourth_corner" (through the table, with the LC scores of the other side).
        """
        check_choice("kind", kind, ("intra_set", "inter_set", "fourth_corner"))
        solution, model = self.side(side)
        if kind == "intra_set":
            values = solution.arrows(0)
        elif kind == "inter_set":
            values = solution.inter_set_correlations()
        else:
            values = solution.cross_correlations()
        return self._by_axis(_shown(values, model), model.named(model.shown()))

    def inertia_by_term(self, side: str = "env", *, by: str = "term") -> pd.DataFrame:
        """Return each term's df and inertia; `by` is "term", "type2" or "margin", as in a test."""
        check_choice("by", by, BY_TERM)
        if is_traced(self):
            raise InputError("inertia_by_term returns a frame, so it cannot be traced.")
        terms = self.term_relations(side, by)
        rows = [(round(float(r.df)), float(r.fitted_squares())) for r in terms.values()]
        return pd.DataFrame(rows, index=list(terms), columns=["df", "inertia"])

    def term_relations(self, side: str, by: str) -> dict[str, Relation]:
        """Relate each term to the table, given the terms that `by` puts before it."""
        solution, model = self.side(side)
        response, terms = self.response(side), model.terms()
        return {
            term.name: term_relation(response, solution.rows, known, terms[term])
            for term, known in model.preceding(by).items()
        }

    def variables(self, side: str = "env") -> Any:
        """Return the predictors as the model has them: transformed, and factors as 0 and 1."""
        solution, model = self.side(side)
        rows = self.sites if side == "env" else self.species
        return self._present(
            self._in_units(solution.rows.variables, side), rows, model.named(model.shown())
        )

    def species_niche_centroids(self) -> Any:
        """Return each species' weighted means (species × variables) of the environment."""
        return self._means("env", self.species)

    def predict(self, env: Any, *, covariates: Any = None, n_axes: int | None = None) -> Any:
        """Predict the data (sites × species) at new sites, from their environment.

        Abundances come as shares that sum to 1 at each site; multiply by a total for counts.
        """
        sites, names = self._new_combinations("env", env, covariates, 1)
        count = check_axes(n_axes, self.n_axes)
        values = sites[:, :count] @ self.solution.T.linear_combinations(0)[:, :count].mT
        values = values if self.preprocessing is None else self.preprocessing.undo(values)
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
        table
            Abundances, with new sites as rows or new species as columns; for the LC kinds, the
            environment of new sites or the traits of new species.
        variables : optional
            The new rows' environment or traits, which WA scores need if that side has covariates.
        covariates : optional
            The new rows' covariates, if the fit took those as a table of their own.
        """
        check_choice("kind", kind, ("sites", "species", "sites_lc", "species_lc"))
        alpha, of_sites = choose_alpha(scaling, alpha), kind.startswith("sites")
        side = "env" if of_sites else "traits"
        if kind.endswith("_lc"):
            power_of_side = alpha if of_sites else 1 - alpha
            return self._by_axis(*self._new_combinations(side, table, covariates, power_of_side))
        model = self.env_model if of_sites else self.trait_model
        known = None
        if variables is not None and model.blocks:
            known = model.encode_beside(table, variables, covariates, self.placement, kind)
        return (self._new_row_scores if of_sites else self._new_column_scores)(table, known, alpha)

    @property
    def figures(self) -> tuple[str, ...]:
        """The functions of `ox.plots` that draw this fit."""
        return (*super().figures, *["correlation_circle"] * bool(self.sides))

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return the main tables by name, as `--out` writes them."""
        weights = {f"canonical_weights_{s}": self.canonical_weights(s, scaling) for s in self.sides}
        return super().to_frames(scaling) | weights

    def side(self, side: str) -> tuple[Solution, Model]:
        """Return the solution with one side as its rows, and that side's model."""
        if not self.sides:
            raise InputError("The fit has covariates but no predictors.")
        check_choice("side", side, self.sides)
        return (
            (self.solution, self.env_model)
            if side == "env"
            else (self.solution.T, self.trait_model)
        )

    def relations(self) -> dict[str, Relation]:
        """Return, by level, what a permutation test of the whole fit shuffles."""
        solutions = {LEVELS[side]: self.side(side)[0] for side in self.sides}
        return {
            level: Relation(solution.response, solution.rows.basis, solution.rows.covariate_basis)
            for level, solution in solutions.items()
        }

    def response(self, side: str) -> Any:
        """Return what a side's predictors have to explain."""
        return self.side(side)[0].response

    def on_rows(self, kept: np.ndarray) -> "ConstrainedFit":
        """Return enough of a fit of some sites alone, given as a mask, to test its terms."""
        solution, placement, species = self.solution, self.placement, self.species
        rows, columns, chosen = (
            solution.rows,
            solution.columns,
            placement.indices(np.flatnonzero(kept)),
        )
        take = placement.backend.take_rows
        table, weights = solution.table.take(chosen), shares(take(rows.weights, chosen))
        if self.is_correspondence:
            has_any = to_numpy(margins(table.values)[1]) > 0
            present, species = placement.indices(np.flatnonzero(has_any)), species.where(has_any)
            ratios = profiles(table.T.take(present).T.values).scaled(weights)
            own = ratios.premultiply(power(weights, 0))
            table = ratios.scaled(power(weights, -0.5), power(own, -0.5))
            columns = columns.among(own, present)
        else:
            table = table.scaled(power(weights / take(rows.weights, chosen), 0.5))
        rows = rows.among(weights, chosen)
        table = table.without(rows.covariate_basis[:, :1])
        if (
            self.method_info.restandardises_subsets
            and self.preprocessing
            and self.preprocessing.new_columns == "standardised"
        ):
            table = table.scaled(columns=power(table.column_squares(), -0.5, negligible(weights)))
        solution = solution.replace(table=table, rows=rows, columns=columns)
        return self.replace(sites=self.sites.where(kept), species=species, solution=solution)

    @property
    def _before_predictors(self) -> Array:
        return self.solution.response.total_squares()

    @property
    def _explainable(self) -> Array:
        return self.inertia.total if self.inertia.traits is None else self.inertia.traits

    def _has_all_axes(self) -> bool:
        return not self.is_truncated

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        if kind in super().kinds:
            return super()._scores(kind, alpha)
        solution, model = self.side("env" if kind.startswith("env") else "traits")
        alpha = alpha if kind.startswith("env") else 1 - alpha
        if kind.endswith("centroids"):
            levels = model.shown(levels_only=True)
            centroids = solution.centroids(levels, alpha)
            cells, members = model.cell_members()
            if cells:
                of_cells = solution.group_means(self.placement.floats(members), alpha)
                centroids = namespace(centroids).concat([centroids, of_cells])
            return centroids, model.named(levels) + cells
        return _shown(solution.arrows(alpha), model), model.named(model.shown())

    def _new_combinations(
        self, side: str, table: Any, covariates: Any, alpha: float
    ) -> tuple[Array, Names]:
        solution, model = self.side(side)
        variables, given = model.encode_new(table, covariates, self.placement)
        return solution.new_linear_combinations(variables, alpha), given.rows

    def _require_abundances(self) -> None:
        if not self.is_correspondence:
            raise InputError(f"This is defined for cca and dc_ca, not for {self.method}.")

    def _means(self, side: str, rows: Names) -> Any:
        self._require_abundances()
        solution, model = self.side(side)
        means = self._in_units(solution.T.means_of(solution.rows.variables), side)
        return self._present(means, rows, model.named(model.shown()))

    def _in_units(self, standardised: Array, side: str) -> Array:
        """Take columns of standardised variables back to their units, and drop the covariates'."""
        solution, model = self.side(side)
        scale = solution.rows.scale
        values = standardised * scale.spread + scale.centre + self.placement.floats(model.offsets)
        return take_columns(values, model.shown())

    def _details(self) -> list[str]:
        lines = []
        for noun, model in (("Environment", self.env_model), ("Traits", self.trait_model)):
            terms = [block.term for block in model.blocks]
            names = [f"Condition({t.name})" if t.is_covariate else t.name for t in terms]
            more = f" + {len(names) - 12} more" if len(names) > 12 else ""
            lines += [f"{noun}: {' + '.join(names[:12])}{more}"] if names else []
        return lines + ([f"Aliased: {a_few(self.aliased)}"] if self.aliased else [])


def _shown(by_variable: Array, model: Model) -> Array:
    return take_columns(by_variable.mT, model.shown()).mT


def second_axis(fit: Any) -> DiagramFit | None:
    """Return the first residual axis, if it has to stand beside a lone constrained one."""
    is_alone = isinstance(fit, ConstrainedFit) and fit.n_axes == 1 and fit.sides
    return fit.residual(1) if is_alone and fit.inertia.residual > 1e-6 * fit.inertia.total else None
