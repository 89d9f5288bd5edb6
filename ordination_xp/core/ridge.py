"""Ridge regression in place of the projections of a CCA or a dc-CA, and the folds that tune it."""

from ordination_xp.core.arrays import (
    identity,
    negligible,
    positions,
    power,
    sum_squares,
    take_columns,
)
from ordination_xp.core.decomposition import Axes, decompose, tidy
from ordination_xp.core.projection import Side, orthonormalise, remove
from ordination_xp.core.table import Table, stacked_product
from ordination_xp_backends import Array, Record, backend_of, compiled, like, namespace

#: The penalties that tuning tries on each side, and its folds.
PATH = (0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)
FOLDS = 5


class Penalised(Record):
    """One side's predictors X: times √weight, free of the covariates, and scaled by `scales`.

    A number has scale 1. A factor has a column for every level, of scale √(1 - its share), so that
    no level is the reference and a large penalty tends to RLQ.
    """

    columns: Array
    scales: Array
    root_weights: Array
    penalty: Array

    @staticmethod
    def of(side: Side, scales: Array, penalty: Array) -> "Penalised":
        """Take the predictors of a side."""
        weighted = side.root_weights * take_columns(side.variables, side.predictor_columns)
        return Penalised(
            remove(weighted, side.covariate_basis) * scales,
            scales,
            side.root_weights[:, 0],
            penalty,
        )

    def basis(self) -> tuple[Array, Array]:
        """Return B = X C and C, where Cᵀ (Xᵀ X + λ I) C = (1 + λ) I."""
        (n, size), shrink = self.columns.shape, (1 + self.penalty) ** -0.5
        eye = identity(size, self.columns)
        stacked = namespace(eye).concat([self.columns, eye * power(self.penalty, 0.5)]) * shrink
        basis = orthonormalise(stacked)
        return basis[:n, :] / shrink, _undoing(basis, stacked)

    def half_hat(self) -> Array:
        """Return F, where F Fᵀ takes a response to its ridge fit."""
        return self.basis()[0] * (1 + self.penalty) ** -0.5

    def in_folds(self, training: Array) -> tuple[Array, Array, Array]:
        """Decompose each fold's covariances once, for all penalties; `training` is (folds, 1, n).

        Return the variances, and along their directions the training rows, centred, and all rows.
        """
        roots = training * self.root_weights
        share, rows = sum_squares(roots, -1)[..., None], self.columns.mT
        centred = training * rows - stacked_product(roots, self.columns).mT * roots / share
        variances, directions = backend_of(rows).eigh(centred @ centred.mT / share)
        return variances, directions.mT @ centred / share, directions.mT @ rows


def _undoing(basis: Array, columns: Array) -> Array:
    """Return the coefficients that take columns to their Gram-Schmidt basis; 0 where aliased."""
    xp = namespace(basis)
    kept = xp.round(sum_squares(basis, 0))
    eye = identity(basis.shape[1], basis)
    return xp.linalg.inv(xp.triu(basis.mT @ columns) * kept + eye * (1 - kept)) * kept


def inverse(variances: Array, penalty: Array, exponent: float = -1) -> Array:
    """Return a power of the penalised variances; 0 for a direction that does not vary."""
    return power(variances + penalty, exponent, floor=negligible(variances) ** 0.75)


def penalised_axes(
    table: Table, rows: Penalised, columns: Penalised | None
) -> tuple[Axes, Array, list[Array]]:
    """Return the axes of the fitted table, the penalised singular values, and the coefficients.

    The axes have length 1, and are not quite orthogonal.
    """
    sides = [side for side in (rows, columns) if side is not None]
    bases = [side.basis() for side in sides]
    cross = table.premultiply(bases[0][0].mT)
    small = decompose(Table.of(cross if columns is None else cross @ bases[1][0]))
    values, size, vectors, weights = small.values, small.values, [small.rows, small.columns], []
    for i, (side, (basis, undoing)) in enumerate(zip(sides, bases, strict=True)):
        lengths = power(sum_squares(basis @ vectors[i], 0), 0.5)
        unit = vectors[i] * power(lengths, -1)
        vectors[i] = basis @ unit
        weights.append(side.scales[:, None] * (undoing @ unit))
        values, size = values * (1 + side.penalty) ** -0.5, size * lengths / (1 + side.penalty)
    signs = namespace(size).vecdot(
        tidy(vectors[0], small.values, vectors[1], table.rounding_scale()).rows.mT, vectors[0].mT
    )
    signs = namespace(size).round(signs)
    return (
        Axes(vectors[0] * signs, size * signs**2, vectors[1] * signs),
        values * signs**2,
        [one * signs for one in weights],
    )


def spanned_by(side: Side, axes: Array, weights: Array) -> Side:
    """Return a side whose basis is that of some axes, so that it scores new rows as they do."""
    xp, known = namespace(axes), side.covariate_basis.shape[1]
    basis = orthonormalise(axes)
    own, first = weights @ _undoing(basis, axes), side.coefficients[:known, :known]
    weighted = side.root_weights * take_columns(side.variables, side.predictor_columns)
    top = xp.concat([first, -first @ (side.covariate_basis.mT @ weighted) @ own], axis=1)
    bottom = xp.concat([xp.zeros((own.shape[0], known), **like(own)), own], axis=1)
    return side.replace(basis=basis, coefficients=xp.concat([top, bottom]))


@compiled
def gains(table: Table, rows: Penalised, columns: Penalised | None) -> Array:
    """Return the inertia that all axes predict in folds left out, for each pair of penalties."""
    xp, path = namespace(rows.columns), namespace(rows.columns).asarray(PATH, **like(rows.columns))
    training = _training(rows.columns)
    variances, trained, everyone = rows.in_folds(training)
    left_out = everyone * (1 - training)
    cross, truth = table.premultiply(trained), table.premultiply(left_out)
    shrunk, spread = inverse(variances, path[:, None, None]), left_out @ left_out.mT
    if columns is None:
        squares = xp.vecdot(shrunk, (spread * (cross @ cross.mT) @ shrunk[..., None])[..., 0])
        return xp.sum(2 * xp.vecdot(shrunk, xp.vecdot(cross, truth)) - squares, axis=1)[:, None]

    # Each fold of sites meets each fold of species.
    training = _training(columns.columns)
    variances, trained, everyone = columns.in_folds(training)
    left_out = everyone * (1 - training)
    cross, truth = cross[:, None, ...] @ trained.mT, truth[:, None, ...] @ left_out.mT
    other = inverse(variances, path[:, None, None])[:, None, :, None, :]

    def gain(own: Array) -> Array:
        fitted = own[:, None, :, None] * cross * other
        overlap = spread[:, None, ...] @ fitted @ (left_out @ left_out.mT)
        return xp.sum(fitted * (2 * truth - overlap), axis=(1, 2, 3, 4))

    return backend_of(path).map(gain, shrunk)


def _training(columns: Array) -> Array:
    """Deal the rows into folds, in an order that is fixed and has no pattern."""
    xp, n = namespace(columns), columns.shape[0]
    count = min(FOLDS, n)
    folds = xp.argsort((positions(n, columns) % 4093) * 1619 % 4093) % count
    return xp.astype(folds != positions(count, columns)[:, None, None], columns.dtype)
