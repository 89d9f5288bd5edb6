"""The shapes that a table comes in: wide, long, or with species as rows as QIIME writes it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.tables.files.grid import check_cell_count
from ordination_xp.tables.files.values import Body, as_text, is_number, parse
from ordination_xp.tables.intake import is_label_heading

_SITE = re.compile(r"site|sample|plot|station|relev|quadrat|locat", re.IGNORECASE)
_SPECIES = re.compile(r"species|^spp?\b|tax(on|a)|otu|asv|feature|genus", re.IGNORECASE)
_AMOUNT = re.compile(r"abund|count|cover|value|^n$|reads|freq|biomass|densit|number", re.IGNORECASE)
_FEATURES = re.compile(r"(otu|asv|feature)[ _.-]?(id|name)?s?", re.IGNORECASE)
_TAXONOMY = re.compile(r"taxonomy|taxon|consensus ?lineage", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe?|totaal):?", re.IGNORECASE)


def labels_in(body: Body, column: int) -> pd.Index:
    """Return a column as text labels, none of which may be blank."""
    labels = pd.Index(
        [as_text(cell) for cell in body.cells[:, column]], name=body.columns[column] or None
    )
    if (blank := np.flatnonzero(labels == "")).size:
        raise InputError(
            f"Line {body.lines[blank[0]]} of '{body.name}' has no label in its column {column + 1}."
        )
    return labels


def has_labels(body: Body) -> bool:
    """Say whether the first column names the rows, rather than measuring them."""
    cells, heading = body.cells[:, 0], body.columns[0]
    if len(body.columns) == 1:
        return False
    if (
        is_label_heading(heading)
        or heading.startswith("#")
        or not all(cell == "" or is_number(cell) for cell in cells)
    ):
        return True
    numbers = np.array([parse(cell, ".") for cell in cells])
    if len(set(cells)) < len(cells) or not (numbers % 1 == 0).all():
        return False
    if (
        not (np.diff(np.sort(numbers)) == 1).all()
        and not _SITE.search(heading)
        and not any(as_text(c).startswith("0") for c in cells)
    ):
        warn(
            f"Took the numbers in column '{heading}' of '{body.name}' as row labels. If they are data, pass labels=False."
        )
    return True


def unique_labels(body: Body) -> pd.Index:
    """Return the first column as row labels."""
    labels = labels_in(body, 0)
    if labels.has_duplicates:
        raise InputError(
            f"The row labels of '{body.name}' repeat: {a_few(labels[labels.duplicated()].unique())}. "
            "Make them unique. For a long table, name its site, species and abundance columns "
            "with long=; if the first column is data, pass labels=False."
        )
    return labels


def long_columns(body: Body, long: Sequence[str] | bool | None) -> list[int] | None:
    """Return which columns hold site, species and abundance, if the table is a long one."""
    if long is False:
        return None
    if long is not None and long is not True:
        if len(long) != 3 or len(set(long) & set(body.columns)) != 3:
            raise InputError(
                f"long must name the site, species and abundance columns among {a_few(body.columns)}."
            )
        return [body.columns.index(name) for name in long]
    if len(body.columns) == 4 and body.columns[0] == "":  # R's row numbers
        return (found := long_columns(body.take([1, 2, 3]), long)) and [j + 1 for j in found]
    if len(body.columns) != 3:
        if long:
            raise InputError(
                f"'{body.name}' has more than three columns: name the three with long=."
            )
        return None

    def named(pattern: re.Pattern[str], among: list[int]) -> list[int]:
        return [j for j in among if pattern.search(body.columns[j])]

    amount = (named(_AMOUNT, [2, 1, 0]) or [2])[0]
    keys = [j for j in range(3) if j != amount]
    if keys[0] in named(_SPECIES, keys) or (named(_SITE, keys) == keys[1:]):
        keys.reverse()
    sites, species = (len(set(body.cells[:, j])) for j in keys)
    is_named = bool(named(_SPECIES, keys) and named(_SITE, keys))
    has_amounts = 2 * sum(map(is_number, body.cells[:100, amount])) > len(body.cells[:100])
    repeats = max(sites, species) < len(body.cells) and (
        is_named or 4 * max(sites, species) <= 3 * len(body.cells)
    )
    is_paired = is_named or not all(map(is_number, body.cells[:100, keys[1]]))
    return [*keys, amount] if long or (has_amounts and repeats and is_paired) else None


def widen(body: Body, amounts: "pd.Series[float]", sum_repeats: bool) -> pd.DataFrame:
    """Turn records of site, species and abundance into a table; what is not listed is 0."""
    keys = labels_in(body, 0), labels_in(body, 1)
    (rows, sites), (columns, species) = (pd.factorize(labels) for labels in keys)
    check_cell_count(len(sites) * len(species), body.name)
    if amounts.dtype.kind not in "iuf":
        text = np.array(
            [[False, False, cell != "" and not is_number(cell)] for cell in body.cells[:, 2]]
        )
        if text.any():
            raise InputError(f"'{body.name}' has {body.first(text)}, which is no abundance.")
    if (
        not sum_repeats
        and (again := np.flatnonzero(pd.Index(rows * len(species) + columns).duplicated())).size
    ):
        raise InputError(
            f"Line {body.lines[again[0]]} of '{body.name}' lists '{keys[1][again[0]]}' in "
            f"'{keys[0][again[0]]}' again. To add such records up, pass sum_repeats=True."
        )
    numbers = pd.to_numeric(amounts).to_numpy()
    values = np.zeros((len(sites), len(species)), dtype=numbers.dtype)
    np.add.at(values, (rows, columns), numbers)
    return pd.DataFrame(values, index=sites.rename(keys[0].name), columns=species.rename(None))


def is_otu_table(body: Body) -> bool:
    """Recognise the header of an OTU table: "#OTU ID", or such a heading and a taxonomy column."""
    heading = body.columns[0]
    return bool(_FEATURES.fullmatch(heading.lstrip("# "))) and (
        heading.startswith("#") or bool(taxonomy_columns(body))
    )


def taxonomy_columns(body: Body) -> list[int]:
    """Return the columns that describe species, in a table that has those as rows."""
    return [j for j, name in enumerate(body.columns) if j > 0 and _TAXONOMY.fullmatch(name)]


def without_totals(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Leave out a last row or column that is headed "Total" and holds the sum of the others."""
    for axis, noun in enumerate(("row", "column")):
        label, numbers = table.axes[axis][-1], table.select_dtypes("number")
        if (
            _TOTAL.fullmatch(str(label))
            and label in numbers.axes[axis]
            and numbers.shape[axis] > 2
            and numbers.size
        ):
            values = np.moveaxis(numbers.to_numpy(float), axis, 0)
            if (
                np.isclose(np.nansum(values[:-1], axis=0), values[-1], rtol=1e-3)
                | np.isnan(values[-1])
            ).all():
                warn(f"Left out the {noun} '{label}' of '{name}', which is the sum of the others.")
                table = table.drop(label, axis=axis)
    return table
