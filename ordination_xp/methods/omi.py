"""Outlying mean index analysis (Dolédec, Chessel & Gimaret-Carpentier 2000)."""

from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import power, sum_squares
from ordination_xp.core.decomposition import decompose
from ordination_xp.core.relation import Relation
from ordination_xp.core.solution import Inertia
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import margins, profiles, shares
from ordination_xp.decorators import public
from ordination_xp.fits.coupled import OmiFit, Scores
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.rank import trim
from ordination_xp.keywords import FitOptions
from ordination_xp.methods.hill_smith import mixed_diagram
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.preparation import prepare
from ordination_xp_backends import Array, namespace

declare_method("omi", info=MethodInfo(source="Dolédec et al. 2000"))


@public
def omi(
    community: Any, env: Any, *, n_axes: int | None = None, **options: Unpack[FitOptions]
) -> OmiFit:
    """Describe the species' niches by outlying mean index (OMI) analysis.

    It finds the gradients on which species lie furthest from the average site. All sites have the
    same weight, since they describe the available habitat.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites are kept.
    env : DataFrame or array of shape (sites, variables)
        The environmental variables. Rows are matched to the sites by label, or by position if they
        have no labels. Text columns are factors. The variables are standardised as in `hill_smith`.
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
    OmiFit
        The axes, with scores for the sites, the species and the variables. Its `niche` has each
        species' marginality (OMI) and tolerance.

    References
    ----------
    .. [1] Dolédec, Chessel & Gimaret-Carpentier (2000).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.omi(dune.community, dune.env[["A1", "moisture", "manure"]]).eigenvalues.round(3)
    array([0.565, 0.185, 0.055])
    """
    prepared = prepare(
        {"community": community}, Arguments("env", env), keep_empty_sites=True, **options
    )
    with prepared.placement.scope():
        (abundances,) = prepared.tables
        n_sites = abundances.shape[0]
        site_weights = prepared.placement.floats(np.full(n_sites, 1 / n_sites))
        habitat = mixed_diagram(prepared.sites, site_weights, prepared.labelled)
        # The sites as points (sites, variables), with the average site at the origin.
        sites = habitat.weighted.table.dense() * power(site_weights, -0.5)[:, None]

        # A species' niche centre is the mean of the sites, weighted by its abundances.
        # The axes are those of an uncentred PCA of the centres, weighted by the species totals.
        species_profiles = profiles(abundances.T)
        _, species_totals = margins(abundances)
        root_weights = power(shares(species_totals), 0.5)
        centres = species_profiles.times(sites)
        table = Table.of(centres).scaled(root_weights)
        axes = trim(decompose(table), n_axes)

        variables = axes.columns * power(habitat.weighted.column_weights, -0.5)[:, None]
        # The product of this response with the weighted habitat is `table`. The test permutes
        # the rows of the habitat against it.
        response = species_profiles.scaled(root_weights, power(site_weights, -0.5)).T
        constant = power(site_weights, 0.5)[:, None]
        return OmiFit(
            "omi",
            "Outlying mean index analysis",
            inertia=Inertia.undivided(table.total_squares()),
            singular_values=axes.values,
            tables=(
                Scores("sites", prepared.sites.labels, sites @ axes.columns, direction=-1),
                Scores(
                    "species",
                    prepared.species[0].labels,
                    centres @ axes.columns,
                    direction=-1,
                    weights=root_weights**2,
                ),
                Scores("env", habitat.columns.labels, variables, direction=1),
            ),
            tested=(Relation(response, habitat.weighted.table, constant, groups=()),),
            niche_parameters=_niche_parameters(species_profiles, sites, centres),
            **prepared.identity(),
        )


def _niche_parameters(species_profiles: Table, sites: Array, centres: Array) -> Array:
    """Return each species' inertia, marginality, tolerance and residual tolerance (species, 4).

    The inertia is the mean squared distance of a species' sites from the average site, and the
    other three add up to it. `species_profiles` is (species, sites), `sites` is (sites, variables)
    and `centres` is (species, variables).
    """
    xp = namespace(sites)
    inertia = species_profiles.times(sum_squares(sites, 1)[:, None])[:, 0]
    marginality = sum_squares(centres, 1)
    # Tolerance is the variance along the line from the average site to the species' centre c.
    # With M the species' mean of x xᵀ over its sites, that is cᵀ M c / cᵀ c - cᵀ c. Taking M one
    # row at a time avoids an array (species, variables, variables).
    quadratic_form = sum(
        centres[:, j] * xp.vecdot(species_profiles.times(sites * sites[:, j : j + 1]), centres)
        for j in range(sites.shape[1])
    )
    # `power(x, 1)` gives 0 where rounding has made a variance negative.
    tolerance = power(quadratic_form * power(marginality, -1) - marginality, 1)
    residual_tolerance = power(inertia - marginality - tolerance, 1)
    return xp.stack([inertia, marginality, tolerance, residual_tolerance], axis=1)
