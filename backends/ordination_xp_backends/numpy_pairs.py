"""The NumPy adapter's sums over pairs of rows, which visit only the cells that are filled."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ordination_xp_backends.base import Array
from ordination_xp_backends.host import usable_cores
from ordination_xp_backends.long_calls import compiled_loops, has_numba, on_all_cores

_TITLE = "Comparing sites"
#: The most rows in one part of the work.
_ROWS_A_PART = 256
#: From this many filled cells of float32 times rows, NumPy's loop takes longer than Numba's
#: loading.
_WORK_WORTH_COMPILING = 4e9


def paired_sums(function: Callable[[Array, Array], Array], table: Any, memory: int) -> np.ndarray:
    """Do as `Backend.paired_sums` does.

    The function is 0 where a value is 0, so a row needs only the columns that it fills. It is
    symmetric, so only one triangle is computed.
    """
    from scipy.sparse import csr_array

    table = csr_array(table)
    n = table.shape[0]
    result = np.empty((n, n), table.dtype)
    if function is np.minimum and _has_small_counts(table):
        table = table.astype(np.float32)  # exact for such counts, and twice as fast
    # Small tables keep to NumPy even when the loops are at hand, and so always round alike.
    work = n * table.nnz * table.dtype.itemsize / 4
    if function in (np.minimum, np.multiply) and work >= _WORK_WORTH_COMPILING:
        # Numba is used if it is there, but only a job of several seconds gets a hint to install it.
        is_worth_loading = work >= 2 * _WORK_WORTH_COMPILING or has_numba()
        loops = compiled_loops(is_worth_loading=is_worth_loading)
        if loops is not None:
            _fill_by_compiled_loop(loops, function is np.multiply, table, result)
            return result
    _fill_by_numpy(function, table, memory, result)
    return result


def _has_small_counts(table: Any) -> bool:
    """Say whether a sparse table holds whole numbers whose row totals are exact in float32."""
    return bool(table.sum(axis=1).max() < 1 << 24 and not (table.data % 1).any())


def _fill_by_compiled_loop(loops: Any, multiplies: bool, table: Any, result: np.ndarray) -> None:
    # With the commonest columns together, the part of the dense strip that is mostly used stays in
    # the cache.
    table = table[:, np.argsort(-np.bincount(table.indices, minlength=table.shape[1]))]
    table.sort_indices()
    n, width = table.shape
    cells = table.data, table.indices.astype(np.uint32), table.indptr.astype(np.int64)

    def fill(start: int) -> None:
        loops.fill_paired_sums(
            *cells, width, multiplies, start, min(start + loops.STRIP, n), result
        )

    on_all_cores(fill, range(0, n, loops.STRIP), _TITLE)


def _fill_by_numpy(
    function: Callable[[Array, Array], Array], table: Any, memory: int, result: np.ndarray
) -> None:
    n, n_columns = table.shape
    # Each thread holds up to three dense arrays of (columns, block size).
    affordable = memory // (3 * n_columns * result.itemsize * usable_cores())
    block_size = max(16, min(_ROWS_A_PART, affordable))

    def fill(start: int) -> None:
        """Pair the rows of one block with each other and with all rows before them."""
        stop = min(start + block_size, n)
        block = table[start:stop].T.toarray(order="C")
        cells = table.data[:, None]
        columns = table.indices
        ones = np.ones(n_columns, table.dtype)
        row_bounds = itertools.pairwise(table.indptr[: stop + 1].tolist())
        for row, (first, last) in enumerate(row_bounds):
            values = function(block.take(columns[first:last], axis=0), cells[first:last])
            result[row, start:stop] = ones[: last - first] @ values  # a sum, done by BLAS
        result[start:stop, :start] = result[:start, start:stop].T

    # The last blocks take longest, so they start first.
    on_all_cores(fill, range(0, n, block_size)[::-1], _TITLE)


def sums_within_groups(
    loops: Any, matrix: np.ndarray, groups: np.ndarray, n_groups: int
) -> np.ndarray:
    """Do as `Backend.sums_within_groups` does, by the compiled loop that takes fewer steps."""
    batch, n = groups.shape
    # The matrix is symmetric, so it can be read along whichever axis is contiguous.
    rows = matrix.T if matrix.flags.f_contiguous else np.ascontiguousarray(matrix)
    # Indices are most of what the loops read, so they are kept short.
    index_type = np.uint16 if n < 1 << 16 else np.uint32
    groups = np.ascontiguousarray(groups, index_type)
    # For every eight cells, one loop fetches those in the row's own group. The other builds a table
    # of their 256 subsets, at about a third of a fetch each, and then fetches one entry.
    share_in_own_group = np.sum((np.bincount(groups[0]) / n) ** 2)
    if 8 * share_in_own_group * batch <= batch + 256 / 3:
        sums = loops.sums_by_members(rows, groups, n_groups)
    else:
        sums = loops.sums_by_subsets(rows, groups, n_groups)
    return np.asarray(sums, matrix.dtype)
