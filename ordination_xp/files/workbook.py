"""Excel and OpenDocument workbooks."""

import contextlib
import datetime
import io
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.grid import Grid, check_bytes, check_cell_count, tidy_text

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CELL = rb"""\sr=["']([A-Z]{1,3})(\d{1,10})["']"""
# An error, or a formula that was never calculated. The library reads both as blank.
_NO_VALUE = re.compile(
    _CELL + rb"""[^>]*?(?:\st=["']e["']|><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>)"""
)


def is_workbook(content: bytes) -> bool:
    """Tell by the first bytes, since names mislead."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(content: bytes, name: str, sheet: str | int | None) -> Grid:
    """Return the cells of one sheet; by default of the first visible one that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        sources = _checked_sheets(content, name) if content.startswith(_ZIP) else {}
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        title = _choose_sheet(book, name, sheet)
        cells = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    except (
        CalamineError,
        zipfile.BadZipFile,
        ElementTree.ParseError,
        KeyError,
        OSError,
        RuntimeError,
    ) as error:
        raise InputError(
            f"'{name}' is damaged, has a password, or is no workbook ({error})."
        ) from None

    rows = [[_plain(cell) for cell in row] for row in cells]
    for match in _NO_VALUE.finditer(sources.get(title, b"")):
        row, column = int(match[2]) - 1, _column_number(match[1]) - 1
        if row < len(rows) and column < len(rows[row]) and b't="str"' not in match[0]:
            rows[row][column] = "#N/A"
    kept = [(line, row) for line, row in enumerate(rows, 1) if any(cell != "" for cell in row)]
    return Grid(name, [row for _, row in kept], [line for line, _ in kept])


def has_sheet(content: bytes, title: Any) -> bool:
    """Say whether a workbook has a sheet of some name."""
    from python_calamine import CalamineError, CalamineWorkbook

    with contextlib.suppress(CalamineError, OSError):
        return title in CalamineWorkbook.from_filelike(io.BytesIO(content)).sheet_names
    return False


def _choose_sheet(book: Any, name: str, sheet: str | int | None) -> str:
    from python_calamine import SheetVisibleEnum

    names: list[str] = book.sheet_names
    if sheet is None:
        shown = [
            one.name for one in book.sheets_metadata if one.visible == SheetVisibleEnum.Visible
        ]
        widths = {title: book.get_sheet_by_name(title).width for title in shown}
        tables = (
            [title for title in shown if widths[title] > 1]
            or [t for t in shown if widths[t]]
            or names
        )
        if len(tables) > 1:
            warn(
                f"Read the sheet '{tables[0]}' of '{name}'. Choose among {a_few(tables)}",
                "with `sheet=`.",
            )
        return tables[0]
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if sheet not in names:
        raise InputError(f"'{name}' has no sheet {sheet!r}, only {a_few(names)}.")
    return str(sheet)


def _checked_sheets(content: bytes, name: str) -> dict[str, bytes]:
    """Return each sheet's XML, within the limits: a sheet is loaded as a full rectangle."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), name)
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        paths = {link.get("Id"): link.get("Target", "").rpartition("xl/")[2] for link in links}
        sources = {
            sheet.get("name", ""): archive.read(f"xl/{paths[value]}")
            for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(
                ".//{*}sheet"
            )
            for key, value in sheet.items()
            if key.endswith("}id") and value
        }
    for source in sources.values():
        rows, letters = 0, b""
        for match in re.finditer(_CELL, source):
            rows, letters = max(rows, int(match[2])), max(letters, match[1].rjust(3, b"@"))
        check_cell_count(rows * _column_number(letters), name)
    return sources


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**i for i, letter in enumerate(reversed(letters)))


def _plain(cell: Any) -> str | float:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    return tidy_text(str(cell)).strip()
