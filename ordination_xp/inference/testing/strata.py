"""Repeated measures: each term is tested between the subjects, or within them."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import fdtrc

from ordination_xp.core.arrays import epsilon, sum_squares
from ordination_xp.core.projection import Side, extension, orthonormalise
from ordination_xp.core.relation import Relation
from ordination_xp.inference.testing.kernels.regression import SubjectDraws
from ordination_xp.permutations.plans import Permutations, Plan
from ordination_xp.tables.formula import Term
from ordination_xp.tables.predictors import Model
from ordination_xp_backends import placement_of, to_numpy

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
    changing_subjects : in a test within subjects, within how many of them the term changes.
    lacks_response : whether the row is for a term of the other side, of which nothing is left.
    """

    relation: Relation
    residual: float = np.nan
    residual_df: int = 0
    tested: np.ndarray | None = None
    subject_draws: SubjectDraws | None = None
    manner: str = ""
    changing_subjects: int | None = None
    lacks_response: bool = False

    @staticmethod
    def of(relation: Relation, tested: np.ndarray | None = None) -> "Row":
        """Measure a relation against all that it leaves."""
        residual, freedom = map(float, relation.residual())
        return Row(relation, residual, round(freedom), tested)

    @property
    def is_confounded(self) -> bool:
        """Whether the covariates and the other terms leave the row no degree of freedom."""
        if self.lacks_response:
            return True
        return self.relation.groups != () and not float(self.relation.df)

    @property
    def f_ratio(self) -> float:
        """The mean square that the predictors fit, over that of the error."""
        fitted, df = float(self.relation.fitted_squares()), float(self.relation.df)
        return fitted * self.residual_df / max(df * self.residual, 1e-300)

    def mixed(self, subjects: np.ndarray) -> "Row":
        """Return the row with draws that suit any mixture of the two strata."""
        subject_draws = SubjectDraws(
            placement_of(self.relation.covariates).indices(subjects), True, True
        )
        return dataclasses.replace(self, tested=None, subject_draws=subject_draws, manner=MIXED)


def draws_for(rows: list[Row], plan: Plan) -> Permutations:
    """Return what some rows need drawn: orders of the sites, or orders and signs of subjects."""
    all_subject_draws = [row.subject_draws for row in rows if row.subject_draws is not None]
    if not all_subject_draws:
        return plan.permutations()
    moves = any(subject_draws.moves for subject_draws in all_subject_draws)
    return plan.of_subjects(
        moves=moves, flips=any(subject_draws.flips for subject_draws in all_subject_draws)
    )


class Strata:
    """The variables of one side, on the host, and which of them are constant within subjects.

    Columns here are times √weight. No matrix has a column for each subject: taking the subjects'
    means out of the other columns does the same.

    A variable such as body mass differs mostly between subjects, and a little within them, so it
    belongs to both strata. Its columns keep only the changes within subjects, and its subject means
    become columns of their own, which `means_of` finds.
    """

    def __init__(
        self, side: Side, model: Model, subjects: np.ndarray, *, both_strata: bool = True
    ) -> None:
        self.side, self.subjects, self.placement = side, subjects, placement_of(side.weights)
        self.root = to_numpy(side.root_weights)
        self.unweighted = to_numpy(side.variables).astype(float)
        self.variables = self.root * to_numpy(side.variables)
        self.root_totals = np.sqrt(self._sums(self.root**2))
        self.is_between = sum_squares(self._within(self.variables), 0) < epsilon(self.root) ** 0.9
        self.terms = model.terms(covariates=True) | model.terms()
        self.between_factors = {
            term.factors[0]
            for term, columns in self.terms.items()
            if len(term.factors) == 1 and self.is_between[list(columns)].all()
        }
        self.means_of: dict[int, int] = {}
        #: The terms of both strata, each with the share of its variance that is between subjects.
        self.shares_between: dict[Term, float] = {}
        for term, columns in model.terms().items():
            if both_strata and not self.is_between[list(columns)].all():
                self._split_if_between(term, columns)

    def _split_if_between(self, term: Term, columns: Columns) -> None:
        """Give a term both strata if some contrast of it lies mostly between subjects."""
        margins = [
            column
            for other, own in self.terms.items()
            if term.contains(other) and other != term
            for column in own
        ]
        # Sites count equally here, so that a term has the same rows under every scheme.
        n, count = len(self.subjects), len(self.root_totals)
        design = np.column_stack([np.ones(n), self.unweighted[:, [*margins, *columns]]])
        lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-30)
        basis = orthonormalise((design / lengths).astype(self.root.dtype))[:, -len(columns) :]
        basis = basis[:, basis.any(axis=0)]
        if not basis.shape[1]:
            return
        means = self._sums(basis) / np.sqrt(np.bincount(self.subjects))[:, None]
        shares = np.linalg.svdvals(means) ** 2
        # With two visits each, noise alone puts half of a variable between subjects.
        f_ratio = shares[0] / max(1 - shares[0], 1e-12) * (n - count) / (count - 1)
        if shares[0] <= 0.5 + 1e-6 or fdtrc(count - 1, n - count, f_ratio) > 0.01 / len(shares):
            return
        self.shares_between[term] = float(shares.sum() / basis.shape[1])
        for column in (one for one in columns if not self.is_between[one]):
            whole = self.variables[:, [column]]
            self.means_of[column] = self.variables.shape[1]
            self.variables = np.hstack([self.variables, whole - self._within(whole)])
            self.variables[:, [column]] = self._within(whole)
            self.is_between = np.append(self.is_between, True)

    def rows(
        self, response: Any, tested: Columns, known: Columns, term: Term | None
    ) -> dict[str, Row]:
        """Return the row of a term in each of its strata, by what to add to the term's name.

        The stratum that holds most of the term has the plain name.
        """
        if term not in self.shares_between:
            return {"": self.row(response, tested, known, term)}
        known = self._known(known, term)
        changes = tuple(column for column in tested if column in self.means_of)
        means = tuple(self.means_of.get(column, column) for column in tested)
        between = self._between(response, means, known + changes)
        within = self._within_subjects(response, tested, known, term)
        if self.shares_between[term] > 0.5:
            return {"": between, " (within subjects)": within}
        return {" (between subjects)": between, "": within}

    def row(self, response: Any, tested: Columns, known: Columns, term: Term | None) -> Row:
        """Relate some columns to a response, given others; without a `term` they are the model."""
        known, tested = self._known(known, term), self._with_means(tested)
        if self.is_between[list(tested)].all():
            return self._between(response, tested, known)
        spans_both = term is None or term in self.shares_between
        if spans_both and self.is_between[list(tested)].any():
            # Each stratum is fitted on its own, so the statistic is the sum of two valid ones.
            covariates = self.variables[:, sorted(set(known))]
            covariates = np.hstack([covariates, self._within(covariates)])
            relation = self._relation(response, self._in_own_strata(tested), covariates)
            return Row.of(relation).mixed(self.subjects)
        return self._within_subjects(response, tested, known, term)

    def in_main_strata(self, chosen: Columns) -> np.ndarray:
        """Return some columns, each in the stratum that holds most of it."""
        mostly_between = {
            column: self.means_of[column]
            for term, share in self.shares_between.items()
            for column in self.terms[term]
            if share > 0.5 and column in self.means_of
        }
        return self._in_own_strata(tuple(mostly_between.get(one, one) for one in chosen))

    def _in_own_strata(self, chosen: Columns) -> np.ndarray:
        """Return some columns, without the subjects' means where they vary within subjects."""
        columns = self.variables[:, list(chosen)]
        return np.where(self.is_between[list(chosen)], columns, self._within(columns))

    def _with_means(self, columns: Columns) -> Columns:
        return columns + tuple(self.means_of[one] for one in columns if one in self.means_of)

    def _known(self, earlier: Columns, term: Term | None) -> Columns:
        """Return all that a term is tested after, which includes what varies within subjects."""
        known = self.side.covariate_columns + self._with_means(earlier)
        if term is None:
            return known
        return known + tuple(
            column
            for other, columns in self.terms.items()
            if not (other.contains(term) or self.between_factors & set(other.factors))
            for column in columns
            if not self.is_between[column]
        )

    def _within_subjects(
        self, response: Any, tested: Columns, known: Columns, term: Term | None
    ) -> Row:
        """Flip the sign of each subject's changes. The error is what else changes within those."""
        columns, covariates = map(self._within, self._columns(tested, known))
        relation = self._relation(response, columns, covariates)
        row = Row(
            relation,
            *self._left_within(relation),
            subject_draws=SubjectDraws(
                self.placement.indices(self.subjects), moves=False, flips=True
            ),
            manner="signs, within subjects",
            changing_subjects=self._count_changing(columns),
        )
        return row if term is None else self._interaction(row, term, known)

    def _count_changing(self, changes: np.ndarray) -> int:
        """Count the subjects that hold all but a thousandth of some changes within subjects."""
        squares = np.bincount(self.subjects, sum_squares(changes / self.root, 1))
        held = np.cumsum(np.sort(squares)[::-1])
        return int(np.searchsorted(held, 0.999 * held[-1])) + 1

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
            subject_draws=self._exchange(values, columns),
            manner="values, among subjects; columns rebuilt",
            changing_subjects=None,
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

    def _exchange(self, values: np.ndarray, columns: np.ndarray) -> SubjectDraws:
        floats = self.placement.floats
        return SubjectDraws(
            self.placement.indices(self.subjects),
            True,
            False,
            floats(values),
            floats(columns / self.root),
        )

    def _relation(self, response: Any, columns: np.ndarray, covariates: np.ndarray) -> Relation:
        bases = self.placement.floats(
            orthonormalise(np.column_stack([self.root, covariates, columns]))
        )
        return Relation(response, bases[:, -columns.shape[1] :], bases[:, : -columns.shape[1]])

    def _left_within(self, relation: Relation) -> tuple[float, int]:
        """Return what a relation within subjects leaves once their means are fitted too."""
        row, count = Row.of(relation), len(self.root_totals)
        scaled, explained = (self.root / self.root_totals[self.subjects]).T, 0.0
        for start in range(0, count, _SUBJECTS_AT_A_TIME):
            members = np.arange(start, count)[:_SUBJECTS_AT_A_TIME, None] == self.subjects
            explained += float(relation.response.explained(self.placement.floats(members * scaled)))
        return max(row.residual - explained, 0), row.residual_df - (count - 1)
