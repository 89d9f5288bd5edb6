"""Finds a table among a file's rows: under its titles and comments, and above its notes."""

import collections
import re
from typing import Any

import numpy as np

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.tables.files.grid import Grid, check_cell_count
from ordination_xp.tables.files.values import MISSING, Body, as_text, is_number
from ordination_xp.tables.intake import is_label_heading

_SAMPLED_ROWS = 60


def find_body(grid: Grid, header: int | bool | None) -> Body:
    """Return the cells under the header. `header` is its line number, or False if there is none."""
    if len(grid.rows) < 1 + (header is not False):
        raise InputError(f"'{grid.name}' holds no table: it is empty, or has only one line.")
    if header is False:
        start, names = 0, [""] * max(map(len, grid.rows))
    else:
        if header is not None and header not in grid.lines[:-1]:
            raise InputError(f"Line {header} of '{grid.name}' is blank, or has no rows under it.")
        start = (_header_row(grid) if header is None else grid.lines.index(header)) + 1
        names = [as_text(cell) for cell in grid.rows[start - 1]]
    rows, lines = _without_notes(grid, start, names)
    if not rows:
        raise InputError(f"'{grid.name}' has a header but no rows.")

    usual = collections.Counter(map(len, rows)).most_common(1)[0][0]
    if len(names) == usual - 1 and any(_extent(row) == usual for row in rows):
        names = ["", *names]  # R leaves out the heading of the labels
    check_cell_count(len(rows) * len(names), grid.name)
    cells = np.full((len(rows), len(names)), "", dtype=object)
    for i, row in enumerate(rows):
        if len(row) > len(names) and _extent(row) > len(names):
            raise InputError(
                f"Line {lines[i]} of '{grid.name}' has {_extent(row)} cells, and the header "
                f"{len(names)}. Mend that line, or settle the layout with separator= or header=."
            )
        cells[i, : len(row)] = row[: len(names)]
    body = Body(grid.name, cells, names, lines, grid.separator)
    body = body.take([j for j, name in enumerate(names) if name or (cells[:, j] != "").any()])
    if header is False:
        return Body(
            grid.name,
            body.cells,
            [f"V{j + 1}" for j in range(len(body.columns))],
            lines,
            grid.separator,
        )
    _check_names(body, is_guessed=header is None)
    return body


def _extent(row: list[Any]) -> int:
    return next((j + 1 for j in reversed(range(len(row))) if row[j] != ""), 0)


def _filled(row: list[Any]) -> int:
    return sum(cell != "" for cell in row)


def _is_comment(row: list[Any]) -> bool:
    return as_text(row[0]).startswith("#")


def _header_row(grid: Grid) -> int:
    """Pass over rows that are narrow, and over wide ones that have a better header under them."""
    rows = grid.rows[: 10 * _SAMPLED_ROWS]
    rest = rows[len(rows) // 2 :][:_SAMPLED_ROWS]
    width = int(np.median([_filled(row) for row in rest]))
    numeric = [
        j
        for j in range(min(max(map(len, rest)), 200))
        if 2 * sum(j < len(row) and is_number(row[j]) for row in rest) > len(rest)
    ]

    for i, (row, below) in enumerate(zip(rows, rows[1:], strict=False)):
        if _filled(row) < max(min(2, width), width // 2) and not (
            len(row) == 1 and _is_short_header(row, below, numeric)
        ):
            continue
        is_apart = (
            grid.lines[i + 1] > grid.lines[i] + 1 or _is_comment(row) or len(row) != len(below)
        )
        names_below = [below[j] for j in numeric if j < len(below) and below[j] not in MISSING]
        is_header_below = (bool(names_below) and not any(map(is_number, names_below))) or (
            not numeric and is_label_heading(below[0])
        )
        is_fuller_below = _filled(below) > _filled(row) + (row[0] == "")
        if as_text(below[0]).startswith("#q2:") or not (
            (is_apart or is_fuller_below) and is_header_below and i + 2 < len(rows)
        ):
            return i
    raise InputError(
        f"Found no header in '{grid.name}'. Give its line with header=, or separator=."
    )


def _is_short_header(row: list[Any], below: list[Any], numeric: list[int]) -> bool:
    """Recognise R's header over a single column."""
    return len(below) == 2 and 1 in numeric and is_number(below[1]) and not _is_comment(row)


def _without_notes(grid: Grid, start: int, names: list[str]) -> tuple[list[list[Any]], list[int]]:
    """Leave out comments, the header where it comes again, and lines of text after the table."""
    header = grid.rows[start - 1] if start else None
    numbered = [
        (row, line)
        for row, line in zip(grid.rows[start:], grid.lines[start:], strict=True)
        if row != header
        and not as_text(row[0]).startswith("#q2:")
        and not (_is_comment(row) and _filled(row) == 1)
    ]
    end = len(numbered)
    while (
        end > 1
        and _filled(names) > 1
        and _filled(numbered[end - 1][0]) == 1
        and re.search(r"\w.* .*\w", as_text(numbered[end - 1][0][0]))
    ):
        end -= 1
    # A label with a space and no values is a note only if it stands apart from the table.
    while (
        end < len(numbered)
        and numbered[end][1] == numbered[end - 1][1] + 1
        and len(numbered[end][0]) > 1
        and ":" not in numbered[end][0][0]
    ):
        end += 1
    if end < len(numbered):
        warn(
            f"Left out the note from line {numbered[end][1]} of '{grid.name}': '{numbered[end][0][0][:40]}'."
        )
    return [row for row, _ in numbered[:end]], [line for _, line in numbered[:end]]


def _check_names(body: Body, *, is_guessed: bool) -> None:
    if "" in body.columns[1:]:
        unnamed = np.array([j > 0 and not name for j, name in enumerate(body.columns)])
        raise InputError(
            f"'{body.name}' has {body.first((body.cells != '') & unnamed).partition(', column')[0]} "
            "in a column without a heading. Give it one, or name the header's line with header=."
        )
    counts = collections.Counter(body.columns)
    is_data = (
        len(body.columns) > 1
        and all(map(is_number, body.columns[1:]))
        and not is_label_heading(body.columns[0])
    )
    if (
        is_guessed
        and is_data
        and (
            is_number(body.columns[0])
            or len(counts) < len(body.columns)
            or _is_like(body.columns[0], body.cells[0, 0])
        )
    ):
        raise InputError(
            f"The first row of '{body.name}' holds numbers, not names. If the file has no header, "
            "say so with header=False; if those are the names, give their line with header=."
        )
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            f"The header of '{body.name}' repeats {a_few(repeated)}. Make the names unique."
        )


def _is_like(first: str, second: Any) -> bool:
    """Say whether two labels differ only in their digits."""
    return re.sub(r"\d+", "0", first) == re.sub(r"\d+", "0", as_text(second))
