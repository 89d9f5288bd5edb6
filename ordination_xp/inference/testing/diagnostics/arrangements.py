"""Rows of a test that get no p-value, or whose p-value could never be small."""

import dataclasses

import numpy as np

from ordination_xp.core.projection import remove
from ordination_xp.errors import a_few, warn
from ordination_xp.inference.testing.diagnostics.evidence import basis_with_constant
from ordination_xp.inference.testing.strata import Row, draws_for
from ordination_xp.permutations.generators import SignFlipGenerator
from ordination_xp.permutations.plans import FEWEST_TO_FLIP, Permutations, Plan, is_count
from ordination_xp_backends import is_array, to_numpy

#: Why a row has no p-value, as the `reason` column of its table says.
NEVER_MOVED = "no permutation moves it"
CONFOUNDED = "constant, or confounded with covariates or other terms"
SATURATED = "no degree of freedom is left for the error"

#: The level that a test should be able to reach.
USUAL_LEVEL = 0.05
#: A draw that moves a term half of the time fails this many in a row once in 4 billion tests.
_TRIAL_DRAWS = 32
#: Enough to list all 8! permutations of eight rows.
_MOST_DRAWS = 40_319
#: Two signs for each of five subjects give 16 distinct results, and so no p-value under 1/16.
_FEWEST_SIGNS = 6


def never_moved(terms: list[np.ndarray | None], plan: Plan, draws: Permutations) -> np.ndarray:
    """Say for each term's columns (units, columns) whether no draw changes their span."""
    if plan.is_unrestricted:
        return np.zeros(len(terms), dtype=bool)
    # A draw may carry signs as well as an order, and the remainder leaves only the order.
    orders = draws.first(_TRIAL_DRAWS) % draws.length
    return np.array(
        [columns is not None and _keeps_span(orders, columns).all() for columns in terms], bool
    )


def _keeps_span(orders: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Say which orders (draws, units) give the same model, and so the observed statistic again."""
    basis = basis_with_constant(columns)
    # A mixture with irrational weights stays within the span only if every column does.
    mixture = basis @ np.sqrt(np.arange(2, basis.shape[1] + 2))
    outside = np.abs(remove(mixture[orders.T], basis)).max(axis=0)
    return np.asarray(outside < 1e-5 * np.abs(mixture).max())


def warn_of_no_p_value(names: list[str], reason: str, plan: Plan) -> None:
    """Say which rows get no p-value for some reason, and what would test them."""
    if reason == CONFOUNDED:
        warn(
            f"There is no p-value for {a_few(names)}: constant, or confounded with the covariates "
            "or the other terms, which leaves no degree of freedom to test."
        )
        return
    if reason == NEVER_MOVED and plan.neighbours is not None:
        warn(
            f"There is no p-value for {a_few(names)}: a test in space cannot tell what follows a "
            "straight line across the map from anything else that does."
        )
        return
    if reason == SATURATED and plan.subjects is not None:
        warn(
            f"There is no p-value for {a_few(names)}: the model leaves no degree of freedom for "
            "the error of that stratum.",
            "Keep the subjects themselves out of the formula, since `subjects=` allows for them.",
        )
        return
    if reason == SATURATED or plan.is_unrestricted:
        warn(f"There are too few {plan.level} in {a_few(names)}, so there is no p-value.")
        return
    design = plan.layout.design
    hint = ""
    if design.plots is not None:
        hint = "To test terms both between and within plots, use `subjects=` in place of `plots=`."
    elif design.subjects is not None:
        hint = "Keep the subjects out of the formula, and the term out of `blocks=`."
    elif design.blocks is not None:
        hint = "If the blocks are subjects, each with one value of it, name them with `subjects=`."
    warn(f"No permutation of {plan.level} moves {a_few(names)}: no power, and no p-value.", hint)


def smallest_p_value_of(row: Row, plan: Plan) -> float:
    """Return the smallest p-value that permuting allows a row, or 0 if that is too small to matter.

    It is the share of all arrangements that only give the same model again. Three sites against
    three can be ordered in 720 ways, but those split them in only ten, so the share is 0.1.
    """
    columns = _permuted_columns(row)
    if columns is None or not is_count(plan.wanted):
        return 0.0
    # Under free permutation, n rows that are not all alike have at least n arrangements.
    if plan.is_unrestricted and len(columns) >= 1 / USUAL_LEVEL:
        return 0.0

    def share_kept(count: int) -> tuple[float, bool]:
        """Return the share of some draws that keep the model, and whether they were all."""
        draws = draws_for([row], dataclasses.replace(plan, wanted=count, seed=0))
        kept = _keeps_span(draws.first(draws.count), columns).sum()
        if draws.exact:
            # A list of all the draws leaves out the data's own arrangement, which keeps it too.
            return (kept + 1) / (draws.count + 1), True
        return kept / draws.count, False

    # A quick look at about 40,000 values usually finds no such draw. If it does, look closely.
    share, is_exact = share_kept(int(np.clip(40_000 // len(columns), 128, 2048)))
    if share and not is_exact:
        share, _ = share_kept(int(np.clip(10_000_000 // len(columns), 2048, _MOST_DRAWS)))
    # The draws that keep a model form a subgroup, so their share is one over a whole number.
    return 1 / round(1 / share) if share else 0.0


def _permuted_columns(row: Row) -> np.ndarray | None:
    """Return the values (units, columns) that are permuted, unless signs are flipped too."""
    if row.subject_draws is not None:
        return None if row.subject_draws.flips else to_numpy(row.subject_draws.values)
    if not is_array(row.relation.predictors):
        return None
    # The first covariate is √weight, which stays with the sites.
    return to_numpy(row.relation.predictors) / to_numpy(row.relation.covariates)[:, :1]


def warn_of_few_arrangements(smallest: dict[str, float], level: str, is_family: bool) -> None:
    """Warn of rows, or of a family of pairs, that could not be significant whatever the data."""
    hopeless = {name: p for name, p in smallest.items() if p > USUAL_LEVEL}
    if hopeless:
        best = min(hopeless.values())
        warn(
            f"There are too few distinct permutations of {level} for {a_few(hopeless)} ever to "
            f"reach 0.05: with {round(1 / best)} arrangements, the p-value cannot be under "
            f"{best:.2g}. A large p-value there does not show that there is no effect."
        )
        return
    if not is_family:
        return
    # Holm's method multiplies the smallest p-value by the number of rows.
    adjusted = min(smallest.values()) * len(smallest)
    if adjusted > USUAL_LEVEL:
        warn(
            f"There are too few distinct permutations of {level} for any of {len(smallest)} pairs "
            f"ever to reach 0.05 once adjusted: p_fwer cannot be under {min(adjusted, 1):.2g}."
        )


def warn_of_few_subjects(rows: dict[str, Row], draws: Permutations) -> None:
    """Warn when too few subjects carry a test that flips their signs."""
    if not isinstance(draws.source, SignFlipGenerator):
        return
    if draws.length < _FEWEST_SIGNS:
        warn(
            f"With {draws.length} subjects, flipping their signs cannot give a p-value under "
            f"{2.0 ** (1 - draws.length):.2g}.",
            "If the visits of a subject are exchangeable, name it with `blocks=` instead.",
        )
        return
    fewest = max(_FEWEST_SIGNS, min(FEWEST_TO_FLIP, draws.length / 2))
    for name, row in rows.items():
        if row.changing_subjects is not None and 0 < row.changing_subjects < fewest:
            warn(
                f"'{name}' changes within only {row.changing_subjects} of the {draws.length} "
                "subjects. Its test within subjects rests on those alone, and has little power."
            )
