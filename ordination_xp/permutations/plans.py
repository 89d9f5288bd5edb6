"""Which permutations a test uses: drawn from a seed and a design, or given as a matrix."""

import dataclasses
import hashlib
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, TooLargeError, check_choice, check_count, check_memory
from ordination_xp.fits.base import Fit
from ordination_xp.permutations.designs import MAX_PERMUTATIONS, Design, Layout
from ordination_xp.permutations.generators import PermutationGenerator, SignFlipGenerator, mix
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.labels import Labels
from ordination_xp_backends import is_array, load_backend, to_numpy

STREAMS = {"bootstrap": 9, "sites": 0, "species": 1, "folds": 2, "signs": 3}
#: With fewer sites, plots or subjects than this, there are too few signs to flip.
FEWEST_TO_FLIP = 10
_CELLS_A_BATCH = 1 << 20


@dataclasses.dataclass(frozen=True)
class Permutations:
    """The permutations of one level: their source, their number, and whether they are all."""

    level: str
    source: PermutationGenerator | SignFlipGenerator | np.ndarray
    count: int
    length: int
    exact: bool = False

    def first(self, count: int) -> np.ndarray:
        """Return the first draws, on the host."""
        if isinstance(self.source, np.ndarray):
            return self.source.take(np.arange(count), axis=0, mode="clip")
        return self.source.draw(0, count)

    def digest(self) -> str:
        """Return a fingerprint of which permutations these are."""
        listed = [self.source] if isinstance(self.source, np.ndarray) else []
        parts = self.count, self.first(min(self.count, 16)), *listed
        return digest([np.asarray(part, "<i8") for part in parts])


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
    def strata(self) -> np.ndarray:
        """For each row, the block or the plot that it never leaves."""
        stay = self.layout.design.plots is not None and self.layout.design.between == "none"
        return self.layout.plots if stay else self.layout.blocks

    @property
    def independent_units(self) -> np.ndarray | None:
        """For each row, what can have its sign flipped: its stratum, subject, plot or site."""
        design, strata, units = self.layout.design, self.strata, self.layout.plots
        if not is_count(self.wanted) or strata.max() + 1 >= FEWEST_TO_FLIP:
            return strata if is_count(self.wanted) else None
        is_free = design.between == "free"
        if design.between == "none" and design.subjects is None:
            is_free, units = design.within == "free" and not design.constant, np.arange(len(units))
        # Centring over the pairs within a stratum needs four units in it.
        is_large = np.bincount(strata[np.unique(units, return_index=True)[1]]).min() >= 4
        if design.subjects is not None:
            return units if is_large or not strata.any() else strata
        return units if is_free and is_large and units.max() + 1 >= FEWEST_TO_FLIP else None

    def permutations(self) -> Permutations:
        """Return the permutations of the rows."""
        if is_count(self.wanted):
            return self._shuffled(self.layout)
        orders = _inverses(self.wanted, self.level, len(self.layout.plots))
        return Permutations(self.level, orders, *orders.shape)

    def flips(self, count: int, shuffler: PermutationGenerator | None = None) -> Permutations:
        """Return signs for a number of units: random ones, or all where there are few."""
        stream = STREAMS["signs"], STREAMS[self.level]
        state = np.random.SeedSequence(self.seed, spawn_key=stream).generate_state(3)
        salt = mix(np.arange(count, dtype=np.uint32) + state[2:])
        # Flipping all units changes nothing, so the last one need never flip.
        total = 2 ** min(count - 1, 62)
        if shuffler is not None or total > int(self.wanted) + 1:
            return Permutations(
                self.level, SignFlipGenerator(state[:2], salt, shuffler), int(self.wanted), count
            )
        bits = np.arange(count, dtype=np.uint32)
        return Permutations(
            self.level, SignFlipGenerator(state[:2], bits, None, True), total - 1, count, True
        )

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


def plans_for(
    fit: Fit,
    levels: list[str],
    wanted: Any,
    seed: int,
    design: Design | None,
    species_design: Design | None,
) -> dict[str, Plan]:
    """Return what may be drawn at each level."""
    if species_design is not None and "species" not in levels:
        raise InputError("species_design was given, but this test does not permute species.")
    if isinstance(wanted, dict) and set(levels) <= set(wanted):
        each = [wanted[level] for level in levels]
    elif len(levels) == 1 or is_count(wanted):
        each = [wanted] * len(levels)
    elif isinstance(wanted, tuple | list) and len(wanted) == 2:
        each = list(wanted)
    else:
        raise InputError(
            hint="A max test permutes both sites and species: give a pair of matrices, or choose "
            '`level="sites"` or `level="species"`.'
        )
    drawn = {}
    for level, given in zip(levels, each, strict=True):
        labels, model, chosen = (
            (fit.sites, fit.env_model, design)
            if level == "sites"
            else (fit.species, getattr(fit, "trait_model", None), species_design)
        )
        source = None if chosen is None or model is None else model.frame
        drawn[level] = Plan.of(given, level, seed, chosen, labels, source)
    return drawn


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


@public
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
    _check_room(1, check_count("n", n))
    labels = Labels.of(None, n)
    count = check_count("permutations", permutations)
    plan = Plan.of(count, level, choose_seed(seed), design, labels, None)
    if plan.subjects is not None:
        raise InputError(
            hint="With `subjects=`, each term has draws of its own, not one list of permutations."
        )
    drawn = plan.permutations()
    assert not isinstance(drawn.source, np.ndarray)
    _check_room(drawn.count, n)
    result = np.empty((drawn.count, n), dtype=np.intp)
    # Drawing takes several times the memory of its result, so it goes a batch at a time.
    size = max(1, _CELLS_A_BATCH // n)
    for start in range(0, drawn.count, size):
        batch = drawn.source.draw(start, min(size, drawn.count - start))
        result[start : start + size] = np.argsort(batch, axis=1)
    return result


def _check_room(count: int, n: int) -> None:
    check_memory(
        (count + 8) * n * np.dtype(np.intp).itemsize,
        load_backend("numpy").free_memory("cpu"),
        f"A list of {count:,} permutations of {n:,} rows",
        "A test draws its own from `seed=`, a batch at a time, and needs no list.",
    )
