"""What to call the points of a figure: informative, short, and different from each other."""

import itertools
import re
from typing import Any

import pandas as pd

from ordination_xp.tables.labels import Labels
from ordination_xp.tables.lineages import informative_names, told_apart

_LONGEST = 34
_LINEAGE = re.compile(r".*(?:__.*[;|]|;.*;).*")
#: A number with perhaps a prefix, a hash, or a sequence.
_CODE = re.compile(r"\S*\d\S*|[ACGT]{20,}")


def names_of(species: Labels) -> "pd.Series[str]":
    """Name each taxon that has only a code, or a whole lineage, by its last informative rank."""
    own, lineages = pd.Series(species.index.map(str), species.index), species.lineages or {}
    is_lineage = own.str.fullmatch(_LINEAGE)
    paths = [informative_names(text) or (text,) for text in own[is_lineage]]
    names = own.copy()
    names[is_lineage] = told_apart(paths) if paths else []
    if lineages:
        is_coded = own.str.fullmatch(_CODE) & ~is_lineage
        texts = own.index[is_coded].map(lineages.get)
        last = {
            text: next(reversed(informative_names(text)), "")
            for text in set(texts)
            if isinstance(text, str)
        }
        names[is_coded] = [
            last.get(t) or code for t, code in zip(texts, own[is_coded], strict=True)
        ]
    codes = own.where(own.str.len() <= 10, own.str[:5])
    numbers = pd.Series(range(1, len(own) + 1), own.index).map("no. {}".format)
    codes = codes.mask(is_lineage | (names + codes).duplicated(keep=False), numbers)
    return names.mask(names.duplicated(keep=False), names + " " + codes)


def shortened(names: list[str]) -> list[str]:
    """Cut long names in the middle; or, where that makes some alike, around their difference."""
    whole = pd.Series(names, dtype=object)
    short = whole.map(lambda name: _cut(name, len(name)))
    for _, alike in whole[short.duplicated(keep=False)].groupby(short):
        first = len(
            list(itertools.takewhile(lambda at: len(set(at)) == 1, zip(*alike, strict=False)))
        )
        short[alike.index] = [_cut(name, first + _LONGEST // 3) for name in alike]
    return short.mask(short.duplicated(keep=False), whole).tolist()


def _cut(name: str, end: int) -> str:
    if len(name) <= _LONGEST:
        return name
    head, end = _LONGEST // 2, min(end, len(name))
    return f"{name[:head]}…{name[max(head, end - head + 1) : end]}{'…' * (end < len(name))}"


def as_levels(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Return a factor in the order of its own categories, or else with "c2" before "c10"."""
    factor = column.astype("category").cat.remove_unused_categories()
    levels = factor.cat.categories
    if factor.cat.ordered or levels.inferred_type != "string" or not levels.is_monotonic_increasing:
        return factor
    padded = levels.str.replace(r"\d+", lambda number: number[0].zfill(20), regex=True)
    return factor.cat.reorder_categories(levels[padded.argsort()])
