"""Turns a table of variables into numeric columns, the same way for new rows as for the fit's."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, TooLargeError, a_few, muted, warn
from ordination_xp.tables.expressions import Expression, column_values, polynomials
from ordination_xp.tables.formula import Term, parse, quote
from ordination_xp.tables.inputs import Input, is_default_index, looks_like_labels
from ordination_xp.tables.spelling import DIFFER_LITTLE, look_alike, plain_spelling

MAX_COLUMNS = 20_000


@dataclasses.dataclass(frozen=True)
class Block:
    """The numeric columns of one term.

    A factor has a column for every level, so that each has an arrow and a centroid. The first
    level is the reference, and is not among the `in_model` columns.
    """

    term: Term
    names: tuple[str, ...]
    is_factor: bool = False
    is_trend: bool = False

    @property
    def in_model(self) -> range:
        """Positions, within the block, of the columns that enter a regression."""
        return range(1 if self.is_factor and len(self.names) > 1 else 0, len(self.names))


@dataclasses.dataclass(frozen=True, eq=False)
class Encoder:
    """The terms of one table. Without a formula each column is a term, whatever its name."""

    name: str
    terms: tuple[Term, ...]
    has_formula: bool
    ordered_as_trends: bool = False
    #: False in fits stored by 0.1.0, whose `as.numeric` took the levels themselves as numbers.
    counts_levels: bool = False

    @staticmethod
    def of(
        table: Input,
        formula: str | None,
        *,
        as_covariates: bool = False,
        ordered_as_trends: bool = False,
    ) -> "Encoder":
        """Read a formula, or take every column."""
        if not table.is_frame:
            if formula is not None:
                raise InputError(f"A formula needs column names: pass {table.name} as a frame.")
            names = [f"{table.name}{number + 1}" for number in range(table.shape[1])]
        else:
            names = [str(column) for column in table.data.columns]
        if formula is not None:
            return Encoder(table.name, parse(formula, names), has_formula=True, counts_levels=True)
        if table.is_frame and is_default_index(table.rows) and table.shape[0] > 2:
            _refuse_label_column(table)
        terms = tuple(Term((quote(name),), as_covariates) for name in names)
        return Encoder(table.name, terms, False, ordered_as_trends)

    def used(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that the terms read, with their names as text."""
        frame = frame.set_axis([str(column) for column in frame.columns], axis=1)
        factors = dict.fromkeys(factor for term in self.terms for factor in term.factors)
        available = list(frame.columns)
        if self.has_formula:
            found = (Expression(factor).columns(available, self.name) for factor in factors)
            names = list(dict.fromkeys(itertools.chain.from_iterable(found)))
        else:
            names = [_unquoted(factor) for factor in factors]
            if lacking := sorted(set(names) - set(available)):
                raise InputError(f"{self.name} lacks the columns {a_few(lacking)}.")
        return frame if names == available else frame[names]

    def encode(
        self, frame: pd.DataFrame, training: pd.DataFrame | None = None
    ) -> tuple[np.ndarray, tuple[Block, ...]]:
        """Return the columns of all terms. New rows take their levels from the training frame."""
        frame = self.used(frame)
        training = frame if training is None else self.used(training)
        factors = dict.fromkeys(factor for term in self.terms for factor in term.factors)
        coded = {factor: self._factor(factor, frame, training) for factor in factors}
        present: set[frozenset[str]] = {frozenset(term.factors) for term in self.terms} | {
            frozenset()
        }

        columns, blocks, width = [np.empty((len(frame), 0))], [], 0
        for term in self.terms:
            values, names = np.ones((len(frame), 1)), [""]
            for factor in term.factors:
                part, part_names, is_factor = coded[factor]
                # R's rule: in an interaction, contrasts wherever the rest of it is a term too.
                has_margin = frozenset(term.factors) - {factor} in present
                skip = is_factor and has_margin and len(term.factors) > 1 and len(part_names) > 1
                part, part_names = part[:, skip:], part_names[skip:]
                _check_width(width + len(names) * len(part_names), term.name)
                values = (values[:, :, None] * part[:, None, :]).reshape(len(frame), -1)
                names = [f"{a}:{b}" if a else b for a in names for b in part_names]
            columns.append(values)
            is_trend = self.ordered_as_trends and names[0] == f"{term.name}.L"
            blocks.append(Block(term, tuple(names), is_factor and len(term.factors) == 1, is_trend))
            width += len(names)
        return np.concat(columns, axis=1), tuple(blocks)

    def cells(self, term: Term, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """Say which rows are in each cell of an interaction of factors, such as "a.x:b.u".

        Other terms have no cells, and empty cells are left out.
        """
        if len(term.factors) < 2:
            return {}
        frame = self.used(frame)
        with muted():  # the fit has already warned of odd levels
            coded = [self._factor(factor, frame, frame) for factor in term.factors]
        if not all(is_factor for _, _, is_factor in coded):
            return {}
        levels = np.column_stack([indicators.argmax(axis=1) for indicators, _, _ in coded])
        filled, cell_of_row = np.unique(levels, axis=0, return_inverse=True)
        cells = {}
        for number, cell in enumerate(filled):
            parts = (names[level] for (_, names, _), level in zip(coded, cell, strict=True))
            cells[":".join(parts)] = cell_of_row == number
        return cells

    def _factor(
        self, factor: str, frame: pd.DataFrame, training: pd.DataFrame
    ) -> tuple[np.ndarray, list[str], bool]:
        def evaluate(rows: pd.DataFrame) -> Any:
            if self.has_formula:
                return Expression(factor, self.counts_levels).evaluate(rows, training)
            values = column_values(rows[_unquoted(factor)])
            return pd.Categorical(values) if values.dtype == bool else values

        name = factor.replace("`", "") if self.has_formula else _unquoted(factor)
        values = evaluate(frame)
        known = values if frame is training else evaluate(training)
        if isinstance(known, pd.Categorical):
            if frame is training:
                _review_levels(name, known.categories, frame)
            indicators, names = _indicators(name, values, known.categories)
            if not (self.ordered_as_trends and known.ordered and len(names) > 1):
                return indicators, names, True
            degree = min(2, len(names) - 1)
            trends = polynomials(indicators.argmax(axis=1) * 1.0, known.codes * 1.0, degree)
            return trends, [f"{name}.L", f"{name}.Q"][:degree], False
        if isinstance(values, pd.Categorical):
            raise InputError(
                f"'{name}' was numeric in the fit, but is text in the new {self.name}."
            )
        values = values.reshape(len(frame), -1)
        if not np.isfinite(values).all():
            rows = frame.index[~np.isfinite(values).all(axis=1)]
            raise InputError(f"'{name}' of {self.name} is infinite or undefined for {a_few(rows)}.")
        numbered = [f"{name}.{number + 1}" for number in range(values.shape[1])]
        return values, numbered if len(numbered) > 1 else [name], False


def _unquoted(factor: str) -> str:
    return factor[1:-1] if factor.startswith("`") else factor


def _indicators(name: str, values: Any, levels: pd.Index) -> tuple[np.ndarray, list[str]]:
    _check_width(len(levels), name)
    observed = np.asarray(values, dtype=object)
    codes = levels.astype(object).get_indexer(pd.Index(observed, dtype=object))
    if (codes < 0).any():
        raise InputError(
            f"'{name}' has the level {a_few(pd.unique(observed[codes < 0]))}, which the fit has "
            f"not seen. Its levels are {a_few(levels)}."
        )
    indicators = (codes[:, None] == np.arange(len(levels))).astype(float)
    return indicators, [f"{name}.{level}" for level in levels]


def _review_levels(name: str, levels: pd.Index, frame: pd.DataFrame) -> None:
    """Warn of levels that look like slips in typing, and of measurements that are held as text."""
    if pd.api.types.infer_dtype(levels) != "string":
        return
    if (alike := look_alike(levels)).any():
        names = a_few(levels[alike][np.argsort(plain_spelling(levels)[alike], kind="stable")])
        warn(f"The levels {names} of '{name}' {DIFFER_LITTLE}, and stay apart.")
    is_text = name in frame and not isinstance(frame[name].dtype, pd.CategoricalDtype)
    if is_text and name not in frame.attrs.get("factors", ()):
        numbers = pd.to_numeric(levels.str.strip().str.replace(",", "."), errors="coerce").dropna()
        is_measured = (numbers % 1 != 0).any() or len(numbers) > max(len(frame) / 2, 5)
        if len(numbers) > max(0.75 * len(levels), 2) and is_measured:
            warn(
                f"'{name}' holds numbers as text, so it is a factor with {len(levels)} levels.",
                'Convert it with pd.to_numeric; mark a factor with `.astype("category")`.',
            )


def _check_width(width: int, name: str) -> None:
    if width > MAX_COLUMNS:
        raise TooLargeError(f"With '{name}' the model has more than {MAX_COLUMNS:,} columns.")


def _refuse_label_column(table: Input) -> None:
    first = table.data.iloc[:, 0]
    if looks_like_labels(first):
        raise InputError(
            f"Column '{first.name}' of {table.name} holds labels, not a variable.",
            f"Make it the row labels with `.set_index({first.name!r})`, or leave it out.",
        )
