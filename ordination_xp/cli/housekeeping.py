"""The commands that need no files: `demo`, `data` and `backends`."""

import itertools
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer

import ordination_xp as ox
from ordination_xp.cli.app import STARTING, app, command
from ordination_xp.cli.folder import as_csv
from ordination_xp.cli.options import Computing, Figure, Output, Running, Testing
from ordination_xp.cli.run import Run
from ordination_xp.errors import InputError
from ordination_xp.files.writing import replacing
from ordination_xp.reports.figures import drawn, save_figure, without_a_screen
from ordination_xp.reports.results import Results
from ordination_xp_backends import BACKEND_NAMES, load_backend, to_numpy


@command(STARTING, Output, Figure, Computing, Running)
def demo(
    run: Run,
    permutations: Annotated[
        int, typer.Option(help="For sites, and again for species.", min=1)
    ] = 99_999,
) -> ox.Fit:
    """Run a dc-CA of alpine plants, test it, and save its quadriplot."""
    aravo, folder = ox.datasets.aravo(), run.output.out

    def afterword(results: Results) -> None:
        path = _new_file("aravo-quadriplot") if folder is None else folder / "ordination.png"
        if folder is None:
            without_a_screen()
            with drawn(results.figures()["ordination"]) as axes:
                save_figure(axes, path)
        typer.echo(
            f"\nThe fit and 2 × {permutations:,} permutations took {results.seconds:.2f} s.\n"
            f"Data: {aravo.citation}\nThe quadriplot is in {path}",
            err=run.output.json,
        )

    run.name, run.testing, run.env, run.afterword = (
        "dc_ca",
        Testing(permutations),
        aravo.env,
        afterword,
    )
    return run.fit(aravo.community, aravo.env, aravo.traits)


def _new_file(stem: str) -> Path:
    """Create a PNG file that did not exist: here, or else in a temporary folder."""
    for number in itertools.count(1):
        path = Path.cwd() / (f"{stem}.png" if number == 1 else f"{stem}-{number}.png")
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            continue
        except OSError:
            break
        return path
    return Path(tempfile.mkdtemp()) / f"{stem}.png"


@app.command(rich_help_panel=STARTING)
def data(
    name: Annotated[
        Literal["dune", "aravo", "ardeche", "gut"], typer.Argument(help="gut is simulated.")
    ],
    folder: Annotated[Path, typer.Argument(help="Made if need be. No file is overwritten.")],
) -> None:
    """Write a sample data set as CSV files, to try the other commands on."""
    tables = dict(vars(getattr(ox.datasets, name)()))
    files = {folder / "SOURCE.txt": f"{(citation := tables.pop('citation'))}\n".encode()}
    files |= {folder / f"{role}.csv": as_csv(table) for role, table in tables.items()}
    if taken := [
        path for path, text in files.items() if path.exists() and path.read_bytes() != text
    ]:
        raise InputError(f"'{taken[0]}' exists, so nothing was written. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        with replacing(path) as file:
            file.write(text)
    typer.echo(f"Wrote {', '.join(map(str, files))}.\n{citation}")


@app.command(rich_help_panel=STARTING)
def backends(
    check: Annotated[
        bool, typer.Option("--check", help="Hold each usable backend against NumPy.")
    ] = False,
) -> None:
    """List the backends that can run here, and why the others cannot."""
    failed = False
    for name in BACKEND_NAMES:
        try:
            backend = load_backend(name)
            devices = backend.devices()
        except (ox.BackendError, RuntimeError) as error:
            typer.echo(f"{name:6} not usable: {error}")
            continue
        dtype = "float64" if backend.has_float64(devices[0]) else "float32 (x64 is off)"
        typer.echo(f"{name:6} usable: {', '.join(map(str, devices))}; {dtype}")
        if check and name != "numpy":
            failed |= not _agrees_with_numpy(name, 1e-8 if dtype == "float64" else 1e-3)
    if failed:
        raise typer.Exit(1)


def _agrees_with_numpy(name: str, tolerance: float) -> bool:
    """Run every kind of kernel on a backend, and report its largest difference from NumPy."""
    began, expected = time.perf_counter(), _sample_results("numpy")
    try:
        actual = _sample_results(name)
    except Exception as failure:  # whatever a new device raises is the finding
        typer.echo(f"       FAILED: {type(failure).__name__}: {failure}")
        return False
    errors = {
        job: float(np.abs(to_numpy(actual[job]) - values).max() / np.abs(values).max())
        for job, values in expected.items()
    }
    for job, error in errors.items():
        typer.echo(
            f"       {'ok    ' if error <= tolerance else 'FAILED'} {job}: differs by {error:.1e}"
        )
    typer.echo(f"       checked in {time.perf_counter() - began:.1f} s")
    return all(error <= tolerance for error in errors.values())


def _sample_results(backend: str) -> dict[str, Any]:
    aravo = ox.datasets.aravo()
    dc_ca = ox.dc_ca(aravo.community, aravo.env, aravo.traits, backend=backend)
    cca = ox.cca(aravo.community, aravo.env, backend=backend)
    halves = aravo.community.iloc[:, :40], aravo.community.iloc[:, 40:]
    coca = ox.coca(*halves, n_axes=2, backend=backend)
    return {
        "dc-CA eigenvalues": dc_ca.eigenvalues,
        "dc-CA species test": ox.permutation_test(dc_ca, 99, level="species", seed=1).null,
        "CCA axis test": ox.permutation_test(cca, 99, by="axis", n_axes=1, seed=1).null,
        "CO-CA axis test": ox.permutation_test(coca, 99, n_axes=1, seed=1, reweight=True).null,
        "CO-CA robust test": ox.permutation_test(coca, 99, seed=1).null,
        "CO-CA leave-one-out": ox.cross_validate(coca).fit_percent,
    }
