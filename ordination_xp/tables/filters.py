"""Filters of species and of sites, and rarefaction to an equal depth."""

import dataclasses
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_count, warn
from ordination_xp.tables.community import Cells, Community
from ordination_xp.tables.frames import Depths
from ordination_xp.tables.lineages import are_lineages
from ordination_xp.tables.taxa import as_names, members_of
from ordination_xp_backends import backend_of, is_traced, to_numpy


def _read_on_host(community: Any, **limits: Any) -> tuple[Community, Cells]:
    """Check a community and a filter's limits, and return its cells as NumPy floats."""
    given = Community.of(community)
    if is_traced(given.table.data):
        raise InputError("What is left out depends on the values, so this cannot be traced.")
    for name, limit in limits.items():
        most = 1 if name in ("min_prevalence", "min_share") else np.inf
        if not isinstance(limit, Real) or not 0 <= float(limit) <= most:
            kind = "a share from 0 to 1" if most == 1 else "a number, 0 or more"
            raise InputError(f"{name} must be {kind}, not {limit!r}.")
    data = given.table.data
    if not given.table.is_sparse:
        data = to_numpy(data).astype(float, copy=False)
    return given, Cells(data)


def _select(given: Community, is_kept: np.ndarray, noun: str) -> Any:
    """Return the "sites" or the "species" that passed a filter, in the form of the input."""
    if not is_kept.any():
        raise InputError(f"None of the {len(is_kept)} {noun} passes the filter.")
    if noun == "sites":
        given = given.at_sites(np.flatnonzero(is_kept))
        return given.in_original_form(given.table)
    return given.in_original_form(given.table.take(np.flatnonzero(is_kept), axis=1))


@public
def filter_species(
    community: Any,
    *,
    min_sites: int = 1,
    min_prevalence: float = 0,
    min_total: float = 0,
    min_share: float = 0,
    include: Any = None,
    exclude: Any = None,
) -> Any:
    """Keep the species that reach every limit, and that belong to the right taxa.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
        The abundances.
    min_sites : int, default 1
        The number of sites in which a species must occur.
    min_prevalence : float, default 0
        The share of the sites, from 0 to 1, in which it must occur.
    min_total : float, default 0
        The total abundance that it must have.
    min_share : float, default 0
        The share of a site's total, from 0 to 1, that it must have on average over all sites.
    include, exclude : str or list of str, optional
        Keep only these taxa, or drop them: `exclude=["chloroplast", "mitochondria"]`, say. A name
        matches a species' label, or a whole name at any rank of its lineage, in any case. One that
        matches nothing gets a warning.

    Returns
    -------
    frame, array or sparse matrix (sites, species kept)
        The table in the form in which it was given, with its labels and taxonomy. A frame's
        `attrs["removed"]` says how many "taxa" and "reads" went, and their "share" of all reads.
        The command line prints that, and a report's methods state it.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.filter_species(ox.datasets.dune().community, min_sites=10).shape
    (20, 7)
    """
    check_count("min_sites", min_sites, least=0)
    given, cells = _read_on_host(
        community, min_prevalence=min_prevalence, min_total=min_total, min_share=min_share
    )
    values = cells.values
    n_sites = given.table.shape[0]
    occurrences = cells.totals((values > 0).astype(float), axis=0)
    site_totals = cells.totals(values, axis=1)
    mean_shares = cells.totals(cells.divide(values, site_totals, axis=1), axis=0) / n_sites
    is_common = (occurrences >= min_sites) & (occurrences / n_sites >= min_prevalence)
    has_total = cells.totals(values, axis=0) >= min_total
    # A share that equals the limit must not fail by a rounding error.
    has_share = mean_shares >= min_share * (1 - 1e-12)
    is_kept = is_common & has_total & has_share
    if include is not None:
        is_kept &= _are_named(given, include, "include")
    if exclude is not None:
        is_kept &= ~_are_named(given, exclude, "exclude")
    kept = _select(given, is_kept, "species")
    if isinstance(kept, pd.DataFrame):
        totals = cells.totals(values, axis=0)
        reads = float(totals[~is_kept].sum())
        share = reads / float(totals.sum()) if reads else 0.0
        kept.attrs["removed"] = {"taxa": int((~is_kept).sum()), "reads": reads, "share": share}
    return kept


def _are_named(given: Community, names: Any, option: str) -> np.ndarray:
    """Return a mask of the species that any of some names matches, and warn of the other names."""
    members = members_of(as_names(names, option), given.species, given.table.taxonomy)
    unmatched = [name for name, is_member in members.items() if not is_member.any()]
    if unmatched:
        has_taxonomy = given.table.taxonomy or are_lineages(given.species)
        hint = "" if has_taxonomy else "The table has no taxonomy: read it with `taxonomy=`."
        warn(f"No species or taxon is called {a_few(unmatched)}, as {option} has it.", hint)
    return np.any([np.zeros(len(given.species), bool), *members.values()], axis=0)


@public
def filter_sites(community: Any, *, min_total: float = 0, min_species: int = 1) -> Any:
    """Keep the sites that have at least some total, and some number of species.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
        The abundances.
    min_total : float, default 0
        The total abundance that a site must have.
    min_species : int, default 1
        The number of species that must be present in it.

    Returns
    -------
    frame, array or sparse matrix (sites kept, species)
        The table in the form in which it was given, with its labels and taxonomy.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.filter_sites(ox.datasets.dune().community, min_total=30).shape
    (15, 30)
    """
    given, cells = _read_on_host(community, min_total=min_total, min_species=min_species)
    totals = cells.totals(cells.values, axis=1)
    richness = cells.totals((cells.values > 0).astype(float), axis=1)
    return _select(given, (totals >= min_total) & (richness >= min_species), "sites")


@public
def rarefy(community: Any, depth: int | None = None, *, seed: int) -> Any:
    """Draw the same number of individuals, or reads, from each site, without replacement.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
        Whole counts.
    depth : int, optional
        How many to draw from each site; by default the smallest total above 0. Sites that have
        fewer are left out, with a warning.
    seed : int
        The seed of the draws. They are made on the host, so one seed gives the same table on
        every backend.

    Returns
    -------
    frame, array or sparse matrix (sites kept, species)
        The counts that were drawn, in the form in which the table was given.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.rarefy([[10, 30], [5, 5]], seed=1).sum(axis=1)
    array([10, 10])
    """
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    drawn = next(rarefactions(community, depth, rng))
    return drawn.in_original_form(drawn.table)


def rarefactions(
    community: Any, depth: int | None, rng: np.random.Generator
) -> Iterator[Community]:
    """Yield one rarefied table after another, each without the sites that are too shallow."""
    given, cells = _read_on_host(community)
    totals = cells.totals(cells.values, axis=1)
    # A billion is the limit of NumPy's hypergeometric sampler.
    if (cells.values % 1).any() or not 0 < totals.max() < 1e9:
        raise InputError("rarefy draws from whole counts, with totals under a billion.")
    depth = int(totals[totals > 0].min()) if depth is None else check_count("depth", depth)
    is_deep = totals >= depth
    if not is_deep.any():
        raise InputError(
            f"No site has {depth:,} to draw: the largest total is {totals.max():,.0f}."
        )
    if not is_deep.all():
        warn(f"Dropped sites with a total under {depth:,}: {a_few(given.sites[~is_deep])}.")
    # The depth is noted, so that a later filter of species does not seem to make it uneven again.
    depths = Depths(np.full(len(totals), float(depth)))
    deep_sites = np.flatnonzero(is_deep)
    data = given.table.data
    while True:
        drawn = _draw(cells, deep_sites, depth, rng)
        # The draws are NumPy floats; they go back to the input's backend, or to its integer type.
        if backend_of(data).name != "numpy":
            drawn = Cells(data).placement.floats(drawn)
        elif data.dtype.kind in "iu":
            drawn = drawn.astype(data.dtype)
        table = dataclasses.replace(given.table, data=drawn)
        yield Community(table, given.home, depths).at_sites(deep_sites)


def _draw(cells: Cells, sites: np.ndarray, depth: int, rng: np.random.Generator) -> Any:
    """Return a copy of a table in which some sites have `depth` of their individuals left."""
    counts = cells.values.copy()
    # Either way each row is a view, so writing to it changes `counts`.
    rows = np.split(counts, cells.table.indptr[1:-1]) if cells.is_sparse else counts
    for site in sites:
        row = rows[site]
        present = np.flatnonzero(row)
        row[present] = rng.multivariate_hypergeometric(row[present].astype(np.int64), depth)
    drawn = cells.as_table(counts)
    if cells.is_sparse:
        drawn.eliminate_zeros()
    return drawn
