"""A weighted, centred table that is never formed: only its products with thin matrices are."""

import math
from collections.abc import Callable
from typing import Any, Protocol

from ordination_xp.core.arrays import (
    as_columns,
    identity,
    ones,
    positive_part,
    power,
    require_memory,
    sum_squares,
)
from ordination_xp_backends import Array, Record, backend_of, like, namespace


class Table(Record):
    """The matrix `diag(row_scale) @ values @ diag(column_scale) - left @ right.T`.

    Weighting changes the scales. Centring and removing covariates add columns to `left` and
    `right`. So `values` (rows × columns) is never touched, and may be sparse.

    A batch of tables, such as the folds of a cross-validation, can share their `values`: a scale
    is then (batch, 1, length) and a factor (batch, length, rank).
    """

    values: Any
    row_scale: Array
    column_scale: Array
    left: Array
    right: Array

    @staticmethod
    def of(values: Any) -> "Table":
        """Wrap a dense or sparse matrix as it is."""
        xp = namespace(values)
        keywords = like(values)
        n_rows, n_columns = values.shape[-2:]
        return Table(
            values,
            row_scale=xp.ones(n_rows, **keywords),
            column_scale=xp.ones(n_columns, **keywords),
            left=xp.zeros((n_rows, 0), **keywords),
            right=xp.zeros((n_columns, 0), **keywords),
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.values.shape[-2], self.values.shape[-1]

    @property
    def is_sparse(self) -> bool:
        """Whether the values are a sparse matrix."""
        return backend_of(self.values).is_sparse(self.values)

    @property
    def T(self) -> "Table":
        """The transposed table."""
        values = self.values.T if self.values.ndim == 2 else self.values.mT
        return Table(values, self.column_scale, self.row_scale, self.right, self.left)

    def premultiply(self, rows: Array) -> Array:
        """Return `rows @ table`, with one large product however many batch axes `rows` has."""
        product = self._product(rows * self.row_scale) * self.column_scale
        return product - stacked_product(stacked_product(rows, self.left), self.right.mT)

    def times(self, columns: Array) -> Array:
        """Return `table @ columns`."""
        return self.T.premultiply(columns.mT).mT

    def dense(self) -> Array:
        """Form the table as a dense array."""
        task = f"Forming a table of {self.shape[0]:,} × {self.shape[1]:,}"
        require_memory(3 * self.shape[0] * self.shape[1], self.left, task, "Use fewer species.")
        # A batch of tables is formed by multiplying with the smaller identity matrix.
        if self.row_scale.ndim > 1 or self.column_scale.ndim > 1:
            if self.shape[0] <= self.shape[1]:
                return self.premultiply(identity(self.shape[0], self.left))
            return self.times(identity(self.shape[1], self.left))
        values = backend_of(self.values).to_dense(self.values) if self.is_sparse else self.values
        return self.row_scale[:, None] * values * self.column_scale - self.left @ self.right.mT

    def column_squares(self) -> Array:
        """Return each column's sum of squares, in the shape of `column_scale`."""
        xp = namespace(self.left)
        backend = backend_of(self.left)
        # For a scaled column a and its low-rank part b, ‖a - b‖² = ‖a‖² + ‖b‖² - 2 aᵀ b.
        squares = _stacked(backend.squared_product, self.row_scale**2, self.values)
        mixed = self._product(self.left.mT * self.row_scale) * self.column_scale
        low_rank = (self.left.mT @ self.left) @ self.right.mT
        change = xp.sum((low_rank - 2 * mixed) * self.right.mT, axis=-2, keepdims=mixed.ndim > 2)
        return positive_part(squares * self.column_scale**2 + change)

    def row_squares(self) -> Array:
        """Return each row's sum of squares."""
        return self.T.column_squares()

    def total_squares(self) -> Array:
        """Return the sum of all squares: the inertia."""
        # Row by row: XLA then squares as it goes, and makes no second table.
        return namespace(self.left).sum(self.row_squares())

    def explained(self, rows: Array) -> Array:
        """Return the sum of squares of `rows @ table`: the inertia explained by a basis."""
        return sum_squares(self.premultiply(rows))

    def cross(self, rows: Array) -> Array:
        """Return `rows @ table @ table.T @ rows.T`."""
        product = self.premultiply(rows)
        return product @ product.mT

    def gram_times(self, columns: Array) -> Array:
        """Return `table @ table.T @ columns`."""
        return self.T.premultiply(self.premultiply(columns.mT)).mT

    def rounding_scale(self) -> Array:
        """Return the size of what has been subtracted, which sets the rounding error."""
        return power(sum_squares(self.left), 0.5) * power(sum_squares(self.right), 0.5)

    def scaled(self, rows: Array = None, columns: Array = None) -> "Table":
        """Multiply the rows by a vector (rows,), the columns by a vector (columns,), or both."""
        changes = {}
        if rows is not None:
            changes["row_scale"] = self.row_scale * rows
            changes["left"] = self.left * as_columns(rows)
        if columns is not None:
            changes["column_scale"] = self.column_scale * columns
            changes["right"] = self.right * as_columns(columns)
        return self.replace(**changes)

    def minus(self, left: Array, right: Array) -> "Table":
        """Subtract `left @ right.T`, where `left` is (rows, k) and `right` is (columns, k)."""
        xp = namespace(left)
        return self.replace(
            left=xp.concat([self.left, left], axis=1), right=xp.concat([self.right, right], axis=1)
        )

    def without(self, basis: Array) -> "Table":
        """Return the residuals of the columns after regression on an orthonormal basis."""
        return self.minus(basis, self.premultiply(basis.mT).mT)

    def take(self, rows: Array) -> "Table":
        """Select or reorder rows."""
        take = backend_of(rows).take_rows
        return self.replace(
            values=take(self.values, rows),
            row_scale=take(self.row_scale, rows),
            left=take(self.left, rows),
        )

    def row_sums(self) -> Array:
        """Return the sum of each row."""
        return self.times(ones((self.shape[1], 1), self.left))[:, 0]

    def formed_if_dense(self) -> "Table":
        """Carry out a dense table's scaling and centring; return a sparse table as it is.

        Subtracting a large mean once, and not after each product, keeps the precision.
        """
        return self if self.is_sparse else Table.of(self.dense())

    def _product(self, rows: Array) -> Array:
        """Return `rows @ values`, without the scales and the low-rank part."""
        return stacked_product(rows, self.values)


def stacked_product(rows: Array, matrix: Any) -> Array:
    """Return `rows @ matrix`; the rows of a whole batch go through a shared matrix together."""
    if matrix.shape[-2] == 1 and not backend_of(matrix).is_sparse(matrix):
        # An outer product, at which BLAS is slow.
        return rows * (matrix if matrix.ndim > 2 else matrix[0, :])
    if matrix.ndim > 2:
        return rows @ matrix
    return _stacked(backend_of(rows).product, rows, matrix)


def _stacked(product: Callable[[Array, Any], Array], rows: Array, matrix: Any) -> Array:
    """Flatten rows (..., n) to one matrix, apply `product`, and restore the leading axes."""
    xp = namespace(rows)
    count = math.prod(rows.shape[:-1])
    result = product(xp.reshape(rows, (count, rows.shape[-1])), matrix)
    return xp.reshape(result, (*rows.shape[:-1], matrix.shape[1]))


class Operator(Protocol):
    """A matrix that is known through its products."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    @property
    def T(self) -> "Operator":
        """The transposed matrix."""

    def premultiply(self, rows: Array) -> Array:
        """Return `rows @ matrix`."""


class Dense(Record):
    """A plain matrix as an `Operator`."""

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.values.shape[0], self.values.shape[1]

    @property
    def T(self) -> "Dense":
        """The transposed matrix."""
        return Dense(self.values.mT)

    def premultiply(self, rows: Array) -> Array:
        """Return `rows @ matrix`."""
        return stacked_product(rows, self.values)


class CrossTable(Record):
    """The product `first.T @ second` of two tables with the same rows, which is never formed."""

    first: Table
    second: Table

    @property
    def shape(self) -> tuple[int, int]:
        """The columns of the first table, and of the second."""
        return self.first.shape[1], self.second.shape[1]

    @property
    def T(self) -> "CrossTable":
        """The transposed product."""
        return CrossTable(self.second, self.first)

    def premultiply(self, rows: Array) -> Array:
        """Return `rows @ first.T @ second`."""
        return self.second.premultiply(self.first.T.premultiply(rows))
