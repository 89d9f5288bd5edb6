"""Each fast form gives the numbers of one plain regression for each permutation."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ordination_xp as ox
from ordination_xp.inference.testing import candidates
from ordination_xp.inference.testing import counts as test_counts
from ordination_xp.inference.testing.kernels import factor_levels, responses, single_precision
from tests.inference.test_permutation import plain_fits, squares
from tests.support import assert_close, chi_square, survey

RNG = np.random.default_rng(0)
#: Wide and mostly zeros, with some common species.
WIDE = RNG.poisson(RNG.lognormal(-3, 1.5, 1400) * RNG.lognormal(0, 0.5, (200, 1))).astype(float)
WIDE[RNG.integers(200, size=1400), np.arange(1400)] += 1
ENV = RNG.normal(size=(200, 4))
TABLE, WEIGHTS, _ = chi_square(WIDE)
ORDERS = ox.draw_permutations(200, 5, seed=0)


@pytest.fixture
def built(monkeypatch):
    """The names of the forms that tests were given."""
    names = set()

    def watch(cls):
        make = cls.__init__
        monkeypatch.setattr(
            cls, "__init__", lambda *a, **k: names.add(cls.__name__) or make(*a, **k)
        )

    for cls in (
        responses.Columns,
        responses.HalfGram,
        factor_levels.FactorLevels,
        single_precision.SinglePrecisionStatistics,
    ):
        watch(cls)
    return names


@pytest.mark.parametrize("given", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("count", "form"), [(2, "Columns"), (400, "HalfGram")])
def test_the_form_follows_the_cost_and_not_the_input(built, given, count, form):
    orders = np.resize(ORDERS, (count, 200))
    null = ox.permutation_test(ox.cca(given(WIDE), ENV[:, 1:], covariates=ENV[:, 0]), orders).null
    assert built == {form}
    assert_close(
        null[:2, 0], squares(plain_fits(TABLE, WEIGHTS, ENV[:, 1:], [ENV[:, 0]], ORDERS[:2]))
    )


def test_all_axes_share_one_product(on):
    fit = ox.cca(on(WIDE), on(ENV[:, 1:]), covariates=on(ENV[:, 0]))
    null, scores = (
        ox.permutation_test(fit, ORDERS, by="axis").null,
        fit.on_host().scores("sites_lc").to_numpy(float),
    )
    for axis in range(3):
        fits = plain_fits(TABLE, WEIGHTS, scores[:, axis:], [ENV[:, 0], scores[:, :axis]], ORDERS)
        assert_close(null[:, axis], [np.linalg.norm(one, 2) ** 2 for one in fits], on.tolerance)


def test_a_moved_axis_that_falls_on_an_earlier_one_explains_nothing():
    env = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]] * 2)
    noise = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 3)))[0].T
    table = np.column_stack([3 * env[:, 0], env[:, 1], 0.5 * env.prod(axis=1)]) @ noise
    swap = np.array([[0, 2, 1, 3, 4, 6, 5, 7], [0, 1, 3, 2, 4, 5, 7, 6]])
    null = ox.permutation_test(ox.rda(table, env), swap, by="axis").null
    assert_close(null, [[9, 0], [9, 0.25]])


@pytest.mark.parametrize("method", ["cca", "dbrda"])
def test_a_factor_of_many_levels_is_summed_over_its_pairs(on, built, method):
    codes = RNG.permutation(np.arange(200) % 45)
    env, orders = pd.DataFrame({"subject": codes.astype(str)}), np.resize(ORDERS, (100, 200))
    if method == "cca":
        fit, table, weights = ox.cca(on(WIDE), env), TABLE, WEIGHTS
    else:
        fit, weights = ox.dbrda(on(ox.distances(WIDE, "euclidean")), env), np.full(200, 1 / 200)
        table = (WIDE - WIDE.mean(axis=0)) / 200**0.5
    null = ox.permutation_test(fit, orders, scheme="weighted").null[:5, 0]
    assert built == {"FactorLevels"}
    assert_close(
        null, squares(plain_fits(table, weights, np.eye(45)[codes, 1:], [], ORDERS)), on.tolerance
    )


@pytest.mark.parametrize("memory", [None, 400_000])
def test_the_steps_of_a_selection_share_one_product(monkeypatch, backend, memory):
    counts, env, _ = survey(sites=60, species=80, variables=4)
    env = pd.DataFrame(env, columns=list("abcd")).assign(f=list("xyz") * 20)
    fit = ox.cca(counts, env, "a + b + c + f + a:f + Condition(d)", backend=backend)
    shared = ox.forward_selection(fit, 499, alpha=1, seed=1, memory=memory).to_frame()
    monkeypatch.setattr(candidates.KernelChooser, "is_narrow", staticmethod(lambda *_: True))
    pd.testing.assert_frame_equal(
        shared, ox.forward_selection(fit, 499, alpha=1, seed=1).to_frame(), rtol=1e-8
    )


@pytest.mark.parametrize("by", ["margin", "term"])
def test_single_precision_changes_no_p_value(monkeypatch, built, backend, by):
    env = pd.DataFrame(ENV[:, :2], columns=["a", "b"]).assign(rare=np.arange(200) == 0)
    fit, options = (
        ox.cca(WIDE, env, backend=backend),
        {"by": by, "seed": 1, "keep_null": False, "scheme": "weighted"},
    )
    fallbacks = []
    monkeypatch.setattr(
        test_counts.Runner,
        "run",
        lambda self, *a, run=test_counts.Runner.run: (
            fallbacks.append(type(self.job.kernel).__name__) or run(self, *a)
        ),
    )
    fast = ox.permutation_test(fit, 999, **options).to_frame()
    assert fallbacks == ["SinglePrecisionStatistics"]
    monkeypatch.setattr(single_precision, "_FEWEST_PERMUTATIONS", 10**9)
    pd.testing.assert_frame_equal(
        fast, ox.permutation_test(fit, 999, **options).to_frame(), check_exact=True
    )


@pytest.mark.parametrize("count", [99, 999])
def test_a_test_by_axis_stops_at_the_first_that_fails(aravo, river, count):
    for fit in (
        ox.dc_ca(aravo.community, aravo.env, aravo.traits),
        ox.coca(river.caddisflies, river.mayflies),
    ):
        whole, test = (
            ox.permutation_test(fit, count, by="axis", seed=1, stop_at=level)
            for level in (None, 0.05)
        )
        last = (whole.p_value > 0.05).argmax()
        assert 0 < last < fit.n_axes - 1
        assert list(test.to_frame()["tested"]) == [axis <= last for axis in range(fit.n_axes)]
        assert_close(test.p_value[: last + 1], whole.p_value[: last + 1])
        assert_close(test.statistic, whole.statistic)
        assert np.isnan(test.p_value[last + 1 :]).all()
    with pytest.raises(ox.InputError, match="goes with"):
        ox.permutation_test(ox.cca(aravo.community, aravo.env), stop_at=0.05)


@pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
@pytest.mark.parametrize(("dtype", "size", "tolerance"), [("f8", 1e6, 1e-8), ("f4", 3e3, 1e-3)])
def test_what_a_dominant_term_leaves_keeps_its_digits(dtype, size, tolerance):
    noise = np.random.default_rng(1).normal(size=(200, 150))
    y = (noise + size * np.outer(ENV[:, 0], np.eye(150)[0])).astype(dtype)
    fit, exact = ox.rda(y, ENV), y.astype(float) - y.mean(axis=0, dtype=float)

    def fitted(columns, known):
        known = np.linalg.qr(np.column_stack([np.ones(200), known]))[0]
        columns = columns - known @ (known.T @ columns)
        bases = (np.linalg.qr(np.column_stack([known, columns[o]]))[0][:, 2:] for o in ORDERS)
        return np.array([np.linalg.svd(one.T @ exact)[1] ** 2 / 200 for one in bases])

    basis = np.linalg.qr(ENV - ENV.mean(axis=0))[0]
    axes = basis @ np.linalg.svd(basis.T @ exact)[0]
    by_axis, by_term = (ox.permutation_test(fit, ORDERS, by=by).null for by in ("axis", "term"))
    np.testing.assert_allclose(by_axis[:, 1], fitted(axes[:, 1:], axes[:, 0])[:, 0], tolerance)
    np.testing.assert_allclose(by_term[:, 1], fitted(ENV[:, 1:2], ENV[:, 0])[:, 0], tolerance)
    steps = ox.forward_selection(fit, 19, seed=1, alpha=1).steps
    pairs = (np.linalg.qr(ENV[:, [0, k]] - ENV[:, [0, k]].mean(axis=0))[0] for k in (1, 2, 3))
    gains = np.array([((pair[:, 1] @ exact) ** 2).sum() / 200 for pair in pairs])
    assert np.abs(steps["inertia"].iloc[1] / gains - 1).min() < tolerance


@pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
@pytest.mark.parametrize("seed", range(6))
def test_of_equivalent_terms_the_first_is_selected(seed):
    rng = np.random.default_rng(seed)
    sand = rng.uniform(0, 100, 60)
    counts = rng.poisson(np.exp(0.005 * np.outer(sand, rng.normal(size=80))))
    fit = ox.cca(counts, {"sand": sand, "clay": 100 - sand, "x": rng.normal(size=60)})
    assert ox.forward_selection(fit, 99, seed=1).selected[0] == "sand"
