"""Figures in matplotlib. Each function takes `ax=`, and returns the axes that it drew on."""

from ordination_xp.plots.charts import (
    cross_validation,
    effect_sizes,
    null_distribution,
    scree,
    shepard,
)
from ordination_xp.plots.diagram import correlation_circle, ordination, points
from ordination_xp.plots.study import dispersion, partition
from ordination_xp.plots.traits import (
    community_weighted_means,
    fourth_corner,
    species_niche_centroids,
)

__all__ = [
    "community_weighted_means",
    "correlation_circle",
    "cross_validation",
    "dispersion",
    "effect_sizes",
    "fourth_corner",
    "null_distribution",
    "ordination",
    "partition",
    "points",
    "scree",
    "shepard",
    "species_niche_centroids",
]
