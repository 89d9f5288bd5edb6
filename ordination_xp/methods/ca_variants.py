"""Correspondence analyses with another metric, or another point of reference."""

from typing import Any, Unpack

from ordination_xp.core.arrays import ones, power
from ordination_xp.core.weighting import Preprocessing, margins, profiles, shares, weighted
from ordination_xp.decorators import public
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.keywords import FitOptions
from ordination_xp.methods.pipeline import Diagram, ordinate
from ordination_xp.tables.preparation import prepare
from ordination_xp.tables.weights import given_weights

declare_method("nonsymmetric_ca", info=MethodInfo(source="Kroonenberg & Lombardo 1999"))
declare_method("decentred_ca", info=MethodInfo(has_reference_weights=True))


@public
def nonsymmetric_ca(
    community: Any, *, n_axes: int | None = None, **options: Unpack[FitOptions]
) -> DiagramFit:
    """Ordinate the sites' profiles without giving rare species more weight (Lauro & D'Ambra 1984).

    Arguments are those of `ca`. As in ade4, the centred profiles are multiplied by the number of
    species, each of which has weight 1 / that.

    Examples
    --------
    >>> ox.nonsymmetric_ca(ox.datasets.dune().community, n_axes=1).eigenvalues.round(3)
    array([0.598])
    """
    prepared = prepare({"community": community}, **options)
    with prepared.placement.scope():
        (abundances,) = prepared.tables
        site_totals, species_totals = margins(abundances)
        count = ones(abundances.shape[1], site_totals) * abundances.shape[1]
        preprocessing = Preprocessing(shares(species_totals), count, site_totals)
        table = weighted(preprocessing.apply(abundances), shares(site_totals), 1 / count)
        diagram = Diagram(
            table, prepared.sites, prepared.species[0], prepared.labelled, preprocessing
        )
        title = "Non-symmetric correspondence analysis"
        return ordinate(DiagramFit, "nonsymmetric_ca", title, diagram, n_axes)


@public
def decentred_ca(
    community: Any,
    reference_weights: Any,
    *,
    n_axes: int | None = None,
    **options: Unpack[FitOptions],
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
    prepared = prepare({"community": community}, **options)
    with prepared.placement.scope():
        (abundances,) = prepared.tables
        given = given_weights(
            reference_weights, prepared.sites.labels, prepared.placement, "reference_weights"
        )
        effort = shares(given)
        ratios = profiles(abundances.T).T.scaled(power(effort, -1))
        deviations = ratios.minus(*(ones((size, 1), effort) for size in ratios.shape))
        table = weighted(
            deviations, effort, margins(abundances)[1] / prepared.placement.backend.xp.sum(given)
        )
        diagram = Diagram(table, prepared.sites, prepared.species[0], prepared.labelled)
        return ordinate(
            DiagramFit, "decentred_ca", "Decentred correspondence analysis", diagram, n_axes
        )
