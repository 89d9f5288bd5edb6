"""A table of abundances as its file stores it, and the frame that users get of it."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ordination_xp.errors import InputError, a_few
from ordination_xp.files.grid import check_cell_count
from ordination_xp.tables.frames import frame_of

#: From this many cells on, `sparse="auto"` keeps a table sparse if at most that share is filled.
_FEWEST_FOR_SPARSE, _FULLEST_FOR_SPARSE = 5_000_000, 0.2


def wants_sparse(sparse: bool | str, cells: int, filled: float) -> bool:
    """Settle `sparse=` for a table of which some cells are not zero."""
    is_worth_it = cells >= _FEWEST_FOR_SPARSE and filled <= _FULLEST_FOR_SPARSE * cells
    return is_worth_it if sparse == "auto" else bool(sparse)


@dataclasses.dataclass(frozen=True)
class Matrix:
    """Dense or sparse values with their labels, and each species' lineage if it is known."""

    values: Any
    rows: pd.Index
    columns: pd.Index
    has_species_as_rows: bool = False
    taxonomy: dict[Any, str] | None = None

    def transposed(self) -> "Matrix":
        """Return the same table, stored the other way round."""
        is_turned = not self.has_species_as_rows
        return Matrix(self.values.T, self.columns, self.rows, is_turned, self.taxonomy)

    def with_rows(self, rows: np.ndarray) -> "Matrix":
        """Select rows by their positions."""
        values = self.values if isinstance(self.values, np.ndarray) else self.values.tocsr()
        return dataclasses.replace(self, values=values[rows], rows=self.rows[rows])

    def frame(self, name: str, transpose: bool | None, sparse: bool | str) -> pd.DataFrame:
        """Return the table; by default with sites as rows."""
        values, rows, columns = self.values, self.rows, self.columns
        if values.shape != (len(rows), len(columns)) or 0 in values.shape:
            raise InputError(
                f"'{name}' has {len(rows)} × {len(columns)} labels for a table of {values.shape}."
            )
        for labels in (rows, columns):
            if labels.has_duplicates:
                raise InputError(f"'{name}' repeats {a_few(labels[labels.duplicated()].unique())}.")
        if self.has_species_as_rows if transpose is None else transpose:
            values, rows, columns = values.T, columns, rows.rename(None)
        if values.dtype == object:
            if sparse is True:
                raise InputError(f"'{name}' has text in its cells, so it cannot be sparse.")
            return frame_of(values, rows, columns, self.taxonomy).infer_objects()
        is_sparse = not isinstance(values, np.ndarray)
        stored, cells = values.data if is_sparse else values, len(rows) * len(columns)
        if sparse and wants_sparse(sparse, cells, int(np.count_nonzero(stored))):
            values = scipy.sparse.csc_array(values)
        elif is_sparse:
            check_cell_count(cells, name)
            values = values.toarray()
        return frame_of(values, rows, columns, self.taxonomy)


def from_records(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """Return a sparse matrix of some cells, in which those that repeat are added up."""
    table = scipy.sparse.coo_array((values, (rows, columns)), shape=shape).tocsr()
    table.eliminate_zeros()
    return table
