"""A job is an array function of numbered items: permutations, or folds. This runs one batch."""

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
        """Whether a result may be NaN for want of cycles."""
        return False

    @property
    def fallback(self) -> "Kernel | None":
        """The kernel for the items to which this one gives NaN."""
        return None

    @property
    def smallest_batch(self) -> int:
        """Fewer items make the shared product too thin, or an iteration's short calls too many."""
        return 192 if self.is_iterative else 32

    def __call__(self, items: Array, iterations: Array) -> Array:
        """Return the results (batch, columns); `iterations` is the effort of any iteration."""
        raise NotImplementedError

    def numbers_per_item(self) -> int:
        """Return how many numbers one item needs at a time."""
        raise NotImplementedError


class Reducer(Protocol):
    """Sums a batch's results on the device, where they would be too many to transfer."""

    def __call__(self, values: Array, count: Array) -> Array:
        """Return one row for the first `count` rows of values."""


@compiled
def _apply(items: Array, kernel: Kernel, iterations: Array) -> Array:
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
        if isinstance(self.source, np.ndarray) or placement.backend.sets_up_on_host(
            placement.device
        ):
            return Job(placement, self.source, kernel, reducer)

        def move(leaf: np.ndarray) -> Array:
            return placement.indices(leaf) if leaf.dtype.kind == "i" else placement.transfer(leaf)

        return Job(placement, map_leaves(move, self.source), kernel, reducer)

    def evaluate(self, start: int, stop: int, size: int) -> np.ndarray:
        """Return the results of a range of items, halving the batch whenever memory runs out."""
        return self._evaluate(self.source, self.reducer, start, stop, size)

    def evaluate_given(self, items: np.ndarray, size: int) -> np.ndarray:
        """Return the unreduced results of some items from the host."""
        return self._evaluate(items, None, 0, len(items), size)

    def _evaluate(
        self, source: Any, reducer: Reducer | None, start: int, stop: int, size: int
    ) -> np.ndarray:
        results = []
        while start < stop:
            size = min(size, self.limit)
            count = min(size, stop - start)
            try:
                with self.placement.scope():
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
        """Return the results of a batch's first items, converged and checked, on the host."""
        placement, backend = self.placement, self.placement.backend
        if backend_of(items) is not backend:
            items = placement.indices(items)
        attempts = [
            (self.kernel, iterations)
            for iterations in ITERATION_LIMITS[: None if self.kernel.is_iterative else 1]
        ]
        attempts += [
            (kernel, ITERATION_LIMITS[0]) for kernel in filter(None, [self.kernel.fallback])
        ]
        results, failed = np.empty(0), np.arange(count)
        for kernel, iterations in attempts:
            is_whole = reducer is not None or not results.size
            # Where shapes are static, a power of two of the items goes again.
            size = (
                max(8, 1 << (len(failed) - 1).bit_length())
                if not kernel.is_iterative
                else items.shape[0]
            )
            again = np.resize(failed, size) if backend.static_shapes else failed
            chosen = items if is_whole else backend.take_rows(items, placement.indices(again))
            values = _apply(chosen, kernel, iterations)
            if reducer is not None:
                results = to_numpy(reducer(values, backend.variable(count)))
            elif is_whole:
                results = to_numpy(values)[:count]
            else:
                results = results.copy()
                results[failed] = to_numpy(values)[: len(failed)]
            if len(attempts) == 1 or not len(
                failed := np.flatnonzero(np.isnan(results).any(axis=1))
            ):
                break
        if not np.isfinite(results).all():
            raise ConvergenceError(
                "A permutation or fold gave no valid result: its leading axis did not converge, "
                "or the device failed to decompose it.",
                'Try `dtype="float64"`.',
            )
        return results


def in_order(
    submit: Callable[[int, int], Any], starts: range, window: int
) -> Generator[tuple[int, np.ndarray], None, None]:
    """Keep a few ranges under way, and yield their results in order."""
    pending: collections.deque[tuple[int, Any]] = collections.deque()
    try:
        for first in starts:
            stop = min(first + starts.step, starts.stop)
            pending.append((stop, submit(first, stop)))
            if len(pending) >= window:
                yield pending[0][0], pending.popleft()[1].result()
        while pending:
            yield pending[0][0], pending.popleft()[1].result()
    finally:
        for _, future in pending:
            future.cancel()
