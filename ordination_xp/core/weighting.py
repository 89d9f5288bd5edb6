"""From raw numbers to weighted, centred tables."""

from typing import Any

from ordination_xp.core.arrays import epsilon, indicator, ones, power
from ordination_xp.core.table import Table
from ordination_xp_backends import Array, Record, backend_of, compiled, namespace, static


class WeightedTable(Record):
    """A duality diagram in its symmetric form, √row_weights × table × √column_weights."""

    table: Table
    row_weights: Array
    column_weights: Array


@compiled
def margins(values: Any) -> tuple[Array, Array]:
    """Return the row and column totals of a dense or sparse table."""
    table = Table.of(values)
    return table.row_sums(), table.T.row_sums()


def profiles(abundances: Any) -> Table:
    """Divide each row by its total. Its product with scores gives weighted averages."""
    table = Table.of(abundances)
    return table.scaled(power(table.row_sums(), -1))


def block_profiles(values: Array, blocks: Array) -> tuple[Array, Array]:
    """Divide each block of each row by its total, as for the categories of a fuzzy variable.

    `blocks` (columns, blocks) is 1 where a column belongs to a block. Returns the profiles, and an
    array of their shape that is 0 where the block is empty and 1 elsewhere.
    """
    totals = (values @ blocks) @ blocks.mT
    return values * power(totals, -1), indicator(totals)


def shares(totals: Array) -> Array:
    """Scale totals to sum to 1."""
    return totals / namespace(totals).sum(totals)


@compiled
def chi_square_residuals(abundances: Any, equal_site_weights: bool = False) -> WeightedTable:
    """Return the table of CA, S = (P - r kᵀ) / √(r kᵀ), with the site and species weights r and k.

    P is the table of abundances over its total, and r and k are its margins. With
    `equal_site_weights`, each row is first divided by its own total. Empty rows get weight 0.
    """
    table = Table.of(abundances)
    totals = table.row_sums()
    site_weights = shares(indicator(totals) if equal_site_weights else totals)
    site_profiles = table.scaled(power(totals, -1))
    species_weights = site_profiles.premultiply(site_weights)
    # S = √r profile / √k - √r √kᵀ, a scaled table less a term of rank 1, so it can stay sparse.
    site_roots = power(site_weights, 0.5)
    species_roots = power(species_weights, 0.5)
    uncentred = site_profiles.scaled(site_roots, power(species_weights, -0.5))
    centred = uncentred.minus(site_roots[:, None], species_roots[:, None])
    return WeightedTable(centred, site_weights, species_weights)


@compiled
def weighted(table: Table, row_weights: Array, column_weights: Array) -> WeightedTable:
    """Multiply a table's rows and columns by the roots of their weights, and keep the weights."""
    symmetric = table.scaled(power(row_weights, 0.5), power(column_weights, 0.5))
    return WeightedTable(symmetric, row_weights, column_weights)


class Preprocessing(Record):
    """The transformation of raw rows into rows of the analysed table: `(row - centre) * factor`.

    Attributes
    ----------
    centre, factor : (columns,)
    totals : (rows,) or None
        The totals of the fitted rows. If there are any, each row is first divided by its total.
    blocks : (columns, blocks) or None
        If there are any, each block of a row is first divided by its total, and an empty block
        takes the values of the centre.
    row_effects : (rows,) or None
        What was subtracted from each row afterwards, in a table that is centred both ways.
    new_columns : {"centred", "standardised", "ratios"}
        What supplementary columns become; "ratios" are contingency ratios.
    """

    centre: Array
    factor: Array
    totals: Array | None = None
    blocks: Array | None = None
    row_effects: Array | None = None
    new_columns: str = static(default="centred")

    def apply(self, values: Any) -> Table:
        """Transform dense or sparse rows."""
        if self.blocks is not None:
            values, is_filled = block_profiles(values, self.blocks)
            values = values + (1 - is_filled) * self.centre
        table = Table.of(values) if self.totals is None else profiles(values)
        centred = table.minus(ones((table.shape[0], 1), self.centre), self.centre[:, None])
        return centred.scaled(columns=self.factor)

    def apply_to_columns(self, columns: Table, row_weights: Array) -> Table:
        """Transform supplementary columns, which are given transposed: (new columns, rows)."""
        if self.totals is not None:
            columns = columns.scaled(columns=power(self.totals, -1))
        means = columns.times(row_weights[:, None])
        centred = columns.minus(means, ones((columns.shape[1], 1), means))
        if self.new_columns == "ratios":
            return centred.scaled(power(means[:, 0], -1))
        if self.row_effects is not None:
            centred = centred.minus(ones(means.shape, means), self.row_effects[:, None])
        centred = centred.formed_if_dense()
        if self.new_columns == "centred":
            # A non-symmetric CA multiplies all its profiles by one number.
            return centred if self.totals is None else centred.scaled(self.factor[:1])
        variances = centred.scaled(columns=power(row_weights, 0.5)).T.column_squares()
        return centred.scaled(power(variances, -0.5))

    def undo(self, rows: Array) -> Array:
        """Take transformed rows back to raw ones, or to profiles where there are totals."""
        return rows * power(self.factor, -1) + self.centre


class Scale(Record):
    """Weighted means and standard deviations; the spread of a constant variable is 0."""

    centre: Array
    spread: Array

    def apply(self, variables: Array) -> Array:
        """Standardise variables; constant ones become 0."""
        return (variables - self.centre) * power(self.spread, -1)


@compiled
def standardise(variables: Array, weights: Array) -> tuple[Array, Scale]:
    """Give each column weighted mean 0 and variance 1, whatever its unit and offset."""
    xp = namespace(variables)
    backend = backend_of(variables)
    centre = weights @ variables
    # A second pass removes what rounding left of a large offset.
    remainder = weights @ (variables - centre)
    centred = variables - centre - remainder
    # Dividing by the largest value keeps the squares from overflowing or underflowing. A spread
    # within two rounding errors of that value means a constant variable.
    size = backend.constant(xp.max(xp.abs(variables), axis=0))
    variance = weights @ (centred * power(size, -1)) ** 2
    spread = power(variance, 0.5, floor=(2 * epsilon(variables)) ** 2) * size
    return centred * power(spread, -1), Scale(centre + remainder, spread)


@compiled
def correlations(first: Array, second: Array, weights: Array) -> Array:
    """Return the weighted correlation of each column of one table with each of another."""
    return (standardise(first, weights)[0].mT * weights) @ standardise(second, weights)[0]
