"""How noisy each site's profile is, and the table that weighs the sites by it."""

from typing import Any

import numpy as np

from ordination_xp.core.arrays import epsilon, ones, power
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import margins, profiles, shares
from ordination_xp_backends import Array, placement_of, to_numpy

_REWEIGHTINGS = 6


def variances(abundances: Any) -> Array:
    """Fit a / total + b, with a, b ≥ 0, to the sites' squared χ² distances from the centre."""
    totals, species_totals = margins(abundances)
    table = _deviations(abundances, shares(species_totals))
    squares, counts = (to_numpy(part).astype(float) for part in (table.T.column_squares(), totals))
    squares = squares + epsilon(totals) * squares.mean()
    design, fitted = np.column_stack([counts.mean() / counts, counts**0]), counts**0
    for _ in range(_REWEIGHTINGS):
        scaled = design / fitted[:, None]
        # Where totals hardly differ, any share of a and b gives the same variances.
        coefficients = np.linalg.lstsq(scaled, squares / fitted, rcond=1e-6)[0]
        if coefficients.min() < 0:
            alone = (squares / fitted) @ scaled / (scaled**2).sum(axis=0)
            coefficients = alone * (coefficients > 0)
        fitted = design @ coefficients
    return placement_of(totals).floats(fitted)


def weighted_profiles(abundances: Any, own_variances: Array, weights: Array) -> Table:
    """Return √weight × (profile - k) / √k, centred.

    k is the mean profile, weighted by 1 / variance. With the pooled counts as k, a deep site
    would shrink its own clumps, and pairs of shallow sites would look alike.
    """
    root_weights = power(weights, 0.5)
    mean = profiles(abundances).premultiply(shares(1 / own_variances))
    return _deviations(abundances, mean).scaled(root_weights).without(root_weights[:, None])


def _deviations(abundances: Any, mean: Array) -> Table:
    ratios = profiles(abundances).scaled(columns=power(mean, -0.5))
    return ratios.minus(ones((ratios.shape[0], 1), mean), power(mean, 0.5)[:, None])
