"""`distances` between the sites of a community."""

import itertools
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import epsilon, positions, power, require_memory
from ordination_xp.core.table import Table
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_choice, check_count
from ordination_xp.keywords import PlacementOptions
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.community import Community
from ordination_xp.tables.filters import rarefactions
from ordination_xp.tables.frames import frame_of
from ordination_xp.tables.inputs import take_in
from ordination_xp.tables.numbers import occupied, warn_of_distances
from ordination_xp.tables.transforms import transformed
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
}


@public
def distances(
    community: Any,
    metric: str = "bray",
    *,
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
        the sampling effort.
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
    placement = choose_placement([take_in(community, "community").sample()], **options)
    if rarefy is None or rarefy is False:
        if repeats != 1:
            raise InputError(hint="`repeats=` says how often to rarefy, so it needs `rarefy=`.")
        given = Community.of(community, non_negative=metric != "euclidean")
        return _labelled(_between_sites(given, metric, pseudocount, memory, placement), given)

    depth = None if rarefy is True else check_count("rarefy", rarefy)
    seed = choose_seed(seed)
    draws = rarefactions(community, depth, np.random.default_rng(seed))
    with placement.scope():
        # Tests add up squared distances, so it is the squares that are averaged. The mean of
        # Euclidean distances' squares is also Euclidean again, which their plain mean need not be.
        squares = 0.0
        for given in itertools.islice(draws, check_count("repeats", repeats)):
            squares = squares + _between_sites(given, metric, pseudocount, memory, placement) ** 2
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
    pseudocount: float | None,
    memory: int | None,
    placement: Placement,
) -> Array:
    table, count = given.table, given.table.shape[0]
    with placement.scope():
        task = f"A matrix of the distances between {count:,} sites"
        advice = "Use fewer sites, or a cca, which needs none."
        require_memory(2.2 * count**2, placement.floats(np.zeros(1)), task, advice)
        if not is_traced(table.data):
            warn_of_distances(table)
            if metric != "euclidean" and not (has_any := occupied(table, 0)).all():
                raise InputError(
                    f"The sites {a_few(given.sites[~has_any])} are empty, and have no {metric} "
                    "distance. Leave them out with filter_sites."
                )
        if METRICS[metric] or pseudocount is not None:
            table = transformed(table, METRICS[metric] or metric, pseudocount)
        # Nothing here is kept or changed, so NumPy's own table needs no copy.
        is_placed = (
            placement.backend.name == "numpy"
            and str(table.data.dtype) == placement.dtype
            and backend_of(table.data) is placement.backend
        )
        values = table.data if is_placed else placement.floats(table.data)
        budget = placement.backend.memory_budget(placement.device) if memory is None else memory
        presence = None
        if metric == "canberra":
            presence = placement.floats(transformed(table, "presence", None).data)
        return _pairwise(metric, values, presence, check_count("memory", int(budget)))


def _pairwise(metric: str, values: Any, presence: Any, memory: int) -> Array:
    backend, xp, count = backend_of(values), namespace(values), values.shape[0]
    table, shared = Table.of(values), None
    if metric == "bray":
        shared, own = backend.paired_sums(xp.minimum, values, memory), table.row_sums()
    elif metric == "canberra":
        shared = backend.paired_sums(_smaller_share, values, memory)
        table = Table.of(presence)
    elif metric not in ("jaccard", "horn") and not table.is_sparse:
        table = Table.of(values - xp.mean(values, axis=0))  # a large mean would cost digits
    own = own if metric == "bray" else table.T.column_squares()
    formula, everyone, blocks = _FORMULAS.get(metric, _euclidean), positions(count, own), []
    step = max(1, min(count, memory // (48 * max(values.shape))))
    for start in range(0, count, step):
        part = slice(start, min(start + step, count))
        products = None if metric == "bray" else _products(table, part)
        block = formula(
            own[part, None] + own, products, None if shared is None else shared[part, :]
        )
        blocks.append(xp.where(everyone[part, None] == everyone, 0.0, block))
    del shared
    return xp.concat(blocks) if len(blocks) > 1 else blocks[0]


def _products(table: Table, part: slice) -> Array:
    """Return the products of some rows with all."""
    if not table.is_sparse:
        return table.values[part, :] @ table.values.mT
    xp, count = namespace(table.left), table.shape[0]
    picks = xp.eye(part.stop - part.start, count, k=part.start, **like(table.left))
    return table.T.premultiply(table.premultiply(picks))


def _smaller_share(first: Array, second: Array) -> Array:
    return namespace(first).minimum(first, second) * power(first + second, -1)


def _euclidean(squares: Array, products: Array, _: Array) -> Array:
    return power(squares - 2 * products, 0.5, floor=16 * epsilon(squares) * squares)


def _dissimilarity(similarity: Array) -> Array:
    return power(1 - similarity, 1, floor=4 * epsilon(similarity))


#: From the sum of two sites' own totals or squares, their product, and their paired sum.
_FORMULAS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "bray": lambda totals, _, shared: _dissimilarity(2 * shared * power(totals, -1)),
    "jaccard": lambda counts, both, _: _dissimilarity(both * power(counts - both, -1)),
    "canberra": lambda counts, both, shared: _dissimilarity(2 * shared * power(counts - both, -1)),
    "horn": lambda squares, products, _: _dissimilarity(2 * products * power(squares, -1)),
}
