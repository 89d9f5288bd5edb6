"""Decides which columns hold numbers, and how those are written."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, warn

MISSING = ("", "NA", "#N/A")
#: These are missing among numbers, but may be the levels of a factor.
_MISSING_NUMBERS = re.compile(r"na|n/a|nan|null|none|<na>|#[a-z/0]+[!?]", re.IGNORECASE)
#: What `blank=` fills in.
_BLANKS = ("", "-", "–", ".")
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


def is_number(cell: Any) -> bool:
    """Say whether a cell holds a number, with either decimal mark."""
    return not (np.isnan(parse(cell, ".")) and np.isnan(parse(cell, ",")))


def as_text(cell: Any) -> str:
    """Return a cell as a label: a workbook's 7.0 is "7"."""
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")


@dataclasses.dataclass(frozen=True)
class Body:
    """The cells under a header, with what a message needs to point at one."""

    name: str
    cells: np.ndarray
    columns: list[str]
    lines: list[int]
    separator: str | None

    def take(self, columns: list[int]) -> "Body":
        """Select columns."""
        names = [self.columns[j] for j in columns]
        return dataclasses.replace(self, cells=self.cells[:, columns], columns=names)

    def first(self, where: np.ndarray) -> str:
        """Quote the first cell for which a mask holds, and say where it is."""
        row, column = np.argwhere(where)[0]
        heading = f"'{self.columns[column]}'" if self.columns[column] else column + 1
        return f"'{as_text(self.cells[row, column])}' in line {self.lines[row]}, column {heading}"


@dataclasses.dataclass(frozen=True)
class Conventions:
    """What a user has said of how values are written; see `read_table`."""

    decimal: str | None
    factors: Collection[str]
    missing_values: Collection[Any]
    blank: float | None


def typed(body: Body, conventions: Conventions) -> pd.DataFrame:
    """Return each column as numbers if all its cells are, and otherwise as text."""
    # Counts repeat, so each distinct cell is looked at only once.
    codes, distinct = pd.factorize(body.cells.ravel())
    codes = codes.reshape(body.cells.shape)
    texts = np.array([as_text(cell) for cell in distinct], dtype=object)
    numbers = {mark: np.array([parse(cell, mark) for cell in distinct]) for mark in ".,"}

    def where(test: Callable[[str], Any]) -> np.ndarray:
        return np.array([bool(test(text)) for text in texts], dtype=bool)

    markers = [as_text(marker) for marker in conventions.missing_values]
    is_missing = where(lambda text: text in MISSING or text in markers)
    for mark, values in numbers.items():
        is_missing |= np.isin(values, [parse(marker, mark) for marker in markers])
    is_blank = where(lambda text: text in _BLANKS and conventions.blank is not None)
    is_gap = is_missing | is_blank | where(_MISSING_NUMBERS.fullmatch)
    is_numeric = ~(np.isnan(numbers["."]) & np.isnan(numbers[","])) & ~is_missing

    is_free = np.array([name not in conventions.factors for name in body.columns])
    counts, strays = is_numeric[codes].sum(axis=0), ~(is_numeric | is_gap)[codes]
    numeric = (
        is_free & ~strays.any(axis=0) & ((counts > 0) | (is_missing | is_blank)[codes].all(axis=0))
    )
    is_censored = where(re.compile(r"[<>≤≥]\s*[\d.,]").match)[codes].any(axis=0)
    if (
        suspects := is_free
        & ~numeric
        & (counts > 0)
        & ((counts >= strays.sum(axis=0)) | is_censored)
    ).any():
        warn(
            f"'{body.name}' has {body.first(strays & suspects)} among numbers, so that column was "
            "read as text, a factor.",
            "If it marks a gap, name it with `missing_values=`.",
        )
    if (padded := where(re.compile(r"0\d+").fullmatch)[codes] & numeric).any():
        numeric &= ~padded.any(axis=0)
        warn(
            f"'{body.name}' has {body.first(padded)}, so that column was kept as text, a factor. "
            "If it is a measurement, write as.numeric(name) in the formula."
        )

    seen = np.zeros(len(distinct), dtype=bool)
    seen[codes[:, numeric]] = True
    mark = _decimal_mark(body, codes, numeric, seen & is_numeric, numbers, conventions.decimal)
    values = np.where(is_gap, np.nan, numbers[mark])
    values[is_blank] = conventions.blank
    logical = is_free & where(lambda text: text.upper() in ("TRUE", "FALSE"))[codes].all(axis=0)
    truths = where(lambda text: text.upper() == "TRUE")
    texts[is_missing] = None
    with np.errstate(invalid="ignore"):
        whole = numeric & ((values % 1 == 0) & (np.abs(values) < 2**53))[codes].all(axis=0)
        forms = [
            (whole, values.astype(np.int64)),
            (numeric & ~whole, values),
            (logical, truths),
            (~numeric & ~logical, texts),
        ]
    parts = [
        pd.DataFrame(cells[codes[:, chosen]], columns=np.flatnonzero(chosen)).infer_objects()
        for chosen, cells in forms
    ]
    return pd.concat(parts, axis=1).sort_index(axis=1).set_axis(body.columns, axis=1)


def _decimal_mark(
    body: Body,
    codes: np.ndarray,
    numeric: np.ndarray,
    seen: np.ndarray,
    numbers: dict[str, np.ndarray],
    given: str | None,
) -> str:
    """Choose between 1,234.5 and 1.234,5 on the evidence of the cells that only one can read."""

    def has(flags: np.ndarray) -> str:
        return body.first(flags[codes] & numeric)

    against = {mark: seen & np.isnan(values) for mark, values in numbers.items()}
    if given is not None:
        if against[given].any():
            cell = has(against[given])
            raise InputError(
                f"'{body.name}' has {cell},", f"which is no number with `decimal='{given}'`."
            )
        return given
    if against["."].any() and against[","].any():
        point, comma = has(against[","]), has(against["."])
        raise InputError(f"'{body.name}' mixes decimal marks: {point}, but {comma}. Use one.")
    if against["."].any() or against[","].any():
        return "," if against["."].any() else "."
    # What is left to disagree about looks like 1.234 or 1,234. As a decimal it is the smaller.
    usual, other = (",", ".") if body.separator == ";" else (".", ",")
    if (doubtful := seen & (np.abs(numbers[usual]) > np.abs(numbers[other]))).any():
        raise InputError(
            f"'{body.name}' has {has(doubtful)}, which may be a decimal or a number over a "
            "thousand.",
            "Say which is the decimal mark, with `decimal='.'` or `decimal=','`.",
        )
    return usual
