"""A CO-CA from which covariates, such as sequencing batches, are removed."""

import numpy as np
import pandas as pd
import pytest

import ordination_xp as ox
from bench import scenarios
from tests.support import assert_close, chi_square, projector

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")


def in_batches(seed, sites=40):
    """Return two communities that share nothing but a batch, and that batch."""
    rng, number = np.random.default_rng(seed), np.arange(sites) % 2
    effort = np.full(sites, 10.0)
    y, x = (
        scenarios.counts(
            rng, scenarios.expected(rng, effort, np.outer(number, rng.normal(size=30))), 3.0
        )
        for _ in range(2)
    )
    return y, x, pd.DataFrame({"batch": np.array(["a", "b"])[number]})


Y, X, BATCH = in_batches(0)


def test_the_axis_of_a_batch_is_removed():
    plain, partial = ox.coca(Y, X, n_axes=1), ox.coca(Y, X, n_axes=1, covariates=BATCH)
    assert partial.eigenvalues[0] < plain.eigenvalues[0] / 10
    assert ox.permutation_test(plain, 999, seed=1).p_value[0] <= 0.002
    assert ox.permutation_test(partial, 999, seed=1).p_value[0] > 0.002


def test_the_eigenvalues_are_those_of_the_residual_tables(on):
    (first, own, _), (second, other, _) = (chi_square(one.to_numpy()) for one in (Y, X))
    weights = own
    is_b = (BATCH["batch"] == "b").to_numpy(float)
    leave = np.eye(40) - projector(weights, is_b)
    first = leave @ first
    second = leave @ (np.sqrt(weights / other)[:, None] * second)
    fit = ox.coca(on(Y), on(X), method="symmetric", n_axes=3, covariates=on(is_b[:, None]))
    expected = np.linalg.svd(first.T @ second, compute_uv=False)[:3] ** 2
    assert_close(fit.eigenvalues, expected, on.tolerance)


def test_no_axis_differs_between_the_batches():
    fit = ox.coca(Y, X, n_axes=3, covariates=BATCH)
    sums = fit.scores("predictor_sites").mul(fit.site_weights, axis=0).groupby(BATCH["batch"]).sum()
    np.testing.assert_allclose(sums, 0, atol=1e-10)


def test_each_fold_removes_the_covariates_anew():
    y, x, batch = (table[:16] for table in (Y + 1, X + 1, BATCH))
    fit = ox.coca(y, x, n_axes=2, covariates=batch)
    validation = ox.cross_validate(fit)
    assert (validation.to_frame()["fit_percent"] < 5).all()
    assert (ox.cross_validate(ox.coca(y, x, n_axes=2)).to_frame()["fit_percent"] > 15).any()


@pytest.mark.parametrize("folds", [None, 4])
def test_the_errors_of_each_fold_are_those_of_a_fit_without_its_sites(folds):
    y, x, batch = (table[:16] for table in (Y + 1, X + 1, BATCH))
    validation = ox.cross_validate(ox.coca(y, x, n_axes=2, covariates=batch), folds=folds, seed=1)
    totals = y.sum(axis=1)
    for fold in set(validation.folds):
        out = np.equal(validation.folds, fold)
        for n_axes in (1, 2):
            refit = ox.coca(y[~out], x[~out], n_axes=n_axes, covariates=batch[~out])
            misses = y[out].div(totals[out], axis=0) - refit.predict(x[out], covariates=batch[out])
            species_weights = y[~out].sum() / totals[~out].sum()
            errors = (misses**2 / species_weights).sum(axis=1) * totals[out] / totals.sum()
            np.testing.assert_allclose(validation.site_errors[n_axes][out], errors, rtol=1e-7)


def test_a_prediction_needs_the_covariates_and_uses_them():
    fit = ox.coca(Y, X, n_axes=1, covariates=BATCH)
    with pytest.raises(ox.InputError, match="covariates"):
        fit.predict(X)
    shares = Y.div(Y.sum(axis=1), axis=0)
    swapped = BATCH.replace({"a": "b", "b": "a"})
    errors = [
        ((fit.predict(X, covariates=one) - shares) ** 2).sum().sum() for one in (BATCH, swapped)
    ]
    assert errors[0] < errors[1] / 2


def test_a_bootstrap_keeps_the_covariates():
    fit = ox.coca(Y, X, n_axes=1, covariates=BATCH)
    plain = ox.coca(Y, X, n_axes=1).eigenvalues[0]
    assert ox.bootstrap(fit, 49, seed=1).interval("eigenvalues").max().max() < plain / 3


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [None, "weighted", "robust"])
def test_batches_give_no_false_positives(scheme):
    def is_found(seed):
        y, x, batch = in_batches(seed)
        fit = ox.coca(y, x, n_axes=1, covariates=batch)
        return ox.permutation_test(fit, 99, seed=seed, scheme=scheme).p_value[0] <= 0.05

    assert np.mean([is_found(seed) for seed in range(200)]) < 0.09
