"""Puts rows in the order that a column means, which for text is seldom the alphabet's."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, warn

_DAYS = [
    *(f"%Y %{month} %d" for month in "mbB"),
    *(f"%d %{month} %{year}" for month, year in itertools.product("mbB", "Yy")),
    *(f"%{month} %d %{year}" for month, year in itertools.product("mbB", "Yy")),
]
_TIMES = ("", " %H %M", " %H %M %S", " %I %M %p", " %I %M %S %p")
_FORMATS = [
    *(day + time for day, time in itertools.product(_DAYS, _TIMES)),
    *(time.strip() for time in _TIMES[3:]),
    *(f"%{month} %Y" for month in "mbB"),
    *(
        form.format(month)
        for month in "bB"
        for form in ("%{}", "%Y %{}", "%{} %y", "%d %{}", "%{} %d")
    ),
]
_NUMBER = re.compile(r"((?:(?<![\w.-])-)?\d+(?:\.\d+)?)")
_YEAR = r"(?:19|20)\d\d"
_MEND = "Give dates (pd.to_datetime), numbers, or an ordered categorical."


def ranks(column: "pd.Series[Any]", name: str) -> np.ndarray:
    """Return the rank of each row's value, from 0; equal values share theirs."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered or not column.cat.categories.is_monotonic_increasing:
            return pd.factorize(column, sort=True)[0]
        column = column.astype(column.cat.categories.dtype)
    codes, values = pd.factorize(column, sort=True)
    if pd.api.types.infer_dtype(values) != "string":
        return codes
    return _ranked(_keys(pd.Series(values).str.strip(), name))[codes]


def _ranked(keys: Any) -> np.ndarray:
    return pd.factorize(pd.Series(keys), sort=True)[0]


def _keys(texts: "pd.Series[str]", name: str) -> Any:
    """Read distinct texts as numbers, as dates, or as one phrase with changing numbers."""
    numbers = [] if texts.str.fullmatch(rf"\d\d?\.{_YEAR}").all() else _as_numbers(texts)
    if readings := {tuple(_ranked(keys)) for keys in numbers or _as_dates(texts)}:
        if len(readings) > 1:
            doubt = "what the comma means" if numbers else "which number is the day"
            raise InputError(
                f"{name} has values such as {a_few(texts, 3)}, whose order depends on {doubt}.",
                _MEND,
            )
        _warn_of_new_year(texts, name)
        return readings.pop()
    parts = [_NUMBER.split(text.casefold()) for text in texts]
    if len({tuple(word.strip() for word in part[::2]) for part in parts}) == 1:
        # A year counts first, wherever it stands.
        years = [all(re.fullmatch(_YEAR, n) for n in column) for column in zip(*parts, strict=True)]
        order = sorted(range(1, len(years), 2), key=lambda j: not years[j])
        return [tuple(float(part[j]) for j in order) for part in parts]
    if texts.str.len().max() > 1:
        warn(f"{name} is text, so it was sorted alphabetically: {a_few(texts, 5)}. {_MEND}")
    return texts


def _as_numbers(texts: "pd.Series[str]") -> list[Any]:
    """Return each reading of texts as numbers: a comma may mark decimals, or thousands."""
    forms = [texts.str.replace(",", "."), texts.str.replace(r",(?=\d{3}\b)", "", regex=True)]
    readings = (pd.to_numeric(form, errors="coerce") for form in forms)
    return [numbers for numbers in readings if numbers.notna().all()]


def _warn_of_new_year(texts: "pd.Series[str]", name: str) -> None:
    """Point out dates without a year that lie closer together around New Year than within one."""
    if not texts.str.contains(r"\d{4}|\d\D+\d").any():
        days = np.sort(next(_as_dates(texts), pd.Series(pd.Timestamp(0))).dt.dayofyear)
        if np.diff(days, prepend=days[0]).max() > 31 + 365 - np.ptp(days):
            warn(f"{name} has no years, so it was sorted from January to December. {_MEND}")


def _as_dates(texts: "pd.Series[str]") -> Iterator[Any]:
    """Yield each reading of texts as dates."""
    with contextlib.suppress(ValueError):
        yield pd.to_datetime(texts, format="ISO8601", utc=True)
        return
    with contextlib.suppress(ValueError):
        yield pd.to_datetime(texts, format="%y-%m-%d")
    words = texts.str.findall(r"\d+|[^\W\d_]+").str.join(" ")
    for form in _FORMATS:
        with contextlib.suppress(ValueError):
            yield pd.to_datetime(words, format=form)
