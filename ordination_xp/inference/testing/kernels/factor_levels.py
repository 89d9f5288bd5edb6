"""The test of one factor, from the pairs of rows that share a level.

The notation (M and w) is that of `kernels.regression`.
"""

import numpy as np

from ordination_xp.core.arrays import negligible, nonzero_columns, pseudo_random_start
from ordination_xp.core.decomposition import gram_of
from ordination_xp.core.gram import Gram
from ordination_xp.core.relation import Relation
from ordination_xp.core.table import Table
from ordination_xp_backends import (
    Array,
    Placement,
    Record,
    backend_of,
    namespace,
    placement_of,
    to_numpy,
)

#: Fetching one number takes as long as this many multiplications in a large product.
_COST_OF_A_PAIR = 150
#: The most cells of a Gram matrix that is formed from a table.
_MOST_CELLS = 1 << 25
#: With fewer predictors than this, the levels are too large for their pairs to be the faster way.
_FEWEST_PREDICTORS = 8
#: Smaller tables never use a compiled loop, and so round alike with and without one.
_FEWEST_ROWS_TO_LOOP = 500


class FactorLevels(Record):
    """A regression on one factor, without covariates, whose fit is a sum over pairs of rows.

    It gives `reference.fitted_inertia`, or `reference.fitted_inertia_of_distances`. A factor fits
    each level's weighted mean, so the fitted inertia is, summed over the levels,

        Σ √wᵢ √wⱼ (M Mᵀ)ᵢⱼ / Σ wᵢ,  with i and j the rows of the level.

    A permutation then takes about n² / levels steps, where a regression takes n² × levels.

    Attributes
    ----------
    gram : (n²,), √wᵢ √wⱼ (M Mᵀ)ᵢⱼ, row after row.
    weights : (n,).
    first, second, levels : (pairs,), the rows of each pair within a level, and that level.
    counts : (pairs,), how often the pair is in the sum: 1 for a row with itself, and otherwise 2.
    members : (n, levels), 1 where a row is in a level, and 0 elsewhere.
    """

    gram: Array
    weights: Array
    first: Array
    second: Array
    levels: Array
    counts: Array
    members: Array

    @staticmethod
    def of(relation: Relation, codes: np.ndarray) -> "FactorLevels":
        """Prepare the relation of a response to a factor, given each row's level (n,)."""
        root_weights = relation.covariates[:, :1]  # the constant is the only covariate
        response = relation.response
        n = len(codes)
        first, second = np.nonzero(np.triu(codes[:, None] == codes))
        xp = namespace(root_weights)
        if isinstance(response, Gram):
            means = xp.mean(response.squares, axis=1)
            gram = response.block(slice(0, n), slice(0, n), means) / n  # all weights are 1 / n
        else:
            gram = gram_of(response.without(root_weights).scaled(root_weights[:, 0]))
        placement = placement_of(root_weights)
        return FactorLevels(
            gram=xp.reshape(gram, (-1,)),
            weights=root_weights[:, 0] ** 2,
            first=placement.indices(first),
            second=placement.indices(second),
            levels=placement.indices(codes[first]),
            counts=placement.floats(np.where(first == second, 1.0, 2.0)),
            members=placement.floats(codes[:, None] == np.arange(codes.max() + 1)),
        )

    def total(self, orders: Array) -> Array:
        """Return the fitted inertia (batch, 1) for each of the orders (batch, n)."""
        take = backend_of(orders).take_rows
        n = orders.shape[1]
        rows = orders.mT  # (n, batch): the response's row that each row of the factor meets
        inverse_level_weights = 1 / (self.members.mT @ take(self.weights, rows))
        cells = take(rows * n, self.first) + take(rows, self.second)
        terms = take(self.gram, cells) * take(inverse_level_weights, self.levels)
        return namespace(orders).expand_dims(self.counts @ terms, axis=1)

    def numbers_per_item(self) -> int:
        """Return roughly how many numbers one permutation holds in memory at a time."""
        return int(4 * self.first.shape[0] + 3 * self.weights.shape[0])


class GroupSums(Record):
    """A PERMANOVA of one factor, from the squared distances within its levels (Anderson 2001).

    It gives `reference.fitted_inertia_of_distances`: the total inertia less that within the levels,
    which is Σ d²ᵢⱼ / (2 n nₖ) over the rows i and j of each level k. The distances are read where
    they are, by a backend that has a loop for such sums.

    Attributes
    ----------
    squares : (n, n), the squared distances.
    codes : (n,), each row's level.
    factors : (levels,), 1 / (2 n nₖ).
    inertia : the total inertia.
    """

    squares: Array
    codes: Array
    factors: Array
    inertia: Array

    @staticmethod
    def of(gram: Gram, codes: np.ndarray) -> "GroupSums":
        """Prepare the test of a factor, given each row's level (n,)."""
        placement = placement_of(gram.squares)
        factors = placement.floats(1 / (2 * len(codes) * np.bincount(codes)))
        return GroupSums(gram.squares, placement.indices(codes), factors, gram.total_squares())

    def total(self, orders: Array) -> Array:
        """Return the fitted inertia (batch, 1) for each of the orders (batch, n)."""
        backend = backend_of(orders)
        groups = backend.take_rows(self.codes, backend.invert(orders))
        sums = backend.sums_within_groups(self.squares, groups, self.factors.shape[0])
        return (self.inertia - sums @ self.factors)[:, None]

    def numbers_per_item(self) -> int:
        """Return roughly how many numbers one permutation holds in memory at a time."""
        n = self.codes.shape[0]
        if backend_of(self.squares).has_loop_for_groups(0):
            return int(3 * n)
        return int(3 * n * self.factors.shape[0])  # the indicators, and their products


def factor_kernel(
    relation: Relation, n_draws: int, runs_on: Placement
) -> FactorLevels | GroupSums | None:
    """Prepare a relation, or return None unless it is one factor whose pairs are faster."""
    covariates = nonzero_columns(relation.covariates)
    if relation.groups is not None or covariates.shape[1] > 1:
        return None
    response = relation.response
    predictors = nonzero_columns(relation.predictors) / covariates
    n, size = predictors.shape
    is_gram = isinstance(response, Gram)
    # One column is multiplied faster than its pairs are summed. In float32, too few digits would
    # be left of the total less the sum within levels.
    may_loop = is_gram and size > 1 and n >= _FEWEST_ROWS_TO_LOOP and runs_on.dtype == "float64"
    # The cells of `FactorLevels.gram` must have numbers that fit in 32 bits.
    is_too_large = n * n >= 1 << 31 or (n * n > _MOST_CELLS and not is_gram)
    may_list_pairs = size >= _FEWEST_PREDICTORS and not is_too_large
    if not (may_loop or may_list_pairs):
        return None

    # With the constant, p independent columns that have p + 1 distinct rows span the indicators of
    # those rows. So they are a factor, however it was coded.
    codes = _number_distinct_rows(predictors)
    if codes.max() != size:
        return None
    if may_loop and runs_on.backend.has_loop_for_groups(n_draws * n * n / 2):
        return GroupSums.of(response, codes)
    if may_list_pairs and _is_faster(codes, response, n_draws):
        return FactorLevels.of(relation, codes)
    return None


def _number_distinct_rows(predictors: Array) -> np.ndarray:
    """Return a number (n,) for each row, from 0, which rows share if only rounding parts them."""
    n, size = predictors.shape
    values = to_numpy(predictors)
    # Sorting by an arbitrary combination of the columns brings equal rows together.
    order = np.argsort(values @ to_numpy(pseudo_random_start((size,), predictors)))
    is_new = np.abs(np.diff(values[order], axis=0)).max(axis=1) > negligible(predictors) ** 0.5
    codes = np.empty(n, int)
    codes[order] = np.cumulative_sum(is_new, include_initial=True)
    return codes


def _is_faster(codes: np.ndarray, response: Table | Gram, n_draws: int) -> bool:
    """Say whether the pairs within levels cost fewer multiplications a draw than a regression."""
    n = len(codes)
    n_pairs = (np.bincount(codes) ** 2).sum() / 2
    cost_of_pairs = _COST_OF_A_PAIR * n_pairs
    if isinstance(response, Gram):
        width = n
    else:
        width = response.shape[1]
        cost_of_pairs += n * n * width / (2 * n_draws)  # each draw's share of forming M Mᵀ
    # A regression multiplies each predictor by the table, or by half of its Gram matrix.
    cost_of_regression = n * codes.max() * min(n / 2, width)
    return bool(cost_of_pairs <= cost_of_regression)
