"""Detrending by segments and nonlinear rescaling (Hill & Gauch 1980), in NumPy.

Both bin the sites by their scores, so shapes depend on the data and neither can be traced.
"""

import numpy as np

from ordination_xp.core.arrays import power
from ordination_xp.core.table import Table


def segments_of(scores: np.ndarray, count: int) -> np.ndarray:
    """Say in which of `count` equal parts of their range scores lie."""
    return np.minimum((count * (scores - scores.min()) / np.ptp(scores)).astype(int), count - 1)


def detrend(scores: np.ndarray, weights: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Subtract the average of the means of the three runs of three segments that hold a site."""
    run = np.ones(3)
    sums, totals = (
        np.convolve(np.bincount(segments, part), run) for part in (weights * scores, weights)
    )
    return scores - np.convolve(sums * power(totals, -1), run / 3, "valid")[segments]


def dominance(profiles: Table) -> np.ndarray:
    """Return each site's sum of squared shares, which is exactly 1 if it has one species."""
    squares = profiles.T.column_squares()
    return np.where(squares > 1 - 1e-12, 1, squares)


def rescale(profiles: Table, species: np.ndarray, iterations: int, least: float = 0) -> np.ndarray:
    """Stretch species scores until they have unit variance within sites all along the axis.

    `least` is the variance within a site of one species. At 0, as in DECORANA, a segment that has
    only such sites counts as empty when variances are smoothed, but not when their weights are.
    """
    squares = dominance(profiles)
    # A site that one species dominates says little about the variance.
    freedom = 1 - np.minimum(squares, 0.9999)

    def sites_of(scores: np.ndarray) -> np.ndarray:
        return profiles.T.premultiply(scores)

    def standardised(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Start the sites at 0, and give the variance within them a mean of 1 over the axis."""
        scores = scores - sites_of(scores).min()
        sites = sites_of(scores)
        variances = np.maximum((sites_of(scores**2) - sites**2) * (squares < 1), least)
        mean = _local_means(sites, variances, freedom, 20).mean()
        return scores / np.sqrt(mean), sites / np.sqrt(mean), variances / mean

    for _ in range(iterations):
        species, sites, variances = standardised(species)
        length = sites.max()
        count = int(np.clip(5 * length + 1, 10, 45))
        widths = (0.2 / length + _local_means(sites, variances, freedom, count)) ** -0.5
        widths *= length / widths.sum()
        places = species * count / length
        segment = np.clip(places.astype(int), 0, count - 1)
        species = (np.cumsum(widths) - widths)[segment] + widths[segment] * (places - segment)
    return standardised(species)[0]


def _local_means(
    sites: np.ndarray, variances: np.ndarray, freedom: np.ndarray, count: int
) -> np.ndarray:
    """Return the smoothed variance within sites, for each segment of the axis."""
    segments = segments_of(sites, count)
    sums, totals = (_smooth(np.bincount(segments, part, count)) for part in (variances, freedom))
    return sums / totals


def _smooth(values: np.ndarray) -> np.ndarray:
    """Take running (1, 2, 1) means until no segment after the second is empty, and three more."""
    remaining = 3
    for _ in range(50):
        remaining = 3 if (values[2:] <= 0).any() else remaining - 1
        if remaining < 0:
            break
        values = np.convolve(np.pad(values, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    return values
