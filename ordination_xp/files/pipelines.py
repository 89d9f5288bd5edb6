"""The layouts that particular pipelines have, each brought into the form of a plain table."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import Body, as_text, is_number, parse, spread_sample
from ordination_xp.files.descriptions import describe_columns, taxonomy_of
from ordination_xp.files.orientation import is_pipeline_heading
from ordination_xp.tables.frames import is_numbered_rank, rank_named
from ordination_xp.tables.inputs import is_label_heading
from ordination_xp.tables.lineages import is_lineage, is_top_taxon, split_lineage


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


def with_one_label(body: Body) -> Body:
    """Put a column of labels first, where a program names each taxon in several columns."""
    for relabelled in (_kraken_report, _mothur_summary, _stratified_functions):
        if (result := relabelled(body)) is not None:
            return result
    return body


def _labelled(body: Body, labels: Sequence[str], heading: str, without: Sequence[int]) -> Body:
    """Return a table with new labels, and without the columns that they were made from."""
    body = body.take([j for j in range(len(body.columns)) if j not in without])
    table = pd.concat([pd.Series(labels, body.table.index, object), body.table], axis=1)
    return dataclasses.replace(body, table=table, columns=[heading, *body.columns], has_index=True)


def _texts(body: Body, column: int) -> list[str]:
    return [as_text(cell) for cell in body.column(column)]


def _kraken_report(body: Body) -> Body | None:
    """Label combined Kraken reports by name and taxon number, since names alone can repeat."""
    if body.columns[-3:] != ["lvl_type", "taxid", "name"]:
        return None
    pairs = zip(_texts(body, -1), _texts(body, -2), strict=True)
    labels = [f"{name} ({number})" for name, number in pairs]
    return _labelled(body, labels, "#clade", [len(body.columns) - 1])


def _mothur_summary(body: Body) -> Body | None:
    """Label a .tax.summary by lineages. It lists each taxon under its parent, with its depth."""
    names = [name.lower().replace(" ", "") for name in body.columns]
    headings = ["taxlevel", "taxon", "rankid", "daughterlevels", "total"]
    if not set(headings) <= set(names):
        return None
    own = [names.index(heading) for heading in headings]
    lineages: list[str] = []
    path: list[str] = []
    for depth, name in zip(_texts(body, own[0]), _texts(body, own[1]), strict=True):
        if not depth.isdecimal() or int(depth) > len(path):
            raise InputError(f"'{body.name}' lists '{name}' without the taxon above it.")
        path = [*path[: int(depth)], name]
        lineages.append(";".join(path[1:] or path))
    has_samples = len(body.columns) > 5  # otherwise the total is the only count
    return _labelled(body, lineages, "#clade", own if has_samples else own[:-1])


def _stratified_functions(body: Body) -> Body | None:
    """Label PICRUSt2's stratified table, with a row for each function in each sequence."""
    names = [name.lower() for name in body.columns[:3]]
    strata = [j for j, name in enumerate(names) if name in ("sequence", "seq", "taxon")]
    if names[0] not in ("function", "pathway") or not strata:
        return None
    pairs = zip(_texts(body, 0), _texts(body, strata[0]), strict=True)
    labels = [f"{function}|{sequence}" for function, sequence in pairs]
    return _labelled(body, labels, f"# {names[0]}", [0, strata[0]])


def labelled_by_ranks(body: Body) -> Body | None:
    """Label a table that has a column for each rank, and no labels of its own; else return None."""
    outer = {*body.columns[:10], *body.columns[-10:]}  # the ranks stand at either end
    if sum(bool(rank_named(name)) or is_numbered_rank(name) for name in outer) < 2:
        return None
    found = describe_columns(body)
    heading, first = body.columns[0], _texts(body, 0)
    has_row_numbers = not heading and first == [str(i + 1) for i in range(len(first))]  # from R
    is_headed_as_labels = is_label_heading(heading) or is_pipeline_heading(heading)
    is_sample = all(map(is_number, first)) and not is_headed_as_labels
    if len(found.ranks) < 2 or not (0 in found.ranks or has_row_numbers or is_sample):
        return None
    without = [0] if has_row_numbers else []
    for j in found.ranks:
        names = _texts(body, j)
        if (
            rank_named(body.columns[j]) == "species"
            and all(names)
            and len(set(names)) == len(names)
        ):
            return _labelled(body, names, body.columns[j], [*without, j])

    taxonomy = taxonomy_of(body, found, pd.RangeIndex(len(first)))
    assert taxonomy is not None
    labels = pd.Series([text.replace("; ", ";") or "Unassigned" for text in taxonomy.values()])
    # Several sequences can have the same lineage.
    number = labels.groupby(labels).cumcount() + 1
    labels = labels.where(number == 1, labels + " (" + number.astype(str) + ")")
    return _labelled(body, labels.tolist(), "", without)


def _span_of_taxa(names: list[str], is_bar_plot: bool) -> range:
    """Return which columns run from the first lineage to the last."""

    def is_whole_lineage(name: str) -> bool:
        # At level 1 a bar plot has single names. Elsewhere "d_C13" or "Fungi" prove nothing.
        if is_bar_plot and "__" in name:
            return is_lineage(name) or is_top_taxon(name)
        return is_lineage(name) and len(split_lineage(name)) > 1

    def is_single_name(name: str) -> bool:
        return name[:1].isupper() and " " not in name and is_top_taxon(name)

    if not is_bar_plot and not any(map(is_whole_lineage, spread_sample(names, 20))):
        return range(0)
    lineages = [j for j, name in enumerate(names) if is_whole_lineage(name)]
    start, stop = (lineages[0], lineages[-1] + 1) if lineages else (0, 0)
    while start > 0 and is_single_name(names[start - 1]):
        start -= 1
    while stop < len(names) and is_single_name(names[stop]):
        stop += 1
    return range(start, stop)


def split_metadata(body: Body, heading: object, sheet: str | int | None) -> Body | None:
    """Return the taxa of a table that has the samples' variables beside them, or those variables.

    QIIME 2's bar plot writes such a file, with the `heading` "index" over its samples. Any other
    table gives None.
    """
    names = body.columns
    taxa = _span_of_taxa(names, is_bar_plot=heading == "index")
    variables = [j for j in range(len(names)) if j not in taxa]
    if not variables or not taxa:
        return None
    if sheet == "metadata":
        return body.take(variables)
    if sheet is None:
        warn(
            f"Left out {a_few(names[j] for j in variables)} of '{body.name}', which describe the "
            "samples and are no taxa.",
            'Read those with `sheet="metadata"`.',
        )
    elif sheet != "taxa":
        raise InputError(f"'{body.name}' has no '{sheet}', only 'taxa' and 'metadata'.")
    return body.take(list(taxa))
