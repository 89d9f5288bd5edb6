"""Decides how many items (permutations, folds or replicates) are computed together."""

import dataclasses
import math

import numpy as np

from ordination_xp.engine.jobs import Job
from ordination_xp.errors import check_memory

#: Beyond what the kernel needs, drawing an item takes this many numbers for each of its rows.
_NUMBERS_TO_DRAW_A_ROW = 3
#: Counting the results of an item takes this many more.
_NUMBERS_TO_COUNT_AN_ITEM = 32
#: On a GPU, cuSOLVER's batched eigendecomposition takes this many numbers for each matrix of up to
#: 32 rows.
_GPU_WORKSPACE = 2100
#: It counts those numbers in 32 bits, which allows about a million matrices.
_MOST_ON_A_GPU = 1_000_000


@dataclasses.dataclass(frozen=True)
class BatchPlanner:
    """Sizes the batches of a job. It travels to each worker, which applies it to its own device.

    Attributes
    ----------
    length : the number of rows in each item.
    memory, batch_size : the user's options of those names, or None.
    """

    length: int
    memory: int | None
    batch_size: int | None

    def plan(self, job: Job, total: int, threads: int = 1, n_devices: int = 1) -> tuple[int, int]:
        """Return the size of a batch, and how many batches a device runs at once.

        The `total` items are shared by `n_devices`, each of which has up to `threads` threads.
        The `job` must be on the device that will run it, since what a kernel holds in memory
        depends on its backend.
        """
        placement = job.placement
        backend = placement.backend
        largest = total
        overhead = _NUMBERS_TO_DRAW_A_ROW * self.length + _NUMBERS_TO_COUNT_AN_ITEM
        numbers_per_item = job.kernel.numbers_per_item() + overhead
        if backend.is_gpu(placement.device):
            largest = min(total, _MOST_ON_A_GPU)
            numbers_per_item += _GPU_WORKSPACE
        if self.batch_size is not None:
            return min(self.batch_size, largest), threads

        item_bytes = numbers_per_item * np.dtype(placement.dtype).itemsize
        budget = self.memory or backend.memory_budget(placement.device)
        if item_bytes > budget:
            # A single item may exceed the default budget, as long as it fits in the free memory.
            hint = 'Allow more with memory=, or use fewer predictors or `dtype="float32"`.'
            free = self.memory or backend.free_memory(placement.device)
            check_memory(item_bytes, free, "One permutation or fold", hint)
        threads = max(1, min(threads, budget // item_bytes))
        # A batch is fastest if it fits in the cache, unless that makes it too small for the kernel.
        fastest = max(
            backend.cache_bytes(placement.device) // item_bytes, job.kernel.smallest_batch
        )
        size = max(1, min(fastest, largest, budget // (threads * item_bytes)))

        # Make the batches equal, and as many for each thread. The last batch then needs hardly any
        # padding, and no thread waits for another.
        at_once = threads * n_devices if total > size else n_devices
        n_batches = at_once * math.ceil(total / (at_once * size))
        return math.ceil(total / n_batches), threads
