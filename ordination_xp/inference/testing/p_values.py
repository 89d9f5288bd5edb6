"""From counts of permutations to p-values, and their adjustments."""

import numpy as np
from scipy.special import betaincinv

from ordination_xp.core.arrays import epsilon


def thresholds(observed: np.ndarray) -> np.ndarray:
    """Return what a permutation must reach: the observed value, less rounding error.

    A statistic is a sum of squares, so one that should be 0 is the square of such an error.
    """
    tolerance = max(1e-9, 100 * float(np.finfo(observed.dtype).eps))
    return np.asarray(
        observed - tolerance * np.abs(observed) - tolerance**2 * np.abs(observed).max()
    )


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
    best, rounding = 0, epsilon(observed) ** 0.5
    for row, column in enumerate(zip(observed, null.T, strict=True)):
        values = np.append(*column)
        reached = len(values) - np.searchsorted(np.sort(values), thresholds(values))
        score = (values - values.mean()) / (values.std() or 1)
        # Of rows that differ by rounding alone, the first wins.
        is_better = (reached < counts) | ((reached == counts) & (score > scores + rounding))
        counts, scores = np.where(is_better, reached, counts), np.where(is_better, score, scores)
        best = row if is_better[0] else best
    needed = scores[0] - rounding
    reaches = (counts < counts[0]) | ((counts == counts[0]) & (scores >= needed))
    return best, estimate(reaches[1:].sum(), np.array(len(null)), exact=exact)


def non_decreasing(p_values: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
    """Raise each p-value to the largest before it, in the given order of the rows."""
    order = np.arange(p_values.shape[-1]) if order is None else order
    return np.maximum.accumulate(p_values[..., order], axis=-1)[..., np.argsort(order)]


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjust estimates (3, rows) as Holm (1979) does, which holds under any dependence."""
    order, count = np.argsort(p_values[0]), np.isfinite(p_values[0]).sum()
    return non_decreasing(np.minimum(p_values * (count - np.argsort(order)), 1), order)


def false_discovery_rates(p_values: np.ndarray) -> np.ndarray:
    """Adjust each row of p-values as Benjamini & Hochberg (1995) do."""
    order, count = np.argsort(p_values, axis=-1), np.isfinite(p_values).sum(axis=-1, keepdims=True)
    scaled = (
        np.take_along_axis(p_values, order, axis=-1) * count / np.arange(1, order.shape[-1] + 1)
    )
    rates = np.fmin.accumulate(scaled[..., ::-1], axis=-1)[..., ::-1]
    return np.take_along_axis(rates, np.argsort(order, axis=-1), axis=-1)
