"""The table of branches from which UniFrac distances follow (Lozupone & Knight 2005).

Each species' abundance is added to all the branches above it, and multiplied by their lengths.
Weighted UniFrac is then the Manhattan distance between sites, and its normalised form is
Bray–Curtis. Unweighted UniFrac is Jaccard's distance, with the branches' lengths as weights.
"""

from typing import Any

import numpy as np

from ordination_xp.errors import InputError
from ordination_xp.tables.inputs import Input
from ordination_xp.tables.numbers import occupied
from ordination_xp.tables.tree import Clades, Tree, as_tree, clades_of
from ordination_xp_backends import Array, Placement, backend_of, is_traced, placement_of

#: A table of branches with more cells than this is built in parts, and kept sparse.
_MOST_DENSE_CELLS = 1 << 21


def checked_tree(tree: Any, metric: str) -> Tree | None:
    """Return the rooted tree that a UniFrac metric needs, and refuse a tree for any other."""
    if not metric.endswith("unifrac"):
        if tree is not None:
            raise InputError(hint=f'`tree=` is for the UniFrac distances, and not for "{metric}".')
        return None
    if tree is None:
        raise InputError(hint=f'"{metric}" needs the tree of the species: give `tree=`.')
    checked = as_tree(tree)
    if not checked.is_rooted:
        raise InputError(
            "The tree is unrooted: three or more branches meet at its base. UniFrac is measured "
            "from the root, so give a rooted tree, such as QIIME 2's rooted-tree.qza, or root this "
            "one by an outgroup or at its midpoint."
        )
    return checked


def branch_table(table: Input, tree: Tree, placement: Placement, *, by_presence: bool) -> Any:
    """Return the table (sites, branches) for the shares, or the presences, of the species."""
    if table.columns is None:
        raise InputError("UniFrac finds the species on the tree by name, so give a labelled table.")
    if not is_traced(table.data):
        # A species that no site has need not be on the tree.
        table = table.take(np.flatnonzero(occupied(table, 1)), axis=1)
    assert table.columns is not None
    clades = clades_of(tree, table.columns)
    if not len(clades.lengths):
        raise InputError("All the branches that lead to these species have the length 0.")
    n_sites = table.shape[0]
    is_small = n_sites * len(clades.lengths) <= _MOST_DENSE_CELLS
    if not table.is_sparse and (is_small or backend_of(table.data).name != "numpy"):
        return _on_branches(placement.floats(table.data), clades, by_presence)

    from scipy.sparse import csr_array, vstack

    step = max(1, _MOST_DENSE_CELLS // len(clades.lengths))
    parts = []
    for start in range(0, n_sites, step):
        rows = table.data[start : start + step]
        dense = np.asarray(rows.toarray() if table.is_sparse else rows, dtype=float)
        parts.append(csr_array(_on_branches(dense, clades, by_presence)))
    return placement.floats(vstack(parts, format="csr"))


def _on_branches(values: Array, clades: Clades, by_presence: bool) -> Array:
    """Sum a dense table (sites, species) up the tree, and multiply by the branches' lengths."""
    placement = placement_of(values)
    xp = placement.backend.xp

    def columns(table: Array, positions: np.ndarray) -> Array:
        return xp.take(table, placement.indices(positions), axis=1)

    # In the tree's order a clade is a stretch of species, whose sum is a difference of running
    # sums.
    running = xp.cumulative_sum(columns(values, clades.order), axis=1, include_initial=True)
    sums = columns(running, clades.stops) - columns(running, clades.starts)
    if by_presence:
        sums = xp.astype(sums > 0, values.dtype)
    return sums * placement.floats(clades.lengths)
