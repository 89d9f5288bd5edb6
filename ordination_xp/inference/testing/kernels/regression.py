"""Residualised predictor permutation (ter Braak & te Beest 2022), for a batch of permutations.

The notation, here and in the neighbouring modules, is for n sites with weights w that sum to 1:

- M (n, columns) is the response, weighted so that its sum of squares is its inertia.
- Z (n, q) is an orthonormal basis of the weighted covariates. The constant, √w, is kept apart.
- W (n, p) is √w times the predictors of `reference.permuted`.

`reference.fitted_values` projects M on R, which is W with √w and Z removed. That takes an n × n
matrix for each permutation. But if L Lᵀ = Rᵀ R, then R L⁻ᵀ is an orthonormal basis of that
projection, so the small *whitened* cross-product L⁻¹ Rᵀ M has the same singular values, and the
same sum of squares in each column, as the fitted values. R itself need not be formed, because

    Rᵀ R = Wᵀ W - (Wᵀ √w)(Wᵀ √w)ᵀ - (Wᵀ Z)(Wᵀ Z)ᵀ,

and Rᵀ M = Wᵀ M once the covariates are removed from M. Wᵀ Z is called the *overlap*, and a product
with M Mᵀ an *image*.

A batch of permutations comes as `orders` (batch, n): the predictors' row i meets the response's
row `order[i]`. That is the inverse of the `permutation` in `testing.reference`.
"""

from ordination_xp.core.arrays import contiguous, identity, negligible, ones, sum_squares
from ordination_xp.core.batched import largest_eigenvalues, whiten
from ordination_xp.core.table import stacked_product
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.kernels.factor_levels import FactorLevels, GroupSums
from ordination_xp.inference.testing.kernels.responses import THINNEST_PRODUCT, Columns, HalfGram
from ordination_xp.permutations.generators import signs_of
from ordination_xp_backends import Array, Record, backend_of, namespace, static

#: In single precision, a draw gets NaN if a Cholesky pivot is below this share of its diagonal.
_LEAST_SINGLE_PRECISION_PIVOT = 0.02
#: A draw that holds no more numbers than this takes a few microseconds.
_MOST_NUMBERS_OF_A_SMALL_DRAW = 4096


def identities(batch: int, size: int, template: Array) -> Array:
    """Return a stack (batch, size, size) of identity matrices. Whitening it gives L⁻¹ itself."""
    return identity(size, template) * ones((batch, 1, 1), template)


class Regression(Record):
    """The predictors of a relation, arranged to give Rᵀ R for a whole batch of permutations.

    Wᵀ √w and Wᵀ W are weighted sums of the predictors and of their pairwise products. A permutation
    changes only which weight each row of the predictors gets, so one matrix product of the
    reordered weights with those fixed columns serves the batch.

    Attributes
    ----------
    predictors : (n, p), not weighted.
    weights : (n,), or None for co-inertia, whose cross-products are not whitened.
    moments : (n, p + p (p + 1) / 2), the predictors and their pairwise products. None if that
        would be too large.
    moment_of_cell : (p²,), the column of `moments` for each cell of Wᵀ W.
    coupling : (p, p), 1 for two predictors that are in the same regression and 0 otherwise, plus
        any ridge penalty on the diagonal. None if all are in one regression.
    """

    predictors: Array
    weights: Array | None
    moments: Array | None
    moment_of_cell: Array
    coupling: Array | None

    def numbers_per_item(self) -> int:
        """Return roughly how many numbers one permutation holds in memory at a time."""
        n, size = self.predictors.shape
        count = n + 6 * size * size  # the weights, and the small matrices of the whitening
        if self.moments is None:
            count += n * size  # the weighted predictors
        return int(count)

    def gram(
        self, orders: Array, overlap: Array, sums_and_gram: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return Rᵀ R (batch, p, p), and the size (batch, p) below which a pivot counts as 0.

        `overlap` is Wᵀ Z (batch, p, q). Give `sums_and_gram` if it has been computed already.
        """
        sums, gram = sums_and_gram or self.sums_and_gram(orders)
        # A permuted predictor can fall inside the covariates. It then explains nothing, and what
        # is left of its sum of squares is rounding error.
        floor = negligible(gram) * namespace(gram).linalg.diagonal(gram)
        gram = gram - sums[:, :, None] * sums[:, None, :]
        if overlap.shape[2]:
            gram = gram - stacked_product(overlap, overlap.mT)
        if self.coupling is not None:
            gram = gram * self.coupling
        return gram, floor

    def sums_and_gram(self, orders: Array) -> tuple[Array, Array]:
        """Return Wᵀ √w (batch, p) and Wᵀ W (batch, p, p)."""
        xp = namespace(orders)
        size = self.predictors.shape[1]
        weights = backend_of(orders).take_rows(self.weights, orders)
        if self.moments is None:
            weighted = self.predictors.mT * weights[:, None, :]
            return weights @ self.predictors, stacked_product(weighted, self.predictors)
        # Transposed, the batch is already the last axis in memory, as `whiten` wants it.
        moments = self.moments.mT @ weights.mT
        cells = xp.reshape(xp.take(moments, self.moment_of_cell, axis=0), (size, size, -1))
        return moments[:size, :].mT, xp.moveaxis(cells, -1, 0)


class MovingResponse(Regression):
    """A regression with a narrow response, as in dc-CA, whose rows move in place of the predictors.

    It gives the statistics of `reference.fitted_values` under `reference.permuted`. Wᵀ M is a sum
    over the sites, so it is the same if the response, covariates and weights move the inverse way.

    Attributes
    ----------
    rows : (n, q + columns), √w times Z, beside √w times M with all covariates removed.
    n_covariates : q.
    """

    rows: Array
    n_covariates: int = static()

    def cross_products(self, orders: Array) -> tuple[Array, Array]:
        """Return Wᵀ Z (batch, p, q) and Wᵀ M (batch, p, columns)."""
        cross = backend_of(orders).gathered_product(self.predictors, self.rows, orders)
        return cross[:, :, : self.n_covariates], cross[:, :, self.n_covariates :]

    def numbers_per_item(self) -> int:
        n, columns = self.rows.shape
        count = super().numbers_per_item() + 4 * self.predictors.shape[1] * columns
        if not backend_of(self.rows).gathers_in_cache:
            count += n * columns  # a reordered copy of the rows
        return int(count)


class MovingPredictors(Regression):
    """A regression with a wide response, as in CCA, whose predictors move.

    It gives the statistics of `reference.fitted_values` under `reference.permuted`. The predictors
    of all permutations are put side by side, so that one large product with M serves the batch.
    The fitted inertia and its eigenvalues depend on M only through M Mᵀ, so distances can stand in
    for it, which gives `reference.fitted_inertia_of_distances`.

    Attributes
    ----------
    response : √w times M, in the form whose products cost least.
    fixed : (n, 2 q), the columns that never move: √w times Z, beside √w times M Mᵀ Z.
    inner : (q, q), Zᵀ M Mᵀ Z.
    basis : (n, 1 + q), the constant and Z, not weighted. Only a test of each column of the response
        has it, and such a test has no M Mᵀ Z in `fixed`.
    """

    response: Columns | HalfGram
    fixed: Array
    inner: Array
    basis: Array | None

    def moved(self, orders: Array) -> Array:
        """Return the predictors (n, batch, p) in their new rows, not weighted."""
        backend = backend_of(orders)
        return backend.stack_orders(self.predictors, backend.invert(orders))

    def _times_fixed(self, moved: Array) -> Array:
        """Return the products (batch, p, fixed columns) of the moved predictors with `fixed`."""
        xp = namespace(moved)
        n, batch, size = moved.shape
        if not self.fixed.shape[1]:
            # An empty product could not be reshaped, so make the shape (batch, p, 0) directly.
            return xp.moveaxis(moved[:0, ...], 0, -1)
        return xp.reshape(xp.reshape(moved, (n, -1)).mT @ self.fixed, (batch, size, -1))

    def products(self, orders: Array) -> tuple[Array, Array, Array]:
        """Return Wᵀ Z (batch, p, q), Wᵀ M Mᵀ Z (batch, p, q) and Wᵀ M Mᵀ W (batch, p, p)."""
        moved = self.moved(orders)
        n_covariates = self.inner.shape[0]
        both = self._times_fixed(moved)
        return both[:, :, :n_covariates], both[:, :, n_covariates:], self.response.squares(moved)

    def orthonormal(self, orders: Array) -> Array:
        """Return R L⁻ᵀ / √w (batch, n, p): the moved predictors, residualised and whitened."""
        xp = namespace(orders)
        moved = self.moved(orders)
        _, batch, size = moved.shape
        overlap = self._times_fixed(moved)
        sums, gram = self.sums_and_gram(orders)
        eye = identities(batch, size, gram)
        gram, floor = self.gram(orders, overlap, (sums, gram))
        # The basis is orthonormal, so the products with it are the regression coefficients.
        coefficients = xp.concat([sums[:, :, None], overlap], axis=2)
        coefficients = xp.reshape(coefficients, (-1, 1 + overlap.shape[2]))
        residuals = moved - xp.reshape(self.basis @ coefficients.mT, moved.shape)
        return xp.moveaxis(residuals, 0, 1) @ contiguous(whiten(gram, eye, floor).mT)

    def numbers_per_item(self) -> int:
        n, size = self.predictors.shape
        copies = 1 if self.basis is None else 4  # `orthonormal` makes three more
        return int(super().numbers_per_item() + size * (copies * n + self.response.width()))


def residual_squares(squares: Array, overlap: Array, images: Array, inner: Array) -> Array:
    """Return Rᵀ M Mᵀ R (batch, p, p) for R = W - Z Zᵀ W, from small matrices alone.

    Multiplied out, it is Wᵀ M Mᵀ W - H - Hᵀ, with H = (Wᵀ M Mᵀ Z - Wᵀ Z Zᵀ M Mᵀ Z / 2) Zᵀ W.

    Parameters
    ----------
    squares : (batch, p, p), Wᵀ M Mᵀ W.
    overlap : (batch, p, q), Wᵀ Z.
    images : (batch, p, q), Wᵀ M Mᵀ Z.
    inner : (q, q), Zᵀ M Mᵀ Z.
    """
    if not overlap.shape[2]:
        return squares
    half = stacked_product(images - stacked_product(overlap, inner / 2), overlap.mT)
    return squares - half - half.mT


class SubjectDraws(Record):
    """What is drawn for one term under repeated measures.

    A term between subjects has values that move among the subjects. A term within subjects has its
    sign flipped for whole subjects. For a mixture of the two, each subject's means of the
    predictors move, and the sign goes to the deviations from those means.

    Attributes
    ----------
    subjects : (n,), each row's subject.
    moves, flips : whether values move among the subjects, and whether signs are flipped.
    values : (subjects, a), the values that move.
    columns : (n, c), not weighted. Where nothing flips, the predictors are the a × c products of
        the moved values with these: the constant for a main effect, or time for treatment × time.
    """

    subjects: Array
    moves: bool = static()
    flips: bool = static()
    values: Array | None = None
    columns: Array | None = None


class RebuiltPredictors(MovingPredictors):
    """A regression under repeated measures, whose predictors are built anew for each draw.

    They are those of `reference.permuted_between_subjects` or `reference.flipped_within_subjects`,
    the sum of both, or `reference.permuted_interaction`. The rest is as in `MovingPredictors`,
    except that Wᵀ W must be computed from the built predictors. Here `orders` are
    (batch, subjects), and may carry signs: see `SignFlipGenerator`.
    """

    subject_draws: SubjectDraws

    def moved(self, orders: Array) -> Array:
        xp = namespace(orders)
        take = backend_of(orders).take_rows
        draws = self.subject_draws
        values: Array = 0.0
        if draws.values is not None:
            # Each row gets the values of the subject that its own subject drew. The remainder
            # strips the signs from the orders.
            values = take(draws.values, take((orders % orders.shape[1]).mT, draws.subjects))
        if draws.columns is None:
            signs = take(signs_of(orders, self.predictors).mT, draws.subjects)
            return values + signs[:, :, None] * self.predictors[:, None, :]
        products = xp.expand_dims(values, axis=-1) * draws.columns[:, None, None, :]
        return xp.reshape(products, (*products.shape[:2], -1))

    def sums_and_gram(self, orders: Array) -> tuple[Array, Array]:
        xp = namespace(orders)
        moved = contiguous(xp.moveaxis(self.moved(orders), 0, -1))
        weighted = moved * self.weights
        return xp.sum(weighted, axis=-1), weighted @ moved.mT

    def numbers_per_item(self) -> int:
        n, size = self.predictors.shape
        return int(super().numbers_per_item() + 2 * n * size)


class Statistics(Kernel):
    """The statistics of one or more regressions under the same permutations.

    Attributes
    ----------
    regressions : those of the rows of the test, in order.
    measure : which function of `reference.fitted_values` is the statistic.
        "total" is `reference.fitted_inertia`, and "first" is `reference.first_eigenvalue`.
        "columns" is the fitted sum of squares of each column of the response, and "cells" that of
        each column on each predictor.
    is_single_precision : whether a draw whose predictors are nearly collinear gets NaN, so that it
        is computed again in double precision.
    """

    regressions: tuple[Regression | FactorLevels | GroupSums, ...]
    measure: str = static()
    is_single_precision: bool = static(default=False)

    def __call__(self, items: Array, iterations: Array) -> Array:
        columns = [self._measure(regression, items) for regression in self.regressions]
        if len(columns) == 1:
            return columns[0]
        return namespace(items).concat(columns, axis=1)

    def _measure(self, regression: Regression | FactorLevels | GroupSums, orders: Array) -> Array:
        """Return the statistics (batch, statistics) of one regression."""
        if isinstance(regression, FactorLevels | GroupSums):
            return regression.total(orders)
        if isinstance(regression, MovingResponse):
            fit = self._whiten(regression, orders, *regression.cross_products(orders))
            return self._from_whitened_cross_product(fit)
        assert isinstance(regression, MovingPredictors)
        if isinstance(regression.response, Columns) and regression.basis is not None:
            moved = regression.orthonormal(orders)
            return regression.response.by_column(moved, by_predictor=self.measure == "cells")
        return self._from_squares(regression, orders)

    def _from_whitened_cross_product(self, fit: Array) -> Array:
        """Return the statistics from L⁻¹ Rᵀ M (batch, p, columns)."""
        batch, size, columns = fit.shape
        if self.measure == "first":
            fit = contiguous(fit)
            # Both squares have the same largest eigenvalue, so take the smaller one.
            return self._first_eigenvalue(fit @ fit.mT if size <= columns else fit.mT @ fit)
        if self.measure == "total":
            return sum_squares(fit, (1, 2))[:, None]
        if self.measure == "columns":
            return sum_squares(fit, 1)
        return namespace(fit).reshape(fit**2, (batch, -1))

    def _from_squares(self, regression: MovingPredictors, orders: Array) -> Array:
        """Return the trace or the first eigenvalue (batch, 1) of L⁻¹ Rᵀ M Mᵀ R L⁻ᵀ.

        For a wide response, it is cheaper to square first and whiten afterwards.
        """
        xp = namespace(orders)
        overlap, images, squares = regression.products(orders)
        squares = residual_squares(squares, overlap, images, regression.inner)
        batch, size, _ = squares.shape
        eye = identities(batch, size, squares)
        whitener = contiguous(self._whiten(regression, orders, overlap, eye))
        half = whitener @ squares
        if self.measure == "first":
            return self._first_eigenvalue(half @ whitener.mT)
        # The trace of A Bᵀ is the sum of the products of their cells.
        flat = batch, size * size
        return xp.vecdot(xp.reshape(half, flat), xp.reshape(whitener, flat))[:, None]

    def _whiten(
        self, regression: Regression, orders: Array, overlap: Array, values: Array
    ) -> Array:
        """Return L⁻¹ times `values` (batch, p, columns), given the overlap Wᵀ Z."""
        if regression.weights is None:
            return values  # co-inertia analysis uses covariances as they are
        gram, floor = regression.gram(orders, overlap)
        if not self.is_single_precision:
            return whiten(gram, values, floor)
        # A pivot under the raised floor leaves a row of zeros, and such a draw becomes NaN.
        xp = namespace(values)
        values = whiten(gram, values, floor * (_LEAST_SINGLE_PRECISION_PIVOT / negligible(gram)))
        has_full_rank = xp.all(xp.any(values != 0, axis=2), axis=1, keepdims=True)
        return values * xp.where(has_full_rank, xp.ones_like(floor[:, :1]), xp.nan)[:, :, None]

    def _first_eigenvalue(self, matrices: Array) -> Array:
        """Return the largest eigenvalues (batch, 1) of symmetric matrices (batch, size, size)."""
        if not self.is_single_precision:
            return largest_eigenvalues(matrices)[:, None]
        # LAPACK refuses a whole batch for one NaN, so a draw with NaN goes through it as zeros.
        xp = namespace(matrices)
        is_finite = xp.all(xp.isfinite(matrices), axis=(1, 2))
        values = largest_eigenvalues(xp.where(is_finite[:, None, None], matrices, 0.0))
        return xp.where(is_finite, values, xp.nan)[:, None]

    @property
    def smallest_batch(self) -> int:
        if any(isinstance(regression, GroupSums) for regression in self.regressions):
            return 512  # each batch reads all the distances
        if self.numbers_per_item() <= _MOST_NUMBERS_OF_A_SMALL_DRAW:
            return 1250  # in smaller batches, threads mostly wait for each other's Python steps
        # The product with a wide response has a row for each predictor of each permutation.
        sizes = [
            regression.predictors.shape[1]
            for regression in self.regressions
            if isinstance(regression, MovingPredictors)
        ]
        return max(32, THINNEST_PRODUCT // min(sizes, default=THINNEST_PRODUCT))

    def numbers_per_item(self) -> int:
        return max(regression.numbers_per_item() for regression in self.regressions)


class JoinedKernels(Kernel):
    """Several kernels that get the same draws, with their columns of statistics joined."""

    kernels: tuple[Kernel, ...]

    @property
    def is_iterative(self) -> bool:
        return any(kernel.is_iterative for kernel in self.kernels)

    def __call__(self, items: Array, iterations: Array) -> Array:
        columns = [kernel(items, iterations) for kernel in self.kernels]
        return namespace(items).concat(columns, axis=1)

    def numbers_per_item(self) -> int:
        return max(kernel.numbers_per_item() for kernel in self.kernels)
