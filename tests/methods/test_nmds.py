"""Non-metric multidimensional scaling, and what is placed on an ordination of distances."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import isotonic_regression
from scipy.spatial.distance import pdist, squareform

import ordination_xp as ox
from tests.support import assert_close, assert_same_axes, host

DUNE = ox.datasets.dune()
BRAY = ox.distances(DUNE.community)
#: The best of 100 starts of vegan 2.7-5's metaMDS, on Bray-Curtis distances, in two dimensions.
STRESS = 0.1183515


def kruskal_stress(points, dissimilarities):
    """Weak ties: pairs with equal dissimilarities are put in the order of their distances."""
    distances = pdist(points)
    ordered = distances[np.lexsort([distances, dissimilarities.round(12)])]
    return np.sqrt(np.sum((ordered - isotonic_regression(ordered).x) ** 2) / np.sum(ordered**2))


def test_the_best_known_stress_is_found_on_every_backend(on):
    fit = ox.nmds(on(BRAY), seed=1)
    assert on.holds(fit.stress)
    assert float(fit.stress) == pytest.approx(STRESS, abs=2e-5)
    assert fit.recurrences > 1


@pytest.mark.parametrize("metric", ["bray", "jaccard"])
def test_the_stress_is_that_of_the_scores_which_lie_on_principal_axes(metric):
    distances = ox.distances(np.sign(DUNE.community), metric)  # many ties
    fit = ox.nmds(distances, 3, seed=2, starts=5)
    scores = fit.scores("sites").to_numpy()
    assert float(fit.stress) == pytest.approx(kruskal_stress(scores, squareform(distances)))
    variances = np.cov(scores.T)
    assert_close(variances, np.diag(np.sort(np.diag(variances))[::-1]))
    table = fit.shepard()
    misfit = ((table["distance"] - table["fitted"]) ** 2).sum() / (table["distance"] ** 2).sum()
    assert misfit**0.5 == pytest.approx(float(fit.stress))


def test_only_the_order_of_the_distances_matters():
    plain, cubed = (ox.nmds(one, seed=1).scores("sites") for one in (BRAY, BRAY**3))
    assert_same_axes(cubed / cubed.std().iloc[0], plain / plain.std().iloc[0], 2e-3)


def test_a_plane_is_recovered_from_many_sites_with_a_warning_of_no_stress():
    points = np.random.default_rng(0).normal(size=(120, 2)) * [2, 1]
    with pytest.warns(ox.OrdinationWarning, match="stress"):
        fit = ox.nmds(np.expm1(pdist(points)), seed=1, starts=4)
    assert np.corrcoef(pdist(host(fit.scores("sites"))), pdist(points))[0, 1] > 0.9999


def test_a_high_stress_gets_a_warning():
    with pytest.warns(ox.OrdinationWarning, match=r"0\.2"):
        ox.nmds(pdist(np.random.default_rng(0).normal(size=(40, 30))), seed=1, starts=3)


def test_a_seed_is_recorded_and_repeats_the_fit(tmp_path):
    fit = ox.nmds(BRAY, starts=4)
    ox.save(fit, tmp_path / "fit.ox")
    again = ox.nmds(BRAY, starts=4, seed=fit.seed)
    pd.testing.assert_frame_equal(
        ox.load(tmp_path / "fit.ox").scores("sites"), again.scores("sites")
    )


def test_envfit_finds_the_moisture():
    table = ox.envfit(ox.nmds(BRAY, seed=1), DUNE.env[["moisture"]], 99, seed=1).to_frame()
    assert table["R2"].iloc[0] > 0.3
    assert table["p"].iloc[0] <= 0.02


@pytest.mark.parametrize(
    "method", [ox.pcoa, lambda *given, **more: ox.nmds(*given, seed=1, **more)]
)
def test_species_lie_at_the_weighted_averages_of_their_sites(method):
    y = DUNE.community
    fit = method(np.sqrt(BRAY), community=y[::-1])
    assert_close(fit.scores("species"), (y / y.sum()).T @ fit.scores("sites"))
    assert list(fit.scores("species").index) == list(y.columns)


def test_new_sites_on_a_pcoa_of_euclidean_distances_are_projected_as_in_a_pca():
    y = DUNE.community
    whole = ox.distances(y, "euclidean")
    placed = ox.pcoa(whole.iloc[:15, :15], n_axes=3).predict_scores("sites", whole.iloc[15:, ::-1])
    assert_same_axes(placed, ox.pca(y[:15], scale=False, n_axes=3).predict_scores("sites", y[15:]))


def test_a_dbrda_places_its_own_sites_where_they_are():
    fit = ox.dbrda(BRAY, DUNE.env, "A1 + management")
    assert_close(fit.predict_scores("sites", BRAY[:4]), fit.scores("sites")[:4])


def test_a_pcoa_does_not_warn_of_a_trace_of_negative_eigenvalues():
    distances = squareform(pdist(np.random.default_rng(0).normal(size=(12, 2)))).round(3)
    assert ox.pcoa(distances).explained[:2].sum() > 0.999  # the suite makes a warning an error
