"""Decides which way round a file has its table, from the evidence in its labels and cells.

Two questions have to be answered. Are the rows taxa? And if so, are the columns samples? A table of
traits has taxa as its rows too, and must stay as it is. Evidence is weighed in points: 3 if it is
enough by itself, and fewer if it only suggests an answer.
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
#: The usual names of traits. With a number they are more often samples, as "pH4_1" or "PC.354".
_is_trait = _pattern(
    r"([^\d]*[^a-z\d])?(sla|ldmc|height|mass|weight|size|length|width|area|diameter|longevity|gc|ph"
    r"|age|copy|copies|genome|nsti|optimum|trait|ellenberg|depth|temperature)([^a-z\d]\D*)?"
    r"|(trait|axis|dim)[ _.]?\d+"
)

#: The headings of the labels. Pipelines use the first kind; the second also stands over traits.
is_pipeline_heading = _pattern(
    r"#? ?((z|s)?otu|asv|feature|seq(uence)?|function|pathway|gene([ _]?family)?|clade|lineage"
    r"|(consensus[ _])?taxonomy|classification|representative_sequence)[ _.-]?(id|name)?s?"
)
#: Those that only a program writes, and only over abundances.
_is_program_heading = _pattern(
    r"# ?(otu[ _]?id|pathway|gene ?family|classification|clade(_name)?|consensus_taxonomy)"
    r"|clade_name"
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
    heading = str(labels.name or "")
    # Most tables that have sites as rows show it at once, and need not have their cells looked at.
    if _look_like_features(spread_sample(body.columns)) and not _is_program_heading(heading):
        return False
    descriptions = describe_columns(body)
    columns = descriptions.others(len(body.columns))
    names = [body.columns[j] for j in columns]
    taxa = _evidence_for_taxa(labels, descriptions, names)
    # Traits and metadata have several columns of text; abundances have few beside many samples.
    has_much_text = 3 * len(descriptions.unknown_texts) >= len(columns) + max(taxa, 0)
    if not columns or has_much_text:
        return False

    if taxa < 0:
        # A heading says that the rows are sites. It may stand over the columns' names instead.
        is_turned = False
        is_in_doubt = _look_like_taxa(spread_sample(labels)) and _evidence_in_names(names) >= 2
    elif taxa == 0:
        # Nothing is known of the rows. But a table of reads has many more taxa than samples.
        is_turned = _evidence_in_names(names) >= _ENOUGH
        is_tall = len(labels) >= max(500, 10 * len(columns)) and _evidence_in_names(names) > 0
        is_in_doubt = is_turned or (is_tall and np.mean(_numbers(body, columns) == 0) > 0.5)
    elif taxa < _ENOUGH:
        is_turned, is_in_doubt = _with_weak_evidence(names, _numbers(body, columns), taxa)
    else:
        is_turned, is_in_doubt = _with_strong_evidence(names, _numbers(body, columns), labels)
    if is_in_doubt:
        _warn_of_doubt(labels, names, body.name, is_turned)
    return is_turned


def _with_strong_evidence(
    names: list[str], cells: np.ndarray, labels: pd.Index
) -> tuple[bool, bool]:
    """Say whether to turn a table whose rows are surely taxa, and whether that is in doubt."""
    heading = str(labels.name or "")
    if _mostly(_is_trait, spread_sample(names), 0.4):
        is_turned = bool(_is_program_heading(heading)) and _look_like_abundances(cells)
        return is_turned, is_turned
    # Nobody lists traits under "#OTU ID", or for enzymes.
    if _is_program_heading(heading) or _mostly(_is_function, spread_sample(labels)):
        return True, False
    has_counts = _are_whole(cells) and np.nanmax(cells, initial=0) > 10
    is_sure = _evidence_in_names(names) > 0 or _look_like_abundances(cells)
    if is_pipeline_heading(heading):
        return True, not (is_sure or has_counts)
    return is_sure, not is_sure


def _with_weak_evidence(names: list[str], cells: np.ndarray, taxa: int) -> tuple[bool, bool]:
    """Do the same for rows that have the names of species, as those of most trait tables have."""
    if _mostly(_is_trait, spread_sample(names), 0.4) or _are_fuzzy_codes(names, cells):
        return False, False
    in_names = _evidence_in_names(names)
    if in_names >= _ENOUGH:
        return True, False
    has_counts = _are_whole(cells) and np.nanmax(cells, initial=0) > 10
    if _look_like_abundances(cells) and in_names > 0:
        return True, taxa + in_names < _ENOUGH or not has_counts
    return False, _look_like_abundances(cells) or (has_counts and in_names > 1)


def _is_square(labels: pd.Index, columns: list[str]) -> bool:
    """Recognise distances, whose rows and columns have the same labels."""
    return set(labels) == set(columns) or as_r_names(labels) == columns


def _mostly(test: Callable[[str], Any], labels: Sequence[Any], share: float = 0.6) -> bool:
    return sum(bool(test(str(label))) for label in labels) >= share * len(labels) > 0


def _look_like_features(labels: Sequence[Any]) -> bool:
    return _mostly(_is_feature, labels) or _mostly(_is_function, labels) or are_lineages(labels)


def _look_like_taxa(labels: Sequence[Any]) -> bool:
    return _look_like_features(labels) or _mostly(_is_species, labels)


def _evidence_for_taxa(labels: pd.Index, descriptions: Descriptions, columns: list[str]) -> int:
    """Weigh the evidence that the rows are taxa; it is negative if they seem to be sites."""
    rows, heading = spread_sample(labels), str(labels.name or "")
    # MGnify puts "#SampleID" over its lineages, and no site is called by a lineage.
    if are_lineages(rows) or _is_program_heading(heading):
        return _ENOUGH
    if _is_site_heading(heading) or _mostly(_is_site, rows):
        return -1
    if _mostly(_is_species, spread_sample(columns)) and not is_pipeline_heading(heading):
        return -1
    strong = (
        _look_like_features(rows),
        is_pipeline_heading(heading),
        descriptions.has_lineages,
        descriptions.has_sequences,
        descriptions.has_taxon_numbers,
    )
    if any(strong):
        return _ENOUGH
    weak = descriptions.has_ranks, _is_species_heading(heading), _mostly(_is_species, rows)
    return min(sum(map(bool, weak)), _ENOUGH - 1)


def _evidence_in_names(names: list[str]) -> int:
    """Weigh the evidence that the names of some columns are those of samples."""
    names = spread_sample(names)
    if _mostly(_is_site, names, 0.8):
        return _ENOUGH
    if not _mostly(re.compile(r".*\d.*").fullmatch, names, 0.8):
        return 0
    is_one_series = len(names) > 1 and len(_stems(names)) == 1
    return 2 if is_one_series else 1


def _stems(names: list[str]) -> set[str]:
    return {re.sub(r"\d+", "", name) for name in names}


def _are_whole(cells: np.ndarray) -> bool:
    return bool(np.all(np.isnan(cells) | ((cells == np.floor(cells)) & (cells >= 0))))


def _look_like_abundances(cells: np.ndarray) -> bool:
    """Say whether the columns of some cells (taxa, columns) behave as samples do.

    Samples lack some of the taxa, or else are shares that add up to the same total. Traits seldom
    have zeros, unless they are 0 and 1, or shares that add up within each taxon, as diets do.
    """
    cells = np.nan_to_num(cells)
    if cells.min() < 0 or cells.shape[1] < 2:
        return False
    if _are_equal(cells.sum(axis=0)):
        return True
    is_binary = np.isin(cells, (0, 1)).all()
    return bool(np.mean(cells == 0) >= 0.1 and not is_binary and not _are_equal(cells.sum(axis=1)))


def _are_equal(totals: np.ndarray) -> bool:
    return bool(totals.min() > 0 and np.ptp(totals) < 0.01 * totals.max())


def _are_fuzzy_codes(names: list[str], cells: np.ndarray) -> bool:
    """Recognise traits that are scored in numbered categories, as size1, size2, diet1."""
    stems = _stems(names)
    are_words = len(stems) > 1 and not any(stem.isupper() for stem in stems)
    is_scored = _are_whole(cells) and np.nanmax(cells, initial=0) <= 7
    return bool(are_words and is_scored and _evidence_in_names(names) > 0)


def _numbers(body: Body, columns: list[int]) -> np.ndarray:
    """Return the numbers in a sample of some columns, with NaN for text."""
    some = body.take(spread_sample(columns, 50))
    if some.is_parsed.all():
        numbers = some.table.to_numpy(float, na_value=np.nan)
    else:
        cells = some.table.to_numpy(object)
        codes, distinct = pd.factorize(cells.ravel(), use_na_sentinel=False)
        parsed = np.array([parse(as_text(cell).replace(",", "."), ".") for cell in distinct])
        numbers = parsed[codes].reshape(cells.shape)
    return np.asarray(numbers.clip(-1e100, 1e100))  # so that no sum overflows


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
