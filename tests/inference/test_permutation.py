"""The statistics of the tests, against one plain regression for each permutation."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ordination_xp as ox
from ordination_xp.inference.testing.kernels import choice
from tests.support import assert_close, chi_square, coca_table, plain_simpls, projector, survey

seeds = st.integers(0, 10_000)
Y, ENV, TRAITS = survey(species=40)
X = survey(1, species=36)[0]
ORDERS = ox.draw_permutations(24, 7, seed=1)
SPECIES_ORDERS = ox.draw_permutations(40, 7, seed=2)


def plain_fits(response, weights, tested, known, permutations):
    """Return the fitted tables of residualised predictor permutation, written out literally."""
    root, known = np.sqrt(weights)[:, None], [np.empty((len(weights), 0)), *known]
    free = np.eye(len(weights)) - projector(weights, *known)
    residualised = free @ (root * tested) / root
    return [projector(weights, *known, residualised[p]) @ free @ response for p in permutations]


def squares(tables):
    return np.array([(table**2).sum() for table in tables])


@given(seeds, st.sampled_from([6, 22, 60]), st.sampled_from([1, 3, 18]))
def test_cca_nulls_for_narrow_and_wide_tables(seed, species, variables):
    counts, env, _ = survey(seed, species=species, variables=variables + 1)
    table, rows, _ = chi_square(counts)
    fit, fits = (
        ox.cca(counts, env[:, 1:], covariates=env[:, :1]),
        plain_fits(table, rows, env[:, 1:], [env[:, :1]], ORDERS),
    )
    assert_close(ox.permutation_test(fit, ORDERS).null[:, 0], squares(fits))
    assert_close(
        ox.permutation_test(fit, ORDERS, by="axis", n_axes=1).null[:, 0],
        [np.linalg.norm(f, 2) ** 2 for f in fits],
    )


def test_a_gram_matrix_in_several_blocks_and_no_table_of_pairs(monkeypatch):
    counts, env, _ = survey(sites=150, species=200)
    table, rows, _ = chi_square(counts)
    orders = ox.draw_permutations(150, 4, seed=0)
    fit, expected = (
        ox.cca(counts, env[:, 1:], covariates=env[:, 0]),
        squares(plain_fits(table, rows, env[:, 1:], [env[:, 0]], orders)),
    )
    assert_close(ox.permutation_test(fit, orders).null[:, 0], expected)
    monkeypatch.setattr(choice, "_MOST_PAIRS", 0)
    assert_close(ox.permutation_test(fit, orders).null[:, 0], expected)


@pytest.mark.parametrize("by", ["term", "margin"])
def test_terms_are_tested_after_the_right_others(by):
    table, rows, _ = chi_square(Y)
    null = ox.permutation_test(ox.cca(Y, ENV), ORDERS, by=by).null
    for j in range(3):
        others = ENV[:, :j] if by == "term" else np.delete(ENV, j, 1)
        assert_close(null[:, j], squares(plain_fits(table, rows, ENV[:, [j]], [others], ORDERS)))


def test_a_term_of_dc_ca_is_tested_at_both_levels():
    fit = ox.dc_ca(Y, ENV, TRAITS)
    test = ox.permutation_test(fit, 199, by="term", seed=3)
    assert list(test.rows) == ["env1", "env2", "env3", "traits1", "traits2"]
    for level in ("sites", "species"):
        alone = ox.permutation_test(fit, 199, by="term", level=level, seed=3)
        pd.testing.assert_frame_equal(getattr(test, level).to_frame(), alone.to_frame())
    first = ox.permutation_test(ox.dc_ca(Y, ENV[:, 0], TRAITS), 199, seed=3)
    assert_close(
        test.to_frame().loc["env1", ["p_sites", "p_species", "p"]],
        [*first.sites.p_value, *first.species.p_value, *first.p_value],
    )


def test_a_term_inside_an_interaction_has_no_margin(dune):
    fit = ox.cca(dune.community, dune.env, "A1 + moisture * use")
    assert list(ox.permutation_test(fit, 9, by="margin").rows) == ["A1", "moisture:use"]


def test_a_rows_p_value_does_not_depend_on_the_size_of_other_rows(dune):
    fit = ox.coca(dune.community, dune.community, n_axes=19)  # the last axis fits exactly
    assert ox.permutation_test(fit, 99, seed=1).p_value[0] == 0.01
    table = np.column_stack([1e4 * ENV[:, 1], ENV[:, 0] + 0.1 * ENV[:, 2]]).astype(np.float32)
    assert (
        ox.permutation_test(ox.rda(table, ENV[:, 0]), 99, by="species", seed=1).p_value[1] == 0.01
    )


def test_the_max_test_takes_the_larger_p_value():
    test = ox.permutation_test(ox.dc_ca(Y, ENV, TRAITS), 499, by="axis", seed=1)
    assert list(test.p_value) == list(np.maximum(test.sites.p_value, test.species.p_value))
    assert_close((1 + (test.null >= test.statistic).sum(axis=0)) / 500, test.p_value)
    assert {"df", "inertia", "F", "p"} <= set(test.to_frame())
    given = ox.permutation_test(ox.dc_ca(Y, ENV, TRAITS), (ORDERS, SPECIES_ORDERS))
    assert (given.seed, given.species.null.shape) == (None, (7, 1))


TESTS = {
    "cca": lambda on: (ox.cca(on(Y), on(ENV[:, 1:]), covariates=on(ENV[:, :1])), {"by": "axis"}),
    "species": lambda on: (ox.cca(on(Y), on(ENV)), {"by": "species"}),
    "dc_ca": lambda on: (ox.dc_ca(on(Y), on(ENV), on(TRAITS)), {"by": "margin"}),
    "pairs": lambda on: (ox.dc_ca(on(Y), on(ENV), on(TRAITS)), {"by": "fourth_corner"}),
    "coca": lambda on: (ox.coca(on(Y), on(X), n_axes=2), {}),
    "rlq": lambda on: (ox.rlq(on(Y), on(ENV), on(TRAITS)), {}),
    "coinertia": lambda on: (
        ox.coinertia(on(Y), on(ENV)),
        {"design": ox.Design(plots=np.arange(24) // 4, between="free", within="series")},
    ),
}


@pytest.mark.parametrize("name", TESTS)
def test_one_seed_gives_one_result_on_any_backend_and_batch_size(name, on):
    (fit, options), (plain, _) = TESTS[name](on), TESTS[name](np.asarray)
    test, expected = (
        ox.permutation_test(fit, 30, seed=5, batch_size=13, **options),
        ox.permutation_test(plain, 30, seed=5, **options),
    )
    assert isinstance(test.p_value, np.ndarray)
    assert_close(test.statistic, expected.statistic, on.tolerance)
    assert_close(test.p_value, expected.p_value)
    if expected.null is not None:
        assert_close(test.null, expected.null, on.tolerance)


def test_a_drawn_seed_is_recorded_and_stands_for_its_permutations():
    fit = ox.cca(Y, ENV)
    test = ox.permutation_test(fit, 50)
    assert_close(ox.permutation_test(fit, 80, seed=test.seed).null[:50], test.null)
    assert_close(
        ox.permutation_test(fit, ox.draw_permutations(24, 50, seed=test.seed)).null, test.null
    )
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_small_balanced_design_with_ties_and_predictors_inside_the_covariates(dtype, backend):
    counts = np.random.default_rng(0).multinomial(30, np.ones(5) / 5, size=4).astype(float)
    treatment, block = np.array([[0.0, 1, 0, 1], [0, 0, 1, 1]])[:, :, None]
    table, rows, _ = chi_square(counts)
    everything = squares(
        plain_fits(table, rows, treatment, [block], map(list, itertools.permutations(range(4))))
    )
    fit = ox.cca(counts, treatment, covariates=block, dtype=dtype, backend=backend)
    with pytest.warns(ox.OrdinationWarning, match="cannot be under 0.33"):
        test = ox.permutation_test(fit)
    assert (everything < 1e-20).sum() == 8
    assert_close(np.sort([*test.null[:, 0], *test.statistic]), np.sort(everything), 1e-5)
    assert (test.exact, test.permutations) == (True, 23)
    assert test.p_value[0] == (everything > everything[0] - 1e-12).mean()


def test_species_are_adjusted_by_step_down_max_t_and_by_fdr():
    table, rows, _ = chi_square(Y)
    orders = ox.draw_permutations(24, 99, seed=4)
    shares = np.array(
        [(f**2).sum(axis=0) for f in plain_fits(table, rows, ENV, [], [np.arange(24), *orders])]
    ) / (table**2).sum(axis=0)
    test = ox.permutation_test(ox.cca(Y, ENV), orders, by="species", batch_size=40)
    assert_close(test.to_frame()["r2"], shares[0])
    assert_close(test.p_value, (shares >= shares[0]).mean(axis=0))
    assert_close(test.p_fdr, stats.false_discovery_control(test.p_value))
    order = np.argsort(-shares[0])
    stepwise = [
        (shares[:, order[k:]].max(axis=1) >= shares[0, j]).mean() for k, j in enumerate(order)
    ]
    assert_close(test.p_fwer[order], np.maximum.accumulate(stepwise))


def test_each_fourth_corner_correlation_is_tested_as_its_own_dc_ca():
    fit = ox.dc_ca(Y, ENV[:, 1:], TRAITS, env_covariates=ENV[:, 0])
    test = ox.permutation_test(fit, 199, by="fourth_corner", seed=2)
    assert_close(test.statistic, fit.fourth_corner.ravel() ** 2)
    for row, (i, j) in enumerate(np.ndindex(2, 2)):
        single = ox.permutation_test(
            ox.dc_ca(Y, ENV[:, 1 + i], TRAITS[:, j], env_covariates=ENV[:, 0]), 199, seed=2
        )
        assert (test.sites.p_value[row], test.species.p_value[row]) == (
            single.sites.p_value,
            single.species.p_value,
        )
    assert (test.p_fwer >= test.p_value).all()


@pytest.mark.parametrize("species", [10, 36])
def test_the_coca_test_that_keeps_each_sites_weight(species):
    predictor, weights = X[:, :species] + 1, Y.sum(axis=1) / Y.sum()
    y = coca_table(Y, weights)

    def ratio(order):
        x = coca_table(predictor[order], weights)
        scores = (np.eye(24) - projector(weights)) @ x @ plain_simpls(x, y, 1)[0]
        fit = ((scores.T @ y) ** 2).sum() / (scores**2).sum()
        return fit / ((y**2).sum() - fit)

    fit = ox.coca(Y, predictor, n_axes=1)
    test = ox.permutation_test(fit, ORDERS, reweight=True)
    assert_close(
        test.null[:, 0] / test.statistic,
        np.array([ratio(order) for order in ORDERS]) / ratio(np.arange(24)),
    )
    assert_close(test.statistic, ox.permutation_test(fit, ORDERS).statistic)
    assert_close(ox.permutation_test(fit, 7, seed=1, scheme="weighted").null, test.null)


@pytest.mark.parametrize("species", [10, 36])
def test_a_later_coca_axis_takes_the_larger_of_moved_and_flipped_rows(species):
    predictor, weights = X[:, :species] + 1, Y.sum(axis=1) / Y.sum()
    x, y, root = coca_table(predictor, weights), coca_table(Y, weights), np.sqrt(weights)[:, None]
    free = np.eye(24) - projector(weights, x @ plain_simpls(x, y, 1)[0] / root)
    x, y = free @ x, free @ y

    def ratio(table):
        scores = free @ table @ plain_simpls(table, y, 1)[0]
        fit = ((scores.T @ y) ** 2).sum() / (scores**2).sum()
        return fit / ((y**2).sum() - fit)

    signs = (-1.0) ** (ORDERS - np.arange(24))
    moved = [ratio(root * (x / root)[order]) for order in ORDERS]
    flipped = [ratio((row / np.diag(free))[:, None] * x) for row in signs]
    test = ox.permutation_test(ox.coca(Y, predictor, n_axes=2), ORDERS, reweight=True)
    assert_close(test.null[:, 1] / test.statistic[1], np.maximum(moved, flipped) / ratio(x))


def test_the_iterative_coca_test_as_published():
    weights = Y.sum(axis=1) / Y.sum()
    x, y = coca_table(X, weights), coca_table(Y, weights)
    fits = squares(plain_simpls(x[order], y, 1)[1] for order in ORDERS)
    assert_close(
        ox.permutation_test(ox.coca(Y, X), ORDERS, n_axes=1).null[:, 0],
        fits / ((y**2).sum() - fits),
    )


GROUPS = np.array(list("abc"))[np.arange(24) % 3]
MIXED = pd.DataFrame(ENV).assign(group=GROUPS)


@pytest.mark.parametrize(
    "refit",
    [
        lambda order: ox.between(ox.ca(Y), GROUPS[order]),
        lambda order: ox.discriminant(ENV, GROUPS[order]),
        lambda order: ox.rda(Y, ENV[order], row_weights=Y.sum(axis=1)),
        lambda order: ox.coinertia(Y, ENV[order]),
        lambda order: ox.omi(Y, MIXED.iloc[order].reset_index(drop=True)),
        lambda order: ox.rlq(Y, MIXED.iloc[order].reset_index(drop=True), TRAITS),
        lambda order: ox.dc_pca(Y, ENV[order], TRAITS),
    ],
)
def test_each_null_value_is_the_inertia_of_a_refit(refit):
    test = ox.permutation_test(refit(np.arange(24)), ORDERS, level="sites")
    assert_close(test.null[:, 0], [refit(order).eigenvalues.sum() for order in ORDERS])


def test_rlq_permutes_species_too():
    test = ox.permutation_test(ox.rlq(Y, ENV, TRAITS), (ORDERS, SPECIES_ORDERS))
    assert_close(
        test.species.null[:, 0],
        [ox.rlq(Y, ENV, TRAITS[order]).eigenvalues.sum() for order in SPECIES_ORDERS],
    )


def test_the_interval_is_clopper_and_pearsons():
    test = ox.permutation_test(ox.cca(Y, ENV[:, 1:]), 199, seed=1)
    assert_close(
        test.p_interval[0],
        stats.binomtest(int((test.null >= test.statistic).sum()), 199).proportion_ci(),
    )
    fit = ox.cca(Y, ENV[:, 1:])
    assert_close(
        test.adjusted_r_squared,
        1 - (1 - fit.r_squared) / (1 - test.null.mean() / fit.inertia.total),
    )


@pytest.mark.parametrize("batch_size", [1, 17, None])
def test_early_stopping_is_besag_and_cliffords(batch_size):
    fit = ox.cca(Y, ENV)
    full = ox.permutation_test(fit, 300, by="margin", seed=1)
    test = ox.permutation_test(fit, 300, by="margin", seed=1, stop_after=5, batch_size=batch_size)
    hits = [np.flatnonzero(column) + 1 for column in (full.null >= full.statistic).T]
    assert [len(found) >= 5 for found in hits] == [False, True, True]
    assert_close(test.p_value, [full.p_value[0], 5 / hits[1][4], 5 / hits[2][4]])
    stopped = ox.permutation_test(
        ox.cca(Y, ENV[:, 1]), 10**9, seed=1, stop_after=5, batch_size=batch_size
    )
    assert stopped.p_value[0] == 5 / stopped.permutations


def test_forward_selection_finds_the_variable_and_the_trait_that_matter():
    counts, env, traits = survey(sites=40, species=30, variables=5, traits=4)
    frame, cca = pd.DataFrame(env, columns=["the one", "b", "c", "d", "e"]), ox.cca(counts, env)
    selection = ox.forward_selection(
        ox.cca(counts, frame, "b + c * `the one` + d + Condition(e)"), 499, seed=1
    )
    assert (selection.selected, selection.formula) == (("the one",), "`the one` + Condition(e)")
    assert list(selection.to_frame()["selected"]) == [True, False]
    assert_close(
        selection.to_frame()["inertia"][:1], ox.cca(counts, frame, selection.formula).eigenvalues
    )
    assert ox.forward_selection(
        ox.dc_ca(counts, env, traits), 499, side="traits", seed=1
    ).selected == ("traits1",)

    steps = ox.forward_selection(cca, 99, alpha=1, seed=1).to_frame()
    assert_close(steps["inertia"].sum(), cca.inertia.constrained)
    assert (steps["p_adjusted"] >= steps["p"]).all()
    assert steps["p_adjusted"].is_monotonic_increasing


def test_forward_selection_adjusts_by_the_best_candidate_of_each_permutation():
    noise = np.random.default_rng(1).normal(size=(24, 4))
    singles = [ox.permutation_test(ox.cca(Y, column), 199, seed=1) for column in noise.T]
    values = np.array([[*one.statistic, *one.null[:, 0]] for one in singles])
    smallest = stats.rankdata(-values, "max", axis=1).min(axis=0)
    steps = ox.forward_selection(ox.cca(Y, noise), 199, seed=1, max_terms=1).to_frame()
    assert steps["p"].iloc[0] == min(one.p_value[0] for one in singles)
    # Ties at the smallest p-value may go either way.
    assert (smallest < smallest[0]).mean() < steps["p_adjusted"].iloc[0]
    assert steps["p_adjusted"].iloc[0] <= (smallest <= smallest[0]).mean()


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (Y, {}, "takes a fit"),
        (ox.ca(Y), {}, "no permutation test"),
        (ox.cwm_rda(Y, ENV, TRAITS), {}, "max test of dc_ca"),
        (ox.cca(Y, ENV), {"permutations": 0}, "at least 1"),
        (ox.cca(Y, ENV), {"permutations": 99.5}, "whole number"),
        (ox.cca(Y, ENV), {"permutations": 10**12}, "at most"),
        (ox.cca(Y, ENV), {"permutations": ORDERS + 1}, "R counts from 1"),
        (ox.cca(Y, ENV), {"permutations": ORDERS[:, :5]}, "24 sites"),
        (ox.cca(Y, ENV), {"by": "terms"}, "by must be"),
        (ox.cca(Y, ENV), {"by": "fourth_corner"}, "no test by"),
        (ox.cca(Y, ENV), {"by": "axis", "n_axes": 4}, "at most 3"),
        (ox.cca(Y, ENV), {"level": "species"}, "needs traits"),
        (ox.cca(Y, ENV), {"seed": -1}, "seed"),
        (ox.cca(Y, ENV), {"by": "species", "stop_after": 5}, "neither"),
        (ox.cca(Y, ENV), {"memory": 10}, "needs about"),
        (ox.dc_ca(Y, ENV, TRAITS), {"permutations": ORDERS}, "pair of matrices"),
        (ox.coca(Y, X), {"by": "term"}, "it offers 'axis'"),
    ],
)
def test_unusable_requests(fit, options, message):
    with pytest.raises(ox.InputError, match=message):
        ox.permutation_test(fit, **options)
