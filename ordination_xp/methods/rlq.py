"""RLQ analysis (Dolédec, Chessel, ter Braak & Champely 1996)."""

from typing import Any, Unpack

from ordination_xp.core.arrays import power, sum_squares
from ordination_xp.core.decomposition import decompose
from ordination_xp.core.relation import Relation
from ordination_xp.core.solution import Inertia
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import chi_square_residuals
from ordination_xp.fits.coupled import RlqFit, Scores
from ordination_xp.fits.rank import trim
from ordination_xp.keywords import Modelling, public
from ordination_xp.methods.hill_smith import mixed_diagram
from ordination_xp.tables.survey import Margin, refuse_covariates, with_traits
from ordination_xp_backends import Array


@public
def rlq(
    community: Any,
    env: Any,
    traits: Any,
    *,
    n_axes: int | None = None,
    **options: Unpack[Modelling],
) -> RlqFit:
    """Find the combinations of traits and of variables with the highest fourth-corner covariance.

    Both tables get a Hill–Smith analysis with the community's weights. Unlike `dc_ca`, whose
    arguments it shares, RLQ ignores the correlations within each table, and takes no covariates.

    Examples
    --------
    >>> aravo = ox.datasets.aravo()
    >>> ox.rlq(aravo.community, aravo.env, aravo.traits, n_axes=1).eigenvalues.round(3)
    array([1.368])
    """
    survey = with_traits({"community": community}, env, traits, options)
    for margin in (survey.sites, survey.species[0]):
        refuse_covariates(margin, "rlq")
    with survey.place.scope():
        link = chi_square_residuals(survey.tables[0])
        by_site = mixed_diagram(survey.sites, link.row_weights, survey.labelled)
        by_species = mixed_diagram(survey.species[0], link.column_weights, survey.labelled)
        env, traits = by_site.weighted.table.dense(), by_species.weighted.table.dense()
        means, centroids = link.table.times(traits), link.table.T.times(env)
        cross = env.mT @ means
        axes = trim(decompose(Table.of(cross)), n_axes)
        sites, species = env @ axes.rows, traits @ axes.columns

        def scores(kind: str, margin: Margin, vectors: Array, weights: Array) -> Scores:
            values = vectors * power(weights, -0.5)[:, None]
            return Scores(kind, margin.labels, values, int(kind in ("env", "traits")))

        return RlqFit(
            "rlq",
            "RLQ analysis",
            inertia=Inertia.undivided(sum_squares(cross)),
            singular_values=axes.values,
            tables=(
                scores("sites", survey.sites, sites, link.row_weights),
                scores("species", survey.species[0], species, link.column_weights),
                scores("env", by_site.columns, axes.rows, by_site.weighted.column_weights),
                scores(
                    "traits", by_species.columns, axes.columns, by_species.weighted.column_weights
                ),
            ),
            tested=(
                _relation(means, survey.sites, env, link.row_weights),
                _relation(centroids, survey.species[0], traits, link.column_weights),
            ),
            axis_correlations=axes.values
            * power(sum_squares(sites, 0) * sum_squares(species, 0), -0.5),
            trait_model=survey.species[0].model,
            **survey.identity(),
        )


def _relation(response: Array, margin: Margin, variables: Array, weights: Array) -> Relation:
    """RLQ's inertia is the sum of what each variable explains in a regression of its own."""
    groups = tuple(
        start + (0 if block.is_factor else offset)
        for block, start in margin.model.located()
        for offset in range(len(block.names))
    )
    return Relation(Table.of(response), variables, power(weights, 0.5)[:, None], groups)
