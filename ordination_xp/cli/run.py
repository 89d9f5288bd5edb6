"""One run of a command: its files, the fit, its tests and cross-validation, and the output."""

import contextlib
import dataclasses
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import typer

import ordination_xp as ox
from ordination_xp.cli.files import Files
from ordination_xp.cli.folder import as_csv, check_folder, write_folder
from ordination_xp.cli.options import (
    Computing,
    Figure,
    Following,
    Output,
    Resampling,
    Running,
    Testing,
    Validating,
    Writing,
)
from ordination_xp.cli.preparation import Preparing
from ordination_xp.errors import InputError, a_few, optional, warn
from ordination_xp.files.atomic import replacing
from ordination_xp.inference.testing.procedures import procedures_of
from ordination_xp.reports.results import Record, Results
from ordination_xp.seeds import choose_seed

_NO_TEST = Testing(permutations=0)


@dataclasses.dataclass
class Run:
    """The groups of options that a command was given; those that it lacks do nothing."""

    name: str
    record: Record
    output: Output = dataclasses.field(default_factory=Output)
    writing: Writing = dataclasses.field(default_factory=Writing)
    figure: Figure = dataclasses.field(default_factory=Figure)
    computing: Computing = dataclasses.field(default_factory=Computing)
    preparing: Preparing = dataclasses.field(default_factory=Preparing)
    following: Following = dataclasses.field(default_factory=Following)
    files: Files = dataclasses.field(default_factory=Files)
    running: Running = dataclasses.field(default_factory=Running)
    testing: Testing = _NO_TEST
    validating: Validating = dataclasses.field(default_factory=Validating)
    resampling: Resampling = dataclasses.field(default_factory=Resampling)
    #: The table in which options name their columns.
    env: pd.DataFrame | None = None
    #: The sites that the options left out, on purpose.
    left_out: set[Any] = dataclasses.field(default_factory=set)
    #: What the command says once the results are out.
    afterword: Callable[[Results], None] | None = None

    def fit(self, *tables: Any, drop_missing: bool = False, **keywords: Any) -> ox.Fit:
        """Call the command's method."""
        keywords |= {"missing": "drop"} if drop_missing else {}
        given = {key: value for key, value in vars(self.computing).items() if value is not None}
        return getattr(ox, self.name)(*tables, **given, **keywords)

    def abundances(
        self,
        path: str,
        may_be_sparse: bool = True,
        *,
        used_later: bool = False,
        preparing: Preparing | None = None,
    ) -> pd.DataFrame:
        """Read and prepare a community. `used_later` says that its method takes the pseudocount."""
        path, preparing = (preparing or self.preparing).for_file(path)
        table, added = self.files.abundances(path, may_be_sparse), self.files.pseudocount
        is_clr = preparing.transform == "clr"
        if added and not (used_later or is_clr):
            warn("--pseudocount was not used: it is for clr, aitchison and --log-ratio.")
        prepared = preparing.apply(table, added if is_clr else None)
        self.left_out |= set(table.index) - set(prepared.index)
        return prepared

    def matched(self, table: Any) -> Any:
        """Return a table of sites without those that were left out, which need no warning."""
        return table[~table.index.isin(self.left_out)] if self.left_out else table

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

    def write(self, make_table: Callable[[], pd.DataFrame]) -> None:
        """Make a table, and print it or write it."""
        if (path := self.writing.out) is not None and path.exists() and not self.writing.overwrite:
            raise InputError(f"'{path}' exists. Choose another file, or pass --overwrite.")
        if path is not None and (path.is_dir() or not path.parent.is_dir()):
            raise InputError(f"--out must be a file in a folder that exists, unlike '{path}'.")
        text = as_csv(make_table())
        if path is not None and path.resolve() in self.files.inputs:
            raise InputError(f"'{path}' is an input of this run, so it was not overwritten.")
        with replacing(path) if path else contextlib.nullcontext(sys.stdout.buffer) as file:
            file.write(text)

    def analyse(self, make_fit: Callable[[], ox.Fit]) -> None:
        """Fit, test and cross-validate; print the results, and write them if asked."""
        output, wanted, validation = self.output, self.validating, None
        if output.out is not None:
            check_folder(output.out, output.overwrite)
        began = time.perf_counter()
        fit = make_fit()
        drawing = self._drawing(fit)
        with _client(self.running.scheduler) as client:
            tests, partition = self._tests(fit, client)
            seed = next((test.seed for test in tests.values()), self.running.seed)
            shared = {"seed": choose_seed(seed), "client": client}
            if wanted != Validating():
                units = self.column(wanted.fold_groups)
                validation = ox.cross_validate(
                    fit, folds=wanted.folds, groups=units, leave=wanted.leave, **shared
                )
            if count := self.resampling.bootstrap:
                drawing["uncertainty"] = ox.bootstrap(fit, count, design=self._design(), **shared)
        seconds = time.perf_counter() - began
        results = Results(fit, self.record, tests, validation, partition, drawing, seconds)
        if self.running.seed is None and results.seed is not None:
            self.record.command += f" --seed {results.seed}"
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

    def _drawing(self, fit: ox.Fit) -> Any:
        """Return the figure's options, checked before any long test."""
        columns = {"colour_by": "groups", "mark_by": "markers", "paths": "paths", "order": "order"}
        drawing = {
            columns.get(name, name): self.column(value) if name in columns else value
            for name, value in vars(self.figure).items()
            if value
        }
        if drawing and "ordination" in fit.figures:
            ox.plots.points(fit, **drawing)
        return drawing | {"scaling": self.output.scaling}

    def _design(self) -> ox.Design:
        testing = self.testing
        units = {key: self.column(getattr(testing, key)) for key in ("subjects", "blocks", "plots")}
        return ox.Design(within=testing.within, between=testing.between, **units)

    def _tests(
        self, fit: ox.Fit, client: Any
    ) -> tuple[dict[str, ox.PermutationTest], ox.Partition | None]:
        testing, following, path = self.testing, self.following, self.testing.checkpoint
        if self.resampling.bootstrap:  # it uses the design too
            testing = dataclasses.replace(testing, subjects=None, blocks=None, plots=None)
        if testing.permutations == 0 and (testing != _NO_TEST or following.envfit):
            raise InputError("--permutations 0 runs no test, so its options do not apply.")
        if testing.term is not None and "pairs" not in (testing.by or []):
            raise InputError("--term names the factor of --by pairs.")
        shared: dict[str, Any] = {"seed": self.running.seed, "client": client}
        shared["design"] = self._design()
        tests: dict[str, ox.PermutationTest] = {}
        partition = None
        if following.varpart:
            sets = dict(one.partition("=")[::2] for one in following.varpart)
            if len(sets) < len(following.varpart) or not all(sets.values()):
                raise InputError("Each --varpart must have its own name, as in soil='pH + N'.")
            options = {"side": following.varpart_side, "scheme": testing.scheme, **shared}
            partition = ox.varpart(fit, sets, testing.permutations, **options)  # type: ignore[arg-type]
            shared["seed"] = partition.seed
        procedures = procedures_of(fit, self.name)
        if testing.stop_at is not None and "axis" not in [
            *(testing.by or []),
            procedures.tests()[0],
        ]:
            raise InputError("--stop-at goes with --by axis.")
        is_wanted = testing.by or (testing != Testing() and not following.envfit)
        has_test = testing.permutations and (is_wanted or procedures.has_test())
        for by in (
            by for by in [None, *map(str, testing.by or [])] if has_test and by not in tests
        ):
            test = ox.permutation_test(
                fit,
                testing.permutations,
                by=by,
                term=testing.term if by == "pairs" else None,
                stop_at=testing.stop_at if (by or procedures.tests()[0]) == "axis" else None,
                level=testing.level,
                scheme=testing.scheme,
                stop_after=None if by in ("species", "fourth_corner") else testing.stop_after,
                checkpoint=path.with_stem(f"{path.stem}-{by}") if path and by else path,
                **shared,
            )
            tests[test.by or "overall"], shared["seed"] = test, test.seed
        if following.envfit:
            if self.env is None:
                raise InputError("--envfit needs --env.")
            is_all = following.envfit == "."
            env = self.env.drop(columns=[self.testing.subjects] * is_all, errors="ignore")
            options = {
                "formula": None if is_all else following.envfit,
                "scaling": self.output.scaling,
                "missing": "drop",
                "scheme": "weighted" if testing.scheme == "weighted" else None,
            }
            tests["envfit"] = ox.envfit(
                fit, self.matched(env), testing.permutations, **options, **shared
            )
        return tests, partition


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
