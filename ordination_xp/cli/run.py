"""One run of a command: its files, the fit, its tests and cross-validation, and the output."""

import contextlib
import dataclasses
import json
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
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
from ordination_xp.cli.tests import NO_TEST, Tests
from ordination_xp.errors import InputError, a_few, optional, warn
from ordination_xp.files.atomic import replacing
from ordination_xp.reports.results import Record, Results
from ordination_xp.reports.words import name_of_model
from ordination_xp.seeds import choose_seed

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
    test: TestOptions = NO_TEST
    validation: ValidationOptions = dataclasses.field(default_factory=ValidationOptions)
    bootstrap: BootstrapOptions = dataclasses.field(default_factory=BootstrapOptions)
    #: The table in which options name their columns.
    env: pd.DataFrame | None = None
    #: The sites that the options left out, on purpose.
    left_out: set[Any] = dataclasses.field(default_factory=set)
    #: A last step of the command's own, once the results have been printed and written.
    epilogue: Callable[[Results], None] | None = None
    #: A command's own test for --by alone, which takes the options of a test.
    test_alone: Callable[..., ox.PermutationTest] | None = None
    #: Whether --tree has served the distances, and so is no part of a design.
    is_tree_taken: bool = False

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

        The columns of --subjects and --space stay in `env`, but are not returned: they belong to
        the design, and must not become predictors when there is no formula.
        """
        if path is None:
            return []
        self.env, *tables = self.files.variables(path, *others)
        return [self.without_design(self.env), *tables]

    def without_design(self, env: pd.DataFrame) -> pd.DataFrame:
        """Return the sites' variables without the columns that the design names."""
        names = [self.test.subjects, *(self.test.space or "").split(",")]
        return env.drop(columns=[name and name.strip() for name in names], errors="ignore")

    def take_tree(self) -> ox.Tree | None:
        """Return the tree for the distances."""
        self.is_tree_taken = True
        return self.files.read_tree()

    def columns(self, names: str) -> pd.DataFrame:
        """Return the columns of --env that an option lists with commas between."""
        is_one_name = self.env is not None and names in self.env
        listed = [names] if is_one_name else [name.strip() for name in names.split(",")]
        return pd.concat([self.column(name) for name in listed], axis=1)

    def column(self, name: str | None) -> Any:
        """Return a column of --env that an option names."""
        if name is None:
            return None
        if self.env is None:
            raise InputError(f"'{name}' must be a column of --env, which this run does not have.")
        if name not in self.env:
            raise InputError(f"--env has no column '{name}', only {a_few(self.env.columns)}.")
        return self.env[name]

    def write(self, make: Callable[[], pd.DataFrame]) -> None:
        """Make a table, and print it or write it to --out."""
        path = self.table_output.out

        def make_table() -> pd.DataFrame:
            table = make()
            self._refuse_idle_tree()
            return table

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
        designs = self._designs(fit)
        with _client(self.execution.scheduler) as client:
            # One seed serves every step, so that a single --seed repeats the whole run.
            seed = getattr(fit, "seed", self.execution.seed)
            tests, partition = Tests(self, fit, designs, client, seed).run()
            seed = choose_seed(next((test.seed for test in tests.values()), seed))
            selections = self._select(fit, designs, seed, client)
            validation = self._cross_validate(fit, seed, client)
            if replicates := self.bootstrap.bootstrap:
                plot_options["uncertainty"] = ox.bootstrap(
                    fit, replicates, seed=seed, client=client, **designs
                )
        seconds = time.perf_counter() - began
        validations = {} if validation is None else {f"the {name_of_model(validation)}": validation}
        results = Results(
            fit, self.record, tests, validations, partition, plot_options, seconds, selections
        )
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
            if value is None or value is False or value == []:
                continue
            if name in _COLUMN_OPTIONS:
                options[_COLUMN_OPTIONS[name]] = self.column(value)
            elif name == "new_sites":
                is_of_distances = fit.method_info.is_of_distances
                options[name] = (
                    self.files.variables(value)[0] if is_of_distances else self.abundances(value)
                )
            else:
                options[name] = value
        if self.output.scaling is not None:
            options["scaling"] = self.output.scaling
        if options and "ordination" in fit.figures:
            # This raises any error in the options now, rather than after a long test.
            ox.plots.points(fit, **options)
        return options

    def _designs(self, fit: ox.Fit) -> dict[str, Any]:
        """Return `design`, and perhaps `species_design`, for the tests and the bootstrap."""
        options = self.test
        if not options.permutations:
            self._refuse_idle_tree()
        tree = None if self.is_tree_taken else self.files.read_tree()
        has_traits = "traits" in getattr(fit, "sides", ())
        blocks = self.columns(options.blocks) if options.blocks else None
        space = options.space
        if space is not None:
            space = self.files.variables(space)[0] if Path(space).is_file() else self.columns(space)
        design = ox.Design(
            subjects=self.column(options.subjects),
            blocks=blocks if blocks is None or blocks.shape[1] > 1 else blocks.iloc[:, 0],
            plots=self.column(options.plots),
            within=options.within,
            between=options.between,
            space=space,
            tree=None if has_traits else tree,
        )
        if has_traits and tree is not None:
            return {"design": design, "species_design": ox.Design(tree=tree)}
        return {"design": design}

    def _refuse_idle_tree(self) -> None:
        if self.files.tree is not None and not self.is_tree_taken:
            raise InputError(
                "--tree is for a UniFrac --metric or for a test, and this run has neither."
            )

    def _select(
        self, fit: Any, designs: dict[str, Any], seed: int, client: Any
    ) -> dict[str, ox.Selection]:
        """Run the forward selections that --select and --select-traits ask for."""
        options = self.follow_up
        sides = {"env": options.select, "traits": options.select_traits}
        return {
            "selection" if side == "env" else "selection_of_traits": ox.forward_selection(
                fit,
                self.test.permutations,
                side=side,
                alpha=options.select_alpha,
                seed=seed,
                scheme="weighted" if self.test.scheme == "weighted" else None,
                client=client,
                **designs,
            )
            for side, is_asked_for in sides.items()
            if is_asked_for
        }

    def _cross_validate(self, fit: ox.Fit, seed: int, client: Any) -> ox.CrossValidation | None:
        """Cross-validate the fit, if any option of cross-validation was given."""
        options = self.validation
        if options == ValidationOptions():
            return None
        groups = self.column(options.fold_groups)
        return ox.cross_validate(
            fit, folds=options.folds, groups=groups, leave=options.leave, seed=seed, client=client
        )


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
