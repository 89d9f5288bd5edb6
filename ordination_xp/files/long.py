"""Long tables: one record for each species that a site holds."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.grid import check_cell_count
from ordination_xp.files.layouts import SITE, labels_in
from ordination_xp.files.values import Body, is_number

_SPECIES = re.compile(r"species|^spp?\b|tax(on|a)|otu|asv|feature|genus", re.IGNORECASE)
_AMOUNT = re.compile(
    r"abund|\bcounts?\b|cover|value|^n$|reads|freq|biomass|densit|number|individ", re.IGNORECASE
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
    free = [j for j, name in enumerate(body.columns) if name]
    roles: list[int | None] = []
    for pattern in (SITE, _SPECIES, _AMOUNT):
        named = [j for j in free if pattern.search(body.columns[j]) and j not in roles]
        roles.append(named[0] if len(named) == 1 else None)
    rest = [j for j in free if j not in roles]
    if None in roles and len(free) != 3:
        if long:
            raise InputError(
                f"Name the site, species and abundance columns of '{body.name}'", "with `long=`."
            )
        return None
    site, species, amount = (rest.pop(0) if role is None else role for role in roles)

    is_named, records = roles[0] is not None and roles[1] is not None, len(body.cells)
    distinct = max(len(set(body.cells[:, j])) for j in (site, species))
    has_amounts = 2 * sum(map(is_number, body.cells[:100, amount])) > min(records, 100)
    is_crossed = 4 * distinct <= 3 * records and not all(map(is_number, body.cells[:100, species]))
    if not (long or (has_amounts and distinct < records and (is_named or is_crossed))):
        return None
    if not is_named:
        warn(
            f"Read '{body.name}' as a long table, with sites in '{body.columns[site]}', species "
            f"in '{body.columns[species]}' and abundances in '{body.columns[amount]}'.",
            "If that is wrong, name the three in that order with `long=`.",
        )
    return [site, species, amount]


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
    again = np.flatnonzero(pd.Index(rows * len(species) + columns).duplicated())
    if again.size and not sum_repeats:
        raise InputError(
            f"Line {body.lines[again[0]]} of '{body.name}' lists '{keys[1][again[0]]}' in "
            f"'{keys[0][again[0]]}' again.",
            "To add such records up, pass `sum_repeats=True`.",
        )
    numbers = pd.to_numeric(amounts).to_numpy()
    values = np.zeros((len(sites), len(species)), dtype=numbers.dtype)
    np.add.at(values, (rows, columns), numbers)
    return pd.DataFrame(values, index=sites.rename(keys[0].name), columns=species.rename(None))
