"""A rank is the one that was asked for, in the lineages of every database, or else an error."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ordination_xp as ox
from ordination_xp.cli import main


def names_at(rank, *lineages):
    table = pd.DataFrame(
        np.ones((2, len(lineages))), columns=[f"f{i}" for i in range(len(lineages))]
    )
    table.attrs["taxonomy"] = dict(zip(table.columns, lineages, strict=True))
    return list(ox.aggregate(table, rank))


BLAUTIA = "Firmicutes", "Clostridia", "Lachnospirales", "Lachnospiraceae", "Blautia"
CILIATE = "Spirotrichea;Oligotrichida;Strombidiidae;Strombidium;Strombidium_capitatum"


@pytest.mark.parametrize(
    "lineage",
    [
        "Bacteria;{};{};{};{};{}",
        "Root;Bacteria;{};{};{};{};{};",
        "{};{};{};{};{}",
        'Bacteria(100);"{}"(100);{}(99);{}(99);{}(98.5);{}(80);',
        "k__Bacteria; p__{}; c__{}; o__{}; f__{}; g__{}; s__",
        "D_0__Bacteria;D_1__{};D_2__{};D_3__{};D_4__{};D_5__{}",
        "sk__Bacteria;k__;p__{};c__{};o__{};f__{};g__{}",
        "d__Bacteria|k__Bacillati|p__{}|c__{}|o__{}|f__{}|g__{}",
        "k__Bacteria|x__Terrabacteria_group|p__{}|c__{}|o__{}|f__{}|g__{}",
        "d_Bacteria|p_{}|c_{}|o_{}|f_{}|g_{}",
        "d:Bacteria(1.00),p:{}(0.99),c:{}(0.99),o:{}(0.9),f:{}(0.9),g:{}(0.8)",
        "k__Bacteria.p__{}.c__{}.o__{}.f__{}.g__{}",
        "Root;rootrank;Bacteria;domain;{};phylum;{};class;{};order;Xineae;suborder;{};family;{};genus;",
    ],
)
def test_every_way_of_writing_a_lineage(lineage):
    ranks = "phylum", "class", "order", "family", "genus"
    assert [names_at(rank, lineage.format(*BLAUTIA))[0] for rank in ranks] == list(BLAUTIA)


@pytest.mark.parametrize(
    ("lineage", "expected"),
    [
        (
            f"Eukaryota;TSAR;Alveolata;Ciliophora;{CILIATE}",
            {"supergroup": "TSAR", "subdivision": "Ciliophora", "class": "Spirotrichea"},
        ),
        (
            f"Eukaryota;Alveolata;Ciliophora;{CILIATE}",
            {"division": "Ciliophora", "genus": "Strombidium", "kingdom": "Eukaryota"},
        ),
        ("Eukaryota;TSAR;Alveolata;Ciliophora", {"subdivision": "Ciliophora"}),
        (
            "k:Eukaryota,d:TSAR,p:Alveolata-Ciliophora,c:Spirotrichea",
            {"domain": "Eukaryota", "supergroup": "TSAR", "class": "Spirotrichea"},
        ),
        ("k__Eukaryota|k__Fungi|p__Ascomycota", {"domain": "Eukaryota", "kingdom": "Fungi"}),
        (
            "Eukaryota;Metazoa;Arthropoda;Insecta;Diptera;Culicidae;Aedes;Aedes vexans",
            {"kingdom": "Metazoa", "phylum": "Arthropoda", "genus": "Aedes"},
        ),
        ("k__Bacteria; g__Blautia; s__obeum", {"species": "Blautia obeum", "domain": "Bacteria"}),
    ],
)
def test_databases_with_other_ranks(lineage, expected):
    assert {rank: names_at(rank, lineage)[0] for rank in expected} == expected


@pytest.mark.parametrize(
    ("rank", "lineage", "message"),
    [
        ("phylum", f"Eukaryota;TSAR;Alveolata;Ciliophora;{CILIATE}", "'division', 'subdivision'"),
        ("domain", "k__Fungi;p__Ascomycota", "are 'kingdom', 'phylum'"),
        ("genus", "Bacteria;Firmicutes", "are 'domain', 'kingdom', 'phylum'"),
        ("genera", "d__Bacteria;g__Blautia", "are 'domain', 'genus'"),
    ],
)
def test_a_rank_that_is_not_there_is_refused_with_those_that_are(rank, lineage, message):
    with pytest.raises(ox.InputError, match=message):
        names_at(rank, lineage)


NCBI = (
    "cellular organisms;Bacteria;Terrabacteria group;Bacillota;Clostridia;Eubacteriales;"
    "Lachnospiraceae;Blautia;Blautia obeum",
    "cellular organisms;Bacteria;FCB group;Bacteroidota/Chlorobiota group;Bacteroidota;Bacteroidia;"
    "Bacteroidales;Bacteroidaceae;Bacteroides",
    "cellular organisms;Bacteria;Pseudomonadota;Gammaproteobacteria;Enterobacterales;"
    "Enterobacteriaceae;Escherichia",
)


def test_lineages_of_any_depth_give_only_the_ranks_that_their_names_show():
    assert names_at("genus", *NCBI) == ["Blautia", "Bacteroides", "Escherichia"]
    assert names_at("phylum", *NCBI) == ["Bacillota", "Bacteroidota", "Pseudomonadota"]
    with pytest.raises(ox.InputError, match="differ in depth"):
        names_at("class", *NCBI)


def test_a_few_deeper_lineages_are_not_given_the_ranks_of_the_rest():
    usual = [f"Bacteria;Firmicutes;Bacilli;Bacillales;Bacillaceae;Genus{i}" for i in range(5)]
    deep = (
        "Eukaryota;Amorphea;Obazoa;Opisthokonta;Nucletmycea;Fungi;Dikarya;Ascomycota;Pezizomycotina"
    )
    with pytest.warns(ox.OrdinationWarning, match="'f5'.*class cannot be told"):
        assert names_at("class", *usual, deep) == ["Bacilli", "unassigned Ascomycota"]


@given(st.lists(st.integers(0, 50), min_size=14, max_size=14), st.sampled_from("|;"))
def test_each_read_counts_once_whether_or_not_clades_include_their_parts(amounts, mark):
    paths = ["d__B", "d__B p__x", "d__B p__x g__a", "d__B p__x g__b", "d__B p__y", "d__B p__y g__c"]
    own = pd.DataFrame(np.reshape(amounts, (2, 7)), columns=[*paths, "d__A"])
    own[["d__B p__x g__a", "d__B p__y g__c"]] += 200  # most reads reach a genus
    own = pd.concat([own, own + 1], ignore_index=True)
    summed = pd.DataFrame({path: own.filter(regex=f"^{path}").sum(axis=1) for path in own})
    own, summed = (
        one.rename(columns=lambda path: path.replace(" ", mark)) for one in (own, summed)
    )
    expected = ox.aggregate(own, "phylum")
    with pytest.warns(ox.OrdinationWarning, match="nothing twice"):
        actual = ox.aggregate(summed, "phylum")
    np.testing.assert_array_equal(actual[["x", "y"]], expected[["x", "y"]])
    np.testing.assert_array_equal(actual.sum(axis=1), own.sum(axis=1))


def test_the_ranks_of_columns_survive_the_command_line(tmp_path):
    (tmp_path / "otus.csv").write_text("OTU,S1,S2,Genus\na,50,1,Poa\nb,3,70,Poa\nc,9,9,Iris\n")
    assert main(["prepare", str(tmp_path / "otus.csv"), "--out", str(tmp_path / "out.csv")]) == 0
    assert list(ox.aggregate(ox.read_table(tmp_path / "out.csv"), "genus")) == ["Poa", "Iris"]


def test_lineages_that_start_below_the_kingdom():
    assert names_at("class", "Firmicutes;Bacilli;Lactobacillales") == ["Bacilli"]
    with pytest.raises(ox.InputError, match="no rank"):
        names_at("phylum", "Arthropoda;Insecta;Diptera", "Mollusca;Gastropoda;Littorinimorpha")


@pytest.mark.parametrize(
    ("rank", "lineage"),
    [
        ("genus", "Eukaryota;SAR;Alveolata;Ciliophora;Intramacronucleata;Spirotrichea"),
        ("class", "Bacteria;Terrabacteria group;Firmicutes;Bacilli"),
        ("genus", "Bacteria;Actinobacteria;Actinobacteria;Actinobacteridae;Actinomycetales;Xineae"),
    ],
)
def test_a_clade_without_a_rank_is_never_given_one(rank, lineage):
    usual = [f"Bacteria;Firmicutes;Bacilli;Bacillales;Bacillaceae;Genus{i}" for i in range(5)]
    with pytest.warns(ox.OrdinationWarning, match="cannot be told"):
        assert names_at(rank, *usual, lineage)[-1].startswith("unassigned")


def test_bacteria_from_another_database_beside_pr2():
    lineages = f"Eukaryota;Alveolata;Ciliophora;{CILIATE}", ";".join(("Bacteria", *BLAUTIA))
    assert names_at("class", *lineages) == ["Spirotrichea", "Clostridia"]
