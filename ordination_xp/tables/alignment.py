"""Brings the rows of one table into the order of another's: by label, else by position."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few
from ordination_xp.tables.inputs import Input, is_default_index, take_in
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
    if first is None or second is None or len(first) != len(second) or not second.is_unique:
        return False
    return bool((find(first, second) >= 0).all())


def align(table: Input, reference: Input, noun: str, *, loosely: bool = False) -> Input:
    """Return a table with its rows in the order of a reference table's rows, which are `noun`.

    `loosely`, spare rows are left out, and rows that the table lacks are marked as `absent`.
    """
    if is_default_index(table.rows) and table.is_frame and not is_default_index(reference.rows):
        table = _with_label_column(table, reference)
    if table.rows is not None and reference.rows is not None:
        if _same_set(reference.rows, table.rows):
            return table.take(find(reference.rows, table.rows))
        # 0, 1, ... stand for no labels, unless the other rows were once numbered that way too.
        both = table.rows, reference.rows
        are_numbered = all(rows.name is None and rows.dtype.kind in "iu" for rows in both)
        if sum(map(is_default_index, both)) <= are_numbered:
            positions = find(reference.rows, table.rows)
            if not loosely or is_default_index(reference.rows) or (positions < 0).all():
                raise InputError(*_mismatch(table, table.rows, reference, reference.rows, noun))
            found = table.take(np.maximum(positions, 0))
            data = found.data.set_axis(reference.rows) if found.is_frame else found.data
            absent = positions < 0 if (positions < 0).any() else None
            return dataclasses.replace(found, data=data, rows=reference.rows, absent=absent)
    if table.shape[0] != reference.shape[0]:
        raise InputError(
            f"{table.name} has {table.shape[0]} rows, but {reference.name} has "
            f"{reference.shape[0]} {noun}.",
            _transposition_hint(table, reference, noun),
        )
    return table


def _with_label_column(table: Input, reference: Input) -> Input:
    """Use a first column as the labels, if it holds the reference's."""
    first = table.data.iloc[:, 0]
    if table.shape[1] > 1 and first.dtype.kind != "f" and first.is_unique:
        labels = pd.Index(first)
        is_text = pd.api.types.infer_dtype(labels) == "string"
        overlaps = is_text and reference.rows is not None and labels.isin(reference.rows).any()
        if overlaps or (first.name == getattr(reference.rows, "name", None)):
            return take_in(table.data.set_index(first.name), table.name)
    return table


def _mismatch(
    table: Input, rows: pd.Index, reference: Input, wanted: pd.Index, noun: str
) -> tuple[str, str]:
    lacking, extra = wanted[find(wanted, rows) < 0], rows[find(rows, wanted) < 0]
    parts = [
        f"only in {owner.name}: {a_few(labels, 5)}"
        for owner, labels in ((reference, lacking), (table, extra))
        if len(labels)
    ]
    hint = _transposition_hint(table, reference, noun) if len(lacking) == len(wanted) else ""
    if set(as_r_names(extra)) & set(lacking) or set(as_r_names(lacking)) & set(extra):
        hint = 'R seems to have changed some, as "1-A" to "X1.A". Use check.names = FALSE there.'
    return (
        f"The labels of {table.name} do not match the {noun} of {reference.name} "
        f"({'; '.join(parts)}).",
        hint,
    )


def _transposition_hint(table: Input, reference: Input, noun: str) -> str:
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
    """Align other communities, and then tables of variables, with a main one.

    Also return its row labels, or theirs if it has none, and notes on the spare rows.
    """
    aligned: list[Input] = []
    reference, notes = main, []
    for table in [*others, *variables]:
        if is_default_index(table.rows) and table.is_frame and not is_default_index(reference.rows):
            table = _with_label_column(table, reference)
        aligned.append(align(table, reference, noun, loosely=len(aligned) >= len(others)))
        if table.rows is not None and reference.rows is not None:
            if aligned[-1].absent is not None and missing != "drop":
                cause, _ = _mismatch(table, table.rows, reference, reference.rows, noun)
                raise InputError(
                    cause, f'To leave out the {noun} that it lacks, pass `missing="drop"`.'
                )
            is_matched = aligned[-1].rows is reference.rows and table.rows is not reference.rows
            if is_matched and len(spare := table.rows[find(table.rows, reference.rows) < 0]):
                notes.append(f"rows of {table.name} that {main.name} lacks: {a_few(spare)}")
        if is_default_index(reference.rows) and not is_default_index(aligned[-1].rows):
            reference = aligned[-1]
    return reference.rows, aligned, notes


def column_for(value: Any, labels: Labels, source: pd.DataFrame | None, name: str) -> np.ndarray:
    """Return one value for each row of a fit: from a column's name, a series or a sequence."""
    return np.asarray(series_for(value, labels, source, name))


def series_for(
    value: Any, labels: Labels, source: pd.DataFrame | None, name: str, *, gaps: bool = False
) -> "pd.Series[Any]":
    """Do as `column_for`, and keep the column's type."""
    if isinstance(value, str):
        if source is None or value not in source.columns:
            known = "none" if source is None else a_few(source.columns)
            raise InputError(
                f"{name}={value!r} is no column of the fit's variables (it has {known}). "
                "Pass the values themselves instead."
            )
        column = source[value]
    else:
        given = take_in(to_numpy(value) if is_array(value) else value, name)
        if given.shape[1] != 1:
            raise InputError(f"{name} must be one column, not {given.shape[1]}.")
        given = for_rows(given, labels)
        column = given.data.iloc[:, 0] if given.is_frame else pd.Series(given.data[:, 0])
    if not gaps and column.isna().any():
        raise InputError(f"{name} is missing for {a_few(labels.index[column.isna().to_numpy()])}.")
    return column


def for_rows(given: Input, labels: Labels) -> Input:
    """Return the rows that a fit holds. Labelled values may lack the others, or have more."""
    # 0, 1, ... are labels too, if the fit's rows are some of those numbers.
    is_part = is_default_index(given.rows) and given.shape[0] > len(labels.kept)
    is_part = is_part and labels.all.name is None and labels.all.dtype.kind in "iu"
    is_labelled = is_part or not is_default_index(given.rows)
    if given.rows is not None and is_labelled and not is_default_index(labels.given):
        positions = find(labels.index, given.rows)
        if (positions >= 0).all():
            return given.take(positions)
    is_whole = given.shape[0] != len(labels) or labels.kept.all()
    index = labels.all if is_whole else labels.index
    reference = Input("the fit", np.empty((len(index), 0)), None if labels.given is None else index)
    given = align(given, reference, "rows")
    return given.take(np.flatnonzero(labels.kept)) if is_whole else given
