"""Reads a large text fast: its first and last lines show the layout, and NumPy parses the rest.

A "plain" column holds only ordinary numbers and gaps, and is parsed as numbers. The cells of the
other columns are kept as text, for the same rules to interpret as in a small file.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ordination_xp.files.cells import BLANKS, MISSING, Body, Conventions
from ordination_xp.files.grid import Grid, check_cell_count
from ordination_xp.files.header import find_body, with_names
from ordination_xp.files.matrix import wants_sparse
from ordination_xp.files.text import split_cells
from ordination_xp.tables.frames import frame_of
from ordination_xp.tables.inputs import is_label_heading

#: Shorter texts are read cell by cell.
SHORTEST = 1 << 19
#: The sample has so many characters from the start, or so many lines if that is more.
_HEAD = 1 << 17
_FEWEST_LINES = 16
#: It also has the last lines, where there may be totals or notes.
_TAIL_LINES = 6
#: The number of characters that are parsed at a time.
_CHUNK = 1 << 20
#: The number of distinct cells whose values are remembered.
_MOST_CACHED = 1 << 16


def read_large(
    text: str,
    name: str,
    separator: str,
    header: int | bool | None,
    conventions: Conventions,
    sparse: bool | str,
) -> Body | None:
    """Return the body of a text, or None if its lines must be looked at one by one."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    grid = _sample_grid(text, name, separator, _FEWEST_LINES + int(header or 0))
    if grid is None:
        return None
    # Warnings are held back: if the fast way fails, the slow one gives them again.
    with warnings.catch_warnings(record=True, action="always") as caught:
        sample = find_body(grid, header, is_whole=False)
    decimal, is_plain, filled_share = _plain_columns(sample, conventions)
    n_lines = int(sample.lines[-1] - sample.lines[0] + 1)
    n_cells = n_lines * len(is_plain)
    # With three numeric columns or fewer this may be a long table, which is not yet a matrix.
    is_sparse = is_plain.sum() > 3 and wants_sparse(sparse, n_cells, filled_share * n_cells)
    check_cell_count(n_lines * (~is_plain).sum() if is_sparse else n_cells, name)

    above = [row for row, line in zip(grid.rows, grid.lines, strict=True) if line < sample.lines[0]]
    parser = _Parser(sample, above, decimal or ".", conventions.blank, is_plain, is_sparse)
    body = parser.body(text, n_lines)
    if body is None:
        return None
    for warning in caught:
        warnings.warn(warning.message, stacklevel=4)
    return with_names(dataclasses.replace(body, decimal=decimal), header)


def _sample_grid(text: str, name: str, separator: str, fewest_lines: int) -> Grid | None:
    """Return the cells of the first and last lines, or None if the text cannot be cut there."""
    head_end = text.find("\n", _HEAD)
    for _ in range(fewest_lines - text.count("\n", 0, head_end)):
        if head_end >= 0:
            head_end = text.find("\n", head_end + 1)
    tail_start = len(text)
    for _ in range(_TAIL_LINES):
        tail_start = text.rfind("\n", 0, tail_start)
    if not 0 < head_end < tail_start:
        return None
    # An odd number of quotes means that a cut would fall inside a quoted cell.
    if text.count('"', 0, head_end) % 2 or text.count('"', tail_start) % 2:
        return None

    grid = split_cells(text[:head_end] + text[tail_start:], name, separator)
    # The sample gets the file's own line numbers.
    n_head_lines = text.count("\n", 0, head_end) + 1
    n_skipped = text.count("\n", head_end, tail_start)
    lines = [line + n_skipped if line > n_head_lines else line for line in grid.lines]
    return dataclasses.replace(grid, lines=lines)


def _plain_columns(sample: Body, conventions: Conventions) -> tuple[str | None, np.ndarray, float]:
    """Return the decimal mark or None, a mask of the plain columns, and the share of non-zeros."""
    # Each distinct text is tested once, and `codes` (rows, columns) carries that to the cells.
    codes, distinct = pd.factorize(sample.table.to_numpy().ravel())
    codes = codes.reshape(sample.table.shape)
    texts = pd.Series(distinct)
    decimal = conventions.decimal or _evident_decimal_mark(texts)
    fraction = rf"([{decimal}]\d*)?" if decimal else ""
    # A leading zero marks a code, and a float holds no more than 15 digits exactly.
    number = rf"-?(0|[1-9][0-9]{{0,14}}){fraction}([eE][+-]?\d+)?"
    is_number = texts.str.fullmatch(number).to_numpy()
    is_gap = texts.isin(MISSING if conventions.blank is None else BLANKS).to_numpy()
    is_plain = (is_number | is_gap)[codes].all(axis=0)
    if conventions.cover is not None:
        is_plain[:] = False

    # Factors, empty columns without a heading, and whatever may be labels stay text.
    names = pd.Index(sample.columns)
    is_plain &= ~names.isin([*conventions.factors, *sample.factors])
    is_plain &= (names != "") | is_number[codes].any(axis=0)
    is_plain &= ~names.map(is_label_heading).to_numpy(bool)
    is_plain[0] = False
    is_zero = texts.str.fullmatch(r"0([.,]0*)?|[-.]?").to_numpy()
    return decimal, is_plain, 1 - is_zero[codes].mean()


def _evident_decimal_mark(texts: "pd.Series[str]") -> str | None:
    """Return the decimal mark, if some texts show that it is one of the two and not the other."""
    marks = []
    for mark in ".,":
        # 1.234 could be over a thousand, so three decimals settle nothing, except after a 0.
        if texts.str.fullmatch(rf"-?(0[{mark}]\d+|\d*[{mark}](\d\d?|\d{{4,}}))").any():
            marks.append(mark)
    return marks[0] if len(marks) == 1 else None


class _Numbers(dict[str, float]):
    """The number for each cell, also for those that NumPy cannot read: gaps and decimal commas.

    Text gives infinity, by which the parser later finds the columns that are not plain after all.
    """

    def __init__(self, decimal: str, blank: float | None) -> None:
        super().__init__(dict.fromkeys(MISSING, np.nan))
        if blank is not None:
            self.update(dict.fromkeys(BLANKS, blank))
        self.decimal = decimal

    def __missing__(self, cell: str) -> float:
        stripped = cell.strip()
        if stripped != cell:
            return self[stripped]
        # Python would read "1_000", and "1.5" where the mark is a comma.
        is_text = "_" in cell or (self.decimal == "," and "." in cell)
        try:
            number = np.inf if is_text else float(cell.replace(self.decimal, "."))
        except ValueError:
            number = np.inf
        if len(self) < _MOST_CACHED:
            self[cell] = number
        return number


@dataclasses.dataclass
class _Parser:
    """Parses the plain columns as numbers, and gives each distinct cell of the others a code.

    Attributes
    ----------
    sample : the body that was found in the first and last lines.
    above : the rows above that body, such as its header.
    decimal, blank : the decimal mark, and the value for blank cells if the user gave one.
    is_plain : a mask of the plain columns.
    is_sparse : whether to store those as a sparse matrix.
    """

    sample: Body
    above: list[list[str]]
    decimal: str
    blank: float | None
    is_plain: np.ndarray
    is_sparse: bool

    def body(self, text: str, n_lines: int) -> Body | None:
        """Parse the lines of the body, or return None if some do not fit the sample's layout."""
        text_columns = np.flatnonzero(~self.is_plain).tolist()
        plain_columns = np.flatnonzero(self.is_plain)
        # For each column of text, a dictionary that gives a new cell the next code: 0, 1, ...
        codebooks: dict[int, dict[str, int]] = {
            column: collections.defaultdict(itertools.count().__next__) for column in text_columns
        }
        values: Any = [] if self.is_sparse else np.empty((n_lines, len(plain_columns)), np.int64)
        codes = np.empty((n_lines, len(text_columns)), np.int32)
        lines = np.empty(n_lines, np.int32)
        n_rows = 0
        for rows, line_numbers in _chunks(text, int(self.sample.lines[0]), n_lines):
            try:
                cells, line_numbers = self._parse(rows, line_numbers, codebooks)
            except ValueError:
                return None
            if cells.dtype.kind == "f":
                has_text = np.isinf(cells).any(axis=0)
                if has_text.any():  # the sample misled: start again with those columns as text
                    self.is_plain = self.is_plain & ~has_text
                    return self.body(text, n_lines)
            new_rows = slice(n_rows, n_rows + len(cells))
            n_rows += len(cells)
            codes[new_rows] = cells[:, text_columns]
            lines[new_rows] = line_numbers
            block = _as_whole(cells[:, self.is_plain])
            if self.is_sparse:
                values.append(scipy.sparse.csr_array(block))
            else:
                # The table holds integers until the first chunk that has other numbers.
                values = values.astype(np.result_type(values, block), copy=False)
                values[new_rows] = block
        values = scipy.sparse.vstack(values) if self.is_sparse else values[:n_rows]
        table = frame_of(values, pd.RangeIndex(n_rows), plain_columns)
        _insert_text_columns(table, codes[:n_rows], codebooks)
        return dataclasses.replace(self.sample, table=table, lines=lines[:n_rows])

    def _parse(
        self, rows: list[str], line_numbers: np.ndarray, codebooks: dict[int, dict[str, int]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers and codes (rows, columns) in some lines, and each row's line number.

        The fastest way that works is taken: as integers, as floats, or cell by cell in Python.
        """
        separator = str(self.sample.separator)
        width = len(self.is_plain)
        delimiter = None if separator == " " else separator
        load = functools.partial(
            np.loadtxt, delimiter=delimiter, quotechar='"', comments=None, ndmin=2
        )
        converters: dict[int, Any] = {
            column: codebook.__getitem__ for column, codebook in codebooks.items()
        }
        if self.is_plain.any():
            # NumPy cannot read floats with a decimal comma.
            dtypes = [np.int64, np.float64] if self.decimal == "." else [np.int64]
            for dtype in dtypes:
                with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
                    # Older NumPy only warns as it cuts 4.7 down to 4. This makes it fail.
                    warnings.simplefilter("error", DeprecationWarning)
                    cells = load(rows, dtype, converters=converters)
                    is_complete = cells.shape == (len(rows), width)
                    if is_complete and not self._may_have_other_lines(codebooks[0]):
                        return cells, line_numbers

        is_row = [not self._is_other_line(row) for row in rows]
        # A short line is padded with empty cells.
        rows = [
            row + separator * (width - 1 - row.count(separator))
            for row in itertools.compress(rows, is_row)
        ]
        numbers = _Numbers(self.decimal, self.blank)
        converters = dict.fromkeys(range(width), numbers.__getitem__) | converters
        cells = load(rows, converters=converters) if rows else np.empty((0, width))
        if cells.shape != (len(rows), width):
            raise ValueError
        return cells, line_numbers[is_row]

    def _may_have_other_lines(self, first_cells: Container[str]) -> bool:
        """Say whether a comment or a repeated header could have been parsed as a row."""
        # A file that declares its factors, as QIIME's metadata do, may have comments anywhere.
        if self.sample.factors:
            return True
        return any(row[0] in first_cells for row in self.above if row[0])

    def _is_other_line(self, line: str) -> bool:
        """Recognise a blank line, a comment, or the header once more."""
        separator = str(self.sample.separator)
        line = line.rstrip(f" \t{separator}")
        if not line:
            return True
        if line.startswith("#") and (self.sample.factors or separator not in line):
            return True
        # Four cells are enough to recognise a header, and a line may have thousands.
        start = [cell.strip(' "') for cell in line.split(separator, 4)[:4]]
        return any(start == row[:4] for row in self.above)


def _insert_text_columns(
    table: pd.DataFrame, codes: np.ndarray, codebooks: dict[int, dict[str, int]]
) -> None:
    """Insert the columns of text into a frame as categoricals, from codes (rows, such columns)."""
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        for number, (column, codebook) in enumerate(codebooks.items()):
            # Cells that differ only in the spaces around them become one category.
            merged, categories = pd.factorize(np.array([cell.strip() for cell in codebook], object))
            cells = pd.Categorical.from_codes(merged.astype(np.int32)[codes[:, number]], categories)
            table.insert(column, column, cells)


def _chunks(text: str, first_line: int, n_lines: int) -> Iterator[tuple[list[str], np.ndarray]]:
    """Yield `n_lines` lines in chunks, each with its line numbers, which count from 1."""
    start = 0
    for _ in range(first_line - 1):
        start = text.find("\n", start) + 1
    line = first_line
    stop_line = first_line + n_lines
    while line < stop_line:
        end = text.find("\n", start + _CHUNK)
        if end < 0:
            end = len(text)
        rows = text[start:end].split("\n")[: stop_line - line]
        yield rows, np.arange(line, line + len(rows))
        line += len(rows)
        start = end + 1


def _as_whole(values: np.ndarray) -> np.ndarray:
    """Return values as integers if all of them are whole, and otherwise as they are."""
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64, copy=False)
    return whole if whole is values or np.array_equal(whole, values) else values
