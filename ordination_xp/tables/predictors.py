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
from ordination_xp.tables.inputs import Input, as_input
from ordination_xp.tables.numbers import check_cells
from ordination_xp_backends import Array, Placement, backend_of, namespace, placement_of, to_numpy

#: The values of `by=` that test each term; `Model.preceding` says what each adjusts for.
BY_TERM = ("type2", "term", "margin")


@dataclasses.dataclass(frozen=True)
class Part:
    """One table of predictors or of covariates, with its encoder, before it is encoded."""

    table: Input
    encoder: Encoder

    def gaps(self) -> np.ndarray:
        """Return a mask (rows, columns in use) of the cells that are missing."""
        data = self.table.data
        if self.table.is_frame:
            return self.encoder.used(data).isna().to_numpy(dtype=bool)
        with placement_of(data).scope():
            return to_numpy(data != data)  # finds NaN, and unlike isnan takes booleans too

    def refuse_gaps(self, rows: np.ndarray, advice: str = "") -> None:
        """Refuse a missing value in the rows that a mask (rows,) selects, and name the first."""
        gaps = self.gaps() & rows[:, None]
        if gaps.any():
            table = self.table
            columns = self.encoder.used(table.data).columns if table.is_frame else None
            cell = dataclasses.replace(table, columns=columns).cell(*np.argwhere(gaps)[0])
            others = f" (and {gaps.sum() - 1} more)" if gaps.sum() > 1 else ""
            raise InputError(f"{table.name} has a missing value in {cell}{others}.", advice)


@dataclasses.dataclass(frozen=True)
class Arguments:
    """What a user gave for the sites or for the species: a table, a formula and covariates.

    The covariates are a table, or names of columns. The two names are the arguments', for messages.
    """

    name: str
    table: Any
    formula: Any = None
    covariates_name: str = "covariates"
    covariates: Any = None
    ordered_as_trends: bool = False
    #: Whether the table itself is of covariates, and there are no predictors.
    are_covariates: bool = False

    def inputs(self) -> list[Input]:
        """Take in the tables, the covariates first."""
        given = [(self.table, self.name)]
        if self.covariates is not None and not _are_names(self.covariates):
            given.insert(0, (self.covariates, self.covariates_name))
        return [_dense(as_input(table, name)) for table, name in given]

    def parts(self, tables: Sequence[Input]) -> list[Part]:
        """Give each of those tables, once it is aligned, its terms."""
        *covariates, main = tables
        formula = self.formula
        names = self.covariates
        if _are_names(names):
            listed = names if isinstance(names, str) else " + ".join(map(quote, names))
            formula = f"{formula or '.'} + Condition({listed})"
        encoder = Encoder.of(
            main,
            formula,
            ordered_as_trends=self.ordered_as_trends,
            as_covariates=self.are_covariates,
        )
        others = [Part(table, Encoder.of(table, None, as_covariates=True)) for table in covariates]
        return [*others, Part(main, encoder)]


def _are_names(covariates: Any) -> bool:
    """Say whether covariates are given as names of columns, and not as values."""
    if isinstance(covariates, str):
        return True
    if not isinstance(covariates, list | tuple) or not covariates:
        return False
    # Texts that repeat are the values of a factor.
    are_texts = all(isinstance(item, str) for item in covariates)
    return are_texts and len(set(covariates)) == len(covariates)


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
        for (_, frame, _), (_, other_frame, _) in zip(self.sources, other.sources, strict=False):
            if frame is not other_frame:
                return False
        return np.array_equal(self.offsets, other.offsets)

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
        if not frames:
            return None
        joined = pd.concat(frames, axis=1)
        return joined.loc[:, ~joined.columns.duplicated()]

    def blocks_with_starts(self, *, covariates: bool = False) -> Iterator[tuple[Block, int]]:
        """Yield the predictors' blocks, or the covariates', each with its first column."""
        start = 0
        for block in self.blocks:
            if block.term.is_covariate == covariates:
                yield block, start
            start += len(block.names)

    def columns(self, *, covariates: bool = False) -> tuple[int, ...]:
        """Return the columns that enter the regression, as predictors or as covariates."""
        blocks = self.blocks_with_starts(covariates=covariates)
        return tuple(start + offset for block, start in blocks for offset in block.in_model)

    def shown(self, *, levels_only: bool = False) -> tuple[int, ...]:
        """Return the predictors' columns that results show, reference levels included.

        With `levels_only`, return just the columns that are levels of factors.
        """
        return tuple(
            start + offset
            for block, start in self.blocks_with_starts()
            if block.is_factor or not levels_only
            for offset in range(len(block.names))
        )

    def cells(self) -> dict[Term, dict[str, np.ndarray]]:
        """Return each predictor that is an interaction of factors, with the rows of its cells."""
        if not self.sources:
            return {}
        encoder, frame, _ = self.sources[-1]  # the predictors come after the covariates
        if frame is None:
            return {}
        found = {
            term: encoder.cells(term, frame) for term in encoder.terms if not term.is_covariate
        }
        return {term: cells for term, cells in found.items() if cells}

    def cell_members(self) -> tuple[list[str], np.ndarray]:
        """Return the names of the cells of all interactions, and their indicators (rows, cells)."""
        cells: dict[str, np.ndarray] = {}
        for cells_of_term in self.cells().values():
            cells |= cells_of_term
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
            for block, start in self.blocks_with_starts(covariates=covariates)
        }

    def preceding(self, by: str) -> dict[Term, tuple[int, ...]]:
        """Return for each term the columns of the other predictors that its test adjusts for.

        With "term" these are the earlier terms, and with "type2" all terms that do not contain it.
        "margin" is as "type2" but, as in R, does not test a term that is part of an interaction:
        adjusted for that interaction, its effect would depend on the coding.
        """
        terms = self.terms()
        adjusted_for = {}
        for position, term in enumerate(terms):
            not_containing = [other for other in terms if not other.contains(term)]
            is_in_interaction = len(not_containing) < len(terms) - 1
            if by == "margin" and is_in_interaction:
                continue
            before = list(terms)[:position] if by == "term" else not_containing
            adjusted_for[term] = tuple(column for other in before for column in terms[other])
        return adjusted_for

    def encode_new(self, table: Any, covariates: Any, placement: Placement) -> tuple[Array, Input]:
        """Return the model matrix (new rows, columns), and the new table with its labels."""
        main_encoder, _, _ = self.sources[-1]
        main = as_input(table, main_encoder.name)
        columns = []
        for encoder, training, offsets in self.sources:
            if encoder is main_encoder:
                given = main
            elif covariates is not None:
                given = align(as_input(covariates, encoder.name), main, "rows")
            elif training is not None:
                given = main  # covariates that have names may be columns of the main table
            else:
                raise InputError(f"The fit has {encoder.name}: give them for the new rows too.")
            values = _new_values(given, encoder, training)
            columns.append(_subtract_offsets(values, offsets, placement))
        return namespace(columns[0]).concat(columns, axis=1), main

    def encode_beside(
        self, abundances: Any, variables: Any, covariates: Any, placement: Placement, noun: str
    ) -> Array:
        """Return the columns for the new "sites" or "species" of a table, in that table's order."""
        table = as_input(abundances, "table")
        reference = table if noun == "sites" else table.T

        def in_order(given: Any, name: str) -> Any:
            matched = align(as_input(given, name), reference, noun)
            # Once both tables are in that order, neither may be matched again by its own labels.
            return matched.data.reset_index(drop=True) if matched.is_frame else matched.data

        if covariates is not None:
            covariates = in_order(covariates, "covariates")
        return self.encode_new(in_order(variables, "variables"), covariates, placement)[0]


def _new_values(table: Input, encoder: Encoder, training: pd.DataFrame | None) -> Array:
    """Check one table of variables for new rows, and encode it as the fit's table was."""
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


def _subtract_offsets(values: Array, offsets: np.ndarray, placement: Placement) -> Array:
    """Return values (rows, columns) less offsets (columns,), as floats of a placement."""
    if isinstance(values, np.ndarray):
        return placement.floats(values - offsets)  # before any digits are lost to float32
    if offsets.any():
        return placement.floats(values) - placement.floats(offsets)
    return placement.floats(values)


def build(parts: list[Part], placement: Placement, *, checked: bool) -> tuple[Model, Array | None]:
    """Encode the tables of the sites or of the species, which are aligned and free of gaps.

    Return the model and its matrix (rows, columns), which is None if there are no tables.
    `checked` says whether to check the values of arrays, which is impossible if they are traced.
    """
    blocks: tuple[Block, ...] = ()
    sources = []
    columns = []
    for part in parts:
        table = part.table
        encoder = part.encoder
        if table.is_frame:
            values, new_blocks = encoder.encode(table.data)
        else:
            if checked:
                check_cells(table, non_negative=False)
            values = table.data
            new_blocks = tuple(Block(term, (term.name,)) for term in encoder.terms)
        # In float32, a variable such as a map coordinate would lose its variation to its size.
        # Subtracting the first row prevents that, and changes no fit, as variables are centred.
        loses_digits = isinstance(values, np.ndarray) and placement.dtype == "float32"
        offsets = values[0].astype(float) if loses_digits else np.zeros(values.shape[1])
        blocks += new_blocks
        sources.append((encoder, table.data.copy() if table.is_frame else None, offsets))
        columns.append(_subtract_offsets(values, offsets, placement))
    model = Model(blocks, tuple(sources))
    return model, placement.backend.xp.concat(columns, axis=1) if columns else None
