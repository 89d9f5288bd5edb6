"""The singular value decomposition behind every method, with or without constraints."""

from ordination_xp.core.arrays import (
    identity,
    negligible,
    positions,
    power,
    require_memory,
    sum_squares,
)
from ordination_xp.core.table import CrossTable, Dense, Operator, Table
from ordination_xp.core.truncated import gram_blocks, is_worth_truncating, leading_triplets
from ordination_xp_backends import (
    Array,
    Record,
    attach_to_svd,
    backend_of,
    compiled,
    is_traced,
    namespace,
)

_CELLS_AT_A_TIME = 1 << 21


class Axes(Record):
    """Singular values, with their orthonormal vectors as columns. An absent axis is all zero."""

    rows: Array
    values: Array
    columns: Array

    @property
    def T(self) -> "Axes":
        """The axes of the transposed table."""
        return Axes(self.columns, self.values, self.rows)

    def first(self, count: int) -> "Axes":
        """Keep the leading axes."""
        count = min(count, self.values.shape[0])
        return Axes(self.rows[:, :count], self.values[:count], self.columns[:, :count])


def signs(vectors: Array) -> Array:
    """Return for each column the sign of its largest element; of near ties, the first counts."""
    xp = namespace(vectors)
    sizes = xp.abs(vectors)
    candidates = sizes >= (1 - 1e-3) * xp.max(sizes, axis=0)
    rows = positions(vectors.shape[0], vectors)[:, None]
    first = xp.min(xp.where(candidates, rows, vectors.shape[0]), axis=0)
    largest = xp.sum(xp.where(rows == first, vectors, 0.0), axis=0)
    return xp.astype(largest > 0, vectors.dtype) - xp.astype(largest < 0, vectors.dtype)


@compiled
def tidy(rows: Array, values: Array, columns: Array, scale: Array) -> Axes:
    """Zero the axes that are rounding error, and orient the others by their column vectors."""
    xp = namespace(values)
    values = power(values, 1, floor=negligible(values) * xp.maximum(xp.max(values), scale))
    orientation = signs(columns) * power(values, 0)
    return Axes(rows * orientation, values, columns * orientation)


def decompose(
    table: Table,
    row_basis: Array | None = None,
    column_basis: Array | None = None,
    n_axes: int | None = None,
) -> Axes:
    """Decompose a table after projecting its rows, its columns, both or neither on a basis.

    With both this is Eqs. 15 and 16 of ter Braak, Šmilauer & Dray (2018). Without a basis, a
    large table yields only `n_axes` axes; all other cases yield every axis.
    """
    if row_basis is not None or column_basis is not None:
        return _projected(table, row_basis, column_basis)
    if n_axes and is_worth_truncating(table, min(table.shape), n_axes):
        return tidy(*leading_triplets(table, n_axes, table.left), table.rounding_scale())
    n_rows, n_columns = table.shape
    require_memory(
        5 * n_rows * n_columns + 5 * min(table.shape) ** 2,
        table.left,
        f"Computing all axes of a table of {n_rows:,} × {n_columns:,}",
        "Ask for the first few, as in `n_axes=5`.",
    )
    return _sparse(table) if table.is_sparse else _projected(table, None, None)


@compiled
def _projected(table: Table, row_basis: Array | None, column_basis: Array | None) -> Axes:
    if row_basis is not None:
        reduced = table.premultiply(row_basis.mT)
        reduced = reduced if column_basis is None else reduced @ column_basis
    else:
        reduced = table.dense() if column_basis is None else table.times(column_basis)
    rows, values, columns = backend_of(reduced).svd(reduced)
    return tidy(
        rows if row_basis is None else row_basis @ rows,
        values,
        columns.mT if column_basis is None else column_basis @ columns.mT,
        table.rounding_scale(),
    )


def _sparse(table: Table) -> Axes:
    """Find all axes of a sparse table from the cross-products of its short side."""
    xp, is_wide = namespace(table.left), table.shape[0] <= table.shape[1]
    wide = table if is_wide else table.T
    gram = xp.concat(list(gram_blocks(wide, table.left)), axis=0)
    short = xp.flip(backend_of(gram).eigh(gram)[1], axis=1)
    long = wide.premultiply(short.mT).mT
    values = power(sum_squares(long, 0), 0.5)
    long = long * power(values, -1)
    rows, columns = (short, long) if is_wide else (long, short)
    return tidy(rows, values, columns, table.rounding_scale())


def row_space(table: Operator, template: Array) -> Array:
    """Return orthonormal rows, as many as a wide table has, that span the table's rows.

    Whatever depends on the table only through `table @ table.T` keeps its first derivative when
    this basis is held constant, and the basis itself has none where the table lacks full rank.
    """
    backend = backend_of(template)
    rows = table.premultiply(identity(table.shape[0], template))
    return backend.orthonormal_factor(backend.constant(rows).mT).mT


def gram_of(table: Table) -> Array:
    """Return `table @ table.T`, forming only some of the columns at a time."""
    (n, count), gram = table.shape, 0
    step = max(256, _CELLS_AT_A_TIME // n)
    for start in range(0, count, step):
        part = slice(start, min(start + step, count))
        if table.is_sparse:
            block = table.T.take(positions(count, table.left)[part]).T.dense()
        else:
            scale, right = table.column_scale[part], table.right[part, :]
            block = table.replace(
                values=table.values[:, part], column_scale=scale, right=right
            ).dense()
        gram = gram + block @ block.mT
    return gram


def shrink(table: Table) -> Dense | Table:
    """Return a table with the same `table @ table.T`, whose products cost as little as can be.

    A wide table becomes square and lower triangular. A sparse one stays, unless that square is
    small beside it.
    """
    n_rows, n_columns = table.shape
    if not table.is_sparse:
        return Dense(_triangular(table) if n_columns > n_rows else table.dense())
    if n_rows > min(n_columns, 2048):
        return table
    backend = backend_of(table.left)
    values, vectors = backend.eigh(gram_of(table))
    return Dense(backend.triangular_factor((vectors * power(values, 0.5)).mT).mT)


@compiled
def _triangular(table: Table) -> Array:
    return backend_of(table.left).triangular_factor(table.dense().mT).mT


def decompose_cross(first: Table, second: Table, n_axes: int | None) -> tuple[Axes, Array]:
    """Decompose `first.T @ second` without forming it; also return its sum of squares."""
    cross, template = CrossTable(first, second), first.left
    size = min(first.shape[0], *cross.shape)
    if n_axes and is_worth_truncating(cross, size, n_axes):
        axes = tidy(*leading_triplets(cross, n_axes, template), _zero(template))
        return axes, cross_squares(cross)
    require_memory(
        5 * size * (first.shape[0] + sum(cross.shape)),
        template,
        f"Computing all {size:,} axes of two tables",
        "Ask for the first few, as in `n_axes=5`.",
    )
    axes, squares = _whole_cross(first, second)
    if is_traced(first, second) and min(cross.shape) > first.shape[0]:
        # The bases of the rows were held constant, which keeps only the first derivative.
        products = (lambda v: cross.T.premultiply(v.mT).mT), (lambda u: cross.premultiply(u.mT).mT)
        triplets = attach_to_svd(
            backend_of(template), *products, (axes.rows, axes.values, axes.columns)
        )
        return tidy(*triplets, _zero(template)), cross_squares(cross)
    return axes, squares


def _zero(template: Array) -> Array:
    return sum_squares(template[:0, ...])


def cross_squares(cross: CrossTable) -> Array:
    """Sum the squares of a product a few rows at a time, along its shortest dimension."""
    xp, template = namespace(cross.first.left), cross.first.left
    if cross.first.shape[0] < min(cross.shape):
        pairs = zip(
            gram_blocks(cross.first, template), gram_blocks(cross.second, template), strict=True
        )
        return sum(xp.sum(first * second) for first, second in pairs)
    wide = cross if cross.shape[0] <= cross.shape[1] else cross.T
    return sum(sum_squares(block) for block in gram_blocks(wide, template, square=False))


@compiled
def _whole_cross(first: Table, second: Table) -> tuple[Axes, Array]:
    if min(first.shape[1], second.shape[1]) <= first.shape[0]:
        is_first = first.shape[1] <= second.shape[1]
        wide = CrossTable(first, second) if is_first else CrossTable(second, first)
        cross = wide.premultiply(identity(wide.shape[0], first.left))
        rows, values, columns = backend_of(cross).svd(cross if is_first else cross.mT)
        return tidy(rows, values, columns.mT, _zero(values)), sum_squares(cross)
    thin_first, thin_second = (
        table.times(row_space(table, table.left).mT) for table in (first, second)
    )
    cross = thin_first.mT @ thin_second
    left, values, right = backend_of(cross).svd(cross)
    # The transition formulae give the long vectors from site scores, with exact derivatives.
    inverse = power(values, -1, floor=negligible(values) * values[0])
    rows = first.T.times(thin_second @ right.mT) * inverse
    columns = second.T.times(thin_first @ left) * inverse
    return tidy(rows, values, columns, _zero(values)), sum_squares(cross)
