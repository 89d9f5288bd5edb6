"""CO-CA, detrended by polynomials."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ordination_xp as ox
from bench.extensions import long_gradient
from tests.support import assert_close, assert_same_axes, coca_table, survey

Y, X = survey(sites=40)[0], survey(1, sites=40, species=18)[0]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, 3), st.sampled_from(["predictive", "symmetric"]))
def test_later_axes_are_free_of_the_powers_of_earlier_ones(seed, degree, method):
    y, x = survey(seed, sites=40)[0], survey(seed + 1, sites=40, species=18)[0]
    fit = ox.coca(y, x, method=method, n_axes=3, detrend=degree)
    plain = ox.coca(y, x, method=method, n_axes=1)
    for kind in ("response_sites", "predictor_sites"):
        scores = fit.scores(kind)
        assert_close(scores[:, :1], plain.scores(kind))
        scores = scores / np.sqrt(fit.site_weights @ scores**2)
        for exponent in range(degree + 1):
            products = (fit.site_weights * scores.T**exponent) @ scores
            assert np.abs(np.triu(products, 1)).max() < 1e-8


def test_the_second_axis_is_the_best_under_its_constraints():
    fit = ox.coca(Y, X, method="symmetric", n_axes=2, detrend=2)
    free = []
    for counts, role in ((Y, "response"), (X, "predictor")):
        table, first = coca_table(counts, fit.site_weights), fit.scores(f"{role}_sites")[:, :1]
        powers = table.T @ (np.sqrt(fit.site_weights)[:, None] * first ** [0, 1, 2])
        free.append(table - table @ powers @ np.linalg.pinv(powers, 1e-10))
    assert_close(fit.eigenvalues[1], np.linalg.norm(free[0].T @ free[1], 2) ** 2)


def test_the_arch_goes_and_the_second_gradient_appears():
    y, x, gradients = long_gradient(np.random.default_rng(1))
    plain, detrended = (ox.coca(y, x, detrend=d).scores("predictor_sites")[:, 1] for d in (0, 3))
    assert abs(np.corrcoef(plain, gradients[:, 0] ** 2)[0, 1]) > 0.8
    assert abs(np.corrcoef(detrended, gradients[:, 1])[0, 1]) > 0.8


def test_cross_validation_is_refitting_and_predicting():
    fit = ox.coca(Y, X, n_axes=3, detrend=2)
    result = ox.cross_validate(fit, folds=4, seed=1, n_axes=2)
    press = np.zeros(2)
    for out in np.c_[:4] == result.folds:
        own = ox.coca(Y[~out], X[~out], n_axes=2, detrend=2)
        shares = Y[~out].sum(axis=0) / Y[~out].sum()
        for k in range(2):
            misses = Y[out] / Y[out].sum(axis=1, keepdims=True) - own.predict(X[out], n_axes=k + 1)
            press[k] += fit.site_weights[out] @ misses**2 @ (1 / shares)
    assert_close(result.press, press)


@pytest.mark.filterwarnings("ignore:The best number of axes")
def test_every_backend_agrees(on):
    fit, plain = (ox.coca(put(Y), put(X), n_axes=2, detrend=2) for put in (on, np.asarray))
    assert_same_axes(fit.scores("response_sites"), plain.scores("response_sites"), on.tolerance)
    assert_close(*(ox.cross_validate(f, folds=3, seed=1).press for f in (fit, plain)), on.tolerance)


def test_only_the_first_axis_has_a_test():
    fit = ox.coca(Y, X, detrend=2)
    ours, plain = (ox.permutation_test(f, 99, n_axes=1, seed=1) for f in (fit, ox.coca(Y, X)))
    assert_close(ours.null, plain.null)
    with pytest.raises(ox.InputError, match="first axis"):
        ox.permutation_test(fit, n_axes=2)
