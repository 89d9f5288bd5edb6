"""What the library that reads workbooks does not tell: how far a sheet reaches, and its errors.

It loads a sheet as a full rectangle, however few cells are filled, and it gives an error such as
#DIV/0! as a blank. So each sheet's source is looked through first.
"""

import dataclasses
import io
import re
import struct
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from ordination_xp.errors import TooLargeError
from ordination_xp.files.grid import MAX_CELLS, check_bytes

#: A rectangle of up to this many cells is cheap, however empty it is.
_SMALL = 2_000_000
#: A larger one may be this many times the size of the table that its filled cells would make.
_EMPTIEST = 10


@dataclasses.dataclass
class Outline:
    """Where a sheet has something. Rows and columns are counted from 0.

    Attributes
    ----------
    errors : the cells that hold an error, or a formula that was never calculated.
    filled_rows, widest : the number of rows with a filled cell, and the most cells in one.
    lowest, rightmost : the last filled cell of the last such row, and the one furthest right.
    """

    errors: list[tuple[int, int]] = dataclasses.field(default_factory=list)
    filled_rows: int = 0
    widest: int = 0
    lowest: tuple[int, int] = (-1, -1)
    rightmost: tuple[int, int] = (-1, -1)

    def add_row(self, row: int, last_column: int, cells: int, repeats: int = 1) -> None:
        """Note a row that has filled cells, or several such rows that are alike."""
        self.filled_rows += repeats
        self.widest = max(self.widest, cells)
        self.lowest = max(self.lowest, (row + repeats - 1, last_column))
        if last_column > self.rightmost[1]:
            self.rightmost = row, last_column

    def check_size(self, name: str) -> None:
        """Refuse a sheet whose rectangle is too large, and name the cell that makes it so."""
        height, width = self.lowest[0] + 1, self.rightmost[1] + 1
        is_stretched = height * width > max(_SMALL, _EMPTIEST * self.filled_rows * self.widest)
        if not is_stretched and height * width <= MAX_CELLS:
            return
        is_too_low = height / self.filled_rows >= width / self.widest
        cell = address(*(self.lowest if is_too_low else self.rightmost))
        if is_stretched:
            raise TooLargeError(
                f"'{name}' has a stray cell, {cell}, far from its table. With it the sheet spans "
                f"{height * width:,} cells. Delete that cell, which may hold only a space."
            )
        raise TooLargeError(
            f"'{name}' spans {height * width:,} cells, as far as {cell}, and the limit is "
            f"{MAX_CELLS:,}. Save it as CSV, and read that with sparse=True."
        )


def address(row: int, column: int) -> str:
    """Write a cell's place as a spreadsheet does, such as "CA1000"."""
    letters, number = "", column + 1
    while number:
        number, letter = divmod(number - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row + 1}"


def outlines_of(content: bytes, name: str) -> dict[str, Outline]:
    """Return the outline of each sheet of a workbook that is a ZIP archive, by its title."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), name)
        members = {member.lower(): member for member in archive.namelist()}
        if "content.xml" in members:
            return dict(_ods_outlines(archive.read(members["content.xml"])))
        if "xl/workbook.bin" in members:
            kind, titles, outline_of = "bin", _xlsb_titles, _xlsb_outline
        else:
            kind, titles, outline_of = "xml", _xlsx_titles, _xlsx_outline
        links = ElementTree.fromstring(archive.read(members[f"xl/_rels/workbook.{kind}.rels"]))
        paths = {link.get("Id"): link.get("Target", "").rpartition("xl/")[2] for link in links}
        return {
            title: outline_of(archive.read(members[f"xl/{paths[link]}".lower()]))
            for title, link in titles(archive.read(members[f"xl/workbook.{kind}"]))
            if link
        }


def _elements(tag: bytes, source: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the attributes and the content of each XML element that does not hold its own kind.

    A parser of XML would take several times as long as the reading of the cells itself.
    """
    start = re.compile(rb"<((?:\w+:)?(?:" + tag + rb"))(\s[^>]*?)?(/?)>")
    position = 0
    while match := start.search(source, position):
        position = match.end()
        if match[3]:
            yield match[2] or b"", b""
        elif (end := source.find(b"</" + match[1] + b">", position)) >= 0:
            yield match[2] or b"", source[position:end]
            position = end
        else:
            return


def _attribute(name: bytes, attributes: bytes) -> bytes:
    match = re.search(rb"\s(?:\w+:)?" + name + rb"""\s*=\s*(?:"([^"]*)"|'([^']*)')""", attributes)
    return b"" if match is None else match[1] or match[2] or b""


# Excel's XML (ECMA-376). A row or a cell without an address follows the one before it.

_XLSX_VALUE = re.compile(rb"<(?:\w+:)?(?:v>[^<]|is>)")
_XLSX_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
#: An error, or a formula that no value follows.
_XLSX_MAY_HAVE_ERROR = re.compile(
    rb"""["']e["']|(?:/(?:\w+:)?f>|<f[^<>]*/>|:f[^<>]*/>)(?!<v>[^<])"""
)
_XLSX_LAST_CELL = re.compile(rb"""<c r="([A-Z]+)\d+"[^<>]*>(?:<f[^<]*(?:</f>)?)?<(?:v>[^<]|is>)""")


def _xlsx_titles(workbook: bytes) -> Iterator[tuple[str, str]]:
    for sheet in ElementTree.fromstring(workbook).iterfind(".//{*}sheet"):
        links = [value for key, value in sheet.items() if key.endswith("}id")]
        yield sheet.get("name", ""), links[0] if links else ""


def _xlsx_outline(source: bytes) -> Outline:
    outline, row = Outline(), -1
    may_have_errors = b'"e"' in source or b"'e'" in source or _XLSX_FORMULA.search(source)
    for attributes, cells in _elements(b"row", source):
        row = int(_attribute(b"r", attributes) or row + 2) - 1
        # An ordinary row ends with a filled cell, whose address tells all that is needed.
        last = _XLSX_LAST_CELL.match(cells, max(cells.rfind(b"<c "), cells.rfind(b"<c>"), 0))
        if last is not None and not (may_have_errors and _XLSX_MAY_HAVE_ERROR.search(cells)):
            outline.add_row(row, _column_number(last[1]), cells.count(b"</c>"))
        else:
            row = _add_xlsx_cells(outline, row, cells)
    return outline


def _add_xlsx_cells(outline: Outline, row: int, cells: bytes) -> int:
    """Look at every cell of a row. Return the row's number, which the cells may give instead."""
    column, filled = -1, []
    for attributes, content in _elements(b"c", cells):
        place = re.fullmatch(rb"([A-Z]+)(\d+)", _attribute(b"r", attributes).upper())
        column = column + 1 if place is None else _column_number(place[1])
        row = row if place is None else int(place[2]) - 1
        if not content:
            continue  # it has only a style
        kind, has_value = _attribute(b"t", attributes), _XLSX_VALUE.search(content)
        # A formula of the kind "str" without a value has given an empty text.
        is_uncalculated = _XLSX_FORMULA.search(content) and not has_value and kind != b"str"
        if kind == b"e" or is_uncalculated:
            outline.errors.append((row, column))
        if has_value or is_uncalculated:
            filled.append(column)
    if filled:
        outline.add_row(row, max(filled), len(filled))
    return row


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


# OpenDocument. Rows and cells have no addresses, and each can stand for many that are alike.

#: Every writer shows an error as its text; they differ in the type and value that they give it.
_ODS_ERROR = re.compile(rb""">(?:#[A-Z/0]+[!?]|#N/A|Err:\d{3})<|value-type=["']error["']""")
_ODS_RUN = re.compile(rb"""columns-repeated=["'](\d+)["'][^<>/]*(/?)""")
_ODS_UNCALCULATED = re.compile(rb"""formula=["'][^<>]*/>|formula=["'][^<>]*></""")


def _ods_outlines(source: bytes) -> Iterator[tuple[str, Outline]]:
    for attributes, rows in _elements(b"table", source):
        title = ElementTree.fromstring(b"<a>" + _attribute(b"name", attributes) + b"</a>").text
        outline, row = Outline(), 0
        for row_attributes, cells in _elements(b"table-row", rows):
            repeats = int(_attribute(b"number-rows-repeated", row_attributes) or 1)
            _add_ods_cells(outline, row, repeats, cells)
            row += repeats
        yield title or "", outline


def _add_ods_cells(outline: Outline, row: int, repeats: int, cells: bytes) -> None:
    may_have_errors = b"#" in cells or b"formula=" in cells
    if not (may_have_errors and (_ODS_ERROR.search(cells) or _ODS_UNCALCULATED.search(cells))):
        # Without errors, it is enough to count the cells up to the last one with a value.
        last = max(cells.rfind(b"value-type="), cells.rfind(b":p>"))
        if last < 0:
            return
        before = cells[: cells.find(b">", last)]
        count = before.count(b"table-cell ") + before.count(b"table-cell/")
        runs = _ODS_RUN.findall(before + b">")
        width = count + sum(int(length) - 1 for length, _ in runs)
        blanks = sum(int(length) for length, is_blank in runs if is_blank)
        outline.add_row(row, width - 1, width - blanks, repeats)
        return

    column, last, count = 0, -1, 0
    for attributes, content in _elements(b"(?:covered-)?table-cell", cells):
        width = int(_attribute(b"number-columns-repeated", attributes) or 1)
        has_type, has_formula = _attribute(b"value-type", attributes), b"formula=" in attributes
        is_uncalculated = has_formula and not has_type and not content
        if is_uncalculated or _ODS_ERROR.search(attributes + b">" + content):
            check_bytes(100 * (len(outline.errors) + repeats * width), "the workbook")
            places = ((row + i, column + j) for i in range(repeats) for j in range(width))
            outline.errors.extend(places)
        column += width
        if has_type or has_formula or content:
            last, count = column - 1, count + width
    if count:
        outline.add_row(row, last, count, repeats)


# Excel's binary workbook ([MS-XLSB]), a run of records that each have a type and a length.

_ROW, _ERROR_CELLS, _LAST_VALUE_CELL, _SHEET = 0, (3, 11), 11, 156


def _xlsb_records(source: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position < len(source):
        numbers = []
        for _ in ("type", "length"):  # seven bits to a byte; the eighth says that more follow
            number = shift = 0
            while source[position] & 0x80:
                number |= (source[position] & 0x7F) << shift
                position, shift = position + 1, shift + 7
            numbers.append(number | source[position] << shift)
            position += 1
        yield numbers[0], source[position : position + numbers[1]]
        position += numbers[1]


def _xlsb_titles(workbook: bytes) -> Iterator[tuple[str, str]]:
    for kind, record in _xlsb_records(workbook):
        if kind == _SHEET and record[8:12] != b"\xff" * 4:
            end = 12 + 2 * struct.unpack_from("<I", record, 8)[0]
            yield record[end + 4 :].decode("utf-16-le"), record[12:end].decode("utf-16-le")


def _xlsb_outline(source: bytes) -> Outline:
    outline, row = Outline(), 0
    columns: dict[int, list[int]] = {}
    for kind, record in _xlsb_records(source):
        if kind == _ROW:
            row = struct.unpack_from("<I", record)[0]
        elif 1 < kind <= _LAST_VALUE_CELL:  # 1 is a cell that has only a style
            column = struct.unpack_from("<I", record)[0]
            columns.setdefault(row, []).append(column)
            if kind in _ERROR_CELLS:
                outline.errors.append((row, column))
    for row, filled in columns.items():
        outline.add_row(row, max(filled), len(filled))
    return outline


# The workbook of Excel 97–2003 ([MS-XLS]), whose sheets are too small to need a check.

#: The bytes of a record with an error, or of a formula's result that is one.
_XLS_MAY_HAVE_ERROR = re.compile(
    rb"\x05\x02\x08\x00|\x02.[\x00\x07\x0f\x17\x1d\x24\x2a]...\xff\xff", re.DOTALL
)


def errors_in_xls(content: bytes, title: str) -> list[tuple[int, int]]:
    """Return the cells of one sheet that hold an error."""
    if not _XLS_MAY_HAVE_ERROR.search(content):
        return []
    import xlrd

    options = {"on_demand": True, "ragged_rows": True, "logfile": io.StringIO()}
    sheet = xlrd.open_workbook(file_contents=content, **options).sheet_by_name(title)
    return [
        (row, column)
        for row in range(sheet.nrows)
        for column, kind in enumerate(sheet.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    ]
