"""A large text: its layout is found from its first and last lines, and NumPy parses the rest."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ordination_xp.files.cells import BLANKS, MISSING, Body, Conventions
from ordination_xp.files.grid import check_cell_count
from ordination_xp.files.header import find_body, with_names
from ordination_xp.files.matrix import wants_sparse
from ordination_xp.files.text import split_cells
from ordination_xp.tables.frames import frame_of
from ordination_xp.tables.inputs import is_label_heading

#: Shorter texts are read cell by cell.
SHORTEST = 1 << 19
_HEAD, _FEWEST_LINES, _TAIL_LINES, _CHUNK = 1 << 17, 16, 6, 1 << 20


def read_large(
    text: str,
    name: str,
    separator: str,
    header: int | bool | None,
    conventions: Conventions,
    sparse: bool | str,
) -> Body | None:
    """Return the body of a text, or None if its lines must be looked at one by one."""
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    head, tail = text.find("\n", _HEAD), len(text)
    for _ in range(_FEWEST_LINES + int(header or 0) - text.count("\n", 0, head)):
        head = head if head < 0 else text.find("\n", head + 1)
    for _ in range(_TAIL_LINES):
        tail = text.rfind("\n", 0, tail)
    if not 0 < head < tail or text.count('"', 0, head) % 2 or text.count('"', tail) % 2:
        return None

    # The sample has the file's own line numbers.
    first, skipped = text.count("\n", 0, head) + 1, text.count("\n", head, tail)
    grid = split_cells(text[:head] + text[tail:], name, separator)
    grid = dataclasses.replace(grid, lines=[n + skipped * (n > first) for n in grid.lines])
    with warnings.catch_warnings(record=True, action="always") as caught:
        sample = find_body(grid, header, is_whole=False)
    decimal, is_plain, filled = _plain_columns(sample, conventions)
    count = int(sample.lines[-1] - sample.lines[0] + 1)
    cells = count * len(is_plain)
    is_sparse = is_plain.sum() > 3 and wants_sparse(sparse, cells, filled * cells)
    check_cell_count(count * (~is_plain).sum() if is_sparse else cells, name)

    above = [row for row, line in zip(grid.rows, grid.lines, strict=True) if line < sample.lines[0]]
    parser = _Parser(sample, above, decimal or ".", conventions.blank, is_plain, is_sparse)
    if (body := parser.body(text, count)) is None:
        return None
    for warning in caught:
        warnings.warn(warning.message, stacklevel=4)
    return with_names(dataclasses.replace(body, decimal=decimal), header)


def _plain_columns(sample: Body, conventions: Conventions) -> tuple[str | None, np.ndarray, float]:
    """Return the decimal mark if it shows, the columns with only plain numbers, and their fill."""
    codes, distinct = pd.factorize(sample.table.to_numpy().ravel())
    texts, codes = pd.Series(distinct), codes.reshape(sample.table.shape)
    # 1.234 could be over a thousand, so it settles nothing.
    marks = [
        m for m in ".," if texts.str.fullmatch(rf"-?(0[{m}]\d+|\d*[{m}](\d\d?|\d{{4,}}))").any()
    ]
    decimal = conventions.decimal or (marks[0] if len(marks) == 1 else None)
    fraction = rf"([{decimal}]\d*)?" if decimal else ""
    is_number = texts.str.fullmatch(
        rf"-?(0|[1-9][0-9]{{0,14}}){fraction}([eE][+-]?\d+)?"
    ).to_numpy()
    is_gap = texts.isin(MISSING if conventions.blank is None else BLANKS).to_numpy()
    is_plain = (is_number | is_gap)[codes].all(axis=0) & (conventions.cover is None)
    names = pd.Index(sample.columns)
    # Labels stay text.
    is_plain &= ~names.isin([*conventions.factors, *sample.factors]) & (
        (names != "") | is_number[codes].any(axis=0)
    )
    is_plain[0] = False
    is_plain &= ~names.map(is_label_heading).to_numpy(bool)
    is_zero = texts.str.fullmatch(r"0([.,]0*)?|[-.]?").to_numpy()
    return decimal, is_plain, 1 - is_zero[codes].mean()


class _Numbers(dict[str, float]):
    """Reads what NumPy cannot: gaps and decimal commas. Text is infinite, to be found later."""

    decimal = "."

    def __missing__(self, cell: str) -> float:
        if (plain := cell.strip()) != cell:
            return self[plain]
        try:
            is_odd = "_" in cell or (self.decimal == "," and "." in cell)
            number = np.inf if is_odd else float(cell.replace(self.decimal, "."))
        except ValueError:
            number = np.inf
        return self.setdefault(cell, number) if len(self) < 1 << 16 else number


@dataclasses.dataclass
class _Parser:
    """Parses the plain columns as numbers, and numbers the distinct cells of the others."""

    sample: Body
    above: list[list[str]]
    decimal: str
    blank: float | None
    is_plain: np.ndarray
    is_sparse: bool

    def body(self, text: str, count: int) -> Body | None:
        texts, numeric = np.flatnonzero(~self.is_plain).tolist(), np.flatnonzero(self.is_plain)
        known: dict[int, Any] = {
            j: collections.defaultdict(itertools.count().__next__) for j in texts
        }
        values: Any = [] if self.is_sparse else np.empty((count, len(numeric)), np.int64)
        codes, lines, done = np.empty((count, len(texts)), np.int32), np.empty(count, np.int32), 0
        for rows, numbers in _chunks(text, int(self.sample.lines[0]), count):
            try:
                cells, numbers = self._cells(
                    rows, numbers, {j: known[j].__getitem__ for j in texts}
                )
            except ValueError:
                return None
            if cells.dtype.kind == "f" and (has_text := np.isinf(cells).any(axis=0)).any():
                self.is_plain = self.is_plain & ~has_text
                return self.body(text, count)
            part, block = slice(done, done := done + len(cells)), _as_whole(cells[:, self.is_plain])
            codes[part], lines[part] = cells[:, texts], numbers
            if self.is_sparse:
                values.append(scipy.sparse.csr_array(block))
            else:
                values = values.astype(np.result_type(values, block), copy=False)
                values[part] = block
        values = scipy.sparse.vstack(values) if self.is_sparse else values[:done]
        table = frame_of(values, pd.RangeIndex(done), numeric)
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            for i, j in enumerate(texts):
                places, distinct = pd.factorize(
                    np.array([cell.strip() for cell in known[j]], object)
                )
                table.insert(
                    j,
                    j,
                    pd.Categorical.from_codes(places.astype(np.int32)[codes[:done, i]], distinct),
                )
        return dataclasses.replace(self.sample, table=table, lines=lines[:done])

    def _cells(
        self, rows: list[str], numbers: np.ndarray, converters: dict[int, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Parse some lines as whole numbers, or as floats, or else with care."""
        separator, width = str(self.sample.separator), len(self.is_plain)
        delimiter = None if separator == " " else separator
        load = functools.partial(
            np.loadtxt, delimiter=delimiter, quotechar='"', comments=None, ndmin=2
        )
        for dtype in (np.int64, float)[: 1 + (self.decimal == ".")] if self.is_plain.any() else ():
            with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                cells = load(rows, dtype, converters=converters)
                if cells.shape == (len(rows), width) and not self._has_other(converters):
                    return cells, numbers

        is_row = [not self._is_other(row) for row in rows]
        rows = [
            row + separator * (width - 1 - row.count(separator))
            for row in itertools.compress(rows, is_row)
        ]
        gaps = dict.fromkeys(MISSING, np.nan) | dict.fromkeys(
            BLANKS * (self.blank is not None), self.blank
        )
        careful = _Numbers(gaps)  # type: ignore[arg-type]
        careful.decimal = self.decimal
        converters = dict.fromkeys(range(width), careful.__getitem__) | converters
        cells = load(rows, converters=converters) if rows else np.empty((0, width))
        if cells.shape != (len(rows), width):
            raise ValueError
        return cells, numbers[is_row]

    def _has_other(self, converters: dict[int, Any]) -> bool:
        """Say whether a line that is no row could have passed for one."""
        seen = converters[0].__self__
        return bool(self.sample.factors) or any(row[0] in seen for row in self.above if row[0])

    def _is_other(self, line: str) -> bool:
        """Recognise a blank line, a comment, or the header once more."""
        separator = str(self.sample.separator)
        if not (line := line.rstrip(f" \t{separator}")) or (
            line.startswith("#") and (self.sample.factors or separator not in line)
        ):
            return True
        start = [cell.strip(' "') for cell in line.split(separator, 4)[:4]]
        return any(start == row[:4] for row in self.above)


def _chunks(text: str, first: int, count: int) -> Iterator[tuple[list[str], np.ndarray]]:
    """Yield some lines from line `first` on, a few at a time, with their numbers."""
    start, stop = 0, first + count
    for _ in range(first - 1):
        start = text.find("\n", start) + 1
    while first < stop:
        end = text.find("\n", start + _CHUNK) % (len(text) + 1)
        rows = text[start:end].split("\n")[: stop - first]
        yield rows, np.arange(first, first := first + len(rows))
        start = end + 1


def _as_whole(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64, copy=False)
    return whole if whole is values or np.array_equal(whole, values) else values
