"""Sampling designs: which rows may be exchanged with which."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_choice, check_count
from ordination_xp.permutations.generators import Level, PermutationGenerator, mix
from ordination_xp.permutations.neighbours import neighbours_of
from ordination_xp.permutations.spectrum import Neighbours
from ordination_xp.tables.alignment import series_for
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.order import ranks

KINDS = ("free", "series", "grid", "none")
#: Permutations are numbered with signed 32-bit integers.
MAX_PERMUTATIONS = 2_000_000_000


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """How the rows were sampled, and so how they may be permuted.

    The options follow R's package `permute`. `blocks`, `plots`, `order` and `subjects` are each the
    name of a column of the fit's `env` (for species, `traits`), a series, or a sequence with one
    value for each row. `blocks`, `plots` and `subjects` may also be several names, or a table of
    several columns, and then mean their combinations.

    Parameters
    ----------
    blocks : str or array-like, optional
        The block of each row. Rows never leave their block.
    plots : str or array-like, optional
        The plot of each row. Plots are groups of rows, within the blocks, that stay together.
    within : {"free", "series", "grid", "none"}, default "free"
        How rows move within their plot, or their block: freely, by cyclic shifts, by toroidal
        shifts, or not at all.
    between : {"none", "free", "series", "grid"}, default "none"
        How whole plots move within their block. They must then be of one size.
    grid, plot_grid : tuple of int, optional
        The numbers of rows and columns of the grid for ``within="grid"``, and of that for
        ``between="grid"``. The cells of a grid are listed row after row.
    order : str or array-like, optional
        What to sort the rows by: numbers, dates, or an ordered categorical. By default they are in
        the table's order, and plots are in the order in which they first appear.
    mirror : bool, default False
        Whether series and grids may be reversed too.
    constant : bool, default False
        Whether the rows move alike in all plots of a block.
    subjects : str or array-like, optional
        For repeated measures: whose visit each row is. Each term is then tested in its own
        stratum, between or within the subjects, who may differ in their numbers of visits.
    space : DataFrame, array or list of str, optional
        For sites whose neighbours are alike: up to three columns of coordinates, their names in the
        fit's `env`, or a matrix of the distances between the sites. Columns that are called
        latitude and longitude are measured on the sphere. The test is then by Moran spectral
        randomisation (Wagner & Dray 2015), and is of what a linear trend in space leaves.
    tree : Tree, optional
        The same for relatives that are alike: the tree whose tips are the species, in a
        `species_design`, or the sites, where those are hosts. With `space` or `tree` there can be
        10 to 5,000 rows, and no other option.

    Examples
    --------
    Permute the samples of a river only among those of the same date.

    >>> import ordination_xp as ox
    >>> river = ox.datasets.ardeche()
    >>> fit = ox.cca(river.mayflies, river.env, "station + Condition(date)")
    >>> ox.permutation_test(fit, 999, design=ox.Design(blocks="date"), seed=1).p_value.shape
    (1,)
    """

    blocks: Any = None
    plots: Any = None
    within: str = "free"
    between: str = "none"
    grid: tuple[int, int] | None = None
    plot_grid: tuple[int, int] | None = None
    order: Any = None
    mirror: bool = False
    constant: bool = False
    subjects: Any = None
    space: Any = None
    tree: Any = None

    def __post_init__(self) -> None:
        _check_movement("within", self.within, "grid", self.grid)
        _check_movement("between", self.between, "plot_grid", self.plot_grid)
        is_about_plots = self.between != "none" or self.constant
        is_restricted = is_about_plots or self.within != "free" or self.plots is not None
        if self.subjects is not None and is_restricted:
            raise InputError(
                hint="`subjects=` settles how each term is permuted: leave out `plots=`, "
                "`within=` and `between=`."
            )
        if self.plots is None and is_about_plots:
            raise InputError(hint="`between=` is about plots (so is constant=): give `plots=` too.")
        if self.space is not None and self.tree is not None:
            raise InputError(hint="Give `space=` or `tree=`: no test allows for both at once.")
        has_groups = self.blocks is not None or self.subjects is not None
        if self.is_autocorrelated and (is_restricted or has_groups):
            raise InputError(
                "A test in space or on a tree permutes nothing, so it takes no other design.",
                "Put any blocks in Condition(). Give repeated visits their place's coordinates.",
            )

    @property
    def is_autocorrelated(self) -> bool:
        """Whether the rows lie in space or on a tree, and so are not permuted."""
        return self.space is not None or self.tree is not None

    def _restrictions(self) -> tuple[str, ...]:
        """Name what restricts the permutations, such as ("blocks", "a series")."""
        groups = {"blocks": self.blocks, "subjects": self.subjects, "plots": self.plots}
        names = [name for name, values in groups.items() if values is not None]
        names += [f"a {kind}" for kind in ("series", "grid") if kind in (self.within, self.between)]
        return tuple(names)


def _check_movement(name: str, kind: str, shape_name: str, shape: Any) -> None:
    """Check `within` or `between`, and that it has a shape if, and only if, it is a grid."""
    check_choice(name, kind, KINDS)
    if kind != "grid" and shape is None:
        return
    if kind != "grid" or np.shape(shape) != (2,):
        raise InputError(f'{name}="grid" and {shape_name}=(rows, columns) go together.')
    for size in shape:
        check_count(f"Each side of {shape_name}", size)


# This gives `Design(...)` the same checks of its keywords as the public functions have.
Design.__init__ = public(Design.__init__)  # type: ignore[method-assign]


@dataclasses.dataclass(frozen=True)
class Layout:
    """A design applied to the n rows of a fit.

    Attributes
    ----------
    design : the user's options.
    blocks : (n,), each row's block, counted from 0.
    plots : (n,), each row's plot or subject, counted from 0 across all blocks. In a design with
        neither, each block is one plot.
    ranks : (n,), each row's rank in the design's `order`, or all 0.
    neighbours : how far apart the rows are, if they lie in space or on a tree.
    """

    design: Design
    blocks: np.ndarray
    plots: np.ndarray
    ranks: np.ndarray
    neighbours: Neighbours | None = None

    @staticmethod
    def of(
        design: Design | None, labels: Labels, frame: pd.DataFrame | None, noun: str = "sites"
    ) -> "Layout":
        """Read the design's columns, and check that the rows, which are `noun`, fit it."""
        design = Design() if design is None else design
        if not isinstance(design, Design):
            raise InputError(f"A design must be an ox.Design(...), not {type(design).__name__}.")

        def codes(name: str) -> np.ndarray:
            value = getattr(design, name)
            if value is None:
                return np.zeros(len(labels), dtype=np.int64)
            if name == "order":
                return ranks(series_for(value, labels, frame, name), name)
            columns = [series_for(one, labels, frame, name) for one in _columns_of(value, frame)]
            levels = [pd.factorize(column)[0] for column in columns]
            return pd.factorize(pd.MultiIndex.from_arrays(levels))[0] if levels[1:] else levels[0]

        blocks = codes("blocks")
        order = codes("order")
        units = codes("plots" if design.subjects is None else "subjects")
        # The same name in two blocks means two plots. Plots are numbered as they appear in `order`.
        by_order = np.argsort(order, kind="stable")
        block_and_unit = blocks * len(labels) + units
        plots = np.empty_like(blocks)
        plots[by_order] = pd.factorize(block_and_unit[by_order])[0]
        if design.subjects is not None:
            _check_subjects(units, plots, labels)
        neighbours = None
        if design.is_autocorrelated:
            neighbours = neighbours_of(design.space, design.tree, labels, frame, noun)
        layout = Layout(design, blocks, plots, order, neighbours)
        layout._check(" (Some rows were dropped from the fit.)" if labels.dropped else "")
        return layout

    @functools.cached_property
    def sorting(self) -> np.ndarray:
        """The numbers (n,) of the rows, sorted by block, then plot, then rank."""
        return np.lexsort((self.ranks, self.plots, self.blocks))

    @functools.cached_property
    def plot_starts(self) -> np.ndarray:
        """Where each plot begins among the sorted rows."""
        return np.flatnonzero(np.diff(self.plots[self.sorting], prepend=-1))

    @property
    def plot_sizes(self) -> np.ndarray:
        """How many rows each plot has, in the order of `plot_starts`."""
        return np.diff(self.plot_starts, append=len(self.plots))

    @property
    def plot_blocks(self) -> np.ndarray:
        """The block of each plot, in the order of `plot_starts`."""
        return self.blocks[self.sorting[self.plot_starts]]

    @property
    def places(self) -> np.ndarray:
        """Each row's position (n,) within its plot, with the rows in the table's order."""
        positions = np.arange(len(self.plots)) - np.repeat(self.plot_starts, self.plot_sizes)
        return positions[np.argsort(self.sorting)]

    def where(self, rows: np.ndarray) -> "Layout":
        """Return the layout of some rows, given as a mask."""
        blocks = pd.factorize(self.blocks[rows])[0]
        plots = np.unique(self.plots[rows], return_inverse=True)[1]
        neighbours = self.neighbours and self.neighbours.where(rows)
        layout = Layout(self.design, blocks, plots, self.ranks[rows], neighbours)
        layout._check(" (A pair has only some of the rows.)")
        return layout

    def among_subjects(self) -> "Layout":
        """Return the layout whose rows are the subjects."""
        blocks = self.blocks[first_rows(self.plots)]
        return Layout(Design(), blocks, blocks, np.zeros_like(blocks))

    def _check(self, note: str) -> None:
        """Refuse plots or grids of the wrong size. `note` says why rows may be missing."""
        design = self.design
        sizes = self.plot_sizes
        blocks = self.plot_blocks
        size_of_first_in_block = sizes[np.searchsorted(blocks, blocks)]
        needs_equal_plots = design.between != "none" or design.constant
        if needs_equal_plots and (size_of_first_in_block != sizes).any():
            raise InputError(
                hint="The plots of a block must be of one size to be permuted whole or alike, "
                f"but have from {sizes.min()} to {sizes.max()} rows.{note} For repeated "
                "measures with missed visits, use `subjects=` in place of `plots=`."
            )
        _check_grid("grid", design.grid, sizes, note)
        _check_grid("plot_grid", design.plot_grid, np.bincount(blocks), note)

    def shuffler(
        self, seed: int, stream: int, wanted: int
    ) -> tuple[PermutationGenerator, int, bool]:
        """Return the generator of permutations, how many to draw, and whether those are all.

        If the design allows at most `wanted` besides the identity, each is listed once. `stream`
        keeps apart the random numbers that one seed gives to the sites and to the species.
        """
        levels, radices = _number_digits(self._levels())
        # e³⁰ is far more than can be asked for, and a larger product might overflow.
        total = int(radices.prod()) if np.log(radices).sum() < 30 else math.inf
        if total == 1:
            raise InputError(
                "The design allows no permutation: no row can be exchanged with another. "
                "Use a design with larger blocks or plots, or one that lets them move."
            )
        is_exact = total <= wanted + 1
        strides = np.cumprod(radices) // radices if is_exact else None
        # Two words of the seed are the generator's key, and the third goes into the salts.
        state = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(3)

        def seeded(level: Level | None) -> Level | None:
            if level is None:
                return None
            return level.replace(
                radix=level.radix.astype(np.uint32),
                salt=mix(level.salt.astype(np.uint32) + state[2:]),
                stride=None if strides is None else strides[level.salt].astype(np.uint32),
            )

        is_sorted = np.array_equal(self.sorting, np.arange(len(self.sorting)))
        generator = PermutationGenerator(
            key=state[:2],
            within=seeded(levels[0]),
            between=seeded(levels[1]),
            plot=np.repeat(np.arange(len(self.plot_sizes)), self.plot_sizes),
            plot_start=self.plot_starts,
            place=self.places[self.sorting],
            sorting=None if is_sorted else self.sorting,
            unsorting=None if is_sorted else np.argsort(self.sorting),
            first=1 if is_exact else 0,
        )
        count = int(total - 1) if is_exact else wanted
        return generator, count, is_exact

    def _levels(self) -> list[Level | None]:
        """Describe how rows move within their plots, and how plots move within their blocks."""
        design = self.design
        plot_owners = self.plot_blocks if design.constant else np.arange(len(self.plot_sizes))
        within = _level(design.within, self.plot_sizes, plot_owners, design.grid, design.mirror)
        block_sizes = np.bincount(self.plot_blocks)
        block_owners = np.arange(len(block_sizes))
        between = _level(design.between, block_sizes, block_owners, design.plot_grid, design.mirror)
        return [within, between]


def _columns_of(value: Any, frame: pd.DataFrame | None) -> list[Any]:
    """Split a design's option into its columns: those of a table, or several names of columns."""
    if isinstance(value, pd.DataFrame) and value.shape[1] > 1:
        return [column for _, column in value.items()]
    if getattr(value, "ndim", 1) == 2 and value.shape[1] > 1:
        return [value[:, number] for number in range(value.shape[1])]
    # A list with a text for each row holds the values themselves.
    is_short = isinstance(value, list | tuple) and frame is not None and len(value) < len(frame)
    if is_short and value and all(isinstance(name, str) for name in value):
        return list(value)
    return [value]


def first_rows(groups: np.ndarray) -> np.ndarray:
    """Return the first row of each group, given the group (n,) of each row."""
    return np.unique(groups, return_index=True)[1]


def _check_subjects(subjects: np.ndarray, plots: np.ndarray, labels: Labels) -> None:
    """Refuse a single subject, and a subject that blocks have split into several plots."""
    if not subjects.any():
        raise InputError(
            "All rows are of one subject, so nothing can be drawn.", "Leave out `subjects=`."
        )
    if plots.max() > subjects.max():
        first_plot_of_subject = plots[first_rows(subjects)]
        strays = labels.index[plots != first_plot_of_subject[subjects]]
        raise InputError(
            f"Each subject must lie in one block, unlike those of the rows {a_few(strays)}. "
            "If subjects are numbered anew in each block, give them names of their own."
        )


def _check_grid(name: str, shape: tuple[int, int] | None, sizes: np.ndarray, note: str) -> None:
    """Refuse groups of rows, or of plots, whose sizes are not that of their grid."""
    if shape is None:
        return
    n_cells = math.prod(shape)
    wrong = sizes[sizes != n_cells]
    if wrong.size:
        raise InputError(f"{name}={shape} has {n_cells} cells, not {wrong[0]}.{note}")


def _level(
    kind: str, sizes: np.ndarray, owners: np.ndarray, grid: tuple[int, int] | None, mirror: bool
) -> Level | None:
    """Describe how units move within groups of given sizes, or return None if they do not.

    Groups that have the same number in `owners` (groups,) move alike. The level is not yet seeded:
    its `salt` only says which digit each unit reads.
    """
    if kind == "none":
        return None
    # Each of these has an entry for each unit, and describes the unit's group.
    start = np.repeat(np.cumsum(sizes) - sizes, sizes)
    size = np.repeat(sizes, sizes)
    owner = np.repeat(owners, sizes)
    position = np.arange(len(size)) - start
    columns = np.full_like(size, 1 if grid is None else grid[1])
    rows = size // columns
    if kind == "free":
        # Each position has a digit, which chooses among the units that are left.
        radix = size - position
        digit = owner * sizes.max() + position
    else:
        # The whole group has one digit, which chooses among its shifts and mirror images.
        radix = size
        digit = owner
        if mirror:
            # Mirroring a side of one or two units gives nothing that a shift does not.
            radix = radix * np.where(rows > 2, 2, 1) * np.where(columns > 2, 2, 1)
    return Level(
        kind=kind,
        mirror=bool(mirror),
        n_groups=len(sizes),
        longest=int(sizes.max()),
        start=start,
        position=position,
        rows=rows,
        columns=columns,
        radix=radix,
        salt=digit,
        stride=None,
    )


def _number_digits(levels: list[Level | None]) -> tuple[list[Level | None], np.ndarray]:
    """Return the levels with their digits numbered in one sequence, and each digit's radix.

    The product of those radices is the number of arrangements that the design allows.
    """
    numbered = []
    radices = np.empty(0, dtype=np.int64)
    for level in levels:
        if level is not None:
            _, first, digit = np.unique(level.salt, return_index=True, return_inverse=True)
            level = level.replace(salt=digit + len(radices))
            radices = np.concat([radices, level.radix[first]])
        numbered.append(level)
    return numbered, radices
