"""The keywords that many functions share, each declared once.

A function takes a group of them as `**options: Unpack[Group]`. A keyword's default is None, unless
another is written beside its type, as in `Annotated[str, "raise"]`.
"""

import inspect
import types
import typing
from typing import Annotated, Any, TypedDict


class PlacementOptions(TypedDict, total=False):
    """The backend, the device and the dtype that a fit computes with; see `ca`."""

    backend: str | None
    device: Any
    dtype: Any


class FitOptions(PlacementOptions, total=False):
    """The placement, and what to do with a row that lacks the value of a variable; see `cca`."""

    missing: Annotated[str, "raise"]


class FormulaOptions(FitOptions, total=False):
    """The options of any fit, and the two formulas of a method with traits; see `dc_ca`."""

    env_formula: str | None
    trait_formula: str | None


class CovariateOptions(FormulaOptions, total=False):
    """The options of a method with traits, and the covariates of its sites and of its species."""

    env_covariates: Any
    trait_covariates: Any


def parameters_of_group(group: Any) -> list[inspect.Parameter]:
    """Return the keywords of a group as parameters of a signature, with types and defaults."""
    plain_types = typing.get_type_hints(group)  # these have lost their `Annotated`
    parameters = []
    for name, annotation in group.__annotations__.items():
        default = None
        if hasattr(annotation, "__metadata__"):  # it is `Annotated[type, default]`
            default = annotation.__metadata__[0]
        parameters.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=plain_types[name]
            )
        )
    return parameters


def with_defaults(group: Any, given: Any) -> Any:
    """Return an object with an attribute for each keyword of a group: as given, or its default."""
    defaults = {parameter.name: parameter.default for parameter in parameters_of_group(group)}
    return types.SimpleNamespace(**(defaults | given))
