"""What users have stored with a release must open in every later one."""

import gzip
import importlib
import pickle
import shutil

import numpy as np
import pytest

import ordination_xp as ox
from tests import samples
from tests.support import ROOT, assert_close, survey


def results():
    counts, env, traits = survey(sites=8, species=7, variables=2)
    return ox.dc_ca(counts, env, traits), ox.coca(counts, counts**2, n_axes=2), ox.pca(counts)


def test_fits_pickled_by_version_0_1():
    stored = pickle.loads((ROOT / "tests/data/fits_0.1.pickle").read_bytes())
    for old, new in zip(stored, results(), strict=True):
        assert repr(old) == repr(new)
        assert_close(old.fitted(), new.fitted())
    assert_close(*(ox.permutation_test(fit, 9, seed=1).null for fit in (stored[0], results()[0])))


def test_every_class_pickled_by_the_release_opens_whole():
    content = gzip.decompress((ROOT / "tests/data/results_0.1.0.pickle.gz").read_bytes())
    stored, tables, (design, dune) = pickle.loads(content)
    for name, result in stored.items():
        assert "\n" in repr(result)
        for kind, table in samples.shown(result).items():
            tolerance = 1e-5 if name == "hill_smith" else 1e-10
            np.testing.assert_allclose(table, tables[name][kind], atol=tolerance)
    assert ox.permutation_test(stored["cca"], 9, design=design).permutations == 9
    assert dune.community.equals(ox.datasets.dune().community)
    kinds = {type(result).__name__ for result in stored.values()}
    assert len(kinds) == 18


@pytest.mark.parametrize("scheme", ["weighted", "paper"])
def test_a_coca_checkpoint_of_the_release_resumes_under_its_scheme(scheme, tmp_path):
    path = shutil.copy(ROOT / f"tests/data/checkpoint_coca_{scheme}.npz", tmp_path)
    fit = ox.coca(samples.Y, samples.X, n_axes=2)
    resumed = ox.permutation_test(fit, 19, checkpoint=path)
    assert_close(resumed.null, ox.permutation_test(fit, 19, seed=1, scheme=scheme).null)


def test_every_module_path_of_the_release_imports():
    for name in (ROOT / "tests/data/modules_0.1.0.txt").read_text().split():
        if not name.endswith(("__main__", "cupy_adapter")):
            assert importlib.import_module(name).__name__ == name
    assert importlib.import_module("ordination_xp.inference.designs").Design is ox.Design
    assert importlib.import_module("ordination_xp.inference.engine").Execution().memory is None
