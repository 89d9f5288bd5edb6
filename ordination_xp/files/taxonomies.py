"""Files that give the lineage of each species: with a header, or as classifiers write them."""

import dataclasses
import itertools
from typing import Any

import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import Body, as_text, is_number, spread_sample
from ordination_xp.tables.frames import Taxonomy, rank_named, taxonomy_in
from ordination_xp.tables.lineages import are_lineages, with_prefixes, without_confidence


def is_rdp_record(row: list[Any]) -> bool:
    """Recognise a line of the RDP classifier, which gives a name, its rank and a confidence."""
    ranks = [j for j in range(2, min(len(row) - 1, 40)) if rank_named(row[j])]
    return len(ranks) > 1 and all(is_number(row[j + 1]) for j in ranks)


def _from_rdp(body: Body) -> Body:
    """Return the labels and lineages in the RDP classifier's lines."""
    lineages = []
    for row in body.table.to_numpy(object).tolist():
        pairs = ((rank_named(rank), as_text(name)) for name, rank in itertools.pairwise(row))
        lineages.append(with_prefixes((rank, name.strip('"')) for rank, name in pairs if rank))
    table = pd.DataFrame({0: body.column(0), 1: lineages}, dtype=object)
    return dataclasses.replace(body, table=table, columns=["Feature ID", "Taxon"], has_index=True)


def with_taxonomy_headings(body: Body) -> Body | None:
    """Name the columns of a taxonomy that has no header, as that of mothur or of SINTAX has none.

    Any other table gives None.
    """
    if is_rdp_record(body.table.iloc[0].astype(str).tolist()):
        return _from_rdp(body)
    sample = body.take_rows(spread_sample(range(len(body.table))))
    lineages = [j for j in range(1, min(len(body.columns), 5)) if are_lineages(sample.column(j))]
    if not lineages or len(body.columns) > 5:
        return None
    columns = ["Feature ID", *body.columns[1:]]
    # SINTAX first gives the whole prediction, and last the part of it that passed the cut-off.
    columns[lineages[0]] = "Prediction"
    columns[lineages[-1]] = "Taxon"
    return dataclasses.replace(body, columns=columns, has_index=True)


def lineages_for(species: pd.Index, descriptions: pd.DataFrame, name: str) -> Taxonomy:
    """Return the lineages that a table read from a taxonomy file gives to some species."""
    known = taxonomy_in(descriptions)
    if known is None:
        for _, column in descriptions.items():
            if are_lineages(spread_sample(column.dropna().tolist())):
                known = taxonomy_in(column.to_frame("taxonomy"))
    if known is None:
        raise InputError(
            f"'{name}' has no column Taxon or Taxonomy, nor one for a rank such as Genus."
        )
    # USEARCH keeps its annotations in the label here, but not in the table: "Otu1;size=12;".
    for label in [label for label in known if ";size=" in str(label)]:
        known.setdefault(label.partition(";")[0], known[label])
    lacking = species.difference(list(known), sort=False)
    if len(lacking) == len(species):
        raise InputError(
            f"'{name}' has {a_few(known, 3)}, and none of the species {a_few(lacking, 3)}."
        )
    if len(lacking):
        warn(f"'{name}' has no lineage for {a_few(lacking)}.")
    known = known.of(species)
    known.update({label: without_confidence(text) for label, text in known.items()})
    return known
