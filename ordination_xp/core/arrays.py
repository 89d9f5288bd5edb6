"""Elementary operations that stay finite, with their derivatives, where a weight is zero."""

import math
from collections.abc import Sequence

from ordination_xp.errors import check_memory
from ordination_xp_backends import Array, backend_of, like, namespace, to_numpy


def epsilon(array: Array) -> float:
    """Return the machine epsilon of an array's dtype."""
    return float(namespace(array).finfo(array.dtype).eps)


def negligible(array: Array) -> float:
    """Return the relative size below which a singular value or a pivot is rounding error."""
    # About 4e-11 in float64 and 2e-5 in float32, which leaves room for errors that accumulate.
    return float(epsilon(array) ** (2 / 3))


def power(values: Array, exponent: float, floor: Array = 0.0) -> Array:
    """Raise the values above `floor` to a power, and set the others to 0.

    So `power(x, -1)` is a reciprocal that is 0 at 0. NaN stays NaN, unless the exponent is 0.
    """
    return backend_of(values).power_above(values, exponent, floor)


def indicator(values: Array, floor: Array = 0.0) -> Array:
    """Return 0 where a value is at most `floor`, and 1 elsewhere, in the dtype of the values."""
    return power(values, 0, floor)


def positive_part(values: Array, floor: Array = 0.0) -> Array:
    """Set the values that are at most `floor` to 0, and keep the others, NaN included."""
    return power(values, 1, floor)


def zeros_or_nan(source: Array) -> Array:
    """Return zeros in the shape of `source`, but NaN wherever it is not finite.

    Compiled code cannot raise an error, so it reports a failure by passing NaN on.
    """
    return 0 * source


def propagate_nan(values: Array, source: Array) -> Array:
    """Return the values, but NaN wherever `source` is not finite."""
    return values + zeros_or_nan(source)


def sum_squares(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Sum the squares along the given axes, or with None along all of them."""
    return backend_of(values).sum_squares(values, axis)


def unit_rows(rows: Array) -> Array:
    """Scale each row to length 1; a row of zeros stays as it is."""
    return rows * power(sum_squares(rows, -1), -0.5)[..., None]


def as_columns(rows: Array) -> Array:
    """Turn a vector (n,) into a column (n, 1), or rows (batch, 1, n) into columns (batch, n, 1)."""
    if rows.ndim == 1:
        return rows[:, None]
    return rows.mT


def identity(size: int, template: Array) -> Array:
    """Return the identity matrix, with the dtype and device of another array."""
    return namespace(template).eye(size, **like(template))


def ones(shape: int | tuple[int, ...], template: Array) -> Array:
    """Return ones, with the dtype and device of another array."""
    return namespace(template).ones(shape, **like(template))


def positions(count: int, template: Array) -> Array:
    """Return the indices 0, 1, ..., count - 1 on the device of another array."""
    backend = backend_of(template)
    device = backend.device_of(template)
    return backend.xp.arange(count, dtype=backend.index_dtype(device), device=device)


def take_columns(matrix: Array, columns: Sequence[int]) -> Array:
    """Select columns by position."""
    backend = backend_of(matrix)
    device = backend.device_of(matrix)
    chosen = backend.xp.asarray(list(columns), dtype=backend.index_dtype(device), device=device)
    return backend.xp.take(matrix, chosen, axis=1)


def contiguous(array: Array) -> Array:
    """Store an array row after row in memory, where indexing and products are fastest."""
    xp = namespace(array)
    return xp.reshape(xp.reshape(array, (-1,)), array.shape)


def pseudo_random_start(shape: tuple[int, ...], template: Array) -> Array:
    """Return fixed pseudo-random numbers between -1 and 1, with which to start an iteration.

    A regular start, such as all ones, could be orthogonal to the eigenvector that is sought.
    """
    xp = namespace(template)
    steps = xp.arange(1, math.prod(shape) + 1, **like(template))
    # The Array API has no random numbers. The large factor makes neighbours unrelated.
    return xp.reshape(xp.sin(1e4 * xp.sin(steps)), shape)


def item_size(array: Array) -> int:
    """Return the bytes that one number takes."""
    return int(namespace(array).finfo(array.dtype).bits) // 8


def require_memory(cells: float, template: Array, task: str, advice: str) -> None:
    """Raise an error if `cells` numbers like the template's do not fit in its device's memory."""
    needed = cells * item_size(template)
    # Asking for the free memory takes time, so anything up to 64 MiB is assumed to fit.
    if needed > 64 << 20:
        backend = backend_of(template)
        check_memory(needed, backend.free_memory(backend.device_of(template)), task, advice)


def nonzero_columns(basis: Array) -> Array:
    """Drop the columns of zeros that stand for aliased variables, but keep at least one column.

    This reads values on the host, so it cannot be called in compiled code.
    """
    kept = [i for i, squares in enumerate(to_numpy(sum_squares(basis, 0))) if squares]
    if len(kept) == basis.shape[1]:
        return basis
    return take_columns(basis, kept or [0])


def rows_without(rows: Array, basis: Array) -> Array:
    """Return the residuals of rows (..., m, n) after regression on orthonormal rows (..., k, n)."""
    return rows - (rows @ basis.mT) @ basis
