"""Sparse tables give the dense results, and are never made dense."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import ordination_xp as ox
from ordination_xp_backends import load_backend
from tests.support import assert_close, survey

Y, ENV, TRAITS = survey(sites=50, species=40)
X = survey(1, sites=50, species=60)[0]


def results(y, x, **where):
    cca, dc_ca, coca = (
        ox.cca(y, ENV, **where),
        ox.dc_ca(y, ENV, TRAITS, **where),
        ox.coca(y, x, n_axes=2, **where),
    )
    return [
        ox.ca(y, **where).scores("sites"),
        cca.scores("sites"),
        cca.residual(2).eigenvalues,
        dc_ca.community_weighted_means(),
        coca.predict(x),
        ox.cross_validate(coca, folds=3, seed=1).press,
        ox.coca(y, x, method="symmetric", **where).explained,
        *(
            ox.permutation_test(fit, 5, seed=1).null
            for fit in (cca, dc_ca, coca, ox.cca(x, ENV, **where))
        ),
    ]


@pytest.mark.filterwarnings("ignore:The best number of axes", "ignore:The sites' dispersion")
def test_sparse_equals_dense(backend):
    sparse = results(scipy.sparse.csr_array(Y), scipy.sparse.csr_array(X), backend=backend)
    for actual, expected in zip(sparse, results(Y, X), strict=True):
        assert_close(actual, expected)


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csc_matrix,
        scipy.sparse.lil_array,
        lambda y: scipy.sparse.coo_array(y.astype(np.int16)),
        lambda y: pd.DataFrame.sparse.from_spmatrix(scipy.sparse.csr_array(y)),
        BCOO.fromdense,
        BCSR.fromdense,
    ],
)
def test_each_sparse_type(convert):
    fit = ox.cca(convert(Y), ENV)
    assert fit.solution.table.is_sparse
    assert_close(fit.explained, ox.cca(Y, ENV).explained)


@pytest.mark.parametrize(
    "method",
    [
        ox.pca,
        ox.nonsymmetric_ca,
        ox.dca,
        lambda y: ox.rda(y, ENV, scale=True),
        lambda y: ox.omi(y, ENV),
        lambda y: ox.rlq(y, ENV, TRAITS),
        lambda y: ox.dc_pca(y, ENV, TRAITS),
        lambda y: ox.coinertia(ENV, y),
        lambda y: ox.wa_pls(y, ENV),
        lambda y: ox.wa(y, ENV),
        lambda y: ox.cca_pls(y, ENV),
        lambda y: ox.snc_rda(y, ENV, TRAITS),
        lambda y: ox.decentred_ca(y, Y[:, 0] + 1),
        lambda y: ox.between(y, np.arange(50) % 3),
    ],
)
def test_the_other_methods_take_sparse_tables(method):
    assert_close(method(scipy.sparse.csr_array(Y)).eigenvalues, method(Y).eigenvalues)


def test_sparse_tables_are_checked_and_trimmed_like_any_other():
    counts = Y.copy()
    counts[4] = counts[:, 7] = 0
    with pytest.warns(ox.OrdinationWarning, match="sites: 4; absent species: 7"):
        ox.ca(scipy.sparse.coo_array(counts))
    counts[9, 3] = -2
    with pytest.raises(ox.InputError, match="row 9, column 3 is negative"):
        ox.ca(scipy.sparse.csc_array(counts))


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(0)
    rows = np.arange(8000).repeat(20)
    columns = (rows * 0.75 + rng.normal(size=rows.size) * 900).astype(int) % 6000
    table = scipy.sparse.csr_array((rng.integers(1, 9, rows.size), (rows, columns)))
    return table, rng.normal(size=(8000, 3)), rng.normal(size=(6000, 2))


def test_a_large_table_is_never_made_dense(large):
    table, env, traits = large
    tracemalloc.start()
    ox.ca(table, n_axes=2).cos2()
    cca = ox.cca(table, env)
    for fit, by in ((cca, None), (cca, "species"), (ox.dc_ca(table, env, traits), None)):
        ox.permutation_test(fit, 19, by=by, memory=2e7)
    ox.cross_validate(ox.coca(table, table, n_axes=1), folds=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000 * 6000 / 8


def test_what_cannot_fit_is_refused_with_its_size_and_a_way_out(large, monkeypatch):
    monkeypatch.setattr(load_backend("numpy"), "free_memory", lambda device: 10**9)
    table, env, _ = large
    with pytest.raises(
        ox.TooLargeError, match=r"needs about 3\.4 GB.*1\.0 GB is available.*n_axes=5"
    ):
        ox.ca(table)
    with pytest.raises(ox.TooLargeError, match="8,000 × 6,000 fitted values"):
        ox.cca(table, env).fitted()
    with pytest.raises(ox.TooLargeError, match="keep_null=False"):
        ox.permutation_test(ox.cca(Y, ENV), 10**9, keep_null=True)
