"""The regressions behind the tests of a constrained fit: its model, axes, terms and pairs.

Every row of a test is a regression of the same response. The rows differ in what is tested, and in
what joins the constant and the terms in Condition() as covariates.

=========  =======================  =========================================================
row        what is tested           further covariates
=========  =======================  =========================================================
the model  all the predictors       none
a term     the term's columns       the terms that `by` puts before it: see `Model.preceding`
an axis    what earlier axes leave  the site scores of the earlier axes
=========  =======================  =========================================================

With `subjects=` in the design, `Strata` builds these regressions instead.
"""

import dataclasses

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import nonzero_columns, take_columns, unit_rows
from ordination_xp.core.gram import spectrum
from ordination_xp.core.projection import extension, remove
from ordination_xp.core.relation import Relation, term_relation
from ordination_xp.core.table import Table
from ordination_xp.errors import check_axes
from ordination_xp.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.fits.rank import count_axes
from ordination_xp.inference.testing.hypotheses import Contrast, Request
from ordination_xp.inference.testing.strata import Columns, Row, Strata
from ordination_xp.permutations.plans import Plan
from ordination_xp.tables.formula import Term
from ordination_xp.tables.labels import axis_names
from ordination_xp.tables.predictors import BY_TERM
from ordination_xp_backends import Array, namespace, to_numpy

#: The side whose variables each level permutes: "env" for the sites, "traits" for the species.
SIDES = {level: side for side, level in LEVELS.items()}


class Regressions:
    """The rows that a test of a constrained fit can have at the level of one plan.

    Attributes
    ----------
    solution : the fit's solution, turned so that its rows are those of this level.
    model : the terms of this level's side, and their columns.
    side : that side's weights and variables, with bases for its predictors and its covariates.
    response : (n, columns). With traits, it is the weighted means of the other side's predictors.
    whole : the relation of the response to all the predictors.
    strata : the variables split between and within subjects, if the design has any.
    """

    def __init__(self, fit: ConstrainedFit, plan: Plan, request: Request | None = None) -> None:
        self.fit = fit
        self.plan = plan
        self.request = request or Request([plan.level])
        self.solution, self.model = fit.side(SIDES[plan.level])
        self.side = self.solution.rows
        self.response = fit.response(SIDES[plan.level])
        self.whole = Relation(self.response, self.side.basis, self.side.covariate_basis)
        self.strata = self._strata_of(plan)

    def rows(self) -> dict[tuple[str, str], Row]:
        """Return the rows of a test of the model, its axes or its terms, by side and name."""
        request = self.request
        own_side = SIDES[self.plan.level]
        if request.by == "axis":
            n_axes = check_axes(request.n_axes, count_axes(self.fit.singular_values, None))
            return {(own_side, name): row for name, row in self._axes(n_axes).items()}
        if request.contrasts is not None:
            contrasts = list(request.contrasts.items())
        elif request.by in (*BY_TERM, "alone"):
            contrasts = self._term_contrasts(request.by)
        else:
            return {(own_side, "model"): self.overall()}
        rows = {}
        for name, contrast in contrasts:
            for suffix, row in self.contrast(contrast).items():
                rows[contrast.side, name + suffix] = row
        return rows

    def overall(self, response: Table | None = None) -> Row:
        """Return the row that tests all predictors together, by default on the fit's response."""
        if response is None:
            response = self.response
        if self.strata is not None:
            return self.strata.row(response, self.model.columns(), (), None)
        return self._row_of(self.whole.replace(response=response), self.model.columns())

    def term(self, term: Term, given: Columns) -> Row:
        """Return the one row that tests a term, with the `given` columns as further covariates."""
        columns = self.model.terms()[term]
        if self.strata is not None:
            return self.strata.row(self.response, columns, given, term)
        return self._row_of(term_relation(self.response, self.side, given, columns), columns)

    def contrast(self, contrast: Contrast) -> dict[str, Row]:
        """Return the rows that test a contrast, by the suffix of their names.

        There is one, with the suffix "", unless the term is tested between and within subjects.
        """
        side, columns, given, term = contrast
        if side != SIDES[self.plan.level]:
            bases = self._bases_on_other_side(contrast)
            return {suffix: self._row_of_means(basis) for suffix, basis in bases.items()}
        if self.strata is not None:
            return self.strata.rows(self.response, columns, given, term)
        relation = term_relation(self.response, self.side, given, columns)
        return {"": self._row_of(relation, columns)}

    def fourth_corner(self) -> tuple[Row, pd.Index, np.ndarray]:
        """Return the regression whose statistics are the squared fourth-corner correlations.

        Returns
        -------
        row : relates each variable of this side to the weighted means of each of the other side.
        pairs : the names (variable, trait) of the correlations.
        columns : (pairs,), the position of each pair among the kernel's statistics.
        """
        fit = self.fit
        is_of_sites = self.plan.level == "sites"
        if self.strata is None:
            variables = take_columns(self.side.partial_variables(), self.model.shown())
        else:
            variables = fit.placement.floats(self.strata.in_main_strata(self.model.shown()))
            variables = unit_rows(remove(variables, self.side.covariate_basis).mT).mT
        other_model = fit.trait_model if is_of_sites else fit.env_model
        averaged = take_columns(self.solution.columns.partial_variables(), other_model.shown())
        means = self.solution.table.times(averaged)

        # Each variable is a group of its own, so the correlations are simple and not partial.
        groups = tuple(range(variables.shape[1]))
        relation = Relation(Table.of(means), variables, self.side.covariate_basis, groups)
        row = self._row_of(relation, self.model.shown())
        if self.strata is not None:
            row = row.mixed(self.strata.subjects)

        names = [model.named(model.shown()) for model in (fit.env_model, fit.trait_model)]
        pairs = pd.MultiIndex.from_product(names, names=["variable", "trait"])
        columns = np.arange(len(groups) * means.shape[1]).reshape(len(groups), -1)
        if not is_of_sites:
            columns = (
                columns.T
            )  # the kernel goes trait by trait, and the table variable by variable
        return row, pairs, columns.ravel()

    def _term_contrasts(self, by: str) -> list[tuple[str, Contrast]]:
        """Return the name and the contrast of every term, on each side that the test permutes."""
        contrasts = []
        for level in self.request.levels:
            side = SIDES[level]
            _, model = self.fit.side(side)
            columns = model.terms()
            if by == "alone":
                contrasts += [(term.name, _alone(side, term, columns)) for term in columns]
                continue
            for term, given in model.preceding(by).items():
                contrasts.append((term.name, Contrast(side, columns[term], given, term)))
        return contrasts

    def _axes(self, n_axes: int) -> dict[str, Row]:
        """Return a row for each axis, which has the site scores of earlier axes as covariates."""
        overall = self.overall()
        predictors = overall.relation.predictors
        covariates = overall.relation.covariates
        scores = self.solution.axes.rows
        if self.strata is not None:
            # With subjects the predictors are split by stratum, so their axes are found anew.
            cross_products = self.response.cross(predictors.mT)
            scores = predictors @ spectrum(cross_products, self.fit.inertia.total)[1]
            if overall.subject_draws is not None and not overall.subject_draws.flips:
                # Those draws rebuild all the model's columns, and a later axis has only some.
                subject_draws = overall.mixed(self.strata.subjects).subject_draws
                overall = dataclasses.replace(overall, subject_draws=subject_draws)

        # This basis of the predictors begins with the axes. So for each axis, the columns before
        # its own are covariates, and the rest span what the earlier axes leave of the predictors.
        xp = namespace(scores)
        axes_first = xp.concat([scores[:, : n_axes - 1], predictors], axis=1)
        basis = nonzero_columns(extension(covariates, axes_first))
        rows = {}
        for axis, name in enumerate(axis_names(n_axes)):
            with_earlier_axes = xp.concat([covariates, basis[:, :axis]], axis=1)
            relation = Relation(self.response, basis[:, axis:], with_earlier_axes)
            rows[name] = dataclasses.replace(overall, relation=relation)
        return rows

    def _bases_on_other_side(self, contrast: Contrast) -> dict[str, Array]:
        """Return a basis for each row that a contrast of the other side has at its own level."""
        side, columns, given, term = contrast
        strata = self._strata_of(self.request.plans.get(LEVELS[side]))
        if strata is None or term not in strata.shares_between:
            return {"": term_relation(None, self.solution.columns, given, columns).predictors}
        rows = strata.rows(self.fit.response(side), columns, given, term)
        return {suffix: row.relation.predictors for suffix, row in rows.items()}

    def _row_of_means(self, basis: Array) -> Row:
        """Return the row for columns of the other side, whose weighted means are its response.

        Among the sites, for example, a trait is tested by how well the whole environment fits the
        community-weighted means of that trait. `basis` is then (species, the trait's columns).
        """
        row = self.overall(Table.of(self.solution.partial.times(basis)))
        return dataclasses.replace(row, lacks_response=not to_numpy(basis).any())

    def _row_of(self, relation: Relation, columns: Columns) -> Row:
        """Return the row for a relation that tests some columns, in a design without subjects."""
        return Row.of(relation, to_numpy(take_columns(self.side.variables, columns)))

    def _strata_of(self, plan: Plan | None) -> Strata | None:
        """Return the strata of a plan's side, or None if its design has no subjects."""
        if plan is None or plan.subjects is None:
            return None
        solution, model = self.fit.side(SIDES[plan.level])
        return Strata(solution.rows, model, plan.subjects, both_strata=self.request.both_strata)


def _alone(side: str, term: Term, columns: dict[Term, Columns]) -> Contrast:
    """Return the contrast of a term by itself. An interaction brings its main effects along."""
    parts = [one for one in columns if term.contains(one)]
    tested = tuple(column for one in parts for column in columns[one])
    return Contrast(side, tested, (), term if len(parts) == 1 else None)
