"""Vegetation tables as JUICE and Turboveg export them: relevés as columns, and a layer column."""

import collections
import re
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import Body, as_text, is_number
from ordination_xp.files.grid import Grid
from ordination_xp.files.layouts import SITE

_RELEVES = re.compile(
    r"(relev.{1,2}|plot|table)[ _.]?(number|nr|no|id)s?\.?:?|relev.{1,2}s?|releve_nr", re.IGNORECASE
)
_LAYER_HEADING = re.compile(r"layers?|stratum|strata|schicht|etage", re.IGNORECASE)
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
    """Return the species × relevés of such a file, or its header data, and which of the two."""
    found = next(
        ((i, start) for i, row in enumerate(grid.rows[:30]) if (start := _first_releve(grid, i))),
        None,
    )
    if found is None:
        return None
    top, start = found
    width = 1 + max(j for j, cell in enumerate(grid.rows[top]) if cell != "")
    rows = [(row + [""] * width)[:width] for row in grid.rows[top:]]
    lines = np.array(grid.lines[top:])
    if wide := [
        n
        for row, n in zip(grid.rows[top:], lines, strict=True)
        if any(c != "" for c in row[width:])
    ]:
        raise InputError(f"Line {wide[0]} of '{grid.name}' has more cells than there are relevés.")
    cells = np.array(rows, dtype=object)
    labels = np.array([as_text(cell) for cell in cells[:, 0]], dtype=object)
    is_filled = (cells[:, start:] != "").any(axis=1) | ((cells[:, 1] != "") & (start > 1))
    is_header = _header_rows(labels, cells[:, 1] != "" if start > 1 else None, lines)
    # Turboveg gives both a place in the table and the relevé's own number.
    own = [
        i
        for i in np.flatnonzero(is_header)
        if re.match("relev|plot", labels[i], re.IGNORECASE) and _RELEVES.fullmatch(labels[i])
    ]
    names = [as_text(cell) for cell in cells[own[0] if own else 0, start:]]
    is_field = (
        is_header & is_filled & (labels != "") & ~np.isin(np.arange(len(rows)), own[:1] or [0])
    )

    wants_header = sheet == "header"
    if sheet is None and is_field.any():
        warn(
            f"Left out the header data of '{grid.name}': {a_few(labels[is_field], 4)}.",
            'Read those with `sheet="header"`.',
        )
    elif sheet not in (None, "species") and not (wants_header and is_field.any()):
        parts = ["species", "header"][: 1 + is_field.any()]
        raise InputError(f"'{grid.name}' has no '{sheet}', only {a_few(parts)}.")
    if wants_header:
        table = np.column_stack([np.array(names, object), cells[is_field, start:].T])
        heading = ["relevé", *labels[is_field]]
        return Body(
            grid.name,
            pd.DataFrame(table, dtype=object),
            heading,
            np.full(len(names), lines[0]),
            grid.separator,
            has_index=True,
        ), True
    chosen = ~is_header & is_filled
    if start > 1:
        counts = collections.Counter(labels[chosen])
        layered = zip(labels, cells[:, 1], strict=True)
        labels = np.array(
            [f"{a} ({as_text(b)})" if counts[a] > 1 else a for a, b in layered], object
        )
    table = pd.DataFrame(np.column_stack([labels, cells[:, start:]])[chosen], dtype=object)
    return Body(
        grid.name, table, ["species", *names], lines[chosen], grid.separator, has_index=True
    ), False


def _first_releve(grid: Grid, i: int) -> int:
    """Return the column in which a row starts to number the relevés, or 0 if it is no such row."""
    row: list[Any] = grid.rows[i]
    lead, second = (as_text(cell) for cell in [*row, ""][:2])
    below = [as_text(other[1]) for other in grid.rows[i + 1 : i + 200] if len(other) > 2]
    start = 2 if second == "" or _LAYER_HEADING.fullmatch(second) else 1
    names = [as_text(cell) for cell in row[start:]]
    names = names[
        : len(names) - next((k for k, name in enumerate(reversed(names)) if name), len(names))
    ]
    if len(names) < 2 or "" in names or not below:
        return 0
    if any(sum(cell != "" for cell in above) > 3 for above in grid.rows[:i]):
        return 0
    has_layers = start == 2 and any(below) and all(map(_LAYER.fullmatch, below))
    if lead == "":
        is_titled = as_text(grid.rows[0][0]).lower().startswith("table from")
        return start * ((is_titled or has_layers) and grid.rows[i + 1][0] != "")
    if _RELEVES.fullmatch(lead) and all(map(is_number, names)):
        return start
    # Traits can have a layer too, but their names are not all numbered.
    is_numbered = all(re.search(r"\d", name) for name in names)
    return 2 * (bool(second or has_layers) and start == 2 and is_numbered and not SITE.match(lead))


def _header_rows(labels: np.ndarray, has_layer: np.ndarray | None, lines: np.ndarray) -> np.ndarray:
    """Say which rows hold header data: those before the first layer, gap or species."""
    is_field = np.array([not label or bool(_FIELD.fullmatch(label)) for label in labels])
    count = 1 + int(np.argmin([*is_field[1:], False]))
    gaps = 1 + np.flatnonzero(np.diff(lines) > 1)
    if has_layer is not None and has_layer[1:].any():
        count = 1 + int(np.argmax(has_layer[1:]))
    elif count > 1 and len(gaps) and gaps[0] >= count:
        count = int(gaps[0])
    return (np.arange(len(labels)) < count) | (
        is_field & (labels != "") & (True if has_layer is None else ~has_layer)
    )
