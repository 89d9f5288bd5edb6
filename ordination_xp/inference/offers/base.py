"""What a fit offers by default: one test of each relation that it lists, and no prediction."""

import copy
from collections.abc import Iterator
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import power
from ordination_xp.errors import InputError, InputTypeError, check_choice
from ordination_xp.fits.base import Fit
from ordination_xp.inference.counting import Counter
from ordination_xp.inference.diagnostics.spread import TestedRow, warn_of_unequal_spread
from ordination_xp.inference.hypotheses import Hypotheses, Request, arranged
from ordination_xp.inference.review import Finished, relations_in
from ordination_xp.inference.statistics.arranging import Arranger
from ordination_xp.inference.statistics.folds import FoldKernel
from ordination_xp.inference.strata import Row
from ordination_xp.permutations.plans import Plan
from ordination_xp_backends import Array, is_traced, namespace, to_numpy

F = TypeVar("F", bound=Fit)
Part = tuple["Offer[Any]", Request, dict[str, Plan]]


class Offer(Generic[F]):
    """The tests and the cross-validation of one fit. A kind of fit overrides what it adds."""

    #: Why there is no test, if `sides` has none.
    untested = "it has no predictors to permute"

    def __init__(self, fit: F) -> None:
        self.fit = fit
        #: Whether `preview` found a depth that explains any unequal spread, and has said so.
        self.follows_depth = False

    @property
    def has_robust_scheme(self) -> bool:
        """Whether the fit can be tested by flipping signs."""
        return False

    def sides(self) -> dict[str, Array]:
        """Return the weights of what can be permuted: the "sites", and perhaps the "species"."""
        return {level: one.covariates[:, 0] for level, one in self.fit.relations().items()}

    def tests(self) -> tuple[str | None, ...]:
        """Return the values of `by` that the fit takes, the default first."""
        return (None,)

    def scheme(self, named: str | None, reweight: bool | None, saved: dict[str, Any]) -> str | None:
        """Return the scheme that was asked for, or else a checkpoint's; None is the default."""
        if reweight is not None or named in ("paper", "combined"):
            option = f'scheme="{named or "paper"}"'
            raise InputError(mend=f"reweight and `{option}` are options of the CO-CA test alone.")
        if named == "robust" and not self.has_robust_scheme:
            raise InputError(
                mend='`scheme="robust"` tests a fit of coca, cca, rda, dbrda or between, and not '
                f"one of {self.fit.method}."
            )
        return named or saved.get("scheme")

    def abundances(self) -> list[Any]:
        """Return the tables that the fit holds as they were given, which identify its data."""
        return []

    def prepared(self) -> Self:
        """Return the offer where the one-off work before a test is done fastest."""
        moved = copy.copy(self)
        moved.fit = self.fit.place.prepare(self.fit)
        return moved

    def parts(self, request: Request, plans: dict[str, Plan]) -> Iterator[Part]:
        """Yield the tests that a request consists of, each with draws of its own."""
        yield self, request, plans

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        """Return the rows of the test at one level."""
        row = Row(self.fit.relations()[plan.level])
        rows = [row if plan.subjects is None else row.mixed(plan.subjects)]
        return arranged(pd.Index(["model"]), rows, plan, Arranger("total", request.runs_on))

    def preview(self, plans: dict[str, Plan], request: Request) -> None:
        """Warn, before a long run, of whatever the data alone show to be wrong with it."""

    def review(self, finished: list[Finished], request: Request, counter: Counter) -> None:
        """Warn of whatever makes the finished tests of one level mislead."""
        if request.scheme is None and not self.follows_depth:
            self.warn_of_spread(relations_in(finished), counter)

    def warn_of_spread(self, rows: list[TestedRow], counter: Counter) -> None:
        """Warn of the rows whose sites differ in spread, and say what to do about that."""
        keep = 'this test, without the warning, with `scheme="weighted"`.'
        if self.has_robust_scheme:
            hint = f'Test the model or its terms with `scheme="robust"`; or keep {keep}'
        else:
            hint = f"No other scheme is offered here, so read the result with care. Keep {keep}"
        warn_of_unequal_spread([one for one in rows if one.plan.level == "sites"], counter, hint)

    def folds(self, numbers: Array, n_axes: int | None) -> tuple[FoldKernel, int]:
        """Return the kernel that refits each fold, and how many axes the data hold."""
        raise InputTypeError(
            mend='cross_validate takes a fit from coca (`method="predictive"`), cca, dc_ca, '
            f"cca_pls, wa or wa_pls, not this: {self.fit.title}."
        )

    def errors(self, sums: Array, n_axes: int) -> tuple[Any, ...]:
        """From that kernel's sums, return the columns, errors by site and column, and estimates."""
        errors = power(namespace(sums).reshape(sums, (n_axes + 1, -1)), 1)
        count = len(self.fit.sites)
        return self.fit.species, errors[:, :count], errors[:, count:], None

    def levels(self, level: str) -> list[str]:
        """Return what a test permutes, or say why there is no test."""
        check_choice("level", level, ("max", "sites", "species"))
        method = self.fit.method
        if is_traced(self.fit) or self.fit.singular_values.ndim != 1:
            raise InputError("A permutation test cannot be traced or batched; run it on one fit.")
        if not (sides := self.sides()):
            raise InputError(f"A {method} fit has no permutation test: {self.untested}.")
        if not all(np.all(to_numpy(weights)) for weights in sides.values()):
            raise InputError("This fit was traced, and holds empty rows. Fit it again outside jit.")
        if level != "max" and level not in sides:
            raise InputError(
                mend=f'`level="species"` needs traits, which a {method} fit does not have.'
            )
        return list(sides) if level == "max" else [level]
