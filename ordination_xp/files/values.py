"""Decides which columns hold numbers, and how those are written."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.cells import (
    BLANKS,
    MISSING,
    MISSING_NUMBERS,
    Body,
    Conventions,
    as_text,
    parse,
)
from ordination_xp.tables.cover import COVER_HINT, are_codes


def typed(body: Body, conventions: Conventions) -> pd.DataFrame:
    """Return each column as numbers if all its cells are, and otherwise as text."""
    if conventions.cover is not None:
        return _covers(body, conventions.cover, conventions.missing_values)
    factors = [name for name in body.columns if name in conventions.factors]
    is_open = (~body.is_parsed & (not body.is_typed)) | np.isin(body.columns, factors)
    table = body.take(np.flatnonzero(~is_open).tolist()).table
    if gaps := [parse(as_text(marker), ".") for marker in conventions.missing_values]:
        table = table.mask(table.isin([*gaps, *conventions.missing_values]))
    if conventions.blank is not None and body.is_typed:
        table = table.fillna(dict.fromkeys(table.select_dtypes("number"), conventions.blank))
    if is_open.any():
        conventions = dataclasses.replace(conventions, factors=[*factors, *body.factors])
        parts = table, _from_cells(body.take(np.flatnonzero(is_open).tolist()), conventions)
        order = np.argsort(np.argsort(is_open, kind="stable"))
        table = pd.concat([parts[0], parts[1].set_axis(table.index)], axis=1).iloc[:, order]
    table = table.copy(deep=False)
    table.index, table.columns = pd.RangeIndex(len(table)), body.columns
    for name in set(body.factors) & set(body.columns):
        table[name] = table[name].astype("category")
    return table


def _coded(body: Body) -> tuple[np.ndarray, np.ndarray]:
    """Return a number for each cell, and the distinct cells. Counts repeat, so those are few."""
    is_plain = set(body.table.dtypes) == {np.dtype(object)} and not body.is_typed
    columns = range(len(body.columns))
    cells = (
        body.table.to_numpy() if is_plain else np.column_stack([body.column(j) for j in columns])
    )
    codes, distinct = pd.factorize(cells.ravel())
    return codes.reshape(cells.shape), distinct


def _covers(body: Body, scale: Mapping[Any, float], markers: Collection[Any]) -> pd.DataFrame:
    """Turn cover codes into their percentages."""

    def key(cell: Any) -> Any:
        text = as_text(cell if isinstance(cell, str | float) else str(cell))
        number = parse(text.replace(",", "."), ".")
        return text.lower().replace(" ", "") if np.isnan(number) or text[0] == "+" else number

    known = dict.fromkeys([*BLANKS, 0], 0.0) | dict.fromkeys(("na", "#n/a"), np.nan)
    known |= {key(code): cover for code, cover in scale.items()}
    known |= {key(marker): np.nan for marker in markers}
    codes, distinct = _coded(body)
    if (unknown := np.array([key(cell) not in known for cell in distinct])).any():
        raise InputError(
            f"'{body.name}' has {body.first(unknown[codes])}, which is none of the cover codes "
            f"{a_few(scale, 30)}."
        )
    values = np.array([known[key(cell)] for cell in distinct], dtype=float)
    return pd.DataFrame(values[codes], columns=body.columns)


def _from_cells(body: Body, conventions: Conventions) -> pd.DataFrame:
    codes, distinct = _coded(body)
    texts = np.array([as_text(cell) for cell in distinct], dtype=object)
    numbers = {mark: np.array([parse(cell, mark) for cell in distinct]) for mark in ".,"}

    def where(test: Callable[[str], Any]) -> np.ndarray:
        return np.array([bool(test(text)) for text in texts], dtype=bool)

    markers = [as_text(marker) for marker in conventions.missing_values]
    is_missing = where(lambda text: text in MISSING or text in markers)
    for mark, values in numbers.items():
        is_missing |= np.isin(values, [parse(marker, mark) for marker in markers])
    is_blank = where(lambda text: text in BLANKS and conventions.blank is not None)
    is_gap = is_missing | is_blank | where(MISSING_NUMBERS.fullmatch)
    is_numeric = ~(np.isnan(numbers["."]) & np.isnan(numbers[","])) & ~is_missing

    is_free = np.array([name not in conventions.factors for name in body.columns])
    counts, strays = is_numeric[codes].sum(axis=0), ~(is_numeric | is_gap)[codes]
    numeric = (
        is_free & ~strays.any(axis=0) & ((counts > 0) | (is_missing | is_blank)[codes].all(axis=0))
    )
    is_censored = where(re.compile(r"[<>≤≥]\s*[\d.,]").match)[codes].any(axis=0)
    if (
        suspects := is_free
        & ~numeric
        & (counts > 0)
        & ((counts >= strays.sum(axis=0)) | is_censored)
    ).any():
        odd = texts[np.unique(codes[strays & is_free])]
        warn(
            f"'{body.name}' has {body.first(strays & suspects)} among numbers, so that column was "
            "read as text, a factor.",
            COVER_HINT if are_codes(odd) else "If it marks a gap, name it with `missing_values=`.",
        )
    if (padded := where(re.compile(r"0\d+").fullmatch)[codes] & numeric).any():
        numeric &= ~padded.any(axis=0)
        warn(
            f"'{body.name}' has {body.first(padded)}, so that column was kept as text, a factor. "
            "If it is a measurement, write as.numeric(name) in the formula."
        )

    seen = np.zeros(len(distinct), dtype=bool)
    seen[codes[:, numeric]] = True
    mark = _decimal_mark(
        body, codes, numeric, seen & is_numeric, numbers, conventions.decimal or body.decimal
    )
    values = np.where(is_gap, np.nan, numbers[mark])
    values[is_blank] = conventions.blank
    logical = is_free & where(lambda text: text.upper() in ("TRUE", "FALSE"))[codes].all(axis=0)
    truths = where(lambda text: text.upper() == "TRUE")
    texts[is_missing] = None
    with np.errstate(invalid="ignore"):
        whole = numeric & ((values % 1 == 0) & (np.abs(values) < 2**53))[codes].all(axis=0)
        forms = [
            (whole, values.astype(np.int64)),
            (numeric & ~whole, values),
            (logical, truths),
            (~numeric & ~logical, texts),
        ]
    parts = [
        pd.DataFrame(cells[codes[:, chosen]], columns=np.flatnonzero(chosen)).infer_objects()
        for chosen, cells in forms
    ]
    return pd.concat(parts, axis=1).sort_index(axis=1)


def _decimal_mark(
    body: Body,
    codes: np.ndarray,
    numeric: np.ndarray,
    seen: np.ndarray,
    numbers: dict[str, np.ndarray],
    given: str | None,
) -> str:
    """Choose between 1,234.5 and 1.234,5 on the evidence of the cells that only one can read."""

    def has(flags: np.ndarray) -> str:
        return body.first(flags[codes] & numeric)

    against = {mark: seen & np.isnan(values) for mark, values in numbers.items()}
    if given is not None:
        if against[given].any():
            cell = has(against[given])
            raise InputError(
                f"'{body.name}' has {cell},", f"which is no number with `decimal='{given}'`."
            )
        return given
    if against["."].any() and against[","].any():
        point, comma = has(against[","]), has(against["."])
        raise InputError(f"'{body.name}' mixes decimal marks: {point}, but {comma}. Use one.")
    if against["."].any() or against[","].any():
        return "," if against["."].any() else "."
    # What is left to disagree about looks like 1.234 or 1,234. As a decimal it is the smaller.
    usual, other = (",", ".") if body.separator == ";" else (".", ",")
    if (doubtful := seen & (np.abs(numbers[usual]) > np.abs(numbers[other]))).any():
        raise InputError(
            f"'{body.name}' has {has(doubtful)}, which may be a decimal or a number over a "
            "thousand.",
            "Say which is the decimal mark, with `decimal='.'` or `decimal=','`.",
        )
    return usual
