"""Regressions that permute the same columns, and so share one product with the response.

The product with a wide response is nearly all the cost of a permutation. The axes of a fit, and the
candidates of a selection, each remove their own covariates from the small matrices that
`MovingPredictors.products` gives. The notation (M, W, Z, R and L) is that of `kernels.regression`.
"""

import numpy as np

from ordination_xp.core.arrays import contiguous, identity, negligible, nonzero_columns, power
from ordination_xp.core.batched import largest_eigenvalues, whiten
from ordination_xp.core.relation import Relation
from ordination_xp.core.table import stacked_product
from ordination_xp.engine.jobs import Kernel
from ordination_xp.inference.testing.kernels.regression import (
    MovingPredictors,
    identities,
    residual_squares,
)
from ordination_xp_backends import Array, History, backend_of, namespace, static, to_numpy


class AxisStatistics(Kernel):
    """The statistic of `reference.first_eigenvalue`, for each of the first axes of a fit.

    The predictors are the site scores of all axes. From one axis to the next, the first of them
    stops moving and becomes a covariate. That drops a row and a column from the small matrices, and
    changes the rest by a term of rank one, so the response is not needed again.

    Attributes
    ----------
    regression : that of the first axis, but with the covariates of the last. Its last `count - 1`
        covariates are therefore its first predictors, unpermuted.
    count : the number of axes that are tested.
    """

    regression: MovingPredictors
    count: int = static()

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp = namespace(items)
        overlap, images, squares = self.regression.products(items)
        inner = self.regression.inner
        batch, size, _ = squares.shape

        # The first q covariates are the fit's own, and are removed for every axis.
        q = inner.shape[0] - (self.count - 1)
        common_overlap = overlap[:, :, :q]
        squares = residual_squares(squares, common_overlap, images[:, :, :q], inner[:q, :q])
        images = images[:, :, q:] - stacked_product(common_overlap, inner[:q, q:])

        # Whiten from the last predictor to the first. No whitened predictor then contains an
        # earlier one, so the others stay orthonormal when the first is dropped.
        gram, floor = self.regression.gram(items, common_overlap)
        eye = identities(batch, size, gram)
        whitener = whiten(xp.flip(gram, axis=(1, 2)), eye, xp.flip(floor, axis=1))
        whitener = contiguous(xp.flip(whitener, axis=(1, 2)))

        fit = whitener @ squares @ whitener.mT
        state = fit, whitener @ overlap[:, :, q:], whitener @ images, inner[q:, q:]
        (later_axes,) = backend_of(items).scan(self.count - 1, _next_axis, state)
        return xp.concat([largest_eigenvalues(fit)[:, None], later_axes.mT], axis=1)

    @property
    def smallest_batch(self) -> int:
        return 64

    def numbers_per_item(self) -> int:
        return self.regression.numbers_per_item() + 12 * self.regression.predictors.shape[1] ** 2


def _next_axis(state: History) -> tuple[History, History]:
    """Drop the first predictor and remove the next covariate; return the new state and statistic.

    The state is Wᵀ M Mᵀ W, Wᵀ Z, Wᵀ M Mᵀ Z and Zᵀ M Mᵀ Z, where W are the orthonormal predictors
    that still move, and Z the axes that are yet to become covariates.
    """
    fit, overlaps, images, inner = state
    overlap = overlaps[:, 1:, :1]
    fit = residual_squares(fit[:, 1:, 1:], overlap, images[:, 1:, :1], inner[:1, :1])
    images = images[:, 1:, 1:] - overlap * inner[0, 1:]
    whitener = _rank_one_whitener(overlap)
    fit = whitener @ fit @ whitener.mT
    state = fit, whitener @ overlaps[:, 1:, 1:], whitener @ images, inner[1:, 1:]
    return state, (largest_eigenvalues(fit),)


def _rank_one_whitener(overlap: Array) -> Array:
    """Return the upper triangular T (batch, p, p) with T (I - o oᵀ) Tᵀ = I, for o (batch, p, 1).

    I - o oᵀ is the Gram matrix of orthonormal predictors once a covariate with the overlap o is
    removed. With aᵢ = 1 - Σ oⱼ² over j ≥ i, and bᵢ = aᵢ + oᵢ², T has the closed form
    Tᵢᵢ = bᵢ / √(aᵢ bᵢ), and Tᵢⱼ = oᵢ oⱼ / √(aᵢ bᵢ) for j > i.
    """
    xp = namespace(overlap)
    cosines = overlap[:, :, 0]
    floor = negligible(overlap)
    # These are a and b: what is left of the covariate after and before predictor i is fitted to it.
    after = 1 - xp.flip(xp.cumulative_sum(xp.flip(cosines**2, axis=1), axis=1), axis=1)
    before = after + cosines**2
    # The predictor that uses up the covariate is aliased, and gets a row of zeros. Those that are
    # fitted after it are orthogonal to the covariate, and stay as they are.
    scale = power(before, -0.5, floor) * power(after, -0.5, floor)
    diagonal = xp.where(before > floor, before * scale, 1.0)
    eye = identity(cosines.shape[1], overlap)
    above_diagonal = xp.triu(xp.ones_like(eye), k=1)
    return above_diagonal * (cosines * scale)[:, :, None] * overlap.mT + eye * diagonal[:, None, :]


class SelectionProducts(Kernel):
    """The small matrices of a regression on all candidates of a selection, for `CandidateInertias`.

    A draw's row holds, side by side and flattened, the centred Wᵀ W, Wᵀ M Mᵀ W, Wᵀ Z and Wᵀ M Mᵀ Z.
    Z includes the unpermuted predictors, since any of them may become a covariate.
    """

    regression: MovingPredictors

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp = namespace(items)
        overlap, images, squares = self.regression.products(items)
        no_overlap = overlap[:, :, :0]  # each step of the selection removes its own covariates
        gram, _ = self.regression.gram(items, no_overlap)
        return xp.reshape(xp.concat([gram, squares, overlap, images], axis=2), (items.shape[0], -1))

    def numbers_per_item(self) -> int:
        return 2 * self.regression.numbers_per_item()


class CandidateInertias:
    """The `reference.fitted_inertia` of each candidate of one step of a selection, on the host.

    A candidate's predictors are W B, and the step's covariates Z K, for some coefficients B and K.
    Permuting rows commutes with combining columns, so the candidate's small matrices are those of
    `SelectionProducts`, multiplied by B and K.

    Parameters
    ----------
    whole : the relation of `SelectionProducts`, with p predictors, and q covariates besides the
        constant.
    inner : (q, q), its Zᵀ M Mᵀ Z.
    relations : one for each candidate. They all have the same covariates.
    """

    def __init__(self, whole: Relation, inner: Array, relations: list[Relation]) -> None:
        all_predictors = to_numpy(whole.predictors)
        all_covariates = to_numpy(whole.covariates)[:, 1:]
        covariates = nonzero_columns(to_numpy(relations[0].covariates))[:, 1:]
        #: K (q, the step's covariates).
        self.covariate_coefficients = all_covariates.T @ covariates
        self.inner = self.covariate_coefficients.T @ to_numpy(inner) @ self.covariate_coefficients

        coefficients = [
            all_predictors.T @ nonzero_columns(to_numpy(relation.predictors))
            for relation in relations
        ]
        self.widths = np.array([matrix.shape[1] for matrix in coefficients])
        #: For each width, Bᵀ (candidates, width, p) of the candidates with so many columns.
        self.coefficients = {
            width: np.stack([matrix.T for matrix in coefficients if matrix.shape[1] == width])
            for width in np.unique(self.widths)
        }

    def __call__(self, products: np.ndarray) -> np.ndarray:
        """Return the fitted inertias (batch, candidates), from rows of `SelectionProducts`."""
        results = np.empty((len(products), len(self.widths)), products.dtype)
        for width, coefficients in self.coefficients.items():
            results[:, self.widths == width] = self._fitted_inertias(products, coefficients)
        return results

    def _fitted_inertias(self, products: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the fitted inertias (batch, candidates) of the candidates of one width."""
        batch = len(products)
        n_candidates, width, p = coefficients.shape
        q = len(self.covariate_coefficients)
        stacked = coefficients.reshape(-1, p)

        # Both functions give a matrix for each candidate in each draw, along one axis.
        def with_predictors(matrices: np.ndarray) -> np.ndarray:
            left = (stacked @ matrices).reshape(batch, n_candidates, width, p)
            return (left @ coefficients.mT).reshape(-1, width, width)

        def with_covariates(matrices: np.ndarray) -> np.ndarray:
            both = stacked @ (matrices @ self.covariate_coefficients)
            return both.reshape(batch * n_candidates, width, -1)

        matrices = np.split(products.reshape(batch, p, -1), [p, 2 * p, 2 * p + q], axis=2)
        gram = with_predictors(matrices[0])
        squares = with_predictors(matrices[1])
        overlap = with_covariates(matrices[2])
        images = with_covariates(matrices[3])

        squares = residual_squares(squares, overlap, images, self.inner)
        # This Gram matrix is centred already, so its diagonal can itself be mere rounding error.
        floor = negligible(gram) * np.maximum(np.linalg.diagonal(gram), 1e-3)
        whitener = whiten(gram - overlap @ overlap.mT, identities(len(gram), width, gram), floor)
        traces = (whitener @ squares * whitener).sum(axis=(1, 2))  # of L⁻¹ Rᵀ M Mᵀ R L⁻ᵀ
        return traces.reshape(batch, -1)
