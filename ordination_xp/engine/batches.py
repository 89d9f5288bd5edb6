"""How many items go in a batch."""

import dataclasses
import math

import numpy as np

from ordination_xp.errors import check_memory
from ordination_xp_backends import Placement

#: On a GPU, cuSOLVER's batched eigendecomposition takes this many numbers for each matrix of up to
#: 32 rows. It counts them in 32 bits, which allows about a million matrices.
_WORKSPACE, _MOST_ON_A_GPU = 2100, 1_000_000


@dataclasses.dataclass(frozen=True)
class BatchPlanner:
    """What a job needs for each item, and what the user allows; each worker applies it itself."""

    numbers_per_item: int
    smallest: int
    memory: int | None
    batch_size: int | None

    def plan(
        self, placement: Placement, total: int, threads: int = 1, sharers: int = 1
    ) -> tuple[int, int]:
        """Return the size of a batch, and how many batches a device runs at once."""
        backend, is_gpu = placement.backend, placement.backend.is_gpu(placement.device)
        most = min(total, _MOST_ON_A_GPU) if is_gpu else total
        if self.batch_size is not None:
            return min(self.batch_size, most), threads
        item_bytes = (self.numbers_per_item + _WORKSPACE * is_gpu) * np.dtype(
            placement.dtype
        ).itemsize
        budget = self.memory or backend.memory_budget(placement.device)
        if item_bytes > budget:
            advice = 'Allow more with memory=, or use fewer predictors or `dtype="float32"`.'
            free = self.memory or backend.free_memory(placement.device)
            check_memory(item_bytes, free, "One permutation or fold", advice)
        threads = max(1, min(threads, budget // item_bytes))
        fastest = max(backend.cache_bytes(placement.device) // item_bytes, self.smallest)
        size = max(1, min(fastest, most, budget // (threads * item_bytes)))
        # Equal batches, as many for each thread: the last is then hardly padded, and none waits.
        lanes = threads * sharers if total > size else sharers
        return math.ceil(total / (lanes * math.ceil(total / (lanes * size)))), threads
