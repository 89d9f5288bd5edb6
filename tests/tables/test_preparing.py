"""Transforms, filters, rarefaction and aggregation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import ordination_xp as ox
from ordination_xp.tables.transforms import METHODS
from ordination_xp_backends import to_numpy
from tests.support import assert_close, survey

Y = survey()[0]
GUT = ox.datasets.gut().community


def options(method):
    return {"pseudocount": 0.5} if method == "clr" else {}


@pytest.mark.parametrize("method", METHODS)
def test_a_transform_is_the_same_everywhere(on, method):
    result = ox.transform(on(Y), method, **options(method))
    assert on.holds(result)
    assert_close(to_numpy(result), ox.transform(Y, method, **options(method)), on.tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_sparse_stays_sparse_and_labels_stay(method):
    dense = ox.transform(GUT, method, **options(method))
    result = ox.transform(sparse.csr_array(GUT.to_numpy()), method, **options(method))
    assert sparse.issparse(result) == (method != "clr")
    assert_close(result if method == "clr" else result.toarray(), dense)
    assert dense.index.equals(GUT.index)
    assert dense.attrs["taxonomy"] == GUT.attrs["taxonomy"]


def test_downweighting_by_hand():
    table = np.column_stack([np.ones(10), np.eye(10)[0] * 4])
    assert_close(ox.transform(table, "downweight")[0], [1, 4 * 1 / (10 / 5)])


@pytest.mark.parametrize("method", ["total", "hellinger", "log1p", "chi_square", "clr"])
def test_jax_differentiates_a_transform(method):
    jax = pytest.importorskip("jax")

    def loss(table):
        return (ox.transform(table, method, **options(method)) ** 3).sum()

    gradient, step = np.asarray(jax.grad(loss)(jax.numpy.asarray(Y))), 1e-5 * Y * (Y % 2)
    assert np.isfinite(gradient).all()
    assert_close((gradient * step).sum(), (loss(Y + step) - loss(Y - step)) / 2, 1e-5)


@given(st.integers(0, 999), st.integers(1, 9), st.booleans())
def test_filters_keep_what_reaches_the_limit(seed, limit, is_sparse):
    table = np.random.default_rng(seed).poisson(1, (12, 15)) + np.pad([[9]] * 12, ((0, 0), (0, 14)))
    given = sparse.csr_array(table) if is_sparse else table
    for result, expected in (
        (ox.filter_species(given, min_sites=limit), table[:, (table > 0).sum(0) >= limit]),
        (ox.filter_species(given, min_total=2 * limit), table[:, table.sum(0) >= 2 * limit]),
        (ox.filter_sites(given, min_total=limit + 15), table[table.sum(1) >= limit + 15]),
    ):
        assert np.array_equal(result.toarray() if is_sparse else result, expected)


def test_rarefaction_is_hypergeometric_and_seeded():
    table = np.tile([30, 0, 10, 60], (2000, 1))
    drawn = ox.rarefy(table, 20, seed=1)
    assert set(drawn.sum(axis=1)) == {20}
    assert_close([drawn[:, 0].mean(), drawn[:, 0].var()], stats.hypergeom.stats(100, 30, 20), 0.05)
    assert np.array_equal(ox.rarefy(sparse.csr_array(table), 20, seed=1).toarray(), drawn)
    assert not np.array_equal(ox.rarefy(table, 20, seed=2), drawn)
    assert table[0].tolist() == [30, 0, 10, 60]
    with pytest.warns(ox.OrdinationWarning, match="total under 1,000: 'P09-w0'"):
        assert len(ox.rarefy(GUT, 1000, seed=1)) == (GUT.sum(axis=1) >= 1000).sum()


def test_unassigned_taxa_are_kept_apart_by_their_parent():
    lineages = {
        "a": "k__Bacteria; p__P; c__C; o__O; f__F1; g__",
        "b": "k__Bacteria; p__P; c__C; o__O; f__F1; g__uncultured",
        "c": "k__Bacteria; p__P; c__C; o__O; f__F2",
        "d": "k__Bacteria; p__P; c__C; o__O; f__F1; g__G",
        "e": "k__Bacteria; p__P; c__C; o__O; f__F2; g__G",
    }
    table = pd.DataFrame([[1, 2, 4, 8, 16, 32]], columns=list("abcdef"))
    table.attrs["taxonomy"] = lineages
    assert ox.aggregate(table, "genus").iloc[0].to_dict() == {
        "unassigned F1": 3,
        "unassigned F2": 4,
        "G (F1)": 8,
        "G (F2)": 16,
        "unassigned": 32,
    }
    twice = ox.aggregate(ox.aggregate(GUT, "genus"), "phylum")
    pd.testing.assert_frame_equal(twice, ox.aggregate(GUT, "phylum"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ox.transform(GUT, "clr"), "zeros have no logarithm.*pseudocount=1"),
        (lambda: ox.transform(GUT, "sqrt", pseudocount=1), "goes with"),
        (lambda: ox.transform(-Y, "total"), "negative"),
        (lambda: ox.filter_species(GUT, min_prevalence=10), "share from 0 to 1"),
        (lambda: ox.filter_sites(GUT, min_total=1e9), "None of the 96 sites"),
        (lambda: ox.rarefy(Y / 3, seed=1), "whole counts"),
        (lambda: ox.aggregate(Y, "genus"), "no taxonomy"),
        (
            lambda: ox.aggregate(GUT, "species"),
            "no rank of the table's taxonomy. Its ranks are 'domain'",
        ),
    ],
)
def test_what_cannot_be_prepared(call, message):
    with pytest.raises(ox.InputError, match=message):
        call()
