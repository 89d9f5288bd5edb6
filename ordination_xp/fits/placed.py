"""Species and new sites, placed on an ordination that was made from distances alone."""

from typing import Any

import numpy as np

from ordination_xp.core.weighting import margins, profiles
from ordination_xp.errors import InputError, a_few
from ordination_xp.tables.alignment import find, for_rows
from ordination_xp.tables.inputs import as_input, is_default_index
from ordination_xp.tables.labels import Labels, Names
from ordination_xp.tables.numbers import as_numbers, check_cells, occupied
from ordination_xp_backends import Array, Placement, Record, is_traced, placement_of, static


class AveragedSpecies(Record):
    """The species of a community, at the weighted averages (species, axes) of their sites."""

    labels: Labels = static()
    scores: Array
    totals: Array


def averaged_species(community: Any, sites: Labels, site_scores: Array) -> AveragedSpecies | None:
    """Place the species of a community, if one was given. It may have more sites than the fit."""
    if community is None:
        return None
    given = as_input(community, "community")
    table = for_rows(as_numbers(given), sites)
    is_present = np.ones(table.shape[1], bool)
    if not is_traced(table.data):
        check_cells(table, non_negative=True)
        is_present = occupied(table, axis=1)  # an absent species has no average
    by_species = placement_of(site_scores).floats(table.take(np.flatnonzero(is_present), 1).data.T)
    return AveragedSpecies(
        Labels(given.columns, is_present, lineages=given.taxonomy),
        profiles(by_species).times(site_scores),
        margins(by_species)[0],
    )


def squared_distances_to(table: Any, sites: Labels, placement: Placement) -> tuple[Array, Names]:
    """Return the squared distances (new sites, the fit's sites), and the new sites' names.

    The table's columns are matched to the fit's sites by label, and any others are passed over.
    """
    given = as_numbers(as_input(table, "distances"))
    advice = (
        "New sites are placed by their distances to the sites of the fit: a row for each new site, "
        "and a column for each of the fit's. Compute the distances of all sites together."
    )
    if not is_default_index(given.columns) and not is_default_index(sites.given):
        assert given.columns is not None
        lacking = sites.index[find(sites.index, given.columns) < 0]
        if len(lacking):
            raise InputError(f"The table has no column for the sites {a_few(lacking, 4)}.", advice)
    elif given.shape[1] not in (len(sites), len(sites.kept)):
        raise InputError(f"The table has {given.shape[1]} columns for {len(sites)} sites.", advice)
    matched = for_rows(given.T, sites).T
    if not is_traced(matched.data):
        check_cells(matched, non_negative=True)
    return placement.floats(matched.data) ** 2, given.rows
