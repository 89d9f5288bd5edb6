"""A decomposed duality diagram, and the scores and diagnostics that follow from it.

Everything is written for the rows. The same for the columns is the same call on `solution.T`.
Equation numbers are those of ter Braak, Šmilauer & Dray (2018).
"""

from ordination_xp.core.arrays import power, sum_squares, take_columns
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
        return Inertia(total, 0 * total, 0 * total, total)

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
    # The added factors are an orthonormal basis and what it explains, in either order.
    known = table.left.shape[1]
    conditional = sum_squares(partial.left[:, known:], 0) * sum_squares(partial.right[:, known:], 0)
    conditional = namespace(total).sum(conditional)
    constrained, env, traits = 0 * total, None, None
    if rows.basis is not None:
        niche_centroids = partial.premultiply(rows.basis.mT)
        constrained = sum_squares(niche_centroids)
        if columns.basis is not None:
            # Alone means without the other side's covariates too.
            env = sum_squares(table.premultiply(rows.basis.mT))
            traits = sum_squares(table.times(columns.basis))
            constrained = sum_squares(niche_centroids @ columns.basis)
    elif columns.basis is not None:
        constrained = sum_squares(partial.times(columns.basis))
    residual = power(total - conditional - constrained, 1)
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
        """What the rows' predictors have to explain: with traits, the means of those alone."""
        basis = self.columns.basis
        return self.partial if basis is None else Table.of(self.partial.times(basis))

    @property
    def residuals(self) -> Table:
        """What is left after the covariates and the constraints."""
        rows, columns, table = self.rows.basis, self.columns.basis, self.partial
        if rows is None:
            return table if columns is None else table.T.without(columns).T
        if columns is None:
            return table.without(rows)
        return table.minus(rows, columns @ (table.premultiply(rows.mT) @ columns).mT)

    @compiled
    def linear_combinations(self, alpha: float) -> Array:
        """Return the LC scores (Eq. 14)."""
        return self.rows.unweighted(self.axes.rows) * power(self.axes.values, alpha)

    @compiled
    def weighted_averages(self, alpha: float) -> Array:
        """Return the WA scores (Eq. 12)."""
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
        return self.group_means(power(signs + 1, 0), alpha)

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
        known = self.rows.covariate_basis.shape[1]
        return self.rows.coefficients[known:, known:] @ self._rotation(alpha)

    @compiled
    def t_ratios(self) -> Array:
        """Return the t-ratios in the regression of the WA scores on the predictors (Eq. 13)."""
        known = self.rows.covariate_basis.shape[1]
        unexplained = sum_squares(self.partial.times(self.axes.columns), 0) - self.axes.values**2
        variance = unexplained * power(self.rows.residual_df, -1)
        inflation = sum_squares(self.rows.coefficients[known:, :], 1)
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
        """Return the unweighted table as the first axes show it; None means as the model does."""
        if n_axes is None and self.rows.basis is not None:
            # By projection, whose derivative holds at equal eigenvalues too.
            left, right = self.rows.basis, self.partial.premultiply(self.rows.basis.mT).mT
            if self.columns.basis is not None:
                right = self.columns.basis @ (self.columns.basis.mT @ right)
        else:
            axes = self.axes if n_axes is None else self.axes.first(n_axes)
            left, right = axes.rows * axes.values, axes.columns
        return self.rows.unweighted(left) @ self.columns.unweighted(right).mT

    @compiled
    def new_linear_combinations(self, variables: Array, alpha: float) -> Array:
        """Return the LC scores of new rows, from their variables."""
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
        """Return, for a table of abundances, each row's weighted means of column variables."""
        overall = self.columns.weights @ variables
        deviations = self.table.times(self.columns.weighted(variables - overall))
        return overall + self.rows.unweighted(deviations)

    def _rotation(self, alpha: float) -> Array:
        return (self.axes.rows.mT @ self.rows.basis).mT * power(self.axes.values, alpha)
