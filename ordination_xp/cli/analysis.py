"""One run of a command: the fit, its tests and cross-validation, and where they are sent."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import typer

import ordination_xp as ox
from ordination_xp.cli.folder import check_folder, write_folder
from ordination_xp.cli.options import Output, Running, Testing, Validating
from ordination_xp.cli.results import Results
from ordination_xp.errors import InputError, a_few
from ordination_xp.inference.draws import choose_seed


@dataclasses.dataclass(frozen=True)
class Request:
    """The options of a command that are about what follows the fit."""

    output: Output
    running: Running = dataclasses.field(default_factory=Running)
    testing: Testing = dataclasses.field(default_factory=lambda: Testing(permutations=0))
    validating: Validating = dataclasses.field(default_factory=Validating)
    #: The sites' table in which options name their columns.
    env: pd.DataFrame | None = None

    def column(self, name: str | None) -> Any:
        """Return a column of --env that an option names."""
        if name is None:
            return None
        if self.env is None:
            raise InputError(f"'{name}' must be a column of --env, which this run does not have.")
        if name not in self.env:
            raise InputError(f"--env has no column '{name}', only {a_few(self.env.columns)}.")
        return self.env[name]


def analyse(make_fit: Callable[[], ox.Fit], request: Request) -> Results:
    """Fit, test and cross-validate; print the results, and write them if asked."""
    output = request.output
    if output.out is not None:
        check_folder(output.out, output.overwrite)
    groups = request.column(output.colour_by)
    began = time.perf_counter()
    fit = make_fit()
    if groups is not None:  # checked now, rather than after a long test
        groups = ox.plots.diagram.site_groups(fit, groups)
    with _client(request.running.scheduler) as client:
        tests = _tests(fit, request, client)
        seed = next((test.seed for test in tests.values()), request.running.seed)
        validation = _validation(fit, request, seed, client)
    results = Results(fit, tests, validation, output.scaling, groups, time.perf_counter() - began)
    # Printed first, so that a long run is not lost to a folder that cannot be written.
    typer.echo(json.dumps(results.as_dict(), allow_nan=False) if output.json else results.as_text())
    if output.out is not None:
        write_folder(results, output.out, output.overwrite)
        typer.echo(
            f"Wrote {output.out / 'report.html'}, with the tables and figures beside it.", err=True
        )
    return results


def _tests(fit: ox.Fit, request: Request, client: Any) -> dict[str, ox.PermutationTest]:
    testing, seed = request.testing, request.running.seed
    if testing.permutations == 0:
        if testing != Testing(permutations=0):
            raise InputError("--permutations 0 runs no test, so the test's options do not apply.")
        return {}
    design = ox.Design(
        subjects=request.column(testing.subjects),
        blocks=request.column(testing.blocks),
        plots=request.column(testing.plots),
        within=testing.within,
        between=testing.between,
    )
    first = "axis" if fit.method == "coca" else None
    tests = {}
    for by in dict.fromkeys([first, *map(str, testing.by or [])]):
        path = testing.checkpoint
        test = ox.permutation_test(
            fit,
            testing.permutations,
            by=by,
            level=testing.level,
            seed=seed,
            design=design,
            scheme=testing.scheme,
            stop_after=None if by in ("species", "fourth_corner") else testing.stop_after,
            checkpoint=path if path is None or by == first else path.with_stem(f"{path.stem}-{by}"),
            client=client,
        )
        tests[by or "overall"], seed = test, test.seed
    return tests


def _validation(
    fit: ox.Fit, request: Request, seed: int | None, client: Any
) -> ox.CrossValidation | None:
    wanted = request.validating
    if not (wanted.cross_validate or wanted.folds or wanted.fold_groups):
        return None
    groups = request.column(wanted.fold_groups)
    return ox.cross_validate(
        fit, folds=wanted.folds, groups=groups, seed=choose_seed(seed), client=client
    )


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Run: pip install "ordination-xp[dask]"') from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at '{address}' ({error}).") from None
    with client:
        yield client
