"""Non-metric multidimensional scaling (Kruskal 1964)."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import require_memory
from ordination_xp.core.decomposition import signs
from ordination_xp.core.gram import WeightedGram
from ordination_xp.core.solution import Inertia
from ordination_xp.core.stress import approach_minimum, minimise_stress
from ordination_xp.core.truncated import is_worth_truncating, leading_vectors
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, check_count, warn
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.nmds import NmdsFit, ranked_pairs
from ordination_xp.fits.placed import averaged_species
from ordination_xp.keywords import PlacementOptions
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.labels import Labels, axis_names
from ordination_xp.tables.predictors import Model
from ordination_xp.tables.weights import given_distances
from ordination_xp_backends import Placement, choose_placement, is_array, is_traced, to_numpy

declare_method(
    "nmds",
    info=MethodInfo(
        source="Kruskal 1964",
        is_of_distances=True,
        counts_columns=False,
        has_species_scores=False,
    ),
)

#: Each start stops at this relative change in the squared stress. The best then goes on.
_ROUGH, _FINE = 1e-6, 1e-8
#: From this many sites, the monotone regression takes most of the time of a step. Most steps are
#: then taken without it, and a start may stop sooner, since no single site matters much.
_MANY_SITES = 100
_ROUGH_AMONG_MANY = 1e-4
_MOST_STEPS = 500
#: Two solutions are the same if Procrustes rotation leaves less than this share of the variance.
_SAME_SOLUTION = 1e-3
#: Clarke's (1993) limit for a diagram that can be read, and the stress that counts as none.
_HIGH_STRESS, _NO_STRESS = 0.2, 1e-3
#: One start holds about this many numbers for each cell of the distances.
_NUMBERS_A_CELL = 6


@public
def nmds(
    distances: Any,
    n_axes: int = 2,
    *,
    seed: int | None = None,
    starts: int = 50,
    community: Any = None,
    **options: Unpack[PlacementOptions],
) -> NmdsFit:
    """Ordinate sites by non-metric multidimensional scaling (NMDS).

    NMDS places the sites so that the order of their distances in the diagram is, as far as it can
    be, that of the given distances. The stress is the misfit, by Kruskal's first formula with weak
    ties, as in vegan's `metaMDS`. The solution is rotated to its principal axes, and has the root
    mean square of the given distances.

    Parameters
    ----------
    distances : DataFrame or array of shape (sites, sites), or SciPy's condensed vector
        The distances, such as `ox.distances` returns. Unlike `metaMDS`, this transforms nothing.
    n_axes : int, default 2
        The number of dimensions. Each number has a solution of its own.
    seed : int, optional
        The seed of the random starts. By default a new one is drawn, and the fit records it.
    starts : int, default 50
        How many configurations to start from: the principal coordinates, and random ones.
    community : DataFrame, array or sparse matrix of shape (sites, species), optional
        Abundances. Each species is then placed at the weighted average of its sites.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy. The monotone regression of each step is done on the host.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.

    Returns
    -------
    NmdsFit
        The scores of the sites, the `stress`, and in `recurrences` how many starts led there.

    References
    ----------
    .. [1] Kruskal (1964), Nonmetric multidimensional scaling: a numerical method, Psychometrika
       29, 115–129.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> fit = ox.nmds(ox.distances(ox.datasets.dune().community), seed=1)
    >>> round(float(fit.stress), 3)
    0.118
    """
    if is_traced(distances):
        raise InputError("NMDS sorts and reads its distances, so it cannot be traced. Use pcoa.")
    placement = choose_placement([distances] if is_array(distances) else [], **options)
    given = given_distances(distances)
    matrix = np.asarray(given.data, dtype=float)
    n = len(matrix)
    if check_count("n_axes", n_axes) >= n - 1:
        raise InputError(f"{n} sites fit exactly in {n_axes} dimensions. Use fewer, or more sites.")
    dissimilarities = matrix[np.triu_indices(n, 1)]
    if np.ptp(dissimilarities) == 0:
        raise InputError("All the distances are equal, so they have no order to reproduce.")
    seed = choose_seed(seed)
    initial = np.random.default_rng(seed).normal(size=(check_count("starts", starts), n, n_axes))
    # A little of the random start stays, so that no axis of the first is exactly flat.
    initial[0] = _principal_coordinates(matrix, n_axes) + 1e-4 * initial[0]

    solutions = _descend(dissimilarities, initial, placement)
    stresses = np.array([stress for stress, _, _ in solutions])
    _, best, _ = solutions[stresses.argmin()]
    recurrences = sum(_are_alike(best, points) for _, points, _ in solutions)
    ((stress, best, has_converged),) = _descend(dissimilarities, best[None], placement, _FINE)
    _warn_of_stress(stress, has_converged)

    points = _on_principal_axes(best)
    # The mean squared distance between n points is 2 n / (n - 1) times their variance.
    points *= np.sqrt(np.mean(dissimilarities**2) * (n - 1) / (2 * np.sum(points**2)))
    sites = Labels.of(given.rows, n).with_depths_of(distances)
    with placement.scope():
        scores = placement.floats(points)
        spreads = placement.floats(points.std(axis=0))
        return NmdsFit(
            method="nmds",
            title="Non-metric multidimensional scaling",
            labelled=given.rows is not None,
            sites=sites,
            species=Labels.of(axis_names(n_axes), n_axes),
            env_model=Model(),
            inertia=Inertia.undivided(placement.backend.xp.sum(spreads**2)),
            singular_values=spreads,
            points=scores,
            dissimilarities=placement.floats(dissimilarities),
            stress=placement.floats(np.array(stress)),
            start_stresses=placement.floats(stresses),
            recurrences=recurrences,
            seed=seed,
            averaged_species=averaged_species(community, sites, scores),
        )


def _principal_coordinates(distances: np.ndarray, n_axes: int) -> np.ndarray:
    """Return the first axes (n, n_axes) of a PCoA, of which the first has variance 1."""
    n = len(distances)
    gram = WeightedGram(distances**2, np.full(n, 1 / n))
    if is_worth_truncating(gram, n, n_axes):
        vectors = leading_vectors(gram, n, n_axes, gram.weights)
    else:
        vectors = np.linalg.eigh(gram.whole())[1].T[::-1][:n_axes]
    values = np.maximum(np.sum(gram.premultiply(vectors) * vectors, axis=1), 0)
    return np.asarray(vectors.T * signs(vectors.T) * np.sqrt(n * values / values[0]))


def _descend(
    dissimilarities: np.ndarray, starts: np.ndarray, placement: Placement, tolerance: float = _ROUGH
) -> list[tuple[float, np.ndarray, bool]]:
    """Minimise the stress from each start (starts, n, axes); see `minimise_stress`."""
    if placement.backend.sets_up_on_host(placement.device):
        placement = placement.on_host()  # the batch shrinks, and each new shape would be compiled
    backend = placement.backend
    numbers = _NUMBERS_A_CELL * starts.shape[1] ** 2
    with placement.scope():
        task = f"An NMDS of {starts.shape[1]:,} sites"
        require_memory(2 * numbers, placement.floats(np.zeros(1)), task, "Use pcoa.")
        pairs = ranked_pairs(dissimilarities, placement)
    # All starts are one batch, unless that outgrows the cache or the memory.
    budget = backend.memory_budget(placement.device)
    size = max(1, min(backend.cache_bytes(placement.device), budget) // (8 * numbers))
    threads = max(1, min(backend.threads(placement.device), budget // (8 * numbers)))

    def descend(first: int) -> list[tuple[float, np.ndarray, bool]]:
        with placement.scope():
            batch = placement.floats(starts[first : first + size])
            wanted = tolerance
            if tolerance == _ROUGH and starts.shape[1] >= _MANY_SITES:
                batch = approach_minimum(pairs, batch)
                wanted = _ROUGH_AMONG_MANY
            found = minimise_stress(pairs, batch, wanted, _MOST_STEPS)
            return [
                (stress, to_numpy(points).astype(float), done) for stress, points, done in found
            ]

    pool = ThreadPoolExecutor(threads)
    try:
        with backend.single_threaded():
            return [
                one for batch in pool.map(descend, range(0, len(starts), size)) for one in batch
            ]
    finally:
        pool.shutdown(cancel_futures=True)  # so that an interrupt need not wait for all starts


def _on_principal_axes(points: np.ndarray) -> np.ndarray:
    """Centre a configuration (n, axes), and rotate it so that the first axis is the longest."""
    vectors, lengths, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return np.asarray(vectors * signs(vectors) * lengths)


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether two centred configurations differ only by size, rotation and reflection."""
    agreement = np.linalg.norm(first.T @ second, "nuc") ** 2 / np.sum(first**2) / np.sum(second**2)
    return bool(1 - agreement < _SAME_SOLUTION)


def _warn_of_stress(stress: float, has_converged: bool) -> None:
    """Warn of a diagram that would mislead."""
    if stress < _NO_STRESS:
        warn(
            "The stress is nearly 0. Either the sites are too few for so many axes, or they fall "
            "into groups that have nothing in common, within which the diagram shows nothing.",
            "Use fewer axes, ordinate each group by itself, or use pcoa.",
        )
    elif stress > _HIGH_STRESS:
        warn(
            f"The stress is {stress:.3f}. Above 0.2, sites that lie close in the diagram may well "
            "be unlike.",
            "Try another axis with `n_axes=`.",
        )
    elif not has_converged:
        warn(f"The stress was still falling slowly after {2 * _MOST_STEPS:,} steps.")
