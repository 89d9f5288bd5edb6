"""Writes a file whole or not at all, and clears up after a process that was killed."""

import contextlib
import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import psutil

from ordination_xp.errors import InputError, WriteError


def temporary_beside(path: Path) -> Path:
    """Return a hidden path in the same folder, which says what it is for and who is writing it."""
    return path.with_name(f".{path.name[:150]}.{os.getpid()}-{uuid.uuid4().hex[:8]}.tmp")


def abandoned(path: Path) -> list[Path]:
    """Return those of a path's temporaries whose process has ended."""
    pattern = re.compile(rf"\.{re.escape(path.name[:150])}\.(\d{{1,9}})-[0-9a-f]{{8}}\.tmp")
    with contextlib.suppress(OSError):
        found = filter(None, (pattern.fullmatch(other.name) for other in path.parent.iterdir()))
        return [path.with_name(one[0]) for one in found if not psutil.pid_exists(int(one[1]))]
    return []


@contextlib.contextmanager
def failure_named(path: Path) -> Iterator[None]:
    """Report a failed write by the user's own path, and not by that of a temporary file."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        kept = " What was there is unchanged." if os.path.isfile(path) else ""  # noqa: PTH113
        failure = WriteError(f"Cannot write '{path}': {error.strerror or error}.{kept}")
        failure.errno = error.errno
        raise failure from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of another only once it is complete and on disk."""
    with failure_named(path):
        if path.exists() and not path.is_file():
            # A device or a pipe, such as /dev/stdout, can be written to but must not be replaced.
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()
        # Renaming needs only the folder's permission, and would get round that of the file.
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        temporary = temporary_beside(target)
        try:
            with temporary.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                with contextlib.suppress(OSError):  # not every file system has permissions
                    shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            for left in (temporary, *abandoned(target)):
                with contextlib.suppress(OSError):
                    left.unlink()
