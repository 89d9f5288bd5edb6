"""Writes a file whole or not at all, and clears up after a process that was killed."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import psutil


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
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of another only once it is complete and on disk."""
    path = path.resolve()
    temporary = temporary_beside(path)
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        for left in (temporary, *abandoned(path)):
            left.unlink(missing_ok=True)
