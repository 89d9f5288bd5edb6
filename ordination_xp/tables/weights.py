"""Weights and metrics that a user supplies."""

from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few
from ordination_xp.tables.alignment import align, column_for
from ordination_xp.tables.inputs import Input, take_in
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.numbers import as_numbers, check_cells
from ordination_xp.tables.spelling import as_r_names
from ordination_xp_backends import Array, Placement, is_array, is_traced, to_numpy

_ROWS_AT_A_TIME = 256


def given_weights(weights: Any, labels: Labels, placement: Placement, name: str) -> Array:
    """Return one positive weight for each row, matched by label if they have any."""
    if is_traced(weights):
        if weights.shape != (len(labels),):
            raise InputError(f"{name} must have shape ({len(labels)},), not {weights.shape}.")
        return placement.floats(weights)
    values = column_for(weights, labels, None, name)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be numbers.")
    if not (usable := np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"{name} must be positive and finite, unlike {a_few(labels.index[~usable])}."
        )
    return placement.floats(values)


def square_matrix(matrix: Any, name: str, labels: Labels | None = None) -> Input:
    """Return a symmetric matrix on the host, with rows and columns in the order of the labels."""
    table = as_numbers(take_in(matrix, name))
    if table.shape[0] != table.shape[1] or table.is_sparse:
        raise InputError(
            f"{name} must be a dense, square matrix, not {table.shape[0]} × {table.shape[1]}."
            + " For a table of abundances, call ox.distances first." * (name == "distances")
        )
    table = _whole(Input(name, to_numpy(table.data), table.rows, table.columns))
    check_cells(table, non_negative=False)
    reference = (
        table
        if labels is None
        else Input("the table", np.empty((len(labels.kept), 0)), labels.given)
    )
    table = align(align(table, reference, "labels").T, reference, "labels")
    if labels is not None:
        table = table.take(np.flatnonzero(labels.kept)).take(np.flatnonzero(labels.kept), 1)
    values, tolerance = table.data, 1e-6 * max(table.data.max(), -1.0 * table.data.min())
    for start in range(0, len(values), _ROWS_AT_A_TIME):
        part = slice(start, start + _ROWS_AT_A_TIME)
        if (gaps := np.abs(1.0 * values[part] - values[:, part].T)).max() > tolerance:
            row, column = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
            raise InputError(
                f"{name} must be symmetric, and is not in {table.cell(start + row, column)}."
            )
    return table


def _whole(table: Input) -> Input:
    """Undo what R or a spreadsheet does to a square matrix: mangled names, or a blank half."""
    rows, columns, values = table.rows, table.columns, table.data
    if rows is not None and columns is not None and not columns.isin(rows).all():
        original = dict(zip(as_r_names(rows), rows, strict=True))
        if all(label in original for label in columns):
            columns = pd.Index([original[label] for label in columns])
    has_blank_corner = values.dtype.kind == "f" and np.isnan(values[[0, -1], [-1, 0]]).any()
    if has_blank_corner and (rows is None or columns is None or list(rows) == list(columns)):
        is_blank = np.isnan(values)
        is_lower = np.tri(len(values), k=-1, dtype=bool)
        if is_blank[is_lower].all() or is_blank[is_lower.T].all():
            values = np.where(is_blank, values.T, values)
            np.fill_diagonal(values, np.nan_to_num(np.diag(values)))
    return Input(table.name, values, rows, columns)


def given_distances(distances: Any, labels: Labels | None = None) -> Input:
    """Return checked distances on the host, from a square matrix or SciPy's condensed vector."""
    if is_traced(distances):
        return Input("distances", distances)
    if getattr(distances, "ndim", 2) == 1 or (
        isinstance(distances, list) and all(map(np.isscalar, distances))
    ):
        from scipy.spatial.distance import squareform

        try:
            distances = squareform(
                to_numpy(distances) if is_array(distances) else np.asarray(distances)
            )
        except ValueError:
            raise InputError(f"{len(distances)} distances cannot be those of all pairs.") from None
    given = square_matrix(distances, "distances", labels)
    if given.data.min() < 0:
        cell = given.cell(*map(int, np.unravel_index(given.data.argmin(), given.shape)))
        raise InputError(f"distances has a negative value in {cell}.")
    if np.abs(np.diag(given.data)).max() > 1e-6 * given.data.max():
        row = int(np.abs(np.diag(given.data)).argmax())
        raise InputError(
            f"distances must be 0 on the diagonal, unlike {given.cell(row, row)}. "
            "Are these similarities?"
        )
    return given
