"""The keywords that many functions share, each declared once, and the check of a call's."""

import difflib
import functools
import inspect
import types
import typing
from collections.abc import Callable
from typing import Annotated, Any, TypedDict, TypeVar, Unpack

from ordination_xp.errors import InputTypeError, OutOfMemoryError, a_few
from ordination_xp.origins import recorded

C = TypeVar("C", bound=Callable[..., Any])


class Placing(TypedDict, total=False):
    """Where a fit computes; see `ca`. A default other than None stands beside its type."""

    backend: str | None
    device: Any
    dtype: Any


class Fitting(Placing, total=False):
    """Those, and what to do with a row that lacks a variable; see `cca`."""

    missing: Annotated[str, "raise"]


class Modelling(Fitting, total=False):
    """Those, and the formulas of a method with traits; see `dc_ca`."""

    env_formula: str | None
    trait_formula: str | None


class Conditioning(Modelling, total=False):
    """Those, and the covariates of both sides."""

    env_covariates: Any
    trait_covariates: Any


def members(group: Any) -> list[inspect.Parameter]:
    """Return the keywords of a group as parameters."""
    kinds = typing.get_type_hints(group)
    return [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=getattr(hint, "__metadata__", [None])[0],
            annotation=kinds[name],
        )
        for name, hint in group.__annotations__.items()
    ]


def with_defaults(group: Any, given: Any) -> Any:
    """Return all of a group's keywords, as attributes."""
    return types.SimpleNamespace(**{one.name: one.default for one in members(group)} | given)


def public(function: C) -> C:
    """Spell out a function's group of keywords in its signature, and name any that it lacks.

    The result of a function, though not of a method or a plot, is given its origin.
    """
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    if parameters[-1].kind is inspect.Parameter.VAR_KEYWORD:
        if typing.get_origin(parameters[-1].annotation) is not Unpack:
            return function
        parameters[-1:] = members(*typing.get_args(parameters[-1].annotation))
    names = [parameter.name for parameter in parameters if parameter.name != "self"]
    is_recorded = "." not in function.__qualname__ and ".plots." not in str(function.__module__)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for name in (name for name in keywords if name not in names):
            nearest = difflib.get_close_matches(name, names, n=1, cutoff=0.55)
            hint = f"Did you mean '{nearest[0]}'?" if nearest else f"It has {a_few(names, 30)}."
            own = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]
            raise InputTypeError(f"{own}() has no keyword '{name}'. {hint * bool(names)}")
        try:
            if is_recorded:
                return recorded(function, names, arguments, keywords)
            return function(*arguments, **keywords)
        except OutOfMemoryError:
            raise
        except MemoryError as error:
            raise OutOfMemoryError(
                f"{function.__name__} ran out of memory. {error}",
                'Use a smaller or a sparse table, fewer axes or `dtype="float32"`, or raise any '
                "limit of the job, such as ulimit -v.",
            ) from error

    call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return typing.cast(C, call)
