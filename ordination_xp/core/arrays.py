"""Elementary operations that stay finite, with their derivatives, where a weight is zero."""

import math
from collections.abc import Sequence

from ordination_xp.errors import check_memory
from ordination_xp_backends import Array, backend_of, like, namespace, to_numpy


def epsilon(array: Array) -> float:
    """Return the spacing of an array's numbers around 1."""
    return float(namespace(array).finfo(array.dtype).eps)


def negligible(array: Array) -> float:
    """Return the relative size below which a singular value or a pivot is rounding error."""
    return float(epsilon(array) ** (2 / 3))


def power(values: Array, exponent: float, floor: Array = 0.0) -> Array:
    """Raise the values above `floor` to a power; the others become 0, and NaN stays NaN."""
    xp = namespace(values)
    absent = values <= floor
    # The inner `where` keeps the derivative finite at the values that the outer one discards.
    return xp.where(absent, 0.0, xp.where(absent, 1.0, values) ** exponent)


def sum_squares(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Sum the squares along some axes, or all."""
    return backend_of(values).sum_squares(values, axis)


def unit_rows(rows: Array) -> Array:
    """Scale each row to length 1; a row of zeros stays as it is."""
    return rows * power(sum_squares(rows, -1), -0.5)[..., None]


def upright(rows: Array) -> Array:
    """Turn a vector, or a batch of rows (batch, 1, length), into columns."""
    return rows[:, None] if rows.ndim == 1 else rows.mT


def identity(size: int, template: Array) -> Array:
    """Return the identity matrix, with the dtype and device of another array."""
    return namespace(template).eye(size, **like(template))


def ones(shape: int | tuple[int, ...], template: Array) -> Array:
    """Return ones, with the dtype and device of another array."""
    return namespace(template).ones(shape, **like(template))


def positions(count: int, template: Array) -> Array:
    """Return 0, 1, ... as an index array on the device of another array."""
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
    """Lay an array out row after row in memory, which gathers and products are fastest on."""
    xp = namespace(array)
    return xp.reshape(xp.reshape(array, (-1,)), array.shape)


def irregular(shape: tuple[int, ...], template: Array) -> Array:
    """Return fixed numbers with no pattern that data could share, to start an iteration."""
    xp = namespace(template)
    steps = xp.arange(1, math.prod(shape) + 1, **like(template))
    return xp.reshape(xp.sin(1e4 * xp.sin(steps)), shape)


def item_size(array: Array) -> int:
    """Return the bytes that one number takes."""
    return int(namespace(array).finfo(array.dtype).bits) // 8


def require_memory(cells: float, template: Array, task: str, advice: str) -> None:
    """Refuse a task whose numbers cannot fit on the device of another array."""
    backend, needed = backend_of(template), cells * item_size(template)
    if needed > 64 << 20:
        check_memory(needed, backend.free_memory(backend.device_of(template)), task, advice)


def nonzero_columns(basis: Array) -> Array:
    """Leave out the columns of zeros that stand for aliased variables."""
    kept = [i for i, squares in enumerate(to_numpy(sum_squares(basis, 0))) if squares]
    return basis if len(kept) == basis.shape[1] else take_columns(basis, kept or [0])


def rows_without(rows: Array, basis: Array) -> Array:
    """Remove from rows their parts along some orthonormal rows."""
    return rows - (rows @ basis.mT) @ basis
