"""The building blocks, against NumPy's dense routines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ordination_xp as ox
from ordination_xp.core import truncated
from ordination_xp.core.batched import whiten
from ordination_xp.core.lanczos import lanczos
from ordination_xp.core.projection import orthonormalise
from ordination_xp.core.table import Table
from ordination_xp.core.tridiagonal import leading_eigenvector
from tests.support import assert_close, survey

generators = st.integers(0, 10_000).map(np.random.default_rng)


@given(generators, st.integers(2, 40), st.sampled_from([1, 1e-3, 1e-6]))
def test_orthonormalising_zeroes_exactly_the_dependent_columns(rng, count, spread):
    columns = rng.normal(size=(90, 1)) + spread * rng.normal(size=(90, count))
    columns = np.insert(columns, count // 2 + 1, columns[:, 0] + columns[:, count // 2], axis=1)
    columns /= np.linalg.norm(columns, axis=0)
    basis = orthonormalise(columns)
    assert_close(basis.T @ basis, np.diag(np.arange(count + 1) != count // 2 + 1), 1e-13)
    assert_close(basis @ np.triu(basis.T @ columns), columns, 1e-12)


@pytest.mark.parametrize("batches", [[slice(5)], [slice(2), slice(2, 5)]], ids=["many", "few"])
@given(generators, st.integers(2, 32), st.sampled_from([np.float32, np.float64]))
def test_tridiagonal_vectors_are_leading_also_with_ties_and_gaps(batches, rng, size, dtype):
    main, side = rng.random((2, 5, size))
    main[1], side[1] = 1, 1e-9  # all eigenvalues nearly equal
    main[2], side[2] = 1, np.arange(size) % 2  # equal blocks
    main[3, size // 2 :] = side[3, size // 2 :] = 0  # a Krylov space that is used up
    main[4] = side[4] = 0.1 ** np.arange(size)[::-1]  # the vector hardly touches the first row
    factors = np.eye(size) * main[:, None] + np.eye(size, k=1) * side[:, None]
    matrices = (factors.mT @ factors).astype(dtype)
    links = np.pad(np.diagonal(matrices, 1, 1, 2), [(0, 0), (1, 0)])
    diagonals = np.diagonal(matrices, 0, 1, 2)
    vectors = np.concat(
        [leading_eigenvector(diagonals[part].T, links[part].T).T for part in batches]
    )
    values, tolerance = np.linalg.eigvalsh(matrices)[:, -1:], 100 * np.finfo(dtype).eps
    assert vectors.dtype == dtype
    assert_close(np.linalg.norm(vectors, axis=1), np.ones(5), tolerance)
    assert_close((matrices @ vectors[..., None])[..., 0] / values, vectors, tolerance)


@given(generators, st.integers(1, 40))
def test_whitening_projects_whatever_the_rank(rng, size):
    predictors, response = rng.normal(size=(3, 60, size)), rng.normal(size=(3, 60, 2))
    predictors[1, :, -1], predictors[2, :, 0] = predictors[1, :, 0], 0
    whitened = whiten(
        predictors.mT @ predictors, predictors.mT @ response, np.full((3, size), 1e-9)
    )
    assert_close(
        whitened.mT @ whitened,
        response.mT @ predictors @ np.linalg.pinv(predictors, 1e-10) @ response,
    )


@given(generators)
def test_a_table_acts_as_the_matrix_that_it_stands_for(rng):
    values, rows, columns = rng.normal(size=(7, 5)), rng.random(7), rng.random(5)
    basis = np.linalg.qr(rng.normal(size=(7, 2)))[0]
    table = Table.of(values).scaled(rows, columns).without(basis)
    matrix = (np.eye(7) - basis @ basis.T) @ (rows[:, None] * values * columns)
    batch = rng.normal(size=(4, 3, 7))
    assert_close(table.premultiply(batch), batch @ matrix)
    assert_close(table.T.dense(), matrix.T)
    assert_close(table.T.column_squares(), (matrix**2).sum(axis=1))


def test_leading_axes_are_those_of_the_full_decomposition(on):
    counts = survey(sites=300, species=220)[0]
    fit, full = ox.ca(on(counts), n_axes=3), ox.ca(counts)
    assert_close(fit.eigenvalues, full.eigenvalues[:3], on.tolerance)
    assert_close(fit.scores("sites"), full.scores("sites", n_axes=3), on.tolerance)


def test_leading_axes_with_repeated_eigenvalues_and_low_rank():
    block = survey(sites=80, species=60)[0]
    assert_close(
        ox.ca(np.kron(np.eye(4), block), n_axes=5).eigenvalues,
        [1, 1, 1, *ox.ca(block).eigenvalues[[0, 0]]],
    )
    repeated = np.tile(block[:3] + 1, (100, 4))
    assert_close(ox.ca(repeated, n_axes=2).eigenvalues, ox.ca(block[:3] + 1).eigenvalues)
    with pytest.raises(ox.InputError, match="at most 2"):
        ox.ca(repeated, n_axes=3)


def test_convergence_is_checked(monkeypatch):
    monkeypatch.setattr(truncated, "MAX_STEPS", 2)
    with pytest.raises(ox.ConvergenceError, match="did not converge"):
        ox.ca(survey(sites=300, species=220)[0], n_axes=3)


def test_those_that_have_converged_leave_a_lanczos_batch():
    rng = np.random.default_rng(0)
    spectra = rng.uniform(0, 1, (40, 1, 80))
    spectra[:, 0, 7] = np.geomspace(1.5, 30, 40)[rng.permutation(40)]
    sizes = []

    def for_some(some):
        return lambda rows: sizes.append(len(rows)) or rows * spectra[some]

    values, vectors = lanczos(for_some(slice(None)), np.ones((40, 1, 80)), 1, 0.0, for_some)
    assert_close(values, spectra[:, 0, 7])
    assert_close(np.abs(vectors[:, 0]), np.eye(80)[[7] * 40], 1e-9)
    assert np.mean(sizes) < 0.8 * 40
