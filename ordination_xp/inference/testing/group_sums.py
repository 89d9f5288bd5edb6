"""The squared lengths of sums of residuals within groups of rows, such as a subject's visits."""

from collections.abc import Iterator

import numpy as np

from ordination_xp.core.arrays import sum_squares
from ordination_xp.core.gram import ResidualGram
from ordination_xp.core.table import Table
from ordination_xp_backends import backend_of, placement_of, to_numpy

#: So many groups are summed at a time, which bounds the memory of their indicators.
_GROUPS_AT_A_TIME = 32


def squares_of_group_sums(
    residuals: Table | ResidualGram, columns: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Return (groups,): the squared length of each group's sum of column × residuals.

    The squares are added up over the `columns` (n, c). `groups` (n,) numbers each row's group. Only
    a group's own rows are read, so the time does not grow with the number of groups.
    """
    if isinstance(residuals, ResidualGram):
        products = residuals.as_table()
        return np.concat(
            [_from_products(products, rows, sums) for rows, sums in _parts(columns, groups)]
        )
    if residuals.is_sparse:
        squares = [_from_sparse_table(residuals, column, groups) for column in columns.T]
        return np.asarray(np.sum(squares, axis=0))
    placement = placement_of(residuals.left)
    squares = []
    for rows, sums in _parts(columns, groups):
        totals = residuals.take(placement.indices(rows)).premultiply(placement.floats(sums))
        squares.append(to_numpy(sum_squares(totals, (0, 2))))
    return np.concat(squares)


def _parts(columns: np.ndarray, groups: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows (k,) of a few groups, and the weights (c, those groups, k) of their sums."""
    n_groups = groups.max() + 1
    for start in range(0, n_groups, _GROUPS_AT_A_TIME):
        numbers = np.arange(start, min(start + _GROUPS_AT_A_TIME, n_groups))
        rows = np.flatnonzero((groups >= start) & (groups <= numbers[-1]))
        yield rows, columns[rows].T[:, None, :] * (groups[rows] == numbers[:, None])


def _from_products(products: Table, rows: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return the squares of a few groups, from the inner products (n, n) of the residuals."""
    chosen = placement_of(products.left).indices(rows)
    take = backend_of(chosen).take_rows
    among = Table(
        products.values[chosen[:, None], chosen[None, :]],
        take(products.row_scale, chosen),
        take(products.column_scale, chosen),
        take(products.left, chosen),
        take(products.right, chosen),
    )
    return np.asarray(np.sum((sums @ to_numpy(among.dense())) * sums, axis=(0, 2)))


def _from_sparse_table(table: Table, column: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the squares for one column. The groups' sums are a sparse table themselves."""
    from scipy.sparse import csr_array

    cells = groups, np.arange(len(groups))
    values = backend_of(table.values).to_scipy(table.values)
    summed = Table(
        csr_array((column * to_numpy(table.row_scale), cells)) @ csr_array(values),
        np.ones(groups.max() + 1),
        to_numpy(table.column_scale),
        csr_array((column, cells)) @ to_numpy(table.left),
        to_numpy(table.right),
    )
    return np.asarray(summed.row_squares())
