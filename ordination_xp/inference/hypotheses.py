"""What a test asks at one level: the rows of its table, their kernel, and what to draw."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.cautions import never_moved
from ordination_xp.inference.statistics.arranging import Arranger
from ordination_xp.inference.strata import Row
from ordination_xp.permutations.plans import Permutations, Plan
from ordination_xp.tables.formula import Term
from ordination_xp_backends import Place


class Contrast(NamedTuple):
    """Some columns of one side, to be tested after others; `term` if they are one."""

    side: str
    columns: tuple[int, ...]
    known: tuple[int, ...]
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
    runs_on: Place | None = None


@dataclasses.dataclass(frozen=True)
class Hypotheses:
    """The rows of one level's table.

    Attributes
    ----------
    df, residual_df, residual : for the F-ratio; None where there is none.
    inertia : what each row fits, where that is not its statistic.
    total, whole : the inertia of which the adjusted R², and each row's R², is a share.
    scale : makes the statistics comparable, where the rows are a family to be adjusted for.
    own : the rows that concern this level's own variables, where not all do.
    untestable : the rows that get no p-value.
    columns : for each row, which of the kernel's statistics is its own. With two for each, the
        one with the larger p-value counts.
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
    scale: np.ndarray | None = None
    own: np.ndarray | None = None
    untestable: Any = False
    #: Each row is tested given the ones before it, so p-values must not decrease.
    is_sequential: bool = False
    columns: np.ndarray | None = None
    extra: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def replace(self, **changes: Any) -> "Hypotheses":
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)


def arranged(names: pd.Index, rows: list[Row], plan: Plan, arranger: Arranger) -> Hypotheses:
    """Return the kernel, the draws and, where they have an error term, the F-ratios' parts."""
    exchanges = [row.exchange for row in rows if row.exchange is not None]
    moves, flips = any(one.moves for one in exchanges), any(one.flips for one in exchanges)
    draws = plan.of_subjects(moves=moves, flips=flips) if exchanges else plan.permutations()
    table = Hypotheses(
        names,
        arranger.statistics([row.relation for row in rows], exchanges, draws.count),
        draws,
        untestable=never_moved([row.tested for row in rows], plan, draws),
        extra={"permuted": np.array([row.manner for row in rows], object)} if exchanges else {},
    )
    if np.isnan(rows[0].residual):
        return table
    df = np.array([round(float(row.relation.df)) for row in rows])
    return table.replace(
        df=df,
        residual_df=np.array([row.residual_df for row in rows]),
        residual=np.array([row.residual for row in rows]),
        untestable=table.untestable | ((df == 0) & bool(exchanges)),
    )
