"""Excel and OpenDocument workbooks."""

import contextlib
import datetime
import io
from collections.abc import Iterator
from typing import Any

from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.files.grid import Grid, tidy_text
from ordination_xp.files.sheets import Outline, errors_in_xls, outlines_of

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    """Tell by the first bytes, since names mislead."""
    return content.startswith((_ZIP, _OLD_EXCEL))


class Workbook:
    """A workbook whose sheets have been looked through, but not yet loaded."""

    def __init__(self, content: bytes, name: str) -> None:
        from python_calamine import CalamineWorkbook

        self.content, self.name = content, name
        with _damage_explained(name):
            self.outlines: dict[str, Outline] = {}
            if content.startswith(_ZIP):
                self.outlines = outlines_of(content, name)
            # The library loads all the sheets of an OpenDocument file as soon as it opens that.
            if b"opendocument" in content[:200]:
                for outline in self.outlines.values():
                    outline.check_size(name)
            self.book = CalamineWorkbook.from_filelike(io.BytesIO(content))
            self.titles: list[str] = self.book.sheet_names

    def read(self, sheet: str | int | None) -> Grid:
        """Return the cells of one sheet; by default of the first visible one that holds a table."""
        with _damage_explained(self.name):
            title = self._default_title() if sheet is None else self._title_of(sheet)
            if title in self.outlines:
                self.outlines[title].check_size(self.name)
                errors = self.outlines[title].errors
            else:
                errors = errors_in_xls(self.content, title)
            cells = self.book.get_sheet_by_name(title).to_python(skip_empty_area=False)

        rows = {
            number: [cell if type(cell) is float else _plain(cell) for cell in row]
            for number, row in enumerate(cells)
            if row.count("") < len(row)
        }
        width = max([len(cells[0]) if cells else 0, *(column + 1 for _, column in errors)])
        for number, column in errors:
            rows.setdefault(number, [])
            rows[number] += [""] * (width - len(rows[number]))
            rows[number][column] = "#N/A"
        kept = sorted(number for number, row in rows.items() if row.count("") < len(row))
        padded = [rows[number] + [""] * (width - len(rows[number])) for number in kept]
        return Grid(self.name, padded, [number + 1 for number in kept])

    def _title_of(self, sheet: str | int) -> str:
        if isinstance(sheet, int) and 0 <= sheet < len(self.titles):
            return self.titles[sheet]
        if sheet not in self.titles:
            raise InputError(f"'{self.name}' has no sheet {sheet!r}, only {a_few(self.titles)}.")
        return str(sheet)

    def _default_title(self) -> str:
        from python_calamine import SheetVisibleEnum

        sheets = self.book.sheets_metadata
        shown = [one.name for one in sheets if one.visible == SheetVisibleEnum.Visible]
        widths = {title: self._width(title) for title in shown}
        tables = [title for title in shown if widths[title] > 1]
        tables = tables or [title for title in shown if widths[title]] or self.titles
        if len(tables) > 1:
            warn(
                f"Read the sheet '{tables[0]}' of '{self.name}'. Choose among {a_few(tables)}",
                "with `sheet=`.",
            )
        return tables[0]

    def _width(self, title: str) -> int:
        if title in self.outlines:
            return self.outlines[title].widest
        return int(self.book.get_sheet_by_name(title).width)


@contextlib.contextmanager
def _damage_explained(name: str) -> Iterator[None]:
    """Turn whatever the libraries raise on a damaged workbook into one error."""
    try:
        yield
    except (InputError, Warning, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of the library's Rust code is no Exception
        raise InputError(
            f"'{name}' is damaged, has a password, or is no workbook ({error})."
        ) from None


def _plain(cell: Any) -> str | float:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    return tidy_text(str(cell)).strip()
