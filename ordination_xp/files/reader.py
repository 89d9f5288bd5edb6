"""`read_table`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, InputTypeError, MissingFileError, a_few, check_choice
from ordination_xp.files import layouts
from ordination_xp.files.grid import MAX_BYTES, Grid, check_bytes
from ordination_xp.files.header import find_body
from ordination_xp.files.long import long_columns, widen
from ordination_xp.files.text import read_text
from ordination_xp.files.values import Conventions, typed
from ordination_xp.files.workbook import is_workbook, read_workbook
from ordination_xp.keywords import public


@public
def read_table(
    path: "str | os.PathLike[str]",
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | bool | None = None,
    labels: bool | str | None = None,
    long: Sequence[str] | bool | None = None,
    sum_repeats: bool = False,
    transpose: bool | None = None,
    factors: Any = (),
    missing_values: Any = (),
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
    labels : bool or str, optional
        Whether the first column names the rows, or which column does.
    long : three column names, or bool, optional
        The site, species and abundance columns of a long table, which is made wide.
    sum_repeats : bool
        In a long table, add up records of the same species and site.
    transpose : bool, optional
        Whether the file has species as rows. By default only OTU tables are turned round; their
        taxonomy goes to `table.attrs["taxonomy"]`.
    factors : collection of str
        Columns to keep as text, even if they hold numbers.
    missing_values : collection of str or numbers
        What marks a gap, besides a blank, "NA" and "#N/A".
    blank : float, optional
        The value of a blank, a dash or a dot among numbers, such as 0 for absent species.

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
        [part] if np.isscalar(part) else part for part in (factors, missing_values)
    )
    body = find_body(_grid(path, sheet, encoding, separator), header)
    if unknown := [name for name in factors if name not in body.columns]:
        raise InputError(
            f"'{body.name}' has no column {a_few(unknown)}; it has {a_few(body.columns)}."
        )
    conventions = Conventions(decimal, factors, missing_values, blank)

    if columns := long_columns(body, False if labels is not None and long is None else long):
        table = widen(
            body.take(columns), typed(body.take(columns[2:]), conventions).iloc[:, 0], sum_repeats
        )
        return table.T if transpose else table

    index, body = layouts.split_labels(body, labels)
    if transpose is None:
        transpose = index is not None and layouts.is_otu_table(index.name, body)
    taxonomy, body = layouts.split_descriptions(body) if transpose else (None, body)
    if not body.columns:
        raise InputError(f"'{body.name}' has labels but no data.", "Check `separator=`.")
    table = typed(body, conventions)
    table = layouts.without_totals(table if index is None else table.set_axis(index), body.name)
    table = table.rename_axis(None).T.infer_objects() if transpose else table
    if taxonomy and index is not None:
        table.attrs["taxonomy"] = dict(zip(index, taxonomy, strict=True))
    return table


def _grid(
    path: "str | os.PathLike[str]",
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
) -> Grid:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"read_table takes the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (this one leaves an unknown user be)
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
