"""CA, CCA and dc-CA against literal computations, and the identities of the dc-CA paper."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ordination_xp as ox
from tests.support import assert_close, assert_same_axes, chi_square, host, projector, survey

seeds = st.integers(0, 10_000)
Y, ENV, TRAITS = survey(variables=4, traits=3)


def standardised(values, weights):
    centred = values - weights @ values
    return centred / np.sqrt(weights @ centred**2)


def test_arrays_stay_where_they_are(on):
    fit = ox.dc_ca(
        on(Y),
        on(ENV[:, :3]),
        on(TRAITS[:, :2]),
        env_covariates=on(ENV[:, 3:]),
        trait_covariates=on(TRAITS[:, 2:]),
    )
    plain = ox.dc_ca(
        Y, ENV[:, :3], TRAITS[:, :2], env_covariates=ENV[:, 3:], trait_covariates=TRAITS[:, 2:]
    )

    def results(fit, put):
        kinds = ("sites", "species", "sites_lc", "species_lc", "env", "traits")
        return [
            fit.eigenvalues,
            fit.inertia.residual,
            fit.fourth_corner,
            fit.fitted(),
            fit.fitted(1),
            fit.vif(),
            fit.t_ratios("traits"),
            fit.canonical_weights(),
            fit.correlations(kind="inter_set"),
            fit.community_weighted_means(),
            fit.cos2("sites"),
            fit.contributions(),
            fit.adjusted_r_squared,
            fit.residual(2).eigenvalues,
            fit.species_env_correlations,
            fit.predict(put(ENV[:5, :3]), covariates=put(ENV[:5, 3:])),
            *(fit.scores(kind, "symmetric") for kind in kinds),
        ]

    for actual, expected in zip(results(fit, on), results(plain, np.asarray), strict=True):
        assert on.holds(actual)
        assert_close(actual, expected, on.tolerance)  # signs included


@given(seeds)
def test_eigenvalues_are_those_of_the_doubly_projected_table(seed):
    counts, env, traits = survey(seed, variables=4, traits=3)
    table, rows, columns = chi_square(counts)
    left = projector(rows, env) - projector(rows, env[:, :1])
    right = projector(columns, traits) - projector(columns, traits[:, :1])
    fit = ox.dc_ca(
        counts, env[:, 1:], traits[:, 1:], env_covariates=env[:, :1], trait_covariates=traits[:, :1]
    )
    assert_close(fit.eigenvalues, np.linalg.svd(left @ table @ right)[1][:2] ** 2)
    free = (
        (np.eye(24) - projector(rows, env[:, :1]))
        @ table
        @ (np.eye(15) - projector(columns, traits[:, :1]))
    )
    assert_close(fit.inertia.conditional, (table**2).sum() - (free**2).sum())
    assert_close(fit.residual_eigenvalues.sum(), fit.inertia.residual)


@given(seeds)
def test_linear_changes_of_the_predictors_and_the_total_change_nothing(seed):
    counts, env, traits = survey(seed)
    mixing = np.random.default_rng(seed).normal(size=(3, 3)) + 3 * np.eye(3)
    first, second = ox.dc_ca(counts, env, traits), ox.dc_ca(7 * counts, env @ mixing + 5, -traits)
    assert_close(second.scores("sites"), first.scores("sites"))


@given(seeds)
def test_each_constraint_can_only_lower_the_eigenvalues(seed):
    counts, env, traits = survey(seed)
    free, single, double = (
        fit.eigenvalues[:2]
        for fit in (ox.ca(counts), ox.cca(counts, env), ox.dc_ca(counts, env, traits))
    )
    assert (double <= single).all()
    assert (single <= free).all()
    assert_close(ox.dc_ca(counts.T, traits, env).eigenvalues, double)


@pytest.mark.parametrize("algorithm", ["transition", "cca_rda"])
def test_the_three_algorithms_agree(algorithm, aravo, backend):
    model = {"env_formula": "Slope + Snow + Form + Condition(Aspect)", "backend": backend}
    tables = aravo.community, aravo.env, aravo.traits
    expected, fit = ox.dc_ca(*tables, **model), ox.dc_ca(*tables, algorithm=algorithm, **model)
    assert_close(fit.eigenvalues, expected.eigenvalues)
    for kind in ("sites_lc", "species", "traits"):
        assert_close(fit.scores(kind), expected.scores(kind))


@given(seeds, st.sampled_from(["transition", "cca_rda"]))
def test_the_algorithms_agree_with_an_aliased_predictor(seed, algorithm):
    counts, env, traits = survey(seed, variables=2, traits=4)
    with pytest.warns(ox.OrdinationWarning, match="env3"):
        fit = ox.dc_ca(counts, np.column_stack([env, env.sum(axis=1)]), traits, algorithm=algorithm)
    assert_close(fit.eigenvalues, ox.dc_ca(counts, env, traits).eigenvalues)


@given(seeds)
def test_dc_ca_is_canonical_correlation_of_the_individuals(seed):
    counts, env, traits = survey(seed)
    sites, species = (
        np.repeat(index.ravel(), counts.astype(int).ravel()) for index in np.indices(counts.shape)
    )
    bases = [np.linalg.qr(table - table.mean(axis=0))[0] for table in (env[sites], traits[species])]
    fit = ox.dc_ca(counts, env, traits)
    assert_close(fit.axis_correlations, np.linalg.svd(bases[0].T @ bases[1])[1])
    assert_close(fit.fourth_corner, np.corrcoef(env[sites].T, traits[species].T)[:3, 3:])


@given(seeds, st.floats(0, 1))
def test_the_transition_formulae_and_biplots_of_the_appendices(seed, alpha):
    counts, env, traits = survey(seed)
    _, rows, columns = chi_square(counts)
    shares, e, t = counts / counts.sum(), standardised(env, rows), standardised(traits, columns)
    fit = ox.dc_ca(counts, env, traits)
    x, u, x_wa, u_wa, env_arrows, trait_arrows = (
        fit.scores(kind, alpha=alpha)
        for kind in ("sites_lc", "species_lc", "sites", "species", "env", "traits")
    )
    b, c, values = (
        fit.canonical_weights("env", alpha=alpha),
        fit.canonical_weights("traits", alpha=alpha),
        fit.eigenvalues,
    )
    on_env, on_traits = np.linalg.inv(e.T * rows @ e), np.linalg.inv(t.T * columns @ t)
    means, centroids = shares @ t / rows[:, None], shares.T @ e / columns[:, None]

    assert_close(u_wa * values**alpha, shares.T @ x / columns[:, None])  # Eq. 9
    assert_close(x_wa * values ** (1 - alpha), shares @ u / rows[:, None])  # Eq. 12
    assert_close(c, on_traits @ t.T * columns @ u_wa)  # Eq. 10
    assert_close(b, on_env @ e.T * rows @ x_wa)  # Eq. 13
    assert_close(np.vstack([e @ b, t @ c]), np.vstack([x, u]))  # Eqs. 11 and 14
    assert_close(env_arrows @ trait_arrows.T, e.T @ shares @ t)  # A3
    assert_close(x @ trait_arrows.T, e @ on_env @ e.T * rows @ means)  # A4
    assert_close(u @ env_arrows.T, t @ on_traits @ t.T * columns @ centroids)  # A4
    assert_close(b @ c.T, on_env @ e.T @ shares @ t @ on_traits)  # A5, Eq. 45
    assert_close(b @ trait_arrows.T, on_env @ e.T @ shares @ t)  # A5, Eq. 48
    assert_close(fit.fitted(), counts.sum() * np.outer(rows, columns) * (1 + x @ u.T))  # Eq. 47
    assert_close(
        fit.correlations(kind="fourth_corner"), fit.correlations() * np.sqrt(values)
    )  # Eq. 36
    assert_close(fit.correlations(kind="inter_set") * np.sqrt(rows @ x_wa**2), env_arrows)  # Eq. 38


def test_weighted_means_are_in_the_units_of_the_data(aravo):
    fit, counts = ox.dc_ca(aravo.community, aravo.env, aravo.traits), aravo.community
    assert_close(
        fit.community_weighted_means(), counts.div(counts.sum(axis=1), axis=0) @ aravo.traits
    )
    centroids = fit.species_niche_centroids()
    assert_close(centroids["Snow"], aravo.env["Snow"] @ counts / counts.sum())
    assert_close(
        centroids["ZoogD.high"], (1.0 * (aravo.env["ZoogD"] == "high")) @ counts / counts.sum()
    )
    assert_close(fit.variables("traits"), aravo.traits)


def test_t_ratios_are_those_of_a_weighted_regression():
    fit, rows = ox.cca(Y, ENV[:, 1:], covariates=ENV[:, :1]), chi_square(Y)[1]
    design = np.sqrt(rows)[:, None] * np.column_stack([np.ones(24), ENV])
    coefficients, squares = np.linalg.lstsq(design, np.sqrt(rows)[:, None] * fit.scores("sites"))[
        :2
    ]
    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), squares / (24 - 5)))
    assert_close(fit.t_ratios(), (coefficients / errors)[2:])


def test_adjusted_r_squared_is_ezekiels():
    def adjusted(env):
        return 1 - (1 - ox.cca(Y, env).r_squared) * 23 / (23 - env.shape[1])

    assert_close(ox.cca(Y, ENV).adjusted_r_squared, adjusted(ENV))
    partial = ox.cca(Y, ENV[:, 1:], covariates=ENV[:, :1])
    assert_close(partial.adjusted_r_squared, adjusted(ENV) - adjusted(ENV[:, :1]))


def test_centroids_are_weighted_means_of_each_level(dune):
    fit = ox.cca(dune.community, dune.env, "A1 + management")
    weights, levels = fit.site_weights, dune.env["management"]
    expected = (
        fit.scores("sites")
        .mul(weights, axis=0)
        .groupby(levels)
        .sum()
        .div(weights.groupby(levels).sum(), axis=0)
    )
    assert list(fit.scores("env_centroids").index) == [
        f"management.{level}" for level in expected.index
    ]
    assert_close(fit.scores("env_centroids"), expected)


def test_fitted_values_run_from_independence_to_the_data():
    fit = ox.ca(Y)
    assert_close(fit.fitted(), Y)
    assert_close(fit.fitted(0), np.outer(Y.sum(axis=1), Y.sum(axis=0)) / Y.sum())
    assert_close(ox.cca(Y, ENV, n_axes=2).fitted(), ox.cca(Y, ENV).fitted(2))


@pytest.mark.parametrize("equal", [False, True])
@pytest.mark.parametrize("scaling", ["sites", "symmetric"])
def test_the_fits_own_rows_get_their_own_scores_as_new_ones(aravo, scaling, equal):
    community, env, traits = aravo.community, aravo.env, aravo.traits
    formulas = {
        "env_formula": "poly(Snow, 2) + Form + Condition(scale(Slope))",
        "trait_formula": "log(SLA) + Seed + Condition(Height)",
    }
    fit = ox.dc_ca(community, env, traits, equal_site_weights=equal, **formulas)
    sites, species = community.index[[9, 2, 40]], community.columns[[30, 4]]
    new = {
        "sites": fit.predict_scores(
            "sites", community.loc[sites].iloc[:, ::-1], scaling, variables=env.loc[sites[::-1]]
        ),
        "species": fit.predict_scores(
            "species", community[species], scaling, variables=traits.loc[species]
        ),
        "sites_lc": fit.predict_scores("sites_lc", env.loc[sites], scaling),
        "species_lc": fit.predict_scores("species_lc", traits.loc[species], scaling),
    }
    for kind, scores in new.items():
        assert_close(scores, fit.scores(kind, scaling).loc[scores.index])
    assert_close(
        fit.predict(env.loc[sites]).mul(community.sum(axis=1)[sites], axis=0),
        fit.fitted().loc[sites],
    )
    ratios = fit.predict(env.loc[sites]) / fit.species_weights
    assert_close(fit.predict_ratios(env.loc[sites], traits.loc[species]), ratios[species])
    with pytest.raises(ox.InputError, match="covariates"):
        fit.predict_scores("sites", community)


def test_predicted_means_are_the_regression_of_the_observed_ones():
    fit, (_, rows, columns) = ox.dc_ca(Y, ENV, TRAITS), chi_square(Y)
    for predicted, means, weights, variables in (
        (fit.predict_community_weighted_means(ENV), fit.community_weighted_means(), rows, ENV),
        (
            fit.predict_species_niche_centroids(TRAITS),
            fit.species_niche_centroids(),
            columns,
            TRAITS,
        ),
    ):
        root = np.sqrt(weights)[:, None]
        assert_close(predicted, projector(weights, variables) @ (root * means) / root)


def test_an_unseen_level_is_named(dune):
    with pytest.raises(ox.InputError, match="'management' has the level 'organic'"):
        ox.cca(dune.community, dune.env).predict(dune.env.assign(management="organic"))


def test_covariates_can_be_a_condition_a_table_or_names(dune):
    expected = ox.cca(dune.community, dune.env, "A1 + moisture + Condition(use)")
    for fit in (
        ox.cca(dune.community, dune.env[["A1", "moisture"]], covariates=dune.env[["use"]][::-1]),
        ox.cca(dune.community, dune.env, "A1 + moisture", covariates=["use"]),
        ox.cca(dune.community, dune.env[["A1", "use", "moisture"]], covariates="use"),
    ):
        assert_close(fit.scores("sites"), expected.scores("sites"))
        assert_close(fit.predict(dune.env), expected.predict(dune.env))


def test_covariates_alone_give_a_partial_ca(dune):
    partial = ox.cca(dune.community, dune.env, "Condition(A1)")
    assert_same_axes(
        partial.scores("sites"), ox.cca(dune.community, dune.env, "A1").residual().scores("sites")
    )


def test_the_species_that_contributes_most_is_positive():
    fit = ox.cca(Y, ENV)
    assert (fit.scores("species")[fit.contributions("species").argmax(axis=0), range(4)] > 0).all()


def test_a_fit_is_immutable_picklable_and_readable(dune, backend):
    fit = ox.cca(dune.community, dune.env, "log(A1) + use", backend=backend)
    with pytest.raises(AttributeError):
        fit.eigenvalues = 0
    copy = pickle.loads(pickle.dumps(fit))
    assert_close(copy.predict(dune.env), fit.predict(dune.env))
    assert repr(copy) == repr(fit)
    assert "log(A1) + use" in repr(fit)
    assert f"{host(fit.eigenvalues)[0]:.4g}" in repr(fit)


def test_changing_a_result_does_not_change_the_fit():
    fit = ox.cca(Y, ENV)
    before = fit.scores("sites")
    for array in (fit.eigenvalues, fit.site_weights, fit.scores("sites_lc")):
        array[...] = 0
    assert_close(fit.scores("sites"), before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ox.cca(Y, ENV, n_axes=5), "at most 4 axes"),
        (lambda: ox.ca(Y, n_axes=0), "at least 1"),
        (lambda: ox.ca(Y).scores("env"), "kind must be one of"),
        (lambda: ox.ca(Y).scores("sites", 2), "scaling must be one of"),
        (lambda: ox.ca(Y).scores("sites", alpha=2), "alpha must be"),
        (lambda: ox.dc_ca(Y, ENV, TRAITS, algorithm="power"), "algorithm must be"),
        (lambda: ox.ca(np.ones((4, 5))), "no axis"),
        (lambda: ox.cca(Y, np.ones(24)), "constant"),
    ],
)
def test_unusable_requests(call, message):
    with pytest.raises(ox.InputError, match=message):
        call()
