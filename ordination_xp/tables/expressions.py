"""Evaluates one factor of a formula, such as `log(Snow + 1)`, without running any Python code."""

import ast
import difflib
import math
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few

#: A name as R has it: anything between backticks, or a word that may have dots in it.
NAME = r"`[^`]+`|(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
#: Quoted text or a number (group 1); a name (2), with the "(" of a call or the "=" of a keyword
#: after it (3); or R's sign for a power.
_TOKEN = re.compile(rf"""("[^"]*"|'[^']*'|\d[\w.]*)|({NAME})(\s*(?:\(|=(?!=)))?|\^""")
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "pi": np.pi}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_ELEMENTWISE = ("log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan")
_AS_FACTOR = ("factor", "as.factor", "ordered", "C")
_HIGHEST_DEGREE = 20
FUNCTIONS = ("I", "log", *_ELEMENTWISE, "scale", "poly", *_AS_FACTOR, "as.numeric")


class Expression:
    """Arithmetic on the columns of a frame, with the functions in `FUNCTIONS`.

    Python's parser builds the syntax tree, and this class walks it and refuses all else.
    `counts_levels` says whether `as.numeric` numbers a factor's levels, as R does.
    """

    def __init__(self, text: str, counts_levels: bool = True) -> None:
        self.text = text
        self.counts_levels = counts_levels
        self._names: dict[str, str] = {}  # the name that each alias stands for
        self._columns: list[str] = []
        try:
            self._tree = ast.parse(_TOKEN.sub(self._as_python, text), mode="eval")
        except (SyntaxError, RecursionError, ValueError, MemoryError):
            raise InputError(f"Cannot read '{text}' in the formula.") from None

    def _as_python(self, match: re.Match[str]) -> str:
        """Spell one token as Python does. Numbers and quoted text stay as they are.

        A name may have dots or spaces, or be a Python keyword, so it gets a plain alias.
        """
        if match[0] == "^":
            return "**"
        literal, name, call_or_keyword = match.groups()
        if literal:
            return literal
        alias = f"_{len(self._names)}"
        self._names[alias] = name.strip("`")
        if call_or_keyword:
            return alias + call_or_keyword
        self._columns.append(self._names[alias])
        return alias

    def columns(self, available: list[str], table: str = "the table") -> list[str]:
        """Return the columns that the expression reads, and refuse one that is not available."""
        for name in self._columns:
            if name not in available and name not in _CONSTANTS:
                hint = _unknown_column_hint(name, available)
                raise InputError(
                    f"The formula names '{name}', but {table} has no such column. {hint}"
                )
        return [name for name in self._columns if name in available]

    def evaluate(self, frame: pd.DataFrame, training: pd.DataFrame) -> Any:
        """Return numbers (rows,) or (rows, columns), or a categorical.

        `scale` and `poly` take their constants from the training frame.
        """
        try:
            with np.errstate(all="ignore"):
                value = self._value(self._tree.body, frame, training)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError, RuntimeError):
            raise InputError(
                f"Cannot compute '{self.text}' in the formula: check its arguments, and that it "
                "does no arithmetic on a factor."
            ) from None
        if np.ndim(value) == 0:
            raise InputError(f"'{self.text}' in the formula uses no column.")
        return pd.Categorical(value) if value.dtype == bool else value

    def _value(self, node: ast.expr, frame: pd.DataFrame, training: pd.DataFrame) -> Any:
        """Evaluate one node of the syntax tree on the rows of a frame."""

        def value(child: ast.expr) -> Any:
            return self._value(child, frame, training)

        def number(child: ast.expr) -> Any:
            return _as_floats(value(child))

        match node:
            case ast.Constant(value=str(text)):
                return text
            case ast.Constant(value=int(constant) | float(constant)):
                # As a float, 9^9^9 overflows at once; Python's integers would work it out.
                return np.float64(constant)
            case ast.Name(id=alias) if alias in self._names:
                name = self._names[alias]
                return column_values(frame[name]) if name in frame.columns else _CONSTANTS[name]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](number(left), number(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](number(operand))
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                return np.asarray(_COMPARISONS[type(op)](value(left), value(right)))
            case ast.Call(ast.Name(id=alias), [_, *_]) if alias in self._names:
                return self._call(self._names[alias].removeprefix("np."), node, frame, training)
        raise self._not_allowed()

    def _call(
        self, function: str, call: ast.Call, frame: pd.DataFrame, training: pd.DataFrame
    ) -> Any:
        """Evaluate a call of one of `FUNCTIONS`."""

        def value(child: ast.expr) -> Any:
            return self._value(child, frame, training)

        first, *rest = call.args
        options = {self._names[word.arg]: value(word.value) for word in call.keywords if word.arg}
        arguments = [value(argument) for argument in rest]
        if function in ("scale", "poly"):
            in_training = np.asarray(self._value(first, training, training), dtype=float)
            transform: Callable[..., Any] = _scale if function == "scale" else polynomials
            return transform(_as_floats(value(first)), in_training, *arguments, **options)
        if function == "log":
            return _log(_as_floats(value(first)), *arguments, **options)

        # The other functions take exactly one argument.
        if arguments or options:
            raise self._not_allowed()
        if function in _AS_FACTOR:
            return _as_factor(value(first))
        if function == "as.numeric":
            return self._as_numeric(first, frame, training)
        if function == "I":
            return value(first)
        if function in _ELEMENTWISE:
            return getattr(np, function)(_as_floats(value(first)))
        raise self._not_allowed()

    def _not_allowed(self) -> InputError:
        return InputError(
            f"'{self.text}' is not allowed in a formula. It may use columns, numbers, arithmetic, "
            f"comparisons and {', '.join(FUNCTIONS)}."
        )

    def _as_numeric(self, node: ast.expr, frame: pd.DataFrame, training: pd.DataFrame) -> Any:
        """Count a factor's levels from 1, as R does, but read a column of "1.5" as numbers."""
        values = self._value(node, frame, training)
        in_training = self._value(node, training, training)
        if not isinstance(in_training, pd.Categorical) or not self.counts_levels:
            return np.asarray(values, dtype=object).astype(float)
        column = training[self._names[node.id]] if isinstance(node, ast.Name) else None
        levels = in_training.categories
        if column is not None and isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories  # an unused level counts too
        elif pd.api.types.infer_dtype(levels) == "string" and not in_training.ordered:
            is_number = pd.to_numeric(levels, errors="coerce").notna()
            if column is not None and is_number.all():
                return np.asarray(values, dtype=object).astype(float)
            if column is not None and is_number.any():
                raise InputError(
                    f"'{self.text}' in the formula has {a_few(levels[~is_number])} among numbers. "
                    "Correct that, or count its levels with as.numeric(factor(...))."
                )
            # R sorts text without regard to case, and then with lower case first.
            levels = pd.Index(sorted(levels, key=lambda text: (text.casefold(), text.swapcase())))
        codes = levels.astype(object).get_indexer(pd.Index(values, dtype=object))
        return np.where(codes < 0, np.nan, codes + 1.0)


def _unknown_column_hint(name: str, available: list[str]) -> str:
    """Guess which column was meant by a name that the table does not have."""
    for column in available:
        # Without backticks, a name such as "soil-pH" falls apart into "soil" and "pH".
        if name in re.split(r"\W", column) and not column.isidentifier():
            return f"Write `{column}` with its backticks; in a shell, in single quotes."
    if close := difflib.get_close_matches(name, available, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"It has {a_few(available)}."


def _as_floats(value: Any) -> np.ndarray:
    """Return an operand as floats. `evaluate` explains the TypeError for text or a factor."""
    if isinstance(value, str | pd.Categorical):
        raise TypeError
    return np.asarray(value, dtype=float)


def column_values(column: "pd.Series[Any]") -> Any:
    """Return a column as numbers, as booleans, or as a categorical if it is a factor."""
    column = column.infer_objects()
    if column.dtype.kind in "mMc":  # durations, dates and complex numbers
        raise InputError(
            f"Column '{column.name}' is of type {column.dtype}. Turn it into numbers or a factor."
        )
    if column.dtype.kind == "b":
        return column.to_numpy(dtype=bool)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return _as_factor(column.array if kind in ("categorical", "string") else column.astype(str))


def _as_factor(values: Any) -> pd.Categorical:
    """Return values as a categorical. Whole numbers give levels such as 1, and not 1.0."""
    if getattr(values, "dtype", None) == np.float64 and np.all(values % 1 == 0):
        values = values.astype(np.int64)
    return pd.Categorical(values).remove_unused_categories()


def _log(values: np.ndarray, base: float = math.e) -> Any:
    return np.log(values) / np.log(base)


def _scale(values: np.ndarray, training: np.ndarray) -> Any:
    """Standardise by the mean and deviation of the training values; only centre a constant."""
    return (values - training.mean()) / (training.std(ddof=1) or 1.0)


def polynomials(
    values: np.ndarray, training: np.ndarray, degree: float = 1, raw: bool = False
) -> Any:
    """Return polynomials (rows, degree) of values (rows,), as R's `poly` does.

    They are orthonormal over the training values; with `raw` they are plain powers.
    """
    distinct = len(np.unique(training))
    if degree % 1 or not 1 <= degree <= min(distinct - 1, _HIGHEST_DEGREE):
        raise InputError(
            f"A polynomial needs a whole degree from 1 to {_HIGHEST_DEGREE}, and under the number "
            f"of distinct values ({distinct}); {degree:g} was given."
        )
    n_powers = int(degree) + 1  # with the constant, which is dropped at the end
    # Plain powers keep an infinite value in its own row, for the caller to name.
    if raw or not np.isfinite(training).all():
        return np.vander(values, n_powers, increasing=True)[:, 1:]
    training_powers = np.vander(_scale(training, training), n_powers, increasing=True)
    powers = np.vander(_scale(values, training), n_powers, increasing=True)
    # With training_powers = QR, the map R⁻¹ gives Q, and applies to new values as well.
    # The signs make each polynomial's leading coefficient positive.
    triangle = np.linalg.qr(training_powers, mode="r")
    return (powers @ np.linalg.inv(triangle) * np.sign(np.diag(triangle)))[:, 1:]
