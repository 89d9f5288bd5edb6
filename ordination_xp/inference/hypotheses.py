"""What a test asks at one level: the rows of its table, their kernel, and what to draw."""

import dataclasses

import numpy as np
import pandas as pd

from ordination_xp.inference.draws import Permutations
from ordination_xp.inference.jobs import Kernel


@dataclasses.dataclass(frozen=True)
class Request:
    """The options of `permutation_test` that say what to test; `levels` are what it permutes."""

    levels: list[str]
    by: str | None = None
    n_axes: int | None = None
    scheme: str | None = None


@dataclasses.dataclass(frozen=True)
class Hypotheses:
    """The rows of one level's table.

    Attributes
    ----------
    df, residual_df, residual : for the F-ratio; None where there is none.
    inertia : what each row fits, where that is not its statistic.
    total : the inertia of which the adjusted R² is a share.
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
    scale: np.ndarray | None = None
    own: np.ndarray | None = None
    untestable: np.ndarray | None = None
    #: Each row is tested given the ones before it, so p-values must not decrease.
    is_sequential: bool = False
    columns: np.ndarray | None = None
    extra: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
