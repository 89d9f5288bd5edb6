"""Which permutations a test uses: drawn from a seed and a design, or given as a matrix."""

import dataclasses
import hashlib
import secrets
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, TooLargeError, check_choice, check_count
from ordination_xp.inference.designs import MAX_PERMUTATIONS, Design, Layout
from ordination_xp.inference.shuffling import Flipper, Listed, Shuffler, mix
from ordination_xp.tables.labels import Labels
from ordination_xp_backends import is_array, leaves, to_numpy

STREAMS = {"sites": 0, "species": 1, "folds": 2, "signs": 3}
#: With fewer sites, plots or subjects than this, there are too few signs to flip.
FEWEST_TO_FLIP = 10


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
    source: Shuffler | Flipper | Listed
    count: int
    length: int
    exact: bool = False

    def digest(self) -> str:
        """Return a fingerprint of which permutations these are."""
        first = self.source.draw(0, min(self.count, 16))
        listed = leaves(self.source) if isinstance(self.source, Listed) else []
        return digest([np.asarray(part, "<i8") for part in (self.count, first, *listed)])


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a test may draw at one level: `wanted` is a count, or the user's own matrix."""

    level: str
    wanted: Any
    seed: int
    layout: Layout

    @staticmethod
    def of(
        wanted: Any,
        level: str,
        seed: int,
        design: Design | None,
        labels: Labels,
        frame: pd.DataFrame | None,
    ) -> "Plan":
        """Check the number of permutations, and apply the design to a fit's rows."""
        if is_count(wanted) and check_count("permutations", wanted) > MAX_PERMUTATIONS:
            raise TooLargeError(f"A test can have at most {MAX_PERMUTATIONS:,} permutations.")
        if design is not None and not is_count(wanted):
            raise InputError("Give either a design or a matrix of permutations, not both.")
        return Plan(level, wanted, seed, Layout.of(design, labels, frame))

    @property
    def subjects(self) -> np.ndarray | None:
        """Each row's subject, if the design has any."""
        return None if self.layout.design.subjects is None else self.layout.plots

    @property
    def is_unrestricted(self) -> bool:
        """Whether the rows are permuted freely, and by us."""
        is_one_group = not self.layout.plots.any() and self.subjects is None
        return is_count(self.wanted) and is_one_group and self.layout.design.within == "free"

    @property
    def independent_units(self) -> np.ndarray | None:
        """Each row's site, plot or subject, where those are unrestricted and enough to flip."""
        design, units = self.layout.design, self.layout.plots
        if design.plots is None and design.subjects is None:
            is_free, units = design.within == "free", np.arange(len(units))
        else:
            is_free = design.subjects is not None or design.between == "free"
        is_free = is_free and is_count(self.wanted) and not self.layout.blocks.any()
        return units if is_free and units.max() + 1 >= FEWEST_TO_FLIP else None

    def permutations(self) -> Permutations:
        """Return the permutations of the rows."""
        if is_count(self.wanted):
            is_plain = self.subjects is None
            return self._shuffled(self.layout if is_plain else self.layout.with_whole_subjects())
        orders = _inverses(self.wanted, self.level, len(self.layout.plots))
        return Permutations(self.level, Listed(orders), *orders.shape)

    def flips(self, count: int, shuffler: Shuffler | None = None) -> Permutations:
        """Return random signs for a number of units."""
        stream = STREAMS["signs"], STREAMS[self.level]
        state = np.random.SeedSequence(self.seed, spawn_key=stream).generate_state(3)
        salt = mix(np.arange(count, dtype=np.uint32) + state[2:])
        return Permutations(self.level, Flipper(state[:2], salt, shuffler), int(self.wanted), count)

    def of_subjects(self, *, moves: bool, flips: bool) -> Permutations:
        """Return orders of the subjects, their signs, or both."""
        layout = self.layout.among_subjects()
        if moves and not flips:
            return self._shuffled(layout)
        shuffler = layout.shuffler(self.seed, STREAMS[self.level], -1)[0] if moves else None
        return self.flips(len(layout.plots), shuffler)

    def _shuffled(self, layout: Layout) -> Permutations:
        source, count, exact = layout.shuffler(self.seed, STREAMS[self.level], int(self.wanted))
        return Permutations(self.level, source, count, len(layout.plots), exact)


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
    count = check_count("permutations", permutations)
    plan = Plan.of(count, level, choose_seed(seed), design, labels, None)
    if plan.subjects is not None:
        raise InputError(
            "With subjects=, each term has draws of its own, not one list of permutations."
        )
    drawn = plan.permutations()
    return np.argsort(drawn.source.draw(0, drawn.count), axis=1)
