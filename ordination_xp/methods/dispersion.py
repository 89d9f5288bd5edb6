"""The multivariate dispersion of groups of sites (Anderson 2006)."""

import dataclasses
from typing import Any, Unpack

import pandas as pd

from ordination_xp.core.arrays import epsilon, ones, power, require_memory
from ordination_xp.core.gram import Gram, spectrum
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_choice, muted, warn
from ordination_xp.fits.distance import DispersionFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.keywords import FitOptions
from ordination_xp.methods.pca import centred
from ordination_xp.methods.pipeline import ordinate
from ordination_xp.tables.inputs import as_input
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.predictors import Arguments, Model
from ordination_xp.tables.preparation import Margin, PreparedTables, prepare_distances
from ordination_xp_backends import (
    Array,
    backend_of,
    compiled,
    is_array,
    is_traced,
    namespace,
    to_numpy,
)

declare_method("dispersion", info=MethodInfo(source="Anderson 2006", is_of_distances=True))

#: The search for spatial medians checks its convergence after each round of this many iterations.
_ITERATIONS_PER_ROUND = 25
_MOST_ROUNDS = 40
#: Convergence cannot be checked on traced values, so they get a fixed number of rounds.
_TRACED_ROUNDS = 4
#: From this many sites, decomposing their distances takes more than a few seconds.
_SLOW_FOR_MEDIANS = 3000


@public
def dispersion(
    distances: Any,
    groups: Any,
    *,
    center: str = "median",
    bias_adjust: bool = False,
    **options: Unpack[FitOptions],
) -> DispersionFit:
    """Measure the multivariate dispersion of groups of sites.

    This is each site's distance to the centre of its group. `permutation_test` then tests whether
    the groups differ in their mean distance.

    Parameters
    ----------
    distances : DataFrame or array of shape (sites, sites), or SciPy's condensed vector
        The distances between the sites, such as those that `distances` returns. They need not be
        Euclidean.
    groups : Series or sequence of shape (sites,)
        The group that each site belongs to. A group of one site is dropped, with a warning.
    center : {"median", "centroid"}, default "median"
        The centre of a group: its spatial median, which outliers move less, or its mean.
    bias_adjust : bool, default False
        Whether to multiply the distances in a group of n sites by √(n / (n - 1)), since a small
        group lies closer to its own centre (Stier et al. 2013). The test warns where groups differ
        enough in size to need that.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse or to leave out a site that has no group.

    Returns
    -------
    DispersionFit
        The result, whose `distances` holds each site's distance to the centre of its group.

    References
    ----------
    .. [1] Anderson (2006).
    .. [2] Stier et al. (2013).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.dispersion(ox.distances(dune.community), dune.env["use"]).distances.shape
    (20,)
    """
    check_choice("center", center, ("median", "centroid"))
    prepared = _prepare_groups(distances, groups, options)
    with prepared.placement.scope():
        xp = prepared.placement.backend.xp
        # Adding back what the encoding subtracted gives indicators (sites, groups) of 0 and 1.
        members = prepared.sites.variables + prepared.placement.floats(prepared.sites.model.offsets)
        n_sites, n_groups = members.shape
        if not 1 < n_groups < n_sites - 1:
            raise InputError(f"groups needs 2 to {n_sites - 2} levels, not {n_groups}.")

        gram = Gram(prepared.tables[0])
        if center == "median":
            squares = _squares_from_medians(gram, members)
        else:
            squares = _squares_from_centroids(gram, members)
        if not prepared.traced:
            _warn_of_negative_squares(squares, gram)
        if bias_adjust:
            group_sizes = members @ xp.sum(members, axis=0)
            squares = squares * (group_sizes * power(group_sizes - 1, -1))
        to_centre = power(squares, 0.5)

        # An analysis of variance of these distances is an RDA of one column on the groups.
        column = Margin(Labels.of(["distance"], 1), Model(), None)
        weights = ones(to_centre.shape, to_centre) / n_sites
        diagram = centred(
            dataclasses.replace(prepared, species=(column,)),
            to_centre[:, None],
            weights,
            scale=False,
        )
        return ordinate(
            DispersionFit,
            "dispersion",
            "Multivariate dispersion",
            diagram,
            n_axes=None,
            to_centre=to_centre,
            center=center,
            is_adjusted=bool(bias_adjust),
        )


def _prepare_groups(distances: Any, groups: Any, options: FitOptions) -> PreparedTables:
    """Match the groups to the sites as a factor, and drop the groups that have a single site."""
    if isinstance(groups, str):
        raise InputError(f"groups must be the values themselves, such as env['{groups}'].")
    if is_array(groups):
        groups = to_numpy(groups)
    given = as_input(groups, "groups")
    if given.shape[1] != 1:
        raise InputError(f"groups must be one column, not {given.shape[1]}.")
    column = given.data if given.is_frame else pd.DataFrame({"groups": given.data[:, 0]})

    def as_factor(groups: pd.DataFrame) -> Arguments:
        factor = groups.astype("category")
        if given.rows is None:  # groups without labels go by position
            return Arguments("groups", {name: values.array for name, values in factor.items()})
        return Arguments("groups", factor)

    prepared = prepare_distances(distances, as_factor(column), **options)
    if prepared.traced:
        return prepared
    # The sizes are counted after matching, which may have left sites out.
    sizes = pd.DataFrame(prepared.sites.model.frame).iloc[:, 0].value_counts()
    singletons = sizes.index[sizes == 1]
    if len(singletons) == 0:
        return prepared
    if (sizes > 1).sum() < 2:
        raise InputError("groups needs at least two groups of two or more sites.")
    warn(f"Dropped the groups {a_few(singletons)}: a single site has no dispersion.")
    # Their sites are dropped by marking the group as missing, which needs no second warning.
    with muted():
        remaining = as_factor(column.mask(column.isin(singletons)))
        return prepare_distances(distances, remaining, **options | {"missing": "drop"})


def _warn_of_negative_squares(squares: Array, gram: Gram) -> None:
    """Warn if squared distances to the centres (sites,) are negative by more than rounding."""
    tolerance = 1e-6 * float(gram.total_squares())
    count = int((to_numpy(squares) < -tolerance).sum())
    if count:
        warn(f"The distances are far from Euclidean: {count} negative squares count as 0.")


def _squares_from_centroids(gram: Gram, members: Array) -> Array:
    """Return each site's squared distance to its group's centroid; `members` is (sites, groups).

    This needs no coordinates. It is the site's mean squared distance to the sites of its group,
    less half the mean of that over the group.
    """
    xp = namespace(members)
    shares = members * power(xp.sum(members, axis=0), -1)
    mean_squares = xp.sum((gram.squares @ shares) * members, axis=1)
    return mean_squares - members @ (mean_squares @ shares) / 2


def _squares_from_medians(gram: Gram, members: Array) -> Array:
    """Return each site's squared distance to its group's spatial median.

    `members` is (sites, groups). Principal coordinates with negative eigenvalues are imaginary.
    They get medians of their own, and their squared distances are subtracted (Anderson 2006).
    """
    n = members.shape[0]
    # The decomposition and the iteration hold about eight matrices (sites, sites) at a time.
    require_memory(8 * n**2, members, f"The medians of {n:,} sites", 'Use `center="centroid"`.')
    if n >= _SLOW_FOR_MEDIANS and not is_traced(gram):
        warn(
            f"The spatial medians of {n:,} sites need a decomposition of all their distances, "
            "which can take minutes.",
            'Centroids need none, and take seconds: pass `center="centroid"`.',
        )
    constant = ones((n, 1), members) / n**0.5
    values, vectors = spectrum(gram.residual(constant), gram.total_squares())
    # `power` gives 0 for what is negative, so each line keeps the axes of one sign.
    real = _euclidean_squares_from_medians(vectors * power(n * values, 0.5), members)
    imaginary = _euclidean_squares_from_medians(vectors * power(-n * values, 0.5), members)
    return real - imaginary


def _euclidean_squares_from_medians(points: Array, members: Array) -> Array:
    """Return the squared distances of points (sites, axes) to the medians of their groups.

    Weiszfeld's algorithm takes the mean of a group's sites, weighted by the inverse of their
    distances to the previous mean. Such a mean needs only the inner products within the group.
    """
    xp = namespace(points)
    products = (points @ points.mT) * (members @ members.mT)  # 0 between different groups
    weights = ones(points.shape[0], points)  # the first mean is the centroid
    squares = xp.zeros_like(members[:, 0])
    traced = is_traced(points)
    for _ in range(_TRACED_ROUNDS if traced else _MOST_ROUNDS):
        previous = squares
        weights, squares = _weiszfeld(products, members, (weights, squares))
        if not traced:
            # Nine digits are enough, and single precision stops at its rounding error.
            tolerance = max(1e-9, 100 * epsilon(points)) * xp.max(squares)
            if float(xp.max(xp.abs(squares - previous))) <= float(tolerance):
                break
    return squares


@compiled
def _weiszfeld(products: Array, members: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
    """Run one round of Weiszfeld's iterations, for all groups at once.

    `products` (sites, sites) are the inner products within groups. `state` holds the sites' weights
    and their squared distances to the centres, each of shape (sites,).
    """
    xp = namespace(products)
    squared_lengths = xp.linalg.diagonal(products)
    # A site that lies on its median would get an infinite weight without this.
    floor = 100 * epsilon(squared_lengths) * xp.max(squared_lengths) + 1e-30

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, _ = state
        weights = weights / (members @ (weights @ members))  # summing to 1 in each group
        # For a site x and its centre c, ‖x - c‖² = x·x - 2 x·c + c·c.
        site_by_centre = products @ weights
        centre_by_centre = members @ ((weights * site_by_centre) @ members)
        squares = power(squared_lengths - 2 * site_by_centre + centre_by_centre, 1)
        return (squares + floor) ** -0.5, squares

    return backend_of(products).loop(_ITERATIONS_PER_ROUND, step, state)
