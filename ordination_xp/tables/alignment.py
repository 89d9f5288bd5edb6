"""Brings the rows of one table into the order of another's: by label, else by position."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few
from ordination_xp.tables.inputs import Input, as_input, is_default_index
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.spelling import as_r_names
from ordination_xp_backends import is_array, to_numpy


def find(labels: pd.Index, among: pd.Index) -> np.ndarray:
    """Return the position of each label among others, or -1. The number 7 matches the text "7"."""
    positions = among.get_indexer(labels)
    if (positions < 0).any() and among.dtype != labels.dtype:
        as_text = pd.Index([str(label) for label in among])
        if as_text.is_unique:
            return as_text.get_indexer(pd.Index([str(label) for label in labels]))
    return positions


def _same_set(first: pd.Index | None, second: pd.Index | None) -> bool:
    """Say whether two tables both have labels, and the same ones in any order."""
    if first is None or second is None or len(first) != len(second) or not second.is_unique:
        return False
    return bool((find(first, second) >= 0).all())


def _is_numbered(labels: pd.Index) -> bool:
    """Say whether labels look like pandas' row numbers, which may have been sorted or filtered."""
    return labels.name is None and labels.dtype.kind in "iu"


def _are_both_labels(first: pd.Index, second: pd.Index) -> bool:
    """Say whether two indexes are to be matched by label, and not by position."""
    if is_default_index(first):
        return _is_numbered(second) and not is_default_index(second)
    # 0, 1, ... stand for no labels, unless the other rows were once numbered that way too.
    return _is_numbered(first) or not is_default_index(second)


def align(table: Input, reference: Input, noun: str, *, allow_partial: bool = False) -> Input:
    """Return a table with its rows in the order of a reference table's rows.

    `noun` is what messages call those rows, such as "sites". With `allow_partial` the labels need
    only overlap: extra rows are left out, and rows that the table lacks are marked as `absent`.
    """
    table = _with_label_column(table, reference)
    if table.rows is not None and reference.rows is not None:
        if _same_set(reference.rows, table.rows):
            return table.take(find(reference.rows, table.rows))
        if _are_both_labels(table.rows, reference.rows):
            positions = find(reference.rows, table.rows)
            if not allow_partial or is_default_index(reference.rows) or (positions < 0).all():
                raise InputError(*_mismatch(table, table.rows, reference, reference.rows, noun))
            return _take_with_placeholders(table, positions, reference.rows)
    if table.shape[0] != reference.shape[0]:
        raise InputError(
            f"{table.name} has {table.shape[0]} rows, but {reference.name} has "
            f"{reference.shape[0]} {noun}.",
            _transposition_hint(table, reference, noun),
        )
    return table


def _take_with_placeholders(table: Input, positions: np.ndarray, labels: pd.Index) -> Input:
    """Select and relabel rows. Where a position is -1, the first row stands in as `absent`."""
    found = table.take(np.maximum(positions, 0))
    data = found.data.set_axis(labels) if found.is_frame else found.data
    is_absent = positions < 0
    absent = is_absent if is_absent.any() else None
    return dataclasses.replace(found, data=data, rows=labels, absent=absent)


def _with_label_column(table: Input, reference: Input) -> Input:
    """Give an unlabelled frame its first column as row labels, if it holds the reference's."""
    if not (is_default_index(table.rows) and table.is_frame) or is_default_index(reference.rows):
        return table
    first = table.data.iloc[:, 0]
    if table.shape[1] > 1 and first.dtype.kind != "f" and first.is_unique:
        labels = pd.Index(first)
        is_text = pd.api.types.infer_dtype(labels) == "string"
        overlaps = is_text and reference.rows is not None and labels.isin(reference.rows).any()
        if overlaps or (first.name == getattr(reference.rows, "name", None)):
            return as_input(table.data.set_index(first.name), table.name)
    return table


def _mismatch(
    table: Input, rows: pd.Index, reference: Input, wanted: pd.Index, noun: str
) -> tuple[str, str]:
    """Return the cause and hint for a table whose `rows` are not the reference's `wanted` ones."""
    lacking = wanted[find(wanted, rows) < 0]
    extra = rows[find(rows, wanted) < 0]
    differences = [
        f"only in {owner.name}: {a_few(labels, 5)}"
        for owner, labels in ((reference, lacking), (table, extra))
        if len(labels)
    ]
    hint = ""
    if len(lacking) == len(wanted):
        hint = _transposition_hint(table, reference, noun)
    if set(as_r_names(extra)) & set(lacking) or set(as_r_names(lacking)) & set(extra):
        hint = 'R seems to have changed some, as "1-A" to "X1.A". Use check.names = FALSE there.'
    return (
        f"The labels of {table.name} do not match the {noun} of {reference.name} "
        f"({'; '.join(differences)}).",
        hint,
    )


def _transposition_hint(table: Input, reference: Input, noun: str) -> str:
    """Return the advice to transpose one of two tables, if that would make their rows match."""

    def agree(first: Input, second: Input) -> bool:
        if is_default_index(first.rows) or is_default_index(second.rows):
            return first.shape[0] == second.shape[0]
        return _same_set(first.rows, second.rows)

    if agree(table, reference.T):
        return (
            f"They match its other side, so {reference.name} seems to have species as rows. "
            "Sites must be rows: transpose it with `.T`."
        )
    if agree(table.T, reference):
        return f"The columns of {table.name} match: {noun} must be rows, so transpose it with .T."
    return ""


def align_all(
    main: Input, others: list[Input], variables: list[Input], noun: str, missing: str
) -> tuple[Any, list[Input], list[str]]:
    """Align other communities, and then tables of variables, with the rows of a main table.

    Return the common row labels, the aligned tables in that order, and notes on the rows that were
    left out. A community must have exactly the main table's rows; a table of variables may have
    more, and with `missing="drop"` also fewer.
    """
    aligned_tables: list[Input] = []
    notes = []
    reference = main
    for position, table in enumerate([*others, *variables]):
        table = _with_label_column(table, reference)
        aligned = align(table, reference, noun, allow_partial=position >= len(others))
        aligned_tables.append(aligned)
        if table.rows is not None and reference.rows is not None:
            if aligned.absent is not None and missing != "drop":
                cause, _ = _mismatch(table, table.rows, reference, reference.rows, noun)
                raise InputError(
                    cause, f'To leave out the {noun} that it lacks, pass `missing="drop"`.'
                )
            # Only a partial match hands a table the reference's own index.
            if aligned.rows is reference.rows and table.rows is not reference.rows:
                extra = table.rows[find(table.rows, reference.rows) < 0]
                if len(extra):
                    notes.append(
                        f"the rows of {table.name} that are not in {main.name}: {a_few(extra)}"
                    )
        # If the main table has no labels, the first table that has some supplies them.
        if is_default_index(reference.rows) and not is_default_index(aligned.rows):
            reference = aligned
    return reference.rows, aligned_tables, notes


def column_for(value: Any, labels: Labels, source: pd.DataFrame | None, name: str) -> np.ndarray:
    """Return one value for each row of a fit, as an array (rows,).

    `value` is a series, a sequence, or the name of a column of `source`, the fit's variables.
    `name` is the argument's name, for messages.
    """
    return np.asarray(series_for(value, labels, source, name))


def series_for(
    value: Any, labels: Labels, source: pd.DataFrame | None, name: str, *, gaps: bool = False
) -> "pd.Series[Any]":
    """Return what `column_for` does, as a series of the column's type; `gaps` allows NaN in it."""
    if isinstance(value, str):
        if source is None or value not in source.columns:
            available = "none" if source is None else a_few(source.columns)
            raise InputError(
                f"{name}={value!r} is no column of the fit's variables (it has {available}). "
                f"Pass the values themselves instead, as in {name}=env[{value!r}]."
            )
        column = source[value]
    else:
        given = as_input(to_numpy(value) if is_array(value) else value, name)
        if given.shape[1] != 1:
            raise InputError(f"{name} must be one column, not {given.shape[1]}.")
        given = for_rows(given, labels)
        column = given.data.iloc[:, 0] if given.is_frame else pd.Series(given.data[:, 0])
    if not gaps and column.isna().any():
        raise InputError(f"{name} is missing for {a_few(labels.index[column.isna().to_numpy()])}.")
    return column


def for_rows(given: Input, labels: Labels) -> Input:
    """Return the rows of a table that a fit holds, in the fit's order.

    A labelled table needs only to include those rows. An unlabelled one must have either all the
    rows of the fit's input, or just those that the fit kept.
    """
    # 0, 1, ... are labels too, if the fit's input was a selection from rows numbered that way.
    is_superset = given.shape[0] > len(labels.kept) and _is_numbered(labels.all)
    is_labelled = is_superset or not is_default_index(given.rows)
    if given.rows is not None and is_labelled and not is_default_index(labels.given):
        positions = find(labels.index, given.rows)
        if (positions >= 0).all():
            return given.take(positions)

    has_all_input_rows = given.shape[0] != len(labels) or labels.kept.all()
    index = labels.all if has_all_input_rows else labels.index
    reference = Input("the fit", np.empty((len(index), 0)), None if labels.given is None else index)
    given = align(given, reference, "rows")
    if has_all_input_rows:
        return given.take(np.flatnonzero(labels.kept))
    return given
