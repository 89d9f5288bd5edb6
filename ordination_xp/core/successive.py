"""CO-CA axes found one after another, each under constraints that the earlier ones set."""

from ordination_xp.core.arrays import (
    epsilon,
    indicator,
    negligible,
    positive_part,
    power,
    propagate_nan,
    rows_without,
    sum_squares,
    unit_rows,
    zeros_or_nan,
)
from ordination_xp.core.decomposition import signs
from ordination_xp.core.simpls import Components, Cross
from ordination_xp.core.table import Operator
from ordination_xp_backends import Array, Record, namespace, static


class Deflated(Record):
    """A table, or a batch of them, whose rows have the directions in `used` projected out.

    With the orthonormal rows U (batch, k, columns) of `used`, this is `table @ (I - Uᵀ U)`.
    """

    table: Operator
    used: Array
    is_transposed: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.table.T.shape if self.is_transposed else self.table.shape

    @property
    def T(self) -> "Deflated":
        """The transposed table."""
        return Deflated(self.table, self.used, not self.is_transposed)

    def premultiply(self, rows: Array) -> Array:
        """Return `rows @ table`."""
        if self.is_transposed:
            return self.table.T.premultiply(rows_without(rows, self.used))
        return rows_without(self.table.premultiply(rows), self.used)


def _append_orthonormal(used: Array, row: Array) -> Array:
    """Append a row to orthonormal ones by Gram-Schmidt; it becomes zero if they span it."""
    # The second projection removes what rounding left after the first.
    row = rows_without(rows_without(row, used), used)
    row = row * power(sum_squares(row, -1), -0.5, floor=epsilon(row) ** 1.2)[..., None]
    return namespace(row).concat([used, row], axis=1)


def successive_axes(
    tables: tuple[Operator, Operator],
    roots: Array,
    n_axes: int,
    degree: int,
    iterations: Array | None,
) -> Components:
    """Find the axes of symmetric CO-CA one by one, detrended by polynomials.

    In each table, an axis's site scores are uncorrelated with the powers of the earlier axes' site
    scores, up to `degree`. With `degree` 0 the species scores are orthogonal instead, as in plain
    symmetric CO-CA. `tables` are the predictor and the response. `roots` (batch, 1, sites) is
    √weight for the training sites, and 0 for the others. `iterations` is as in `simpls`.
    """
    xp = namespace(roots)
    predictor, response = tables
    training = indicator(roots)
    # For each table, the directions to which further species scores must be orthogonal. A row of
    # zeros (batch, 1, species) constrains nothing.
    used = [zeros_or_nan(table.premultiply(roots)) for table in tables]
    # Before centring, a table of profiles has an eigenvalue of 1, which sets the rounding error.
    largest = propagate_nan(1, roots[:, 0, 0])
    found = []
    for axis in range(n_axes):
        deflated = Deflated(response, used[1])
        value, weights = Cross(predictor, deflated, training, used[0]).leading(iterations, largest)
        largest = xp.maximum(largest, value)
        value = positive_part(value, floor=negligible(value) ** 2 * largest)

        # Give the site scores length 1 over the training sites, or 0 if no axis is left.
        squares = sum_squares(predictor.T.premultiply(weights) * training, -1)
        weights = weights * power(squares * indicator(value)[:, None], -0.5)[..., None]
        scores = predictor.T.premultiply(weights)
        loadings = deflated.premultiply(scores * training)
        sign = signs(loadings[:, 0, :].mT)[:, None, None]
        vectors = weights, scores, loadings, predictor.premultiply(scores * training)
        found.append((value[:, None], *(sign * vector for vector in vectors)))

        for i, (table, species) in enumerate(zip(tables, (weights, loadings), strict=True)):
            if degree == 0:
                used[i] = _append_orthonormal(used[i], unit_rows(species))
                continue
            # Site scores X ρ are orthogonal to a vector f exactly if ρ is orthogonal to Xᵀ f.
            sites = unit_rows(table.T.premultiply(species) * training) * power(roots, -1)
            lowest = 0 if axis == 0 else 1  # the constant needs to be added only once
            for exponent in range(lowest, degree + 1):
                direction = table.premultiply(unit_rows(roots * sites**exponent))
                used[i] = _append_orthonormal(used[i], direction)
    return Components(*(xp.concat(field, axis=1) for field in zip(*found, strict=True)))
