"""Warnings that how deeply the sites were counted follows what is tested."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ordination_xp.core.weighting import margins
from ordination_xp.errors import warn
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.inference.testing.diagnostics.evidence import (
    basis_with_constant,
    regression_test,
)
from ordination_xp.permutations.plans import Plan
from ordination_xp.tables.labels import Labels
from ordination_xp_backends import to_numpy

#: A CCA weighs each site by its total, so only a large difference in depth disturbs its test. This
#: is the standard deviation of the log totals in two equal groups, one 2.5 times as deep.
_LARGE_SPREAD = np.log(2.5) / 2
#: The p-value under which a large difference in depth counts as shown.
_LARGE_IS_CLEAR = 0.005
#: The same where a difference of any size matters.
_ANY_IS_CLEAR = 0.02


def warn_of_depth(fit: ConstrainedFit, plan: Plan) -> bool:
    """Warn where the sites' totals follow a fit's predictors, and say whether they do."""
    if plan.level != "sites":
        return False
    side = fit.solution.rows
    variables = to_numpy(side.variables)
    covariates = variables[:, list(side.covariate_columns)]
    terms = [variables[:, list(columns)] for columns in fit.env_model.terms().values()]
    if not fit.is_correspondence:
        return warn_of_noted_depth(
            fit.sites, covariates, terms, plan, fit.method_info.is_of_distances
        )
    hint = fit.method_info.depth_hint
    totals = to_numpy(side.weights)
    if hint is None or (plan.subjects is None and _most_spread(totals, variables) < _LARGE_SPREAD):
        return False
    p_value, spread = _depth_test(totals, covariates, terms, plan)
    if p_value >= _LARGE_IS_CLEAR or spread < _LARGE_SPREAD:
        return False
    if plan.neighbours is not None:
        hint = "even out the counts with rarefy"  # the other schemes need independent sites
    warn(
        f"{_totals_follow(spread)}, and deeper sites are less noisy. This test may miss a real "
        "effect, or find a false one.",
        f'Instead, {hint}; or keep this test with `scheme="weighted"`.',
    )
    return True


def warn_of_noted_depth(
    sites: Labels, covariates: np.ndarray, terms: list[np.ndarray], plan: Plan, has_distances: bool
) -> bool:
    """Warn as `warn_of_depth` does, by the totals noted on distances or a transformed table.

    A shallow sample lacks rare species, so it looks different even as shares. Half as many reads
    again are enough to give mostly false positives, so here any difference that is clear counts.
    """
    if sites.depths is None:
        return False
    p_value, spread = _depth_test(sites.depths[sites.kept], covariates, terms, plan)
    if sites.may_be_classes:
        # The total of cover classes is part of the vegetation, and no measure of effort.
        is_shown = p_value < _LARGE_IS_CLEAR and spread >= _LARGE_SPREAD
    else:
        is_shown = p_value < _ANY_IS_CLEAR
    if not is_shown:
        return False
    if has_distances:
        hint = "make the distances with `rarefy=` and `repeats=20`"
    else:
        hint = "even out the counts with rarefy before you transform them"
    warn(
        f"{_totals_follow(spread)}. Sites that were counted less deeply look different even as "
        "shares, so this test may take depth for an effect.",
        f"If the totals reflect effort, {hint}. If they are part of the effect, keep this test "
        'with `scheme="weighted"`.',
    )
    return True


def _most_spread(totals: np.ndarray, variables: np.ndarray) -> float:
    """Return the spread of the log totals that all variables fit, which no one term can exceed."""
    if not totals.all():
        return 0.0
    basis = basis_with_constant(variables)[:, 1:]
    return float(np.linalg.norm(np.log(totals, dtype=float) @ basis) / np.sqrt(len(totals)))


def _totals_follow(spread: float) -> str:
    """Return the opening of a warning, from the standard deviation of the fitted log totals."""
    # The means of two equal groups lie two standard deviations apart.
    fold = np.exp(2 * spread)
    decimals = 2 if fold < 1.1 else 1
    return f"The site totals follow the predictors (about {fold:.{decimals}f}-fold)"


def _depth_test(
    totals: np.ndarray, covariates: np.ndarray, terms: list[np.ndarray], plan: Plan
) -> tuple[float, float]:
    """Return the p-value that the log totals follow the terms, and the spread of what those fit.

    The terms are tried together and one by one, since many others would dilute a single one.
    """
    if not totals.all() or np.ptp(totals) <= 1e-6 * totals.max():
        return 1.0, 0.0
    depth = np.log(totals, dtype=float)
    trials = [(np.hstack(terms), 1)]
    if len(terms) > 1:
        # Bonferroni's correction: half of the level for all the terms, and half for each alone.
        trials = [(np.hstack(terms), 2), *((term, 2 * len(terms)) for term in terms)]
    results = []
    for tested, correction in trials:
        strata = list(_strata(depth, covariates, tested, plan.subjects))
        for stratum in strata:
            p_value, spread = regression_test(*stratum)
            results.append((p_value * correction * len(strata), spread))
    smallest = min((p_value for p_value, _ in results), default=1.0)
    clearest = (spread for p_value, spread in results if p_value <= max(smallest, _LARGE_IS_CLEAR))
    return smallest, max(clearest, default=0.0)


def _strata(
    depth: np.ndarray, covariates: np.ndarray, tested: np.ndarray, subjects: np.ndarray | None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, int]]:
    """Yield the arguments of `regression_test`: for the sites, or between and within subjects."""
    if subjects is None:
        yield depth, covariates, tested, 0
        return

    def split(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the subjects' means of columns that differ mostly there, and what is left."""
        means = pd.DataFrame(columns).groupby(subjects).mean().to_numpy()
        within = columns - means[subjects]
        squares = (within**2).sum(axis=0)
        is_between = squares < 0.5 * len(columns) * columns.var(axis=0)
        return means[:, is_between], within[:, squares > 1e-10]

    mean_depth = np.bincount(subjects, depth) / np.bincount(subjects)
    covariates_between, covariates_within = split(covariates)
    tested_between, tested_within = split(tested)
    if tested_between.shape[1]:
        yield mean_depth, covariates_between, tested_between, 0
    if tested_within.shape[1]:
        yield depth - mean_depth[subjects], covariates_within, tested_within, len(mean_depth) - 1


def warn_of_shared_depth(communities: list[Any], plan: Plan) -> None:
    """Warn where two communities have uneven totals that go together."""
    logs = pd.DataFrame([np.log(to_numpy(margins(table)[0])) for table in communities]).T
    first, second = (logs - logs.groupby(plan.fixed_groups).transform("mean")).to_numpy(float).T
    # This is the F-test of a positive correlation between the log totals, within the strata.
    df = len(first) - plan.fixed_groups.max() - 2
    shared = max(first @ second, 0)
    unshared = max((first @ first) * (second @ second) - shared**2, 1e-12)
    is_large = shared / len(first) > _LARGE_SPREAD**2 / 2
    if is_large and fdtrc(1, df, df * shared**2 / unshared) < _ANY_IS_CLEAR:
        warn(
            "The two communities are sampled unevenly, and deeply at the same sites. With so few "
            "independent sites or plots, the test may take that for a relation. Subsample the "
            "sites to equal totals."
        )
