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
_WORK_FOR_EACH_SAVE = 20


class Checkpoint:
    """The saved progress of each level of one test.

    The header holds the options and a digest of the table. Each level also holds a probe: its
    statistics for a few fixed permutations, which tell other data from the same data on a
    machine that rounds differently.
    """

    def __init__(self, path: "str | os.PathLike[str]") -> None:
        self.path = Path(path)
        self.header: dict[str, Any] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._due = 0.0
        if self.path.is_dir():
            raise InputError(f"The checkpoint '{path}' is a folder. Name a file, such as run.npz.")
        if self.path.exists():
            self._read()
        elif not self.path.parent.is_dir():
            raise InputError(f"The folder of the checkpoint, '{self.path.parent}', does not exist.")

    def _read(self) -> None:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                self._arrays = dict(archive)
            self.header = json.loads(str(self._arrays.pop("header")))
            is_ours = self.header["format"] == FORMAT
        except PermissionError as error:
            raise InputError(f"Cannot read '{self.path}': {error.strerror}.") from None
        except Exception:  # a damaged archive fails in any way
            is_ours = False
        if not is_ours:
            raise InputError(
                f"'{self.path}' is no checkpoint, or a damaged one. Choose another path."
            )
        if (version := self.header.get("version")) != VERSION:
            raise InputError(
                f"The checkpoint '{self.path}' has format version {version}, and "
                f"this release reads version {VERSION}. Upgrade ordination-xp."
            )

    def claim(self, **description: Any) -> None:
        """Refuse a file that another test wrote; otherwise make it this test's."""
        header = {"format": FORMAT, "version": VERSION, **description}
        header = json.loads(json.dumps(header, default=np.generic.item))
        if self.header and (
            others := [key for key in header if header[key] != self.header.get(key)]
        ):
            self._refuse(" and ".join(others))
        self.header = header

    def _refuse(self, what: str) -> None:
        raise InputError(
            f"The checkpoint '{self.path}' belongs to another test, which differs in its {what}. "
            "Choose another path, or delete it to start again."
        )

    def resume(self, level: str, probe: np.ndarray) -> dict[str, np.ndarray]:
        """Return what was saved of a level, which is nothing if it has not begun."""
        saved = self._arrays.setdefault(f"{level}.probe", probe)
        tolerance = max(1e-9, 200 * float(np.finfo(probe.dtype).eps))
        sizes = np.abs(probe).max(axis=0) + tolerance**2 * np.abs(probe).max()
        if saved.shape != probe.shape or (np.abs(saved - probe) > tolerance * sizes).any():
            self._refuse("data")
        own = (key for key in self._arrays if key.startswith(f"{level}.") and "probe" not in key)
        return {key.partition(".")[2]: self._arrays[key] for key in own}

    def save(self, level: str, state: dict[str, Any], *, now: bool = False) -> None:
        """Record a level's progress, unless the last save is too recent."""
        began = time.monotonic()
        if began < self._due and not now:
            return
        self._arrays |= {f"{level}.{name}": np.asarray(value) for name, value in state.items()}
        arrays: dict[str, Any] = self._arrays | {"header": np.array(json.dumps(self.header))}
        with replacing(self.path) as file:
            np.savez(file, **arrays)
        ended = time.monotonic()
        self._due = ended + max(_SECONDS_BETWEEN_SAVES, _WORK_FOR_EACH_SAVE * (ended - began))
