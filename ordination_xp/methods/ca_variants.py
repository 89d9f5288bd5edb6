"""Correspondence analyses with another metric, or another point of reference."""

from typing import Any, Unpack

from ordination_xp.core.arrays import ones, power
from ordination_xp.core.weighting import Recipe, margins, profiles, shares, weighted
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.keywords import Fitting, public
from ordination_xp.methods.pipeline import Diagram, ordinate
from ordination_xp.tables.survey import prepare
from ordination_xp.tables.weights import given_weights


@public
def nonsymmetric_ca(
    community: Any, *, n_axes: int | None = None, **options: Unpack[Fitting]
) -> DiagramFit:
    """Ordinate the sites' profiles without giving rare species more weight (Lauro & D'Ambra 1984).

    Arguments are those of `ca`. As in ade4, the centred profiles are multiplied by the number of
    species, each of which has weight 1 / that.

    Examples
    --------
    >>> ox.nonsymmetric_ca(ox.datasets.dune().community, n_axes=1).eigenvalues.round(3)
    array([0.598])
    """
    survey = prepare({"community": community}, **options)
    with survey.place.scope():
        (abundances,) = survey.tables
        site_totals, species_totals = margins(abundances)
        count = ones(abundances.shape[1], site_totals) * abundances.shape[1]
        recipe = Recipe(shares(species_totals), count, site_totals)
        table = weighted(recipe.apply(abundances), shares(site_totals), 1 / count)
        diagram = Diagram(table, survey.sites, survey.species[0], survey.labelled, recipe)
        title = "Non-symmetric correspondence analysis"
        return ordinate(DiagramFit, "nonsymmetric_ca", title, diagram, n_axes)


@public
def decentred_ca(
    community: Any, reference_weights: Any, *, n_axes: int | None = None, **options: Unpack[Fitting]
) -> DiagramFit:
    """Compare each species' distribution with a given one, such as the sampling effort.

    `reference_weights` (sites,) are positive, and take the place of the site totals (Dolédec,
    Chessel & Olivier 1995). As in ade4, a species' weight is its total over theirs, so the
    eigenvalues depend on their unit. The other arguments are those of `ca`.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> ox.decentred_ca(dune.community, dune.env["A1"], n_axes=1).eigenvalues.round(3)
    array([4.49])
    """
    survey = prepare({"community": community}, **options)
    with survey.place.scope():
        (abundances,) = survey.tables
        given = given_weights(
            reference_weights, survey.sites.labels, survey.place, "reference_weights"
        )
        effort = shares(given)
        ratios = profiles(abundances.T).T.scaled(power(effort, -1))
        deviations = ratios.minus(*(ones((size, 1), effort) for size in ratios.shape))
        table = weighted(
            deviations, effort, margins(abundances)[1] / survey.place.backend.xp.sum(given)
        )
        diagram = Diagram(table, survey.sites, survey.species[0], survey.labelled)
        return ordinate(
            DiagramFit, "decentred_ca", "Decentred correspondence analysis", diagram, n_axes
        )
