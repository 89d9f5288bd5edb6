"""Turns a table of variables into numeric columns, the same way for new rows as for the fit's."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, TooLargeError, a_few, muted, warn
from ordination_xp.tables.expressions import Expression, column_values, polynomials
from ordination_xp.tables.formula import Term, parse, quote
from ordination_xp.tables.inputs import Input, is_default_index, looks_like_labels
from ordination_xp.tables.spelling import DIFFER_LITTLE, look_alike, plain_spelling

#: A wider model is taken for a mistake, such as an interaction with a column of labels.
MAX_COLUMNS = 20_000


class _CodedVariable(NamedTuple):
    """One variable of a term as numbers (rows, columns): indicators, if it is a factor."""

    values: np.ndarray
    names: list[str]
    is_factor: bool


@dataclasses.dataclass(frozen=True)
class Block:
    """The numeric columns of one term.

    A factor has a column for every level, so that each has an arrow and a centroid. The first
    level is the reference, and is not among the `in_model` columns. With `is_trend`, the columns
    are instead the linear and quadratic trends of an ordered factor.
    """

    term: Term
    names: tuple[str, ...]
    is_factor: bool = False
    is_trend: bool = False

    @property
    def in_model(self) -> range:
        """Positions, within the block, of the columns that enter a regression."""
        if self.is_factor and len(self.names) > 1:
            return range(1, len(self.names))
        return range(len(self.names))


@dataclasses.dataclass(frozen=True, eq=False)
class Encoder:
    """The terms of one table, and how to turn them into columns.

    Without a formula each column is a term, whatever its name. As in R's `terms`, the `factors` of
    a term are the variables that it multiplies, whether they are categorical or numeric.
    """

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
        """Return the encoder for the terms of a formula, or for every column if there is none."""
        if not table.is_frame:
            if formula is not None:
                raise InputError(f"A formula needs column names: pass {table.name} as a frame.")
            names = [f"{table.name}{number + 1}" for number in range(table.shape[1])]
        else:
            names = [str(column) for column in table.data.columns]
        if formula is not None:
            return Encoder(table.name, parse(formula, names), has_formula=True, counts_levels=True)
        # In two rows, any factor with two levels would look like labels.
        if table.is_frame and is_default_index(table.rows) and table.shape[0] > 2:
            _refuse_label_column(table)
        terms = tuple(Term((quote(name),), as_covariates) for name in names)
        return Encoder(table.name, terms, has_formula=False, ordered_as_trends=ordered_as_trends)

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
        """Return the model matrix (rows, columns), without a constant, and each term's block.

        New rows take their levels from `training`, the frame that the fit was made with.
        """
        frame = self.used(frame)
        training = frame if training is None else self.used(training)
        factors = dict.fromkeys(factor for term in self.terms for factor in term.factors)
        coded = {factor: self._code(factor, frame, training) for factor in factors}
        all_terms = {frozenset(term.factors) for term in self.terms}

        columns = [np.empty((len(frame), 0))]
        blocks = []
        width = 0
        for term in self.terms:
            values, names = _term_columns(term, coded, all_terms, width)
            is_factor = len(term.factors) == 1 and coded[term.factors[0]].is_factor
            is_trend = self.ordered_as_trends and names[0] == f"{term.name}.L"
            columns.append(values)
            blocks.append(Block(term, tuple(names), is_factor, is_trend))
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
            coded = [self._code(factor, frame, frame) for factor in term.factors]
        if not all(variable.is_factor for variable in coded):
            return {}
        levels = np.column_stack([variable.values.argmax(axis=1) for variable in coded])
        filled, cell_of_row = np.unique(levels, axis=0, return_inverse=True)
        cells = {}
        for number, cell in enumerate(filled):
            names = [variable.names[level] for variable, level in zip(coded, cell, strict=True)]
            cells[":".join(names)] = cell_of_row == number
        return cells

    def _evaluate(self, factor: str, frame: pd.DataFrame, training: pd.DataFrame) -> Any:
        """Return one variable of a term as numbers, or as a categorical."""
        if self.has_formula:
            return Expression(factor, self.counts_levels).evaluate(frame, training)
        values = column_values(frame[_unquoted(factor)])
        return pd.Categorical(values) if values.dtype == bool else values

    def _code(self, factor: str, frame: pd.DataFrame, training: pd.DataFrame) -> _CodedVariable:
        """Turn one variable of a term into columns. The training frame decides of which kind."""
        name = factor.replace("`", "") if self.has_formula else _unquoted(factor)
        values = self._evaluate(factor, frame, training)
        in_training = values if frame is training else self._evaluate(factor, training, training)
        if isinstance(in_training, pd.Categorical):
            if frame is training:
                _review_levels(name, in_training.categories, frame)
            return self._code_categorical(name, values, in_training)
        if isinstance(values, pd.Categorical):
            raise InputError(
                f"'{name}' was numeric in the fit, but is text in the new {self.name}."
            )
        values = values.reshape(len(frame), -1)
        if not np.isfinite(values).all():
            rows = frame.index[~np.isfinite(values).all(axis=1)]
            cause = f"'{name}' of {self.name} is infinite or undefined for {a_few(rows)}."
            if "log" in name and "log1p" not in name:
                cause += " A logarithm needs values above 0; log1p also takes 0."
            raise InputError(cause)
        names = [name]
        if values.shape[1] > 1:  # as from poly(x, 2)
            names = [f"{name}.{number + 1}" for number in range(values.shape[1])]
        return _CodedVariable(values, names, is_factor=False)

    def _code_categorical(self, name: str, values: Any, training: pd.Categorical) -> _CodedVariable:
        """Return an indicator for each level, or the trends of an ordered factor if asked to."""
        indicators, names = _indicators(name, values, training.categories)
        if not (self.ordered_as_trends and training.ordered and len(names) > 1):
            return _CodedVariable(indicators, names, is_factor=True)
        degree = min(2, len(names) - 1)
        ranks = indicators.argmax(axis=1).astype(float)
        trends = polynomials(ranks, training.codes.astype(float), degree)
        # R's suffixes for the linear and the quadratic contrast.
        return _CodedVariable(trends, [f"{name}.L", f"{name}.Q"][:degree], is_factor=False)


def _term_columns(
    term: Term, coded: dict[str, _CodedVariable], all_terms: set[frozenset[str]], width: int
) -> tuple[np.ndarray, list[str]]:
    """Return all products (rows, columns) of the columns of a term's variables, with their names.

    `width` is the number of columns that the model has before this term.
    """
    n_rows = len(coded[term.factors[0]].values)
    products = np.ones((n_rows, 1))
    product_names = [""]
    for factor in term.factors:
        values, names, is_factor = coded[factor]
        # R's rule: in an interaction, a factor loses its first level if the rest of the
        # interaction is a term too, because that term spans what is left out.
        has_margin = frozenset(term.factors) - {factor} in all_terms
        if is_factor and has_margin and len(term.factors) > 1 and len(names) > 1:
            values = values[:, 1:]
            names = names[1:]
        _check_width(width + len(product_names) * len(names), term.name)
        products = (products[:, :, None] * values[:, None, :]).reshape(n_rows, -1)
        product_names = [
            f"{earlier}:{name}" if earlier else name for earlier in product_names for name in names
        ]
    return products, product_names


def _unquoted(factor: str) -> str:
    """Return a column's name without the backticks that `quote` may have put around it."""
    return factor[1:-1] if factor.startswith("`") else factor


def _indicators(name: str, values: Any, levels: pd.Index) -> tuple[np.ndarray, list[str]]:
    """Return a column of 0 and 1 for each level of a factor (rows, levels), and their names."""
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
        # Codes for groups are a few whole numbers; measurements have fractions, or seldom repeat.
        is_measured = (numbers % 1 != 0).any() or len(numbers) > max(len(frame) / 2, 5)
        # A quarter may be text such as "<0.1", which is usually why the column is not numeric.
        if len(numbers) > max(0.75 * len(levels), 2) and is_measured:
            warn(
                f"'{name}' holds numbers as text, so it is a factor with {len(levels)} levels.",
                'Convert it with pd.to_numeric; mark a factor with `.astype("category")`.',
            )


def _check_width(width: int, name: str) -> None:
    if width > MAX_COLUMNS:
        raise TooLargeError(f"With '{name}' the model has more than {MAX_COLUMNS:,} columns.")


def _refuse_label_column(table: Input) -> None:
    """Refuse a first column of labels, which as a factor would fit every row exactly."""
    first = table.data.iloc[:, 0]
    if looks_like_labels(first):
        raise InputError(
            f"Column '{first.name}' of {table.name} holds labels, not a variable.",
            f"Make it the row labels with `.set_index({first.name!r})`, or leave it out.",
        )
