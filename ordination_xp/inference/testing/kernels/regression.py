"""Residualised predictor permutation (ter Braak & te Beest 2022), for a batch of permutations.

With W the permuted, reweighted predictors, Z the covariates and M the response, the fit is the
whitened cross-product L⁻¹ Wᵀ M, where L Lᵀ = Wᵀ W - Wᵀ Z Zᵀ W. Every statistic is a function of it.
"""

from ordination_xp.core.arrays import contiguous, identity, negligible, ones, sum_squares
from ordination_xp.core.batched import largest_eigenvalues, whiten
from ordination_xp.core.table import stacked_product
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.kernels.factor_levels import FactorLevels
from ordination_xp.inference.testing.kernels.responses import THINNEST_PRODUCT, Columns, HalfGram
from ordination_xp.permutations.generators import signs_of
from ordination_xp_backends import Array, Record, backend_of, namespace, static

#: A rough result is none if so small a share of a predictor is left by those before it.
_ROUGH_PIVOT = 0.02


class Regression(Record):
    """A relation, arranged so that large products serve all permutations of a batch.

    Attributes
    ----------
    predictors : (n, p), not weighted.
    weights : (n,), or None for co-inertia, whose cross-products are not whitened.
    moments : (n, p + p (p + 1) / 2), the predictors and their pairwise products, so that one
        product with the weights gives their sums and their Gram matrix. None if it is too large.
    coupling : (p, p), 1 for the predictors that are regressed on together; None means all.
    """

    predictors: Array
    weights: Array | None
    moments: Array | None
    moment_of_cell: Array
    coupling: Array | None

    def numbers_per_item(self) -> int:
        """Return how many numbers one permutation needs at a time."""
        n, size = self.predictors.shape
        return int(n + 6 * size * size + (n * size if self.moments is None else 0))

    def gram(
        self, orders: Array, overlap: Array, sums_and_gram: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return L Lᵀ from Wᵀ Z without the constant, and the pivots that count as 0."""
        sums, gram = sums_and_gram or self.sums_and_gram(orders)
        floor = negligible(gram) * namespace(gram).linalg.diagonal(gram)
        gram = gram - sums[:, :, None] * sums[:, None, :]
        gram = gram - stacked_product(overlap, overlap.mT) if overlap.shape[2] else gram
        return gram if self.coupling is None else gram * self.coupling, floor

    def sums_and_gram(self, orders: Array) -> tuple[Array, Array]:
        """Return Wᵀ √w and Wᵀ W."""
        xp, size = namespace(orders), self.predictors.shape[1]
        weights = backend_of(orders).take_rows(self.weights, orders)
        if self.moments is None:
            weighted = self.predictors.mT * weights[:, None, :]
            return weights @ self.predictors, stacked_product(weighted, self.predictors)
        # Transposed, the batch is already the last axis in memory, as `whiten` wants it.
        moments = self.moments.mT @ weights.mT
        cells = xp.reshape(xp.take(moments, self.moment_of_cell, axis=0), (size, size, -1))
        return moments[:size, :].mT, xp.moveaxis(cells, -1, 0)


class MovingResponse(Regression):
    """For a narrow response, as in dc-CA: its rows move, and the predictors stand still.

    `rows` are √w times the covariates after the constant, and the response free of them all.
    """

    rows: Array
    n_covariates: int = static()

    def crosses(self, orders: Array) -> tuple[Array, Array]:
        """Return Wᵀ Z without the constant, and Wᵀ M."""
        cross = backend_of(orders).gathered_product(self.predictors, self.rows, orders)
        return cross[:, :, : self.n_covariates], cross[:, :, self.n_covariates :]

    def numbers_per_item(self) -> int:
        (n, columns), size = self.rows.shape, self.predictors.shape[1]
        gathered = n * columns * (not backend_of(self.rows).gathers_in_cache)
        return int(super().numbers_per_item() + gathered + 4 * size * columns)


class MovingPredictors(Regression):
    """For a wide response, as in CCA: the predictors move, and are stacked for the product.

    Attributes
    ----------
    response : √w times M.
    fixed : (n, 2 z), √w times the covariates Z after the constant, and √w times M Mᵀ Z.
    inner : (z, z), Zᵀ M Mᵀ Z.
    basis : (n, 1 + z), the constant and the covariates, not weighted. Only a test of each column
        has it, and that has no M Mᵀ Z.
    """

    response: Columns | HalfGram
    fixed: Array
    inner: Array
    basis: Array | None

    def moved(self, orders: Array) -> Array:
        """Return the predictors (n, batch, p) in their new rows."""
        backend = backend_of(orders)
        return backend.stack_orders(self.predictors, backend.invert(orders))

    def _with_fixed(self, moved: Array) -> Array:
        xp, (n, batch, size) = namespace(moved), moved.shape
        if not self.fixed.shape[1]:
            return xp.moveaxis(moved[:0, ...], 0, -1)
        return xp.reshape(xp.reshape(moved, (n, -1)).mT @ self.fixed, (batch, size, -1))

    def products(self, orders: Array) -> tuple[Array, Array, Array]:
        """Return Wᵀ Z, Wᵀ M Mᵀ Z and Wᵀ M Mᵀ W."""
        moved, count = self.moved(orders), self.inner.shape[0]
        both = self._with_fixed(moved)
        return both[:, :, :count], both[:, :, count:], self.response.squares(moved)

    def orthonormal(self, orders: Array) -> Array:
        """Return the moved predictors (batch, n, p), free of the covariates and whitened."""
        xp, moved = namespace(orders), self.moved(orders)
        overlap, (sums, gram) = self._with_fixed(moved), self.sums_and_gram(orders)
        eye = identity(gram.shape[1], gram) * ones((gram.shape[0], 1, 1), gram)
        gram, floor = self.gram(orders, overlap, (sums, gram))
        known = xp.reshape(
            xp.concat([sums[:, :, None], overlap], axis=2), (-1, 1 + overlap.shape[2])
        )
        free = moved - xp.reshape(self.basis @ known.mT, moved.shape)
        return xp.moveaxis(free, 0, 1) @ contiguous(whiten(gram, eye, floor).mT)

    def numbers_per_item(self) -> int:
        n, size = self.predictors.shape
        copies = 1 if self.basis is None else 4
        return int(super().numbers_per_item() + size * (copies * n + self.response.width()))


def residual_squares(squares: Array, overlap: Array, images: Array, inner: Array) -> Array:
    """Return Wᵀ M Mᵀ W once Z is removed from W, from it, Wᵀ Z, Wᵀ M Mᵀ Z and Zᵀ M Mᵀ Z."""
    if not overlap.shape[2]:
        return squares
    half = stacked_product(images - stacked_product(overlap, inner / 2), overlap.mT)
    return squares - half - half.mT


class SubjectDraws(Record):
    """What is drawn under repeated measures: values that move among the subjects, signs, or both.

    With both, each subject's means of the predictors move, and the sign goes to what is left.

    Attributes
    ----------
    subjects : (n,), each row's subject.
    values : (subjects, a), what moves.
    columns : (n, c), not weighted; where nothing flips, each is multiplied by each value.
    """

    subjects: Array
    moves: bool = static()
    flips: bool = static()
    values: Array | None = None
    columns: Array | None = None


class RebuiltPredictors(MovingPredictors):
    """For repeated measures: rows and weights stay, and the predictors are built for each draw."""

    subject_draws: SubjectDraws

    def moved(self, orders: Array) -> Array:
        xp, take, subject_draws = (
            namespace(orders),
            backend_of(orders).take_rows,
            self.subject_draws,
        )
        values: Array = 0.0
        if subject_draws.values is not None:
            values = take(
                subject_draws.values, take((orders % orders.shape[1]).mT, subject_draws.subjects)
            )
        if subject_draws.columns is None:
            signs = take(signs_of(orders, self.predictors).mT, subject_draws.subjects)
            return values + signs[:, :, None] * self.predictors[:, None, :]
        products = xp.expand_dims(values, axis=-1) * subject_draws.columns[:, None, None, :]
        return xp.reshape(products, (*products.shape[:2], -1))

    def sums_and_gram(self, orders: Array) -> tuple[Array, Array]:
        moved = contiguous(namespace(orders).moveaxis(self.moved(orders), 0, -1))
        weighted = moved * self.weights
        return namespace(moved).sum(weighted, axis=-1), weighted @ moved.mT

    def numbers_per_item(self) -> int:
        return super().numbers_per_item() + 2 * self.predictors.shape[0] * self.predictors.shape[1]


class Statistics(Kernel):
    """The statistics of one or more regressions under the same permutations.

    `measure` is "total" (the fitted inertia), "first" (its first eigenvalue), "columns" (that of
    each column of the response) or "cells" (that of each column on each predictor).
    """

    regressions: tuple[Regression | FactorLevels, ...]
    measure: str = static()
    #: In single precision, a draw whose predictors are nearly collinear gets NaN.
    is_single_precision: bool = static(default=False)

    def __call__(self, items: Array, iterations: Array) -> Array:
        columns = [self._measure(regression, items) for regression in self.regressions]
        return namespace(items).concat(columns, axis=1) if len(columns) > 1 else columns[0]

    def _measure(self, regression: Regression | FactorLevels, orders: Array) -> Array:
        if isinstance(regression, FactorLevels):
            return regression.total(orders)
        if isinstance(regression, MovingResponse):
            return self._of_fit(self._whiten(regression, orders, *regression.crosses(orders)))
        assert isinstance(regression, MovingPredictors)
        if isinstance(regression.response, Columns) and regression.basis is not None:
            moved = regression.orthonormal(orders)
            return regression.response.by_column(moved, by_predictor=self.measure == "cells")
        # For a wide response, it is cheaper to square first and whiten afterwards.
        xp, (overlap, images, squares) = namespace(orders), regression.products(orders)
        squares, (batch, size, _) = (
            residual_squares(squares, overlap, images, regression.inner),
            squares.shape,
        )
        eye = identity(size, squares) * ones((batch, 1, 1), squares)
        whitener = contiguous(self._whiten(regression, orders, overlap, eye))
        half = whitener @ squares
        if self.measure == "first":
            return self._first_eigenvalue(half @ whitener.mT)
        flat = batch, size * size
        return xp.vecdot(xp.reshape(half, flat), xp.reshape(whitener, flat))[:, None]

    def _whiten(
        self, regression: Regression, orders: Array, overlap: Array, values: Array
    ) -> Array:
        if regression.weights is None:
            return values
        xp, (gram, floor) = namespace(values), regression.gram(orders, overlap)
        if not self.is_single_precision:
            return whiten(gram, values, floor)
        values = whiten(gram, values, floor * (_ROUGH_PIVOT / negligible(gram)))
        is_whole = xp.all(xp.any(values != 0, axis=2), axis=1, keepdims=True)
        return values * xp.where(is_whole, xp.ones_like(floor[:, :1]), xp.nan)[:, :, None]

    def _first_eigenvalue(self, matrices: Array) -> Array:
        if not self.is_single_precision:
            return largest_eigenvalues(matrices)[:, None]
        # LAPACK refuses a whole batch for one NaN, so an unsettled draw goes through it as zeros.
        xp = namespace(matrices)
        is_settled = xp.all(xp.isfinite(matrices), axis=(1, 2))
        values = largest_eigenvalues(xp.where(is_settled[:, None, None], matrices, 0.0))
        return xp.where(is_settled, values, xp.nan)[:, None]

    def _of_fit(self, fit: Array) -> Array:
        xp, (batch, size, columns) = namespace(fit), fit.shape
        if self.measure == "first":
            fit = contiguous(fit)
            return self._first_eigenvalue(fit @ fit.mT if size <= columns else fit.mT @ fit)
        if self.measure == "total":
            return sum_squares(fit, (1, 2))[:, None]
        return sum_squares(fit, 1) if self.measure == "columns" else xp.reshape(fit**2, (batch, -1))

    @property
    def smallest_batch(self) -> int:
        sizes = [
            one.predictors.shape[1] for one in self.regressions if isinstance(one, MovingPredictors)
        ]
        return max(32, THINNEST_PRODUCT // min(sizes, default=THINNEST_PRODUCT))

    def numbers_per_item(self) -> int:
        return max(regression.numbers_per_item() for regression in self.regressions)


class SideBySide(Kernel):
    """The statistics of several kernels, for the same draws."""

    kernels: tuple[Kernel, ...]

    @property
    def is_iterative(self) -> bool:
        return any(kernel.is_iterative for kernel in self.kernels)

    def __call__(self, items: Array, iterations: Array) -> Array:
        return namespace(items).concat(
            [kernel(items, iterations) for kernel in self.kernels], axis=1
        )

    def numbers_per_item(self) -> int:
        return max(kernel.numbers_per_item() for kernel in self.kernels)
