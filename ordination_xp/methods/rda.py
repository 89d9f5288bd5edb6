"""Redundancy analysis of a table, of community-weighted means, or of species niche centroids."""

import dataclasses
from typing import Any, Unpack

from ordination_xp.core.arrays import power, take_columns
from ordination_xp.core.weighting import margins, profiles, shares, standardise
from ordination_xp.decorators import public
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.keywords import FitOptions, FormulaOptions
from ordination_xp.methods.pca import centred, weights_of_rows
from ordination_xp.methods.pipeline import ordinate
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.predictors import Arguments, Model
from ordination_xp.tables.preparation import (
    Margin,
    PreparedTables,
    prepare,
    refuse_covariates,
    with_traits,
)

declare_method(
    "rda",
    info=MethodInfo(
        source="Legendre & Legendre 2012",
        has_species_as_columns=True,
        restandardises_subsets=True,
        has_arrows_for_columns=True,
        has_robust_test=True,
        has_spectral_test=True,
        has_bootstrap=True,
    ),
)

_OF_MEANS = MethodInfo(
    source="ter Braak et al. 2018",
    counts_columns=False,
    has_arrows_for_columns=True,
    why_untested=(
        "permuting its rows finds a relation with any random trait. Use the max test of dc_ca"
    ),
)
declare_method("cwm_rda", info=_OF_MEANS)
declare_method(
    "snc_rda", info=dataclasses.replace(_OF_MEANS, row_noun="species", variables_noun="traits")
)


@public
def rda(
    table: Any,
    env: Any,
    formula: str | None = None,
    *,
    covariates: Any = None,
    scale: bool = False,
    row_weights: Any = None,
    n_axes: int | None = None,
    **options: Unpack[FitOptions],
) -> ConstrainedFit:
    """Relate a table of numbers to the environment by redundancy analysis (RDA).

    RDA is a principal component analysis of the values that a linear regression on the environment
    fits. Variances have divisor n, where vegan's have n - 1.

    Parameters
    ----------
    table : DataFrame, array or sparse matrix of shape (sites, columns)
        The responses, such as measurements or transformed abundances.
    env : DataFrame or array of shape (sites, variables)
        The environmental variables. Rows are matched to the sites by label, or by position if they
        have no labels. Text columns are factors.
    formula : str, optional
        The terms of the model, written as in R, such as "A1 + log(Snow) * Form + Condition(block)".
        By default every column of `env` is a term.
    covariates : DataFrame or array of shape (sites, covariates), or list of str, optional
        Variables whose effect is removed first, as a table or as names of columns of `env`.
    scale : bool, default False
        Whether to standardise the table's columns, or only to centre them.
    row_weights : array-like of shape (sites,), optional
        Positive weights of the sites, which are scaled to sum to 1. By default they are equal.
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
        The constrained axes, with scores for the sites, the columns and the variables. Test it with
        `permutation_test`.

    References
    ----------
    .. [1] Legendre & Legendre (2012).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.rda(dune.community, dune.env, "A1 + moisture + manure").eigenvalues.round(2)
    array([18.42, 11.61,  1.96])
    """
    arguments = Arguments("env", env, formula, "covariates", covariates)
    prepared = prepare(
        {"table": table}, arguments, abundances=False, weights=[row_weights], **options
    )
    with prepared.placement.scope():
        weights = weights_of_rows(prepared, row_weights)
        diagram = centred(prepared, prepared.tables[0], weights, scale)
        return ordinate(ConstrainedFit, "rda", "Redundancy analysis", diagram, n_axes)


@public
def cwm_rda(
    community: Any,
    env: Any,
    traits: Any,
    *,
    weighted: bool = False,
    n_axes: int | None = None,
    **options: Unpack[FormulaOptions],
) -> ConstrainedFit:
    """Run a redundancy analysis of community-weighted means (CWM-RDA) on the environment.

    This is Eq. 19 of ter Braak et al. (2018). The traits are standardised, with the species totals
    as weights, and averaged at each site. Those means are not standardised again. To test the
    relation between traits and environment, use `dc_ca`.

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
    weighted : bool, default False
        Whether to weight the sites by their totals, rather than equally.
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
    env_formula : str, optional
        The terms for the sites, written as `formula` in `cca`. By default, every column of `env`.
    trait_formula : str, optional
        The terms for the species, written likewise. By default, every column of `traits`.

    Returns
    -------
    ConstrainedFit
        An RDA whose rows are the sites and whose columns are the traits.

    References
    ----------
    .. [1] ter Braak, Šmilauer & Dray (2018), Algorithms and biplots for double constrained
       correspondence analysis, Environmental and Ecological Statistics.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> aravo = ox.datasets.aravo()
    >>> ox.cwm_rda(aravo.community, aravo.env, aravo.traits).column_scores.shape
    (8, 8)
    """
    prepared = with_traits({"community": community}, env, traits, options)
    return _rda_of_means("cwm_rda", "RDA of community-weighted means", prepared, weighted, n_axes)


@public
def snc_rda(
    community: Any,
    env: Any,
    traits: Any,
    *,
    weighted: bool = False,
    n_axes: int | None = None,
    **options: Unpack[FormulaOptions],
) -> ConstrainedFit:
    """Run a redundancy analysis of species niche centroids (SNC-RDA) on the traits.

    This is `cwm_rda` with sites and species exchanged. A species' niche centroid is the mean of a
    standardised environmental variable, weighted by the species' abundances.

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
    weighted : bool, default False
        Whether to weight the species by their totals, rather than equally.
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
    env_formula : str, optional
        The terms for the sites, written as `formula` in `cca`. By default, every column of `env`.
    trait_formula : str, optional
        The terms for the species, written likewise. By default, every column of `traits`.

    Returns
    -------
    ConstrainedFit
        An RDA whose rows are the species and whose columns are the environmental variables. Its
        "env" scores are those of the traits.

    References
    ----------
    .. [1] ter Braak, Šmilauer & Dray (2018), Algorithms and biplots for double constrained
       correspondence analysis, Environmental and Ecological Statistics.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> aravo = ox.datasets.aravo()
    >>> ox.snc_rda(aravo.community, aravo.env, aravo.traits).row_scores.shape
    (82, 8)
    """
    prepared = with_traits({"community": community}, env, traits, options)
    transposed = dataclasses.replace(
        prepared,
        tables=(prepared.tables[0].T,),
        sites=prepared.species[0],
        species=(prepared.sites,),
    )
    return _rda_of_means("snc_rda", "RDA of species niche centroids", transposed, weighted, n_axes)


def _rda_of_means(
    method: str, title: str, prepared: PreparedTables, weighted: bool, n_axes: int | None
) -> ConstrainedFit:
    """Average the variables of a community's columns in each row, and run an RDA of those means.

    For CWM-RDA the rows are the sites, and the traits are averaged. For SNC-RDA the community comes
    transposed, so that the environmental variables are averaged for each species.
    """
    (abundances,) = prepared.tables
    (averaged,) = prepared.species
    refuse_covariates(averaged, f"The table that {method} averages")
    with prepared.placement.scope():
        row_totals, column_totals = margins(abundances)
        shown = averaged.model.shown()  # every level of a factor, the first included
        variables, _ = standardise(take_columns(averaged.variables, shown), shares(column_totals))
        means = profiles(abundances).times(variables)
        # `power(x, 0)` gives equal weights, but 0 to the empty rows that a traced table retains.
        weights = shares(row_totals if weighted else power(row_totals, 0))
        columns = Margin(Labels.of(averaged.model.named(shown), len(shown)), Model(), None)
        diagram = centred(
            dataclasses.replace(prepared, species=(columns,)), means, weights, scale=False
        )
        return ordinate(ConstrainedFit, method, title, diagram, n_axes)
