"""The arguments and the groups of options that commands share.

A group is a dataclass, each of whose fields is one flag. `--help` lists those flags under the
group's `help_panel`, and a command finds their values in a field of its `Run`.
"""

import dataclasses
import enum
import inspect
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import typer


def option(description: str, *names: str, default: Any = None, **settings: Any) -> Any:
    """Declare a field of a group as an option; `names` and `settings` go to `typer.Option`."""
    return dataclasses.field(
        default=default, metadata={"names": names, "help": description, **settings}
    )


def switch(description: str, *names: str) -> Any:
    """Declare a field that is off unless one of these flags is given."""
    return option(description, *names, default=False)


def model_option(description: str, *names: str, **settings: Any) -> Any:
    """Declare an option that belongs to one command, rather than to a shared group."""
    return typer.Option(*names, help=description, rich_help_panel="Tables and model", **settings)


def file_option(description: str) -> Any:
    """Declare an option of one command that names the file of a table."""
    return model_option(description, metavar="FILE")


Community = Annotated[
    str,
    typer.Argument(
        metavar="COMMUNITY",
        help="Sites × species: text, Excel, BIOM, .qza, mothur and more. FILE::SHEET picks a "
        "sheet, and FILE::header=2, FILE::transpose or FILE::transform=log1p sets an option for "
        "one file.",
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

#: How a permutation may move sites or plots.
Movement = Literal["free", "series", "none"]
# An option that can be repeated needs an enumeration.
By = enum.StrEnum("By", "type2 term margin alone axis pairs species fourth_corner")
Layer = enum.StrEnum("Layer", "sites species env traits")


@dataclasses.dataclass(frozen=True)
class ComputeOptions:
    """The options that say how many axes to compute, on which backend and in what precision."""

    help_panel: ClassVar[str] = "Computing"

    n_axes: int | None = option("How many axes to extract.", min=1)
    backend: Literal["numpy", "cupy", "jax", "torch", "auto"] = option(
        "auto takes a GPU if one answers.", default="numpy"
    )
    dtype: Literal["float64", "float32"] | None = option(
        "Default: float64, where the backend has it."
    )


@dataclasses.dataclass(frozen=True)
class ExecutionOptions:
    """The options of whatever draws at random: its seed, and the cluster that runs it."""

    help_panel: ClassVar[str] = "Computing"

    seed: int | None = option("Default: drawn, and reported.", min=0)
    scheduler: str | None = option("The address of a Dask scheduler.")


@dataclasses.dataclass(frozen=True)
class TestOptions:
    """The options of the permutation tests, and of their design."""

    help_panel: ClassVar[str] = "Test"

    permutations: int = option("0 for no test.", default=9999, min=0)
    by: list[By] | None = option(
        "type2 tests each term, after all that do not contain it. alone tests each by itself. "
        "These tests come beside the overall one; may be repeated."
    )
    term: str | None = option(
        "The factor of --by pairs, if there are several; a:b for the cells of two."
    )
    scheme: Literal["weighted", "robust", "combined", "paper"] | None = option(
        "robust allows for groups that differ in spread, and in a CCA for uneven depth. combined "
        "is CO-CA's default."
    )
    subjects: str | None = option("Repeated measures: the column of --env that names the subjects.")
    level: Literal["max", "sites", "species"] = option(
        "With traits: what to permute.", default="max"
    )
    blocks: str | None = option(
        "Permute within the levels of this column of --env, or of several.", metavar="COLUMN,..."
    )
    space: str | None = option(
        "Allow for neighbours being alike: the columns of --env with the coordinates, such "
        "as lat,lon, or a file of coordinates or of distances.",
        metavar="COLUMNS|FILE",
    )
    plots: str | None = option("The column of --env that names whole plots.")
    within: Movement = option("How sites move within plots or blocks.", default="free")
    between: Movement = option("How whole plots move.", default="none")
    stop_after: int | None = option("Stop once this many permutations reach the statistic.", min=1)
    stop_at: float | None = option("End --by axis at the first p-value above this.")
    checkpoint: Path | None = option("Save progress to this file, and resume from it.")


@dataclasses.dataclass(frozen=True)
class FollowUpOptions:
    """The options that ask for further results after the fit, such as `envfit` and `varpart`."""

    help_panel: ClassVar[str] = "Following up"

    envfit: str | None = option(
        "Fit these variables of --env to the first two axes; '.' is all.", metavar="FORMULA"
    )
    envfit_traits: str | None = option(
        "Fit the traits in this file to the species' scores.", metavar="FILE"
    )
    dispersion: str | None = option(
        "With distances: also test whether the groups of this column differ in spread (PERMDISP).",
        metavar="COLUMN",
    )
    select: bool = switch("Choose among the model's variables by forward selection.", "--select")
    select_traits: bool = switch("Do the same for its traits.", "--select-traits")
    select_alpha: float = option(
        "Stop selecting at an adjusted p-value above this.", default=0.05, min=0, max=1
    )
    varpart: list[str] | None = option(
        "A set of the model's terms; give two to four.", metavar="NAME=TERMS"
    )
    varpart_side: Literal["env", "traits"] = option("Whose terms those are.", default="env")


@dataclasses.dataclass(frozen=True)
class ValidationOptions:
    """The options of cross-validation, any one of which asks for it."""

    help_panel: ClassVar[str] = "Cross-validation"

    cross_validate: bool = switch(
        "Leave out each site in turn; for a dc-CA, folds of sites and species.",
        "--cross-validate",
        "--cv",
    )
    folds: int | None = option("Use this many random folds instead.", min=2)
    fold_groups: str | None = option(
        "Leave out together the sites of each level of this column of --env."
    )
    leave: Literal["both", "sites", "species"] | None = option("What a dc-CA leaves out.")


@dataclasses.dataclass(frozen=True)
class BootstrapOptions:
    """The option that asks for a bootstrap."""

    help_panel: ClassVar[str] = "Following up"

    bootstrap: int | None = option(
        "Give intervals, and draw regions, from so many replicates.", metavar="N", min=2
    )


@dataclasses.dataclass(frozen=True)
class OutputOptions:
    """The options that say how the results of an analysis are printed and written."""

    help_panel: ClassVar[str] = "Output"

    out: Path | None = option(
        "Write scores, tests, figures and an HTML report here.", metavar="FOLDER"
    )
    overwrite: bool = switch("Let --out replace earlier results.", "--overwrite")
    json: bool = switch("Print one JSON object instead of tables.", "--json")
    scaling: Literal["sites", "species", "symmetric", "benzecri"] | None = option(
        "Of the scores and figures. sites, the default, shows the distances between sites, each at "
        "the average of its species. species shows the relations between species, each at the "
        "average of its sites. symmetric treats both alike, as the first panel of dc-ca does by "
        "default. benzecri, for coca only, best shows which species of the two communities "
        "go together."
    )


@dataclasses.dataclass(frozen=True)
class FigureOptions:
    """The options of the ordination diagram."""

    help_panel: ClassVar[str] = "Figure"

    show: list[Layer] | None = option("A layer to draw; may be repeated. Default: all.")
    colour_by: str | None = option(
        "Colour the sites by this column of --env.", "--colour-by", "--color-by"
    )
    mark_by: str | None = option("Give the sites a marker for this column of --env.")
    ellipses: bool = switch("Draw an ellipse around 95 % of each colour.", "--ellipses")
    hulls: bool = switch("Draw a hull around each colour.", "--hulls")
    spiders: bool = switch("Join the sites of each colour to their mean.", "--spiders")
    paths: str | None = option("Join the sites of each level of this column of --env.")
    order: str | None = option("The column of --env that orders those paths.")
    alpha: float | None = option(
        "Any scaling of the figure, from 0 (species) to 1 (sites), in place of --scaling.",
        min=0,
        max=1,
    )
    species: list[str] | None = option("Draw just this species or taxon; may be repeated.")
    new_sites: str | None = option(
        "Add the sites in this file: their abundances, or for pcoa and dbrda their distances.",
        metavar="FILE",
    )
    n_species: int | None = option("Draw only so many species, which contribute most.", min=1)


@dataclasses.dataclass(frozen=True)
class TableOutputOptions:
    """The options of a command that writes a single table."""

    help_panel: ClassVar[str] = "Output"

    out: Path | None = option(
        "Write the table here as CSV. Default: standard output.", metavar="FILE"
    )
    overwrite: bool = switch("Let --out replace a file.", "--overwrite")


def parameters_of(group: Any) -> list[inspect.Parameter]:
    """Return the fields of a dataclass as the annotated parameters from which Typer makes flags."""
    parameters = dict(inspect.signature(group).parameters)
    for field in dataclasses.fields(group):
        if not field.metadata:
            continue  # it was not declared by `option`, so its annotation says all
        settings = dict(field.metadata, rich_help_panel=group.help_panel)
        flags = settings.pop("names")
        annotation = Annotated[field.type, typer.Option(*flags, **settings)]  # type: ignore[name-defined]
        parameters[field.name] = parameters[field.name].replace(annotation=annotation)
    return list(parameters.values())
