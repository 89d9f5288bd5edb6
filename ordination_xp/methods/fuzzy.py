"""Tables of fuzzy-coded variables (Chevenet, Dolédec & Chessel 1994)."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import ones, power
from ordination_xp.core.weighting import Preprocessing, block_profiles, weighted
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, check_count
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.keywords import FitOptions
from ordination_xp.methods.pca import weights_of_rows
from ordination_xp.methods.pipeline import Diagram, ordinate
from ordination_xp.tables.inputs import Input
from ordination_xp.tables.numbers import check_cells
from ordination_xp.tables.preparation import prepare

declare_method("fuzzy_ca", info=MethodInfo(source="Chevenet et al. 1994"))
declare_method(
    "fuzzy_pca", info=MethodInfo(source="Chevenet et al. 1994", has_arrows_for_columns=True)
)


@public
def fuzzy_ca(
    table: Any,
    blocks: Sequence[int],
    *,
    row_weights: Any = None,
    n_axes: int | None = None,
    **options: Unpack[FitOptions],
) -> DiagramFit:
    """Ordinate fuzzy-coded variables by fuzzy correspondence analysis.

    Each variable is a block of columns, one for each of its categories. A row's affinities are
    divided by their total within each block.

    Parameters
    ----------
    table : DataFrame or array of shape (rows, categories)
        Each row's affinity for each category, 0 or more. A row that has only zeros for a variable
        takes the mean profile of that variable.
    blocks : sequence of int
        How many consecutive columns belong to each variable.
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
        Accepted as in `cca`. Write unknown affinities as a block of zeros instead.

    Returns
    -------
    DiagramFit
        The eigenvalues, and the scores of the rows and of the columns.

    References
    ----------
    .. [1] Chevenet, Dolédec & Chessel (1994).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.fuzzy_ca([[3, 1, 0, 2], [0, 2, 1, 1], [1, 1, 3, 0]], [2, 2]).n_axes
    2
    """
    return _ordinate_fuzzy("fuzzy_ca", table, blocks, row_weights, n_axes, options)


@public
def fuzzy_pca(
    table: Any,
    blocks: Sequence[int],
    *,
    row_weights: Any = None,
    n_axes: int | None = None,
    **options: Unpack[FitOptions],
) -> DiagramFit:
    """Ordinate fuzzy-coded variables by fuzzy principal component analysis.

    This is a centred PCA of the same profiles as in `fuzzy_ca`. A column's weight is 1 divided by
    the number of columns in its block.

    Parameters
    ----------
    table : DataFrame or array of shape (rows, categories)
        Each row's affinity for each category, 0 or more. A row that has only zeros for a variable
        takes the mean profile of that variable.
    blocks : sequence of int
        How many consecutive columns belong to each variable.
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
        Accepted as in `cca`. Write unknown affinities as a block of zeros instead.

    Returns
    -------
    DiagramFit
        The eigenvalues, and the scores of the rows and of the columns.

    References
    ----------
    .. [1] Chevenet, Dolédec & Chessel (1994).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.fuzzy_pca([[3, 1, 0, 2], [0, 2, 1, 1], [1, 1, 3, 0]], [2, 2]).n_axes
    2
    """
    return _ordinate_fuzzy("fuzzy_pca", table, blocks, row_weights, n_axes, options)


def _ordinate_fuzzy(
    method: str,
    table: Any,
    blocks: Sequence[int],
    row_weights: Any,
    n_axes: int | None,
    options: FitOptions,
) -> DiagramFit:
    """Fit "fuzzy_ca" or "fuzzy_pca", which differ only in how they scale and weight the columns."""
    prepared = prepare({"table": table}, abundances=False, weights=[row_weights], **options)
    (values,) = prepared.tables
    placement = prepared.placement
    columns = prepared.species[0]
    sizes = _block_sizes(blocks, n_columns=values.shape[1])
    if placement.backend.is_sparse(values):
        raise InputError(
            "A fuzzy table must be dense, because its empty blocks are filled in. "
            "Convert it to a dense array first."
        )
    if not prepared.traced:
        check_cells(
            Input("table", values, prepared.sites.labels.given, columns.labels.given),
            non_negative=True,
        )

    with placement.scope():
        weights = weights_of_rows(prepared, row_weights)
        # Indicators (columns, blocks) of the block that each column belongs to.
        membership = placement.floats(np.repeat(np.eye(len(sizes)), sizes, axis=0))
        profiles, is_recorded = block_profiles(values, membership)
        # A block's mean profile is taken over the rows that have any affinity in it.
        mean_profile = (weights @ profiles) * power(weights @ is_recorded, -1)
        if method == "fuzzy_ca":
            title = "Fuzzy correspondence analysis"
            factor = power(mean_profile, -1)
            column_weights = mean_profile / len(sizes)
        else:
            title = "Fuzzy principal component analysis"
            factor = ones(mean_profile.shape, mean_profile)
            column_weights = placement.floats(1 / np.repeat(sizes, sizes))
        preprocessing = Preprocessing(mean_profile, factor, blocks=membership)
        weighted_table = weighted(preprocessing.apply(values), weights, column_weights)
        diagram = Diagram(weighted_table, prepared.sites, columns, prepared.labelled, preprocessing)
        return ordinate(DiagramFit, method, title, diagram, n_axes)


def _block_sizes(blocks: Sequence[int], n_columns: int) -> list[int]:
    """Return the sizes of the blocks, which must be whole numbers that cover all the columns."""
    given = np.atleast_1d(np.asarray(blocks, object))
    sizes = [check_count("Each of blocks", size) for size in given]
    if sum(sizes) != n_columns:
        raise InputError(
            f"The blocks add up to {sum(sizes)} columns, but the table has {n_columns}. "
            "Give the number of columns of each variable."
        )
    return sizes
