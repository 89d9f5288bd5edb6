"""Every way of saving a table gives the same table, or a message with the option to use."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ordination_xp as ox
from ordination_xp.files import grid

CLEAN = "site,pH,Poa,soil\n007,4.5,3,löss\nNA,6.25,0,clay\n010,7,1200,löss\n"
TABLE = pd.DataFrame(
    {"pH": [4.5, 6.25, 7], "Poa": [3, 0, 1200], "soil": ["löss", "clay", "löss"]},
    index=pd.Index(["007", "NA", "010"], name="site"),
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
COUNTS = pd.DataFrame([[1, 0], [2, 5], [0, 3]], index=["s1", "s2", "s3"], columns=["a", "b"])


def same(actual, expected):
    pd.testing.assert_frame_equal(actual, expected, check_names=False)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


SAVED = {
    "clean": CLEAN,
    **{
        codec: CLEAN.encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Dune meadows\n" + CLEAN,
    "padded title": "Dune meadows,,,\n,,,\n" + CLEAN,
    "title with commas": "Dune meadows, Terschelling, 1982\n" + CLEAN,
    "wide title": "Dune, meadows, Terschelling, 1982\n\n" + CLEAN,
    "title as wide as the table": "Dune, meadows, Terschelling, 1982\n" + CLEAN,
    "preamble": "Recorder:,JS,,\nYear:,2020,,\n" + CLEAN,
    "row numbers from R": "".join(
        f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())
    ),
    "labels last": "".join("{2},{0}\n".format(*line.partition(",")) for line in CLEAN.splitlines()),
    "comment": "# exported\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "blank columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "stray spaces": CLEAN.replace(",", " ,\u00a0"),
    "short header": CLEAN.removeprefix("site,"),
    "quoted as by R": re.sub(r"([a-zöAHNP]{2,}|0\d\d)(?=[,\n])", r'"\1"', CLEAN).replace(
        "site", ""
    ),
    "excel": workbook(
        data=[
            ["PreparedTables"],
            [],
            ["site", "pH", "Poa ", "soil"],
            ["007", 4.5, 3, "löss"],
            ["NA", "6.25", 0, "clay"],
            ["010", 7, 1200, "löss"],
        ]
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_as_people_save_it(read, name):
    same(read(SAVED[name]), TABLE)


@given(
    st.lists(
        st.lists(st.floats(-1e6, 1e6).map(lambda x: round(x, 4)), min_size=3, max_size=3),
        min_size=2,
        max_size=6,
    ),
    st.sampled_from([(",", "."), ("\t", "."), (";", ","), ("\t", ","), (",", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_pandas_writes_comes_back(tmp_path_factory, rows, dialect, encoding):
    table = pd.DataFrame([[0.5, 1, 2], *rows], columns=["a b", "c,d", 'é "f"']).rename(
        index=lambda i: f"plot; {i}"
    )
    path = tmp_path_factory.mktemp("files") / "table.csv"
    table.to_csv(path, sep=dialect[0], decimal=dialect[1], encoding=encoding)
    pd.testing.assert_frame_equal(ox.read_table(path), table, check_dtype=False, check_exact=True)


def test_a_code_page_is_read_with_a_word_on_how(read):
    with pytest.warns(ox.OrdinationWarning, match="Windows-1252: line 2 has 'löss'.*encoding="):
        same(read(CLEAN.encode("cp1252")), TABLE)
    assert (
        read(CLEAN.replace("löss", "лёсс").encode("cp1251"), encoding="cp1251")["soil"].iloc[0]
        == "лёсс"
    )


@pytest.mark.parametrize(
    "content",
    [
        "site,species,count\ns1,a,1\ns2,a,2\ns2,b,5\ns3,b,3\n",
        "Taxon;Abundance;Sample\na;1;s1\na;2;s2\nb;5;s2\nb;3;s3\n",
        '"","plot","species","n"\n"1",s1,a,1\n"2",s2,a,2\n"3",s2,b,5\n"4",s3,b,3\n',
        "Plot number,Species,Individuals,Remarks\ns1,a,1,\ns2,a,2,wet\ns2,b,5,\ns3,b,3,\n",
        "# Constructed from biom file\n#OTU ID\ts1\ts2\ts3\na\t1.0\t2.0\t0.0\nb\t0.0\t5.0\t3.0\n",
        "#OTU ID\ts1\ts2\ts3\ttaxonomy\na\t1\t2\t0\tk__B; p__A, B\nb\t0\t5\t3\tk__A; p__C, D\n",
        "taxonomy\ts1\t#OTU ID\ts2\ts3\nk__B\t1\ta\t2\t0\nk__A; p__C, D\t0\tb\t5\t3\n",
        "#SampleID\ta\tb\n#q2:types\tnumeric\tnumeric\ns1\t1\t0\ns2\t2\t5\ns3\t0\t3\n",
    ],
)
def test_long_and_otu_tables(read, content):
    table = read(content)
    same(table, COUNTS)
    assert table.attrs.get("taxonomy", {}).get("b") == (
        "k__A; p__C, D" if "taxonomy" in content else None
    )


def test_a_blank_rank_is_no_site(read):
    table = read("#OTU ID\ts1\ts2\ts3\tGenus\tSpecies\na\t1\t2\t0\tA\t\nb\t0\t5\t3\tB\t\n")
    same(table, COUNTS)
    assert table.attrs["taxonomy"] == {"a": "A", "b": "B"}


def test_options_for_long_tables(read):
    content = "day,site,species,count\n1,s1,a,1\n1,s2,a,2\n1,s2,b,4\n2,s2,b,1\n2,s3,b,3\n"
    with pytest.raises(ox.InputError, match="Line 5 .* lists 'b' in 's2' again.*sum_repeats"):
        read(content, long=["site", "species", "count"])
    same(read(content, long=["site", "species", "count"], sum_repeats=True), COUNTS)


@pytest.mark.filterwarnings("ignore:.*'01' in line 2.*as.numeric")
def test_gaps_factors_and_codes(read):
    table = read(
        "site,a,b,c,d,e\n1,,5%,None,01,1\n2,NA,0,wet,02,2\n3,2,-,NA,01,1\n",
        missing_values="-",
        factors=["e"],
    )
    assert list(table.index) == ["1", "2", "3"]
    np.testing.assert_array_equal(table[["a", "b"]], [[np.nan, 5], [np.nan, 0], [2, np.nan]])
    assert table[["c", "d", "e"]].fillna("gap").to_numpy().tolist() == [
        ["None", "01", "1"],
        ["wet", "02", "2"],
        ["gap", "01", "1"],
    ]
    same(read("site,a,b\ns1,1,\ns2,2,5\ns3,,3\n", blank=0), COUNTS)


def test_tables_without_labels_or_header(read):
    with pytest.warns(ox.OrdinationWarning, match="'a' .* as data.*labels=True"):
        assert read("a,b\n1,0\n1,5\n0,3\n").shape == (3, 2)
    with pytest.warns(ox.OrdinationWarning, match="as row labels.*labels=False"):
        assert read("height,b\n0,0\n150,5\n300,3\n").shape == (3, 1)
    assert list(read("Transect,a\n1.1,5\n1.2,3\n").index) == ["1.1", "1.2"]
    assert list(read("a,code\n1,x\n1,y\n", labels="code").index) == ["x", "y"]
    assert list(read("Soils, 2020\nfield,use,owner\nA,hay,x\nB,hay,y\nC,hay,x\nD,sheep,y\n")) == [
        "use",
        "owner",
    ]
    assert (
        read("1,0\n2,5\n0,3\n", header=False, labels=False).to_numpy().tolist()
        == COUNTS.to_numpy().tolist()
    )
    assert list(read("site,1,2\ns1,1,0\ns2,2,5\n").columns) == ["1", "2"]
    assert list(read('"pH"\n"s1",4.5\n"s2",5\n').index) == ["s1", "s2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("site,a,b,Total\ns1,1,0,1\ns2,2,5,7\ns3,0,3,3\n", "column 'Total'"),
        ("site,a,b\ns1,1,0\ns2,2,5\ns3,0,3\nSum,3,8\n", "row 'Sum'"),
        ("site,a,b\ns1,1,0\ns2,2,5\ns3,0,3\n\nSource: our survey\n", "note from line 6"),
        (
            workbook(
                first=[["site", "a", "b"], ["s1", 1, 0], ["s2", 2, 5], ["s3", 0, 3]],
                notes=[["x", "y"]],
            ),
            "'first', 'notes' with sheet=",
        ),
        ("site,a,b,Total,Richness\ns1,1,0,1,1\ns2,2,5,7,2\ns3,0,3,3,1\n", "'Total', 'Richness'"),
        ("site,a,b\n,n/m2,n/m2\ns1,1,0\ns2,2,5\ns3,0,3\n", "line 2 .* units"),
        ("x,y,z\ns1,a,1\ns1,b,0\ns2,a,2\ns2,b,5\ns3,a,0\ns3,b,3\n", "sites in 'x', species in 'y'"),
        (
            "OTU\ts1\ts2\ts3\tGenus\tConfidence\na\t1\t2\t0\tPoa\t0.9\nb\t0\t5\t3\tIris\t1\n",
            "'Confidence'",
        ),
    ],
    ids=range(8),
)
def test_what_is_set_aside_is_mentioned(read, content, message):
    with pytest.warns(ox.OrdinationWarning, match=message):
        same(read(content), COUNTS)


def test_a_gap_is_never_taken_for_a_number_or_a_blank(read):
    assert read("site,a\ns1,-9999.0\ns2,1.5\n", missing_values=-9999)["a"].isna().tolist() == [
        True,
        False,
    ]
    rows = [["site", "a", "b"], ["s1", "#DIV/0!", "-"], ["s2", "=1+1", None], ["s3", 1, 2]]
    np.testing.assert_array_equal(
        read(workbook(data=rows), blank=0), [[np.nan, 0], [np.nan, 0], [1, 2]]
    )


def test_text_among_numbers_is_mentioned(read):
    with pytest.warns(ox.OrdinationWarning, match="'<0.1' in line 2"):
        read("site,a\ns1,<0.1\ns2,<0.1\ns3,2\n")
    with pytest.warns(ox.OrdinationWarning, match="line 3 .* joins lines"):
        read('site,use,b\ns1,hay,2\ns2,",0\ns3,",1\ns4,sheep,1\n')
    with pytest.warns(
        ox.OrdinationWarning, match=r"'n\.d\.' in line 3, column 'a'.*missing_values="
    ):
        read("site,a\ns1,1\ns2,n.d.\ns3,2\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("site;a\ns1;1.234\ns2;5\n", "'1.234' in line 2.*decimal="),
        ("site\ta\ns1\t1,234\ns2\t5\n", "'1,234' in line 2.*decimal="),
        ("site;a;b\ns1;1.5;2,5\n", "mixes decimal marks"),
        ("site,a,b\ns1,1,2\ns2,1,5,3\ns3,1,1\n", "Line 3 .* has 4 cells"),
        ("site,a,a\ns1,1,2\n", "repeats 'a'"),
        ("site,a,b,c\ns1,1,2,3\ns1,1,2,3\n", "repeat: 's1'.*long="),
        ("site,a,b\ns1,1,2\n,3,4\n", "Line 3 .* no label"),
        ("site,a,,b\ns1,1,2,3\n", "without a heading"),
        ("1,0,2\n2,5,1\n", "header=False"),
        ("s1,0,2\ns2,5,1\n", "header=False"),
        ('site,a\n"s1,1\ns2,2\n', "never closed"),
        ("", "empty"),
        (CLEAN.replace("löss", "лёсс").encode("cp1251"), "Line 2 .* not UTF-8.*encoding="),
        (b"\x89HDF\r\n", "damaged HDF5"),
        (b"PK\x03\x04 broken", "damaged"),
        (bytes(range(256)) * 4, "not a text table"),
    ],
)
def test_an_ambiguous_or_broken_file_is_explained(read, content, message):
    with pytest.raises(ox.InputError, match=message):
        read(content)


def test_the_decimal_option_settles_it(read):
    assert [read("site;a\ns1;1.234\n", decimal=mark)["a"].iloc[0] for mark in ".,"] == [1.234, 1234]


def test_sheets_by_name_or_number(read):
    content = workbook(notes=[["x"]], data=[["site", "a"], [1, 2.5]])
    assert (
        read(content, sheet="data").to_dict()
        == read(content, sheet=2).to_dict()
        == {"a": {"1": 2.5}}
    )
    with pytest.raises(ox.InputError, match="no sheet 'env'"):
        read(content, sheet="env")


def test_limits_are_refused_before_any_work(read, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(grid.MAX_BYTES + 1)
    with pytest.raises(ox.TooLargeError, match="the limit is 1.0 GB"):
        ox.read_table(tmp_path / "huge.csv")
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(file)
    with pytest.raises(ox.TooLargeError, match="17,179,869,184 cells"):
        read(file.getvalue())
    with pytest.raises(ox.TooLargeError, match="cells"):
        read("site,species,n\n" + "".join(f"s{i},a{i},1\n" for i in range(11_000)), long=True)


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="Cannot read .*nothing.csv"):
        ox.read_table(tmp_path / "nothing.csv")
