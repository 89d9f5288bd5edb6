"""The keywords that many functions share, each declared once."""

import inspect
import types
import typing
from typing import Annotated, Any, TypedDict


class PlacementOptions(TypedDict, total=False):
    """Where a fit computes; see `ca`. A default other than None stands beside its type."""

    backend: str | None
    device: Any
    dtype: Any


class FitOptions(PlacementOptions, total=False):
    """Those, and what to do with a row that lacks a variable; see `cca`."""

    missing: Annotated[str, "raise"]


class FormulaOptions(FitOptions, total=False):
    """Those, and the formulas of a method with traits; see `dc_ca`."""

    env_formula: str | None
    trait_formula: str | None


class CovariateOptions(FormulaOptions, total=False):
    """Those, and the covariates of both sides."""

    env_covariates: Any
    trait_covariates: Any


def parameters_of_group(group: Any) -> list[inspect.Parameter]:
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
    return types.SimpleNamespace(
        **{one.name: one.default for one in parameters_of_group(group)} | given
    )
