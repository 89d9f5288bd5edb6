"""The pandas types whose name is not enough to make them again, and how they are stored instead."""

import contextlib
import datetime
import re
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd


def parts_of_column(column: Any) -> tuple[Any, ...]:
    """Return the kind of node for one of pandas' own arrays, followed by its parts."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", column.codes, column.categories, column.ordered
    if isinstance(dtype, pd.SparseDtype):
        places = column.sp_index.to_int_index().indices
        return "sparse_column", len(column), places, column.sp_values, column.fill_value
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "times", column.tz_convert(None).to_numpy(), _zone_of(column)
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", column.left, column.right, column.closed
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        schema = pyarrow.schema([("column", dtype.pyarrow_dtype)]).serialize().to_pybytes()
        return "arrow", schema, *pyarrow.array(column).to_pylist()
    return "column", str(dtype), *column.tolist()


def _zone_of(times: Any) -> str | float:
    """Return the name of a time zone, or else its offset in seconds."""
    if name := getattr(times.tz, "key", None) or getattr(times.tz, "zone", None):
        return str(name)
    if name := _zone_named_in(repr(times.tz)):
        return name
    # A zone without a name, such as the machine's own, keeps its offset if that never changes.
    offsets = (times.tz_localize(None) - times.tz_convert(None)).dropna().unique()
    return float(offsets[0].total_seconds()) if len(offsets) == 1 else 0.0


def _zone_named_in(text: str) -> str | None:
    """Find the name in dateutil's "tzfile('/usr/share/zoneinfo/Europe/Amsterdam')"."""
    match = re.search(r"""tzfile\(['"](?:.*zoneinfo/)?([A-Z][\w/+-]*)['"]\)""", text)
    return None if match is None else match[1]


def times(in_utc: np.ndarray, zone: str | float) -> Any:
    """Return times in their zone, or in UTC on a machine that does not know that zone."""
    result = pd.DatetimeIndex(in_utc).tz_localize("UTC")
    if not isinstance(zone, str):
        return result.tz_convert(datetime.timezone(datetime.timedelta(seconds=zone))).array
    with contextlib.suppress(KeyError, ValueError):
        zoneinfo.ZoneInfo(zone)  # pandas would also take "dateutil/" and the path of any file
        result = result.tz_convert(zone)
    return result.array


def sparse_column(length: int, places: np.ndarray, values: np.ndarray, fill_value: Any) -> Any:
    """Return a sparse column from its stored values."""
    if fill_value is pd.NaT:
        fill_value = np.array("NaT", values.dtype)[()]
    is_stored = pd.arrays.SparseArray(np.isin(np.arange(length), places), fill_value=False)
    dtype = pd.SparseDtype(values.dtype, fill_value)
    return pd.arrays.SparseArray(values, is_stored.sp_index, dtype=dtype)


def arrow_column(schema: bytes, *cells: Any) -> Any:
    """Return a column of an Arrow type; without that library, one of the nearest pandas type."""
    try:
        import pyarrow

        arrow_type = pyarrow.ipc.read_schema(pyarrow.py_buffer(schema)).field(0).type
        return pd.arrays.ArrowExtensionArray(pyarrow.array(cells, arrow_type))
    except (ImportError, ValueError, TypeError, NotImplementedError):
        return _inferred(cells)


def named_column(dtype: str, *cells: Any) -> Any:
    """Return a column from the name of its type.

    Version 0.2.0 stored every column so, also those of the types that pandas cannot find by name.
    """
    if dtype.startswith("Sparse["):
        values = np.array([np.nan if cell is pd.NA else cell for cell in cells], dtype=object)
        subtype, _, fill = dtype.removeprefix("Sparse[").removesuffix("]").rpartition(", ")
        with contextlib.suppress(ValueError, TypeError):
            fill_value = fill == "True" if subtype == "bool" else pd.to_numeric(fill, "coerce")
            return pd.arrays.SparseArray(
                values.astype(subtype), fill_value=np.array(fill_value).item()
            )
        return _inferred(cells)
    if match := re.fullmatch(r"datetime64\[(\w+), (tz\w+\(.*\))\]", dtype):
        in_utc = pd.to_datetime(list(cells), utc=True).as_unit(match[1]).tz_convert(None)
        offsets = {cell.utcoffset().total_seconds() for cell in cells if cell is not pd.NaT}
        zone = _zone_named_in(match[2]) or (offsets.pop() if len(offsets) == 1 else 0.0)
        return times(in_utc.to_numpy(), zone)
    try:
        return pd.array(list(cells), dtype=dtype)
    except Exception:  # pandas and Arrow have a type of error for each type that they lack
        return _inferred(cells)


def _inferred(cells: tuple[Any, ...]) -> Any:
    values = np.fromiter((None if cell is pd.NA else cell for cell in cells), object, len(cells))
    column = pd.Series(values).infer_objects()
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
