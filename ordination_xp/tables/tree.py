"""A phylogenetic tree as flat arrays, so that no depth of nesting needs recursion."""

import dataclasses
import functools
import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, InputTypeError, a_few, warn


class Clades(NamedTuple):
    """The branches above some tips, with each chain of branches that has the same tips joined.

    Attributes
    ----------
    order : (tips,), sorts the tips as the tree does. Every clade is then a stretch of them.
    starts, stops : (branches,), the stretch that descends from each branch.
    lengths : (branches,)
    """

    order: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    lengths: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """A phylogenetic tree, as `read_tree` returns it.

    Its nodes are numbered as they open in Newick text: the root is 0, and each node comes directly
    before its descendants.

    Attributes
    ----------
    parents : numpy.ndarray of shape (nodes,)
        The parent of each node, and -1 for the root.
    lengths : numpy.ndarray of shape (nodes,)
        The length of the branch above each node, or NaN where none was given.
    tips : pandas.Index
        The names of the tips as they were written, in the order of their nodes.

    Examples
    --------
    >>> import pathlib
    >>> import ordination_xp as ox
    >>> _ = pathlib.Path("tree.nwk").write_text("((oak:1,beech:1):2,pine:3);")
    >>> ox.read_tree("tree.nwk").distances(["oak", "pine"])
          oak  pine
    oak   0.0   6.0
    pine  6.0   0.0
    """

    parents: np.ndarray
    lengths: np.ndarray
    tips: pd.Index
    #: The call that read the tree, for a report's script.
    origin = None

    def __repr__(self) -> str:
        return f"Tree with {len(self.tips):,} tips: {a_few(self.tips, 4)}"

    @property
    def is_rooted(self) -> bool:
        """Whether the root has at most two branches; by convention an unrooted tree has more."""
        return bool(np.count_nonzero(self.parents == 0) <= 2)

    def distances(self, names: Any = None) -> pd.DataFrame:
        """Return the length of the path between each pair of tips (the patristic distance).

        Parameters
        ----------
        names : sequence, optional
            The tips. By default all of them.

        Returns
        -------
        DataFrame of shape (tips, tips)
            The distances.
        """
        labels = self.tips if names is None else pd.Index(names)
        nodes = self._nodes_of(labels, "names")
        order = np.argsort(nodes)
        in_order = nodes[order]
        # What lies above the common ancestor of all these tips is on no path between them.
        is_between = (self._counts_below(in_order) % len(nodes)) > 0
        depths = self._depths(self._checked_lengths(is_between))

        # The last common ancestor of two tips is the highest parent of any node after the first of
        # them, up to the second. For tips that are no neighbours it is the highest on the way.
        of_parents = depths[self.parents[: in_order[-1] + 1]]
        splits = np.minimum.reduceat(of_parents, in_order[:-1] + 1)
        distances = np.zeros((len(nodes), len(nodes)))
        tip_depths = depths[in_order]
        for i in range(len(nodes) - 1):
            shared = np.minimum.accumulate(splits[i:])
            distances[i, i + 1 :] = tip_depths[i] + tip_depths[i + 1 :] - 2 * shared
        ranks = np.argsort(order)
        return pd.DataFrame((distances + distances.T)[np.ix_(ranks, ranks)], labels, labels)

    def _clades(self, labels: pd.Index) -> Clades:
        """Return the branches that lead to the named species; the rest of the tree is pruned."""
        nodes = self._nodes_of(labels, "species")
        order = np.argsort(nodes)
        counts = self._counts_below(nodes[order])
        is_used = counts > 0
        lengths = self._checked_lengths(is_used)[is_used]
        starts = np.searchsorted(nodes[order], np.flatnonzero(is_used))
        stretches = np.column_stack([starts, starts + counts[is_used]])
        # The nodes of a chain follow each other, once the unused ones are left out.
        firsts = np.flatnonzero(np.diff(stretches, axis=0, prepend=-1).any(axis=1))
        joined = np.add.reduceat(lengths, firsts)
        starts, stops = stretches[firsts][joined > 0].T
        return Clades(order, starts, stops, joined[joined > 0])

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        """For each node, the number of the first node after all its descendants."""
        parents = self.parents.tolist()
        ends = list(range(1, len(parents) + 1))
        for node in range(len(parents) - 1, 0, -1):
            ends[parents[node]] = max(ends[parents[node]], ends[node])
        return np.array(ends)

    @property
    def _tip_nodes(self) -> np.ndarray:
        """The number of each tip's node."""
        return np.flatnonzero(self._ends == np.arange(1, len(self.parents) + 1))

    def _counts_below(self, sorted_nodes: np.ndarray) -> np.ndarray:
        """Count, for each node, how many of some tips descend from it."""
        starts = np.searchsorted(sorted_nodes, np.arange(len(self.parents)))
        return np.searchsorted(sorted_nodes, self._ends) - starts

    def _depths(self, lengths: np.ndarray) -> np.ndarray:
        """Return each node's distance from the root."""
        depths = lengths.tolist()
        for node, parent in enumerate(self.parents.tolist()):
            if parent >= 0:
                depths[node] += depths[parent]
        return np.array(depths)

    def _checked_lengths(self, is_used: np.ndarray) -> np.ndarray:
        """Return the lengths of the branches that a mask (nodes,) selects, and 0 for the others."""
        is_missing = np.isnan(self.lengths) & is_used
        is_missing[0] = False  # the root needs no branch
        if is_missing.any():
            # A branch is named by the first tip that descends from it.
            first_tips = np.searchsorted(self._tip_nodes, np.flatnonzero(is_missing))
            raise InputError(
                f"The tree has no length for {is_missing.sum():,} of its branches, such as those "
                f"above {a_few(self.tips[first_tips].unique(), 4)}. Use a tree with branch lengths."
            )
        lengths = np.where(is_used, np.nan_to_num(self.lengths), 0.0)
        if (lengths < 0).any():
            warn(
                f"The tree has a negative length for {(lengths < 0).sum():,} of its branches, as "
                "neighbour joining can give. Those were set to 0."
            )
        return np.maximum(lengths, 0)

    def _nodes_of(self, labels: pd.Index, noun: str) -> np.ndarray:
        """Return the node of each label. In Newick, an underscore may stand for a space."""
        names = pd.Index([str(label) for label in labels])
        positions = np.full(len(names), -1)
        for wanted, tips in ((names, self.tips), (_with_spaces(names), _with_spaces(self.tips))):
            is_open = positions < 0
            is_repeated = tips.duplicated(keep=False)
            ambiguous = wanted[is_open & wanted.isin(tips[is_repeated])]
            if len(ambiguous):
                raise InputError(f"The tree has several tips called {a_few(ambiguous)}.")
            single = np.append(np.flatnonzero(~is_repeated), -1)
            positions[is_open] = single[tips[~is_repeated].get_indexer(wanted[is_open])]
        if (positions < 0).any():
            lacking = names[positions < 0]
            raise InputError(
                f"The tree lacks {len(lacking):,} of the {len(names):,} {noun}: "
                f"{a_few(lacking, 5)}. Its tips have names such as {a_few(self.tips[:3])}. "
                "Rename them, or leave them out of the table."
            )
        is_shared = pd.Index(positions).duplicated(keep=False)
        if is_shared.any():
            raise InputError(f"The {noun} {a_few(names[is_shared])} match one tip of the tree.")
        return np.asarray(self._tip_nodes[positions])


def _with_spaces(names: pd.Index) -> pd.Index:
    return pd.Index([name.replace("_", " ") for name in names], dtype=object)


def as_tree(tree: Any) -> Tree:
    """Return one of our trees as it is, or convert scikit-bio's `TreeNode`."""
    if isinstance(tree, Tree):
        return tree
    if isinstance(tree, str | os.PathLike) or not hasattr(tree, "preorder"):
        raise InputTypeError(
            f"tree takes what ox.read_tree(path) returns, not a {type(tree).__name__}."
        )
    nodes = list(tree.preorder(include_self=True))
    numbers = {id(node): number for number, node in enumerate(nodes)}
    return Tree(
        np.array([numbers.get(id(node.parent), -1) for node in nodes]),
        np.array([node.length for node in nodes], dtype=float),
        pd.Index([node.name or "" for node in nodes if not node.children], dtype=object),
    )


def clades_of(tree: Tree, species: pd.Index) -> Clades:
    """Return the branches that lead to some species, with the rest of the tree pruned."""
    return tree._clades(species)


def distances_along(tree: Tree, labels: pd.Index, noun: str) -> np.ndarray:
    """Return the distances between the "sites" or "species" of a fit that are a tree's tips."""
    tree._nodes_of(labels, noun)  # so that an error calls them by that noun
    return np.asarray(tree.distances(labels))
