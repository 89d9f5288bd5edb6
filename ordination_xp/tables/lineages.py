"""What a lineage says at each rank, and `aggregate`, which adds up the species of one."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, InputTypeError, a_few, check_choice, warn
from ordination_xp.keywords import public
from ordination_xp.tables.community import Cells, Community
from ordination_xp.tables.frames import RANKS, Taxonomy

_PREFIX = re.compile(r"(?:([dkpcofgst])|D_(\d+)|sk)__(.*)|([dkpcofgs]):(.+)")
_NO_NAME = re.compile(
    r"[\W_]*|na|nan|none|sp\.?|other|.*(unclassified|uncultured|unidentified|unassigned|unknown|metagenome|"
    r"incertae.sedis|ambiguous.taxa).*",
    re.IGNORECASE,
)


def names_in(lineage: str, ranks: tuple[str, ...] = ()) -> list[str]:
    """Return a name for each of `RANKS`, and last the strain; blank where none is informative."""
    names, by_letter = [""] * (len(RANKS) + 1), {rank[0]: i for i, rank in enumerate([*RANKS, "t"])}
    parts = [part.strip() for part in re.split(r"[;|]|,(?=[dkpcofgs]:)", str(lineage))]
    for i, part in enumerate(parts[1:] if parts[0].lower() == "root" else parts):
        # Without a prefix, lineages go by their columns, or else run from the kingdom down.
        place = RANKS.index(ranks[i]) if i < len(ranks) else i + 1
        if prefix := _PREFIX.fullmatch(part):
            place = by_letter.get(prefix[1] or prefix[4], int(prefix[2] or -1) + 1)
            part = prefix[3] or prefix[5] or ""
        if place < len(names) and not _NO_NAME.fullmatch(part):
            names[place] = part.strip()
    *_, genus, species, _strain = names
    if genus and species[:1].islower():
        names[-2] = f"{genus} {species}"
    return names


def told_apart(paths: list[tuple[str, ...]]) -> list[str]:
    """Name each path by its last part, and by as many of its ancestors as it takes."""
    labels = pd.Series([path[-1] for path in paths], dtype=object)
    for depth in range(2, max(map(len, paths)) + 1):
        for i in np.flatnonzero(labels.duplicated(keep=False)):
            above = ", ".join(paths[i][-2 : -depth - 1 : -1])
            labels[i] = f"{paths[i][-1]} ({above})" if above else paths[i][-1]
    return labels.tolist()


@public
def aggregate(community: Any, by: str | Mapping[Any, Any]) -> Any:
    """Add up the species of each taxon, or of each group.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
    by : str, or a mapping or series from species to groups
        A rank of `community.attrs["taxonomy"]`, such as "genus". Taxa without a name at that rank
        are kept apart by their parent, as "unassigned Lachnospiraceae". Species that a mapping
        lacks stay as they are, with a warning.

    Examples
    --------
    >>> ox.aggregate(ox.datasets.gut().community, "phylum").shape
    (96, 5)
    """
    given, taxonomy = Community.of(community), None
    if isinstance(by, str):
        codes, names, taxonomy = _by_rank(given, by)
    elif isinstance(by, Mapping | pd.Series):
        groups: list[Any] = [by.get(name) for name in given.species]
        if (is_lacking := np.array([np.ndim(one) == 0 and pd.isna(one) for one in groups])).all():
            raise InputError(f"by has none of the species, which are {a_few(given.species, 4)}.")
        if is_lacking.any():
            warn(f"by has no group for {a_few(given.species[is_lacking])}, which stay as they are.")
        codes, names = pd.factorize(
            pd.Series(groups, dtype=object).mask(is_lacking, pd.Series(given.species))
        )
    else:
        raise InputTypeError(f"by must be a rank or a mapping, not {type(by).__name__}.")

    from scipy.sparse import csr_array

    members = csr_array((np.ones(len(codes), np.int8), (np.arange(len(codes)), codes)))
    data = given.table.data
    if given.table.is_sparse or isinstance(data, np.ndarray):
        sums = (data * 1) @ members.astype(np.int64 if data.dtype.kind != "f" else data.dtype)
    else:
        cells = Cells(data)
        with cells.place.scope():
            sums = cells.values @ cells.place.floats(members.toarray())
    columns = None if given.table.columns is None else pd.Index(list(names))
    return given.give_back(
        dataclasses.replace(given.table, data=sums, columns=columns, taxonomy=taxonomy)
    )


def _by_rank(given: Community, rank: str) -> tuple[np.ndarray, Any, Taxonomy]:
    check_choice("by", rank.lower(), RANKS)
    known, depth = given.table.taxonomy, RANKS.index(rank.lower())
    if not known:
        raise InputError(
            "The table has no taxonomy.", "Read it with `taxonomy=`, or give a mapping."
        )
    lineages = (known.get(name, "") for name in given.species)
    names = [names_in(one, getattr(known, "ranks", ())) for one in lineages]
    if depth < 2 and not any(one[depth] for one in names):  # databases use one word for the other
        depth = 1 - depth
    if not any(one[depth] for one in names):
        raise InputError(f"No species of the table has a {rank} in its taxonomy.")
    codes, taxa = pd.factorize(pd.Series([tuple(one[: depth + 1]) for one in names]))
    paths = [tuple(filter(None, taxon)) for taxon in taxa]
    shown = [
        path if taxon[-1] else (*path[:-1], " ".join(("unassigned", *path[-1:])))
        for taxon, path in zip(taxa, paths, strict=True)
    ]
    labels = pd.Series(told_apart(shown))
    labels = labels.mask(labels.duplicated(), labels + " " + labels.index.astype(str))
    texts = (
        "; ".join(f"{r[0]}__{name}" for r, name in zip(RANKS, taxon, strict=False) if name)
        for taxon in taxa
    )
    return codes, labels, Taxonomy(zip(labels, texts, strict=True))
