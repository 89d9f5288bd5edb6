"""Canonical correspondence analysis by partial least squares (ter Braak & Verdonschot 1995)."""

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
    """Fit a canonical correspondence analysis by partial least squares (CCA-PLS).

    It relates a community to many, or strongly correlated, environmental variables. With all axes,
    the fitted values are those of `cca`.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites and absent species are dropped, with a warning.
    env : DataFrame or array of shape (sites, variables)
        The environmental variables. Rows are matched to the sites by label, or by position if they
        have no labels. Text columns are factors.
    formula : str, optional
        The terms of the model, written as in `cca` but without covariates. By default every column
        of `env` is a term.
    n_axes : int, optional
        How many axes to compute. By default 6, or as many as the data hold if that is fewer.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse or to leave out a row that lacks a value that the model uses.

    Returns
    -------
    CcaPlsFit
        The axes and their scores. Its `predict` takes the variables of new sites, and
        `cross_validate` helps to choose the number of axes.

    References
    ----------
    .. [1] ter Braak & Verdonschot (1995).
    .. [2] ter Braak & Schaffers (2004), Co-correspondence analysis, Ecology 85, 834–846.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.cca_pls(dune.community, dune.env, n_axes=2).predict(dune.env.head(3)).shape
    (3, 30)
    """
    arguments = Arguments("env", env, formula)
    prepared = prepare({"community": community}, arguments, **options)
    refuse_covariates(prepared.sites, "cca_pls")
    with prepared.placement.scope():
        (abundances,) = prepared.tables
        site_totals, _ = margins(abundances)
        weights = shares(site_totals)
        variables, scale = standardise(prepared.sites.variables, weights)
        pair = Pair(
            predictor=Variables(variables, "standardised"),
            response=Community(abundances),
            site_weights=weights,
        )
        title = "Canonical correspondence analysis by PLS"
        return CcaPlsFit(
            "cca_pls", title, scale=scale, **prepared.identity(), **regress(pair, n_axes)
        )
