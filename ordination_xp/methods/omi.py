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
    """Find the gradients on which species lie furthest from the average site.

    All sites count the same, and may be empty, since they describe the habitat on offer.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
    env : frame or array (sites, variables)
        Standardised as in `hill_smith`.
    n_axes, missing, backend, device, dtype
        As in `cca`.

    Examples
    --------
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
