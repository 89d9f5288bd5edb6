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
from ordination_xp.tables.inputs import take_in
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.predictors import Arguments, Model
from ordination_xp.tables.preparation import Margin, prepare_distances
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

_STEPS_A_CHECK, _MOST_CHECKS = 25, 40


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
    if isinstance(groups, str):
        raise InputError(f"groups must be the values themselves, such as env['{groups}'].")
    given = take_in(to_numpy(groups) if is_array(groups) else groups, "groups")
    if given.shape[1] != 1:
        raise InputError(f"groups must be one column, not {given.shape[1]}.")
    column = given.data if given.is_frame else pd.DataFrame({"groups": given.data[:, 0]})

    def as_factor(groups: pd.DataFrame) -> Arguments:
        factor = groups.astype("category")
        if given.rows is None:  # groups without labels go by position
            return Arguments("groups", {name: values.array for name, values in factor.items()})
        return Arguments("groups", factor)

    prepared = prepare_distances(distances, as_factor(column), **options)
    counts = (
        pd.Series()
        if prepared.traced
        else pd.DataFrame(prepared.sites.model.frame).iloc[:, 0].value_counts()
    )
    if len(alone := counts.index[counts == 1]) and (counts > 1).sum() > 1:
        warn(f"Dropped the groups {a_few(alone)}: a single site has no dispersion.")
        with muted():
            rest = as_factor(column.mask(column.isin(alone)))
            prepared = prepare_distances(distances, rest, **options | {"missing": "drop"})
    elif len(alone):
        raise InputError("groups needs at least two groups of two or more sites.")
    with prepared.placement.scope():
        members, xp = prepared.sites.variables, prepared.placement.backend.xp
        members = members + prepared.placement.floats(prepared.sites.model.offsets)
        if not 1 < members.shape[1] < members.shape[0] - 1:
            raise InputError(
                f"groups needs 2 to {members.shape[0] - 2} levels, not {members.shape[1]}."
            )
        gram = Gram(prepared.tables[0] ** 2)
        squares = (from_medians if center == "median" else from_centroids)(gram, members)
        if not prepared.traced and (
            count := int((to_numpy(squares) < -1e-6 * float(gram.total_squares())).sum())
        ):
            warn(f"The distances are far from Euclidean: {count} negative squares count as 0.")
        sizes = members @ xp.sum(members, axis=0)
        radii = power(squares * (sizes * power(sizes - 1, -1) if bias_adjust else 1), 0.5)

        columns = (Margin(Labels.of(["distance"], 1), Model(), None),)
        weights = ones(radii.shape, radii) / radii.shape[0]
        diagram = centred(
            dataclasses.replace(prepared, species=columns), radii[:, None], weights, scale=False
        )
        fields = {"to_centre": radii, "center": center, "is_adjusted": bool(bias_adjust)}
        return ordinate(
            DispersionFit, "dispersion", "Multivariate dispersion", diagram, None, **fields
        )


def from_centroids(gram: Gram, members: Array) -> Array:
    """Return each site's squared distance to its group's centroid; `members` is sites × groups."""
    xp = namespace(members)
    shares = members * power(xp.sum(members, axis=0), -1)
    means = xp.sum((gram.squares @ shares) * members, axis=1)
    return means - members @ (means @ shares) / 2


def from_medians(gram: Gram, members: Array) -> Array:
    """Do the same with spatial medians, found on the real and on the imaginary axes apart."""
    n = members.shape[0]
    require_memory(8 * n**2, members, f"The medians of {n:,} sites", 'Use `center="centroid"`.')
    values, vectors = spectrum(gram.residual(ones((n, 1), members) / n**0.5), gram.total_squares())
    real, imaginary = (
        _from_median(vectors * power(sign * n * values, 0.5), members) for sign in (1, -1)
    )
    return real - imaginary


def _from_median(points: Array, members: Array) -> Array:
    """Iterate as Weiszfeld did, on the products within groups: a centre is a mix of its sites."""
    xp = namespace(points)
    products = (points @ points.mT) * (members @ members.mT)
    state = ones(points.shape[0], points), 0 * members[:, 0]
    for _ in range(_MOST_CHECKS if not is_traced(points) else 4):
        before, state = state[1], _weiszfeld(products, members, state)
        tolerance = max(1e-9, 100 * epsilon(points)) * xp.max(state[1])
        if not is_traced(points) and float(xp.max(xp.abs(state[1] - before))) <= float(tolerance):
            break
    return state[1]


@compiled
def _weiszfeld(products: Array, members: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
    xp = namespace(products)
    own = xp.linalg.diagonal(products)
    floor = 100 * epsilon(own) * xp.max(own) + 1e-30

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = state[0] / (members @ (state[0] @ members))
        inner = products @ weights
        squares = power(own - 2 * inner + members @ ((weights * inner) @ members), 1)
        return (squares + floor) ** -0.5, squares

    return backend_of(products).loop(_STEPS_A_CHECK, step, state)
