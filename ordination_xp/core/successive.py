"""CO-CA axes found one after another, each under constraints that the earlier ones set."""

from ordination_xp.core.arrays import (
    epsilon,
    negligible,
    power,
    rows_without,
    sum_squares,
    unit_rows,
)
from ordination_xp.core.decomposition import signs
from ordination_xp.core.simpls import Components, Cross
from ordination_xp.core.table import Operator
from ordination_xp_backends import Array, Record, namespace, static


class Deflated(Record):
    """A table, or a batch of them, less some orthonormal combinations (batch, k, columns)."""

    table: Operator
    used: Array
    is_transposed: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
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


def _with(used: Array, row: Array) -> Array:
    """Add a row to orthonormal ones; it becomes zero if it is among them."""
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
    """Find axes whose site scores, in each table, are free of that table's earlier ones' powers.

    `roots` (batch, 1, sites) are the root weights of the training sites, and 0 for the others.
    With `degree` 0 the species scores are orthogonal instead, as in plain symmetric CO-CA.
    """
    xp, (predictor, response), training = namespace(roots), tables, power(roots, 0)
    used = [0 * table.premultiply(roots) for table in tables]
    largest, found = 1 + 0 * roots[:, 0, 0], []
    for axis in range(n_axes):
        free = Deflated(response, used[1])
        value, weights = Cross(predictor, free, training, used[0]).leading(iterations, largest)
        largest = xp.maximum(largest, value)
        value = power(value, 1, floor=negligible(value) ** 2 * largest)
        length = (
            sum_squares(predictor.T.premultiply(weights) * training, -1) * power(value, 0)[:, None]
        )
        weights = weights * power(length, -0.5)[..., None]
        scores = predictor.T.premultiply(weights)
        loadings = free.premultiply(scores * training)
        sign = signs(loadings[:, 0, :].mT)[:, None, None]
        parts = weights, scores, loadings, predictor.premultiply(scores * training)
        found.append((value[:, None], *(sign * part for part in parts)))
        for i, (table, species) in enumerate(zip(tables, (weights, loadings), strict=True)):
            if not degree:
                used[i] = _with(used[i], unit_rows(species))
                continue
            sites = unit_rows(table.T.premultiply(species) * training) * power(roots, -1)
            for exponent in range(int(axis > 0), degree + 1):
                used[i] = _with(used[i], table.premultiply(unit_rows(roots * sites**exponent)))
    return Components(*(xp.concat(parts, axis=1) for parts in zip(*found, strict=True)))
