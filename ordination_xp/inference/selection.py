"""Forward selection of variables or traits."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.relation import term_relation
from ordination_xp.errors import InputError, InputTypeError, check_count
from ordination_xp.inference.designs import Design
from ordination_xp.inference.draws import Permutations, choose_seed
from ordination_xp.inference.engine import Execution
from ordination_xp.inference.levels import levels_of, permutations_for, ready_for_set_up
from ordination_xp.inference.sampling import Sampler
from ordination_xp.inference.statistics import Arranger
from ordination_xp.methods.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.methods.fits.display import Displayed
from ordination_xp.tables.formula import Term

_COLUMNS = [
    "df",
    "inertia",
    "F",
    "p",
    "p_low",
    "p_high",
    "p_adjusted",
    "p_adjusted_low",
    "p_adjusted_high",
    "selected",
]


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
    **execution: Any,
) -> Selection:
    """Add, one at a time, the term of a fit that explains most for each degree of freedom.

    A step's adjusted p-value is that of the best of all candidates in each permutation (max-T),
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
    if not isinstance(alpha, int | float) or not 0 < alpha <= 1:
        raise InputError(f"alpha must be above 0 and at most 1, not {alpha!r}.")
    model, seed = fit.side(side)[1], choose_seed(seed)
    limit = len(model.terms()) if max_terms is None else check_count("max_terms", max_terms)
    count = check_count("permutations", permutations)
    drawn = permutations_for(fit, levels_of(fit, "max"), count, seed, design, species_design)
    sampler = Sampler(fit.place, Execution(**execution), keep_null=False)
    fit = ready_for_set_up(fit)

    with fit.place.scope():
        own, floor = drawn.pop(LEVELS[side]), np.zeros(3)
        for level, other in drawn.items():
            overall = Arranger("total").statistics([fit.relations()[level]])
            floor = sampler.run(overall, other).p[:, 0]
        steps = _steps(fit, side, sampler, own, floor, alpha, limit)

    selected = [term for term, step in steps.items() if step[-1]]
    conditions = [term.text for term in model.sources[-1][0].terms if term.is_covariate]
    parts = [term.text for term in selected] + [f"Condition({text})" for text in conditions]
    return Selection(
        f"Forward selection of {'variables' if side == 'env' else 'traits'}: {fit.title}",
        tuple(term.name for term in selected),
        " + ".join(parts) or "1",
        seed,
        pd.DataFrame(list(steps.values()), index=[term.name for term in steps], columns=_COLUMNS),
    )


def _steps(
    fit: ConstrainedFit,
    side: str,
    sampler: Sampler,
    drawn: Permutations,
    floor: np.ndarray,
    alpha: float,
    limit: int,
) -> dict[Term, list[Any]]:
    solution, model = fit.side(side)
    response, waiting, arranger = solution.response, model.terms(), Arranger("total")
    residual = float(response.total_squares())
    residual_df = round(float(solution.rows.residual_df + solution.rows.rank))
    entered: tuple[int, ...] = ()
    steps: dict[Term, list[Any]] = {}
    while len(steps) < limit:
        relations = {
            term: term_relation(response, solution.rows, entered, columns)
            for term, columns in waiting.items()
        }
        dfs = {term: round(float(relation.df)) for term, relation in relations.items()}
        useful = [term for term in waiting if 0 < dfs[term] < residual_df]
        candidates = [
            term
            for term in useful
            if not any(set(other.factors) < set(term.factors) for other in useful)
        ]
        if not candidates:
            break
        df = np.array([dfs[term] for term in candidates])
        outcome = sampler.run(
            arranger.statistics([relations[term] for term in candidates]), drawn, 1 / df
        )
        assert outcome.p_fwer is not None
        best = int(np.argmax(outcome.observed / df))
        term, inertia = candidates[best], float(outcome.observed[best])
        residual, residual_df = residual - inertia, residual_df - df[best]
        f_ratio = inertia / df[best] * residual_df / residual if residual > 0 else np.inf
        floor = np.maximum(floor, outcome.p_fwer[:, best])
        is_selected = bool(floor[0] <= alpha)
        steps[term] = [df[best], inertia, f_ratio, *outcome.p[:, best], *floor, is_selected]
        if not is_selected:
            break
        entered += waiting.pop(term)
    return steps
