"""Writes `--out`: whole or not at all, and over nothing unless asked."""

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
from ordination_xp.reports.figures import save_figure, without_a_screen
from ordination_xp.reports.page import render_report
from ordination_xp.reports.results import Results
from ordination_xp.tables.frames import Taxonomy, is_sparse_frame, values_of
from ordination_xp.tables.lineages import with_prefixes

_MANIFEST = "results.json"
_STAGE = "ordination"


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse, before any work is done, a folder that could not or should not be written."""
    nearest = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if not nearest.is_dir():
        raise InputError(f"--out must be a folder, but '{nearest}' is a file.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"--out cannot be written: no permission for '{nearest}'.")
    if folder.exists() and not overwrite and set(folder.iterdir()) - set(_left_behind(folder)):
        raise InputError(f"'{folder}' is not empty. Choose another folder, or pass --overwrite.")


def write_folder(results: Results, folder: Path, overwrite: bool, inputs: list[Path]) -> None:
    """Write everything aside, and then move it into place."""
    with failure_named(folder):
        _stage_and_move(results, folder.resolve(), overwrite, inputs)


def _stage_and_move(results: Results, folder: Path, overwrite: bool, inputs: list[Path]) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    is_new = not folder.exists()
    stage, left = temporary_beside(folder if is_new else folder / _STAGE), _left_behind(folder)
    stage.mkdir()
    try:
        _write(results, stage)
        if is_new:
            stage.rename(folder)
        else:
            _merge(stage, folder, overwrite, inputs)
        for path in left + abandoned(folder):
            shutil.rmtree(path, ignore_errors=True)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _write(results: Results, folder: Path) -> None:
    for name, table in results.tables().items():
        (folder / f"{name}.csv").write_bytes(as_csv(table))
    without_a_screen()
    page = render_report(
        results,
        lambda name, axes: save_figure(axes, folder / f"{name}.png", folder / f"{name}.pdf"),
    )
    (folder / "report.html").write_text(page, "utf-8", "replace")
    files = sorted(path.name for path in folder.iterdir())
    (folder / _MANIFEST).write_text(json.dumps(results.as_dict() | {"files": files}, indent=1))


def _merge(stage: Path, folder: Path, overwrite: bool, inputs: list[Path]) -> None:
    """Replace an earlier run's files and leave all others; undo everything if a step fails."""
    new = sorted((path.name for path in stage.iterdir()), key=lambda name: name == _MANIFEST)
    left = _left_behind(folder)
    ours = {*new, *_earlier_files(folder), *(path.name for path in left if path.is_file())}
    old = [path for path in folder.iterdir() if path.name in ours]
    if blocking := [path for path in old if path.is_dir() or not (overwrite or path in left)]:
        raise InputError(f"'{blocking[0]}' is in the way, so nothing was written.")
    if read := [path for path in old if path.resolve() in inputs]:
        raise InputError(f"'{read[0]}' is an input of this run, so nothing was overwritten.")
    (stage / "old").mkdir()
    moves = [(path, stage / "old" / path.name) for path in old] + [
        (stage / name, folder / name) for name in new
    ]
    with contextlib.ExitStack() as undo:
        for source, target in moves:
            source.replace(target)
            undo.callback(target.replace, source)
        undo.pop_all()


def _left_behind(folder: Path) -> list[Path]:
    """Return what a killed run left here: its stage, and the files that it had moved into place."""
    stages = abandoned(folder / _STAGE)
    listed = {name for one in stages for name in _earlier_files(one) if not (one / name).exists()}
    return stages + [path for path in folder.glob("*") if path.name in listed]


def _earlier_files(folder: Path) -> list[str]:
    """Return what an earlier run of ours wrote here."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_text())
        return list(map(str, manifest["files"])) if manifest["program"] == "ordination-xp" else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def as_csv(table: pd.DataFrame) -> bytes:
    """Write a table. One with a taxonomy has its species as rows, and their lineages last."""
    if taxonomy := Taxonomy.noted_on(table):
        values = values_of(table).T
        lineages = [taxonomy.get(name, "") for name in table.columns]
        if taxonomy.ranks:  # one column cannot show them otherwise
            parts = (zip(taxonomy.ranks, text.split("; "), strict=False) for text in lineages)
            lineages = [with_prefixes(names) for names in parts]
        values = values if isinstance(values, np.ndarray) else values.toarray()
        table = pd.DataFrame(values, table.columns.rename("Feature ID"), table.index).assign(
            taxonomy=lineages
        )
    elif is_sparse_frame(table):
        table = table.sparse.to_dense()
    text = as_spreadsheet_text(table).to_csv(lineterminator="\n")
    # Excel needs the mark to read anything but ASCII as UTF-8.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def as_spreadsheet_text(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before each text that a spreadsheet would run as a formula."""

    def safe(text: Any) -> Any:
        is_formula = isinstance(text, str) and re.match(r"\s*[=+\-@]|[\t\r]", text)
        return f"'{text}" if is_formula else text

    table = table.rename(index=safe, columns=safe)
    for place in np.flatnonzero([dtype.kind == "O" for dtype in table.dtypes]):
        table.isetitem(place, table.iloc[:, place].astype(object).map(safe))
    return table.rename_axis([safe(name) for name in table.index.names])
