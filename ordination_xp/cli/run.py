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
from ordination_xp.cli.files import FileOptions
from ordination_xp.cli.folder import as_csv, check_folder, write_folder
from ordination_xp.cli.options import (
    BootstrapOptions,
    ComputeOptions,
    ExecutionOptions,
    FigureOptions,
    FollowUpOptions,
    OutputOptions,
    TableOutputOptions,
    TestOptions,
    ValidationOptions,
)
from ordination_xp.cli.preparation import PreparationOptions
from ordination_xp.errors import InputError, a_few, optional, warn
from ordination_xp.files.atomic import replacing
from ordination_xp.inference.testing.procedures import procedures_of
from ordination_xp.reports.results import Record, Results
from ordination_xp.seeds import choose_seed

#: The test options of a command that has none.
_NO_TEST = TestOptions(permutations=0)
#: The options of the figure that name a column of --env, and their keywords in `ox.plots`.
_COLUMN_OPTIONS = {"colour_by": "groups", "mark_by": "markers", "paths": "paths", "order": "order"}


@dataclasses.dataclass
class Run:
    """One run of a command: its options, and the steps that all commands share.

    There is one field for each group of options. A group that the command lacks has a default
    that asks for nothing.
    """

    #: The function of `ox` that makes the fit.
    name: str
    #: The command line, its options and its warnings, for the report.
    record: Record
    output: OutputOptions = dataclasses.field(default_factory=OutputOptions)
    table_output: TableOutputOptions = dataclasses.field(default_factory=TableOutputOptions)
    figure: FigureOptions = dataclasses.field(default_factory=FigureOptions)
    compute: ComputeOptions = dataclasses.field(default_factory=ComputeOptions)
    preparation: PreparationOptions = dataclasses.field(default_factory=PreparationOptions)
    follow_up: FollowUpOptions = dataclasses.field(default_factory=FollowUpOptions)
    files: FileOptions = dataclasses.field(default_factory=FileOptions)
    execution: ExecutionOptions = dataclasses.field(default_factory=ExecutionOptions)
    test: TestOptions = _NO_TEST
    validation: ValidationOptions = dataclasses.field(default_factory=ValidationOptions)
    bootstrap: BootstrapOptions = dataclasses.field(default_factory=BootstrapOptions)
    #: The table in which options name their columns.
    env: pd.DataFrame | None = None
    #: The sites that the options left out, on purpose.
    left_out: set[Any] = dataclasses.field(default_factory=set)
    #: A last step of the command's own, once the results have been printed and written.
    epilogue: Callable[[Results], None] | None = None

    def fit(self, *tables: Any, drop_missing: bool = False, **keywords: Any) -> ox.Fit:
        """Call the command's method on the tables, with the options of `ComputeOptions`."""
        if drop_missing:
            keywords["missing"] = "drop"
        given = {key: value for key, value in vars(self.compute).items() if value is not None}
        return getattr(ox, self.name)(*tables, **given, **keywords)

    def abundances(
        self,
        path: str,
        may_be_sparse: bool = True,
        *,
        takes_pseudocount: bool = False,
        preparation: PreparationOptions | None = None,
    ) -> pd.DataFrame:
        """Read a table of sites × species, and filter and transform it.

        `takes_pseudocount` says that the method will add the pseudocount itself. `preparation`
        replaces the run's own options for this table.
        """
        path, preparation = (preparation or self.preparation).for_file(path)
        table = self.files.abundances(path, may_be_sparse)
        pseudocount = self.files.pseudocount
        is_clr = preparation.transform == "clr"
        if pseudocount and not (takes_pseudocount or is_clr):
            warn("--pseudocount was not used: it is for clr, aitchison and --log-ratio.")
        prepared = preparation.apply(table, pseudocount if is_clr else None)
        self.left_out |= set(table.index) - set(prepared.index)
        return prepared

    def without_left_out(self, table: Any) -> Any:
        """Drop the sites that the options left out, so that no method warns of unmatched ones."""
        if not self.left_out:
            return table
        return table[~table.index.isin(self.left_out)]

    def read_env(self, path: str | None, *others: str) -> list[pd.DataFrame]:
        """Read the sites' variables into `env`, and return them with any other tables of variables.

        The column of --subjects stays in `env`, but is not returned: it belongs to the design, and
        must not become a predictor when there is no formula.
        """
        if path is None:
            return []
        self.env, *tables = self.files.variables(path, *others)
        return [self.env.drop(columns=[self.test.subjects], errors="ignore"), *tables]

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
        """Make a table, and print it or write it to --out."""
        path = self.table_output.out
        if path is None:
            sys.stdout.buffer.write(as_csv(make_table()))
            return
        if path.exists() and not self.table_output.overwrite:
            raise InputError(f"'{path}' exists. Choose another file, or pass --overwrite.")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"--out must be a file in a folder that exists, unlike '{path}'.")
        text = as_csv(make_table())
        # The inputs are known only once the table has been made.
        if path.resolve() in self.files.inputs:
            raise InputError(f"'{path}' is an input of this run, so it was not overwritten.")
        with replacing(path) as file:
            file.write(text)

    def analyse(self, make_fit: Callable[[], ox.Fit]) -> None:
        """Fit, test, cross-validate and bootstrap; print the results, and write them if asked."""
        if self.output.out is not None:
            check_folder(self.output.out, self.output.overwrite)
        began = time.perf_counter()
        fit = make_fit()
        plot_options = self._plot_options(fit)
        with _client(self.execution.scheduler) as client:
            tests, partition = self._tests(fit, client)
            # One seed serves every step, so that a single --seed repeats the whole run.
            seed = choose_seed(next((test.seed for test in tests.values()), self.execution.seed))
            validation = self._cross_validate(fit, seed, client)
            if replicates := self.bootstrap.bootstrap:
                plot_options["uncertainty"] = ox.bootstrap(
                    fit, replicates, design=self._design(), seed=seed, client=client
                )
        seconds = time.perf_counter() - began
        results = Results(fit, self.record, tests, validation, partition, plot_options, seconds)
        if self.execution.seed is None and results.seed is not None:
            self.record.command += f" --seed {results.seed}"
        self._report(results)

    def _report(self, results: Results) -> None:
        """Print the results, and write them to --out if that was given."""
        output = self.output
        # Printed first, so that a long run is not lost to a folder that cannot be written.
        if output.json:
            typer.echo(json.dumps(results.as_dict(), allow_nan=False))
        else:
            typer.echo(results.as_text())
        if output.out is not None:
            write_folder(results, output.out, output.overwrite, self.files.inputs)
            page = output.out / "report.html"
            typer.echo(f"Wrote {page}, with the tables and figures beside it.", err=True)
        if self.epilogue is not None:
            self.epilogue(results)

    def _plot_options(self, fit: ox.Fit) -> Any:
        """Return the keywords of `ox.plots.ordination` that the figure's options ask for."""
        options = {}
        for name, value in vars(self.figure).items():
            if not value:
                continue
            if name in _COLUMN_OPTIONS:
                options[_COLUMN_OPTIONS[name]] = self.column(value)
            else:
                options[name] = value
        if options and "ordination" in fit.figures:
            # This raises any error in the options now, rather than after a long test.
            ox.plots.points(fit, **options)
        return options | {"scaling": self.output.scaling}

    def _design(self) -> ox.Design:
        """Return the design that restricts the permutations and the bootstrap."""
        return ox.Design(
            subjects=self.column(self.test.subjects),
            blocks=self.column(self.test.blocks),
            plots=self.column(self.test.plots),
            within=self.test.within,
            between=self.test.between,
        )

    def _cross_validate(self, fit: ox.Fit, seed: int, client: Any) -> ox.CrossValidation | None:
        """Cross-validate the fit, if any option of cross-validation was given."""
        options = self.validation
        if options == ValidationOptions():
            return None
        groups = self.column(options.fold_groups)
        return ox.cross_validate(
            fit, folds=options.folds, groups=groups, leave=options.leave, seed=seed, client=client
        )

    def _tests(
        self, fit: ox.Fit, client: Any
    ) -> tuple[dict[str, ox.PermutationTest], ox.Partition | None]:
        """Run varpart, the permutation tests and envfit; return the tests and the partition."""
        options = self.test
        if self.bootstrap.bootstrap:
            # The bootstrap uses the design too, so these options are no request for a test.
            options = dataclasses.replace(options, subjects=None, blocks=None, plots=None)
        if options.permutations == 0 and (options != _NO_TEST or self.follow_up.envfit):
            raise InputError("--permutations 0 runs no test, so its options do not apply.")
        if options.term is not None and "pairs" not in (options.by or []):
            raise InputError("--term names the factor of --by pairs.")

        # Without --seed, the first step draws a seed and each later one takes it over.
        shared = {"seed": self.execution.seed, "client": client, "design": self._design()}
        partition = None
        if self.follow_up.varpart:
            partition = self._varpart(fit, self.follow_up.varpart, shared)
            shared["seed"] = partition.seed

        procedures = procedures_of(fit, self.name)
        requested = [str(by) for by in options.by or []]
        if options.stop_at is not None and "axis" not in [*requested, procedures.tests()[0]]:
            raise InputError("--stop-at goes with --by axis.")
        # A test that the options ask for is tried even if the fit has none, so that the user is
        # told why. With --envfit, the options may be meant for that alone.
        is_requested = requested or (options != TestOptions() and not self.follow_up.envfit)
        tests: dict[str, ox.PermutationTest] = {}
        if options.permutations and (is_requested or procedures.has_test()):
            for by in [None, *requested]:
                if by in tests:
                    continue  # it was given twice, or is the fit's default test
                is_by_axis = (by or procedures.tests()[0]) == "axis"
                test = self._permutation_test(fit, by, is_by_axis, shared)
                tests[test.by or "overall"] = test
                shared["seed"] = test.seed

        if self.follow_up.envfit:
            tests["envfit"] = self._envfit(fit, shared)
        return tests, partition

    def _permutation_test(
        self, fit: ox.Fit, by: str | None, is_by_axis: bool, shared: dict[str, Any]
    ) -> ox.PermutationTest:
        """Run one test with the options that apply to it; `by=None` is the fit's default test."""
        options = self.test
        checkpoint = options.checkpoint
        if checkpoint and by:  # each test needs a file of its own
            checkpoint = checkpoint.with_stem(f"{checkpoint.stem}-{by}")
        return ox.permutation_test(
            fit,
            options.permutations,
            by=by,
            term=options.term if by == "pairs" else None,
            stop_at=options.stop_at if is_by_axis else None,
            level=options.level,
            scheme=options.scheme,
            stop_after=None if by in ("species", "fourth_corner") else options.stop_after,
            checkpoint=checkpoint,
            **shared,
        )

    def _varpart(self, fit: ox.Fit, definitions: list[str], shared: dict[str, Any]) -> ox.Partition:
        """Partition the inertia among sets of terms, each defined as NAME=TERMS."""
        sets = {}
        for definition in definitions:
            name, _, terms = definition.partition("=")
            if name in sets or not terms:
                raise InputError("Each --varpart must have its own name, as in soil='pH + N'.")
            sets[name] = terms
        options = {"side": self.follow_up.varpart_side, "scheme": self.test.scheme, **shared}
        return ox.varpart(fit, sets, self.test.permutations, **options)  # type: ignore[arg-type]

    def _envfit(self, fit: ox.Fit, shared: dict[str, Any]) -> ox.EnvFit:
        """Fit the variables that --envfit names to the ordination, and test them."""
        if self.env is None:
            raise InputError("--envfit needs --env.")
        env = self.env
        formula = self.follow_up.envfit
        if formula == ".":  # all columns, apart from the subjects
            formula = None
            env = env.drop(columns=[self.test.subjects], errors="ignore")
        options: dict[str, Any] = {
            "formula": formula,
            "scaling": self.output.scaling,
            "missing": "drop",
            # Any other --scheme is meant for the test of the fit, and leaves envfit its default.
            "scheme": "weighted" if self.test.scheme == "weighted" else None,
        }
        env = self.without_left_out(env)
        return ox.envfit(fit, env, self.test.permutations, **options, **shared)


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    """Connect to a Dask scheduler for the length of a `with` block; without an address, None."""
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
