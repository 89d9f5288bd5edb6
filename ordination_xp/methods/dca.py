"""Detrended correspondence analysis (Hill & Gauch 1980)."""

from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import irregular, negligible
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
        raise InputError("dca bins the sites by their scores, so it cannot be traced.")
    abundances = prepared.placement.on_host("float64").floats(prepared.tables[0])
    residuals, relative = chi_square_residuals(abundances), profiles(abundances)
    limit = min(abundances.shape) - 1

    binnings: list[np.ndarray] = []
    axes: list[Any] = []
    for _ in range(min(4, limit) if n_axes is None else check_axes(n_axes, limit)):
        value, species = _next_axis(residuals, binnings)
        if value < negligible(species):
            break
        if value > 1 - 1e-9:
            raise InputError(
                "The sites fall into groups that share no species, so a gradient has no length. "
                "Analyse each group on its own; the first axis of ca shows them."
            )
        species = _rescaled(
            relative, species, rescaling_cycles, prepared.sites.labels, len(axes) + 1
        )
        sites = relative.T.premultiply(species)
        binnings.append(segments_of(sites, segments))
        axes.append((value, sites - sites.min(), species - sites.min()))
    count_axes(np.array([value for value, _, _ in axes]), n_axes)

    values, sites, species = (np.stack(part, axis=-1) for part in zip(*axes, strict=True))
    floats = prepared.placement.floats
    return DcaFit(
        "dca",
        "Detrended correspondence analysis",
        inertia=map_leaves(floats, Inertia.undivided(residuals.table.total_squares())),
        singular_values=floats(np.sqrt(values)),
        tables=(
            Scores("sites", prepared.sites.labels, floats(sites), 0, floats(residuals.row_weights)),
            Scores(
                "species",
                prepared.species[0].labels,
                floats(species),
                0,
                floats(residuals.column_weights),
            ),
        ),
        tested=(),
        axis_lengths=floats(sites.max(axis=0)),
        **prepared.identity(),
    )


def _rescaled(
    relative: Table, species: np.ndarray, iterations: int, sites: Labels, axis: int
) -> np.ndarray:
    """Rescale an axis as DECORANA does, and say so if sites of one species distort it."""
    rescaled = rescale(relative, species, iterations)
    if (lone := dominance(relative) == 1).any():
        length, sound = (
            np.ptp(relative.T.premultiply(scores))
            for scores in (rescaled, rescale(relative, species, iterations, least=1e-30))
        )
        if not 2 / 3 < length / sound < 3 / 2:
            warn(
                f"Sites with a single species ({a_few(sites.index[lone])}) distort the rescaling "
                f"of axis {axis}: its length is {length:.2f}, where the other sites suggest "
                f"{sound:.2f}. Leave them out."
            )
    return rescaled


def _next_axis(residuals: WeightedTable, binnings: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """Find where reciprocal averaging ends if the sites are detrended on the way."""
    table, weights = residuals.table, residuals.row_weights

    def average_twice(species: np.ndarray) -> np.ndarray:
        sites = table.T.premultiply(species[0, 0]) / np.sqrt(weights)
        # There and back again keeps the operator symmetric.
        for segments in binnings + binnings[-2::-1]:
            sites = detrend(sites, weights, segments)
        return table.premultiply(sites * np.sqrt(weights))[None, None]

    for iterations in ITERATION_LIMITS:
        values, vectors = lanczos(
            average_twice, irregular((1, 1, table.shape[1]), weights), iterations, 1.0
        )
        if np.isfinite(values[0]):
            species = vectors[0, 0] / np.sqrt(residuals.column_weights)
            return float(values[0]), species if species.max() >= -species.min() else -species
    raise ConvergenceError("An axis of the DCA did not converge: two are nearly equally strong.")
