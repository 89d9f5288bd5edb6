"""Distances, and the fits that start from them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import ordination_xp as ox
from ordination_xp.methods.distances import METRICS
from ordination_xp_backends import load_backend, to_numpy
from tests.support import assert_close, survey

Y, ENV, _ = survey()
BRAY = squareform(pdist(Y, "braycurtis"))
GROUPS = np.arange(len(Y)) % 3


@given(st.integers(0, 999), st.sampled_from([2_000, 10**9]), st.booleans())
def test_distances_are_scipys_in_any_blocks(seed, memory, is_sparse):
    table = np.random.default_rng(seed).poisson(0.6, (13, 9)) + np.eye(9, dtype=int)[seed % 9]
    given = sparse.csr_array(table) if is_sparse else table
    for ours, expected in (
        ("bray", pdist(table, "braycurtis")),
        ("jaccard", pdist(table > 0, "jaccard")),
        ("euclidean", pdist(table)),
        ("canberra", pdist(table, "canberra") / pdist(table, lambda a, b: (a + b > 0).sum())),
    ):
        assert_close(ox.distances(given, ours, memory=memory), squareform(expected))


@pytest.mark.parametrize("metric", [name for name in METRICS if "unifrac" not in name])
def test_distances_are_the_same_everywhere(on, metric):
    options = {"pseudocount": 1} if metric == "aitchison" else {}
    result = ox.distances(on(Y), metric, **options)
    assert on.holds(result)
    assert_close(to_numpy(result), ox.distances(Y, metric, **options), on.tolerance)


def test_their_fits_are_the_same_everywhere(on):
    for method, second in ((ox.dbrda, ENV), (ox.dispersion, GROUPS)):
        expected, fit = method(BRAY, second), method(on(BRAY), second)
        assert on.holds(fit.eigenvalues)
        tests = (ox.permutation_test(one, 19, seed=1) for one in (fit, expected))
        assert_close(*(test.null for test in tests), 10 * max(on.tolerance, 1e-7))


def test_a_dbrda_of_euclidean_distances_is_an_rda():
    env = pd.DataFrame(ENV, columns=list("abc"))
    fit = ox.dbrda(pdist(Y), env, "a + b + Condition(c)", community=Y)
    plain = ox.rda(Y, env, "a + b + Condition(c)")
    assert_close(fit.eigenvalues, plain.eigenvalues)
    assert_close(fit.residual_eigenvalues, plain.residual_eigenvalues)
    for kind in ("sites", "sites_lc", "env"):
        assert_close(fit.scores(kind).abs(), plain.scores(kind).abs())
    for by in (None, "type2", "axis"):
        assert_close(*(ox.permutation_test(one, 49, by=by, seed=1).null for one in (fit, plain)))
    expected = np.corrcoef(Y.T, fit.scores("sites_lc").T)[:-2, -2:]
    assert_close(fit.scores("species"), expected)


def test_negative_eigenvalues_are_kept_and_reported():
    centring = np.eye(len(Y)) - 1 / len(Y)
    values, vectors = np.linalg.eigh(-centring @ BRAY**2 @ centring / (2 * len(Y)))
    fit = ox.dbrda(BRAY, ENV)
    assert_close(
        [fit.inertia.total, fit.imaginary_inertia], [values.sum(), values[values < 0].sum()]
    )
    assert "Negative eigenvalues" in repr(fit)
    test = ox.permanova(BRAY, vectors[:, 0], permutations=99, seed=1)
    assert_close([test.statistic[0], test.p_value[0]], [values[0], 1])


def test_jax_differentiates_through_distances():
    jax = pytest.importorskip("jax")

    def first(table):
        return ox.dbrda(ox.distances(table, "hellinger"), ENV).eigenvalues[0]

    gradient, step = jax.grad(first)(jax.numpy.asarray(Y)), 1e-6 * Y * (Y % 2)
    assert_close((gradient * step).sum(), (first(Y + step) - first(Y - step)) / 2, 1e-4)


def changed(row, column, value, both=True):
    table = pd.DataFrame(BRAY.copy()).rename(index="s{}".format, columns="s{}".format)
    table.iloc[row, column] = value
    if both:
        table.iloc[column, row] = value
    return table


@pytest.mark.parametrize(
    ("distances", "message"),
    [
        (changed(1, 2, 0.01, both=False), "symmetric.*'s1'.*'s2'"),
        (changed(1, 2, np.nan), "'s1'.*'s2'"),
        (changed(1, 2, -0.1), "negative.*'s1'.*'s2'"),
        (changed(3, 3, 1), "diagonal.*'s3'"),
        (Y, "ox.distances first"),
        (np.ones(5), "cannot be those of all pairs"),
        (0 * BRAY, "no axis"),
    ],
)
def test_bad_distances_are_named(distances, message):
    with pytest.raises(ox.InputError, match=message):
        ox.dbrda(distances, ENV)


def test_an_empty_site_and_too_many_sites(dune, monkeypatch):
    with pytest.raises(ox.InputError, match="'s03' are empty"):
        ox.distances(dune.community.mul(dune.community.index != "s03", axis=0))
    monkeypatch.setattr(type(load_backend("numpy")), "free_memory", lambda *_: 10**9)
    with pytest.raises(ox.TooLargeError, match="50,000 sites needs about 44.0 GB"):
        ox.distances(np.ones((50_000, 2)))


def test_permanova_warns_of_unequal_groups_that_differ_in_spread():
    rng, groups = np.random.default_rng(0), pd.DataFrame({"g": ["a"] * 12 + ["b"] * 36})
    points = rng.normal(size=(48, 5))
    ox.permanova(pdist(points), groups, permutations=9)
    points[:12] *= 2
    ox.permanova(pdist(points[:24]), groups[:24], permutations=9)
    with pytest.warns(ox.OrdinationWarning, match="dispersion differs with the predictors"):
        ox.permanova(pdist(points), groups, permutations=9)


def test_depth_is_remembered_until_the_counts_are_rarefied():
    rng, env = np.random.default_rng(0), pd.DataFrame({"g": ["a", "b"] * 15})
    counts = pd.DataFrame(rng.poisson(np.outer([2, 20] * 15, rng.lognormal(size=40))))
    shares = ox.filter_species(ox.transform(counts, "total"), min_sites=2)
    for fit in (
        ox.dbrda(ox.distances(shares), env),
        ox.rda(shares, env),
        ox.dispersion(ox.distances(counts), env["g"]),
    ):
        with pytest.warns(ox.OrdinationWarning, match="totals follow the predictors.*rarefy"):
            ox.permutation_test(fit, 9)
    ox.permanova(ox.distances(shares), env, permutations=9, scheme="weighted")
    even = ox.distances(ox.rarefy(counts, seed=1))
    assert ox.permanova(even, env, permutations=99, seed=1).p_value > 0.05
