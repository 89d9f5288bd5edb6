"""The singular value decomposition behind every method, with or without constraints."""

from ordination_xp.core.arrays import (
    identity,
    indicator,
    negligible,
    positions,
    positive_part,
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
    like,
    namespace,
)

# The size of the dense blocks in which a Gram matrix is accumulated: 16 MiB in float64.
_CELLS_AT_A_TIME = 1 << 21
# With fewer rows, or a larger share of filled cells, dense products give a Gram matrix sooner.
_FEWEST_ROWS_TO_PAIR = 2000
_FULLEST_TO_PAIR = 0.15
# A sparse table with more rows stays sparse: its dense square form would cost too much.
_MOST_ROWS_TO_SHRINK = 2048


class Axes(Record):
    """A singular value decomposition U Δ Vᵀ. An axis that the data lack is all zero.

    Attributes
    ----------
    rows : (rows, axes)
        U, with orthonormal columns.
    values : (axes,)
        The diagonal of Δ, descending. Their squares are the eigenvalues of the ordination.
    columns : (columns, axes)
        V, with orthonormal columns.
    """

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
    """Return the sign of the element of largest magnitude in each column of (n, axes)."""
    xp = namespace(vectors)
    sizes = xp.abs(vectors)
    # Of elements within 0.1 % of the largest, the first counts. Otherwise rounding error would
    # break ties, and an axis could point different ways on different backends.
    candidates = sizes >= (1 - 1e-3) * xp.max(sizes, axis=0)
    rows = positions(vectors.shape[0], vectors)[:, None]
    first = xp.min(xp.where(candidates, rows, vectors.shape[0]), axis=0)
    largest = xp.sum(xp.where(rows == first, vectors, 0.0), axis=0)
    return xp.astype(largest > 0, vectors.dtype) - xp.astype(largest < 0, vectors.dtype)


@compiled
def orient_and_trim(rows: Array, values: Array, columns: Array, scale: Array) -> Axes:
    """Set the axes that are rounding error to 0, and fix the arbitrary signs of the others.

    Rounding error is judged against the largest singular value or `scale`, whichever is larger.
    The largest element of each column vector becomes positive.
    """
    xp = namespace(values)
    values = positive_part(values, floor=negligible(values) * xp.maximum(xp.max(values), scale))
    orientation = signs(columns) * indicator(values)
    return Axes(rows * orientation, values, columns * orientation)


def decompose(
    table: Table,
    row_basis: Array | None = None,
    column_basis: Array | None = None,
    n_axes: int | None = None,
) -> Axes:
    """Return the SVD of a table after projecting its rows, columns, both or neither on a basis.

    The bases, (rows, p) and (columns, q), are orthonormal. No basis gives CA, one gives CCA, and
    both give dc-CA: Eqs. 15 and 16 of ter Braak, Šmilauer & Dray (2018). Without a basis, a
    large table yields only `n_axes` axes; all other cases yield every axis.
    """
    if row_basis is not None or column_basis is not None:
        return _projected(table, row_basis, column_basis)
    if n_axes and is_worth_truncating(table, min(table.shape), n_axes):
        return orient_and_trim(*leading_triplets(table, n_axes, table.left), table.rounding_scale())
    n_rows, n_columns = table.shape
    require_memory(
        # A generous count of the dense table, its singular vectors and LAPACK's workspace.
        5 * n_rows * n_columns + 5 * min(table.shape) ** 2,
        table.left,
        f"Computing all axes of a table of {n_rows:,} × {n_columns:,}",
        "Ask for the first few, as in `n_axes=5`.",
    )
    if table.is_sparse:
        return _decompose_sparse(table)
    return _projected(table, None, None)


@compiled
def _projected(table: Table, row_basis: Array | None, column_basis: Array | None) -> Axes:
    """Decompose Qₑᵀ S Qₜ = A Δ Bᵀ, and return U = Qₑ A, Δ and V = Qₜ B. None is the identity."""
    if row_basis is not None:
        reduced = table.premultiply(row_basis.mT)
        if column_basis is not None:
            reduced = reduced @ column_basis
    elif column_basis is not None:
        reduced = table.times(column_basis)
    else:
        reduced = table.dense()
    rows, values, transposed_columns = backend_of(reduced).svd(reduced)
    columns = transposed_columns.mT
    if row_basis is not None:
        rows = row_basis @ rows
    if column_basis is not None:
        columns = column_basis @ columns
    return orient_and_trim(rows, values, columns, table.rounding_scale())


def _decompose_sparse(table: Table) -> Axes:
    """Find all axes of a sparse table from the eigenvectors of the smaller of S Sᵀ and Sᵀ S."""
    xp = namespace(table.left)
    is_wide = table.shape[0] <= table.shape[1]
    wide = table if is_wide else table.T
    gram = xp.concat(list(gram_blocks(wide, table.left)), axis=0)
    short_vectors = xp.flip(backend_of(gram).eigh(gram)[1], axis=1)
    # Sᵀ U = V Δ. Its lengths give small singular values more precisely than the eigenvalues do.
    long_vectors = wide.premultiply(short_vectors.mT).mT
    values = power(sum_squares(long_vectors, 0), 0.5)
    long_vectors = long_vectors * power(values, -1)
    if is_wide:
        return orient_and_trim(short_vectors, values, long_vectors, table.rounding_scale())
    return orient_and_trim(long_vectors, values, short_vectors, table.rounding_scale())


def row_space(table: Operator, template: Array) -> Array:
    """Return orthonormal rows, as many as a wide table has, that span the table's rows.

    Whatever depends on the table only through `table @ table.T` keeps its first derivative when
    this basis is held constant, and the basis itself has none where the table lacks full rank.
    """
    backend = backend_of(template)
    rows = table.premultiply(identity(table.shape[0], template))
    return backend.orthonormal_factor(backend.constant(rows).mT).mT


def is_large_and_sparse(table: Table) -> bool:
    """Say whether the inner products of a table's rows are best summed over its filled cells."""
    backend = backend_of(table.values)
    n_rows, n_columns = table.shape
    if n_rows < _FEWEST_ROWS_TO_PAIR or not backend.pairs_filled_cells or table.row_scale.ndim > 1:
        return False
    filled = table.values.nnz if table.is_sparse else int(backend.xp.count_nonzero(table.values))
    return bool(filled <= _FULLEST_TO_PAIR * n_rows * n_columns)


def uncentred_gram(table: Table) -> tuple[Array, Array, Array]:
    """Return G (n, n), U and V (n, k) such that `table @ table.T` is G - U Vᵀ.

    For the table S - L Rᵀ, G is S Sᵀ, which is as sparse a sum as the values are. The rest is
    H Lᵀ + L Hᵀ, with H = S R - L Rᵀ R / 2.
    """
    backend = backend_of(table.values)
    scaled = table.values * table.row_scale[:, None] * table.column_scale
    budget = backend.memory_budget(backend.device_of(table.left))
    return backend.paired_sums(backend.xp.multiply, scaled, budget), *centring_of_gram(table)


def centring_of_gram(table: Table) -> tuple[Array, Array]:
    """Return the factors U and V of `uncentred_gram` alone."""
    xp, left = namespace(table.left), table.left
    half = table.times(table.right) + left @ (table.right.mT @ table.right) / 2
    return xp.concat([half, left], axis=1), xp.concat([left, half], axis=1)


def gram_of(table: Table) -> Array:
    """Return `table @ table.T`, forming only some of the columns at a time."""
    if is_large_and_sparse(table):
        products, first, second = uncentred_gram(table)
        return products - first @ second.mT if first.shape[1] else products
    n_rows, n_columns = table.shape
    width = max(256, _CELLS_AT_A_TIME // n_rows)  # narrower blocks would multiply slowly
    gram = 0
    for start in range(0, n_columns, width):
        chosen = slice(start, min(start + width, n_columns))
        if table.is_sparse:
            block = table.T.take(positions(n_columns, table.left)[chosen]).T.dense()
        else:
            block = table.replace(
                values=table.values[:, chosen],
                column_scale=table.column_scale[chosen],
                right=table.right[chosen, :],
            ).dense()
        gram = gram + block @ block.mT
    return gram


def reduce_to_square(table: Table) -> Dense | Table:
    """Return a table with the same `table @ table.T` and no more columns than rows, if that pays.

    Sums of squares depend on a response M only through M Mᵀ, so a wide M can be replaced by a
    square, lower triangular one. A sparse table that is tall or has many rows is returned as it is.
    """
    n_rows, n_columns = table.shape
    if not table.is_sparse:
        if n_columns > n_rows:
            return Dense(_triangular(table))
        return Dense(table.dense())
    if n_rows > min(n_columns, _MOST_ROWS_TO_SHRINK):
        return table
    # The Gram matrix is singular, so its root comes from eigenvectors and not from Cholesky.
    backend = backend_of(table.left)
    values, vectors = backend.eigh(gram_of(table))
    return Dense(backend.triangular_factor((vectors * power(values, 0.5)).mT).mT)


@compiled
def _triangular(table: Table) -> Array:
    """Return Rᵀ from the factorisation Mᵀ = Q R, for which Rᵀ R = M Mᵀ."""
    return backend_of(table.left).triangular_factor(table.dense().mT).mT


def decompose_cross(first: Table, second: Table, n_axes: int | None) -> tuple[Axes, Array]:
    """Return the SVD of `first.T @ second` and its sum of squares, as co-inertia and CO-CA need.

    The tables have the same rows. Their product is not formed if both are wide.
    """
    cross = CrossTable(first, second)
    template = first.left
    size = min(first.shape[0], *cross.shape)
    if n_axes and is_worth_truncating(cross, size, n_axes):
        return cross_axes(first, second, n_axes), cross_squares(cross)
    require_memory(
        5 * size * (first.shape[0] + sum(cross.shape)),
        template,
        f"Computing all {size:,} axes of two tables",
        "Ask for the first few, as in `n_axes=5`.",
    )
    axes, squares = _whole_cross(first, second)
    if is_traced(first, second) and min(cross.shape) > first.shape[0]:
        # The bases of the rows were held constant, which keeps only the first derivative.
        triplets = attach_to_svd(
            backend_of(template),
            times=lambda right: cross.T.premultiply(right.mT).mT,
            transposed_times=lambda left: cross.premultiply(left.mT).mT,
            triplets=(axes.rows, axes.values, axes.columns),
        )
        return orient_and_trim(*triplets, _zero(template)), cross_squares(cross)
    return axes, squares


def cross_axes(first: Table, second: Table, n_axes: int) -> Axes:
    """Return the axes of `decompose_cross` alone. For large tables, they cost far less."""
    cross = CrossTable(first, second)
    if is_worth_truncating(cross, min(first.shape[0], *cross.shape), n_axes):
        return orient_and_trim(*leading_triplets(cross, n_axes, first.left), _zero(first.left))
    return decompose_cross(first, second, n_axes)[0]


def _zero(template: Array) -> Array:
    """Return the scalar 0, with the dtype and device of another array."""
    return namespace(template).zeros((), **like(template))


def cross_squares(cross: CrossTable) -> Array:
    """Return the sum of squares of Xᵀ Y, forming only a few rows of any product at a time."""
    template = cross.first.left
    xp = namespace(template)
    if cross.first.shape[0] < min(cross.shape):
        # With few sites, use ‖Xᵀ Y‖² = trace(X Xᵀ Y Yᵀ), whose factors are sites × sites.
        pairs = zip(
            gram_blocks(cross.first, template), gram_blocks(cross.second, template), strict=True
        )
        return sum(xp.sum(first * second) for first, second in pairs)
    wide = cross if cross.shape[0] <= cross.shape[1] else cross.T
    return sum(sum_squares(block) for block in gram_blocks(wide, template, square=False))


@compiled
def _whole_cross(first: Table, second: Table) -> tuple[Axes, Array]:
    """Return all axes of `first.T @ second`, and its sum of squares."""
    if min(first.shape[1], second.shape[1]) > first.shape[0]:
        return _cross_of_wide_tables(first, second)
    # Form the product by multiplying it with the smaller identity matrix.
    if first.shape[1] <= second.shape[1]:
        wide = CrossTable(first, second).premultiply(identity(first.shape[1], first.left))
        cross = wide
    else:
        wide = CrossTable(second, first).premultiply(identity(second.shape[1], first.left))
        cross = wide.mT
    rows, values, columns = backend_of(cross).svd(cross)
    return orient_and_trim(rows, values, columns.mT, _zero(values)), sum_squares(wide)


def _cross_of_wide_tables(first: Table, second: Table) -> tuple[Axes, Array]:
    """Do the same for tables with more columns than rows, by way of a sites × sites product."""
    # Rotating a table onto a basis of its rows leaves the product's singular values as they are.
    thin_first = first.times(row_space(first, first.left).mT)
    thin_second = second.times(row_space(second, second.left).mT)
    cross = thin_first.mT @ thin_second
    left, values, right = backend_of(cross).svd(cross)
    # The transition formulae give the long vectors from site scores, with exact derivatives.
    inverse = power(values, -1, floor=negligible(values) * values[0])
    rows = first.T.times(thin_second @ right.mT) * inverse
    columns = second.T.times(thin_first @ left) * inverse
    return orient_and_trim(rows, values, columns, _zero(values)), sum_squares(cross)
