"""The options that say how files are written, and reading tables by them."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd

import ordination_xp as ox
from ordination_xp.cli.options import option
from ordination_xp.errors import InputError, a_few
from ordination_xp.tables.intake import take_in
from ordination_xp.tables.numbers import as_numbers, check_cells

Transform = Literal["log1p", "sqrt", "presence"]
Decimal = Literal[".", ","]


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
    #: The files that have been read.
    inputs: list[Path] = dataclasses.field(default_factory=list, init=False)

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
        self.inputs.append(Path(file).resolve())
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
