"""Repeated measures: each term is tested between the subjects, or within them."""

import dataclasses
from typing import Any

import numpy as np

from ordination_xp.core.arrays import epsilon, sum_squares
from ordination_xp.core.projection import Side, extension, orthonormalise
from ordination_xp.core.relation import Relation
from ordination_xp.inference.statistics.regression import Exchange
from ordination_xp.tables.formula import Term
from ordination_xp.tables.predictors import Model
from ordination_xp_backends import place_of, to_numpy

Columns = tuple[int, ...]
MIXED = "means, among subjects; signs, within"
_SUBJECTS_AT_A_TIME = 256


@dataclasses.dataclass(frozen=True)
class Row:
    """What one row of a test relates, and the error that its F-ratio is measured against.

    Attributes
    ----------
    tested : (units, columns), as the data have them; a design that cannot move them has no test.
    exchange, manner : under repeated measures, what is drawn, and that in words.
    """

    relation: Relation
    residual: float = np.nan
    residual_df: int = 0
    tested: np.ndarray | None = None
    exchange: Exchange | None = None
    manner: str = ""

    @staticmethod
    def of(relation: Relation, tested: np.ndarray | None = None) -> "Row":
        """Measure a relation against all that it leaves."""
        residual, freedom = map(float, relation.residual())
        return Row(relation, residual, round(freedom), tested)

    @property
    def f_ratio(self) -> float:
        """The mean square that the predictors fit, over that of the error."""
        fitted, df = float(self.relation.fitted_squares()), float(self.relation.df)
        return fitted * self.residual_df / max(df * self.residual, 1e-300)

    def mixed(self, subjects: np.ndarray) -> "Row":
        """Return the row with draws that suit any mixture of the two strata."""
        exchange = Exchange(place_of(self.relation.covariates).indices(subjects), True, True)
        return dataclasses.replace(self, tested=None, exchange=exchange, manner=MIXED)


class Strata:
    """The variables of one side, on the host, and which of them are constant within subjects.

    Columns here are times √weight. No matrix has a column for each subject: taking the subjects'
    means out of the other columns does the same.
    """

    def __init__(self, side: Side, model: Model, subjects: np.ndarray) -> None:
        self.side, self.subjects, self.place = side, subjects, place_of(side.weights)
        self.root = to_numpy(side.root_weights)
        self.variables = self.root * to_numpy(side.variables)
        self.root_totals = np.sqrt(self._sums(self.root**2))
        self.is_between = sum_squares(self._within(self.variables), 0) < epsilon(self.root) ** 0.9
        self.terms = model.terms(covariates=True) | model.terms()
        self.between_factors = {
            term.factors[0]
            for term, columns in self.terms.items()
            if len(term.factors) == 1 and self.is_between[list(columns)].all()
        }

    def row(self, response: Any, tested: Columns, known: Columns, term: Term | None) -> Row:
        """Relate some columns to a response, given others; without a `term` they are the model."""
        known = self.side.covariate_columns + known
        if term is not None:
            known += tuple(
                column
                for other, columns in self.terms.items()
                if not (other.contains(term) or self.between_factors & set(other.factors))
                for column in columns
                if not self.is_between[column]
            )
        if self.is_between[list(tested)].all():
            return self._between(response, tested, known)
        if term is None and self.is_between[list(tested)].any():
            # Each stratum is fitted on its own, so the statistic is the sum of two valid ones.
            covariates = self.variables[:, sorted(set(known))]
            covariates = np.hstack([covariates, self._within(covariates)])
            relation = self._relation(response, self.in_own_strata(tested), covariates)
            return Row.of(relation).mixed(self.subjects)

        columns, covariates = map(self._within, self._columns(tested, known))
        relation = self._relation(response, columns, covariates)
        signs = Exchange(self.place.indices(self.subjects), moves=False, flips=True)
        row = Row(relation, *self._left_within(relation), None, signs, "signs, within subjects")
        return row if term is None else self._interaction(row, term, known)

    def in_own_strata(self, chosen: Columns) -> np.ndarray:
        """Return some columns, without the subjects' means where they vary within subjects."""
        columns = self.variables[:, list(chosen)]
        return np.where(self.is_between[list(chosen)], columns, self._within(columns))

    def _between(self, response: Any, tested: Columns, known: Columns) -> Row:
        """Move the values among the subjects. The error is what else differs between those."""
        columns, covariates = self._columns(tested, known)
        whole = Row.of(self._relation(response, columns, covariates))
        within = self._left_within(self._relation(response, 0 * columns, self._within(covariates)))
        values = self._by_subject(tested, [column for column in known if self.is_between[column]])
        return Row(
            whole.relation,
            max(whole.residual - within[0], 0),
            whole.residual_df - within[1],
            self._sums(self.root * columns) / self.root_totals**2,
            self._exchange(values, self.root),
            "values, among subjects",
        )

    def _interaction(self, row: Row, term: Term, known: Columns) -> Row:
        """Move the part that is constant within subjects, if both parts are terms of their own."""
        parts = {frozenset(other.factors): columns for other, columns in self.terms.items()}
        constant = frozenset(term.factors) & self.between_factors
        between, within = parts.get(constant), parts.get(frozenset(term.factors) - constant)
        if not between or not within or not set(within) <= set(known):
            return row
        columns = self._within(self.variables[:, within])
        covariates, predictors = map(to_numpy, (row.relation.covariates, row.relation.predictors))

        def products(values: np.ndarray) -> np.ndarray:
            return (values[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)

        # Only a variable whose own interaction is known can be taken out without changing the term.
        others = [
            column
            for column in known
            if self.is_between[column]
            and not extension(covariates, products(self.variables[:, [column]] / self.root)).any()
        ]
        values = self._by_subject(between, others)
        rebuilt = extension(covariates, products(values[self.subjects]))
        if np.abs(rebuilt @ (rebuilt.T @ predictors) - predictors).max() > epsilon(rebuilt) ** 0.4:
            return row
        return dataclasses.replace(
            row,
            tested=self._by_subject(between, []),
            exchange=self._exchange(values, columns),
            manner="values, among subjects; columns rebuilt",
        )

    def _columns(self, tested: Columns, known: Columns) -> tuple[np.ndarray, np.ndarray]:
        return self.variables[:, list(tested)], self.variables[:, sorted(set(known))]

    def _sums(self, columns: np.ndarray) -> np.ndarray:
        sums = np.zeros((self.subjects.max() + 1, columns.shape[1]))
        np.add.at(sums, self.subjects, columns)
        return sums.astype(columns.dtype)

    def _within(self, columns: np.ndarray) -> np.ndarray:
        means = self._sums(self.root * columns) / self.root_totals**2
        return columns - self.root * means[self.subjects]

    def _by_subject(self, tested: Columns, known: list[int]) -> np.ndarray:
        """Return each subject's values of some columns, residualised on others."""
        columns = np.column_stack([self.root, self.variables[:, [*known, *tested]]])
        basis = orthonormalise(self._sums(self.root * columns) / self.root_totals)
        return basis[:, -len(tested) :] / self.root_totals

    def _exchange(self, values: np.ndarray, columns: np.ndarray) -> Exchange:
        floats = self.place.floats
        return Exchange(
            self.place.indices(self.subjects),
            True,
            False,
            floats(values),
            floats(columns / self.root),
        )

    def _relation(self, response: Any, columns: np.ndarray, covariates: np.ndarray) -> Relation:
        bases = self.place.floats(orthonormalise(np.column_stack([self.root, covariates, columns])))
        return Relation(response, bases[:, -columns.shape[1] :], bases[:, : -columns.shape[1]])

    def _left_within(self, relation: Relation) -> tuple[float, int]:
        """Return what a relation within subjects leaves once their means are fitted too."""
        row, count = Row.of(relation), len(self.root_totals)
        scaled, explained = (self.root / self.root_totals[self.subjects]).T, 0.0
        for start in range(0, count, _SUBJECTS_AT_A_TIME):
            members = np.arange(start, count)[:_SUBJECTS_AT_A_TIME, None] == self.subjects
            explained += float(relation.response.explained(self.place.floats(members * scaled)))
        return max(row.residual - explained, 0), row.residual_df - (count - 1)
