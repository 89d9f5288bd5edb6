"""What a lineage, such as "Bacteria; Firmicutes; Bacilli", says at each rank.

Databases mark the ranks by a prefix ("p__Firmicutes"), or only by their order, and they do not all
have the same ranks. So the ranks of unmarked names are decided for a whole table at once.
"""

import collections
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ordination_xp.tables.frames import ALL_RANKS, RANKS, rank_named

_DOMAINS = frozenset({"bacteria", "archaea", "eukaryota", "eukarya", "viruses"})
_KINGDOMS = frozenset(
    {"fungi", "animalia", "metazoa", "plantae", "viridiplantae", "chromista", "protozoa"}
    | {"protista", "monera", "stramenopila", "virus"}
)
#: Names that stand above the domains, and say nothing.
_ROOTS = frozenset({"root", "null", "cellular organisms", "cellular_organisms"})

_RANK_OF_LETTER = {rank[0]: rank for rank in RANKS} | {"sk": "domain", "t": "strain"}
_SEPARATOR = re.compile(r"[;|]|,(?=\s*[a-z]:)|\.(?=(?:sk|[a-z]|D_\d+)__)")
#: "p__Firmicutes" and "D_1__Firmicutes"; SINTAX's "p:Firmicutes"; and Kraken's "p_Firmicutes".
_PREFIX = re.compile(r"([a-z]+\d?|D_\d+)__(.*)|([dkpcofgst]):(.+)|([dkpcofgsx])_([A-Z].*)")
#: The confidence that mothur and SINTAX put behind a name.
_CONFIDENCE = re.compile(r"\(\d+(\.\d+)?\)(?=\s*(?:[;,]|$))")
_NO_NAME = re.compile(
    r"[\W_]*|na|nan|none|sp\.?|other|.*(unclassified|uncultured|unidentified|unassigned|unknown"
    r"|no blast hit|metagenome|incertae.sedis|ambiguous.taxa).*",
    re.IGNORECASE,
)

_FROM_PHYLUM = ("phylum", "class", "order", "family", "genus", "species", "strain")
#: SILVA, Greengenes, RDP and UNITE have one rank above the phylum; NCBI and BOLD may have two.
_USUAL = ("kingdom", *_FROM_PHYLUM)
_WITH_DOMAIN = ("domain", *_USUAL)
#: PR2 has eight ranks up to version 4, and nine from version 5. Neither has a phylum.
_PR2_4 = ("domain", "supergroup", "division", "class", "order", "family", "genus", "species")
_PR2_5 = (*_PR2_4[:3], "subdivision", *_PR2_4[3:])
_SUPERGROUPS_OF_PR2_5 = frozenset({"TSAR", "Obazoa", "Haptista", "Cryptista", "CRuMs", "Provora"})
_SUPERGROUPS = _SUPERGROUPS_OF_PR2_5 | {
    *("Alveolata", "Stramenopiles", "Rhizaria", "Opisthokonta", "Archaeplastida", "Amoebozoa"),
    *("Excavata", "Hacrobia", "Apusozoa", "Eukaryota_X"),
}
_OTHER_SUPERGROUPS = _SUPERGROUPS | {"SAR", "Sar", "Amorphea", "Discoba"}


class Taxon(NamedTuple):
    """One part of a lineage. Its rank is None without a prefix, and "" for an unknown one."""

    rank: str | None
    name: str


def without_confidence(lineage: str) -> str:
    """Return a lineage without the numbers in brackets that a classifier added."""
    return _CONFIDENCE.sub("", lineage)


def split_lineage(lineage: str) -> list[Taxon]:
    """Return the taxa of a lineage from the top down, with their names as they stand."""
    text = without_confidence(str(lineage)).replace('"', "").strip().rstrip("; ")
    parts = [part.strip() for part in _SEPARATOR.split(text)]
    if parts[1:2] == ["rootrank"]:  # the RDP classifier writes each name and then its rank
        pairs = zip(parts[2::2], [*parts[3::2], ""], strict=False)
        return [Taxon(rank_named(rank) or "", name) for name, rank in pairs]
    while parts and parts[0].lower() in _ROOTS:
        del parts[0]
    return _with_top_ranks([_taxon(part) for part in parts])


def _taxon(part: str) -> Taxon:
    match = _PREFIX.fullmatch(part)
    if match is None:
        return Taxon(None, part)
    prefix, name = (group for group in match.groups() if group is not None)
    if prefix.startswith("D_"):  # SILVA's numbers give only the place in the lineage
        return Taxon(None, name.strip())
    return Taxon(_RANK_OF_LETTER.get(prefix) or rank_named(prefix) or "", name.strip())


def _with_top_ranks(taxa: list[Taxon]) -> list[Taxon]:
    """Correct the prefixes of two programs that write "k" for the domain, above other ranks."""
    ranks = [taxon.rank for taxon in taxa]
    if ranks[:2] == ["kingdom", "domain"]:  # PR2 for SINTAX: k:Eukaryota,d:TSAR,p:Alveolata
        meant = {"kingdom": "domain", "domain": "supergroup", "phylum": "division"}
        return [Taxon(meant.get(taxon.rank or "", taxon.rank), taxon.name) for taxon in taxa]
    if ranks[:1] == ["kingdom"] and "kingdom" in ranks[1:]:  # Kraken: k__Eukaryota|k__Fungi
        return [Taxon("domain", taxa[0].name), *taxa[1:]]
    return taxa


def is_lineage(text: object) -> bool:
    """Say whether a label or a cell is a lineage, and not just some words with semicolons."""
    if not isinstance(text, str) or not re.search(r"[;|]|__|^[dk][:_]", text):
        return False
    taxa = split_lineage(text)
    if not taxa:
        return False
    if taxa[0].rank or text.startswith("D_0__"):
        return True
    top = taxa[0].name.lower()
    if len(taxa) > 1 and (top in _DOMAINS | _KINGDOMS or text.lower().startswith("root")):
        return True
    names = [taxon.name for taxon in taxa if re.fullmatch(r"[A-Z][a-z]{3,}", taxon.name)]
    return len(names) >= 3 and any(name.endswith(("aceae", "idae", "ales")) for name in names)


def is_top_taxon(label: object) -> bool:
    """Say whether a label can stand among lineages with only one name, as "Unassigned" does."""
    taxa = split_lineage(str(label))
    if any(_informative(taxon.name) for taxon in taxa[1:]):
        return False
    top = taxa[0].name.lower() if taxa else "root"
    is_rest = re.fullmatch(
        r"un(assigned|classified|known|mapped|identified)\b.*|others?|no blast hit", top
    )
    return bool(is_rest) or top in _DOMAINS | _KINGDOMS | _ROOTS


def are_lineages(labels: Iterable[object]) -> bool:
    """Say whether most of some labels or cells are lineages."""
    texts = [label for label in labels if label != ""]
    others = [text for text in texts if not is_lineage(text)]
    lineages = len(texts) - len(others)
    return lineages > 0 and lineages > sum(not is_top_taxon(text) for text in others)


def informative_names(lineage: str) -> tuple[str, ...]:
    """Return the names in a lineage that tell something, whatever their ranks."""
    taxa = [taxon for taxon in split_lineage(lineage) if taxon.rank != ""]
    names = [_informative(taxon.name) for taxon in taxa]
    for place in range(1, len(names)):
        if taxa[place].rank in (None, "species"):
            names[place] = _binomial(names[place - 1], names[place])
    return tuple(name for name in names if name)


def _informative(name: str) -> str:
    return "" if _NO_NAME.fullmatch(name) else name


def _binomial(genus: str, species: str) -> str:
    """Put the genus before a bare epithet, as which Greengenes gives a species."""
    return f"{genus} {species}" if genus and species[:1].islower() else species


def names_by_rank(lineages: Sequence[str], ranks: Sequence[str] = ()) -> pd.DataFrame:
    """Find the name that each lineage has at each rank.

    Parameters
    ----------
    lineages
        All those of one table.
    ranks
        The rank of each place in a lineage, where the columns of a file have said so.

    Returns
    -------
    frame (lineages, ranks)
        The ranks run from the top down, and are those at which some lineage has a name. A cell is
        "" if the lineage has no informative name there, and None if its rank cannot be told.
    """
    codes, distinct = pd.factorize(np.array(lineages, dtype=object))
    split = [split_lineage(text) for text in distinct]
    unmarked = [[one.name for one in taxa] for taxa in split if not any(one.rank for one in taxa)]
    usual_ranks = tuple(ranks) or _usual_ranks(unmarked)
    rows, is_irregular = [], np.zeros(len(split), dtype=bool)
    for number, taxa in enumerate(split):
        names = [taxon.name for taxon in taxa]
        if any(taxon.rank for taxon in taxa):
            row = {taxon.rank: taxon.name for taxon in taxa if taxon.rank}
        elif own_ranks := ranks or _ranks_of(names, usual_ranks):
            row = dict(zip(own_ranks, names, strict=False))
        else:
            row, is_irregular[number] = _by_endings(names), any(map(_informative, names))
        rows.append(_tidied(row))
    found = {rank for row in rows for rank in row}
    table = pd.DataFrame(rows, columns=[rank for rank in ALL_RANKS if rank in found], dtype=object)
    cells = table.to_numpy(object, copy=True)
    cells[pd.isna(cells) & is_irregular[:, None]] = None
    cells[pd.isna(cells) & ~is_irregular[:, None]] = ""
    return pd.DataFrame(cells[codes], columns=table.columns, dtype=object)


def _tidied(row: dict[str, str]) -> dict[str, str]:
    row = {rank: name for rank, name in row.items() if _informative(name)}
    if "species" in row:
        row["species"] = _binomial(row.get("genus", ""), row["species"])
    # Many databases call Bacteria a kingdom.
    if "domain" not in row and row.get("kingdom", "").lower() in _DOMAINS:
        row["domain"] = row["kingdom"]
    return row


def _usual_ranks(lineages: list[list[str]]) -> tuple[str, ...]:
    """Choose the ranks of lineages without prefixes; none if their depth varies too much."""
    below_eukaryota = [
        names[1] for names in lineages if len(names) > 1 and names[0].startswith("Eukaryota")
    ]
    deepest = max(map(len, lineages), default=0)
    is_pr2 = 2 * sum(name in _SUPERGROUPS for name in below_eukaryota) > len(below_eukaryota)
    places = collections.Counter(_expected_place_of_family(names) for names in lineages)
    del places[None]
    # SILVA's own lineages of eukaryotes start with some of the same names, but run deeper.
    if is_pr2 and deepest <= len(_PR2_5):
        is_new = deepest == len(_PR2_5) or _SUPERGROUPS_OF_PR2_5.intersection(below_eukaryota)
        return _PR2_5 if is_new else _PR2_4
    if not places:
        if 2 * sum(name.lower() in _KINGDOMS for name in below_eukaryota) > len(lineages):
            return _WITH_DOMAIN
        # Without a kingdom at the top, only the full seven ranks show where a lineage starts.
        tops = [names[0].lower() for names in lineages if names and _informative(names[0])]
        has_kingdoms = 2 * sum(top in _DOMAINS | _KINGDOMS for top in tops) >= len(tops)
        return _USUAL if (has_kingdoms or deepest == 7) and deepest <= len(_USUAL) else ()
    place, count = places.most_common(1)[0]
    if count < 0.75 * places.total():
        return ()
    # The place of the families shows how many ranks stand above them.
    above = _WITH_DOMAIN.index("family")
    return _WITH_DOMAIN[above - place :] if place is not None and place <= above else ()


def _place_of_family(names: list[str]) -> int | None:
    """Return where the name of a family stands, going by its ending."""
    for place, name in enumerate(names):
        if name.endswith("aceae"):
            return place
    # A family of animals ends in -idae. So does a subclass of plants, which stands higher.
    places = [place for place, name in enumerate(names) if name.endswith("idae")]
    if not places or any(name.endswith("ales") for name in names[places[-1] :]):
        return None
    return places[-1]


def _expected_place_of_family(names: list[str]) -> int | None:
    """Return where the family stands, or would stand in a lineage that ends at its order."""
    if not any(name.endswith("aceae") for name in names):
        for place, name in enumerate(names):
            if name.endswith("ales"):
                return place + 1
    return _place_of_family(names)


def _ranks_of(names: list[str], usual: tuple[str, ...]) -> tuple[str, ...]:
    """Return the ranks of one lineage: those usual in its table, or none if they do not fit."""
    place = _expected_place_of_family(names)
    is_eukaryote = bool(names) and names[0].startswith("Eukaryota")
    if "supergroup" in usual:
        # PR2 presses all its lineages into its ranks. Bacteria may come from another database.
        is_from_elsewhere = not is_eukaryote and place == _USUAL.index("family")
        return _USUAL if is_from_elsewhere else usual
    # NCBI and SILVA put clades that have no rank among those that have one.
    has_clades = any(name.endswith(" group") for name in names[:3])
    has_supergroup = is_eukaryote and not _OTHER_SUPERGROUPS.isdisjoint(names[1:2])
    if has_clades or has_supergroup or len(names) > len(usual):
        return ()
    fits = place is None or usual[place : place + 1] == ("family",)
    return usual if fits else ()


def _by_endings(names: list[str]) -> dict[str, str]:
    """Return the ranks that can be told without knowing how many the lineage has."""
    row: dict[str, str] = {}
    for name in names:
        if name.lower() in _DOMAINS:
            row.setdefault("domain", name)
        elif name.lower() in _KINGDOMS:
            row.setdefault("kingdom", name)
    place = _place_of_family(names)
    for name in names[1:place]:
        # The codes of nomenclature give these endings to orders and phyla.
        if name.endswith("ales"):
            row.setdefault("order", name)
        elif name.endswith(("ota", "phyta")) and name.lower() not in _DOMAINS:
            row["phylum"] = name
    if place is not None:
        row |= _from_family_down(names[place:])
    return row


def _from_family_down(names: list[str]) -> dict[str, str]:
    """Name a family, the first name under it that can be a genus, and the species after that."""
    row = {"family": names[0]}
    for name in names[1:]:
        is_subfamily_or_tribe = name.endswith(("inae", "oideae", "eae", "ini", "aceae"))
        if "genus" in row:
            if re.match(rf"{row['genus']}[ _][a-z]|[a-z]", name) and not name.endswith("group"):
                row.setdefault("species", name)
        elif re.fullmatch(r"[A-Z][a-z]+", name) and not is_subfamily_or_tribe:
            row["genus"] = name
    return row


def with_prefixes(names: Iterable[tuple[str, str | None]]) -> str:
    """Write pairs of rank and name as a lineage in which every name tells its rank."""
    return "; ".join(
        f"{rank[0] if rank in RANKS else rank}__{name}" for rank, name in names if name
    )


def told_apart(paths: list[tuple[str, ...]]) -> list[str]:
    """Name each path by its last part, and by as many of its ancestors as it takes."""
    labels = pd.Series([path[-1] for path in paths], dtype=object)
    for depth in range(2, max(map(len, paths)) + 1):
        for i in np.flatnonzero(labels.duplicated(keep=False)):
            above = ", ".join(paths[i][-2 : -depth - 1 : -1])
            labels[i] = f"{paths[i][-1]} ({above})" if above else paths[i][-1]
    return labels.tolist()
