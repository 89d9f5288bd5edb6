"""The layouts of real programs are read rightly, however they were saved."""

import csv
import io
import json
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import ordination_xp as ox
from ordination_xp.cli.folder import as_csv
from ordination_xp.files import large
from tests.support import ROOT

EXPORTS = ROOT / "tests/data/exports"
RIGHT = json.loads((EXPORTS / "right.json").read_text())
SET_ASIDE = "ignore:.*(count nothing twice|describe the samples|sums up the others)"


@pytest.mark.filterwarnings(SET_ASIDE)
@pytest.mark.parametrize("name", RIGHT["tables"])
def test_samples_are_rows_and_each_read_counts_once(name):
    table, right = ox.read_table(EXPORTS / name), RIGHT["tables"][name]
    assert (list(table.index), list(table.shape)) == (right["sites"], right["shape"])
    assert table.to_numpy().sum() == pytest.approx(right["total"], rel=1e-5)


@pytest.mark.filterwarnings(SET_ASIDE)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", RIGHT["ranks"])
def test_a_rank_is_the_rank_that_was_asked_for(name, sparse):
    rank, right = RIGHT["ranks"][name]
    totals = ox.aggregate(ox.read_table(EXPORTS / name, sparse=sparse), rank).sum()
    assert {taxon: totals[taxon] for taxon in right} == right


@pytest.mark.parametrize("name", ["square.dist", "lower.dist", "r_names.csv"])
def test_distances(name):
    fit = ox.pcoa(ox.read_table(EXPORTS / name))
    assert fit.eigenvalues[0] == pytest.approx(RIGHT["first_eigenvalue"], rel=1e-4)


def test_metadata_is_not_turned():
    assert list(ox.read_table(EXPORTS / "metadata.csv")) == RIGHT["metadata"]["columns"]


def test_the_variables_of_a_bar_plot_can_be_read():
    path = EXPORTS / "barplot_text.csv"
    with pytest.warns(ox.OrdinationWarning, match="'zone', 'pH'.*sheet=.metadata"):
        assert list(ox.aggregate(ox.read_table(path), "phylum")) == ["Alphaota", "Betaota"]
    assert list(ox.read_table(path, sheet="metadata")) == ["zone", "pH"]
    assert ox.read_table(path, sheet="taxa").shape == (6, 6)
    assert ox.read_table(path, transpose=False, long=False).shape == (6, 8)


SEQUENCES = ["".join(np.random.default_rng(i).choice(list("ACGT"), 60)) for i in range(3)]
HASHES = [f"{0xA3F19 * (i + 7) ** 23:032x}"[:32] for i in range(3)]
COUNTS = [[50, 0, 13], [3, 70, 20]]


def taxa_as_rows(header, *labels, after=("", "", "")):
    """Write COUNTS with a row for each taxon, between some labels and some other cells."""
    lines = zip(labels, *COUNTS, after, strict=True)
    rows = (f"{label}\t{first}\t{second}{rest}\n" for label, first, second, rest in lines)
    return header + "\n" + "".join(rows)


BACTERIA = "Bacteria;Firmicutes;Bacilli", "Bacteria;Firmicutes;Clostridia", "Bacteria;Chloroflexi"
#: Layouts that all hold COUNTS for the samples A1 and B2.
LAYOUTS = {
    "DADA2": taxa_as_rows("\tA1\tB2", *SEQUENCES),
    "R's short header": taxa_as_rows("A1\tB2", "ASV1", "ASV2", "ASV3"),
    "hashes": taxa_as_rows("id\tA1\tB2", *HASHES),
    "MicrobiomeAnalyst": taxa_as_rows("#NAME\tA1\tB2", "Otu001", "Otu002", "Otu003"),
    "lineages": taxa_as_rows("Taxon\tA1\tB2", *BACTERIA),
    "a column of sequences": taxa_as_rows(
        "\tA1\tB2\tseq", "x", "y", "z", after=[f"\t{one}" for one in SEQUENCES]
    ),
    "a column of lineages": taxa_as_rows(
        "id\tA1\tB2\tlineage", "x", "y", "z", after=[f"\t{one}" for one in BACTERIA]
    ),
    "PICRUSt2": taxa_as_rows(
        "function\tdescription\tA1\tB2",
        *("EC:1.1.1.1\tan enzyme", "EC:1.1.1.10\tanother", "EC:2.7.1.89\tnot_found"),
    ),
    "PICRUSt2, stratified": taxa_as_rows(
        "function\tsequence\tA1\tB2", "K00001\tseq1", "K00001\tseq2", "K00003\tseq1"
    ),
    "MGnify's ontology": taxa_as_rows(
        "GO\tdescription\tcategory\tA1\tB2",
        *(f"GO:000{i}150\tprocess {i}\tbiological process" for i in range(3)),
    ),
    "Emu": taxa_as_rows(
        "species\tgenus\tfamily\tsuperkingdom\tA1\tB2",
        "Blautia obeum\tBlautia\tLachnospiraceae\tBacteria",
        "Blautia luti\tBlautia\tLachnospiraceae\tBacteria",
        "Bacillus subtilis\tBacillus\tBacillaceae\tBacteria",
    ),
    "ranks that repeat": taxa_as_rows(
        "Kingdom\tPhylum\tGenus\tA1\tB2",
        *("Bacteria\tFirmicutes\tBlautia", "Bacteria\tFirmicutes\tBlautia", "Bacteria\tNA\tNA"),
    ),
    "ranks after the counts": "A1\tB2\tKingdom\tPhylum\n50\t3\tBacteria\tFirmicutes\n"
    "0\t70\tBacteria\tChloroflexi\n13\t20\tArchaea\tEuryarchaeota\n",
    "mothur's summary": "taxlevel\trankID\ttaxon\tdaughterlevels\ttotal\tA1\tB2\n"
    "0\t0\tRoot\t2\t156\t63\t93\n1\t0.1\tBacteria\t2\t123\t50\t73\n"
    "2\t0.1.1\tFirmicutes\t0\t53\t50\t3\n2\t0.1.2\tChloroflexi\t0\t70\t0\t70\n"
    "1\t0.2\tArchaea\t1\t33\t13\t20\n2\t0.2.1\tEuryarchaeota\t0\t33\t13\t20\n",
    "mothur's simple summary": "taxonomy\ttotal\tA1\tB2\nRoot\t156\t63\t93\n"
    "Bacteria;Firmicutes;\t53\t50\t3\nBacteria;Chloroflexi;\t70\t0\t70\n"
    "Archaea;Euryarchaeota;\t33\t13\t20\n",
    "RDP's hierarchy": "taxid\tlineage\tname\trank\tA1\tB2\n0\tnull\tRoot\trootrank\t63\t93\n"
    "1\tRoot;rootrank;Bacteria;domain;\tBacteria\tdomain\t50\t73\n"
    "2\tRoot;rootrank;Bacteria;domain;Firmicutes;phylum;\tFirmicutes\tphylum\t50\t3\n"
    "3\tRoot;rootrank;Bacteria;domain;Chloroflexi;phylum;\tChloroflexi\tphylum\t0\t70\n"
    "4\tRoot;rootrank;Archaea;domain;\tArchaea\tdomain\t13\t20\n"
    "5\tRoot;rootrank;Archaea;domain;Euryarchaeota;phylum;\tEuryarchaeota\tphylum\t13\t20\n",
    "clades as columns": "sample\tk__B\tk__B|p__x\tk__B|p__y\tk__B|p__z\nA1\t63\t50\t0\t13\n"
    "B2\t93\t3\t70\t20\n",
    "a bar plot of level 1": "index\tArchaea\tBacteria\tUnassigned\tage\nA1\t50\t0\t13\t31\n"
    "B2\t3\t70\t20\t45\n",
}


@pytest.mark.filterwarnings(SET_ASIDE)
@pytest.mark.parametrize("name", LAYOUTS)
def test_the_neighbours_of_those_layouts(read, name):
    table = read(LAYOUTS[name])
    assert (list(table.index), table.to_numpy().tolist()) == (["A1", "B2"], COUNTS)


def saved_otherwise(text):
    """Yield the same cells with other separators, line ends, encodings and titles."""
    separator = "\t" if "\t" in text else ","
    rows = list(csv.reader(io.StringIO(text), delimiter=separator))
    for other in "\t,;":
        written = io.StringIO()
        csv.writer(written, delimiter=other, lineterminator="\n").writerows(rows)
        yield f"separated by {other!r}", written.getvalue()
    yield "Windows", text.replace("\n", "\r\n").encode("utf-8-sig")
    yield "old Mac", text.replace("\n", "\r")
    yield "UTF-16", text.encode("utf-16")
    yield "a title", "Our ponds\n" + text
    yield "a padded title", "Our ponds" + separator * (len(rows[-1]) - 1) + "\n\n" + text
    if len(rows[0]) != len(rows[-1]) - 1:  # a sheet cannot have R's short header
        book, packed = openpyxl.Workbook(), io.BytesIO()
        for row in [["Our ponds"], *rows]:
            book.active.append([cell or None for cell in row])
        book.save(packed)
        yield "Excel", packed.getvalue()


TAXONOMIES = {
    "RDP": "Otu1\t\tBacteria\tdomain\t1.0\tFirmicutes\tphylum\t0.9\n"
    'Otu2\t-\tBacteria\tdomain\t1.0\t"Bacteroidetes"\tphylum\t1.0\n'
    "Otu3\t\tunclassified\tdomain\t0.3\tunclassified\tphylum\t0.1\n",
    "BLAST": "Otu3\tNo blast hit\tNone\tNone\nOtu1\tk__Bacteria; p__Firmicutes\t1e-50\tr1\n"
    "Otu2\tk__Bacteria; p__Bacteroidetes\t1e-80\tr2\n",
    "mothur": "Otu1\tBacteria(100);Firmicutes(99);Bacilli(80);\n"
    'Otu2\tBacteria(100);"Bacteroidetes"(99);unclassified(99);\n'
    "Otu3\tunknown;unknown_unclassified(0);unknown_unclassified(0);\n",
    "SINTAX": "Otu1;size=9;\td:Bacteria(1.00),p:Firmicutes(0.99)\t+\td:Bacteria,p:Firmicutes\n"
    "Otu2\td:Bacteria(1.00),p:Bacteroidetes(0.91)\t+\td:Bacteria,p:Bacteroidetes\n"
    "Otu3\td:Bacteria(0.40),p:Chloroflexi(0.12)\t+\t\n",
    "QIIME 1": "Otu3\tUnassigned\t1.00\t1\nOtu1\tk__Bacteria; p__Firmicutes\t0.67\t3\n"
    "Otu2\tk__Bacteria; p__Bacteroidetes\t1.00\t3\n",
}
SAMPLES = {path.name: path.read_text() for path in EXPORTS.iterdir() if path.suffix != ".json"}
SAMPLES |= LAYOUTS | TAXONOMIES | {"pairs": "b\ta\t0.25\nc\ta\t0.5\nc\tb\t0.75\n"}


@pytest.mark.filterwarnings(SET_ASIDE)
@pytest.mark.parametrize("name", sorted(SAMPLES))
def test_a_layout_reads_the_same_however_it_was_saved(read, name):
    expected = read(SAMPLES[name])
    for how, content in saved_otherwise(SAMPLES[name]):
        table = read(content)
        pd.testing.assert_frame_equal(table, expected, obj=how)
        assert table.attrs.get("taxonomy") == expected.attrs.get("taxonomy"), how


@pytest.mark.filterwarnings(SET_ASIDE)
@pytest.mark.parametrize("name", sorted(SAMPLES))
def test_a_layout_reads_the_same_in_a_large_file(read, name, monkeypatch):
    expected = read(SAMPLES[name])
    for constant, value in {
        "SHORTEST": 0,
        "_HEAD": 1,
        "_FEWEST_LINES": 4,
        "_TAIL_LINES": 2,
    }.items():
        monkeypatch.setattr(large, constant, value)
    pd.testing.assert_frame_equal(read(SAMPLES[name]), expected, check_dtype=False)


@pytest.mark.parametrize("name", TAXONOMIES)
def test_a_taxonomy_without_a_header_keeps_its_first_row(read, tmp_path, name):
    assert len(read(TAXONOMIES[name])) == 3
    (path := tmp_path / "taxonomy").write_text(TAXONOMIES[name])
    table = read(taxa_as_rows("OTU\tA1\tB2", "Otu1", "Otu2", "Otu3"), taxonomy=path)
    assert list(ox.aggregate(table, "phylum")) == ["Firmicutes", "Bacteroidetes", "unassigned"]


@pytest.mark.parametrize(
    "text",
    [
        "#NAME,age,pH,depth\np1,34,4.7,2\np2,21,6.4,1\n",
        "species,SLA,height\nPoa annua,31.5,12\nCarex nigra,18.2,45\n",
        "species,genus,family,seeds,height\nPoa annua,Poa,Poaceae,310,12\nIris sp.,Iris,Ir,18,45\n",
        "species,size1,size2,diet1,diet2\nBaetis rhodani,3,1,0,2\nCaenis horaria,0,2,3,1\n",
        ",copy_number,genome_size\nASV1,4,3200000\nASV2,7,5100000\n",
        "OTU,shape,gram,motile,x1\nOtu1,rod,yes,no,3\nOtu2,coccus,no,no,2\n",
        "sample_name,taxon_id,age,day1\na,408170,31,20\nb,408170,45,80\nc,408170,22,11\n",
        "sample,genus,family,w1,w2\na,Mus,Muridae,31,20\nb,Apodemus,Muridae,45,80\n",
        "sequence,EC:1.1.1.1,EC:1.1.1.2\nASV1,1,20\nASV2,2,0\n",
        ",ASV1,ASV2\nASV1,0,30\nASV2,30,0\n",
        "site,sp1,sp2\na,30,2\nb,1,40\n",
        "id,remarks,w1,w2\na,wet; grazed,31,20\nb,dry; mown; flat,45,80\n",
        ",group\na,x\nb,y\nc,x\n",
        "species,family,order,wing,bill\nParus major,Pa,Pa,75,11\nPica pica,Co,Pa,190,38\n",
        "site,Poa annua,Carex nigra\nSV1,21,0\nSV2,10,25\n",
        "site,NO3,NH4\nSV1,21,0\nSV2,10,25\n",
        "id,host_taxonomy,day,reads\nm1,Animalia;Chordata,12,1000\nm2,Animalia;Mollusca,14,900\n",
        "site,Unidentified grass,Unidentified moss,Poa annua\nA,10,20,3\nB,5,6,7\n",
        "site,Bacteria,Fungi,Nematoda\nA,10,20,3\nB,5,6,7\n",
        "site,pH,d_C13,d_N15,depth\nA,4,-20,3,1\nB,5,-26,7,2\n",
        "sample,Prevotella,f__Lachnospiraceae,o__Clostridiales\nA,10,20,3\nB,5,6,7\n",
        "species,bio1,bio4\nPoa annua,8.5,510.2\nCarex nigra,5.1,640.9\n",
        "species,family,L,T\nPoa annua,Poaceae,7,5\nCarex nigra,Cyperaceae,8,4\n",
        "species,d13C,d15N\nPoa annua,-28.1,0\nCarex nigra,-26.5,3.2\n",
        "species,Inv,Fruit,Seed\nParus major,60,0,40\nPica pica,70,30,0\n",
        "Taxon,a1,a2,b1\nBaetis rhodani,3,0,1\nCaenis horaria,0,2,3\n",
    ],
)
def test_traits_and_metadata_stay_as_they_are_without_a_word(read, text):
    header, *rows = (line.split(",") for line in text.splitlines())
    table = read(text)
    assert (list(table.index), list(table)) == ([row[0] for row in rows], header[1:])


@pytest.mark.parametrize(
    ("text", "is_turned"),
    [
        ("species,pond1,pond2\nPoa,3,0\nCarex,2,4\n", True),
        ("Sample,S1,S2\nPoa annua,10,0\nCarex nigra,0,40\n", False),
        (",sample1,sample2\nx,31,0\ny,2,45\n", True),
        ("OTU,wet,dry\nx,0.5,0.1\ny,2.5,4.5\n", True),
        ("species,Oak,Pine\nParus major,31,0\nSitta europaea,2,45\n", False),
        (",motile,spores\nASV1,1,0\nASV2,0,0\n", False),
    ],
)
def test_weak_evidence_is_mentioned_and_the_option_settles_it(read, text, is_turned):
    with pytest.warns(ox.OrdinationWarning, match="transpose=True"):
        table = read(text)
    pd.testing.assert_frame_equal(table, read(text, transpose=is_turned))
    np.testing.assert_array_equal(table.T, read(text, transpose=not is_turned))


def test_a_tall_sparse_table_of_unknown_rows_is_mentioned(read):
    counts = np.random.default_rng(0).poisson(20, (600, 6)) * (np.arange(600) % 3 == 0)[:, None]
    text = pd.DataFrame(counts, columns=[f"m{j}" for j in range(6)]).rename("f{}".format).to_csv()
    with pytest.warns(ox.OrdinationWarning, match="as it stands.*transpose=True"):
        assert read(text).shape == (600, 6)


@pytest.mark.parametrize("name", ["dune", "aravo", "ardeche"])
def test_published_tables_are_read_as_they_stand(read, name):
    for table in vars(getattr(ox.datasets, name)()).values():
        if isinstance(table, pd.DataFrame):
            assert list(read(table.to_csv())) == list(table)


NAMES = ["Jpn Macaq", "1", "Crab-E.Mac", "2", "Gibbon"]
DISTANCES = squareform(pdist(np.random.default_rng(1).normal(size=(5, 2)))).round(12)


@pytest.mark.parametrize("numbers_a_line", [2, 99])
@pytest.mark.parametrize(
    "listed",
    [lambda i: slice(5), slice, lambda i: slice(i + 1), lambda i: slice(i + 1, 5)],
    ids=["square", "lower", "lower with the diagonal", "upper"],
)
def test_phylip_in_every_shape(read, listed, numbers_a_line):
    text = "    5\n"
    for i, name in enumerate(NAMES):
        cells = [f" {value:.12f}" for value in DISTANCES[i, listed(i)]]
        lines = ("".join(cells[j : j + numbers_a_line]) for j in range(0, 5, numbers_a_line))
        text += f"{name:<10}" + "\n".join(filter(None, lines)) + "\n"
    pd.testing.assert_frame_equal(read(text), pd.DataFrame(DISTANCES, NAMES, NAMES))
    with pytest.raises(ox.InputError, match="cut short"):
        read(text[: text.rindex("2    ")])


def test_distances_in_pairs_or_half_a_sheet(read):
    assert read(SAMPLES["pairs"]).loc["a"].to_dict() == {"a": 0, "b": 0.25, "c": 0.5}
    with pytest.raises(ox.InputError, match="none for 'a', 'd'.*cut-off"):
        read(SAMPLES["pairs"] + "d\tb\t0.1\n")
    half = pd.DataFrame(DISTANCES, list("abcde"), list("abcde")).where(np.tri(5, dtype=bool))
    np.testing.assert_allclose(
        ox.pcoa(read(half.to_csv())).eigenvalues, ox.pcoa(DISTANCES).eigenvalues
    )


def test_names_that_r_changed(read):
    # These headings are what R 4.2 writes for those labels.
    text = ",X1.A,a.b,a.b.1,NA_\n1-A,0,3,4,5\na b,3,0,5,4\na-b,4,5,0,3\nNA_,5,4,3,0\n"
    assert list(ox.pcoa(read(text)).scores("sites").index) == ["1-A", "a b", "a-b", "NA_"]
    community = pd.DataFrame([[1, 2], [3, 1], [2, 2]], ["X1.A", "X2.A", "X3.A"])
    with pytest.raises(ox.InputError, match="check.names"):
        ox.cca(community, pd.DataFrame({"x": [1, 2, 4]}, ["1-A", "2-A", "3-A"]))


def test_a_year_as_the_title_is_no_count_of_sites(read):
    assert read("2024\nsite,a,b\ns1,1,2\ns2,3,4\n").shape == (2, 2)
    assert read("2\nsite,a,b\ns1,1,2\ns2,3,4\n").shape == (2, 2)


@pytest.mark.parametrize(
    "header", ["releve,Fagus,Oxalis,Carex,Galium\n\n", "Fagus,Oxalis,Carex,Galium\n"]
)
@pytest.mark.parametrize("first", ["2a,+,.,r", "+,.,.,.", "r,r,+,2b"])
def test_cover_codes_are_no_header(read, header, first):
    rows = f"R1,{first}\nR2,4,1,1,2\nR3,3,+,r,1\nR4,2,+,.,+\n"
    table = read(header + rows, cover="braun-blanquet")
    assert (list(table), len(table)) == (["Fagus", "Oxalis", "Carex", "Galium"], 4)
    with pytest.raises(ox.InputError, match="header=False"):
        read(rows, cover="braun-blanquet")


def test_a_long_table_without_a_header_keeps_its_first_record(read):
    with warnings.catch_warnings(action="ignore", category=ox.OrdinationWarning):
        table = read("s1,a,5\ns1,b,1\ns2,a,2\ns2,b,7\ns3,a,1\ns3,b,1\n")
    assert table.loc["s1"].to_dict() == {"a": 5, "b": 1}


@pytest.mark.parametrize("slip", ["Hay.", "Ｈａｙ", "hay。", " Hay"])
def test_levels_that_look_alike_are_named(dune, slip):
    env = dune.env.assign(mowing=[*(["Hay", "Pasture"] * 10)[:19], slip])
    with pytest.warns(ox.OrdinationWarning, match="'Hay'.*differ only in case"):
        ox.cca(dune.community, env, "mowing")
    ox.cca(dune.community, dune.env.assign(type=["AA", "Aa", "aa", "A.a"] * 5), "type")


@pytest.mark.parametrize(
    "samples", ["PC.354\tPC.355", "pH4_1\tpH7_1", "SV1\tSV2", "Apis_mellifera_1\tApis_cerana_1"]
)
def test_samples_may_be_named_as_traits_or_taxa_are(read, samples):
    assert list(read(taxa_as_rows(f"#OTU ID\t{samples}", 1, 2, 3)).index) == samples.split("\t")


def test_a_long_table_with_ranks_is_made_wide(read):
    table = read(
        ",OTU,Sample,Abundance,Kingdom,Phylum\n1,a,A,5,Bacteria,Bacillota\n"
        "2,b,A,15,Bacteria,Chloroflexi\n3,a,B,25,Bacteria,Bacillota\n4,b,B,1,Bacteria,Chloroflexi\n"
    )
    assert table.to_dict("index") == {"A": {"a": 5, "b": 15}, "B": {"a": 25, "b": 1}}


@pytest.mark.parametrize("options", [{}, {"transpose": False, "long": False}])
def test_variables_named_as_ranks_keep_their_labels(read, options):
    text = "id,class,order,weight\n101,treated,first,20.1\n102,control,second,22\n"
    assert list(read(text, **options).index) == ["101", "102"]


@pytest.mark.filterwarnings(SET_ASIDE)
@pytest.mark.parametrize(
    ("text", "totals"),
    [
        ("index,k__B;__,k__B;p__F,k__A;__,k__A;p__E\nA,500,100,10,2\nB,400,90,20,0\n", [612, 510]),
        ("index,k__B;p__F,Unassigned;__,days,fungi\nA,500,10,7,3\nB,400,20,14,5\n", [510, 420]),
        ("index,d__Bacteria,days\nA,500,7\nB,400,14\n", [500, 400]),
        ("Feature ID,A,B\nd__B,100,90\nd__B|p__F,60,50\nd__B|p__G,40,40\n", [100, 90]),
        ("k__B\t100\nk__B|p__F\t60\nk__B|p__G\t40\n", [100]),
        (",S1,S2,Genus,boot.Genus\nASV1,10,20,Poa,100\nASV2,90,0,Iris,87\n", [100, 20]),
        ("#OTU ID,S1,S2,total_reads\na,10,20,30\nb,90,0,90\n", [100, 20]),
    ],
)
def test_each_sample_has_its_own_reads_and_nothing_else(read, text, totals):
    assert list(read(text).sum(axis=1)) == totals


def test_our_own_export_of_a_taxonomy_with_spaces(read):
    table = ox.datasets.gut().community.iloc[:12, :20]
    assert read(as_csv(table)).to_dict() == table.to_dict()
