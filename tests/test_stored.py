"""What users have stored with a release must open in every later one."""

import pickle

import ordination_xp as ox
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
