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
#: Takes a table and the bases of its rows' and columns' predictors, and returns the axes.
Algorithm = Callable[[Table, Array, Array], Axes]


@dataclasses.dataclass(frozen=True)
class Diagram:
    """A duality diagram (Dray & Dufour 2007): a weighted table, ready to be decomposed.

    Attributes
    ----------
    weighted : WeightedTable
        The table (rows, columns) and the weights of its rows and columns.
    rows, columns : Margin
        The labels of each side, and its predictors and covariates if it has any.
    labelled : bool
        Whether the input had labels, so that results are frames rather than arrays.
    preprocessing : Preprocessing or None
        How raw rows became rows of the table, so that new rows can be treated alike.
    encoding : Model or None
        How a frame's variables became the table's columns, for methods that take factors.
    metrics : pair of Metric or None
        For the rows and for the columns, a full matrix that takes the place of the weights.
    """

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
    species_weights = residuals.column_weights
    site_totals, _ = margins(abundances)
    # With species weights k, a row becomes (profile - k) / k: its contingency ratios less 1.
    preprocessing = Preprocessing(
        centre=species_weights,
        factor=power(species_weights, -1),
        totals=site_totals,
        new_columns="ratios",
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
    """Decompose a diagram under whatever constraints its rows and columns have.

    The covariates of both sides are removed from the table, which leaves S. With orthonormal bases
    Qr and Qc of the predictors of the rows and of the columns, the axes come from the singular
    value decomposition of Qrᵀ S Qc. A side without predictors has the identity as its basis.

    Parameters
    ----------
    cls : type
        The class of the fit to return.
    method, title : str
        The name under which the method is declared, and the heading of its printed summary.
    diagram : Diagram
        The weighted table, with the predictors and covariates of each side.
    n_axes : int or None
        How many axes to keep. None keeps all that the data hold.
    algorithm : callable, optional
        Finds the axes in place of the singular value decomposition.
    **fields
        The fields that `cls` has beyond those of a `DiagramFit` or a `ConstrainedFit`.
    """
    table = diagram.weighted.table
    rows = side_of(diagram.rows, diagram.weighted.row_weights, diagram.metrics[0])
    columns = side_of(diagram.columns, diagram.weighted.column_weights, diagram.metrics[1])
    aliased = review_predictors(rows, diagram.rows.model, "sites")
    aliased += review_predictors(columns, diagram.columns.model, "species")

    limit = _most_axes(diagram, rows, columns)
    wanted = check_axes(n_axes, limit)
    without_covariates = remove_covariates(table, rows, columns)
    if algorithm is None:
        axes = decompose(without_covariates, rows.basis, columns.basis, n_axes)
    else:
        axes = algorithm(without_covariates, rows.basis, columns.basis)
    # The data may hold fewer axes than their shape allows.
    axes = trim(axes.first(wanted), n_axes)

    if issubclass(cls, ConstrainedFit):
        fields["trait_model"] = diagram.columns.model
        fields["aliased"] = aliased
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
    """Return the most axes that the table's shape and the numbers of predictors allow."""
    n_rows, n_columns = diagram.weighted.table.shape
    if diagram.preprocessing is not None:
        n_rows -= 1  # centring the columns takes one dimension
        if diagram.preprocessing.totals is not None:
            n_columns -= 1  # profiles sum to 1, which takes one from the columns
    most = min(n_rows, n_columns)
    for side in (rows, columns):
        if side.predictor_columns:
            most = min(most, len(side.predictor_columns))
    return most


def review_predictors(side: Side, model: Model, noun: str) -> tuple[str, ...]:
    """Return the names of a side's aliased columns, and warn of predictors that are of no use.

    A column is aliased if it is constant or collinear with earlier ones. `noun` is what messages
    call the side, such as "sites". Traced values cannot be read, so they are not checked.
    """
    if not model.blocks or is_traced(side):
        return ()
    names = model.named(side.covariate_columns + side.predictor_columns)
    # An aliased variable has only zeros as coefficients. The first column is the constant's.
    is_independent = abs(to_numpy(side.coefficients)).sum(axis=0)[1:] > 0
    aliased = tuple(name for name, kept in zip(names, is_independent, strict=True) if not kept)

    is_constrained = side.basis is not None
    n_rows = side.weights.shape[0]
    if is_constrained and not is_independent[len(side.covariate_columns) :].any():
        raise InputError(
            f"Nothing is left to constrain the {noun}: {a_few(model.named(model.columns()))} are "
            "constant, or follow from the covariates. Use other predictors, or fewer covariates."
        )
    # Together with the constant, n - 1 independent columns fit any n rows exactly.
    if is_constrained and is_independent.sum() >= n_rows - 1:
        _warn_of_saturated_model(model, aliased, n_rows, noun)
    elif aliased:
        unexpected = _without_last_cells(aliased, model)
        if unexpected:
            warn(
                f"Left out {a_few(unexpected)}: constant, or collinear with earlier terms "
                "(aliased)."
            )
    return aliased


def _warn_of_saturated_model(
    model: Model, aliased: tuple[str, ...], n_rows: int, noun: str
) -> None:
    """Warn that the predictors fit any table exactly, and name the likely cause."""
    message = (
        f"There are as many predictors as {noun}, so nothing is constrained: they can fit "
        "any pattern. Use fewer predictors."
    )
    # The usual cause is a column of identifiers that was taken for a factor.
    identifiers = [block.term.name for block in model.blocks if len(block.names) >= n_rows]
    if identifiers:
        message += f" Leave out {a_few(identifiers)}, with a different value in every row."
    elif aliased:
        message += f" Left out: {a_few(aliased)}."
    warn(message)


def _without_last_cells(aliased: tuple[str, ...], model: Model) -> list[str]:
    """Leave out the last cell of each interaction that has a column for every cell, as "a:b" has.

    The cells add up to the constant, so that one is aliased as a factor's first level would be.
    """
    columns = set(model.names)
    last_cells = [list(cells)[-1] for cells in model.cells().values() if columns >= set(cells)]
    return [name for name in aliased if name not in last_cells]
