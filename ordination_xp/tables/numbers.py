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

_BLANK_MEND = "If that marks an absence, read it with `blank=0`, or cover codes with `cover=`."


def as_numbers(table: Input) -> Input:
    """Turn a frame into a NumPy array, and any sparse matrix into SciPy's CSR; keep the labels."""
    if table.is_sparse:
        owner = backend_of(table.data)
        if owner.is_traced(table.data):
            return table
        return dataclasses.replace(table, data=_canonical(owner.to_scipy(table.data)))
    if not table.is_frame:
        return table

    frame, dtypes = table.data, set(table.data.dtypes)
    if is_default_index(table.rows) and looks_like_labels(frame.iloc[:, 0]):
        _refuse_label_column(table, frame.columns[0])
    if is_sparse_frame(frame):
        return dataclasses.replace(table, data=_canonical(values_of(frame)))
    if any(dtype.kind not in "biuf" for dtype in dtypes):
        frame = frame.apply(lambda column: _numeric_column(table, column))
    plain = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)
    values = frame.to_numpy(float) if plain else frame.to_numpy(float, na_value=np.nan)
    return dataclasses.replace(table, data=values)


def _canonical(table: Any) -> Any:
    import scipy.sparse

    table = scipy.sparse.csr_array(table)
    if not table.has_canonical_format:
        table = table.copy()
        table.sum_duplicates()
    return table


def _numeric_column(table: Input, column: "pd.Series[Any]") -> "pd.Series[Any]":
    if column.dtype.kind in "biuf":
        return column
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    text = np.flatnonzero(numbers.isna() & column.notna())
    if are_codes(column.iloc[text].astype(str)):
        raise InputTypeError(f"{table.name} has cover codes in column '{column.name}'.", COVER_HINT)
    if len(text) == column.notna().sum() > 0:
        _refuse_label_column(table, column.name)
    if len(text):
        cell = table.cell(text[0], table.data.columns.get_loc(column.name))
        raise InputTypeError(
            f"{table.name} has the text '{column.iloc[text[0]]}' in {cell}.",
            _BLANK_MEND * (column.iloc[text[0]] in (".", "-")),
        )
    return numbers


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
        lowest, highest = float(xp.min(values)), float(xp.max(values))
    if np.isfinite([lowest, highest]).all() and (lowest >= 0 or not non_negative):
        return

    values = to_numpy(values)
    faulty = np.argwhere(~np.isfinite(values) | ((values < 0) & non_negative))
    value = values[tuple(faulty[0])]
    if table.is_sparse:
        entry = faulty[0, 0]
        cell = table.cell(
            np.searchsorted(table.data.indptr, entry, "right") - 1, table.data.indices[entry]
        )
    else:
        cell = table.cell(*faulty[0])
    fault = "missing" if np.isnan(value) else "infinite" if np.isinf(value) else "negative"
    others = f" ({len(faulty) - 1} more cells are unusable)" if len(faulty) > 1 else ""
    advice = "Abundances must be 0 or more; write 0 for an absence, or read blanks with `blank=0`."
    shown = "" if fault == "missing" else f" ({value:g})"
    raise InputError(
        f"The value of {table.name} in {cell} is {fault}{shown}{others}.", advice * non_negative
    )


def occupied(table: Input, axis: int, among: np.ndarray | None = None) -> np.ndarray:
    """Say which rows (axis 0) or columns (axis 1) have any abundance, among some of the others."""
    data, among = table.data, np.ones(table.shape[1 - axis], bool) if among is None else among
    if table.is_sparse:
        return np.asarray((data.T if axis else data) @ among.astype(float) > 0)
    xp, placement = namespace(data), placement_of(data)
    with placement.scope():
        if not among.all():
            data = xp.astype(data, xp.bool) & placement.transfer(among[:, None] if axis else among)
        return to_numpy(xp.any(data, axis=1 - axis))


def warn_of_distances(table: Input) -> None:
    """Point out a table that is square and symmetric, with zeros on its diagonal and few others."""
    size = table.shape[0]
    if table.is_sparse or not 3 <= size == table.shape[1]:
        return
    corner = to_numpy(table.data[: min(size, 200), : min(size, 200)]).astype(float)
    is_filled = 2 * (corner > 0).sum() > corner.size
    if is_filled and np.allclose(
        [np.diag(corner), *(corner - corner.T)], 0, 0, 1e-6 * corner.max()
    ):
        warn(
            f"{table.name} looks like a matrix of distances: it is symmetric, with zeros on its "
            "diagonal. This method takes sites × species; for distances, use pcoa or dbrda."
        )
