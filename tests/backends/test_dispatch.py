"""Choosing a backend, a device and a precision."""

import subprocess
import sys

import array_api_strict
import jax.numpy as jnp
import numpy as np
import pytest

import ordination_xp as ox
from ordination_xp.cli import check
from ordination_xp_backends import dispatch
from tests.support import assert_close, data, survey

Y, ENV, TRAITS = survey()


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, ordination_xp\n"
    script += "print(*{'jax', 'cupy', 'matplotlib', 'dask'} & set(sys.modules))"
    assert (
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout
        == "\n"
    )


def test_the_work_stays_where_the_arrays_are_unless_told(dune):
    assert ox.ca(dune.community).backend == "numpy"
    assert ox.cca(Y, jnp.asarray(ENV)).backend == "jax"
    assert isinstance(ox.ca(jnp.asarray(Y), backend="numpy").eigenvalues, np.ndarray)
    with pytest.raises(ox.BackendError, match="choose one with backend="):
        ox.cca(jnp.asarray(Y), array_api_strict.asarray(ENV))


@pytest.mark.parametrize(("name", "extra"), [("jax", r"\[jax\]"), ("cupy", r"\[cuda12\]")])
def test_a_backend_that_is_not_installed_says_what_to_install(name, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, f"ordination_xp_backends.{name}_adapter", None)
    with pytest.raises(ox.BackendError, match=f"pip install .ordination-xp{extra}"):
        dispatch.load_backend.__wrapped__(name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "tensorflow"}, "backend must be"),
        ({"device": "cuda"}, "NumPy runs on"),
        ({"backend": "jax", "device": 99}, "no device 99"),
        ({"backend": "jax", "device": "abacus"}, "no device 'abacus'"),
        ({"dtype": "int32"}, "dtype must be"),
    ],
)
def test_unusable_places(options, message):
    with pytest.raises(ox.BackendError, match=message):
        ox.ca(Y, **options)


def test_float32_stays_float32(dune):
    fit = ox.dc_ca(Y.astype(np.float32), ENV, TRAITS)
    results = [
        fit.eigenvalues,
        fit.scores("sites"),
        fit.predict(ENV),
        fit.community_weighted_means(),
        fit.inertia.total,
    ]
    results += [
        ox.permutation_test(fit, 9).null,
        ox.cross_validate(ox.cca(Y, ENV, dtype=np.float32)).fit_percent,
    ]
    results += [ox.cca(dune.community.astype("float32"), dune.env).eigenvalues]
    assert {result.dtype for result in results} == {np.dtype("float32")}


FITS = {
    **{
        name: (ox.dc_ca, ["community", "env", "traits"])
        for name in ("aravo", "birds", "dune_traits")
    },
    "dune": (ox.cca, ["community", "env"]),
    "ardeche": (ox.coca, ["caddisflies", "mayflies"]),
    "meadows": (ox.coca, ["bryophytes", "vascular"]),
    "roadside": (ox.coca, ["beetles", "plants"]),
}


def check_float32(method, tables, permutations):
    single, double = (method(*tables, dtype=dtype) for dtype in ("float32", "float64"))
    assert_close(single.eigenvalues, double.eigenvalues, 1e-4)
    assert_close(
        *(ox.ca(tables[0], n_axes=3, dtype=dtype).eigenvalues for dtype in ("float32", "float64")),
        1e-4,
    )
    # With the same permutations, only one at the very edge may fall differently.
    tests = [
        ox.permutation_test(fit, permutations, by="axis", n_axes=2, seed=1)
        for fit in (single, double)
    ]
    assert np.abs(tests[0].p_value - tests[1].p_value).max() <= 1.01 / permutations


@pytest.mark.filterwarnings("ignore:Dropped absent species")
@pytest.mark.parametrize("name", FITS)
def test_float32_on_published_data(name):
    method, files = FITS[name]
    check_float32(method, [data(f"{name}/{file}.csv") for file in files], 499)


def test_float32_on_fuzzy_data():
    table = data("beetle_biology/fuzzy.csv")
    assert_close(
        ox.fuzzy_ca(table, [7, 6, 6], dtype="float32").eigenvalues,
        ox.fuzzy_ca(table, [7, 6, 6]).eigenvalues,
        1e-4,
    )


def test_float32_on_a_hundred_thousand_sites():
    counts, env, traits = survey(sites=100_000, species=30)
    check_float32(ox.dc_ca, [counts, env, traits], 49)
    check_float32(ox.cca, [counts, env[:, 1:]], 49)


def test_the_check_forgives_faint_axes_that_single_precision_drops(monkeypatch, capsys):
    values = {"jax": [1, 0.5], "numpy": [1, 0.5, 1e-6]}
    monkeypatch.setattr(check, "_jobs", lambda name: {"pcoa": lambda: np.array(values[name])})
    assert check._agrees("jax", "float32")
    values["numpy"][-1] = 0.1
    assert not check._agrees("jax", "float32")
