"""Runs one level of a test: from a kernel and a source of permutations to counts and p-values."""

import contextlib
import dataclasses
import hashlib
import secrets
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, TooLargeError, check_choice, check_count, check_memory
from ordination_xp.inference.checkpoint import Checkpoint
from ordination_xp.inference.designs import MAX_PERMUTATIONS, Design, Layout
from ordination_xp.inference.engine import Execution, Runner
from ordination_xp.inference.jobs import Job, Kernel
from ordination_xp.inference.shuffling import Listed, Shuffler
from ordination_xp.inference.tally import Exceedances, Tally, estimate, non_decreasing, thresholds
from ordination_xp.tables.labels import Labels
from ordination_xp_backends import Place, is_array, leaves, to_numpy

STREAMS = {"sites": 0, "species": 1, "folds": 2}
#: The most permutations whose statistics are kept by default.
KEPT_BY_DEFAULT = 1_000_000


def choose_seed(seed: Any) -> int:
    """Return the user's seed, or a new one to be recorded."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(1 << 32))
    return check_count("seed", seed, least=0)


@dataclasses.dataclass(frozen=True)
class Permutations:
    """The permutations of one level: their source, their number, and whether they are all."""

    level: str
    source: Shuffler | Listed
    count: int
    length: int
    exact: bool = False

    @staticmethod
    def of(
        wanted: Any,
        level: str,
        seed: int,
        design: Design | None,
        labels: Labels,
        frame: pd.DataFrame | None,
    ) -> "Permutations":
        """Take a count, which a design and a seed turn into permutations, or a matrix of them."""
        if is_count(wanted):
            if check_count("permutations", wanted) > MAX_PERMUTATIONS:
                raise TooLargeError(f"A test can have at most {MAX_PERMUTATIONS:,} permutations.")
            source, count, exact = Layout.of(design, labels, frame).shuffler(
                seed, STREAMS[level], int(wanted)
            )
            return Permutations(level, source, count, len(labels), exact)
        if design is not None:
            raise InputError("Give either a design or a matrix of permutations, not both.")
        orders = _inverses(wanted, level, len(labels))
        return Permutations(level, Listed(orders), len(orders), len(labels))

    def digest(self) -> str:
        """Return a fingerprint of which permutations these are."""
        first = self.source.draw(0, min(self.count, 16))
        listed = leaves(self.source) if isinstance(self.source, Listed) else []
        return digest([np.asarray(part, "<i8") for part in (self.count, first, *listed)])


def is_count(permutations: Any) -> bool:
    """Say whether `permutations=` is meant as a number, rather than as a matrix."""
    return (
        not isinstance(permutations, list | tuple | dict) and getattr(permutations, "ndim", 0) == 0
    )


def digest(arrays: list[np.ndarray]) -> str:
    """Return a fingerprint of some arrays."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(str(array.shape).encode())
        hashed.update(np.ascontiguousarray(array).data)
    return hashed.hexdigest()


def _inverses(matrix: Any, level: str, length: int) -> np.ndarray:
    try:
        matrix = to_numpy(matrix) if is_array(matrix) else np.asarray(matrix)
    except ValueError:
        raise InputError("The rows of permutations differ in length.") from None
    if (
        matrix.ndim != 2
        or matrix.shape[1] != length
        or not len(matrix)
        or matrix.dtype.kind not in "iuf"
    ):
        raise InputError(
            f"permutations must be a count, or a matrix of whole numbers with a column for each of "
            f"the fit's {length} {level}; its shape is {matrix.shape}."
        )
    orders = np.argsort(matrix, axis=1)
    wrong = np.flatnonzero(
        (np.take_along_axis(matrix, orders, axis=1) != np.arange(length)).any(axis=1)
    )
    if len(wrong):
        hint = " R counts from 1: subtract 1." if matrix.min() == 1 else ""
        raise InputError(
            f"Row {wrong[0]} of permutations does not hold each of 0 to {length - 1} once.{hint}"
        )
    return orders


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
            runner = Runner(
                dataclasses.replace(job, reducer=reducer),
                permutations.count,
                permutations.length,
                self.execution,
            )

        stop_after = None if permutations.exact else self.stop_after
        null = self._room_for_null(permutations.count if scale is None else 0, observed)
        tally = self._resumed(runner, permutations, observed, null)
        ranks = np.argsort(order)
        try:
            with contextlib.closing(
                runner.run(tally.done, f"Permuting {permutations.level}")
            ) as batches:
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


def draw_permutations(
    n: int,
    permutations: int = 999,
    *,
    seed: int,
    design: Design | None = None,
    level: str = "sites",
) -> np.ndarray:
    """Return the permutations (permutations × n) that a test with this seed and design uses.

    Row i of the table gets the predictors of row `permutation[i]`. If the design allows fewer
    than were asked for, all but the identity are returned.

    Examples
    --------
    >>> ox.draw_permutations(3, seed=1, design=ox.Design(within="series"))
    array([[2, 0, 1],
           [1, 2, 0]])
    """
    check_choice("level", level, ("sites", "species"))
    labels = Labels.of(None, check_count("n", n))
    drawn = Permutations.of(
        check_count("permutations", permutations), level, choose_seed(seed), design, labels, None
    )
    return np.argsort(drawn.source.draw(0, drawn.count), axis=1)
