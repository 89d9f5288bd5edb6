"""Delimited text: finds its encoding and its separator."""

import codecs
import collections
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator

from ordination_xp.errors import InputError, warn
from ordination_xp.files.grid import Grid, check_cell_count, tidy_text
from ordination_xp.tables.lineages import are_lineages

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"\x28\xb5\x2f\xfd": "compressed by zstd. Unpack it first",
    b"RDX3\n": "R's own format. Save the table with write.csv",
    b"X\n\x00\x00\x00": "R's own format. Save the table with write.csv",
    b"%PDF": "a PDF. Save the table as CSV or Excel",
}
_SEPARATORS = ("\t", ";", ",", "|", " ")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLED_LINES = 200


def as_unicode(content: bytes, name: str, encoding: str | None) -> str:
    """Decode a file."""
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise InputError(f"'{name}' is {kind}.")
    text = _decode(content, name, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"'{name}' has NUL bytes: it is not a text table, nor a workbook.")
    if re.match(r" *\d+\.\d\d(\t\d+){2,4}\t[UR]\t[01]\t", text):
        raise InputError(
            f"'{name}' is Kraken's report of one sample. Combine the samples' reports first, "
            "with combine_kreports.py or kraken-biom."
        )
    return tidy_text(text)


def with_separator(text: str, separator: str | None) -> tuple[str, str]:
    """Return a text without any line that declares its separator, and that separator."""
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text):  # Excel's first line
        text, separator = text[declared.end() :], separator or declared[1]
    separator = _detect(text) if separator is None else _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"separator must be one character, 'tab' or 'space', not {separator!r}.")
    return text, separator


def split_cells(text: str, name: str, separator: str) -> Grid:
    """Split a text into trimmed cells."""
    check_cell_count(text.count(separator) if separator != " " else 0, name)
    has_pairs = text.count('"') % 2 == 0
    rows, lines, last = [], [], 0
    try:
        for line, row in _split(text, separator):
            if any(row):
                rows.append(row)
                lines.append(last + 1)
            if (
                line > last + 1
                and has_pairs
                and any(
                    re.search(f"{re.escape(separator)}.*\n.*{re.escape(separator)}", cell)
                    for cell in row
                )
            ):
                warn(f"A quotation mark in line {last + 1} of '{name}' joins lines into one cell.")
            last = line
    except csv.Error:
        raise InputError(
            f"A quotation mark from line {last + 1} of '{name}' is never closed."
        ) from None
    if not has_pairs and rows and "\n" in rows[-1][-1]:
        raise InputError(f"A quotation mark in line {lines[-1]} of '{name}' is never closed.")
    return Grid(name, rows, lines, separator)


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    start = content[:4096]
    if not (marked or encoding) and start.count(0) > len(start) // 5:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeError as error:
        position = getattr(error, "start", 0)
    line = content.count(b"\n", 0, position) + 1
    text = content.decode("cp1252", errors="replace")
    # A run of accents is another script, or UTF-8 with a stray byte.
    if marked or encoding or re.search("\ufffd|[^\x00-\x7f]{4}|[ÂÃ][\xa0-\xbf]", text):
        if "\0" in text and not (marked or encoding):
            return text
        raise InputError(
            f"Line {line} of '{name}' is not {marked or encoding or 'UTF-8'}.",
            "Name the file's encoding with `encoding=`, such as cp1250, cp1251 or mac_roman.",
        )
    if "\0" not in text:
        before, after = (
            re.split(r"[,;\t\r\n]", part)
            for part in (text[max(0, position - 30) : position], text[position : position + 30])
        )
        warn(
            f"'{name}' is not UTF-8, and was read as Windows-1252: line {line} has "
            f"'{before[-1]}{after[0]}'.",
            "If that is wrong, name its code page with `encoding=`.",
        )
    return text


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        yield reader.line_num, cells[:-1] if separator == " " and cells[-1:] == [""] else cells


def _detect(text: str) -> str:
    """Choose the separator that splits the most lines into the same number of cells."""
    sample = "".join(itertools.islice(io.StringIO(text[: 1 << 20], newline=None), _SAMPLED_LINES))

    @functools.cache
    def agreement(separator: str) -> float:
        try:
            rows = csv.reader(io.StringIO(sample), delimiter=separator, skipinitialspace=True)
            widths = [len(row) - (separator == " " and not row[-1]) for row in rows if any(row)]
        except csv.Error:
            return 0
        counts = collections.Counter(width for width in widths if width > 1)
        if not counts:
            return 0
        usual = counts.most_common(1)[0][0]
        agreeing = counts[usual] + counts[usual - 1] + counts[usual + 1]
        # Labels have spaces and bars, so those separate only where nothing else comes close.
        return agreeing * (0.4 if separator in " |" else 1)

    def splits_off_lineages(separator: str) -> bool:
        rows = itertools.islice(csv.reader(io.StringIO(sample), delimiter=separator), 50)
        ends = [[*row[:5], *row[-5:]] for row in rows if row]
        return any(are_lineages(cells) for cells in itertools.zip_longest(*ends, fillvalue=""))

    best = max(_SEPARATORS, key=agreement)
    # Lineages hold semicolons and commas of their own, and more of them than a row has cells.
    for other in ("\t", ",", ";"):
        is_close = other != best and agreement(other) >= 0.9 * agreement(best) > 0
        if (
            best != "\t"
            and is_close
            and splits_off_lineages(other)
            and not splits_off_lineages(best)
        ):
            return other
    return best
