"""From the counts of a run to the table that a user reads."""

from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.fits.base import Fit, about
from ordination_xp.inference.cautions import warn_of_few_subjects, warn_of_untestable
from ordination_xp.inference.counting import Outcome
from ordination_xp.inference.hypotheses import Hypotheses
from ordination_xp.inference.p_values import non_decreasing
from ordination_xp.inference.results import PermutationTest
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
    if (untestable := _untestable(rows, outcome)).any():
        warn_of_untestable(rows.rows[untestable] if by != "species" else pd.Index(["model"]), plan)
        estimates = np.where(untestable, np.nan, estimates)
        fwer = None if fwer is None else np.where(untestable, np.nan, fwer)

    warn_of_few_subjects(rows.draws)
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
            before = statistic + rows.residual
            adjusted = 1 - rows.residual / (before - outcome.null_mean)
            extra["adjusted_r2"] = np.where(untestable, np.nan, adjusted * before / rows.total)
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
        extra=extra | rows.extra,
        scheme=rows.scheme,
        about=about(fit),
    )


def _untestable(rows: Hypotheses, outcome: Outcome) -> np.ndarray:
    """Find the rows whose predictors never move: by the design, or else by what was drawn."""
    is_constant = outcome.permutations > 20 and np.allclose(
        outcome.null_mean, outcome.observed, 1e-9, 0
    )
    constant = np.full(len(rows.rows), is_constant and outcome.observed.any())
    return constant | rows.untestable
