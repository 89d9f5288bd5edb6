"""Principal component analysis."""

from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import ones, power
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import Preprocessing, shares, standardise, weighted
from ordination_xp.decorators import public
from ordination_xp.errors import warn
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.keywords import PlacementOptions
from ordination_xp.methods.pipeline import Diagram, ordinate
from ordination_xp.provenance import Provenance
from ordination_xp.tables.preparation import PreparedTables, prepare
from ordination_xp.tables.weights import given_weights
from ordination_xp_backends import Array, to_numpy

declare_method(
    "pca",
    info=MethodInfo(
        source="Legendre & Legendre 2012",
        has_arrows_for_columns=True,
        has_correlation_circle=True,
        has_independent_columns=True,
    ),
)

#: In fewer rows or columns, a constant sum or length may be the nature of the variables.
_FEWEST_TO_RECOGNISE = 5


@public
def pca(
    table: Any,
    *,
    scale: bool | None = None,
    row_weights: Any = None,
    n_axes: int | None = None,
    **options: Unpack[PlacementOptions],
) -> DiagramFit:
    """Ordinate a table of numbers by principal component analysis (PCA).

    PCA finds the directions of greatest variance. Variances have divisor n, as in ade4.

    Parameters
    ----------
    table : DataFrame, array or sparse matrix of shape (rows, columns)
        The measurements, with one variable in each column.
    scale : bool, optional
        Whether to standardise the columns, which is the default, or only to centre them.
        Standardising undoes much of a `transform`, so after one you are warned unless you give
        `scale` yourself.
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

    Returns
    -------
    DiagramFit
        The eigenvalues, and the scores of the rows and of the columns.

    References
    ----------
    .. [1] Legendre & Legendre (2012).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.pca(ox.datasets.dune().env[["A1", "moisture", "manure"]]).eigenvalues.round(3)
    array([1.69 , 0.791, 0.519])
    """
    prepared = prepare({"table": table}, abundances=False, weights=[row_weights], **options)
    with prepared.placement.scope():
        if scale is None:
            scale = True
            if not prepared.traced and _was_transformed(table, prepared.tables[0]):
                warn(
                    "This table has been transformed, and pca also standardises its columns. That "
                    "undoes much of the transform, and gives the rarest species the same weight "
                    "as the commonest.",
                    "Keep the transform with `scale=False`, or confirm with `scale=True`.",
                )
        weights = weights_of_rows(prepared, row_weights)
        diagram = centred(prepared, prepared.tables[0], weights, scale)
        return ordinate(DiagramFit, "pca", "Principal component analysis", diagram, n_axes)


def _was_transformed(table: Any, values: Any) -> bool:
    """Say whether a table comes from `transform`, by its provenance or else by its values.

    An array or a file has no provenance. But rows have length 1 after the Hellinger transform, and
    centred log-ratios sum to 0.
    """
    if any(function == "transform" for function, _ in Provenance.of(table).steps):
        return True
    rows = Table.of(values)
    if min(rows.shape) < _FEWEST_TO_RECOGNISE:
        return False
    lengths = np.sqrt(to_numpy(rows.row_squares()))
    sums = to_numpy(rows.row_sums())
    # The tolerances allow for values that were rounded in a file. Rows with a single 1 have
    # length 1 too, but their sums are no larger than that.
    is_hellinger = np.allclose(lengths, 1, atol=1e-4) and (sums > 1.001).any()
    is_log_ratio = (np.abs(sums) < 1e-4 * lengths).all()
    return bool(is_hellinger or is_log_ratio)


def weights_of_rows(prepared: PreparedTables, row_weights: Any) -> Array:
    """Return a user's row weights, or equal ones, summing to 1."""
    labels = prepared.sites.labels
    if row_weights is None:
        row_weights = [1.0] * len(labels)
    return shares(given_weights(row_weights, labels, prepared.placement, "row_weights"))


def centred(prepared: PreparedTables, values: Any, row_weights: Array, scale: bool) -> Diagram:
    """Return the diagram of a PCA, whose columns are centred and each have weight 1.

    `values` is (rows, columns), and `row_weights` (rows,) sum to 1. With `scale` the columns are
    standardised too. `prepared` gives the labels and any predictors.
    """
    table = Table.of(values)
    column_ones = ones(table.shape[1], row_weights)
    if table.is_sparse:
        # A `Table` keeps the centring beside its values, so that they stay sparse.
        centre = table.premultiply(row_weights)
        table = Preprocessing(centre, column_ones).apply(values)
        variances = weighted(table, row_weights, column_ones).table.column_squares()
        spread = power(variances, 0.5)
        if scale:
            table = table.scaled(columns=power(spread, -1))
    else:
        # `standardise` centres without losing digits, so it also serves when only that is wanted.
        standardised, moments = standardise(values, row_weights)
        centre = moments.centre
        spread = moments.spread
        table = Table.of(standardised if scale else standardised * spread)

    if scale:
        preprocessing = Preprocessing(centre, power(spread, -1), new_columns="standardised")
    else:
        preprocessing = Preprocessing(centre, column_ones, new_columns="centred")
    return Diagram(
        weighted(table, row_weights, column_ones),
        prepared.sites,
        prepared.species[0],
        prepared.labelled,
        preprocessing,
    )
