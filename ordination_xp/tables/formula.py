"""Splits an R formula into terms, by the rules of R's `terms`."""

import dataclasses
import itertools
import re
from collections.abc import Iterable

from ordination_xp.errors import InputError, InputTypeError, TooLargeError
from ordination_xp.tables.expressions import NAME, Expression

MAX_LENGTH = 100_000
MAX_TERMS = 5_000
#: Terms that are added, each a product of factors.
Sum = list[tuple[str, ...]]

_TOKEN = re.compile(rf"\s*(?:({NAME})(\s*\()?|(%in%|\*\*|\d+|[-+*/:^().]))")
_SIDES = re.compile(r"""((?:`[^`]*`|"[^"]*"|'[^']*'|[^~`"'])*)~(.*)""", re.DOTALL)
_STRENGTHS = {"+": 0, "-": 0, "*": 1, "/": 1, "%in%": 2, ":": 3, "^": 4, "**": 4}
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
    if re.search(r"\bError\(|\([^()`]*\|[^()`]*\)", _QUOTED.sub("", formula)):
        raise InputError(
            "A formula has no random effects.", "Name them in the test, with `subjects=`."
        )
    conditions: list[str] = []
    terms = _expand(_right_side(formula, columns), columns, conditions)
    # A nested Condition() joins the list that this is going through.
    covariates = _distinct(
        term for part in conditions for term in _expand(part, columns, conditions)
    )
    return tuple(Term(factors, is_covariate=True) for factors in covariates) + tuple(
        Term(factors) for factors in _without(terms, covariates)
    )


def _right_side(formula: str, columns: list[str]) -> str:
    """Drop a left side that only names the table, and refuse one that asks for more."""
    sides = _SIDES.fullmatch(formula)
    if sides is None:
        return formula
    left = sides[1].strip()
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


def _operation(tokens: list[Sum | str], weakest: int) -> Sum:
    """Take operands and operators off the end of a list, until one binds too weakly."""
    first = [] if tokens[-1] in ("+", "-") and weakest == 0 else tokens.pop()
    if first == "(":
        terms = _operation(tokens, 0)
        if tokens.pop() != ")":
            raise SyntaxError
    elif isinstance(first, list) or first in ("0", "1"):  # every model has the constant
        terms = first if isinstance(first, list) else []
    else:
        raise SyntaxError
    while tokens and (strength := _STRENGTHS.get(str(tokens[-1]), -1)) >= weakest:
        operator = str(tokens.pop())
        if operator in ("^", "**"):
            terms = _power(terms, str(tokens.pop()))
        elif operator == "+" and tokens[-1:] == ["-"]:
            continue
        else:
            terms = _combine(operator, terms, _operation(tokens, strength + 1))
    return terms


def _combine(operator: str, left: Sum, right: Sum) -> Sum:
    match operator:
        case "+":
            return _distinct(left + right)
        case "-":
            return _without(left, right)
        case _ if not left or not right:
            raise SyntaxError
        case "*":
            return _distinct(left + right + _combine(":", left, right))
        case "/":
            return _distinct(left + _combine(":", [sum(left, ())], right))
        case "%in%":
            return _combine(":", left, [sum(right, ())])
    _check_size(len(left) * len(right) / 2)
    return _distinct(tuple(dict.fromkeys(a + b)) for a, b in itertools.product(left, right))


def _power(terms: Sum, exponent: str) -> Sum:
    if not exponent.isdigit() or not exponent.strip("0"):
        raise SyntaxError
    _check_size(float(exponent))
    crossed = terms
    for _ in range(min(int(exponent), len(terms)) - 1):
        crossed = _combine(":", terms, crossed)
    return crossed


def _distinct(terms: Iterable[tuple[str, ...]]) -> Sum:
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
        if symbol:
            tokens.append([(quote(column),) for column in columns] if symbol == "." else symbol)
            continue
        factor = quote(name.strip("`"))
        if call:
            close = _closing_bracket(formula, position)
            inside, position = formula[position:close].strip(), close + 1
            factor = f"{name}({inside})"
        if call and name == "Condition":
            before, after = tokens[-1:], formula[position:].strip()[:1]
            is_nested = tokens.count("(") > tokens.count(")")
            if before not in ([], ["+"]) or after not in ("", "+", "-") or is_nested:
                raise InputError("Condition() can only be added to a formula, with +.")
            conditions.append(inside)
            tokens.append([])
            continue
        if factor.strip("`") not in columns:  # also one that is only subtracted
            Expression(factor).columns(columns)
        # As in R, spaces do not make another variable: each takes its first spelling.
        spelled = (t[0][0] for t in tokens if call and isinstance(t, list) and len(t) == 1)
        tokens.append([(next((t for t in spelled if _bare(t) == _bare(factor)), factor),)])
    return tokens


def _bare(factor: str) -> str:
    return re.sub(r"""(`[^`]*`|"[^"]*"|'[^']*')|\s+""", r"\1", factor)


def _closing_bracket(formula: str, start: int) -> int:
    depth = 1
    for match in _BRACKETS.finditer(formula, start):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if depth == 0:
            return match.start()
    raise InputError(f"A bracket is never closed in the formula '{formula.strip()}'.")
