"""The UniFrac distances, against their definitions written out branch by branch."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import ordination_xp as ox
from bench.scenarios import random_tree
from ordination_xp.files.newick import _parse
from tests.support import assert_close, survey

METRICS = ("unifrac", "weighted_unifrac", "normalized_unifrac")
TREE = _parse("(((a:1,b:2):3,spare:9):1,(c:4,d:1,e:0.5):2);")
#: The species below each branch of that tree, with its length.
BRANCHES = {"a": 1, "b": 2, "ab": 3 + 1, "c": 4, "d": 1, "e": 0.5, "cde": 2}
COUNTS = pd.DataFrame(
    [[1, 0, 0, 0, 0], [3, 1, 0, 2, 0], [0, 0, 5, 1, 1], [2, 2, 2, 2, 2]], columns=list("abcde")
)


def by_definition(first, second, metric):
    lengths = np.array(list(BRANCHES.values()))
    p, q = (np.array([one[list(below)].sum() for below in BRANCHES]) for one in (first, second))
    if metric == "unifrac":
        return lengths @ ((p > 0) != (q > 0)) / (lengths @ (p + q > 0))
    p, q = p / first.sum(), q / second.sum()
    return lengths @ np.abs(p - q) / (lengths @ (p + q) if metric == "normalized_unifrac" else 1)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_each_equals_its_definition(backend, metric, is_sparse):
    rows = [row for _, row in COUNTS.iterrows()]
    expected = [[by_definition(first, second, metric) for second in rows] for first in rows]
    table = COUNTS[list("daceb")]
    if is_sparse:
        table = pd.DataFrame.sparse.from_spmatrix(sparse.csr_array(table), columns=table.columns)
        table = table.fillna(0)
    found = ox.distances(table, metric, tree=TREE, backend=backend, dtype="float64")
    assert_close(found, expected)


@pytest.mark.parametrize(
    ("metric", "theirs", "options"),
    [
        ("unifrac", "unweighted_unifrac", {}),
        ("weighted_unifrac", "weighted_unifrac", {}),
        ("normalized_unifrac", "weighted_unifrac", {"normalized": True}),
    ],
)
def test_each_equals_scikit_bio(dune, metric, theirs, options):
    skbio = pytest.importorskip("skbio")
    y = dune.community
    newick, _ = random_tree(np.random.default_rng(0), [*y.columns, "unseen"])
    tree = skbio.TreeNode.read([newick])
    expected = skbio.diversity.beta_diversity(
        theirs, y.to_numpy(), taxa=list(y.columns), tree=tree, **options
    )
    assert_close(ox.distances(y, metric, tree=_parse(newick)), expected.data)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_on_a_star_they_are_jaccard_and_bray_curtis(seed):
    y = pd.DataFrame(survey(seed, 8, 6)[0], columns=list("abcdef"))
    star = _parse("((a:1,b:1,c:1):0,(d:1,e:1,f:1):0);")
    assert_close(ox.distances(y, "unifrac", tree=star), ox.distances(np.sign(y), "jaccard"))
    shares = y.div(y.sum(axis=1), axis=0)
    assert_close(ox.distances(y, "normalized_unifrac", tree=star), ox.distances(shares, "bray"))


@pytest.mark.parametrize("metric", METRICS)
def test_one_rarefaction_is_the_distance_of_a_rarefied_table(metric):
    y = 10 * COUNTS
    at_full_depth = y.div(y.sum(axis=1), axis=0).mul(420).round()
    depth = int(at_full_depth.sum(axis=1).min())
    rarefied = ox.distances(at_full_depth, metric, tree=TREE, rarefy=depth, repeats=3, seed=1)
    assert_close(rarefied, ox.distances(y, metric, tree=TREE), 1e-6)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (COUNTS, {"tree": _parse("(a:1,b:1,(c:1,d:1,e:1):1);")}, "root"),
        (COUNTS, {}, "tree="),
        (COUNTS.to_numpy(), {"tree": TREE}, "labelled"),
        (COUNTS.rename(columns={"a": "zeta"}), {"tree": TREE}, "zeta"),
        (-COUNTS, {"tree": TREE}, "negative"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(ox.InputError, match=message):
        ox.distances(table, "unifrac", **options)
