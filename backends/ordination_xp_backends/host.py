"""What this process may use of its machine, and settings that its threads share."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

#: A thread takes this much address space before it has computed anything: for its stack, its own
#: heap in the allocator, and a buffer of the linear algebra library.
_ADDRESS_SPACE_PER_THREAD = 192 << 20


def free_memory() -> int:
    """Return the bytes that can still be allocated, within every limit on the process."""
    free = int(psutil.virtual_memory().available)
    if (limit := _memory_limit()) is not None:
        free = min(free, limit - int(psutil.Process().memory_info().rss))
    if (addresses := _free_addresses()) is not None:
        # OpenBLAS ends the process when it cannot get a buffer, so room is kept for those.
        reserved = min(addresses // 2, usable_cores() * _ADDRESS_SPACE_PER_THREAD)
        free = min(free, addresses - reserved)
    return max(free, 0)


def _free_addresses() -> int | None:
    """Return the address space that `ulimit -v` and `ulimit -d` leave, or None if unlimited.

    These limits also count memory that is reserved and never used.
    """
    if sys.platform == "win32":
        return None
    import resource

    left = []
    for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            left.append(limit - getattr(psutil.Process().memory_info(), field, 0))
    return min(left, default=None)


@functools.cache
def _memory_limit() -> int | None:
    """Return the memory limit of a container or batch job, or None if there is none.

    Inside one, the system reports the free memory of the whole machine.
    """
    limits = []
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            # Version 2 of control groups names no controller; version 1 has a tree for each.
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            group = Path(path.lstrip("/"))
            # The limit of any enclosing group applies too.
            for folder in (group, *group.parents):
                file = Path("/sys/fs/cgroup", controllers, folder, name)
                if file.exists() and (text := file.read_text().strip()) != "max":
                    limits.append(int(text))
    return min(limits, default=None)


def keep_freed_memory() -> None:
    """Spare each batch the page faults that would otherwise take a third of its time.

    glibc returns free memory to the system once it exceeds twice the largest block of up to
    32 MB that was ever freed (see mallopt(3)). This block is never touched, and costs nothing.
    """
    np.empty(30 << 20, np.uint8)


def usable_cores() -> int:
    """Count the cores that this process may use, within `OMP_NUM_THREADS` and `ulimit -v`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    limits = [cores or 1]
    if wanted.isdigit():
        limits.append(int(wanted))
    if (addresses := _free_addresses()) is not None:
        # Threads may take half of the address space; the rest is for the data.
        limits.append(addresses // (2 * _ADDRESS_SPACE_PER_THREAD))
    return max(1, min(limits))


class SharedSetting:
    """Holds a setting of the whole process for as long as any thread is inside.

    `apply` makes the change, and returns the function that undoes it.
    """

    def __init__(self, apply: Callable[[], Callable[[], object]]) -> None:
        self._apply = apply
        self._lock = threading.Lock()
        self._inside = 0  # the number of `with` blocks that are open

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
