"""Double constrained PCA (Eq. 25 of ter Braak, Šmilauer & Dray 2018), and its log-ratio form."""

from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import ones
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import Preprocessing, margins, shares, weighted
from ordination_xp.decorators import public
from ordination_xp.errors import InputError
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.keywords import CovariateOptions
from ordination_xp.methods.dc_ca import require_both_sides
from ordination_xp.methods.pipeline import Diagram, ordinate
from ordination_xp.tables.inputs import Input
from ordination_xp.tables.preparation import Margin, PreparedTables, with_traits
from ordination_xp.tables.transforms import warn_of_large_pseudocount
from ordination_xp.tables.weights import given_weights
from ordination_xp_backends import Array, Placement, to_numpy

declare_method(
    "dc_pca", info=MethodInfo(source="ter Braak et al. 2018", has_arrows_for_columns=True)
)


@public
def dc_pca(
    table: Any,
    env: Any,
    traits: Any,
    *,
    row_weights: Any = None,
    column_weights: Any = None,
    log_ratio: bool = False,
    pseudocount: float = 0.0,
    n_axes: int | None = None,
    **options: Unpack[CovariateOptions],
) -> DoubleConstrainedFit:
    """Relate traits to the environment by double constrained principal component analysis.

    This dc-PCA is the linear counterpart of `dc_ca` (Eq. 25 of ter Braak et al. 2018). It analyses
    a table that is centred by rows and by columns.

    Parameters
    ----------
    table : DataFrame, array or sparse matrix of shape (sites, species)
        The measurements. With `log_ratio` they must be dense, and 0 or more.
    env : DataFrame or array of shape (sites, variables)
        The environmental variables. Rows are matched to the sites by label, or by position if they
        have no labels. Text columns are factors.
    traits : DataFrame or array of shape (species, traits)
        The traits. Rows are matched to the species by label, or by position if they have no labels.
        Text columns are factors.
    row_weights : array-like of shape (sites,), optional
        Positive weights, which are scaled to sum to 1. By default they are equal, or with
        `log_ratio` the table's row totals.
    column_weights : array-like of shape (species,), optional
        The weights of the columns, with the corresponding default.
    log_ratio : bool, default False
        Whether to analyse `log(table + pseudocount)`, which is weighted log-ratio analysis
        (Greenacre & Lewi 2009). Fitted values and supplementary rows are then logarithms too.
    pseudocount : float, default 0
        What is added to every cell before its logarithm is taken. A table with zeros needs one.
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
        Whether to refuse or to leave out a row that lacks a value that the model uses.
    env_formula : str, optional
        The terms for the sites, written as `formula` in `cca`. By default, every column of `env`.
    trait_formula : str, optional
        The terms for the species, written likewise. By default, every column of `traits`.
    env_covariates : DataFrame or array of shape (sites, covariates), or list of str, optional
        Variables of the sites whose effect is removed first, as a table or as columns of `env`.
    trait_covariates : DataFrame or array of shape (species, covariates), or list of str, optional
        Traits whose effect is removed first, as a table or as columns of `traits`.

    Returns
    -------
    DoubleConstrainedFit
        The axes, with scores for the sites, the species, the variables and the traits.

    References
    ----------
    .. [1] ter Braak, Šmilauer & Dray (2018), Algorithms and biplots for double constrained
       correspondence analysis, Environmental and Ecological Statistics.
    .. [2] Greenacre & Lewi (2009).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> aravo = ox.datasets.aravo()
    >>> ox.dc_pca(aravo.community, aravo.env, aravo.traits, log_ratio=True, pseudocount=1).n_axes
    8
    """
    prepared = with_traits(
        {"table": table},
        env,
        traits,
        options,
        abundances=log_ratio,
        weights=(row_weights, column_weights),
    )
    require_both_sides(prepared)
    placement = prepared.placement
    sites = prepared.sites
    species = prepared.species[0]
    with placement.scope():
        (values,) = prepared.tables
        row_totals, column_totals = margins(values)
        row_weights = _weights(row_weights, "row_weights", sites, row_totals, log_ratio, placement)
        column_weights = _weights(
            column_weights, "column_weights", species, column_totals, log_ratio, placement
        )
        title = "Double constrained principal component analysis"
        if log_ratio:
            title = "Double constrained log-ratio analysis"
            values = _logarithms(prepared, pseudocount)

        # Subtract the columns' weighted means, and then the rows' weighted means of what is left.
        column_ones = ones(values.shape[1], row_weights)
        column_means = Table.of(values).premultiply(row_weights)
        preprocessing = Preprocessing(column_means, factor=column_ones)
        column_centred = preprocessing.apply(values).formed_if_dense()
        row_effects = column_centred.times(column_weights[:, None])
        double_centred = column_centred.minus(row_effects, column_ones[:, None]).formed_if_dense()
        diagram = Diagram(
            weighted(double_centred, row_weights, column_weights),
            sites,
            species,
            prepared.labelled,
            preprocessing.replace(row_effects=row_effects[:, 0]),
        )
        return ordinate(DoubleConstrainedFit, "dc_pca", title, diagram, n_axes)


def _weights(
    given: Any, name: str, margin: Margin, totals: Array, log_ratio: bool, placement: Placement
) -> Array:
    """Return one side's weights, summing to 1: the user's, the table's totals, or equal ones."""
    if given is not None:
        return shares(given_weights(given, margin.labels, placement, name))
    if log_ratio:
        return shares(totals)
    return shares(ones(totals.shape, totals))


def _logarithms(prepared: PreparedTables, pseudocount: float) -> Array:
    """Return log(table + pseudocount), or name the first cell that has no logarithm."""
    (values,) = prepared.tables
    backend = prepared.placement.backend
    if backend.is_sparse(values):
        raise InputError("The logarithms of a sparse table are dense. Use dc_ca, which needs none.")
    warn_of_large_pseudocount(values, pseudocount)
    shifted = values + pseudocount
    # "Not above 0" is also true of NaN, which "at most 0" would let through.
    if not prepared.traced and not float(backend.xp.min(shifted)) > 0:
        table = Input(
            "table", values, prepared.sites.labels.index, prepared.species[0].labels.index
        )
        cell = table.cell(*np.argwhere(~(to_numpy(shifted) > 0))[0])
        raise InputError(f"The table has no logarithm in {cell}. Give a pseudocount, or use dc_ca.")
    return backend.xp.log(shifted)
