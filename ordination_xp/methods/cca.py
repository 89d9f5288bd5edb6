"""Canonical correspondence analysis (ter Braak 1986)."""

from typing import Any, Unpack

from ordination_xp.decorators import public
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.keywords import FitOptions
from ordination_xp.methods.pipeline import correspondence, ordinate
from ordination_xp.methods.ridge import ordinate_with_ridge, penalties_of
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.preparation import prepare

declare_method(
    "cca",
    info=MethodInfo(
        source="ter Braak 1986",
        has_robust_test=True,
        has_spectral_test=True,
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
    """Relate a community to its environment by canonical correspondence analysis (CCA).

    CCA finds the combinations of environmental variables that best separate the species' niches.
    With covariates it is a partial CCA.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites and absent species are dropped, with a warning.
    env : DataFrame or array of shape (sites, variables)
        The environmental variables. Rows are matched to the sites by label, or by position if they
        have no labels. Text columns are factors.
    formula : str, optional
        The terms of the model, written as in R, such as "A1 + log(Snow) * Form + Condition(block)".
        By default every column of `env` is a term.
    covariates : DataFrame or array of shape (sites, covariates), or list of str, optional
        Variables whose effect is removed first, as a table or as names of columns of `env`.
    ridge : float or "cv", default 0
        A ridge penalty on the standardised predictors, for when they are many. "cv" chooses it by
        cross-validation.
    n_axes : int, optional
        How many axes to compute. By default, all that the data hold.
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
    ConstrainedFit
        The constrained axes, with scores for the sites, the species and the variables. Test it with
        `permutation_test`.

    References
    ----------
    .. [1] ter Braak (1986).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.cca(dune.community, dune.env, "A1 + moisture + manure").eigenvalues.round(3)
    array([0.426, 0.236, 0.104])
    """
    penalties = penalties_of(ridge, n_sides=1)
    prepared = prepare(
        {"community": community},
        Arguments("env", env, formula, "covariates", covariates),
        weights=penalties or (),  # a traced penalty makes the whole fit traced
        **options,
    )
    with prepared.placement.scope():
        title = "Canonical correspondence analysis"
        # The diagram is that of a CA. Its sites carry the predictors, which constrain the axes.
        diagram = correspondence(prepared)
        if penalties is not None:
            return ordinate_with_ridge(RidgeFit, "cca", title, diagram, n_axes, penalties)
        return ordinate(ConstrainedFit, "cca", title, diagram, n_axes)
