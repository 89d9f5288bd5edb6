"""The arguments and the groups of options that commands share."""

import dataclasses
import enum
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import typer

import ordination_xp as ox
from ordination_xp.cli.app import record
from ordination_xp.errors import InputError, a_few
from ordination_xp.tables.intake import take_in
from ordination_xp.tables.numbers import as_numbers, check_cells


def option(panel: str, description: str, *names: str, **settings: Any) -> Any:
    """Describe an option."""
    return typer.Option(*names, help=description, rich_help_panel=panel, **settings)


def file_option(description: str) -> Any:
    """Describe an option that names a table."""
    return option("Tables and model", description, metavar="FILE")


Community = Annotated[
    str,
    typer.Argument(
        metavar="COMMUNITY",
        help="Sites × species: CSV, TSV or Excel; wide, long or an OTU table. FILE::SHEET picks a "
        "sheet, and FILE::header=2 or FILE::transpose sets a reading option for one file.",
    ),
]
Table = Annotated[
    str,
    typer.Argument(
        metavar="TABLE", help="Rows × variables: CSV, TSV or Excel (FILE::SHEET picks a sheet)."
    ),
]
Env = Annotated[str, file_option("Sites × variables, matched to the sites by label.")]
Traits = Annotated[str, file_option("Species × traits, matched to the species by label.")]
Formula = Annotated[
    str | None,
    option(
        "Tables and model",
        'As in R: "A1 + log(Snow) * Form + Condition(block)". Default: all columns.',
    ),
]
EnvFormula = Annotated[
    str | None, option("Tables and model", "The formula for --env. Default: all columns.")
]
TraitFormula = Annotated[
    str | None, option("Tables and model", "The formula for --traits. Default: all columns.")
]
DropMissing = Annotated[
    bool,
    option("Tables and model", "Leave out rows with a missing predictor value.", "--drop-missing"),
]

Transform = Literal["log1p", "sqrt", "presence"]
Decimal = Literal[".", ","]
Backend = Literal["numpy", "cupy", "jax", "auto"]
Dtype = Literal["float64", "float32"]
Level = Literal["max", "sites", "species"]
Movement = Literal["free", "series", "none"]
Scaling = Literal["sites", "species", "symmetric"]
# An option that can be repeated needs an enumeration.
By = enum.StrEnum("By", "axis term margin species fourth_corner")


@dataclasses.dataclass(frozen=True)
class Files:
    """How to read the tables."""

    transform: Annotated[Transform | None, option("Reading", "Transform the abundances first.")] = (
        None
    )
    transpose: Annotated[
        bool, option("Reading", "The abundances have species as rows.", "--transpose")
    ] = False
    blank: Annotated[
        float | None, option("Reading", "The value of a blank abundance, such as 0.")
    ] = None
    long: Annotated[
        str | None, option("Reading", "The columns of a long table.", metavar="SITE,SPECIES,COUNT")
    ] = None
    sum_repeats: Annotated[
        bool, option("Reading", "Add up a long table's repeated records.", "--sum-repeats")
    ] = False
    factor: Annotated[
        list[str] | None,
        option("Reading", "A column of numbers that is a factor; may be repeated."),
    ] = None
    missing_value: Annotated[
        list[str] | None, option("Reading", "Text that marks a gap; may be repeated.")
    ] = None
    encoding: Annotated[str | None, option("Reading", "Such as cp1250. Default: detected.")] = None
    separator: Annotated[
        str | None, option("Reading", "A character, 'tab' or 'space'. Default: detected.")
    ] = None
    decimal: Annotated[
        Decimal | None, option("Reading", "The decimal mark. Default: detected.")
    ] = None
    header: Annotated[
        int | None,
        option("Reading", "The header's line; 0 if there is none. Default: detected.", min=0),
    ] = None
    labels: Annotated[
        bool | None,
        option(
            "Reading",
            "Whether the first column names the rows. Default: detected.",
            "--labels/--no-labels",
            show_default=False,
        ),
    ] = None
    label_column: Annotated[str | None, option("Reading", "The column that names the rows.")] = None

    def _read(self, path: str, **options: Any) -> pd.DataFrame:
        """Read FILE, or FILE::SHEET::OPTION=VALUE, whose options are for that file alone."""
        file, *suffixes = [path] if Path(path).exists() else path.split("::")
        options |= {
            name: getattr(self, name) for name in ("encoding", "separator", "decimal", "header")
        }
        options |= {
            "labels": self.label_column or self.labels,
            "missing_values": self.missing_value or (),
        }
        for suffix in suffixes:
            name, _, value = suffix.partition("=")
            if name in ("encoding", "separator", "decimal", "labels") and value:
                options[name] = value
            elif name == "header" and value.isdecimal():
                options[name] = int(value)
            else:
                options |= {"transpose": True} if suffix == "transpose" else {"sheet": suffix}
        record.inputs.append(Path(file).resolve())
        options["header"] = False if options["header"] == 0 else options["header"]
        return ox.read_table(file, **options)

    def abundances(self, path: str) -> pd.DataFrame:
        """Read a table of sites × species, and transform it."""
        long = None if self.long is None else [name.strip() for name in self.long.split(",")]
        table = self._read(
            path,
            transpose=self.transpose or None,
            blank=self.blank,
            long=long,
            sum_repeats=self.sum_repeats,
        )
        if self.transform is None:
            return table
        # Checked first, since a transform would hide a gap or a negative number.
        numbers = as_numbers(take_in(table, Path(path).name))
        check_cells(numbers, non_negative=True)
        function = {"log1p": np.log1p, "sqrt": np.sqrt, "presence": np.sign}[self.transform]
        return pd.DataFrame(function(numbers.data), table.index, table.columns)

    def optional_variables(self, path: str | None) -> pd.DataFrame | None:
        """Read a table of variables, if one was given."""
        return next(iter(self.variables(*[path] if path else [])), None)

    def variables(self, *paths: str) -> list[pd.DataFrame]:
        """Read tables of variables, each as it stands."""
        tables = [self._read(path, transpose=False, long=False) for path in paths]
        factors = self.factor or []
        if unknown := [name for name in factors if not any(name in table for table in tables)]:
            raise InputError(f"--factor names {a_few(unknown)}, but there is no such column.")
        return [
            table.astype({name: "category" for name in factors if name in table})
            for table in tables
        ]


@dataclasses.dataclass(frozen=True)
class Computing:
    """How much to compute, and where."""

    n_axes: Annotated[int | None, option("Computing", "How many axes to extract.", min=1)] = None
    backend: Annotated[Backend, option("Computing", "auto takes a GPU if one answers.")] = "numpy"
    dtype: Annotated[
        Dtype | None, option("Computing", "Default: float64, where the backend has it.")
    ] = None

    def place(self) -> dict[str, Any]:
        """Return the keywords that say where a fit computes."""
        return {"backend": self.backend, "dtype": self.dtype}

    def keywords(self, drop_missing: bool = False) -> dict[str, Any]:
        """Return the keywords for a method."""
        return (
            self.place() | {"n_axes": self.n_axes} | ({"missing": "drop"} if drop_missing else {})
        )


@dataclasses.dataclass(frozen=True)
class Running:
    """What tests and cross-validation share."""

    seed: Annotated[int | None, option("Computing", "Default: drawn, and reported.", min=0)] = None
    scheduler: Annotated[str | None, option("Computing", "The address of a Dask scheduler.")] = None


@dataclasses.dataclass(frozen=True)
class Testing:
    """The permutation test."""

    permutations: Annotated[int, option("Test", "0 for no test.", min=0)] = 9999
    by: Annotated[
        list[By] | None, option("Test", "Further tests, beside the overall one; may be repeated.")
    ] = None
    level: Annotated[Level, option("Test", "With traits: what to permute.")] = "max"
    blocks: Annotated[
        str | None, option("Test", "Permute within the levels of this column of --env.")
    ] = None
    plots: Annotated[str | None, option("Test", "The column of --env that names whole plots.")] = (
        None
    )
    within: Annotated[Movement, option("Test", "How sites move within plots or blocks.")] = "free"
    between: Annotated[Movement, option("Test", "How whole plots move.")] = "none"
    stop_after: Annotated[
        int | None, option("Test", "Stop once this many permutations reach the statistic.", min=1)
    ] = None
    checkpoint: Annotated[
        Path | None, option("Test", "Save progress to this file, and resume from it.")
    ] = None


@dataclasses.dataclass(frozen=True)
class Validating:
    """The cross-validation."""

    cross_validate: Annotated[
        bool, option("Cross-validation", "Leave out each site in turn.", "--cross-validate", "--cv")
    ] = False
    folds: Annotated[
        int | None, option("Cross-validation", "Use this many random folds instead.", min=2)
    ] = None
    fold_groups: Annotated[
        str | None,
        option(
            "Cross-validation",
            "Leave out together the sites of each level of this column of --env.",
        ),
    ] = None


@dataclasses.dataclass(frozen=True)
class Output:
    """Where the results go."""

    out: Annotated[
        Path | None,
        option("Output", "Write scores, tests, figures and an HTML report here.", metavar="FOLDER"),
    ] = None
    overwrite: Annotated[
        bool, option("Output", "Let --out replace earlier results.", "--overwrite")
    ] = False
    json: Annotated[
        bool, option("Output", "Print one JSON object instead of tables.", "--json")
    ] = False
    scaling: Annotated[Scaling, option("Output", "Of the scores and figures.")] = "sites"
    colour_by: Annotated[
        str | None,
        option("Output", "Colour the sites by this column of --env.", "--colour-by", "--color-by"),
    ] = None
