"""Counts how often permutations reach the observed statistics, and turns counts into p-values."""

import dataclasses

import numpy as np
from scipy.special import betaincinv

from ordination_xp.core.arrays import epsilon, positions
from ordination_xp_backends import Array, Record, compiled, namespace


def thresholds(observed: np.ndarray) -> np.ndarray:
    """Return what a permutation must reach: the observed value, less rounding error.

    A statistic is a sum of squares, so one that should be 0 is the square of such an error.
    """
    tolerance = max(1e-9, 100 * float(np.finfo(observed.dtype).eps))
    return np.asarray(
        observed - tolerance * np.abs(observed) - tolerance**2 * np.abs(observed).max()
    )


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
        maxima, reach = values, 1
        while reach < values.shape[1]:  # a running maximum, by doubling
            maxima = xp.concat(
                [maxima[:, :reach], xp.maximum(maxima[:, reach:], maxima[:, :-reach])], axis=1
            )
            reach *= 2
        is_real = (positions(values.shape[0], values) < count)[:, None]
        counts = [
            xp.sum(xp.astype((part >= self.needed) & is_real, values.dtype), axis=0)
            for part in (values, maxima)
        ]
        # An invalid statistic must not pass as one that fell short.
        return xp.concat(counts)[None, :] + 0 * xp.sum(values)


def estimate(
    reached: np.ndarray, used: np.ndarray, *, exact: bool, stop_after: int | None = None
) -> np.ndarray:
    """Return p-values with their 95 % Clopper-Pearson intervals, as rows: p, low, high.

    A row that stopped early has the p-value of Besag & Clifford (1991).
    """
    p_values = np.where(reached == stop_after, reached / used, (reached + 1) / (used + 1))
    if exact:
        return np.stack([p_values] * 3)
    low = np.where(reached > 0, betaincinv(np.maximum(reached, 1), used - reached + 1, 0.025), 0)
    high = np.where(
        reached < used, betaincinv(reached + 1, np.maximum(used - reached, 1), 0.975), 1
    )
    return np.stack([p_values, low, high])


def smallest_p_value(
    observed: np.ndarray, null: np.ndarray, *, exact: bool
) -> tuple[int, np.ndarray]:
    """Return the row with the smallest p-value, and its estimate adjusted by min-P.

    Every draw, and the data, gets the best p-value of its rows (Westfall & Young 1993). Ties go by
    the standardised statistic, or else few draws could give no small adjusted p-value.
    """
    counts, scores = np.full(len(null) + 1, np.inf), np.zeros(len(null) + 1)
    best = 0
    for row, column in enumerate(zip(observed, null.T, strict=True)):
        values = np.append(*column)
        reached = len(values) - np.searchsorted(np.sort(values), thresholds(values))
        score = (values - values.mean()) / (values.std() or 1)
        is_better = (reached < counts) | ((reached == counts) & (score > scores))
        counts, scores = np.where(is_better, reached, counts), np.where(is_better, score, scores)
        best = row if is_better[0] else best
    needed = scores[0] - epsilon(observed) ** 0.5
    reaches = (counts < counts[0]) | ((counts == counts[0]) & (scores >= needed))
    return best, estimate(reaches[1:].sum(), np.array(len(null)), exact=exact)


def non_decreasing(p_values: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
    """Raise each p-value to the largest before it, in the given order of the rows."""
    order = np.arange(p_values.shape[-1]) if order is None else order
    return np.maximum.accumulate(p_values[..., order], axis=-1)[..., np.argsort(order)]


def false_discovery_rates(p_values: np.ndarray) -> np.ndarray:
    """Adjust each row of p-values as Benjamini & Hochberg (1995) do."""
    order, count = np.argsort(p_values, axis=-1), np.isfinite(p_values).sum(axis=-1, keepdims=True)
    scaled = (
        np.take_along_axis(p_values, order, axis=-1) * count / np.arange(1, order.shape[-1] + 1)
    )
    rates = np.fmin.accumulate(scaled[..., ::-1], axis=-1)[..., ::-1]
    return np.take_along_axis(rates, np.argsort(order, axis=-1), axis=-1)
