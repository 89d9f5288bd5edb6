"""Decides which columns hold numbers, and how those are written.

Counts repeat, so each distinct cell is examined once. Indexing the answers (distinct cells,) by
`codes` (rows, columns) then gives the answer for every cell of the table.
"""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import (
    BLANKS,
    MISSING,
    MISSING_NUMBERS,
    Body,
    Conventions,
    as_text,
    parse,
)
from ordination_xp.tables.cover import COVER_HINT, are_codes


def typed(body: Body, conventions: Conventions) -> pd.DataFrame:
    """Return each column as numbers if all its cells are, and otherwise as text."""
    if conventions.cover is not None:
        return _covers(body, conventions.cover, conventions.missing_values)
    factors = [name for name in body.columns if name in conventions.factors]
    # A column keeps the type that its format or the fast parser gave it, unless it is a factor.
    is_undecided = np.isin(body.columns, factors)
    if not body.is_typed:
        is_undecided |= ~body.is_parsed
    table = body.take(np.flatnonzero(~is_undecided).tolist()).table
    if gaps := [parse(as_text(marker), ".") for marker in conventions.missing_values]:
        table = table.mask(table.isin([*gaps, *conventions.missing_values]))
    if conventions.blank is not None and body.is_typed:
        table = table.fillna(dict.fromkeys(table.select_dtypes("number"), conventions.blank))
    if is_undecided.any():
        conventions = dataclasses.replace(conventions, factors=[*factors, *body.factors])
        decided = _from_cells(body.take(np.flatnonzero(is_undecided).tolist()), conventions)
        # Joining the two sorts the columns by `is_undecided`; this is the inverse permutation.
        order = np.argsort(np.argsort(is_undecided, kind="stable"))
        table = pd.concat([table, decided.set_axis(table.index)], axis=1).iloc[:, order]
    table = table.copy(deep=False)
    table.index = pd.RangeIndex(len(table))
    table.columns = body.columns
    for name in set(body.factors) & set(body.columns):
        table[name] = table[name].astype("category")
    return table


def _coded(body: Body) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's position (rows, columns) among the distinct cells, and those cells."""
    if set(body.table.dtypes) == {np.dtype(object)} and not body.is_typed:
        cells = body.table.to_numpy()
    else:
        cells = np.column_stack([body.column(j) for j in range(len(body.columns))])
    codes, distinct = pd.factorize(cells.ravel())
    return codes.reshape(cells.shape), distinct


def _cover_key(cell: Any) -> str | float:
    """Return a cover code in one spelling, so that 2, "2.0" and "2,0" match, as do "2A", "2 a"."""
    text = as_text(cell if isinstance(cell, str | float) else str(cell))
    number = parse(text.replace(",", "."), ".")
    if np.isnan(number) or text[0] == "+":  # the code "+1" is not the code 1
        return text.lower().replace(" ", "")
    return number


def _covers(body: Body, scale: Mapping[Any, float], markers: Collection[Any]) -> pd.DataFrame:
    """Turn cover codes into their percentages, and the markers of missing values into NaN."""
    cover_of = dict.fromkeys([*BLANKS, 0], 0.0) | dict.fromkeys(("na", "#n/a"), np.nan)
    cover_of |= {_cover_key(code): cover for code, cover in scale.items()}
    cover_of |= {_cover_key(marker): np.nan for marker in markers}
    codes, distinct = _coded(body)
    keys = [_cover_key(cell) for cell in distinct]
    is_unknown = np.array([key not in cover_of for key in keys])
    if is_unknown.any():
        raise InputError(
            f"'{body.name}' has {body.first(is_unknown[codes])}, which is none of the cover codes "
            f"{a_few(scale, 30)}."
        )
    values = np.array([cover_of[key] for key in keys], dtype=float)
    return pd.DataFrame(values[codes], columns=body.columns)


class _DistinctCells:
    """The distinct cells of a body, and what each of them can be read as.

    Attributes
    ----------
    codes : (rows, columns), each cell's position in the other arrays, which are (distinct cells,).
    texts : the cells as text.
    numbers : for each decimal mark, the cells as numbers, or NaN.
    is_missing : the cell is missing in a column of any type.
    is_blank : the cell is one that the user's `blank=` fills in.
    is_gap : either of those, or a text such as "n/a" that is missing only among numbers.
    is_number : the cell is a number with one decimal mark or the other.
    """

    def __init__(self, body: Body, conventions: Conventions) -> None:
        self.codes, distinct = _coded(body)
        self.texts = np.array([as_text(cell) for cell in distinct], dtype=object)
        self.numbers = {mark: np.array([parse(cell, mark) for cell in distinct]) for mark in ".,"}

        markers = [as_text(marker) for marker in conventions.missing_values]
        self.is_missing = self.where(lambda text: text in MISSING or text in markers)
        # A marker such as -999 also matches "-999.0".
        for mark, values in self.numbers.items():
            self.is_missing |= np.isin(values, [parse(marker, mark) for marker in markers])
        self.is_blank = self.where(lambda text: text in BLANKS and conventions.blank is not None)
        self.is_gap = self.is_missing | self.is_blank | self.where(MISSING_NUMBERS.fullmatch)
        is_unreadable = np.isnan(self.numbers["."]) & np.isnan(self.numbers[","])
        self.is_number = ~is_unreadable & ~self.is_missing

    def where(self, test: Callable[[str], Any]) -> np.ndarray:
        """Return a mask of the distinct cells whose text passes a test."""
        return np.array([bool(test(text)) for text in self.texts], dtype=bool)


def _from_cells(body: Body, conventions: Conventions) -> pd.DataFrame:
    """Return each column as integers, floats, booleans or text, labelled by its position."""
    cells = _DistinctCells(body, conventions)
    codes = cells.codes
    is_not_factor = np.array([name not in conventions.factors for name in body.columns])
    is_numeric = _numeric_columns(body, cells, is_not_factor)
    mark = _decimal_mark(body, cells, is_numeric, conventions.decimal or body.decimal)
    numbers = np.where(cells.is_gap, np.nan, cells.numbers[mark])
    numbers[cells.is_blank] = conventions.blank

    is_truth_value = cells.where(lambda text: text.upper() in ("TRUE", "FALSE"))
    is_logical = is_not_factor & is_truth_value[codes].all(axis=0)
    truths = cells.where(lambda text: text.upper() == "TRUE")
    texts = cells.texts.copy()
    texts[cells.is_missing] = None
    with np.errstate(invalid="ignore"):
        # From 2**53 on, a float may not be the integer that was written.
        is_integer = (numbers % 1 == 0) & (np.abs(numbers) < 2**53)
        integers = numbers.astype(np.int64)
    is_whole = is_numeric & is_integer[codes].all(axis=0)
    # For each type, a mask of its columns and the distinct cells in that type.
    types = [
        (is_whole, integers),
        (is_numeric & ~is_whole, numbers),
        (is_logical, truths),
        (~is_numeric & ~is_logical, texts),
    ]
    frames = [
        pd.DataFrame(values[codes[:, chosen]], columns=np.flatnonzero(chosen)).infer_objects()
        for chosen, values in types
    ]
    return pd.concat(frames, axis=1).sort_index(axis=1)


def _numeric_columns(body: Body, cells: _DistinctCells, is_not_factor: np.ndarray) -> np.ndarray:
    """Return a mask of the columns of numbers, and warn of those that only just are not."""
    codes = cells.codes
    n_numbers = cells.is_number[codes].sum(axis=0)
    is_text = ~(cells.is_number | cells.is_gap)[codes]
    is_empty = (cells.is_missing | cells.is_blank)[codes].all(axis=0)
    is_numeric = is_not_factor & ~is_text.any(axis=0) & ((n_numbers > 0) | is_empty)

    # A column was probably meant as numbers if half of it is, or if it has a limit such as "<0.1".
    is_censored = cells.where(re.compile(r"[<>≤≥]\s*[\d.,]").match)[codes].any(axis=0)
    seems_numeric = (n_numbers > 0) & ((n_numbers >= is_text.sum(axis=0)) | is_censored)
    is_suspect = is_not_factor & ~is_numeric & seems_numeric
    if is_suspect.any():
        texts = cells.texts[np.unique(codes[is_text & is_not_factor])]
        hint = "If it marks a gap, name it with `missing_values=`."
        if are_codes(texts):
            hint = COVER_HINT
        warn(
            f"'{body.name}' has {body.first(is_text & is_suspect)} among numbers, so that column "
            "was read as text, a factor.",
            hint,
        )

    # A leading zero, as in "007", marks a code and not a measurement.
    is_padded = cells.where(re.compile(r"0\d+").fullmatch)[codes] & is_numeric
    if is_padded.any():
        is_numeric &= ~is_padded.any(axis=0)
        warn(
            f"'{body.name}' has {body.first(is_padded)}, so that column was kept as text, a "
            "factor. If it is a measurement, write as.numeric(name) in the formula."
        )
    return is_numeric


def _decimal_mark(
    body: Body, cells: _DistinctCells, is_numeric: np.ndarray, given: str | None
) -> str:
    """Choose between 1,234.5 and 1.234,5 on the evidence of the cells that only one can read.

    `is_numeric` is a mask of the columns of numbers. A mark that is `given` is only checked.
    """

    def first_cell(mask: np.ndarray) -> str:
        return body.first(mask[cells.codes] & is_numeric)

    is_evidence = np.zeros(len(cells.texts), dtype=bool)
    is_evidence[cells.codes[:, is_numeric]] = True
    is_evidence &= cells.is_number
    unreadable = {mark: is_evidence & np.isnan(values) for mark, values in cells.numbers.items()}
    if given is not None:
        if unreadable[given].any():
            raise InputError(
                f"'{body.name}' has {first_cell(unreadable[given])},",
                f"which is no number with `decimal='{given}'`.",
            )
        return given
    needs_point = unreadable[","]
    needs_comma = unreadable["."]
    if needs_point.any() and needs_comma.any():
        raise InputError(
            f"'{body.name}' mixes decimal marks: {first_cell(needs_point)}, but "
            f"{first_cell(needs_comma)}. Use one."
        )
    if needs_comma.any():
        return ","
    if needs_point.any():
        return "."

    # Semicolons separate the cells in countries where the comma marks decimals.
    usual, other = (",", ".") if body.separator == ";" else (".", ",")
    # What is left to disagree about looks like 1.234 or 1,234. As a decimal it is the smaller.
    is_doubtful = is_evidence & (np.abs(cells.numbers[usual]) > np.abs(cells.numbers[other]))
    if is_doubtful.any():
        raise InputError(
            f"'{body.name}' has {first_cell(is_doubtful)}, which may be a decimal or a number "
            "over a thousand.",
            "Say which is the decimal mark, with `decimal='.'` or `decimal=','`.",
        )
    return usual
