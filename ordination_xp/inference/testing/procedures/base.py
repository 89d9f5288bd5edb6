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
#: A subtest with draws of its own, such as that of one pair of levels.
Part = tuple["Procedures[Any]", Request, dict[str, Plan]]


class Procedures(Generic[F]):
    """The permutation tests of one fit. The class for a kind of fit overrides what it adds.

    A test first asks `levels`, `tests` and `scheme` whether its options suit the fit. It then calls
    `preview`, takes the `hypotheses` of each level of each of its `parts`, runs their draws, and
    ends with `review`.
    """

    #: Whether the fit also has the scheme "paper", from which a checkpoint must tell "weighted".
    has_unweighted_scheme = False

    def __init__(self, fit: F) -> None:
        self.fit = fit
        #: Whether `preview` found a depth that explains any unequal spread, and has said so.
        self.follows_depth = False

    def sides(self) -> dict[str, Array]:
        """Return the weights (rows,) of each level: the "sites", and perhaps the "species".

        They only serve to show empty rows, so their square roots will do.
        """
        # The first covariate is the constant, times √weight.
        relations = self.fit.relations()
        return {level: relation.covariates[:, 0] for level, relation in relations.items()}

    def has_test(self) -> bool:
        """Say whether the fit has any permutation test."""
        return self.fit.method_info.why_untested is None and bool(self.sides())

    def tests(self) -> tuple[str | None, ...]:
        """Return the values of `by` that the fit takes, the default first."""
        return (None,)

    def scheme(self, named: str | None, reweight: bool | None, saved: dict[str, Any]) -> str | None:
        """Return the scheme that was asked for, or else that in a checkpoint's `saved` header.

        None stands for the default. Unlike a scheme that is named, it leaves all diagnostics on.
        """
        if reweight is not None or named in ("paper", "combined"):
            option = f'scheme="{named or "paper"}"'
            raise InputError(hint=f"reweight and `{option}` are options of the CO-CA test alone.")
        if named == "robust" and not self.fit.method_info.has_robust_test:
            raise InputError(
                hint='`scheme="robust"` tests a fit of coca, cca, rda, dbrda or between, and not '
                f"one of {self.fit.method}."
            )
        return named or saved.get("scheme")

    @property
    def has_spectral_test(self) -> bool:
        """Whether the fit can be tested in space or on a tree."""
        return self.fit.method_info.has_spectral_test

    def check_plans(self, plans: dict[str, Plan], scheme: str | None) -> None:
        """Refuse a test in space or on a tree whose level is not known to hold."""
        if all(plan.neighbours is None for plan in plans.values()):
            return
        if not self.has_spectral_test:
            raise InputError(
                f"{self.fit.title} has no test in space or on a tree, since its rate of false "
                "positives there is not known. These have one: cca and dc_ca without a ridge, rda, "
                "dbrda, permanova, coca and envfit."
            )
        if scheme not in (None, "weighted", "spectral"):
            raise InputError(
                hint=f'`scheme="{scheme}"` takes the sites to be independent. With `space=` or '
                "`tree=`, leave it out."
            )

    def abundances(self) -> list[Any]:
        """Return the tables that the fit holds as they were given, which identify its data."""
        return []

    def prepared(self) -> Self:
        """Return a copy whose fit is on the device where the set-up of a test is fastest."""
        moved = copy.copy(self)
        moved.fit = self.fit.placement.prepare(self.fit)
        return moved

    def parts(self, request: Request, plans: dict[str, Plan]) -> Iterator[Part]:
        """Yield the subtests that a request consists of, each with draws of its own."""
        yield self, request, plans

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        """Return the rows of the test at the plan's level, with their kernel and their draws."""
        row = Row(self.fit.relations()[plan.level])
        if plan.subjects is not None:
            row = row.mixed(plan.subjects)
        chooser = KernelChooser("total", request.runs_on)
        return build_hypotheses(pd.Index(["model"]), [row], plan, chooser)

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
        is_autocorrelated = any(row.plan.neighbours is not None for row in rows)
        if self.fit.method_info.has_robust_test and not is_autocorrelated:
            hint = f'Test the model or its terms with `scheme="robust"`; or keep {keep}'
        else:
            hint = f"No other scheme is offered here, so read the result with care. Keep {keep}"
        rows_of_sites = [row for row in rows if row.plan.level == "sites" and _can_be_checked(row)]
        warn_of_unequal_spread(rows_of_sites, counter, hint)

    def levels(self, level: str) -> list[str]:
        """Return the levels that `level=` asks to permute, after checking that there is a test."""
        check_choice("level", level, ("max", "sites", "species"))
        method = self.fit.method
        if is_traced(self.fit) or self.fit.singular_values.ndim != 1:
            raise InputError("A permutation test cannot be traced or batched; run it on one fit.")
        if not self.has_test():
            reason = self.fit.method_info.why_untested or "it has no predictors to permute"
            raise InputError(f"This {method} fit has no permutation test: {reason}.")
        sides = self.sides()
        # Under jit, shapes cannot change, so empty rows stay in the fit with a weight of 0.
        if not all(np.all(to_numpy(weights)) for weights in sides.values()):
            raise InputError("This fit was traced, and holds empty rows. Fit it again outside jit.")
        if level == "max":
            return list(sides)
        if level not in sides:
            raise InputError(
                hint=f'`level="species"` needs traits, which a {method} fit does not have.'
            )
        return [level]


def _can_be_checked(tested: TestedRow) -> bool:
    """Say whether a row's spreads can be checked: always, but in space only if it is of groups.

    The check takes the sites to be independent. Along a smooth variable, spread would often seem
    to follow it by chance.
    """
    if tested.plan.neighbours is None:
        return True
    values = tested.row.tested
    return values is not None and 2 * len(np.unique(values, axis=0)) <= len(values)
