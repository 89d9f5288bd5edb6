"""Writing the folder of `--out`, whole or not at all, and over nothing unless that is asked.

Everything is first written to a temporary folder, the stage, and then moved into place.
"""

import contextlib
import json
import os
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError
from ordination_xp.files.atomic import abandoned, failure_named, temporary_beside
from ordination_xp.reports.figures import save_figure, use_file_backend
from ordination_xp.reports.page import render_report
from ordination_xp.reports.results import Results
from ordination_xp.tables.frames import Taxonomy, is_sparse_frame, values_of
from ordination_xp.tables.lineages import with_prefixes

#: The file that holds the results, and lists the other files that the run wrote.
_MANIFEST = "results.json"
#: A stage inside a folder that already exists is named after this.
_STAGE = "ordination"


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that could not or should not be written."""
    # The folder may not exist yet; then it will be made in its nearest ancestor that does.
    absolute = folder.absolute()
    nearest = next(path for path in (absolute, *absolute.parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"--out must be a folder, but '{nearest}' is a file.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"--out cannot be written: no permission for '{nearest}'.")
    if folder.exists() and not overwrite and set(folder.iterdir()) - set(_left_behind(folder)):
        raise InputError(f"'{folder}' is not empty. Choose another folder, or pass --overwrite.")


def write_folder(results: Results, folder: Path, overwrite: bool, inputs: list[Path]) -> None:
    """Write the tables, figures and report of a run to a folder, replacing none of `inputs`."""
    with failure_named(folder):
        _stage_and_move(results, folder.resolve(), overwrite, inputs)


def _stage_and_move(results: Results, folder: Path, overwrite: bool, inputs: list[Path]) -> None:
    """Write to a stage, which then becomes the folder, or is merged into it if that exists."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    is_new = not folder.exists()
    # Beside or inside the folder, the stage is on the same file system, where moves are atomic.
    stage = temporary_beside(folder if is_new else folder / _STAGE)
    leftovers = _left_behind(folder)
    stage.mkdir()
    try:
        _write(results, stage)
        if is_new:
            stage.rename(folder)
        else:
            _merge(stage, folder, overwrite, inputs)
        for path in leftovers + abandoned(folder):
            shutil.rmtree(path, ignore_errors=True)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _write(results: Results, folder: Path) -> None:
    """Write the tables, the figures, the report and lastly the manifest to an empty folder."""
    for name, table in results.tables().items():
        (folder / f"{name}.csv").write_bytes(as_csv(table))
    use_file_backend()
    page = render_report(
        results,
        lambda name, axes: save_figure(axes, folder / f"{name}.png", folder / f"{name}.pdf"),
    )
    (folder / "report.html").write_text(page, "utf-8", "replace")
    files = sorted(path.name for path in folder.iterdir())
    (folder / _MANIFEST).write_text(json.dumps(results.as_dict() | {"files": files}, indent=1))


def _merge(stage: Path, folder: Path, overwrite: bool, inputs: list[Path]) -> None:
    """Replace an earlier run's files and leave all others; undo everything if a step fails."""
    # The manifest moves last: while it is in the stage, it tells what a killed run had moved.
    new_names = sorted((path.name for path in stage.iterdir()), key=lambda name: name == _MANIFEST)
    leftovers = _left_behind(folder)
    our_names = {*new_names, *_earlier_files(folder)}
    our_names |= {path.name for path in leftovers if path.is_file()}
    replaced = [path for path in folder.iterdir() if path.name in our_names]
    for path in replaced:
        if path.is_dir() or not (overwrite or path in leftovers):
            raise InputError(f"'{path}' is in the way, so nothing was written.")
    for path in replaced:
        if path.resolve() in inputs:
            raise InputError(f"'{path}' is an input of this run, so nothing was overwritten.")

    # The old files are moved aside, not deleted, so that every step can be undone.
    (stage / "old").mkdir()
    moves = [(path, stage / "old" / path.name) for path in replaced]
    moves += [(stage / name, folder / name) for name in new_names]
    with contextlib.ExitStack() as undo:
        for source, target in moves:
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()  # every move succeeded, so none is undone


def _left_behind(folder: Path) -> list[Path]:
    """Return what a killed run left here: its stage, and the files that it had moved into place."""
    stages = abandoned(folder / _STAGE)
    # A file that a stage's manifest lists, but that is not in the stage, has been moved.
    moved = {
        name for stage in stages for name in _earlier_files(stage) if not (stage / name).exists()
    }
    return stages + [path for path in folder.glob("*") if path.name in moved]


def _earlier_files(folder: Path) -> list[str]:
    """Return the names of the files that an earlier run wrote here, as its manifest lists them."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_text())
        if manifest["program"] != "ordination-xp":
            return []
        return [str(name) for name in manifest["files"]]
    except (OSError, ValueError, KeyError, TypeError):  # there is no manifest of ours
        return []


def as_csv(table: pd.DataFrame) -> bytes:
    """Return a table as CSV. One with a taxonomy has its species as rows, and lineages last."""
    if taxonomy := Taxonomy.noted_on(table):
        table = _with_lineages(table, taxonomy)
    elif is_sparse_frame(table):
        table = table.sparse.to_dense()
    text = as_spreadsheet_text(table).to_csv(lineterminator="\n")
    # Excel needs the byte order mark to read anything but ASCII as UTF-8.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _with_lineages(table: pd.DataFrame, taxonomy: Taxonomy) -> pd.DataFrame:
    """Transpose a table of sites × species, and add a column with each species' lineage."""
    lineages = [taxonomy.get(name, "") for name in table.columns]
    if taxonomy.ranks:
        # In a single column, only prefixes such as "g__" can say which rank a name has.
        lineages = [
            with_prefixes(zip(taxonomy.ranks, lineage.split("; "), strict=False))
            for lineage in lineages
        ]
    values = values_of(table).T
    if not isinstance(values, np.ndarray):
        values = values.toarray()
    by_species = pd.DataFrame(values, index=table.columns.rename("Feature ID"), columns=table.index)
    return by_species.assign(taxonomy=lineages)


def as_spreadsheet_text(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before each text that a spreadsheet would run as a formula."""

    def safe(text: Any) -> Any:
        is_formula = isinstance(text, str) and re.match(r"\s*[=+\-@]|[\t\r]", text)
        return f"'{text}" if is_formula else text

    table = table.rename(index=safe, columns=safe)
    # Only columns of objects can hold text. They go by position, since names may repeat.
    for position in np.flatnonzero([dtype.kind == "O" for dtype in table.dtypes]):
        table.isetitem(position, table.iloc[:, position].astype(object).map(safe))
    return table.rename_axis([safe(name) for name in table.index.names])
