"""The command `backends`: which backends can run here, and whether they agree with NumPy."""

import importlib
import platform
import time
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import typer

import ordination_xp as ox
from ordination_xp.cli.app import STARTING, app
from ordination_xp.errors import muted
from ordination_xp_backends import BACKEND_NAMES, choose_placement, load_backend, to_numpy

#: The number of permutations in each test, and of replicates in the bootstrap.
_PERMUTATIONS = 999


@app.command(rich_help_panel=STARTING)
def backends(
    check: Annotated[
        bool, typer.Option("--check", help="Hold every method against NumPy, and time it.")
    ] = False,
    only: Annotated[
        str | None,
        typer.Option("--backend", help="Check this one. Default: those with a GPU, else all."),
    ] = None,
) -> None:
    """List the backends that can run here, and why the others cannot."""
    typer.echo(
        f"ordination-xp {ox.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    usable = {}
    for name in BACKEND_NAMES:
        try:
            placement = choose_placement([], name)
            devices = ", ".join(map(placement.backend.describe, placement.backend.devices()))
        except (ox.BackendError, RuntimeError) as error:
            typer.echo(f"{name:6} not usable: {error}")
            continue
        usable[name] = placement
        version = importlib.import_module(name).__version__
        typer.echo(f"{name:6} usable: {version}; {devices}; {placement.dtype}")
    gpus = [
        name for name, placement in usable.items() if placement.backend.is_gpu(placement.device)
    ]
    if only:
        chosen = [load_backend(only).name]
        if chosen[0] not in usable:
            raise typer.Exit(1)  # the list above has said why
    else:
        # NumPy is the reference, so it is checked only if nothing else can be.
        others = [name for name in usable if name != "numpy"]
        chosen = gpus or others or ["numpy"]
    if check:
        # Every backend is checked, even after one has failed.
        verdicts = [_agrees(name, usable[name].dtype) for name in chosen]
        if not all(verdicts):
            raise typer.Exit(1)


def _agrees(name: str, dtype: str) -> bool:
    """Run every job on a backend and on NumPy, print a line for each, and say if all agree."""
    # The error is relative to the largest value, and may take about half of the dtype's digits.
    tolerance = 1e-7 if dtype == "float64" else 2e-3
    began = time.perf_counter()
    failures = 0
    typer.echo(
        f"\n{name + ' against NumPy':28}{'error':>8}{'first s':>9}{'again s':>9}{'NumPy s':>9}"
    )
    jobs = _jobs(name)
    numpy_jobs = _jobs("numpy")
    for title, job in jobs.items():
        try:
            error, text = _compare(job, numpy_jobs[title])
        except Exception as failure:  # whatever a new device raises is the finding
            error = np.nan
            text = f"{type(failure).__name__}: {failure}"
        if error <= tolerance:  # false for NaN
            verdict = "ok"
        else:
            verdict = "FAILED"
            failures += 1
        typer.echo(f"{verdict:7}{title:21}{text}")
    typer.echo(f"{failures} failed, in {time.perf_counter() - began:.0f} s")
    return failures == 0


def _compare(job: Callable[[], Any], numpy_job: Callable[[], Any]) -> tuple[float, str]:
    """Return a job's relative error against NumPy, and that error and the timings as text."""
    first_seconds, _ = _timed(job)  # the first run includes any compiling
    second_seconds, actual = _timed(job)
    numpy_seconds, expected = _timed(numpy_job)
    if actual.ndim == 1:  # single precision drops the faintest axes
        actual = np.pad(actual, (0, max(len(expected) - len(actual), 0)))
    error = np.abs(actual - expected).max() / np.abs(expected).max()
    return error, f"{error:8.0e}{first_seconds:9.3f}{second_seconds:9.3f}{numpy_seconds:9.3f}"


def _timed(job: Callable[[], Any]) -> tuple[float, np.ndarray]:
    """Run a job, and return the seconds that it took and the numbers to compare."""
    began = time.perf_counter()
    with muted():
        result = job()
    # Copying to NumPy waits for the device to finish, so it belongs inside the timing.
    values = to_numpy(_main_numbers(result))
    return time.perf_counter() - began, values


def _main_numbers(result: Any) -> Any:
    """Return the numbers that stand for a fit, a test or a cross-validation; a table as it is."""
    for name in ("eigenvalues", "null", "statistic", "press"):
        values = getattr(result, name, None)
        if values is not None:
            return values
    return result


def _jobs(backend: str) -> dict[str, Callable[[], Any]]:
    """Return, by title, a job for every method and for every kind of kernel.

    They must run in order, since the tests use the fits of earlier jobs. All use the same data, so
    that code which is compiled for one shape serves many.
    """
    aravo = ox.datasets.aravo()
    y = aravo.community.to_numpy(float)
    traits = aravo.traits.to_numpy(float)[:, :4]
    env = aravo.env.select_dtypes("number").to_numpy(float)
    groups = aravo.env["Form"].to_numpy()
    site_distances = ox.distances(y, "hellinger")
    species_distances = ox.distances(traits, "euclidean")
    fits = {}
    # The positional arguments of each method.
    tables: dict[str, tuple[Any, ...]] = {
        **dict.fromkeys(["ca", "pca", "nonsymmetric_ca", "dca", "distances"], (y,)),
        **dict.fromkeys(["cca", "rda", "cca_pls", "wa", "wa_pls", "omi", "coinertia"], (y, env)),
        **dict.fromkeys(["dc_ca", "dc_pca", "rlq", "cwm_rda", "snc_rda"], (y, env, traits)),
        **dict.fromkeys(["hill_smith", "mixed"], (aravo.env,)),
        **dict.fromkeys(["between", "within"], (y, groups)),
        **dict.fromkeys(["fuzzy_ca", "fuzzy_pca"], (y, [41, 41])),  # 82 species in two blocks
        "mca": (aravo.env[["Form", "ZoogD"]],),
        "discriminant": (env, groups),
        "decentred_ca": (y, y.sum(axis=1) + 1),
        "duality_diagram": (y, y.sum(axis=1), y.sum(axis=0)),
        "coca": (y, y**2),
        "pcoa": (site_distances,),
        "dpcoa": (y, species_distances),
        "dbrda": (site_distances, env),
        "dispersion": (site_distances, groups),
    }

    def fitting(name: str) -> Callable[[], Any]:
        def fit() -> Any:
            fits[name] = getattr(ox, name)(*tables[name], backend=backend)
            return fits[name]

        return fit

    def test(name: str, **options: Any) -> Callable[[], Any]:
        return lambda: ox.permutation_test(fits[name], _PERMUTATIONS, seed=1, **options)

    return {name: fitting(name) for name in tables} | {
        "CCA test by axis": test("cca", by="axis"),
        "CCA test by species": lambda: test("cca", by="species")().p_value,
        "dc-CA max test": test("dc_ca"),
        "PERMANOVA in blocks": test("dbrda", design=ox.Design(blocks=groups)),
        "CO-CA robust test": test("coca", n_axes=1),
        "CO-CA weighted test": test("coca", n_axes=1, scheme="weighted"),
        "CCA test in space": test("cca", design=ox.Design(space=np.arange(len(y)))),
        "nmds": lambda: ox.nmds(site_distances[:20, :20], seed=1, starts=2, backend=backend).stress[
            None
        ],
        "ridge dc-CA": lambda: ox.dc_ca(y, env, traits, ridge=0.5, backend=backend),
        "dc-CA folds": lambda: ox.cross_validate(fits["dc_ca"], seed=1),
        "CCA bootstrap": lambda: ox.bootstrap(fits["cca"], _PERMUTATIONS, seed=1).interval(),
        "CO-CA leave-one-out": lambda: ox.cross_validate(fits["coca"], n_axes=2),
    }
