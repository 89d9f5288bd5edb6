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
        env_table = _HillSmithTable(prepared.sites, link.row_weights)
        trait_table = _HillSmithTable(prepared.species[0], link.column_weights)
        community_means = link.table.times(trait_table.values)  # (sites, traits)
        niche_centroids = link.table.T.times(env_table.values)  # (species, variables)

        # The axes are the singular vectors of the fourth-corner table Rᵀ L Q.
        fourth_corner = env_table.values.mT @ community_means
        axes = trim(decompose(Table.of(fourth_corner)), n_axes)
        sites = env_table.values @ axes.rows
        species = trait_table.values @ axes.columns
        # A singular value is the covariance of the sites' scores with the species' scores.
        variance_products = sum_squares(sites, 0) * sum_squares(species, 0)
        return RlqFit(
            "rlq",
            "RLQ analysis",
            inertia=Inertia.undivided(sum_squares(fourth_corner)),
            singular_values=axes.values,
            tables=(
                _scores("sites", prepared.sites, sites, link.row_weights),
                _scores("species", prepared.species[0], species, link.column_weights),
                _scores("env", env_table.columns, axes.rows, env_table.weights, direction=1),
                _scores(
                    "traits", trait_table.columns, axes.columns, trait_table.weights, direction=1
                ),
            ),
            tested=(env_table.relation(community_means), trait_table.relation(niche_centroids)),
            axis_correlations=axes.values * power(variance_products, -0.5),
            trait_model=prepared.species[0].model,
            **prepared.identity(),
        )


def _scores(
    kind: str, margin: Margin, vectors: Array, weights: Array, direction: int = 0
) -> Scores:
    """Turn vectors (rows, axes), whose rows are multiplied by √weight, into scores."""
    values = vectors * power(weights, -0.5)[:, None]
    return Scores(kind, margin.labels, values, direction, weights)


class _HillSmithTable:
    """The variables of the sites or of the species, scaled as in a Hill–Smith analysis.

    Attributes
    ----------
    values : array of shape (rows, predictors)
        The predictors times the roots of both weights, with the covariates removed.
    covariate_basis : array of shape (rows, 1 + covariates)
        An orthonormal basis of the constant and the covariates.
    weights : array of shape (predictors,)
        The weight of each column.
    columns : Margin
        The names of the columns.
    groups : tuple of int
        A number for each column, which is the same for all the levels of a factor.
    """

    def __init__(self, margin: Margin, weights: Array) -> None:
        model = margin.model
        predictors = model.shown()  # every level of a factor, the first included
        weighted = mixed_diagram(margin, weights, labelled=True).weighted
        side = constrain(weights, margin.variables, model.columns(covariates=True))
        self.covariate_basis = side.covariate_basis
        self.values = remove(take_columns(weighted.table.dense(), predictors), self.covariate_basis)
        self.weights = take_columns(weighted.column_weights[None, :], predictors)[0, :]
        self.columns = Margin(Labels.of(model.named(predictors), len(predictors)), Model(), None)
        groups: list[int] = []
        for block, start in model.blocks_with_starts():
            if block.is_factor:
                groups += [start] * len(block.names)
            else:
                groups += range(start, start + len(block.names))
        self.groups = tuple(groups)

    def relation(self, response: Array) -> Relation:
        """Return what a test of this side permutes, for a response (rows, other side's columns).

        Its statistic is RLQ's inertia: the sum of what each variable explains on its own.
        """
        return Relation(Table.of(response), self.values, self.covariate_basis, self.groups)
