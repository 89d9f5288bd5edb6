"""Data, reference cases and comparisons that the tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ordination_xp as ox
from ordination_xp_backends import is_array, to_numpy

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
DATA = (Path(ox.datasets.__file__).parent / "data", ROOT / "tests/data", SHARED / "data")
REFERENCE = (ROOT / "tests/reference", SHARED / "reference")


def _find(name, folders):
    for folder in folders:
        if (folder / name).exists():
            return folder / name
    return pytest.skip("their data may not be redistributed, and ../shared is absent")


def data(name):
    return pd.read_csv(_find(name, DATA), index_col=0)


def case(name):
    loaded = json.loads(_find(f"{name}.json", REFERENCE).read_text())
    return loaded["inputs"], loaded["expected"]


def listed_permutations(name):
    return np.loadtxt(_find(name, REFERENCE), delimiter=",", dtype=int)


def host(values):
    return to_numpy(values) if is_array(values) else np.asarray(values)


def assert_close(actual, expected, tolerance=1e-8):
    """Compare relative to the largest expected value."""
    actual, expected = host(actual), host(expected)
    assert actual.shape == expected.shape
    assert np.isfinite(actual).all()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def assert_same_axes(actual, expected, tolerance=1e-8):
    """Compare tables whose columns are each free in sign."""
    actual, expected = host(actual), host(expected)
    assert_close(actual * np.sign((actual * expected).sum(axis=0)), expected, tolerance)


def assert_table(actual, expected, tolerance=1e-8, signed=False):
    """Compare a frame with a reference table, matching rows by label."""
    values = np.array(expected["values"])
    rows = actual.loc[expected["rows"]].to_numpy().reshape(len(values), -1)[:, : values.shape[1]]
    (assert_close if signed else assert_same_axes)(rows, values, tolerance)


def survey(seed=0, sites=24, species=15, variables=3, traits=2):
    """Return counts with no empty row or column, variables and traits that they respond to."""
    rng = np.random.default_rng(seed)
    env, attributes = rng.normal(size=(sites, variables)), rng.normal(size=(species, traits))
    mean = rng.lognormal(size=(sites, 1)) * np.exp(0.5 * np.outer(env[:, 0], attributes[:, 0]))
    counts = rng.poisson(2 * mean).astype(float)
    counts[np.arange(sites), rng.integers(species, size=sites)] += 1
    counts[rng.integers(sites, size=species), np.arange(species)] += 1
    return counts, env, attributes


def chi_square(counts):
    """Return S with its margins, written out literally."""
    shares = counts / counts.sum()
    rows, columns = shares.sum(axis=1), shares.sum(axis=0)
    return (shares - np.outer(rows, columns)) / np.sqrt(np.outer(rows, columns)), rows, columns


def projector(weights, *variables):
    """Return the projection on the constant and some variables, all times √weight."""
    design = np.sqrt(weights)[:, None] * np.column_stack([np.ones(len(weights)), *variables])
    return design @ np.linalg.pinv(design, rcond=1e-10)


def coca_table(counts, weights, training=slice(None)):
    """Return Eq. 8 of the CO-CA paper, with the species weights of the training sites."""
    shares = counts[training].sum(axis=0) / counts[training].sum()
    scale = np.divide(1, np.sqrt(shares), out=np.zeros_like(shares), where=shares > 0)
    return np.sqrt(weights)[:, None] * (counts / counts.sum(axis=1, keepdims=True) - shares) * scale


def plain_simpls(x, y, n_axes):
    """Return the weights and the response loadings, as columns, with one full SVD an axis."""
    cross, used, weights = x.T @ y, [], []
    for _ in range(n_axes):
        direction = np.linalg.svd(cross, full_matrices=False)[0][:, 0]
        weights.append(direction / np.linalg.norm(x @ direction))
        used.append(x.T @ x @ weights[-1])
        basis = np.linalg.qr(np.transpose(used))[0]
        cross = cross - basis @ (basis.T @ cross)
    return np.transpose(weights), y.T @ x @ np.transpose(weights)
