"""Tables with factors: multiple correspondence analysis, and its mixtures with PCA."""

import dataclasses
from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import power
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import Preprocessing, standardise, weighted
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.keywords import FitOptions
from ordination_xp.methods.pca import weights_of_rows
from ordination_xp.methods.pipeline import Diagram, ordinate
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.predictors import Arguments, Model
from ordination_xp.tables.preparation import Margin, prepare_variables
from ordination_xp_backends import Array, placement_of

declare_method(
    "hill_smith", "mixed", info=MethodInfo(source="Hill & Smith 1976", ordinates_its_variables=True)
)
declare_method("mca", info=MethodInfo(ordinates_its_variables=True))


@public
def hill_smith(
    table: Any, *, row_weights: Any = None, n_axes: int | None = None, **options: Unpack[FitOptions]
) -> DiagramFit:
    """Ordinate numeric variables and factors together, by Hill–Smith analysis.

    Numeric variables are treated as in a standardised `pca`, and factors as in `mca`.

    Parameters
    ----------
    table : DataFrame of shape (rows, variables)
        Text and categorical columns are factors; ordered ones are treated as unordered.
    row_weights : array-like of shape (rows,), optional
        Positive weights of the rows, which are scaled to sum to 1. By default they are equal.
    n_axes : int, optional
        How many axes to compute. By default, all that the data hold.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse or to leave out a row that lacks a value.

    Returns
    -------
    DiagramFit
        The eigenvalues, and the scores of the rows, of the numeric variables and of the levels.

    References
    ----------
    .. [1] Hill & Smith (1976).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.hill_smith(ox.datasets.dune().env, n_axes=3).eigenvalues.round(3)
    array([2.542, 1.858, 1.231])
    """
    return _ordinate_variables(
        "hill_smith", "Hill–Smith analysis", Arguments("table", table), row_weights, n_axes, options
    )


@public
def mixed(
    table: Any, *, row_weights: Any = None, n_axes: int | None = None, **options: Unpack[FitOptions]
) -> DiagramFit:
    """Ordinate numeric variables, factors and ordered factors together.

    This is `hill_smith`, except that an ordered factor is represented by a linear and a quadratic
    trend over its levels.

    Parameters
    ----------
    table : DataFrame of shape (rows, variables)
        Text and categorical columns are factors, and ordered categoricals are ordered factors.
    row_weights : array-like of shape (rows,), optional
        Positive weights of the rows, which are scaled to sum to 1. By default they are equal.
    n_axes : int, optional
        How many axes to compute. By default, all that the data hold.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse or to leave out a row that lacks a value.

    Returns
    -------
    DiagramFit
        The eigenvalues, and the scores of the rows, of the numeric variables and of the levels.

    References
    ----------
    .. [1] Hill & Smith (1976).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> import pandas as pd
    >>> env = ox.datasets.dune().env
    >>> env["use"] = pd.Categorical(env["use"], ["hayfield", "both", "grazing"], ordered=True)
    >>> list(ox.mixed(env).column_scores.index[3:5])
    ['use.L', 'use.Q']
    """
    return _ordinate_variables(
        "mixed",
        "Mixed analysis",
        Arguments("table", table, ordered_as_trends=True),
        row_weights,
        n_axes,
        options,
    )


@public
def mca(
    table: Any, *, row_weights: Any = None, n_axes: int | None = None, **options: Unpack[FitOptions]
) -> DiagramFit:
    """Ordinate a table of factors by multiple correspondence analysis (MCA).

    Each eigenvalue is the mean, over the factors, of their correlation ratios with the axis.

    Parameters
    ----------
    table : DataFrame of shape (rows, variables)
        The factors, as text or categorical columns.
    row_weights : array-like of shape (rows,), optional
        Positive weights of the rows, which are scaled to sum to 1. By default they are equal.
    n_axes : int, optional
        How many axes to compute. By default, all that the data hold.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse or to leave out a row that lacks a value.

    Returns
    -------
    DiagramFit
        The eigenvalues, and the scores of the rows and of the levels.

    References
    ----------
    .. [1] Dray & Dufour (2007), The ade4 package, Journal of Statistical Software 22.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.mca(ox.datasets.dune().env[["use", "management"]], n_axes=2).eigenvalues.round(3)
    array([0.813, 0.615])
    """
    return _ordinate_variables(
        "mca",
        "Multiple correspondence analysis",
        Arguments("table", table),
        row_weights,
        n_axes,
        options,
    )


def mixed_diagram(rows: Margin, row_weights: Array, labelled: bool, share: float = 1.0) -> Diagram:
    """Return the Hill–Smith diagram of the variables of `rows`, for row weights (rows,).

    Numbers are standardised. The indicator of a level is divided by the level's frequency, which is
    also its weight. Each variable then has an inertia of `share` for each degree of freedom.
    """
    model = rows.model
    placement = placement_of(row_weights)
    standardised, scale = standardise(rows.variables, row_weights)
    is_level = np.concat([np.full(len(block.names), block.is_factor) for block in model.blocks])
    is_trend = np.concat([np.full(len(block.names), block.is_trend) for block in model.blocks])
    level_mask = placement.floats(is_level)
    # The mean of a level's indicator is its frequency. Numeric columns get 0 here.
    frequencies = level_mask * (scale.centre + placement.floats(model.offsets))

    # The standard deviation that each numeric column is to have; levels get 0 here.
    # ade4 standardises the trends of an ordered factor, and nothing else, with divisor n - 1.
    target_spreads = np.where(is_level, 0.0, 1.0)
    target_spreads[is_trend & ~is_level] = np.sqrt(1 - 1 / len(rows.labels))

    # `power` leaves 0 as 0, so the first term serves the levels and the second the numbers.
    factor = power(frequencies, -1) + placement.floats(target_spreads) * power(scale.spread, -1)
    table = Table.of(standardised * (scale.spread * factor))
    column_weights = share * (frequencies + 1 - level_mask)  # a number has weight `share`
    return Diagram(
        weighted(table, row_weights, column_weights),
        # The variables have become the table, so they must not constrain the rows as well.
        dataclasses.replace(rows, model=Model(), variables=None),
        Margin(Labels.of(model.names, len(is_level)), Model(), None),
        labelled,
        Preprocessing(scale.centre, factor, new_columns="standardised"),
        encoding=model,
    )


def _ordinate_variables(
    method: str,
    title: str,
    table: Arguments,
    row_weights: Any,
    n_axes: int | None,
    options: FitOptions,
) -> DiagramFit:
    """Fit "hill_smith", "mixed" or "mca" to a frame of variables."""
    prepared = prepare_variables(table, **options)
    blocks = prepared.sites.model.blocks
    share = 1.0
    if method == "mca":
        numeric = [block.term.name for block in blocks if not block.is_factor]
        if numeric:
            raise InputError(
                f"mca takes factors, but {a_few(numeric)} hold numbers.",
                'Convert them with `.astype("category")`, or use hill_smith.',
            )
        share = 1 / len(blocks)  # MCA averages over the variables, where Hill–Smith adds up
    with prepared.placement.scope():
        weights = weights_of_rows(prepared, row_weights)
        diagram = mixed_diagram(prepared.sites, weights, prepared.labelled, share)
        return ordinate(DiagramFit, method, title, diagram, n_axes)
