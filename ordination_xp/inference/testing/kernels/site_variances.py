"""How noisy each site's profile is, and the table that the robust scheme weights by that."""

from typing import Any

import numpy as np

from ordination_xp.core.arrays import epsilon, ones, power
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import margins, profiles, shares
from ordination_xp_backends import Array, placement_of, to_numpy

#: The rounds of reweighted least squares that fit the variances.
_REWEIGHTINGS = 6


def variances(abundances: Any) -> Array:
    """Return the variance (sites,) of each profile in a table of abundances (sites, species).

    The model is a / total + b, with a, b ≥ 0: counting noise, which falls with a site's total, and
    real variation, which does not. It is fitted to the sites' squared χ² distances from the centre.
    """
    totals, species_totals = margins(abundances)
    table = _deviations(abundances, shares(species_totals))
    squares = to_numpy(table.T.column_squares()).astype(float)
    # This keeps every variance above 0, even for a site that lies exactly at the centre.
    squares = squares + epsilon(totals) * squares.mean()
    counts = to_numpy(totals).astype(float)
    design = np.column_stack([counts.mean() / counts, np.ones_like(counts)])
    fitted = np.ones_like(counts)
    for _ in range(_REWEIGHTINGS):
        # The spread of a squared distance grows with its mean, so each is divided by its fit.
        scaled = design / fitted[:, None]
        # Where totals hardly differ, any share of a and b gives the same variances.
        coefficients = np.linalg.lstsq(scaled, squares / fitted, rcond=1e-6)[0]
        if coefficients.min() < 0:
            # Set the negative coefficient to 0, and fit the other term alone.
            alone = (squares / fitted) @ scaled / (scaled**2).sum(axis=0)
            coefficients = np.where(coefficients > 0, alone, 0.0)
        fitted = design @ coefficients
    return placement_of(totals).floats(fitted)


def weighted_profiles(abundances: Any, site_variances: Array, weights: Array) -> Table:
    """Return √weight × (profile - k) / √k (sites, species), centred.

    `site_variances` and `weights` are (sites,). k is the mean profile, weighted by 1 / variance.
    With the pooled counts as k, a site with a large total would pull k towards its own chance
    excesses, and pairs of sites with small totals would look alike.
    """
    root_weights = power(weights, 0.5)
    mean = profiles(abundances).premultiply(shares(1 / site_variances))
    return _deviations(abundances, mean).scaled(root_weights).without(root_weights[:, None])


def _deviations(abundances: Any, mean: Array) -> Table:
    """Return (profile - mean) / √mean (sites, species), without filling a sparse table."""
    ratios = profiles(abundances).scaled(columns=power(mean, -0.5))
    return ratios.minus(ones((ratios.shape[0], 1), mean), power(mean, 0.5)[:, None])
