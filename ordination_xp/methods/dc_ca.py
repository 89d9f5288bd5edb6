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
from ordination_xp.methods.ridge import penalised, penalties_of
from ordination_xp.tables.preparation import PreparedTables, with_traits

declare_method(
    "dc_ca",
    info=MethodInfo(
        source="ter Braak et al. 2018",
        depth_hint="fit the model with `equal_site_weights=True`",
        has_bootstrap=True,
        has_cross_validation=True,
        has_sampled_species=True,
    ),
)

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
    """Find the combinations of traits and of variables with the highest fourth-corner correlation.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
    env : frame or array (sites, variables)
    traits : frame or array (species, traits)
    env_formula, trait_formula, env_covariates, trait_covariates : optional
        For each side, as `formula` and `covariates` in `cca`.
    equal_site_weights : bool
        Divide each site's abundances by its total first, as douconca does by default.
    ridge : float, "cv", or a pair of those
        A penalty on the standardised variables and traits, or one for each. "cv" tunes it.
    algorithm : {"svd", "transition", "cca_rda"}
        The paper's three, which give the same result. Only "svd" is meant to be differentiated.
    n_axes, missing, backend, device, dtype
        As in `cca`.

    Examples
    --------
    >>> aravo = ox.datasets.aravo()
    >>> fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits)
    >>> float(fit.fourth_corner.loc["Snow", "SLA"].round(3))
    0.481
    """
    check_choice("algorithm", algorithm, ALGORITHMS)
    prepared = with_traits({"community": community}, env, traits, options)
    require_both_sides(prepared)
    if prepared.traced and algorithm == "transition":
        raise InputError('algorithm="transition" checks convergence, so it cannot be traced.')
    with prepared.placement.scope():
        diagram = correspondence(prepared, bool(equal_site_weights))
        title = "Double constrained correspondence analysis"
        if penalties := penalties_of(ridge, 2):
            return penalised(DoubleRidgeFit, "dc_ca", title, diagram, n_axes, penalties)
        return ordinate(
            DoubleConstrainedFit, "dc_ca", title, diagram, n_axes, ALGORITHMS[algorithm]
        )


def require_both_sides(prepared: PreparedTables) -> None:
    """Refuse a formula that leaves one side without predictors."""
    for name, margin in (("env_formula", prepared.sites), ("trait_formula", prepared.species[0])):
        if not margin.model.columns():
            raise InputError(f"{name} has no predictors; both sides need at least one.")
