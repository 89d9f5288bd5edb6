"""Compiled loops for two general primitives of the NumPy adapter. This module needs Numba.

Each equals a method of `Backend`, whose Array API form is the definition. They release the GIL and
do a small part of a job, so that threads can share the work, show its progress, and let an
interrupt through between two parts.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

Loop = TypeVar("Loop", bound=Callable[..., Any])

#: So many rows of the other table are made dense at a time. They fill a few vector registers.
STRIP = 64
#: So many tables of 256 sums fit in the fastest cache.
_TABLES = 16

# The inputs are finite. Knowing that, and free to reorder a sum, the compiler can vectorise.
_compiled: Callable[[Loop], Loop] = numba.njit(nogil=True, cache=True, fastmath=True)


@_compiled
def sums_by_members(matrix: np.ndarray, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """Return the sums within groups (labellings, groups), by visiting each pair in a group.

    This suits many small groups. The rows are the outer loop, so each is fetched from memory once
    and then serves all labellings from the cache. `groups` is (labellings, n).
    """
    n_labellings, n = groups.shape
    # Each labelling lists its rows group after group. A group's part of the list runs from its
    # start to its end, and grows as the rows go by.
    members = np.empty_like(groups)
    starts = np.zeros((n_labellings, n_groups), np.uint64)
    for labelling in range(n_labellings):
        sizes = np.zeros(n_groups, np.uint64)
        for group in groups[labelling]:
            sizes[group] += 1
        starts[labelling] = np.cumsum(sizes) - sizes
    ends = starts.copy()
    groups_of_row = np.ascontiguousarray(groups.T)

    sums = np.zeros((n_labellings, n_groups))
    for row in range(n):
        for labelling in range(n_labellings):
            group = groups_of_row[row, labelling]
            end = ends[labelling, group]
            total = 0.0
            # Unsigned positions spare the check for a negative index.
            for place in range(starts[labelling, group], end):
                total += matrix[row, members[labelling, place]]
            sums[labelling, group] += 2 * total + matrix[row, row]
            members[labelling, end] = row
            ends[labelling, group] += 1
    return sums


@_compiled
def sums_by_subsets(matrix: np.ndarray, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """Return the same sums by looking up eight cells at a time, which suits a few large groups.

    Eight cells of a row have only 256 subsets. Their sums are tabulated once, and a labelling then
    needs one byte, which says which of the eight are in the row's group (Arlazarov et al. 1970).
    """
    n_labellings, n = groups.shape
    groups_of_row = np.ascontiguousarray(groups.T)
    sums = np.zeros((n_labellings, n_groups))
    tables = np.zeros((_TABLES, 256))
    for left in range(0, n, 8 * _TABLES):
        subsets = np.zeros((n_labellings, n_groups, _TABLES), np.uint8)
        for labelling in range(n_labellings):
            for offset in range(min(8 * _TABLES, n - left)):
                group = groups[labelling, left + offset]
                subsets[labelling, group, offset // 8] |= 1 << (offset % 8)
        for row in range(left, n):
            _tabulate_subsets(matrix[row], row, left, tables)
            for labelling in range(n_labellings):
                group = groups_of_row[row, labelling]
                total = 0.0
                for table in range(_TABLES):
                    total += tables[table, subsets[labelling, group, table]]
                sums[labelling, group] += total
    return sums


@_compiled
def _tabulate_subsets(cells: np.ndarray, row: int, left: int, tables: np.ndarray) -> None:
    """Fill in the sums of the subsets of each eight cells of a row, from column `left` on."""
    for table in range(_TABLES):
        for bit in range(8):
            column = left + 8 * table + bit
            # Only the lower triangle is read, so a cell left of the diagonal counts twice.
            value = 0.0
            if column <= row:
                value = cells[column] * (2.0 if column < row else 1.0)
            # The subsets that have this cell are those of the earlier cells, plus its value.
            size = np.uint64(1 << bit)
            for subset in range(size):
                tables[table, size + subset] = tables[table, subset] + value


@_compiled
def fill_paired_sums(
    values: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    width: int,
    multiplies: bool,
    top: int,
    bottom: int,
    sums: np.ndarray,
) -> None:
    """Fill in `sums` (n, n) for a strip of rows of a CSR table, with those and all later rows.

    What is summed is the product of two cells, or else their minimum. Either is 0 unless both are
    filled. So the strip is made dense, with its cells for one column side by side, and each other
    row visits only the columns that it fills.
    """
    strip = np.zeros((width, STRIP), values.dtype)
    for row in range(top, bottom):
        for cell in range(starts[row], starts[row + 1]):
            strip[columns[cell], row - top] = values[cell]
    totals = np.zeros(STRIP, values.dtype)
    for other in range(top, len(starts) - 1):
        totals[:] = 0
        cell, end = starts[other], starts[other + 1]
        # Four cells at a time, since storing the totals costs more than the arithmetic does.
        while cell + 4 <= end:
            a, b, c, d = values[cell], values[cell + 1], values[cell + 2], values[cell + 3]
            i, j, k, m = columns[cell], columns[cell + 1], columns[cell + 2], columns[cell + 3]
            if multiplies:
                for row in range(STRIP):
                    first = strip[i, row] * a + strip[j, row] * b
                    totals[row] += first + strip[k, row] * c + strip[m, row] * d
            else:
                for row in range(STRIP):
                    first = min(strip[i, row], a) + min(strip[j, row], b)
                    totals[row] += first + min(strip[k, row], c) + min(strip[m, row], d)
            cell += 4
        for rest in range(cell, end):
            for row in range(STRIP):
                own = strip[columns[rest], row]
                totals[row] += own * values[rest] if multiplies else min(own, values[rest])
        for row in range(top, bottom):
            sums[row, other] = sums[other, row] = totals[row - top]
