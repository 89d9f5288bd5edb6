"""Frames of numbers, dense or sparse, and the taxonomy and depths that travel with them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ordination_xp_backends import backend_of

RANKS = ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species")


class Attached(dict[Any, Any]):
    """A value for each label. pandas copies `attrs` at every step, which this spares it."""

    def __deepcopy__(self, _: Any) -> Self:
        return self


class Taxonomy(Attached):
    """Each species' lineage."""

    #: The rank of each place in a lineage, where the columns of a table said so.
    ranks: tuple[str, ...] = ()

    def of(self, species: Any) -> "Taxonomy":
        """Return the lineages of some species."""
        chosen = Taxonomy({name: self[name] for name in species if name in self})
        chosen.ranks = self.ranks
        return chosen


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
    named = {str(name).lower().replace(" ", ""): name for name in table.columns}
    whole = [named[name] for name in ("taxonomy", "taxon", "consensuslineage") if name in named]
    ranks = [name for key, name in named.items() if key in RANKS]
    if not whole and not ranks:
        return None
    if whole and (not ranks or table[whole[0]].astype(str).str.contains(";").any()):
        return Taxonomy(table[whole[0]].astype(object).fillna("").map(lineage).items())
    taxonomy = Taxonomy(zip(table.index, map(lineage, table[ranks].to_numpy(object)), strict=True))
    taxonomy.ranks = tuple(str(name).lower() for name in ranks)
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
        table.attrs["taxonomy"] = known.of(table.columns)
    return table
