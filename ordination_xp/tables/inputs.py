"""Whatever a user passes as a table, in one form: a pandas frame or an array, with its labels."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, InputTypeError, a_few
from ordination_xp.tables.foreign import other_frame, parts_of
from ordination_xp.tables.frames import Taxonomy, frame_of
from ordination_xp_backends import backend_of, is_array, placement_of

_LABEL_HEADINGS = frozenset(
    {"", "unnamed: 0", "index", "id", "label", "name", "site", "sites", "siteid", "plot", "plotid"}
    | {"sample", "samples", "sampleid", "station", "species", "taxon", "otu", "otuid"}
)


@dataclasses.dataclass(frozen=True)
class Input:
    """A table as it was given, under the name of its argument. Labels are None if it has none."""

    name: str
    data: Any
    rows: pd.Index | None = None
    columns: pd.Index | None = None
    taxonomy: Mapping[Any, str] | None = None
    #: A mask of the rows that the user's table lacks; they hold placeholders until dropped.
    absent: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.data.shape[0], self.data.shape[1]

    @property
    def is_frame(self) -> bool:
        """Whether the data are a pandas frame."""
        return isinstance(self.data, pd.DataFrame)

    @property
    def is_sparse(self) -> bool:
        """Whether the data are a sparse matrix."""
        return not self.is_frame and backend_of(self.data).is_sparse(self.data)

    @property
    def T(self) -> "Input":
        """The transposed table."""
        return Input(self.name, self.data.T, self.columns, self.rows)

    def outline(self) -> "Input":
        """Return the labels and the shape alone, to match other tables with."""
        return dataclasses.replace(self, data=np.broadcast_to(0, self.shape))

    def sample(self) -> Any:
        """Return a template: an array with the backend, device and precision of the data."""
        if not self.is_frame:
            return self.data
        sizes = {getattr(dtype, "itemsize", 8) for dtype in self.data.dtypes if dtype.kind == "f"}
        if not sizes:
            return np.empty(0, "int64")  # without floats, a frame has no say in the precision
        return np.empty(0, "float32" if max(sizes) <= 4 else "float64")

    def take(self, positions: np.ndarray, axis: int = 0) -> "Input":
        """Select or reorder rows (axis 0) or columns (axis 1)."""
        if np.array_equal(positions, np.arange(self.shape[axis])):
            return self
        if self.is_frame:
            data = self.data.take(positions, axis=axis)
        elif self.is_sparse:
            data = self.data[positions] if axis == 0 else self.data[:, positions]
        else:
            placement = placement_of(self.data)
            with placement.scope():
                data = placement.backend.xp.take(self.data, placement.indices(positions), axis=axis)
        rows = self.rows
        columns = self.columns
        if axis == 0 and rows is not None:
            rows = rows[positions]
        if axis == 1 and columns is not None:
            columns = columns[positions]
        return Input(self.name, data, rows, columns, self.taxonomy)

    def cell(self, row: int, column: int) -> str:
        """Name a cell for a message."""
        row_name = row if self.rows is None else self.rows[row]
        column_name = column if self.columns is None else self.columns[column]
        return f"row {a_few([row_name])}, column {a_few([column_name])}"


def as_input(table: Any, name: str) -> Input:
    """Convert a frame, a series, a dense or sparse array, a dictionary of columns, or lists.

    `name` is what messages call the table. A vector becomes a table with one column.
    """
    if isinstance(table, str | bytes | os.PathLike):
        raise InputTypeError(f"{name} must be a table; to read a file use ox.read_table(path).")
    has_row_labels = True
    if parts := parts_of(table, name):
        values, rows, columns, taxonomy = parts
        if backend_of(values).is_sparse(values):
            return _with_unique_labels(Input(name, values, rows, columns, taxonomy))
        table = frame_of(values, rows, columns, taxonomy)
    elif isinstance(table, pd.Series):
        table = table.to_frame(name if table.name is None else table.name)
    elif isinstance(table, Mapping):
        has_row_labels = any(isinstance(column, pd.Series | Mapping) for column in table.values())
        table = _frame_of_columns(table, name)
    elif isinstance(table, pd.api.extensions.ExtensionArray | pd.Index | range):
        has_row_labels = False
        table = pd.DataFrame({name: table})
    elif not isinstance(table, pd.DataFrame | list | tuple) and not is_array(table):
        # A polars or Arrow frame has no index, so its labels can only be in the first column.
        table = other_frame(table, name)
        has_row_labels = table.shape[1] > 1 and looks_like_labels(table.iloc[:, 0])
        if has_row_labels:
            table = table.set_index(table.columns[0])

    if not isinstance(table, pd.DataFrame):
        given = _from_array(table, name)
    elif has_row_labels:
        given = _from_frame(table, name)
    else:
        given = _without_row_labels(table, name)
    if 0 in given.shape:
        raise InputError(
            f"{name} is empty: it has {given.shape[0]} rows, {given.shape[1]} columns."
        )
    return given


def _frame_of_columns(columns: Mapping[Any, Any], name: str) -> pd.DataFrame:
    try:
        return pd.DataFrame(dict(columns))
    except ValueError:
        raise InputError(f"The columns of {name} must each have one value for every row.") from None


def _without_row_labels(frame: pd.DataFrame, name: str) -> Input:
    """Take in a frame that we made ourselves, whose row numbers are not the user's labels.

    Such rows go by position. Taken as labels, the numbers 0, 1, ... would be matched to those of
    a frame that has been sorted, and so to the wrong rows.
    """
    return dataclasses.replace(_from_frame(frame, name), rows=None)


def _from_frame(frame: pd.DataFrame, name: str) -> Input:
    return _with_unique_labels(
        Input(name, frame, frame.index, frame.columns, Taxonomy.noted_on(frame))
    )


def _with_unique_labels(table: Input) -> Input:
    """Return a table as it is, or refuse it if a label repeats, since it cannot then be matched."""
    for kind, labels in (("row", table.rows), ("column", table.columns)):
        if labels is not None and labels.has_duplicates:
            repeated = a_few(labels[labels.duplicated()].unique())
            raise InputError(
                f"The {kind} labels of {table.name} repeat: {repeated}. Make them unique."
            )
    return table


def _from_array(table: Any, name: str) -> Input:
    """Convert an array of any backend, or nested lists, to a table without labels."""
    if isinstance(table, np.ma.MaskedArray):
        table = np.ma.filled(table.astype(float), np.nan)
    if isinstance(table, list | tuple | np.ndarray):
        try:
            table = np.asarray(table)
        except ValueError:
            raise InputError(f"The rows of {name} differ in length.") from None
        # Text, objects and records need a frame, in which each column has its own type.
        if table.dtype.kind not in "biufc" and table.ndim in (1, 2):
            columns = [name] if table.ndim == 1 and not table.dtype.names else None
            return _without_row_labels(pd.DataFrame(table, columns=columns).infer_objects(), name)
    backend = backend_of(table)
    if table.ndim not in (1, 2):
        raise InputError(f"{name} must be a table with 2 dimensions, not {table.ndim}.")
    if "complex" in str(table.dtype):
        raise InputTypeError(f"{name} holds complex numbers; it must hold real ones.")
    if backend.is_sparse(table) and table.ndim == 1:
        raise InputError(f"{name} must be a table with 2 dimensions, not 1.")
    return Input(name, backend.xp.reshape(table, (-1, 1)) if table.ndim == 1 else table)


def is_label_heading(heading: Any) -> bool:
    """Say whether a column's name is one that people give to labels."""
    plain = str(heading).strip().lower()
    return plain in _LABEL_HEADINGS or "".join(filter(str.isalnum, plain)) in _LABEL_HEADINGS


def looks_like_labels(column: "pd.Series[Any]") -> bool:
    """Say whether a column names its rows: unique text, or unique numbers headed as labels."""
    if column.dtype.kind in "iuf":
        return is_label_heading(column.name) and column.is_unique and bool((column % 1 == 0).all())
    return column.is_unique and pd.api.types.infer_dtype(column) == "string"


def is_default_index(labels: pd.Index | None) -> bool:
    """Say whether labels are absent, or only the 0, 1, ... that pandas supplies."""
    return labels is None or (
        labels.name is None
        and labels.dtype.kind in "iu"
        and np.array_equal(labels, np.arange(len(labels)))
    )
