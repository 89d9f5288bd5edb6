"""Computes the batches of a job on one device, and repeats the items that failed.

A job applies a kernel to numbered *items*: permutations, signs, folds or bootstrap replicates.
"""

import collections
import dataclasses
from collections.abc import Callable, Generator
from typing import Any, Protocol

import numpy as np

from ordination_xp.core.lanczos import ITERATION_LIMITS
from ordination_xp.errors import ConvergenceError, TooLargeError
from ordination_xp_backends import (
    Array,
    Placement,
    Record,
    backend_of,
    compiled,
    map_leaves,
    to_numpy,
)


class Kernel(Record):
    """A pure function that gives a row of results for each item of a batch."""

    @property
    def is_iterative(self) -> bool:
        """Whether a result is NaN if the iterations were too few, so that more should be tried."""
        return False

    @property
    def fallback(self) -> "Kernel | None":
        """The kernel that computes again the items to which this one gives NaN, if there is one."""
        return None

    @property
    def smallest_batch(self) -> int:
        """The fewest items with which a batch runs efficiently.

        With fewer, the product that they share is too thin. An iterative kernel needs more, since
        it makes many short calls, whose overhead is the same for any batch.
        """
        return 192 if self.is_iterative else 32

    def __call__(self, items: Array, iterations: Array) -> Array:
        """Return the results (batch, columns); `iterations` limits an iterative kernel."""
        raise NotImplementedError

    def numbers_per_item(self) -> int:
        """Return roughly how many numbers one item holds in memory at a time."""
        raise NotImplementedError


class Reducer(Protocol):
    """Sums a batch's results on the device, where they would be too many to transfer."""

    def __call__(self, values: Array, count: Array) -> Array:
        """Summarise the first `count` rows of values (batch, columns) in one row."""


@compiled
def _apply(items: Array, kernel: Kernel, iterations: Array) -> Array:
    """Call a kernel, as compiled code on a backend that compiles."""
    return kernel(items, iterations)


@dataclasses.dataclass
class Job:
    """A kernel and the source of its items, on one device.

    The source is a record with `draw(start, size)`, or an array that lists the items on the host.
    """

    placement: Placement
    source: Any
    kernel: Kernel
    reducer: Reducer | None = None
    #: The largest batch that has not run out of memory.
    limit: int = 1 << 30

    def on(self, placement: Placement) -> "Job":
        """Return the job on another device. The source must still be on the host."""
        kernel, reducer = placement.transfer((self.kernel, self.reducer))
        draws_on_host = placement.backend.sets_up_on_host(placement.device)
        if isinstance(self.source, np.ndarray) or draws_on_host:
            return Job(placement, self.source, kernel, reducer)

        def move(leaf: np.ndarray) -> Array:
            # Signed integers are indices, whose type is the device's. The hash keeps its 32 bits.
            return placement.indices(leaf) if leaf.dtype.kind == "i" else placement.transfer(leaf)

        return Job(placement, map_leaves(move, self.source), kernel, reducer)

    def evaluate(self, start: int, stop: int, size: int) -> np.ndarray:
        """Return the results of the items from `start` up to `stop`, in batches of `size`."""
        return self._evaluate(self.source, self.reducer, start, stop, size)

    def evaluate_given(self, items: np.ndarray, size: int) -> np.ndarray:
        """Return the results of items (count, length) from the host, without the reducer."""
        return self._evaluate(items, None, 0, len(items), size)

    def _evaluate(
        self, source: Any, reducer: Reducer | None, start: int, stop: int, size: int
    ) -> np.ndarray:
        """Compute a range of a source's items, halving the batch whenever memory runs out."""
        results = []
        while start < stop:
            size = min(size, self.limit)
            count = min(size, stop - start)
            try:
                with self.placement.scope():
                    # A backend that compiles for each shape gets a full last batch too.
                    padded = size if self.placement.backend.static_shapes else count
                    if isinstance(source, np.ndarray):
                        items = source.take(np.arange(start, start + padded), axis=0, mode="clip")
                    else:
                        items = source.draw(start, padded)
                    results.append(self.results(items, count, reducer))
                start += count
            except Exception as error:
                if not self.placement.backend.is_out_of_memory(error):
                    raise
                if size == 1:
                    raise TooLargeError(
                        "Not even one permutation or fold fits in the device's memory.",
                        'Use fewer predictors, or `dtype="float32"`.',
                    ) from error
                self.limit = size // 2
        return results[0] if len(results) == 1 else np.concat(results)

    def results(self, items: Array, count: int, reducer: Reducer | None = None) -> np.ndarray:
        """Return the results of a batch's first `count` items, converged and checked, on the host.

        Items that give NaN are computed again: with more iterations, or by the kernel's fallback.
        """
        backend = self.placement.backend
        if backend_of(items) is not backend:
            items = self.placement.indices(items)

        def of_whole_batch(kernel: Kernel, iterations: int) -> np.ndarray:
            values = _apply(items, kernel, iterations)
            if reducer is None:
                return to_numpy(values)[:count]
            return to_numpy(reducer(values, backend.variable(count)))

        first_attempt, *later_attempts = self._attempts()
        results = of_whole_batch(*first_attempt)
        for kernel, iterations in later_attempts:
            failed = np.flatnonzero(np.isnan(results).any(axis=1))
            if not len(failed):
                break
            if reducer is None:
                results = results.copy()  # what a backend returns may be read-only
                results[failed] = self._of_failed_items(items, failed, kernel, iterations)
            else:
                # A reduced result does not say which of its items failed.
                results = of_whole_batch(kernel, iterations)
        if not np.isfinite(results).all():
            raise ConvergenceError(
                "A permutation or fold gave no valid result: its leading axis did not converge, "
                "or the device failed to decompose it.",
                'Try `dtype="float64"`.',
            )
        return results

    def _attempts(self) -> list[tuple[Kernel, int]]:
        """List the kernels to try in turn, each with its limit on the iterations."""
        limits = ITERATION_LIMITS if self.kernel.is_iterative else ITERATION_LIMITS[:1]
        attempts = [(self.kernel, limit) for limit in limits]
        if self.kernel.fallback is not None:
            attempts.append((self.kernel.fallback, ITERATION_LIMITS[0]))
        return attempts

    def _of_failed_items(
        self, items: Array, failed: np.ndarray, kernel: Kernel, iterations: int
    ) -> np.ndarray:
        """Return the results of the items at some positions of a batch."""
        backend = self.placement.backend
        padded = failed
        if backend.static_shapes:
            # Each new shape is compiled anew, so repeat the items to fill one of a few sizes: the
            # batch's own for an iterative kernel, which is slow to compile, or a power of two.
            power_of_two = max(8, 1 << (len(failed) - 1).bit_length())
            padded = np.resize(failed, items.shape[0] if kernel.is_iterative else power_of_two)
        chosen = backend.take_rows(items, self.placement.indices(padded))
        return to_numpy(_apply(chosen, kernel, iterations))[: len(failed)]


def in_order(
    submit: Callable[[int, int], Any], starts: range, window: int
) -> Generator[tuple[int, np.ndarray], None, None]:
    """Keep up to `window` ranges of items under way, and yield the end and the results of each.

    `submit(first, stop)` returns a future. Those still pending are cancelled if the caller stops.
    """
    pending: collections.deque[tuple[int, Any]] = collections.deque()

    def wait_for_oldest() -> tuple[int, np.ndarray]:
        stop, future = pending.popleft()
        return stop, future.result()

    try:
        for first in starts:
            stop = min(first + starts.step, starts.stop)
            pending.append((stop, submit(first, stop)))
            if len(pending) >= window:
                yield wait_for_oldest()
        while pending:
            yield wait_for_oldest()
    finally:
        for _, future in pending:
            future.cancel()
