"""Ridge regression in place of the projections of a CCA or a dc-CA, and the folds that tune it."""

from ordination_xp.core.arrays import (
    identity,
    negligible,
    positions,
    power,
    sum_squares,
    take_columns,
)
from ordination_xp.core.decomposition import Axes, decompose, orient_and_trim
from ordination_xp.core.projection import Side, basis_coefficients, orthonormalise, remove
from ordination_xp.core.table import Table, stacked_product
from ordination_xp_backends import Array, Record, backend_of, compiled, is_traced, like, namespace

#: The penalties that tuning tries on each side, and the number of folds in which it tries them.
PATH = (0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)
FOLDS = 5


class Penalised(Record):
    """One side's predictors X, with their ridge penalty λ.

    Attributes
    ----------
    columns : (n, p)
        X: the standardised predictors times √weight, free of the covariates, times `scales`.
    scales : (p,)
        1 for a numeric variable. A factor has a column for every level, of scale √(1 - its share),
        so that no level is the reference and a large penalty tends to RLQ.
    root_weights : (n,)
    penalty : scalar
    """

    columns: Array
    scales: Array
    root_weights: Array
    penalty: Array

    @staticmethod
    def of(side: Side, scales: Array, penalty: Array) -> "Penalised":
        """Take the predictors of a side, remove its covariates from them, and scale them."""
        weighted = side.root_weights * take_columns(side.variables, side.predictor_columns)
        return Penalised(
            remove(weighted, side.covariate_basis) * scales,
            scales,
            side.root_weights[:, 0],
            penalty,
        )

    def basis(self) -> tuple[Array, Array]:
        """Return the basis X C (n, p) and C (p, p), where Cᵀ (Xᵀ X + λ I) C = (1 + λ) I."""
        n, size = self.columns.shape
        # Ridge regression is least squares with the rows √λ I appended to X. Dividing by √(1 + λ)
        # keeps the columns at length 1 or less, as `orthonormalise` requires.
        scale = (1 + self.penalty) ** -0.5
        eye = identity(size, self.columns)
        stacked = namespace(eye).concat([self.columns, eye * power(self.penalty, 0.5)]) * scale
        basis = orthonormalise(stacked)
        coefficients = basis_coefficients(basis, stacked)
        basis = basis[:n, :] / scale
        if is_traced(self.penalty):
            shrinkage = self._shrinkage_at_zero(basis, coefficients * scale)
            return basis @ shrinkage, coefficients @ shrinkage
        return basis, coefficients

    def _shrinkage_at_zero(self, basis: Array, coefficients: Array) -> Array:
        """Return an identity matrix that carries the derivatives with respect to λ at λ = 0.

        Those cannot pass through √λ. A penalty λ shrinks the least-squares basis X C by the factor
        (I + λ Cᵀ C)^(-½), and this is its series up to λ². Where predictors are aliased, as a
        factor's levels always are, C must be the shortest solution: the one in the row space of X.
        """
        xp = namespace(basis)
        size = coefficients.shape[0]
        row_space = orthonormalise(self.columns.mT @ basis / size)
        shortest = row_space.mT @ coefficients
        step = xp.where(self.penalty == 0, self.penalty, 0.0) * (shortest.mT @ shortest)
        return identity(size, basis) - step / 2 + 3 / 8 * step @ step

    def hat_matrix_root(self) -> Array:
        """Return F (n, p), where F Fᵀ = X (Xᵀ X + λ I)⁻¹ Xᵀ is the hat matrix of the ridge."""
        return self.basis()[0] * (1 + self.penalty) ** -0.5

    def in_folds(self, training: Array) -> tuple[Array, Array, Array]:
        """Rotate the predictors to each fold's principal axes, which serve for every penalty.

        `training` (folds, 1, n) is 1 for a training row and 0 for one that is left out.

        Returns
        -------
        variances : (folds, p)
            The eigenvalues of the covariance matrix of the training rows.
        training_scores : (folds, p, n)
            The training rows on those axes, centred and divided by their total weight.
        all_scores : (folds, p, n)
            All rows on those axes.
        """
        roots = training * self.root_weights
        total_weight = sum_squares(roots, -1)[..., None]
        rows = self.columns.mT
        centred = training * rows - stacked_product(roots, self.columns).mT * roots / total_weight
        variances, directions = backend_of(rows).eigh(centred @ centred.mT / total_weight)
        return variances, directions.mT @ centred / total_weight, directions.mT @ rows


def inverse(variances: Array, penalty: Array, exponent: float = -1) -> Array:
    """Return a power of the penalised variances; 0 for a direction that does not vary."""
    return power(variances + penalty, exponent, floor=negligible(variances) ** 0.75)


def penalised_axes(
    table: Table, rows: Penalised, columns: Penalised | None
) -> tuple[Axes, Array, list[Array]]:
    """Decompose a table under ridge constraints on its rows, and optionally on its columns.

    Returns
    -------
    axes : Axes
        The axes of the fitted table. They have length 1, and are not quite orthogonal.
    values : (axes,)
        The penalised singular values, which the axes maximise.
    weights : list of (p, axes)
        For each penalised side, the coefficients of its standardised predictors.
    """
    sides = [side for side in (rows, columns) if side is not None]
    bases, coefficients = zip(*(side.basis() for side in sides), strict=True)
    cross = table.premultiply(bases[0].mT)
    if columns is not None:
        cross = cross @ bases[1]
    reduced = decompose(Table.of(cross))

    # Take the vectors from the coordinates of each basis back to the rows or columns of the table.
    # A ridge basis is not orthonormal, so they must be rescaled to length 1.
    vectors = [reduced.rows, reduced.columns]
    penalised_values = fitted_values = reduced.values
    weights = []
    for i, side in enumerate(sides):
        lengths = power(sum_squares(bases[i] @ vectors[i], 0), 0.5)
        rotation = vectors[i] * power(lengths, -1)
        vectors[i] = bases[i] @ rotation
        weights.append(side.scales[:, None] * (coefficients[i] @ rotation))
        penalised_values = penalised_values * (1 + side.penalty) ** -0.5
        fitted_values = fitted_values * lengths / (1 + side.penalty)

    # What `orient_and_trim` does to each axis: 1 if it is kept, -1 if reversed, 0 if dropped.
    xp = namespace(fitted_values)
    oriented = orient_and_trim(vectors[0], reduced.values, vectors[1], table.rounding_scale())
    signs = xp.round(xp.vecdot(oriented.rows.mT, vectors[0].mT))
    is_kept = signs**2
    return (
        Axes(vectors[0] * signs, fitted_values * is_kept, vectors[1] * signs),
        penalised_values * is_kept,
        [side_weights * signs for side_weights in weights],
    )


def spanned_by(side: Side, axes: Array, weights: Array) -> Side:
    """Return the side with a basis that spans some ridge axes, so that it can score new rows.

    `axes` is (n, axes), and `weights` (p, axes) are their coefficients on the predictors.
    """
    xp = namespace(axes)
    basis = orthonormalise(axes)
    first_predictor = side.covariate_basis.shape[1]
    of_predictors = weights @ basis_coefficients(basis, axes)
    of_covariates = side.coefficients[:first_predictor, :first_predictor]

    # The coefficients are block triangular. The upper right block removes the covariates' share
    # from the predictors.
    weighted = side.root_weights * take_columns(side.variables, side.predictor_columns)
    adjustment = -of_covariates @ (side.covariate_basis.mT @ weighted) @ of_predictors
    zeros = xp.zeros((of_predictors.shape[0], first_predictor), **like(of_predictors))
    top = xp.concat([of_covariates, adjustment], axis=1)
    bottom = xp.concat([zeros, of_predictors], axis=1)
    return side.replace(basis=basis, coefficients=xp.concat([top, bottom]))


@compiled
def gains(table: Table, rows: Penalised, columns: Penalised | None) -> Array:
    """Return the cross-validated inertia that all axes predict, for each pair of penalties.

    The result is (row penalties, column penalties) along `PATH`, with one column if only the rows
    are penalised. For left-out data Y and their prediction Ŷ, the gain is
    ‖Y‖² - ‖Y - Ŷ‖² = 2 ⟨Y, Ŷ⟩ - ‖Ŷ‖². Both terms come from small matrices, and Ŷ is never formed.
    """
    xp = namespace(rows.columns)
    penalties = xp.asarray(PATH, **like(rows.columns))[:, None, None]
    variances, trained, left_out = _split_into_folds(rows)
    # On the principal axes, the ridge coefficients are covariances / (variance + λ).
    covariances = table.premultiply(trained)
    observed = table.premultiply(left_out)
    row_factors = inverse(variances, penalties)  # (penalties, folds, p)
    row_gram = left_out @ left_out.mT
    if columns is None:
        products = row_gram * (covariances @ covariances.mT)
        squares = xp.vecdot(row_factors, (products @ row_factors[..., None])[..., 0])
        agreement = xp.vecdot(row_factors, xp.vecdot(covariances, observed))
        return xp.sum(2 * agreement - squares, axis=1)[:, None]

    # Each fold of sites meets each fold of species: (site folds, species folds, p, q).
    variances, trained, left_out = _split_into_folds(columns)
    covariances = covariances[:, None, ...] @ trained.mT
    observed = observed[:, None, ...] @ left_out.mT
    column_factors = inverse(variances, penalties)[:, None, :, None, :]

    def gains_at_row_penalty(factors: Array) -> Array:
        coefficients = factors[:, None, :, None] * covariances * column_factors
        predicted = row_gram[:, None, ...] @ coefficients @ (left_out @ left_out.mT)
        return xp.sum(coefficients * (2 * observed - predicted), axis=(1, 2, 3, 4))

    return backend_of(penalties).map(gains_at_row_penalty, row_factors)


def _split_into_folds(side: Penalised) -> tuple[Array, Array, Array]:
    """Return each fold's variances, and the scores of its training rows and its left-out rows."""
    training = _training(side.columns)
    variances, training_scores, all_scores = side.in_folds(training)
    return variances, training_scores, all_scores * (1 - training)


def _training(columns: Array) -> Array:
    """Assign the rows to folds; return (folds, 1, n), with 1 for each fold's training rows."""
    xp = namespace(columns)
    n = columns.shape[0]
    count = min(FOLDS, n)
    # Multiplying modulo a prime shuffles the rows without a seed, and within 32-bit integers.
    folds = xp.argsort((positions(n, columns) % 4093) * 1619 % 4093) % count
    return xp.astype(folds != positions(count, columns)[:, None, None], columns.dtype)
