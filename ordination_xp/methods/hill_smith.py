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
    return _fit(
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
    return _fit(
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
    return _fit(
        "mca",
        "Multiple correspondence analysis",
        Arguments("table", table),
        row_weights,
        n_axes,
        options,
    )


def mixed_diagram(rows: Margin, row_weights: Array, labelled: bool, share: float = 1.0) -> Diagram:
    """Return the diagram in which each variable has inertia `share` for each degree of freedom.

    Numbers are standardised. The indicator of a level is divided by the level's frequency, which
    is also its weight.
    """
    model, placement = rows.model, placement_of(row_weights)
    standardised, scale = standardise(rows.variables, row_weights)
    levels = np.concat([np.full(len(block.names), block.is_factor) for block in model.blocks])
    is_level = placement.floats(levels)
    frequencies = is_level * (scale.centre + placement.floats(model.offsets))
    # ade4 standardises the trends of an ordered factor, and nothing else, with divisor n - 1.
    trends = np.concat([np.full(len(block.names), block.is_trend) for block in model.blocks])
    spreads = placement.floats(~levels * np.sqrt(1 - trends / len(rows.labels)))
    factor = power(frequencies, -1) + spreads * power(scale.spread, -1)
    table = Table.of(standardised * (scale.spread * factor))
    return Diagram(
        weighted(table, row_weights, share * (frequencies + 1 - is_level)),
        dataclasses.replace(rows, model=Model(), variables=None),
        Margin(Labels.of(model.names, len(levels)), Model(), None),
        labelled,
        Preprocessing(scale.centre, factor, new_columns="standardised"),
        encoding=model,
    )


def _fit(
    method: str,
    title: str,
    table: Arguments,
    row_weights: Any,
    n_axes: int | None,
    options: FitOptions,
) -> DiagramFit:
    prepared = prepare_variables(table, **options)
    blocks, is_mca = prepared.sites.model.blocks, method == "mca"
    if is_mca and (numeric := [block.term.name for block in blocks if not block.is_factor]):
        raise InputError(
            f"mca takes factors, but {a_few(numeric)} hold numbers.",
            'Convert them with `.astype("category")`, or use hill_smith.',
        )
    with prepared.placement.scope():
        weights, share = weights_of_rows(prepared, row_weights), 1 / len(blocks) if is_mca else 1
        diagram = mixed_diagram(prepared.sites, weights, prepared.labelled, share)
        return ordinate(DiagramFit, method, title, diagram, n_axes)
