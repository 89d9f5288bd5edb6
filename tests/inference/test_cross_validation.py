"""Batched folds against one plain refit each."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ordination_xp as ox
from tests.support import assert_close, coca_table, host, plain_simpls, survey

Y, ENV, _ = survey(species=36)
X = survey(1, species=40)[0]


def plain_errors(response, predictor_table, folds, n_axes):
    """Return squared errors (1 + axes, sites, species)."""
    weights, errors = response.sum(axis=1) / response.sum(), np.empty((n_axes + 1, *response.shape))
    for fold in np.unique(folds):
        training = folds != fold
        x, y = predictor_table(weights, training), coca_table(response, weights, training)
        directions, loadings = plain_simpls(x[training], y[training], n_axes)
        for count in range(n_axes + 1):
            errors[count, ~training] = (y - x @ directions[:, :count] @ loadings[:, :count].T)[
                ~training
            ] ** 2
    return errors


def check(cv, errors, tolerance=1e-8):
    assert_close(cv.site_errors, errors[1:].sum(axis=2).T, tolerance)
    assert_close(cv.species_errors, errors[1:].sum(axis=1).T, tolerance)
    total = host(cv.press) / (1 - host(cv.fit_percent) / 100)
    assert_close(total, np.full(len(errors) - 1, errors[0].sum()), tolerance)
    assert cv.best_n_axes == errors[1:].sum(axis=(1, 2)).argmin() + 1


def check_coca(response, predictor, n_axes, put=np.asarray, tolerance=1e-8, **options):
    cv = ox.cross_validate(ox.coca(put(response), put(predictor), n_axes=n_axes), **options)
    check(
        cv,
        plain_errors(
            response, lambda *how: coca_table(predictor, *how), np.array(cv.folds), n_axes
        ),
        tolerance,
    )
    return cv


def test_leave_one_out_on_every_backend(on):
    assert on.holds(check_coca(Y, X, 2, on, on.tolerance, batch_size=10).fit_percent)


@given(st.integers(0, 10_000), st.sampled_from([8, 40]), st.sampled_from([9, 45]))
@pytest.mark.filterwarnings("ignore:The best number of axes", "ignore:The cross-validated fit")
def test_leave_one_out_with_species_that_occur_once(seed, responses, predictors):
    response, predictor = (
        survey(seed, species=responses)[0],
        survey(seed + 1, species=predictors)[0],
    )
    check_coca(
        np.hstack([response, np.eye(24)[:, :3]]), np.hstack([predictor, 2 * np.eye(24)[:, 2:6]]), 3
    )


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
@pytest.mark.filterwarnings("ignore:The best number of axes")
def test_leave_one_out_with_nearly_equal_singular_values(gap):
    # On a ring the axes come in equal pairs. Leaving out a featureless site does not part them.
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    ring = np.exp(2 * np.cos(np.subtract.outer(angles, angles))) * (
        1 + gap * np.outer(np.cos(angles), np.cos(angles))
    )
    table = np.vstack([ring, np.ones((4, 40))])
    eigenvalues = ox.coca(table, table**2, n_axes=2).eigenvalues
    assert 0 < 1 - eigenvalues[1] / eigenvalues[0] < 10 * gap
    check_coca(table, table**2, 4)


def test_random_and_grouped_folds():
    cv = check_coca(Y, X, 3, folds=5, seed=1)
    assert sorted(np.bincount(cv.folds)) == [4, 5, 5, 5, 5]
    assert ox.cross_validate(ox.coca(Y, X), folds=5, seed=1).folds == cv.folds
    groups = np.arange(24) // 4
    assert check_coca(Y, X, 3, groups=groups).folds == tuple(groups)
    assert (
        len(
            set(zip(groups, check_coca(Y, X, 3, groups=groups, folds=2, seed=1).folds, strict=True))
        )
        == 6
    )


def test_a_fold_that_holds_fewer_axes_gains_nothing_from_more():
    cv = ox.cross_validate(ox.coca(Y, X, n_axes=23))
    assert cv.press[-1] == cv.press[-2]


def test_cca_pls_standardises_in_each_fold():
    def standardised(weights, training):
        centred = ENV - np.average(ENV[training], axis=0, weights=weights[training])
        return (
            np.sqrt(weights)[:, None]
            * centred
            / np.sqrt(weights[training] @ centred[training] ** 2)
        )

    check(ox.cross_validate(ox.cca_pls(Y, ENV)), plain_errors(Y, standardised, np.arange(24), 3))


def test_cca_is_refitted_in_each_fold(on):
    errors = np.empty((24, 3))
    for site in range(24):
        refit = ox.cca(np.delete(Y, site, 0), np.delete(ENV, site, 0))
        for count in (1, 2, 3):
            miss = Y[site] / Y[site].sum() - refit.predict(ENV[[site]], n_axes=count)[0]
            errors[site, count - 1] = (
                Y[site].sum() / Y.sum() * (miss**2 / refit.species_weights).sum()
            )
    assert_close(ox.cross_validate(ox.cca(on(Y), on(ENV))).site_errors, errors, on.tolerance)


def test_a_level_that_only_the_left_out_sites_have(dune):
    fit = ox.cca(dune.community, dune.env, "management")
    assert_close(
        ox.cross_validate(fit, groups="management").press[2],
        ox.cross_validate(fit, groups="management").press[1],
    )


@pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (ox.wa, {}),
        (ox.wa, {"deshrinking": "classical"}),
        (ox.wa, {"deshrinking": None}),
        (ox.wa_pls, {"n_axes": 3}),
    ],
)
def test_calibration_is_refitted_in_each_fold(dune, method, options):
    community, env = dune.community, dune.env[["A1", "moisture"] if method is ox.wa else ["A1"]]
    refits = [
        method(community.drop(site), env.drop(site), **options).predict(community.loc[[site]])
        for site in env.index
    ]
    cv = ox.cross_validate(method(community, env, **options))
    assert_close(cv.predictions(options.get("n_axes")), np.vstack(refits))
    assert_close(cv.rmsep.iloc[-1], ((np.vstack(refits) - env) ** 2).mean() ** 0.5)
    assert "rmsep_A1" in repr(cv)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (ox.ca(Y), {}, "takes a fit from"),
        (ox.coca(Y, X, method="symmetric"), {}, "predictive"),
        (ox.cca(Y, ENV[:, :2], covariates=ENV[:, 2]), {}, "partial"),
        (ox.coca(Y, X), {"folds": 25}, "24 sites"),
        (ox.coca(Y, X), {"folds": 1}, "at least 2"),
        (ox.coca(Y, X), {"groups": np.zeros(24)}, "at least 2 sites"),
        (ox.coca(Y, X), {"n_axes": 30}, "at most 23"),
    ],
)
def test_unusable_requests(fit, options, message):
    with pytest.raises(ox.InputError, match=message):
        ox.cross_validate(fit, **options)
