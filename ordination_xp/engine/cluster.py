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

from ordination_xp.engine.batches import Sizing
from ordination_xp.engine.jobs import Job, in_order
from ordination_xp.errors import WorkersKilledError, warn
from ordination_xp_backends import Place, choose_place, load_backend

_TASKS_A_THREAD = 8
_MOST_BATCHES_A_TASK = 256
#: In each attempt, Dask itself lets a task outlive three workers by default.
_MOST_ATTEMPTS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Parcel:
    """A job in NumPy arrays, with what a worker needs to put it on its own device."""

    source: Any
    kernel: Any
    reducer: Any
    backend: str
    dtype: str
    sizing: Sizing


_unpacked: "weakref.WeakKeyDictionary[Parcel, Job]" = weakref.WeakKeyDictionary()
_unpacking = threading.Lock()


def on_cluster(
    job: Job, starts: range, client: Any, backend: str | None, sizing: Sizing
) -> Generator[tuple[int, np.ndarray], None, None]:
    """Yield the results of a job's batches in order, computed by a client's workers."""
    host, backend = job.on(job.place.on_host()), backend or job.place.backend.name
    parcel = Parcel(job.source, host.kernel, host.reducer, backend, job.place.dtype, sizing)
    submitter = _Submitter(client, parcel)

    if not (threads := sum(client.nthreads().values())):
        warn("The Dask cluster has no workers yet. Waiting for one; interrupt this to give up.")
        threads = 1
    # A task is cut to keep every worker busy, whatever batch would suit the device of the fit.
    share = max(
        math.ceil(starts.stop / threads / _TASKS_A_THREAD), sizing.batch_size or sizing.smallest
    )
    tasks = range(starts.start, starts.stop, min(share, starts.step * _MOST_BATCHES_A_TASK))

    def submit(first: int, stop: int) -> "_Task":
        return _Task(submitter, range(first, stop), tasks.step)

    yield from in_order(submit, tasks, max(16, 3 * threads))


class _Submitter:
    """Sends a parcel to a cluster once, and then the ranges of items that are computed from it."""

    def __init__(self, client: Any, parcel: Parcel) -> None:
        self.client, self.parcel = client, parcel
        self.shared = self._send()

    def _send(self) -> Any:
        with warnings.catch_warnings():
            # As a task, unlike scattered data, the parcel outlives the workers that hold it.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(
                _Holder(self.parcel), key=f"ordination-data-{uuid.uuid4().hex}"
            )

    def submit(self, items: range, length: int, attempt: int) -> Any:
        # Dask blames every task of a worker that dies, and so may have given up on the parcel too.
        if self.shared.status == "error":
            self.shared = self._send()
        key = (self.shared.key.replace("-data", ""), items.start, attempt)
        arguments = self.shared, items.start, items.stop, length, attempt
        return self.client.submit(_evaluate, *arguments, key=key)


class _Task:
    """A future that is submitted again when Dask gives up on it because its workers were killed."""

    def __init__(self, submitter: _Submitter, items: range, length: int) -> None:
        self.submitter, self.items, self.length = submitter, items, length
        self.future = submitter.submit(items, length, attempt=0)

    def result(self) -> np.ndarray:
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
                        "Give them more of those, or a smaller `memory=`.",
                    ) from error
            self.future = self.submitter.submit(self.items, self.length, attempts)
            attempts += 1

    def cancel(self) -> None:
        self.future.cancel()


@dataclasses.dataclass(frozen=True)
class _Holder:
    """Gives a parcel as a task's result, and keeps Dask from searching it for keys."""

    parcel: Parcel

    def __call__(self) -> Parcel:
        return self.parcel


def _evaluate(parcel: Parcel, first: int, stop: int, length: int, attempt: int) -> np.ndarray:
    with _unpacking:
        if parcel not in _unpacked:
            found = choose_place([], parcel.backend)
            host = Job(
                Place(load_backend("numpy"), "cpu", parcel.dtype),
                parcel.source,
                parcel.kernel,
                parcel.reducer,
            )
            _unpacked[parcel] = host.on(Place(found.backend, found.device, parcel.dtype))
        job = _unpacked[parcel]
    size, _ = parcel.sizing.plan(job.place, length)
    # Workers are most often killed for their memory, so each new attempt halves the batch.
    return job.evaluate(first, stop, max(1, size >> attempt))
