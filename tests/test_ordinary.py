"""Ordinary calls that are easily answered wrongly, or without the warning that they need."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ordination_xp as ox
from bench import scenarios

PLAIN = {"list": list, "array": lambda column: column.to_numpy()}


def renumbered(study):
    """Frames that have pandas' row numbers, and were then sorted."""
    env = study.env.reset_index(drop=True).sort_values(study.numeric[0])
    return study.y.reset_index(drop=True).loc[env.index], env


@pytest.mark.parametrize("plain", PLAIN.values(), ids=PLAIN)
def test_values_without_labels_go_by_position(study, plain):
    y, env = renumbered(study)
    fit, groups = ox.cca(y, env, study.numeric[1]), env[study.factor]
    for call in (
        lambda g: ox.permutation_test(fit, 99, design=ox.Design(blocks=g), seed=1).null,
        lambda g: ox.dispersion(ox.distances(y), g).distances,
        lambda g: ox.between(ox.ca(y), g).eigenvalues,
        lambda g: ox.cca(y, {"g": g}).eigenvalues,
    ):
        assert_allclose(call(plain(groups)), call(groups))


def test_a_confounded_pair_has_no_p_value(study):
    first = sorted(study.env[study.factor].unique())[0]
    env = study.env.assign(run=study.env[study.factor] == first)
    with pytest.warns(ox.OrdinationWarning, match="aliased"):
        fit = ox.cca(study.y, env, f"{study.factor} + Condition(run)")
    with pytest.warns(ox.OrdinationWarning, match="no p-value for 'BF vs HF', 'BF vs NM', 'BF vs"):
        table = ox.permutation_test(fit, 99, by="pairs", term=study.factor, seed=1).to_frame()
    assert table.reason.str.contains("confounded").equals(table.p.isna())
    assert table.p.isna().tolist() == [first in name for name in table.index]


def test_rare_levels_survive_counting_in_float32():
    rng = np.random.default_rng(0)
    y, env = (
        rng.poisson(2, (120, 60)),
        pd.DataFrame(
            {
                "ph": rng.normal(size=120),
                "wet": rng.normal(size=120),
                "burnt": np.arange(120) == 3,
                "flooded": np.arange(120) == 7,
            }
        ),
    )
    fit = ox.cca(y, env, "ph + wet + burnt + Condition(flooded)")
    assert_allclose(
        *(
            ox.permutation_test(fit, 2000, by="axis", n_axes=1, keep_null=keep, seed=1).p_value
            for keep in (True, False)
        )
    )


def test_envfit_weighs_the_sites_of_a_dca(study):
    fit, x, weights = ox.dca(study.y), study.env[study.numeric[0]], study.y.sum(axis=1)
    scores, root = (
        np.c_[np.ones(len(x)), fit.scores("sites").iloc[:, :2]],
        np.sqrt(weights.to_numpy()),
    )
    left = np.linalg.lstsq(scores * root[:, None], x * root)[1][0]
    want = 1 - left / (weights * (x - np.average(x, weights=weights)) ** 2).sum()
    assert ox.envfit(fit, x.to_frame(), 9).to_frame().R2.iloc[0] == pytest.approx(want)


def test_envfit_knows_a_constraint_under_its_transform(study):
    with pytest.warns(ox.OrdinationWarning, match=study.numeric[0]):
        ox.envfit(
            ox.cca(study.y, study.env, f"log({study.numeric[0]}) + {study.numeric[1]}"),
            study.env[study.numeric[:1]],
            9,
        )


def test_standardising_a_transformed_table_is_flagged(study):
    with pytest.warns(ox.OrdinationWarning, match="scale"):
        ox.pca(ox.transform(study.y, "hellinger"))


def test_a_pseudocount_that_swamps_shares_is_flagged(study):
    with pytest.warns(ox.OrdinationWarning, match="pseudocount"):
        ox.transform(study.y.div(study.y.sum(axis=1), axis=0), "clr", pseudocount=1)


def test_a_modest_difference_in_depth_is_flagged_and_mended():
    y, env = scenarios.unequal_depth(np.random.default_rng(0), sites=60, ratio=1.7)
    with pytest.warns(ox.OrdinationWarning, match="rarefy"):
        ox.permanova(ox.distances(y, "jaccard"), env, "group", 199, seed=1)
    with warnings.catch_warnings(action="error", category=ox.OrdinationWarning):
        even = ox.distances(y, "jaccard", rarefy=int(y.sum(axis=1).min()), repeats=20, seed=1)
        assert ox.permanova(even, env, "group", 199, seed=1).p_value[0] > 0.01


@pytest.mark.parametrize(
    "method",
    [ox.cca, ox.rda, lambda y, env: ox.dbrda(ox.distances(y, "euclidean"), env)],
    ids=["cca", "rda", "dbrda"],
)
def test_a_small_patchy_group_is_flagged_and_mended(method):
    fit = method(*scenarios.patchy_small_group(np.random.default_rng(2), sizes=(0.5, 5)))
    with pytest.warns(ox.OrdinationWarning, match="robust"):
        ox.permutation_test(fit, 199, seed=1)
    assert ox.permutation_test(fit, 199, scheme="robust", seed=1).p_value[0] > 0.01


def test_an_effect_between_subjects_survives_small_changes_within():
    y, env = scenarios.weighed_at_each_visit(np.random.default_rng(0), effect=0.3)
    test = ox.permutation_test(
        ox.cca(y, env, "mass"), 999, by="type2", design=ox.Design(subjects="subject"), seed=1
    )
    assert np.nanmin(test.p_value) <= 0.01


def test_few_subjects_that_change_are_flagged():
    y, env = scenarios.weighed_at_each_visit(np.random.default_rng(0))
    row = np.arange(len(env))
    with pytest.warns(ox.OrdinationWarning, match="subjects"):
        ox.permutation_test(
            ox.cca(y, env.assign(ill=(row < 16) & (row % 4 > 1)), "ill"),
            99,
            by="type2",
            design=ox.Design(subjects="subject"),
        )


@pytest.mark.parametrize("method", [ox.cca, ox.rda])
def test_adjusted_r_squared_in_many_blocks(study, method):
    env = study.env.assign(pair=[f"p{i // 2}" for i in range(len(study.y))])
    fit = method(study.y, env, f"{study.numeric[1]} + Condition(pair)")
    assert ox.permutation_test(fit, 9999, seed=1).adjusted_r_squared == pytest.approx(
        float(fit.adjusted_r_squared), rel=0.2
    )


@pytest.mark.parametrize("method", [ox.cca, ox.rda])
def test_old_sites_return_to_their_place_on_residual_axes(study, method):
    residual = method(study.y, study.env, study.numeric[0]).residual()
    with pytest.raises(ox.InputError, match="variables=env"):
        residual.predict_scores("sites", study.y)
    placed = residual.predict_scores("sites", study.y, variables=study.env)
    assert_allclose(placed, residual.scores("sites"), atol=1e-8)


def test_cells_of_two_factors_have_centroids(study):
    row = np.arange(len(study.y))
    env, fit = (
        pd.DataFrame(
            {"a": np.where(row % 2, "x", "y"), "b": np.where(row % 4 < 2, "u", "v")}, study.y.index
        ),
        ox.ca(study.y),
    )
    cells, joined = (
        ox.envfit(fit, env, 9, formula="a:b"),
        ox.envfit(fit, (env.a + env.b).to_frame("cell"), 9),
    )
    assert_allclose(np.sort(cells.centroids, axis=0), np.sort(joined.centroids, axis=0))
    assert len(ox.cca(study.y, env, "a:b").scores("env_centroids")) == 4


def test_envfit_of_a_quadratic_is_no_worse_than_its_line(study):
    name = study.numeric[1]
    line, quadratic = (
        ox.envfit(ox.ca(study.y), study.env, 9, formula=f"{name} + poly({name}, 2)").to_frame().R2
    )
    assert quadratic >= line


def test_a_term_without_a_degree_of_freedom_has_no_p_value(study):
    env = study.env.assign(
        patch=study.env[study.factor] + (np.arange(len(study.y)) % 2).astype(str)
    )
    formula = f"{study.factor} + patch"
    with pytest.warns(ox.OrdinationWarning, match="aliased|no p-value for 'management'"):
        test = ox.permanova(ox.distances(study.y), env, formula, 99, by="type2", seed=1)
    row = test.to_frame().loc[study.factor]
    assert (row.df, np.isnan(row.p), "confounded" in row.reason) == (0, True, True)


def test_pairs_that_can_never_reach_five_per_cent_are_flagged(study):
    y = study.y.iloc[:9]
    with pytest.warns(ox.OrdinationWarning, match=r"0\.1\b"):  # three against three has ten splits
        ox.permanova(
            ox.distances(y),
            pd.DataFrame({"group": list("aaabbbccc")}, y.index),
            "group",
            by="pairs",
            seed=1,
        )


def test_a_caret_in_a_quoted_level_is_text(study):
    env = study.env.assign(dose=np.where(np.arange(len(study.y)) % 3, "10^3", "10^5"))
    assert_allclose(
        *(
            ox.cca(study.y, env, f"{study.numeric[0]} + {term}").eigenvalues
            for term in ('I(dose == "10^3")', "dose")
        )
    )


@pytest.mark.parametrize("level", ["a(b|c)", "Error(1)", "x ~ y", "2**3"])
def test_no_quoted_level_is_read_as_a_formula(study, level):
    env = study.env.assign(dose=np.where(np.arange(len(study.y)) % 3, level, "other"))
    assert_allclose(
        *(ox.cca(study.y, env, f).eigenvalues for f in (f'I(dose == "{level}")', "dose"))
    )


def test_the_adjusted_r_squared_in_pairs_is_that_of_the_population():
    rng, pair = np.random.default_rng(0), np.arange(400) // 2
    x = rng.normal(size=400)
    table = x[:, None] + rng.normal(size=(200, 5))[pair] + rng.normal(size=(400, 5)) * 2**0.5
    fit = ox.rda(table, {"x": x, "pair": pair.astype(str)}, "x + Condition(pair)")
    assert ox.permutation_test(fit, 199, seed=1).adjusted_r_squared == pytest.approx(0.25, abs=0.03)


def test_the_fractions_of_a_cca_in_many_blocks_add_up_to_its_adjusted_r_squared(study):
    env = study.env.assign(pair=[f"p{i // 2}" for i in range(20)])
    fit = ox.cca(study.y, env, "A1 + moisture + Condition(pair)")
    parts = ox.varpart(fit, {"a": "A1", "b": "moisture"}, 0, seed=1).fractions
    wanted = ox.permutation_test(fit, 1999, seed=1).adjusted_r_squared
    assert 1 - parts["residual"] == pytest.approx(wanted)


@pytest.mark.parametrize("name", ["rlq", "dpcoa", "wa", "coinertia"])
def test_envfit_weighs_the_sites_as_every_fit_does(study, name):
    traits = np.arange(30.0)[:, None] ** [1, 2]
    fit = {
        "rlq": lambda: ox.rlq(study.y, study.env[["moisture", "manure"]], traits),
        "dpcoa": lambda: ox.dpcoa(study.y, ox.distances(traits, "euclidean")),
        "wa": lambda: ox.wa(study.y, study.env[["moisture", "manure"]]),
        "coinertia": lambda: ox.coinertia(ox.ca(study.y), ox.nonsymmetric_ca(study.y)),
    }[name]()
    x, weights = study.env["A1"], study.y.sum(axis=1)
    both = np.column_stack([x, fit.scores(fit.kinds[0], n_axes=2)])
    covariances = np.cov(both.T, aweights=weights)
    want = 1 - 1 / (np.linalg.inv(covariances)[0, 0] * covariances[0, 0])
    assert ox.envfit(fit, x, 9, scheme="weighted").to_frame().R2.iloc[0] == pytest.approx(want)


def test_envfit_of_a_polynomial_is_its_squared_canonical_correlation(study):
    fit, x = ox.pca(study.y, scale=False), study.env["A1"].to_numpy()
    parts = fit.scores("sites", n_axes=2).to_numpy(), np.column_stack([x, x**2])
    first, second = (np.linalg.qr(part - part.mean(axis=0)).Q for part in parts)
    fitted = ox.envfit(fit, study.env, 9, formula="use + poly(A1, 2)", scheme="weighted")
    assert fitted.statistic[1] == pytest.approx(np.linalg.norm(first.T @ second, 2) ** 2)
    assert_allclose(fitted.to_frame().R2, fitted.statistic)


def test_envfit_knows_a_constraint_by_its_values_and_a_variable_that_was_removed(study):
    with pytest.warns(ox.OrdinationWarning, match="made to fit 'A1'"):
        ox.envfit(
            ox.cca(study.y, np.log(study.env[["A1", "moisture"]].to_numpy())), study.env.A1, 9
        )
    fit = ox.cca(study.y, study.env, "moisture + manure + Condition(A1)")
    for axes in (fit, fit.residual()):
        with pytest.warns(ox.OrdinationWarning, match="'A1' was removed"):
            ox.envfit(axes, study.env.A1, 9, scheme="weighted")


def test_the_cells_of_a_fit_have_intervals(aravo):
    env = aravo.env.assign(late=aravo.env["Snow"] > 175, steep=aravo.env["Slope"] > 5)
    fit = ox.cca(aravo.community, env, "late * steep")
    ends = ox.bootstrap(fit, 99, n_axes=1, seed=1).interval("env_centroids")
    assert ends.index.equals(fit.scores("env_centroids").index)
    assert (ends.diff(axis=1).iloc[4:, 1] > 0.02).all()


def test_an_array_of_hellinger_values_is_known_as_one(study):
    table = ox.transform(study.y.to_numpy(), "hellinger")
    with pytest.warns(ox.OrdinationWarning, match="scale=False"):
        ox.pca(table)
    assert ox.pca(table, scale=True).inertia.total == pytest.approx(30)


def test_every_pseudocount_is_checked_against_shares(study):
    shares, traits = ox.transform(study.y, "total"), np.arange(30.0)
    for call in (
        lambda: ox.distances(shares, "aitchison", pseudocount=0.5),
        lambda: ox.transform(shares, "log1p"),
        lambda: ox.dc_pca(shares, study.env.A1, traits, log_ratio=True, pseudocount=1),
    ):
        with pytest.warns(ox.OrdinationWarning, match="pseudocount"):
            call()
    assert ox.transform(shares, "clr", pseudocount=0.01).shape == shares.shape


def test_a_cross_validation_far_below_zero_names_the_site_at_fault(study):
    env = study.env.assign(A1=study.env["A1"].mask(study.env.index == "s07", 400))
    with pytest.warns(ox.OrdinationWarning, match="far below zero.*'s07'"):
        ox.cross_validate(ox.cca(study.y, env, "A1"))


def test_a_bootstrap_warns_when_its_last_axis_is_not_told_from_the_next():
    noise = np.random.default_rng(0).poisson(3, (40, 20))
    with pytest.warns(ox.OrdinationWarning, match="Axes 2 and 3 are too close"):
        drawn = ox.bootstrap(ox.ca(noise), 49, seed=1)
    assert (drawn.interval()[2:, 0] == 0).all()


@pytest.mark.parametrize("column", ["name", "origin", "seed", "shape", "attrs", "dtype", "ndim"])
def test_a_column_may_be_named_as_an_attribute_is(dune, column):
    env = dune.env[["A1", "use"]].rename(columns={"use": column})
    expected = ox.cca(dune.community, dune.env[["A1", "use"]]).eigenvalues
    assert_allclose(ox.cca(dune.community, env).eigenvalues, expected)
    assert ox.between(ox.ca(dune.community), env[[column]]).n_axes == 2
    renamed = dune.community.rename(columns={dune.community.columns[0]: column})
    assert_allclose(ox.ca(renamed).eigenvalues, ox.ca(dune.community).eigenvalues)
