"""Finds the species that belong to a taxon, by its name at any rank."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputTypeError
from ordination_xp.tables.lineages import are_lineages, split_lineage


def as_names(names: Any, option: str) -> list[str]:
    """Return one name, or several, as a list."""
    if isinstance(names, str):
        return [names]
    if isinstance(names, Mapping) or not np.iterable(names):
        raise InputTypeError(f"{option} takes a name or a list of names, not {names!r}.")
    return [str(name) for name in names]


def members_of(
    names: list[str], species: pd.Index, lineages: Mapping[Any, str] | None
) -> dict[str, np.ndarray]:
    """Return, for each name, a mask of the species that have it as their label or as a taxon.

    A name must match in full, but in any case. With a prefix, as in "g__Bacillus", it matches only
    at that rank. A genus also finds the labels that are binomials, such as "Carex nigra".
    """
    labels = [str(label) for label in species]
    if lineages:
        texts = [str(lineages.get(label, "")) for label in species]
    else:
        texts = labels if are_lineages(species) else [""] * len(labels)
    codes, distinct = pd.factorize(pd.Series(texts, dtype=object))  # many species share a lineage
    taxa = [{(one.rank, _plain(one.name)) for one in split_lineage(text)} for text in distinct]
    plain_labels = pd.Series([_plain(label) for label in labels], dtype=object)
    genera = plain_labels.str.partition(" ")[0]

    members = {}
    for name in names:
        wanted = next(reversed(split_lineage(name)), None)
        is_member = np.array(plain_labels == _plain(name))
        if wanted is not None and wanted.name:
            key = _plain(wanted.name)
            has_taxon = [
                any(
                    own == key and (not wanted.rank or rank in (wanted.rank, None))
                    for rank, own in one
                )
                for one in taxa
            ]
            is_member |= np.array(has_taxon)[codes] | np.array(genera == key)
        members[name] = is_member
    return members


def _plain(name: str) -> str:
    """Return a name without its case, its underscores, or the brackets of a contested name."""
    return " ".join(name.casefold().replace("_", " ").replace("[", "").replace("]", "").split())
