"""Splits an R formula into terms, by the rules of R's `terms`.

As there, a "factor" is any variable of a term, numeric or not: `a:log(b)` has two.
"""

import dataclasses
import itertools
import re
from collections.abc import Iterable

from ordination_xp.errors import InputError, InputTypeError, TooLargeError
from ordination_xp.tables.expressions import NAME, Expression

#: Limits that stop a formula such as ".^9" before it fills the memory.
MAX_LENGTH = 100_000
MAX_TERMS = 5_000
#: Terms that are added, each a product of factors.
Sum = list[tuple[str, ...]]

#: A name (group 1) with the bracket of a call after it (2), or an operator or a number (3).
_TOKEN = re.compile(rf"\s*(?:({NAME})(\s*\()?|(%in%|\*\*|\d+|[-+*/:^().]))")
#: What stands before and after the first "~" that is not quoted.
_SIDES = re.compile(r"""((?:`[^`]*`|"[^"]*"|'[^']*'|[^~`"'])*)~(.*)""", re.DOTALL)
#: As in R, an operator with a higher number binds more tightly.
_PRECEDENCE = {"+": 0, "-": 0, "*": 1, "/": 1, "%in%": 2, ":": 3, "^": 4, "**": 4}
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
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

    def contains(self, other: "Term") -> bool:
        """Say whether this is the other term, or an interaction of it."""
        return set(other.factors) <= set(self.factors)


def quote(column: str) -> str:
    """Write a column's name so that a formula can hold it."""
    return column if re.fullmatch(NAME, column) and "`" not in column else f"`{column}`"


def parse(formula: str, columns: list[str]) -> tuple[Term, ...]:
    """Return the covariates, then the other terms with main effects before interactions."""
    if not isinstance(formula, str):
        raise InputTypeError(f'A formula is text such as "A1 + moisture", not {formula!r}.')
    if len(formula) > MAX_LENGTH:
        raise TooLargeError(f"The formula is longer than {MAX_LENGTH:,} characters.")
    # aov writes a random effect as Error(subject), and lme4 as (1 | subject).
    if re.search(r"\bError\(|\([^()`]*\|[^()`]*\)", _QUOTED.sub("", formula)):
        raise InputError(
            "A formula has no random effects.", "Name them in the test, with `subjects=`."
        )
    conditions: list[str] = []
    terms = _expand(_right_side(formula, columns), columns, conditions)
    covariates: Sum = []
    # A nested Condition() is appended to `conditions`, so this loop reaches it too.
    for condition in conditions:
        covariates = _distinct(covariates + _expand(condition, columns, conditions))
    return tuple(Term(factors, is_covariate=True) for factors in covariates) + tuple(
        Term(factors) for factors in _without(terms, covariates)
    )


def _right_side(formula: str, columns: list[str]) -> str:
    """Drop a left side that only names the table, and refuse one that asks for more."""
    sides = _SIDES.fullmatch(formula)
    if sides is None:
        return formula
    left = sides[1].strip()
    # Only ".", a name, or R's data$name is harmless; log(y) would be ignored silently.
    if left and not re.fullmatch(rf"\.|(?:{NAME})(?:\$(?:{NAME}))*", left):
        raise InputError(
            f"The left side of the formula, '{left}', asks for something that would not be done: "
            "the table is used as you pass it. Change it first, and give the right side alone."
        )
    if left.strip("`") in columns and "." in re.findall(rf"{NAME}|\d[\w.]*|\.", sides[2]):
        raise InputError(
            f"The left side of the formula, '{left}', is a variable, but the response is the table "
            f"that you pass. To leave it out of the predictors, write '. - {left}'."
        )
    return sides[2]


def _expand(formula: str, columns: list[str], conditions: list[str]) -> Sum:
    """Return a formula's terms, lowest order first, and add each Condition() to `conditions`."""
    # Reversed, so that the next token is popped off the end.
    tokens = _tokens(formula, columns, conditions)[::-1]
    try:
        terms = _operation(tokens, 0)
        if tokens:
            raise SyntaxError
    except (SyntaxError, IndexError, RecursionError):
        raise InputError(
            f"Cannot read the formula '{formula.strip()[:200]}'. Write it as in R, for example "
            "'A1 + log(Snow) * Form + Condition(block)'."
        ) from None
    return sorted(terms, key=len)


def _operation(tokens: list[Sum | str], lowest_precedence: int) -> Sum:
    """Evaluate a stack of tokens up to the first operator under some precedence.

    This is precedence climbing: the right operand of an operator takes in all that binds tighter.
    """
    terms: Sum = []
    starts_with_sign = tokens[-1] in ("+", "-") and lowest_precedence == 0
    if not starts_with_sign:
        terms = _operand(tokens)
    while tokens:
        operator = str(tokens[-1])
        precedence = _PRECEDENCE.get(operator, -1)
        if precedence < lowest_precedence:
            break
        tokens.pop()
        if operator in ("^", "**"):
            terms = _power(terms, str(tokens.pop()))
        elif operator == "+" and tokens[-1:] == ["-"]:
            continue  # "a + -b" is "a - b"
        else:
            terms = _combine(operator, terms, _operation(tokens, precedence + 1))
    return terms


def _operand(tokens: list[Sum | str]) -> Sum:
    """Pop a variable, a constant or an expression in brackets off a stack of tokens."""
    token = tokens.pop()
    if isinstance(token, list):
        return token
    if token in ("0", "1"):  # every model has the constant, so these change nothing
        return []
    if token != "(":
        raise SyntaxError
    terms = _operation(tokens, 0)
    if tokens.pop() != ")":
        raise SyntaxError
    return terms


def _combine(operator: str, left: Sum, right: Sum) -> Sum:
    """Apply one of R's binary operators to two sums of terms."""
    match operator:
        case "+":
            return _distinct(left + right)
        case "-":
            return _without(left, right)
        case _ if not left or not right:
            raise SyntaxError
        case "*":  # a * b is a + b + a:b
            return _distinct(left + right + _interactions(left, right))
        case "/":  # (a + b) / c is a + b + a:b:c
            return _distinct(left + _interactions([_all_factors(left)], right))
        case "%in%":  # a %in% (b + c) is a:b:c
            return _interactions(left, [_all_factors(right)])
        case _:  # a:b
            return _interactions(left, right)


def _all_factors(terms: Sum) -> tuple[str, ...]:
    return tuple(itertools.chain.from_iterable(terms))


def _interactions(left: Sum, right: Sum) -> Sum:
    """Return the product of each left term with each right term, in which a:a is a."""
    _check_size(len(left) * len(right) / 2)  # halved, because a:b and b:a are one term
    return _distinct(tuple(dict.fromkeys(a + b)) for a, b in itertools.product(left, right))


def _power(terms: Sum, exponent: str) -> Sum:
    """Return the terms and their interactions up to some order: (a + b)^2 is a + b + a:b."""
    if not exponent.isdigit() or not exponent.strip("0"):
        raise SyntaxError
    _check_size(float(exponent))
    crossed = terms
    for _ in range(min(int(exponent), len(terms)) - 1):
        crossed = _interactions(terms, crossed)
    return crossed


def _distinct(terms: Iterable[tuple[str, ...]]) -> Sum:
    """Keep the first of the terms that have the same factors, in whatever order."""
    kept: dict[frozenset[str], tuple[str, ...]] = {}
    for term in terms:
        kept.setdefault(frozenset(term), term)
    _check_size(len(kept))
    return list(kept.values())


def _without(terms: Sum, others: Sum) -> Sum:
    unwanted = set(map(frozenset, others))
    return [term for term in terms if frozenset(term) not in unwanted]


def _check_size(count: float) -> None:
    if count > MAX_TERMS:
        raise TooLargeError(f"The formula expands to more than {MAX_TERMS:,} terms.")


def _tokens(formula: str, columns: list[str], conditions: list[str]) -> list[Sum | str]:
    """Return the operators as text and the operands as sums, and set each Condition() aside."""
    tokens: list[Sum | str] = []
    position, end = 0, len(formula.rstrip())
    while position < end:
        match = _TOKEN.match(formula, position)
        if match is None:
            raise InputError(
                f"Cannot read the formula from '{formula[position:].strip()[:30]}'. "
                "Put `backticks` around a name with spaces or symbols."
            )
        name, call, symbol = match.groups()
        position = match.end()
        if symbol == ".":
            tokens.append([(quote(column),) for column in columns])
            continue
        if symbol:
            tokens.append(symbol)
            continue
        factor = quote(name.strip("`"))
        if call:
            close = _closing_bracket(formula, position)
            inside = formula[position:close].strip()
            position = close + 1
            factor = f"{name}({inside})"
        if call and name == "Condition":
            _check_condition_is_added(tokens, formula[position:])
            conditions.append(inside)
            tokens.append([])
            continue
        # An unknown column is refused here, so that one that is only subtracted is noticed too.
        if factor.strip("`") not in columns:
            Expression(factor).columns(columns)
        if call:
            factor = _first_spelling(factor, tokens)
        tokens.append([(factor,)])
    return tokens


def _check_condition_is_added(before: list[Sum | str], after: str) -> None:
    """Refuse a Condition() that is subtracted, in brackets or part of an interaction."""
    is_added = before[-1:] in ([], ["+"]) and after.strip()[:1] in ("", "+", "-")
    is_in_brackets = before.count("(") > before.count(")")
    if not is_added or is_in_brackets:
        raise InputError("Condition() can only be added to a formula, with +.")


def _first_spelling(factor: str, tokens: list[Sum | str]) -> str:
    """Return a call as it was first written: as in R, log(x+1) and log(x + 1) are one variable."""
    for token in tokens:
        if isinstance(token, list) and len(token) == 1:
            earlier = token[0][0]
            if _without_spaces(earlier) == _without_spaces(factor):
                return earlier
    return factor


def _without_spaces(factor: str) -> str:
    """Remove the spaces that are not between quotes or backticks."""
    return re.sub(r"""(`[^`]*`|"[^"]*"|'[^']*')|\s+""", r"\1", factor)


def _closing_bracket(formula: str, start: int) -> int:
    """Return the position of the bracket that closes the one just before `start`."""
    depth = 1
    for match in _BRACKETS.finditer(formula, start):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if depth == 0:
            return match.start()
    raise InputError(f"A bracket is never closed in the formula '{formula.strip()}'.")
