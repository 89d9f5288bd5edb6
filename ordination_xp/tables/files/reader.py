"""`read_table`."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from ordination_xp.errors import InputError, InputTypeError, MissingFileError, a_few, check_choice
from ordination_xp.tables.files import layouts
from ordination_xp.tables.files.grid import MAX_BYTES, Grid, check_bytes
from ordination_xp.tables.files.header import find_body
from ordination_xp.tables.files.text import read_text
from ordination_xp.tables.files.values import as_text, typed
from ordination_xp.tables.files.workbook import is_workbook, read_workbook


def read_table(
    path: "str | os.PathLike[str]",
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | bool | None = None,
    labels: bool | None = None,
    long: Sequence[str] | bool | None = None,
    sum_repeats: bool = False,
    transpose: bool | None = None,
    factors: Collection[str] = (),
    missing_values: Collection[str] = (),
    blank: float | None = None,
) -> pd.DataFrame:
    r"""Read a CSV, TSV or Excel file into a frame, with its first column as text labels.

    The layout is detected. Where a file is ambiguous, a message names the option that settles it.

    Parameters
    ----------
    path : str or path
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 0.
    encoding, separator, decimal : str, optional
        Such as "cp1250", ";" and ",".
    header : int or False, optional
        The header's line, counted from 1; False if there is none.
    labels : bool, optional
        Whether the first column names the rows.
    long : three column names, or bool, optional
        The site, species and abundance columns of a long table, which is made wide.
    sum_repeats : bool
        In a long table, add up records of the same species and site.
    transpose : bool, optional
        Whether the file has species as rows. By default only OTU tables are turned round; their
        taxonomy goes to `table.attrs["taxonomy"]`.
    factors : collection of str
        Columns to keep as text, even if they hold numbers.
    missing_values : collection of str
        What marks a gap, besides a blank, "NA" and "#N/A".
    blank : float, optional
        The value of a blank cell among numbers, such as 0 for absent species.

    Examples
    --------
    >>> path = getfixture("tmp_path") / "counts.csv"
    >>> _ = path.write_text("Survey 2024\nsite;Poa;Carex\n007;1,5;0\n008;2;3\n")
    >>> ox.read_table(path)
          Poa  Carex
    site
    007   1.5      0
    008   2.0      3
    """
    check_choice("decimal", decimal, (None, ".", ","))
    factors, missing_values = (
        [part] if isinstance(part, str) else part for part in (factors, missing_values)
    )
    body = find_body(_grid(path, sheet, encoding, separator), header)
    if unknown := [name for name in factors if name not in body.columns]:
        raise InputError(
            f"'{body.name}' has no column {a_few(unknown)}; it has {a_few(body.columns)}."
        )

    if (
        columns := layouts.long_columns(
            body, False if labels is not None and long is None else long
        )
    ) is not None:
        amounts = typed(body.take(columns[2:]), decimal, (), missing_values, blank).iloc[:, 0]
        table = layouts.widen(body.take(columns), amounts, sum_repeats)
        return table.T if transpose else table

    transpose = layouts.is_otu_table(body) if transpose is None else transpose
    index = (
        layouts.unique_labels(body)
        if (layouts.has_labels(body) if labels is None else labels)
        else None
    )
    taxonomy = layouts.taxonomy_columns(body) if transpose else []
    kept = [j for j in range(index is not None, len(body.columns)) if j not in taxonomy]
    if not kept:
        raise InputError(f"'{body.name}' has labels but no data. Check separator=.")
    table = typed(body.take(kept), decimal, factors, missing_values, blank)
    table = layouts.without_totals(table if index is None else table.set_axis(index), body.name)
    if transpose:
        table = table.rename_axis(None).T.infer_objects()
    if taxonomy and index is not None:
        table.attrs["taxonomy"] = dict(
            zip(index, map(as_text, body.cells[:, taxonomy[0]]), strict=True)
        )
    return table


def _grid(
    path: "str | os.PathLike[str]",
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
) -> Grid:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"read_table takes the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    try:
        check_bytes(file.stat().st_size, file.name)
        with file.open("rb") as stream:
            # A pipe has no size to ask for.
            content = stream.read() if file.is_file() else stream.read(MAX_BYTES + 1)
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else InputError
        raise kind(f"Cannot read '{path}': {error.strerror}.") from None
    check_bytes(len(content), file.name)
    if is_workbook(content):
        return read_workbook(content, file.name, sheet)
    if sheet is not None:
        raise InputError(f"'{file.name}' is text, and has no sheets.")
    return read_text(content, file.name, encoding, separator)
