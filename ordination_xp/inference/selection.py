"""Forward selection of variables or traits."""

import dataclasses
import itertools
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ordination_xp.decorators import public
from ordination_xp.engine.runner import Execution, RunOptions
from ordination_xp.errors import InputError, InputTypeError, check_choice, check_count
from ordination_xp.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.fits.display import Displayed
from ordination_xp.inference.testing.candidates import CandidateTests
from ordination_xp.inference.testing.counts import ExceedanceCounter
from ordination_xp.inference.testing.diagnostics.arrangements import (
    NEVER_MOVED,
    smallest_p_value_of,
    warn_of_few_arrangements,
    warn_of_no_p_value,
)
from ordination_xp.inference.testing.diagnostics.depth import warn_of_depth
from ordination_xp.inference.testing.diagnostics.spread import TestedRow
from ordination_xp.inference.testing.hypotheses import build_hypotheses
from ordination_xp.inference.testing.kernels.choice import KernelChooser
from ordination_xp.inference.testing.p_values import estimate, smallest_p_value, thresholds
from ordination_xp.inference.testing.procedures import procedures_of
from ordination_xp.inference.testing.regressions import Regressions
from ordination_xp.permutations.designs import Design
from ordination_xp.permutations.plans import plans_for
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.formula import Term

_ESTIMATES = [name + end for name in ("p", "p_adjusted") for end in ("", "_low", "_high")]
_COLUMNS = ["df", "inertia", "F", *_ESTIMATES, "selected"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection(Displayed):
    """The result of `forward_selection`.

    Attributes
    ----------
    selected : tuple of str
        The terms that entered, in order.
    formula : str
        Those terms, with any `Condition()` of the fit's formula, ready for a new fit.
    """

    title: str
    selected: tuple[str, ...]
    formula: str
    seed: int
    steps: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each step, and one for the best term that did not enter."""
        return self.steps.copy()

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        return [self.title, f"Selected: {' + '.join(self.selected) or 'nothing'}; seed {self.seed}"]

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the main tables, by caption."""
        return {"Steps": self.steps[["df", "inertia", "F", "p", "p_adjusted", "selected"]]}


@public
def forward_selection(
    fit: ConstrainedFit,
    permutations: int = 9999,
    *,
    side: str = "env",
    alpha: float = 0.05,
    max_terms: int | None = None,
    seed: int | None = None,
    design: Design | None = None,
    species_design: Design | None = None,
    scheme: str | None = None,
    **execution: Unpack[RunOptions],
) -> Selection:
    """Add, one at a time, the term of a fit that has the smallest p-value.

    A step's adjusted p-value is that of the best of all candidates in each permutation (min-P),
    and never falls below an earlier step's. With traits it also never falls below that of the
    other level's overall test, since a relation needs both. An interaction waits for its margins.

    Parameters
    ----------
    fit
        A CCA, dc-CA, RDA or dc-PCA with all candidate terms.
    side : {"env", "traits"}
    alpha : float
        Stop at the first adjusted p-value above this.
    max_terms : int, optional
    scheme : {"weighted"}, optional
        The only one. Naming it silences the warnings of depth and of spread.
    permutations, seed, design, species_design, **execution
        As in `permutation_test`.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> ox.forward_selection(ox.cca(dune.community, dune.env), 999, seed=1).selected[0]
    'moisture'
    """
    if not isinstance(fit, ConstrainedFit):
        raise InputTypeError("forward_selection takes a fit with predictors, such as ox.cca(...).")
    if not fit.method_info.has_selection:
        raise InputError(hint="Select among the variables of a fit without `ridge=`.")
    if not isinstance(alpha, int | float) or not 0 < alpha <= 1:
        raise InputError(f"alpha must be above 0 and at most 1, not {alpha!r}.")
    check_choice("scheme", scheme, (None, "weighted"))
    model, seed = fit.side(side)[1], choose_seed(seed)
    limit = len(model.terms()) if max_terms is None else check_count("max_terms", max_terms)
    count = check_count("permutations", permutations)
    plans = plans_for(
        fit, procedures_of(fit, "A test").levels("max"), count, seed, design, species_design
    )
    counter = ExceedanceCounter(fit.placement, Execution(**execution), keep_null=True)
    fit = fit.placement.prepare(fit)

    with fit.placement.scope():
        own, floor = plans.pop(LEVELS[side]), np.zeros(3)
        follows_depth = scheme is None and warn_of_depth(fit, plans.get("sites", own))
        for other in plans.values():
            rows = [Regressions(fit, other).overall()]
            overall = build_hypotheses(
                pd.Index(["model"]), rows, other, KernelChooser("total", counter.runs_on)
            )
            floor = counter.run(overall.kernel, overall.draws).p[:, 0]
        regressions = Regressions(fit, own)
        steps = _steps(regressions, counter, floor, alpha, limit)
        selected = [term for term, step in steps.items() if step[-1]]
        if scheme is None and not follows_depth:
            p_values = {term: steps[term][_COLUMNS.index("p")] for term in selected}
            procedures_of(fit, "A test").warn_of_spread(_entries(regressions, p_values), counter)

    conditions = [term.text for term in model.sources[-1][0].terms if term.is_covariate]
    parts = [term.text for term in selected] + [f"Condition({text})" for text in conditions]
    return Selection(
        f"Forward selection of {'variables' if side == 'env' else 'traits'}: {fit.title}",
        tuple(term.name for term in selected),
        " + ".join(parts) or "1",
        seed,
        pd.DataFrame(list(steps.values()), index=[term.name for term in steps], columns=_COLUMNS),
    )


def _entries(regressions: Regressions, p_values: dict[Term, float]) -> list[TestedRow]:
    """Return the row by which each selected term entered."""
    entries, columns = [], regressions.model.terms()
    entered: tuple[int, ...] = ()
    for term, p_value in p_values.items():
        row = regressions.term(term, entered)
        entries.append(TestedRow(term.name, row, regressions.plan, p_value))
        entered += columns[term]
    return entries


def _steps(
    regressions: Regressions,
    counter: ExceedanceCounter,
    floor: np.ndarray,
    alpha: float,
    limit: int,
) -> dict[Term, list[Any]]:
    waiting, trials = regressions.model.terms(), CandidateTests(regressions, counter)
    entered: tuple[int, ...] = ()
    steps: dict[Term, list[Any]] = {}
    while len(steps) < limit:
        rows = {term: trials.row(term, entered) for term in waiting}
        useful = [t for t, row in rows.items() if float(row.relation.df) and row.residual_df > 0]
        candidates = [term for term in useful if sum(map(term.contains, useful)) == 1]
        if not candidates:
            break
        untestable, run = trials.of([rows[term] for term in candidates])
        if fixed := list(itertools.compress(candidates, untestable)):
            warn_of_no_p_value([term.name for term in fixed], NEVER_MOVED, regressions.plan)
            waiting = {t: own for t, own in waiting.items() if not any(map(t.contains, fixed))}
            continue
        observed, null, exact = run()
        best, adjusted = smallest_p_value(observed, null, exact=exact)
        reached = (null[:, best] >= thresholds(observed)[best]).sum()
        term, floor = candidates[best], np.maximum(floor, adjusted)
        row, is_selected = regressions.term(term, entered), bool(floor[0] <= alpha)
        sizes = round(float(row.relation.df)), float(observed[best]), row.f_ratio
        own = estimate(reached, np.array(len(null)), exact=exact)
        steps[term] = [*sizes, *own, *floor, is_selected]
        if not is_selected:
            smallest = {term.name: smallest_p_value_of(row, regressions.plan)}
            warn_of_few_arrangements(smallest, regressions.plan.level, is_family=False)
            break
        entered += waiting.pop(term)
    return steps
