"""Which rows of the input a result holds, what they are called, and tables that carry the names."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ordination_xp.tables.frames import Depths
from ordination_xp_backends import Array, backend_of, namespace, placement_of, to_numpy


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The sites, or the species, of a fit.

    Attributes
    ----------
    given : the labels of the input, or None if it had none.
    kept : which of the input's rows the fit holds, as a mask.
    depths : the total count of each of those rows, where the input was derived from counts.
    lineages : the taxonomy of species, where the input had one.
    may_be_classes : whether those counts were so low that they may have been cover classes.
    """

    given: pd.Index | None
    kept: np.ndarray
    depths: np.ndarray | None = None
    lineages: Mapping[Any, str] | None = None
    may_be_classes: bool = False

    @staticmethod
    def of(given: Any, count: int) -> "Labels":
        """Return the labels of `count` rows of which none was dropped; `given` may be None."""
        return Labels(None if given is None else pd.Index(given), np.ones(count, dtype=bool))

    def with_depths_of(self, table: Any) -> "Labels":
        """Add how deeply the sites were counted, if that is noted on the table that has them."""
        depths = Depths.noted_on(table)
        if depths is None:
            return self
        return dataclasses.replace(self, depths=depths.totals, may_be_classes=depths.may_be_classes)

    def where(self, mask: np.ndarray) -> "Labels":
        """Drop more rows: `mask` has an entry for each row that has been kept so far."""
        kept = self.kept.copy()
        kept[self.kept] = mask
        return dataclasses.replace(self, kept=kept)

    def __len__(self) -> int:
        return int(self.kept.sum())

    # JAX compares the structure of two fits, of which labels are a part.
    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Labels)
            and np.array_equal(self.kept, other.kept)
            and self.all.equals(other.all)
        )

    def __hash__(self) -> int:
        return len(self.kept)

    @property
    def all(self) -> pd.Index:
        """The labels of the input's rows, or their positions."""
        return pd.RangeIndex(len(self.kept)) if self.given is None else self.given

    @property
    def index(self) -> pd.Index:
        """The labels, or the positions in the input, of the rows that were kept."""
        return self.all if self.kept.all() else self.all[self.kept]

    @property
    def dropped(self) -> list[Any]:
        """The labels, or the positions in the input, of the rows that were dropped."""
        return self.all[~self.kept].tolist()


Names: TypeAlias = "Labels | Sequence[Any] | pd.Index | None"


def _index(names: Names) -> Any:
    return names.index if isinstance(names, Labels) else names


def frame(values: Array, rows: Names = None, columns: Names = None) -> Any:
    """Return a matrix as a pandas frame, or a vector as a series."""
    if values.ndim == 1:
        return pd.Series(to_numpy(values), index=_index(rows), copy=True)
    return pd.DataFrame(to_numpy(values), index=_index(rows), columns=_index(columns), copy=True)


def present(values: Array, labelled: bool, rows: Names = None, columns: Names = None) -> Any:
    """Return a result as a frame if the input was `labelled`, and otherwise as an array.

    Either is a copy, so that a user who changes it does not change the fit.
    """
    if labelled and not backend_of(values).is_traced(values):
        return frame(values, rows, columns)
    with placement_of(values).scope():
        return namespace(values).astype(values, values.dtype, copy=True)


def axis_names(count: int) -> list[str]:
    """Name the columns of a table of scores."""
    return [f"axis{number}" for number in range(1, count + 1)]
