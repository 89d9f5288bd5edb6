"""Forward selection of variables or traits."""

import dataclasses
import itertools
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from ordination_xp.decorators import public
from ordination_xp.engine.runner import Execution, RunOptions
from ordination_xp.errors import InputError, InputTypeError, check_choice, check_count
from ordination_xp.fits.base import About, about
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
from ordination_xp.permutations.plans import Plan, plans_for
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.formula import Term
from ordination_xp.tables.predictors import Model


class _Step(NamedTuple):
    """A row of the table of steps. Each p-value is followed by the two ends of its interval."""

    df: int
    inertia: float
    F: float
    p: float
    p_low: float
    p_high: float
    p_adjusted: float
    p_adjusted_low: float
    p_adjusted_high: float
    selected: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection(Displayed):
    """The result of `forward_selection`: the terms that entered, and the test at each step.

    Attributes
    ----------
    title : str
        The heading of the printed result.
    selected : tuple of str
        The terms that entered, in order.
    formula : str
        Those terms, with any `Condition()` of the fit's formula, ready for a new fit.
    seed : int
        The seed of the permutations.
    steps : DataFrame
        A row for each step, and one for the best term that did not enter.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> fit = ox.cca(dune.community, dune.env)
    >>> ox.forward_selection(fit, 999, max_terms=1, seed=1).formula
    'moisture'
    """

    title: str
    selected: tuple[str, ...]
    formula: str
    seed: int
    steps: pd.DataFrame
    about: About | None = None
    #: How many draws each step had, as far as the design allows so many.
    permutations: int | None = None

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each step, and one for the best term that did not enter."""
        return self.steps.copy()

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        return [
            self.title,
            f"Selected: {self.formula if self.selected else 'nothing'}; seed {self.seed}",
        ]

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

    A step's p-value is adjusted for the choice among the candidates, by taking the best of them in
    each permutation too (min-P). The adjusted p-value never falls below an earlier step's. With
    traits it also never falls below that of the other side's overall test, since a relation needs
    both sides. An interaction is a candidate only after its main effects have entered.

    Parameters
    ----------
    fit : Fit
        A CCA, dc-CA, RDA or dc-PCA that has all the candidate terms.
    permutations : int, default 9999
        How many permutations to draw at each step.
    side : {"env", "traits"}, default "env"
        Whether to select among the variables of the sites or the traits of the species.
    alpha : float, default 0.05
        Stop at the first adjusted p-value above this.
    max_terms : int, optional
        Stop when this many terms have entered.
    seed : int, optional
        The seed of the permutations. By default a new one is drawn, and the result records it.
    design, species_design : Design, optional
        Restrictions on the permutations of the sites, and of the species.
    scheme : {"weighted"}, optional
        The only scheme. Naming it silences the warnings about sampling depth and unequal spread.
    memory, batch_size : int, optional
        The bytes that all running batches may take, or the size of a batch, as in
        `permutation_test`.
    backend, devices, client : optional
        Where to run, if not where the fit is, as in `permutation_test`.
    progress : bool, optional
        Whether to show a progress bar.

    Returns
    -------
    Selection
        The terms that entered, their formula, and the test at each step.

    References
    ----------
    Westfall, P. H. & Young, S. S. (1993). Resampling-based multiple testing: examples and methods
    for p-value adjustment. Wiley.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.forward_selection(ox.cca(dune.community, dune.env), 999, seed=1).selected[0]
    'moisture'
    """
    if not isinstance(fit, ConstrainedFit):
        raise InputTypeError("forward_selection takes a fit with predictors, such as ox.cca(...).")
    if not fit.method_info.has_selection:
        raise InputError(
            "forward_selection cannot use a fit with a penalty.",
            "Select among the variables of a fit without `ridge=`.",
        )
    if not isinstance(alpha, int | float) or not 0 < alpha <= 1:
        raise InputError(f"alpha must be above 0 and at most 1, not {alpha!r}.")
    check_choice("scheme", scheme, (None, "weighted"))
    _, model = fit.side(side)
    seed = choose_seed(seed)
    limit = len(model.terms()) if max_terms is None else check_count("max_terms", max_terms)
    count = check_count("permutations", permutations)
    levels = procedures_of(fit, "A test").levels("max")
    plans = plans_for(fit, levels, count, seed, design, species_design)
    procedures_of(fit, "A test").check_plans(plans, scheme)
    counter = ExceedanceCounter(fit.placement, Execution(**execution), keep_null=True)
    fit = fit.placement.prepare(fit)

    with fit.placement.scope():
        plan = plans.pop(LEVELS[side])
        follows_depth = scheme is None and warn_of_depth(fit, plans.get("sites", plan))
        # The lower bound of every adjusted p-value, and of the two ends of its interval.
        floor = np.zeros(3)
        for other_plan in plans.values():  # only a fit with traits has another side
            floor = _overall_p_value(fit, other_plan, counter)
        regressions = Regressions(fit, plan)
        steps = _run_steps(regressions, counter, floor, alpha, limit)
        selected = [term for term, step in steps.items() if step.selected]
        if scheme is None and not follows_depth:
            tested = _tested_rows(regressions, {term: steps[term].p for term in selected})
            procedures_of(fit, "A test").warn_of_spread(tested, counter)

    candidates = "variables" if side == "env" else "traits"
    table = pd.DataFrame(
        list(steps.values()), index=[term.name for term in steps], columns=list(_Step._fields)
    )
    return Selection(
        f"Forward selection of {candidates}: {fit.title}",
        tuple(term.name for term in selected),
        _formula(selected, model),
        seed,
        table,
        about(fit),
        count,
    )


def _formula(selected: list[Term], model: Model) -> str:
    """Write the selected terms, and the covariates of the model's own formula, as a formula."""
    fit_terms = model.sources[-1][0].terms
    conditions = [f"Condition({term.text})" for term in fit_terms if term.is_covariate]
    return " + ".join([term.text for term in selected] + conditions) or "1"


def _overall_p_value(fit: ConstrainedFit, plan: Plan, counter: ExceedanceCounter) -> np.ndarray:
    """Test all terms of one side together; return (3,) the p-value and the ends of its interval."""
    rows = [Regressions(fit, plan).overall()]
    chooser = KernelChooser("total", counter.runs_on)
    overall = build_hypotheses(pd.Index(["model"]), rows, plan, chooser)
    return counter.run(overall.kernel, overall.draws).p[:, 0]


def _tested_rows(regressions: Regressions, p_values: dict[Term, float]) -> list[TestedRow]:
    """Return the test by which each selected term entered, for the diagnostics to examine."""
    columns = regressions.model.terms()
    tested = []
    entered: tuple[int, ...] = ()
    for term, p_value in p_values.items():
        row = regressions.term(term, entered)
        tested.append(TestedRow(term.name, row, regressions.plan, p_value))
        entered += columns[term]
    return tested


def _run_steps(
    regressions: Regressions,
    counter: ExceedanceCounter,
    floor: np.ndarray,
    alpha: float,
    max_terms: int,
) -> dict[Term, _Step]:
    """Add the best candidate until one fails, and return the term and the test of each step.

    `floor` (3,) is a lower bound for the adjusted p-values, and for the ends of their intervals.
    """
    remaining = regressions.model.terms()
    candidate_tests = CandidateTests(regressions, counter)
    entered: tuple[int, ...] = ()  # the columns of the terms that have entered
    steps: dict[Term, _Step] = {}
    while len(steps) < max_terms:
        rows = {term: candidate_tests.row(term, entered) for term in remaining}
        # A term must add something to those that have entered, and leave a residual.
        testable = [
            term for term, row in rows.items() if float(row.relation.df) and row.residual_df > 0
        ]
        # A term contains itself. If it contains another, it is an interaction that has to wait.
        candidates = [term for term in testable if sum(map(term.contains, testable)) == 1]
        if not candidates:
            break

        is_never_moved, run = candidate_tests.of([rows[term] for term in candidates])
        never_moved = list(itertools.compress(candidates, is_never_moved))
        if never_moved:
            # The design gives these no p-value. Drop them and their interactions, and try again.
            warn_of_no_p_value([term.name for term in never_moved], NEVER_MOVED, regressions.plan)
            remaining = {
                term: columns
                for term, columns in remaining.items()
                if not any(map(term.contains, never_moved))
            }
            continue

        observed, null, exact = run()
        best, adjusted = smallest_p_value(observed, null, exact=exact)
        floor = np.maximum(floor, adjusted)
        is_selected = bool(floor[0] <= alpha)
        reached = (null[:, best] >= thresholds(observed)[best]).sum()
        p, p_low, p_high = estimate(reached, np.array(len(null)), exact=exact)

        term = candidates[best]
        row = regressions.term(term, entered)  # with its residual, which the F ratio needs
        steps[term] = _Step(
            df=round(float(row.relation.df)),
            inertia=float(row.relation.fitted_squares()),
            F=row.f_ratio,
            p=p,
            p_low=p_low,
            p_high=p_high,
            p_adjusted=floor[0],
            p_adjusted_low=floor[1],
            p_adjusted_high=floor[2],
            selected=is_selected,
        )
        if not is_selected:
            # The design may allow so few arrangements that the term could never have entered.
            smallest = {term.name: smallest_p_value_of(row, regressions.plan)}
            warn_of_few_arrangements(smallest, regressions.plan.level, is_family=False)
            break
        entered += remaining.pop(term)
    return steps
