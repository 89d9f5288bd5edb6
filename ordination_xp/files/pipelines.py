"""The tables of sequencing pipelines: which columns are samples, and which describe the taxa."""

import dataclasses
import re

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import Body, as_text, is_number, parse
from ordination_xp.files.layouts import FEATURES
from ordination_xp.tables.cover import are_codes
from ordination_xp.tables.frames import RANKS, Taxonomy, taxonomy_in

_TAXONOMY = re.compile("|".join([r"taxonomy|taxon|consensus ?lineage", *RANKS]), re.IGNORECASE)
_TAXON_NUMBER = re.compile(r"(ncbi|clade)?[ _]?tax(on|onomy)?[ _]?id", re.IGNORECASE)
#: What programs write beside the counts.
_DESCRIPTOR = re.compile(
    rf"{_TAXON_NUMBER.pattern}|taxonomy_lvl|lvl_type|tax(on)?_?(rank|level)|additional_species|#?perc"
    r"|tot_(all|lvl)|kraken_assigned_reads|added_reads|fraction_total_reads|coverage"
    r"|estimated_number_of_reads_from_the_clade",
    re.IGNORECASE,
)
#: These describe species too, but could conceivably be sites.
_LIKELY_DESCRIPTOR = re.compile(
    r"confidence|consensus|size|(seq(uence)?[ _]?)?length|(percent[ _]?)?identity|e[ _-]?value"
    r"|layer|stratum|frequency|constancy|(species|taxon)[ _.]?(id|nr|no|number|code)",
    re.IGNORECASE,
)


def is_mothur(body: Body) -> bool:
    """Recognise a .shared file, or one of its relatives."""
    return len(_mothur_columns(body)) == 3


def _mothur_columns(body: Body) -> list[int]:
    names = [
        re.sub(r"^num ?(otus|asvs|taxa|phylos|rabund)$", "num", x.lower()) for x in body.columns
    ]
    return [names.index(name) for name in ("label", "group", "num") if name in names]


def one_cut_off(body: Body, sheet: str | int | None) -> Body:
    """Return the groups and OTUs of one cut-off of a mothur table."""
    own = _mothur_columns(body)
    body = body.take(own + [j for j in range(len(body.columns)) if j not in own])
    labels = np.array([as_text(cell) for cell in body.column(0)])
    known = [label for label in dict.fromkeys(labels.tolist()) if label != "label"]
    chosen = known[sheet] if isinstance(sheet, int) and 0 <= sheet < len(known) else sheet
    same = [one for one in known if one == chosen or parse(one, ".") == parse(str(chosen), ".")]
    if not (same := known if sheet is None else same[:1]) or len(same) > 1:
        raise InputError(
            f"'{body.name}' has the cut-offs {a_few(known, 20)}.", "Choose one with `sheet=`."
        )
    body = body.where(labels == same[0])
    counts, room = [parse(cell, ".") for cell in body.distinct(2)], len(body.columns) - 3
    if len(counts) != 1 or not 0 < counts[0] <= room:
        raise InputError(
            f"'{body.name}' has {room} OTUs, but its {body.columns[2]} are {counts[:4]}."
        )
    return dataclasses.replace(body.take([1, *range(3, 3 + int(counts[0]))]), has_index=True)


def refuse_compressed_counts(body: Body) -> None:
    """Refuse mothur's short form, whose pairs of group and count would pass for decimals."""
    if body.columns[0].lower() == "representative_sequence" and not body.is_parsed[2:3].all():
        cells = body.column(2)[:50]
        if all(re.fullmatch(r"\d+,\d+", as_text(cell)) for cell in cells):
            raise InputError(
                f"'{body.name}' is a compressed count table. Make mothur write it in full."
            )


def kraken_by_name(body: Body) -> Body:
    """Bring the names of combined Kraken reports to the front, each with its taxon number."""
    if body.columns[-3:] != ["lvl_type", "taxid", "name"]:
        return body
    names = [
        f"{as_text(a)} ({as_text(b)})"
        for a, b in zip(body.column(-1), body.column(-2), strict=True)
    ]
    body = body.take(list(range(len(body.columns) - 1)))
    table = pd.concat([pd.Series(names, body.table.index, object), body.table], axis=1)
    return dataclasses.replace(body, table=table, columns=["#name", *body.columns], has_index=True)


def _is_text(body: Body, j: int) -> bool:
    return not body.is_parsed[j] and not any(map(is_number, body.distinct(j)))


def has_species_as_rows(heading: object, body: Body) -> bool:
    """Recognise a pipeline's table by its headings, unless it only describes the taxa."""
    is_named = bool(FEATURES.fullmatch(str(heading)))
    if not (is_named or any(map(_TAXON_NUMBER.fullmatch, body.columns))):
        return False
    known = _TAXONOMY, _DESCRIPTOR, _LIKELY_DESCRIPTOR
    others = [j for j, name in enumerate(body.columns) if not any(p.fullmatch(name) for p in known)]
    texts = sum(_is_text(body, j) and any(body.distinct(j) != "") for j in others)
    # Traits can stand under a heading such as "OTU" too, but are less often all numbers.
    is_weak = re.match("z?otu|asv|feature", str(heading), re.IGNORECASE)
    is_sure = not is_weak or any(map(_TAXONOMY.fullmatch, body.columns))
    is_ours = is_named or str(heading).lower() in ("name", "#name", "taxon", "taxonomy")
    return is_ours and len(others) > texts * (1 if is_sure else 3)


def split_descriptions(body: Body, species: pd.Index) -> tuple[Taxonomy | None, Body]:
    """Return the taxonomy in a table with species as rows, and the columns that are sites."""
    names = body.columns
    texts = {j for j in np.flatnonzero(~body.is_parsed).tolist() if _is_text(body, j)}
    ranks = sorted(j for j in texts if _TAXONOMY.fullmatch(names[j]))
    known = {j for j, name in enumerate(names) if _DESCRIPTOR.fullmatch(name)}.union(ranks)
    # A blank column is a site where nothing was found, unless it is headed as a rank.
    others = {
        j
        for j in texts
        if not (cells := set(body.distinct(j))) <= {"", "-", "."} and not are_codes(cells)
    }
    others = others | {j for j, name in enumerate(names) if _LIKELY_DESCRIPTOR.fullmatch(name)}
    if (odd := sorted(others - known)) and len(others | known) < len(names):
        listed = a_few(names[j] for j in odd)
        warn(f"Left out {listed} of '{body.name}', which describes the species and is no site.")
    taxonomy = taxonomy_in(pd.DataFrame({names[j]: body.column(j) for j in ranks}, species))
    return taxonomy, _one_column_a_sample(
        body.take(sorted(set(range(len(names))) - known - others))
    )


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
