"""Double constrained correspondence analysis (ter Braak, Šmilauer & Dray 2018)."""

from typing import Any, Unpack

from ordination_xp.core.transition import by_cca_then_rda, by_transition
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, check_choice
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.ridge import DoubleRidgeFit
from ordination_xp.keywords import CovariateOptions
from ordination_xp.methods.pipeline import Algorithm, correspondence, ordinate
from ordination_xp.methods.ridge import ordinate_with_ridge, penalties_of
from ordination_xp.tables.preparation import PreparedTables, with_traits

declare_method(
    "dc_ca",
    info=MethodInfo(
        source="ter Braak et al. 2018",
        depth_hint="fit the model with `equal_site_weights=True`",
        has_spectral_test=True,
        has_bootstrap=True,
        has_cross_validation=True,
        has_sampled_species=True,
    ),
)

#: The paper's three algorithms. None stands for the decomposition that `ordinate` has built in.
ALGORITHMS: dict[str, Algorithm | None] = {
    "svd": None,
    "transition": by_transition,
    "cca_rda": by_cca_then_rda,
}


@public
def dc_ca(
    community: Any,
    env: Any,
    traits: Any,
    *,
    equal_site_weights: bool = False,
    ridge: Any = 0,
    n_axes: int | None = None,
    algorithm: str = "svd",
    **options: Unpack[CovariateOptions],
) -> DoubleConstrainedFit:
    """Relate traits to the environment by double constrained correspondence analysis (dc-CA).

    dc-CA finds the combinations of traits and of environmental variables that have the highest
    fourth-corner correlation.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites and absent species are dropped, with a warning.
    env : DataFrame or array of shape (sites, variables)
        The environmental variables. Rows are matched to the sites by label, or by position if they
        have no labels. Text columns are factors.
    traits : DataFrame or array of shape (species, traits)
        The traits. Rows are matched to the species by label, or by position if they have no labels.
        Text columns are factors.
    equal_site_weights : bool, default False
        Whether to divide each site's abundances by its total first, as the R package douconca does
        by default.
    ridge : float, "cv", or a pair of those, default 0
        A ridge penalty on the standardised variables and traits, or one for each of the two. "cv"
        chooses it by cross-validation.
    n_axes : int, optional
        How many axes to compute. By default, all that the data hold.
    algorithm : {"svd", "transition", "cca_rda"}, default "svd"
        One of the paper's three algorithms, which give the same result: a singular value
        decomposition, iteration of the transition formulae, or a CCA followed by an RDA. Only "svd"
        is meant to be differentiated.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse or to leave out a row that lacks a value that the model uses.
    env_formula : str, optional
        The terms for the sites, written as `formula` in `cca`. By default, every column of `env`.
    trait_formula : str, optional
        The terms for the species, written likewise. By default, every column of `traits`.
    env_covariates : DataFrame or array of shape (sites, covariates), or list of str, optional
        Variables of the sites whose effect is removed first, as a table or as columns of `env`.
    trait_covariates : DataFrame or array of shape (species, covariates), or list of str, optional
        Traits whose effect is removed first, as a table or as columns of `traits`.

    Returns
    -------
    DoubleConstrainedFit
        The axes, with scores for the sites, the species, the variables and the traits, and the
        correlations between variables and traits in `fourth_corner`.

    References
    ----------
    .. [1] ter Braak, Šmilauer & Dray (2018), Algorithms and biplots for double constrained
       correspondence analysis, Environmental and Ecological Statistics.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> aravo = ox.datasets.aravo()
    >>> fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits)
    >>> float(fit.fourth_corner.loc["Snow", "SLA"].round(3))
    0.481
    """
    check_choice("algorithm", algorithm, ALGORITHMS)
    penalties = penalties_of(ridge, n_sides=2)
    # A traced penalty makes the whole fit traced.
    prepared = with_traits({"community": community}, env, traits, options, weights=penalties or ())
    require_both_sides(prepared)
    if prepared.traced and algorithm == "transition":
        raise InputError(
            'algorithm="transition" checks convergence, so it cannot be traced. '
            'Use algorithm="svd".'
        )
    with prepared.placement.scope():
        diagram = correspondence(prepared, bool(equal_site_weights))
        title = "Double constrained correspondence analysis"
        if penalties is not None:
            return ordinate_with_ridge(DoubleRidgeFit, "dc_ca", title, diagram, n_axes, penalties)
        return ordinate(
            DoubleConstrainedFit, "dc_ca", title, diagram, n_axes, ALGORITHMS[algorithm]
        )


def require_both_sides(prepared: PreparedTables) -> None:
    """Refuse a formula that leaves one side without predictors."""
    for name, margin in (("env_formula", prepared.sites), ("trait_formula", prepared.species[0])):
        if not margin.model.columns():
            raise InputError(f"{name} has no predictors; both sides need at least one.")
