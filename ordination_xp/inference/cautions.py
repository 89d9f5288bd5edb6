"""What can make a test mislead, and the warnings that say so."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ordination_xp.core.projection import orthonormalise, remove
from ordination_xp.core.weighting import margins, standardise
from ordination_xp.errors import a_few, warn
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.permutations.plans import Permutations, Plan
from ordination_xp.permutations.shuffling import Flipper
from ordination_xp_backends import to_numpy

#: A draw that moves a term half of the time fails this many in a row once in 4 billion tests.
_TRIAL_DRAWS = 32
#: The spread of the log totals that the predictors fit, from which it matters: that of two equal
#: groups, one 2.5 times as deep.
_DEPTH_SPREAD = np.log(2.5) / 2
_DEPTH_MENDS = {
    "cca": 'test the model or its terms with `scheme="robust"`',
    "between": 'test a cca of the groups with `scheme="robust"`',
    "dc_ca": "fit the model with `equal_site_weights=True`",
}


def never_moved(terms: list[np.ndarray | None], plan: Plan, draws: Permutations) -> np.ndarray:
    """Say for each term's columns (units × columns) whether no draw changes their span."""
    if plan.is_unrestricted:
        return np.zeros(len(terms), dtype=bool)
    orders = draws.first(_TRIAL_DRAWS) % draws.length

    def stays(columns: np.ndarray) -> bool:
        basis = _basis(columns)
        mixture = basis @ np.sqrt(np.arange(2, basis.shape[1] + 2))
        return bool(np.abs(remove(mixture[orders.T], basis)).max() < 1e-5 * np.abs(mixture).max())

    return np.array([columns is not None and stays(columns) for columns in terms], dtype=bool)


def _basis(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis for the constant and some columns, column for column."""
    weights = np.full(len(columns), 1 / len(columns))
    standardised = standardise(columns.astype(float), weights)[0]
    return orthonormalise(np.column_stack([weights**0, standardised]) * weights[0] ** 0.5)


def warn_of_untestable(names: pd.Index, plan: Plan) -> None:
    """Say which rows get no p-value, and what would test them."""
    design = plan.layout.design
    mend = ""
    if plan.is_unrestricted and any(" vs " in str(name) for name in names):
        return warn(f"There are too few {plan.level} in {a_few(names)}, so there is no p-value.")
    if design.plots is not None:
        mend = "To test terms both between and within plots, use `subjects=` in place of `plots=`."
    elif design.subjects is not None:
        mend = "Keep the subjects out of the formula, and the term out of `blocks=`."
    elif design.blocks is not None:
        mend = "If the blocks are subjects, each with one value of it, name them with `subjects=`."
    warn(f"No permutation of {plan.level} moves {a_few(names)}: no power, and no p-value.", mend)
    return None


def warn_of_few_subjects(draws: Permutations) -> None:
    """Say when there are too few subjects for their signs to show anything."""
    if isinstance(draws.source, Flipper) and (least := 2.0 ** (1 - draws.length)) > 0.05:
        warn(
            f"With {draws.length} subjects, flipping their signs cannot give a p-value under "
            f"{least:.2g}.",
            "If the visits of a subject are exchangeable, name it with `blocks=` instead.",
        )


def warn_of_depth(fit: ConstrainedFit, plan: Plan) -> None:
    """Warn where the site totals follow the predictors: clearly, and by enough to matter."""
    side = fit.solution.rows
    if fit.is_correspondence:
        totals, mend = to_numpy(side.weights), _DEPTH_MENDS.get(fit.method)
    elif fit.sites.depths is not None:
        totals, mend = fit.sites.depths[fit.sites.kept], "even out the counts first, with rarefy"
    else:
        return
    if mend is None or plan.level != "sites" or not totals.all():
        return
    depth = np.log(totals, dtype=float)
    known, tested = (
        to_numpy(side.variables)[:, list(columns)]
        for columns in (side.covariate_columns, side.predictor_columns)
    )
    strata = [(depth, known, tested, 0)]
    if plan.subjects is not None:
        means = [
            pd.DataFrame(part).groupby(plan.subjects).mean().to_numpy()
            for part in (depth, known, tested)
        ]
        within = [
            part - mean[plan.subjects].reshape(part.shape)
            for part, mean in zip((depth, known, tested), means, strict=True)
        ]
        varies = [np.abs(part).max(axis=0, initial=0) > 1e-6 for part in within[1:]]
        strata = [
            (means[0][:, 0], means[1][:, ~varies[0]], means[2][:, ~varies[1]], 0),
            (within[0], within[1][:, varies[0]], within[2][:, varies[1]], len(means[0]) - 1),
        ]
    if (spread := max(_fitted_spread(*stratum) for stratum in strata)) >= _DEPTH_SPREAD:
        warn(
            f"The site totals follow the predictors (about {np.exp(2 * spread):.1f}-fold), and "
            "deeper sites are less noisy. This test may miss a real effect, or find a false one.",
            f'Instead, {mend}; or keep this test with `scheme="weighted"`.',
        )


def _fitted_spread(depth: np.ndarray, known: np.ndarray, tested: np.ndarray, lost: int) -> float:
    """Return the spread of what some columns fit of the depth, or 0 if that may be chance."""
    basis = _basis(np.column_stack([known, tested]))
    fitted = basis[:, 1 + known.shape[1] :].T @ depth
    df, residual_df = np.count_nonzero(fitted), len(depth) - lost - basis.any(axis=0).sum()
    if not df or residual_df < 1:
        return 0
    error = max(np.sum(remove(depth, basis) ** 2) / residual_df, 1e-12)
    is_clear = fdtrc(df, residual_df, fitted @ fitted / df / error) < 0.005
    return is_clear * np.sqrt(max(fitted @ fitted - df * error, 0) / len(depth))


def warn_of_shared_depth(communities: list[Any], plan: Plan) -> None:
    """Warn where two communities have uneven totals that go together."""
    logs = pd.DataFrame([np.log(to_numpy(margins(table)[0])) for table in communities]).T
    first, second = (logs - logs.groupby(plan.strata).transform("mean")).to_numpy(float).T
    df, shared = len(first) - plan.strata.max() - 2, max(first @ second, 0)
    left = max((first @ first) * (second @ second) - shared**2, 1e-12)
    if shared / len(first) > _DEPTH_SPREAD**2 / 2 and fdtrc(1, df, df * shared**2 / left) < 0.02:
        warn(
            "The two communities are sampled unevenly, and deeply at the same sites. With so few "
            "independent sites or plots, the test may take that for a relation. Subsample the "
            "sites to equal totals."
        )
