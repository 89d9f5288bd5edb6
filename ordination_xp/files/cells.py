"""The cells under a header, and the numbers that they may hold."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

MISSING = ("", "NA", "#N/A")
#: These are missing among numbers, but may be the levels of a factor.
MISSING_NUMBERS = re.compile(r"na|n/a|nan|null|none|<na>|#[a-z/0]+[!?]", re.IGNORECASE)
#: What `blank=` fills in.
BLANKS = ("", "-", "–", ".")
_SPACES = " '’"
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)? ?%?|[+-]?(?i:inf(?:inity)?)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", group + _SPACES + "%") for mark, group in (".,", ",.")}


def parse(cell: Any, decimal: str) -> float:
    """Return a cell's number, or NaN if it holds none."""
    if isinstance(cell, float):
        return cell
    if not cell.isascii() and not re.search("[²³¹⁰-⁹]", cell):
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    is_match = _PATTERNS[decimal].fullmatch(cell)
    return float(cell.translate(_TO_PYTHON[decimal])) if is_match else np.nan


@functools.lru_cache(maxsize=4096)  # counts repeat
def is_number(cell: Any) -> bool:
    """Say whether a cell holds a number, with either decimal mark."""
    return not (np.isnan(parse(cell, ".")) and np.isnan(parse(cell, ",")))


def as_text(cell: Any) -> str:
    """Return a cell as a label: a workbook's 7.0 is "7"."""
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")


def spread_sample(items: Any, most: int = 200) -> list[Any]:
    """Return some items from all over a sequence, which are enough to tell what kind it holds."""
    step = -(-len(items) // most) or 1
    return list(items[::step])


@dataclasses.dataclass(frozen=True)
class Body:
    """The columns under a header, with what a message needs to point at a cell.

    A column of `table` holds cells as they stand, or else numbers that are already parsed.

    Attributes
    ----------
    factors : the columns that the file declares to be categorical.
    decimal : the mark with which those numbers were parsed.
    is_typed, has_index : the format says what is text, and that the first column names the rows.
    has_header : whether the names of the columns come from the file.
    """

    name: str
    table: pd.DataFrame
    columns: list[str]
    lines: np.ndarray
    separator: str | None = None
    factors: tuple[str, ...] = ()
    decimal: str | None = None
    is_typed: bool = False
    has_index: bool = False
    has_species_as_rows: bool = False
    has_header: bool = True

    @functools.cached_property
    def is_parsed(self) -> np.ndarray:
        """For each column, whether it holds numbers."""
        return np.array([dtype.kind in "iuf" for dtype in self.table.dtypes], dtype=bool)

    def column(self, j: int) -> np.ndarray:
        """Return a column's cells: text, or floats."""
        cells = self.table.iloc[:, j]
        if self.is_parsed[j]:
            cells = cells.astype(float if cells.abs().max() < 2**53 else str)
        elif self.is_typed:
            cells = cells.map(str, na_action="ignore")
        return cells.astype(object).to_numpy(object, na_value="")

    def distinct(self, j: int) -> np.ndarray:
        """Return the different cells of a column."""
        return dataclasses.replace(
            self, table=self.table.iloc[:, j].drop_duplicates().to_frame()
        ).column(0)

    def take(self, columns: list[int]) -> "Body":
        """Select columns."""
        if not columns or columns != list(range(columns[0], columns[-1] + 1)):
            table = self.table.iloc[:, columns]
        else:
            table = self.table.iloc[:, columns[0] : columns[-1] + 1]  # no copy
        return dataclasses.replace(self, table=table, columns=[self.columns[j] for j in columns])

    def take_rows(self, rows: Sequence[int]) -> "Body":
        """Select rows by their positions."""
        chosen = np.asarray(rows, dtype=int)
        return dataclasses.replace(self, table=self.table.iloc[chosen], lines=self.lines[chosen])

    def where(self, rows: np.ndarray) -> "Body":
        """Select rows by a mask."""
        return dataclasses.replace(self, table=self.table[rows], lines=self.lines[rows])

    def first(self, where: np.ndarray) -> str:
        """Quote the first cell for which a mask holds, and say where it is."""
        row, column = np.argwhere(where)[0]
        heading = f"'{self.columns[column]}'" if self.columns[column] else column + 1
        return f"'{as_text(self.column(column)[row])}' in line {self.lines[row]}, column {heading}"


@dataclasses.dataclass(frozen=True)
class Conventions:
    """What a user has said of how values are written; see `read_table`."""

    decimal: str | None
    factors: Collection[str]
    missing_values: Collection[Any]
    blank: float | None
    cover: Mapping[Any, float] | None = None
