"""A decomposed duality diagram, and the scores and diagnostics that follow from it.

Everything is written for the rows. For the columns, make the same call on `solution.T`.

S is the weighted, centred table, S̃ is S without the covariates, U Δ Vᵀ are the axes, and r the row
weights. LC scores are linear combinations of the predictors, and WA scores are weighted averages of
the other side's scores. `alpha` is the scaling α: the power of Δ that the row scores carry. Scores
have a column for each axis. Equation numbers are those of ter Braak, Šmilauer & Dray (2018).
"""

from ordination_xp.core.arrays import (
    indicator,
    positive_part,
    power,
    sum_squares,
    take_columns,
    zeros_or_nan,
)
from ordination_xp.core.decomposition import Axes
from ordination_xp.core.projection import Side
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import correlations
from ordination_xp_backends import Array, Record, compiled, namespace


class Inertia(Record):
    """How the total inertia divides: total = conditional + constrained + residual.

    With constraints on both sides, `env` and `traits` are what each explains alone.
    """

    total: Array
    constrained: Array
    conditional: Array
    residual: Array
    env: Array | None = None
    traits: Array | None = None

    @staticmethod
    def undivided(total: Array) -> "Inertia":
        """Return the inertia of a method without constraints."""
        return Inertia(
            total, constrained=zeros_or_nan(total), conditional=zeros_or_nan(total), residual=total
        )

    def __getitem__(self, name: str) -> Array:
        return vars(self)[name]


def remove_covariates(table: Table, rows: Side, columns: Side) -> Table:
    """Return a centred table with the covariates of both sides removed."""
    if rows.covariate_columns:
        table = table.without(rows.covariate_basis[:, 1:])
    if columns.covariate_columns:
        table = table.T.without(columns.covariate_basis[:, 1:]).T
    return table


@compiled
def divide_inertia(table: Table, rows: Side, columns: Side) -> Inertia:
    """Divide a table's inertia among its covariates, its constraints and the rest."""
    total = table.total_squares()
    partial = remove_covariates(table, rows, columns)
    # Removing a covariate subtracts a term a bᵀ, kept as new columns of `left` and `right`. These
    # terms are orthogonal, so the inertia that they remove is the sum of ‖a‖² ‖b‖².
    first_added = table.left.shape[1]
    left_squares = sum_squares(partial.left[:, first_added:], 0)
    right_squares = sum_squares(partial.right[:, first_added:], 0)
    conditional = namespace(total).sum(left_squares * right_squares)

    constrained = zeros_or_nan(total)
    env = traits = None
    if rows.basis is not None:
        niche_centroids = partial.premultiply(rows.basis.mT)
        constrained = sum_squares(niche_centroids)
        if columns.basis is not None:
            # What one side explains alone ignores the other side, and so its covariates too.
            env = sum_squares(table.premultiply(rows.basis.mT))
            traits = sum_squares(table.times(columns.basis))
            constrained = sum_squares(niche_centroids @ columns.basis)
    elif columns.basis is not None:
        constrained = sum_squares(partial.times(columns.basis))
    residual = positive_part(total - conditional - constrained)  # rounding can make it negative
    return Inertia(total, constrained, conditional, residual, env, traits)


class Solution(Record):
    """A weighted, centred table S, the two sides, and the axes of S under their constraints."""

    table: Table
    rows: Side
    columns: Side
    axes: Axes

    @property
    def T(self) -> "Solution":
        """The same solution with rows and columns exchanged."""
        return Solution(self.table.T, self.columns, self.rows, self.axes.T)

    @property
    def partial(self) -> Table:
        """The table with the covariates of both sides removed."""
        return remove_covariates(self.table, self.rows, self.columns)

    @property
    def response(self) -> Table:
        """What the rows' predictors explain: S̃, or in dc-CA the community-weighted means S̃ Qₜ."""
        if self.columns.basis is None:
            return self.partial
        return Table.of(self.partial.times(self.columns.basis))

    @property
    def residuals(self) -> Table:
        """The table that is left after the covariates and the constraints."""
        table = self.partial
        row_basis = self.rows.basis
        column_basis = self.columns.basis
        if row_basis is None:
            if column_basis is None:
                return table
            return table.T.without(column_basis).T
        if column_basis is None:
            return table.without(row_basis)
        # With both bases, the fitted table is Qₑ (Qₑᵀ S̃ Qₜ) Qₜᵀ.
        reduced = table.premultiply(row_basis.mT) @ column_basis
        return table.minus(row_basis, column_basis @ reduced.mT)

    @compiled
    def linear_combinations(self, alpha: float) -> Array:
        """Return the LC scores, U Δ^α / √r (Eq. 14)."""
        return self.rows.unweighted(self.axes.rows) * power(self.axes.values, alpha)

    @compiled
    def weighted_averages(self, alpha: float) -> Array:
        """Return the WA scores, S̃ V Δ^(α - 1) / √r (Eq. 12)."""
        projected = self.partial.times(self.axes.columns)
        return self.rows.unweighted(projected) * power(self.axes.values, alpha - 1)

    @compiled
    def arrows(self, alpha: float) -> Array:
        """Return the biplot scores of the variables (Eq. 35); at α = 0, intra-set correlations."""
        variables = self.rows.root_weights * self.rows.variables
        return (variables.mT @ self.axes.rows) * power(self.axes.values, alpha)

    @compiled
    def centroids(self, levels: tuple[int, ...], alpha: float) -> Array:
        """Return the weighted mean LC score of the rows at each level of the factors."""
        # A standardised indicator is negative exactly where the level is absent.
        signs = namespace(self.rows.weights).sign(take_columns(self.rows.variables, levels))
        return self.group_means(indicator(signs + 1), alpha)

    @compiled
    def group_means(self, members: Array, alpha: float) -> Array:
        """Return the weighted mean LC score of each group, from indicators (rows, groups)."""
        weights = members * self.rows.weights[:, None]
        totals = namespace(weights).sum(weights, axis=0)
        return (weights * power(totals, -1)).mT @ self.linear_combinations(alpha)

    @compiled
    def inter_set_correlations(self) -> Array:
        """Return the weighted correlations of the variables with the WA scores."""
        return correlations(self.rows.variables, self.weighted_averages(1), self.rows.weights)

    @compiled
    def cross_correlations(self) -> Array:
        """Return the fourth-corner correlations of the variables with the columns' LC scores."""
        return self.rows.partial_variables().mT @ self.table.times(self.axes.columns)

    @compiled
    def fourth_corner(self) -> Array:
        """Return the fourth-corner correlations of row variables with column ones (Eq. 22)."""
        niche_centroids = self.table.premultiply(self.rows.partial_variables().mT)
        return niche_centroids @ self.columns.partial_variables()

    @compiled
    def score_correlations(self) -> Array:
        """Return, for each axis, the weighted correlation of the WA scores with the LC scores."""
        spread = sum_squares(self.partial.times(self.axes.columns), 0)
        return self.axes.values * power(spread, -0.5)

    @compiled
    def canonical_weights(self, alpha: float) -> Array:
        """Return the coefficients of the standardised predictors in the LC scores (Eq. 17)."""
        first_predictor = self.rows.covariate_basis.shape[1]
        return self.rows.coefficients[first_predictor:, first_predictor:] @ self._rotation(alpha)

    @compiled
    def t_ratios(self) -> Array:
        """Return the t-ratios in the regression of the WA scores on the predictors (Eq. 13)."""
        first_predictor = self.rows.covariate_basis.shape[1]
        unexplained = sum_squares(self.partial.times(self.axes.columns), 0) - self.axes.values**2
        variance = unexplained * power(self.rows.residual_df, -1)
        # The coefficients are R⁻¹ of X = Q R, so these are the diagonal of (Xᵀ X)⁻¹ = R⁻¹ R⁻ᵀ.
        inflation = sum_squares(self.rows.coefficients[first_predictor:, :], 1)
        return self.canonical_weights(1) * power(inflation[:, None] * variance, -0.5)

    @compiled
    def inflation_factors(self) -> Array:
        """Return the VIFs of the covariates, then of the predictors; infinite if aliased."""
        inflation = sum_squares(self.rows.coefficients[1:, :], 1)
        return namespace(inflation).where(inflation > 0, inflation, float("inf"))

    @compiled
    def contributions(self) -> Array:
        """Return each row's share of each axis; every column sums to 1."""
        return self.rows.unweighted(self.axes.rows) * self.rows.weighted(self.axes.rows)

    @compiled
    def squared_cosines(self) -> Array:
        """Return the share of each row's own inertia that each axis shows."""
        table = self.partial
        if self.rows.metric is not None:
            table = Table.of(self.rows.unweighted(table.dense()))
        return table.times(self.axes.columns) ** 2 * power(table.T.column_squares(), -1)[:, None]

    @compiled
    def approximation(self, n_axes: int | None) -> Array:
        """Return the unweighted table that the first axes fit; with None, that the model fits."""
        if n_axes is None and self.rows.basis is not None:
            # By projection, whose derivative holds at equal eigenvalues too.
            left = self.rows.basis
            right = self.partial.premultiply(self.rows.basis.mT).mT
            if self.columns.basis is not None:
                right = self.columns.basis @ (self.columns.basis.mT @ right)
        else:
            axes = self.axes if n_axes is None else self.axes.first(n_axes)
            left = axes.rows * axes.values
            right = axes.columns
        return self.rows.unweighted(left) @ self.columns.unweighted(right).mT

    @compiled
    def new_linear_combinations(self, variables: Array, alpha: float) -> Array:
        """Return the LC scores of new rows, from their raw variables (new rows, variables)."""
        return self.rows.new_bases(variables)[1] @ self._rotation(alpha)

    @compiled
    def new_weighted_averages(self, rows: Table, variables: Array | None, alpha: float) -> Array:
        """Return the WA scores of new rows of the unweighted table, less their covariates' part."""
        scores = rows.times(self.columns.weighted(self.axes.columns))
        if variables is not None:
            explained = self.rows.covariate_basis.mT @ self.table.times(self.axes.columns)
            scores = scores - self.rows.new_bases(variables)[0][:, 1:] @ explained[1:, :]
        return scores * power(self.axes.values, alpha - 1)

    @compiled
    def means_of(self, variables: Array) -> Array:
        """Return each row's abundance-weighted means of variables (columns, k), such as traits."""
        overall = self.columns.weights @ variables
        deviations = self.table.times(self.columns.weighted(variables - overall))
        return overall + self.rows.unweighted(deviations)

    def _rotation(self, alpha: float) -> Array:
        """Return A Δ^α, where U = Qₑ A gives the axes in terms of the predictors' basis Qₑ."""
        return (self.axes.rows.mT @ self.rows.basis).mT * power(self.axes.values, alpha)
