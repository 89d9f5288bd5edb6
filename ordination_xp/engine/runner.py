"""Runs a job in batches, within a memory budget, on threads, devices or a cluster."""

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypedDict

import numpy as np

from ordination_xp.engine.batches import BatchPlanner
from ordination_xp.engine.cluster import on_cluster
from ordination_xp.engine.jobs import Job, in_order
from ordination_xp.engine.progress import progress_bar
from ordination_xp.errors import InputError, check_count
from ordination_xp_backends import Placement, choose_placement

_CELLS_TO_DRAW_A_ROW = 3
_CELLS_TO_COUNT_AN_ITEM = 32


class RunOptions(TypedDict, total=False):
    """The keywords that say how to run; see `permutation_test`."""

    memory: int | None
    batch_size: int | None
    backend: str | None
    devices: Any
    client: Any
    progress: bool | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Execution:
    """Those keywords, checked. None of them changes a result."""

    memory: int | None = None
    batch_size: int | None = None
    backend: str | None = None
    devices: Any = None
    client: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.memory, float) and math.isfinite(self.memory):
            object.__setattr__(self, "memory", int(self.memory))
        for name in ("memory", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        is_listed = isinstance(self.devices, list | tuple) and self.devices
        if not (is_listed or self.devices in (None, "all")):
            raise InputError(f'devices must be "all" or a list of devices, not {self.devices!r}.')
        if self.client is not None and not hasattr(self.client, "submit"):
            raise InputError(f"client must be a dask.distributed.Client, not {self.client!r}.")
        if self.client is not None and self.devices is not None:
            raise InputError("With a client each worker uses its own device; leave out devices=.")

    def places(self, own: Placement) -> list[Placement]:
        """Return where to run the work of a fit."""
        if self.backend is not None and self.client is None and self.backend != own.backend.name:
            own = choose_placement([], self.backend, None, own.dtype)
        if self.devices is None:
            return [own]
        wanted = own.backend.devices() if self.devices == "all" else self.devices
        return [Placement(own.backend, own.backend.find_device(one), own.dtype) for one in wanted]


class Runner:
    """One job of `total` items, each `length` long, laid out on the devices that will run it."""

    def __init__(self, job: Job, total: int, length: int, execution: Execution) -> None:
        self.job, self.total, self.execution = job, total, execution
        placed = [job.on(placement) for placement in execution.places(job.placement)]
        placement = placed[0].placement
        threads = placement.backend.threads(placement.device) if len(placed) == 1 else 1
        cells = (
            job.kernel.numbers_per_item() + _CELLS_TO_DRAW_A_ROW * length + _CELLS_TO_COUNT_AN_ITEM
        )
        self.planner = BatchPlanner(
            cells, job.kernel.smallest_batch, execution.memory, execution.batch_size
        )
        self.size, threads = min(
            self.planner.plan(one.placement, total, threads, len(placed)) for one in placed
        )
        self.lanes = placed * threads

    def given(self, items: np.ndarray) -> np.ndarray:
        """Return the results of some items, as a batch of the run would compute them."""
        return self.lanes[0].evaluate_given(items, self.size)

    def run(self, start: int, noun: str) -> Generator[tuple[int, np.ndarray], None, None]:
        """Yield, in order, how many items are done and the results of the latest ones."""
        starts, options = range(start, self.total, self.size), self.execution
        if options.client is None:
            batches = self._locally(starts)
        else:
            batches = on_cluster(self.job, starts, options.client, options.backend, self.planner)
        with (
            contextlib.closing(batches),
            progress_bar(start, self.total, noun, self.execution.progress) as advance,
        ):
            for done, results in batches:
                yield done, results
                advance(done)

    def _locally(self, starts: range) -> Generator[tuple[int, np.ndarray], None, None]:
        backend, is_serial = self.lanes[0].placement.backend, min(len(self.lanes), len(starts)) <= 1
        # A first batch on its own keeps two threads from compiling the same code.
        is_shared = len(set(map(id, self.lanes))) < len(self.lanes)
        alone = len(starts) if is_serial else int(backend.static_shapes and is_shared)
        for first in starts[:alone]:
            stop = min(first + self.size, self.total)
            yield stop, self.lanes[0].evaluate(first, stop, self.size)
        if is_serial:
            return
        with backend.single_threaded(), contextlib.ExitStack() as stack:
            lanes = itertools.cycle(self.lanes)
            # Each device has a pool of its own, so that none runs more batches than were planned.
            pools = {
                key: stack.enter_context(ThreadPoolExecutor(count))
                for key, count in collections.Counter(map(id, self.lanes)).items()
            }

            def submit(first: int, stop: int) -> Any:
                job = next(lanes)
                return pools[id(job)].submit(job.evaluate, first, stop, self.size)

            yield from in_order(
                submit, range(starts[alone], self.total, self.size), 3 * len(self.lanes)
            )
