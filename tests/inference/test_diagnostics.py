"""The warnings of depth, of spread and of too few arrangements, and what mends each."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ordination_xp as ox
from bench import hard_studies, scenarios
from ordination_xp.cli import main
from ordination_xp.inference.testing.diagnostics.evidence import (
    correlation_p_value,
    regression_test,
)
from ordination_xp.inference.testing.kernels import robust
from tests.inference.test_robust import u_centred
from tests.support import SHARED, assert_close, survey

PATCHY = scenarios.patchy_small_group(np.random.default_rng(2), sizes=(0.5, 5))
DEEP = scenarios.unequal_depth(np.random.default_rng(0), ratio=1.6, species=80)


@given(st.integers(0, 10_000))
def test_with_equal_groups_the_evidence_is_that_of_a_t_test(seed):
    values, group = np.random.default_rng(seed).normal(size=20), np.arange(20)[:, None] % 2
    p_value, _ = regression_test(values, group[:, :0], group)
    assert p_value == pytest.approx(stats.ttest_ind(values[::2], values[1::2]).pvalue)


def test_the_p_value_of_a_skewed_correlation_is_nearly_that_of_permuting():
    rng = np.random.default_rng(0)
    leverages = 1.0 * (np.arange(40) < 4)
    orders = rng.permuted(np.tile(rng.gamma(3, size=40), (20_000, 1)), axis=1)
    at_five_per_cent = orders[np.argsort(orders @ leverages)[19_000]]
    assert correlation_p_value(leverages, at_five_per_cent) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(
    "test",
    [
        lambda y, env: ox.permutation_test(ox.cca(y, env), 99, by="pairs", seed=1),
        lambda y, env: ox.permutation_test(ox.cca(y, env), 99, by="species", seed=1),
        lambda y, env: ox.permutation_test(ox.between(ox.ca(y), env), 99, seed=1),
        lambda y, env: ox.permutation_test(ox.cca(y, env, ridge=1), 99, seed=1),
        lambda y, env: ox.forward_selection(ox.cca(y, env), 99, seed=1),
        lambda y, env: ox.envfit(ox.ca(y), env, 99, seed=1),
    ],
    ids=["pairs", "species", "between", "ridge", "selection", "envfit"],
)
def test_a_small_patchy_group_is_pointed_out_by_every_test(test):
    with pytest.warns(ox.OrdinationWarning, match="dispersion differs"):
        test(*PATCHY)


@pytest.mark.parametrize("scheme", [None, "robust"])
@pytest.mark.parametrize("labelled", [True, False])
def test_under_bray_curtis_no_scheme_is_offered_even_for_equal_groups(scheme, labelled):
    community, env = scenarios.patchy_small_group(np.random.default_rng(0), sites=(20, 20))
    between = ox.distances(community if labelled else community.to_numpy())
    with pytest.warns(ox.OrdinationWarning, match="no scheme can tell.*with dispersion"):
        ox.permanova(between, env, permutations=99, scheme=scheme, seed=1)


@pytest.mark.parametrize("name", ["a patchy end", "6 scattered subjects", "at 2 times the depth"])
def test_spread_is_also_found_along_a_gradient_among_subjects_and_in_the_weights(name):
    (cell,) = (
        cell for key, cell in hard_studies.cells().items() if "CCA, default" in key and name in key
    )
    with pytest.warns(ox.OrdinationWarning, match="dispersion differs"):
        cell.run(np.random.default_rng(1), 0)


def test_an_effect_that_spread_cannot_explain_needs_no_warning():
    fit = ox.cca(*scenarios.patchy_small_group(np.random.default_rng(0), effect=1.5))
    assert ox.permutation_test(fit, 99, seed=1).p_value[0] == 0.01
    assert ox.permutation_test(ox.cca(*PATCHY), 99, seed=1, scheme="weighted").p_value[0] <= 0.05


def test_the_robust_statistic_of_distances():
    community, env, _ = survey()
    between, x, weights = ox.distances(community), stats.zscore(env[:, 0]), np.full(24, 1 / 24)
    products = u_centred(-(between**2) / 2, weights) * u_centred(np.outer(x, x), weights)
    test = ox.permanova(between, x, permutations=9, scheme="robust")
    assert_close(test.statistic, [weights @ products @ weights])


@pytest.mark.parametrize("most_held", [0, 10**6])
@pytest.mark.parametrize("subjects", [None, np.arange(36) % 12])
def test_the_robust_test_of_distances_is_that_of_their_table(on, subjects, most_held, monkeypatch):
    community, env, _ = survey(sites=36)
    options = {"scheme": "robust", "by": "type2", "seed": 1, "design": ox.Design(subjects=subjects)}
    expected = ox.permutation_test(ox.rda(community, env), 9, **options)
    monkeypatch.setattr(robust, "_MOST_HELD", most_held)
    fit = ox.dbrda(on(ox.distances(community, "euclidean")), on(env))
    assert_close(ox.permutation_test(fit, 9, **options).null, expected.null, on.tolerance)


@pytest.mark.parametrize(
    "test",
    [
        lambda d, env: ox.permanova(d, env, permutations=9, scheme="robust"),
        lambda d, env: ox.permanova(d, env.assign(**_noise(8)), permutations=9, by="type2"),
        lambda d, env: ox.envfit(ox.pcoa(d**1), env, 9),
        lambda d, env: ox.permutation_test(ox.dispersion(d, env), 9),
        lambda d, env: ox.forward_selection(ox.dbrda(d, env), 9),
    ],
    ids=["robust", "among other terms", "envfit", "dispersion", "selection"],
)
def test_a_modest_difference_in_depth_is_pointed_out_by_every_test(test):
    with pytest.warns(ox.OrdinationWarning, match="totals follow.*rarefy="):
        test(ox.distances(DEEP[0], "hellinger"), DEEP[1])


def _noise(count):
    return {f"x{j}": np.random.default_rng(j).normal(size=40) for j in range(count)}


def test_a_filter_after_rarefying_does_not_make_depth_uneven_again():
    community, env = scenarios.unequal_depth(np.random.default_rng(0), ratio=1, effect=1)
    even = ox.filter_species(ox.rarefy(community, seed=1), min_total=150)
    assert stats.ttest_ind(even.sum(axis=1)[::2], even.sum(axis=1)[1::2]).pvalue < 1e-4
    assert ox.permanova(ox.distances(even), env, permutations=99, seed=1).p_value[0] == 0.01


@pytest.mark.filterwarnings("ignore:The sites' dispersion")
def test_depth_in_a_public_table_is_pointed_out():
    if not (folder := SHARED / "cases/files").exists():
        pytest.skip("their data may not be redistributed, and ../shared is absent")
    counts, env = (ox.read_table(folder / name) for name in ("table.qza", "sample_metadata.tsv"))
    with pytest.warns(ox.OrdinationWarning, match="totals follow"):
        ox.permanova(ox.distances(counts, "jaccard"), env, "`body-site`", 9)


@pytest.mark.parametrize("metric", ["bray", "jaccard", "hellinger"])
def test_rarefied_distances_are_the_root_mean_square_of_the_draws(metric):
    counts, rng = DEEP[0], np.random.default_rng(5)
    depth = int(counts.sum(axis=1).min())

    def draw():
        table = counts.to_numpy().copy()
        for row in table:
            row[row > 0] = rng.multivariate_hypergeometric(row[row > 0], depth)
        return ox.distances(table, metric)

    expected = np.sqrt(np.mean([draw() ** 2 for _ in range(3)], axis=0))
    assert_close(ox.distances(counts, metric, rarefy=depth, repeats=3, seed=5), expected)
    once = ox.distances(counts, metric, rarefy=True, seed=5)
    assert_close(once, ox.distances(ox.rarefy(counts, seed=5), metric))


def test_rarefied_distances_on_every_backend(on):
    counts, options = DEEP[0].to_numpy(), {"rarefy": True, "repeats": 2, "seed": 1}
    between = ox.distances(on(counts), **options)
    assert on.holds(between)
    assert_close(between, ox.distances(counts, **options), on.tolerance)


def test_rarefying_drops_shallow_sites_once_and_records_its_seed():
    with pytest.warns(ox.OrdinationWarning, match="Dropped sites with a total under 150") as caught:
        between = ox.distances(DEEP[0], rarefy=150, repeats=3)
    assert (len(caught), len(between)) == (1, (DEEP[0].sum(axis=1) >= 150).sum())
    deep = DEEP[0].loc[between.index]
    assert_close(ox.distances(deep, rarefy=150, repeats=3, seed=between.attrs["seed"]), between)
    with pytest.raises(ox.InputError, match="needs rarefy="):
        ox.distances(deep, repeats=3)


def test_the_command_line_repeats_the_draws(tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("y.csv", "env.csv", "d.csv")]
    for table, path in zip(DEEP, paths, strict=False):
        table.rename(index="s{}".format).rename_axis("site").to_csv(path)
    rarefying = ["--metric", "jaccard", "--rarefy", "100", "--repeats", "4"]
    assert main(["distances", paths[0], *rarefying, "--out", paths[2]]) == 0
    with pytest.warns(ox.OrdinationWarning, match="Dropped"):
        expected = ox.distances(DEEP[0], "jaccard", rarefy=100, repeats=4, seed=1)
    assert_close(ox.read_table(paths[2]), expected)
    test = ["permanova", paths[0], "--env", paths[1], "--permutations", "99", "--seed", "1"]
    assert main([*test, *rarefying, "--out", str(tmp_path / "out")]) == 0
    assert "totals follow" not in capsys.readouterr().err
    assert "of those over 4 rarefactions" in (tmp_path / "out/report.html").read_text("utf-8")
    assert main([*test, "--metric", "jaccard"]) == 0
    assert "--rarefy and --repeats 20" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("groups", "design", "arrangements"),
    [
        ("aaabbb", {}, 10),
        ("aabbbb", {}, 15),
        ("aabbcc", {}, 15),
        ("abbbbbbbbbbb", {}, 12),
        ("abababab", {"blocks": np.arange(8) // 2}, 8),
        ("aabbaabbabab", {"within": "series"}, 12),
        ("a" * 30 + "b" * 30, {"plots": np.arange(60) // 10, "between": "free"}, 10),
        ("a" * 9 + "b" * 9, {"subjects": np.arange(18) // 3}, 10),
    ],
)
def test_a_design_that_cannot_reach_five_per_cent_says_how_far_it_can(groups, design, arrangements):
    table = np.random.default_rng(0).normal(size=(len(groups), 4))
    table += 100 * np.unique(list(groups), return_inverse=True)[1][:, None]
    fit = ox.rda(table, {"group": list(groups)})
    with pytest.warns(ox.OrdinationWarning, match=f"with {arrangements} arrangements"):
        test = ox.permutation_test(fit, design=ox.Design(**design), seed=1)
    assert test.p_value[0] == pytest.approx(1 / arrangements, abs=0.01)


@pytest.mark.parametrize("groups", ["aaaabbbb", "aabbbbb", "a" + "b" * 19])
def test_a_design_that_just_can_needs_no_warning(groups):
    table = np.random.default_rng(0).normal(size=(len(groups), 4))
    fit = ox.rda(table, {"group": list(groups)})
    assert ox.permutation_test(fit, seed=1, scheme="weighted").p_value[0] > 0.05


def test_pairs_that_cannot_be_significant_once_adjusted_are_pointed_out():
    groups = np.arange(16) // 4
    table = np.random.default_rng(0).normal(size=(16, 3)) + 50 * groups[:, None]
    with pytest.warns(ox.OrdinationWarning, match="p_fwer cannot be under 0.17"):
        test = ox.permutation_test(ox.rda(table, {"g": groups.astype(str)}), by="pairs", seed=1)
    assert len(test.rows) == len(list(itertools.combinations(range(4), 2)))


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("by", ["type2", "fourth_corner"])
def test_a_variable_that_covariates_explain_has_no_p_value_at_either_level(by):
    community, env, traits = survey()
    env = pd.DataFrame(env, columns=list("abc")).eval("twice = 2 * a")
    fit = ox.dc_ca(community, env, traits[:, :1], env_formula="b + twice + Condition(a)")
    with pytest.warns(ox.OrdinationWarning, match="no p-value for .*twice.*confounded"):
        table = ox.permutation_test(fit, 19, by=by, seed=1).to_frame()
    assert list(table["p"].isna()) == ["twice" in str(row) for row in table.index]
    assert table["p"].isna().equals(table["reason"] != "")
