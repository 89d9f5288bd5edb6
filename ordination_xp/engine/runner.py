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
    """The keywords of `RunOptions`, once checked. None of them changes a result."""

    memory: int | None = None
    batch_size: int | None = None
    backend: str | None = None
    devices: Any = None
    client: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        # Allow a number of bytes to be written as 2e9.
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
            raise InputError(
                "With a client, each worker uses its own device.", "Leave out `devices=`."
            )

    def places(self, placement: Placement) -> list[Placement]:
        """Return the placements on which to run the work of a fit, given the fit's own."""
        # With a client, `backend` is that of the workers, and need not be installed here.
        if self.client is None and self.backend not in (None, placement.backend.name):
            placement = choose_placement([], self.backend, None, placement.dtype)
        if self.devices is None:
            return [placement]
        backend = placement.backend
        devices = backend.devices() if self.devices == "all" else self.devices
        return [
            Placement(backend, backend.find_device(device), placement.dtype) for device in devices
        ]


class Runner:
    """One job of `total` items, each `length` long, laid out on the devices that will run it."""

    def __init__(self, job: Job, total: int, length: int, execution: Execution) -> None:
        self.job = job
        self.total = total
        self.execution = execution
        on_devices = [job.on(placement) for placement in execution.places(job.placement)]
        # Several devices get a thread each. A single one gets as many as it can use.
        threads = 1
        if len(on_devices) == 1:
            placement = on_devices[0].placement
            threads = placement.backend.threads(placement.device)
        self.planner = BatchPlanner(length, execution.memory, execution.batch_size)
        # All devices get the batch size of the one that has least room.
        self.size, threads = min(
            self.planner.plan(on_device, total, threads, len(on_devices))
            for on_device in on_devices
        )
        #: The job of each thread. The threads of one device share the same object.
        self.thread_jobs = on_devices * threads

    def given(self, items: np.ndarray) -> np.ndarray:
        """Return the results of items (count, length), as a batch of the run would compute them."""
        return self.thread_jobs[0].evaluate_given(items, self.size)

    def run(self, start: int, noun: str) -> Generator[tuple[int, np.ndarray], None, None]:
        """Yield, in order, how many items are done and the results of the latest ones.

        The run begins at item number `start`. `noun` labels its progress bar.
        """
        starts = range(start, self.total, self.size)
        options = self.execution
        if options.client is None:
            batches = self._locally(starts)
        else:
            batches = on_cluster(self.job, starts, options.client, options.backend, self.planner)
        with (
            contextlib.closing(batches),
            progress_bar(start, self.total, noun, options.progress) as advance,
        ):
            for done, results in batches:
                yield done, results
                advance(done)

    def _locally(self, starts: range) -> Generator[tuple[int, np.ndarray], None, None]:
        """Run the batches that begin at `starts` in this process, on threads if that helps."""
        if len(self.thread_jobs) <= 1 or len(starts) <= 1:
            yield from self._serially(starts)
            return
        threads_share_a_job = len(set(map(id, self.thread_jobs))) < len(self.thread_jobs)
        if threads_share_a_job and self.thread_jobs[0].placement.backend.static_shapes:
            # A first batch on its own keeps two threads from compiling the same code.
            yield from self._serially(starts[:1])
            starts = range(starts[1], self.total, self.size)
        yield from self._on_threads(starts)

    def _serially(self, starts: range) -> Generator[tuple[int, np.ndarray], None, None]:
        for first in starts:
            stop = min(first + self.size, self.total)
            yield stop, self.thread_jobs[0].evaluate(first, stop, self.size)

    def _on_threads(self, starts: range) -> Generator[tuple[int, np.ndarray], None, None]:
        backend = self.thread_jobs[0].placement.backend
        # These threads fill the cores, so the linear algebra must not start threads of its own.
        with backend.single_threaded(), contextlib.ExitStack() as stack:
            jobs = itertools.cycle(self.thread_jobs)
            # Each device has a pool of its own, so that none runs more batches than were planned.
            pools = {
                job_id: stack.enter_context(ThreadPoolExecutor(n_threads))
                for job_id, n_threads in collections.Counter(map(id, self.thread_jobs)).items()
            }

            def submit(first: int, stop: int) -> Any:
                job = next(jobs)
                return pools[id(job)].submit(job.evaluate, first, stop, self.size)

            # A few batches wait for each thread, so that none is idle while results are counted.
            yield from in_order(submit, starts, 3 * len(self.thread_jobs))
