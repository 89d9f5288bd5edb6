"""The four services that surround a public function, each as a decorator of its own."""

import difflib
import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any, TypeVar, Unpack

from ordination_xp.errors import InputTypeError, OutOfMemoryError, a_few
from ordination_xp.keywords import parameters_of_group
from ordination_xp.provenance import call_and_record

Function = TypeVar("Function", bound=Callable[..., Any])


def spell_out_options(function: Function) -> Function:
    """Replace `**options: Unpack[Group]` in a function's signature by the group's keywords.

    `help` and editors then show them, although each group is declared only once.
    """
    signature = inspect.signature(function)
    *named, last = signature.parameters.values()
    if typing.get_origin(last.annotation) is Unpack:
        (group,) = typing.get_args(last.annotation)
        parameters = [*named, *parameters_of_group(group)]
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return function


def suggest_keywords(function: Function) -> Function:
    """Refuse a keyword that a function does not have, and name the nearest one that it has."""
    parameters = inspect.signature(function).parameters
    if any(one.kind is inspect.Parameter.VAR_KEYWORD for one in parameters.values()):
        return function  # it takes any keyword
    names = [name for name in parameters if name != "self"]
    own_name = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for keyword in keywords:
            if keyword not in names:
                advice = _nearest_keyword(keyword, names)
                raise InputTypeError(f"{own_name}() has no keyword '{keyword}'. {advice}")
        return function(*arguments, **keywords)

    return typing.cast(Function, call)


def _nearest_keyword(keyword: str, names: list[str]) -> str:
    if nearest := difflib.get_close_matches(keyword, names, n=1, cutoff=0.55):
        return f"Did you mean '{nearest[0]}'?"
    return f"It has {a_few(names, 30)}." if names else ""


def explain_memory_errors(function: Function) -> Function:
    """Turn a bare `MemoryError` into an error that says what the user can do about it."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except OutOfMemoryError:
            raise
        except MemoryError as error:
            raise OutOfMemoryError(
                f"{function.__name__} ran out of memory. {error}",
                'Use a smaller or a sparse table, fewer axes or `dtype="float32"`, or raise any '
                "limit of the job, such as ulimit -v.",
            ) from error

    return typing.cast(Function, call)


def record_provenance(function: Function) -> Function:
    """Note on a function's result which call made it, so that a report can describe that."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return call_and_record(function, names, arguments, keywords)

    return typing.cast(Function, call)


def public_method(function: Function) -> Function:
    """Decorate a method or a plot. Its result is no step of an analysis, so it is not recorded."""
    return suggest_keywords(explain_memory_errors(spell_out_options(function)))


def public(function: Function) -> Function:
    """Decorate a step of an analysis with all four services."""
    return suggest_keywords(explain_memory_errors(record_provenance(spell_out_options(function))))
