"""Vegetation tables as JUICE and Turboveg export them: relevés as columns, and a layer column.

A row numbers the relevés. Under it come the "header data", which are variables such as the date
and the altitude, and then a row for each species in each layer.
"""

import collections
import re
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import Body, as_text, is_number
from ordination_xp.files.grid import Grid
from ordination_xp.files.layouts import SITE

#: The row that numbers the relevés is looked for among so many, under any titles.
_MOST_TITLE_ROWS = 30
#: The label of that row.
_RELEVES = re.compile(
    r"(relev.{1,2}|plot|table)[ _.]?(number|nr|no|id)s?\.?:?|relev.{1,2}s?|releve_nr", re.IGNORECASE
)
_LAYER_HEADING = re.compile(r"layers?|stratum|strata|schicht|etage", re.IGNORECASE)
#: A code for a layer, such as "6", "t1", "hl", "E3" or "herb", or an empty cell.
_LAYER = re.compile(
    r"\d|-?([tsh]\d|[tshjm]l|e\d\w?|[tshmbk]|tree|shrub|herb|moss|juv\w*|seed\w*)\.?|",
    re.IGNORECASE,
)
#: The usual fields of the header data, for a table in which nothing else sets them apart.
_FIELD = re.compile(
    rf"({_RELEVES.pattern}|date|year|author|country|project|biblio\w*|syntaxon|altitude|elevation|aspect|slope|"
    r"(relev\S+|plot|surface) (area|size)|area|cover|(aver\S*|max\S*)? ?height|"
    r"longitude|latitude|locality|remarks|"
    r"(number|nr\.?|no\.?) of|mosses identified|lichens identified|field n\w+)\b.*",
    re.IGNORECASE,
)


def vegetation_table(grid: Grid, sheet: str | int | None) -> tuple[Body, bool] | None:
    """Return the species × relevés of such a file, or None if it is no such file.

    With `sheet="header"`, return its header data (relevés × fields) instead. The flag is True then.
    """
    corner = _find_releve_row(grid)
    if corner is None:
        return None
    top, start = corner
    cells = _cells_from(grid, top)
    lines = np.array(grid.lines[top:])
    labels = np.array([as_text(cell) for cell in cells[:, 0]], dtype=object)
    is_filled = (cells[:, start:] != "").any(axis=1)
    has_layer = None
    if start > 1:
        has_layer = cells[:, 1] != ""
        is_filled |= has_layer
    is_header = _header_rows(labels, has_layer, lines)
    name_row = _row_of_releve_names(labels, is_header)
    releves = [as_text(cell) for cell in cells[name_row, start:]]
    is_field = is_header & is_filled & (labels != "")
    is_field[name_row] = False
    _check_sheet(sheet, labels[is_field], grid.name)

    if sheet == "header":
        values = np.column_stack([np.array(releves, object), cells[is_field, start:].T])
        columns = ["relevé", *labels[is_field]]
        lines = np.full(len(releves), lines[0])
    else:
        is_species = ~is_header & is_filled
        if has_layer is not None:
            labels = _with_layers(labels, cells[:, 1], is_species)
        values = np.column_stack([labels, cells[:, start:]])[is_species]
        columns = ["species", *releves]
        lines = lines[is_species]
    table = pd.DataFrame(values, dtype=object)
    body = Body(grid.name, table, columns, lines, grid.separator, has_index=True)
    return body, sheet == "header"


def _find_releve_row(grid: Grid) -> tuple[int, int] | None:
    """Return the row that numbers the relevés, and the column of the first relevé."""
    for row in range(min(len(grid.rows), _MOST_TITLE_ROWS)):
        if start := _first_releve(grid, row):
            return row, start
    return None


def _cells_from(grid: Grid, top: int) -> np.ndarray:
    """Return the cells from the row that numbers the relevés on, all rows as wide as that one."""
    width = 1 + max(column for column, cell in enumerate(grid.rows[top]) if cell != "")
    for row, line in zip(grid.rows[top:], grid.lines[top:], strict=True):
        if any(cell != "" for cell in row[width:]):
            raise InputError(f"Line {line} of '{grid.name}' has more cells than there are relevés.")
    return np.array([(row + [""] * width)[:width] for row in grid.rows[top:]], dtype=object)


def _row_of_releve_names(labels: np.ndarray, is_header: np.ndarray) -> int:
    """Return the row with the relevés' own numbers; Turboveg first gives their table positions."""
    for row in np.flatnonzero(is_header):
        if re.match("relev|plot", labels[row], re.IGNORECASE) and _RELEVES.fullmatch(labels[row]):
            return int(row)
    return 0


def _check_sheet(sheet: str | int | None, fields: np.ndarray, name: str) -> None:
    """Refuse a sheet that the file lacks, and warn if header data are left out by default."""
    sheets = ["species"]
    if len(fields):
        sheets.append("header")
    if sheet is None and len(fields):
        warn(
            f"Left out the header data of '{name}': {a_few(fields, 4)}.",
            'Read those with `sheet="header"`.',
        )
    if sheet is not None and sheet not in sheets:
        raise InputError(f"'{name}' has no '{sheet}', only {a_few(sheets)}.")


def _with_layers(labels: np.ndarray, layers: np.ndarray, is_species: np.ndarray) -> np.ndarray:
    """Add the layer to the name of each species that is listed more than once."""
    counts = collections.Counter(labels[is_species])
    names = [
        f"{label} ({as_text(layer)})" if counts[label] > 1 else label
        for label, layer in zip(labels, layers, strict=True)
    ]
    return np.array(names, object)


def _first_releve(grid: Grid, position: int) -> int:
    """Return the column in which a row starts to number the relevés, or 0 if it is no such row."""
    row: list[Any] = grid.rows[position]
    lead, second = (as_text(cell) for cell in [*row, ""][:2])
    # The second column holds the layers if it is headed so, or has no heading.
    start = 2 if second == "" or _LAYER_HEADING.fullmatch(second) else 1
    names = [as_text(cell) for cell in row[start:]]
    while names and not names[-1]:
        names.pop()
    rows_below = grid.rows[position + 1 : position + 200]  # enough to recognise layers
    second_column = [as_text(other[1]) for other in rows_below if len(other) > 2]
    if len(names) < 2 or "" in names or not second_column:
        return 0
    # Only titles may stand above it, and those fill few cells.
    if any(sum(cell != "" for cell in above) > 3 for above in grid.rows[:position]):
        return 0

    has_layers = start == 2 and any(second_column) and all(map(_LAYER.fullmatch, second_column))
    if lead == "":
        # JUICE gives the row no label, and the file a title "Table from relevés of the file".
        is_titled = as_text(grid.rows[0][0]).lower().startswith("table from")
        if (is_titled or has_layers) and grid.rows[position + 1][0] != "":
            return start
        return 0
    if _RELEVES.fullmatch(lead) and all(map(is_number, names)):
        return start
    # Traits can have a layer too, but their names are not all numbered.
    is_numbered = all(re.search(r"\d", name) for name in names)
    has_layer_column = start == 2 and (second != "" or has_layers)
    if has_layer_column and is_numbered and not SITE.match(lead):
        return start
    return 0


def _header_rows(labels: np.ndarray, has_layer: np.ndarray | None, lines: np.ndarray) -> np.ndarray:
    """Say which rows hold header data: those before the first layer, blank line or species.

    `has_layer` is a mask of the rows that name a layer, or None if there is no column for it.
    """
    is_field = np.array([not label or bool(_FIELD.fullmatch(label)) for label in labels])
    # Without other evidence, the header data end at the first label that is no usual field.
    n_header_rows = 1 + int(np.argmin([*is_field[1:], False]))
    after_blank_line = 1 + np.flatnonzero(np.diff(lines) > 1)
    if has_layer is not None and has_layer[1:].any():
        n_header_rows = 1 + int(np.argmax(has_layer[1:]))
    elif n_header_rows > 1 and len(after_blank_line) and after_blank_line[0] >= n_header_rows:
        n_header_rows = int(after_blank_line[0])
    # The usual fields may also stand further down, under the species.
    is_named_field = is_field & (labels != "")
    if has_layer is not None:
        is_named_field &= ~has_layer
    return (np.arange(len(labels)) < n_header_rows) | is_named_field
