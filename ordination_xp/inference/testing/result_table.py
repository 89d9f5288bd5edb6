"""From the counts of a run to the table that a user reads."""

from typing import Any

import numpy as np

from ordination_xp.fits.base import Fit, about
from ordination_xp.inference.testing.counts import Outcome
from ordination_xp.inference.testing.diagnostics.arrangements import NEVER_MOVED
from ordination_xp.inference.testing.hypotheses import Hypotheses
from ordination_xp.inference.testing.p_values import non_decreasing
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.permutations.plans import Plan, is_count


def title_of(kind: str, fit: Fit, by: str | None) -> str:
    """Name a test."""
    manner = f" by {by.replace('_', '-')}" if by else ""
    return f"{kind}{manner}: {fit.title}"


def tabulate(
    fit: Fit, by: str | None, plan: Plan, rows: Hypotheses, outcome: Outcome
) -> PermutationTest:
    """Return the result of one level, with its F-ratios and whatever else its kind shows."""
    columns = np.arange(len(rows.rows)) if rows.columns is None else rows.columns
    if columns.ndim == 2:
        columns = np.choose(outcome.p[0, columns].argmax(axis=0), columns)
    statistic, estimates = outcome.observed[columns], outcome.p[:, columns]
    null = (
        outcome.null if rows.columns is None or outcome.null is None else outcome.null[:, columns]
    )
    fwer = None if outcome.p_fwer is None else outcome.p_fwer[:, columns]
    reasons = _reasons(rows, outcome)
    untestable = reasons != ""
    estimates = np.where(untestable, np.nan, estimates)
    fwer = None if fwer is None else np.where(untestable, np.nan, fwer)

    inertia: Any = statistic if rows.inertia is None else rows.inertia
    f, extra = None, {"U": statistic} if rows.scheme == "robust" else {}
    if rows.residual is not None and rows.df is None:
        f = (inertia / rows.residual).astype(statistic.dtype)
        if rows.scheme != "robust":
            # CO-CA reports the paper's ratio. Residualising changes it a little, so the null
            # statistics are scaled along with it, which leaves the p-values as they are.
            statistic, null = f, None if null is None else null * (f / statistic)
    elif rows.residual is not None and rows.residual_df is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            f = (inertia / rows.df) / (rows.residual / rows.residual_df)
        if rows.whole is not None:
            extra["R2"] = inertia / rows.whole
        if rows.total is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                adjusted = adjusted_inertia(
                    statistic,
                    statistic + rows.residual,
                    outcome.null_mean,
                    rows.share_of_freedom,
                )
            extra["adjusted_r2"] = np.where(untestable, np.nan, adjusted / rows.total)
    return PermutationTest(
        title=title_of("Permutation test", fit, by),
        level=plan.level,
        by=by,
        rows=rows.rows,
        statistic=statistic,
        inertia=None if by == "fourth_corner" else inertia,
        df=rows.df,
        residual_df=rows.residual_df,
        f=f,
        null=null,
        permutations=outcome.permutations,
        exact=outcome.exact,
        seed=plan.seed if is_count(plan.wanted) else None,
        estimates=non_decreasing(estimates) if rows.is_sequential else estimates,
        fwer_estimates=fwer,
        extra=extra | rows.extra | ({"reason": reasons} if untestable.any() else {}),
        scheme=rows.scheme,
        about=about(fit),
    )


def adjusted_inertia(fitted: Any, before: Any, by_chance: Any, share_of_freedom: float) -> Any:
    """Return what predictors fit, less what they would by chance (Peres-Neto et al. 2006).

    `before` is the inertia that the covariates leave. Covariates also use up degrees of freedom,
    and take the same share of any effect with them: pairs as blocks take half. Dividing by the
    `share_of_freedom` that they leave restores it. With equal weights, the result is then
    Ezekiel's adjusted R² of the whole model less that of the covariates, times the total.
    """
    return (1 - (before - fitted) / (before - by_chance)) * before / share_of_freedom


def _reasons(rows: Hypotheses, outcome: Outcome) -> np.ndarray:
    """Say for each row why it has no p-value, or "". The draws too can show that nothing moved."""
    reasons = np.full(len(rows.rows), rows.reasons, dtype=object)
    is_constant = np.allclose(outcome.null_mean, outcome.observed, 1e-9, 0)
    if outcome.permutations > 20 and is_constant and outcome.observed.any():
        reasons[reasons == ""] = NEVER_MOVED
    return reasons
