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
from ordination_xp.inference.testing.kernels.choice import (
    KernelChooser,
    covariates_explain_nearly_all,
)
from ordination_xp.inference.testing.kernels.shared_products import (
    CandidateInertias,
    SelectionProducts,
)
from ordination_xp.inference.testing.regressions import Regressions
from ordination_xp.inference.testing.strata import Columns, Row
from ordination_xp.tables.formula import Term
from ordination_xp_backends import namespace, to_numpy

#: The statistics of the data (rows,) and of the draws (draws, rows), and whether the test is exact.
Nulls: TypeAlias = tuple[np.ndarray, np.ndarray, bool]


class CandidateTests:
    """The tests of the candidate terms at every step of one forward selection.

    Every candidate lies in the span of the whole model. So with a wide response, that model's
    permuted basis is multiplied by the response once, and all candidates of all steps take their
    statistics from those products. They are kept as far as memory allows. Where that does not pay,
    `runner` is None, and each step runs an ordinary test.
    """

    def __init__(self, regressions: Regressions, counter: ExceedanceCounter) -> None:
        self.regressions = regressions
        self.counter = counter
        self.chooser = KernelChooser("total", counter.runs_on)
        self.runner: Runner | None = None
        basis = nonzero_columns(regressions.side.basis)
        covariates = nonzero_columns(regressions.side.covariate_basis)
        n_rows, n_columns = basis.shape
        # The products grow with the square of the columns, so many of those gain nothing.
        has_many_columns = 4 * n_columns > n_rows
        if (
            regressions.strata
            or regressions.plan.neighbours is not None
            or has_many_columns
            or self.chooser.is_narrow(regressions.whole, None)
        ):
            return

        # Any predictor may become a covariate at a later step, so the products include them all.
        possible_covariates = namespace(basis).concat([covariates, basis], axis=1)
        self.whole = regressions.whole.replace(predictors=basis, covariates=possible_covariates)
        draws = regressions.plan.permutations()
        self.draws = draws
        self.regression = self.chooser.moving_predictors(self.whole, None, draws.count * n_columns)
        job = Job(counter.placement, draws.source, SelectionProducts(self.regression))
        self.runner = Runner(job, draws.count, draws.length, counter.execution)
        # The first products are those of the data, with nothing moved.
        self.kept_products = [self.runner.given(np.arange(draws.length)[None])]
        host = counter.placement.on_host().backend
        self.bytes_left = counter.execution.memory or host.memory_budget("cpu")

    def row(self, term: Term, entered: Columns) -> Row:
        """Return a candidate's row, perhaps without its residual, which only the best one needs."""
        regressions = self.regressions
        if self.runner is None:
            return regressions.term(term, entered)
        columns = regressions.model.terms()[term]
        relation = term_relation(regressions.response, regressions.side, entered, columns)
        # The sum of squares of an orthonormal basis is its rank.
        used_df = round(float(sum_squares(relation.covariates) + relation.df))
        tested = to_numpy(take_columns(regressions.side.variables, columns))
        return Row(relation, residual=np.nan, residual_df=len(tested) - used_df, tested=tested)

    def of(self, rows: list[Row]) -> tuple[np.ndarray, Callable[[], Nulls]]:
        """Return a mask of the rows that the design never moves, and a function that runs all."""
        plan = self.regressions.plan
        # Once the entered terms fit nearly everything, the shared products are too imprecise.
        if self.runner is not None and not covariates_explain_nearly_all(rows[0].relation):
            are_never_moved = never_moved([row.tested for row in rows], plan, self.draws)
            return are_never_moved, lambda: self._from_shared_products(rows)
        hypotheses = build_hypotheses(pd.RangeIndex(len(rows)), rows, plan, self.chooser)

        def run() -> Nulls:
            outcome = self.counter.run(hypotheses.kernel, hypotheses.draws)
            assert outcome.null is not None
            return outcome.observed, outcome.null, outcome.exact

        return hypotheses.reasons == NEVER_MOVED, run

    def _from_shared_products(self, rows: list[Row]) -> Nulls:
        """Return the rows' statistics for the data and for each draw."""
        candidates = CandidateInertias(
            self.whole, self.regression.inner, [row.relation for row in rows]
        )
        values = np.concat([candidates(products) for products in self._products()])
        return values[0], values[1:], self.draws.exact

    def _products(self) -> Iterator[np.ndarray]:
        """Yield the products a batch at a time: those that were kept, and then the others anew."""
        assert self.runner is not None
        yield from self.kept_products
        draws_kept = sum(len(products) for products in self.kept_products) - 1  # less the data
        for _, products in self.runner.run(draws_kept, f"Permuting {self.draws.level}"):
            self.bytes_left -= products.nbytes
            if self.bytes_left >= 0:
                self.kept_products.append(products)
            yield products
