"""One run of a command: its files, the fit, its tests and cross-validation, and the output."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import typer

import ordination_xp as ox
from ordination_xp.cli.files import Files
from ordination_xp.cli.folder import check_folder, write_folder
from ordination_xp.cli.options import Computing, Output, Running, Testing, Validating
from ordination_xp.errors import InputError, a_few, optional
from ordination_xp.inference.offers import offer_of
from ordination_xp.report.results import Record, Results

_NO_TEST = Testing(permutations=0)


@dataclasses.dataclass
class Run:
    """The groups of options that a command was given; those that it lacks do nothing."""

    name: str
    record: Record
    output: Output
    computing: Computing
    files: Files = dataclasses.field(default_factory=Files)
    running: Running = dataclasses.field(default_factory=Running)
    testing: Testing = _NO_TEST
    validating: Validating = dataclasses.field(default_factory=Validating)
    #: The table in which options name their columns.
    env: pd.DataFrame | None = None
    #: What the command says once the results are out.
    afterword: Callable[[Results], None] | None = None

    def fit(self, *tables: Any, drop_missing: bool = False, **keywords: Any) -> ox.Fit:
        """Call the command's method."""
        keywords |= {"missing": "drop"} if drop_missing else {}
        given = {key: value for key, value in vars(self.computing).items() if value is not None}
        return getattr(ox, self.name)(*tables, **given, **keywords)

    def read_env(self, path: str | None, *others: str) -> list[pd.DataFrame]:
        """Read the sites' variables, and any other table of variables.

        Subjects belong to the design, so they are no predictor.
        """
        if path is None:
            return []
        self.env, *tables = self.files.variables(path, *others)
        return [self.env.drop(columns=[self.testing.subjects], errors="ignore"), *tables]

    def column(self, name: str | None) -> Any:
        """Return a column of --env that an option names."""
        if name is None:
            return None
        if self.env is None:
            raise InputError(f"'{name}' must be a column of --env, which this run does not have.")
        if name not in self.env:
            raise InputError(f"--env has no column '{name}', only {a_few(self.env.columns)}.")
        return self.env[name]

    def analyse(self, make_fit: Callable[[], ox.Fit]) -> None:
        """Fit, test and cross-validate; print the results, and write them if asked."""
        output, wanted, validation = self.output, self.validating, None
        if output.out is not None:
            check_folder(output.out, output.overwrite)
        began = time.perf_counter()
        fit = make_fit()
        if (groups := self.column(output.colour_by)) is not None:  # checked before a long test
            ox.plots.composing.site_columns(fit, {"groups": groups})
        with _client(self.running.scheduler) as client:
            tests = self._tests(fit, client)
            if wanted.cross_validate or wanted.folds or wanted.fold_groups:
                seed = next((test.seed for test in tests.values()), self.running.seed)
                units = self.column(wanted.fold_groups)
                validation = ox.cross_validate(
                    fit, folds=wanted.folds, groups=units, seed=seed, client=client
                )
        seconds = time.perf_counter() - began
        results = Results(fit, self.record, tests, validation, output.scaling, groups, seconds)
        # Printed first, so that a long run is not lost to a folder that cannot be written.
        typer.echo(
            json.dumps(results.as_dict(), allow_nan=False) if output.json else results.as_text()
        )
        if output.out is not None:
            write_folder(results, output.out, output.overwrite, self.files.inputs)
            page = output.out / "report.html"
            typer.echo(f"Wrote {page}, with the tables and figures beside it.", err=True)
        if self.afterword is not None:
            self.afterword(results)

    def _tests(self, fit: ox.Fit, client: Any) -> dict[str, ox.PermutationTest]:
        testing, seed, path = self.testing, self.running.seed, self.testing.checkpoint
        if testing.permutations == 0:
            if testing != _NO_TEST:
                raise InputError("--permutations 0 runs no test, so its options do not apply.")
            return {}
        if testing == Testing() and not offer_of(fit, self.name).sides():
            return {}
        units = {key: self.column(getattr(testing, key)) for key in ("subjects", "blocks", "plots")}
        design = ox.Design(within=testing.within, between=testing.between, **units)
        tests: dict[str, ox.PermutationTest] = {}
        for by in (by for by in [None, *map(str, testing.by or [])] if by not in tests):
            test = ox.permutation_test(
                fit,
                testing.permutations,
                by=by,
                level=testing.level,
                seed=seed,
                design=design,
                scheme=testing.scheme,
                stop_after=None if by in ("species", "fourth_corner") else testing.stop_after,
                checkpoint=path.with_stem(f"{path.stem}-{by}") if path and by else path,
                client=client,
            )
            tests[test.by or "overall"], seed = test, test.seed
        return tests


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = optional("distributed", "--scheduler", "dask")
    try:
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at '{address}' ({error}).") from None
    with client:
        yield client
