"""Distances and dissimilarities between the sites of a community."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import epsilon, positions, power, require_memory
from ordination_xp.core.decomposition import is_large_and_sparse
from ordination_xp.core.table import Table
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_choice, check_count
from ordination_xp.keywords import PlacementOptions
from ordination_xp.methods.unifrac import branch_table, checked_tree
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.community import Community
from ordination_xp.tables.filters import rarefactions
from ordination_xp.tables.frames import frame_of
from ordination_xp.tables.inputs import as_input
from ordination_xp.tables.numbers import occupied, warn_of_distances
from ordination_xp.tables.transforms import transformed
from ordination_xp.tables.tree import Tree
from ordination_xp_backends import (
    Array,
    Placement,
    backend_of,
    choose_placement,
    is_traced,
    like,
    namespace,
    to_numpy,
)

#: A block of this many distances stays in the cache of a CPU.
_CACHED_CELLS = 1 << 15
#: Each metric, and the transform that it starts from.
METRICS = {
    "bray": None,
    "jaccard": "presence",
    "euclidean": None,
    "canberra": None,
    "horn": "total",
    "hellinger": "hellinger",
    "chi_square": "chi_square",
    "aitchison": "clr",
    "unifrac": "presence",
    "weighted_unifrac": "total",
    "normalized_unifrac": "total",
}
#: These metrics follow from the sums Σ min(x, y), and need no products.
_OF_MINIMA = ("bray", "unifrac", "weighted_unifrac", "normalized_unifrac")


@public
def distances(
    community: Any,
    metric: str = "bray",
    *,
    tree: Any = None,
    pseudocount: float | None = None,
    rarefy: int | bool | None = None,
    repeats: int = 1,
    seed: int | None = None,
    memory: int | None = None,
    **options: Unpack[PlacementOptions],
) -> Any:
    """Compute the distance between each pair of sites, as vegan's `vegdist` defines it.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more, with no empty site. Only "euclidean" takes any numbers.
    metric : str, default "bray"
        One of "bray" (Bray–Curtis), "jaccard" (on presence), "euclidean", "canberra", "horn",
        "hellinger", "chi_square" and "aitchison". Bray–Curtis, Canberra and Euclidean distances
        respond to the sites' totals too, so take shares or rarefy first where those only reflect
        the sampling effort. With a `tree`: "unifrac" (on presence), "weighted_unifrac" and
        "normalized_unifrac" (on shares), as scikit-bio and QIIME 2 define them.
    tree : Tree, optional
        For UniFrac, the rooted tree of the species, from `read_tree`. It may have spare tips.
    pseudocount : float, optional
        For "aitchison", what is added to every cell before logarithms are taken.
    rarefy : int or True, optional
        First draw this many individuals from each site, as `ox.rarefy` does; True draws as many as
        the site with the smallest total has. Sites with fewer are left out, with a warning.
    repeats : int, default 1
        How often to rarefy. The result is the root mean square of the draws' distances, which
        wastes fewer counts than one draw does. 20 is usually enough.
    seed : int, optional
        The seed of those draws. If you give none, one is chosen. It is kept in the frame's
        `attrs["seed"]`.
    memory : int, optional
        How many bytes the intermediate blocks may take, in addition to the result.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.

    Returns
    -------
    DataFrame or array of shape (sites, sites)
        The distances. They are a labelled frame if `community` has labels, and otherwise an array.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.distances([[1, 3], [2, 2]], "bray")
    array([[0.  , 0.25],
           [0.25, 0.  ]])
    """
    check_choice("metric", metric, METRICS)
    placement = choose_placement([as_input(community, "community").sample()], **options)
    between_sites = functools.partial(
        _between_sites,
        metric=metric,
        tree=checked_tree(tree, metric),
        pseudocount=pseudocount,
        memory=memory,
        placement=placement,
    )
    if rarefy is None or rarefy is False:
        if repeats != 1:
            raise InputError(hint="`repeats=` says how often to rarefy, so it needs `rarefy=`.")
        given = Community.of(community, non_negative=metric != "euclidean")
        return _labelled(between_sites(given), given)

    depth = None if rarefy is True else check_count("rarefy", rarefy)
    seed = choose_seed(seed)
    draws = rarefactions(community, depth, np.random.default_rng(seed))
    with placement.scope():
        # Tests add up squared distances, so it is the squares that are averaged. The mean of
        # Euclidean distances' squares is also Euclidean again, which their plain mean need not be.
        squares = 0.0
        for given in itertools.islice(draws, check_count("repeats", repeats)):
            squares = squares + between_sites(given) ** 2
        result = _labelled(power(squares / repeats, 0.5), given)
    if isinstance(result, pd.DataFrame):
        result.attrs["seed"] = seed
    return result


def _labelled(result: Array, given: Community) -> Any:
    """Return distances as a frame with the sites' depths, if the sites have labels."""
    if given.table.columns is None or is_traced(result):
        return result
    return given.counted().noted(frame_of(to_numpy(result), given.sites, given.sites))


def _between_sites(
    given: Community,
    metric: str,
    tree: Tree | None,
    pseudocount: float | None,
    memory: int | None,
    placement: Placement,
) -> Array:
    """Check and transform a community, and return its distances (sites, sites)."""
    table = given.table
    count = table.shape[0]
    with placement.scope():
        task = f"A matrix of the distances between {count:,} sites"
        advice = "Use fewer sites, or a cca, which needs none."
        # The blocks of rows and the matrix that joins them exist together, with a little to spare.
        require_memory(2.2 * count**2, placement.floats(np.zeros(1)), task, advice)
        if not is_traced(table.data):
            warn_of_distances(table)
            if metric != "euclidean":
                _refuse_empty_sites(given, metric)
        # A pseudocount that the metric has no use for is passed on too, so that it is refused.
        if METRICS[metric] or pseudocount is not None:
            table = transformed(table, METRICS[metric] or metric, pseudocount)
        # Nothing here is kept or changed, so NumPy's own table needs no copy.
        is_placed = (
            placement.backend.name == "numpy"
            and str(table.data.dtype) == placement.dtype
            and backend_of(table.data) is placement.backend
        )
        if tree is not None:
            values = branch_table(table, tree, placement, by_presence=metric == "unifrac")
        else:
            values = table.data if is_placed else placement.floats(table.data)
        budget = placement.backend.memory_budget(placement.device) if memory is None else memory
        presence = None
        if metric == "canberra":
            presence = placement.floats(transformed(table, "presence", None).data)
        return _pairwise(metric, values, presence, check_count("memory", int(budget)))


def _refuse_empty_sites(given: Community, metric: str) -> None:
    """Refuse sites without any species, for which the metric would divide by 0."""
    is_occupied = occupied(given.table, 0)
    if not is_occupied.all():
        raise InputError(
            f"The sites {a_few(given.sites[~is_occupied])} are empty, and have no {metric} "
            "distance. Leave them out with filter_sites."
        )


def _pairwise(metric: str, values: Any, presence: Any, memory: int) -> Array:
    """Return the distances between the rows of `values` (sites, species), a block at a time.

    Each metric is a function of at most three sums over the species; see `_FORMULAS`. `presence`
    is the table as 0 and 1, which only Canberra needs.
    """
    backend = backend_of(values)
    xp = namespace(values)
    n_sites = values.shape[0]
    table = Table.of(values)
    shared = None
    is_of_minima = metric in _OF_MINIMA
    if is_of_minima:
        minimum = _minimum_of_abundances if is_traced(values) else xp.minimum
        shared = backend.paired_sums(minimum, values, memory)
    elif metric == "canberra":
        shared = backend.paired_sums(_smaller_share, values, memory)
        table = Table.of(presence)
    all_products = None
    if not is_of_minima and is_large_and_sparse(table):
        # For presences the minimum is the product, and whole numbers are added up faster.
        function = xp.minimum if metric in ("jaccard", "canberra") else xp.multiply
        all_products = backend.paired_sums(function, table.values, memory)
    elif metric not in _FORMULAS and not table.is_sparse:
        # Centring leaves Euclidean distances as they are, and a large mean would cost digits.
        table = Table.of(values - xp.mean(values, axis=0))
    site_sums = table.row_sums() if is_of_minima else table.T.column_squares()

    formula = _FORMULAS.get(metric, _euclidean)
    site_numbers = positions(n_sites, site_sums)
    # 48 bytes allow for six intermediate arrays of float64, each the size of a block.
    block_size = max(1, min(n_sites, memory // (48 * max(values.shape))))
    if backend.pairs_filled_cells and (is_of_minima or all_products is not None):
        block_size = min(block_size, max(1, _CACHED_CELLS // n_sites))  # only the formula is left
    blocks = []
    for start in range(0, n_sites, block_size):
        rows = slice(start, min(start + block_size, n_sites))
        if all_products is not None:
            products = all_products[rows, :]
        else:
            products = None if is_of_minima else _products(table, rows)
        block = formula(
            site_sums[rows, None] + site_sums, products, None if shared is None else shared[rows, :]
        )
        # A site's distance to itself is exactly 0, whatever the rounding.
        blocks.append(xp.where(site_numbers[rows, None] == site_numbers, 0.0, block))
    del shared, all_products  # frees the matrices (sites, sites) before the blocks are joined
    if len(blocks) == 1:
        return blocks[0]
    return xp.concat(blocks)


def _products(table: Table, rows: slice) -> Array:
    """Return the inner products (rows, sites) of some rows of a table with all its rows."""
    if not table.is_sparse:
        return table.values[rows, :] @ table.values.mT
    # A sparse table offers only products, so rows of the identity matrix select its rows.
    xp = namespace(table.left)
    selector = xp.eye(rows.stop - rows.start, table.shape[0], k=rows.start, **like(table.left))
    return table.T.premultiply(table.premultiply(selector))


def _minimum_of_abundances(first: Array, second: Array) -> Array:
    """Return min(x, y), with the slope 0 where both are 0.

    An abundance can only rise from 0, which leaves that minimum as it is. The libraries would
    give half of the slope to each side of the tie.
    """
    xp = namespace(first)
    return xp.where((first == 0) & (second == 0), 0.0, xp.minimum(first, second))


def _smaller_share(first: Array, second: Array) -> Array:
    """Return min(x, y) / (x + y), or 0 where both are 0."""
    return namespace(first).minimum(first, second) * power(first + second, -1)


def _euclidean(squares: Array, products: Array, _: Array) -> Array:
    """Return the Euclidean distance, from Σ (x - y)² = Σ x² + Σ y² - 2 Σ x y."""
    # The subtraction leaves rounding error where sites are identical, and the floor makes that 0.
    return power(squares - 2 * products, 0.5, floor=16 * epsilon(squares) * squares)


def _bray_curtis(totals: Array, _: Array, minima: Array) -> Array:
    """Return the Bray–Curtis dissimilarity, 1 - 2 Σ min(x, y) / (Σ x + Σ y)."""
    return _dissimilarity(2 * minima * power(totals, -1))


def _manhattan(totals: Array, _: Array, minima: Array) -> Array:
    """Return Σ |x - y|, which is Σ x + Σ y - 2 Σ min(x, y)."""
    return power(totals - 2 * minima, 1, floor=4 * epsilon(totals) * totals)


def _weighted_jaccard(totals: Array, _: Array, minima: Array) -> Array:
    """Return 1 - Σ min(x, y) / Σ max(x, y), the share of the length that is not shared."""
    return _dissimilarity(minima * power(totals - minima, -1))


def _jaccard(richnesses: Array, in_both: Array, _: Array) -> Array:
    """Return the share of the species at either site that are not at both."""
    return _dissimilarity(in_both * power(richnesses - in_both, -1))


def _canberra(richnesses: Array, in_both: Array, smaller_shares: Array) -> Array:
    """Return the mean of |x - y| / (x + y) over the species at either site.

    Each term equals 1 - 2 min(x, y) / (x + y), so only the species at both sites need a sum.
    """
    return _dissimilarity(2 * smaller_shares * power(richnesses - in_both, -1))


def _horn(squares: Array, products: Array, _: Array) -> Array:
    """Return the Morisita–Horn dissimilarity of shares, 1 - 2 Σ x y / (Σ x² + Σ y²)."""
    return _dissimilarity(2 * products * power(squares, -1))


def _dissimilarity(similarity: Array) -> Array:
    """Return 1 - similarity, with a difference of mere rounding error as 0."""
    return power(1 - similarity, 1, floor=4 * epsilon(similarity))


#: For sites x and y, each formula takes three arrays (rows, sites), or None for one it ignores:
#: Σ x² + Σ y² (Σ x + Σ y with minima), Σ x y, and the sums that `paired_sums` returned.
#: The metrics that are not listed are Euclidean distances of the transformed table.
_FORMULAS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "bray": _bray_curtis,
    "jaccard": _jaccard,
    "canberra": _canberra,
    "horn": _horn,
    "unifrac": _weighted_jaccard,
    "weighted_unifrac": _manhattan,
    "normalized_unifrac": _bray_curtis,
}
