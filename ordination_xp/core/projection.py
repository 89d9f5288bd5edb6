"""Orthonormal bases for the covariates and the predictors of one side of a table."""

from ordination_xp.core.arrays import (
    epsilon,
    identity,
    indicator,
    power,
    propagate_nan,
    sum_squares,
    take_columns,
)
from ordination_xp.core.weighting import Scale, standardise
from ordination_xp_backends import Array, Record, backend_of, compiled, namespace, static

# More columns than this are split in halves, so that matrix products do most of the work.
_WIDEST_LOOP = 24


def remove(columns: Array, basis: Array) -> Array:
    """Return the residuals of columns (n, m) after regression on an orthonormal basis (n, k)."""
    return columns - basis @ (basis.mT @ columns)


@compiled
def orthonormalise(columns: Array) -> Array:
    """Orthonormalise columns of length 1 or less, in order (Gram-Schmidt).

    A column that depends on the earlier ones becomes zero. Unlike an SVD, this tells which
    columns are aliased, and is smooth where two singular values meet.
    """
    xp = namespace(columns)
    tolerance = epsilon(columns) ** 0.45  # 1e-7 in float64, as in R's linear models

    def one_by_one(block: Array) -> Array:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            # `chosen` is a unit vector that selects the current column, so shapes stay fixed.
            basis, chosen = state
            # The second projection removes what rounding left after the first.
            column = remove(remove(block @ chosen, basis), basis)
            column = column * power(sum_squares(column, -1), -0.5, floor=tolerance**2)
            return basis + column[:, None] * chosen, xp.roll(chosen, 1)

        state = xp.zeros_like(block), identity(block.shape[1], block)[0, :]
        return backend_of(block).loop(block.shape[1], step, state)[0]

    def halves(block: Array) -> Array:
        if block.shape[1] <= _WIDEST_LOOP:
            return one_by_one(block)
        middle = block.shape[1] // 2
        first = halves(block[:, :middle])
        second = halves(remove(remove(block[:, middle:], first), first))
        return xp.concat([first, second], axis=1)

    basis = halves(columns)
    # One Newton step restores the orthogonality that nearly collinear columns lose.
    gram = basis.mT @ basis
    eye = identity(columns.shape[1], columns)
    return basis - basis @ (xp.triu(gram, k=1) + (gram - 1) * eye / 2)


def extension(known: Array, columns: Array) -> Array:
    """Return an orthonormal basis (n, m) for what columns (n, m) add to a known basis (n, k)."""
    both = namespace(known).concat([known, columns], axis=1)
    return orthonormalise(both)[:, known.shape[1] :]


def basis_coefficients(basis: Array, columns: Array) -> Array:
    """Return C (m, m) such that `columns @ C` is their Gram-Schmidt basis (n, m).

    This is R⁻¹ of the QR factorisation, with zeros for the columns that are aliased.
    """
    xp = namespace(basis)
    is_independent = xp.round(sum_squares(basis, 0))
    triangle = xp.triu(basis.mT @ columns) * is_independent
    # An aliased column gets a 1 on the diagonal, so that R can be inverted, and is zeroed after.
    eye = identity(basis.shape[1], basis)
    return backend_of(basis).inverse(triangle + eye * (1 - is_independent)) * is_independent


class Metric(Record):
    """A full metric Q in place of weights: `root @ root.T` is Q, and `inverse` undoes `root.T`."""

    root: Array
    inverse: Array


class Side(Record):
    """The weights and the linear constraints on the rows, or on the columns, of a table.

    Attributes
    ----------
    weights : (n,)
    variables : (n, variables)
        Standardised with the weights. Not all need be in the model.
    scale : Scale
        The means and standard deviations with which they were standardised.
    covariate_basis : (n, 1 + covariates)
        Orthonormal, after multiplying rows by √weight. The first column is the constant.
    basis : (n, predictors) or None
        The same for the predictors, with the covariates removed; None means no constraint.
    coefficients : (1 + covariates + predictors, 1 + covariates + predictors)
        Multiplying the constant and the standardised model columns by this gives the two bases.
    covariate_columns, predictor_columns : tuple of int
        The positions of the covariates and of the predictors among the variables.
    metric : Metric or None
        A full metric that takes the place of the weights.
    """

    weights: Array
    variables: Array
    scale: Scale
    covariate_basis: Array
    basis: Array | None
    coefficients: Array
    covariate_columns: tuple[int, ...] = static()
    predictor_columns: tuple[int, ...] = static()
    metric: Metric | None = None

    @property
    def root_weights(self) -> Array:
        """√weights, as a column."""
        return power(self.weights, 0.5)[:, None]

    @property
    def n_covariates(self) -> Array:
        """The number of independent covariates, the constant aside."""
        # Each column of a basis has length 1, or 0 if aliased, so the squares add up to the rank.
        return namespace(self.weights).round(sum_squares(self.covariate_basis)) - 1

    @property
    def rank(self) -> Array:
        """The number of independent predictors."""
        count = 0.0 if self.basis is None else sum_squares(self.basis)
        return namespace(self.weights).round(propagate_nan(count, self.weights[0]))

    @property
    def residual_df(self) -> Array:
        """The degrees of freedom that the covariates and the predictors leave."""
        n_nonempty = namespace(self.weights).sum(indicator(self.weights))
        return n_nonempty - 1 - self.n_covariates - self.rank

    def unweighted(self, vectors: Array) -> Array:
        """Divide rows by √weight, which turns orthonormal vectors into standardised scores."""
        if self.metric is not None:
            return self.metric.inverse @ vectors
        return vectors * power(self.weights, -0.5)[:, None]

    def weighted(self, vectors: Array) -> Array:
        """Multiply rows by √weight."""
        if self.metric is not None:
            return self.metric.root @ vectors
        return self.root_weights * vectors

    def new_bases(self, variables: Array) -> tuple[Array, Array]:
        """Return the rows of both bases, not times √weight, for new raw values (m, variables)."""
        columns = self.covariate_columns + self.predictor_columns
        design = take_columns(self.scale.apply(variables), columns)
        bases = self.coefficients[0, :] + design @ self.coefficients[1:, :]
        first_predictor = self.covariate_basis.shape[1]
        return bases[:, :first_predictor], bases[:, first_predictor:]

    def among(self, weights: Array, rows: Array) -> "Side":
        """Return the same constraints on some of the rows, with new weights."""
        variables = backend_of(rows).take_rows(self.variables, rows)
        return constrain(weights, variables, self.covariate_columns, self.predictor_columns)

    def partial_variables(self) -> Array:
        """Return the variables times √weight, with the covariates removed, at length 1."""
        residuals = remove(self.root_weights * self.variables, self.covariate_basis)
        floor = epsilon(residuals) ** 0.9  # the square of the tolerance in `orthonormalise`
        return residuals * power(sum_squares(residuals, 0), -0.5, floor=floor)


@compiled
def constrain(
    weights: Array,
    variables: Array | None = None,
    covariate_columns: tuple[int, ...] = (),
    predictor_columns: tuple[int, ...] = (),
) -> Side:
    """Build one side of a table from weights (n,) that sum to 1, and variables (n, variables)."""
    xp = namespace(weights)
    root_weights = power(weights, 0.5)[:, None]
    if variables is None:
        variables = root_weights[:, :0]  # n rows, and no columns
    standardised, scale = standardise(variables, weights)

    # In the order constant, covariates, predictors, Gram-Schmidt partials out the covariates.
    model = take_columns(standardised, covariate_columns + predictor_columns)
    design = xp.concat([root_weights, root_weights * model], axis=1)
    bases = orthonormalise(design)
    first_predictor = 1 + len(covariate_columns)
    return Side(
        weights=weights,
        variables=standardised,
        scale=scale,
        covariate_basis=bases[:, :first_predictor],
        basis=bases[:, first_predictor:] if predictor_columns else None,
        coefficients=basis_coefficients(bases, design),
        covariate_columns=covariate_columns,
        predictor_columns=predictor_columns,
    )
