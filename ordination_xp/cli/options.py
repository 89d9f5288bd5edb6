"""The arguments and the groups of options that commands share."""

import dataclasses
import enum
from pathlib import Path
from typing import Annotated, Any, Literal

import typer


def option(panel: str, description: str, *names: str, **settings: Any) -> Any:
    """Describe an option."""
    return typer.Option(*names, help=description, rich_help_panel=panel, **settings)


def model_option(description: str, *names: str, **settings: Any) -> Any:
    """Describe an option of the model."""
    return option("Tables and model", description, *names, **settings)


def file_option(description: str) -> Any:
    """Describe an option that names a table."""
    return model_option(description, metavar="FILE")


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
    model_option(
        'As in R: "A1 + log(Snow) * Form + Condition(block)". Default: all columns.',
    ),
]
EnvFormula = Annotated[str | None, model_option("The formula for --env. Default: all columns.")]
TraitFormula = Annotated[
    str | None, model_option("The formula for --traits. Default: all columns.")
]
DropMissing = Annotated[
    bool,
    model_option("Leave out rows with a missing predictor value.", "--drop-missing"),
]

Backend = Literal["numpy", "cupy", "jax", "auto"]
Dtype = Literal["float64", "float32"]
Level = Literal["max", "sites", "species"]
Movement = Literal["free", "series", "none"]
Scaling = Literal["sites", "species", "symmetric"]
# An option that can be repeated needs an enumeration.
By = enum.StrEnum("By", "type2 term margin axis species fourth_corner")
Scheme = Literal["robust", "weighted", "paper"]


@dataclasses.dataclass(frozen=True)
class Computing:
    """How much to compute, and where."""

    n_axes: Annotated[int | None, option("Computing", "How many axes to extract.", min=1)] = None
    backend: Annotated[Backend, option("Computing", "auto takes a GPU if one answers.")] = "numpy"
    dtype: Annotated[
        Dtype | None, option("Computing", "Default: float64, where the backend has it.")
    ] = None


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
        list[By] | None,
        option(
            "Test",
            "type2 tests each term, after all that do not contain it. These tests come beside the "
            "overall one; may be repeated.",
        ),
    ] = None
    scheme: Annotated[
        Scheme | None,
        option("Test", "robust holds when depth follows a predictor; it is CO-CA's default."),
    ] = None
    subjects: Annotated[
        str | None,
        option("Test", "Repeated measures: the column of --env that names the subjects."),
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
