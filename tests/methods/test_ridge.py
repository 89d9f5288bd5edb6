"""Ridge CCA and dc-CA, and the cross-validation of dc-CA, against their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ordination_xp as ox
from ordination_xp.core.ridge import PATH, _training, gains
from tests.support import assert_close, assert_same_axes, chi_square, survey

Y, ENV, TRAITS = survey(sites=30, species=20, variables=4, traits=3)


def standardised(values, weights):
    centred = values - weights @ values
    return np.sqrt(weights)[:, None] * centred / np.sqrt(weights @ centred**2)


def hat(values, weights, penalty, training=None):
    """Return the ridge regression that takes the training rows to all rows."""
    x = standardised(values, weights)
    roots = np.sqrt(weights) * (1 if training is None else training)
    own = x * (roots > 0)[:, None] - np.outer(roots, roots @ x) / (roots @ roots)
    own /= roots @ roots
    return x @ np.linalg.solve(own.T @ own * (roots @ roots) + penalty * np.eye(x.shape[1]), own.T)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(0.001, 100), st.floats(0, 100), st.integers(2, 40))
def test_the_fit_is_the_ridge_regression_of_both_sides(seed, first, second, width):
    y, env, traits = survey(seed, variables=width, traits=3)
    table, rows, columns = chi_square(y)
    left, right = hat(env, rows, first), hat(traits, columns, second)
    for fit, other in (
        (ox.cca(y, env, ridge=first), np.eye(15)),
        (ox.dc_ca(y, env, traits, ridge=(first, second)), right),
    ):
        values = np.sort(np.linalg.eigvals(table.T @ left @ table @ other).real)[::-1]
        assert_close(fit.eigenvalues, values[: fit.n_axes], 1e-7)
        shares = (left @ table @ other.T / np.sqrt(np.outer(rows, columns)) + 1) * columns
        assert_close(fit.predict(env), shares, 1e-7)
        assert_close(fit.fitted(), shares * y.sum(axis=1, keepdims=True), 1e-7)
        assert_close(fit.predict_scores("sites_lc", env), fit.scores("sites_lc"), 1e-7)


def test_it_runs_from_the_plain_fit_to_rlq(aravo):
    tables = aravo.community, aravo.env, aravo.traits
    plain, rlq = ox.dc_ca(*tables), ox.rlq(*tables)
    assert type(ox.dc_ca(*tables, ridge=0)) is type(plain)
    slight = ox.dc_ca(*tables, ridge=1e-7)
    for kind in set(plain.kinds) - {"trait_centroids"}:
        assert_close(slight.scores(kind), plain.scores(kind), 1e-3)
    heavy = ox.dc_ca(*tables, ridge=1e7)
    assert_close(heavy.eigenvalues[:3] * 1e14, rlq.eigenvalues[:3], 1e-5)
    assert_close(heavy.axis_correlations[:3], rlq.axis_correlations[:3], 1e-5)


def test_neither_units_nor_the_reference_level_matter(dune):
    other = dune.env.assign(
        A1=1e6 * dune.env["A1"] + 1e7, use=dune.env["use"].astype(str).str[::-1]
    )
    first, second = (ox.cca(dune.community, env, "A1 + use", ridge=1) for env in (dune.env, other))
    assert_close(first.scores("sites_lc"), second.scores("sites_lc"))


def test_covariates_are_not_penalised():
    fit = ox.cca(Y, ENV[:, :2], covariates=ENV[:, 2:], ridge=3)
    assert np.abs((fit.site_weights * ENV[:, 2:].T) @ fit.scores("sites_lc")).max() < 1e-12
    new = fit.predict_scores("sites_lc", ENV[:, :2], covariates=ENV[:, 2:])
    assert_close(new, fit.scores("sites_lc"))


def errors(penalties, site_folds, species_folds):
    """Return the squared errors of predicting each block from the rest, written out."""
    table, rows, columns = chi_square(Y)
    total = 0
    for sites in site_folds:
        for species in species_folds:
            left, right = (
                hat(ENV, rows, penalties[0], sites),
                hat(TRAITS, columns, penalties[1], species),
            )
            block = np.ix_(*(np.flatnonzero(one == one.min()) for one in (sites, species)))
            total += ((table - left @ table @ right.T)[block] ** 2).sum()
    return total


@pytest.mark.parametrize("ridge", [(0, 0), (0.5, 2)])
def test_leaving_out_sites_or_species(ridge):
    fit = ox.dc_ca(Y, ENV, TRAITS, ridge=ridge)
    sites, species = (ox.cross_validate(fit, leave=side) for side in ("sites", "species"))
    assert_close(sites.press[-1], errors(ridge, 1 - np.eye(30), np.ones((1, 20))))
    assert_close(species.press[-1], errors(ridge, np.ones((1, 30)), 1 - np.eye(20)))
    both = ox.cross_validate(fit, seed=1)
    dealt = both.folds, ox.cross_validate(fit, leave="species", folds=5, seed=1).folds
    assert_close(both.press[-1], errors(ridge, *(1.0 * (np.c_[:5] != one) for one in dealt)))
    assert_close(both.by_site[0].sum(), fit.inertia.total)


def test_tuning_takes_the_best_of_the_path():
    fit = ox.dc_ca(Y, ENV, TRAITS, ridge="cv")
    folds = [_training(one)[:, 0] for one in (ENV, TRAITS)]
    literal = np.array([[errors((a, b), *folds) for b in PATH] for a in PATH])
    assert_close(gains(fit.solution.partial, *fit.penalised), fit.inertia.total - literal)
    assert fit.ridge == tuple(PATH[i] for i in np.unravel_index(literal.argmin(), literal.shape))
    assert ox.dc_ca(Y, ENV, TRAITS, ridge=(0.7, "cv")).ridge[0] == 0.7


def test_the_test_of_a_given_penalty_refits_each_permutation():
    orders = np.array([np.random.default_rng(i).permutation(30) for i in range(5)])
    y = Y / Y.sum(axis=1, keepdims=True)
    test = ox.permutation_test(ox.cca(y, ENV, ridge=2), orders)
    assert_close(test.null[:, 0], [ox.cca(y, ENV[i], ridge=2).eigenvalues.sum() for i in orders])


def test_every_backend_agrees(on):
    plain = ox.dc_ca(Y, ENV, TRAITS, ridge="cv")
    fit = ox.dc_ca(on(Y), on(ENV), on(TRAITS), ridge="cv")
    assert on.holds(fit.eigenvalues)
    assert_same_axes(fit.scores("sites_lc"), plain.scores("sites_lc"), on.tolerance)
    assert_close(*(ox.cross_validate(one, seed=1).press for one in (fit, plain)), on.tolerance)
    tests = (ox.cca(put(Y), put(ENV), ridge=1) for put in (on, np.asarray))
    assert_close(*(ox.permutation_test(one, 9, seed=1).null for one in tests), on.tolerance)


def test_what_would_mislead_is_refused(dune):
    tuned, given = (ox.cca(dune.community, dune.env, ridge=value) for value in ("cv", 1))
    for call, text in (
        (lambda: ox.permutation_test(tuned), "tuned on these data"),
        (lambda: ox.permutation_test(given, by="term"), "by"),
        (lambda: ox.forward_selection(given), "without ridge"),
        (lambda: ox.varpart(given, {"a": "A1", "b": "use"}), "least squares"),
        (lambda: given.adjusted_r_squared, "least squares"),
        (lambda: ox.cca(Y, ENV, ridge=-1), "a number from 0"),
        (lambda: ox.cca(Y, ENV, ridge=(1, 1)), "a number from 0"),
        (lambda: ox.cross_validate(given, leave="species"), "Only a dc-CA"),
    ):
        with pytest.raises(ox.InputError, match=text):
            call()


def test_a_fit_is_stored_and_reported(aravo, tmp_path):
    fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits, ridge="cv")
    ox.save(fit, tmp_path / "fit.ox")
    loaded = ox.load(tmp_path / "fit.ox")
    assert repr(loaded) == repr(fit)
    page = ox.report(loaded, tmp_path / "fit.html", tests=ox.cross_validate(fit, seed=1))
    assert "by five-fold cross-validation" in page.read_text("utf-8")


@pytest.mark.parametrize("n_axes", [None, 1])
def test_the_residual_axes_are_those_of_the_table_less_the_penalised_fit(n_axes):
    table, rows, columns = chi_square(Y)
    for fit, other in (
        (ox.cca(Y, ENV, ridge=2, n_axes=n_axes), np.eye(20)),
        (ox.dc_ca(Y, ENV, TRAITS, ridge=(2, 1), n_axes=n_axes), hat(TRAITS, columns, 1)),
    ):
        values = np.linalg.svd(table - hat(ENV, rows, 2) @ table @ other, compute_uv=False) ** 2
        assert_close(fit.residual().eigenvalues, values[:19])
        assert_close(fit.residual().inertia.residual, values.sum())


@pytest.mark.parametrize("scaling", ["sites", "species"])
def test_new_rows_and_columns_fall_on_their_twins(scaling, dune):
    for fit, y in (
        (ox.cca(dune.community, dune.env, ridge=1), dune.community),
        (ox.dc_ca(Y, ENV, TRAITS, ridge=1), Y),
    ):
        for kind in ("sites", "species"):
            assert_close(fit.predict_scores(kind, y, scaling=scaling), fit.scores(kind, scaling))


def test_it_says_which_side_was_tuned():
    text = repr(ox.dc_ca(Y, ENV, TRAITS, ridge=(0.5, "cv")))
    assert "0.5 on the variables and " in text
    assert "on the traits (by five-fold cross-validation)" in text
