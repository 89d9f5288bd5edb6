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
        (abundances,), xp = prepared.tables, prepared.placement.backend.xp
        weights = prepared.placement.floats(np.full(abundances.shape[0], 1 / abundances.shape[0]))
        habitat = mixed_diagram(prepared.sites, weights, prepared.labelled)
        sites = habitat.weighted.table.dense() * power(weights, -0.5)[:, None]
        use = profiles(abundances.T)
        root_weights = power(shares(margins(abundances)[1]), 0.5)
        centres = use.times(sites)
        table = Table.of(centres).scaled(root_weights)
        axes = trim(decompose(table), n_axes)

        inertia = use.times(sum_squares(sites, 1)[:, None])[:, 0]
        marginality = sum_squares(centres, 1)
        # Tolerance is the variance along the line from the average site to the species' centre.
        along = sum(
            centres[:, j] * xp.vecdot(use.times(sites * sites[:, j : j + 1]), centres)
            for j in range(sites.shape[1])
        )
        tolerance = power(along * power(marginality, -1) - marginality, 1)
        parts = [inertia, marginality, tolerance, power(inertia - marginality - tolerance, 1)]
        variables = axes.columns * power(habitat.weighted.column_weights, -0.5)[:, None]
        response = use.scaled(root_weights, power(weights, -0.5)).T
        return OmiFit(
            "omi",
            "Outlying mean index analysis",
            inertia=Inertia.undivided(table.total_squares()),
            singular_values=axes.values,
            tables=(
                Scores("sites", prepared.sites.labels, sites @ axes.columns, -1),
                Scores(
                    "species",
                    prepared.species[0].labels,
                    centres @ axes.columns,
                    -1,
                    root_weights**2,
                ),
                Scores("env", habitat.columns.labels, variables, 1),
            ),
            tested=(
                Relation(response, habitat.weighted.table, power(weights, 0.5)[:, None], groups=()),
            ),
            niche_parameters=xp.stack(parts, axis=1),
            **prepared.identity(),
        )
