"""The regression that a permutation test examines: a response, predictors and covariates."""

from typing import Any

from ordination_xp.core.arrays import indicator, positive_part, sum_squares, take_columns
from ordination_xp.core.projection import Side, extension
from ordination_xp_backends import Array, Record, compiled, namespace, static


class Relation(Record):
    """A weighted regression, with all rows already multiplied by √weight.

    Attributes
    ----------
    response : Table (n, columns) or Gram
    predictors : (n, p)
        Orthogonal to the covariates. With `groups=()` they are a `Table`.
    covariates : (n, z)
        Orthonormal, with the constant first.
    groups : tuple of int or None
        A group number for each predictor. The response is regressed on each group separately,
        as in RLQ. None makes one group of all. With () the predictors are not normalised at all,
        which gives the covariances of co-inertia analysis.
    """

    response: Any
    predictors: Array
    covariates: Array
    groups: tuple[int, ...] | None = static(default=None)
    #: For a ridge: what is added to each predictor's sum of squares, as a share of it.
    penalties: Array | None = None

    @property
    def df(self) -> Array:
        """The number of independent predictors."""
        return namespace(self.predictors).sum(indicator(sum_squares(self.predictors, 0)))

    @compiled
    def fitted_squares(self) -> Array:
        """Return the inertia that the predictors explain in their observed order."""
        return self.response.explained(self.predictors.mT)

    @compiled
    def residual(self) -> tuple[Array, Array]:
        """Return the inertia that covariates and predictors leave, and its degrees of freedom."""
        bases = namespace(self.covariates).concat([self.covariates, self.predictors], axis=1)
        explained = self.response.explained(bases.mT)
        inertia = positive_part(self.response.total_squares() - explained)
        rank = sum_squares(bases)  # each column has length 1, or 0 if it is aliased
        return inertia, bases.shape[0] - rank


@compiled
def _term_bases(covariates: Array, earlier: Array, tested: Array) -> tuple[Array, Array]:
    """Return a basis for what the tested columns add, and one for covariates and earlier ones."""
    xp = namespace(tested)
    n_earlier = earlier.shape[1]
    added = extension(covariates, xp.concat([earlier, tested], axis=1))
    return added[:, n_earlier:], xp.concat([covariates, added[:, :n_earlier]], axis=1)


def term_relation(
    response: Any, side: Side, earlier: tuple[int, ...], columns: tuple[int, ...]
) -> Relation:
    """Return the regression on a side's variables `columns`, with `earlier` as more covariates."""
    variables = side.root_weights * side.variables
    predictors, covariates = _term_bases(
        side.covariate_basis, take_columns(variables, earlier), take_columns(variables, columns)
    )
    return Relation(response, predictors, covariates)
