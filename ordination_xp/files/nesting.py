"""Tables that list a clade beside its parts, as MetaPhlAn, HUMAnN and Kraken do."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.grid import refuse_sheet
from ordination_xp.files.matrix import Matrix, from_records
from ordination_xp.tables.frames import RANKS, lineage

_RANK = re.compile(r"([a-z])_{1,2}[^_]")
_NAMES = {name[0]: name for name in RANKS} | {"t": "strain"}
#: A level is complete if it holds every sample's total to within this share.
_TOLERANCE = 0.01


def one_level(table: Matrix, name: str, sheet: str | int | None) -> Matrix:
    """Keep the level that was asked for, or the deepest that accounts for all of each sample."""
    labels = table.rows.astype(str)
    mark = "|" if labels.str.contains("|", regex=False).any() else ";"
    paths = [tuple(part.strip() for part in label.split(mark)) for label in labels]
    is_ranked = any(len(path) > 1 and _RANK.match(path[0] + " ") for path in paths)
    if is_ranked and not table.taxonomy:
        table = dataclasses.replace(
            table, taxonomy=dict(zip(table.rows, map(lineage, paths), strict=True))
        )
    row_of = {path: i for i, path in enumerate(paths)}
    above = ((row_of.get(path[:k]) for k in range(len(path) - 1, 0, -1)) for path in paths)
    parents = np.array([next((i for i in rows if i is not None), -1) for rows in above])
    if (parents >= 0).any() and table.values.dtype == object:
        raise InputError(
            f"'{name}' lists clades beside their parts, and has text among its numbers."
        )
    amounts = _finite(table.values) if (parents >= 0).any() else None
    if amounts is None or not (mark == "|" or _holds_its_parts(amounts, parents)):
        refuse_sheet(sheet, name)
        return table

    def level(path: tuple[str, ...]) -> str:
        rank = _RANK.match(path[-1] + " ") if is_ranked else None
        return _NAMES.get(rank[1], rank[1]) if rank else f"level {len(path)}"

    levels, is_top = np.array([level(path) for path in paths]), parents < 0
    # What has no parts, such as "UNCLASSIFIED", belongs to every level.
    is_alone = is_top & ~np.isin(np.arange(len(paths)), parents)
    depths = pd.Series([len(path) for path in paths])[~is_alone].groupby(levels[~is_alone]).mean()
    members = {
        one: is_alone | ((levels == one) & (is_top | (levels[parents] != one)))
        for one in depths.sort_values(kind="stable").index
    }
    totals = is_top.astype(float) @ amounts
    shares = {
        one: np.divide(
            rows.astype(float) @ amounts, totals, out=np.ones(len(totals)), where=totals > 0
        )
        for one, rows in members.items()
    }
    complete = [one for one in members if np.abs(shares[one] - 1).max() <= _TOLERANCE]
    chosen = complete[-1] if complete else "top"
    if sheet is None:
        warn(
            f"'{name}' lists clades beside their parts. So as to count nothing twice, kept the "
            f"deepest level that is complete, '{chosen}'.",
            f"Choose among {a_few(members, 12)} with `sheet=`.",
        )
    elif (chosen := str(sheet)) not in members:
        raise InputError(f"'{name}' has no level '{sheet}', only {a_few(members, 12)}.")
    kept = np.flatnonzero(members.get(chosen, is_top))
    return dataclasses.replace(table, values=table.values[kept], rows=table.rows[kept])


def _finite(values: Any) -> Any:
    values = values.astype(float)
    np.nan_to_num(values if isinstance(values, np.ndarray) else values.data, False, 0, 0, 0)
    return values


def _holds_its_parts(amounts: Any, parents: np.ndarray) -> bool:
    """Tell clades from what could not be assigned further, which has a short lineage too."""
    parts = np.flatnonzero(parents >= 0)
    wholes, places = np.unique(parents[parts], return_inverse=True)
    adding = from_records(np.ones(len(parts)), places, parts, (len(wholes), len(parents)))
    excess = adding @ amounts - (1 + _TOLERANCE) * amounts[wholes]
    return bool(excess.max() <= 0 and len(wholes) > 1)
