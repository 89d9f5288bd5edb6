"""`save` and `load` keep everything, and trust nothing."""

import datetime
import decimal
import gzip
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ordination_xp as ox
from tests import samples
from tests.support import ROOT, assert_close

RESULTS = samples.results()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.ox"


def again(result, path, **options):
    ox.save(result, path)
    return ox.load(path, **options)


@pytest.mark.parametrize("name", RESULTS)
def test_every_class_comes_back_the_same(name, path):
    loaded = again(RESULTS[name], path)
    assert (type(loaded), repr(loaded)) == (type(RESULTS[name]), repr(RESULTS[name]))
    np.testing.assert_equal(samples.shown(loaded), samples.shown(RESULTS[name]))


def test_a_pickle_of_the_release_can_be_saved(path):
    content = gzip.decompress((ROOT / "tests/data/results_0.1.0.pickle.gz").read_bytes())
    for result in pickle.loads(content)[0].values():
        np.testing.assert_equal(samples.shown(again(result, path)), samples.shown(result))


def test_a_fit_of_any_backend_opens_on_numpy_and_goes_back(on, path):
    fit = ox.cca(on(samples.Y), on(samples.ENV[["x", "z"]]))
    loaded = again(fit, path)
    assert loaded.backend == "numpy"
    tests = [ox.permutation_test(one, 9, seed=1) for one in (fit, loaded)]
    assert_close(tests[0].null, tests[1].null, on.tolerance)
    if fit.backend == "jax":
        assert ox.load(path, backend="jax").backend == "jax"


def test_labels_and_columns_of_every_type(path):
    days = pd.date_range("2020-03-27", periods=12, tz="Europe/Amsterdam")
    env = samples.ENV.reset_index(drop=True).assign(
        day=days,
        plain=days.tz_localize(None),
        month=days.tz_localize(None).to_period("M"),
        wait=days - days[0],
        band=pd.cut(np.arange(12), 3),
        count=pd.array([1, None] * 6, "Int64"),
        flag=pd.array([True, None] * 6),
        note=pd.array(["=1+1", None] * 6, "string"),
        mixed=[1, "1", np.inf, None, (1, 2), datetime.date(2020, 1, 1), decimal.Decimal(1)]
        + [0] * 5,
    )
    sites = pd.MultiIndex.from_product([["a", "é"], range(6)], names=["farm", 7])
    fit = ox.cca(samples.Y.set_axis(sites), env.set_axis(sites), "x + band")
    loaded = again(fit, path)
    pd.testing.assert_frame_equal(loaded.env_model.frame, env)
    pd.testing.assert_frame_equal(loaded.scores("sites"), fit.scores("sites"))


def test_a_value_that_the_format_lacks_is_kept_as_text(path):
    fit = ox.cca(samples.Y, samples.ENV.assign(shape=[range(2)] * 12), "x")
    with pytest.warns(ox.OrdinationWarning, match="range"):
        assert again(fit, path).env_model.frame["shape"][0] == "range(0, 2)"


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_damaged_file_is_an_error_or_unharmed(path, where, is_cut):
    ox.save(RESULTS["sparse"], path)
    content = bytearray(path.read_bytes())
    content[int(where * len(content))] ^= 0x55
    path.write_bytes(content[: int(where * len(content))] if is_cut else content)
    try:
        loaded = ox.load(path)
    except ox.InputError:
        return
    np.testing.assert_equal(samples.shown(loaded), samples.shown(RESULTS["sparse"]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "version 2.*Upgrade"),
        ({"result": {"object": ["Popen", {"dict": [["args", "true"]]}]}}, "damaged"),
        ({"result": 3}, "no result"),
    ],
)
def test_later_versions_and_other_classes_are_refused(path, changes, message):
    with zipfile.ZipFile(path, "w") as archive:
        document = {"format": "ordination-xp result", "version": 1}
        archive.writestr("result.json", json.dumps(document | changes))
    with pytest.raises(ox.InputError, match=message):
        ox.load(path)


def test_a_failed_save_leaves_the_last_one(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    ox.save(RESULTS["ca"], path)
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ox.InputError, match="No space"):
        ox.save(RESULTS["cca"], path)
    assert (list(path.parent.iterdir()), ox.load(path).method) == ([path], "ca")
    with pytest.raises(ox.InputError, match="takes a fit"):
        ox.save(path, RESULTS["ca"])


def test_a_stored_file_of_version_1_opens():
    loaded = ox.load(ROOT / "tests/data/cca_v1.ox")
    assert_close(loaded.predict(samples.ENV), RESULTS["cca"].predict(samples.ENV))
