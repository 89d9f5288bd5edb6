"""Each program's file gives the same table, however it was saved, and a broken one an error."""

import bz2
import gzip
import io
import json
import lzma
import sys
import warnings
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ordination_xp as ox
from ordination_xp.files import grid, large
from tests.support import assert_close

COUNTS = pd.DataFrame([[5, 0, 1], [0, 7, 2], [3, 3, 0]], ["11", "12", "13"], ["a", "b", "é"])
LINEAGES = {"a": "k__B; p__F", "b": "k__B; p__P", "é": "k__A; p__E"}


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def biom_json(kind):
    cells = scipy.sparse.coo_array(COUNTS.T.to_numpy())
    sparse = np.column_stack([cells.row, cells.col, cells.data])
    document = {
        "rows": [{"id": k, "metadata": {"taxonomy": v.split("; ")}} for k, v in LINEAGES.items()],
        "columns": [{"id": site, "metadata": None} for site in COUNTS.index],
        "matrix_type": kind,
        "data": (sparse if kind == "sparse" else COUNTS.T.to_numpy()).tolist(),
    }
    return json.dumps(document, indent=2).encode()


def biom_hdf5(change=lambda root: None):
    file, table = io.BytesIO(), scipy.sparse.csr_array(COUNTS.T.to_numpy(float))
    with h5py.File(file, "w") as root:
        root["observation/ids"], root["sample/ids"] = list(COUNTS.columns), list(COUNTS.index)
        root["observation/metadata/taxonomy"] = [text.split("; ") for text in LINEAGES.values()]
        for part in ("data", "indices", "indptr"):
            root[f"observation/matrix/{part}"] = getattr(table, part)
        change(root)
    return file.getvalue()


def artifact(name, content):
    return zipped(**{"0f/metadata.yaml": "uuid: 0f", f"0f/data/{name}": content, "0f/VERSION": ""})


TEXTS = {
    "mothur": "label\tGroup\tnumOtus\ta\tb\té\n0.03\t11\t3\t5\t0\t1\n0.03\t12\t3\t0\t7\t2\n"
    "0.03\t13\t3\t3\t3\t0\n",
    "usearch": "OTUId\t11\t12\t13\na\t5\t0\t3\nb\t0\t7\t3\né\t1\t2\t0\n",
    "bracken": "name\ttaxonomy_id\ttaxonomy_lvl\t11_num\t11_frac\t12_num\t12_frac\t13_num\t"
    "13_frac\n"
    "a\t562\tS\t5\t0.83\t0\t0\t3\t0.5\nb\t817\tS\t0\t0\t7\t0.78\t3\t0.5\né\t9\tS\t1\t0.17\t2\t0.22\t0\t0\n",
    "juice": "Table from relevés of the file: dune.wct\n\t\t 11 \t 12 \t 13 \na\t0\t5\t.\t3\n"
    "b\t6\t.\t7\t3\né\t9\t1\t2\t.\n",
    "layers": "Species\tLayer\t11\t12\t13\na\t1\t5\t\t3\nb\t6\t\t7\t3\né\t9\t1\t2\t\n",
    "turboveg": "Relevé number\t\t11\t12\t13\n\na\tt1\t5\t.\t3\nb\thl\t.\t7\t3\né\tml\t1\t2\t.\n",
    "long": "plot\tspecies\tcount\tremarks\n11\ta\t5\t\n12\tb\t7\twet\n11\té\t1\t\n12\té\t2\t\n"
    "13\ta\t3\t\n13\tb\t3\t\n",
}
CEP = (
    " A title\n (I4,1X,2(I3,F4.1))\n  2\n   1   1  50  3 1.0\n   2   2 7.0  3  20\n   4   1 3.0\n"
    "   4   2 3.0\n   0\na       b       é       \n11      12              13\n"
)
FILES = {name: text.encode() for name, text in TEXTS.items()} | {
    "cep": CEP.encode(),
    "dense biom": biom_json("dense"),
    "sparse biom": biom_json("sparse"),
    "hdf5": biom_hdf5(),
    "qza": artifact("feature-table.biom", biom_hdf5()),
    "parquet": COUNTS.to_parquet(),
    "long parquet": pd.read_csv(io.StringIO(TEXTS["long"]), sep="\t").to_parquet(),
}
PACKINGS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped(**{"../table": content, "__MACOSX/._table": "x"}),
}


def same(actual, expected=COUNTS):
    assert (list(actual.index), list(actual.columns)) == (list(expected.index), list(expected))
    np.testing.assert_array_equal(actual.to_numpy(float), expected)


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("name", FILES)
def test_every_format_in_every_packing(read, name, packing):
    same(read(PACKINGS[packing](FILES[name])))


@pytest.mark.parametrize("name", FILES)
def test_every_format_can_be_sparse(read, name):
    table = read(FILES[name], sparse=True)
    assert table.sparse.density == 6 / 9
    same(table)
    assert_close(ox.ca(table).eigenvalues, ox.ca(COUNTS).eigenvalues)


@pytest.mark.parametrize("name", TEXTS)
def test_encodings_separators_line_ends_and_titles_read_alike(read, name):
    text = TEXTS[name]
    for variant in (
        text.encode("utf-16"),
        text.encode("utf-8-sig"),
        text.replace("\n", "\r\n"),
        text.replace("\n", "\r"),
        text.replace("\t", ";"),
        text.replace("\t", ","),
        "Our survey\n" + text,
        "# exported\n\n" + text + "\n\n",
    ):
        same(read(variant))
    same(read(CEP.replace("\n", "\r\n").encode("utf-16")))


@pytest.mark.parametrize("name", ["dense biom", "sparse biom", "hdf5", "qza"])
def test_biom_has_its_taxonomy_and_can_stay_as_stored(read, name):
    assert read(FILES[name]).attrs["taxonomy"] == LINEAGES
    same(read(FILES[name], transpose=False), COUNTS.T)
    same(read(TEXTS["usearch"], transpose=False), COUNTS.T)


@pytest.mark.parametrize(
    "content",
    [
        artifact(
            "taxonomy.tsv",
            "Feature ID\tTaxon\tConfidence\n"
            + "".join(f"{k}\t{v}\t0.9\n" for k, v in LINEAGES.items()),
        ),
        "OTU\tSize\tTaxonomy\n"
        + "".join(f"{k}\t9\t{v.replace(';', '(100);')}(98)\n" for k, v in LINEAGES.items()),
        "".join(f"{k}\t{v}\t1.0\n" for k, v in LINEAGES.items()),
        ",Kingdom,Phylum\n" + "".join(f"{k},{v.replace('; ', ',')}\n" for k, v in LINEAGES.items()),
    ],
    ids=["qza", "mothur", "bare", "ranks"],
)
def test_a_separate_taxonomy_is_joined(read, tmp_path, content):
    path = tmp_path / "taxonomy"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert read(TEXTS["mothur"], taxonomy=path).attrs["taxonomy"] == LINEAGES
    with pytest.raises(ox.InputError, match="none of the species"):
        read("site,x,y\ns1,1,2\ns2,2,1\n", taxonomy=path)


def test_a_taxonomy_and_distances_are_read_as_they_stand(read):
    assert read(
        artifact("taxonomy.tsv", "Feature ID\tTaxon\tConfidence\na\tk__B\t0.9\n")
    ).shape == (1, 2)
    distances = read(
        artifact("distance-matrix.tsv", "\tx\ty\tz\nx\t0\t3\t4\ny\t3\t0\t5\nz\t4\t5\t0\n")
    )
    assert list(ox.pcoa(distances).scores("sites").index) == ["x", "y", "z"]
    with pytest.raises(ox.InputError, match="tree.nwk"):
        read(artifact("tree.nwk", "(a,b);"))


@pytest.mark.parametrize("is_sparse", [False, True])
def test_anndata_on_disk_and_in_memory(tmp_path, is_sparse):
    anndata, path = pytest.importorskip("anndata"), tmp_path / "study.h5ad"
    values = scipy.sparse.csr_matrix(COUNTS.to_numpy()) if is_sparse else COUNTS.to_numpy()
    obs = pd.DataFrame({"diet": pd.Categorical(["x", "y", "x"]), "age": [1.5, 2, 3]}, COUNTS.index)
    study = anndata.AnnData(values, obs, pd.DataFrame({"Genus": ["G", "G", "H"]}, COUNTS.columns))
    study.write_h5ad(path)
    same(table := ox.read_table(path))
    assert table.attrs["taxonomy"] == {"a": "G", "b": "G", "é": "H"}
    pd.testing.assert_frame_equal(ox.read_table(path, sheet="obs"), obs, check_categorical=False)
    pd.testing.assert_frame_equal(ox.ca(study).scores("sites"), ox.ca(COUNTS).scores("sites"))


def test_scikit_bio_in_and_out(dune):
    skbio = pytest.importorskip("skbio")
    distances = skbio.DistanceMatrix([[0, 3, 4], [3, 0, 5], [4, 5, 0]], ["x", "y", "z"])
    for fit in (ox.pcoa(distances), ox.cca(dune.community, dune.env, "A1 + use")):
        text = io.StringIO()
        fit.to_skbio().write(text)
        again = skbio.OrdinationResults.read(io.StringIO(text.getvalue()))
        assert list(again.samples.index) == list(fit.scores("sites").index)
        assert_close(again.samples, fit.scores("sites"))


NESTED = {
    "species": "clade_name\tS1\tS2\nUNCLASSIFIED\t20\t0\nk__B\t80\t100\nk__B|s__x\t50\t10\n"
    "k__B|s__y\t30\t90\nk__B|s__y|t__1\t30\t90\n",
    "level 1": "# Pathway\tS1\tS2\nUNMAPPED\t20\t0\nP1\t50\t10\nP1|g__x.s__x\t9\t2\nP2\t30\t90\n"
    "P2|unclassified\t3\t99\n",
    "level 2": "# Gene Family\tS1\tS2\nUNMAPPED\t20\t0\nG1\t80\t100\nG1|g__x.s__x\t50\t10\n"
    "G1|unclassified\t30\t90\n",
}


@pytest.mark.parametrize("level", NESTED)
def test_nothing_is_counted_twice(read, level):
    with pytest.warns(ox.OrdinationWarning, match=f"complete, '{level}'"):
        assert read(NESTED[level]).to_numpy().tolist() == [[20, 50, 30], [0, 10, 90]]


def test_reads_that_stop_at_a_higher_rank_stay_with_it(read):
    text = (
        "#Classification\tS1\tS2\nk__A\t20\t0\nk__B\t50\t10\nk__B|p__x\t9\t9\nk__E\t30\t90\n"
        "k__E|k__Fungi\t9\t9\n"
    )
    with pytest.warns(ox.OrdinationWarning, match="none of its parts"):
        assert read(text).to_numpy().tolist() == [[20, 41, 9, 21, 9], [0, 1, 9, 81, 9]]
    assert read(text, sheet="kingdom").to_numpy().tolist() == [[20, 50, 30], [0, 10, 90]]


def test_another_level_can_be_chosen_and_short_lineages_are_no_clades(read):
    assert list(read(NESTED["species"], sheet="strain")) == ["UNCLASSIFIED", "k__B|s__y|t__1"]
    assert read("#OTU ID\tS1\tS2\nk__B\t1\t0\nk__B;p__F\t5\t3\nk__B;p__P\t0\t2\n").shape == (2, 3)


def test_kraken_reports(read):
    combined = (
        "#Number of Samples: 2\n"
        "#perc\ttot_all\ttot_lvl\tS1_all\tS1_lvl\tS2_all\tS2_lvl\tlvl_type\ttaxid\tname\n"
        "100\t30\t3\t10\t1\t20\t2\tR\t1\troot\n90\t27\t27\t9\t9\t18\t18\tS\t562\t  E. coli\n"
    )
    with pytest.warns(ox.OrdinationWarning, match="each taxon itself"):
        assert read(combined).to_dict("list") == {"root (1)": [1, 2], "E. coli (562)": [9, 18]}
    with pytest.raises(ox.InputError, match="one sample"):
        read("10.00\t1\t1\tU\t0\tunclassified\n90.00\t9\t0\tR\t1\troot\n")


def test_header_data_layers_and_cover_codes(read):
    text = (
        "Table number;;1;2\nRelevé number;;501;502\nCover total (%);;90;75\nAltitude (m);;200;310\n"
        "Fagus;t1;5;2b\nFagus;hl;r;.\nPoa;hl;2m;+\n"
    )
    with pytest.warns(ox.OrdinationWarning, match="header data.*'Altitude"):
        table = read(text, cover="braun-blanquet")
    assert table.to_dict("index") == {
        "501": {"Fagus (t1)": 87.5, "Fagus (hl)": 0.1, "Poa": 4},
        "502": {"Fagus (t1)": 18.75, "Fagus (hl)": 0, "Poa": 0.5},
    }
    assert read(text, sheet="header")["Altitude (m)"].to_dict() == {"501": 200, "502": 310}
    with pytest.raises(ox.InputError, match="'2b' in line 5"):
        read(text, sheet="species", cover="domin")


@pytest.mark.parametrize(
    ("cover", "codes", "expected"),
    [
        ("domin", "+;4;10", [0.1, 7, 95.5]),
        ("londo", ".2;1+;p4", [2, 12.5, 4]),
        ("londo", "0,1;5-;1", [0.5, 47.5, 10]),
        ({"x": 1, 2: 30}, "X;2.0;", [1, 30, 0]),
    ],
)
def test_the_other_scales(read, cover, codes, expected):
    assert list(read(f"plot;a;b;c\np1;{codes}\n", cover=cover).iloc[0]) == expected
    records = "".join(
        f"p1;{name};{code}\n" for name, code in zip("abc", codes.split(";"), strict=True)
    )
    long = read(f"plot;species;cover\n{records}", cover=cover, long=True)
    assert list(long.iloc[0]) == expected


def test_a_long_table_with_spare_columns_is_never_guessed_in_silence(read):
    records = "1,s1,a,1,4\n1,s2,a,2,5\n2,s2,b,5,6\n1,s3,b,3,7\n"
    for header, message in (
        ("visit,site,species,count,weight", "differ in 'visit'"),
        ("zone,site,species,catch,tag_number", "abundances in 'tag_number'"),
    ):
        with pytest.warns(ox.OrdinationWarning, match=message):
            read(f"{header}\n{records}")
    with pytest.raises(ox.InputError, match="'count', 'biomass'.*long="):
        read(f"zone,site,species,count,biomass\n{records}")
    assert read(f"plot_area,plot,species,cover,tag_number\n{records}").sum().sum() == 11


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda text: text, {}),
        (lambda text: "# Constructed\n" + text.replace("\n", "\r\n") + "\r\n", {}),
        (lambda text: text.replace("\t", ";").replace("\t3", "\t3,5").replace(";3", ";3,5"), {}),
        (
            lambda text: text.replace("\nf150", "\n\n# checked\n" + text.split("\n")[0] + "\nf150"),
            {},
        ),
        (lambda text: text.replace("\t0", "\t"), {"blank": 0}),
        (
            lambda text: text.replace("f200\t0", "f200\t-9").replace("f200\t1", "f200\t-9"),
            {"missing_values": -9},
        ),
        (lambda text: text.replace("f200\t", '"f200\tx"\t'), {}),
        (lambda text: text.replace("#OTU ID", "site").replace("\nf", "\n00"), {}),
    ],
    ids=range(8),
)
def test_a_large_file_reads_as_a_small_one_would(read, monkeypatch, change, options, sparse):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(0.6, (300, 8))).add_prefix("s")
    text = change(counts.rename(index="f{}".format).rename_axis("#OTU ID").to_csv(sep="\t"))
    expected, parse, calls = read(text, **options), large.read_large, []
    monkeypatch.setattr(
        large, "read_large", lambda *given: calls.append(parse(*given)) or calls[-1]
    )
    for name, value in (("SHORTEST", 0), ("_HEAD", 100), ("_CHUNK", 1000)):
        monkeypatch.setattr(large, name, value)
    same(read(text, sparse=sparse, **options), expected)
    assert calls[-1] is not None


def test_text_far_down_a_large_file_is_still_named(read, monkeypatch):
    monkeypatch.setattr(large, "SHORTEST", 0)
    monkeypatch.setattr(large, "_HEAD", 100)
    text = "site,a,b\n" + "".join(f"s{i},{'n.d.' if i == 150 else i},1\n" for i in range(300))
    with pytest.warns(ox.OrdinationWarning, match="'n.d.' in line 152"):
        read(text)
    with pytest.raises(ox.InputError, match="Line 152 .* 4 cells"):
        read(text.replace("n.d.", "1,2"))


@pytest.mark.parametrize("packing", list(PACKINGS)[1:])
def test_the_limit_holds_for_what_a_file_unpacks_to(read, monkeypatch, packing):
    monkeypatch.setattr(grid, "MAX_BYTES", 10_000)
    with pytest.raises(ox.TooLargeError):
        read(PACKINGS[packing](b"0," * 10**5))


def test_an_hdf5_file_opens_no_other_and_keeps_to_the_limit(read, tmp_path):
    (other := tmp_path / "other").write_bytes(biom_hdf5())
    path = "observation/matrix/data"

    def replaced(make):
        def change(root):
            del root[path]
            make(root)

        return biom_hdf5(change)

    layout = h5py.VirtualLayout((6,), float)
    layout[:] = h5py.VirtualSource(other, path, (6,))
    for make in (
        lambda root: root.__setitem__(path, h5py.ExternalLink(other, path)),
        lambda root: root.create_dataset(path, (6,), float, external=[(other, 0, 48)]),
        lambda root: root.create_virtual_dataset(path, layout),
    ):
        with pytest.raises(ox.InputError, match="not opened"):
            read(replaced(make))
    with pytest.raises(ox.TooLargeError):
        read(replaced(lambda root: root.create_dataset(path, (10**10,), float, chunks=(10,))))


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("qza", "h5py", "hdf5"), ("parquet", "pyarrow.parquet", "parquet")],
)
def test_a_missing_extra_gives_its_install_command(read, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ox.InputError, match=rf"pip install .ordination-xp\[{extra}\]"):
        read(FILES[name])


GARBLED = FILES | {name: text.encode() for name, text in NESTED.items()}
GARBLED |= {name: pack(FILES["mothur"]) for name, pack in PACKINGS.items()}


@pytest.mark.parametrize("name", GARBLED)
@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.floats(0, 1),
    st.integers(0, 4),
    st.sampled_from([b"", b"\n", b"\t", b'"', b"-1", b"9e99", b"\xff", b"|"]),
    st.booleans(),
)
def test_a_cut_or_garbled_file_is_a_table_or_an_input_error(read, name, where, lost, noise, is_cut):
    content = GARBLED[name]
    at = int(where * len(content))
    with warnings.catch_warnings(action="ignore", category=ox.OrdinationWarning):
        try:
            table = read(content[:at] + noise + (b"" if is_cut else content[at + lost :]))
        except ox.InputError:
            return
    assert table.size
