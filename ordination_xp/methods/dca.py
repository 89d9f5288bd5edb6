"""Detrended correspondence analysis (Hill & Gauch 1980)."""

from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import negligible, pseudo_random_start
from ordination_xp.core.lanczos import ITERATION_LIMITS, lanczos
from ordination_xp.core.solution import Inertia
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import WeightedTable, chi_square_residuals, profiles
from ordination_xp.decorators import public
from ordination_xp.errors import ConvergenceError, InputError, a_few, check_axes, check_count, warn
from ordination_xp.fits.coupled import DcaFit, Scores
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.rank import count_axes
from ordination_xp.keywords import PlacementOptions
from ordination_xp.methods.detrending import detrend, dominance, rescale, segments_of
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.preparation import prepare
from ordination_xp_backends import map_leaves

declare_method("dca", info=MethodInfo(source="Hill & Gauch 1980"))

#: As many axes as DECORANA, the original program, computes.
_DEFAULT_AXES = 4
#: An eigenvalue of 1, up to rounding, means that the table falls into unconnected blocks.
_DISCONNECTED_EIGENVALUE = 1 - 1e-9


@public
def dca(
    community: Any,
    *,
    n_axes: int | None = None,
    segments: int = 26,
    rescaling_cycles: int = 4,
    **options: Unpack[PlacementOptions],
) -> DcaFit:
    """Ordinate a community by detrended correspondence analysis (DCA).

    DCA is a correspondence analysis without the arch, and with axes in units of species turnover.
    Each axis depends on a binning of the ones before it, so DCA always computes on NumPy in
    float64, and cannot be traced by JAX.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites and absent species are dropped, with a warning.
    n_axes : int, optional
        How many axes to compute. By default 4, or as many as the data hold if that is fewer.
    segments : int, default 26
        Into how many segments each axis is cut, to detrend the later axes.
    rescaling_cycles : int, default 4
        How often the nonlinear rescaling of each axis is repeated.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that holds the result.
    device : str or device, optional
        The device that holds the result.
    dtype : {"float32", "float64"}, optional
        The precision of the result.

    Returns
    -------
    DcaFit
        The eigenvalues, the scores of the sites and of the species, and the `axis_lengths`.

    References
    ----------
    .. [1] Hill & Gauch (1980).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.dca(ox.datasets.dune().community).axis_lengths.round(2)
    array([3.71, 2.78, 1.56, 1.31])
    """
    check_count("segments", segments, least=2)
    check_count("rescaling_cycles", rescaling_cycles)
    prepared = prepare({"community": community}, **options)
    if prepared.traced:
        raise InputError(
            "dca bins the sites by their scores, so it cannot be traced. "
            "Call it outside the traced function, or use ca."
        )
    abundances = prepared.placement.on_host("float64").floats(prepared.tables[0])
    residuals = chi_square_residuals(abundances)
    site_profiles = profiles(abundances)
    limit = min(abundances.shape) - 1
    wanted = min(_DEFAULT_AXES, limit) if n_axes is None else check_axes(n_axes, limit)

    binnings: list[np.ndarray] = []  # for each axis so far, the segment of each site
    eigenvalues = []
    site_axes = []
    species_axes = []
    for axis in range(1, wanted + 1):
        eigenvalue, species = _next_axis(residuals, binnings)
        if eigenvalue < negligible(species):
            break
        if eigenvalue > _DISCONNECTED_EIGENVALUE:
            raise InputError(
                "The sites fall into groups that share no species, so a gradient has no length. "
                "Analyse each group on its own; the first axis of ca shows them."
            )
        species = _rescaled(site_profiles, species, rescaling_cycles, prepared.sites.labels, axis)
        sites = site_profiles.T.premultiply(species)  # weighted averages of the species' scores
        binnings.append(segments_of(sites, segments))
        eigenvalues.append(eigenvalue)
        # Each axis starts at its lowest site, so that the highest site's score is its length.
        site_axes.append(sites - sites.min())
        species_axes.append(species - sites.min())
    count_axes(np.array(eigenvalues), n_axes)  # raises an error if there are too few axes

    site_scores = np.stack(site_axes, axis=-1)
    species_scores = np.stack(species_axes, axis=-1)
    floats = prepared.placement.floats
    return DcaFit(
        "dca",
        "Detrended correspondence analysis",
        inertia=map_leaves(floats, Inertia.undivided(residuals.table.total_squares())),
        singular_values=floats(np.sqrt(eigenvalues)),
        tables=(
            Scores(
                "sites",
                prepared.sites.labels,
                floats(site_scores),
                weights=floats(residuals.row_weights),
            ),
            Scores(
                "species",
                prepared.species[0].labels,
                floats(species_scores),
                weights=floats(residuals.column_weights),
            ),
        ),
        tested=(),
        axis_lengths=floats(site_scores.max(axis=0)),
        **prepared.identity(),
    )


def _rescaled(
    site_profiles: Table, species: np.ndarray, iterations: int, sites: Labels, axis: int
) -> np.ndarray:
    """Rescale scores (species,) as DECORANA does, and warn if sites of one species distort them."""
    rescaled = rescale(site_profiles, species, iterations)
    has_one_species = dominance(site_profiles) == 1
    if not has_one_species.any():
        return rescaled

    # Any variance above 0 keeps such sites from being smoothed as if they were not there.
    undistorted = rescale(site_profiles, species, iterations, least_variance=1e-30)
    length = np.ptp(site_profiles.T.premultiply(rescaled))
    undistorted_length = np.ptp(site_profiles.T.premultiply(undistorted))
    # Warn only if one length is at least half as large again as the other.
    if not 2 / 3 < length / undistorted_length < 3 / 2:
        warn(
            f"Sites with a single species ({a_few(sites.index[has_one_species])}) distort the "
            f"rescaling of axis {axis}: its length is {length:.2f}, where the other sites suggest "
            f"{undistorted_length:.2f}. Leave them out."
        )
    return rescaled


def _next_axis(residuals: WeightedTable, binnings: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """Return the eigenvalue and the scores (species,) of the next detrended axis.

    Reciprocal averaging, with the sites detrended against the earlier axes in every iteration,
    converges to the leading eigenvector of one such iteration. Lanczos' method finds it sooner.
    """
    table = residuals.table
    weights = residuals.row_weights

    def average_twice(species: np.ndarray) -> np.ndarray:
        """Go from species to detrended sites and back, for a batch of shape (1, 1, species)."""
        sites = table.T.premultiply(species[0, 0]) / np.sqrt(weights)
        # Detrending against axes 1, 2, 3, 2, 1 keeps the operator symmetric, as Lanczos needs.
        for segments in binnings + binnings[-2::-1]:
            sites = detrend(sites, weights, segments)
        return table.premultiply(sites * np.sqrt(weights))[None, None]

    for iterations in ITERATION_LIMITS:
        start = pseudo_random_start((1, 1, table.shape[1]), weights)
        values, vectors = lanczos(average_twice, start, iterations, scale=1.0)
        if np.isfinite(values[0]):  # NaN means that it has not converged yet
            species = vectors[0, 0] / np.sqrt(residuals.column_weights)
            # The sign is arbitrary, so the most extreme species is put on the positive side.
            if species.max() < -species.min():
                species = -species
            return float(values[0]), species
    raise ConvergenceError(
        "An axis of the DCA did not converge, because two axes are nearly equally strong. "
        "Ask for fewer axes, or use ca."
    )
