"""Excel and OpenDocument workbooks."""

import datetime
import io
import re
import unicodedata
import zipfile
from typing import Any

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.tables.files.grid import Grid, check_bytes, check_cell_count

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CELL = re.compile(rb"""\sr=["']([A-Z]{1,3})(\d{1,10})["']""")


def is_workbook(content: bytes) -> bool:
    """Tell by the first bytes, since names mislead."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def read_workbook(content: bytes, name: str, sheet: str | int | None) -> Grid:
    """Return the cells of one sheet; by default of the first visible one that has any."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        if content.startswith(_ZIP):
            _check_extent(content, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if sheet is None:
            shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
            filled = [title for title in shown if book.get_sheet_by_name(title).height] or names
            if len(filled) > 1:
                warn(
                    f"Read the sheet '{filled[0]}' of '{name}'. Choose among {a_few(filled)} with sheet=."
                )
            sheet = filled[0]
        elif isinstance(sheet, int) and 0 <= sheet < len(names):
            sheet = names[sheet]
        if sheet not in names:
            raise InputError(f"'{name}' has no sheet {sheet!r}, only {a_few(names)}.")
        cells = book.get_sheet_by_name(str(sheet)).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, OSError, NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"'{name}' is damaged, has a password, or is no workbook ({error})."
        ) from None
    numbered = [(line, [_plain(cell) for cell in row]) for line, row in enumerate(cells, 1)]
    kept = [(line, row) for line, row in numbered if any(cell != "" for cell in row)]
    return Grid(name, [row for _, row in kept], [line for line, _ in kept])


def _check_extent(content: bytes, name: str) -> None:
    """Refuse what would unpack, or span, beyond the limits: a sheet is loaded as a full rectangle."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), name)
        for member in archive.namelist():
            if "worksheets/" in member and member.endswith(".xml"):
                rows, letters = 0, b""
                for match in _CELL.finditer(archive.read(member)):
                    rows = max(rows, int(match[2]))
                    letters = max(letters, match[1].rjust(3, b"@"))
                columns = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
                check_cell_count(rows * columns, name)


def _plain(cell: Any) -> str | float:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    text = str(cell).upper() if isinstance(cell, bool) else str(cell)
    return unicodedata.normalize("NFC", text.replace("\u200b", "").strip())
