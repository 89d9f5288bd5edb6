"""`read_table`."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_choice, muted
from ordination_xp.files import (
    biom,
    cep,
    distances,
    hdf5,
    large,
    layouts,
    parquet,
    pipelines,
    text,
    workbook,
)
from ordination_xp.files.cells import Body, Conventions, spread_sample
from ordination_xp.files.clades import without_double_counts
from ordination_xp.files.compression import unpack
from ordination_xp.files.descriptions import split_descriptions
from ordination_xp.files.grid import Grid, refuse_sheet
from ordination_xp.files.header import find_body, with_names
from ordination_xp.files.long import long_columns, widen
from ordination_xp.files.matrix import Matrix
from ordination_xp.files.orientation import has_species_as_rows
from ordination_xp.files.taxonomies import lineages_for, with_taxonomy_headings
from ordination_xp.files.values import typed
from ordination_xp.files.vegetation import vegetation_table
from ordination_xp.tables.cover import SCALES
from ordination_xp.tables.frames import ALL_RANKS, Taxonomy, values_of
from ordination_xp.tables.lineages import are_lineages

#: A vegetation table has several kinds of row, so it is read cell by cell however large it is.
_VEGETATION = re.compile(
    r"(?im)\A\W*table from|^\W?(relev\S+|table|plot) ?(number|nr|no)\W*\d"
    r"|\A[^\n]{0,40}\W(layer|stratum)\W+\w*\d|^[,;\t]{2} ?\d"
)
#: What `sheet=` can ask for within one table.
_PARTS = ("header", "species", "metadata", "taxa", *ALL_RANKS)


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
    cover: str | Mapping[Any, float] | None = None,
    taxonomy: "str | os.PathLike[str] | None" = None,
    sparse: bool | str = False,
) -> pd.DataFrame:
    r"""Read a table into a frame, with sites as rows and text as their labels.

    It may be CSV, TSV, Excel, Parquet, BIOM, a QIIME 2 artifact, .h5ad, Cornell condensed, PHYLIP's
    distances, or a table of mothur, DADA2, MetaPhlAn, HUMAnN, Kraken, Bracken, MGnify, PICRUSt2,
    JUICE or Turboveg. It may also be compressed. The format is detected. Where a file is
    ambiguous, a message names the option that settles it.

    Parameters
    ----------
    path : str or path
        The file.
    sheet : str or int, optional
        One table of several: a workbook's sheet, a mothur cut-off, a rank among nested ones, a
        layer, "obs" or "var" of an .h5ad, the "header" data of a vegetation table, or the
        "metadata" in the table of a QIIME 2 bar plot.
    encoding, separator, decimal : str, optional
        Such as "cp1250", ";" and ",". By default they are detected.
    header : int or False, optional
        The header's line, counted from 1; False if there is none.
    labels : bool or str, optional
        Whether the first column names the rows, or which column does.
    long : three column names, or bool, optional
        The site, species and abundance columns of a long table, which is made wide.
    sum_repeats : bool
        In a long table, add up records of the same species and site.
    transpose : bool, optional
        Whether the file has species as rows. By default the format or the labels tell, and a
        warning says how the table was read if they leave doubt.
    factors : collection of str
        Columns to keep as text, even if they hold numbers.
    missing_values : collection of str or numbers
        What marks a gap, besides a blank, "NA" and "#N/A".
    blank : float, optional
        The value of a blank, a dash or a dot among numbers, such as 0 for absent species.
    cover : {"braun-blanquet", "domin", "londo"} or mapping, optional
        Read cover codes as the mid-points of their classes, in per cent. Blanks are then 0.
    taxonomy : str or path, optional
        A separate file with the species' lineages.
    sparse : bool or "auto"
        Return a sparse frame, and never hold the table dense; "auto" if it is large and mostly 0.

    Returns
    -------
    frame (sites, species or variables)
        Any taxonomy is in `table.attrs["taxonomy"]`, as a lineage for each species.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> from pathlib import Path
    >>> _ = Path("counts.csv").write_text("Survey 2024\nsite;Poa;Carex\n007;1,5;0\n008;2;3\n")
    >>> ox.read_table("counts.csv")
          Poa  Carex
    site
    007   1.5      0
    008   2.0      3
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if sparse not in (True, False, "auto"):
        raise InputError(f'sparse must be True, False or "auto", not {sparse!r}.')
    factors, gaps = (
        [part] if np.isscalar(part) else list(part) for part in (factors, missing_values)
    )
    conventions = Conventions(decimal, factors, gaps, blank, _scale(cover))
    layout = Layout(sheet, header, labels, long, sum_repeats, transpose, sparse)

    found, name, noted = _open(path, encoding, separator, layout, conventions)
    if isinstance(found, Grid):
        found, conventions = _from_grid(found, layout, conventions)
    if isinstance(found, Body):
        found = _from_body(found, layout, conventions)
    elif isinstance(found, Matrix) and conventions.cover is not None:
        found = _with_covers(found, name, conventions)
    if isinstance(found, Matrix):
        found = _counted_once(found, name, layout).frame(name, transpose, sparse)
    refuse_sheet(layout.sheet, name)

    found.attrs |= noted
    if taxonomy is not None:
        with muted():
            descriptions = read_table(taxonomy, transpose=False, long=False)
        lineages_for(found.columns, descriptions, Path(taxonomy).name).note_on(found)
    elif known := Taxonomy.noted_on(found):
        known.note_on(found)
    if factors:
        found.attrs["factors"] = tuple(factors)
    return found


@dataclasses.dataclass
class Layout:
    """What a user has said of a file's layout."""

    sheet: str | int | None
    header: int | bool | None
    labels: bool | str | None
    long: Sequence[str] | bool | None
    sum_repeats: bool
    transpose: bool | None
    sparse: bool | str

    @property
    def is_open(self) -> bool:
        """Whether the layout is ours to recognise."""
        return self.header is None and self.labels is None and not self.long

    @property
    def is_of_variables(self) -> bool:
        """Whether the table is wanted as it stands, as variables are, and not as abundances."""
        return self.transpose is False and self.long is False

    def take_sheet(self) -> str | int | None:
        """Return the `sheet` to the step that uses it up."""
        sheet, self.sheet = self.sheet, None
        return sheet


def _open(
    path: "str | os.PathLike[str]",
    encoding: str | None,
    separator: str | None,
    layout: Layout,
    conventions: Conventions,
) -> tuple[Body | Grid | Matrix | pd.DataFrame, str, dict[str, Any]]:
    """Read a file as far as its format decides. Also return its name, and any stored `attrs`."""
    content, name = unpack(path)
    if hdf5.is_hdf5(content):
        return hdf5.read_hdf5(content, name, layout.take_sheet()), name, {}
    if parquet.is_parquet(content):
        body, noted = parquet.read_parquet(content, name, layout.sparse is True)
        return body, name, noted
    if workbook.is_workbook(content):
        book = workbook.Workbook(content, name)
        # `sheet=` can also ask for a part of the table on the default sheet.
        is_part = layout.sheet in _PARTS and layout.sheet not in book.titles
        grid = book.read(None if is_part else layout.take_sheet())
        square = distances.read_phylip_sheet(grid) if layout.is_open else None
        return square or grid, name, {}
    letters = text.as_unicode(content, name, encoding)
    del content  # a large file should not be held twice
    return _from_text(letters, name, separator, layout, conventions), name, {}


def _scale(cover: str | Mapping[Any, float] | None) -> Mapping[Any, float] | None:
    if not isinstance(cover, Mapping):
        check_choice("cover", cover.lower() if isinstance(cover, str) else cover, (None, *SCALES))
        return None if cover is None else SCALES[cover.lower()]
    if wrong := [code for code, value in cover.items() if not isinstance(value, Real)]:
        raise InputError(f"cover must give a number for each code, unlike {a_few(wrong)}.")
    return cover


def _from_text(
    letters: str, name: str, separator: str | None, layout: Layout, conventions: Conventions
) -> Body | Grid | Matrix:
    if biom.is_json(letters):
        return biom.read_biom(letters, name)
    if cep.is_cep(letters):
        return cep.read_cep(letters, name)
    if layout.is_open and (square := distances.read_phylip(letters, name)) is not None:
        return square
    letters, separator = text.with_separator(letters, separator)
    if len(letters) > large.SHORTEST and not _VEGETATION.search(letters, 0, 1 << 12):
        body = large.read_large(letters, name, separator, layout.header, conventions, layout.sparse)
        if body is not None:
            return body
    return text.split_cells(letters, name, separator)


def _from_grid(grid: Grid, layout: Layout, conventions: Conventions) -> tuple[Body, Conventions]:
    is_open = layout.is_open and (layout.transpose is not False or layout.sheet == "header")
    if not (is_open and (found := vegetation_table(grid, layout.sheet))):
        return find_body(grid, layout.header), conventions
    layout.sheet = None
    if found[1]:
        return with_names(found[0], 1), conventions
    body = dataclasses.replace(with_names(found[0], 1), has_species_as_rows=True)
    return body, dataclasses.replace(conventions, blank=conventions.blank or 0)


def _from_body(body: Body, layout: Layout, conventions: Conventions) -> Matrix | pd.DataFrame:
    if unknown := [name for name in conventions.factors if name not in body.columns]:
        raise InputError(
            f"'{body.name}' has no column {a_few(unknown)}; it has {a_few(body.columns)}."
        )
    pipelines.refuse_compressed_counts(body)
    if pipelines.is_mothur(body):
        body = pipelines.one_cut_off(body, layout.take_sheet())
        layout.labels = None
    if not body.has_header and layout.is_open:
        if (square := distances.read_pairs(body)) is not None:
            return square
        if not layout.transpose and (named := with_taxonomy_headings(body)) is not None:
            body, layout.transpose, layout.long = named, False, False
    may_relabel = layout.labels is None and not layout.long and not layout.is_of_variables
    if may_relabel and not body.has_index:
        body = pipelines.with_one_label(body)
    long = False if layout.labels is not None and layout.long is None else layout.long
    if columns := long_columns(body, long):
        amounts = typed(body.take(columns[2:]), conventions).iloc[:, 0]
        return widen(body.take(columns), amounts, layout.sum_repeats, layout.sparse)
    return _from_wide_body(body, layout, conventions)


def _oriented(body: Body, layout: Layout) -> tuple[pd.Index | None, Body, bool]:
    """Return a wide table's labels, its other columns, and whether it has species as rows."""
    is_turned = layout.transpose
    if is_turned is not False and layout.labels is None and not body.has_index:
        # Labels made of the ranks serve a table of abundances. One of traits keeps its own.
        relabelled = pipelines.labelled_by_ranks(body)
        if relabelled is not None:
            index, rest = layouts.split_labels(relabelled, None)
            assert index is not None
            if is_turned or has_species_as_rows(index, rest):
                return index, rest, True
            is_turned = False
    index, body = layouts.split_labels(body, layout.labels)
    if is_turned is None and index is not None:
        is_turned = body.has_species_as_rows or has_species_as_rows(index, body)
    return index, body, bool(is_turned)


def _from_wide_body(body: Body, layout: Layout, conventions: Conventions) -> Matrix | pd.DataFrame:
    index, body, is_turned = _oriented(body, layout)
    if index is None:
        index = pd.RangeIndex(len(body.table))
    taxonomy = None
    if is_turned and not body.has_species_as_rows:
        taxonomy, body = split_descriptions(body, index)
    elif not is_turned and (layout.sheet is not None or not layout.is_of_variables):
        part = layout.sheet if layout.sheet in ("taxa", "metadata") else None
        if (chosen := pipelines.split_metadata(body, index.name, part)) is not None:
            body = chosen
            if part is not None:
                layout.take_sheet()
    if not body.columns or not len(index):
        raise InputError(f"'{body.name}' has labels but no data.", "Check `separator=`.")
    table = typed(body, conventions)
    table.index = index
    table = layouts.without_totals(table, body.name)
    is_numeric = all(dtype.kind in "iuf" for dtype in set(table.dtypes))
    has_lineages = is_numeric and are_lineages(spread_sample(table.columns))
    may_be_sparse = layout.sparse is True or (layout.sparse == "auto" and body.is_parsed.all())
    if not (is_turned or has_lineages or may_be_sparse):
        return table
    return Matrix(values_of(table), table.index, table.columns, is_turned, taxonomy)


def _counted_once(table: Matrix, name: str, layout: Layout) -> Matrix:
    """Take the taxonomy from labels that are lineages, and let no read count at several ranks."""
    if table.has_species_as_rows:
        if layout.transpose is False:
            return table
        return without_double_counts(table, name, layout.take_sheet())
    if layout.transpose or layout.is_of_variables or not are_lineages(spread_sample(table.columns)):
        return table
    return without_double_counts(table.transposed(), name, layout.take_sheet()).transposed()


def _with_covers(table: Matrix, name: str, conventions: Conventions) -> Matrix:
    """Read the numbers of a format that holds nothing else as cover codes."""
    values = table.values.copy().astype(float)
    cells = values.reshape(-1) if isinstance(values, np.ndarray) else values.data
    distinct, places = np.unique(cells, return_inverse=True)
    body = Body(name, pd.DataFrame(distinct), ["abundance"], np.zeros(len(distinct), int))
    cells[:] = typed(body, conventions).to_numpy()[places, 0]
    return dataclasses.replace(table, values=values)
