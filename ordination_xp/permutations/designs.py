"""Sampling designs: which rows may change places."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_choice, check_count
from ordination_xp.permutations.generators import Level, PermutationGenerator, mix
from ordination_xp.tables.alignment import series_for
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.order import ranks

KINDS = ("free", "series", "grid", "none")
MAX_PERMUTATIONS = 2_000_000_000


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """How the rows were sampled, and so how they may be permuted. It follows R's `permute`.

    `subjects`, `blocks`, `plots` and `order` are each the name of a column of the fit's `env` (for
    species, `traits`), a series, or a sequence with one value for each row.

    Parameters
    ----------
    subjects : optional
        For repeated measures: whose visit each row is. Each term is then tested in its own
        stratum, between or within the subjects, who may differ in their numbers of visits.
    blocks : optional
        Rows never leave their block.
    plots : optional
        Groups of rows, within the blocks, that stay together.
    within : {"free", "series", "grid", "none"}
        How rows move within their plot, or their block: freely, by cyclic shifts, by toroidal
        shifts, or not at all.
    between : {"none", "free", "series", "grid"}
        How whole plots move within their block. They must then be of one size.
    grid, plot_grid : (rows, columns)
        The shape of a grid of rows, or of plots, listed row after row.
    order : optional
        What to sort the rows by: numbers, dates, or an ordered categorical. By default they are in
        the table's order, and plots are in the order in which they first appear.
    mirror : bool
        Let series and grids be reversed too.
    constant : bool
        Move the rows alike in all plots of a block.

    Examples
    --------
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

    def __post_init__(self) -> None:
        for name, kind, shape_name in (
            ("within", self.within, "grid"),
            ("between", self.between, "plot_grid"),
        ):
            check_choice(name, kind, KINDS)
            shape = getattr(self, shape_name)
            if (
                (kind == "grid") != (shape is not None)
                or np.shape(shape) not in ((), (2,))
                or np.isscalar(shape)
            ):
                raise InputError(f'{name}="grid" and {shape_name}=(rows, columns) go together.')
            for size in () if shape is None else shape:
                check_count(f"Each side of {shape_name}", size)
        is_plain = (self.within, self.between, self.constant) == ("free", "none", False)
        if self.subjects is not None and not (is_plain and self.plots is None):
            raise InputError(
                hint="`subjects=` settles how each term is permuted: leave out `plots=`, "
                "`within=` and `between=`."
            )
        if self.plots is None and (self.between != "none" or self.constant):
            raise InputError(hint="`between=` is about plots (so is constant=): give `plots=` too.")


Design.__init__ = public(Design.__init__)  # type: ignore[method-assign]


@dataclasses.dataclass(frozen=True)
class Layout:
    """A design applied to the rows of a fit: each row's block, plot or subject, and rank."""

    design: Design
    blocks: np.ndarray
    plots: np.ndarray
    ranks: np.ndarray

    @staticmethod
    def of(design: Design | None, labels: Labels, frame: pd.DataFrame | None) -> "Layout":
        """Read the design's columns, and check that the rows fit it."""
        design = Design() if design is None else design
        if not isinstance(design, Design):
            raise InputError(f"A design must be an ox.Design(...), not {type(design).__name__}.")

        def codes(name: str) -> np.ndarray:
            if (value := getattr(design, name)) is None:
                return np.zeros(len(labels), dtype=np.int64)
            column = series_for(value, labels, frame, name)
            return ranks(column, name) if name == "order" else pd.factorize(column)[0]

        blocks, order = codes("blocks"), codes("order")
        units = codes("plots" if design.subjects is None else "subjects")
        by_order, plots = np.argsort(order, kind="stable"), np.empty_like(blocks)
        plots[by_order] = pd.factorize((blocks * len(labels) + units)[by_order])[0]
        if design.subjects is not None and not units.any():
            raise InputError("All rows are of one subject, so nothing can be drawn.")
        if design.subjects is not None and plots.max() > units.max():
            strays = labels.index[plots != plots[np.unique(units, return_index=True)[1]][units]]
            raise InputError(
                f"Each subject must lie in one block, unlike those of the rows {a_few(strays)}. "
                "If subjects are numbered anew in each block, give them names of their own."
            )
        layout = Layout(design, blocks, plots, order)
        layout._check(" (Some rows were dropped from the fit.)" if labels.dropped else "")
        return layout

    @functools.cached_property
    def sorting(self) -> np.ndarray:
        """The rows, by block, plot and rank."""
        return np.lexsort((self.ranks, self.plots, self.blocks))

    @functools.cached_property
    def plot_starts(self) -> np.ndarray:
        """Where each plot begins among the sorted rows."""
        return np.flatnonzero(np.diff(self.plots[self.sorting], prepend=-1))

    @property
    def plot_sizes(self) -> np.ndarray:
        """The rows of each plot, in that order."""
        return np.diff(self.plot_starts, append=len(self.plots))

    @property
    def plot_blocks(self) -> np.ndarray:
        """The block of each plot, in that order."""
        return self.blocks[self.sorting[self.plot_starts]]

    @property
    def places(self) -> np.ndarray:
        """Each row's place in its plot."""
        places = np.arange(len(self.plots)) - np.repeat(self.plot_starts, self.plot_sizes)
        return places[np.argsort(self.sorting)]

    def where(self, rows: np.ndarray) -> "Layout":
        """Return the layout of some rows, given as a mask."""
        blocks = pd.factorize(self.blocks[rows])[0]
        plots = np.unique(self.plots[rows], return_inverse=True)[1]
        layout = Layout(self.design, blocks, plots, self.ranks[rows])
        layout._check(" (A pair has only some of the rows.)")
        return layout

    def among_subjects(self) -> "Layout":
        """Return the layout whose rows are the subjects."""
        blocks = self.blocks[np.unique(self.plots, return_index=True)[1]]
        return Layout(Design(), blocks, blocks, 0 * blocks)

    def _check(self, note: str) -> None:
        design, sizes, blocks = self.design, self.plot_sizes, self.plot_blocks
        first_size = sizes[np.searchsorted(blocks, blocks)]
        if (design.between != "none" or design.constant) and (first_size != sizes).any():
            raise InputError(
                hint="The plots of a block must be of one size to be permuted whole or alike, "
                f"but have from {sizes.min()} to {sizes.max()} rows.{note} For repeated "
                "measures with missed visits, use `subjects=` in place of `plots=`."
            )
        for name, shape, counts in (
            ("grid", design.grid, sizes),
            ("plot_grid", design.plot_grid, np.bincount(blocks)),
        ):
            if shape is not None and (wrong := counts[counts != math.prod(shape)]).size:
                raise InputError(
                    f"{name}={shape} has {math.prod(shape)} cells, not {wrong[0]}.{note}"
                )

    def shuffler(
        self, seed: int, stream: int, wanted: int
    ) -> tuple[PermutationGenerator, int, bool]:
        """Return the shuffler, how many permutations to draw, and whether those are all."""
        design, count = self.design, len(self.sorting)
        state = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(3)
        owners = self.plot_blocks if design.constant else np.arange(len(self.plot_sizes))
        plots_a_block = np.bincount(self.plot_blocks)
        levels = [
            _level(design.within, self.plot_sizes, owners, design.grid, design.mirror),
            _level(
                design.between,
                plots_a_block,
                np.arange(len(plots_a_block)),
                design.plot_grid,
                design.mirror,
            ),
        ]
        # Each level numbers its digits in `salt`; put all of them in one sequence.
        radices = np.empty(0, dtype=np.int64)
        for i, level in enumerate(levels):
            if level is not None:
                _, first, digit = np.unique(level.salt, return_index=True, return_inverse=True)
                levels[i] = level.replace(salt=digit + len(radices))
                radices = np.concat([radices, level.radix[first]])
        is_few = np.log(radices).sum() < 30
        total = int(radices.prod()) if is_few else math.inf
        if total == 1:
            raise InputError("The design allows no permutation: nothing can change places.")
        is_exact = total <= wanted + 1
        strides = np.cumprod(radices) // radices if is_exact else None

        def finish(level: Level | None) -> Level | None:
            return level and level.replace(
                radix=level.radix.astype(np.uint32),
                salt=mix(level.salt.astype(np.uint32) + state[2:]),
                stride=None if strides is None else strides[level.salt].astype(np.uint32),
            )

        plot = np.repeat(np.arange(len(self.plot_sizes)), self.plot_sizes)
        is_sorted = np.array_equal(self.sorting, np.arange(count))
        sorting = (None, None) if is_sorted else (self.sorting, np.argsort(self.sorting))
        rows: Any = plot, self.plot_starts, self.places[self.sorting], *sorting
        shuffler = PermutationGenerator(
            state[:2], finish(levels[0]), finish(levels[1]), *rows, first=int(is_exact)
        )  # type: ignore[misc]
        return shuffler, int(total - 1) if is_exact else wanted, is_exact


def _level(
    kind: str, sizes: np.ndarray, owners: np.ndarray, grid: tuple[int, int] | None, mirror: bool
) -> Level | None:
    """Describe how units move in groups of given sizes; groups with one owner move alike."""
    if kind == "none":
        return None
    start, size, owner = (
        np.repeat(part, sizes) for part in (np.cumsum(sizes) - sizes, sizes, owners)
    )
    position = np.arange(len(size)) - start
    columns = np.full_like(size, 1 if grid is None else grid[1])
    rows = size // columns
    if kind == "free":
        radix, digit = size - position, owner * sizes.max() + position
    else:
        radix, digit = size * (1 + (mirror & (rows > 2))) * (1 + (mirror & (columns > 2))), owner
    longest = int(sizes.max())
    return Level(
        kind, bool(mirror), len(sizes), longest, start, position, rows, columns, radix, digit, None
    )
