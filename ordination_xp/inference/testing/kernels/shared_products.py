"""Regressions that permute the same columns, and so share one product with the response.

Each then removes its own covariates from the small matrices of `MovingPredictors.products`.
"""

import numpy as np

from ordination_xp.core.arrays import contiguous, identity, negligible, nonzero_columns, ones, power
from ordination_xp.core.batched import largest_eigenvalues, whiten
from ordination_xp.core.relation import Relation
from ordination_xp.core.table import stacked_product
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.kernels.regression import MovingPredictors, residual_squares
from ordination_xp_backends import Array, History, backend_of, namespace, static, to_numpy


class AxisStatistics(Kernel):
    """The first eigenvalue, as one predictor after another stops moving and becomes a covariate.

    The last `count - 1` covariates of the regression are its first predictors.
    """

    regression: MovingPredictors
    count: int = static()

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp, regression = namespace(items), self.regression
        overlap, images, squares = regression.products(items)
        inner, size = regression.inner, squares.shape[1]
        known = inner.shape[0] - self.count + 1
        first = overlap[:, :, :known]
        squares = residual_squares(squares, first, images[:, :, :known], inner[:known, :known])
        images = images[:, :, known:] - stacked_product(first, inner[:known, known:])

        # Whitened from the last to the first, the predictors stay so when the first one goes.
        gram, floor = regression.gram(items, first)
        eye = identity(size, gram) * ones((items.shape[0], 1, 1), gram)
        whitener = contiguous(
            xp.flip(whiten(xp.flip(gram, axis=(1, 2)), eye, xp.flip(floor, axis=1)), axis=(1, 2))
        )
        fit = whitener @ squares @ whitener.mT
        state = fit, whitener @ overlap[:, :, known:], whitener @ images, inner[known:, known:]
        (later,) = backend_of(items).scan(self.count - 1, _next_axis, state)
        return xp.concat([largest_eigenvalues(fit)[:, None], later.mT], axis=1)

    @property
    def smallest_batch(self) -> int:
        return 64

    def numbers_per_item(self) -> int:
        return self.regression.numbers_per_item() + 12 * self.regression.predictors.shape[1] ** 2


def _next_axis(state: History) -> tuple[History, History]:
    fit, overlaps, images, inner = state
    xp, overlap = namespace(fit), overlaps[:, 1:, :1]
    fit = residual_squares(fit[:, 1:, 1:], overlap, images[:, 1:, :1], inner[:1, :1])
    images = images[:, 1:, 1:] - overlap * inner[0, 1:]

    # The predictors' Gram matrix is now I - o oᵀ, whose triangular whitener has a closed form.
    own, floor = overlap[:, :, 0], negligible(fit)
    after = 1 - xp.flip(xp.cumulative_sum(xp.flip(own**2, axis=1), axis=1), axis=1)
    before = after + own**2
    scale = power(before, -0.5, floor) * power(after, -0.5, floor)
    diagonal = xp.where(before > floor, before * scale, 1.0)
    eye = identity(own.shape[1], fit)
    whitener = (
        xp.triu(1 + 0 * eye, k=1) * (own * scale)[:, :, None] * overlap.mT
        + eye * diagonal[:, None, :]
    )
    fit = whitener @ fit @ whitener.mT
    state = fit, whitener @ overlaps[:, 1:, 1:], whitener @ images, inner[1:, 1:]
    return state, (largest_eigenvalues(fit),)


class Products(Kernel):
    """The small matrices themselves, for a regression whose covariates include its predictors."""

    regression: MovingPredictors

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp, (overlap, images, squares) = namespace(items), self.regression.products(items)
        gram = self.regression.gram(items, overlap[:, :, :0])[0]
        return xp.reshape(xp.concat([gram, squares, overlap, images], axis=2), (items.shape[0], -1))

    def numbers_per_item(self) -> int:
        return 2 * self.regression.numbers_per_item()


class Candidates:
    """The inertia that each of some relations fits, on the host, from a whole's `Products`.

    They have the same covariates, and all their columns are combinations of the whole's.
    """

    def __init__(self, whole: Relation, inner: Array, relations: list[Relation]) -> None:
        basis, others = to_numpy(whole.predictors), to_numpy(whole.covariates)[:, 1:]
        self.known = others.T @ nonzero_columns(to_numpy(relations[0].covariates))[:, 1:]
        self.inner = self.known.T @ to_numpy(inner) @ self.known
        columns = [basis.T @ nonzero_columns(to_numpy(one.predictors)) for one in relations]
        self.widths = np.array([one.shape[1] for one in columns])
        #: For each width: (relations, width, the whole's predictors).
        self.mixtures = {
            width: np.stack([one.T for one in columns if one.shape[1] == width])
            for width in np.unique(self.widths)
        }

    def __call__(self, products: np.ndarray) -> np.ndarray:
        """Return (batch, relations)."""
        batch, count = len(products), len(self.known)
        results = np.empty((batch, len(self.widths)), products.dtype)
        for width, mixtures in self.mixtures.items():
            size = mixtures.shape[2]
            parts = products.reshape(batch, size, -1)
            gram, squares = (
                (
                    (mixtures.reshape(-1, size) @ parts[:, :, start : start + size]).reshape(
                        batch, *mixtures.shape
                    )
                    @ mixtures.mT
                ).reshape(-1, width, width)
                for start in (0, size)
            )
            overlap, images = (
                (
                    mixtures.reshape(-1, size) @ (parts[:, :, start : start + count] @ self.known)
                ).reshape(len(gram), width, -1)
                for start in (2 * size, 2 * size + count)
            )
            squares = residual_squares(squares, overlap, images, self.inner)
            floor = negligible(gram) * np.maximum(np.linalg.diagonal(gram), 1e-3)
            whitener = whiten(
                gram - overlap @ overlap.mT, np.eye(width, dtype=gram.dtype) + 0 * gram, floor
            )
            results[:, self.widths == width] = (
                (whitener @ squares * whitener).sum(axis=(1, 2)).reshape(batch, -1)
            )
        return results
