"""`save` and `load`: a ZIP archive of one JSON document and plain NumPy arrays."""

import dataclasses
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, InputTypeError, MissingFileError
from ordination_xp.files.atomic import replacing
from ordination_xp.fits.display import Displayed
from ordination_xp.storage.nodes import Reader, Writer
from ordination_xp.version import VERSION
from ordination_xp_backends import choose_placement, is_traced

FORMAT, FORMAT_VERSION = "ordination-xp result", 1
_DOCUMENT = "result.json"


@public
def save(result: Any, path: "str | os.PathLike[str]") -> None:
    """Store a fit, a test, a cross-validation or a selection, whole or not at all.

    Unlike a pickle, the file runs no code when it is opened, and needs neither the backend nor the
    device that made it. A fit holds its tables, so the file holds the data too.

    Parameters
    ----------
    result : Fit, PermutationTest, Partition, CrossValidation, Bootstrap or Selection
        What to store.
    path : str or path
        The file, which by custom ends in ".ox". One that exists is replaced.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.save(ox.ca(ox.datasets.dune().community), "fit.ox")
    """
    if not isinstance(result, Displayed):
        raise InputTypeError(
            "save takes a fit, a test, a cross-validation or a selection, and then a path; "
            f"not a {type(result).__name__}."
        )
    if is_traced(result):
        raise InputError("A traced result has no values to save; return it from the trace first.")
    writer = Writer()
    document = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": VERSION}
    text = json.dumps(document | {"result": writer.node(result)}, allow_nan=False)
    _check_that_it_opens(text, writer.arrays, path)
    with replacing(Path(path).expanduser()) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, text)
        for number, array in enumerate(writer.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _check_that_it_opens(text: str, arrays: list[np.ndarray], path: Any) -> None:
    """Read a document back before it is written, since a user finds out too late otherwise."""
    try:
        Reader(lambda number: arrays[number][()]).value(json.loads(text)["result"])
    except Exception as error:
        raise InputError(
            f"'{path}' was not written, because it could not be opened again ({error}). Leave any "
            "columns or labels of unusual types out of the tables, or convert them to text."
        ) from error


@public
def load(path: "str | os.PathLike[str]", *, backend: str = "numpy", device: Any = None) -> Any:
    """Open a result that `save` stored, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The file.
    backend : {"numpy", "jax", "cupy", "torch", "auto"}
        The array library that is to hold a fit.
    device : int, str or device, optional
        Which of that library's devices; by default its current one.

    Returns
    -------
    Fit, or another result
        What was saved.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.save(ox.ca(ox.datasets.dune().community), "fit.ox")
    >>> ox.load("fit.ox").eigenvalues[:2].round(3)
    array([0.532, 0.396])
    """
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            result = _read(archive, path)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else InputError
        raise kind(f"Cannot read '{path}': {error.strerror}.") from None
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in any way
        raise InputError(
            f"'{path}' is damaged, or was not written by ox.save of this or an earlier release "
            f"({type(error).__name__}: {error})."
        ) from None
    placement = choose_placement([], backend, device)
    return result if placement.backend.name == "numpy" else placement.transfer(result)


def _read(archive: zipfile.ZipFile, path: Any) -> Any:
    document = json.loads(archive.read(_DOCUMENT))
    if document["format"] != FORMAT or any(one.compress_type for one in archive.infolist()):
        raise ValueError("another format")
    if (version := document["version"]) != FORMAT_VERSION:
        raise InputError(
            f"'{path}' has format version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade ordination-xp."
        )

    def array(number: int) -> np.ndarray:
        with archive.open(f"{number:d}.npy") as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # reading to the end also checks the checksum
                raise ValueError("an array is longer than it says")
        return values[()]

    result = Reader(array).value(document["result"])
    if not dataclasses.is_dataclass(result) or not isinstance(result, Displayed):
        raise ValueError("it holds no result")
    return result
