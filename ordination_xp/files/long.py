"""Long tables: one record for each species that a site holds."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import Body, is_number
from ordination_xp.files.grid import check_cell_count
from ordination_xp.files.layouts import SITE, labels_in
from ordination_xp.files.matrix import Matrix, from_records, wants_sparse
from ordination_xp.tables.cover import COVER_HINT, are_codes
from ordination_xp.tables.spelling import DIFFER_LITTLE, look_alike

_SPECIES = re.compile(r"species|^spp?\b|tax(on|a)|otu|asv|feature|genus|scientific", re.IGNORECASE)
_AMOUNT = re.compile(
    r"abund|(\b|_)counts?(\b|_)|cover|value|^n(_|$)|reads|freq|biomass|densit|number|individ",
    re.IGNORECASE,
)
_MOST_COLUMNS = 200
_TAG = r"([ _.]?(id|name|code|no|nr|number))?"
#: For each role, the names that leave no doubt, and what a name for it may have in it.
_ROLES = [
    (
        re.compile(
            rf"(site|sample|plot|station|relev.|quadrat|location|transect|trap){_TAG}",
            re.IGNORECASE,
        ),
        SITE,
    ),
    (
        re.compile(rf"(species|spp?|taxon|taxa|otu|asv|feature|scientific){_TAG}", re.IGNORECASE),
        _SPECIES,
    ),
    (
        re.compile(
            r"abundance|counts?|cover([ _]?code)?|value|n|reads|biomass|density|individuals",
            re.IGNORECASE,
        ),
        _AMOUNT,
    ),
]
_OCCASION = re.compile(
    r"date|year|month|day|time|visit|season|survey|census|replicate|sub-?plot", re.IGNORECASE
)


def long_columns(body: Body, long: Sequence[str] | bool | None) -> list[int] | None:
    """Return which columns hold site, species and abundance, if the table is a long one."""
    if long is False:
        return None
    if long is not None and long is not True:
        if len(long) != 3 or len(set(long) & set(body.columns)) != 3:
            known = a_few(body.columns)
            raise InputError(
                f"The columns are {known}.", "`long=` must name the site, species and abundance."
            )
        return [body.columns.index(name) for name in long]

    # A first column without a heading holds R's row numbers.
    free, records = [j for j, name in enumerate(body.columns) if name], len(body.table)
    if body.has_index or (len(free) > _MOST_COLUMNS and not long):
        return None
    options: list[list[int]] = []
    for sure, likely in _ROLES:
        left = [j for j in free if not any(j in earlier for earlier in options)]
        named = [j for j in left if likely.search(body.columns[j])]
        options.append([j for j in named if sure.fullmatch(body.columns[j])] or named)
    rest, is_named = [j for j in free if not any(j in own for own in options)], all(options[:2])
    if len(free) == 3 and max(map(len, options)) < 2:
        options = [own or [rest.pop(0)] for own in options]
    if not all(options):
        if long:
            raise InputError(
                f"Name the site, species and abundance columns of '{body.name}'", "with `long=`."
            )
        return None

    site, species, amount = (own[0] for own in options)
    head = body.where(np.arange(records) < 100)
    distinct = max(len(body.distinct(j)) for j in (*options[0], species))
    amounts = [j for j in options[2] if 2 * sum(map(_is_amount, head.column(j))) > len(head.table)]
    is_crossed = 4 * distinct <= 3 * records and not all(map(is_number, head.column(species)))
    if not (long or (amounts and distinct < records and (is_named or is_crossed))):
        return None
    amount = (amounts or [amount])[0]
    if several := [j for own in (*options[:2], amounts) if len(own) > 1 for j in own]:
        raise InputError(
            f"'{body.name}' seems to be a long table, but "
            f"{a_few(body.columns[j] for j in several)} could have the same role.",
            "Name its site, species and abundance columns with `long=`.",
        )
    roles = [site, species, amount]
    spare = [j for j in free if j not in roles]
    is_clear = not spare or all(
        sure.fullmatch(body.columns[j]) for (sure, _), j in zip(_ROLES, roles, strict=True)
    )
    occasions = [
        body.columns[j]
        for j in spare
        if _OCCASION.search(body.columns[j])
        and len(body.table.iloc[:, [site, j]].drop_duplicates()) > len(body.distinct(site))
    ]
    if not is_named or not is_clear or occasions:
        pooled = f" Records that differ in {a_few(occasions)} count as one site." * bool(occasions)
        warn(
            f"Read '{body.name}' as a long table, with sites in '{body.columns[site]}', species "
            f"in '{body.columns[species]}' and abundances in '{body.columns[amount]}'.{pooled}",
            "If that is wrong, name the three in that order with `long=`.",
        )
    return roles


def _is_amount(cell: Any) -> bool:
    return is_number(cell) or are_codes([cell])


def widen(body: Body, amounts: "pd.Series[float]", sum_repeats: bool, sparse: bool | str) -> Matrix:
    """Turn records of site, species and abundance into a table; what is not listed is 0."""
    (rows, sites), (columns, species) = _numbered(body, 0), _numbered(body, 1)
    if amounts.dtype.kind not in "iuf":
        cells = body.column(2)
        if (text := np.array([cell != "" and not is_number(cell) for cell in cells])).any():
            cell = body.first(np.outer(text, [False, False, True]))
            raise InputError(
                f"'{body.name}' has {cell}, which is no abundance.",
                COVER_HINT * are_codes(cells[text]),
            )
    shape, numbers = (len(sites), len(species)), pd.to_numeric(amounts).to_numpy()
    cells = rows.astype(np.int64) * len(species) + columns
    if (
        not sum_repeats
        and not np.diff(np.sort(cells.astype(np.min_scalar_type(cells.max())))).all()
    ):
        again = np.argmax(pd.Index(cells).duplicated())
        raise InputError(
            f"Line {body.lines[again]} of '{body.name}' lists '{species[columns[again]]}' in "
            f"'{sites[rows[again]]}' again.",
            "To add such records up, pass `sum_repeats=True`.",
        )
    if wants_sparse(sparse, shape[0] * shape[1], len(cells)):
        return Matrix(from_records(numbers, rows, columns, shape), sites, species.rename(None))
    check_cell_count(shape[0] * shape[1], body.name)
    values = np.zeros(shape, numbers.dtype)
    np.add.at(values.reshape(-1), cells, numbers)
    return Matrix(values, sites, species.rename(None))


def _numbered(body: Body, column: int) -> tuple[np.ndarray, pd.Index]:
    """Return a number for each label, in the order of first appearance, and the labels."""
    codes = pd.factorize(body.table.iloc[:, column], use_na_sentinel=False)[0]
    is_first = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
    again, labels = pd.factorize(labels_in(body.take([column]).where(is_first), 0))
    if (alike := look_alike(labels)).any():
        warn(f"{a_few(labels[alike])} in '{body.name}' {DIFFER_LITTLE}.")
    return again.astype(np.int32)[codes], labels.rename(body.columns[column])
