"""The commands that need no files: `demo` and `data`."""

import itertools
import tempfile
from pathlib import Path
from typing import Annotated, Literal

import typer

import ordination_xp as ox
from ordination_xp.cli.app import STARTING, app, command
from ordination_xp.cli.folder import as_csv
from ordination_xp.cli.options import (
    ComputeOptions,
    ExecutionOptions,
    FigureOptions,
    OutputOptions,
    TestOptions,
)
from ordination_xp.cli.run import Run
from ordination_xp.datasets.simulated import gut_newick
from ordination_xp.errors import InputError
from ordination_xp.files.atomic import failure_named, replacing
from ordination_xp.reports.figures import drawn, save_figure, use_file_backend
from ordination_xp.reports.results import Results


@command(STARTING, OutputOptions, FigureOptions, ComputeOptions, ExecutionOptions)
def demo(
    run: Run,
    permutations: Annotated[
        int, typer.Option(help="For sites, and again for species.", min=1)
    ] = 99_999,
) -> ox.Fit:
    """Run a dc-CA of alpine plants, test it, and save its diagram."""
    aravo = ox.datasets.aravo()
    folder = run.output.out

    def epilogue(results: Results) -> None:
        if folder is not None:
            path = folder / "ordination.png"  # --out has written it
        else:
            path = _new_file("aravo-quadriplot")
            use_file_backend()
            with drawn(lambda: results.fit.plot(**results.view)) as axes:
                save_figure(axes, path)
        typer.echo(
            f"\nThe fit and 2 × {permutations:,} permutations took {results.seconds:.2f} s.\n"
            f"Data: {aravo.citation}\nThe diagram is in {path}",
            err=run.output.json,  # with --json, standard output holds nothing else
        )

    run.name = "dc_ca"
    run.test = TestOptions(permutations=permutations)
    run.env = aravo.env
    run.epilogue = epilogue
    return run.fit(aravo.community, aravo.env, aravo.traits)


def _new_file(stem: str) -> Path:
    """Create a PNG file that did not exist: here, or else in a temporary folder."""
    for number in itertools.count(1):
        path = Path.cwd() / (f"{stem}.png" if number == 1 else f"{stem}-{number}.png")
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            continue
        except OSError:  # the current folder cannot be written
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
    """Write a sample data set as files, to try the other commands on."""
    tables = dict(vars(getattr(ox.datasets, name)()))
    citation = tables.pop("citation")
    files = {folder / "SOURCE.txt": f"{citation}\n".encode()}
    files |= {folder / f"{role}.csv": as_csv(table) for role, table in tables.items()}
    if name == "gut":
        files[folder / "tree.nwk"] = gut_newick().encode()
    for path, text in files.items():
        # An identical file is no obstacle, so that the command can be run twice.
        if path.exists() and path.read_bytes() != text:
            raise InputError(f"'{path}' exists, so nothing was written. Choose another folder.")
    with failure_named(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        with replacing(path) as file:
            file.write(text)
    typer.echo(f"Wrote {', '.join(map(str, files))}.\n{citation}")
