"""The permutation test that any fit has: one of the whole model, if it has predictors."""

import copy
from collections.abc import Iterator
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, check_choice
from ordination_xp.fits.base import Fit
from ordination_xp.inference.testing.counts import ExceedanceCounter
from ordination_xp.inference.testing.diagnostics.spread import TestedRow, warn_of_unequal_spread
from ordination_xp.inference.testing.hypotheses import Hypotheses, Request, build_hypotheses
from ordination_xp.inference.testing.kernels.choice import KernelChooser
from ordination_xp.inference.testing.level_results import LevelResult, relations_in
from ordination_xp.inference.testing.strata import Row
from ordination_xp.permutations.plans import Plan
from ordination_xp_backends import Array, is_traced, to_numpy

F = TypeVar("F", bound=Fit)
Part = tuple["Procedures[Any]", Request, dict[str, Plan]]


class Procedures(Generic[F]):
    """The permutation tests of one fit. The class for a kind of fit overrides what it adds."""

    #: Whether the fit also has the scheme "paper", from which a checkpoint must tell "weighted".
    has_unweighted_scheme = False

    def __init__(self, fit: F) -> None:
        self.fit = fit
        #: Whether `preview` found a depth that explains any unequal spread, and has said so.
        self.follows_depth = False

    def sides(self) -> dict[str, Array]:
        """Return the weights of what can be permuted: the "sites", and perhaps the "species"."""
        return {level: one.covariates[:, 0] for level, one in self.fit.relations().items()}

    def has_test(self) -> bool:
        """Say whether the fit has any permutation test."""
        return self.fit.method_info.why_untested is None and bool(self.sides())

    def tests(self) -> tuple[str | None, ...]:
        """Return the values of `by` that the fit takes, the default first."""
        return (None,)

    def scheme(self, named: str | None, reweight: bool | None, saved: dict[str, Any]) -> str | None:
        """Return the scheme that was asked for, or else a checkpoint's; None is the default."""
        if reweight is not None or named in ("paper", "combined"):
            option = f'scheme="{named or "paper"}"'
            raise InputError(hint=f"reweight and `{option}` are options of the CO-CA test alone.")
        if named == "robust" and not self.fit.method_info.has_robust_test:
            raise InputError(
                hint='`scheme="robust"` tests a fit of coca, cca, rda, dbrda or between, and not '
                f"one of {self.fit.method}."
            )
        return named or saved.get("scheme")

    def abundances(self) -> list[Any]:
        """Return the tables that the fit holds as they were given, which identify its data."""
        return []

    def prepared(self) -> Self:
        """Return the offer where the one-off work before a test is done fastest."""
        moved = copy.copy(self)
        moved.fit = self.fit.placement.prepare(self.fit)
        return moved

    def parts(self, request: Request, plans: dict[str, Plan]) -> Iterator[Part]:
        """Yield the tests that a request consists of, each with draws of its own."""
        yield self, request, plans

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        """Return the rows of the test at one level."""
        row = Row(self.fit.relations()[plan.level])
        rows = [row if plan.subjects is None else row.mixed(plan.subjects)]
        return build_hypotheses(
            pd.Index(["model"]), rows, plan, KernelChooser("total", request.runs_on)
        )

    def preview(self, plans: dict[str, Plan], request: Request) -> None:
        """Warn, before a long run, of whatever the data alone show to be wrong with it."""

    def review(
        self, finished: list[LevelResult], request: Request, counter: ExceedanceCounter
    ) -> None:
        """Warn of whatever makes the finished tests of one level mislead."""
        if request.scheme is None and not self.follows_depth:
            self.warn_of_spread(relations_in(finished), counter)

    def warn_of_spread(self, rows: list[TestedRow], counter: ExceedanceCounter) -> None:
        """Warn of the rows whose sites differ in spread, and say what to do about that."""
        keep = 'this test, without the warning, with `scheme="weighted"`.'
        if self.fit.method_info.has_robust_test:
            hint = f'Test the model or its terms with `scheme="robust"`; or keep {keep}'
        else:
            hint = f"No other scheme is offered here, so read the result with care. Keep {keep}"
        warn_of_unequal_spread([one for one in rows if one.plan.level == "sites"], counter, hint)

    def levels(self, level: str) -> list[str]:
        """Return what a test permutes, or say why there is no test."""
        check_choice("level", level, ("max", "sites", "species"))
        method = self.fit.method
        if is_traced(self.fit) or self.fit.singular_values.ndim != 1:
            raise InputError("A permutation test cannot be traced or batched; run it on one fit.")
        if not self.has_test():
            reason = self.fit.method_info.why_untested or "it has no predictors to permute"
            raise InputError(f"A {method} fit has no permutation test: {reason}.")
        sides = self.sides()
        if not all(np.all(to_numpy(weights)) for weights in sides.values()):
            raise InputError("This fit was traced, and holds empty rows. Fit it again outside jit.")
        if level != "max" and level not in sides:
            raise InputError(
                hint=f'`level="species"` needs traits, which a {method} fit does not have.'
            )
        return list(sides) if level == "max" else [level]
