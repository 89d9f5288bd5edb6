"""The steps that all one-table methods share: constrain each side, decompose, and wrap up."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from ordination_xp.core.arrays import power
from ordination_xp.core.decomposition import Axes, decompose
from ordination_xp.core.projection import Metric, Side, constrain
from ordination_xp.core.solution import Solution, divide_inertia, remove_covariates
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import Preprocessing, WeightedTable, chi_square_residuals, margins
from ordination_xp.errors import InputError, a_few, check_axes, warn
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.rank import trim
from ordination_xp.tables.predictors import Model
from ordination_xp.tables.preparation import Margin, PreparedTables
from ordination_xp_backends import Array, is_traced, to_numpy

F = TypeVar("F", bound=DiagramFit)
Algorithm = Callable[[Table, Array, Array], Axes]


@dataclasses.dataclass(frozen=True)
class Diagram:
    """A weighted table with what is known of its rows and columns, ready to be decomposed."""

    weighted: WeightedTable
    rows: Margin
    columns: Margin
    labelled: bool
    preprocessing: Preprocessing | None = None
    encoding: Model | None = None
    metrics: tuple[Metric | None, Metric | None] = (None, None)


def correspondence(prepared: PreparedTables, equal_site_weights: bool = False) -> Diagram:
    """Return the diagram of a table of abundances: its contingency ratios and its margins."""
    (abundances,) = prepared.tables
    residuals = chi_square_residuals(abundances, equal_site_weights)
    shares = residuals.column_weights
    preprocessing = Preprocessing(
        shares, power(shares, -1), margins(abundances)[0], new_columns="ratios"
    )
    return Diagram(residuals, prepared.sites, prepared.species[0], prepared.labelled, preprocessing)


def diagram_of(fit: DiagramFit) -> Diagram:
    """Return the diagram that a fit without constraints decomposed."""
    solution = fit.solution
    return Diagram(
        WeightedTable(solution.table, solution.rows.weights, solution.columns.weights),
        Margin(fit.sites, Model(), None),
        Margin(fit.species, Model(), None),
        fit.labelled,
        fit.preprocessing,
        fit.encoding,
        (solution.rows.metric, solution.columns.metric),
    )


def ordinate(
    cls: type[F],
    method: str,
    title: str,
    diagram: Diagram,
    n_axes: int | None,
    algorithm: Algorithm | None = None,
    **fields: Any,
) -> F:
    """Decompose a diagram under whatever constraints its rows and columns have."""
    table = diagram.weighted.table
    rows = side_of(diagram.rows, diagram.weighted.row_weights, diagram.metrics[0])
    columns = side_of(diagram.columns, diagram.weighted.column_weights, diagram.metrics[1])
    aliased = review(rows, diagram.rows.model, "sites")
    aliased += review(columns, diagram.columns.model, "species")

    limit = _most_axes(diagram, rows, columns)
    wanted = check_axes(n_axes, limit)
    partial = remove_covariates(table, rows, columns)
    if algorithm is None:
        axes = decompose(partial, rows.basis, columns.basis, n_axes)
    else:
        axes = algorithm(partial, rows.basis, columns.basis)
    axes = trim(axes.first(wanted), n_axes)

    if issubclass(cls, ConstrainedFit):
        fields |= {"trait_model": diagram.columns.model, "aliased": aliased}
        fields["is_truncated"] = wanted < limit
    return cls(
        method=method,
        title=title,
        labelled=diagram.labelled,
        sites=diagram.rows.labels,
        species=diagram.columns.labels,
        env_model=diagram.rows.model,
        inertia=divide_inertia(table, rows, columns),
        singular_values=axes.values,
        solution=Solution(table, rows, columns, axes),
        preprocessing=diagram.preprocessing,
        encoding=diagram.encoding,
        **fields,
    )


def side_of(margin: Margin, weights: Array, metric: Metric | None = None) -> Side:
    """Return the weights and the constraints of the sites, or of the species."""
    model = margin.model
    side = constrain(weights, margin.variables, model.columns(covariates=True), model.columns())
    return side.replace(metric=metric)


def _most_axes(diagram: Diagram, rows: Side, columns: Side) -> int:
    n_rows, n_columns = diagram.weighted.table.shape
    if diagram.preprocessing is not None:
        n_rows -= 1
        n_columns -= diagram.preprocessing.totals is not None
    return min(
        n_rows, n_columns, *(len(side.predictor_columns) or n_rows for side in (rows, columns))
    )


def review(side: Side, model: Model, noun: str) -> tuple[str, ...]:
    """Tell the user what is odd about a side's predictors, and return the aliased ones."""
    if not model.blocks or is_traced(side):
        return ()
    names = model.named(side.covariate_columns + side.predictor_columns)
    independent = abs(to_numpy(side.coefficients)).sum(axis=0)[1:] > 0
    aliased = tuple(name for name, kept in zip(names, independent, strict=True) if not kept)
    if side.basis is not None and not independent[len(side.covariate_columns) :].any():
        raise InputError(
            f"Nothing is left to constrain the {noun}: {a_few(model.named(model.columns()))} are "
            "constant, or follow from the covariates."
        )
    if side.basis is not None and independent.sum() >= side.weights.shape[0] - 1:
        also = f" Left out: {a_few(aliased)}." if aliased else ""
        if unique := [b.term.name for b in model.blocks if len(b.names) >= side.weights.shape[0]]:
            also = f" Leave out {a_few(unique)}, with a different value in every row."
        warn(
            f"There are as many predictors as {noun}, so nothing is constrained: they can fit "
            f"any pattern. Use fewer predictors.{also}"
        )
    elif aliased and (unexpected := _without_last_cells(aliased, model)):
        warn(f"Left out {a_few(unexpected)}: constant, or collinear with earlier terms (aliased).")
    return aliased


def _without_last_cells(aliased: tuple[str, ...], model: Model) -> list[str]:
    """Leave out the last cell of each interaction that has a column for every cell, as "a:b" has.

    The cells add up to the constant, so that one is aliased as a factor's first level would be.
    """
    columns = set(model.names)
    last = [list(cells)[-1] for cells in model.cells().values() if columns >= set(cells)]
    return [name for name in aliased if name not in last]
