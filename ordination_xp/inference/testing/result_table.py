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

#: How a title says what the rows of a test are, for each `by`.
_MANNERS = {
    None: "",
    "type2": " of each term, given the others (type II)",
    "term": " of each term, in sequence",
    "margin": " of each term, given all others",
    "alone": " of each variable alone",
    "axis": " of each axis",
    "pairs": " of each pair of levels",
    "species": " of each species",
    "fourth_corner": " of each fourth-corner correlation",
}


def title_of(kind: str, fit: Fit | None, by: str | None) -> str:
    """Return a title such as "Max test of each axis", followed by that of any fit."""
    title = kind + _MANNERS[by]
    return title if fit is None else f"{title}: {fit.title}"


def tabulate(
    fit: Fit, by: str | None, plan: Plan, hypotheses: Hypotheses, outcome: Outcome
) -> PermutationTest:
    """Return the result of one level, with its F-ratios and whatever else its kind shows."""
    columns = _kernel_columns(hypotheses, outcome)
    statistic = outcome.observed[columns]
    null = outcome.null
    if null is not None and hypotheses.columns is not None:
        null = null[:, columns]

    reasons = _reasons(hypotheses, outcome)
    untestable = reasons != ""
    estimates = np.where(untestable, np.nan, outcome.p[:, columns])
    if hypotheses.is_sequential:
        estimates = non_decreasing(estimates)
    fwer = None
    if outcome.p_fwer is not None:
        fwer = np.where(untestable, np.nan, outcome.p_fwer[:, columns])

    inertia: Any = statistic if hypotheses.inertia is None else hypotheses.inertia
    residual = hypotheses.residual
    f = None
    extra = {}
    is_coca = residual is not None and hypotheses.df is None
    is_u = hypotheses.scheme == "robust" or (hypotheses.scheme == "spectral" and is_coca)
    if is_u:
        extra["U"] = statistic
    elif hypotheses.scheme == "spectral":
        # The statistic is a score, on a scale of its own. The table shows the inertia, and the
        # null statistics are scaled along with it, which leaves the p-values as they are.
        inertia = inertia[columns].astype(statistic.dtype)
        if null is not None:
            null = null * np.divide(inertia, statistic, np.zeros_like(inertia), where=statistic > 0)
        statistic = inertia
    if is_coca:
        # CO-CA reports the paper's ratio, which has no degrees of freedom.
        f = (inertia / residual).astype(statistic.dtype)
        if not is_u:
            # Residualising changes that ratio a little, so the null statistics are scaled along
            # with it, which leaves the p-values as they are.
            if null is not None:
                null = null * (f / statistic)
            statistic = f
    elif residual is not None and hypotheses.residual_df is not None:
        # A row without degrees of freedom gets NaN.
        with np.errstate(divide="ignore", invalid="ignore"):
            f = (inertia / hypotheses.df) / (residual / hypotheses.residual_df)
        if hypotheses.whole is not None:
            extra["R2"] = inertia / hypotheses.whole
        if hypotheses.total is not None and hypotheses.scheme != "spectral":
            with np.errstate(divide="ignore", invalid="ignore"):
                adjusted = adjusted_inertia(
                    statistic, statistic + residual, outcome.null_mean, hypotheses.share_of_freedom
                )
            extra["adjusted_r2"] = np.where(untestable, np.nan, adjusted / hypotheses.total)
    extra |= hypotheses.extra
    if untestable.any():
        extra["reason"] = reasons

    return PermutationTest(
        title=title_of("Permutation test", fit, by),
        level=plan.level,
        by=by,
        rows=hypotheses.rows,
        statistic=statistic,
        inertia=None if by == "fourth_corner" else inertia,
        df=hypotheses.df,
        residual_df=hypotheses.residual_df,
        f=f,
        null=null,
        permutations=outcome.permutations,
        exact=outcome.exact,
        seed=plan.seed if is_count(plan.wanted) else None,
        estimates=estimates,
        fwer_estimates=fwer,
        extra=extra,
        scheme=hypotheses.scheme,
        about=about(fit),
        restrictions=plan.layout.design._restrictions(),
        n_subjects=plan.n_subjects,
    )


def adjusted_inertia(fitted: Any, before: Any, by_chance: Any, share_of_freedom: float) -> Any:
    """Return what predictors fit, less what they would by chance (Peres-Neto et al. 2006).

    `before` is the inertia that the covariates leave. Covariates also use up degrees of freedom,
    and take the same share of any effect with them: pairs as blocks take half. Dividing by the
    `share_of_freedom` that they leave restores it. With equal weights, the result is then
    Ezekiel's adjusted R² of the whole model less that of the covariates, times the total.
    """
    return (1 - (before - fitted) / (before - by_chance)) * before / share_of_freedom


def _kernel_columns(hypotheses: Hypotheses, outcome: Outcome) -> np.ndarray:
    """Return the position (rows,) of each row's statistic among those of the kernel."""
    columns = hypotheses.columns
    if columns is None:
        return np.arange(len(hypotheses.rows))
    if columns.ndim == 1:
        return columns
    # Each row was tested under two schemes, and the one with the larger p-value counts.
    larger = outcome.p[0, columns].argmax(axis=0)
    return np.asarray(np.choose(larger, columns))


def _reasons(hypotheses: Hypotheses, outcome: Outcome) -> np.ndarray:
    """Return for each row why it has no p-value, or "" if it has one."""
    reasons = np.full(len(hypotheses.rows), hypotheses.reasons, dtype=object)
    # The draws too can show that nothing moved: their mean is then the observed statistic. With
    # only a few draws, or with statistics of 0, that could be so for other reasons.
    is_constant = np.allclose(outcome.null_mean, outcome.observed, rtol=1e-9, atol=0)
    if outcome.permutations > 20 and is_constant and outcome.observed.any():
        reasons[reasons == ""] = NEVER_MOVED
    return reasons
