"""Pairs of levels, envfit and varpart, against the fits that they stand for."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ordination_xp as ox
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:.*rows of")


def dbrda(community, env, formula):
    return ox.dbrda(ox.distances(community), env, formula)


@pytest.mark.parametrize("method", [ox.cca, ox.rda, dbrda])
@pytest.mark.parametrize("design", [None, ox.Design(blocks="ZoogD")])
def test_each_pair_is_the_test_of_its_own_rows(aravo, method, design):
    fit = method(aravo.community, aravo.env, "Form + Snow")
    test = ox.permutation_test(fit, 49, by="pairs", design=design, seed=1, scheme="weighted")
    pairs = list(itertools.combinations(sorted(set(aravo.env["Form"])), 2))
    assert list(test.rows) == [f"{first} vs {second}" for first, second in pairs]
    for row in (0, 6):
        rows = aravo.env["Form"].isin(pairs[row])
        part = method(aravo.community[rows], aravo.env[rows], "Form + Condition(Snow)")
        own = ox.permutation_test(part, 49, design=design, seed=1, scheme="weighted")
        assert_close([test.f[row], *test.null[:, row]], [own.f[0], *own.null[:, 0]])
    order = np.argsort(test.p_value, kind="stable")
    holm = np.maximum.accumulate(test.p_value[order] * np.arange(10, 0, -1)).clip(max=1)
    assert_close(test.p_fwer[order], holm)


def test_pairs_with_traits_and_with_a_checkpoint(aravo, tmp_path):
    fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits, env_formula="ZoogD")
    options = {"by": "pairs", "seed": 1, "checkpoint": tmp_path / "pairs.npz"}
    test, rows = ox.permutation_test(fit, 49, **options), aravo.env["ZoogD"] != "some"
    part = ox.dc_ca(aravo.community[rows], aravo.env[rows], aravo.traits, env_formula="ZoogD")
    own = ox.permutation_test(part, 49, seed=1)
    assert_close([test.sites.f[0], test.species.f[0]], [own.sites.f[0], own.species.f[0]])
    assert_close(ox.permutation_test(fit, 49, **options).p_fwer, test.p_fwer)


def test_envfit_is_a_weighted_regression(dune):
    fit = ox.ca(dune.community)
    result = ox.envfit(fit, dune.env[["A1", "use"]].iloc[::-1], 99, axes=(1, 3), seed=1)
    scores, weights = fit.scores("sites").iloc[:, [0, 2]], fit.site_weights
    root = np.sqrt(weights.to_numpy())[:, None]
    slopes = np.linalg.lstsq(root * scores.assign(one=1), root * dune.env[["A1"]])[0][:2, 0]
    length = result.to_frame()["R2"]["A1"] ** 0.5
    assert_close(result.arrows.iloc[0], slopes / np.linalg.norm(slopes) * length)
    sums = scores.mul(weights, axis=0).assign(total=weights).groupby(dune.env["use"]).sum()
    assert_close(result.centroids, sums.iloc[:, :2].div(sums["total"], axis=0))
    with pytest.warns(ox.OrdinationWarning, match="made to fit 'A1'"):
        ox.envfit(ox.cca(dune.community, dune.env, "A1 + manure"), dune.env[["A1"]], 9)


def test_envfit_under_a_design():
    gut = ox.datasets.gut()
    design = ox.Design(subjects="subject")
    result = ox.envfit(ox.ca(gut.community), gut.env, 99, formula="diet + week", design=design)
    assert list(result.to_frame()["permuted"]) == [
        "values, among subjects",
        "signs, within subjects",
    ]


@pytest.mark.parametrize("method", [ox.rda, dbrda])
def test_fractions_add_up_to_the_fits_of_their_sets(dune, method):
    sets = {"a": "A1", "b": "moisture", "c": "management", "d": "use"}
    result = ox.varpart(method(dune.community, dune.env, None), sets, 49, seed=1)
    assert_close(result.fractions.sum(), 1)
    for chosen in ("a", "bd", "acd"):
        inside = [bool(set(chosen) & set(union)) for union in result.unions]
        own = method(dune.community, dune.env, " + ".join(sets[name] for name in chosen))
        assert_close(result.fractions.iloc[:-1][inside].sum(), own.adjusted_r_squared)
    alone = method(dune.community, dune.env, "A1 + Condition(moisture + management + use)")
    assert_close(result.tests.null[:, 0], ox.permutation_test(alone, 49, seed=1).null[:, 0])


def test_either_side_of_a_dc_ca_is_partitioned(aravo):
    tables = aravo.community, aravo.env, aravo.traits
    sets = {"leaf": "SLA + N_mass", "size": "Height"}
    result = ox.varpart(ox.dc_ca(*tables), sets, 19, side="traits", seed=1)
    own = ox.dc_ca(*tables, trait_formula="SLA + N_mass")
    share = result.to_frame()["r2"][["leaf", "leaf & size"]].sum()
    assert_close(share, own.inertia.constrained / own.inertia.env)
    with pytest.raises(ox.InputError, match="names 'SLA'.*side="):
        ox.varpart(ox.dc_ca(*tables), sets)


def test_rlq_with_covariates_is_the_rlq_of_the_residuals(aravo):
    env, weights = aravo.env[["Slope", "Snow", "PhysD"]], aravo.community.sum(axis=1)
    fit = ox.rlq(aravo.community, env, aravo.traits, env_formula="Slope + Snow + Condition(PhysD)")

    def standardised(table, weights):
        centred = table - np.average(table, axis=0, weights=weights)
        return (centred / np.average(centred**2, axis=0, weights=weights) ** 0.5).to_numpy()

    sites, species = standardised(env, weights), standardised(aravo.traits, aravo.community.sum())
    left = sites[:, :2] - np.outer(
        sites[:, 2], np.average(sites[:, :2].T * sites[:, 2], 1, weights)
    )
    cross = left.T @ aravo.community.to_numpy() @ species / weights.sum()
    assert_close(fit.eigenvalues, np.linalg.svd(cross)[1] ** 2)


def test_a_supplementary_copy_of_a_factor_falls_on_it(dune):
    factors = dune.env[["use", "management"]]
    fit = ox.mca(factors)
    scores = fit.supplementary_factors(pd.DataFrame({"use": factors["use"].iloc[::-1]}))
    assert_close(scores, fit.column_scores.loc[scores.index])


def test_the_new_results_are_saved_and_loaded(dune, tmp_path):
    distances = ox.distances(dune.community)
    fit = ox.dbrda(distances, dune.env, community=dune.community)
    for result in (
        fit,
        ox.dispersion(distances, dune.env["use"]),
        ox.permutation_test(fit, 9, by="pairs", term="use"),
        ox.envfit(ox.ca(dune.community), dune.env, 9),
        ox.varpart(fit, {"a": "A1", "b": "use"}, 9),
    ):
        ox.save(result, tmp_path / "result.ox")
        loaded = ox.load(tmp_path / "result.ox")
        assert (repr(loaded), loaded.origin) == (repr(result), result.origin)


def test_groups_of_one_site(dune):
    groups, distances = dune.env["management"].copy(), ox.distances(dune.community)
    groups.iloc[:2] = "one", "two"
    with pytest.warns(ox.OrdinationWarning, match="a single site has no dispersion"):
        fit = ox.dispersion(distances, groups)
    assert_close(fit.distances, ox.dispersion(distances.iloc[2:, 2:], groups.iloc[2:]).distances)
    assert fit.dropped_sites == ["s01", "s02"]
    with pytest.warns(ox.OrdinationWarning) as caught:
        test = ox.permanova(distances, groups, permutations=99, by="pairs", seed=1)
    assert list(test.rows[np.isnan(test.p_value)]) == ["one vs two"]
    assert "too few sites in 'one vs two'" in " ".join(str(one.message) for one in caught)


def test_numbered_rows_stay_matched_after_a_filter(dune):
    community, env = (table.reset_index(drop=True) for table in (dune.community, dune.env))
    fit = ox.ca(kept := ox.filter_sites(community, min_total=30))
    results = (ox.envfit(fit, table, 9) for table in (env, env.loc[kept.index]))
    assert_close(*(result.arrows for result in results))
