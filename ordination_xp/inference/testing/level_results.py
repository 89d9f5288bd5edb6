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
from ordination_xp.inference.testing.diagnostics.spread import TestedRow
from ordination_xp.inference.testing.hypotheses import Hypotheses
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.testing.strata import Row
from ordination_xp.permutations.generators import PermutationGenerator
from ordination_xp.permutations.plans import Plan


@dataclasses.dataclass(frozen=True)
class LevelResult:
    """The test of one level, or of one level of one pair, with its plan and its hypotheses."""

    plan: Plan
    hypotheses: Hypotheses
    test: PermutationTest

    @property
    def own_rows(self) -> PermutationTest:
        """The test without the rows for the terms of the other side."""
        own = self.hypotheses.own
        return self.test if own is None else self.test.select(own)

    def tested(self) -> dict[str, tuple[Row | None, float]]:
        """Return the relation and the p-value of each own row that has a p-value.

        Axes, species and fourth-corner correlations all rest on one relation, called "model".
        """
        test, relations = self.own_rows, self.hypotheses.relations
        if np.isnan(test.p_value).all():
            return {}
        if test.by in ("axis", "species", "fourth_corner"):
            return {"model": (next(iter(relations.values()), None), np.nanmin(test.p_value))}
        p_values = zip(map(str, test.rows), test.p_value, strict=True)
        return {name: (relations.get(name), p) for name, p in p_values if not np.isnan(p)}


def relations_in(finished: list[LevelResult]) -> list[TestedRow]:
    """Return every row of some tests that has both a p-value and a relation."""
    return [
        TestedRow(name, row, one.plan, p_value)
        for one in finished
        for name, (row, p_value) in one.tested().items()
        if row is not None
    ]


def warn_of_arrangements(finished: list[LevelResult], whole: PermutationTest) -> None:
    """Warn of the rows that have no p-value, and of those that could never have a small one."""
    without: dict[str, tuple[Plan, dict[str, None]]] = {}
    for one in finished:
        for name, reason in zip(one.test.rows, one.test.extra.get("reason", ()), strict=False):
            if reason:
                _, names = without.setdefault(reason, (one.plan, {}))
                names["model" if whole.by == "species" else name] = None
    for reason, (plan, names) in without.items():
        warn_of_no_p_value(list(names), reason, plan)

    is_failed_family = whole.by == "pairs" and not (whole.p_fwer <= USUAL_LEVEL).any()
    smallest: dict[str, dict[str, float]] = {}
    for one in finished:
        tested, draws = one.tested(), one.hypotheses.draws
        warn_of_few_subjects({name: row for name, (row, _) in tested.items() if row}, draws)
        if one.test.flips_signs:
            continue
        is_listed = draws.exact and isinstance(draws.source, PermutationGenerator)
        for name, (row, p_value) in tested.items():
            least = 1 / (draws.count + 1) if is_listed else 0.0
            # A p-value that is small has shown that it can be.
            if row is not None and (is_failed_family or p_value > USUAL_LEVEL / 5):
                least = max(least, smallest_p_value_of(row, one.plan))
            smallest.setdefault(one.plan.level, {})[name] = least
    for level, by_row in smallest.items():
        warn_of_few_arrangements(by_row, level, is_failed_family)
