"""Long tables: one record for each species that a site holds."""

import re
from collections.abc import Sequence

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
#: A wider table is not taken for a long one unless the user says so.
_MOST_COLUMNS = 200
#: So many records are enough to tell what a column holds.
_SAMPLE_SIZE = 100
_ID_SUFFIX = r"([ _.]?(id|name|code|no|nr|number))?"
#: For the site, the species and the abundance: the whole headings that leave no doubt, and the
#: words that make a heading likely.
_ROLES = [
    (
        re.compile(
            rf"(site|sample|plot|station|relev.|quadrat|location|transect|trap){_ID_SUFFIX}",
            re.IGNORECASE,
        ),
        SITE,
    ),
    (
        re.compile(
            rf"(species|spp?|taxon|taxa|otu|asv|feature|scientific){_ID_SUFFIX}", re.IGNORECASE
        ),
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
#: The headings of columns that may tell apart several samples of one site.
_OCCASION = re.compile(
    r"date|year|month|day|time|visit|season|survey|census|replicate|sub-?plot", re.IGNORECASE
)


def long_columns(body: Body, long: Sequence[str] | bool | None) -> list[int] | None:
    """Return which columns hold site, species and abundance, or None if the table is not long.

    `long` names the three, or says whether the table is long; with None that is inferred too.
    """
    if long is False:
        return None
    if long is not None and long is not True:
        if len(long) != 3 or len(set(long) & set(body.columns)) != 3:
            raise InputError(
                f"The columns are {a_few(body.columns)}.",
                "`long=` must name the site, species and abundance.",
            )
        return [body.columns.index(name) for name in long]

    # A first column without a heading holds R's row numbers.
    columns = [j for j, name in enumerate(body.columns) if name]
    if body.has_index or (len(columns) > _MOST_COLUMNS and not long):
        return None
    candidates, is_named = _candidates(body, columns)
    if not all(candidates):
        if long:
            raise InputError(
                f"Name the site, species and abundance columns of '{body.name}'", "with `long=`."
            )
        return None

    sites, species, amounts = candidates
    head = body.where(np.arange(len(body.table)) < _SAMPLE_SIZE)
    numeric_amounts = [j for j in amounts if _holds_amounts(head.column(j))]
    if not long and not (numeric_amounts and _labels_repeat(body, head, candidates, is_named)):
        return None
    rivals = [j for group in (sites, species, numeric_amounts) if len(group) > 1 for j in group]
    if rivals:
        raise InputError(
            f"'{body.name}' seems to be a long table, but "
            f"{a_few(body.columns[j] for j in rivals)} could have the same role.",
            "Name its site, species and abundance columns with `long=`.",
        )
    roles = [sites[0], species[0], (numeric_amounts or amounts)[0]]
    _warn_of_guess(body, roles, [j for j in columns if j not in roles], is_named)
    return roles


def _candidates(body: Body, columns: list[int]) -> tuple[list[list[int]], bool]:
    """Return the columns that may hold the site, the species and the abundance, by their headings.

    The flag says whether the headings pointed to both the site and the species.
    """
    candidates = []
    remaining = columns
    for sure, likely in _ROLES:
        matching = [j for j in remaining if likely.search(body.columns[j])]
        best = [j for j in matching if sure.fullmatch(body.columns[j])] or matching
        candidates.append(best)
        remaining = [j for j in remaining if j not in best]
    is_named = all(candidates[:2])
    # Of just three columns, those with other headings take the open roles in their order.
    if len(columns) == 3 and max(map(len, candidates)) < 2:
        for group in candidates:
            if not group:
                group.append(remaining.pop(0))
    return candidates, is_named


def _labels_repeat(body: Body, head: Body, candidates: list[list[int]], is_named: bool) -> bool:
    """Say whether sites and species repeat as in a long table. `head` has its first records."""
    sites, species, _ = candidates
    n_records = len(body.table)
    n_distinct = max(len(body.distinct(j)) for j in (*sites, species[0]))
    if is_named:
        return n_distinct < n_records
    # Without such headings it takes more: a quarter must be repeats, and the species not numbers.
    return 4 * n_distinct <= 3 * n_records and not all(map(is_number, head.column(species[0])))


def _warn_of_guess(body: Body, roles: list[int], others: list[int], is_named: bool) -> None:
    """Say how a table was read, if its headings leave doubt or if occasions were pooled."""
    site, species, amount = (body.columns[j] for j in roles)
    is_clear = not others or all(
        sure.fullmatch(body.columns[j]) for (sure, _), j in zip(_ROLES, roles, strict=True)
    )
    occasions = [
        body.columns[j]
        for j in others
        if _OCCASION.search(body.columns[j]) and _varies_within_sites(body, j, roles[0])
    ]
    if is_named and is_clear and not occasions:
        return
    cause = (
        f"Read '{body.name}' as a long table, with sites in '{site}', species in '{species}' and "
        f"abundances in '{amount}'."
    )
    if occasions:
        cause += f" Records that differ in {a_few(occasions)} count as one site."
    warn(cause, "If that is wrong, name the three in that order with `long=`.")


def _varies_within_sites(body: Body, column: int, site_column: int) -> bool:
    pairs = body.table.iloc[:, [site_column, column]].drop_duplicates()
    return len(pairs) > len(body.distinct(site_column))


def _holds_amounts(cells: np.ndarray) -> bool:
    """Say whether more than half of some cells are numbers or cover codes."""
    return 2 * sum(is_number(cell) or are_codes([cell]) for cell in cells) > len(cells)


def widen(body: Body, amounts: "pd.Series[float]", sum_repeats: bool, sparse: bool | str) -> Matrix:
    """Turn records into a table of sites × species, in which what is not listed is 0.

    `body` has the columns site, species and abundance, and `amounts` is the last of them, parsed.
    """
    rows, sites = _numbered(body, 0)
    columns, species = _numbered(body, 1)
    if amounts.dtype.kind not in "iuf":
        _refuse_text_amounts(body)
    numbers = pd.to_numeric(amounts).to_numpy()
    shape = (len(sites), len(species))
    # Each record's position in the flattened table.
    cells = rows.astype(np.int64) * len(species) + columns
    if not sum_repeats and _has_repeats(cells):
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


def _refuse_text_amounts(body: Body) -> None:
    """Name the first abundance that is neither a number nor blank, if there is one."""
    cells = body.column(2)
    is_text = np.array([cell != "" and not is_number(cell) for cell in cells])
    if is_text.any():
        cell = body.first(np.outer(is_text, [False, False, True]))  # a mask of the third column
        hint = COVER_HINT if are_codes(cells[is_text]) else ""
        raise InputError(f"'{body.name}' has {cell}, which is no abundance.", hint)


def _has_repeats(positions: np.ndarray) -> bool:
    """Say whether a position occurs twice. Sorting in the smallest type takes the least memory."""
    in_order = np.sort(positions.astype(np.min_scalar_type(positions.max())))
    return not np.diff(in_order).all()


def _numbered(body: Body, column: int) -> tuple[np.ndarray, pd.Index]:
    """Return a number for each label, in the order of first appearance, and the labels."""
    codes = pd.factorize(body.table.iloc[:, column], use_na_sentinel=False)[0]
    # Codes are given in order, so a cell is new where their running maximum rises.
    is_first = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
    # Cells that differ, such as 7 and "7", may still be one label.
    label_of_code, labels = pd.factorize(labels_in(body.take([column]).where(is_first), 0))
    if (alike := look_alike(labels)).any():
        warn(f"{a_few(labels[alike])} in '{body.name}' {DIFFER_LITTLE}.")
    return label_of_code.astype(np.int32)[codes], labels.rename(body.columns[column])
