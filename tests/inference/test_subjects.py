"""Repeated measures, against the split-plot analysis of variance and plain refits."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ordination_xp as ox
from bench import scenarios
from tests.support import assert_close, chi_square, projector

DESIGN = ox.Design(subjects="subject")


def visits(seed=0, **settings):
    return scenarios.repeated_measures(np.random.default_rng(seed), **settings)


def test_a_balanced_study_has_the_f_ratios_of_the_split_plot_analysis():
    community, env = visits()
    cube = np.log1p(community.to_numpy()).reshape(8, 2, 4, -1)  # subject, treatment, time

    def mean(*axes):
        return cube.mean(axis=axes, keepdims=True) + 0 * cube

    treatment, time = mean(0, 2) - mean(0, 1, 2), mean(0, 1) - mean(0, 1, 2)
    parts = [treatment, time, mean(0) - mean(0, 2) - time]
    within = cube - mean(2) - time  # the error of time holds the interaction, as its test does
    errors = [mean(2) - mean(0, 2), within, within - parts[2]]
    df, residual_df = np.array([1, 3, 3]), np.array([14, 45, 42])
    expected = np.square(parts).sum(axis=(1, 2, 3, 4)) / np.square(errors).sum(axis=(1, 2, 3, 4))

    fit = ox.rda(np.log1p(community), env, "treatment * time")
    table = ox.permutation_test(fit, 9, by="type2", design=DESIGN).to_frame()
    assert_close(table["F"], expected * residual_df / df)
    assert list(table["residual_df"]) == list(residual_df)
    assert list(table["permuted"]) == [
        "values, among subjects",
        "signs, within subjects",
        "values, among subjects; columns rebuilt",
    ]


def test_the_null_values_with_missed_visits_are_those_of_plain_refits():
    community, env = visits(subjects=6, missed=0.15)
    table, weights, _ = chi_square(community.to_numpy(float))
    subject = pd.factorize(env["subject"])[0]
    subjects, time = np.eye(6)[subject], pd.get_dummies(env["time"]).to_numpy(float)

    def gain(columns, *known):
        added = projector(weights, columns, *known) - projector(weights, *known)
        return ((added @ table) ** 2).sum()

    treated = [np.isin(subject, chosen)[:, None] for chosen in itertools.combinations(range(6), 3)]
    within = (
        time
        - projector(weights, subjects) @ (time * weights[:, None] ** 0.5) / weights[:, None] ** 0.5
    )
    signs = [np.array(s)[subject, None] for s in itertools.product((1, -1), repeat=6)]
    possible = [
        [gain(one, time) for one in treated],
        [gain(within * one, subjects) for one in signs],
        [gain(one * time, subjects, time) for one in treated],
    ]
    fit = ox.cca(community, env, "treatment * time")
    with pytest.warns(ox.OrdinationWarning, match="with 10 arrangements"):
        test = ox.permutation_test(fit, 99, by="type2", design=DESIGN, seed=1)
    for null, values in zip(test.null.T, possible, strict=True):
        assert np.abs(null[:, None] - values).min(axis=1).max() < 1e-10
        assert len(set(null.round(9))) > 5


@pytest.mark.parametrize(("effect", "row"), [("treatment", 0), ("time", 1), ("interaction", 2)])
def test_each_effect_shows_in_its_own_row_alone(effect, row):
    fit = ox.cca(*visits(1, missed=0.2, **{effect: 1.0}), "treatment * time")
    test = ox.permutation_test(fit, 199, by="type2", design=DESIGN, seed=1)
    assert list(test.p_value < 0.02) == [i == row for i in range(3)]


@pytest.mark.parametrize("by", [None, "type2", "axis"])
def test_every_backend_gives_the_same(on, by):
    community, env = visits(subjects=8, visits=3, missed=0.2)
    tests = [
        ox.permutation_test(
            ox.cca(table, env, "treatment * time", n_axes=2), 9, by=by, design=DESIGN, seed=1
        )
        for table in (on(community), community)
    ]
    assert_close(tests[0].null, tests[1].null, on.tolerance)


def test_every_kind_of_test_takes_subjects():
    community, env = visits(treatment=1.0, missed=0.2)
    traits = np.random.default_rng(0).normal(size=(community.shape[1], 2))
    cca = ox.cca(community, env, "treatment + time")
    dc_ca = ox.dc_ca(community, env, traits, env_formula="treatment + time")
    for fit, by in (
        (cca, "species"),
        (dc_ca, "fourth_corner"),
        (dc_ca, "type2"),
        (ox.rlq(community, env, traits, env_formula="treatment + time"), None),
        (ox.omi(community, env[["treatment", "time"]]), None),
    ):
        level = "sites" if fit.method in ("dc_ca", "rlq") else "max"
        design = ox.Design(subjects=env["subject"])
        test = ox.permutation_test(fit, 199, by=by, level=level, design=design, seed=1)
        assert test.p_value.min() < 0.05 or by is None
        assert np.isfinite(test.p_value).all()
    assert ox.forward_selection(cca, 199, design=DESIGN, seed=1).selected == ("treatment",)


def test_plots_point_to_subjects_where_that_is_what_is_needed():
    fit = ox.cca(*visits(missed=0.3), "treatment + time")
    with pytest.raises(ox.InputError, match="subjects="):
        ox.permutation_test(fit, design=ox.Design(plots="subject", between="free"))
    with pytest.warns(ox.OrdinationWarning, match="'treatment'.*subjects="):
        ox.permutation_test(fit, 99, by="type2", design=ox.Design(plots="subject"))


def test_coca_of_few_subjects_does_not_depend_on_the_order_of_the_rows():
    rng = np.random.default_rng(0)
    first, env = scenarios.repeated_measures(rng, subjects=7, time=0.6)
    second, rows = scenarios.repeated_measures(rng, subjects=7, time=0.6)[0], rng.permutation(25)
    design = ox.Design(subjects=env["subject"][:25])
    tests = [
        ox.permutation_test(ox.coca(first.loc[k], second.loc[k], n_axes=1), design=design)
        for k in (np.arange(25), rows)
    ]
    assert (tests[0].exact, tests[0].permutations) == (True, 63)
    assert_close(*(np.sort(test.null[:, 0]) for test in tests))
    assert tests[0].p_value == tests[1].p_value < 0.05


def test_too_few_subjects_to_flip_are_pointed_out():
    fit = ox.cca(*visits(subjects=5, time=1.5), "time")
    with pytest.warns(ox.OrdinationWarning, match="under 0.062.*blocks="):
        assert ox.permutation_test(fit, design=DESIGN).p_value[0] == 1 / 16


def test_selection_leaves_out_the_interactions_of_a_term_that_never_moves():
    fit = ox.cca(*visits(treatment=0.8, time=0.3, missed=0.25), "treatment * time")
    with pytest.warns(ox.OrdinationWarning, match="'treatment'"):
        chosen = ox.forward_selection(fit, 99, alpha=1, design=ox.Design(blocks="subject"))
    assert chosen.selected == ("time",)


@pytest.mark.parametrize("term", ["(1 | subject)", "Error(subject)"])
def test_a_random_effect_points_to_subjects(term):
    with pytest.raises(ox.InputError, match="subjects="):
        ox.cca(*visits(), f"time + {term}")


def weighed(**settings):
    return scenarios.weighed_at_each_visit(np.random.default_rng(0), **settings)


def test_a_variable_of_both_strata_has_the_rows_of_its_means_and_of_its_changes():
    community, env = weighed(effect=0.3)
    means = env.groupby("subject")["mass"].transform("mean")
    parts = env.assign(mean=means, change=env["mass"] - means)
    whole, split = (
        ox.permutation_test(ox.rda(community, parts, f), 99, by="type2", design=DESIGN, seed=1)
        for f in ("mass", "mean + change")
    )
    assert list(whole.rows) == ["mass", "mass (within subjects)"]
    assert whole.to_frame().set_axis(split.rows).round(9).equals(split.to_frame().round(9))
    assert list(whole.residual_df) == [22, 71]


def test_a_level_that_only_some_subjects_have_is_tested_between_them():
    community, env = visits(subjects=24)
    status = env["time"].where(env["treatment"] == "a", "control")
    fit = ox.cca(community, env.assign(status=status), "status")
    test = ox.permutation_test(fit, 19, by="type2", design=DESIGN, seed=1)
    assert list(test.rows) == ["status (between subjects)", "status"]


def test_noise_at_two_visits_stays_in_one_row():
    community, env = weighed(visits=2, within=100)
    test = ox.permutation_test(
        ox.cca(community, env, "mass"), 19, by="type2", design=DESIGN, seed=1
    )
    assert list(test.rows) == ["mass"]


def test_every_kind_of_test_finds_an_effect_that_lies_between_subjects():
    community, env = weighed(effect=0.6)
    fit, traits = ox.cca(community, env, "mass"), ox.cca(community, env, "mass").scores("species")
    double = ox.dc_ca(community, env, traits, env_formula="mass")
    options = {"design": DESIGN, "seed": 1}
    for test in (
        ox.permutation_test(fit, 99, **options),
        ox.permutation_test(fit, 99, by="axis", **options),
        ox.permutation_test(fit, 99, by="type2", scheme="robust", **options),
        ox.permutation_test(double, 99, by="type2", **options),
        ox.permutation_test(double, 99, by="fourth_corner", **options),
        ox.envfit(ox.ca(community), env, 99, formula="mass", **options),
    ):
        assert test.p_value[0] <= 0.02
    assert ox.forward_selection(fit, 99, **options).selected == ("mass",)


def test_both_strata_on_every_backend(on):
    community, env = weighed(subjects=8, visits=3)
    tests = [
        ox.permutation_test(ox.cca(table, env, "mass"), 9, by="type2", design=DESIGN, seed=1)
        for table in (on(community), community)
    ]
    assert_close(tests[0].null, tests[1].null, on.tolerance)
