"""The file from which an interrupted test resumes: a NumPy archive, with no pickle in it."""

import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from ordination_xp.errors import InputError
from ordination_xp.files.atomic import replacing

FORMAT = "ordination-xp checkpoint"
VERSION = 1
_SECONDS_BETWEEN_SAVES = 1.0
#: After a save, the test works at least this many times as long as the save took.
_WORK_FOR_EACH_SAVE = 20


class Checkpoint:
    """The saved progress of each level (sites, species) of one test.

    The header holds the options and a digest of the table. Each level also holds a probe: its
    statistics for a few fixed permutations, which tell other data from the same data on a
    machine that rounds differently.
    """

    def __init__(self, path: "str | os.PathLike[str]") -> None:
        self.path = Path(path)
        self.header: dict[str, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._next_save_time = 0.0
        if self.path.is_dir():
            raise InputError(f"The checkpoint '{path}' is a folder. Name a file, such as run.npz.")
        if self.path.exists():
            self._read()
        elif not self.path.parent.is_dir():
            raise InputError(
                f"The folder of the checkpoint, '{self.path.parent}', does not exist. "
                "Create it, or choose another path."
            )

    def _read(self) -> None:
        """Load the file, and refuse it unless it is a checkpoint in this release's format."""
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                self._arrays = dict(archive)
            self.header = json.loads(str(self._arrays.pop("header")))
            is_checkpoint = self.header["format"] == FORMAT
        except PermissionError as error:
            raise InputError(f"Cannot read '{self.path}': {error.strerror}.") from None
        except Exception:  # a damaged archive can raise almost any error
            is_checkpoint = False
        if not is_checkpoint:
            raise InputError(
                f"'{self.path}' is no checkpoint, or a damaged one. Choose another path."
            )
        version = self.header.get("version")
        if version != VERSION:
            raise InputError(
                f"The checkpoint '{self.path}' has format version {version}, and "
                f"this release reads version {VERSION}. Upgrade ordination-xp."
            )

    def claim(self, **description: Any) -> None:
        """Make the file that of the test described, or refuse it if another test wrote it."""
        header = {"format": FORMAT, "version": VERSION, **description}
        # The round trip turns tuples into lists and NumPy's numbers into Python's, as in the file.
        header = json.loads(json.dumps(header, default=np.generic.item))
        differences = [key for key in header if header[key] != self.header.get(key)]
        if self.header and differences:
            self._refuse(" and ".join(differences))
        self.header = header

    def _refuse(self, what: str) -> None:
        raise InputError(
            f"The checkpoint '{self.path}' belongs to another test, which differs in its {what}. "
            "Choose another path, or delete it to start again."
        )

    def resume(self, level: str, probe: np.ndarray) -> dict[str, np.ndarray]:
        """Return the saved state of a level, which is empty if the level has not begun.

        `probe` (draws, rows) has the statistics of a few fixed draws, which must match the file's.
        """
        saved = self._arrays.setdefault(f"{level}.probe", probe)
        tolerance = max(1e-9, 200 * float(np.finfo(probe.dtype).eps))
        # Each row is compared on its own scale. The second term allows for a row that is all 0.
        scales = np.abs(probe).max(axis=0) + tolerance**2 * np.abs(probe).max()
        if saved.shape != probe.shape or (np.abs(saved - probe) > tolerance * scales).any():
            self._refuse("data")
        return {
            key.partition(".")[2]: array
            for key, array in self._arrays.items()
            if key.startswith(f"{level}.") and "probe" not in key
        }

    def save(self, level: str, state: dict[str, Any], *, now: bool = False) -> None:
        """Record a level's progress, unless the last save is too recent and `now` is False."""
        began = time.monotonic()
        if began < self._next_save_time and not now:
            return
        self._arrays |= {f"{level}.{name}": np.asarray(value) for name, value in state.items()}
        arrays: dict[str, Any] = self._arrays | {"header": np.array(json.dumps(self.header))}
        with replacing(self.path) as file:
            np.savez(file, **arrays)
        ended = time.monotonic()
        self._next_save_time = ended + max(
            _SECONDS_BETWEEN_SAVES, _WORK_FOR_EACH_SAVE * (ended - began)
        )
