"""Taxa are kept or dropped by a name at any rank."""

import pytest

import ordination_xp as ox

TEXT = """#OTU ID\ts1\ts2\ttaxonomy
w\t1\t2\tk__Bacteria; p__Cyanobacteria; c__Chloroplast
x\t3\t4\tk__Bacteria; p__Firmicutes; c__Bacilli; o__Bacillales; f__Bacillaceae; g__Bacillus
y\t5\t6\tk__Bacteria; p__Proteobacteria; c__Alpha; o__Rickettsiales; f__mitochondria
z\t7\t8\tk__Archaea; p__Euryarchaeota; c__; o__; f__; g__Lactobacillus
"""


@pytest.fixture
def table(tmp_path):
    (tmp_path / "table.tsv").write_text(TEXT)
    return ox.read_table(tmp_path / "table.tsv")


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"exclude": ["chloroplast", "Mitochondria"]}, "xz"),
        ({"include": "Bacteria", "exclude": "c__Chloroplast"}, "xy"),
        ({"include": "Bacillus"}, "x"),
        ({"include": ["Archaea", "w"]}, "wz"),
    ],
)
def test_a_name_matches_in_full_at_any_rank(table, options, kept):
    assert "".join(ox.filter_species(table, **options).columns) == kept


def test_what_went_is_reported(table):
    kept = ox.filter_species(table, exclude=["chloroplast", "mitochondria"])
    assert kept.attrs["removed"]["taxa"] == 2
    assert kept.attrs["removed"]["reads"] == 14


@pytest.mark.parametrize("name", ["chloroplasts", "p__Chloroplast"])
def test_a_name_that_matches_nothing_gets_a_warning(table, name):
    with pytest.warns(ox.OrdinationWarning, match=name):
        assert ox.filter_species(table, exclude=name).shape == table.shape
