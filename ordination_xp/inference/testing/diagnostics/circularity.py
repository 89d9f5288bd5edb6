"""Warnings that `envfit` is given variables from which the ordination itself was made."""

import numpy as np
import pandas as pd

from ordination_xp.errors import a_few, warn
from ordination_xp.fits.base import Fit
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.residual import ResidualFit
from ordination_xp.tables.formula import Term
from ordination_xp.tables.preparation import Margin


def warn_of_variables_in_fit(fit: Fit, sites: Margin) -> None:
    """Warn of the terms that a fit on the host was made to follow, or was made free of."""
    is_residual = fit.title.startswith("Residual axes")
    followed = []
    removed = []
    for term in sites.model.terms():
        is_predictor = _is_among(fit, sites, term, covariates=False)
        if is_predictor and not is_residual:
            followed.append(term.name)
        elif is_predictor or _is_among(fit, sites, term, covariates=True):
            removed.append(term.name)
    if followed:
        warn(
            f"The ordination was made to fit {a_few(followed)}, so their p-values here are too "
            "small."
        )
    if removed:
        warn(
            f"The effect of {a_few(removed)} was removed from these axes, so their p-values here "
            "are too large."
        )


def _is_among(fit: Fit, sites: Margin, term: Term, *, covariates: bool) -> bool:
    """Say whether a term is among a fit's predictors, or its covariates, in any form.

    It is if it reads a column of the same name, as `x` and `log(x)` do. Under another name, or as
    an array, it is known by putting the sites in the same order.
    """
    model = fit.env_model
    fit_terms = model.terms(covariates=covariates)
    names = sites.model.variables_of(term)
    if any(names & model.variables_of(fit_term) for fit_term in fit_terms):
        return True
    constrained = fit.model_fit if isinstance(fit, ResidualFit) else fit
    if not fit_terms or not isinstance(constrained, ConstrainedFit):
        return False
    used = constrained.solution.rows.variables[sites.labels.kept]
    used = used[:, list(model.columns(covariates=covariates))]
    given = np.asarray(sites.variables)[:, list(sites.model.terms()[term])]
    # Ranks are exact, and the same for a variable and for its logarithm or its square root.
    given_ranks = pd.DataFrame(given).rank().to_numpy()
    rising = pd.DataFrame(used).rank().to_numpy()
    falling = len(used) + 1 - rising
    orders = np.hstack([rising, falling])
    return all((orders == ranks[:, None]).all(axis=0).any() for ranks in given_ranks.T)
