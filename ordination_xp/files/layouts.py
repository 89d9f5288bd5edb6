"""What the columns of a wide table are: labels, data or totals."""

import re

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import Body, as_text, is_number, parse
from ordination_xp.files.orientation import is_pipeline_heading
from ordination_xp.tables.frames import values_of
from ordination_xp.tables.inputs import is_label_heading

SITE = re.compile(r"site|sample|plot|station|relev|quadrat|locat|transect|trap", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe?|totaal)(\b|_).*|mean|average|richness|sd|min|max", re.IGNORECASE
)


def labels_in(body: Body, column: int) -> pd.Index:
    """Return a column as text labels, none of which may be blank."""
    labels = pd.Index(
        [as_text(cell) for cell in body.column(column)], name=body.columns[column] or None
    )
    if (blank := np.flatnonzero(labels == "")).size:
        heading = f"'{labels.name}'" if labels.name else column + 1
        raise InputError(
            f"Line {body.lines[blank[0]]} of '{body.name}' has no label in column {heading}."
        )
    return labels


def split_labels(body: Body, labels: bool | str | None) -> tuple[pd.Index | None, Body]:
    """Return the row labels, if there are any, and the other columns."""
    if isinstance(labels, str) and labels not in body.columns:
        raise InputError(f"'{body.name}' has no column '{labels}'; it has {a_few(body.columns)}.")
    column = body.columns.index(labels) if isinstance(labels, str) else 0 if labels else None
    column = _label_column(body) if labels is None else column
    if column is None:
        return None, body
    index = labels_in(body, column)
    if index.has_duplicates:
        repeated = a_few(index[index.duplicated()].unique())
        raise InputError(
            f"The row labels of '{body.name}' repeat: {repeated}.",
            "Make them unique, or name another column with `labels=`. For a long table, name its "
            "site, species and abundance columns with `long=`; if there are no labels, pass "
            "`labels=False`.",
        )
    # Any other column without a heading can only be the first, with R's row numbers.
    return index, body.take([j for j, name in enumerate(body.columns) if j != column and name])


def _label_column(body: Body) -> int | None:
    if len(body.columns) == 1 or body.has_index:
        return 0 if body.has_index else None
    cells, heading = body.column(0), body.columns[0]
    for j, name in enumerate(body.columns):
        if name.lower().startswith(("#", "clade")) and is_pipeline_heading(name):
            return j
    is_unique, is_numeric = (
        len(set(cells)) == len(cells),
        all(c == "" or is_number(c) for c in cells),
    )
    is_count = is_numeric and bool(
        (np.diff(np.sort([parse(cell, ".") for cell in cells])) == 1).all()
    )
    is_headed = is_label_heading(heading) or heading.startswith("#") or bool(SITE.match(heading))
    is_headed = is_headed or bool(is_pipeline_heading(heading))
    if (not heading and is_count) or (not is_headed and (is_numeric or not is_unique)):
        for j, name in enumerate(body.columns[1:], 1):
            if is_label_heading(name) and len(body.distinct(j)) == len(cells):
                return j
    if is_headed or not is_numeric or is_count or any(re.match(r"0\d", as_text(c)) for c in cells):
        return 0
    is_whole = is_unique and all(parse(cell, ".") % 1 == 0 for cell in cells)
    if is_whole:
        warn(
            f"Took the numbers in column '{heading}' of '{body.name}' as row labels.",
            "If they are data, pass `labels=False`.",
        )
    else:
        warn(
            f"Took column '{heading}' of '{body.name}' as data, so its rows have no labels and "
            "match by position.",
            "If it names the rows, pass `labels=True`; if not, `labels=False`.",
        )
    return 0 if is_whole else None


def without_totals(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Leave out a row or column that is headed "Total" and sums the others, with its companions."""

    def summaries_of(table: pd.DataFrame) -> list[np.ndarray]:
        return [
            np.array([bool(_SUMMARY.fullmatch(str(x))) for x in labels], bool)
            for labels in table.axes
        ]

    if not any(map(np.any, summaries_of(table))):
        return table
    numbers = table.select_dtypes("number")
    summaries, cells = summaries_of(numbers), values_of(numbers).astype(float)
    np.nan_to_num(cells if isinstance(cells, np.ndarray) else cells.data, copy=False)
    for axis, noun in enumerate(("row", "column")):
        if not summaries[axis].any() or (~summaries[axis]).sum() < 2 or summaries[1 - axis].all():
            continue
        values, own = cells.T if axis else cells, summaries[axis]
        picks = np.vstack([~own, np.flatnonzero(own)[:, None] == np.arange(len(own))])
        sums, *stated = (picks.astype(float) @ values)[:, ~summaries[1 - axis]]
        labels = numbers.axes[axis][own]
        if np.isclose(stated, sums, rtol=1e-3).all(axis=1).any():
            warn(f"Left out the {noun} {a_few(labels)} of '{name}', which sums up the others.")
            table = table.drop(labels, axis=axis)
        elif plain := [x for x in labels if re.fullmatch("totals?|sum", x, re.IGNORECASE)]:
            warn(f"Kept the {noun} {a_few(plain)} of '{name}' as data: it is not the others' sum.")
    return table
