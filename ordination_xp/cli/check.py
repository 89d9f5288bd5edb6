"""`backends`: which can run here, and whether each method on them agrees with NumPy."""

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

_DRAWS = 999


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
        usable[name], version = placement, importlib.import_module(name).__version__
        typer.echo(f"{name:6} usable: {version}; {devices}; {placement.dtype}")
    gpus = [
        name for name, placement in usable.items() if placement.backend.is_gpu(placement.device)
    ]
    chosen = [load_backend(only).name] if only else gpus or list(usable)[1:] or ["numpy"]
    if check and not all([_agrees(name, usable[name].dtype) for name in chosen]):  # noqa: C419
        raise typer.Exit(1)


def _agrees(name: str, dtype: str) -> bool:
    """Print a line for each job. Its first run, which compiles, is timed apart."""
    tolerance, began, failures = 1e-7 if dtype == "float64" else 2e-3, time.perf_counter(), 0
    typer.echo(
        f"\n{name + ' against NumPy':28}{'error':>8}{'first s':>9}{'again s':>9}{'NumPy s':>9}"
    )
    for (job, theirs), ours in zip(_jobs(name).items(), _jobs("numpy").values(), strict=True):
        try:
            (first, _), (again, actual), (plain, expected) = map(_timed, (theirs, theirs, ours))
            if actual.ndim == 1:  # single precision drops the faintest axes
                actual = np.pad(actual, (0, max(len(expected) - len(actual), 0)))
            error = np.abs(actual - expected).max() / np.abs(expected).max()
            text = f"{error:8.0e}{first:9.3f}{again:9.3f}{plain:9.3f}"
        except Exception as failure:  # whatever a new device raises is the finding
            error, text = np.nan, f"{type(failure).__name__}: {failure}"
        failures += not error <= tolerance
        typer.echo(f"{'ok' if error <= tolerance else 'FAILED':7}{job:21}{text}")
    typer.echo(f"{failures} failed, in {time.perf_counter() - began:.0f} s")
    return not failures


def _timed(job: Callable[[], Any]) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    with muted():
        result = job()
    parts = (getattr(result, name, None) for name in ("eigenvalues", "null", "statistic", "press"))
    values = to_numpy(next((part for part in parts if part is not None), result))
    return time.perf_counter() - began, values


def _jobs(backend: str) -> dict[str, Callable[[], Any]]:
    """Return every method, and every kind of kernel. They share shapes, and so compiled code."""
    aravo, fits = ox.datasets.aravo(), {}
    y, traits = aravo.community.to_numpy(float), aravo.traits.to_numpy(float)[:, :4]
    env, groups = aravo.env.select_dtypes("number").to_numpy(float), aravo.env["Form"].to_numpy()
    between, species = ox.distances(y, "hellinger"), ox.distances(traits, "euclidean")
    tables: dict[str, tuple[Any, ...]] = {
        **dict.fromkeys(["ca", "pca", "nonsymmetric_ca", "dca", "distances"], (y,)),
        **dict.fromkeys(["cca", "rda", "cca_pls", "wa", "wa_pls", "omi", "coinertia"], (y, env)),
        **dict.fromkeys(["dc_ca", "dc_pca", "rlq", "cwm_rda", "snc_rda"], (y, env, traits)),
        **dict.fromkeys(["hill_smith", "mixed"], (aravo.env,)),
        **dict.fromkeys(["between", "within"], (y, groups)),
        **dict.fromkeys(["fuzzy_ca", "fuzzy_pca"], (y, [41, 41])),
        "mca": (aravo.env[["Form", "ZoogD"]],),
        "discriminant": (env, groups),
        "decentred_ca": (y, y.sum(axis=1) + 1),
        "duality_diagram": (y, y.sum(axis=1), y.sum(axis=0)),
        "coca": (y, y**2),
        "pcoa": (between,),
        "dpcoa": (y, species),
        "dbrda": (between, env),
        "dispersion": (between, groups),
    }

    def fitting(name: str) -> Callable[[], Any]:
        def fit() -> Any:
            fits[name] = getattr(ox, name)(*tables[name], backend=backend)
            return fits[name]

        return fit

    def test(name: str, **options: Any) -> Callable[[], Any]:
        return lambda: ox.permutation_test(fits[name], _DRAWS, seed=1, **options)

    return {name: fitting(name) for name in tables} | {
        "CCA test by axis": test("cca", by="axis"),
        "CCA test by species": lambda: test("cca", by="species")().p_value,
        "dc-CA max test": test("dc_ca"),
        "PERMANOVA in blocks": test("dbrda", design=ox.Design(blocks=groups)),
        "CO-CA robust test": test("coca", n_axes=1),
        "CO-CA weighted test": test("coca", n_axes=1, scheme="weighted"),
        "ridge dc-CA": lambda: ox.dc_ca(y, env, traits, ridge=0.5, backend=backend),
        "dc-CA folds": lambda: ox.cross_validate(fits["dc_ca"], seed=1),
        "CCA bootstrap": lambda: ox.bootstrap(fits["cca"], _DRAWS, seed=1).interval(),
        "CO-CA leave-one-out": lambda: ox.cross_validate(fits["coca"], n_axes=2),
    }
