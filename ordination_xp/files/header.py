"""Finds a table among a file's rows: under its titles and comments, and above its notes."""

import collections
import dataclasses
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import BLANKS, MISSING, Body, as_text, is_number
from ordination_xp.files.grid import Grid, check_cell_count
from ordination_xp.files.taxonomies import is_rdp_record
from ordination_xp.tables.cover import are_codes
from ordination_xp.tables.inputs import is_label_heading
from ordination_xp.tables.lineages import are_lineages, is_lineage, is_top_taxon

_SAMPLED_ROWS = 60
_SAMPLED_COLUMNS = 200

Row = list[Any]


def find_body(grid: Grid, header: int | bool | None, is_whole: bool = True) -> Body:
    """Return the cells under the header. `header` is its line number, or False if there is none."""
    if len(grid.rows) < 1 + (header is not False):
        raise InputError(f"'{grid.name}' holds no table: it is empty, or has only one line.")
    start = 0 if header is not None else _header_row(grid)
    if header is False or (header is None and _is_record(grid.rows[start:])):
        header, names = False, [""] * max(map(len, grid.rows[start:]))
    else:
        if header is not None and header not in grid.lines[:-1]:
            raise InputError(f"Line {header} of '{grid.name}' is blank, or has no rows under it.")
        start = (start if header is None else grid.lines.index(header)) + 1
        names = [as_text(cell) for cell in grid.rows[start - 1]]
    rows, lines = _data_rows(grid, start, names, has_header=header is not False)
    types = next((row for row in grid.rows[start : start + 5] if _lead(row) == "#q2:types"), [])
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
                f"{len(names)}.",
                "Correct that line, or settle the layout with `separator=` or `header=`.",
            )
        cells[i, : len(row)] = row[: len(names)]
    factors = tuple(
        n for n, kind in zip(names, types, strict=False) if str(kind).lower() == "categorical"
    )
    body = Body(
        grid.name,
        pd.DataFrame(cells, dtype=object),
        names,
        np.array(lines),
        grid.separator,
        factors,
        has_header=header is not False,
    )
    return with_names(body, header) if is_whole else body


def with_names(body: Body, header: int | bool | None) -> Body:
    """Leave out the blank columns, and check the names of the others."""
    body = body.take(
        [j for j, name in enumerate(body.columns) if name or any(body.distinct(j) != "")]
    )
    if not body.has_header:
        return dataclasses.replace(body, columns=[f"V{j + 1}" for j in range(len(body.columns))])
    _check_names(body, is_guessed=header is None)
    return body


def _extent(row: Row) -> int:
    return next((j + 1 for j in reversed(range(len(row))) if row[j] != ""), 0)


def _filled(row: Row) -> int:
    return len(row) - row.count("")


def _lead(row: Row) -> str:
    return as_text(next(cell for cell in row if cell != ""))


def _is_comment(row: Row) -> bool:
    return _lead(row).startswith(("#", "```"))


def _are_values(cells: list[Any]) -> bool:
    """Say whether some cells are all numbers, cover codes or marks of absence, and so no names."""
    if any(len(as_text(cell)) > 2 and not is_number(cell) for cell in cells):
        return False  # no code is that long
    texts = [cell for cell in cells if not is_number(cell) and cell not in BLANKS]
    return are_codes(texts) if texts else any(cell != "" for cell in cells)


def _is_record(rows: list[Row]) -> bool:
    """Say whether the first of some rows is one of the data, so that the file has no header.

    That is clear if it has a lineage over other lineages, as a classifier's output has, or if it
    is a record such as "site, species, number" whose labels come again further down.
    """
    first, later = rows[0], rows[1 : 10 * _SAMPLED_ROWS]
    if _is_comment(first):
        return False
    if is_rdp_record(first) or (is_lineage(first[0]) and _are_values(first[1:])):
        return True
    if len(first) > 6:
        return False
    columns = list(itertools.zip_longest(*later, fillvalue=""))
    for cell, column in list(zip(first, columns, strict=False))[1:]:
        # A first species without any lineage must not be confused with a title.
        is_unassigned = (
            _is_like(as_text(first[0]), later[0][0]) if cell == "" else is_top_taxon(cell)
        )
        if are_lineages(column) and (is_lineage(cell) or is_unassigned):
            return True
    if len(first) != 3 or len(columns) != 3 or not is_number(first[2]) or is_number(first[1]):
        return False
    return all(map(is_number, columns[2])) and bool({*first[:2]} & {*columns[0], *columns[1]})


def _header_row(grid: Grid) -> int:
    """Pass over rows that are narrow, and over wide ones that have a better header under them."""
    rows = grid.rows[: 10 * _SAMPLED_ROWS]
    sample = rows[len(rows) // 2 :][:_SAMPLED_ROWS]
    width = int(np.median([_filled(row) for row in sample]))
    columns = list(itertools.islice(itertools.zip_longest(*sample, fillvalue=""), _SAMPLED_COLUMNS))
    numeric = [
        j
        for j, cells in enumerate(columns)
        if 2 * sum(map(is_number, cells)) > len(cells) or (j and _are_values(list(cells)))
    ]

    def has_names(i: int) -> bool:
        """Say whether a row has text over the numbers or, without any, no level of a factor."""
        row = rows[i]
        if numeric:
            names = [row[j] for j in numeric if j < len(row) and row[j] not in MISSING]
            has_values = any(map(is_number, names)) or _are_values(names)
            return bool(names) and not has_values and not _is_directive(row)
        later = list(itertools.zip_longest(*rows[i + 1 : i + _SAMPLED_ROWS], fillvalue=""))
        factors = [
            cell in cells
            for cell, cells in zip(row, later, strict=False)
            if 2 * len(set(cells)) <= len(cells)
        ]
        return is_label_heading(_lead(row)) or (bool(factors) and not any(factors))

    for i, (row, below) in enumerate(itertools.pairwise(rows)):
        is_r_header = (
            len(row) == 1 and len(below) == 2 and is_number(below[1]) and not _is_comment(row)
        )
        is_preamble = _lead(row).endswith(":") and _filled(row) <= 2
        has_blank_corner = row[0] == "" and below[0] != "" and len(row) == len(below)
        is_narrow = _filled(row) + has_blank_corner < max(min(2, width), width // 2)
        if _is_record(rows[i:]):
            return i
        if (is_narrow and not is_r_header) or is_preamble:
            continue
        if _lead(row).lstrip("#") == "SampleID" and _lead(below).lstrip("#") == "clade_name":
            continue
        is_headed = is_label_heading(_lead(row)) and _filled(row) >= width
        stands_apart = (
            grid.lines[i + 1] > grid.lines[i] + 1
            or _is_comment(row)
            or len(row) != len(below)
            or _filled(below) > _filled(row) + (row[0] == "")
            or is_label_heading(_lead(below))
        )
        if is_headed or not (stands_apart and i + 2 < len(rows) and has_names(i + 1)):
            return i
    raise InputError(
        f"Found no header with rows under it in '{grid.name}'.", "Give its line with `header=`."
    )


def _is_directive(row: Row) -> bool:
    """Recognise the lines that QIIME 2 and MetaPhlAn 2 put between the header and the data."""
    is_of_metaphlan = _lead(row) == "#SampleID" and not any(map(is_number, row))
    return _lead(row).startswith("#q2:") or (is_of_metaphlan and len(set(row[1:])) == 1)


def _data_rows(
    grid: Grid, start: int, names: list[str], *, has_header: bool
) -> tuple[list[Row], list[int]]:
    """Leave out comments, the header where it comes again, a row of units, and closing notes."""
    header = grid.rows[start - 1] if has_header else None
    is_qiime = any(_lead(row)[:4] == "#q2:" for row in grid.rows[start : start + 5])
    kept = [
        (row, line)
        for row, line in zip(grid.rows[start:], grid.lines[start:], strict=True)
        if row != header and not (_is_comment(row) and (is_qiime or _filled(row) == 1))
    ]
    if len(kept) > 1 and _lead(kept[0][0]) == "#SampleID" and not any(map(is_number, kept[0][0])):
        del kept[0]  # MetaPhlAn 2 names the analysis of each sample there
    if len(kept) > 1 and _is_units(kept[0][0], kept[1][0]):
        warn(f"Left out line {kept.pop(0)[1]} of '{grid.name}', which seems to hold units.")

    def is_note(i: int) -> bool:
        return _filled(names) > 1 and _filled(kept[i][0]) == 1 and " " in _lead(kept[i][0])

    def stands_apart(i: int) -> bool:
        (row, line), line_before = kept[i], kept[i - 1][1]
        return line > line_before + 1 or len(row) == 1 or ":" in _lead(row)

    end = len(kept)
    while end > 1 and is_note(end - 1):
        end -= 1
    # A label with a space and no values is a note only if it is set off from the table.
    end = next((i for i in range(end, len(kept)) if stands_apart(i)), len(kept))
    if end < len(kept):
        row, line = kept[end]
        warn(f"Left out the note from line {line} of '{grid.name}': '{_lead(row)[:40]}'.")
    return [row for row, _ in kept[:end]], [line for _, line in kept[:end]]


def _is_units(row: Row, below: Row) -> bool:
    """Recognise a row without a label or a number, over one that has both."""
    first = next(j for j, cell in enumerate(below) if cell != "")
    is_unlabelled = as_text(row[min(first, len(row) - 1)]).lower() in ("", "-", "unit", "units")
    return (
        is_unlabelled and not any(map(is_number, row)) and any(map(is_number, below[first + 1 :]))
    )


def _check_names(body: Body, *, is_guessed: bool) -> None:
    first, *others = body.columns
    if "" in others:
        column = 1 + others.index("")
        unnamed = np.outer(body.column(column) != "", np.arange(len(body.columns)) == column)
        raise InputError(
            f"'{body.name}' has {body.first(unnamed)}, a column without a heading.",
            "Give it one, or name the header's line with `header=`.",
        )
    repeated = [name for name, count in collections.Counter(body.columns).items() if count > 1]
    is_numeric = _are_values(others) and not is_label_heading(first)
    if (
        is_guessed
        and is_numeric
        and (is_number(first) or repeated or _is_like(first, body.column(0)[0]))
    ):
        raise InputError(
            f"The first row of '{body.name}' holds numbers, not names.",
            "If the file has no header, say so with `header=False`; if those are the names, give "
            "their line with `header=`.",
        )
    if repeated:
        raise InputError(
            f"The header of '{body.name}' repeats {a_few(repeated)}. Make the names unique."
        )


def _is_like(first: str, second: Any) -> bool:
    """Say whether two labels differ only in their digits."""
    return re.sub(r"\d+", "0", first) == re.sub(r"\d+", "0", as_text(second))
