"""Files as their programs write them, and tables as their libraries hold them."""

import gzip

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ordination_xp as ox
from tests.support import SHARED


def real(name):
    if not (path := SHARED / "cases/files" / name).exists():
        pytest.skip("their data may not be redistributed, and ../shared is absent")
    return path


@pytest.fixture
def read(tmp_path):
    def write_and_read(name, text, **options):
        (tmp_path / name).write_text(text.replace("\n    ", "\n").lstrip())
        return ox.read_table(tmp_path / name, **options)

    return write_and_read


def test_mothur_shared(read):
    table = read(
        "final.shared",
        "label\tGroup\tnumOtus\tOtu1\tOtu2\tOtu3\n0.03\tA\t3\t5\t0\t1\n0.03\tB\t3\t0\t7\t2\n",
    )
    assert table.to_dict("index") == {
        "A": {"Otu1": 5, "Otu2": 0, "Otu3": 1},
        "B": {"Otu1": 0, "Otu2": 7, "Otu3": 2},
    }


def test_mothur_shared_with_several_cut_offs():
    with pytest.raises(ox.InputError, match="sheet="):
        ox.read_table(real("esophagus.fn.shared.gz"))
    table = ox.read_table(real("esophagus.fn.shared.gz"), sheet="0.00")
    assert table.shape == (3, 340)
    assert list(table.index) == ["B", "C", "D"]


def test_qiime_types_are_obeyed(read):
    table = read(
        "metadata.tsv",
        "sample-id\tcage\tage\n#q2:types\tcategorical\tnumeric\na\t1\t3\nb\t2\t4\nc\t3\t9\n",
    )
    assert not pd.api.types.is_numeric_dtype(table["cage"])
    assert pd.api.types.is_numeric_dtype(table["age"])


@pytest.mark.parametrize("name", ["rich_sparse_otu_table.biom", "rich_sparse_otu_table_hdf5.biom"])
def test_biom(name):
    table = ox.read_table(real(name))
    assert table.shape == (6, 5)
    assert table.loc["Sample1", "GG_OTU_2"] == 5
    assert "Proteobacteria" in table.attrs["taxonomy"]["GG_OTU_1"]


def test_qiime_artifact_with_its_metadata():
    table = ox.read_table(real("table.qza"))
    assert table.shape == (34, 770)
    assert ox.cca(table, ox.read_table(real("sample_metadata.tsv")), "`body-site`").n_axes == 3


@pytest.mark.filterwarnings("ignore:.*count nothing twice")
def test_metaphlan_has_no_tax_id_site_and_counts_nothing_twice(read):
    table = read(
        "merged.txt",
        """
    #mpa_v30
    clade_name\tNCBI_tax_id\tS1\tS2
    k__Bacteria\t2\t100\t100
    k__Bacteria|p__Firmicutes\t2|1239\t70\t40
    k__Bacteria|p__Bacteroidetes\t2|976\t30\t60
    """,
    )
    assert list(table.index) == ["S1", "S2"]
    assert list(table.sum(axis=1)) == [100, 100]


def test_bracken_descriptors_are_no_sites(read):
    table = read(
        "combined.tsv",
        """
    name\ttaxonomy_id\ttaxonomy_lvl\tS1_num\tS1_frac\tS2_num\tS2_frac
    Escherichia coli\t562\tS\t30\t0.75\t5\t0.1
    Bacteroides fragilis\t817\tS\t10\t0.25\t45\t0.9
    """,
    )
    assert table.to_numpy().tolist() == [[30, 10], [5, 45]]


@pytest.mark.parametrize("heading", ["OTUId", "ASV_ID", "# Gene Family"])
def test_a_heading_that_names_features_turns_the_table(read, heading):
    assert list(read("table.tsv", f"{heading}\tS1\tS2\nf1\t1\t2\nf2\t3\t0\nf3\t0\t4\n").index) == [
        "S1",
        "S2",
    ]


@pytest.mark.filterwarnings("ignore:.*among numbers.*cover=")
def test_braun_blanquet_codes(read):
    text = "releve,Poa,Carex,Salix\n1,r,2,.\n2,+,3,5\n3,1,.,4\n"
    with pytest.raises(ox.InputError, match="cover="):
        ox.ca(read("releves.csv", text))
    table = read("releves.csv", text, cover="braun-blanquet")
    assert (
        0
        < table.loc["1", "Poa"]
        < table.loc["2", "Poa"]
        < table.loc["3", "Poa"]
        < table.loc["1", "Carex"]
    )
    assert table.loc["2", "Salix"] == 87.5
    assert table.loc["1", "Salix"] == 0


def test_compressed_and_parquet(study, tmp_path):
    (tmp_path / "y.csv.gz").write_bytes(gzip.compress(study.y.to_csv().encode()))
    study.y.to_parquet(tmp_path / "y.parquet")
    for name in ("y.csv.gz", "y.parquet"):
        assert ox.read_table(tmp_path / name).to_dict() == study.y.to_dict()


def test_metadata_may_list_more_samples_than_were_counted(study):
    y = study.y.iloc[3:]
    want = ox.cca(y, study.env.iloc[3:], study.formula).eigenvalues
    with pytest.warns(ox.OrdinationWarning, match=study.y.index[0]):
        assert_allclose(ox.cca(y, study.env, study.formula).eigenvalues, want)


def test_levels_that_differ_only_in_case_are_named(study):
    env = study.env.assign(mowing=([*(["Hay", "Pasture"] * 10)[:19], "hay"]))
    with pytest.warns(ox.OrdinationWarning, match="hay"):
        ox.cca(study.y, env, "mowing")


@pytest.mark.parametrize("library", ["anndata", "biom", "xarray"])
def test_other_libraries_tables(study, library):
    module, y = pytest.importorskip(library), study.y
    held = {
        "anndata": lambda: module.AnnData(y.astype(float)),
        "biom": lambda: module.Table(y.T.to_numpy(), y.columns, y.index),
        "xarray": lambda: module.DataArray(y),
    }[library]()
    got, want = (
        ox.cca(table, study.env.iloc[::-1], study.formula).scores("species") for table in (held, y)
    )
    assert list(got.index) == list(want.index)
    assert_allclose(got, want, atol=1e-8)
