"""The options that filter and transform abundances."""

import dataclasses
from pathlib import Path
from typing import Any, ClassVar, Literal

import pandas as pd
import typer

import ordination_xp as ox
from ordination_xp.cli.options import option
from ordination_xp.errors import InputError, counted

Transform = Literal[
    "total",
    "hellinger",
    "sqrt",
    "log1p",
    "presence",
    "wisconsin",
    "chi_square",
    "clr",
    "rclr",
    "downweight",
]
#: The steps that can be set for one file, as FILE::STEP=VALUE, and the type of each value.
_STEP_TYPES = {
    "min_depth": float,
    "rarefy": int,
    "aggregate": str,
    "min_sites": int,
    "min_prevalence": float,
    "min_total": float,
    "min_share": float,
    "transform": str,
}


@dataclasses.dataclass(frozen=True)
class PreparationOptions:
    """The options that filter and transform abundances, in the order in which they apply."""

    help_panel: ClassVar[str] = "Preparing the abundances, in this order"

    include: list[str] | None = option(
        "Keep only this taxon, at any rank; may be repeated.", metavar="TAXON"
    )
    exclude: list[str] | None = option(
        "Drop this taxon, such as chloroplast; may be repeated.", metavar="TAXON"
    )
    min_depth: float | None = option("Keep the sites with at least this total.", min=0)
    rarefy: int | None = option("Draw this many from each site.", metavar="DEPTH", min=1)
    rarefy_seed: int = option("Of those draws.", default=1, min=0)
    aggregate: str | None = option("Add up the species of each genus, family, ...", metavar="RANK")
    min_sites: int | None = option("Keep the species that are in this many sites.", min=1)
    min_prevalence: float | None = option("The same, as a share of the sites.", min=0, max=1)
    min_total: float | None = option("Keep the species with at least this total.", min=0)
    min_share: float | None = option("Keep those with this mean share of a site.", min=0, max=1)
    transform: Transform | None = option("As ox.transform does; total takes shares.")

    def for_file(self, path: str) -> tuple[str, "PreparationOptions"]:
        """Return a path without its steps, as in FILE::transform=log1p, and the options with them.

        The value "none" switches off a step that the options ask for. Other suffixes stay on the
        path, for the reader of the file.
        """
        if Path(path).exists():  # a file may have "::" in its name
            return path, self
        file, *suffixes = path.split("::")
        others: list[str] = []
        changes: dict[str, Any] = {}
        for suffix in suffixes:
            name, _, text = suffix.partition("=")
            name = name.replace("-", "_")
            if name not in _STEP_TYPES or not text:
                others.append(suffix)
                continue
            try:
                changes[name] = None if text == "none" else _STEP_TYPES[name](text)
            except ValueError:
                raise InputError(f"'{suffix}', after the file '{file}', needs a number.") from None
        return "::".join([file, *others]), dataclasses.replace(self, **changes)

    def apply(self, table: pd.DataFrame, pseudocount: float | None) -> pd.DataFrame:
        """Filter, rarefy, aggregate and transform a table of sites × species, as was asked."""
        if self.include or self.exclude:
            taxa = {"include": _split(self.include), "exclude": _split(self.exclude)}
            table = ox.filter_species(
                table, min_sites=0, **{key: names for key, names in taxa.items() if names}
            )
            removed = table.attrs["removed"]
            typer.echo(
                f"Dropped {counted(removed['taxa'], 'taxa')} by name, with "
                f"{removed['reads']:,.10g} ({removed['share']:.1%}) of the reads.",
                err=True,
            )
        if self.min_depth is not None:
            before = len(table)
            table = ox.filter_sites(table, min_total=self.min_depth)
            if len(table) < before:
                dropped = counted(before - len(table), "sites")
                typer.echo(f"Dropped {dropped} with a total under {self.min_depth:,g}.", err=True)
        if self.rarefy is not None:
            table = ox.rarefy(table, self.rarefy, seed=self.rarefy_seed)
        if self.aggregate is not None:
            table = ox.aggregate(table, self.aggregate)
        names = ("min_sites", "min_prevalence", "min_total", "min_share")
        limits = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        if limits:
            table = ox.filter_species(table, **limits)
        if self.transform is not None:
            keywords = {"pseudocount": pseudocount} if pseudocount else {}
            table = ox.transform(table, self.transform, **keywords)
        return table


def _split(values: list[str] | None) -> Any:
    """Return the names of a repeated option, any of which may be several with commas between."""
    return [name.strip() for value in values or [] for name in value.split(",")]
