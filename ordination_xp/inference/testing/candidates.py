"""Runs the candidates of each step of a selection under the same permutations."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import nonzero_columns, sum_squares, take_columns
from ordination_xp.core.relation import term_relation
from ordination_xp.engine.jobs import Job
from ordination_xp.engine.runner import Runner
from ordination_xp.inference.testing.counts import ExceedanceCounter
from ordination_xp.inference.testing.diagnostics.arrangements import NEVER_MOVED, never_moved
from ordination_xp.inference.testing.hypotheses import build_hypotheses
from ordination_xp.inference.testing.kernels.choice import KernelChooser, is_faint
from ordination_xp.inference.testing.kernels.shared_products import Candidates, Products
from ordination_xp.inference.testing.regressions import Regressions
from ordination_xp.inference.testing.strata import Columns, Row
from ordination_xp.tables.formula import Term
from ordination_xp_backends import namespace, to_numpy

#: The observed statistics, those of each draw, and whether the draws are all that there are.
Nulls: TypeAlias = tuple[np.ndarray, np.ndarray, bool]


class CandidateTests:
    """With a wide response, all steps share one product, which is kept as far as memory allows."""

    def __init__(self, regressions: Regressions, counter: ExceedanceCounter) -> None:
        self.regressions, self.counter = regressions, counter
        self.chooser, self.runner = KernelChooser("total", counter.runs_on), None
        basis, known = (
            nonzero_columns(one)
            for one in (regressions.side.basis, regressions.side.covariate_basis)
        )
        whole, (n, size) = regressions.whole, basis.shape
        if regressions.strata or 4 * size > n or self.chooser.is_narrow(whole, None):
            return
        self.whole = whole.replace(
            predictors=basis, covariates=namespace(basis).concat([known, basis], axis=1)
        )
        self.draws = draws = regressions.plan.permutations()
        self.regression = self.chooser.moving_predictors(self.whole, None, draws.count * size)
        job = Job(counter.placement, draws.source, Products(self.regression))
        self.runner = Runner(job, draws.count, draws.length, counter.execution)
        self.kept = [self.runner.given(np.arange(draws.length)[None])]
        self.room = counter.execution.memory or counter.placement.on_host().backend.memory_budget(
            "cpu"
        )

    def row(self, term: Term, entered: Columns) -> Row:
        """Return a candidate's row, perhaps without its residual, which only the best one needs."""
        own = self.regressions
        if self.runner is None:
            return own.term(term, entered)
        columns = own.model.terms()[term]
        relation = term_relation(own.response, own.side, entered, columns)
        used = round(float(sum_squares(relation.covariates) + relation.df))
        tested = to_numpy(take_columns(own.side.variables, columns))
        return Row(relation, np.nan, len(tested) - used, tested)

    def of(self, rows: list[Row]) -> tuple[np.ndarray, Callable[[], Nulls]]:
        """Return which rows the design never moves, and the function that runs them all."""
        plan = self.regressions.plan
        if self.runner is not None and not is_faint(rows[0].relation):
            return never_moved(
                [row.tested for row in rows], plan, self.draws
            ), lambda: self._shared(rows)
        asked = build_hypotheses(pd.RangeIndex(len(rows)), rows, plan, self.chooser)

        def run() -> Nulls:
            outcome = self.counter.run(asked.kernel, asked.draws)
            assert outcome.null is not None
            return outcome.observed, outcome.null, outcome.exact

        return asked.reasons == NEVER_MOVED, run

    def _shared(self, rows: list[Row]) -> Nulls:
        candidates = Candidates(self.whole, self.regression.inner, [row.relation for row in rows])
        values = np.concat([candidates(products) for products in self._products()])
        return values[0], values[1:], self.draws.exact

    def _products(self) -> Iterator[np.ndarray]:
        assert self.runner is not None
        yield from self.kept
        for _, products in self.runner.run(
            sum(map(len, self.kept)) - 1, f"Permuting {self.draws.level}"
        ):
            self.room -= products.nbytes
            self.kept += [products] * (self.room >= 0)
            yield products
