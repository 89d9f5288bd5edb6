"""What each kind of test asks of a fit: the rows of its table, and their kernel."""

import dataclasses

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import sum_squares, take_columns
from ordination_xp.core.projection import extension
from ordination_xp.core.relation import Relation
from ordination_xp.core.solution import Solution
from ordination_xp.core.table import Table
from ordination_xp.errors import InputError, check_axes
from ordination_xp.inference.coca_statistics import LEAST_RESIDUAL, coca_statistics
from ordination_xp.inference.jobs import Kernel
from ordination_xp.inference.statistics import Arranger, nonzero_columns
from ordination_xp.methods.fits.base import Fit
from ordination_xp.methods.fits.coca import CocaFit
from ordination_xp.methods.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.methods.fits.rank import count_axes
from ordination_xp.tables.labels import axis_names
from ordination_xp_backends import namespace, to_numpy

SIDES = {level: side for side, level in LEVELS.items()}


@dataclasses.dataclass(frozen=True)
class Hypotheses:
    """The rows of one level's table.

    Attributes
    ----------
    df, residual_df, residual : for the F-ratio; None where there is none.
    inertia : what each row fits, where the statistic is that over `residual`.
    scale : makes the statistics comparable, where the rows are a family to be adjusted for.
    own : the rows that concern this level's own variables, where not all do.
    """

    rows: pd.Index
    kernel: Kernel
    df: np.ndarray | None = None
    residual_df: float | None = None
    residual: np.ndarray | float | None = None
    inertia: np.ndarray | None = None
    scale: np.ndarray | None = None
    own: np.ndarray | None = None
    #: Each row is tested given the ones before it, so p-values must not decrease.
    is_sequential: bool = False
    #: For each row, which of the kernel's statistics is its own.
    columns: np.ndarray | None = None


def for_coca(fit: CocaFit, n_axes: int | None, reweight: bool) -> Hypotheses:
    """Test each axis of a CO-CA."""
    count = check_axes(n_axes, count_axes(fit.singular_values, None))
    kernel, inertias, totals = coca_statistics(fit.pair, count, reweight=reweight)
    residual = np.maximum(np.subtract(totals, inertias), LEAST_RESIDUAL * np.array(totals))
    rows = pd.Index(axis_names(count))
    return Hypotheses(
        rows, kernel, residual=residual, inertia=np.array(inertias), is_sequential=True
    )


def for_total(fit: Fit, level: str) -> Hypotheses:
    """Test the total inertia of a method that has no F-ratio."""
    return Hypotheses(pd.Index(["model"]), Arranger("total").statistics([fit.relations()[level]]))


def for_regression(
    fit: ConstrainedFit, level: str, by: str | None, n_axes: int | None, both: bool
) -> Hypotheses:
    """Test a constrained fit at one level; `both` says that the other level is tested too."""
    solution = fit.side(SIDES[level])[0]
    side, response = solution.rows, solution.response
    residual_df = round(float(side.residual_df))
    if residual_df <= 0:
        raise InputError(
            f"There are as many predictors as {level}, so every permutation fits perfectly and "
            "there is nothing to test. Use fewer predictors."
        )
    whole = Relation(response, side.basis, side.covariate_basis)
    if by == "fourth_corner":
        return _pairs(fit, level)
    if by == "species":
        return _species(fit, whole, residual_df)

    own, residual = None, max(float(response.total_squares() - whole.fitted_squares()), 0)
    if by is None:
        names, relations = ["model"], [whole]
    elif by == "axis":
        names = axis_names(check_axes(n_axes, count_axes(fit.singular_values, None)))
        relations = _axes(solution, whole, len(names))
    else:
        names, relations, own = _terms(fit, level, by, whole, both)
    df = np.array([1 if by == "axis" else round(float(relation.df)) for relation in relations])
    kernel = Arranger("first" if by == "axis" else "total").statistics(relations)
    return Hypotheses(
        pd.Index(names), kernel, df, residual_df, residual, own=own, is_sequential=by == "axis"
    )


def _axes(solution: Solution, whole: Relation, count: int) -> list[Relation]:
    """Test each axis with the earlier ones as covariates."""
    xp, earlier = namespace(whole.covariates), solution.axes.rows[:, : count - 1]
    basis = nonzero_columns(
        extension(whole.covariates, xp.concat([earlier, whole.predictors], axis=1))
    )
    return [
        Relation(
            whole.response, basis[:, axis:], xp.concat([whole.covariates, basis[:, :axis]], axis=1)
        )
        for axis in range(count)
    ]


def _terms(
    fit: ConstrainedFit, level: str, by: str, whole: Relation, both: bool
) -> tuple[list[str], list[Relation], np.ndarray]:
    """Test each term. A term of the other side is tested through the means that it gives here."""
    names, relations, own = [], [], []
    for side in fit.sides if both else (SIDES[level],):
        is_own, table = LEVELS[side] == level, fit.side(side)[0].partial
        for name, term in fit.term_relations(side, by).items():
            means = None if is_own else Table.of(table.T.times(term.predictors))
            names.append(name)
            relations.append(term if means is None else whole.replace(response=means))
            own.append(is_own)
    return names, relations, np.array(own)


def _species(fit: ConstrainedFit, whole: Relation, residual_df: int) -> Hypotheses:
    """Test each species by the share of its own inertia that the predictors fit."""
    totals = to_numpy(whole.response.column_squares())
    fitted = to_numpy(sum_squares(whole.response.premultiply(whole.predictors.mT), 0))
    # A species that the covariates fit exactly has only rounding error left.
    varies = totals > 100 * np.finfo(totals.dtype).eps * to_numpy(
        fit.solution.table.column_squares()
    )
    return Hypotheses(
        fit.species.index,
        Arranger("columns").statistics([whole]),
        np.full(len(totals), round(float(whole.df))),
        residual_df,
        np.maximum(totals - fitted, 0),
        scale=varies / np.where(varies, totals, 1),
    )


def _pairs(fit: ConstrainedFit, level: str) -> Hypotheses:
    """Test each squared fourth-corner correlation."""
    (solution, model), other = (
        fit.side(SIDES[level]),
        fit.trait_model if level == "sites" else fit.env_model,
    )
    variables = take_columns(solution.rows.partial_variables(), model.shown())
    means = solution.table.times(take_columns(solution.columns.partial_variables(), other.shown()))
    groups = tuple(range(variables.shape[1]))
    relation = Relation(Table.of(means), variables, solution.rows.covariate_basis, groups)
    names = [m.named(m.shown()) for m in (fit.env_model, fit.trait_model)]
    cells = np.arange(len(groups) * means.shape[1]).reshape(len(groups), -1)
    return Hypotheses(
        pd.MultiIndex.from_product(names, names=["variable", "trait"]),
        Arranger("cells").statistics([relation]),
        scale=np.ones(cells.size),
        columns=(cells if level == "sites" else cells.T).ravel(),
    )
