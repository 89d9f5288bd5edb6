"""Runs a kernel over its draws, and counts how often they reach the observed statistics.

The engine returns the statistics a batch of draws at a time, and a `Tally` adds up the counts.
`p_values.estimate` then gives (reached + 1) / (draws + 1), which is `reference.p_value`.
"""

import contextlib
import dataclasses

import numpy as np

from ordination_xp.core.arrays import positions
from ordination_xp.engine.checkpoint import Checkpoint
from ordination_xp.engine.jobs import Job, Kernel
from ordination_xp.engine.runner import Execution, Runner
from ordination_xp.errors import WorkersKilledError, check_memory
from ordination_xp.inference.testing.kernels.single_precision import (
    in_single_precision_if_faster,
    is_long_job,
)
from ordination_xp.inference.testing.p_values import estimate, non_decreasing, thresholds
from ordination_xp.permutations.plans import Permutations
from ordination_xp_backends import (
    Array,
    Placement,
    Record,
    backend_of,
    compiled,
    namespace,
)

#: The most permutations whose statistics are kept by default.
KEPT_BY_DEFAULT = 1_000_000
#: Null statistics of up to this many bytes are kept without asking how much memory is free.
_BYTES_WITHOUT_CHECK = 64 << 20


@dataclasses.dataclass(frozen=True)
class Tally:
    """The state of a test after `done` permutations; each array has one entry for each row.

    Attributes
    ----------
    reached : permutations that reached the observed statistic.
    used : permutations that count; fewer than `done` for a row that stopped early.
    sums : the sum of the statistic over the permutations that count, for the null's mean.
    reached_by_maximum : permutations in which this row, or any with a smaller observed statistic,
        reached this row's observed statistic. Only a family of rows has these counts.
    """

    done: int
    reached: np.ndarray
    used: np.ndarray
    sums: np.ndarray
    reached_by_maximum: np.ndarray

    @staticmethod
    def empty(rows: int) -> "Tally":
        """Return the state before the first permutation."""
        counts = np.zeros(rows, dtype=np.int64)
        return Tally(0, counts, counts, np.zeros(rows), counts)

    def with_values(
        self, values: np.ndarray, needed: np.ndarray, stop_after: int | None
    ) -> "Tally":
        """Return the tally after one more batch, from its statistics (permutations, rows).

        `needed` (rows,) are the thresholds that count as reaching the observed statistics.
        """
        reaches = values >= needed
        if stop_after is None:
            is_used = np.ones(values.shape, dtype=bool)
        else:
            # A row stops at the very permutation that completes its count, whatever the batch size.
            reached_before = self.reached + np.cumsum(reaches, axis=0) - reaches
            is_used = reached_before < stop_after
        return dataclasses.replace(
            self,
            done=self.done + len(values),
            reached=self.reached + (reaches & is_used).sum(axis=0),
            used=self.used + is_used.sum(axis=0),
            sums=self.sums + (values * is_used).sum(axis=0, dtype=float),
        )

    def with_counts(self, counts: np.ndarray, done: int, ranks: np.ndarray) -> "Tally":
        """Return the tally after `done` permutations, from the counts that `Exceedances` made.

        `counts` are (batches, 2 × rows), with the rows sorted by their observed statistics.
        `ranks` (rows,) gives each row's position in that order.
        """
        reached, by_maximum = counts.astype(np.int64).sum(axis=0).reshape(2, -1)[:, ranks]
        return Tally(
            done,
            self.reached + reached,
            np.full_like(self.used, done),
            self.sums,
            self.reached_by_maximum + by_maximum,
        )


class Exceedances(Record):
    """The counts for a family of many rows, with step-down max-T (Westfall & Young 1993).

    They are made on the device, so that the statistics of each draw need never leave it.

    Attributes
    ----------
    scale : (rows,), makes the rows' statistics comparable.
    order : (rows,), sorts the rows by their scaled observed statistics, the smallest first.
    needed : (rows,), the thresholds in that order.
    """

    scale: Array
    order: Array
    needed: Array

    @compiled
    def __call__(self, values: Array, count: Array) -> Array:
        """Return the counts (1, 2 × rows) for the first `count` of the statistics (draws, rows).

        The first half counts each row's own statistic. The second half counts the maximum over
        that row and all those before it in `order`.
        """
        xp = namespace(values)
        values = xp.take(values * self.scale, self.order, axis=1)
        maxima = backend_of(values).running_maximum(values)
        # The last batch may be padded to the size of the others.
        is_real = (positions(values.shape[0], values) < count)[:, None]
        counts = [
            xp.sum(xp.astype((statistics >= self.needed) & is_real, values.dtype), axis=0)
            for statistics in (values, maxima)
        ]
        # NaN compares as False, and must not pass as falling short. Adding this makes it show.
        nan_if_any_invalid = 0 * xp.sum(values)
        return xp.concat(counts)[None, :] + nan_if_any_invalid


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What the run of one level found.

    Attributes
    ----------
    observed : (rows,), the statistics of the data.
    p : (3, rows), the p-values and the two ends of their intervals.
    p_fwer : the same adjusted by max-T, if the rows are a family.
    null : (permutations, rows), the statistics of the draws, if they were kept.
    null_mean : (rows,), their means; 0 for a family.
    permutations : how many draws were run.
    exact : whether those were all the arrangements.
    """

    observed: np.ndarray
    p: np.ndarray
    p_fwer: np.ndarray | None
    null: np.ndarray | None
    null_mean: np.ndarray
    permutations: int
    exact: bool


@dataclasses.dataclass(frozen=True)
class ExceedanceCounter:
    """Runs kernels and counts their draws, under the options that every level of a test shares."""

    placement: Placement
    execution: Execution
    stop_after: int | None = None
    keep_null: bool | None = None
    checkpoint: Checkpoint | None = None

    @property
    def runs_on(self) -> Placement:
        """The first placement that the draws will run on, as far as that is known here."""
        return self.execution.places(self.placement)[0]

    def run(
        self, kernel: Kernel, permutations: Permutations, scale: np.ndarray | None = None
    ) -> Outcome:
        """Return the p-values of a kernel's statistics under some draws.

        With `scale` (rows,), which makes them comparable, the rows are a family to adjust by max-T.
        """
        job = Job(self.placement, permutations.source, kernel)
        runner = Runner(job, permutations.count, permutations.length, self.execution)
        # The observed statistics come from the same kernel as the null ones, with nothing moved.
        unmoved = np.arange(permutations.length)[None]
        observed = runner.given(unmoved)[0]
        if scale is None:
            order = np.arange(len(observed))
            needed = thresholds(observed)
            null = self._allocate_null(permutations.count, observed)
        else:
            scale = scale.astype(observed.dtype)
            order = np.argsort(observed * scale, kind="stable")
            needed = thresholds(observed * scale)[order]
            null = self._allocate_null(0, observed)
            reducer = Exceedances(
                self.placement.floats(scale),
                self.placement.indices(order),
                self.placement.floats(needed),
            )
            job = dataclasses.replace(job, reducer=reducer)

        tally = self._resumed(runner, permutations, observed, null)
        if not len(null) or (self.keep_null is None and is_long_job(kernel, permutations)):
            # The null is not wanted in full, so a faster job that gives the same counts will do.
            if scale is None:
                job.kernel = in_single_precision_if_faster(runner.job.kernel, permutations, needed)
            runner = Runner(job, permutations.count, permutations.length, self.execution)

        # Stopping early would leave a list of all the arrangements incomplete.
        stop_after = None if permutations.exact else self.stop_after
        ranks = np.argsort(order)
        batches = runner.run(tally.done, f"Permuting {permutations.level}")
        try:
            with contextlib.closing(batches):
                while stop_after is None or not (tally.reached == stop_after).all():
                    batch = next(batches, None)
                    if batch is None:
                        break
                    done, results = batch
                    if len(null):
                        null[tally.done : done] = results
                    if scale is None:
                        tally = tally.with_values(results, needed, stop_after)
                    else:
                        tally = tally.with_counts(results, done, ranks)
                    self._save(permutations, tally, null)
        except WorkersKilledError as error:
            hint = f"{error.hint} {self._how_to_resume(tally)}"
            raise WorkersKilledError(error.cause, hint) from error
        finally:
            self._save(permutations, tally, null, now=True)

        p_fwer = None
        if scale is not None:
            by_maximum = estimate(tally.reached_by_maximum, tally.used, exact=permutations.exact)
            # Stepping down from the largest statistic, the adjusted p-values must not decrease.
            p_fwer = non_decreasing(by_maximum, order[::-1])
        used = int(tally.used.max())
        return Outcome(
            observed,
            estimate(tally.reached, tally.used, exact=permutations.exact, stop_after=stop_after),
            p_fwer,
            null[:used] if len(null) else None,
            tally.sums / tally.used,
            used,
            permutations.exact,
        )

    def _how_to_resume(self, tally: Tally) -> str:
        """Say how a run that has failed can be taken up again."""
        if self.checkpoint is None:
            return "With a `checkpoint=`, a run that fails can be resumed."
        return (
            f"The checkpoint '{self.checkpoint.path}' holds the first {tally.done:,} permutations; "
            "the same call resumes from there."
        )

    def _allocate_null(self, count: int, observed: np.ndarray) -> np.ndarray:
        """Return an array (count, rows) for the null statistics, or (0, rows) to keep none."""
        is_kept = self.keep_null
        if is_kept is None:
            is_kept = count <= KEPT_BY_DEFAULT
        if not is_kept:
            count = 0
        size = count * observed.nbytes
        if size > _BYTES_WITHOUT_CHECK:
            free = self.placement.on_host().backend.free_memory("cpu")
            check_memory(size, free, "Keeping the null statistics", "Pass keep_null=False.")
        return np.empty((count, len(observed)), observed.dtype)

    def _resumed(
        self, runner: Runner, permutations: Permutations, observed: np.ndarray, null: np.ndarray
    ) -> Tally:
        """Return the checkpoint's tally, or an empty one, and copy its statistics into `null`."""
        tally = Tally.empty(len(observed))
        if self.checkpoint is None:
            return tally
        # The statistics of the data and of two draws show whether the same test was saved.
        probe = np.stack([observed, *runner.given(permutations.first(2))])
        saved = self.checkpoint.resume(permutations.level, probe)
        if saved:
            saved_null = saved.pop("null")
            null[: len(saved_null)] = saved_null
            done = int(saved.pop("done"))
            tally = Tally(done, **saved)
        self._save(permutations, tally, null, now=True)
        return tally

    def _save(
        self, permutations: Permutations, tally: Tally, null: np.ndarray, *, now: bool = False
    ) -> None:
        """Pass the state to the checkpoint, which writes it when that is due, or else `now`."""
        if self.checkpoint is not None:
            self.checkpoint.save(
                permutations.level, vars(tally) | {"null": null[: tally.done]}, now=now
            )
