"""A finished test beside what it tested, as the diagnostics that follow every test need it."""

import dataclasses

import numpy as np

from ordination_xp.inference.testing.diagnostics.arrangements import (
    USUAL_LEVEL,
    smallest_p_value_of,
    warn_of_few_arrangements,
    warn_of_few_subjects,
    warn_of_no_p_value,
)
from ordination_xp.inference.testing.diagnostics.spread import TRIAL_DRAWS, TestedRow
from ordination_xp.inference.testing.hypotheses import Hypotheses
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.testing.strata import Row
from ordination_xp.permutations.generators import PermutationGenerator
from ordination_xp.permutations.plans import Plan
from ordination_xp.tables.predictors import BY_TERM


@dataclasses.dataclass(frozen=True)
class LevelResult:
    """The test of one level, or of one level of one pair, with its plan and its hypotheses."""

    plan: Plan
    hypotheses: Hypotheses
    test: PermutationTest

    @property
    def own_rows(self) -> PermutationTest:
        """The test without the rows for the terms of the other side."""
        if self.hypotheses.is_of_own_side is None:
            return self.test
        return self.test.select(self.hypotheses.is_of_own_side)

    def tested(self) -> dict[str, tuple[Row | None, float]]:
        """Return, by name, the relation and the p-value of each of `own_rows` that has a p-value.

        Axes, species and fourth-corner correlations all rest on one relation, called "model".
        """
        test = self.own_rows
        relations = self.hypotheses.relations
        if np.isnan(test.p_value).all():
            return {}
        if test.by in ("axis", "species", "fourth_corner"):
            return {"model": (next(iter(relations.values()), None), np.nanmin(test.p_value))}
        p_values = zip(map(str, test.rows), test.p_value, strict=True)
        return {name: (relations.get(name), p) for name, p in p_values if not np.isnan(p)}

    def statistics(self, name: str) -> tuple[float, np.ndarray] | None:
        """Return a row's fitted inertia and those of its draws, if enough of them were kept."""
        test = self.own_rows
        is_permuted = test.scheme == "weighted" and test.by in (None, "alone", *BY_TERM)
        if not is_permuted or test.null is None or len(test.null) < TRIAL_DRAWS:
            return None
        row = list(map(str, test.rows)).index(name)
        return float(test.statistic[row]), test.null[:, row]


def relations_in(finished: list[LevelResult]) -> list[TestedRow]:
    """Return every row of some tests that has both a p-value and a relation."""
    return [
        TestedRow(name, row, result.plan, p_value, result.statistics(name))
        for result in finished
        for name, (row, p_value) in result.tested().items()
        if row is not None
    ]


def warn_of_arrangements(finished: list[LevelResult], whole: PermutationTest) -> None:
    """Warn of the rows that have no p-value, and of those that could never have a small one."""
    _warn_of_missing_p_values(finished, whole.by)

    # If no pair is significant, the adjustment may have put that out of reach for all of them.
    is_failed_family = whole.by == "pairs" and not (whole.p_fwer <= USUAL_LEVEL).any()
    smallest_by_level: dict[str, dict[str, float]] = {}
    for result in finished:
        tested = result.tested()
        draws = result.hypotheses.draws
        warn_of_few_subjects({name: row for name, (row, _) in tested.items() if row}, draws)
        if result.test.flips_signs:
            continue
        is_listed = draws.exact and isinstance(draws.source, PermutationGenerator)
        for name, (row, p_value) in tested.items():
            smallest = 1 / (draws.count + 1) if is_listed else 0.0
            # A p-value that is small has shown that it can be, which saves looking.
            if row is not None and (is_failed_family or p_value > USUAL_LEVEL / 5):
                smallest = max(smallest, smallest_p_value_of(row, result.plan))
            smallest_by_level.setdefault(result.plan.level, {})[name] = smallest
    for level, smallest_by_row in smallest_by_level.items():
        warn_of_few_arrangements(smallest_by_row, level, is_failed_family)


def _warn_of_missing_p_values(finished: list[LevelResult], by: str | None) -> None:
    """Give one warning for each reason why some rows have no p-value."""
    names_by_reason: dict[str, list[str]] = {}
    plan_by_reason: dict[str, Plan] = {}
    for result in finished:
        reasons = result.test.extra.get("reason", ())
        for name, reason in zip(result.test.rows, reasons, strict=False):
            if reason:
                plan_by_reason.setdefault(reason, result.plan)
                # All species share the reason of their model, so only that is named.
                names_by_reason.setdefault(reason, []).append("model" if by == "species" else name)
    for reason, names in names_by_reason.items():
        distinct_names = list(dict.fromkeys(names))
        warn_of_no_p_value(distinct_names, reason, plan_by_reason[reason])
