"""Which species a kind of score is for, in any fit, and what they weigh."""

from typing import Any

import numpy as np

from ordination_xp.fits.coupled import ScoredFit
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.distance import DbrdaFit
from ordination_xp.tables.labels import Labels


def species_of(fit: Any, kind: str) -> tuple[Labels, np.ndarray]:
    """Return the species of a kind of scores, and their weights. The fit must be on the host."""
    weights = None
    if getattr(fit, "averaged_species", None) is not None and kind == "species":
        labels = fit.averaged_species.labels
        weights = fit.averaged_species.totals
    elif isinstance(fit, ScoredFit):
        table = fit.tables[fit.kinds.index(kind)]
        labels = table.names
        weights = table.weights
    elif isinstance(fit, DbrdaFit):
        labels = fit.species
    elif isinstance(fit, DiagramFit):
        labels = fit.species
        weights = fit.solution.columns.weights
    else:
        # The other fits relate a pair of tables, and weight a species by its total in its own.
        is_predictor = kind.startswith("predictor")
        labels = fit.predictor_species if is_predictor else fit.species
        is_predictor = is_predictor or fit.method_info.has_species_as_predictors
        community = fit.pair.predictor if is_predictor else fit.pair.response
        weights = community.values.sum(0)
    return labels, np.ones(len(labels)) if weights is None else np.ravel(weights)


def has_species_scores(fit: Any) -> bool:
    """Say whether a fit's scores of the kind "species" are worth drawing or exporting."""
    if getattr(fit, "averaged_species", None) is not None:
        return True
    return bool(fit.method_info.has_species_scores and "species" in fit.kinds)
