"""Weighted averaging (ter Braak & van Dam 1989) and WA-PLS (ter Braak & Juggins 1993)."""

from typing import Any, Unpack

from ordination_xp.core.arrays import ones, power, sum_squares
from ordination_xp.core.folds import Community, Variables, weighted_averaging
from ordination_xp.core.solution import Inertia
from ordination_xp.core.weighting import Scale, margins, shares, standardise
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_choice
from ordination_xp.fits.calibration import WaFit, WaPlsFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.pls import Pair, regress
from ordination_xp.keywords import FitOptions
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.preparation import PreparedTables, prepare, refuse_covariates
from ordination_xp_backends import to_numpy

declare_method(
    "wa",
    "wa_pls",
    info=MethodInfo(
        source="ter Braak & Juggins 1993",
        has_species_as_predictors=True,
        why_untested="use cross_validate",
    ),
)


@public
def wa(
    community: Any,
    env: Any,
    formula: str | None = None,
    *,
    deshrinking: str | None = "inverse",
    **options: Unpack[FitOptions],
) -> WaFit:
    """Infer environmental variables from a community by weighted averaging (WA).

    A species' optimum is the mean of a variable over the sites, weighted by its abundances. A
    site's estimate is the mean of the optima, weighted likewise.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites and absent species are dropped, with a warning.
    env : Series, DataFrame or array of shape (sites, variables)
        The numeric variables to infer, each on its own.
    formula : str, optional
        Selects or transforms columns of `env`, as in `cca` but without covariates or factors. By
        default every column is inferred.
    deshrinking : {"inverse", "classical", None}, default "inverse"
        Averaging twice shrinks the estimates towards their mean. "inverse" undoes that by
        regressing the variable on the estimates, and "classical" by regressing the estimates on the
        variable, both with the site totals as weights. None leaves them shrunk.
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
    WaFit
        The calibration, with the species' `optima`. Its `predict` takes the abundances at new
        sites.

    References
    ----------
    .. [1] ter Braak & van Dam (1989).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> float(ox.wa(dune.community, dune.env["moisture"]).optima.loc["Ran.fla", "moisture"])
    5.0
    """
    check_choice("deshrinking", deshrinking, ("inverse", "classical", None))
    prepared = _prepare(community, env, formula, **options)
    with prepared.placement.scope():
        pair, scale = _pair(prepared)
        abundances, variables = pair.tables()
        observed = variables.dense().mT  # (variables, sites)
        all_sites = ones(observed.shape[1], observed)  # every site is a training site
        optima, slopes = weighted_averaging(abundances, observed, all_sites, deshrinking)
        # The inertia is that of the standardised variables, and the residual their error.
        inferred = slopes * abundances.T.premultiply(optima)
        total = sum_squares(observed)
        residual = sum_squares(observed - inferred)
        return WaFit(
            "wa",
            "Weighted averaging",
            inertia=Inertia.undivided(total).replace(
                constrained=total - residual, residual=residual
            ),
            singular_values=power(sum_squares(optima, 1), 0.5),
            pair=pair,
            scale=scale,
            standardised_optima=(optima * abundances.column_scale).mT,
            slopes=slopes[:, 0],
            deshrinking=deshrinking,
            **prepared.identity(),
        )


@public
def wa_pls(
    community: Any,
    env: Any,
    formula: str | None = None,
    *,
    n_axes: int | None = None,
    **options: Unpack[FitOptions],
) -> WaPlsFit:
    """Infer environmental variables by weighted averaging partial least squares (WA-PLS).

    WA-PLS improves on `wa` axis by axis. Choose the number of axes with `cross_validate`.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites and absent species are dropped, with a warning.
    env : Series, DataFrame or array of shape (sites, variables)
        The numeric variables to infer. Several are standardised, and share their axes.
    formula : str, optional
        Selects or transforms columns of `env`, as in `cca` but without covariates or factors. By
        default every column is inferred.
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
    WaPlsFit
        The calibration. Its `predict` takes the abundances at new sites.

    References
    ----------
    .. [1] ter Braak & Juggins (1993).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.wa_pls(dune.community, dune.env["A1"], n_axes=2).predict(dune.community).shape
    (20, 1)
    """
    prepared = _prepare(community, env, formula, **options)
    with prepared.placement.scope():
        pair, scale = _pair(prepared)
        title = "Weighted averaging partial least squares"
        return WaPlsFit(
            "wa_pls", title, scale=scale, **prepared.identity(), **regress(pair, n_axes)
        )


def _prepare(
    community: Any, env: Any, formula: str | None, **options: Unpack[FitOptions]
) -> PreparedTables:
    """Match the variables to the community, and refuse covariates and factors."""
    prepared = prepare({"community": community}, Arguments("env", env, formula), **options)
    refuse_covariates(prepared.sites, "Weighted averaging")
    factors = [block.term.name for block in prepared.sites.model.blocks if block.is_factor]
    if factors:
        raise InputError(
            f"Weighted averaging infers numbers, not factors such as {a_few(factors)}. "
            "Leave them out."
        )
    return prepared


def _pair(prepared: PreparedTables) -> tuple[Pair, Scale]:
    """Return the community as predictor of the standardised variables, and their original scale."""
    (abundances,) = prepared.tables
    site_totals, _ = margins(abundances)
    weights = shares(site_totals)
    variables, scale = standardise(prepared.sites.variables, weights)
    if not prepared.traced:
        (constant,) = (to_numpy(scale.spread) == 0).nonzero()
        if constant.size:
            names = a_few(prepared.sites.model.named(tuple(constant)))
            raise InputError(f"{names} does not vary, so there is nothing to infer. Leave it out.")
    # A species that the training sites lack has no optimum, so it must not count in an average.
    community = Community(abundances, known_species_only=True)
    pair = Pair(predictor=community, response=Variables(variables, "centred"), site_weights=weights)
    return pair, scale
