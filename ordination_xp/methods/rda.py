"""Redundancy analysis, of a table or of the means that traits and variables give."""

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
        has_bootstrap=True,
    ),
)

_OF_MEANS = MethodInfo(
    source="ter Braak et al. 2018",
    counts_columns=False,
    has_arrows_for_columns=True,
    why_untested="permuting its rows finds a relation with any random trait. Use the max test of dc_ca",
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
    """Run a PCA of what a linear regression on the environment fits.

    Parameters
    ----------
    table : frame, array or sparse matrix (sites, variables)
    scale : bool
        Standardise the table's columns; otherwise only centre them.
    row_weights : (sites,), optional
    env, formula, covariates, n_axes, missing, backend, device, dtype
        As in `cca`. Variances have divisor n, where vegan's have n - 1.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> ox.rda(dune.community, dune.env, "A1 + moisture + manure").eigenvalues.round(2)
    array([18.42, 11.61,  1.96])
    """
    arguments = Arguments("env", env, formula, "covariates", covariates)
    prepared = prepare(
        {"table": table}, arguments, abundances=False, weights=[row_weights], **options
    )
    with prepared.placement.scope():
        diagram = centred(
            prepared, prepared.tables[0], weights_of_rows(prepared, row_weights), scale
        )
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
    """Run an RDA of the community-weighted means of standardised traits on the environment.

    This is Eq. 19 of ter Braak, Šmilauer & Dray (2018). The traits are standardised with the
    species totals as weights, and their means are not. With `weighted`, sites count by their
    totals. The other arguments are those of `dc_ca`, which is also the way to test the relation.

    Examples
    --------
    >>> aravo = ox.datasets.aravo()
    >>> ox.cwm_rda(aravo.community, aravo.env, aravo.traits).column_scores.shape
    (8, 8)
    """
    prepared = with_traits({"community": community}, env, traits, options)
    return _of_means("cwm_rda", "RDA of community-weighted means", prepared, weighted, n_axes)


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
    """Run an RDA of the species' niche centroids on their traits: `cwm_rda` turned round.

    The fit's rows are the species, its columns the variables, and its "env" side the traits.

    Examples
    --------
    >>> aravo = ox.datasets.aravo()
    >>> ox.snc_rda(aravo.community, aravo.env, aravo.traits).row_scores.shape
    (82, 8)
    """
    prepared = with_traits({"community": community}, env, traits, options)
    turned = dataclasses.replace(
        prepared,
        tables=(prepared.tables[0].T,),
        sites=prepared.species[0],
        species=(prepared.sites,),
    )
    return _of_means("snc_rda", "RDA of species niche centroids", turned, weighted, n_axes)


def _of_means(
    method: str, title: str, prepared: PreparedTables, weighted: bool, n_axes: int | None
) -> ConstrainedFit:
    (abundances,), (averaged,) = prepared.tables, prepared.species
    refuse_covariates(averaged, f"The table that {method} averages")
    with prepared.placement.scope():
        row_totals, column_totals = margins(abundances)
        shown = averaged.model.shown()
        variables = standardise(take_columns(averaged.variables, shown), shares(column_totals))[0]
        columns = Margin(Labels.of(averaged.model.named(shown), len(shown)), Model(), None)
        weights = shares(row_totals if weighted else power(row_totals, 0))
        means = profiles(abundances).times(variables)
        diagram = centred(
            dataclasses.replace(prepared, species=(columns,)), means, weights, scale=False
        )
        return ordinate(ConstrainedFit, method, title, diagram, n_axes)
