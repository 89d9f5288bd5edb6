"""Runs a job on Dask: its matrices travel once, and a task is a range of item numbers."""

import dataclasses
import math
import threading
import uuid
import warnings
import weakref
from collections.abc import Generator
from typing import Any

import numpy as np

from ordination_xp.engine.batches import BatchPlanner
from ordination_xp.engine.jobs import Job, in_order
from ordination_xp.errors import WorkersKilledError, warn
from ordination_xp_backends import Placement, choose_placement, load_backend

#: Each thread gets several tasks, so that the faster workers can take more of them.
_TASKS_A_THREAD = 8
#: A short task loses little when it is killed, and lets progress be shown and saved.
_MOST_BATCHES_A_TASK = 256
#: In each attempt, Dask itself lets a task outlive three workers by default.
_MOST_ATTEMPTS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class PortableJob:
    """A job in NumPy arrays, with what a worker needs to put it on its own device."""

    source: Any
    kernel: Any
    reducer: Any
    backend: str
    dtype: str
    planner: BatchPlanner


#: The jobs that this worker has put on its device. Each goes when Dask releases its `PortableJob`.
_unpacked: "weakref.WeakKeyDictionary[PortableJob, Job]" = weakref.WeakKeyDictionary()
_unpacking = threading.Lock()


def on_cluster(
    job: Job, starts: range, client: Any, backend: str | None, planner: BatchPlanner
) -> Generator[tuple[int, np.ndarray], None, None]:
    """Yield, in order, how many items are done and the latest results of a client's workers.

    `starts` has the first item of each batch. `backend` is the workers', or None for the job's.
    """
    host = job.on(job.placement.on_host())
    backend = backend or job.placement.backend.name
    portable = PortableJob(
        job.source, host.kernel, host.reducer, backend, job.placement.dtype, planner
    )
    submitter = _Submitter(client, portable)

    threads = sum(client.nthreads().values())
    if not threads:
        warn("The Dask cluster has no workers yet. Waiting for one; interrupt this to give up.")
        threads = 1
    # A task is cut to keep every worker busy, whatever batch would suit the device of the fit.
    task_size = max(
        math.ceil(starts.stop / threads / _TASKS_A_THREAD),
        planner.batch_size or job.kernel.smallest_batch,
    )
    tasks = range(starts.start, starts.stop, min(task_size, starts.step * _MOST_BATCHES_A_TASK))

    def submit(first: int, stop: int) -> "_Task":
        return _Task(submitter, range(first, stop), tasks.step)

    # A few tasks wait for each thread, so that none is idle while results are collected.
    yield from in_order(submit, tasks, max(16, 3 * threads))


class _Submitter:
    """Sends a job to a cluster once, and then the ranges of items that it is to compute."""

    def __init__(self, client: Any, portable: PortableJob) -> None:
        self.client = client
        self.portable = portable
        self.job_future = self._send()

    def _send(self) -> Any:
        """Send the job, and return its future."""
        with warnings.catch_warnings():
            # As a task, unlike scattered data, the job outlives the workers that hold it.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(
                _Holder(self.portable), key=f"ordination-data-{uuid.uuid4().hex}"
            )

    def submit(self, items: range, length: int, attempt: int) -> Any:
        """Return the future of a range of items. `length` is the size of a full task."""
        # Dask blames every task of a worker that dies, and so may have given up on the job too.
        if self.job_future.status == "error":
            self.job_future = self._send()
        key = (self.job_future.key.replace("-data", ""), items.start, attempt)
        arguments = self.job_future, items.start, items.stop, length, attempt
        return self.client.submit(_evaluate, *arguments, key=key)


class _Task:
    """A future that is submitted again when Dask gives up on it because its workers were killed."""

    def __init__(self, submitter: _Submitter, items: range, length: int) -> None:
        self.submitter = submitter
        self.items = items
        self.length = length
        self.future = submitter.submit(items, length, attempt=0)

    def result(self) -> np.ndarray:
        """Wait for the results of the items, and return them."""
        from distributed import KilledWorker

        attempts = 1
        while True:
            try:
                return np.asarray(self.future.result())
            except KilledWorker as error:
                if attempts == _MOST_ATTEMPTS:
                    raise WorkersKilledError(
                        f"Dask gave up {attempts} times on the same batch, because its workers "
                        "were killed. They may lack memory, or have reached their time limit.",
                        "Give the workers more memory or time, or set a smaller `memory=`.",
                    ) from error
            self.future = self.submitter.submit(self.items, self.length, attempts)
            attempts += 1

    def cancel(self) -> None:
        self.future.cancel()


@dataclasses.dataclass(frozen=True)
class _Holder:
    """Gives a job as a task's result, and keeps Dask from searching it for keys."""

    portable: PortableJob

    def __call__(self) -> PortableJob:
        return self.portable


def _evaluate(
    portable: PortableJob, first: int, stop: int, length: int, attempt: int
) -> np.ndarray:
    """Compute a range of items on a worker, which first puts the job on its device if need be."""
    with _unpacking:
        if portable not in _unpacked:
            worker = choose_placement([], portable.backend)
            host = Job(
                Placement(load_backend("numpy"), "cpu", portable.dtype),
                portable.source,
                portable.kernel,
                portable.reducer,
            )
            _unpacked[portable] = host.on(Placement(worker.backend, worker.device, portable.dtype))
        job = _unpacked[portable]
    size, _ = portable.planner.plan(job, length)
    # Workers are most often killed for their memory, so each new attempt halves the batch.
    return job.evaluate(first, stop, max(1, size >> attempt))
