"""The tests of a constrained fit: of the model, its axes, terms, species and pairs of variables."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import sum_squares, take_columns, unit_rows
from ordination_xp.core.decomposition import decompose
from ordination_xp.core.projection import constrain, extension, remove
from ordination_xp.core.relation import Relation, term_relation
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import shares
from ordination_xp.errors import InputError, check_axes
from ordination_xp.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.fits.rank import count_axes
from ordination_xp.inference.cautions import MASKING_TRIALS, never_moved, warn_of_depth
from ordination_xp.inference.draws import FEWEST_TO_FLIP, Plan, is_count
from ordination_xp.inference.hypotheses import Hypotheses, Request
from ordination_xp.inference.noise import variances, weighted_profiles
from ordination_xp.inference.robust import robust_statistics
from ordination_xp.inference.sampling import Sampler
from ordination_xp.inference.statistics import Arranger, nonzero_columns
from ordination_xp.inference.strata import Columns, Row, Strata
from ordination_xp.tables.formula import Term
from ordination_xp.tables.labels import axis_names
from ordination_xp.tables.predictors import BY_TERM
from ordination_xp_backends import namespace, to_numpy

SIDES = {level: side for side, level in LEVELS.items()}
_MEASURES = {"axis": "first", "species": "columns", "fourth_corner": "cells"}


class Regressions:
    """One side of a constrained fit, and the rows that a test of it can have under a plan."""

    def __init__(self, fit: ConstrainedFit, plan: Plan) -> None:
        self.fit, self.plan = fit, plan
        self.solution, self.model = fit.side(SIDES[plan.level])
        self.side, self.response = self.solution.rows, self.solution.response
        self.whole = Relation(self.response, self.side.basis, self.side.covariate_basis)
        subjects = plan.subjects
        self.strata = None if subjects is None else Strata(self.side, self.model, subjects)

    def term(self, term: Term, known: Columns) -> Row:
        """Test a term after some of the other predictors' columns."""
        columns = self.model.terms()[term]
        if self.strata is not None:
            return self.strata.row(self.response, columns, known, term)
        return self._plain(term_relation(self.response, self.side, known, columns), columns)

    def overall(self, response: Table | None = None) -> Row:
        """Test all predictors together."""
        response = self.response if response is None else response
        if self.strata is not None:
            return self.strata.row(response, self.model.columns(), (), None)
        return self._plain(self.whole.replace(response=response), self.model.columns())

    def _plain(self, relation: Relation, columns: Columns) -> Row:
        return Row.of(relation, to_numpy(take_columns(self.side.variables, columns)))

    def rows(self, request: Request) -> dict[tuple[str, str], Row]:
        """Return the rows of a test of the model, its axes or its terms, by side and name."""
        own = SIDES[self.plan.level]
        if request.by == "axis":
            count = check_axes(request.n_axes, count_axes(self.fit.singular_values, None))
            return {(own, name): row for name, row in self._axes(count).items()}
        if request.by not in BY_TERM:
            return {(own, "model"): self.overall()}
        rows: dict[tuple[str, str], Row] = {}
        for side in (SIDES[level] for level in request.levels):
            if side == own:
                preceding = self.model.preceding(request.by).items()
                rows |= {(side, term.name): self.term(term, known) for term, known in preceding}
                continue
            # A term of the other side is tested through the means that it gives here.
            for name, term in self.fit.term_relations(side, request.by).items():
                rows[side, name] = self.overall(
                    Table.of(self.solution.partial.times(term.predictors))
                )
        return rows

    def _axes(self, count: int) -> dict[str, Row]:
        """Test each axis with the earlier ones as covariates."""
        first, axes = self.overall(), self.solution.axes
        if self.strata is not None:
            axes = decompose(
                self.response.without(first.relation.covariates), first.relation.predictors
            )
            if first.exchange is not None and not first.exchange.flips:
                first = dataclasses.replace(
                    first, exchange=first.mixed(self.strata.subjects).exchange
                )
        xp, known = namespace(axes.rows), first.relation.covariates
        ordered = xp.concat([axes.rows[:, : count - 1], first.relation.predictors], axis=1)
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
            variables = fit.place.floats(self.strata.in_own_strata(self.model.shown()))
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


def arranged(names: pd.Index, rows: list[Row], plan: Plan, arranger: Arranger) -> Hypotheses:
    """Return the kernel, the draws and the degrees of freedom of some rows."""
    exchanges = [row.exchange for row in rows if row.exchange is not None]
    moves, flips = any(one.moves for one in exchanges), any(one.flips for one in exchanges)
    draws = plan.of_subjects(moves=moves, flips=flips) if exchanges else plan.permutations()
    df = np.array([round(float(row.relation.df)) for row in rows])
    return Hypotheses(
        names,
        arranger.statistics([row.relation for row in rows], exchanges),
        draws,
        df=df,
        residual_df=np.array([row.residual_df for row in rows]),
        residual=np.array([row.residual for row in rows]),
        untestable=never_moved([row.tested for row in rows], plan, draws)
        | ((df == 0) & bool(exchanges)),
        extra={"permuted": np.array([row.manner for row in rows], object)} if exchanges else {},
    )


def hypotheses(fit: ConstrainedFit, plan: Plan, request: Request) -> Hypotheses:
    """Test a constrained fit at one level."""
    regressions, by = Regressions(fit, plan), request.by
    if round(float(regressions.side.residual_df)) <= 0:
        raise InputError(
            f"There are as many predictors as {plan.level}, so every permutation fits perfectly "
            "and there is nothing to test. Use fewer predictors."
        )
    arranger = Arranger(_MEASURES.get(by or "", "total"))
    if by == "fourth_corner":
        row, pairs, columns = regressions.fourth_corner()
        one = arranged(pairs, [row], plan, arranger)
        stays = (
            never_moved(list(row.tested.T[:, :, None]), plan, one.draws)
            if row.tested is not None
            else [False]
        )
        untestable = np.repeat(stays, len(columns) // len(stays))[columns]
        return Hypotheses(
            pairs,
            one.kernel,
            one.draws,
            scale=np.ones(len(pairs)),
            columns=columns,
            untestable=untestable,
        )

    rows = regressions.rows(request)
    names = pd.Index([name for _, name in rows])
    table = arranged(names, list(rows.values()), plan, arranger)
    if request.scheme == "robust":
        return _robust(regressions, request, table, list(rows.values()))
    if request.scheme is None:
        warn_of_depth(fit, plan)
    if by == "species":
        return _by_species(fit, table, rows["env", "model"])
    if by == "axis":
        return dataclasses.replace(table, df=np.ones(len(rows), int), is_sequential=True)
    if by is None:
        other = fit.inertia.traits if plan.level == "sites" else fit.inertia.env
        return dataclasses.replace(
            table, total=float(fit.inertia.total if other is None else other)
        )
    return dataclasses.replace(
        table, own=np.array([LEVELS[side] == plan.level for side, _ in rows])
    )


def _by_species(fit: ConstrainedFit, table: Hypotheses, row: Row) -> Hypotheses:
    """Test each species by the share of its own inertia that the predictors fit."""
    relation, count = row.relation, len(fit.species)
    totals = to_numpy(relation.response.column_squares())
    fitted = to_numpy(sum_squares(relation.response.premultiply(relation.predictors.mT), 0))
    # A species that the covariates fit exactly has only rounding error left.
    noise = 100 * np.finfo(totals.dtype).eps * to_numpy(fit.solution.table.column_squares())
    each = functools.partial(np.repeat, repeats=count)
    return dataclasses.replace(
        table,
        rows=fit.species.index,
        df=each(table.df),
        residual_df=each(table.residual_df) if row.exchange is None else None,
        residual=np.maximum(totals - fitted, 0),
        scale=(totals > noise) / np.where(totals > noise, totals, 1),
        untestable=each(table.untestable),
        extra={name: each(values) for name, values in table.extra.items()},
    )


def _robust(plain: Regressions, request: Request, table: Hypotheses, rows: list[Row]) -> Hypotheses:
    """Test the same rows with the sites weighted by their precision, and by flipping signs."""
    fit, plan, side = plain.fit, plain.plan, plain.side
    if fit.method != "cca" or request.by not in (None, *BY_TERM):
        raise InputError('scheme="robust" tests a CO-CA, or a CCA as a whole or by its terms.')
    if (units := plan.independent_units) is None:
        reason = (
            f"at least {FEWEST_TO_FLIP} independent sites or subjects, with any blocks in "
            "Condition() and not in the design"
            if is_count(plan.wanted)
            else "a number of draws, not a matrix"
        )
        raise InputError(f'scheme="robust" flips signs, so it needs {reason}.')
    noise = variances(fit.solution.table.values)
    weights = shares(1 / noise)
    solution = fit.solution.replace(
        table=weighted_profiles(fit.solution.table.values, noise, weights),
        rows=constrain(weights, side.variables, side.covariate_columns, side.predictor_columns),
    )
    relations = [
        row.relation
        for row in Regressions(fit.replace(solution=solution), plan).rows(request).values()
    ]
    if (most := max(round(float(sum_squares(one.covariates))) for one in relations)) > len(
        units
    ) / 3:
        raise InputError(
            f'scheme="robust" needs three sites for each covariate or other term, and this model '
            f"has {most} columns of those, with the constant, for {len(units)} sites."
        )
    pairs = [
        (one.response, Table.of(one.predictors), nonzero_columns(one.covariates))
        for one in relations
    ]
    return dataclasses.replace(
        table,
        kernel=robust_statistics(pairs, units),
        draws=plan.flips(int(units.max()) + 1),
        scheme="robust",
        inertia=np.array([float(row.relation.fitted_squares()) for row in rows]),
        extra={name: np.full(len(rows), "subjects' signs", object) for name in table.extra},
    )


def type2_p_values(
    fit: ConstrainedFit, plan: Plan, sampler: Sampler, names: list[str]
) -> np.ndarray:
    """Return the p-values of some terms by type 2, from a short trial; 1 if that gains nothing."""
    layout, p_values = plan.layout, np.ones(len(names))
    regressions = Regressions(
        fit, Plan(plan.level, MASKING_TRIALS, plan.seed * is_count(plan.wanted), layout)
    )
    first, second = (regressions.model.preceding(by) for by in ("term", "type2"))
    rows = {}
    for term in (term for term in first if term.name in names and first[term] != second[term]):
        before, after = (regressions.term(term, known[term]) for known in (first, second))
        if after.f_ratio > 1.2 * before.f_ratio and after.f_ratio > 1:
            rows[names.index(term.name)] = after
    if rows:
        trial = arranged(
            pd.Index(list(rows)), list(rows.values()), regressions.plan, Arranger("total")
        )
        p_values[list(rows)] = sampler.run(trial.kernel, trial.draws).p[0]
    return p_values
