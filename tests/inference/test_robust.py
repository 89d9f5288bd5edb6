"""The robust scheme, against the recipe written out, in each of its forms."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import ordination_xp as ox
from bench import scenarios
from ordination_xp.inference.testing.kernels import robust, site_variances
from tests.support import assert_close, survey

Y, ENV, _ = survey(sites=36, species=20)
X = survey(1, sites=36, species=25)[0]
SUBJECTS = ox.Design(subjects=np.arange(36) % 14)


def u_centred(gram, weights):
    """Székely & Rizzo's centring with weights, by its own linear system."""
    gram = gram - np.diag(np.diag(gram))
    offsets = np.linalg.solve(np.diag(1 - 2 * weights) + weights, gram @ weights)
    return (gram - offsets - offsets[:, None]) * (1 - np.eye(len(gram)))


def similarities(counts):
    profiles, variances = (
        counts / counts.sum(axis=1, keepdims=True),
        site_variances.variances(counts),
    )
    mean = np.average(profiles, axis=0, weights=1 / variances)
    deviations = (profiles - mean) / np.sqrt(mean)
    return deviations @ deviations.T, variances


@given(st.integers(0, 10_000))
def test_the_statistic_of_two_communities(seed):
    tables = survey(seed)[0], survey(seed + 1, species=30)[0]
    (first, v1), (second, v2) = map(similarities, tables)
    weights = (v1 * v2) ** -0.5 / ((v1 * v2) ** -0.5).sum()
    expected = weights @ (u_centred(first, weights) * u_centred(second, weights)) @ weights
    assert_close(ox.permutation_test(ox.coca(*tables, n_axes=1), 9).statistic, [expected])


def test_the_statistic_of_a_cca():
    gram, variances = similarities(Y)
    weights, x = 1 / variances / (1 / variances).sum(), ENV[:, 0]
    x = (x - weights @ x) / np.sqrt(np.cov(x, aweights=weights, ddof=0))
    expected = weights @ (u_centred(gram, weights) * u_centred(np.outer(x, x), weights)) @ weights
    assert_close(ox.permutation_test(ox.cca(Y, x), 9, scheme="robust").statistic, [expected])


def test_the_variance_of_poisson_counts_falls_with_the_total():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(2, 1, (300, 1)) * np.ones(50)).astype(float)
    assert_close(site_variances.variances(counts) * counts.sum(axis=1), np.full(300, 49), 0.1)


def nulls(put=np.asarray, env=ENV, **options):
    partial = ox.cca(put(Y), env[:, 1:], covariates=env[:, :1])
    return [
        ox.permutation_test(ox.coca(put(Y), put(X), n_axes=2), 9, seed=1, **options).null,
        ox.permutation_test(partial, 9, by="type2", seed=1, scheme="robust", **options).null,
    ]


@pytest.mark.parametrize("design", [None, SUBJECTS])
def test_blocks_factors_and_sparse_tables_give_what_the_held_products_do(design, monkeypatch):
    expected = nulls(design=design)
    monkeypatch.setattr(robust, "_MOST_HELD", 0)
    for put in (np.asarray, scipy.sparse.csr_array):
        for actual, wanted in zip(nulls(put, design=design), expected, strict=True):
            assert_close(actual, wanted)


@pytest.mark.parametrize("most_held", [0, 10**6])
def test_every_backend_gives_the_same(on, most_held, monkeypatch):
    expected = nulls()
    monkeypatch.setattr(robust, "_MOST_HELD", most_held)
    for actual, wanted in zip(nulls(on, on(ENV)), expected, strict=True):
        assert_close(actual, wanted, on.tolerance)


def test_a_long_table_is_never_held_as_sites_by_sites():
    first, second = (survey(seed, sites=6000, species=30)[0] for seed in (0, 1))
    fit = ox.coca(first, second, n_axes=1)
    tracemalloc.start()
    test = ox.permutation_test(fit, 9, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (test.scheme, peak < 8 * 6000**2 / 2) == ("robust", True)


def test_shared_effort_is_no_relation():
    tables = scenarios.two_communities(np.random.default_rng(0), gradient=0)
    fit = ox.coca(*tables, n_axes=3)
    assert ox.permutation_test(fit, 199, seed=1, scheme="weighted").p_value[0] < 0.05
    p_values = ox.permutation_test(fit, 199, seed=1).p_value
    assert 0.05 < p_values[0] <= p_values[1] <= p_values[2]


def test_reweight_and_supplied_permutations_keep_their_meaning():
    fit, orders = ox.coca(Y, X, n_axes=2), ox.draw_permutations(36, 9, seed=1)
    for scheme, older in (("weighted", {"reweight": True}), ("paper", {})):
        expected = ox.permutation_test(fit, orders, **older)
        assert expected.scheme == scheme
        assert_close(ox.permutation_test(fit, 9, seed=1, scheme=scheme).null, expected.null)


@pytest.mark.parametrize("size", [3, 9])
def test_blocks_are_no_relation_and_their_signs_or_their_sites_flip(size):
    rng, blocks = np.random.default_rng(0), np.arange(36) // size
    shared = rng.lognormal(size=(36, 20))[blocks] * rng.lognormal(2, 1, (36, 1))
    fit = ox.coca(rng.poisson(shared) + 0.0, rng.poisson(shared) + 0.0, n_axes=2)
    assert ox.permutation_test(fit, 99, seed=1).p_value[0] == 0.01
    test = ox.permutation_test(fit, 99, design=ox.Design(blocks=blocks), seed=1)
    assert (test.scheme, test.p_value[0] > 0.05) == ("combined", True)


def test_a_shared_effort_that_only_permuting_can_test_is_pointed_out():
    fit = ox.coca(*scenarios.two_communities(np.random.default_rng(0)), n_axes=1)
    with pytest.warns(ox.OrdinationWarning, match="deeply at the same sites"):
        ox.permutation_test(fit, design=ox.Design(within="series"))


def test_where_signs_cannot_flip_the_larger_p_value_counts():
    fit, options = ox.coca(Y, X, n_axes=2), {"design": ox.Design(within="series")}
    both = [ox.permutation_test(fit, scheme=name, **options) for name in ("weighted", "paper")]
    test = ox.permutation_test(fit, **options)
    assert test.scheme == "weighted and paper"
    assert_close(test.p_value, np.maximum(both[0].p_value, both[1].p_value))


@pytest.mark.parametrize("scheme", ["combined", "robust", "weighted", "paper"])
def test_a_checkpoint_resumes_under_the_scheme_that_wrote_it(scheme, tmp_path):
    fit, path = ox.coca(Y, X, n_axes=2), tmp_path / "run"
    first = ox.permutation_test(fit, 9, scheme=scheme, checkpoint=path)
    again = ox.permutation_test(fit, 9, checkpoint=path)
    assert again.scheme == scheme
    assert_close(again.null, first.null)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (ox.omi(Y, ENV), {}, "not one of omi"),
        (ox.cca(Y, ENV, ridge=1), {}, "without ridge"),
        (ox.cca(Y, ENV), {"by": "axis"}, "whole or by its terms"),
        (ox.cca(Y[:8, Y[:8].any(axis=0)], ENV[:8, 0]), {}, "at least 10"),
        (ox.cca(Y, ENV), {"design": ox.Design(within="series")}, "independent sites"),
        (ox.coca(Y, X), {"reweight": True}, "only one"),
        (ox.coca(Y, X), {"permutations": ox.draw_permutations(36, 9, seed=1)}, "not a matrix"),
    ],
)
def test_it_is_refused_where_it_is_not_known_to_hold(fit, options, message):
    with pytest.raises(ox.InputError, match=message):
        ox.permutation_test(fit, scheme="robust", **options)
