"""Checks the weights, metrics and distances that a user supplies."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few
from ordination_xp.tables.alignment import align, column_for
from ordination_xp.tables.inputs import Input, as_input
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.numbers import as_numbers, check_cells
from ordination_xp.tables.spelling import as_r_names
from ordination_xp_backends import (
    Array,
    Placement,
    is_array,
    is_traced,
    namespace,
    placement_of,
    to_numpy,
)

#: Symmetry is checked in blocks of rows, so that no second matrix is needed.
_ROWS_AT_A_TIME = 256
#: What counts as zero, relative to the largest entry. It allows for single precision.
_TOLERANCE = 1e-6


def given_weights(weights: Any, labels: Labels, placement: Placement, name: str) -> Array:
    """Return one positive weight for each row, matched by label if they have any."""
    if is_traced(weights):
        if weights.shape != (len(labels),):
            raise InputError(f"{name} must have shape ({len(labels)},), not {weights.shape}.")
        return placement.floats(weights)
    values = column_for(weights, labels, None, name)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be numbers.")
    usable = np.isfinite(values) & (values > 0)
    if not usable.all():
        raise InputError(
            f"{name} must be positive and finite, unlike {a_few(labels.index[~usable])}."
        )
    return placement.floats(values)


def square_matrix(matrix: Any, name: str, labels: Labels | None = None) -> Input:
    """Return a symmetric matrix on the host, with rows and columns in the order of the labels."""
    table = as_numbers(as_input(matrix, name))
    if table.shape[0] != table.shape[1] or table.is_sparse:
        message = f"{name} must be a dense, square matrix, not {table.shape[0]} × {table.shape[1]}."
        if name == "distances":
            message += " For a table of abundances, call ox.distances first."
        raise InputError(message)
    table = Input(name, to_numpy(table.data), table.rows, table.columns)
    table = _fill_blank_triangle(_restore_column_names(table))
    check_cells(table, non_negative=False)

    reference = table
    if labels is not None:
        reference = Input("the table", np.empty((len(labels.kept), 0)), labels.given)
    # The rows are aligned, and then the columns. A symmetric matrix need not be turned back.
    table = align(align(table, reference, "labels").T, reference, "labels")
    if labels is not None:
        kept = np.flatnonzero(labels.kept)
        table = table.take(kept).take(kept, axis=1)
    _check_symmetry(table)
    return table


def _check_symmetry(table: Input) -> None:
    """Refuse a square matrix that is not symmetric, and name a cell in which it is not."""
    values = table.data
    tolerance = None
    # Square tiles stay in the cache while they are compared with their transposes.
    starts = range(0, len(values), _ROWS_AT_A_TIME)
    for top, left in itertools.combinations_with_replacement(starts, 2):
        rows = slice(top, top + _ROWS_AT_A_TIME)
        columns = slice(left, left + _ROWS_AT_A_TIME)
        tile, mirror = values[rows, columns], values[columns, rows].T
        if np.array_equal(tile, mirror):
            continue
        # The factors of 1.0 make floats of booleans and unsigned integers, which have no negatives.
        tolerance = tolerance or _TOLERANCE * max(values.max(), -1.0 * values.min())
        differences = np.abs(1.0 * tile - mirror)
        if differences.max() > tolerance:
            row, column = map(int, np.unravel_index(differences.argmax(), differences.shape))
            cell = table.cell(top + row, left + column)
            raise InputError(f"{table.name} must be symmetric, and is not in {cell}.")


def _restore_column_names(table: Input) -> Input:
    """Undo R's renaming of the columns of a square matrix, such as "1-A" to "X1.A"."""
    if table.rows is None or table.columns is None or table.columns.isin(table.rows).all():
        return table
    original = dict(zip(as_r_names(table.rows), table.rows, strict=True))
    if not all(label in original for label in table.columns):
        return table
    columns = pd.Index([original[label] for label in table.columns])
    return Input(table.name, table.data, table.rows, columns)


def _fill_blank_triangle(table: Input) -> Input:
    """Complete a matrix of which only one triangle is given. A blank diagonal becomes 0."""
    values = table.data
    # The two far corners show at once whether a triangle can be blank.
    if values.dtype.kind != "f" or not np.isnan(values[[0, -1], [-1, 0]]).any():
        return table
    if (
        table.rows is not None
        and table.columns is not None
        and list(table.rows) != list(table.columns)
    ):
        return table
    is_blank = np.isnan(values)
    is_lower = np.tri(len(values), k=-1, dtype=bool)
    if is_blank[is_lower].all() or is_blank[is_lower.T].all():
        values = np.where(is_blank, values.T, values)
        np.fill_diagonal(values, np.nan_to_num(np.diag(values)))
    return Input(table.name, values, table.rows, table.columns)


def given_distances(distances: Any, labels: Labels | None = None) -> Input:
    """Return checked distances on the host, from a square matrix or SciPy's condensed vector."""
    if is_traced(distances):
        return Input("distances", _as_square(distances) if distances.ndim == 1 else distances)
    is_flat_list = isinstance(distances, list) and all(map(np.isscalar, distances))
    if is_flat_list or getattr(distances, "ndim", 2) == 1:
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
    diagonal = np.abs(np.diag(given.data))
    # Distances from inner products, as `torch.cdist` makes them, have the root of a rounding error
    # on the diagonal.
    is_single = given.data.dtype == np.float32
    tolerance = 20 * np.finfo(np.float32).eps ** 0.5 if is_single else _TOLERANCE
    if diagonal.any() and diagonal.max() > tolerance * given.data.max():
        row = int(diagonal.argmax())
        raise InputError(
            f"distances must be 0 on the diagonal, unlike {given.cell(row, row)}. "
            "Are these similarities?"
        )
    return given


def _as_square(condensed: Array) -> Array:
    """Return the matrix of a condensed vector of distances, without reading their values."""
    count = condensed.shape[0]
    n = round((1 + (1 + 8 * count) ** 0.5) / 2)
    if n * (n - 1) != 2 * count:
        raise InputError(f"{count} distances cannot be those of all pairs.")
    cells = np.zeros((n, n), int)  # each cell's position in the vector, after a leading 0
    cells[np.triu_indices(n, 1)] = np.arange(1, count + 1)
    xp = namespace(condensed)
    padded = xp.concat([xp.zeros_like(condensed[:1]), condensed])
    return padded[placement_of(condensed).indices(cells + cells.T)]
