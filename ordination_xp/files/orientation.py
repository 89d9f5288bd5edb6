"""Decides which way round a file has its table, from the evidence in its labels and cells.

Two questions have to be answered. Are the rows taxa? And if so, are the columns samples? A table of
traits has taxa as its rows too, and must stay as it is. Each piece of evidence adds points to one
of the two answers: 3 or more if it is enough by itself, and fewer if it only suggests.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import a_few, warn
from ordination_xp.files.cells import Body, as_text, parse, spread_sample
from ordination_xp.files.descriptions import Descriptions, describe_columns
from ordination_xp.tables.lineages import are_lineages
from ordination_xp.tables.spelling import as_r_names

_ENOUGH = 3


def _pattern(text: str) -> Callable[[str], Any]:
    return re.compile(text, re.IGNORECASE).fullmatch


#: What pipelines call their features: OTUs and ASVs, hashes of sequences, and sequences.
_is_feature = _pattern(
    r"([a-z\d]+[_.])?(z?otu|sotu|asv|esv|sv|denovo|seq|phylo)[ _.-]?\d+(;size=\d+;?)?"
    r"|[\da-f]{32}|[\da-f]{40}|[acgtn-]{30,}|(new\.\w*reference|gg_)otu_?\d+"
)
#: Enzymes, orthologs, pathways, protein families and ontology terms, perhaps with their names.
_is_function = re.compile(
    r"(EC:\d[\d.n-]*|(ko:)?K\d{5}|ko\d{5}|GO:\d{7}|IPR\d{6}|(PF|pfam|TIGR)\d{5}|COG\d{4}"
    r"|UniRef\d+_\w+|[\w+-]*PWY[\w-]*)([:| ].*)?"
).fullmatch
#: A genus and an epithet with a Latin ending, or a numbered species.
_is_species = re.compile(
    r"[A-Z][a-z]{2,}[ _]([a-z-]{2,}(a|us|um|is|i|ae|ens|ans|es|or|ex|on)|spp?\.?)([ _].*)?"
    r"|([sS]pp?|[sS]pecies|[tT]axon)[ _.]?\d+"
).fullmatch
#: A numbered site or sample, or the accession of one in a public archive.
_is_site = _pattern(
    r"(site|samp(le)?|plot|station|relev.|quadrat|transect|trap)[ _.-]?(\d[\w.-]*|[a-z]\d*)"
    r"|([sed]r[rsx]|sam[nde]a?|gsm|mgya)\d{5,}.*"
)
_is_trait = _pattern(
    r"(.*[^a-z])?(sla|ldmc|height|mass|weight|size|length|width|area|diameter|longevity|gc|ph|age"
    r"|copy|copies|genome|nsti|optimum|trait|ellenberg|depth|temperature|pc|axis|dim)\d*([^a-z].*)?"
)

#: The headings of the labels. Pipelines use the first kind; the second also stands over traits.
is_pipeline_heading = _pattern(
    r"#? ?((z|s)?otu|asv|feature|seq(uence)?|function|pathway|gene([ _]?family)?|clade|lineage"
    r"|(consensus[ _])?taxonomy|classification|representative_sequence)[ _.-]?(id|name)?s?"
)
_is_species_heading = _pattern(
    r"#? ?(species|spp?|taxon|taxa|genus|family|phylum|scientific)[ _.-]?(id|name|code)?s?|#name"
)
_is_site_heading = _pattern(
    r"#? ?(site|sample|plot|station|relev|quadrat|subject|run)\w*([ _.-].*)?"
)


def has_species_as_rows(labels: pd.Index, body: Body) -> bool:
    """Say whether to turn a table round, and warn where the evidence for that is weak.

    Parameters
    ----------
    labels
        Those of the rows, with their heading as name.
    body
        The other columns.
    """
    if len(labels) == len(body.columns) and _is_square(labels, body.columns):
        return False
    # Most tables that have sites as rows show it at once, and need not have their cells looked at.
    if _look_like_features(spread_sample(body.columns)):
        return False
    descriptions = describe_columns(body)
    columns = descriptions.others(len(body.columns))
    taxa = _evidence_for_taxa(labels, descriptions, [body.columns[j] for j in columns])
    if taxa < 0 or not columns or len(descriptions.unknown_texts) * _ENOUGH >= len(columns) + taxa:
        return False
    samples = _evidence_for_samples(body, columns, labels)

    if taxa >= _ENOUGH:
        is_sure = samples >= 1
        is_turned = is_sure or (samples == 0 and bool(is_pipeline_heading(str(labels.name))))
        is_in_doubt = samples == 0
    elif taxa > 0:
        is_turned = samples >= 2
        is_in_doubt = samples >= 1 and taxa + samples < 2 * _ENOUGH - 1
    else:
        # Nothing is known of the rows. But a table of reads has many more taxa than samples.
        is_turned = samples >= _ENOUGH + 1
        is_tall = len(labels) >= max(500, 10 * len(columns))
        is_in_doubt = is_turned or (is_tall and samples >= 2 and _is_mostly_zero(body, columns))
    if is_in_doubt:
        _warn_of_doubt(labels, [body.columns[j] for j in columns], body.name, is_turned)
    return is_turned


def _is_square(labels: pd.Index, columns: list[str]) -> bool:
    """Recognise distances, whose rows and columns have the same labels."""
    return set(labels) == set(columns) or as_r_names(labels) == columns


def _mostly(test: Callable[[str], Any], labels: Sequence[Any], share: float = 0.6) -> bool:
    return sum(bool(test(str(label))) for label in labels) >= share * len(labels) > 0


def _look_like_features(labels: Sequence[Any]) -> bool:
    return _mostly(_is_feature, labels) or _mostly(_is_function, labels) or are_lineages(labels)


def _evidence_for_taxa(labels: pd.Index, descriptions: Descriptions, columns: list[str]) -> int:
    """Add up the evidence that the rows are taxa; it is negative if they seem to be sites."""
    rows, heading = spread_sample(labels), str(labels.name or "")
    if _look_like_features(rows):
        return 2 * _ENOUGH  # whatever the heading: MGnify puts "#SampleID" over its lineages
    evidence = [
        (is_pipeline_heading(heading), _ENOUGH),
        (descriptions.has_lineages, _ENOUGH),
        (descriptions.has_sequences, _ENOUGH),
        (descriptions.has_taxon_numbers, _ENOUGH),
        (descriptions.has_ranks, 2),
        (_is_species_heading(heading), 1),
        (_mostly(_is_species, rows), 1),
        (_is_site_heading(heading), -2 * _ENOUGH),
        (_mostly(_is_site, rows), -2 * _ENOUGH),
        (_mostly(_is_species, spread_sample(columns)), -_ENOUGH),
    ]
    return sum(points for is_present, points in evidence if is_present)


def _evidence_for_samples(body: Body, columns: list[int], labels: pd.Index) -> int:
    """Add up the evidence that some columns are samples; it is negative if they seem traits."""
    chosen = spread_sample(columns, 50)
    names = [body.columns[j] for j in chosen]
    if _mostly(_is_trait, names, 0.4):
        return -_ENOUGH
    cells = _numbers(body, chosen).clip(-1e100, 1e100)
    stems = {re.sub(r"\d+", "", name) for name in names}
    largest = np.nanmax(cells, initial=0)
    is_whole = bool(np.all(np.isnan(cells) | ((cells == np.floor(cells)) & (cells >= 0))))

    points = 0
    if _mostly(_is_site, names, 0.8):
        points = _ENOUGH + 1
    elif _mostly(re.compile(r".*\d.*").fullmatch, names, 0.8):
        # Fuzzy-coded traits are numbered too, as size1, size2, diet1, but have only small scores.
        is_fuzzy = is_whole and largest <= 7 and len(stems) > 1 and min(map(len, stems)) > 2
        points = 0 if is_fuzzy else 2 if len(stems) == 1 and len(names) > 1 else 1
    totals = np.nansum(cells, axis=0)
    are_shares = len(names) > 1 and totals.min() > 0 and np.ptp(totals) < 0.01 * totals.max()
    if (is_whole and largest > 10) or are_shares:
        points += 1
    # Nobody lists traits under "# Pathway", or for enzymes.
    heading = str(labels.name or "")
    is_from_program = heading.startswith(("#", "clade")) and is_pipeline_heading(heading)
    if is_from_program or _mostly(_is_function, spread_sample(labels)):
        points += 1
    return points


def _numbers(body: Body, columns: list[int]) -> np.ndarray:
    """Return the numbers in some columns, with NaN for text. Of a long table, its first rows."""
    some = body.take(columns)
    if some.is_parsed.all():
        return np.asarray(some.table.iloc[:20_000].to_numpy(float, na_value=np.nan))
    cells = some.table.iloc[:2000].to_numpy(object)
    codes, distinct = pd.factorize(cells.ravel(), use_na_sentinel=False)
    numbers = np.array([parse(as_text(cell).replace(",", "."), ".") for cell in distinct])
    return np.asarray(numbers[codes].reshape(cells.shape))


def _is_mostly_zero(body: Body, columns: list[int]) -> bool:
    return bool(np.mean(_numbers(body, spread_sample(columns, 50)) == 0) > 0.5)


def _warn_of_doubt(labels: pd.Index, columns: list[str], name: str, is_turned: bool) -> None:
    if is_turned:
        warn(
            f"Took the rows of '{name}' ({a_few(labels[:2])}, ...) as species and its columns "
            f"({a_few(columns[:2])}, ...) as sites, and turned it round.",
            "If it holds traits or has sites as rows, pass `transpose=False`; `transpose=True` "
            "confirms it.",
        )
    else:
        warn(
            f"Read '{name}' as it stands, though its rows ({a_few(labels[:2])}, ...) may be "
            f"species and its columns ({a_few(columns[:2])}, ...) sites.",
            "If so, turn it round with `transpose=True`; `transpose=False` confirms it as it is.",
        )
