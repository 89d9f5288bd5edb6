"""The regressions behind the tests of a constrained fit: its model, axes, terms and pairs."""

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

SIDES = {level: side for side, level in LEVELS.items()}


class Regressions:
    """One side of a constrained fit, and the rows that a test of it can have under a plan."""

    def __init__(self, fit: ConstrainedFit, plan: Plan, request: Request | None = None) -> None:
        self.fit, self.plan = fit, plan
        self.request = request or Request([plan.level])
        self.solution, self.model = fit.side(SIDES[plan.level])
        self.side, self.response = self.solution.rows, fit.response(SIDES[plan.level])
        self.whole = Relation(self.response, self.side.basis, self.side.covariate_basis)
        self.strata = self._strata_of(plan)

    def _strata_of(self, plan: Plan | None) -> Strata | None:
        if plan is None or plan.subjects is None:
            return None
        solution, model = self.fit.side(SIDES[plan.level])
        return Strata(solution.rows, model, plan.subjects, both_strata=self.request.both_strata)

    def term(self, term: Term, known: Columns) -> Row:
        """Test a term, in one row, after some of the other predictors' columns."""
        columns = self.model.terms()[term]
        if self.strata is not None:
            return self.strata.row(self.response, columns, known, term)
        return self._plain(term_relation(self.response, self.side, known, columns), columns)

    def contrast(self, contrast: Contrast) -> dict[str, Row]:
        """Test some columns: in one row, or as `Strata.rows` does in one for each stratum."""
        side, columns, known, term = contrast
        if side != SIDES[self.plan.level]:
            return {name: self._of_means(basis) for name, basis in self._other(contrast).items()}
        if self.strata is not None:
            return self.strata.rows(self.response, columns, known, term)
        return {"": self._plain(term_relation(self.response, self.side, known, columns), columns)}

    def _other(self, contrast: Contrast) -> dict[str, Array]:
        """Return a basis for each row that some columns of the other side have at their level."""
        side, columns, known, term = contrast
        strata = self._strata_of(self.request.plans.get(LEVELS[side]))
        if strata is None or term not in strata.shares_between:
            return {"": term_relation(None, self.solution.columns, known, columns).predictors}
        rows = strata.rows(self.fit.response(side), columns, known, term)
        return {name: row.relation.predictors for name, row in rows.items()}

    def _of_means(self, basis: Array) -> Row:
        """Test columns of the other side by the weighted means that they give on this side."""
        row = self.overall(Table.of(self.solution.partial.times(basis)))
        return dataclasses.replace(row, lacks_response=not to_numpy(basis).any())

    def overall(self, response: Table | None = None) -> Row:
        """Test all predictors together."""
        response = self.response if response is None else response
        if self.strata is not None:
            return self.strata.row(response, self.model.columns(), (), None)
        return self._plain(self.whole.replace(response=response), self.model.columns())

    def _plain(self, relation: Relation, columns: Columns) -> Row:
        return Row.of(relation, to_numpy(take_columns(self.side.variables, columns)))

    def rows(self) -> dict[tuple[str, str], Row]:
        """Return the rows of a test of the model, its axes or its terms, by side and name."""
        request, own = self.request, SIDES[self.plan.level]
        if request.by == "axis":
            count = check_axes(request.n_axes, count_axes(self.fit.singular_values, None))
            return {(own, name): row for name, row in self._axes(count).items()}
        if request.contrasts is not None:
            contrasts = list(request.contrasts.items())
        elif request.by in BY_TERM:
            contrasts = []
            for side in (SIDES[level] for level in request.levels):
                model = self.fit.side(side)[1]
                columns = model.terms()
                for term, known in model.preceding(request.by).items():
                    contrasts.append((term.name, Contrast(side, columns[term], known, term)))
        else:
            return {(own, "model"): self.overall()}
        return {
            (contrast.side, name + stratum): row
            for name, contrast in contrasts
            for stratum, row in self.contrast(contrast).items()
        }

    def _axes(self, count: int) -> dict[str, Row]:
        """Test each axis with the earlier ones as covariates."""
        first, axes = self.overall(), self.solution.axes.rows
        if self.strata is not None:
            basis = first.relation.predictors
            axes = basis @ spectrum(self.response.cross(basis.mT), self.fit.inertia.total)[1]
            if first.subject_draws is not None and not first.subject_draws.flips:
                first = dataclasses.replace(
                    first, subject_draws=first.mixed(self.strata.subjects).subject_draws
                )
        xp, known = namespace(axes), first.relation.covariates
        ordered = xp.concat([axes[:, : count - 1], first.relation.predictors], axis=1)
        basis = nonzero_columns(extension(known, ordered))
        relations = (
            Relation(self.response, basis[:, i:], xp.concat([known, basis[:, :i]], axis=1))
            for i in range(count)
        )
        rows = (dataclasses.replace(first, relation=relation) for relation in relations)
        return dict(zip(axis_names(count), rows, strict=True))

    def fourth_corner(self) -> tuple[Row, pd.Index, np.ndarray]:
        """Test each squared fourth-corner correlation; also return their names and their order."""
        fit, of_sites = self.fit, self.plan.level == "sites"
        other = fit.trait_model if of_sites else fit.env_model
        variables = take_columns(self.side.partial_variables(), self.model.shown())
        if self.strata is not None:
            variables = fit.placement.floats(self.strata.in_main_strata(self.model.shown()))
            variables = unit_rows(remove(variables, self.side.covariate_basis).mT).mT
        averaged = take_columns(self.solution.columns.partial_variables(), other.shown())
        means, groups = self.solution.table.times(averaged), tuple(range(variables.shape[1]))
        relation = Relation(Table.of(means), variables, self.side.covariate_basis, groups)
        names = [model.named(model.shown()) for model in (fit.env_model, fit.trait_model)]
        cells = np.arange(len(groups) * means.shape[1]).reshape(len(groups), -1)
        row = self._plain(relation, self.model.shown())
        return (
            row if self.strata is None else row.mixed(self.strata.subjects),
            pd.MultiIndex.from_product(names, names=["variable", "trait"]),
            (cells if of_sites else cells.T).ravel(),
        )
