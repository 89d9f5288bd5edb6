"""Takes in a table for new sites, with its species matched to those of a fit."""

from typing import Any

import numpy as np

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.tables.alignment import find
from ordination_xp.tables.inputs import Input, is_default_index, take_in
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
    """Return a table with exactly the fit's columns, and the table as given, for its labels.

    A species that is not listed counts as absent; an unknown one is left out, with a warning.
    With `transposed`, the table's rows are matched, and the result is turned round.
    """
    original = take_in(table, name)
    given = as_numbers(original).T if transposed else as_numbers(original)
    noun = "sites" if transposed else "species" if abundances else "columns"
    traced = backend_of(given.data).is_traced(given.data)
    if not traced:
        check_cells(as_numbers(original) if transposed else given, non_negative=abundances)

    sources = _sources(given, columns, noun)
    if (sources < 0).any() and (transposed or not abundances):
        raise InputError(f"The new {name} lacks the {noun} {a_few(columns.index[sources < 0])}.")
    unknown = np.setdiff1d(np.arange(given.shape[1]), sources)
    if len(unknown) and not traced:
        is_new = False if given.columns is None else find(given.columns, columns.all) < 0
        unknown = unknown[(is_new | occupied(given, 1))[unknown]]
    if len(unknown) and not traced:
        names = unknown if given.columns is None else given.columns[unknown]
        warn(f"Left out {noun} of the new {name} that the fit does not know: {a_few(names)}.")

    known = given.take(np.maximum(sources, 0), 1)
    if (sources < 0).any():
        data, has = known.data, sources >= 0
        known = Input(
            name, data.multiply(has).tocsr() if known.is_sparse else data * has, known.rows
        )
    if abundances and not traced and not (has_any := occupied(known, 0)).all():
        empty = np.flatnonzero(~has_any) if given.rows is None else given.rows[~has_any]
        raise InputError(f"In the new {name}, {a_few(empty)} have none of the fit's {noun}.")
    return placement.floats(known.data), original.T if transposed else original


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
    if table.shape[1] == len(columns.kept):
        return np.flatnonzero(columns.kept)
    if table.shape[1] == len(columns):
        return np.arange(len(columns))
    raise InputError(
        f"The new {table.name} has {table.shape[1]} {noun}, but the fit had {len(columns.kept)}."
    )
