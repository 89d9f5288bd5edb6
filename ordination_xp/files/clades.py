"""Files that list a clade beside its parts, as those of MetaPhlAn, HUMAnN and Kraken do."""

import dataclasses

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import spread_sample
from ordination_xp.files.grid import refuse_sheet
from ordination_xp.files.matrix import Matrix
from ordination_xp.tables.clades import Clades, Path, path_of
from ordination_xp.tables.frames import Taxonomy, lineage
from ordination_xp.tables.lineages import are_lineages, names_by_rank, split_lineage

#: A level of HUMAnN is complete if it holds every sample's total to within this share.
_TOLERANCE = 0.01


def without_double_counts(table: Matrix, name: str, sheet: str | int | None) -> Matrix:
    """Return a table, whose rows are species, in which each read counts once.

    If the rows are labelled by lineages, those become its taxonomy. `sheet` asks for the rows of
    one level alone.
    """
    labels = table.rows.astype(str)
    has_lineage_labels = are_lineages(spread_sample(labels))
    # We write "Feature ID" and a taxonomy, in tables that already list each read only once.
    is_ours = table.rows.name == "Feature ID" and bool(table.taxonomy)
    has_bars = bool(labels.str.contains("|", regex=False).any())
    if has_lineage_labels and not table.taxonomy:
        texts = [
            lineage(part.strip() for part in label.replace("|", ";").split(";")) for label in labels
        ]
        table = dataclasses.replace(table, taxonomy=Taxonomy(zip(table.rows, texts, strict=True)))

    lineages = None
    if has_lineage_labels:
        lineages = list(labels)
    elif table.taxonomy and len(set(table.taxonomy.values())) == len(labels):
        lineages = [table.taxonomy.get(row, "") for row in table.rows]
    if is_ours or (lineages is None and not has_bars):
        refuse_sheet(sheet, name)
        return table

    if lineages is None:  # HUMAnN lists a function, and then "function|species" for its parts
        paths: list[Path] = [tuple(label.split("|")) for label in labels]
    else:
        paths = [path_of(text) for text in lineages]
    clades = _clades(paths, table, name)
    if clades is None or not (lineages is None or clades.are_cumulative(lineages)):
        refuse_sheet(sheet, name)
        return table

    levels = _levels(paths, lineages, clades)
    if sheet is not None:
        if str(sheet) not in levels:
            raise InputError(f"'{name}' has no level '{sheet}', only {a_few(levels, 12)}.")
        return table.with_rows(np.flatnonzero(levels[str(sheet)]))
    if lineages is None:
        table, action = _deepest_complete_level(table, clades, levels)
    else:
        table, action = _own_reads(table, clades, levels)
    warn(
        f"'{name}' lists clades beside their parts. So as to count nothing twice, {action}.",
        f"Choose among {a_few(levels, 12)} with `sheet=`.",
    )
    return table


def _clades(paths: list[Path], table: Matrix, name: str) -> Clades | None:
    if table.values.dtype != object:
        return Clades.of(paths, table.values)
    if Clades.of(paths, np.zeros((len(paths), 1))) is not None:
        raise InputError(
            f"'{name}' lists clades beside their parts, and has text among its numbers."
        )
    return None


def _levels(paths: list[Path], lineages: list[str] | None, clades: Clades) -> dict[str, np.ndarray]:
    """Return, for each level from the top down, which rows belong to it."""
    names = pd.Series([f"level {len(path)}" for path in paths], dtype=object)
    if lineages is not None:
        ranks = _last_ranks(paths, lineages)
        names = ranks.where(ranks != "", names)
    level_of, parents = names.to_numpy(), clades.parents
    depths = pd.Series([len(path) for path in paths])
    is_top = (parents < 0) | (depths.to_numpy()[parents] == 0)
    # What has no parts, such as "UNCLASSIFIED", belongs to every level.
    is_alone = is_top & ~np.isin(np.arange(len(paths)), parents)
    is_first_of_level = is_top | (level_of[parents] != level_of)
    is_listed = ~is_alone & (depths > 0)
    order = depths[is_listed].groupby(level_of[is_listed]).mean().sort_values(kind="stable").index
    return {level: is_alone | ((level_of == level) & is_first_of_level) for level in order}


def _last_ranks(paths: list[Path], lineages: list[str]) -> "pd.Series[str]":
    """Return the rank at which each lineage ends, or "" if that is unknown."""
    last = [
        split_lineage(text)[len(path) - 1].rank if path else None
        for path, text in zip(paths, lineages, strict=True)
    ]
    if any(last):
        return pd.Series([rank or "" for rank in last], dtype=object)
    # Without prefixes, a depth has the rank that its named taxa have.
    names = names_by_rank(lineages)
    rank_of_depth: dict[int, str] = {}
    for path, row in zip(paths, names.itertuples(index=False), strict=True):
        for rank, name in zip(names.columns, row, strict=True):
            if path and name == path[-1]:
                rank_of_depth[len(path)] = rank
    return pd.Series([rank_of_depth.get(len(path), "") for path in paths], dtype=object)


def _own_reads(table: Matrix, clades: Clades, levels: dict[str, np.ndarray]) -> tuple[Matrix, str]:
    """Leave each clade only the reads that stop there. Also say what was done."""
    values, needed = clades.own_amounts(table.values)
    if "strain" in levels and "species" in levels and not levels["strain"][needed].all():
        # MetaPhlAn 2 resolves only some species into strains, and those add nothing to them.
        is_kept = ~levels["strain"] | levels["species"]
        kept = np.flatnonzero(is_kept)
        places = np.cumsum(is_kept) - 1
        parents = np.where(clades.parents[kept] < 0, -1, places[clades.parents[kept]])
        others = {level: rows[kept] for level, rows in levels.items() if level != "strain"}
        return _own_reads(table.with_rows(kept), Clades(parents, clades.amounts[kept]), others)
    table = dataclasses.replace(table, values=values).with_rows(needed)
    for level, rows in reversed(levels.items()):
        if rows[needed].all():
            return table, f"kept the deepest level that is complete, '{level}'"
    return table, "each clade kept only the reads that none of its parts has"


def _deepest_complete_level(
    table: Matrix, clades: Clades, levels: dict[str, np.ndarray]
) -> tuple[Matrix, str]:
    """Choose one level of HUMAnN, in which the parts of a pathway need not add up to it."""
    is_top = clades.parents < 0
    totals = is_top.astype(float) @ clades.amounts
    chosen, rows = "top", is_top
    for level, members in levels.items():
        if np.allclose(members.astype(float) @ clades.amounts, totals, rtol=_TOLERANCE, atol=0):
            chosen, rows = level, members
    return (
        table.with_rows(np.flatnonzero(rows)),
        f"kept the deepest level that is complete, '{chosen}'",
    )
