"""The values that vegan, douconca and cocorresp compute."""

import numpy as np
import pytest

import ordination_xp as ox
from tests.support import assert_close, assert_table, case, data, host, listed_permutations

pytestmark = pytest.mark.filterwarnings("ignore:Dropped absent species")

CA = ["ca_dune", "ca_roadside_plants"]
CCA = [f"cca_{name}" for name in ("dune", "dune_partial", "dune_aliased", "aravo", "roadside")]
DC_CA = [
    f"dc_ca_{name}"
    for name in ("aravo", "aravo_partial", "birds", "dune_equal_weights", "dune_paper")
]
COCA_DATA = ["ardeche", "meadows", "roadside"]


def check_fit(fit, expected):
    assert_close(fit.eigenvalues, expected["eigenvalues"])
    for part, value in expected["inertia"].items():
        assert float(fit.inertia[part]) == pytest.approx(value, abs=1e-9)
    for scaling, tables in expected["scores"].items():
        for kind, table in tables.items():
            assert_table(fit.scores(kind, scaling), table)


def check_tests(fit, expected):
    for wanted in expected.get("tests", []):
        test = ox.permutation_test(
            fit,
            listed_permutations(wanted["permutations"]),
            by=wanted["by"],
            n_axes=len(wanted["statistic"]) if wanted["by"] else None,
            level=wanted.get("level") or "max",
        )
        assert_close(test.statistic, wanted["statistic"])
        assert_close(test.null, wanted["null"])
        assert_close(test.p_value, wanted["p_value"])
        if "f" in wanted:
            assert_close(test.to_frame()["F"], wanted["f"])
            assert [*test.df, test.residual_df[0]] == wanted["df"]


@pytest.mark.parametrize("name", CA)
def test_ca(name, backend):
    inputs, expected = case(name)
    fit = ox.ca(data(inputs["community"]), backend=backend)
    check_fit(fit, expected)
    for kind in ("sites", "species"):
        assert_table(fit.contributions(kind), expected["contributions"][kind], signed=True)
        assert_table(fit.cos2(kind), expected["cos2"][kind], signed=True)


@pytest.mark.filterwarnings("ignore:Left out 'I")
@pytest.mark.parametrize("name", CCA)
def test_cca(name, backend):
    inputs, expected = case(name)
    fit = ox.cca(data(inputs["community"]), data(inputs["env"]), inputs["formula"], backend=backend)
    check_fit(fit, expected)
    check_tests(fit, expected)
    assert_close(fit.residual_eigenvalues, expected["residual_eigenvalues"])
    if "vif" in expected:
        assert_table(fit.vif(), expected["vif"], signed=True)
        for by in ("term", "margin"):
            wanted = expected[f"inertia_by_{by}"]
            for table in (
                fit.inertia_by_term(by=by),
                ox.permutation_test(fit, 9, by=by).to_frame(),
            ):
                assert list(table.index) == wanted["rows"]
                assert list(table["df"]) == wanted["df"]
                assert_close(table["inertia"], wanted["values"])


@pytest.mark.parametrize("name", DC_CA)
def test_dc_ca(name, backend):
    inputs, expected = case(name)
    tables = [data(inputs.pop(table)) for table in ("community", "env", "traits")]
    fit = ox.dc_ca(*tables, **inputs, backend=backend)
    check_fit(fit, expected)
    check_tests(fit, expected)
    if "fourth_corner" in expected:
        wanted = expected["fourth_corner"]
        assert_table(fit.fourth_corner[wanted["columns"]], wanted, signed=True)


def coca_case(name, method, backend="numpy"):
    inputs, expected = case(f"coca_{name}_{method}")
    response, predictor = data(inputs.pop("response")), data(inputs.pop("predictor"))
    response = np.log1p(response) if inputs.pop("log1p_response") else response
    fit = ox.coca(response, predictor, **inputs, backend=backend)
    for kind, table in expected["scores"].items():
        assert_table(fit.scores(kind), table)
    return fit, expected


@pytest.mark.parametrize("name", COCA_DATA)
def test_predictive_coca(name, backend):
    fit, expected = coca_case(name, "predictive", backend)
    assert_close(fit.explained_response, expected["explained_response"])
    assert_close(fit.explained_predictor, expected["explained_predictor"])
    assert_table(fit.fitted(), expected["fitted"], signed=True)
    assert_close(ox.cross_validate(fit).fit_percent, expected["fit_percent"])
    check_tests(fit, expected)


@pytest.mark.parametrize("name", COCA_DATA)
def test_symmetric_coca(name, backend):
    fit, expected = coca_case(name, "symmetric", backend)
    assert_close(fit.eigenvalues, expected["eigenvalues"])
    assert_close(fit.inertia.total, expected["eigenvalue_sum"])


def test_published_dune_figures():
    tables = [data(f"dune_traits/{name}.csv") for name in ("community", "env", "traits")]
    fit = ox.dc_ca(*tables, env_formula="Moist + Manure", trait_formula="SLA + Seedmass")
    assert list(fit.axis_correlations.round(2)) == [0.43, 0.15]
    assert fit.fourth_corner.loc["Moist", "Seedmass"].round(3) == -0.325
    assert fit.fourth_corner.loc["Manure", "SLA"].round(2) == 0.23


def test_published_roadside_figures():
    beetles, plants = np.log1p(data("roadside/beetles.csv")), data("roadside/plants.csv")
    assert list(ox.ca(beetles, n_axes=3).eigenvalues.round(2)) == [0.50, 0.36, 0.32]
    assert list(ox.ca(plants, n_axes=3).eigenvalues.round(2)) == [0.57, 0.53, 0.42]
    symmetric = ox.coca(beetles, plants, method="symmetric", n_axes=3)
    assert list(symmetric.eigenvalues.round(2)) == [0.25, 0.13, 0.08]
    assert symmetric.inertia.total.round(2) == 0.94
    assert list(symmetric.axis_correlations.round(2)) == [0.96, 0.94, 0.88]
    cv = ox.cross_validate(ox.coca(beetles, plants, n_axes=10))
    assert list(cv.fit_percent[[1, 6]].round(1)) == [7.8, 8.7]
    assert cv.best_n_axes == 7


def test_published_meadows_figures():
    fit = ox.coca(data("meadows/bryophytes.csv"), data("meadows/vascular.csv"), n_axes=8)
    cv = ox.cross_validate(fit)
    assert list(host(cv.fit_percent)[[1, 4]].round()) == [25, 28]
    assert cv.best_n_axes == 5


@pytest.mark.parametrize("reweight", [False, True])
@pytest.mark.parametrize("name", ["meadows", "roadside"])
def test_two_significant_axes_as_published(name, reweight):
    fit = coca_case(name, "predictive")[0]
    test = ox.permutation_test(fit, 999, n_axes=4, seed=1, reweight=reweight)
    assert list(test.p_value < 0.05) == [True, True, False, False]
