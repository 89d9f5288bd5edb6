"""From the counts of a run to the table that a user reads."""

import numpy as np

from ordination_xp.errors import warn
from ordination_xp.inference.hypotheses import Hypotheses
from ordination_xp.inference.results import PermutationTest
from ordination_xp.inference.sampling import Outcome
from ordination_xp.inference.tally import non_decreasing
from ordination_xp.methods.fits.base import Fit
from ordination_xp.methods.fits.double import DoubleConstrainedFit
from ordination_xp_backends import to_numpy


def title_of(kind: str, fit: Fit, by: str | None) -> str:
    """Name a test."""
    manner = f" by {by.replace('_', '-')}" if by else ""
    return f"{kind}{manner}: {fit.title}"


def assemble(
    fit: Fit, by: str | None, level: str, rows: Hypotheses, outcome: Outcome, seed: int | None
) -> PermutationTest:
    """Return the result of one level, with its F-ratios and whatever else its kind shows."""
    columns = np.arange(len(rows.rows)) if rows.columns is None else rows.columns
    statistic, estimates = outcome.observed[columns], outcome.p[:, columns]
    inertia, f, residual_df, extra = statistic, None, None, {}
    null = outcome.null
    if (
        outcome.permutations > 20
        and np.allclose(outcome.null_mean, outcome.observed, 1e-9, 0)
        and statistic.any()
    ):
        warn(
            f"No permutation of {level} changed the statistic, so the test has no power. Does the "
            "design hold the predictors in place?"
        )
    if rows.inertia is not None and rows.residual is not None:
        # CO-CA reports the paper's ratio. Residualising changes it a little, so the null
        # statistics are scaled along with it, which leaves the p-values as they are.
        inertia, f = rows.inertia, (rows.inertia / rows.residual).astype(statistic.dtype)
        statistic, null = f, None if null is None else null * (f / statistic)
    if rows.df is not None and rows.residual_df and rows.residual is not None:
        residual_df = np.full(len(statistic), rows.residual_df)
        with np.errstate(divide="ignore", invalid="ignore"):
            f = (statistic / rows.df) / (rows.residual / residual_df)
        if by is None:
            total = statistic + rows.residual
            extra["adjusted_r2"] = 1 - rows.residual / (total - outcome.null_mean)
    if by == "species" and rows.scale is not None:
        extra["r2"] = statistic * rows.scale
    if by == "fourth_corner" and isinstance(fit, DoubleConstrainedFit):
        values = fit.fourth_corner
        inertia, extra["r"] = None, np.asarray(values if fit.labelled else to_numpy(values)).ravel()
    return PermutationTest(
        title=title_of("Permutation test", fit, by),
        level=level,
        by=by,
        rows=rows.rows,
        statistic=statistic,
        inertia=inertia,
        df=rows.df,
        residual_df=residual_df,
        f=f,
        null=null,
        permutations=outcome.permutations,
        exact=outcome.exact,
        seed=seed,
        estimates=non_decreasing(estimates) if rows.is_sequential else estimates,
        fwer_estimates=None if outcome.p_fwer is None else outcome.p_fwer[:, columns],
        extra=extra,
    )
