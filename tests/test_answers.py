"""Answers that are easily wrong without a sign, and the warnings that others need."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import ordination_xp as ox
from bench import scenarios
from ordination_xp.tables.order import ranks
from tests.support import data


@pytest.mark.parametrize("which", [0, 1], ids=["in", "as.numeric"])
def test_formulas_mean_what_they_do_in_r(study, which):
    formula, want = list(study.want["formulas"].items())[which]
    assert_allclose(ox.cca(study.y, study.env, formula).eigenvalues, want, 1e-8)


def test_a_left_side_that_asks_for_something_is_not_dropped(study):
    with pytest.raises(ox.InputError, match="log1p"):
        ox.cca(study.y, study.env, f"log1p(Y) ~ {study.factor}")
    assert ox.cca(study.y, study.env, f"Y ~ {study.factor}").n_axes > 0


def test_adjusted_r_squared_with_covariates(study):
    test = ox.permutation_test(ox.cca(study.y, study.env, study.partial), 19_999, seed=1)
    # vegan leaves out the share of the effect that the covariate's degree of freedom takes.
    expected = study.want["partial_adjusted_r2"] * 19 / 18
    assert test.adjusted_r_squared == pytest.approx(expected, rel=0.02)


# From vegan 2.7-5. On the ardeche tables a site lies on the edge of a segment, so its later
# lengths depend on the order of the rows: these are the ones that it gives with them shuffled too.
@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("name", "lengths"),
    [
        ("aravo/community.csv", [5.50206, 3.09748, 2.58246, 2.08512]),
        ("ardeche/mayflies.csv", [2.18593, 1.74187, 1.26147, 1.191]),
        ("ardeche/caddisflies.csv", [2.31066, 1.78078, 1.8389, 1.3335]),
        ("birds/community.csv", [2.12744, 2.04672, 1.30977, 1.31493]),
        ("meadows/bryophytes.csv", [5.24552, 2.44083, 2.62047, 2.14675]),
        ("meadows/vascular.csv", [3.08837, 2.54543, 1.40922, 1.64015]),
        ("roadside/beetles.csv", [4.36802, 3.81098, 7.26804, 2.39647]),
    ],
)
def test_all_four_dca_axes(name, lengths):
    assert_allclose(ox.dca(data(name)).axis_lengths, lengths, 2e-3)


def test_an_ordered_factor_orders_a_series(study):
    months = ["Jan", "Feb", "Mar", "Apr", "May"]
    number = np.arange(len(study.y)) % 5
    env = study.env.assign(
        year=np.arange(len(number)) // 5,
        number=number,
        month=pd.Categorical.from_codes(number, months, ordered=True),
    )
    fit = ox.cca(study.y, env, study.numeric[0])
    by_name, by_number = (
        ox.permutation_test(
            fit, 99, seed=1, design=ox.Design(blocks="year", within="series", order=order)
        )
        for order in ("month", "number")
    )
    assert_allclose(by_name.null, by_number.null)


def test_a_term_that_the_design_never_moves_has_no_p_value(study):
    fit = ox.rda(study.y, study.env, f"{study.factor} + {study.numeric[0]}")
    with pytest.warns(ox.OrdinationWarning, match=study.factor):
        test = ox.permutation_test(
            fit, 99, by="term", seed=1, design=ox.Design(blocks=study.factor)
        )
    assert np.isnan(test.p_value[0])
    assert test.p_value[1] > 0


def test_distances_are_not_taken_for_abundances(study):
    distances = pd.DataFrame(squareform(pdist(study.y, "braycurtis")), study.y.index, study.y.index)
    with pytest.warns(ox.OrdinationWarning, match="distance"):
        ox.cca(distances, study.env, study.factor)


def test_a_large_f_never_stands_beside_a_large_p():
    rng = np.random.default_rng(3)
    env = pd.DataFrame(rng.normal(size=(40, 2)), columns=["weak", "strong"])
    env["weak"] -= env.strong * np.polyfit(env.strong, env.weak, 1)[0]
    table = pd.DataFrame(
        np.outer(0.5 * env.weak + 5 * env.strong, rng.normal(size=20)) + rng.normal(size=(40, 20))
    )
    with pytest.warns(ox.OrdinationWarning, match="type2"):
        first = (
            ox.permutation_test(ox.rda(table, env), 999, by="term", seed=1).to_frame().loc["weak"]
        )
    assert not (first.F > 5 and first.p > 0.3), first


def test_main_effects_are_tested_under_an_interaction(study):
    a, b = study.numeric
    with_it, without = (
        ox.permutation_test(ox.cca(study.y, study.env, f), 99, by=by, seed=1).to_frame()
        for f, by in ((f"{a} * {b}", "type2"), (f"{a} + {b}", "margin"))
    )
    assert_allclose(with_it.loc[[a, b], "inertia"], without["inertia"])


def test_discriminant_axes_are_correlations_whatever_the_units(study):
    table, groups = study.env[study.numeric], study.env[study.factor]
    scaled, raw = (
        ox.discriminant(ox.pca(table, scale=scale), groups).axes for scale in (True, False)
    )
    assert_allclose(abs(raw), abs(scaled), 1e-8)


@pytest.mark.parametrize(
    "values",
    [
        ["28/02/2020", "1/3/2020", "15/01/2021"],
        ["2 Jan 2020", "1 Feb 2020", "1 Apr 2020"],
        ["2020-2-9", "2020-10-01", "2021-01-01"],
        ["Jan", "Feb", "Apr"],
        ["week 2", "week 9", "week 10"],
        ["-3", "2", "10"],
        ["Q3 2020", "Q4 2020", "Q1 2021"],
        ["11.2020", "12.2020", "01.2021"],
        pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True),
    ],
    ids=lambda values: values[0],
)
def test_an_order_is_the_one_that_its_values_mean(values):
    assert list(ranks(pd.Series(values).iloc[[2, 0, 1, 0]], "order")) == [2, 0, 1, 0]


def test_an_order_that_cannot_be_known_is_not_guessed():
    with pytest.raises(ox.InputError, match="which number is the day"):
        ranks(pd.Series(["01/02/2020", "02/01/2020"]), "order")
    with pytest.raises(ox.InputError, match="comma"):
        ranks(pd.Series(["750", "1,000"]), "order")
    with pytest.warns(ox.OrdinationWarning, match="no years"):
        ranks(pd.Series(["Nov", "Dec", "Jan"]), "order")
    with pytest.warns(ox.OrdinationWarning, match="alphabetically"):
        ranks(pd.Series(["before", "after"]), "order")


def test_the_f_of_a_term_is_that_of_the_model_up_to_it(study):
    test = ox.permutation_test(ox.cca(study.y, study.env, "A1 + moisture"), 99, by="term", seed=1)
    alone = ox.permutation_test(ox.cca(study.y, study.env, "A1"), 99, seed=1)
    assert_allclose([test.f[0], test.p_value[0]], [alone.f[0], alone.p_value[0]])


def test_a_cross_validation_that_may_have_stopped_too_soon_says_so(river):
    fit = ox.coca(river.caddisflies, river.mayflies)
    assert ox.cross_validate(fit).best_n_axes == 3
    with pytest.warns(ox.OrdinationWarning, match="last one tried"):
        ox.cross_validate(fit, n_axes=3)


@pytest.mark.parametrize("seed", range(4))
def test_selection_finds_a_factor_of_many_levels_among_noise(seed):
    fit = ox.cca(*scenarios.factor_among_noise(np.random.default_rng(seed)))
    assert ox.forward_selection(fit, 499, seed=1, max_terms=1).selected == ("habitat",)


def test_depth_that_follows_a_predictor_is_pointed_out_with_its_mend():
    fit = ox.cca(*scenarios.unequal_depth(np.random.default_rng(0), effect=0.3, size=1))
    with pytest.warns(ox.OrdinationWarning, match='scheme="robust"'):
        assert ox.permutation_test(fit, 199, seed=1).p_value[0] > 0.5
    assert ox.permutation_test(fit, 199, seed=1, scheme="weighted").p_value[0] > 0.5
    assert ox.permutation_test(fit, 199, seed=1, scheme="robust").p_value[0] < 0.02


@pytest.mark.parametrize("by", [None, "term", "type2"])
def test_the_published_studies_need_no_warning(dune, aravo, river, by, recwarn):
    for community, env in (
        (dune.community, dune.env),
        (aravo.community, aravo.env),
        (river.mayflies, river.env),
        (river.caddisflies, river.env),
    ):
        ox.permutation_test(ox.cca(community, env), 199, by=by, seed=1)
    assert not recwarn.list


def test_dc_ca_is_told_to_weigh_such_sites_alike(aravo):
    community, env = scenarios.unequal_depth(np.random.default_rng(0), size=1)
    traits = np.arange(community.shape[1])
    with pytest.warns(ox.OrdinationWarning, match="equal_site_weights=True"):
        ox.permutation_test(ox.dc_ca(community, env, traits), 9)
    ox.permutation_test(ox.dc_ca(community, env, traits, equal_site_weights=True), 9)
    ox.permutation_test(ox.dc_ca(aravo.community, aravo.env, aravo.traits), 9)
