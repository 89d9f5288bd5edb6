"""The options that describe the layout of the input files, and reading tables with them."""

import dataclasses
import re
from pathlib import Path
from typing import Any, ClassVar, Literal

import pandas as pd

import ordination_xp as ox
from ordination_xp.cli.options import option, switch
from ordination_xp.errors import InputError, a_few


@dataclasses.dataclass(frozen=True)
class FileOptions:
    """The options that say how to read the input files, and a list of those that were read."""

    help_panel: ClassVar[str] = "Reading"

    transpose: bool | None = option(
        "Whether the abundances have species as rows. Default: detected.",
        "--transpose/--no-transpose",
        show_default=False,
    )
    blank: float | None = option("The value of a blank abundance, such as 0.")
    cover: Literal["braun-blanquet", "domin", "londo"] | None = option(
        "Read cover codes as per cent."
    )
    pseudocount: float | None = option(
        "Added before taking logarithms, as clr and aitchison do.", min=0
    )
    taxonomy: str | None = option("A file with the species' lineages.", metavar="FILE")
    tree: str | None = option(
        "A Newick file or a .qza. For UniFrac, and in a test of traits, its tips are the species; "
        "in any other test they are the sites, which are then related hosts.",
        metavar="FILE",
    )
    sheet: str | None = option("Which table of the abundances' file: a sheet, a cut-off or a rank.")
    sparse: bool | None = option(
        "Hold the abundances sparse. Default: if many, and mostly zeros.",
        "--sparse/--dense",
        show_default=False,
    )
    long: str | None = option("The columns of a long table.", metavar="SITE,SPECIES,COUNT")
    sum_repeats: bool = switch("Add up a long table's repeated records.", "--sum-repeats")
    factor: list[str] | None = option("A column of numbers that is a factor; may be repeated.")
    missing_value: list[str] | None = option("Text that marks a gap; may be repeated.")
    encoding: str | None = option("Such as cp1250. Default: detected.")
    separator: str | None = option("A character, 'tab' or 'space'. Default: detected.")
    decimal: Literal[".", ","] | None = option("The decimal mark. Default: detected.")
    header: int | None = option("The header's line; 0 if there is none. Default: detected.", min=0)
    labels: bool | None = option(
        "Whether the first column names the rows. Default: detected.",
        "--labels/--no-labels",
        show_default=False,
    )
    label_column: str | None = option("The column that names the rows.")
    #: The files that have been read.
    inputs: list[Path] = dataclasses.field(default_factory=list, init=False)

    def _read(self, path: str, **options: Any) -> pd.DataFrame:
        """Read FILE, or FILE::SHEET::OPTION=VALUE, whose options are for that file alone."""
        if Path(path).exists():  # a file may have "::" in its name
            file = path
            suffixes: list[str] = []
        else:
            file, *suffixes = path.split("::")
        options |= {
            "encoding": self.encoding,
            "separator": self.separator,
            "decimal": self.decimal,
            "header": self.header,
            "labels": self.label_column or self.labels,
            "missing_values": self.missing_value or (),
        }
        options |= _suffix_options(suffixes)
        if options["header"] == 0:
            options["header"] = False  # as `read_table` spells "no header"
        self.inputs.append(Path(file).resolve())
        return _without_apostrophes(ox.read_table(file, **options))

    def abundances(self, path: str, may_be_sparse: bool = True) -> pd.DataFrame:
        """Read a table of sites × species."""
        long = None
        if self.long is not None:
            long = [name.strip() for name in self.long.split(",")]
        sparse: Any = self.sparse
        if sparse is None:
            sparse = "auto" if may_be_sparse else False
        return self._read(
            path,
            transpose=self.transpose,
            blank=self.blank,
            cover=self.cover,
            taxonomy=self.taxonomy,
            sheet=self.sheet,
            sparse=sparse,
            long=long,
            sum_repeats=self.sum_repeats,
        )

    def read_tree(self) -> ox.Tree | None:
        """Read the file of --tree, if one was given."""
        if self.tree is None:
            return None
        self.inputs.append(Path(self.tree).resolve())
        return ox.read_tree(self.tree)

    def variables(self, *paths: str) -> list[pd.DataFrame]:
        """Read tables of variables, never transposed, and make the columns of --factor factors."""
        tables = [self._read(path, transpose=False, long=False) for path in paths]
        factors = self.factor or []
        unknown = [name for name in factors if not any(name in table for table in tables)]
        if unknown:
            raise InputError(f"--factor names {a_few(unknown)}, but there is no such column.")
        return [
            table.astype({name: "category" for name in factors if name in table})
            for table in tables
        ]


def _suffix_options(suffixes: list[str]) -> dict[str, Any]:
    """Turn the suffixes of a path into keywords of `read_table`; any other one names a sheet."""
    options: dict[str, Any] = {}
    for suffix in suffixes:
        name, _, value = suffix.partition("=")
        if name in ("encoding", "separator", "decimal", "labels") and value:
            options[name] = value
        elif name == "header" and value.isdecimal():
            options[name] = int(value)
        elif suffix in ("transpose", "no-transpose"):
            options["transpose"] = suffix == "transpose"
        else:
            options["sheet"] = suffix
    return options


def _without_apostrophes(table: pd.DataFrame) -> pd.DataFrame:
    """Remove the apostrophe that our own CSV files put before a label that looks like a formula."""
    # A label that the taxonomy lists must stay as it is, or it would lose its lineage.
    taxonomy = table.attrs.get("taxonomy", ())
    renamed = {
        name: name[1:]
        for name in (*table.index, *table.columns)
        if re.match(r"'[=+\-@]", str(name)) and name not in taxonomy
    }
    if not renamed:
        return table
    return table.rename(index=renamed, columns=renamed)
