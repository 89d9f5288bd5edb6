"""Runs one level of a test: from a kernel and a source of permutations to counts and p-values."""

import contextlib
import dataclasses

import numpy as np

from ordination_xp.errors import check_memory
from ordination_xp.inference.checkpoint import Checkpoint
from ordination_xp.inference.draws import Permutations
from ordination_xp.inference.engine import Execution, Runner
from ordination_xp.inference.jobs import Job, Kernel
from ordination_xp.inference.tally import Exceedances, Tally, estimate, non_decreasing, thresholds
from ordination_xp_backends import Place

#: The most permutations whose statistics are kept by default.
KEPT_BY_DEFAULT = 1_000_000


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
class Sampler:
    """The options that every level of a test shares."""

    place: Place
    execution: Execution
    stop_after: int | None = None
    keep_null: bool | None = None
    checkpoint: Checkpoint | None = None

    def run(
        self, kernel: Kernel, permutations: Permutations, scale: np.ndarray | None = None
    ) -> Outcome:
        """Count how often a kernel's statistics are reached.

        With `scale`, which makes them comparable, the rows are a family that max-T adjusts for.
        """
        job = Job(self.place, permutations.source, kernel)
        runner = Runner(job, permutations.count, permutations.length, self.execution)
        observed = runner.given(np.arange(permutations.length)[None])[0]
        needed, order = thresholds(observed), np.arange(len(observed))
        if scale is not None:
            scale = scale.astype(observed.dtype)
            order = np.argsort(observed * scale, kind="stable")
            needed = thresholds(observed * scale)[order]
            reducer = Exceedances(
                self.place.floats(scale), self.place.indices(order), self.place.floats(needed)
            )
            counting = dataclasses.replace(job, reducer=reducer)
            runner = Runner(counting, permutations.count, permutations.length, self.execution)

        stop_after = None if permutations.exact else self.stop_after
        null = self._room_for_null(permutations.count if scale is None else 0, observed)
        tally = self._resumed(runner, permutations, observed, null)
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

    def _room_for_null(self, count: int, observed: np.ndarray) -> np.ndarray:
        is_kept = count <= KEPT_BY_DEFAULT if self.keep_null is None else self.keep_null
        size = count * observed.nbytes if is_kept else 0
        if size > 64 << 20:
            free = self.place.on_host().backend.free_memory("cpu")
            check_memory(size, free, "Keeping the null statistics", "Pass keep_null=False.")
        return np.empty((count if is_kept else 0, len(observed)), observed.dtype)

    def _resumed(
        self, runner: Runner, permutations: Permutations, observed: np.ndarray, null: np.ndarray
    ) -> Tally:
        if self.checkpoint is None:
            return Tally.empty(len(observed))
        probe = np.stack([observed, *runner.given(permutations.source.draw(0, 2))])
        saved = self.checkpoint.resume(permutations.level, probe)
        tally, known = saved or (Tally.empty(len(observed)), null[:0])
        null[: len(known)] = known
        self._save(permutations, tally, null, now=True)
        return tally

    def _save(
        self, permutations: Permutations, tally: Tally, null: np.ndarray, *, now: bool = False
    ) -> None:
        if self.checkpoint is not None:
            self.checkpoint.save(permutations.level, tally, null[: tally.done], now=now)
