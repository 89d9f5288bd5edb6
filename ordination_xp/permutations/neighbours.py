"""How far apart the rows are, in space or along a tree, from what a `Design` was given."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, TooLargeError, a_few
from ordination_xp.permutations.spectrum import Neighbours
from ordination_xp.tables.alignment import find, for_rows, series_for
from ordination_xp.tables.inputs import Input, as_input, is_default_index
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.numbers import as_numbers, check_cells
from ordination_xp.tables.tree import as_tree, distances_along
from ordination_xp.tables.weights import given_distances
from ordination_xp_backends import to_numpy

#: The distances between so many rows take about a quarter of a minute to decompose on two cores.
MOST_ROWS = 5000
#: A table with more columns than this cannot be coordinates.
_MOST_DIMENSIONS = 3
_LATITUDE = {"lat", "latitude"}
_LONGITUDE = {"lon", "long", "lng", "longitude"}


def neighbours_of(
    space: Any, tree: Any, labels: Labels, frame: pd.DataFrame | None, noun: str
) -> Neighbours:
    """Return the distances between a fit's rows. `space` may name columns of `frame`."""
    if len(labels) > MOST_ROWS:
        raise TooLargeError(
            f"A test in space or on a tree takes at most {MOST_ROWS:,} {noun}, and this fit has "
            f"{len(labels):,}.",
            "Test a random sample of them, or their means within cells of a map or within clades.",
        )
    if tree is not None:
        if labels.given is None:
            raise InputError(f"The {noun} have no names, so they cannot be found on the tree.")
        return Neighbours(distances_along(as_tree(tree), labels.index, noun), is_spatial=False)
    return Neighbours(_distances_in_space(space, labels, frame), is_spatial=True)


def _distances_in_space(space: Any, labels: Labels, frame: pd.DataFrame | None) -> np.ndarray:
    """Return distances (rows, rows) from coordinates, the names of their columns, or distances."""
    from scipy.spatial.distance import pdist, squareform

    names = [space] if isinstance(space, str) else space
    if isinstance(names, list | tuple) and names and all(isinstance(one, str) for one in names):
        columns = {name: series_for(name, labels, frame, "space").to_numpy() for name in names}
        given = as_input(pd.DataFrame(columns, labels.index), "space")
    else:
        given = as_input(space, "space")
        if not given.is_frame:
            given = Input("space", to_numpy(given.data), given.rows, given.columns)
        if given.shape[1] > _MOST_DIMENSIONS:
            return _given_distances(given, labels)
        given = for_rows(given, labels)
    given = as_numbers(given)
    check_cells(given, non_negative=False)
    coordinates = np.asarray(given.data, dtype=float)
    angles = _latitudes_and_longitudes(coordinates, given.columns)
    if angles is None:
        return np.asarray(squareform(pdist(coordinates)))
    latitude, longitude = np.radians(angles)
    east, north = np.cos(longitude), np.sin(longitude)
    on_sphere = np.column_stack(
        [np.cos(latitude) * east, np.cos(latitude) * north, np.sin(latitude)]
    )
    # The arc of a great circle follows from its chord. The unit does not matter to the test.
    return np.asarray(squareform(2 * np.arcsin(np.minimum(pdist(on_sphere) / 2, 1))))


def _given_distances(given: Input, labels: Labels) -> np.ndarray:
    """Return the part of a matrix of distances that concerns a fit's rows, in their order."""
    if given.shape[0] != given.shape[1]:
        raise InputError(
            f"space must be up to {_MOST_DIMENSIONS} columns of coordinates, or a square matrix of "
            f"distances, and not a table of {given.shape[0]} × {given.shape[1]}."
        )
    checked = given_distances(given.data)
    numbers = np.arange(checked.shape[0])[:, None]
    if not is_default_index(checked.rows) and not is_default_index(labels.given):
        assert checked.rows is not None
        lacking = labels.index[find(labels.index, checked.rows) < 0]
        if len(lacking):
            raise InputError(f"space has no distances for {a_few(lacking)}.")
    positions = for_rows(Input("space", numbers, checked.rows), labels).data[:, 0]
    return np.asarray(checked.data[np.ix_(positions, positions)], dtype=float)


def _latitudes_and_longitudes(values: np.ndarray, columns: pd.Index | None) -> np.ndarray | None:
    """Return both angles (2, rows) in degrees, if the names of the columns say that they are."""
    if columns is None:
        return None
    # "decimalLatitude" and "lat_dd" are both split into their words.
    words = [
        {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))}
        for name in columns
    ]
    latitudes = [number for number, found in enumerate(words) if found & _LATITUDE]
    longitudes = [number for number, found in enumerate(words) if found & _LONGITUDE]
    if len(latitudes) != 1 or len(longitudes) != 1 or latitudes == longitudes:
        return None
    if len(columns) > 2:
        raise InputError(
            f"space has the columns {a_few(columns)}. Degrees cannot be mixed with another unit: "
            "give latitude and longitude alone, or a matrix of distances."
        )
    angles = values[:, latitudes + longitudes].T
    if np.abs(angles[0]).max() > 90 or np.abs(angles[1]).max() > 360:
        raise InputError(
            f"{a_few(columns)} are taken for degrees, but lie beyond ±90 and ±360. Swap them if "
            "they are swapped, or rename them to east and north if they are a map's coordinates."
        )
    return angles
