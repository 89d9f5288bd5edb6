"""The leading axes of a large table, by block Lanczos iteration with thick restarts."""

from collections.abc import Iterator

from ordination_xp.core.arrays import epsilon, irregular, power, sum_squares, unit_rows
from ordination_xp.core.table import Operator
from ordination_xp.errors import ConvergenceError
from ordination_xp_backends import Array, backend_of, compiled, is_traced, like, namespace

MAX_STEPS = 3000
_BLOCKS_BEFORE_RESTART = 12
_BLOCKS_AFTER_RESTART = 4


def _block_size(n_axes: int) -> int:
    # At least as many vectors as axes, so that repeated eigenvalues are all found.
    return max(8, n_axes + 3)


def is_worth_truncating(table: Operator, size: int, n_axes: int) -> bool:
    """Say whether iteration beats a full decomposition. Traced code cannot test convergence."""
    room = 2 * _BLOCKS_BEFORE_RESTART * _block_size(n_axes)
    return size > room and not is_traced(table)


def leading_triplets(table: Operator, n_axes: int, template: Array) -> tuple[Array, Array, Array]:
    """Return the leading left vectors, singular values and right vectors, converged."""
    directions = irregular((_block_size(n_axes), min(table.shape)), template)
    basis = images = directions[:0, :]
    tolerance = max(2e-11, 10 * epsilon(template))
    for _ in range(MAX_STEPS):
        basis, images, vectors, directions, error = _step(table, basis, images, directions, n_axes)
        if float(error) <= tolerance:
            return _triplets(table, vectors)
    raise ConvergenceError(
        f"The first {n_axes} axes did not converge in {MAX_STEPS} steps: many eigenvalues are "
        "nearly equal.",
        "Ask for more axes, or for all with n_axes=None.",
    )


def _wide(table: Operator) -> Operator:
    """Put the short side first. Call this in compiled code, where transposing copies nothing."""
    return table.T if table.shape[0] > table.shape[1] else table


@compiled
def _triplets(table: Operator, vectors: Array) -> tuple[Array, Array, Array]:
    images = _wide(table).premultiply(vectors)
    short, values, long = vectors.mT, power(sum_squares(images, -1), 0.5), unit_rows(images).mT
    return (long, values, short) if table.shape[0] > table.shape[1] else (short, values, long)


@compiled
def _step(
    table: Operator, basis: Array, images: Array, directions: Array, n_axes: int
) -> tuple[Array, Array, Array, Array, Array]:
    """Widen the search space, and find the best axes in it and their residuals."""
    xp, backend, size = namespace(basis), backend_of(basis), directions.shape[0]
    table = _wide(table)
    for _ in range(2):
        directions = directions - (directions @ basis.mT) @ basis
        directions = backend.orthonormal_factor(directions.mT).mT
    basis = xp.concat([basis, directions], axis=0)
    images = xp.concat([images, table.T.premultiply(table.premultiply(directions))], axis=0)

    values, rotation = backend.eigh(basis @ images.mT)
    values, rotation = xp.flip(values), xp.flip(rotation, axis=1).mT
    vectors = rotation[:size, :] @ basis
    residuals = rotation[:size, :] @ images - values[:size, None] * vectors
    error = xp.sqrt(xp.max(sum_squares(residuals[:n_axes, :], -1))) * power(values[0], -1)
    if basis.shape[0] >= _BLOCKS_BEFORE_RESTART * size:
        best = rotation[: _BLOCKS_AFTER_RESTART * size, :]
        basis, images = best @ basis, best @ images
    return basis, images, vectors[:n_axes, :], residuals, error


def gram_blocks(table: Operator, template: Array, square: bool = True) -> Iterator[Array]:
    """Yield `table @ table.T`, or the table itself, a few rows at a time."""
    xp, n_rows = namespace(template), table.shape[0]
    for start in range(0, n_rows, 32):
        rows = table.premultiply(xp.eye(min(32, n_rows - start), n_rows, k=start, **like(template)))
        yield table.T.premultiply(rows) if square else rows
