"""Splits an R formula into terms. formulaic expands the operators; it never sees users' text."""

import dataclasses
import re
from typing import Any

from ordination_xp.errors import InputError, InputTypeError, TooLargeError
from ordination_xp.tables.expressions import NAME, Expression

MAX_LENGTH = 100_000
MAX_TERMS = 5_000

_TOKEN = re.compile(rf"\s*(?:({NAME})(\s*\()?|(%in%|\*\*|\d+|[-+*/:^().]))")
_BRACKETS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[()]""")


@dataclasses.dataclass(frozen=True)
class Term:
    """A product of factors, each an expression; a covariate if it stood in `Condition()`."""

    factors: tuple[str, ...]
    is_covariate: bool = False

    @property
    def name(self) -> str:
        """The term as people read it."""
        return ":".join(factor.replace("`", "") for factor in self.factors)

    @property
    def text(self) -> str:
        """The term as a formula would have it."""
        return ":".join(self.factors)


def quote(column: str) -> str:
    """Write a column's name so that a formula can hold it."""
    return column if re.fullmatch(NAME, column) and "`" not in column else f"`{column}`"


def parse(formula: str, columns: list[str]) -> tuple[Term, ...]:
    """Return the covariates, then the other terms with main effects before interactions."""
    if not isinstance(formula, str):
        raise InputTypeError(f'A formula is text such as "A1 + moisture", not {formula!r}.')
    if len(formula) > MAX_LENGTH:
        raise TooLargeError(f"The formula is longer than {MAX_LENGTH:,} characters.")
    right_side = re.sub(r"^[^~`\"']*~", "", formula)
    conditions: list[str] = []
    terms = _expand(right_side, columns, conditions)
    # A nested Condition() joins the list that this is going through.
    covariates = dict.fromkeys(
        term for part in conditions for term in _expand(part, columns, conditions)
    )
    known = {frozenset(factors) for factors in covariates}
    return tuple(Term(factors, is_covariate=True) for factors in covariates) + tuple(
        Term(factors) for factors in terms if frozenset(factors) not in known
    )


def _expand(formula: str, columns: list[str], conditions: list[str]) -> list[tuple[str, ...]]:
    aliases: dict[str, str] = {}
    plain = " ".join(_tokens(formula, columns, aliases, conditions))
    for text in aliases:  # also those that are only subtracted
        if text.strip("`") not in columns:
            Expression(text).columns(columns)
    factors = {alias: text for text, alias in aliases.items()}
    # A plain sum has nothing to expand, and formulaic takes longer to load than a small test.
    summands = [alias for alias in dict.fromkeys(plain.split(" + ")) if alias != "1"]
    is_sum = all(alias in factors for alias in summands)
    terms = [[alias] for alias in summands] if is_sum else _products(plain)
    if terms is None or not all(alias in factors for term in terms for alias in term):
        raise InputError(
            f"Cannot read the formula '{formula.strip()}'. Write it as in R, for example "
            "'A1 + log(Snow) * Form + Condition(block)'."
        )
    return [tuple(factors[alias] for alias in term) for term in terms]


def _products(plain: str) -> list[list[str]] | None:
    """Expand the operators between plain names; None if they make no formula."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        if _most_terms(DefaultFormulaParser().get_ast(plain)) > MAX_TERMS:
            raise TooLargeError(f"The formula expands to more than {MAX_TERMS:,} terms.")
        terms = [term for term in Formula(plain) if str(term) != "1"]
    except RecursionError:
        raise TooLargeError("The formula has too many parts; use '.' for all columns.") from None
    except (FormulaicError, TypeError, StopIteration):
        return None
    return [[factor.expr for factor in term.factors] for term in terms] if plain else None


def _tokens(
    formula: str, columns: list[str], aliases: dict[str, str], conditions: list[str]
) -> list[str]:
    def alias(factor: str) -> str:
        return aliases.setdefault(factor, f"x{len(aliases)}")

    def sum_of(names: list[str]) -> str:
        # Nested by halves, since the parser recurses once for each level.
        half = len(names) // 2
        return f"({sum_of(names[:half])} + {sum_of(names[half:])})" if half else names[0]

    tokens: list[str] = []
    position = 0
    while formula[position:].strip():
        match = _TOKEN.match(formula, position)
        if match is None:
            raise InputError(
                f"Cannot read the formula from '{formula[position:].strip()[:30]}'. "
                "Put `backticks` around a name with spaces or symbols."
            )
        name, call, symbol = match.groups()
        position = match.end()
        if call:
            end = _closing_bracket(formula, position)
            inside, position = formula[position:end].strip(), end + 1
            if name == "Condition":
                before, after = tokens[-1:], formula[position:].strip()[:1]
                if before not in ([], ["+"]) or after not in ("", "+", "-"):
                    raise InputError("Condition() can only be added to a formula, with +.")
                conditions.append(inside)
            tokens.append("1" if name == "Condition" else alias(f"{name}({inside})"))
        elif symbol == ".":
            tokens.append(sum_of([alias(quote(column)) for column in columns]))
        else:
            tokens.append(symbol or alias(quote(name.strip("`"))))
    return tokens


def _closing_bracket(formula: str, start: int) -> int:
    depth = 1
    for match in _BRACKETS.finditer(formula, start):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if depth == 0:
            return match.start()
    raise InputError(f"A bracket is never closed in the formula '{formula.strip()}'.")


def _most_terms(node: Any) -> int:
    """Bound the work of expanding a syntax tree, without expanding it."""
    if not hasattr(node, "operator"):
        return 1
    symbol, sizes = node.operator.symbol, [_most_terms(argument) for argument in node.args]
    if symbol in ("^", "**"):
        exponent = str(node.args[1])
        return int(max(sizes[0], 2) ** min(int(exponent), 64)) if exponent.isdigit() else 1
    return sum(sizes) + (sizes[0] * sizes[1] if symbol in ("*", ":") else 0)
