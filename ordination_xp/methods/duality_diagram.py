"""The duality diagram (Dray & Dufour 2007): a table, and a metric on each of its sides."""

from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import negligible, ones, power
from ordination_xp.core.projection import Metric
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import WeightedTable, weighted
from ordination_xp.decorators import public
from ordination_xp.errors import InputError
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.keywords import PlacementOptions
from ordination_xp.methods.pipeline import Diagram, ordinate
from ordination_xp.tables.preparation import Margin, prepare
from ordination_xp.tables.weights import given_weights, square_matrix
from ordination_xp_backends import Array, Placement, backend_of, is_traced, namespace, to_numpy

declare_method("duality_diagram", info=MethodInfo(has_arrows_for_columns=True))


@public
def duality_diagram(
    table: Any,
    row_weights: Any = None,
    column_weights: Any = None,
    *,
    n_axes: int | None = None,
    **options: Unpack[PlacementOptions],
) -> DiagramFit:
    """Decompose a duality diagram: a table with a metric on its rows and one on its columns.

    The table is taken as it is, neither centred nor scaled.

    Parameters
    ----------
    table : DataFrame, array or sparse matrix of shape (rows, columns)
        The numbers to decompose.
    row_weights : array-like of shape (rows,) or (rows, rows), optional
        Positive weights or a positive definite matrix, used as given. By default each weight is 1
        divided by the number of rows.
    column_weights : array-like of shape (columns,) or (columns, columns), optional
        The same for the columns. By default each weight is 1.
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
    .. [1] Dray & Dufour (2007), The ade4 package, Journal of Statistical Software 22.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.duality_diagram([[3.0, 0.0], [0.0, 1.0]], [1, 1], [1, 4]).eigenvalues
    array([9., 4.])
    """
    prepared = prepare(
        {"table": table}, abundances=False, weights=[row_weights, column_weights], **options
    )
    placement = prepared.placement
    rows = prepared.sites
    columns = prepared.species[0]
    with placement.scope():
        values = Table.of(prepared.tables[0])
        n_rows, n_columns = values.shape
        row_weights, row_metric = _metric(row_weights, rows, placement, "row_weights", 1 / n_rows)
        column_weights, column_metric = _metric(
            column_weights, columns, placement, "column_weights", 1
        )
        # Each side is multiplied by a square root of its metric: by the roots of plain weights
        # here, or by the Cholesky factor of a full matrix below.
        row_scaling = row_weights if row_metric is None else ones(n_rows, row_weights)
        column_scaling = column_weights if column_metric is None else ones(n_columns, row_weights)
        symmetric = weighted(values, row_scaling, column_scaling).table
        if row_metric is not None:
            symmetric = Table.of(symmetric.premultiply(row_metric.root.mT))
        if column_metric is not None:
            symmetric = Table.of(symmetric.times(column_metric.root))
        diagram = Diagram(
            WeightedTable(symmetric, row_weights, column_weights),
            rows,
            columns,
            prepared.labelled,
            metrics=(row_metric, column_metric),
        )
        return ordinate(DiagramFit, "duality_diagram", "Duality diagram", diagram, n_axes)


def _metric(
    given: Any, margin: Margin, placement: Placement, name: str, default: float
) -> tuple[Array, Metric | None]:
    """Return one side's weights, and its `Metric` if the user gave a full matrix.

    The weights of a full matrix are its diagonal. If nothing is given, each is `default`.
    """
    labels = margin.labels
    if given is None:
        return placement.floats(np.full(len(labels), float(default))), None
    shape = given.shape if hasattr(given, "shape") else np.shape(given)
    if len(shape) == 1 or shape[1:] == (1,):
        return given_weights(given, labels, placement, name), None
    xp = placement.backend.xp
    if not is_traced(given):
        given = square_matrix(given, name, labels).data
    matrix = placement.floats(given)
    if not is_traced(matrix):
        _require_positive_definite(matrix, name)
    root = placement.backend.cholesky(matrix)
    return xp.linalg.diagonal(matrix), Metric(root, placement.backend.inverse(root).mT)


def _require_positive_definite(matrix: Array, name: str) -> None:
    """Refuse a symmetric matrix whose smallest eigenvalue is negative or mere rounding error."""
    xp = namespace(matrix)
    # Scaling to a unit diagonal makes the check independent of the variables' units.
    scale = power(xp.linalg.diagonal(matrix), -0.5)
    eigenvalues = to_numpy(
        backend_of(matrix).eigvalsh(matrix * scale * scale[:, None])
    )  # ascending
    if eigenvalues[0] <= negligible(matrix) * eigenvalues[-1]:
        raise InputError(
            f"{name} must be positive definite, but has an eigenvalue that is 0 or negative. "
            "Give a matrix of full rank, or a vector of positive weights."
        )
