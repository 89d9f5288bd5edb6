"""The columns of a pipeline's table that describe its taxa, and so are no samples."""

import dataclasses
import re

import numpy as np
import pandas as pd

from ordination_xp.errors import a_few, warn
from ordination_xp.files.cells import Body, as_text, is_number, spread_sample
from ordination_xp.tables.cover import are_codes
from ordination_xp.tables.frames import (
    Taxonomy,
    is_lineage_heading,
    is_numbered_rank,
    rank_named,
    taxonomy_in,
)
from ordination_xp.tables.lineages import are_lineages, without_confidence

_TAXON_NUMBER = re.compile(r"(ncbi|clade)?[ _]?tax(on|onomy)?[ _]?id", re.IGNORECASE)
#: What programs write beside the counts.
_DESCRIPTOR = re.compile(
    rf"{_TAXON_NUMBER.pattern}|taxonomy_lvl|lvl_type|tax(on)?_?(rank|level)|additional_species"
    r"|#?perc|tot_(all|lvl)|kraken_assigned_reads|added_reads|fraction_total_reads|coverage"
    r"|estimated_number_of_reads_from_the_clade|boot[._]\w+",
    re.IGNORECASE,
)
#: These are descriptors if they hold text.
_TEXT_DESCRIPTOR = re.compile(r"description|category|name|rank|id_lineage", re.IGNORECASE)
#: These describe species too, but could conceivably be sites.
_LIKELY_DESCRIPTOR = re.compile(
    r"confidence|consensus|size|(seq(uence)?[ _]?)?length|(percent[ _]?)?identity|e[ _-]?value"
    r"|layer|stratum|frequency|constancy|(species|taxon)[ _.]?(id|nr|no|number|code)",
    re.IGNORECASE,
)
#: Barcodes and primers, which stand in the metadata of samples, are shorter or all alike.
_SEQUENCE = re.compile(r"[ACGTUNRYKMSWBDHV-]{30,}", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Descriptions:
    """The numbers of the columns that are no samples, if the table has species as rows.

    Attributes
    ----------
    lineages, ranks : those with whole lineages, and with the names at one rank.
    known : those, and the others that programs are known to write.
    likely : those whose headings suggest a description.
    unknown_texts : the other columns of text. Many of them suggest a table of traits or metadata.
    """

    lineages: list[int]
    ranks: list[int]
    known: list[int]
    likely: list[int]
    unknown_texts: list[int]
    has_lineages: bool
    has_sequences: bool
    has_taxon_numbers: bool

    @property
    def has_ranks(self) -> bool:
        """Whether a column holds the names at one rank."""
        return bool(self.ranks)

    def others(self, count: int) -> list[int]:
        """Return the rest of some number of columns: those that could be samples."""
        return sorted(set(range(count)).difference(self.known, self.likely, self.unknown_texts))


def describe_columns(body: Body) -> Descriptions:
    """Sort the columns of a table by their headings, and by a sample of their cells."""
    names = body.columns
    sample = body.take_rows(spread_sample(range(len(body.table))))
    texts = {}
    for j in np.flatnonzero(~body.is_parsed).tolist():
        # Most columns are samples, whose first cell already shows that they hold numbers.
        first = sample.table.iat[0, j]
        if not (isinstance(first, str) and first.isdigit()):
            cells = sample.column(j)
            if 2 * sum(map(is_number, cells)) < max(sum(cells != ""), 1):
                texts[j] = [as_text(cell) for cell in cells]

    lineages = [j for j in texts if is_lineage_heading(names[j]) or are_lineages(texts[j])]
    ranks = [j for j in texts if rank_named(names[j]) or is_numbered_rank(names[j])]
    sequences = [j for j in texts if _are_sequences(texts[j])]
    known = {*lineages, *ranks, *sequences}
    known |= {j for j, name in enumerate(names) if _DESCRIPTOR.fullmatch(name)}
    known |= {j for j in texts if _TEXT_DESCRIPTOR.fullmatch(names[j])}
    likely = {j for j, name in enumerate(names) if _LIKELY_DESCRIPTOR.fullmatch(name)} - known
    unknown_texts = [j for j in texts if j not in known | likely and not _are_abundances(texts[j])]
    # Samples can have the number of their host's taxon, but then it repeats.
    has_taxon_numbers = any(
        2 * len(sample.distinct(j)) > len(sample.table)
        for j in known
        if _TAXON_NUMBER.fullmatch(names[j])
    )
    return Descriptions(
        lineages,
        ranks,
        sorted(known),
        sorted(likely),
        unknown_texts,
        # The lineage of a sample's host has another heading, and says nothing of the rows.
        has_lineages=any(is_lineage_heading(names[j]) for j in lineages),
        has_sequences=bool(sequences),
        has_taxon_numbers=has_taxon_numbers,
    )


def _are_sequences(cells: list[str]) -> bool:
    sequences = {cell for cell in cells if _SEQUENCE.fullmatch(cell)}
    return len(sequences) >= 0.9 * len(cells)


def _are_abundances(cells: list[str]) -> bool:
    """Recognise cover codes, or a site at which nothing was found."""
    texts = {cell for cell in cells if not is_number(cell)}
    return texts <= {"", "-", ".", "NA"} or are_codes(texts)


def split_descriptions(body: Body, species: pd.Index) -> tuple[Taxonomy | None, Body]:
    """Return the taxonomy in a table with species as rows, and the columns that are sites."""
    found, names = describe_columns(body), body.columns
    sites = found.others(len(names))
    if sites and (guessed := sorted(found.likely + found.unknown_texts)):
        listed = a_few(names[j] for j in guessed)
        warn(f"Left out {listed} of '{body.name}', which describes the species and is no site.")
    return taxonomy_of(body, found, species), _one_column_a_sample(body.take(sites))


def taxonomy_of(body: Body, found: Descriptions, species: pd.Index) -> Taxonomy | None:
    """Return the lineages in a table's descriptions, and in its labels if those are of a rank."""
    columns: dict[str, object] = {body.columns[j]: body.column(j) for j in found.ranks}
    if found.ranks and rank_named(species.name):
        columns[str(species.name)] = species
    # A column headed "taxon" may hold bare names, beside another with the lineages.
    whole = sorted(found.lineages, key=lambda j: not are_lineages(body.column(j)[:50]))
    if whole:
        columns["taxonomy"] = body.column(whole[0])
    taxonomy = taxonomy_in(pd.DataFrame(columns, species))
    if taxonomy and any(
        text.endswith((")", ");")) for text in spread_sample(list(taxonomy.values()))
    ):
        taxonomy.update({name: without_confidence(text) for name, text in taxonomy.items()})
    return taxonomy


def _one_column_a_sample(body: Body) -> Body:
    """Keep the reads, where Bracken adds their shares, or Kraken those of the whole clade."""
    names = [re.sub(r"[ _.]([A-Za-z]+)$", lambda m: f"_{m[1].lower()}", x) for x in body.columns]
    for kept, other in (("_num", "_frac"), ("_lvl", "_all")):
        stems = [name.removesuffix(kept) for name in names if name.endswith(kept)]
        if stems and set(names) == {stem + end for stem in stems for end in (kept, other)}:
            if kept == "_lvl":
                warn(
                    f"Took the reads of each taxon itself in '{body.name}', not those of its clade."
                )
            chosen = body.take([j for j, name in enumerate(names) if name.endswith(kept)])
            return dataclasses.replace(chosen, columns=stems)
    return body
