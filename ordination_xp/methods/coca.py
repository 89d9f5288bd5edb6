"""Co-correspondence analysis (ter Braak & Schaffers 2004)."""

from typing import Any, Unpack

from ordination_xp.core.arrays import power, sum_squares, unit_rows
from ordination_xp.core.decomposition import Axes, decompose_cross
from ordination_xp.core.folds import Community
from ordination_xp.core.solution import Inertia
from ordination_xp.core.weighting import margins, shares
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, check_axes, check_choice, check_count
from ordination_xp.fits.coca import CocaFit, PredictiveCocaFit, SymmetricCocaFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.pls import DEFAULT_AXES, Pair, converged_components, regress
from ordination_xp.fits.rank import trim
from ordination_xp.keywords import FitOptions
from ordination_xp.methods.pipeline import review_predictors, side_of
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.preparation import PreparedTables, prepare
from ordination_xp.tables.weights import given_weights
from ordination_xp_backends import Array

declare_method(
    "coca",
    info=MethodInfo(
        source="ter Braak & Schaffers 2004", has_bootstrap=True, has_spectral_test=True
    ),
)

#: The highest degree of polynomial that `detrend` may ask for.
_HIGHEST_DEGREE = 6


@public
def coca(
    response: Any,
    predictor: Any,
    *,
    method: str = "predictive",
    n_axes: int | None = None,
    site_weights: Any = "response",
    detrend: int | None = None,
    covariates: Any = None,
    **options: Unpack[FitOptions],
) -> CocaFit:
    """Relate two communities by co-correspondence analysis (CO-CA).

    CO-CA finds the gradients that two communities at the same sites have in common.

    Parameters
    ----------
    response : DataFrame, array or sparse matrix of shape (sites, species)
        The abundances of the community to be predicted.
    predictor : DataFrame, array or sparse matrix of shape (sites, other species)
        The abundances of the community that predicts. A site that is empty in either table is
        dropped from both.
    method : {"predictive", "symmetric"}, default "predictive"
        Whether to regress the response on the predictor by partial least squares (the SIMPLS
        algorithm), or to describe both communities alike.
    n_axes : int, optional
        How many axes to compute. By default 6, or as many as the data hold if that is fewer.
    site_weights : {"response", "mean"} or array-like of shape (sites,), default "response"
        The response's relative site totals, the mean of those of both tables, or positive weights
        of your own.
    detrend : int, optional
        Keep each later axis uncorrelated with the earlier ones' powers up to this degree, in both
        communities. 2 removes an arch, and 6 is the most.
    covariates : DataFrame, series or array of shape (sites, covariates), optional
        Variables whose effect is removed from both communities, such as the batch in which both
        were sequenced. They are removed in the test, and anew in each fold of a cross-validation.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.
    missing : {"raise", "drop"}, default "raise"
        What to do with a site that lacks the value of a covariate.

    Returns
    -------
    CocaFit
        The shared axes, with scores for the sites and the species of both communities.

    References
    ----------
    .. [1] ter Braak & Schaffers (2004), Co-correspondence analysis, Ecology 85, 834–846.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> river = ox.datasets.ardeche()
    >>> ox.coca(river.caddisflies, river.mayflies, n_axes=2).explained_response.round(3)
    array([0.084, 0.049])
    """
    check_choice("method", method, ("predictive", "symmetric"))
    degree = 0 if detrend is None else check_count("detrend", detrend, 0)
    if degree > _HIGHEST_DEGREE:
        raise InputError(
            f"detrend can be at most {_HIGHEST_DEGREE}, not {detrend}. "
            "A degree of 2 is enough to remove an arch."
        )
    tables = {"response": response, "predictor": predictor}
    if isinstance(covariates, str):
        raise InputError("coca has no table of variables, so give the covariates' values.")
    variables = (
        None if covariates is None else Arguments("covariates", covariates, are_covariates=True)
    )
    prepared = prepare(tables, variables, weights=[site_weights], **options)
    with prepared.placement.scope():
        pair = _pair_of_communities(prepared, site_weights, degree)
        fields: dict[str, Any] = prepared.identity() | {
            "method": "coca",
            "title": f"{method.capitalize()} co-correspondence analysis",
            "predictor_species": prepared.species[1].labels,
        }
        if method == "predictive":
            return PredictiveCocaFit(**fields, **regress(pair, n_axes))
        return SymmetricCocaFit(**fields, **_symmetric_fields(pair, n_axes))


def _pair_of_communities(prepared: PreparedTables, site_weights: Any, degree: int) -> Pair:
    """Return the two communities with their common site weights, which are r₀ in the paper."""
    response, predictor = prepared.tables
    response_weights = shares(margins(response)[0])
    predictor_weights = shares(margins(predictor)[0])
    weights: Array
    if isinstance(site_weights, str):
        check_choice("site_weights", site_weights, ("response", "mean"))
        weights = response_weights
        if site_weights == "mean":
            weights = response_weights + predictor_weights  # `shares` halves the sum below
    else:
        weights = given_weights(
            site_weights, prepared.sites.labels, prepared.placement, "site_weights"
        )
    # Traced tables still hold their empty sites, so a weight of 0 takes those out of both.
    # `power(x, 0)` is 1 where x is positive, and 0 elsewhere.
    is_present = power(response_weights, 0) * power(predictor_weights, 0)
    weights = shares(weights * is_present)
    covariates = None
    if prepared.sites.variables is not None:
        covariates = side_of(prepared.sites, weights)
        if covariates.covariate_basis.shape[1] >= len(prepared.sites.labels) - 1:
            raise InputError("There are as many covariates as sites, so nothing is left to relate.")
        review_predictors(covariates, prepared.sites.model, "sites")
    return Pair(
        predictor=Community(predictor, is_present),
        response=Community(response, is_present),
        site_weights=weights,
        detrend=degree,
        covariates=covariates,
    )


def _symmetric_fields(pair: Pair, n_axes: int | None) -> dict[str, Any]:
    """Return the fields of a symmetric CO-CA: the singular value decomposition of Xᵀ Y.

    X and Y are the predictor and the response as in Eq. 8 of ter Braak & Schaffers (2004).
    """
    predictor, response = pair.tables()
    limit = min(pair.most_axes, response.shape[1] - 1)
    wanted = min(DEFAULT_AXES, limit) if n_axes is None else check_axes(n_axes, limit)
    if pair.detrend:
        # Detrended axes are found one after another, so the decomposition only gives the total.
        _, total = decompose_cross(predictor, response, 1)
        found = converged_components(predictor, response, wanted, pair.site_weights, pair.detrend)
        axes = Axes(
            unit_rows(found.weights).mT,
            power(found.eigenvalues, 0.5),
            unit_rows(found.response_loadings).mT,
        )
    else:
        axes, total = decompose_cross(predictor, response, wanted)
    axes = trim(axes.first(wanted), n_axes)
    explained = sum_squares(axes.values)
    residual = power(total - explained, 1)  # 0 where rounding makes it negative
    return {
        "pair": pair,
        "cross_axes": axes,
        "singular_values": axes.values,
        "inertia": Inertia.undivided(total).replace(constrained=explained, residual=residual),
    }
