"""The test of one factor of many levels, from the pairs of rows that share a level."""

import numpy as np

from ordination_xp.core.arrays import irregular, negligible, nonzero_columns
from ordination_xp.core.decomposition import gram_of
from ordination_xp.core.gram import Gram
from ordination_xp.core.relation import Relation
from ordination_xp_backends import Array, Record, backend_of, namespace, placement_of, to_numpy

#: Fetching one number takes as long as this many multiplications in a large product.
_COST_OF_A_PAIR = 150
_MOST_CELLS = 1 << 25


class FactorLevels(Record):
    """The fit is, over the levels, the sum of M Mᵀ within a level over that level's weight.

    Attributes
    ----------
    gram : (n²,), M Mᵀ times the root weights of both rows.
    first, second, levels : (pairs,), the rows of each pair within a level, and that level.
    counts : (pairs,), 1 for a row with itself, and 2 for two rows.
    members : (n, levels), 0 and 1.
    """

    gram: Array
    weights: Array
    first: Array
    second: Array
    levels: Array
    counts: Array
    members: Array

    @staticmethod
    def of(relation: Relation, draws: int) -> "FactorLevels | None":
        """Return the arrangement, if the predictors are one such factor and it is the faster."""
        covariates, response = nonzero_columns(relation.covariates), relation.response
        if relation.groups is not None or covariates.shape[1] > 1:
            return None
        predictors, placement = (
            nonzero_columns(relation.predictors) / covariates,
            placement_of(covariates),
        )
        (n, size), is_gram = predictors.shape, isinstance(response, Gram)
        if size < 8 or (n * n > _MOST_CELLS and not is_gram) or n * n >= 1 << 31:
            return None
        # Columns that take one value more than their number span the indicators of those values.
        values = to_numpy(predictors)
        order = np.argsort(values @ to_numpy(irregular((size,), predictors)))
        is_new = np.abs(np.diff(values[order], axis=0)).max(axis=1) > negligible(predictors) ** 0.5
        codes = np.empty(n, int)
        codes[order] = np.cumulative_sum(is_new, include_initial=True)
        pairs, width = (np.bincount(codes) ** 2).sum() / 2, n if is_gram else response.shape[1]
        forming = 0 if is_gram else n * n * width / (2 * draws)
        if codes.max() != size or _COST_OF_A_PAIR * pairs + forming > n * size * min(n / 2, width):
            return None
        first, second = np.nonzero(np.triu(codes[:, None] == codes))
        if is_gram:
            means = namespace(covariates).mean(response.squares, axis=1)
            gram = response.block(slice(0, n), slice(0, n), means) / n
        else:
            gram = gram_of(response.without(covariates).scaled(covariates[:, 0]))
        return FactorLevels(
            namespace(gram).reshape(gram, (-1,)),
            covariates[:, 0] ** 2,
            placement.indices(first),
            placement.indices(second),
            placement.indices(codes[first]),
            placement.floats(1.0 + (first != second)),
            placement.floats(codes[:, None] == np.arange(size + 1)),
        )

    def total(self, orders: Array) -> Array:
        """Return the fitted inertia (batch, 1)."""
        xp, take, rows = namespace(orders), backend_of(orders).take_rows, orders.mT
        shares = 1 / (self.members.mT @ take(self.weights, rows))
        cells = take(rows * orders.shape[1], self.first) + take(rows, self.second)
        terms = take(self.gram, cells) * take(shares, self.levels)
        return xp.expand_dims(self.counts @ terms, axis=1)

    def numbers_per_item(self) -> int:
        """Return how many numbers one permutation needs at a time."""
        return int(4 * self.first.shape[0] + 3 * self.weights.shape[0])
