"""Tests in space and on a tree, by Moran spectral randomisation."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import ordination_xp as ox
from bench import scenarios
from ordination_xp.inference.testing import reference
from ordination_xp.inference.testing.kernels import spectral
from ordination_xp.permutations import neighbours
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
RNG = np.random.default_rng(0)
Y, ENV = scenarios.in_space(RNG, sites=30, species=12, effect=0.3)
ENV = ENV.assign(other=RNG.normal(size=30), kind=list("abc") * 10)
Y, ENV = (table.rename(index="site{}".format) for table in (Y, ENV))
PLACES = ENV[["east", "north"]]
OTHER = Y.sample(frac=1, axis=1, random_state=1).iloc[:, :8] + RNG.poisson(2, (30, 8))
TRAITS = pd.DataFrame(RNG.normal(size=(Y.shape[1], 2)), Y.columns, ["t", "u"])
FIT = ox.cca(Y, ENV, "soil + Condition(other)")


def in_space(fit=FIT, space=PLACES, count=49, **options):
    return ox.permutation_test(fit, count, design=ox.Design(space=space), seed=1, **options)


def tree_of(newick, folder):
    (folder / "tree.nwk").write_text(newick)
    return ox.read_tree(folder / "tree.nwk")


@pytest.mark.parametrize("names", [["soil"], ["soil", "kind"]])
def test_the_kernel_gives_the_statistic_of_the_reference(monkeypatch, names):
    drawn, statistics = [], spectral.SpectralRegression.statistics

    def noting(self, signs):
        drawn.append(np.asarray(signs))
        return statistics(self, signs)

    monkeypatch.setattr(spectral.SpectralRegression, "statistics", noting)
    test = in_space(ox.cca(Y, ENV[names], covariates=ENV[["other"]]), count=5)
    response, weights = reference.chi_square_residuals(Y.to_numpy(float))
    predictors = pd.get_dummies(ENV[names], drop_first=True).to_numpy(float)
    covariates = np.column_stack([np.ones(30), PLACES, ENV["other"]])

    def statistic(signs):
        apart = squareform(pdist(PLACES))
        return reference.spectral_statistic(
            response, weights, predictors, covariates, apart, signs[: 30 - 4]
        )

    signs = next(batch for batch in drawn if len(batch) == 5)
    expected = np.array([statistic(one) for one in signs]) / statistic(np.ones(30))
    assert_close(test.null[:, 0] / test.statistic[0], expected)


FORMS = {
    "CCA": lambda **place: in_space(ox.cca(Y, ENV, "soil + kind", **place), by="type2"),
    "axes": lambda **place: in_space(ox.rda(Y, ENV, "soil + kind", **place), by="axis"),
    "species": lambda **place: in_space(ox.cca(Y, ENV, "soil", **place), by="species"),
    "pairs": lambda **place: in_space(ox.cca(Y, ENV, "kind", **place), by="pairs"),
    "dbRDA": lambda **place: in_space(ox.dbrda(ox.distances(Y), ENV, "kind", **place)),
    "dc-CA": lambda **place: in_space(ox.dc_ca(Y, ENV[["soil"]], TRAITS, **place)),
    "CO-CA": lambda **place: in_space(ox.coca(Y, OTHER, n_axes=1, **place)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_backend_draws_the_same_null(backend, form):
    ours, theirs = FORMS[form](), FORMS[form](backend=backend, dtype="float64")
    assert_close(theirs.statistic, ours.statistic)
    np.testing.assert_array_equal(theirs.p_value, ours.p_value)


def test_the_size_of_a_batch_changes_nothing():
    assert_close(in_space(batch_size=7).null, in_space().null, 1e-12)


@pytest.mark.parametrize(
    "space",
    [
        ["east", "north"],
        PLACES[::-1],
        PLACES.to_numpy(),
        1000 * PLACES[["north", "east"]] + 5e6,
        pd.DataFrame(squareform(pdist(PLACES)), Y.index, Y.index).iloc[::-1, ::-1],
    ],
    ids=["columns", "in another order", "an array", "other units", "distances"],
)
def test_every_way_to_give_the_places_is_the_same_test(space):
    assert_close(in_space(space=space).null, in_space().null, 1e-6)


@pytest.mark.parametrize("repeats", [1, 3], ids=["a regular grid", "repeated places"])
def test_tied_eigenvectors_do_not_depend_on_rounding(repeats):
    """Rounding error, as another BLAS has it, turns tied eigenvectors at will."""
    cells = np.arange(36) // repeats
    grid = np.column_stack(np.divmod(cells, 6 if repeats == 1 else 4)).astype(float)
    y, env = scenarios.in_space(np.random.default_rng(1), sites=36, species=10)
    turn = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    fit = ox.cca(y, env, "soil")
    assert_close(in_space(fit, grid @ turn).null, in_space(fit, grid).null, 1e-6)


def test_degrees_are_measured_on_the_sphere():
    """These sites straddle the date line, where the plain distances of degrees are far out."""
    latitude, longitude = 60 + 20 * PLACES["north"], (170 + 40 * PLACES["east"] + 180) % 360 - 180
    a, b = np.radians([latitude, longitude])
    haversine = np.sin((a[:, None] - a) / 2) ** 2
    haversine += np.outer(np.cos(a), np.cos(a)) * np.sin((b[:, None] - b) / 2) ** 2
    kilometres = 2 * 6371 * np.arcsin(np.sqrt(haversine))
    degrees = pd.DataFrame({"decimalLongitude": longitude, "decimalLatitude": latitude})
    assert_close(in_space(space=degrees).null, in_space(space=kilometres).null, 1e-6)


def test_a_test_in_space_is_saved_and_resumed(tmp_path):
    test = in_space(checkpoint=tmp_path / "run", batch_size=10)
    np.testing.assert_array_equal(in_space(checkpoint=tmp_path / "run").null, test.null)
    ox.save(test, tmp_path / "test.ox")
    assert str(ox.load(tmp_path / "test.ox")) == str(test)
    with pytest.raises(ox.InputError, match="checkpoint"):
        in_space(space=PLACES.assign(east=PLACES["east"] ** 2), checkpoint=tmp_path / "run")


def test_a_shared_linear_trend_is_no_finding():
    def p_value(seed):
        rng = np.random.default_rng(seed)
        places = rng.random((40, 2))
        shift = np.outer(places[:, 0] - 0.5, 3 * rng.normal(size=20))
        y = scenarios.counts(rng, scenarios.expected(rng, np.full(40, 10.0), shift), 3.0)
        fit = ox.cca(y, places[:, :1] + 0.1 * rng.normal(size=(40, 1)))
        return in_space(fit, places, 99).p_value[0]

    assert np.mean([p_value(seed) <= 0.05 for seed in range(40)]) < 0.15


def test_level_and_power_in_space():
    def is_found(seed, **how):
        y, env = scenarios.in_space(np.random.default_rng(seed), **how)
        design = ox.Design(space=env[["east", "north"]])
        test = ox.permutation_test(ox.cca(y, env, "soil"), 99, design=design, seed=seed)
        return test.p_value[0] <= 0.05

    assert np.mean([is_found(seed) for seed in range(60)]) < 0.15
    assert np.mean([is_found(seed, effect=0.5) for seed in range(20)]) > 0.6


def test_level_and_power_on_a_tree(tmp_path):
    def is_found(seed, **how):
        y, env, traits, newick = scenarios.on_a_tree(np.random.default_rng(seed), **how)
        design = ox.Design(tree=tree_of(newick, tmp_path))
        test = ox.permutation_test(ox.dc_ca(y, env, traits), 99, species_design=design, seed=seed)
        return test.p_value[0] <= 0.05

    assert np.mean([is_found(seed) for seed in range(60)]) < 0.15
    assert np.mean([is_found(seed, effect=0.6) for seed in range(20)]) > 0.6


def test_a_tree_of_hosts_may_have_spare_tips_but_no_missing_ones(tmp_path):
    newick, _ = scenarios.random_tree(np.random.default_rng(2), list(Y.index))
    pruned = ox.Design(tree=tree_of(newick, tmp_path))
    larger = ox.Design(tree=tree_of(f"({newick[:-1]}:1,(spare:1,idle:2):1);", tmp_path))
    nulls = [ox.permutation_test(FIT, 19, design=one, seed=1).null for one in (pruned, larger)]
    assert_close(*nulls)
    lacking = ox.Design(tree=tree_of(newick.replace("site17:", "x:"), tmp_path))
    with pytest.raises(ox.InputError, match="site17"):
        ox.permutation_test(FIT, 19, design=lacking)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: in_space(space=PLACES[:-1]), "site29"),
        (lambda: in_space(space=0 * PLACES), "one place"),
        (lambda: in_space(space=PLACES.mask(PLACES > 0.9)), "missing"),
        (lambda: in_space(space=400 * PLACES.set_axis(["lat", "lon"], axis=1)), "degrees"),
        (lambda: in_space(scheme="robust"), "robust"),
        (lambda: in_space(ox.cca(Y, ENV, "soil", ridge=0.5)), "ridge"),
        (lambda: in_space(ox.cca(Y[:8].loc[:, Y[:8].any()], ENV[:8], "soil")), "at least 10"),
        (lambda: in_space(ox.coca(Y, OTHER, covariates=ENV[["kind"]])), "covariates"),
        (lambda: in_space(ox.coca(Y, OTHER), n_axes=2), "only the first axis"),
        (lambda: ox.Design(space=PLACES, blocks=ENV["kind"]), "blocks"),
    ],
)
def test_what_cannot_be_tested_is_refused_with_its_reason(call, message):
    with pytest.raises(ox.InputError, match=message):
        call()


def test_too_many_sites_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(neighbours, "MOST_ROWS", 20)
    with pytest.raises(ox.InputError, match="at most 20 sites"):
        in_space()
