"""What 0.2.0 stored, as pickles, .ox files and checkpoints, opens whole."""

import gzip
import importlib
import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import ordination_xp as ox
from tests import samples_0_2
from tests.samples import ENV, Y
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    content = gzip.decompress((ROOT / "tests/data/stored_0.2.0.zip.gz").read_bytes())
    path = tmp_path_factory.mktemp("stored")
    zipfile.ZipFile(io.BytesIO(content)).extractall(path)
    return path


@pytest.fixture(scope="module")
def tables(folder):
    return {name: np.load(folder / f"{name}.tables.npz") for name in _names(folder)}


def _names(folder):
    return [path.name.removesuffix(".tables.npz") for path in folder.glob("*.tables.npz")]


def assert_shows(result, expected, tolerance=1e-10):
    for kind, table in samples_0_2.shown(result).items():
        np.testing.assert_allclose(table, expected[kind], atol=tolerance)


def test_every_result_opens_from_its_file(folder, tables):
    paths = list(folder.glob("*.ox"))
    assert len(paths) == 37
    for path in paths:
        result = ox.load(path)
        assert "\n" in repr(result)
        assert_shows(result, tables[path.stem], 1e-5 if path.stem == "hill_smith" else 1e-10)


def test_every_result_opens_from_its_pickle(folder, tables):
    for name, result in pickle.loads((folder / "results.pickle").read_bytes()).items():
        assert "\n" in repr(result)
        assert_shows(result, tables[name], 1e-5 if name == "hill_smith" else 1e-10)


@pytest.mark.parametrize("name", ["coca", "subjects"])
def test_a_checkpoint_resumes_as_the_test_that_it_was(folder, tables, name):
    fit, options = samples_0_2.checkpointed()[name]
    resumed = ox.permutation_test(fit, 19, checkpoint=folder / f"{name}.npz", **options)
    assert_shows(resumed, tables[f"checkpoint {name}"])


def test_old_results_serve_what_is_new(folder):
    assert ox.permutation_test(ox.load(folder / "dbrda.ox"), 9, scheme="robust").scheme == "robust"
    drawn = ox.load(folder / "bootstrap.ox")
    assert len(drawn.interval("env_centroids")) == 5
    assert len(ox.plots.points(drawn.fit, uncertainty=drawn).query("layer == 'env'")) >= 11


def test_what_an_old_result_lacks_is_said(folder):
    with pytest.raises(ox.InputError, match=r"fit\.residual\(\)"):
        ox.load(folder / "residual.ox").predict_scores("sites", Y)
    with pytest.warns(ox.OrdinationWarning, match="did not keep the weights"):
        ox.envfit(ox.load(folder / "dca.ox"), ENV[["x"]], 9)


def test_what_it_wrote_and_could_not_open_now_opens(folder):
    def column(name):
        fit = ox.load(folder / "unusual" / f"{name}.ox")
        np.testing.assert_allclose(fit.eigenvalues, ox.cca(Y, ENV, "x").eigenvalues)
        return fit.env_model.frame[name]

    days = pd.date_range("2020-03-20", periods=len(Y), tz="Asia/Kolkata")
    for name in ("day", "local", "utc", "named"):
        assert list(column(name)) == list(days)
    assert str(column("named").dt.tz) == "Europe/Amsterdam"
    assert list(ox.load(folder / "unusual/index.ox").scores("sites").index) == list(days)
    assert list(column("sparse")) == [0, 0, 2.5] * 4
    assert column("sparse").dtype == pd.SparseDtype(float, 0.0)
    assert list(column("sparse_truths")) == [False, True] * 6
    assert list(column("coded")) == list(ENV["use"])
    assert [list(cell) for cell in column("lists")] == [[1, 2], [3]] * 6


def test_the_extensions_in_its_manual_run_unchanged(capsys):
    """Those examples import inner names, many of which have changed since."""
    exec((ROOT / "tests/data/extension_0.2.0.txt").read_text(), {"__name__": __name__})
    assert capsys.readouterr().out.split("\n")[:2] == ["19", "(999, 1)"]


def test_every_module_path_of_the_release_imports():
    for name in (ROOT / "tests/data/modules_0.2.0.txt").read_text().split():
        assert importlib.import_module(name).__name__ == name
    fit = ox.ca(Y)
    assert (fit.place, fit.recipe) == (fit.placement, fit.preprocessing)
