"""The condensed format of the Cornell Ecology Programs, as Canoco has it.

A title, a Fortran format and the couplets in a line come first. Each line then has a site's number
and couplets of species and abundance, until site 0. The names follow, ten of 8 letters in a line.
"""

import math
import re

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError
from ordination_xp.files.matrix import Matrix, from_records

_START = re.compile(
    r"[^\r\n]*(?:\r\n?|\n)[ \t]*(\( *(?:\d+X *, *)?[IA]\d[^\r\n]*\))( *\d*)", re.IGNORECASE
)
_MOST_FIELDS = 2000
#: A field's first and last column, and its decimals; those are None for a whole number.
Field = tuple[int, int, int | None]


def is_cep(text: str) -> bool:
    """Tell by the format in the second line."""
    return bool(_START.match(text))


def read_cep(text: str, name: str) -> Matrix:
    """Return the sites × species that have any record."""
    start = _START.match(text)
    assert start is not None
    site, *fields = _fields(start[1], name)
    if len(fields) < 2 or any((f[2] is None) == bool(i % 2) for i, f in enumerate(fields)):
        raise InputError(
            f"'{name}' is a Canoco file in full format, and only the condensed one is read. "
            "Export it as a table."
        )
    lines, records = re.split(r"\r\n?|\n", text), []
    line = 2 if start[2].strip() else 3
    try:
        fields = fields[: 2 * int(start[2].strip() or lines[2])]
        while (number := _number(lines[line], site)) > 0:
            values = [_number(lines[line], field) for field in fields]
            records += [
                (number, *pair) for pair in zip(values[::2], values[1::2], strict=False) if pair[0]
            ]
            line += 1
        rows, columns, amounts = np.array(records).T
        if columns.min() < 1 or len(set(zip(rows, columns, strict=True))) < len(rows):
            raise ValueError("a species is below 1, or listed twice in a site")
    except (ValueError, IndexError) as error:
        raise InputError(
            f"'{name}' is a damaged condensed file: it does not follow its format {start[1]} up to "
            f"line {line + 1}, or has no closing 0 ({error})."
        ) from None
    (sites, rows), (species, columns) = (
        np.unique(part.astype(int), return_inverse=True) for part in (rows, columns)
    )
    names = lines[line + 1 :]
    cards = math.ceil(species[-1] / 10)
    # Species that occur nowhere have names too, so the sites' are best counted from the end.
    while names and not names[-1].strip():
        names.pop()
    cards = max(cards, len(names) - math.ceil(sites[-1] / 10))
    values = from_records(amounts, rows, columns, (len(sites), len(species)))
    return Matrix(values, _labels(names[cards:], sites), _labels(names[:cards], species))


def _fields(form: str, name: str) -> list[Field]:
    """Lay out a format such as (I10,1X,5(I4,F5.0))."""
    fields: list[Field] = []
    form, column = form.upper().replace(" ", "")[1:-1], 0
    while len(form) < 10 * _MOST_FIELDS and (group := re.search(r"(\d{0,3})\(([^()]*)\)", form)):
        form = form.replace(group[0], ",".join([group[2]] * int(group[1] or 1)), 1)
    for item in form.split(","):
        if skip := re.fullmatch(r"(\d{0,4})X|T(\d{1,4})", item):
            column = int(skip[2]) - 1 if skip[2] else column + int(skip[1] or 1)
            continue
        if (
            not (match := re.fullmatch(r"(\d{0,3})([IFEG])(\d{1,2})(?:\.(\d{1,2}))?", item))
            or len(fields) > _MOST_FIELDS
        ):
            raise InputError(
                f"'{name}' is a Canoco file whose format has '{item[:20]}', which is not read."
            )
        for _ in range(int(match[1] or 1)):
            decimals = None if match[2] == "I" else int(match[4] or 0)
            fields.append((column, column := column + int(match[3]), decimals))
    return fields or [(0, 0, None)]


def _number(line: str, field: Field) -> float:
    """Read a field as Fortran does: blank is 0, and without a point the format places one."""
    cell = line[field[0] : field[1]].strip() or "0"
    if field[2] is None:
        return int(cell)
    return float(cell) / (1 if "." in cell else 10 ** field[2])


def _labels(cards: list[str], numbers: np.ndarray) -> pd.Index:
    """Return the names of some numbers. One that is blank or shared gets its number."""
    cells = "".join(card.ljust(80)[:80] for card in cards)
    names = pd.Index([cells[8 * (n - 1) : 8 * n].strip() for n in numbers.tolist()])
    is_clear = ~names.duplicated(keep=False) & (names != "")
    return names.where(is_clear, (names + " " + numbers.astype(str)).str.strip())
