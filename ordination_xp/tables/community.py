"""A table of abundances that is filtered or transformed, and returned in the form it came in."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.tables.frames import Depths, frame_of
from ordination_xp.tables.inputs import Input, as_input
from ordination_xp.tables.numbers import as_numbers, check_cells
from ordination_xp_backends import Array, Placement, backend_of, is_traced, placement_of

#: The top of the Domin scale, which is the longest of the usual scales of cover.
_HIGHEST_CLASS = 10


@dataclasses.dataclass(frozen=True)
class Community:
    """A checked table of abundances, with what is needed to return it in its original form.

    Attributes
    ----------
    table : the numbers (sites, species), with their labels. Sparse ones are held by SciPy.
    home : the placement of a sparse table that came from another backend, and goes back to it.
    depths : the total count of each site, if that is known.
    """

    table: Input
    home: Placement | None
    depths: Depths | None

    @staticmethod
    def of(table: Any, *, non_negative: bool = True) -> "Community":
        """Convert whatever a user passed as a community, and check its values."""
        given = as_input(table, "community")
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
        """Record the sites' totals as their depths, if the table holds counts.

        A test warns of uneven depths, and cannot compute them from a transformed table.
        """
        if self.depths is not None or self.table.columns is None or is_traced(self.table.data):
            return self
        data = self.table.data
        cells = data.data if self.table.is_sparse else data
        # Presences, shares and numbers with a sign or a fraction are not counts.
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

    def in_original_form(self, table: Input) -> Any:
        """Return a frame with its taxonomy if there were labels, and otherwise an array."""
        if table.columns is not None:
            return self.noted(frame_of(table.data, table.rows, table.columns, table.taxonomy))
        if self.home is not None:
            return self.home.transfer(table.data)
        if table.data is self.table.data and isinstance(table.data, np.ndarray):
            return table.data.copy()  # so that writing to the result cannot change the input
        return table.data


class Cells:
    """Arithmetic on the cells of a table, written once for dense and sparse tables.

    `values` holds the cells as floats: (sites, species) for a dense table, and a vector of the
    stored cells for a CSR matrix. The methods take arrays of that same shape.
    """

    def __init__(self, table: Any) -> None:
        self.table = table
        self.is_sparse = backend_of(table).is_sparse(table)
        cells = table.data if self.is_sparse else table
        placement = placement_of(cells)
        if placement.dtype != "float32" and not placement.backend.has_float64(placement.device):
            placement = dataclasses.replace(placement, dtype="float32")
        self.placement = placement
        self.xp = placement.backend.xp
        self.values = placement.floats(cells)

    def as_table(self, values: Array) -> Any:
        """Return new values for the cells as a table (sites, species), sparse if this one is."""
        if not self.is_sparse:
            return values
        table = self.table
        return type(table)((values, table.indices.copy(), table.indptr.copy()), shape=table.shape)

    def totals(self, values: Array, axis: int, reduce: str = "sum") -> Array:
        """Return the "sum" or the "max" for each species (axis 0) or for each site (axis 1)."""
        if not self.is_sparse:
            return getattr(self.xp, reduce)(values, axis=axis)
        totals = getattr(self.as_table(values), reduce)(axis=axis)
        if reduce != "sum":
            totals = totals.toarray()  # SciPy returns maxima as a sparse matrix
        return np.ravel(totals)

    def broadcast(self, totals: Array, axis: int) -> Array:
        """Give each cell the total of its species (axis 0) or of its site (axis 1)."""
        if not self.is_sparse:
            return self.xp.expand_dims(totals, axis=axis)
        if axis == 0:
            return totals[self.table.indices]
        return np.repeat(totals, np.diff(self.table.indptr))

    def divide(self, values: Array, totals: Array, axis: int) -> Array:
        """Divide each cell by the total of its species (axis 0) or of its site (axis 1)."""
        # Where a total is 0 so are its cells, and dividing by 1 leaves them so.
        return values / self.broadcast(self.xp.where(totals > 0, totals, 1.0), axis)

    def sqrt(self, values: Array) -> Array:
        """Return square roots whose derivative at 0 is 0, and not infinite."""
        is_positive = values > 0
        # The zeros must not reach sqrt: a gradient would be NaN even where it is not selected.
        roots = self.xp.sqrt(self.xp.where(is_positive, values, 1.0))
        return self.xp.where(is_positive, roots, 0.0)
