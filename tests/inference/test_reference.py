"""Every fast kernel gives the numbers of `testing.reference`, which follows the papers."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ordination_xp as ox
from ordination_xp.inference.testing import reference
from ordination_xp.inference.testing.kernels import (
    factor_levels,
    regression,
    responses,
    robust,
    shared_products,
    single_precision,
    site_variances,
)
from ordination_xp.permutations.generators import SignFlipGenerator, signs_of
from tests.inference.test_fast_forms import ENV, WIDE
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
N = len(WIDE)
X, Z, NONE = ENV[:, 1:], ENV[:, :1], ENV[:, :0]
ORDERS = ox.draw_permutations(N, 3, seed=0)
NARROW = WIDE[:, np.argsort(-WIDE.sum(axis=0))[:8]] + 1
KERNELS = (
    regression.MovingResponse,
    regression.MovingPredictors,
    regression.RebuiltPredictors,
    responses.Columns,
    responses.HalfGram,
    factor_levels.FactorLevels,
    factor_levels.GroupSums,
    shared_products.AxisStatistics,
    shared_products.SelectionProducts,
    single_precision.SinglePrecisionStatistics,
    robust.StoredForm,
    robust.FactoredForm,
    robust.BlockwiseForm,
)


@pytest.fixture
def built(monkeypatch):
    """The classes of the kernels, and of their parts, that the tests of the library were given."""
    classes = set()
    for cls in KERNELS:

        def noting(self, *arguments, make=cls.__init__, **keywords):
            classes.add(type(self))
            make(self, *arguments, **keywords)

        monkeypatch.setattr(cls, "__init__", noting)
    return classes


@pytest.fixture
def drawn(monkeypatch):
    """The last batch of orders and signs that a test drew for its subjects or sites."""
    batches = []

    def noting(self, *arguments, draw=SignFlipGenerator.draw):
        batches.append(draw(self, *arguments))
        return batches[-1]

    monkeypatch.setattr(SignFlipGenerator, "draw", noting)
    return lambda count: [batch for batch in batches if len(batch) == count][-1]


def fits(abundances, predictors, covariates, orders=ORDERS):
    response, weights = reference.chi_square_residuals(abundances)
    for order in orders:
        moved = reference.permuted(predictors, covariates, weights, order)
        yield reference.fitted_values(response, moved, covariates, weights)


@pytest.mark.parametrize(
    ("abundances", "count", "kernels"),
    [
        (NARROW, 3, {regression.MovingResponse}),
        (WIDE, 3, {regression.MovingPredictors, responses.Columns}),
        (WIDE, 400, {regression.MovingPredictors, responses.HalfGram}),
    ],
    ids=["narrow", "wide", "wide, many permutations"],
)
@pytest.mark.parametrize("given", [np.asarray, sparse.csr_array])
def test_a_partial_cca(built, abundances, count, kernels, given):
    fit = ox.cca(given(abundances), X, covariates=Z)
    test = ox.permutation_test(fit, np.resize(ORDERS, (count, N)), scheme="weighted")
    assert built == kernels or given is sparse.csr_array
    assert_close(
        test.null[:3, 0], [reference.fitted_inertia(one) for one in fits(abundances, X, Z)]
    )


def test_successive_axes(built):
    fit = ox.cca(WIDE, X, covariates=Z)
    null, scores = ox.permutation_test(fit, ORDERS, by="axis").null, fit.scores("sites_lc")
    assert shared_products.AxisStatistics in built
    for axis in range(3):
        each = fits(WIDE, scores[:, axis:], np.hstack([Z, scores[:, :axis]]))
        assert_close(null[:, axis], [reference.first_eigenvalue(one) for one in each])


@pytest.mark.parametrize("abundances", [NARROW, WIDE], ids=["narrow", "wide"])
def test_each_species(abundances):
    orders = ox.draw_permutations(N, 19, seed=1)
    test = ox.permutation_test(ox.cca(abundances, X, covariates=Z), orders, by="species")
    observed, *null = ((one**2).sum(axis=0) for one in fits(abundances, X, Z, [range(N), *orders]))
    expected = [reference.p_value(*pair) for pair in zip(observed, np.transpose(null), strict=True)]
    assert_close(test.p_value, expected)


def test_a_factor_of_many_levels(built):
    codes, distances = np.arange(N) % 45, ox.distances(WIDE)
    orders, env = np.resize(ORDERS, (100, N)), {"f": codes.astype(str)}
    null = ox.permanova(distances, env, None, orders, scheme="weighted").null[:3, 0]
    assert built == {factor_levels.FactorLevels}
    gower, columns = reference.gower_matrix(distances), np.eye(45)[codes]
    assert_close(
        null, [reference.fitted_inertia_of_distances(gower, columns[o], NONE) for o in ORDERS]
    )


@pytest.mark.parametrize("n_levels", [3, 30])
def test_a_factor_by_sums_within_its_levels(built, n_levels):
    pytest.importorskip("ordination_xp_backends.numba_loops")
    rng = np.random.default_rng(n_levels)
    codes, distances = rng.integers(n_levels, size=500), ox.distances(rng.poisson(2, (500, 20)))
    orders = ox.draw_permutations(500, 200, seed=0)
    null = ox.permanova(distances, {"f": codes.astype(str)}, None, orders, scheme="weighted").null
    assert built == {factor_levels.GroupSums}
    gower, columns = reference.gower_matrix(distances), np.eye(n_levels)[codes]
    expected = [
        reference.fitted_inertia_of_distances(gower, columns[order], columns[:, :0])
        for order in orders[:3]
    ]
    assert_close(null[:3, 0], expected)


@pytest.mark.parametrize("scheme", ["paper", "weighted"])
def test_the_first_axis_of_a_coca_by_permutation(scheme):
    fit = ox.coca(NARROW[:30], WIDE[:30, :200] + 0.1, n_axes=1)
    orders = ox.draw_permutations(30, 5, seed=0)
    test = ox.permutation_test(fit, orders, scheme=scheme)
    predictor, response = (table.dense() for table in fit.pair.tables())
    weights = fit.pair.site_weights
    constant = np.sqrt(weights)[:, None]

    def ratio(order):
        if scheme == "paper":
            return reference.coca_ratio(predictor[order], response, constant[:, :0])
        moved = reference.permuted_profiles(predictor, weights, order)
        return reference.coca_ratio(moved, response, constant)

    observed, *null = map(ratio, [np.arange(30), *orders])
    assert_close(test.null[:, 0] / test.statistic[0], np.array(null) / observed)


def test_single_precision(built):
    abundances, orders = WIDE[:100, :150] + 1, ox.draw_permutations(100, 500, seed=2)
    fit = ox.cca(abundances, X[:100], covariates=Z[:100])
    test = ox.permutation_test(fit, orders, keep_null=False)
    assert single_precision.SinglePrecisionStatistics in built
    each = fits(abundances, X[:100], Z[:100], [range(100), *orders])
    observed, *null = (reference.fitted_inertia(one) for one in each)
    assert test.p_value[0] == pytest.approx(reference.p_value(observed, np.array(null)))


def test_the_shared_products_of_a_selection(built):
    orders = ox.draw_permutations(N, 19, seed=3)
    fit = ox.cca(WIDE, pd.DataFrame({"x": X[:, 0], "z": Z[:, 0]}), "x + Condition(z)")
    step = ox.forward_selection(fit, 19, seed=3, alpha=1).to_frame().iloc[0]
    assert shared_products.SelectionProducts in built
    observed, *null = map(reference.fitted_inertia, fits(WIDE, X[:, :1], Z, [range(N), *orders]))
    assert_close(
        step[["inertia", "p"]].to_numpy(float),
        [observed, reference.p_value(observed, np.array(null))],
    )


def test_a_permanova_with_subjects(built, drawn):
    rows = np.flatnonzero(np.arange(60) % 7)  # some visits are missed
    subjects, time = rows // 4, (rows % 4.0)[:, None]
    treated, weights = (subjects % 2.0)[:, None], np.full(len(rows), 1 / len(rows))
    env = pd.DataFrame({"treated": treated[:, 0], "time": time[:, 0]})
    distances = ox.distances(WIDE[rows])
    design = ox.Design(subjects=subjects)
    null = ox.permanova(distances, env, None, 5, by="type2", design=design, seed=1).null
    assert regression.RebuiltPredictors in built

    gower, members = reference.gower_matrix(distances), np.eye(15)[subjects]
    between = np.arange(15.0)[:, None] % 2, np.empty((15, 0)), np.bincount(subjects, weights)
    within = reference.residualised(time, members, weights)
    for draw, actual in zip(drawn(5), null, strict=True):
        moved = reference.permuted_between_subjects(*between, subjects, draw % 15)
        flipped = reference.flipped_within_subjects(
            within, subjects, signs_of(draw[None], weights)[0]
        )
        expected = [
            reference.fitted_inertia_of_distances(gower, moved, time),
            reference.fitted_inertia_of_distances(gower, flipped, time[:, :0]),
        ]
        assert_close(actual, expected)


def test_an_interaction_with_subjects(drawn):
    subjects, time = np.divmod(np.arange(48), 4)
    treated, weights = subjects % 2.0, np.full(48, 1 / 48)
    distances, design = ox.distances(WIDE[:48]), ox.Design(subjects=subjects)
    env = pd.DataFrame({"treated": treated, "time": 1.0 * time})
    test = ox.permanova(distances, env, "treated * time", 5, by="type2", design=design, seed=1)
    gower = reference.gower_matrix(distances)
    between = np.arange(12.0)[:, None] % 2, np.empty((12, 0)), np.bincount(subjects, weights)
    for draw, actual in zip(drawn(5), test.null[:, 2], strict=True):
        moved = reference.permuted_between_subjects(*between, subjects, draw % 12)
        term = reference.permuted_interaction(moved, time[:, None] - 1.5)
        assert_close(actual, reference.fitted_inertia_of_distances(gower, term, env.to_numpy()))


@pytest.mark.parametrize("n", [30, 31])
def test_a_real_later_axis_of_a_series_is_found_whatever_its_length(n):
    rng = np.random.default_rng(0)
    gradients = rng.normal(size=(n, 2)) * [1, 0.5]
    tables = (rng.poisson(20 * np.exp(gradients @ rng.normal(size=(2, 25)) / 2)) for _ in range(2))
    design = ox.Design(within="series")
    test = ox.permutation_test(ox.coca(*tables, n_axes=2), design=design, scheme="weighted")
    assert test.p_value[1] < 0.2
    assert len(np.unique(test.null[:, 1].round(9))) > n / 2


def weighted_profiles(abundances, weights):
    profiles = abundances / abundances.sum(axis=1, keepdims=True)
    mean = np.average(profiles, axis=0, weights=1 / site_variances.variances(abundances))
    return np.sqrt(weights)[:, None] * (profiles - mean) / np.sqrt(mean)


def assert_is_robust_test(test, batch, tables, covariates, units, basis=None):
    first, second = (reference.u_centred(table, covariates, units) for table in tables)
    assert_close(test.statistic[0], reference.robust_statistic(first, second))
    expected = [
        reference.flipped_robust_statistic(first, second, covariates, units, signs, basis)
        for signs in signs_of(batch, first)
    ]
    assert_close(test.null[:, 0], expected)


@pytest.mark.parametrize(
    ("most_held", "kernel"), [(1 << 25, robust.StoredForm), (0, robust.BlockwiseForm)]
)
@pytest.mark.parametrize("units", [np.arange(30), np.arange(30) // 2], ids=["sites", "subjects"])
def test_a_robust_coca(built, drawn, monkeypatch, most_held, kernel, units):
    monkeypatch.setattr(robust, "_MOST_HELD", most_held)
    tables = NARROW[:30], WIDE[:30, :200] + 0.1
    design = ox.Design(subjects=units) if units.max() < 29 else None
    test = ox.permutation_test(ox.coca(*tables, n_axes=1), 7, design=design, seed=1)
    assert kernel in built
    weights = np.prod([site_variances.variances(table) for table in tables], axis=0) ** -0.5
    weights = weights / weights.sum()
    profiles = [weighted_profiles(table, weights) for table in tables]
    assert_is_robust_test(test, drawn(7), profiles, np.sqrt(weights)[:, None], units)


@pytest.mark.parametrize(
    ("most_held", "kernel"), [(1 << 25, robust.StoredForm), (0, robust.FactoredForm)]
)
def test_a_robust_partial_cca(built, drawn, monkeypatch, most_held, kernel):
    monkeypatch.setattr(robust, "_MOST_HELD", most_held)
    abundances, x, z = NARROW[:30], X[:30, :1], Z[:30]
    test = ox.permutation_test(ox.cca(abundances, x, covariates=z), 7, scheme="robust", seed=1)
    assert kernel in built
    weights = 1 / site_variances.variances(abundances)
    weights = weights / weights.sum()
    roots = np.sqrt(weights)[:, None]
    basis = roots * reference.residualised(x, z, weights)
    tables = weighted_profiles(abundances, weights), basis / np.linalg.norm(basis)
    assert_is_robust_test(test, drawn(7), tables, np.hstack([roots, roots * z]), np.arange(30))


@pytest.mark.parametrize("most_held", [1 << 25, 0])
@pytest.mark.parametrize("method", ["rda", "dbrda"])
@pytest.mark.parametrize("units", [np.arange(30), np.arange(30) // 2], ids=["sites", "subjects"])
def test_a_robust_rda_or_permanova(drawn, monkeypatch, most_held, method, units):
    monkeypatch.setattr(robust, "_MOST_HELD", most_held)
    abundances, x = WIDE[:30, :200] + 0.1, X[units, :1]
    response = abundances if method == "rda" else ox.distances(abundances, "euclidean")
    design = ox.Design(subjects=units) if units.max() < 29 else None
    fit = getattr(ox, method)(response, x)
    test = ox.permutation_test(fit, 7, scheme="robust", design=design, seed=1)
    basis = (x - x.mean()) / np.linalg.norm(x - x.mean())
    tables = (abundances - abundances.mean(axis=0)) / np.sqrt(30), basis
    assert_is_robust_test(test, drawn(7), tables, np.ones((30, 1)), units, basis)
