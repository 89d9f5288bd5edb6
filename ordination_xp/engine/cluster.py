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
from ordination_xp.errors import warn
from ordination_xp_backends import Place, choose_place, load_backend

_TASKS_A_THREAD = 8
_MOST_BATCHES_A_TASK = 256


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
    name = f"ordination-{uuid.uuid4().hex}"
    with warnings.catch_warnings():
        # As a task, unlike scattered data, the parcel outlives the workers that hold it.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_Holder(parcel), key=f"{name}-data")

    if not (threads := sum(client.nthreads().values())):
        warn("The Dask cluster has no workers yet. Waiting for one; interrupt this to give up.")
        threads = 1
    # A task is cut to keep every worker busy, whatever batch would suit the device of the fit.
    share = max(
        math.ceil(starts.stop / threads / _TASKS_A_THREAD), sizing.batch_size or sizing.smallest
    )
    tasks = range(starts.start, starts.stop, min(share, starts.step * _MOST_BATCHES_A_TASK))

    def submit(first: int, stop: int) -> Any:
        return client.submit(_evaluate, shared, first, stop, tasks.step, key=(name, first))

    yield from in_order(submit, tasks, max(16, 3 * threads))


@dataclasses.dataclass(frozen=True)
class _Holder:
    """Gives a parcel as a task's result, and keeps Dask from searching it for keys."""

    parcel: Parcel

    def __call__(self) -> Parcel:
        return self.parcel


def _evaluate(parcel: Parcel, first: int, stop: int, length: int) -> np.ndarray:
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
    return job.evaluate(first, stop, parcel.sizing.plan(job.place, length)[0])
