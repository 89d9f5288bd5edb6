"""The variables of one side of a table, covariates included, and what their columns mean."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, InputTypeError
from ordination_xp.tables.alignment import align
from ordination_xp.tables.encoding import Block, Encoder
from ordination_xp.tables.formula import Term, quote
from ordination_xp.tables.inputs import Input, take_in
from ordination_xp.tables.numbers import check_cells
from ordination_xp_backends import Array, Placement, backend_of, namespace, placement_of, to_numpy

#: The ways to say what comes before a term.
BY_TERM = ("type2", "term", "margin")


@dataclasses.dataclass(frozen=True)
class Part:
    """One table of variables on its way in."""

    table: Input
    encoder: Encoder

    def gaps(self) -> np.ndarray:
        """Say which cells of the columns in use are missing."""
        data = self.table.data
        if self.table.is_frame:
            return self.encoder.used(data).isna().to_numpy(dtype=bool)
        with placement_of(data).scope():
            return to_numpy(data != data)

    def refuse_gaps(self, rows: np.ndarray, advice: str = "") -> None:
        """Name the first missing value in the given rows, if there is one."""
        gaps = self.gaps() & rows[:, None]
        if gaps.any():
            table = self.table
            columns = self.encoder.used(table.data).columns if table.is_frame else None
            cell = dataclasses.replace(table, columns=columns).cell(*np.argwhere(gaps)[0])
            others = f" (and {gaps.sum() - 1} more)" if gaps.sum() > 1 else ""
            raise InputError(f"{table.name} has a missing value in {cell}{others}.", advice)


@dataclasses.dataclass(frozen=True)
class Arguments:
    """What a user gave for one side: a table, a formula, and covariates as a table or by name."""

    name: str
    table: Any
    formula: Any = None
    covariates_name: str = "covariates"
    covariates: Any = None
    ordered_as_trends: bool = False

    def inputs(self) -> list[Input]:
        """Take in the tables, the covariates first."""
        given = [(self.table, self.name)]
        if self.covariates is not None and not _are_names(self.covariates):
            given.insert(0, (self.covariates, self.covariates_name))
        return [_dense(take_in(table, name)) for table, name in given]

    def parts(self, tables: Sequence[Input]) -> list[Part]:
        """Give each of those tables, once it is aligned, its terms."""
        *covariates, main = tables
        formula = self.formula
        if _are_names(names := self.covariates):
            listed = names if isinstance(names, str) else " + ".join(map(quote, names))
            formula = f"{formula or '.'} + Condition({listed})"
        encoder = Encoder.of(main, formula, ordered_as_trends=self.ordered_as_trends)
        others = [Part(table, Encoder.of(table, None, as_covariates=True)) for table in covariates]
        return [*others, Part(main, encoder)]


def _are_names(value: Any) -> bool:
    listed = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    return isinstance(value, str) or (listed and 0 < len(set(value)) == len(value))


def _dense(table: Input) -> Input:
    if not table.is_sparse:
        return table
    raise InputTypeError(f"{table.name} is sparse; only the tables of abundances may be.")


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """What the columns of a side's variables are, and how to make them for new rows.

    Attributes
    ----------
    blocks : the terms, in the order of their columns.
    sources : for each table, its encoder, its rows in the fit (None for an array), and what was
        subtracted from its columns on the host so that an offset would cost no precision.
    """

    blocks: tuple[Block, ...] = ()
    sources: tuple[tuple[Encoder, pd.DataFrame | None, np.ndarray], ...] = ()

    # JAX compares the structure of two fits, of which models are a part.
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or self.blocks != other.blocks:
            return False
        same_frames = all(a[1] is b[1] for a, b in zip(self.sources, other.sources, strict=False))
        return same_frames and np.array_equal(self.offsets, other.offsets)

    def __hash__(self) -> int:
        return len(self.blocks)

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return [name for block in self.blocks for name in block.names]

    @property
    def offsets(self) -> np.ndarray:
        """What was subtracted from each column."""
        return np.concat([np.empty(0)] + [offsets for _, _, offsets in self.sources])

    @property
    def frame(self) -> pd.DataFrame | None:
        """The fit's rows of the frames as they were given, unused columns included."""
        frames = [frame.reset_index(drop=True) for _, frame, _ in self.sources if frame is not None]
        joined = pd.concat(frames, axis=1) if frames else None
        return None if joined is None else joined.loc[:, ~joined.columns.duplicated()]

    def located(self, *, covariates: bool = False) -> Iterator[tuple[Block, int]]:
        """Yield the predictors' blocks, or the covariates', each with its first column."""
        start = 0
        for block in self.blocks:
            if block.term.is_covariate == covariates:
                yield block, start
            start += len(block.names)

    def columns(self, *, covariates: bool = False) -> tuple[int, ...]:
        """Return the columns that enter the regression, as predictors or as covariates."""
        located = self.located(covariates=covariates)
        return tuple(start + offset for block, start in located for offset in block.in_model)

    def shown(self, *, levels_only: bool = False) -> tuple[int, ...]:
        """Return the predictors' columns, with every level of a factor; or only the levels."""
        return tuple(
            start + offset
            for block, start in self.located()
            if block.is_factor or not levels_only
            for offset in range(len(block.names))
        )

    def cells(self) -> dict[Term, dict[str, np.ndarray]]:
        """Return each predictor that is an interaction of factors, with the rows of its cells."""
        encoder, frame, _ = self.sources[-1] if self.sources else (None, None, None)
        if encoder is None or frame is None:
            return {}
        found = {
            term: encoder.cells(term, frame) for term in encoder.terms if not term.is_covariate
        }
        return {term: cells for term, cells in found.items() if cells}

    def cell_members(self) -> tuple[list[str], np.ndarray]:
        """Return the names of all those cells, and their indicators (rows, cells)."""
        cells = {name: rows for own in self.cells().values() for name, rows in own.items()}
        return list(cells), np.array(list(cells.values()), dtype=float).T

    def variables_of(self, term: Term) -> set[str]:
        """Return the columns of the user's frames that one of the terms reads."""
        for encoder, frame, _ in self.sources:
            if frame is not None and term in encoder.terms:
                return set(dataclasses.replace(encoder, terms=(term,)).used(frame).columns)
        return set()

    def named(self, columns: tuple[int, ...]) -> list[str]:
        """Return the names of some columns."""
        names = self.names
        return [names[column] for column in columns]

    def terms(self, *, covariates: bool = False) -> dict[Term, tuple[int, ...]]:
        """Return each predictor, or covariate, with its columns in the regression."""
        return {
            block.term: tuple(start + offset for offset in block.in_model)
            for block, start in self.located(covariates=covariates)
        }

    def preceding(self, by: str) -> dict[Term, tuple[int, ...]]:
        """Return for each term the columns that it is tested after.

        By "term" those of the earlier terms, and by "type2" of all that do not contain it. By
        "margin", as in R, a term inside an interaction is left out: it would depend on the coding.
        """
        terms, known = self.terms(), {}
        for i, term in enumerate(terms):
            apart = [other for other in terms if not other.contains(term)]
            if by != "margin" or len(apart) == len(terms) - 1:
                before = list(terms)[:i] if by == "term" else apart
                known[term] = tuple(column for other in before for column in terms[other])
        return known

    def encode_new(self, table: Any, covariates: Any, placement: Placement) -> tuple[Array, Input]:
        """Return the columns for new rows, and the new table with its labels."""
        main = take_in(table, self.sources[-1][0].name)
        parts = []
        for encoder, training, offsets in self.sources:
            given = main
            if encoder is not self.sources[-1][0] and (covariates is not None or training is None):
                if covariates is None:
                    raise InputError(f"The fit has {encoder.name}: give them for the new rows too.")
                given = align(take_in(covariates, encoder.name), main, "rows")
            parts.append(_placed(_new_values(given, encoder, training), offsets, placement))
        return namespace(parts[0]).concat(parts, axis=1), main

    def encode_beside(
        self, abundances: Any, variables: Any, covariates: Any, placement: Placement, noun: str
    ) -> Array:
        """Return the columns for the new "sites" or "species" of a table, in that table's order."""
        table = take_in(abundances, "table")
        reference = table if noun == "sites" else table.T

        def in_order(given: Any, name: str) -> Any:
            matched = align(take_in(given, name), reference, noun)
            # Once both tables are in that order, neither may be matched again by its own labels.
            return matched.data.reset_index(drop=True) if matched.is_frame else matched.data

        if covariates is not None:
            covariates = in_order(covariates, "covariates")
        return self.encode_new(in_order(variables, "variables"), covariates, placement)[0]


def _new_values(table: Input, encoder: Encoder, training: pd.DataFrame | None) -> Array:
    if training is not None and not table.is_frame:
        raise InputTypeError(f"The fit took {encoder.name} as a frame: give new rows as one too.")
    if training is not None:
        Part(table, encoder).refuse_gaps(np.ones(table.shape[0], dtype=bool))
        return encoder.encode(table.data, training)[0]
    if table.shape[1] != len(encoder.terms):
        raise InputError(
            f"The new {table.name} has {table.shape[1]} columns, not {len(encoder.terms)}."
        )
    values = table.data.to_numpy(float) if table.is_frame else table.data
    if not backend_of(values).is_traced(values):
        check_cells(Input(table.name, values, table.rows), non_negative=False)
    return values


def _placed(values: Array, offsets: np.ndarray, placement: Placement) -> Array:
    if isinstance(values, np.ndarray):
        return placement.floats(values - offsets)
    return (
        placement.floats(values) - placement.floats(offsets)
        if offsets.any()
        else placement.floats(values)
    )


def build(parts: list[Part], placement: Placement, *, checked: bool) -> tuple[Model, Array | None]:
    """Encode a side's tables, which are already aligned and free of gaps."""
    blocks: tuple[Block, ...] = ()
    sources, columns = [], []
    for part in parts:
        table, encoder = part.table, part.encoder
        if table.is_frame:
            values, new_blocks = encoder.encode(table.data)
        else:
            if checked:
                check_cells(table, non_negative=False)
            values = table.data
            new_blocks = tuple(Block(term, (term.name,)) for term in encoder.terms)
        loses_digits = isinstance(values, np.ndarray) and placement.dtype == "float32"
        offsets = values[0].astype(float) if loses_digits else np.zeros(values.shape[1])
        blocks += new_blocks
        sources.append((encoder, table.data.copy() if table.is_frame else None, offsets))
        columns.append(_placed(values, offsets, placement))
    model = Model(blocks, tuple(sources))
    return model, placement.backend.xp.concat(columns, axis=1) if columns else None
