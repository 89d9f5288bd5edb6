"""Distances as PHYLIP and mothur write them: a count and then a row for each site, or pairs."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few
from ordination_xp.files.cells import Body, as_text, is_number, parse
from ordination_xp.files.grid import Grid, check_cell_count
from ordination_xp.files.matrix import Matrix

#: The line with the count, after at most a few lines of title. A spreadsheet pads it.
_COUNT_LINE = re.compile(r'(?:[^\r\n]*[\r\n]+){0,3}?[ \t"]*(\d{1,9})[ \t,;"]*[\r\n]')
#: Strict PHYLIP gives each name this many characters, which may include spaces.
_NAME_WIDTH = 10
#: For each shape, the first column and the end of the columns that row i of n lists.
_SHAPES: dict[str, Callable[[int, int], tuple[int, int]]] = {
    "square": lambda i, n: (0, n),
    "lower": lambda i, n: (0, i),
    "lower, with the diagonal": lambda i, n: (0, i + 1),
    "upper": lambda i, n: (i + 1, n),
    "upper, with the diagonal": lambda i, n: (i, n),
}

#: Splits a line into its cells, given whether the line starts with a name.
Splitter = Callable[[Any, bool], Sequence[Any]]


class _MismatchError(Exception):
    """The lines do not have the shape that was tried."""

    def __init__(self, rows_read: int, numbers_read: int) -> None:
        self.rows_read, self.numbers_read = rows_read, numbers_read


def read_phylip(text: str, name: str) -> Matrix | None:
    """Return the distances in a text, or None if it is not in PHYLIP's format."""
    match = _COUNT_LINE.match(text)
    if match is None:
        return None
    lines = [line for line in text[match.end() :].splitlines() if line.strip(" \t,;")]
    splitters: list[Splitter] = [_split_at_spaces, _split_after_name]
    for separator in "\t;,":
        if any(separator in line for line in lines[:3]):
            splitters.insert(0, lambda line, _, at=separator: _split_at(line, at))  # type: ignore[misc]
            break
    return _read_rows(int(match[1]), lines, splitters, name)


def read_phylip_sheet(grid: Grid) -> Matrix | None:
    """Do the same for the cells of a workbook."""
    rows = ([cell for cell in row if cell != ""] for row in grid.rows)
    for first in itertools.islice(rows, 4):
        if len(first) == 1 and as_text(first[0]).isdecimal():
            return _read_rows(int(as_text(first[0])), list(rows), [lambda row, _: row], grid.name)
    return None


def _split_at_spaces(line: str, _: bool) -> list[str]:
    return line.split()


def _split_after_name(line: str, has_name: bool) -> list[str]:
    if not has_name:
        return line.split()
    return [line[:_NAME_WIDTH].strip(), *line[_NAME_WIDTH:].split()]


def _split_at(line: str, separator: str) -> list[str]:
    if separator != ",":  # then a comma among numbers is a decimal mark
        name, _, rest = line.partition(separator)
        line = name + separator + rest.replace(",", ".")
    return [cell.strip(' "') for cell in line.split(separator) if cell.strip(' "')]


def _read_rows(count: int, lines: list[Any], splitters: list[Splitter], name: str) -> Matrix | None:
    """Try each way of splitting with each shape. The wrong ones fail within a few lines."""
    if count < 2:
        return None
    furthest = _MismatchError(0, 0)
    for split, columns_of in itertools.product(splitters, _SHAPES.values()):
        try:
            names, rows = _records(count, iter(lines), split, columns_of)
        except _MismatchError as mismatch:
            furthest = max(furthest, mismatch, key=lambda one: one.numbers_read)
            continue
        check_cell_count(count**2, name)
        values = np.zeros((count, count))
        for i, row in enumerate(rows):
            values[i, slice(*columns_of(i, count))] = row
        if columns_of is not _SHAPES["square"]:
            values = values + values.T - np.diag(np.diag(values))
        return Matrix(values, pd.Index(names), pd.Index(names))
    # A year as the title of an ordinary table does not get this far.
    if furthest.numbers_read >= 3:
        raise InputError(
            f"'{name}' starts as PHYLIP's distances between {count} sites, but does not go on so "
            f"after {furthest.rows_read} of them. It may be cut short."
        )
    return None


def _records(
    count: int, lines: Iterator[Any], split: Splitter, columns_of: Callable[[int, int], Any]
) -> tuple[list[str], list[np.ndarray]]:
    """Read a name and its distances for each site. The distances may go on over several lines."""
    names: list[str] = []
    rows: list[np.ndarray] = []
    try:
        for i in range(count):
            start, stop = columns_of(i, count)
            name, *cells = split(next(lines), True)
            numbers = [np.array(cells, dtype=float)]
            while sum(map(len, numbers)) < stop - start:
                numbers.append(np.array(split(next(lines), False), dtype=float))
            row = np.concat(numbers)
            if len(row) > stop - start or (start <= i < stop and row[i - start] not in (0, 1)):
                raise ValueError
            names.append(as_text(name))
            rows.append(row)
        if next(lines, None) is not None:
            raise ValueError
    except (ValueError, StopIteration):
        raise _MismatchError(len(rows), sum(map(len, rows))) from None
    return names, rows


def read_pairs(body: Body) -> Matrix | None:
    """Return the distances in three columns: two sites and a number. Other tables give None."""
    if len(body.columns) != 3 or not len(body.table) >= 3:
        return None
    head = body.take_rows(range(min(len(body.table), 1000)))
    # In a long table, the sites and the species have no label in common.
    if not all(map(is_number, head.column(2))) or not _overlap(head.column(0), head.column(1)):
        return None
    both = [as_text(cell) for j in (1, 0) for cell in body.column(j)]
    codes, sites = pd.factorize(np.array(both, dtype=object))
    if all(map(is_number, sites)):
        return None  # numbered sites and numbered species would overlap too
    check_cell_count(len(sites) ** 2, body.name)
    first, second = codes.reshape(2, -1)
    values = np.full((len(sites), len(sites)), np.nan)
    np.fill_diagonal(values, 0)
    numbers = [parse(as_text(cell).replace(",", "."), ".") for cell in body.column(2)]
    values[first, second] = numbers
    values[second, first] = numbers
    if np.isnan(values).any():
        pair = sites[np.argwhere(np.isnan(values))[0]]
        raise InputError(
            f"'{body.name}' lists distances in pairs, but has none for {a_few(pair)}. Make them "
            "again without a cut-off."
        )
    return Matrix(values, pd.Index(sites), pd.Index(sites))


def _overlap(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return bool(set(first) & set(second))
