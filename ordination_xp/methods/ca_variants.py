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
    """Ordinate a community by non-symmetric correspondence analysis.

    It ordinates the sites' profiles without giving rare species more weight, as `ca` does. As in
    ade4, the centred profiles are multiplied by the number of species, and the weight of each
    species is the inverse of that number.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites and absent species are dropped, with a warning.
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
        Accepted as in `cca`, although this method has no variables that could lack a value.

    Returns
    -------
    DiagramFit
        The eigenvalues, and the scores of the sites and of the species.

    References
    ----------
    .. [1] Lauro & D'Ambra (1984).
    .. [2] Kroonenberg & Lombardo (1999).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.nonsymmetric_ca(ox.datasets.dune().community, n_axes=1).eigenvalues.round(3)
    array([0.598])
    """
    prepared = prepare({"community": community}, **options)
    with prepared.placement.scope():
        (abundances,) = prepared.tables
        site_totals, species_totals = margins(abundances)
        n_species = abundances.shape[1]
        # Where CA divides each species by its mean share, all get the same factor here.
        factor = ones(n_species, site_totals) * n_species
        preprocessing = Preprocessing(shares(species_totals), factor, totals=site_totals)
        table = weighted(preprocessing.apply(abundances), shares(site_totals), 1 / factor)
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
    """Ordinate a community by decentred correspondence analysis.

    It compares each species' distribution over the sites with a given one, such as the sampling
    effort. As in ade4, a species' weight is its total divided by the total of the reference
    weights, so the eigenvalues depend on their unit.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites and absent species are dropped, with a warning.
    reference_weights : array-like of shape (sites,)
        Positive weights, which take the place of the site totals.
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
        Accepted as in `cca`, although this method has no variables that could lack a value.

    Returns
    -------
    DiagramFit
        The eigenvalues, and the scores of the sites and of the species.

    References
    ----------
    .. [1] Dolédec, Chessel & Olivier (1995).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.decentred_ca(dune.community, dune.env["A1"], n_axes=1).eigenvalues.round(3)
    array([4.49])
    """
    prepared = prepare({"community": community}, **options)
    with prepared.placement.scope():
        (abundances,) = prepared.tables
        n_sites, n_species = abundances.shape
        reference = given_weights(
            reference_weights, prepared.sites.labels, prepared.placement, "reference_weights"
        )
        site_weights = shares(reference)
        _, species_totals = margins(abundances)
        species_weights = species_totals / prepared.placement.backend.xp.sum(reference)

        # A species that is distributed as the reference has a ratio of 1 at every site.
        ratios = profiles(abundances.T).T.scaled(power(site_weights, -1))
        # `minus` subtracts an outer product, which here is 1 in every cell.
        deviations = ratios.minus(
            ones((n_sites, 1), site_weights), ones((n_species, 1), site_weights)
        )
        table = weighted(deviations, site_weights, species_weights)
        diagram = Diagram(table, prepared.sites, prepared.species[0], prepared.labelled)
        title = "Decentred correspondence analysis"
        return ordinate(DiagramFit, "decentred_ca", title, diagram, n_axes)
