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

NAME = r"`[^`]+`|(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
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
FUNCTIONS = ("I", "log", *_ELEMENTWISE, "scale", "poly", *_AS_FACTOR, "as.numeric")


class Expression:
    """Arithmetic on the columns of a frame, with the functions in `FUNCTIONS`."""

    def __init__(self, text: str, counts_levels: bool = True) -> None:
        self.text, self.counts_levels = text, counts_levels
        self._names: dict[str, str] = {}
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
        if match[1]:
            return match[1]
        alias = f"_{len(self._names)}"
        self._names[alias] = match[2].strip("`")
        if not match[3]:
            self._columns.append(self._names[alias])
        return alias + (match[3] or "")

    def columns(self, available: list[str], table: str = "the table") -> list[str]:
        """Return the columns that the expression reads, or name the one that is not there."""
        for name in self._columns:
            if name not in available and name not in _CONSTANTS:
                close = difflib.get_close_matches(name, available, n=1)
                hint = f"Did you mean '{close[0]}'?" if close else f"It has {a_few(available)}."
                if whole := [
                    one
                    for one in available
                    if name in re.split(r"\W", one) and not one.isidentifier()
                ]:
                    hint = f"Write `{whole[0]}` with its backticks; in a shell, in single quotes."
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
        def value(child: ast.expr) -> Any:
            return self._value(child, frame, training)

        def number(child: ast.expr) -> Any:
            result = value(child)
            if isinstance(result, str | pd.Categorical):
                raise TypeError
            return np.asarray(result, dtype=float)

        match node:
            case ast.Constant(value=str(text)):
                return text
            case ast.Constant(value=int(constant) | float(constant)):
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
            case ast.Call(ast.Name(id=alias), [first, *rest], keywords) if alias in self._names:
                function = self._names[alias].removeprefix("np.")
                options = {
                    self._names[str(word.arg)]: value(word.value) for word in keywords if word.arg
                }
                arguments = [value(argument) for argument in rest]
                if function in _AS_FACTOR and not arguments and not options:
                    return _as_factor(value(first))
                if function == "as.numeric" and not arguments and not options:
                    return self._as_numeric(first, frame, training)
                if function == "I" and not arguments and not options:
                    return value(first)
                if function in ("scale", "poly"):
                    known = np.asarray(self._value(first, training, training), dtype=float)
                    stateful: Callable[..., Any] = _scale if function == "scale" else polynomials
                    return stateful(number(first), known, *arguments, **options)
                if function == "log":
                    return _log(number(first), *arguments, **options)
                if function in _ELEMENTWISE and not arguments and not options:
                    return getattr(np, function)(number(first))
        raise InputError(
            f"'{self.text}' is not allowed in a formula. It may use columns, numbers, arithmetic, "
            f"comparisons and {', '.join(FUNCTIONS)}."
        )

    def _as_numeric(self, node: ast.expr, frame: pd.DataFrame, training: pd.DataFrame) -> Any:
        """Count a factor's levels from 1, as R does; a column of text that is numbers is those."""
        values, known = (self._value(node, rows, training) for rows in (frame, training))
        if not isinstance(known, pd.Categorical) or not self.counts_levels:
            return np.asarray(values, dtype=object).astype(float)
        column = training[self._names[node.id]] if isinstance(node, ast.Name) else None
        levels = known.categories
        if column is not None and isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories  # an unused level counts too
        elif pd.api.types.infer_dtype(levels) == "string" and not known.ordered:
            is_number = pd.to_numeric(levels, errors="coerce").notna()
            if column is not None and is_number.all():
                return np.asarray(values, dtype=object).astype(float)
            if column is not None and is_number.any():
                raise InputError(
                    f"'{self.text}' in the formula has {a_few(levels[~is_number])} among numbers. "
                    "Mend that, or count its levels with as.numeric(factor(...))."
                )
            levels = pd.Index(sorted(levels, key=lambda text: (text.casefold(), text.swapcase())))
        codes = levels.astype(object).get_indexer(pd.Index(values, dtype=object))
        return np.where(codes < 0, np.nan, codes + 1.0)


def column_values(column: "pd.Series[Any]") -> Any:
    """Return a column as numbers, as booleans, or as a categorical if it is a factor."""
    column = column.infer_objects()
    if column.dtype.kind in "mMc":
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
    if getattr(values, "dtype", None) == np.float64 and np.all(values % 1 == 0):
        values = values.astype(np.int64)
    return pd.Categorical(values).remove_unused_categories()


def _log(values: np.ndarray, base: float = math.e) -> Any:
    return np.log(values) / np.log(base)


def _scale(values: np.ndarray, known: np.ndarray) -> Any:
    return (values - known.mean()) / (known.std(ddof=1) or 1.0)


def polynomials(values: np.ndarray, known: np.ndarray, degree: float = 1, raw: bool = False) -> Any:
    """Return powers of values, orthonormal over the known values as in R's `poly`."""
    distinct = len(np.unique(known))
    if degree % 1 or not 1 <= degree < min(distinct, 21):
        raise InputError(
            f"A polynomial needs a whole degree from 1 to 20, and under the number of distinct "
            f"values ({distinct}); {degree:g} was given."
        )
    if raw or not np.isfinite(known).all():
        return np.vander(values, int(degree) + 1, increasing=True)[:, 1:]
    known_powers, powers = (
        np.vander(_scale(part, known), int(degree) + 1, increasing=True) for part in (known, values)
    )
    triangle = np.linalg.qr(known_powers, mode="r")
    return (powers @ np.linalg.inv(triangle) * np.sign(np.diag(triangle)))[:, 1:]
