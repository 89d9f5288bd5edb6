"""Frames of numbers, dense or sparse, and the taxonomy and depths that travel with them."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ordination_xp_backends import backend_of

RANKS = ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species")
#: Those, and the minor ranks that some databases have, from the top down.
ALL_RANKS = (
    *("domain", "supergroup", "kingdom", "subkingdom", "division", "subdivision", "phylum"),
    *("subphylum", "superclass", "class", "subclass", "superorder", "order", "suborder"),
    *("superfamily", "family", "subfamily", "tribe", "genus", "subgenus", "species"),
    *("subspecies", "strain"),
)


def rank_named(heading: object) -> str | None:
    """Return the rank that a heading such as "Genus" or "tax_genus" names, or None."""
    word = re.sub(r"^tax(on|onomy)?[ _.]", "", str(heading).strip().lower())
    word = {"superkingdom": "domain"}.get(word, word)
    return word if word in ALL_RANKS else None


def is_numbered_rank(heading: object) -> bool:
    """Say whether a heading gives a rank only by its number, as phyloseq's "Rank3" does."""
    return bool(re.fullmatch(r"(rank|ta|taxon|(tax[ _.]?)?level)[ _.]?\d\d?", str(heading).lower()))


def is_lineage_heading(heading: object) -> bool:
    """Say whether a heading is one that programs give to a column of whole lineages."""
    pattern = r"(consensus[ _]?|tax(onomic)?[ _]?)?(taxonomy|taxon|lineage)|classification"
    return bool(re.fullmatch(pattern, str(heading).lower()))


class Attached(dict[Any, Any]):
    """A value for each label. pandas copies `attrs` at every step, which this spares it."""

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled frame then opens where this library is not installed.
        return dict, (dict(self),)


class Taxonomy(Attached):
    """Each species' lineage."""

    #: The rank of each place in a lineage, where the columns of a table said so.
    ranks: tuple[str, ...] = ()

    def of(self, species: Any) -> "Taxonomy":
        """Return the lineages of some species."""
        chosen = Taxonomy({name: self[name] for name in species if name in self})
        chosen.ranks = self.ranks
        return chosen

    @staticmethod
    def noted_on(frame: pd.DataFrame) -> "Taxonomy | None":
        """Return the taxonomy in a frame's `attrs`, where Parquet or a user may have put a dict."""
        noted = frame.attrs.get("taxonomy")
        if isinstance(noted, Taxonomy) or not isinstance(noted, Mapping | pd.Series):
            return noted if isinstance(noted, Taxonomy) else None
        taxonomy = Taxonomy(noted.items())
        # JSON has only text as keys.
        numbered = [
            name for name in frame.columns if name not in taxonomy and str(name) in taxonomy
        ]
        taxonomy.update({name: taxonomy[str(name)] for name in numbered})
        taxonomy.ranks = tuple(frame.attrs.get("ranks", ()))
        return taxonomy

    def note_on(self, frame: pd.DataFrame) -> None:
        """Keep the lineages of a frame's species in its `attrs`, in a form that JSON can hold."""
        frame.attrs["taxonomy"] = self.of(frame.columns)
        frame.attrs.pop("ranks", None)
        if self.ranks:
            frame.attrs["ranks"] = list(self.ranks)


@dataclasses.dataclass(frozen=True)
class Depths:
    """How deeply each site was counted, which a transformed table or a distance no longer shows.

    Attributes
    ----------
    totals : (sites,), the number of individuals or reads.
    may_be_classes : whether no cell was above 10, so that the numbers may be cover classes.
    """

    totals: np.ndarray
    may_be_classes: bool = False

    @staticmethod
    def noted_on(table: Any) -> "Depths | None":
        """Return the depths of a frame's sites, if `transform` or `distances` noted them."""
        noted = table.attrs.get("depths") if isinstance(table, pd.DataFrame) else None
        if not isinstance(noted, dict):
            return None
        # A frame that 0.2.0 made has the labels themselves as keys, and not their text.
        totals = [noted.get(str(site), noted.get(site)) for site in table.index]
        if None in totals:
            return None
        return Depths(np.array(totals, float), bool(table.attrs.get("may_be_classes")))

    def note_on(self, frame: pd.DataFrame) -> None:
        """Keep the depths in a frame's `attrs`, in a form that JSON, and so Parquet, can hold."""
        sites = map(str, frame.index)
        frame.attrs["depths"] = Attached(zip(sites, self.totals.tolist(), strict=True))
        frame.attrs["may_be_classes"] = self.may_be_classes


def lineage(ranks: Any) -> str:
    """Join the names of a species' ranks. A gap before a later rank keeps its place."""
    if ranks is None or isinstance(ranks, str):
        return (ranks or "").strip()
    return "; ".join(name.strip() if isinstance(name, str) else "" for name in ranks).rstrip("; ")


def taxonomy_in(table: pd.DataFrame) -> Taxonomy | None:
    """Return the lineages in a frame of species: one column of them, or a column for each rank."""
    whole = [name for name in table.columns if is_lineage_heading(name)]
    rank_of = {name: rank for name in table.columns if (rank := rank_named(name))}
    # Emu lists the ranks from the species up.
    columns = sorted(rank_of, key=lambda name: ALL_RANKS.index(rank_of[name]))
    columns = columns or [name for name in table.columns if is_numbered_rank(name)]
    for name in whole:
        if not columns or table[name].astype(str).str.contains("[;|]|,[a-z]:").any():
            return Taxonomy(table[name].astype(object).fillna("").map(lineage).items())
    if not columns:
        return None
    lineages = map(lineage, table[columns].to_numpy(object))
    taxonomy = Taxonomy(zip(table.index, lineages, strict=True))
    taxonomy.ranks = tuple(rank_of[name] for name in columns if name in rank_of)
    return taxonomy


def is_sparse_frame(table: pd.DataFrame) -> bool:
    """Say whether all columns are sparse, with zeros left out."""
    dtypes = set(table.dtypes)
    return bool(dtypes) and all(isinstance(d, pd.SparseDtype) and d.fill_value == 0 for d in dtypes)


def values_of(table: pd.DataFrame) -> Any:
    """Return a frame's values as an array, or as a CSR matrix if it is sparse."""
    if not is_sparse_frame(table):
        return table.to_numpy()
    from scipy.sparse import csr_array

    return csr_array(table.sparse.to_coo())


def frame_of(
    values: Any, rows: Any, columns: Any, taxonomy: Mapping[Any, str] | None = None
) -> Any:
    """Label a dense or sparse matrix."""
    if backend_of(values).is_sparse(values):
        table = pd.DataFrame.sparse.from_spmatrix(values, rows, columns)
        if not is_sparse_frame(table) and table.shape[1]:  # pandas 3 takes NaN for what is left out
            parts = (column.array for _, column in table.items())
            arrays = (pd.arrays.SparseArray(a.sp_values, a.sp_index, 0.0) for a in parts)
            table = pd.DataFrame(dict(enumerate(arrays)), rows).set_axis(columns, axis=1)
    else:
        table = pd.DataFrame(np.asarray(values), rows, columns, copy=False)
    if taxonomy:
        known = taxonomy if isinstance(taxonomy, Taxonomy) else Taxonomy(taxonomy)
        known.note_on(table)
    return table
