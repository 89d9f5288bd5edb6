"""Trees are read from Newick text and from QIIME 2's artefacts."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ordination_xp as ox
from bench.scenarios import random_tree
from tests.support import assert_close

PLAIN = "((a:1,b:2):3,c:4);"
APART = [[0, 3, 8], [3, 0, 9], [8, 9, 0]]


@pytest.fixture
def read(tmp_path):
    def written_and_read(content, name="tree.nwk"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ox.read_tree(tmp_path / name)

    return written_and_read


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN[:-1],
        "[&R] ((a[&rate=1,2]:1,b:[note]2)[&&NHX:S=x]:3,c:4);",
        "((a:1,b:2)0.98:3,c:4)root:0.0;",
        "((a:1,b:2)'95/100; (a clade)':3,c:4);",
        "(\r\n  ('a' : 1.0e0 ,\r\n   \"b\" : 2) : 3,\r\n  c : 4\r\n);\r\n",
        "(((a:0.5):0.5,b:2):3,c:4);",
        "\ufeff" + PLAIN,
        PLAIN.encode("utf-16"),
        gzip.compress(PLAIN.encode(), mtime=0),
    ],
    ids=repr,
)
def test_every_spelling_is_the_same_tree(read, text):
    assert_close(read(text).distances(list("abc")), APART)


def test_a_polytomy(read):
    assert_close(read("(a:1,b:2,c:3,d:4);").distances().loc["d"], [5, 6, 7, 0])


def test_quoted_names_and_underscores_match_a_table(read):
    tree = read("((Carex_nigra:1,'Poa (s.l.), ''x''':2):3,'Bellis perennis':4);")
    names = ["Carex nigra", "Poa (s.l.), 'x'", "Bellis_perennis"]
    assert_close(tree.distances(names), APART)


def test_a_qiime_artefact(tmp_path):
    with zipfile.ZipFile(tmp_path / "tree.qza", "w") as archive:
        archive.writestr("5b92/metadata.yaml", "uuid: 5b92\ntype: Phylogeny[Rooted]\n")
        archive.writestr("5b92/provenance/action/action.yaml", "")
        archive.writestr("5b92/data/tree.nwk", PLAIN)
    assert_close(ox.read_tree(tmp_path / "tree.qza").distances(), APART)


def test_a_ladder_of_100_000_tips_needs_no_recursion(read):
    count = 100_000
    tree = read("(" * (count - 1) + "t0:1" + "".join(f",t{i}:1):1" for i in range(1, count)) + ";")
    assert tree.distances(["t0", f"t{count - 1}"]).iloc[0, 1] == count
    table = pd.DataFrame(np.eye(2), columns=["t0", "t1"])
    assert ox.distances(table, "weighted_unifrac", tree=tree).iloc[0, 1] == pytest.approx(2)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 30))
def test_distances_on_a_clock_tree_are_twice_the_ages(tmp_path_factory, seed, count):
    names = [f"sp{i}" for i in range(count)]
    newick, ages = random_tree(np.random.default_rng(seed), names)
    path = tmp_path_factory.mktemp("trees") / "tree.nwk"
    path.write_text(newick)
    np.testing.assert_allclose(ox.read_tree(path).distances(names), 2 * ages, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("((a:1,b:2):3,c:4", "ends too soon"),
        ("(a:1,b:2));", "outside all parentheses"),
        (PLAIN + "\n" + PLAIN, "more than one tree"),
        ("(a:1,b:x);", "'x' is no branch length"),
        ("('a:1,b:2);", "never closed"),
        ("#NEXUS\nbegin trees;", "NEXUS"),
        ("site,a,b\n1,2,3\n", "parenthesis"),
        ("((a,b),c);", "length"),
        ("((a:1,b:2):3,x:4);", "'c'"),
        ("((a:1,b:2):3,(c:1,a:1):4);", "several tips called 'a'"),
    ],
)
def test_a_bad_tree_gets_an_error_that_names_the_cause(read, text, message):
    with pytest.raises(ox.InputError, match=message):
        read(text).distances(list("abc"))
