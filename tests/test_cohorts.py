"""The forms that serve thousands of sites give the results of the plain ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import ordination_xp as ox
from ordination_xp.core import decomposition
from ordination_xp.core.gram import Gram
from ordination_xp.core.table import Table
from ordination_xp.inference.testing import group_sums
from ordination_xp.inference.testing.kernels import robust, single_precision
from ordination_xp.methods import pcoa
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
N = 400
RNG = np.random.default_rng(0)
GRADIENTS = RNG.normal(size=(N, 4)) * [1.0, 0.8, 0.6, 0.4]
COUNTS = RNG.poisson(0.05 * np.exp(GRADIENTS @ RNG.normal(size=(4, 300)) / 2))
COUNTS[:, 0] += 1
DISTANCES = squareform(pdist(COUNTS, "braycurtis"))
ENV = pd.DataFrame({"x": RNG.normal(size=N), "site": [f"s{row % 7}" for row in range(N)]})


@pytest.fixture
def truncating(monkeypatch):
    monkeypatch.setattr(pcoa, "_FEWEST_TO_TRUNCATE", 100)


def spectrum_of(distances):
    centring = np.eye(len(distances)) - 1 / len(distances)
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / (2 * len(distances)))
    return values[::-1], vectors[:, ::-1]


def test_the_leading_principal_coordinates_are_exact(truncating):
    fit = ox.pcoa(DISTANCES, n_axes=3)
    values, vectors = spectrum_of(DISTANCES)
    assert np.allclose(fit.eigenvalues, values[:3], rtol=1e-10, atol=0)
    expected = np.abs(vectors[:, :3]) * np.sqrt(N * values[:3])
    assert np.allclose(np.abs(fit.row_scores), expected, rtol=0, atol=1e-8)
    assert_close(fit.inertia.total, values.sum())
    assert_close(fit.negative_eigenvalues, np.sort(values[values < -1e-9 * values[0]]))
    whole = ox.pcoa(DISTANCES)
    assert np.allclose(fit.row_scores, whole.row_scores[:, :3], atol=1e-8)
    assert np.allclose(fit.cos2("sites"), whole.cos2("sites")[:, :3], atol=1e-8)


def test_leading_axes_with_equal_eigenvalues_are_all_found(truncating):
    grid = squareform(pdist(np.indices((20, 20)).reshape(2, -1).T, "cityblock"))
    assert_close(ox.pcoa(grid, n_axes=3).eigenvalues, spectrum_of(grid)[0][:3])


def test_leading_principal_coordinates_are_stored_drawn_and_reported(truncating, tmp_path):
    fit = ox.pcoa(DISTANCES, n_axes=3)
    ox.save(fit, tmp_path / "fit.ox")
    for opened in (ox.load(tmp_path / "fit.ox"), pickle.loads(pickle.dumps(fit))):
        assert_close(opened.row_scores, fit.row_scores)
        assert_close(opened.negative_eigenvalues, fit.negative_eigenvalues)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(type(fit), "with_whole_table")  # none of these may need every axis
        assert "Only 3 axes" in str(fit)
        assert len(ox.envfit(fit, ENV, permutations=9).to_frame()) == 2
        ox.report(fit, tmp_path / "fit.html")
    assert "PCoA axis 1" in (tmp_path / "fit.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("metric", ["bray", "jaccard", "euclidean", "hellinger", "chi_square"])
def test_distances_from_filled_cells_are_those_from_products(monkeypatch, metric):
    expected = ox.distances(COUNTS, metric)
    monkeypatch.setattr(decomposition, "_FEWEST_ROWS_TO_PAIR", 100)
    assert decomposition.is_large_and_sparse(Table.of(1.0 * COUNTS))
    assert np.allclose(ox.distances(sparse.csr_array(COUNTS), metric), expected, atol=1e-7)


@pytest.mark.parametrize("form", ["dense", "sparse", "distances"])
def test_the_squares_of_group_sums(form):
    groups, columns = RNG.permutation(N) % 70, RNG.normal(size=(N, 2))
    basis = np.linalg.qr(np.column_stack([np.ones(N), ENV["x"]]))[0]
    response = {
        "dense": Table.of(1.0 * COUNTS),
        "sparse": Table.of(sparse.csr_array(1.0 * COUNTS)),
        "distances": Gram(N * squareform(pdist(COUNTS, "sqeuclidean"))),
    }[form]
    residuals = COUNTS - basis @ basis.T @ COUNTS
    sums = np.einsum("ig,ic,is->gcs", np.eye(70)[groups], columns, residuals, optimize=True)
    actual = group_sums.squares_of_group_sums(response.without(basis), columns, groups)
    assert_close(actual, (sums**2).sum(axis=(1, 2)))


def test_a_long_job_counts_as_double_precision_does(monkeypatch):
    fit = ox.dbrda(DISTANCES, ENV, "x + site")
    exact = ox.permutation_test(fit, 299, by="type2", seed=1)
    monkeypatch.setattr(single_precision, "_SITES_OF_A_LONG_JOB", 100)
    monkeypatch.setattr(single_precision, "_WORK_OF_A_LONG_JOB", 0)
    fast = ox.permutation_test(fit, 299, by="type2", seed=1)
    assert np.array_equal(fast.p_value, exact.p_value)
    assert np.array_equal(fast.statistic, exact.statistic)
    assert 1e-12 < np.abs(fast.null / exact.null - 1).max() < 1e-5
    asked_for = ox.permutation_test(fit, 299, by="type2", seed=1, keep_null=True)
    assert np.array_equal(asked_for.null, exact.null)


def test_the_axes_of_a_robust_coca_share_each_tables_products(monkeypatch):
    fit = ox.coca(sparse.csr_array(COUNTS), sparse.csr_array(COUNTS[:, :150] ** 2), n_axes=3)
    stored = ox.permutation_test(fit, 49, scheme="robust", seed=1)
    formed = []

    def noting(table):
        formed.append(table.shape)
        return decomposition.gram_of(table)

    monkeypatch.setattr(robust, "_MOST_HELD", 0)
    monkeypatch.setattr(robust, "_CELLS_A_BLOCK", 1)
    monkeypatch.setattr(robust, "gram_of", noting)
    in_blocks = ox.permutation_test(fit, 49, scheme="robust", seed=1)
    assert len(formed) == 2
    assert_close(in_blocks.statistic, stored.statistic)
    assert_close(in_blocks.null, stored.null)
