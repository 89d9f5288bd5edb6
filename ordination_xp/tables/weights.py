"""Weights and metrics that a user supplies."""

from typing import Any

import numpy as np

from ordination_xp.errors import InputError, a_few
from ordination_xp.tables.intake import Input, take_in
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.matching import align, column_for
from ordination_xp.tables.numbers import as_numbers, check_cells
from ordination_xp_backends import Array, Place, is_traced, to_numpy


def given_weights(weights: Any, labels: Labels, place: Place, name: str) -> Array:
    """Return one positive weight for each row, matched by label if they have any."""
    if is_traced(weights):
        if weights.shape != (len(labels),):
            raise InputError(f"{name} must have shape ({len(labels)},), not {weights.shape}.")
        return place.floats(weights)
    values = column_for(weights, labels, None, name)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be numbers.")
    if not (usable := np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"{name} must be positive and finite, unlike {a_few(labels.index[~usable])}."
        )
    return place.floats(values)


def square_matrix(matrix: Any, name: str, labels: Labels | None = None) -> Input:
    """Return a symmetric matrix on the host, with rows and columns in the order of the labels."""
    table = as_numbers(take_in(matrix, name))
    if table.shape[0] != table.shape[1] or table.is_sparse:
        raise InputError(
            f"{name} must be a dense, square matrix, not {table.shape[0]} × {table.shape[1]}."
        )
    table = Input(name, to_numpy(table.data), table.rows, table.columns)
    check_cells(table, non_negative=False)
    reference = (
        table
        if labels is None
        else Input("the table", np.empty((len(labels.kept), 0)), labels.given)
    )
    table = align(align(table, reference, "labels").T, reference, "labels")
    if labels is not None:
        table = table.take(np.flatnonzero(labels.kept)).take(np.flatnonzero(labels.kept), 1)
    gaps = np.abs(table.data - table.data.T)
    if gaps.max() > 1e-6 * np.abs(table.data).max():
        cell = table.cell(*map(int, np.unravel_index(gaps.argmax(), gaps.shape)))
        raise InputError(f"{name} must be symmetric, and is not in {cell}.")
    return table
