"""A table that is to come back changed, in the form in which it was given."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.tables.frames import Depths, frame_of
from ordination_xp.tables.inputs import Input, take_in
from ordination_xp.tables.numbers import as_numbers, check_cells
from ordination_xp_backends import Array, Placement, backend_of, is_traced, placement_of

#: The top of the Domin scale, which is the longest of the usual scales of cover.
_HIGHEST_CLASS = 10


@dataclasses.dataclass(frozen=True)
class Community:
    """Checked numbers with their labels. Sparse ones are on the host, until they go back `home`."""

    table: Input
    home: Placement | None
    depths: Depths | None

    @staticmethod
    def of(table: Any, *, non_negative: bool = True) -> "Community":
        """Take in a table."""
        given = take_in(table, "community")
        numbers = as_numbers(given)
        if not is_traced(numbers.data):
            check_cells(numbers, non_negative=non_negative)
        is_moved = given.is_sparse and backend_of(given.data) is not backend_of(numbers.data)
        home = placement_of(given.data) if is_moved else None
        return Community(numbers, home, Depths.noted_on(table))

    @property
    def sites(self) -> pd.Index:
        """The labels of the rows, or their positions."""
        return pd.RangeIndex(self.table.shape[0]) if self.table.rows is None else self.table.rows

    @property
    def species(self) -> pd.Index:
        """The labels of the columns, or their positions."""
        columns = self.table.columns
        return pd.RangeIndex(self.table.shape[1]) if columns is None else columns

    def counted(self) -> "Community":
        """Note the totals of whole counts, which a test can no longer see once they are gone."""
        if self.depths is not None or self.table.columns is None or is_traced(self.table.data):
            return self
        data = self.table.data
        cells = data.data if self.table.is_sparse else data
        if cells.dtype.kind == "b" or cells.min(initial=0) < 0 or cells.max(initial=0) <= 1:
            return self
        if cells.dtype.kind == "f" and (cells != np.rint(cells)).any():
            return self
        totals = np.ravel(data.sum(axis=1, dtype=float))
        return dataclasses.replace(self, depths=Depths(totals, bool(cells.max() <= _HIGHEST_CLASS)))

    def at_sites(self, positions: np.ndarray) -> "Community":
        """Return some of the sites, with their depths."""
        depths = self.depths
        if depths is not None:
            depths = dataclasses.replace(depths, totals=depths.totals[positions])
        return Community(self.table.take(positions), self.home, depths)

    def noted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Attach the depths to a frame with a row for each site."""
        if self.depths is not None:
            self.depths.note_on(frame)
        return frame

    def give_back(self, table: Input) -> Any:
        """Return a frame with its taxonomy if there were labels, and otherwise an array."""
        if table.columns is not None:
            return self.noted(frame_of(table.data, table.rows, table.columns, table.taxonomy))
        if self.home is not None:
            return self.home.transfer(table.data)
        is_same = table.data is self.table.data and isinstance(table.data, np.ndarray)
        return table.data.copy() if is_same else table.data


class Cells:
    """The cells of a dense table, or the stored ones of a sparse table, as floats."""

    def __init__(self, table: Any) -> None:
        self.table, self.is_sparse = table, backend_of(table).is_sparse(table)
        cells = table.data if self.is_sparse else table
        placement = placement_of(cells)
        has_float64 = placement.dtype == "float32" or placement.backend.has_float64(
            placement.device
        )
        self.placement = (
            placement if has_float64 else dataclasses.replace(placement, dtype="float32")
        )
        self.xp, self.values = placement.backend.xp, self.placement.floats(cells)

    def shaped(self, values: Array) -> Any:
        """Return some values for those cells as a table."""
        if not self.is_sparse:
            return values
        table = self.table
        return type(table)((values, table.indices.copy(), table.indptr.copy()), shape=table.shape)

    def totals(self, values: Array, axis: int, reduce: str = "sum") -> Array:
        """Sum values down the columns (0) or along the rows (1); or take their "max"."""
        if not self.is_sparse:
            return getattr(self.xp, reduce)(values, axis=axis)
        totals = getattr(self.shaped(values), reduce)(axis=axis)
        return np.ravel(totals if reduce == "sum" else totals.toarray())

    def spread(self, totals: Array, axis: int) -> Array:
        """Give each cell the total of its column (0) or of its row (1)."""
        if not self.is_sparse:
            return self.xp.expand_dims(totals, axis=axis)
        return np.repeat(totals, np.diff(self.table.indptr)) if axis else totals[self.table.indices]

    def over(self, values: Array, totals: Array, axis: int) -> Array:
        """Divide by such totals. Where one is 0, so are its values."""
        return values / self.spread(self.xp.where(totals > 0, totals, 1.0), axis)

    def root(self, values: Array) -> Array:
        """Return square roots whose derivative at 0 is 0."""
        is_there = values > 0
        return self.xp.where(is_there, self.xp.sqrt(self.xp.where(is_there, values, 1.0)), 0.0)
