"""The permutation tests of distances: those of a constrained fit, with diagnostics of their own.

A PERMANOVA differs from an RDA only in its response, which is `reference.gower_matrix`.
"""

import numpy as np
import pandas as pd

from ordination_xp.errors import warn
from ordination_xp.fits.distance import DbrdaFit, DispersionFit
from ordination_xp.inference.testing.counts import ExceedanceCounter
from ordination_xp.inference.testing.diagnostics.spread import TestedRow, warn_of_unequal_spread
from ordination_xp.inference.testing.hypotheses import Hypotheses, Request
from ordination_xp.inference.testing.level_results import LevelResult, relations_in
from ordination_xp.inference.testing.procedures.constrained import ConstrainedProcedures
from ordination_xp.permutations.plans import Plan
from ordination_xp.tables.predictors import BY_TERM
from ordination_xp_backends import to_numpy


class DbrdaProcedures(ConstrainedProcedures):
    """The tests of a dbRDA, which are a PERMANOVA."""

    fit: DbrdaFit

    def tests(self) -> tuple[str | None, ...]:
        return None, *BY_TERM, "alone", "axis", "pairs"

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        hypotheses = super().hypotheses(plan, request)
        # The table of a PERMANOVA has each row's R², as a share of all the inertia.
        return hypotheses.replace(whole=float(self.fit.gram.total_squares()))

    def review(
        self, finished: list[LevelResult], request: Request, counter: ExceedanceCounter
    ) -> None:
        super().review(finished, request, counter)
        # Under distances such as Bray–Curtis, patchiness moves a group's centre. Even the robust
        # scheme takes that for an effect, so here the spreads are checked under it too.
        is_unchecked = request.scheme == "robust" and not self.follows_depth
        if is_unchecked and not self.fit.has_linear_centres():
            self.warn_of_spread(relations_in(finished), counter)

    def warn_of_spread(self, rows: list[TestedRow], counter: ExceedanceCounter) -> None:
        if self.fit.has_linear_centres():
            super().warn_of_spread(rows, counter)
        else:
            hint = 'To go without this warning, name `scheme="weighted"`.'
            warn_of_unequal_spread(rows, counter, hint, moves_centres=True)


class DispersionProcedures(ConstrainedProcedures):
    """The analysis of variance of the sites' distances to the centres of their groups."""

    fit: DispersionFit

    def tests(self) -> tuple[str | None, ...]:
        return None, "pairs"

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        # Without a total, the table has no adjusted R².
        return super().hypotheses(plan, request).replace(total=None)

    def review(
        self, finished: list[LevelResult], request: Request, counter: ExceedanceCounter
    ) -> None:
        """Warn where the sizes of the groups alone would add much to the F-ratio."""
        groups = pd.factorize(self.fit.groups)[0]
        radii = to_numpy(self.fit.to_centre)
        sizes = np.bincount(groups)
        # With equal dispersions, the distances in a group of n sites shrink by √(1 - 1 / n). So
        # give each group that mean, keep the scatter within groups, and see what F that gives.
        expected = radii.mean() * np.sqrt(1 - 1 / sizes)[groups]
        within = radii - (np.bincount(groups, radii) / sizes)[groups]
        # F is about 1 without any effect, so 0.2 is a fifth of that.
        if not self.fit.is_adjusted and _f_ratio(expected + within, groups) > 0.2:
            warn(
                "Small groups lie closer to their own centres, which this test may take for less "
                "dispersion.",
                "Fit with `bias_adjust=True`.",
            )


def _f_ratio(values: np.ndarray, groups: np.ndarray) -> float:
    """Return the F of a one-way analysis of variance of values (n,) in numbered groups (n,)."""
    sizes = np.bincount(groups)
    means = (np.bincount(groups, values) / sizes)[groups]
    between = means.var() / (len(sizes) - 1)
    within = np.mean((values - means) ** 2) / (len(values) - len(sizes))
    return float(between / max(within, 1e-300))
