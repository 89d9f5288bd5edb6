"""What this process may use of its machine, and settings that its threads share."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil


def free_memory() -> int:
    """Return the bytes that can still be allocated."""
    free, limit = int(psutil.virtual_memory().available), _memory_limit()
    return free if limit is None else min(free, limit - int(psutil.Process().memory_info().rss))


@functools.cache
def _memory_limit() -> int | None:
    """Return the limit of a container or batch job, which sees the whole node's memory as free."""
    with contextlib.suppress(OSError, ValueError):
        group = Path(Path("/proc/self/cgroup").read_text().strip().rpartition("::/")[2])
        files = (Path("/sys/fs/cgroup", folder, "memory.max") for folder in (group, *group.parents))
        limits = [file.read_text().strip() for file in files if file.exists()]
        return min((int(limit) for limit in limits if limit != "max"), default=None)
    return None


def keep_freed_memory() -> None:
    """Spare each batch the page faults that would otherwise take a third of its time.

    glibc returns free memory to the system once it exceeds twice the largest block of up to
    32 MB that was ever freed (see mallopt(3)). This block is never touched, and costs nothing.
    """
    np.empty(30 << 20, np.uint8)


def usable_cores() -> int:
    """Count the cores that this process may use, within `OMP_NUM_THREADS` if that is set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(wanted) if wanted.isdigit() else 1 << 30))


class SharedSetting:
    """Holds a setting of the whole process for as long as any thread is inside.

    `apply` makes the change, and returns the function that undoes it.
    """

    def __init__(self, apply: Callable[[], Callable[[], object]]) -> None:
        self._apply, self._lock, self._inside = apply, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._undo = self._apply()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._undo()
