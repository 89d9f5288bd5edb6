"""Redundancy analysis, of a table or of the means that traits and variables give."""

import dataclasses
from typing import Any, Unpack

from ordination_xp.core.arrays import power, take_columns
from ordination_xp.core.weighting import margins, profiles, shares, standardise
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.keywords import Fitting, Modelling, public
from ordination_xp.methods.pca import centred, weights_of_rows
from ordination_xp.methods.pipeline import ordinate
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.predictors import Arguments, Model
from ordination_xp.tables.survey import Margin, Survey, prepare, refuse_covariates, with_traits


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
    **options: Unpack[Fitting],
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
    survey = prepare(
        {"table": table}, arguments, abundances=False, weights=[row_weights], **options
    )
    with survey.place.scope():
        diagram = centred(survey, survey.tables[0], weights_of_rows(survey, row_weights), scale)
        return ordinate(ConstrainedFit, "rda", "Redundancy analysis", diagram, n_axes)


@public
def cwm_rda(
    community: Any,
    env: Any,
    traits: Any,
    *,
    weighted: bool = False,
    n_axes: int | None = None,
    **options: Unpack[Modelling],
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
    survey = with_traits({"community": community}, env, traits, options)
    return _of_means("cwm_rda", "RDA of community-weighted means", survey, weighted, n_axes)


@public
def snc_rda(
    community: Any,
    env: Any,
    traits: Any,
    *,
    weighted: bool = False,
    n_axes: int | None = None,
    **options: Unpack[Modelling],
) -> ConstrainedFit:
    """Run an RDA of the species' niche centroids on their traits: `cwm_rda` turned round.

    The fit's rows are the species, its columns the variables, and its "env" side the traits.

    Examples
    --------
    >>> aravo = ox.datasets.aravo()
    >>> ox.snc_rda(aravo.community, aravo.env, aravo.traits).row_scores.shape
    (82, 8)
    """
    survey = with_traits({"community": community}, env, traits, options)
    turned = dataclasses.replace(
        survey, tables=(survey.tables[0].T,), sites=survey.species[0], species=(survey.sites,)
    )
    return _of_means("snc_rda", "RDA of species niche centroids", turned, weighted, n_axes)


def _of_means(
    method: str, title: str, survey: Survey, weighted: bool, n_axes: int | None
) -> ConstrainedFit:
    (abundances,), (averaged,) = survey.tables, survey.species
    refuse_covariates(averaged, f"The table that {method} averages")
    with survey.place.scope():
        row_totals, column_totals = margins(abundances)
        shown = averaged.model.shown()
        variables = standardise(take_columns(averaged.variables, shown), shares(column_totals))[0]
        columns = Margin(Labels.of(averaged.model.named(shown), len(shown)), Model(), None)
        weights = shares(row_totals if weighted else power(row_totals, 0))
        means = profiles(abundances).times(variables)
        diagram = centred(
            dataclasses.replace(survey, species=(columns,)), means, weights, scale=False
        )
        return ordinate(ConstrainedFit, method, title, diagram, n_axes)
