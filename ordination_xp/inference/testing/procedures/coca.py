"""The permutation test of the axes of a CO-CA, under each of its four schemes.

"paper"
    The test of ter Braak & Schaffers (2004). The weighted rows of the predictor community are
    permuted, and the statistic is the inertia that an axis fits over the inertia that it leaves.
"weighted"
    The same statistic, but the profiles are permuted while each site keeps its weight. After the
    first axis, a draw also flips the signs of rows in place, and its larger statistic counts.
"robust"
    Nothing is permuted. Each site is weighted by how precise its profiles are. The statistic U
    sums, over pairs of sites in different units, the product of their similarities in both
    communities. A draw flips the signs of random units. See `reference.u_centred` onwards.
    A design with too few independent units, such as a series, has nothing to flip. Both schemes
    that permute then run instead, and the larger p-value counts.
"combined"
    "robust" for the first axis. A later axis must pass "weighted" too, as `later_axes` explains.

In space or on a tree, the first axis is tested by U under spectral randomisation of the predictor.

Under every scheme, an axis gets at least the p-value of the axes before it.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import power, unit_rows
from ordination_xp.core.decomposition import cross_axes
from ordination_xp.core.projection import orthonormalise
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import shares
from ordination_xp.engine.jobs import Kernel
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
from ordination_xp.inference.testing.kernels.regression import JoinedKernels
from ordination_xp.inference.testing.kernels.robust import RobustStatistics, robust_statistics
from ordination_xp.inference.testing.kernels.site_variances import variances, weighted_profiles
from ordination_xp.inference.testing.kernels.spectral import (
    SpectralStatistics,
    coinertia_form,
    quadratic_form,
)
from ordination_xp.inference.testing.later_axes import SecondTest, count_of_second_test
from ordination_xp.inference.testing.procedures.base import Procedures
from ordination_xp.permutations.plans import FEWEST_TO_FLIP, Plan, is_count
from ordination_xp.permutations.spectrum import Neighbours
from ordination_xp.tables.labels import axis_names
from ordination_xp_backends import Array, namespace


class CocaProcedures(Procedures[CocaFit]):
    """The tests of a predictive or a symmetric CO-CA."""

    has_unweighted_scheme = True

    def sides(self) -> dict[str, Array]:
        return {"sites": self.fit.pair.site_weights}

    def tests(self) -> tuple[str | None, ...]:
        return ("axis",)

    def scheme(self, named: str | None, reweight: bool | None, saved: dict[str, Any]) -> str | None:
        if reweight is None:
            if named is not None or not saved:
                return named
            if saved.get("scheme"):
                return str(saved["scheme"])
            # A checkpoint records the two schemes that permute only by its `reweight`.
            return "weighted" if saved.get("reweight") else "paper"
        implied = "weighted" if reweight else "paper"
        if named not in (None, implied):
            raise InputError(hint=f'reweight={reweight} means `scheme="{implied}"`: give only one.')
        return implied

    def abundances(self) -> list[Any]:
        return [self.fit.pair.response.values, self.fit.pair.predictor.values]

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        """Return a row for each axis, with the statistic and the draws of the scheme."""
        fit = self.fit
        n_axes = _checked_n_axes(fit, request.n_axes, plan)
        scheme = _checked_scheme(request.scheme, plan, fit.pair.covariates is not None)
        reweight = scheme in ("combined", "weighted")
        permuting, inertias, totals = coca_statistics(fit.pair, n_axes, reweight=reweight)
        # The table's inertias and F-ratios describe the fit, and are the same under every scheme.
        # The floor keeps F finite for an axis that fits exactly.
        axes_tested_by = functools.partial(
            Hypotheses,
            pd.Index(axis_names(n_axes)),
            residual=np.maximum(np.subtract(totals, inertias), LEAST_RESIDUAL * np.array(totals)),
            inertia=np.array(inertias),
            is_sequential=True,
        )
        if plan.neighbours is not None:
            kernel: Kernel = _spectral_kernel(fit, plan.neighbours)
            return axes_tested_by(kernel, plan.flips(len(fit.sites) - 1), "spectral")
        if scheme in ("weighted", "paper"):
            return axes_tested_by(permuting, plan.permutations(), scheme)

        units = plan.independent_units
        if units is None and fit.pair.covariates is not None:
            raise InputError(
                hint=f"With covariates, the default test needs {FEWEST_TO_FLIP} or more "
                "independent sites, plots or subjects. If the sites were counted equally deeply, "
                'use `scheme="weighted"`.'
            )
        if units is None:
            # The design has too few independent units to flip. So both schemes that permute are
            # run on the same permutations, and the larger p-value counts.
            warn_of_shared_depth(self.abundances(), plan)
            other = coca_statistics(fit.pair, n_axes, reweight=not reweight)[0]
            weighted_then_paper = (permuting, other) if reweight else (other, permuting)
            return axes_tested_by(
                JoinedKernels(weighted_then_paper),
                plan.permutations(),
                "weighted and paper",
                columns=np.arange(2 * n_axes).reshape(2, n_axes),
            )

        kernel = _robust_kernel(fit, n_axes, plan, units)
        robust = axes_tested_by(kernel, plan.flips(int(units.max()) + 1), "robust")
        if scheme == "robust" or n_axes == 1:
            return robust
        second_test = _second_test(fit, permuting, plan, units, request.stop_at)
        return robust.replace(second_test=second_test)


def _checked_n_axes(fit: CocaFit, n_axes: int | None, plan: Plan) -> int:
    """Return how many axes to test: those asked for, or else all that have a test."""
    if plan.neighbours is not None:
        if (n_axes or 1) > 1:
            raise InputError(
                "In space or on a tree, only the first axis of a CO-CA has a test. A later axis "
                "passes too often unless it is also tested by permuting the sites.",
                "Cross-validate with whole regions or clades as `groups`.",
            )
        return check_axes(n_axes, 1)
    if not fit.pair.detrend:
        return check_axes(n_axes, count_axes(fit.singular_values, None))
    if (n_axes or 1) > 1:
        raise InputError("Only the first axis of a detrended fit has a test. Cross-validate it.")
    return check_axes(n_axes, 1)


def _checked_scheme(scheme: str | None, plan: Plan, has_covariates: bool) -> str:
    """Return the scheme, or else the default, after checking that the plan can supply its draws."""
    is_drawn = is_count(plan.wanted)
    if scheme is None and is_drawn:
        scheme = "combined"
    elif scheme is None:
        scheme = "weighted" if has_covariates else "paper"
    if scheme == "paper" and has_covariates:
        raise InputError(hint='The published test, `scheme="paper"`, takes no covariates.')
    flips_signs = scheme in ("combined", "robust")
    if flips_signs and not is_drawn:
        raise InputError(
            hint=f'`scheme="{scheme}"` flips signs, so give it a number of draws, not a matrix.'
        )
    if not flips_signs and plan.subjects is not None:
        raise InputError(
            hint='With `subjects=`, CO-CA flips their signs: use the default, or `scheme="robust"`.'
        )
    return scheme


def _robust_kernel(fit: CocaFit, n_axes: int, plan: Plan, units: np.ndarray) -> RobustStatistics:
    """Return the kernel that computes U for each axis. `units` (sites,) gives each site's unit.

    Axis k is tested by what relates the communities once their first k - 1 common axes are removed.
    """
    predictor, response, weights = _precision_weighted_tables(fit)
    root_weights = power(weights, 0.5)[:, None]

    # What the design holds fixed is no evidence of a relation, so it is taken out of both tables.
    groups = plan.fixed_groups
    group_basis = fit.placement.floats(groups[:, None] == np.arange(groups.max() + 1))
    group_basis = unit_rows((root_weights * group_basis).mT).mT
    if np.array_equal(units, groups):
        # U leaves out the pairs within a unit, so units that are those groups need no covariates.
        predictor = predictor.without(group_basis)
        response = response.without(group_basis)
        covariates = root_weights
    else:
        covariates = group_basis
    design = plan.layout.design
    if design.plots is not None and (design.within == "none" or design.constant):
        # The design also holds each site's position within its plot fixed.
        positions = fit.placement.floats(
            plan.layout.places[:, None] == np.unique(plan.layout.places)
        )
        covariates = namespace(weights).concat([covariates, root_weights * positions], axis=1)
    side = fit.pair.covariates
    if side is not None:
        # The fit's own covariates, without the constant, take the weights of this test.
        own = root_weights * side.unweighted(side.covariate_basis[:, 1:])
        covariates = namespace(own).concat([covariates, unit_rows(own.mT).mT], axis=1)
        n_columns = side.covariate_basis.shape[1]
        if n_columns > len(units) / 3:
            raise InputError(
                f"The test needs three sites for each covariate, and there are {n_columns} "
                f"columns of those, with the constant, for {len(units)} sites."
            )
    basis = orthonormalise(covariates)
    predictor = predictor.without(basis)
    response = response.without(basis)

    relations = [(predictor, response, basis)]
    if n_axes == 1:
        return robust_statistics(relations, units)
    common_axes = cross_axes(predictor, response, n_axes - 1)
    most_common_axes = min(*predictor.shape, response.shape[1]) - 1
    for n_earlier in range(1, n_axes):
        has_enough_sites = 2 * (covariates.shape[1] + n_earlier) <= len(units)
        if has_enough_sites and n_earlier < most_common_axes:
            earlier = common_axes.first(n_earlier)
            relations.append(
                _without_axes(predictor, response, covariates, earlier.rows, earlier.columns)
            )
        else:
            # Nothing is left to test with. A table of zeros gives U = 0 in every draw, so p = 1.
            zeros = namespace(weights).zeros_like(weights)
            relations.append((predictor.scaled(zeros), response, basis))
    return robust_statistics(relations, units)


def _spectral_kernel(fit: CocaFit, neighbours: Neighbours) -> SpectralStatistics:
    """Return the kernel that computes U for the first axis, in space or on a tree."""
    if fit.pair.covariates is not None:
        raise InputError(
            "A CO-CA with covariates has no test in space or on a tree. The covariates also change "
            "how strongly both communities follow a pattern, which gives many false "
            "positives.",
            "Test within one level of them, or cross-validate with whole regions as `groups`.",
        )
    predictor, response, weights = _precision_weighted_tables(fit)
    form = coinertia_form(predictor, response, power(weights, 0.5)[:, None], neighbours)
    return SpectralStatistics((quadratic_form(form, fit.placement),))


def _precision_weighted_tables(fit: CocaFit) -> tuple[Table, Table, Array]:
    """Return the centred profiles of predictor and response, times √weight, and those weights.

    A site's weight goes as 1 / √(v₁ v₂), where v is the variance of its profile in a community.
    """
    predictor = fit.pair.predictor.values
    response = fit.pair.response.values
    predictor_variances = variances(predictor)
    response_variances = variances(response)
    weights = shares(power(predictor_variances * response_variances, -0.5))
    return (
        weighted_profiles(predictor, predictor_variances, weights),
        weighted_profiles(response, response_variances, weights),
        weights,
    )


def _without_axes(
    predictor: Table,
    response: Table,
    covariates: Array,
    predictor_axes: Array,
    response_axes: Array,
) -> tuple[Table, Table, Array]:
    """Return both tables without some common axes, and a basis for the covariates that then apply.

    The axes are species scores (species, axes). Unlike site scores, those are not tilted by a
    gradient that only one community has. Removing them also takes out their site scores, so the
    mean of both communities' site scores joins the `covariates` (sites, q).
    """
    predictor_scores = unit_rows(predictor.times(predictor_axes).mT)
    response_scores = unit_rows(response.times(response_axes).mT)
    site_scores = ((predictor_scores + response_scores) / 2).mT
    return (
        predictor.T.without(predictor_axes).T,
        response.T.without(response_axes).T,
        orthonormalise(namespace(covariates).concat([covariates, site_scores], axis=1)),
    )


def _second_test(
    fit: CocaFit, weighted: CocaStatistics, plan: Plan, units: np.ndarray, stop_at: float | None
) -> SecondTest:
    """Prepare the weighted test of each axis after the first."""
    plan = dataclasses.replace(plan, wanted=count_of_second_test(plan.wanted, len(fit.sites)))
    later_axes = weighted.axes[1:]
    if plan.subjects is None:
        permuting = tuple(
            weighted.replace(axes=(axis,), has_first_axis=False) for axis in later_axes
        )
        return SecondTest(permuting, plan.permutations(), stop_at)
    # Visits cannot be permuted, so only the signs of whole subjects are drawn.
    flipping = tuple(FlippedAxis(axis, fit.placement.indices(units)) for axis in later_axes)
    return SecondTest(flipping, plan.flips(int(units.max()) + 1), stop_at)
