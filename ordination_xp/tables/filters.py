"""Leaving out species, sites and reads."""

import dataclasses
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_count, warn
from ordination_xp.tables.community import Cells, Community
from ordination_xp.tables.frames import Depths
from ordination_xp_backends import backend_of, is_traced, to_numpy


def _readable(community: Any, **limits: Any) -> tuple[Community, Cells]:
    given = Community.of(community)
    if is_traced(given.table.data):
        raise InputError("What is left out depends on the values, so this cannot be traced.")
    for name, limit in limits.items():
        most = 1 if name in ("min_prevalence", "min_share") else np.inf
        if not isinstance(limit, Real) or not 0 <= float(limit) <= most:
            kind = "a share from 0 to 1" if most == 1 else "a number, 0 or more"
            raise InputError(f"{name} must be {kind}, not {limit!r}.")
    data = given.table.data
    return given, Cells(data if given.table.is_sparse else to_numpy(data).astype(float, copy=False))


def _kept(given: Community, is_kept: np.ndarray, axis: int) -> Any:
    if not is_kept.any():
        raise InputError(
            f"None of the {len(is_kept)} {('sites', 'species')[axis]} passes the filter."
        )
    if axis == 0:
        given = given.at_sites(np.flatnonzero(is_kept))
        return given.give_back(given.table)
    return given.give_back(given.table.take(np.flatnonzero(is_kept), 1))


@public
def filter_species(
    community: Any,
    *,
    min_sites: int = 1,
    min_prevalence: float = 0,
    min_total: float = 0,
    min_share: float = 0,
) -> Any:
    """Keep the species that reach every limit.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
    min_sites, min_prevalence
        The number, and the share from 0 to 1, of the sites in which a species must occur.
    min_total, min_share
        Its total abundance, and its mean share of a site, from 0 to 1.

    Examples
    --------
    >>> ox.filter_species(ox.datasets.dune().community, min_sites=10).shape
    (20, 7)
    """
    check_count("min_sites", min_sites, least=0)
    given, cells = _readable(
        community, min_prevalence=min_prevalence, min_total=min_total, min_share=min_share
    )
    values, count = cells.values, given.table.shape[0]
    sites = cells.totals(1.0 * (values > 0), 0)
    shares = cells.totals(cells.over(values, cells.totals(values, 1), 1), 0) / count
    is_common = (sites >= min_sites) & (sites / count >= min_prevalence)
    is_abundant = (cells.totals(values, 0) >= min_total) & (shares >= min_share * (1 - 1e-12))
    return _kept(given, is_common & is_abundant, 1)


@public
def filter_sites(community: Any, *, min_total: float = 0, min_species: int = 1) -> Any:
    """Keep the sites that have at least some total, and some number of species.

    Examples
    --------
    >>> ox.filter_sites(ox.datasets.dune().community, min_total=30).shape
    (15, 30)
    """
    given, cells = _readable(community, min_total=min_total, min_species=min_species)
    totals, richness = cells.totals(cells.values, 1), cells.totals(1.0 * (cells.values > 0), 1)
    return _kept(given, (totals >= min_total) & (richness >= min_species), 0)


@public
def rarefy(community: Any, depth: int | None = None, *, seed: int) -> Any:
    """Draw the same number of individuals, or reads, from each site, without replacement.

    `depth` is by default the smallest total above 0. Sites with less are left out, with a warning.
    The draws are made on the host, so that one `seed` gives one table on every backend.

    Examples
    --------
    >>> ox.rarefy([[10, 30], [5, 5]], seed=1).sum(axis=1)
    array([10, 10])
    """
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    drawn = next(rarefactions(community, depth, rng))
    return drawn.give_back(drawn.table)


def rarefactions(
    community: Any, depth: int | None, rng: np.random.Generator
) -> Iterator[Community]:
    """Yield one rarefied table after another, each without the sites that are too shallow."""
    given, cells = _readable(community)
    totals = cells.totals(cells.values, 1)
    if (cells.values % 1).any() or not 0 < totals.max() < 1e9:
        raise InputError("rarefy draws from whole counts, with totals under a billion.")
    depth = int(totals[totals > 0].min()) if depth is None else check_count("depth", depth)
    if not (is_deep := totals >= depth).any():
        raise InputError(
            f"No site has {depth:,} to draw: the largest total is {totals.max():,.0f}."
        )
    if not is_deep.all():
        warn(f"Dropped sites with a total under {depth:,}: {a_few(given.sites[~is_deep])}.")
    # The depth is noted, so that a later filter of species does not seem to make it uneven again.
    depths = Depths(np.full(len(totals), float(depth)))
    deep_sites, data = np.flatnonzero(is_deep), given.table.data
    while True:
        drawn = _draw(cells, deep_sites, depth, rng)
        if backend_of(data).name != "numpy":
            drawn = Cells(data).placement.floats(drawn)
        elif data.dtype.kind in "iu":
            drawn = drawn.astype(data.dtype)
        table = dataclasses.replace(given.table, data=drawn)
        yield Community(table, given.home, depths).at_sites(deep_sites)


def _draw(cells: Cells, sites: np.ndarray, depth: int, rng: np.random.Generator) -> Any:
    """Return a copy of a table in which some sites have `depth` of their individuals left."""
    counts = cells.values.copy()
    rows = np.split(counts, cells.table.indptr[1:-1]) if cells.is_sparse else counts
    for site in sites:
        row = rows[site]
        present = np.flatnonzero(row)
        row[present] = rng.multivariate_hypergeometric(row[present].astype(np.int64), depth)
    drawn = cells.shaped(counts)
    if cells.is_sparse:
        drawn.eliminate_zeros()
    return drawn
