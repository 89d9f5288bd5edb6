"""Compiled loops for two general primitives of the NumPy adapter. This module needs Numba.

Each equals a method of `Backend`, whose Array API form is the definition. They release the GIL and
do a small part of a job, so that threads can share the work, show its progress, and let an
interrupt through between two parts.
"""

import numba
import numpy as np

#: So many rows of the other table are made dense at a time. They fill a few vector registers.
STRIP = 64

# The inputs are finite. Knowing that, and free to reorder a sum, the compiler can vectorise.
_compiled = numba.njit(nogil=True, cache=True, fastmath=True)


@_compiled
def add_sums_within_groups(
    matrix: np.ndarray,
    members: np.ndarray,
    positions: np.ndarray,
    groups: np.ndarray,
    starts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums` (labellings, groups) the cells left of the diagonal that lie within a group.

    The rows are the outer loop, so each is fetched from memory once and then serves all labellings
    from the cache. Only the cells of pairs within a group are visited.

    Parameters
    ----------
    matrix : (n, n).
    members : (labellings, n), the rows group after group, and ascending within each group.
    positions, groups : (n, labellings), each row's place in `members`, and its group.
    starts : (groups,), where each group begins in `members`.
    """
    for row in range(matrix.shape[0]):
        for labelling in range(members.shape[0]):
            group = groups[row, labelling]
            total = 0.0
            # Unsigned positions spare the check for a negative index.
            for place in range(np.uint64(starts[group]), np.uint64(positions[row, labelling])):
                total += matrix[row, members[labelling, place]]
            sums[labelling, group] += total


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
