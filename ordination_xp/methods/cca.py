"""Canonical correspondence analysis (ter Braak 1986)."""

from typing import Any, Unpack

from ordination_xp.decorators import public
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.keywords import FitOptions
from ordination_xp.methods.pipeline import correspondence, ordinate
from ordination_xp.methods.ridge import penalised, penalties_of
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.preparation import prepare

declare_method(
    "cca",
    info=MethodInfo(
        source="ter Braak 1986",
        has_robust_test=True,
        depth_hint='test the model or its terms with `scheme="robust"`',
        has_bootstrap=True,
        has_cross_validation=True,
    ),
)


@public
def cca(
    community: Any,
    env: Any,
    formula: str | None = None,
    *,
    covariates: Any = None,
    ridge: Any = 0,
    n_axes: int | None = None,
    **options: Unpack[FitOptions],
) -> ConstrainedFit:
    """Find the combinations of environmental variables that best separate the species' niches.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
    env : frame or array (sites, variables)
        Matched to the sites by label, or by position if it has none. Text columns are factors.
    formula : str, optional
        As in R, such as "A1 + log(Snow) * Form + Condition(block)". None takes every column.
    covariates : frame, array (sites, variables) or names of columns of `env`, optional
        Variables whose effect is removed first.
    ridge : float or "cv"
        A penalty on the standardised predictors, for when they are many. "cv" tunes it.
    missing : {"raise", "drop"}
        What to do with a site that lacks a value that the model uses.
    n_axes, backend, device, dtype
        As in `ca`.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> ox.cca(dune.community, dune.env, "A1 + moisture + manure").eigenvalues.round(3)
    array([0.426, 0.236, 0.104])
    """
    prepared = prepare(
        {"community": community},
        Arguments("env", env, formula, "covariates", covariates),
        **options,
    )
    with prepared.placement.scope():
        title = "Canonical correspondence analysis"
        if penalties := penalties_of(ridge, 1):
            return penalised(RidgeFit, "cca", title, correspondence(prepared), n_axes, penalties)
        return ordinate(ConstrainedFit, "cca", title, correspondence(prepared), n_axes)
