"""CCA by partial least squares (ter Braak & Verdonschot 1995)."""

from typing import Any, Unpack

from ordination_xp.core.folds import Community, Variables
from ordination_xp.core.weighting import margins, shares, standardise
from ordination_xp.decorators import public
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.pls import CcaPlsFit, Pair, regress
from ordination_xp.keywords import FitOptions
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.preparation import prepare, refuse_covariates

declare_method(
    "cca_pls",
    info=MethodInfo(source="ter Braak & Schaffers 2004", why_untested="use cross_validate"),
)


@public
def cca_pls(
    community: Any,
    env: Any,
    formula: str | None = None,
    *,
    n_axes: int | None = None,
    **options: Unpack[FitOptions],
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
    prepared = prepare({"community": community}, arguments, **options)
    refuse_covariates(prepared.sites, "cca_pls")
    with prepared.placement.scope():
        (abundances,) = prepared.tables
        weights = shares(margins(abundances)[0])
        variables, scale = standardise(prepared.sites.variables, weights)
        pair = Pair(Variables(variables, "standardised"), Community(abundances), weights)
        title = "Canonical correspondence analysis by PLS"
        return CcaPlsFit(
            "cca_pls", title, scale=scale, **prepared.identity(), **regress(pair, n_axes)
        )
