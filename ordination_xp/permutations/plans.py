"""Which permutations a test uses: drawn from a seed and a design, or given as a matrix."""

import dataclasses
import hashlib
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, TooLargeError, check_choice, check_count, check_memory
from ordination_xp.fits.base import Fit
from ordination_xp.permutations.designs import MAX_PERMUTATIONS, Design, Layout, first_rows
from ordination_xp.permutations.generators import PermutationGenerator, SignFlipGenerator, mix
from ordination_xp.permutations.spectrum import Neighbours
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.labels import Labels
from ordination_xp_backends import is_array, load_backend, to_numpy

#: Each use of a seed has a stream of random numbers of its own. Stored seeds depend on these.
STREAMS = {"bootstrap": 9, "sites": 0, "species": 1, "folds": 2, "signs": 3}
#: With fewer sites, plots or subjects than this, there are too few signs to flip.
FEWEST_TO_FLIP = 10
#: `draw_permutations` draws about this many numbers at a time.
_CELLS_A_BATCH = 1 << 20


@dataclasses.dataclass(frozen=True)
class Permutations:
    """The draws of one level of a test: permutations, signs, or both.

    Attributes
    ----------
    level : what is drawn for, such as "sites" or "species".
    source : a generator of the draws, or a matrix (count, length) that lists them.
    count : the number of draws, besides the data themselves.
    length : the number of rows, or units, in each draw.
    exact : whether these are all the draws that the design allows.
    """

    level: str
    source: PermutationGenerator | SignFlipGenerator | np.ndarray
    count: int
    length: int
    exact: bool = False

    def first(self, count: int) -> np.ndarray:
        """Return the first draws (count, length), on the host."""
        if isinstance(self.source, np.ndarray):
            return self.source.take(np.arange(count), axis=0, mode="clip")
        return self.source.draw(0, count)

    def digest(self) -> str:
        """Return a fingerprint of which permutations these are."""
        # A generator is known by its first few draws, but a user's matrix may differ anywhere.
        parts: list[Any] = [self.count, self.first(min(self.count, 16))]
        if isinstance(self.source, np.ndarray):
            parts.append(self.source)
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
        return Plan(level, wanted, seed, Layout.of(design, labels, frame, level))

    @property
    def subjects(self) -> np.ndarray | None:
        """Each row's subject, if the design has any."""
        return None if self.layout.design.subjects is None else self.layout.plots

    @property
    def n_subjects(self) -> int | None:
        """The number of subjects, if the design has any."""
        return None if self.subjects is None else len(np.unique(self.subjects))

    @property
    def neighbours(self) -> Neighbours | None:
        """How far apart the rows are, if they lie in space or on a tree."""
        return self.layout.neighbours

    @property
    def is_unrestricted(self) -> bool:
        """Whether all rows are permuted freely: there is no design, and no user's matrix."""
        is_one_group = not self.layout.plots.any() and self.subjects is None
        return is_count(self.wanted) and is_one_group and self.layout.design.within == "free"

    @property
    def fixed_groups(self) -> np.ndarray:
        """For each row, the block or the plot that it never leaves."""
        design = self.layout.design
        if design.plots is not None and design.between == "none":
            return self.layout.plots
        return self.layout.blocks

    @property
    def independent_units(self) -> np.ndarray | None:
        """For each row, the unit whose sign can be flipped: its fixed group, subject, plot or site.

        It is None if the design does not have enough independent units. With subjects it never is:
        the test flips those that there are, and warns if they are too few to reach 0.05.
        """
        if not is_count(self.wanted):
            return None  # a user's matrix does not say which rows are independent
        design = self.layout.design
        groups = self.fixed_groups
        # Whole groups are independent, whatever happens within them.
        if groups.max() + 1 >= FEWEST_TO_FLIP:
            return groups

        if design.subjects is not None:
            subjects = self.layout.plots
            is_one_group = not groups.any()
            if is_one_group or _has_large_groups(groups, subjects):
                return subjects
            return groups

        # Plots or sites count as independent only if the design lets them be permuted freely.
        if design.between == "none":
            units = np.arange(len(groups))
            is_free = design.within == "free" and not design.constant
        else:
            units = self.layout.plots
            is_free = design.between == "free"
        if is_free and _has_large_groups(groups, units) and units.max() + 1 >= FEWEST_TO_FLIP:
            return units
        return None

    def permutations(self) -> Permutations:
        """Return the permutations of the rows."""
        if is_count(self.wanted):
            return self._shuffled(self.layout)
        orders = _inverses(self.wanted, self.level, len(self.layout.plots))
        return Permutations(self.level, orders, *orders.shape)

    def flips(self, count: int, shuffler: PermutationGenerator | None = None) -> Permutations:
        """Return signs for `count` units: random ones, or all patterns if there are few.

        With a `shuffler`, each draw has an order of the units too, and the signs are random.
        """
        wanted = int(self.wanted)
        stream = STREAMS["signs"], STREAMS[self.level]
        state = np.random.SeedSequence(self.seed, spawn_key=stream).generate_state(3)
        units = np.arange(count, dtype=np.uint32)
        # Flipping all units changes nothing, so the last one need never flip. The limit on the
        # exponent only keeps the number within 64 bits.
        n_patterns = 2 ** min(count - 1, 62)
        if shuffler is None and n_patterns <= wanted + 1:
            source = SignFlipGenerator(state[:2], units, None, is_listed=True)
            return Permutations(self.level, source, n_patterns - 1, count, exact=True)
        source = SignFlipGenerator(state[:2], mix(units + state[2:]), shuffler)
        return Permutations(self.level, source, wanted, count)

    def of_subjects(self, *, moves: bool, flips: bool) -> Permutations:
        """Return orders of the subjects, their signs, or both."""
        layout = self.layout.among_subjects()
        if moves and not flips:
            return self._shuffled(layout)
        shuffler = None
        if moves:
            # Beside random signs the orders must be random too. Wanting -1 prevents their listing.
            shuffler, _, _ = layout.shuffler(self.seed, STREAMS[self.level], wanted=-1)
        return self.flips(len(layout.plots), shuffler)

    def _shuffled(self, layout: Layout) -> Permutations:
        source, count, exact = layout.shuffler(self.seed, STREAMS[self.level], int(self.wanted))
        return Permutations(self.level, source, count, len(layout.plots), exact)


def _has_large_groups(groups: np.ndarray, units: np.ndarray) -> bool:
    """Say whether each group has the four units that centring over its pairs needs."""
    return bool(np.bincount(groups[first_rows(units)]).min() >= 4)


def plans_for(
    fit: Fit,
    levels: list[str],
    wanted: Any,
    seed: int,
    design: Design | None,
    species_design: Design | None,
) -> dict[str, Plan]:
    """Return the plan of each level, "sites" or "species", that a test of a fit permutes."""
    if species_design is not None and "species" not in levels:
        raise InputError(
            "species_design was given, but this test does not permute species. Leave it out."
        )
    plans = {}
    for level, wanted_here in zip(levels, _for_each_level(wanted, levels), strict=True):
        model: Any
        if level == "sites":
            labels = fit.sites
            model = fit.env_model
            level_design = design
        else:
            labels = fit.species
            model = getattr(fit, "trait_model", None)
            level_design = species_design
        # A design may name columns of the model's table.
        frame = None if level_design is None or model is None else model.frame
        plans[level] = Plan.of(wanted_here, level, seed, level_design, labels, frame)
    return plans


def _for_each_level(wanted: Any, levels: list[str]) -> list[Any]:
    """Split the user's `permutations=` into a count or a matrix for each level."""
    if isinstance(wanted, dict) and set(levels) <= set(wanted):
        return [wanted[level] for level in levels]
    if len(levels) == 1 or is_count(wanted):
        return [wanted] * len(levels)
    if isinstance(wanted, tuple | list) and len(wanted) == 2:
        return list(wanted)
    raise InputError(
        hint="A max test permutes both sites and species: give a pair of matrices, or choose "
        '`level="sites"` or `level="species"`.'
    )


def is_count(permutations: Any) -> bool:
    """Say whether `permutations=` is meant as a number, rather than as a matrix."""
    if isinstance(permutations, list | tuple | dict):
        return False
    return getattr(permutations, "ndim", 0) == 0


def digest(arrays: list[np.ndarray]) -> str:
    """Return a fingerprint of some arrays."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(str(array.shape).encode())
        hashed.update(np.ascontiguousarray(array).data)
    return hashed.hexdigest()


def _inverses(matrix: Any, level: str, length: int) -> np.ndarray:
    """Check a user's permutations (count, length), and return their inverses: the orders."""
    try:
        matrix = to_numpy(matrix) if is_array(matrix) else np.asarray(matrix)
    except ValueError:
        raise InputError("The rows of permutations differ in length.") from None
    has_right_shape = matrix.ndim == 2 and matrix.shape[1] == length and len(matrix) > 0
    if not has_right_shape or matrix.dtype.kind not in "iuf":
        raise InputError(
            f"permutations must be a count, or a matrix of whole numbers with a column for each of "
            f"the fit's {length} {level}; its shape is {matrix.shape}."
        )
    orders = np.argsort(matrix, axis=1)
    sorted_rows = np.take_along_axis(matrix, orders, axis=1)
    wrong = np.flatnonzero((sorted_rows != np.arange(length)).any(axis=1))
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
    """Return the permutations that a test with this seed and design uses.

    Parameters
    ----------
    n : int
        The number of rows that are permuted: the fit's sites, or its species.
    permutations : int, default 999
        How many permutations to draw. If the design allows no more than that besides the identity,
        each of those is returned once.
    seed : int
        The seed of the test.
    design : Design, optional
        How the rows may be permuted; by default, freely. There is no table here to look names up
        in, so give blocks and plots as sequences. A design with subjects is refused.
    level : {"sites", "species"}, default "sites"
        Which level of the test to draw for. One seed gives the two levels different permutations.

    Returns
    -------
    numpy.ndarray of shape (permutations, n)
        One permutation of 0 to n - 1 in each row. Row i of the table gets the predictors of row
        ``permutation[i]``.

    Examples
    --------
    A series of three rows can be shifted in only two ways.

    >>> import ordination_xp as ox
    >>> ox.draw_permutations(3, seed=1, design=ox.Design(within="series"))
    array([[2, 0, 1],
           [1, 2, 0]])
    """
    check_choice("level", level, ("sites", "species"))
    _check_room(1, check_count("n", n))
    labels = Labels.of(None, n)
    count = check_count("permutations", permutations)
    if getattr(design, "is_autocorrelated", False):
        raise InputError("A test in space or on a tree flips signs, and has no permutations.")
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
        # The generator draws orders, and the permutations are their inverses.
        result[start : start + size] = np.argsort(batch, axis=1)
    return result


def _check_room(count: int, n: int) -> None:
    """Refuse a list of permutations that would not fit in memory."""
    check_memory(
        # The design's own arrays take about as much as 8 permutations.
        (count + 8) * n * np.dtype(np.intp).itemsize,
        load_backend("numpy").free_memory("cpu"),
        f"A list of {count:,} permutations of {n:,} rows",
        "A test draws its own from `seed=`, a batch at a time, and needs no list.",
    )
