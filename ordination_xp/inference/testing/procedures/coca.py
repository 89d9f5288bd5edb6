"""What a CO-CA offers: a test of its axes under four schemes, and cross-validation."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import power, unit_rows
from ordination_xp.core.decomposition import decompose_cross
from ordination_xp.core.projection import orthonormalise
from ordination_xp.core.weighting import shares
from ordination_xp.errors import InputError, check_axes
from ordination_xp.fits.coca import CocaFit
from ordination_xp.fits.rank import count_axes
from ordination_xp.inference.testing.diagnostics.depth import warn_of_shared_depth
from ordination_xp.inference.testing.hypotheses import Hypotheses, Request
from ordination_xp.inference.testing.kernels.coca import (
    LEAST_RESIDUAL,
    CocaStatistics,
    FlippedAxis,
    coca_statistics,
)
from ordination_xp.inference.testing.kernels.regression import SideBySide
from ordination_xp.inference.testing.kernels.robust import RobustStatistics, robust_statistics
from ordination_xp.inference.testing.kernels.site_variances import variances, weighted_profiles
from ordination_xp.inference.testing.later_axes import SecondTest, count_of_second_test
from ordination_xp.inference.testing.procedures.base import Procedures
from ordination_xp.permutations.plans import Plan, is_count
from ordination_xp.tables.labels import axis_names
from ordination_xp_backends import Array, namespace


class CocaProcedures(Procedures[CocaFit]):
    """Either form of CO-CA."""

    has_unweighted_scheme = True

    def sides(self) -> dict[str, Array]:
        return {"sites": self.fit.pair.site_weights}

    def tests(self) -> tuple[str | None, ...]:
        return ("axis",)

    def scheme(self, named: str | None, reweight: bool | None, saved: dict[str, Any]) -> str | None:
        if reweight is None and named is None and saved:
            return saved.get("scheme") or ("weighted" if saved.get("reweight") else "paper")
        implied = named if reweight is None else "weighted" if reweight else "paper"
        if named not in (None, implied):
            raise InputError(hint=f'reweight={reweight} means `scheme="{implied}"`: give only one.')
        return implied

    def abundances(self) -> list[Any]:
        return [self.fit.pair.response.values, self.fit.pair.predictor.values]

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        """Test each axis. Where signs cannot be flipped, both other schemes must agree."""
        fit = self.fit
        if fit.pair.detrend and (request.n_axes or 1) > 1:
            raise InputError(
                "Only the first axis of a detrended fit has a test. Cross-validate it."
            )
        count = check_axes(
            request.n_axes, 1 if fit.pair.detrend else count_axes(fit.singular_values, None)
        )
        scheme = request.scheme or ("combined" if is_count(plan.wanted) else "paper")
        flips_signs = scheme in ("combined", "robust")
        if flips_signs and not is_count(plan.wanted):
            raise InputError(
                hint=f'`scheme="{scheme}"` flips signs, so give it a number of draws, not a matrix.'
            )
        if not flips_signs and plan.subjects is not None:
            raise InputError(
                hint="With `subjects=`, CO-CA flips their signs: use the default, or "
                '`scheme="robust"`.'
            )
        reweight = scheme in ("combined", "weighted")
        moving, inertias, totals = coca_statistics(fit.pair, count, reweight=reweight)
        table = functools.partial(
            Hypotheses,
            pd.Index(axis_names(count)),
            residual=np.maximum(np.subtract(totals, inertias), LEAST_RESIDUAL * np.array(totals)),
            inertia=np.array(inertias),
            is_sequential=True,
        )
        if not flips_signs:
            return table(moving, plan.permutations(), scheme)
        if (units := plan.independent_units) is None:
            warn_of_shared_depth(self.abundances(), plan)
            other = coca_statistics(fit.pair, count, reweight=not reweight)[0]
            both = SideBySide((moving, other) if reweight else (other, moving))
            columns = np.arange(2 * count).reshape(2, count)
            return table(both, plan.permutations(), "weighted and paper", columns=columns)
        robust = table(_robust(fit, count, plan, units), plan.flips(int(units.max()) + 1), "robust")
        if scheme == "robust" or count == 1:
            return robust
        return robust.replace(second_test=_second_test(fit, moving, plan, units, request.stop_at))


def _second_test(
    fit: CocaFit, weighted: CocaStatistics, plan: Plan, units: np.ndarray, stop_at: float | None
) -> SecondTest:
    """Prepare the weighted test of each axis after the first."""
    plan = dataclasses.replace(plan, wanted=count_of_second_test(plan.wanted, len(fit.sites)))
    later = weighted.axes[1:]
    if plan.subjects is None:
        moving = tuple(weighted.replace(axes=(axis,), has_first_axis=False) for axis in later)
        return SecondTest(moving, plan.permutations(), stop_at)
    # Visits cannot change places, so only the signs of whole subjects are drawn.
    flipping = tuple(FlippedAxis(axis, fit.placement.indices(units)) for axis in later)
    return SecondTest(flipping, plan.flips(int(units.max()) + 1), stop_at)


def _robust(fit: CocaFit, count: int, plan: Plan, units: np.ndarray) -> RobustStatistics:
    """Test axis k by what relates the communities once their k - 1 common axes are removed.

    Each axis leaves on the species' side, which unlike site scores is not tilted by a gradient
    that only one community has. Its site scores join the covariates, since that also took them out.
    """
    communities = fit.pair.predictor.values, fit.pair.response.values
    noise = [variances(community) for community in communities]
    weights = shares(power(noise[0] * noise[1], -0.5))
    first, second = (
        weighted_profiles(*own, weights) for own in zip(communities, noise, strict=True)
    )

    xp, design, known = namespace(weights), plan.layout.design, power(weights, 0.5)[:, None]

    # What the design holds in place is no relation: the strata, and perhaps the places in a plot.
    strata = fit.placement.floats(plan.strata[:, None] == np.arange(plan.strata.max() + 1))
    strata = unit_rows((known * strata).mT).mT
    if np.array_equal(units, plan.strata):
        first, second = first.without(strata), second.without(strata)
    else:
        known = strata
    if design.plots is not None and (design.within == "none" or design.constant):
        places = fit.placement.floats(plan.layout.places[:, None] == np.unique(plan.layout.places))
        known = xp.concat([known, power(weights, 0.5)[:, None] * places], axis=1)
    first, second = (table.without(orthonormalise(known)) for table in (first, second))
    relations = [(first, second, orthonormalise(known))]
    axes = decompose_cross(first, second, count - 1)[0] if count > 1 else None
    for axis in range(1, count):
        # Past the last common axis, or half the sites, there is nothing left to test with.
        is_left = (
            2 * (known.shape[1] + axis) <= len(units)
            and axis < min(*first.shape, second.shape[1]) - 1
        )
        if axes is None or not is_left:
            relations.append((first.scaled(0 * weights), *relations[0][1:]))
            continue
        earlier = axes.first(axis)
        sides = (first, earlier.rows), (second, earlier.columns)
        scores = xp.add(*(unit_rows(table.times(species).mT) for table, species in sides)) / 2
        one, other = (table.T.without(species).T for table, species in sides)
        relations.append((one, other, orthonormalise(xp.concat([known, scores.mT], axis=1))))
    return robust_statistics(relations, units)
