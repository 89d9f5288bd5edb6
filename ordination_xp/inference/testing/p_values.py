"""From counts of permutations to p-values, and their adjustments."""

import numpy as np
from scipy.special import betaincinv

from ordination_xp.core.arrays import epsilon


def thresholds(observed: np.ndarray) -> np.ndarray:
    """Return what a draw must reach: each observed statistic (rows,), less rounding error.

    Without that allowance, a draw that ties with the data would count or not by chance.
    """
    # 1e-9 applies in double precision, and 100 eps in single precision.
    tolerance = max(1e-9, 100 * float(np.finfo(observed.dtype).eps))
    # A sum of squares that should be 0 is the square of a rounding error.
    near_zero = tolerance**2 * np.abs(observed).max()
    return np.asarray(observed - tolerance * np.abs(observed) - near_zero)


def estimate(
    reached: np.ndarray, used: np.ndarray, *, exact: bool, stop_after: int | None = None
) -> np.ndarray:
    """Return the estimates (3, rows): the p-values, and the two ends of their 95 % intervals.

    Parameters
    ----------
    reached : (rows,), the number of draws that reached the observed statistic.
    used : (rows,), the number of draws that were counted.
    exact : whether those were all the arrangements, which leaves no Monte Carlo error.
    stop_after : the value of `reached` at which a row stopped early, if any.
    """
    # The data count as one more draw, which reaches itself. A row that stopped early has instead
    # the sequential p-value of Besag & Clifford (1991).
    has_stopped = reached == stop_after
    p_values = np.where(has_stopped, reached / used, (reached + 1) / (used + 1))
    if exact:
        return np.stack([p_values, p_values, p_values])
    # The Clopper-Pearson interval for a binomial share has beta quantiles as its ends. Those are
    # undefined where no draw or every draw reached the statistic, and the end is then 0 or 1.
    fell_short = used - reached
    low = np.where(reached > 0, betaincinv(np.maximum(reached, 1), fell_short + 1, 0.025), 0)
    high = np.where(fell_short > 0, betaincinv(reached + 1, np.maximum(fell_short, 1), 0.975), 1)
    return np.stack([p_values, low, high])


def smallest_p_value(
    observed: np.ndarray, null: np.ndarray, *, exact: bool
) -> tuple[int, np.ndarray]:
    """Return the row with the smallest p-value, and its estimate (3,) adjusted by min-P.

    The statistics are `observed` (rows,) and `null` (draws, rows). Every draw, and the data, gets
    the smallest p-value of its rows (Westfall & Young 1993). Ties go by the standardised statistic,
    or else few draws could give no small adjusted p-value.
    """
    # These have an entry for the data, and then one for each draw. A count stands for a p-value.
    best_counts = np.full(len(null) + 1, np.inf)
    best_scores = np.zeros(len(null) + 1)
    best_row = 0
    rounding = epsilon(observed) ** 0.5
    for row in range(len(observed)):
        values = np.append(observed[row], null[:, row])
        counts = len(values) - np.searchsorted(np.sort(values), thresholds(values))
        scores = (values - values.mean()) / (values.std() or 1)
        # Of rows that differ by rounding alone, the first wins.
        wins_tie = (counts == best_counts) & (scores > best_scores + rounding)
        is_better = (counts < best_counts) | wins_tie
        best_counts = np.where(is_better, counts, best_counts)
        best_scores = np.where(is_better, scores, best_scores)
        if is_better[0]:
            best_row = row
    reaches_in_tie = (best_counts == best_counts[0]) & (best_scores >= best_scores[0] - rounding)
    reaches = (best_counts < best_counts[0]) | reaches_in_tie
    return best_row, estimate(reaches[1:].sum(), np.array(len(null)), exact=exact)


def non_decreasing(p_values: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
    """Raise each p-value (..., rows) to the largest before it, in an `order` (rows,) if given."""
    if order is None:
        order = np.arange(p_values.shape[-1])
    in_order = np.maximum.accumulate(p_values[..., order], axis=-1)
    return in_order[..., np.argsort(order)]


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjust estimates (3, rows) as Holm (1979) does, which holds under any dependence."""
    n_tests = np.isfinite(p_values[0]).sum()
    order = np.argsort(p_values[0])
    # The smallest p-value is multiplied by the number of tests, the next by one less, and so on.
    ranks = np.argsort(order)
    return non_decreasing(np.minimum(p_values * (n_tests - ranks), 1), order)


def false_discovery_rates(p_values: np.ndarray) -> np.ndarray:
    """Adjust p-values (..., rows) along their last axis as Benjamini & Hochberg (1995) do."""
    n_tests = np.isfinite(p_values).sum(axis=-1, keepdims=True)
    order = np.argsort(p_values, axis=-1)
    ranks = np.arange(1, order.shape[-1] + 1)
    scaled = np.take_along_axis(p_values, order, axis=-1) * n_tests / ranks
    # Each is lowered to the smallest that comes after it. `fmin` passes over untested rows' NaN.
    rates = np.fmin.accumulate(scaled[..., ::-1], axis=-1)[..., ::-1]
    return np.take_along_axis(rates, np.argsort(order, axis=-1), axis=-1)
