"""Errors and stray cells in the workbooks of any writer, and HDF5 after a user block."""

import io
import re
import struct
import tracemalloc
import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ordination_xp as ox
from tests.files.test_pipelines import biom_hdf5, same

ROWS = [["site", "a", "b"], ["s1", 1, None], ["s2", "#DIV/0!", 4], ["s3", 5, "#N/A"]]
EXPECTED = [[1, 0], [np.nan, 4], [5, np.nan]]


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content, 0 if name == "mimetype" else zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def xlsx(*rewrites, change=lambda book: None):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for row in ROWS:
        book.active.append(row)
    change(book)
    book.save(packed)
    with zipfile.ZipFile(packed) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for rewrite in rewrites:
        sheet = "xl/worksheets/sheet1.xml"
        members[sheet], count = re.subn(*rewrite, members[sheet])
        assert count
    return zipped(members)


#: How LibreOffice, OpenOffice and Excel write a cell with an error.
ODS_ERRORS = [
    'office:value-type="string" office:string-value="" calcext:value-type="error"',
    'office:value-type="float" office:value="0"',
    'office:value-type="error"',
]


def ods(error=ODS_ERRORS[0], after=""):
    def cell(value):
        if value is None:
            return '<table:table-cell table:number-columns-repeated="16000"/>'
        kind = f'office:value-type="float" office:value="{value}"'
        if isinstance(value, str):
            is_error = value.startswith("#")
            kind = f'table:formula="of:=1/0" {error}' if is_error else 'office:value-type="string"'
        return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    blank = f'<table:table-row table:number-rows-repeated="999995">{cell(None)}</table:table-row>'
    urn = "urn:oasis:names:tc:opendocument:xmlns"
    spaces = " ".join(f'xmlns:{x}="{urn}:{x}:1.0"' for x in ("office", "table", "text", "calcext"))
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": f'<manifest:manifest xmlns:manifest="{urn}:manifest:1.0"/>',
            "content.xml": f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="R &amp; D">{rows}{blank}{after}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        }
    )


def xls():
    book, packed = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("data")
    for i, row in enumerate(ROWS):
        for j, value in enumerate(row):
            if str(value).startswith("#"):
                sheet.row(i).set_cell_error(j, {"#N/A": "#N/A!"}.get(value, value))
            elif value is not None:
                sheet.write(i, j, value)
    book.save(packed)
    return packed.getvalue()


def xlsb():
    def record(kind, content=b""):
        number = bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])
        return number + bytes([len(content)]) + content

    def text(letters):
        return struct.pack("<I", len(letters)) + letters.encode("utf-16-le")

    cells = b""
    for i, row in enumerate(ROWS):
        cells += record(0, struct.pack("<I21x", i))
        for j, value in enumerate(row):
            place = struct.pack("<II", j, 0)
            if str(value).startswith("#"):
                cells += record(3, place + b"\x07")
            elif isinstance(value, str):
                cells += record(6, place + text(value))
            elif value is not None:
                cells += record(5, place + struct.pack("<d", value))
    size = record(148, struct.pack("<4I", 0, 3, 0, 2))
    return zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": '<Relationships><Relationship Id="rId1" Target="xl/workbook.bin" '
            'Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/'
            'officeDocument"/></Relationships>',
            "xl/workbook.bin": record(156, bytes(8) + text("rId1") + text("data"))
            + record(144)
            + record(157, bytes(26)),
            "xl/_rels/workbook.bin.rels": '<Relationships><Relationship Id="rId1" '
            'Target="worksheets/sheet1.bin"/></Relationships>',
            "xl/worksheets/sheet1.bin": size + record(145) + cells + record(146),
        }
    )


WORKBOOKS = {
    "xlsx": xlsx(),
    "attributes in another order": xlsx((rb'(r="\w+") t="e"', rb't="e" \1')),
    "no addresses": xlsx((rb' r="[A-Z]*\d+"', b"")),
    "single quotes": xlsx((rb'(r|t)="(\w+)"', rb"\1='\2'")),
    "a prefix": xlsx((rb"<(/?)(\w)", rb"<\1x:\2"), (rb"xmlns=", b"xmlns:x=")),
    "formulas": xlsx((rb't="e">', b't="e"><f>1/0</f>')),
    "formulas not calculated": xlsx((rb' t="e"><v>[^<]*</v>', b"><f>1/0</f><v/>")),
    "shared formulas": xlsx((rb' t="e"><v>[^<]*</v>', b'><f t="shared" si="0"/>')),
    **{f"ods {number}": ods(error) for number, error in enumerate(ODS_ERRORS)},
    "xls": xls(),
    "xlsb": xlsb(),
}


@pytest.mark.parametrize("name", WORKBOOKS)
def test_an_error_is_a_missing_value_and_no_zero(read, name):
    np.testing.assert_array_equal(read(WORKBOOKS[name], blank=0), EXPECTED)


def with_cell(address, sheet=None):
    def change(book):
        (book.create_sheet(sheet) if sheet else book.active)[address] = " "

    return xlsx(change=change)


def test_a_stray_cell_is_named_before_the_sheet_is_loaded(read):
    stray = (
        '<table:table-row><table:table-cell table:number-columns-repeated="78"/>'
        '<table:table-cell office:value-type="string"><text:p>x</text:p></table:table-cell>'
        "</table:table-row>"
    )
    for content in (with_cell("CA1000000"), ods(after=stray)):
        tracemalloc.start()
        with pytest.raises(ox.TooLargeError, match="stray cell, CA1000000"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 20e6
        tracemalloc.stop()


def test_a_stray_cell_elsewhere_or_a_mere_style_does_no_harm(read):
    def style(book):
        book.active["XFD1048576"].number_format = "0.00"

    for content in (with_cell("CA1000000", "notes"), with_cell("A900"), xlsx(change=style)):
        np.testing.assert_array_equal(read(content, blank=0), EXPECTED)


@pytest.mark.parametrize("name", ["xlsx", "ods 0", "xls", "xlsb"])
@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(0, 1, exclude_max=True))
def test_a_damaged_workbook_is_a_table_or_an_input_error(read, name, where):
    content = bytearray(WORKBOOKS[name])
    content[int(where * len(content))] ^= 0x55
    with warnings.catch_warnings(action="ignore", category=ox.OrdinationWarning):
        try:
            assert read(bytes(content)).size
        except ox.InputError as error:
            assert "'table'" in str(error)  # noqa: PT017 (a table is as good as the error)


@pytest.mark.parametrize("size", [512, 4096])
def test_hdf5_after_a_user_block(read, tmp_path, size):
    path = tmp_path / "block.biom"
    with (
        h5py.File(io.BytesIO(biom_hdf5())) as old,
        h5py.File(path, "w", userblock_size=size) as new,
    ):
        for name in old:
            old.copy(name, new)
    note = b"site,a,b\nMade in our lab\n"
    same(read(note + path.read_bytes()[len(note) :]))
