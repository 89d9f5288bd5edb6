"""The rows of a test, and how they are built when the sites are repeated visits to subjects.

The visits of a subject are alike, so the sites cannot be permuted freely. As in a split-plot
analysis of variance, each term is tested in its own stratum: between the subjects, or within them.
The statistic is always the fitted inertia, and the response and the weights stay with their sites.
What is drawn depends on the term.

A term that is constant within subjects, such as a treatment
    Its values are permuted among the subjects: `reference.permuted_between_subjects`.
A term that varies within subjects, such as time
    The sign of each subject's changes is flipped: `reference.flipped_within_subjects`.
An interaction of both kinds, such as treatment:time
    The treatments are permuted among the subjects, and are multiplied by time again:
    `reference.permuted_interaction`. Where that cannot rebuild the term, signs are flipped.
A model with terms of both kinds
    The subjects' means are permuted, and the signs of their changes are flipped.

`Strata.row` chooses among these. Terms that vary only within subjects are covariates of every term
between subjects, wherever they stand in the formula.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import fdtrc

from ordination_xp.core.arrays import epsilon, sum_squares
from ordination_xp.core.gram import Gram
from ordination_xp.core.projection import Side, extension, orthonormalise
from ordination_xp.core.relation import Relation
from ordination_xp.inference.testing.group_sums import squares_of_group_sums
from ordination_xp.inference.testing.kernels.regression import SubjectDraws
from ordination_xp.permutations.plans import Permutations, Plan
from ordination_xp.tables.formula import Term
from ordination_xp.tables.predictors import Model
from ordination_xp_backends import placement_of, to_numpy

#: The positions of some columns among a side's variables.
Columns = tuple[int, ...]
#: What the table's column "permuted" says of a row between subjects, of one within them, of an
#: interaction of both kinds, and of a row that spans both strata.
AMONG = "values, among subjects"
WITHIN = "signs, within subjects"
REBUILT = "values, among subjects; columns rebuilt"
MIXED = "means, among subjects; signs, within"


@dataclasses.dataclass(frozen=True)
class Row:
    """What one row of a test relates, and the error that its F-ratio is measured against.

    Attributes
    ----------
    relation : the response, the predictors that are tested, and their covariates.
    residual, residual_df : the error's inertia (NaN if there is no F) and degrees of freedom.
    tested : (units, columns), as the data have them; a design that cannot move them has no test.
    subject_draws : under repeated measures, what is drawn.
    manner : the same in words, for the table's column "permuted".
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
        """Return a row whose error is all the inertia that its predictors and covariates leave."""
        residual, residual_df = relation.residual()
        return Row(relation, float(residual), round(float(residual_df)), tested)

    @property
    def is_confounded(self) -> bool:
        """Whether the covariates and the other terms leave the row no degree of freedom."""
        if self.lacks_response:
            return True
        is_coinertia = self.relation.groups == ()  # no regression, and so no degrees of freedom
        return not is_coinertia and float(self.relation.df) == 0

    @property
    def f_ratio(self) -> float:
        """The mean square that the predictors fit, over that of the error."""
        fitted = float(self.relation.fitted_squares())
        df = float(self.relation.df)
        # The floor only keeps an exact fit from dividing by zero.
        return fitted * self.residual_df / max(df * self.residual, 1e-300)

    def mixed(self, subjects: np.ndarray) -> "Row":
        """Return the row with draws that permute the subjects' means and flip their changes.

        That suits any mixture of the two strata. `subjects` (n,) gives each site's subject.
        """
        indices = placement_of(self.relation.covariates).indices(subjects)
        subject_draws = SubjectDraws(indices, moves=True, flips=True)
        return dataclasses.replace(self, tested=None, subject_draws=subject_draws, manner=MIXED)


def draws_for(rows: list[Row], plan: Plan) -> Permutations:
    """Return the draws for some rows: permutations of the sites, or those and signs of subjects.

    The rows share their draws. So if one moves values and another flips signs, all draws are
    random, even where each row alone could have listed its arrangements.
    """
    subject_draws = [row.subject_draws for row in rows if row.subject_draws is not None]
    if not subject_draws:
        return plan.permutations()
    return plan.of_subjects(
        moves=any(draws.moves for draws in subject_draws),
        flips=any(draws.flips for draws in subject_draws),
    )


class Strata:
    """The variables of one side, on the host, split between and within the subjects.

    Columns here are multiplied by √weight. No matrix has a column for each subject: taking the
    subjects' means out of the other columns does the same.

    A variable such as body mass differs mostly between subjects, and a little within them, so it
    belongs to both strata. Its columns keep only the changes within subjects, and its subject means
    become columns of their own. With `both_strata=False`, no variable is split like that.

    Attributes
    ----------
    subjects : (n,), each site's subject, counted from 0.
    root_weights : (n, 1), the square roots of the sites' weights.
    root_subject_weights : (subjects, 1), the square roots of each subject's total weight.
    variables : (n, columns), with the means of any split variables at the end.
    is_between : (columns,), whether a column is constant within every subject.
    terms : the columns of each term, those of the covariates included.
    between_factors : the names of the formula's variables that are constant within every subject.
    means_of : for each column that was split, the column that holds its subject means.
    shares_between : for each term that was split, the share of its variance between subjects.
    """

    def __init__(
        self, side: Side, model: Model, subjects: np.ndarray, *, both_strata: bool = True
    ) -> None:
        self.side = side
        self.subjects = subjects
        self.placement = placement_of(side.weights)
        self.root_weights = to_numpy(side.root_weights)
        self.root_subject_weights = np.sqrt(self._subject_sums(self.root_weights**2))
        self.unweighted = to_numpy(side.variables).astype(float)
        self.variables = self.root_weights * to_numpy(side.variables)
        # A column counts as constant within subjects if its changes are only rounding error.
        squares_within = sum_squares(self._within(self.variables), 0)
        self.is_between = squares_within < epsilon(self.root_weights) ** 0.9
        self.terms = model.terms(covariates=True) | model.terms()
        self.between_factors = {
            term.factors[0]
            for term, columns in self.terms.items()
            if len(term.factors) == 1 and self.is_between[list(columns)].all()
        }
        self.means_of: dict[int, int] = {}
        self.shares_between: dict[Term, float] = {}
        if not both_strata:
            return
        for term, columns in model.terms().items():
            if self.is_between[list(columns)].all():
                continue
            share = self._share_between_if_split(term, columns)
            if share is not None:
                self.shares_between[term] = share
                self._split(columns)

    def row(self, response: Any, tested: Columns, given: Columns, term: Term | None) -> Row:
        """Return the one row that relates a response to the `tested` columns, after those `given`.

        `term` is the term that has the tested columns, or None if they are a whole model.
        """
        given = self._covariate_columns(given, term)
        tested = self._with_means(tested)
        is_between = self.is_between[list(tested)]
        if is_between.all():
            return self._row_between(response, tested, given)
        may_span_both = term is None or term in self.shares_between
        if may_span_both and is_between.any():
            return self._row_in_both(response, tested, given)
        return self._row_within(response, tested, given, term)

    def rows(
        self, response: Any, tested: Columns, given: Columns, term: Term | None
    ) -> dict[str, Row]:
        """Return the row of a term in each of its strata, by the suffix of the row's name.

        The stratum that holds most of the term has the suffix "".
        """
        if term not in self.shares_between:
            return {"": self.row(response, tested, given, term)}
        given = self._covariate_columns(given, term)
        changes = tuple(column for column in tested if column in self.means_of)
        means = tuple(self.means_of.get(column, column) for column in tested)
        between = self._row_between(response, means, given + changes)
        within = self._row_within(response, tested, given, term)
        if self.shares_between[term] > 0.5:
            return {"": between, " (within subjects)": within}
        return {" (between subjects)": between, "": within}

    def in_main_strata(self, chosen: Columns) -> np.ndarray:
        """Return the chosen columns (n, chosen), each in the stratum that holds most of it."""
        means_of_mostly_between = {
            column: self.means_of[column]
            for term, share in self.shares_between.items()
            for column in self.terms[term]
            if share > 0.5 and column in self.means_of
        }
        main_columns = tuple(means_of_mostly_between.get(column, column) for column in chosen)
        return self._in_own_strata(main_columns)

    # The four kinds of row.

    def _row_between(self, response: Any, tested: Columns, given: Columns) -> Row:
        """Return the row that permutes the tested values among the subjects.

        The error of its F-ratio is what else differs between the subjects.
        """
        columns, covariates = self._tested_and_covariates(tested, given)
        whole = Row.of(self._relation(response, columns, covariates))
        # That error is the whole residual, less its part within subjects, where this term is 0.
        within = self._relation(response, np.zeros_like(columns), self._within(covariates))
        residual_within, df_within = self._residual_within(within)
        given_between = [column for column in given if self.is_between[column]]
        values = self._subject_residuals(tested, given_between)
        return Row(
            whole.relation,
            residual=max(whole.residual - residual_within, 0),
            residual_df=whole.residual_df - df_within,
            tested=self._subject_means(columns),
            subject_draws=self._draws_among_subjects(values, self.root_weights),
            manner=AMONG,
        )

    def _row_within(self, response: Any, tested: Columns, given: Columns, term: Term | None) -> Row:
        """Return the row that flips the sign of each subject's changes in the tested columns.

        The error of its F-ratio is what else changes within the subjects.
        """
        columns, covariates = self._tested_and_covariates(tested, given)
        changes = self._within(columns)
        relation = self._relation(response, changes, self._within(covariates))
        residual, residual_df = self._residual_within(relation)
        subjects = self.placement.indices(self.subjects)
        row = Row(
            relation,
            residual,
            residual_df,
            subject_draws=SubjectDraws(subjects, moves=False, flips=True),
            manner=WITHIN,
            changing_subjects=self._count_changing(changes),
        )
        if term is None:
            return row
        return self._as_interaction(row, term, given)

    def _as_interaction(self, row: Row, term: Term, given: Columns) -> Row:
        """Return the row of a term such as treatment:time, with draws that permute the treatment.

        That needs both parts to be terms of their own, and time to be among the `given` columns.
        For any other term, the row is returned as it is.
        """
        columns_by_factors = {frozenset(other.factors): cols for other, cols in self.terms.items()}
        constant_factors = frozenset(term.factors) & self.between_factors
        between = columns_by_factors.get(constant_factors)
        within = columns_by_factors.get(frozenset(term.factors) - constant_factors)
        if not between or not within or not set(within) <= set(given):
            return row
        changes = self._within(self.variables[:, list(within)])
        covariates = to_numpy(row.relation.covariates)
        predictors = to_numpy(row.relation.predictors)

        def new_in_interaction(values: np.ndarray) -> np.ndarray:
            """Return a basis for what values (n, k) times the changes add to the covariates."""
            products = values[:, :, None] * changes[:, None, :]
            return np.asarray(extension(covariates, products.reshape(len(changes), -1)))

        # The treatment is residualised before it is permuted. That leaves the term as it is only
        # for variables whose own interaction with time is among the covariates.
        removable = [
            column
            for column in given
            if self.is_between[column]
            and not new_in_interaction(self.variables[:, [column]] / self.root_weights).any()
        ]
        values = self._subject_residuals(between, removable)
        # Unless the unpermuted values give the term back, up to rounding, keep flipping signs.
        rebuilt = new_in_interaction(values[self.subjects])
        if np.abs(rebuilt @ (rebuilt.T @ predictors) - predictors).max() > epsilon(rebuilt) ** 0.4:
            return row
        return dataclasses.replace(
            row,
            tested=self._subject_residuals(between, []),
            subject_draws=self._draws_among_subjects(values, changes),
            manner=REBUILT,
            changing_subjects=None,
        )

    def _row_in_both(self, response: Any, tested: Columns, given: Columns) -> Row:
        """Return the row for columns of which some are between subjects, and some within them."""
        # The covariates enter both whole and as changes, so each stratum is fitted on its own,
        # and the statistic is the sum of two valid ones.
        covariates = self.variables[:, sorted(set(given))]
        covariates = np.hstack([covariates, self._within(covariates)])
        relation = self._relation(response, self._in_own_strata(tested), covariates)
        return Row.of(relation).mixed(self.subjects)

    # The parts of a row.

    def _covariate_columns(self, earlier: Columns, term: Term | None) -> Columns:
        """Return all the columns that a term is tested after.

        Those are the fit's covariates, the `earlier` columns, and the other terms that vary purely
        within subjects, such as time, wherever they stand in the formula.
        """
        given = self.side.covariate_columns + self._with_means(earlier)
        if term is None:
            return given
        for other, columns in self.terms.items():
            has_between_factor = bool(self.between_factors & set(other.factors))
            if not other.contains(term) and not has_between_factor:
                given += tuple(column for column in columns if not self.is_between[column])
        return given

    def _with_means(self, columns: Columns) -> Columns:
        """Return some columns, and then the columns of subject means of those that were split."""
        means = tuple(self.means_of[column] for column in columns if column in self.means_of)
        return columns + means

    def _tested_and_covariates(
        self, tested: Columns, given: Columns
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (n, columns) of the tested columns, and of each given column once."""
        return self.variables[:, list(tested)], self.variables[:, sorted(set(given))]

    def _in_own_strata(self, chosen: Columns) -> np.ndarray:
        """Return some columns, without the subjects' means where they vary within subjects."""
        columns = self.variables[:, list(chosen)]
        return np.where(self.is_between[list(chosen)], columns, self._within(columns))

    def _relation(self, response: Any, columns: np.ndarray, covariates: np.ndarray) -> Relation:
        """Return the regression on columns (n, p), after the constant and covariates (n, q)."""
        design = np.column_stack([self.root_weights, covariates, columns])
        basis = self.placement.floats(orthonormalise(design))
        n_tested = columns.shape[1]
        return Relation(response, basis[:, -n_tested:], basis[:, :-n_tested])

    def _residual_within(self, relation: Relation) -> tuple[float, int]:
        """Return the residual inertia and df of a relation within subjects, once they are fitted.

        The subjects' indicators are orthogonal to one another and to every column of changes, so
        the inertia that they fit is simply subtracted.
        """
        row = Row.of(relation)
        n_subjects = len(self.root_subject_weights)
        to_unit_length = self.root_weights / self.root_subject_weights[self.subjects]
        response = relation.response
        if isinstance(response, Gram):
            response = response.without(relation.covariates[:, :1])  # this only centres it
        squares = squares_of_group_sums(response, to_unit_length, self.subjects)
        fitted_by_subjects = float(squares.sum())
        # The constant has already used one of the subjects' degrees of freedom.
        return max(row.residual - fitted_by_subjects, 0), row.residual_df - (n_subjects - 1)

    def _subject_residuals(self, tested: Columns, given: list[int]) -> np.ndarray:
        """Return a basis (subjects, tested) for the subjects' values, residualised on those given.

        The regression has a row for each subject, with its total weight. The result is unweighted.
        """
        columns = np.column_stack([self.root_weights, self.variables[:, [*given, *tested]]])
        weighted_means = self._subject_sums(self.root_weights * columns) / self.root_subject_weights
        return orthonormalise(weighted_means)[:, -len(tested) :] / self.root_subject_weights

    def _draws_among_subjects(self, values: np.ndarray, columns: np.ndarray) -> SubjectDraws:
        """Return draws that permute values (subjects, a), and multiply them by columns (n, c)."""
        return SubjectDraws(
            self.placement.indices(self.subjects),
            moves=True,
            flips=False,
            values=self.placement.floats(values),
            columns=self.placement.floats(columns / self.root_weights),
        )

    def _count_changing(self, changes: np.ndarray) -> int:
        """Count the subjects that hold all but a thousandth of some changes (n, columns)."""
        squares = np.bincount(self.subjects, sum_squares(changes / self.root_weights, 1))
        held = np.cumsum(np.sort(squares)[::-1])
        return int(np.searchsorted(held, 0.999 * held[-1])) + 1

    # Variables that belong to both strata.

    def _share_between_if_split(self, term: Term, columns: Columns) -> float | None:
        """Return the share of a term's variance between subjects, if it belongs to both strata.

        It does if some contrast of it clearly lies mostly between subjects. Otherwise return None.
        """
        # An interaction is judged by what it adds to the terms that it contains.
        contained: list[int] = []
        for other, other_columns in self.terms.items():
            if term.contains(other) and other != term:
                contained.extend(other_columns)
        # Sites count equally here, so that a term has the same rows under every scheme.
        n = len(self.subjects)
        n_subjects = len(self.root_subject_weights)
        design = np.column_stack([np.ones(n), self.unweighted[:, [*contained, *columns]]])
        lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-30)
        basis = orthonormalise((design / lengths).astype(self.root_weights.dtype))
        basis = basis[:, -len(columns) :]
        basis = basis[:, basis.any(axis=0)]
        if not basis.shape[1]:
            return None

        # These are the squared canonical correlations of the term with the subjects, largest first.
        overlap = self._subject_sums(basis) / np.sqrt(np.bincount(self.subjects))[:, None]
        shares = np.linalg.svdvals(overlap) ** 2
        if shares[0] <= 0.5 + 1e-6:
            return None
        # With two visits each, noise alone puts half of a variable between subjects. So those
        # must also differ in an analysis of variance, at a level of 1 % shared by the contrasts.
        f_ratio = shares[0] / max(1 - shares[0], 1e-12) * (n - n_subjects) / (n_subjects - 1)
        if fdtrc(n_subjects - 1, n - n_subjects, f_ratio) > 0.01 / len(shares):
            return None
        return float(shares.sum() / basis.shape[1])

    def _split(self, columns: Columns) -> None:
        """Leave each column only its changes, and append its subject means as a new column."""
        for column in columns:
            if self.is_between[column]:
                continue
            whole = self.variables[:, [column]]
            changes = self._within(whole)
            self.means_of[column] = self.variables.shape[1]
            self.variables = np.hstack([self.variables, whole - changes])
            self.variables[:, [column]] = changes
            self.is_between = np.append(self.is_between, True)

    # Sums and means over the visits of each subject.

    def _subject_sums(self, columns: np.ndarray) -> np.ndarray:
        """Return the sums (subjects, k) of columns (n, k)."""
        sums = np.zeros((self.subjects.max() + 1, columns.shape[1]))
        np.add.at(sums, self.subjects, columns)
        return sums.astype(columns.dtype)

    def _subject_means(self, columns: np.ndarray) -> np.ndarray:
        """Return the weighted means (subjects, k) of columns (n, k), without the factor √weight."""
        return self._subject_sums(self.root_weights * columns) / self.root_subject_weights**2

    def _within(self, columns: np.ndarray) -> np.ndarray:
        """Return the changes within subjects: columns (n, k) less each subject's weighted mean."""
        return columns - self.root_weights * self._subject_means(columns)[self.subjects]
