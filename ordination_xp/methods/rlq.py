"""RLQ analysis (Dolédec, Chessel, ter Braak & Champely 1996)."""

from typing import Any, Unpack

from ordination_xp.core.arrays import power, sum_squares, take_columns
from ordination_xp.core.decomposition import decompose
from ordination_xp.core.projection import constrain, remove
from ordination_xp.core.relation import Relation
from ordination_xp.core.solution import Inertia
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import chi_square_residuals
from ordination_xp.decorators import public
from ordination_xp.fits.coupled import RlqFit, Scores
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.rank import trim
from ordination_xp.keywords import CovariateOptions
from ordination_xp.methods.dc_ca import require_both_sides
from ordination_xp.methods.hill_smith import mixed_diagram
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.predictors import Model
from ordination_xp.tables.preparation import Margin, with_traits
from ordination_xp_backends import Array

declare_method("rlq", info=MethodInfo(source="Dolédec et al. 1996", inertia_noun="co-inertia"))


@public
def rlq(
    community: Any,
    env: Any,
    traits: Any,
    *,
    n_axes: int | None = None,
    **options: Unpack[CovariateOptions],
) -> RlqFit:
    """Relate traits to the environment by RLQ analysis.

    The letters stand for the environment (R), the community that links the two (L) and the traits
    (Q). RLQ finds the combinations of traits and of variables with the highest fourth-corner
    covariance.

    R and Q each get a Hill–Smith analysis with the community's weights. Unlike `dc_ca`, RLQ ignores
    the correlations within each table. Covariates are first removed from the variables of their
    side (Wesuls et al. 2012).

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
    env_covariates : DataFrame or array of shape (sites, covariates), or list of str, optional
        Variables of the sites whose effect is removed first, as a table or as columns of `env`.
    trait_covariates : DataFrame or array of shape (species, covariates), or list of str, optional
        Traits whose effect is removed first, as a table or as columns of `traits`.

    Returns
    -------
    RlqFit
        The axes, with scores for the sites, the species, the variables and the traits, and their
        fourth-corner correlations as `axis_correlations`.

    References
    ----------
    .. [1] Dolédec, Chessel, ter Braak & Champely (1996).
    .. [2] Wesuls, Oldeland & Dray (2012).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> aravo = ox.datasets.aravo()
    >>> ox.rlq(aravo.community, aravo.env, aravo.traits, n_axes=1).eigenvalues.round(3)
    array([1.368])
    """
    prepared = with_traits({"community": community}, env, traits, options)
    require_both_sides(prepared)
    with prepared.placement.scope():
        link = chi_square_residuals(prepared.tables[0])
        by_site, by_species = (
            _Variables(margin, weights)
            for margin, weights in (
                (prepared.sites, link.row_weights),
                (prepared.species[0], link.column_weights),
            )
        )
        env, traits = by_site.values, by_species.values
        means, centroids = link.table.times(traits), link.table.T.times(env)
        cross = env.mT @ means
        axes = trim(decompose(Table.of(cross)), n_axes)
        sites, species = env @ axes.rows, traits @ axes.columns

        def scores(kind: str, margin: Margin, vectors: Array, weights: Array) -> Scores:
            values = vectors * power(weights, -0.5)[:, None]
            return Scores(kind, margin.labels, values, int(kind in ("env", "traits")), weights)

        return RlqFit(
            "rlq",
            "RLQ analysis",
            inertia=Inertia.undivided(sum_squares(cross)),
            singular_values=axes.values,
            tables=(
                scores("sites", prepared.sites, sites, link.row_weights),
                scores("species", prepared.species[0], species, link.column_weights),
                scores("env", by_site.columns, axes.rows, by_site.weights),
                scores("traits", by_species.columns, axes.columns, by_species.weights),
            ),
            tested=(by_site.relation(means), by_species.relation(centroids)),
            axis_correlations=axes.values
            * power(sum_squares(sites, 0) * sum_squares(species, 0), -0.5),
            trait_model=prepared.species[0].model,
            **prepared.identity(),
        )


class _Variables:
    """One side's Hill–Smith table, less its covariates."""

    def __init__(self, margin: Margin, weights: Array) -> None:
        model, shown = margin.model, margin.model.shown()
        weighted = mixed_diagram(margin, weights, labelled=True).weighted
        self.known = constrain(
            weights, margin.variables, model.columns(covariates=True)
        ).covariate_basis
        self.values = remove(take_columns(weighted.table.dense(), shown), self.known)
        self.weights = take_columns(weighted.column_weights[None, :], shown)[0, :]
        self.columns = Margin(Labels.of(model.named(shown), len(shown)), Model(), None)
        self.groups = tuple(
            start + (0 if block.is_factor else offset)
            for block, start in model.located()
            for offset in range(len(block.names))
        )

    def relation(self, response: Array) -> Relation:
        """Sum what each variable explains in a regression of its own, as RLQ's inertia does."""
        return Relation(Table.of(response), self.values, self.known, self.groups)
