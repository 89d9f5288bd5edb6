"""Runs a kernel over its draws, and counts how often they reach the observed statistics."""

import contextlib
import dataclasses

import numpy as np

from ordination_xp.core.arrays import positions
from ordination_xp.engine.checkpoint import Checkpoint
from ordination_xp.engine.jobs import Job, Kernel
from ordination_xp.engine.runner import Execution, Runner
from ordination_xp.errors import WorkersKilledError, check_memory
from ordination_xp.inference.testing.kernels.single_precision import in_single_precision_if_faster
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


@dataclasses.dataclass(frozen=True)
class Tally:
    """The state of a test after `done` permutations; each array has one entry for each row.

    Attributes
    ----------
    reached : permutations that reached the observed statistic.
    used : permutations that count; fewer than `done` for a row that stopped early.
    sums : of the statistic over those.
    reached_by_maximum : the same as `reached` for the step-down maximum over the rows.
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
        """Count the next permutations' statistics (permutations × rows)."""
        reaches, counts = values >= needed, np.ones(values.shape, dtype=bool)
        if stop_after is not None:
            counts = self.reached + np.cumsum(reaches, axis=0) - reaches < stop_after
        return dataclasses.replace(
            self,
            done=self.done + len(values),
            reached=self.reached + (reaches & counts).sum(axis=0),
            used=self.used + counts.sum(axis=0),
            sums=self.sums + (values * counts).sum(axis=0, dtype=float),
        )

    def with_counts(self, counts: np.ndarray, done: int, ranks: np.ndarray) -> "Tally":
        """Add what `Exceedances` counted, in ascending order of the observed statistics."""
        own, by_maximum = counts.astype(np.int64).sum(axis=0).reshape(2, -1)[:, ranks]
        return Tally(
            done,
            self.reached + own,
            self.used * 0 + done,
            self.sums,
            self.reached_by_maximum + by_maximum,
        )


class Exceedances(Record):
    """Counts on the device for tests of many hypotheses, with step-down max-T.

    `scale` makes the rows' statistics comparable. `order` sorts the rows by their observed
    values, ascending, and `needed` are the thresholds in that order (Westfall & Young 1993).
    """

    scale: Array
    order: Array
    needed: Array

    @compiled
    def __call__(self, values: Array, count: Array) -> Array:
        """Return, for the first `count` permutations, both counts of each row."""
        xp = namespace(values)
        values = xp.take(values * self.scale, self.order, axis=1)
        maxima = backend_of(values).running_maximum(values)
        is_real = (positions(values.shape[0], values) < count)[:, None]
        counts = [
            xp.sum(xp.astype((part >= self.needed) & is_real, values.dtype), axis=0)
            for part in (values, maxima)
        ]
        # An invalid statistic must not pass as one that fell short.
        return xp.concat(counts)[None, :] + 0 * xp.sum(values)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What one level's run found. `p` and `p_fwer` are (3, rows): the estimate and its interval."""

    observed: np.ndarray
    p: np.ndarray
    p_fwer: np.ndarray | None
    null: np.ndarray | None
    null_mean: np.ndarray
    permutations: int
    exact: bool


@dataclasses.dataclass(frozen=True)
class ExceedanceCounter:
    """The options that every level of a test shares."""

    placement: Placement
    execution: Execution
    stop_after: int | None = None
    keep_null: bool | None = None
    checkpoint: Checkpoint | None = None

    @property
    def runs_on(self) -> Placement:
        """The first of the places that the draws go to, as far as that is known here."""
        return self.execution.places(self.placement)[0]

    def run(
        self, kernel: Kernel, permutations: Permutations, scale: np.ndarray | None = None
    ) -> Outcome:
        """Count how often a kernel's statistics are reached.

        With `scale`, which makes them comparable, the rows are a family that max-T adjusts for.
        """
        job = Job(self.placement, permutations.source, kernel)
        runner = Runner(job, permutations.count, permutations.length, self.execution)
        observed = runner.given(np.arange(permutations.length)[None])[0]
        needed, order = thresholds(observed), np.arange(len(observed))
        if scale is not None:
            scale = scale.astype(observed.dtype)
            order = np.argsort(observed * scale, kind="stable")
            needed = thresholds(observed * scale)[order]
            reducer = Exceedances(
                self.placement.floats(scale),
                self.placement.indices(order),
                self.placement.floats(needed),
            )
            job = dataclasses.replace(job, reducer=reducer)

        stop_after = None if permutations.exact else self.stop_after
        null = self._room_for_null(permutations.count if scale is None else 0, observed)
        tally = self._resumed(runner, permutations, observed, null)
        if not len(null):
            if scale is None:
                job.kernel = in_single_precision_if_faster(runner.job.kernel, permutations, needed)
            runner = Runner(job, permutations.count, permutations.length, self.execution)
        ranks = np.argsort(order)
        batches = runner.run(tally.done, f"Permuting {permutations.level}")
        try:
            with contextlib.closing(batches):
                while not (tally.reached == stop_after).all() and (batch := next(batches, None)):
                    done, results = batch
                    if len(null):
                        null[tally.done : done] = results
                    tally = (
                        tally.with_values(results, needed, stop_after)
                        if scale is None
                        else tally.with_counts(results, done, ranks)
                    )
                    self._save(permutations, tally, null)
        except WorkersKilledError as error:
            raise WorkersKilledError(error.cause, f"{error.hint} {self._way_on(tally)}") from error
        finally:
            self._save(permutations, tally, null, now=True)

        p_fwer = None
        if scale is not None:
            by_maximum = estimate(tally.reached_by_maximum, tally.used, exact=permutations.exact)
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

    def _way_on(self, tally: Tally) -> str:
        """Say how a run that has failed can be taken up again."""
        if self.checkpoint is None:
            return "With a `checkpoint=`, a run that fails can be resumed."
        return (
            f"The checkpoint '{self.checkpoint.path}' holds the first {tally.done:,} permutations; "
            "the same call resumes from there."
        )

    def _room_for_null(self, count: int, observed: np.ndarray) -> np.ndarray:
        is_kept = count <= KEPT_BY_DEFAULT if self.keep_null is None else self.keep_null
        size = count * observed.nbytes if is_kept else 0
        if size > 64 << 20:
            free = self.placement.on_host().backend.free_memory("cpu")
            check_memory(size, free, "Keeping the null statistics", "Pass keep_null=False.")
        return np.empty((count if is_kept else 0, len(observed)), observed.dtype)

    def _resumed(
        self, runner: Runner, permutations: Permutations, observed: np.ndarray, null: np.ndarray
    ) -> Tally:
        if self.checkpoint is None:
            return Tally.empty(len(observed))
        probe = np.stack([observed, *runner.given(permutations.first(2))])
        tally = Tally.empty(len(observed))
        if saved := self.checkpoint.resume(permutations.level, probe):
            known = saved.pop("null")
            tally, null[: len(known)] = Tally(int(saved.pop("done")), **saved), known
        self._save(permutations, tally, null, now=True)
        return tally

    def _save(
        self, permutations: Permutations, tally: Tally, null: np.ndarray, *, now: bool = False
    ) -> None:
        if self.checkpoint is not None:
            self.checkpoint.save(
                permutations.level, vars(tally) | {"null": null[: tally.done]}, now=now
            )
