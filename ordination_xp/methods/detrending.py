"""Detrending by segments and nonlinear rescaling (Hill & Gauch 1980), in NumPy.

Both bin the sites by their scores, so shapes depend on the data and neither can be traced.
"""

import numpy as np

from ordination_xp.core.arrays import power
from ordination_xp.core.table import Table

#: The number of segments over which the variance within sites is averaged, to standardise an axis.
_STANDARDISING_SEGMENTS = 20
#: Smoothing stops after this many passes, even if a segment is still empty.
_MOST_SMOOTHING_PASSES = 50


def segments_of(scores: np.ndarray, count: int) -> np.ndarray:
    """Cut the range of scores (sites,) into `count` equal segments, and return each site's."""
    segments = (count * (scores - scores.min()) / np.ptp(scores)).astype(int)
    return np.minimum(segments, count - 1)  # the highest score belongs to the last segment


def detrend(scores: np.ndarray, weights: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Subtract from each site's score the local mean along an earlier axis.

    A segment lies in three runs of three adjacent segments. Its local mean is the average of those
    runs' weighted means. All arguments have shape (sites,); `segments` are on the earlier axis.
    """
    run = np.ones(3)
    run_sums = np.convolve(np.bincount(segments, weights * scores), run)
    run_weights = np.convolve(np.bincount(segments, weights), run)
    run_means = run_sums * power(run_weights, -1)  # 0 for a run without sites
    return scores - np.convolve(run_means, run / 3, "valid")[segments]


def dominance(profiles: Table) -> np.ndarray:
    """Return each site's sum of squared shares, which is exactly 1 if it has one species."""
    squares = profiles.T.column_squares()
    return np.where(squares > 1 - 1e-12, 1, squares)  # rounding may leave it just short of 1


def rescale(
    profiles: Table, species: np.ndarray, iterations: int, least_variance: float = 0
) -> np.ndarray:
    """Stretch scores (species,) until they have unit variance within sites all along the axis.

    `profiles` (sites, species) has each site's shares. `least_variance` is the variance within a
    site of one species. At 0, as in DECORANA, a segment that has only such sites counts as empty
    when variances are smoothed, but not when their weights are.
    """
    squared_shares = dominance(profiles)
    # A weighted variance is biased by the factor 1 - Σ share², so a site that one species
    # dominates says little about it. The cap keeps that factor above 0.
    bias = 1 - np.minimum(squared_shares, 0.9999)

    def site_means(scores: np.ndarray) -> np.ndarray:
        return profiles.T.premultiply(scores)

    def standardised(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the species' scores, the sites' scores and the variances within sites.

        The sites start at 0, and the variance within them has a mean of 1 over the axis.
        """
        scores = scores - site_means(scores).min()
        sites = site_means(scores)
        # Within a site of one species, any variance is rounding error.
        variances = np.where(squared_shares < 1, site_means(scores**2) - sites**2, 0)
        variances = np.maximum(variances, least_variance)
        mean = _local_variances(sites, variances, bias, _STANDARDISING_SEGMENTS).mean()
        return scores / np.sqrt(mean), sites / np.sqrt(mean), variances / mean

    for _ in range(iterations):
        species, sites, variances = standardised(species)
        length = sites.max()
        # The constants are DECORANA's: about five segments to a unit of length, but 10 to 45.
        count = int(np.clip(5 * length + 1, 10, 45))
        # A segment's new width is inverse to its standard deviation within sites. The added term
        # keeps it finite where that is 0.
        widths = (0.2 / length + _local_variances(sites, variances, bias, count)) ** -0.5
        widths *= length / widths.sum()
        starts = np.cumsum(widths) - widths
        # Each species keeps its relative position in its segment. Those that lie beyond the sites
        # are stretched as the end segment is.
        positions = species * count / length
        segment = np.clip(positions.astype(int), 0, count - 1)
        species = starts[segment] + widths[segment] * (positions - segment)
    return standardised(species)[0]


def _local_variances(
    sites: np.ndarray, variances: np.ndarray, bias: np.ndarray, count: int
) -> np.ndarray:
    """Return the smoothed, unbiased variance within sites in each of `count` segments.

    The arrays have shape (sites,): the scores, the variances and their factors of bias.
    """
    segments = segments_of(sites, count)
    variance_sums = _smooth(np.bincount(segments, variances, count))
    bias_sums = _smooth(np.bincount(segments, bias, count))
    return variance_sums / bias_sums


def _smooth(values: np.ndarray) -> np.ndarray:
    """Smooth values (segments,) by running means with weights (1, 2, 1), as DECORANA does.

    Passes are repeated until no segment after the second is empty, and then three times more.
    """
    passes_left = 3
    for _ in range(_MOST_SMOOTHING_PASSES):
        if (values[2:] <= 0).any():
            passes_left = 3
        elif passes_left == 0:
            break
        else:
            passes_left -= 1
        values = np.convolve(np.pad(values, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    return values
