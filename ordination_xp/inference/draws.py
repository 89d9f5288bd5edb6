"""Which permutations a test uses: drawn from a seed and a design, or given as a matrix."""

import dataclasses
import hashlib
import secrets
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, TooLargeError, check_choice, check_count
from ordination_xp.inference.designs import MAX_PERMUTATIONS, Design, Layout
from ordination_xp.inference.shuffling import Listed, Shuffler
from ordination_xp.tables.labels import Labels
from ordination_xp_backends import is_array, leaves, to_numpy

STREAMS = {"sites": 0, "species": 1, "folds": 2}


def choose_seed(seed: Any) -> int:
    """Return the user's seed, or a new one to be recorded."""
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(1 << 32))
    return check_count("seed", seed, least=0)


@dataclasses.dataclass(frozen=True)
class Permutations:
    """The permutations of one level: their source, their number, and whether they are all."""

    level: str
    source: Shuffler | Listed
    count: int
    length: int
    exact: bool = False

    @staticmethod
    def of(
        wanted: Any,
        level: str,
        seed: int,
        design: Design | None,
        labels: Labels,
        frame: pd.DataFrame | None,
    ) -> "Permutations":
        """Take a count, which a design and a seed turn into permutations, or a matrix of them."""
        if is_count(wanted):
            if check_count("permutations", wanted) > MAX_PERMUTATIONS:
                raise TooLargeError(f"A test can have at most {MAX_PERMUTATIONS:,} permutations.")
            source, count, exact = Layout.of(design, labels, frame).shuffler(
                seed, STREAMS[level], int(wanted)
            )
            return Permutations(level, source, count, len(labels), exact)
        if design is not None:
            raise InputError("Give either a design or a matrix of permutations, not both.")
        orders = _inverses(wanted, level, len(labels))
        return Permutations(level, Listed(orders), len(orders), len(labels))

    def digest(self) -> str:
        """Return a fingerprint of which permutations these are."""
        first = self.source.draw(0, min(self.count, 16))
        listed = leaves(self.source) if isinstance(self.source, Listed) else []
        return digest([np.asarray(part, "<i8") for part in (self.count, first, *listed)])


def is_count(permutations: Any) -> bool:
    """Say whether `permutations=` is meant as a number, rather than as a matrix."""
    return (
        not isinstance(permutations, list | tuple | dict) and getattr(permutations, "ndim", 0) == 0
    )


def digest(arrays: list[np.ndarray]) -> str:
    """Return a fingerprint of some arrays."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(str(array.shape).encode())
        hashed.update(np.ascontiguousarray(array).data)
    return hashed.hexdigest()


def _inverses(matrix: Any, level: str, length: int) -> np.ndarray:
    try:
        matrix = to_numpy(matrix) if is_array(matrix) else np.asarray(matrix)
    except ValueError:
        raise InputError("The rows of permutations differ in length.") from None
    if (
        matrix.ndim != 2
        or matrix.shape[1] != length
        or not len(matrix)
        or matrix.dtype.kind not in "iuf"
    ):
        raise InputError(
            f"permutations must be a count, or a matrix of whole numbers with a column for each of "
            f"the fit's {length} {level}; its shape is {matrix.shape}."
        )
    orders = np.argsort(matrix, axis=1)
    wrong = np.flatnonzero(
        (np.take_along_axis(matrix, orders, axis=1) != np.arange(length)).any(axis=1)
    )
    if len(wrong):
        hint = " R counts from 1: subtract 1." if matrix.min() == 1 else ""
        raise InputError(
            f"Row {wrong[0]} of permutations does not hold each of 0 to {length - 1} once.{hint}"
        )
    return orders


def draw_permutations(
    n: int,
    permutations: int = 999,
    *,
    seed: int,
    design: Design | None = None,
    level: str = "sites",
) -> np.ndarray:
    """Return the permutations (permutations × n) that a test with this seed and design uses.

    Row i of the table gets the predictors of row `permutation[i]`. If the design allows fewer
    than were asked for, all but the identity are returned.

    Examples
    --------
    >>> ox.draw_permutations(3, seed=1, design=ox.Design(within="series"))
    array([[2, 0, 1],
           [1, 2, 0]])
    """
    check_choice("level", level, ("sites", "species"))
    labels = Labels.of(None, check_count("n", n))
    drawn = Permutations.of(
        check_count("permutations", permutations), level, choose_seed(seed), design, labels, None
    )
    return np.argsort(drawn.source.draw(0, drawn.count), axis=1)
