"""The condensed format of the Cornell Ecology Programs, as Canoco has it.

A title, a Fortran format and the couplets in a line come first. Each line then has a site's number
and couplets of species and abundance, until site 0. The names follow, ten of 8 letters in a line.
"""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError
from ordination_xp.files.matrix import Matrix, from_records

#: The title line, the format (group 1), and the number of couplets if it is on that line too (2).
_START = re.compile(
    r"[^\r\n]*(?:\r\n?|\n)[ \t]*(\( *(?:\d+X *, *)?[IA]\d[^\r\n]*\))( *\d*)", re.IGNORECASE
)
#: Nested repeats in a damaged format could otherwise expand without end.
_MOST_FIELDS = 2000
_NAMES_PER_LINE = 10
_NAME_WIDTH = 8


class Field(NamedTuple):
    """The slice of a line that holds one number, and its decimals: None for a whole number."""

    start: int
    stop: int
    decimals: int | None


def is_cep(text: str) -> bool:
    """Say whether a text is in this format, by the Fortran format in its second line."""
    return bool(_START.match(text))


def read_cep(text: str, name: str) -> Matrix:
    """Return the sites × species that have any record."""
    start = _START.match(text)
    assert start is not None
    form = start[1]
    n_couplets = start[2].strip()
    site_field, *fields = _fields(form, name)
    if not _are_couplets(fields):
        raise InputError(
            f"'{name}' is a Canoco file in full format, and only the condensed one is read. "
            "Export it as a table."
        )
    lines = re.split(r"\r\n?|\n", text)
    records = []
    # The number of couplets follows the format, or else has the third line to itself.
    line = 2 if n_couplets else 3
    try:
        fields = fields[: 2 * int(n_couplets or lines[2])]
        while (site := _number(lines[line], site_field)) > 0:
            numbers = [_number(lines[line], field) for field in fields]
            for species_number, amount in zip(numbers[::2], numbers[1::2], strict=False):
                if species_number:  # an unused couplet is blank
                    records.append((site, species_number, amount))
            line += 1
        rows, columns, amounts = np.array(records).T
        if columns.min() < 1 or len(set(zip(rows, columns, strict=True))) < len(rows):
            raise ValueError("a species is below 1, or listed twice in a site")
    except (ValueError, IndexError) as error:
        raise InputError(
            f"'{name}' is a damaged condensed file: it does not follow its format {form} up to "
            f"line {line + 1}, or has no closing 0 ({error})."
        ) from None
    sites, rows = np.unique(rows.astype(int), return_inverse=True)
    species, columns = np.unique(columns.astype(int), return_inverse=True)
    values = from_records(amounts, rows, columns, (len(sites), len(species)))
    return Matrix(values, *_site_and_species_labels(lines[line + 1 :], sites, species))


def _are_couplets(fields: list[Field]) -> bool:
    """Say whether fields alternate between a whole number, the species, and its abundance."""
    return (
        len(fields) >= 2
        and all(field.decimals is None for field in fields[::2])
        and all(field.decimals is not None for field in fields[1::2])
    )


def _site_and_species_labels(
    lines: list[str], sites: np.ndarray, species: np.ndarray
) -> tuple[pd.Index, pd.Index]:
    """Return the labels for sorted numbers, from the lines that name the species and then sites."""
    lines = lines.copy()
    while lines and not lines[-1].strip():
        lines.pop()
    # Species that occur nowhere have names too, so the sites' are best counted from the end.
    n_site_lines = math.ceil(sites[-1] / _NAMES_PER_LINE)
    n_species_lines = max(math.ceil(species[-1] / _NAMES_PER_LINE), len(lines) - n_site_lines)
    return _labels(lines[n_species_lines:], sites), _labels(lines[:n_species_lines], species)


def _fields(form: str, name: str) -> list[Field]:
    """Return the fields that a Fortran format such as (I10,1X,5(I4,F5.0)) lays out."""
    fields: list[Field] = []
    column = 0
    for item in _expand_groups(form).split(","):
        if skip := re.fullmatch(r"(\d{0,4})X", item):
            column += int(skip[1] or 1)
            continue
        if tab := re.fullmatch(r"T(\d{1,4})", item):
            column = int(tab[1]) - 1  # Fortran counts columns from 1
            continue
        match = re.fullmatch(r"(\d{0,3})([IFEG])(\d{1,2})(?:\.(\d{1,2}))?", item)
        if not match or len(fields) > _MOST_FIELDS:
            raise InputError(
                f"'{name}' is a Canoco file whose format has '{item[:20]}', which is not read."
            )
        repeats, kind, width, digits = match.groups()
        decimals = None if kind == "I" else int(digits or 0)
        for _ in range(int(repeats or 1)):
            fields.append(Field(column, column + int(width), decimals))
            column += int(width)
    # The caller takes the first field as the site's, before it refuses a format with no others.
    return fields or [Field(0, 0, None)]


def _expand_groups(form: str) -> str:
    """Write out the repeated groups of a format: (I5,2(I4,F5.0)) gives I5,I4,F5.0,I4,F5.0."""
    items = form.upper().replace(" ", "")[1:-1]
    while len(items) < 10 * _MOST_FIELDS:  # an item has at most about ten characters
        innermost = re.search(r"(\d{0,3})\(([^()]*)\)", items)
        if not innermost:
            break
        repeats, group = innermost.groups()
        items = items.replace(innermost[0], ",".join([group] * int(repeats or 1)), 1)
    return items


def _number(line: str, field: Field) -> float:
    """Read a field as Fortran does: blank is 0, and without a point the format places one."""
    cell = line[field.start : field.stop].strip() or "0"
    if field.decimals is None:
        return int(cell)
    if "." in cell:
        return float(cell)
    return float(cell) / 10**field.decimals


def _labels(lines: list[str], numbers: np.ndarray) -> pd.Index:
    """Return the names for some numbers, from 1. A blank or shared name gets its number added."""
    line_width = _NAMES_PER_LINE * _NAME_WIDTH
    text = "".join(line.ljust(line_width)[:line_width] for line in lines)
    ends = [_NAME_WIDTH * number for number in numbers.tolist()]
    names = pd.Index([text[end - _NAME_WIDTH : end].strip() for end in ends])
    is_clear = ~names.duplicated(keep=False) & (names != "")
    return names.where(is_clear, (names + " " + numbers.astype(str)).str.strip())
