"""CCA by partial least squares (ter Braak & Verdonschot 1995)."""

from typing import Any, Unpack

from ordination_xp.core.folds import Community, Variables
from ordination_xp.core.weighting import margins, shares, standardise
from ordination_xp.fits.pls import CcaPlsFit, Pair, regress
from ordination_xp.keywords import Fitting, public
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.survey import prepare, refuse_covariates


@public
def cca_pls(
    community: Any,
    env: Any,
    formula: str | None = None,
    *,
    n_axes: int | None = None,
    **options: Unpack[Fitting],
) -> CcaPlsFit:
    """Relate a community to many, or strongly correlated, environmental variables.

    Arguments are those of `cca`, without covariates. `n_axes` is 6 by default, or as many as the
    data hold. With all axes the fitted values are CCA's.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> ox.cca_pls(dune.community, dune.env, n_axes=2).predict(dune.env.head(3)).shape
    (3, 30)
    """
    arguments = Arguments("env", env, formula)
    survey = prepare({"community": community}, arguments, **options)
    refuse_covariates(survey.sites, "cca_pls")
    with survey.place.scope():
        (abundances,) = survey.tables
        weights = shares(margins(abundances)[0])
        variables, scale = standardise(survey.sites.variables, weights)
        pair = Pair(Variables(variables, "standardised"), Community(abundances), weights)
        title = "Canonical correspondence analysis by PLS"
        return CcaPlsFit(
            "cca_pls", title, scale=scale, **survey.identity(), **regress(pair, n_axes)
        )
