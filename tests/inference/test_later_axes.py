"""CO-CA's default test: the robust scheme, and after the first axis the weighted one too."""

import json

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage

import ordination_xp as ox
from bench import scenarios
from ordination_xp.cli import main
from ordination_xp.inference.testing.later_axes import count_of_second_test
from tests.support import SHARED, assert_close, data

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


def published(name):
    if name == "roadside":
        return np.log1p(data("roadside/beetles.csv")), data("roadside/plants.csv")
    return data("meadows/bryophytes.csv"), data("meadows/vascular.csv")


def two_gradients(seed=0, sites=36):
    rng = np.random.default_rng(seed)
    gradients = rng.normal(size=(sites, 2)) * [0.9, 0.6]
    shifts = (gradients @ rng.normal(size=(2, count)) for count in (20, 25))
    return [scenarios.counts(rng, scenarios.expected(rng, np.full(sites, 9), s), 3) for s in shifts]


@pytest.mark.parametrize("name", ["roadside", "meadows"])
def test_two_axes_are_significant_as_published(name):
    p_values = ox.permutation_test(ox.coca(*published(name)), 999, seed=1).p_value
    assert list(p_values <= 0.05) == [True, True, False, False, False, False]


@pytest.mark.parametrize(
    ("response", "predictor", "options"),
    [
        ("roadside/beetles", "roadside/plants", "--transform log1p --predictor-transform none"),
        ("meadows/bryophytes", "meadows/vascular", ""),
    ],
)
def test_so_they_are_from_the_command_line(response, predictor, options, capsys):
    fit = ox.coca(*published(response.partition("/")[0]))
    files = [str(SHARED / f"data/{name}.csv") for name in (response, predictor)]
    command = ["coca", files[0], "--predictor", files[1], *options.split()]
    assert main([*command, "--seed", "1", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert_close(printed["eigenvalues"], fit.eigenvalues)
    assert sum(row["p"] <= 0.05 for row in printed["tests"]["axis"]["rows"]) == 2


def test_each_file_can_have_its_own_preparation(river, tmp_path, capsys):
    river.caddisflies.to_csv(tmp_path / "y.csv")
    river.mayflies.to_csv(tmp_path / "x.csv")
    response, predictor = f"{tmp_path}/y.csv::transform=sqrt", f"{tmp_path}/x.csv::min-sites=20"
    assert main(["coca", response, "--predictor", predictor, "--permutations", "0", "--json"]) == 0
    fit = ox.coca(river.caddisflies**0.5, ox.filter_species(river.mayflies, min_sites=20))
    assert_close(json.loads(capsys.readouterr().out)["eigenvalues"], fit.eigenvalues)


@pytest.mark.slow
def test_a_third_axis_that_is_not_there_is_seldom_found():
    rng, pair = np.random.default_rng(0), published("roadside")
    scores = ox.coca(*pair, n_axes=2).scores("predictor_sites")
    groups = fcluster(linkage(scores, "ward"), 3, "maxclust")
    fits = (ox.coca(*scenarios.regrouped(rng, *pair, groups=groups), n_axes=3) for _ in range(200))
    found = [ox.permutation_test(fit, 99, seed=i).p_value <= 0.05 for i, fit in enumerate(fits)]
    _, second, third = np.mean(found, axis=0)
    assert third <= 0.08
    assert second >= 0.7


def test_a_later_axis_has_the_larger_p_value_of_the_two_schemes():
    fit = ox.coca(*two_gradients(), n_axes=5)
    test = ox.permutation_test(fit, 199, seed=1)
    robust, weighted = (
        ox.permutation_test(fit, 199, seed=1, scheme=scheme) for scheme in ("robust", "weighted")
    )
    own = (1 + (weighted.null >= weighted.statistic).sum(axis=0)) / 200
    table = test.to_frame()
    assert test.scheme == "combined"
    assert list(table["n_weighted"]) == [0, 199, 199, 0, 0]  # the third axis fails
    assert_close(table["p_weighted"][1:3], own[1:3])
    assert_close(table["p_robust"], robust.p_value)
    larger = np.fmax(table["p_robust"], table["p_weighted"])
    assert_close(test.p_value, np.maximum.accumulate(larger))
    assert_close(test.null, robust.null)


def test_the_second_test_is_shorter_for_many_sites():
    counts = [count_of_second_test(*one) for one in ((99, 30), (9999, 30), (9999, 999), (999, 999))]
    assert counts == [99, 999, 499, 199]


def test_stop_at_ends_both_tests(tmp_path):
    fit, options = ox.coca(*two_gradients()), {"stop_at": 0.05, "checkpoint": tmp_path / "run"}
    table = ox.permutation_test(fit, 1999, seed=1, **options).to_frame()
    assert list(table["tested"]) == list(table["p"].notna()) == [True] * 3 + [False] * 3
    assert ox.permutation_test(fit, 1999, **options).to_frame().equals(table)


@pytest.mark.parametrize("design", [None, ox.Design(subjects=np.arange(36) // 3)])
def test_every_backend_gives_the_same(on, design):
    tables = [table.to_numpy(float) for table in two_gradients()]
    tests = [
        ox.permutation_test(ox.coca(*map(put, tables), n_axes=3), 39, seed=1, design=design)
        for put in (on, np.asarray)
    ]
    assert list(tests[0].extra["n_weighted"]) == [0, 39, 39]
    np.testing.assert_array_equal(*(test.p_value for test in tests))
