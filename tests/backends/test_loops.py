"""The compiled loops equal the Array API forms, and long calls can be watched and stopped."""

import _thread
import subprocess
import sys
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from ordination_xp_backends import backend_of, long_calls, numpy_pairs
from ordination_xp_backends.base import Backend
from tests.support import assert_close

NUMPY = backend_of(np.empty(0))


@pytest.fixture(scope="module")
def loops():
    return pytest.importorskip("ordination_xp_backends.numba_loops")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(n=st.integers(1, 300), n_groups=st.integers(1, 12), seed=st.integers(0, 99))
def test_sums_within_groups_are_those_of_the_array_api(loops, n, n_groups, seed):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(n, n))
    matrix = half + half.T
    groups = rng.integers(n_groups, size=(5, n))
    expected = Backend.sums_within_groups(NUMPY, matrix, groups, n_groups)
    for loop in (loops.sums_by_members, loops.sums_by_subsets):
        assert np.allclose(loop(matrix, groups.astype(np.uint16), n_groups), expected, atol=1e-9)
    assert np.allclose(NUMPY.sums_within_groups(matrix.T, groups, n_groups), expected, atol=1e-9)


@pytest.mark.parametrize("function", [np.minimum, np.multiply])
@pytest.mark.parametrize("scale", [1.0, 0.37], ids=["counts", "fractions"])
def test_paired_sums_are_those_of_the_array_api(loops, monkeypatch, function, scale):
    monkeypatch.setattr(numpy_pairs, "_WORK_WORTH_COMPILING", 0)
    rng = np.random.default_rng(0)
    table = scale * rng.poisson(3, (150, 41)) * (rng.random((150, 41)) < 0.3)
    table[7] = 0
    expected = Backend.paired_sums(NUMPY, function, table, 1 << 28)
    assert_close(expected, function(table[:, None], table).sum(axis=2))
    for given_as in (np.asarray, sparse.csc_array):
        assert_close(NUMPY.paired_sums(function, given_as(table), 1 << 28), expected)


def output_of(script):
    return subprocess.check_output([sys.executable, "-c", script], text=True).split()


def test_small_jobs_never_load_numba():
    script = """
import sys, numpy as np, ordination_xp as ox
distances = ox.distances(np.random.default_rng(0).poisson(2, (600, 30)))
ox.permanova(distances, {"f": list("abc") * 200}, "f", 99)
print("numba" in sys.modules)
"""
    assert output_of(script) == ["False"]


def test_without_numba_a_long_job_says_so_once_and_gives_the_same():
    script = """
import sys, warnings
sys.modules["numba"] = None
import numpy as np, ordination_xp as ox
from ordination_xp_backends import numpy_pairs
counts = np.random.default_rng(0).poisson(2, (40, 30))
expected = ox.distances(counts)
numpy_pairs._WORK_WORTH_COMPILING = 0
with warnings.catch_warnings(record=True, action="always") as caught:
    print(*(np.allclose(ox.distances(counts), expected) for _ in range(2)))
print(sum("[fast]" in str(warning.message) for warning in caught))
"""
    assert output_of(script) == ["True", "True", "1"]


def test_an_interrupt_is_answered_while_a_decomposition_runs():
    is_released, has_ended = threading.Event(), threading.Event()

    def decomposition():
        _thread.interrupt_main()
        is_released.wait(60)
        has_ended.set()

    with pytest.raises(KeyboardInterrupt):
        long_calls.interruptibly(decomposition, "Decomposing")
    assert not has_ended.is_set()
    is_released.set()


def test_a_watched_call_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(long_calls, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(long_calls, "is_watched", lambda: True)
    long_calls.on_all_cores(lambda _: None, range(4), "Comparing sites")
    assert "Comparing sites: 100%" in capsys.readouterr().err
