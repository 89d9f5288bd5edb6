"""The leading axes of a large table, by block Lanczos iteration with thick restarts."""

from collections.abc import Iterator
from typing import Protocol

from ordination_xp.core.arrays import epsilon, power, pseudo_random_start, sum_squares, unit_rows
from ordination_xp.core.table import Operator
from ordination_xp.errors import ConvergenceError
from ordination_xp_backends import Array, Record, backend_of, compiled, is_traced, like, namespace

MAX_STEPS = 3000
# The search space grows by a block of vectors at each step. When it is full, it is cut back to its
# best vectors, which bounds the memory.
_BLOCKS_BEFORE_RESTART = 12
_BLOCKS_AFTER_RESTART = 4
# So few rows of a Gram matrix take little memory, and still multiply efficiently.
_ROWS_AT_A_TIME = 32


class Symmetric(Protocol):
    """A symmetric matrix that is known through its products."""

    def premultiply(self, rows: Array) -> Array:
        """Return `rows @ matrix`."""


def _block_size(n_axes: int) -> int:
    """Return the number of vectors that each step adds to the search space."""
    # At least as many vectors as axes, so that repeated eigenvalues are all found. The spare ones
    # speed up the convergence of the last axis.
    return max(8, n_axes + 3)


def is_worth_truncating(table: Symmetric, size: int, n_axes: int) -> bool:
    """Say whether iteration beats a full decomposition of a table that has `size` axes in all."""
    largest_search_space = _BLOCKS_BEFORE_RESTART * _block_size(n_axes)
    # Traced code cannot read the residuals, and so cannot test convergence.
    return size > 2 * largest_search_space and not is_traced(table)


def leading_triplets(table: Operator, n_axes: int, template: Array) -> tuple[Array, Array, Array]:
    """Return U (rows, n_axes), the singular values and V (columns, n_axes) of the leading axes."""
    vectors = leading_vectors(_ShortGram(table), min(table.shape), n_axes, template)
    return _triplets(table, vectors)


class _ShortGram(Record):
    """S Sᵀ for the wide form S of a table, whose eigenvectors are singular vectors of the table."""

    table: Operator

    def premultiply(self, rows: Array) -> Array:
        table = _wide(self.table)
        return table.T.premultiply(table.premultiply(rows))


def leading_vectors(matrix: Symmetric, size: int, n_axes: int, template: Array) -> Array:
    """Return the eigenvectors (n_axes, size) of a symmetric matrix's largest eigenvalues."""
    directions = pseudo_random_start((_block_size(n_axes), size), template)
    basis = images = directions[:0, :]  # the search space starts empty
    tolerance = max(2e-11, 10 * epsilon(template))
    for _ in range(MAX_STEPS):
        basis, images, vectors, directions, error = _step(matrix, basis, images, directions, n_axes)
        if float(error) <= tolerance:
            return vectors
    raise ConvergenceError(
        f"The first {n_axes} axes did not converge in {MAX_STEPS} steps: many eigenvalues are "
        "nearly equal.",
        "Ask for more axes, or for all with n_axes=None.",
    )


def _wide(table: Operator) -> Operator:
    """Transpose a tall table. Call this in compiled code, where transposing copies nothing."""
    return table.T if table.shape[0] > table.shape[1] else table


@compiled
def _triplets(table: Operator, vectors: Array) -> tuple[Array, Array, Array]:
    """Complete the SVD from the singular vectors (axes, length) of the table's short side."""
    images = _wide(table).premultiply(vectors)
    values = power(sum_squares(images, -1), 0.5)
    long_vectors = unit_rows(images).mT
    if table.shape[0] > table.shape[1]:
        return long_vectors, values, vectors.mT
    return vectors.mT, values, long_vectors


@compiled
def _step(
    matrix: Symmetric, basis: Array, images: Array, directions: Array, n_axes: int
) -> tuple[Array, Array, Array, Array, Array]:
    """Add a block of directions to the search space, and find the best axes within it.

    All vectors are rows. `basis` is an orthonormal basis of the space, and `images` is that basis
    times the matrix. Returns both updated, the best vectors, their
    residuals (the next directions), and the largest residual relative to the first eigenvalue.
    """
    xp = namespace(basis)
    backend = backend_of(basis)
    size = directions.shape[0]
    # The second pass removes what rounding left after the first.
    for _ in range(2):
        directions = directions - (directions @ basis.mT) @ basis
        directions = backend.orthonormal_factor(directions.mT).mT
    basis = xp.concat([basis, directions], axis=0)
    images = xp.concat([images, matrix.premultiply(directions)], axis=0)

    # Rayleigh-Ritz: decompose the matrix within the search space.
    values, rotation = backend.eigh(basis @ images.mT)
    values = xp.flip(values)
    rotation = xp.flip(rotation, axis=1).mT
    vectors = rotation[:size, :] @ basis
    residuals = rotation[:size, :] @ images - values[:size, None] * vectors
    error = xp.sqrt(xp.max(sum_squares(residuals[:n_axes, :], -1))) * power(values[0], -1)
    if basis.shape[0] >= _BLOCKS_BEFORE_RESTART * size:
        best = rotation[: _BLOCKS_AFTER_RESTART * size, :]
        basis, images = best @ basis, best @ images
    return basis, images, vectors[:n_axes, :], residuals, error


def gram_blocks(table: Operator, template: Array, square: bool = True) -> Iterator[Array]:
    """Yield `table @ table.T` a few rows at a time; with `square=False`, the table itself."""
    xp = namespace(template)
    n_rows = table.shape[0]
    for start in range(0, n_rows, _ROWS_AT_A_TIME):
        count = min(_ROWS_AT_A_TIME, n_rows - start)
        # The table is known only through products, so rows of the identity select its rows.
        rows = table.premultiply(xp.eye(count, n_rows, k=start, **like(template)))
        yield table.T.premultiply(rows) if square else rows
