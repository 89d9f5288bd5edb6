"""What a permutation test is about: a response, and predictors whose rows are to be shuffled."""

from typing import Any

from ordination_xp.core.arrays import power, sum_squares, take_columns
from ordination_xp.core.projection import Side, extension
from ordination_xp_backends import Array, Record, compiled, namespace, static


class Relation(Record):
    """A weighted regression, with all rows already multiplied by √weight.

    Attributes
    ----------
    response : a `Table` (n, columns), or a `Gram`.
    predictors : (n, p), orthogonal to the covariates; with `groups=()`, a `Table`.
    covariates : (n, z), orthonormal, the constant first.
    groups
        Predictors with the same number here are regressed on together, and the others apart,
        as in RLQ. None puts them all together. With () they are not normalised at all, which
        gives the covariances of co-inertia analysis.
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
        return namespace(self.predictors).sum(power(sum_squares(self.predictors, 0), 0))

    @compiled
    def fitted_squares(self) -> Array:
        """Return the inertia that the predictors explain, as they stand."""
        return self.response.explained(self.predictors.mT)

    @compiled
    def residual(self) -> tuple[Array, Array]:
        """Return the inertia that covariates and predictors leave, and its degrees of freedom."""
        bases = namespace(self.covariates).concat([self.covariates, self.predictors], axis=1)
        explained = self.response.explained(bases.mT)
        return power(self.response.total_squares() - explained, 1), bases.shape[0] - sum_squares(
            bases
        )


@compiled
def _added(covariates: Array, earlier: Array, columns: Array) -> tuple[Array, Array]:
    """Return the covariates' basis with earlier columns joined to it, and what others add."""
    xp, count = namespace(columns), earlier.shape[1]
    added = extension(covariates, xp.concat([earlier, columns], axis=1))
    return added[:, count:], xp.concat([covariates, added[:, :count]], axis=1)


def term_relation(
    response: Any, side: Side, earlier: tuple[int, ...], columns: tuple[int, ...]
) -> Relation:
    """Relate a response to some of a side's variables, given others."""
    variables = side.root_weights * side.variables
    known, tested = take_columns(variables, earlier), take_columns(variables, columns)
    return Relation(response, *_added(side.covariate_basis, known, tested))
