"""Checks that a table holds usable numbers, with errors that name the cell."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, InputTypeError, a_few, warn
from ordination_xp.tables.cover import COVER_HINT, are_codes
from ordination_xp.tables.frames import is_sparse_frame, values_of
from ordination_xp.tables.inputs import Input, is_default_index, looks_like_labels
from ordination_xp_backends import backend_of, namespace, placement_of, to_numpy

_BLANK_HINT = "If that marks an absence, read it with `blank=0`, or cover codes with `cover=`."
_ABUNDANCE_HINT = (
    "Abundances must be 0 or more; write 0 for an absence, or read blanks with `blank=0`."
)
#: So many rows and columns are enough to tell a matrix of distances.
_CORNER_SIZE = 200


def as_numbers(table: Input) -> Input:
    """Turn a frame into a NumPy array, and any sparse matrix into SciPy's CSR; keep the labels."""
    if table.is_sparse:
        owner = backend_of(table.data)
        if owner.is_traced(table.data):
            return table
        return dataclasses.replace(table, data=_canonical(owner.to_scipy(table.data)))
    if not table.is_frame:
        return table

    frame = table.data
    dtypes = set(frame.dtypes)
    if is_default_index(table.rows) and looks_like_labels(frame.iloc[:, 0]):
        _refuse_label_column(table, frame.columns[0])
    if is_sparse_frame(frame):
        return dataclasses.replace(table, data=_canonical(values_of(frame)))
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        frame = frame.apply(lambda column: _numeric_column(table, column))
    # Only pandas' own types can hold pd.NA, and looking for it takes a pass over the table.
    plain = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)
    values = frame.to_numpy(float) if plain else frame.to_numpy(float, na_value=np.nan)
    return dataclasses.replace(table, data=values)


def _canonical(table: Any) -> Any:
    """Return a CSR array that stores each cell once and in order, leaving the input as it is."""
    import scipy.sparse

    table = scipy.sparse.csr_array(table)
    if not table.has_canonical_format:
        table = table.copy()
        table.sum_duplicates()
    return table


def _numeric_column(table: Input, column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Convert a column of a frame to numbers, or say what kind of text prevents that."""
    if column.dtype.kind in "biuf":
        return column
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    text_rows = np.flatnonzero(numbers.isna() & column.notna())
    if not len(text_rows):
        return numbers
    if are_codes(column.iloc[text_rows].astype(str)):
        raise InputTypeError(f"{table.name} has cover codes in column '{column.name}'.", COVER_HINT)
    if len(text_rows) == column.notna().sum():
        _refuse_label_column(table, column.name)
    text = column.iloc[text_rows[0]]
    cell = table.cell(text_rows[0], table.data.columns.get_loc(column.name))
    hint = _BLANK_HINT if text in (".", "-") else ""
    raise InputTypeError(f"{table.name} has the text '{text}' in {cell}.", hint)


def _refuse_label_column(table: Input, column: Any) -> None:
    if not table.data[column].is_unique:
        raise InputTypeError(
            f"Column {a_few([column])} of {table.name} holds text, not numbers. Leave it out."
        )
    raise InputTypeError(
        f"Column {a_few([column])} of {table.name} holds labels, not measurements.",
        f"Make it the row labels with `.set_index({column!r})`, or leave it out.",
    )


def check_cells(table: Input, *, non_negative: bool) -> None:
    """Refuse missing and infinite numbers, and negative ones if they are abundances."""
    values = table.data.data if table.is_sparse else table.data
    xp = namespace(values)
    with placement_of(values).scope(), np.errstate(invalid="ignore"):
        if 0 in values.shape or xp.isdtype(values.dtype, "bool"):
            return
        # Any NaN shows in the extremes too, so a sound table need not leave its device.
        lowest = float(xp.min(values))
        highest = float(xp.max(values))
    if not np.isfinite([lowest, highest]).all() or (non_negative and lowest < 0):
        _refuse_first_faulty_cell(table, to_numpy(values), non_negative)


def _refuse_first_faulty_cell(table: Input, values: np.ndarray, non_negative: bool) -> None:
    """Name the first unusable number among a table's cells, or among its stored ones."""
    is_faulty = ~np.isfinite(values)
    if non_negative:
        is_faulty |= values < 0
    faulty = np.argwhere(is_faulty)
    if table.is_sparse:
        entry = faulty[0, 0]
        row = np.searchsorted(table.data.indptr, entry, "right") - 1
        cell = table.cell(row, table.data.indices[entry])
    else:
        cell = table.cell(*faulty[0])

    value = values[tuple(faulty[0])]
    if np.isnan(value):
        fault = "missing"
    elif np.isinf(value):
        fault = f"infinite ({value:g})"
    else:
        fault = f"negative ({value:g})"
    if len(faulty) > 1:
        fault += f" ({len(faulty) - 1} more cells are unusable)"
    hint = _ABUNDANCE_HINT if non_negative else ""
    raise InputError(f"The value of {table.name} in {cell} is {fault}.", hint)


def occupied(table: Input, axis: int, among: np.ndarray | None = None) -> np.ndarray:
    """Say which rows (axis 0) or columns (axis 1) have any abundance.

    `among` is a mask of the other axis: only the columns, or rows, that it selects are looked at.
    """
    data = table.data
    if among is None:
        among = np.ones(table.shape[1 - axis], bool)
    if table.is_sparse:
        # Abundances are not negative, so a sum is positive if any of its terms is.
        return np.asarray((data.T if axis else data) @ among.astype(float) > 0)
    xp = namespace(data)
    placement = placement_of(data)
    with placement.scope():
        if not among.all():
            data = xp.astype(data, xp.bool) & placement.transfer(among[:, None] if axis else among)
        return to_numpy(xp.any(data, axis=1 - axis))


def warn_of_distances(table: Input) -> None:
    """Point out a table that is square and symmetric, with zeros on its diagonal and few others."""
    size = table.shape[0]
    if table.is_sparse or not 3 <= size == table.shape[1]:
        return
    size = min(size, _CORNER_SIZE)
    corner = to_numpy(table.data[:size, :size]).astype(float)
    is_mostly_positive = 2 * (corner > 0).sum() > corner.size
    if not is_mostly_positive:
        return
    tolerance = 1e-6 * corner.max()  # allows for single precision
    has_zero_diagonal = np.allclose(np.diag(corner), 0, atol=tolerance)
    if has_zero_diagonal and np.allclose(corner - corner.T, 0, atol=tolerance):
        warn(
            f"{table.name} looks like a matrix of distances: it is symmetric, with zeros on its "
            "diagonal. This method takes sites × species; for distances, use pcoa or dbrda."
        )
