"""What a test asks at one level: the rows of its table, their kernel, and what to draw."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordination_xp.core.relation import Relation
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.diagnostics.arrangements import (
    CONFOUNDED,
    NEVER_MOVED,
    SATURATED,
    never_moved,
)
from ordination_xp.inference.testing.kernels.choice import KernelChooser
from ordination_xp.inference.testing.kernels.regression import JoinedKernels
from ordination_xp.inference.testing.kernels.spectral import SpectralChooser, SpectralStatistics
from ordination_xp.inference.testing.later_axes import SecondTest
from ordination_xp.inference.testing.strata import Row, draws_for
from ordination_xp.permutations.plans import Permutations, Plan
from ordination_xp.tables.formula import Term
from ordination_xp_backends import Placement, placement_of, to_numpy


class Contrast(NamedTuple):
    """Some columns of one side's variables, to be tested with the `given` columns as covariates.

    `term` is the term of the formula that has those columns, if there is one.
    """

    side: str
    columns: tuple[int, ...]
    given: tuple[int, ...]
    term: Term | None = None


@dataclasses.dataclass(frozen=True)
class Request:
    """The options of `permutation_test` that say what to test; `levels` are what it permutes."""

    levels: list[str]
    by: str | None = None
    n_axes: int | None = None
    scheme: str | None = None
    term: str | None = None
    #: The rows by name, where `by` does not settle them.
    contrasts: dict[str, Contrast] | None = None
    #: Where the draws will be run, which decides the fastest form.
    runs_on: Placement | None = None
    stop_at: float | None = None
    #: What may be drawn at each level.
    plans: dict[str, Plan] = dataclasses.field(default_factory=dict)
    #: Whether a term may have a row both between and within subjects. Some checkpoints rule it out.
    both_strata: bool = True


@dataclasses.dataclass(frozen=True)
class Hypotheses:
    """The rows of one level's table, and how to test them. Arrays have one entry for each row.

    Only the first three fields are needed for p-values. The rest complete the table.

    Attributes
    ----------
    rows : the names of the rows.
    kernel : computes the statistics (draws, rows) of a batch of draws.
    draws : the permutations, or the signs.
    scheme : the name of the scheme that those make up.
    df, residual_df, residual : the parts of the F-ratio; None where there is none.
    inertia : what each row fits, where that is not its statistic.
    total : the inertia of which the adjusted R² is a share; None for a table without one.
    whole : the inertia of which each row's R² is a share; None for a table without them.
    share_of_freedom : the share of the degrees of freedom that the covariates leave.
    scale : makes the statistics comparable, where the rows are a family to be adjusted for.
    is_of_own_side : which rows concern this level's own variables, where not all do.
    reasons : why a row gets no p-value, or ""; one text serves for all rows.
    relations : by name, what the rows relate, for the diagnostics that follow the test.
    second_test : what a CO-CA's later axes have to pass as well.
    is_sequential : whether each row is tested given those before it, so that p must not decrease.
    columns : which of the kernel's statistics belongs to each row. If it is (2, rows), each row
        has two statistics, and that with the larger p-value counts.
    extra : further columns of the table.
    """

    rows: pd.Index
    kernel: Kernel
    draws: Permutations
    scheme: str = "weighted"
    df: np.ndarray | None = None
    residual_df: np.ndarray | None = None
    residual: np.ndarray | None = None
    inertia: np.ndarray | None = None
    total: float | None = None
    whole: float | None = None
    share_of_freedom: float = 1.0
    scale: np.ndarray | None = None
    is_of_own_side: np.ndarray | None = None
    reasons: Any = ""
    relations: dict[str, Row] = dataclasses.field(default_factory=dict)
    second_test: SecondTest | None = None
    is_sequential: bool = False
    columns: np.ndarray | None = None
    extra: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def replace(self, **changes: Any) -> "Hypotheses":
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)


def build_hypotheses(
    names: pd.Index,
    rows: list[Row],
    plan: Plan,
    chooser: KernelChooser,
    measures: list[str] | None = None,
) -> Hypotheses:
    """Return the hypotheses for some rows, with the draws that they need and the fastest kernel.

    `measures` gives each row a measure of its own, in place of the chooser's.
    """
    subject_draws = [row.subject_draws for row in rows if row.subject_draws is not None]
    measures = measures or [chooser.measure] * len(rows)
    kernel: Kernel
    inertia = None
    if plan.neighbours is not None:
        draws = plan.flips(len(plan.neighbours.distances) - 1)
        spectral = SpectralChooser(plan.neighbours, placement_of(rows[0].relation.covariates))
        pairs = [(row.relation, measure) for row, measure in zip(rows, measures, strict=True)]
        kernel = SpectralStatistics(tuple(spectral.regression(*pair) for pair in pairs))
        are_never_moved: Any = [not to_numpy(one.coordinates).any() for one in kernel.regressions]
        inertia = np.concat([_fitted(*pair) for pair in pairs])
    else:
        draws = draws_for(rows, plan)
        are_never_moved = never_moved([row.tested for row in rows], plan, draws)
        kernel = _permuting_kernel(rows, chooser, measures, draws.count)
    reasons = [
        _reason(row, is_never_moved)
        for row, is_never_moved in zip(rows, are_never_moved, strict=True)
    ]
    extra = {}
    if subject_draws:
        # With subjects the rows differ in what is drawn, so the table says what that was.
        extra["permuted"] = np.array([row.manner for row in rows], object)
    hypotheses = Hypotheses(
        names,
        kernel,
        draws,
        scheme="weighted" if plan.neighbours is None else "spectral",
        inertia=inertia,
        reasons=np.array(reasons, object),
        relations=dict(zip(map(str, names), rows, strict=False)),
        extra=extra,
    )
    if np.isnan(rows[0].residual):
        return hypotheses  # without an error term there are no F-ratios
    return hypotheses.replace(
        df=np.array([round(float(row.relation.df)) for row in rows]),
        residual_df=np.array([row.residual_df for row in rows]),
        residual=np.array([row.residual for row in rows]),
    )


def _permuting_kernel(
    rows: list[Row], chooser: KernelChooser, measures: list[str], n_draws: int
) -> Kernel:
    """Return one kernel for all rows, or one for each if their measures are not the chooser's."""

    def choose(chooser: KernelChooser, rows: list[Row]) -> Kernel:
        subject_draws = [row.subject_draws for row in rows if row.subject_draws is not None]
        return chooser.choose([row.relation for row in rows], subject_draws, n_draws)

    if set(measures) == {chooser.measure}:
        return choose(chooser, rows)
    pairs = zip(measures, rows, strict=True)
    return JoinedKernels(tuple(choose(KernelChooser(measure), [row]) for measure, row in pairs))


def _fitted(relation: Relation, measure: str) -> np.ndarray:
    """Return what the predictors fit in the data, laid out as a kernel's statistics are."""
    rows = relation.predictors.mT
    if measure == "total":
        return to_numpy(relation.fitted_squares()).reshape(1)
    if measure == "first":
        return np.linalg.eigvalsh(to_numpy(relation.response.cross(rows)))[-1:]
    squares = to_numpy(relation.response.premultiply(rows)) ** 2
    return squares.ravel() if measure == "cells" else squares.sum(axis=0)


def _reason(row: Row, is_never_moved: bool) -> str:
    """Say why a row can have no p-value, or return ""."""
    if row.is_confounded:
        return CONFOUNDED
    if not np.isnan(row.residual) and row.residual_df <= 0:
        return SATURATED
    if is_never_moved:
        return NEVER_MOVED
    return ""
