"""Chooses and prepares the kernel that computes the statistics of a test fastest.

The notation (M, W, Z and w) is that of `kernels.regression`.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ordination_xp.core.arrays import (
    contiguous,
    epsilon,
    identity,
    nonzero_columns,
    ones,
    take_columns,
)
from ordination_xp.core.decomposition import reduce_to_square
from ordination_xp.core.gram import Gram
from ordination_xp.core.projection import remove
from ordination_xp.core.relation import Relation
from ordination_xp.core.table import Dense, Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.kernels.factor_levels import (
    FactorLevels,
    GroupSums,
    factor_kernel,
)
from ordination_xp.inference.testing.kernels.regression import (
    MovingPredictors,
    MovingResponse,
    RebuiltPredictors,
    Regression,
    Statistics,
    SubjectDraws,
)
from ordination_xp.inference.testing.kernels.responses import Columns, HalfGram, cheapest_form
from ordination_xp.inference.testing.kernels.shared_products import AxisStatistics
from ordination_xp_backends import Array, Placement, backend_of, namespace, placement_of, to_numpy

#: The most numbers, n p², for which the predictors' pairwise products are formed in advance.
_MOST_PAIRS = 1 << 24


class KernelChooser:
    """Chooses the kernels of one test, and prepares a response that they share only once.

    `measure` is that of `Statistics`. `runs_on` is the placement where the kernel will run, if that
    differs from the placement of the data.
    """

    def __init__(self, measure: str, runs_on: Placement | None = None) -> None:
        self.measure = measure
        self.runs_on = runs_on
        self._forms: dict[Any, Columns | HalfGram] = {}
        self._residuals: dict[Any, Table] = {}

    @property
    def _pools_columns(self) -> bool:
        """Whether the statistic is of the response as a whole, and so depends only on M Mᵀ."""
        return self.measure in ("total", "first")

    def choose(
        self, relations: list[Relation], subject_draws: list[SubjectDraws], n_draws: int
    ) -> Kernel:
        """Return the fastest kernel for the statistics of some relations.

        This is the one place where a kernel is chosen; docs/architecture.md has the same decisions
        as a table, with what each gains. All give the numbers of `testing.reference`.

        Parameters
        ----------
        relations
            One for each row of the test. With the measure "first" they are those of successive
            axes, each of which is a covariate of the next.
        subject_draws
            What is drawn for each relation under repeated measures, or else an empty list.
        n_draws
            The number of permutations, which decides whether a costly preparation pays.
        """
        first, last = relations[0], relations[-1]
        first_draws = subject_draws[0] if subject_draws else None

        # Successive axes permute the same columns, so one product with the response serves all.
        has_several_axes = self.measure == "first" and len(relations) > 1
        if (
            has_several_axes
            and not self.is_narrow(first, first_draws)
            and not covariates_explain_nearly_all(last)
        ):
            all_axes = first.replace(covariates=last.covariates)
            n_products = n_draws * _count_predictors(first)
            regression = self.moving_predictors(all_axes, first_draws, n_products)
            return AxisStatistics(regression, len(relations))

        n_products = n_draws * sum(_count_predictors(relation) for relation in relations)
        regressions: list[Regression | FactorLevels | GroupSums] = []
        for relation, draws in itertools.zip_longest(relations, subject_draws):
            # A factor by itself needs only the pairs of sites that share a level.
            is_plain = self.measure == "total" and draws is None
            if is_plain and not self.is_narrow(relation, None, 0):
                runs_on = self.runs_on or placement_of(relation.covariates)
                levels = factor_kernel(relation, n_draws, runs_on)
                if levels is not None:
                    regressions.append(levels)
                    continue
            # Otherwise, move whichever has fewer columns: the response or the predictors.
            if self.is_narrow(relation, draws):
                regressions.append(_moving_response(relation))
                continue
            if self._pools_columns and covariates_explain_nearly_all(relation):
                relation = self._without_covariates(relation)
            regressions.append(self.moving_predictors(relation, draws, n_products))
        return Statistics(tuple(regressions), self.measure)

    @staticmethod
    def is_narrow(
        relation: Relation, subject_draws: SubjectDraws | None, n_predictors: int | None = None
    ) -> bool:
        """Say whether the response has so few columns that moving it is the cheaper way.

        It is compared with `n_predictors`, which by default is the relation's own number.
        """
        response = relation.response
        # Under repeated measures the predictors are rebuilt, and no reordering of rows does that.
        if subject_draws is not None:
            return False
        is_coinertia = relation.groups == ()
        if is_coinertia or isinstance(response, Gram) or response.is_sparse:
            return False
        if n_predictors is None:
            n_predictors = _count_predictors(relation)
        # Moving the predictors has extra steps, so the response may be somewhat the wider.
        return bool(response.shape[1] <= 2 * n_predictors + 16)

    def _without_covariates(self, relation: Relation) -> Relation:
        """Return the relation with its covariates removed from the response.

        Relations with the same response and covariates get the same table, which is prepared once.
        """
        covariates = nonzero_columns(relation.covariates)
        key = relation.response, to_numpy(covariates).tobytes()
        if key not in self._residuals:
            self._residuals[key] = relation.response.without(covariates)
        return relation.replace(response=self._residuals[key])

    def moving_predictors(
        self, relation: Relation, subject_draws: SubjectDraws | None, n_products: int
    ) -> MovingPredictors:
        """Prepare a relation whose predictors move, and whose response stands still.

        `n_products` is how many permuted columns the whole test will multiply by the response.
        """
        covariates = nonzero_columns(relation.covariates)
        xp = namespace(covariates)
        root_weights, others = covariates[:, :1], covariates[:, 1:]
        fields = _predictor_fields(relation, root_weights)
        response = relation.response
        if response not in self._forms:
            is_regression = fields.weights is not None
            self._forms[response] = self._form_of(response, covariates, n_products, is_regression)

        # M Mᵀ Z lets `residual_squares` remove the covariates after the product with the response.
        # A test of each column removes them from the predictors beforehand, and needs `basis`.
        images = others[:, :0]
        if self._pools_columns and others.shape[1]:
            images = remove(response.gram_times(others), root_weights)
        fixed = contiguous(xp.concat([others, images], axis=1) * root_weights)
        basis = None if self._pools_columns else covariates / root_weights
        response_fields = self._forms[response], fixed, others.mT @ images, basis
        if subject_draws is None:
            return MovingPredictors(*fields, *response_fields)

        predictors, subject_draws = _split_by_subject(
            fields.predictors, root_weights, subject_draws
        )
        fields = fields._replace(predictors=predictors, moments=None, moment_of_cell=None)
        return RebuiltPredictors(*fields, *response_fields, subject_draws)

    def _form_of(
        self, response: Table | Gram, covariates: Array, n_products: int, is_regression: bool
    ) -> Columns | HalfGram:
        """Return √w times the response, in the form whose products cost least."""
        root_weights = covariates[:, :1]
        if isinstance(response, Table):
            if not self._pools_columns:
                response = _without_needless_centring(response, covariates)
            elif is_regression:
                # Centring the response once spares centring the predictors of each permutation.
                response = response.without(root_weights)
            response = response.scaled(root_weights[:, 0])
        runs_on = self.runs_on or placement_of(covariates)
        return cheapest_form(response, n_products if self._pools_columns else None, runs_on)


def _moving_response(relation: Relation) -> MovingResponse:
    """Prepare a relation whose response moves, and whose predictors stand still."""
    covariates = nonzero_columns(relation.covariates)
    root_weights, others = covariates[:, :1], covariates[:, 1:]
    residuals = remove(relation.response.dense(), covariates)
    rows = contiguous(namespace(residuals).concat([others, residuals], axis=1) * root_weights)
    return MovingResponse(*_predictor_fields(relation, root_weights), rows, others.shape[1])


def covariates_explain_nearly_all(relation: Relation) -> bool:
    """Say whether the covariates explain nearly all of the response's inertia.

    `residual_squares` would then subtract almost equal numbers, and lose over a quarter of the
    digits. So the covariates must be removed from such a response before it is squared.
    """
    response = relation.response
    covariates = nonzero_columns(relation.covariates)
    if not isinstance(response, Table) or covariates.shape[1] < 2:
        return False
    share = float(response.explained(covariates.mT)) / (float(response.total_squares()) or 1)
    return bool(1 - share < epsilon(covariates) ** 0.25)


def _count_predictors(relation: Relation) -> int:
    """Count the predictors, leaving out the columns of zeros that stand for aliased ones."""
    if relation.groups == ():  # in co-inertia analysis they are a whole table
        return int(relation.predictors.shape[1])
    return int(nonzero_columns(relation.predictors).shape[1])


def _without_needless_centring(table: Table, covariates: Array) -> Table:
    """Drop a table's centring term, `left @ right.T`, if it cannot change any product.

    That is so if `left` lies among the covariates, since the predictors are orthogonal to those.
    """
    left = to_numpy(table.left)
    outside_covariates = np.abs(to_numpy(remove(table.left, covariates))).max(initial=0)
    rounding_error = 100 * np.finfo(left.dtype).eps * np.abs(left).max(initial=0)
    # Values that are far larger before centring would lose digits as their means cancel.
    is_accurate = float(table.rounding_scale()) ** 2 <= 100 * float(table.total_squares())
    if is_accurate and outside_covariates <= rounding_error:
        return table.replace(left=table.left[:, :0], right=table.right[:, :0])
    return table


def _split_by_subject(
    predictors: Array, root_weights: Array, draws: SubjectDraws
) -> tuple[Array, SubjectDraws]:
    """Return the part of the predictors (n, p) that flips, and draws with the part that moves."""
    if draws.values is not None and draws.columns is not None:
        # Nothing flips, so only the shape of the predictors is used.
        width = draws.values.shape[1] * draws.columns.shape[1]
        return ones((predictors.shape[0], width), predictors), draws
    if not draws.moves:
        return predictors, draws
    means = _group_means(predictors, root_weights**2, to_numpy(draws.subjects))
    deviations = predictors - backend_of(means).take_rows(means, draws.subjects)
    return deviations, draws.replace(values=means)


def _group_means(columns: Array, weights: Array, groups: np.ndarray) -> Array:
    """Return each group's means (groups, p) of columns (n, p), with weights (n, 1)."""
    sums = np.zeros((groups.max() + 1, 1 + columns.shape[1]))
    np.add.at(sums, groups, np.hstack([to_numpy(weights), to_numpy(weights * columns)]))
    return placement_of(columns).floats(sums[:, 1:] / sums[:, :1])


class _PredictorFields(NamedTuple):
    """The fields that every `Regression` has, in its order."""

    predictors: Array
    weights: Array | None
    moments: Array | None
    moment_of_cell: Array
    coupling: Array | None


def _predictor_fields(relation: Relation, root_weights: Array) -> _PredictorFields:
    """Prepare the predictors of a relation, given the square roots (n, 1) of the weights."""
    predictors = relation.predictors
    weights = root_weights[:, 0] ** 2
    coupling = None
    if relation.groups is None:  # one regression on all predictors
        predictors = nonzero_columns(predictors)
    elif relation.groups:  # a regression for each group, or one with a ridge
        is_together = np.equal.outer(relation.groups, relation.groups)
        coupling = placement_of(root_weights).floats(is_together)
        if relation.penalties is not None:
            coupling = coupling + identity(coupling.shape[0], coupling) * relation.penalties
    else:  # co-inertia analysis, which needs only the inner products of the table's rows
        weights = None
        narrow = reduce_to_square(predictors)
        predictors = narrow.values if isinstance(narrow, Dense) else narrow.dense()
    # The weights stay with the sites, so the predictors move without them.
    predictors = contiguous(predictors / root_weights)

    n, size = predictors.shape
    if weights is None or n * size**2 > _MOST_PAIRS:
        return _PredictorFields(predictors, weights, None, None, coupling)
    moments, moment_of_cell = _moments(predictors)
    return _PredictorFields(predictors, weights, moments, moment_of_cell, coupling)


def _moments(predictors: Array) -> tuple[Array, Array]:
    """Return the `moments` and `moment_of_cell` of a `Regression` on predictors (n, p)."""
    size = predictors.shape[1]
    first, second = np.triu_indices(size)
    moment_of_cell = np.empty((size, size), dtype=int)
    moment_of_cell[first, second] = moment_of_cell[second, first] = size + np.arange(len(first))
    pairs = take_columns(predictors, first.tolist()) * take_columns(predictors, second.tolist())
    moments = namespace(predictors).concat([predictors, pairs], axis=1)
    return moments, placement_of(predictors).indices(moment_of_cell.ravel())
