"""The cells of a file, before their meaning is known, and the limits on their number."""

import dataclasses
import re
import unicodedata
from typing import Any

from ordination_xp.errors import InputError, TooLargeError, readable_size

MAX_BYTES = 1_000_000_000
MAX_CELLS = 100_000_000


@dataclasses.dataclass(frozen=True)
class Grid:
    """Rows that are not blank, with their line numbers. A cell is trimmed text, or a float."""

    name: str
    rows: list[list[Any]]
    lines: list[int]
    separator: str | None = None


def tidy_text(text: str) -> str:
    """Make text that looks the same be the same: one form of accent and of space, none unseen."""
    if text.isascii():
        return text
    return unicodedata.normalize(
        "NFC", re.sub("[\u00a0\u2009\u202f]", " ", re.sub("[\u200b\ufeff]", "", text))
    )


def check_bytes(size: int, name: str, is_whole: bool = True) -> None:
    """Refuse a file, or what it unpacks to, beyond the limit."""
    if size > MAX_BYTES:
        raise TooLargeError(
            f"'{name}' holds {'' if is_whole else 'over '}{readable_size(size)}, and the limit is "
            f"{readable_size(MAX_BYTES)}. Load it as a SciPy sparse matrix in Python instead."
        )


def check_cell_count(count: int, name: str) -> None:
    """Refuse a table beyond the limit."""
    if count > MAX_CELLS:
        raise TooLargeError(
            f"'{name}' spans {count:,} cells, and the limit is {MAX_CELLS:,}.",
            "Remove stray cells, or read a table that is mostly zeros with `sparse=True`.",
        )


def refuse_sheet(sheet: str | int | None, name: str) -> None:
    """Refuse a choice among the tables of a file that has only one."""
    if sheet is not None:
        raise InputError(f"'{name}' holds one table, and has no sheets.")
