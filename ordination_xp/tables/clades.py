"""Tables that list a clade beside its parts, and how to count each of their reads only once.

In the tables of Kraken and MetaPhlAn the row of a phylum includes the reads of its genera. In those
of MGnify and QIIME it holds only the reads that could not be assigned further. The labels look the
same, so the numbers have to tell the two apart.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ordination_xp.tables.lineages import split_lineage

#: The share of the parts' total by which they may exceed their clades, as rounding and the
#: estimates of Bracken make them do.
_ALLOWED_EXCESS = 0.01
_MOST_DECIMALS = 8
#: So many cells of clades, all as large as their parts, are no accident.
_FEWEST_COMPARISONS = 12

Path = tuple[str, ...]


def path_of(lineage: str) -> Path:
    """Return the names in a lineage, without the empty places that pad it to a fixed length."""
    taxa = split_lineage(lineage)
    while taxa and not taxa[-1].name.strip("_"):
        taxa.pop()
    return tuple(taxon.name for taxon in taxa)


@dataclasses.dataclass(frozen=True)
class Clades:
    """The rows of a table as a tree.

    Attributes
    ----------
    parents : (taxa,), the row of the nearest clade above each row, or -1.
    amounts : (taxa, samples), dense or sparse, with 0 for a gap.
    """

    parents: np.ndarray
    amounts: Any

    @staticmethod
    def of(paths: Sequence[Path], values: Any) -> "Clades | None":
        """Return the tree, or None if no row lies within another or some have the same path."""
        row_of = {path: row for row, path in enumerate(paths)}
        if len(row_of) < len(paths):
            return None
        parents = np.full(len(paths), -1)
        for row, path in enumerate(paths):
            for depth in reversed(range(len(path))):
                if path[:depth] in row_of:
                    parents[row] = row_of[path[:depth]]
                    break
        if (parents < 0).all():
            return None
        amounts = values.astype(float)
        cells = amounts if isinstance(amounts, np.ndarray) else amounts.data
        np.nan_to_num(cells, copy=False, nan=0, posinf=0, neginf=0)
        return Clades(parents, amounts)

    @property
    def wholes(self) -> np.ndarray:
        """The rows that have parts."""
        return np.unique(self.parents[self.parents >= 0])

    def remainders(self) -> np.ndarray:
        """Return each whole less the sum of its parts (wholes, samples), without rounding error."""
        parts, wholes = np.flatnonzero(self.parents >= 0), self.wholes
        places = np.searchsorted(wholes, self.parents[parts])
        shape = len(wholes), len(self.parents)
        adding = scipy.sparse.csr_array((np.ones(len(parts)), (places, parts)), shape=shape)
        own = _dense(self.amounts[wholes])
        remainders = own - _dense(adding @ self.amounts)
        rounding = (np.bincount(places) + 1)[:, None] * _last_digit(self.amounts) + 1e-9 * own
        return np.where(np.abs(remainders) <= rounding, 0, remainders)

    def are_cumulative(self, lineages: Sequence[str]) -> bool:
        """Say whether each clade includes its parts."""
        # QIIME pads the lineage of the reads that could not be assigned further, as "k__A;__".
        if any(lineages[row].rstrip().endswith("__") for row in self.wholes):
            return False
        remainders, totals = self.remainders(), _dense(self.amounts[self.wholes])
        parts = totals - remainders
        if not parts.any() or -remainders.clip(max=0).sum() > _ALLOWED_EXCESS * parts.sum():
            return False
        # A few rows could all be larger than their parts by chance, but hardly their exact sum.
        has_exact_sum = (~remainders.any(axis=1) & totals.any(axis=1)).any()
        has_many = len(parts) > 1 and np.count_nonzero(parts) >= _FEWEST_COMPARISONS
        # Bars between the ranks are the mark of the programs that add clades up.
        return bool(has_exact_sum or has_many or any("|" in text for text in lineages))

    def own_amounts(self, values: Any) -> tuple[Any, np.ndarray]:
        """Take the parts out of each clade.

        Returns the table, and the rows that are still needed: all but the clades of which nothing
        is left.
        """
        wholes, remainders = self.wholes, self.remainders().clip(min=0)
        is_needed = np.ones(len(self.parents), dtype=bool)
        is_needed[wholes] = remainders.any(axis=1)
        result = values.copy() if isinstance(values, np.ndarray) else values.tolil()
        result[wholes] = remainders.astype(values.dtype)
        if not isinstance(result, np.ndarray):
            result = result.tocsr()
        return result, np.flatnonzero(is_needed)


def _dense(table: Any) -> np.ndarray:
    return table if isinstance(table, np.ndarray) else np.asarray(table.toarray())


def _last_digit(amounts: Any) -> float:
    """Return the unit to which numbers were rounded; 0 for counts, which are exact."""
    cells = (amounts if isinstance(amounts, np.ndarray) else amounts.data).ravel()
    cells = cells[cells != 0][:10_000]
    for decimals in range(_MOST_DECIMALS):
        if np.allclose(cells, cells.round(decimals), rtol=1e-13, atol=0):
            return 10.0**-decimals if decimals else 0.0
    return 10.0**-_MOST_DECIMALS
