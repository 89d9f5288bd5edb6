"""What to call the points of a figure: informative, short, and different from each other."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ordination_xp.tables.labels import Labels
from ordination_xp.tables.lineages import informative_names, told_apart

#: The most characters in a label.
_LONGEST = 34
#: A taxonomic lineage: ranks with prefixes ("k__Bacteria|p__..."), or with two semicolons.
_LINEAGE = re.compile(r".*(?:__.*[;|]|;.*;).*")
#: An identifier that tells a reader nothing: a word with a digit ("OTU12", a hash), or DNA.
_CODE = re.compile(r"\S*\d\S*|[ACGT]{20,}")


def names_of(species: Labels) -> "pd.Series[str]":
    """Name each taxon that has only a code, or a whole lineage, by its last informative rank."""
    identifiers = pd.Series(species.index.map(str), species.index)
    names = identifiers.copy()
    is_lineage = identifiers.str.fullmatch(_LINEAGE)
    if is_lineage.any():
        paths = [informative_names(text) or (text,) for text in identifiers[is_lineage]]
        names[is_lineage] = told_apart(paths)
    if species.lineages:
        is_coded = identifiers.str.fullmatch(_CODE) & ~is_lineage
        names[is_coded] = _last_ranks(identifiers[is_coded], species.lineages)

    # Taxa that share a name get a suffix: their identifier, or its start if it is long. Where that
    # does not tell them apart, they get their position in the table.
    suffixes = identifiers.where(identifiers.str.len() <= 10, identifiers.str[:5])
    numbers = pd.Series(range(1, len(names) + 1), names.index).map("no. {}".format)
    suffixes = suffixes.mask(is_lineage | (names + suffixes).duplicated(keep=False), numbers)
    return names.mask(names.duplicated(keep=False), names + " " + suffixes)


def _last_ranks(codes: "pd.Series[str]", lineages: Mapping[Any, str]) -> list[str]:
    """Return the last informative rank of each taxon's lineage, or its code if there is none."""
    texts = codes.index.map(lineages.get)
    last_rank = {}
    for text in set(texts):  # many taxa share a lineage, which is parsed only once
        if isinstance(text, str):
            last_rank[text] = next(reversed(informative_names(text)), "")
    return [last_rank.get(text) or code for text, code in zip(texts, codes, strict=True)]


def shortened(names: list[str]) -> list[str]:
    """Cut long names in the middle; or, where that makes some alike, around their difference."""
    whole = pd.Series(names, dtype=object)
    short = whole.map(lambda name: _cut(name, len(name)))
    for _, alike in whole[short.duplicated(keep=False)].groupby(short):
        end = _common_prefix_length(alike) + _LONGEST // 3
        short[alike.index] = [_cut(name, end) for name in alike]
    # Names that are still alike are left whole.
    return short.mask(short.duplicated(keep=False), whole).tolist()


def _common_prefix_length(names: Iterable[str]) -> int:
    """Count the leading characters that all the names share."""
    length = 0
    for letters in zip(*names, strict=False):
        if len(set(letters)) > 1:
            break
        length += 1
    return length


def _cut(name: str, end: int) -> str:
    """Shorten a long name to its start and the characters just before position `end`."""
    if len(name) <= _LONGEST:
        return name
    half = _LONGEST // 2
    end = min(end, len(name))
    start = max(half, end - half + 1)
    short = f"{name[:half]}…{name[start:end]}"
    if end < len(name):
        short += "…"
    return short


def as_levels(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Return a factor in the order of its own categories, or else with "c2" before "c10"."""
    factor = column.astype("category").cat.remove_unused_categories()
    levels = factor.cat.categories
    # Only an alphabetical order is replaced, since any other was chosen by the user.
    if factor.cat.ordered or levels.inferred_type != "string" or not levels.is_monotonic_increasing:
        return factor
    padded = levels.str.replace(r"\d+", lambda number: number[0].zfill(20), regex=True)
    return factor.cat.reorder_categories(levels[padded.argsort()])


#: What the axes of a method are called, where that is not its function's name in capitals.
_AXIS_NAMES = {
    "between": "Between-groups",
    "coca": "CO-CA",
    "coinertia": "Co-inertia",
    "dbrda": "dbRDA",
    "dc_ca": "dc-CA",
    "dc_pca": "dc-PCA",
    "decentred_ca": "Decentred CA",
    "discriminant": "Discriminant",
    "dpcoa": "DPCoA",
    "duality_diagram": "Principal",
    "fuzzy_ca": "Fuzzy CA",
    "fuzzy_pca": "Fuzzy PCA",
    "hill_smith": "Hill–Smith",
    "mixed": "Mixed-data",
    "nonsymmetric_ca": "NSCA",
    "pcoa": "PCoA",
    "residual": "Residual",
    "within": "Within-groups",
}


def axis_name(method: str, number: int) -> str:
    """Name a method's axis, counted from 1, as in "CCA axis 1"."""
    return f"{_AXIS_NAMES.get(method, method.upper().replace('_', '-'))} axis {number}"
