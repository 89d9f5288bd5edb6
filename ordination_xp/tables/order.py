"""Puts rows in the order that a column means, which for text is seldom the alphabet's."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn

# Formats for dates whose separators have been replaced by spaces. A month is a number (%m), a short
# name (%b) or a full one (%B); a year has four digits (%Y) or two (%y).
_DAYS = [
    *(f"%Y %{month} %d" for month in "mbB"),
    *(f"%d %{month} %{year}" for month, year in itertools.product("mbB", "Yy")),
    *(f"%{month} %d %{year}" for month, year in itertools.product("mbB", "Yy")),
]
_TWELVE_HOUR_TIMES = (" %I %M %p", " %I %M %S %p")
_TIMES = ("", " %H %M", " %H %M %S", *_TWELVE_HOUR_TIMES)
_FORMATS = [
    *(day + time for day, time in itertools.product(_DAYS, _TIMES)),
    *(time.strip() for time in _TWELVE_HOUR_TIMES),
    *(f"%{month} %Y" for month in "mbB"),
    *(
        form.format(month)
        for month in "bB"
        for form in ("%{}", "%Y %{}", "%{} %y", "%d %{}", "%{} %d")
    ),
]
#: A number in a text. A hyphen is its sign only if it follows no word: not in "day-3".
_NUMBER = re.compile(r"((?:(?<![\w.-])-)?\d+(?:\.\d+)?)")
_YEAR = r"(?:19|20)\d\d"
_ORDER_HINT = "Give dates (pd.to_datetime), numbers, or an ordered categorical."


def ranks(column: "pd.Series[Any]", name: str) -> np.ndarray:
    """Return the rank of each row's value, from 0; equal values share theirs."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        # pandas sorts categories by default, so any other order was chosen by the user.
        if column.cat.ordered or not column.cat.categories.is_monotonic_increasing:
            return pd.factorize(column, sort=True)[0]
        column = column.astype(column.cat.categories.dtype)
    codes, values = pd.factorize(column, sort=True)
    if pd.api.types.infer_dtype(values) != "string":
        return codes
    return _ranked(_sort_keys(pd.Series(values).str.strip(), name))[codes]


def _ranked(keys: Any) -> np.ndarray:
    return pd.factorize(pd.Series(keys), sort=True)[0]


def _sort_keys(texts: "pd.Series[str]", name: str) -> Any:
    """Read distinct texts as numbers, as dates, or as one phrase with changing numbers."""
    # "3.2021" is a month and a year, although it reads as a number.
    are_months = texts.str.fullmatch(rf"\d\d?\.{_YEAR}").all()
    numbers = [] if are_months else _as_numbers(texts)
    # Several readings do no harm as long as they give one order.
    orders = {tuple(_ranked(keys)) for keys in numbers or _as_dates(texts)}
    if len(orders) > 1:
        doubt = "what the comma means" if numbers else "which number is the day"
        raise InputError(
            f"{name} has values such as {a_few(texts, 3)}, whose order depends on {doubt}.",
            _ORDER_HINT,
        )
    if orders:
        _warn_of_new_year(texts, name)
        return orders.pop()
    if keys := _numbers_in_phrase(texts):
        return keys
    if texts.str.len().max() > 1:  # single letters are meant to be in the alphabet's order
        warn(f"{name} is text, so it was sorted alphabetically: {a_few(texts, 5)}. {_ORDER_HINT}")
    return texts


def _numbers_in_phrase(texts: "pd.Series[str]") -> list[tuple[float, ...]] | None:
    """Return the numbers in texts such as "week 2" and "week 10", or None if the words differ."""
    # Each text is split into words, at the even positions, and numbers, at the odd ones.
    split_texts = [_NUMBER.split(text.casefold()) for text in texts]
    phrases = {tuple(word.strip() for word in pieces[::2]) for pieces in split_texts}
    if len(phrases) != 1:
        return None
    is_year = [
        all(re.fullmatch(_YEAR, piece) for piece in column)
        for column in zip(*split_texts, strict=True)
    ]
    # A year counts first, wherever it stands.
    positions = sorted(range(1, len(is_year), 2), key=lambda position: not is_year[position])
    return [tuple(float(pieces[position]) for position in positions) for pieces in split_texts]


def _as_numbers(texts: "pd.Series[str]") -> list[Any]:
    """Return each reading of texts as numbers: a comma may mark decimals, or thousands."""
    forms = [texts.str.replace(",", "."), texts.str.replace(r",(?=\d{3}\b)", "", regex=True)]
    readings = (pd.to_numeric(form, errors="coerce") for form in forms)
    return [numbers for numbers in readings if numbers.notna().all()]


def _warn_of_new_year(texts: "pd.Series[str]", name: str) -> None:
    """Warn of dates without a year that seem to run through New Year, as November to March do."""
    may_have_years = texts.str.contains(r"\d{4}|\d\D+\d").any()
    if may_have_years:
        return
    dates = next(_as_dates(texts), None)
    if dates is None:
        return
    days = np.sort(dates.dt.dayofyear)
    longest_gap = np.diff(days, prepend=days[0]).max()
    gap_over_new_year = 365 - np.ptp(days)
    # A series probably starts after its longest gap. A month's difference is too little to tell.
    if longest_gap > gap_over_new_year + 31:
        warn(f"{name} has no years, so it was sorted from January to December. {_ORDER_HINT}")


def _as_dates(texts: "pd.Series[str]") -> Iterator[Any]:
    """Yield each reading of texts as dates."""
    with contextlib.suppress(ValueError):
        yield pd.to_datetime(texts, format="ISO8601", utc=True)
        return  # ISO dates have only one reading
    with contextlib.suppress(ValueError):
        yield pd.to_datetime(texts, format="%y-%m-%d")
    words = texts.str.findall(r"\d+|[^\W\d_]+").str.join(" ")
    for form in _FORMATS:
        with contextlib.suppress(ValueError):
            yield pd.to_datetime(words, format=form)
