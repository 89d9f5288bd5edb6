"""Takes in a table for new sites, with its species matched to those of a fit."""

from typing import Any

import numpy as np

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.tables.alignment import find
from ordination_xp.tables.inputs import Input, as_input, is_default_index
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.numbers import as_numbers, check_cells, occupied
from ordination_xp_backends import Placement, backend_of


def new_table(
    table: Any,
    columns: Labels,
    placement: Placement,
    name: str,
    *,
    abundances: bool = True,
    transposed: bool = False,
) -> tuple[Any, Input]:
    """Return values (new rows, the fit's columns), and the table as given, for its labels.

    A species that is not listed counts as absent; an unknown one is left out, with a warning.
    With `transposed`, the table holds new species: its rows are matched to the fit's sites, and
    both results are transposed.
    """
    original = as_input(table, name)
    given = as_numbers(original)
    traced = backend_of(given.data).is_traced(given.data)
    if not traced:
        check_cells(given, non_negative=abundances)
    noun = "species" if abundances else "columns"
    if transposed:
        given = given.T
        noun = "sites"

    sources = _sources(given, columns, noun)
    # Only a species can be taken to be absent; a site or a measurement cannot.
    if (sources < 0).any() and (transposed or not abundances):
        raise InputError(f"The new {name} lacks the {noun} {a_few(columns.index[sources < 0])}.")
    if not traced:
        _warn_of_unknown_columns(given, sources, columns, noun)

    matched = _take_or_zeros(given, sources)
    if abundances and not traced:
        is_empty = ~occupied(matched, axis=0)
        if is_empty.any():
            empty = np.flatnonzero(is_empty) if given.rows is None else given.rows[is_empty]
            raise InputError(f"In the new {name}, {a_few(empty)} have none of the fit's {noun}.")
    return placement.floats(matched.data), original.T if transposed else original


def _warn_of_unknown_columns(table: Input, sources: np.ndarray, columns: Labels, noun: str) -> None:
    """Name the columns that are left out, except those that the fit dropped and that are empty."""
    unused = np.setdiff1d(np.arange(table.shape[1]), sources)
    if not len(unused):
        return
    is_notable = occupied(table, axis=1)
    if table.columns is not None:
        is_notable = is_notable | (find(table.columns, columns.all) < 0)
    unknown = unused[is_notable[unused]]
    if len(unknown):
        names = unknown if table.columns is None else table.columns[unknown]
        warn(f"Left out {noun} of the new {table.name} that the fit does not know: {a_few(names)}.")


def _take_or_zeros(table: Input, sources: np.ndarray) -> Input:
    """Select columns by their positions, with a column of zeros where a position is -1."""
    taken = table.take(np.maximum(sources, 0), axis=1)
    is_listed = sources >= 0
    if is_listed.all():
        return taken
    # The first column stands in for each that is not listed, and the mask sets it to zero.
    if taken.is_sparse:
        return Input(table.name, taken.data.multiply(is_listed).tocsr(), taken.rows)
    return Input(table.name, taken.data * is_listed, taken.rows)


def _sources(table: Input, columns: Labels, noun: str) -> np.ndarray:
    """Return where each of the fit's columns is in the new table, or -1."""
    if table.columns is not None and columns.given is not None:
        sources = find(columns.index, table.columns)
        if (sources >= 0).any():
            return sources
        if not is_default_index(table.columns) and not is_default_index(columns.given):
            raise InputError(
                f"The new {table.name} has none of the fit's {noun}, which are "
                f"{a_few(columns.index, 4)}. Is it the wrong way round?"
            )
    # By position, the table has either all the columns of the fit's input, or those that it kept.
    if table.shape[1] == len(columns.kept):
        return np.flatnonzero(columns.kept)
    if table.shape[1] == len(columns):
        return np.arange(len(columns))
    raise InputError(
        f"The new {table.name} has {table.shape[1]} {noun}, but the fit had {len(columns.kept)}."
    )
