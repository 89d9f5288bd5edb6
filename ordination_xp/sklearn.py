"""scikit-learn estimators. X is a table of abundances, with a row for each site.

A species that the training sites lack is left out of the totals of new sites, and a site that has
nothing else gets the scores and the prediction of the average site.
"""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse

import ordination_xp as ox
from ordination_xp.errors import check_count, muted, optional, warn

optional("sklearn", "ordination_xp.sklearn", "sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_is_fitted,
    check_non_negative,
    validate_data,
)

__all__ = ["CA", "CCA", "WAPLS", "CoCA"]


class _Averaging(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Its scores are weighted averages of `components_` (axes, species). `fit_` has the rest."""

    def __init__(self, n_components: int = 2) -> None:
        self.n_components = n_components

    def _ordinate(self, table: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        """Return the fit, the labels of X's species in it, and their scores."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit `n_components` axes, or as many as the data hold."""
        check_count("n_components", self.n_components)
        table = self._checked(X, ensure_min_samples=2, ensure_min_features=2)
        if y is None and self.__sklearn_tags__().target_tags.required:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        with muted():
            self.fit_, species, scores = self._ordinate(table, y)
        self.known_ = species.kept
        self.components_ = self._spread(scores[:, : self.n_components]).T
        self._n_features_out = len(self.components_)
        return self

    def _checked(self, X: Any, **options: Any) -> Any:
        table = validate_data(self, X, accept_sparse="csr", dtype=np.float64, **options)
        check_non_negative(table, type(self).__name__)
        return table

    def _spread(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(self.known_), values.shape[1]))
        whole[self.known_] = values
        return whole

    def _averages(self, X: Any, values: np.ndarray) -> np.ndarray:
        table = self._checked(X, reset=False)
        totals = (table @ self.known_.astype(float))[:, None]
        return table @ values / np.where(totals > 0, totals, 1)

    def transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Return the sites' scores, which need no y."""
        check_is_fitted(self)
        return self._averages(X, self.components_.T)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.sparse = True
        tags.target_tags.required = not isinstance(self, CA)
        return tags


def _at_most(method: Any, *tables: Any, count: int, **options: Any) -> Any:
    """Fit some axes, or else all of the fewer that there are."""
    for n_axes in range(count, 1, -1):
        try:
            return method(*tables, n_axes=n_axes, **options)
        except ox.InputError as error:
            if f"n_axes={n_axes}" not in str(error):
                raise
    return method(*tables, n_axes=1, **options)


def _is_categorical(y: Any) -> bool:
    return isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)


def _dense(y: Any) -> np.ndarray:
    y = y.toarray() if issparse(y) else y
    return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")


class CA(_Averaging):
    """Correspondence analysis, as a transformer."""

    def _ordinate(self, table: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        fit = _at_most(ox.ca, table, count=self.n_components)
        return fit, fit.species, fit.scores("species")


class CCA(_Averaging):
    """Canonical correspondence analysis, as a transformer.

    y has the sites' variables. One that is flat and not of floats is taken for classes.
    """

    def __init__(self, n_components: int = 2, *, ridge: Any = 0) -> None:
        self.n_components, self.ridge = n_components, ridge

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit `n_components` axes, or as many as the data hold."""
        values = np.asarray(y)
        is_open = values.ndim == 1 and values.dtype.kind in "iu" and not _is_categorical(y)
        if is_open and len(np.unique(values)) > 2:
            warn("y has whole numbers, which are taken for classes. Give it as floats or as text.")
        return super().fit(X, y)

    def _ordinate(self, table: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        env = y.reset_index(drop=True) if hasattr(y, "columns") else np.asarray(y)
        if env.ndim == 1 and (env.dtype.kind != "f" or _is_categorical(y)):
            env = pd.DataFrame({"y": pd.Categorical(env)})
        fit = ox.cca(table, env, ridge=self.ridge)
        return fit, fit.species, np.asarray(fit.scores("species"))


class _Predicting(RegressorMixin, _Averaging):  # type: ignore[misc]
    """Its predictions are `intercept_` plus weighted averages of `coef_` (targets, species)."""

    def _targets(self, y: Any) -> np.ndarray:
        targets = _dense(y)
        self._is_flat = targets.ndim == 1
        return targets.reshape(len(targets), -1)

    def predict(self, X: Any) -> np.ndarray:
        """Return the targets at new sites."""
        check_is_fitted(self)
        values = self.intercept_ + self._averages(X, self.coef_.T)
        return values[:, 0] if self._is_flat else values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = tags.regressor_tags.poor_score = True
        return tags


class WAPLS(_Predicting):
    """Weighted averaging partial least squares: predicts the variables y from the community X."""

    def _ordinate(self, table: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        fit = _at_most(ox.wa_pls, table, self._targets(y), count=self.n_components)
        self.known_, self.intercept_ = fit.species.kept, fit.site_weights @ fit.fitted()
        self.coef_ = self._spread(fit.coefficients() - self.intercept_).T
        return fit, fit.species, fit.scores("species")


class CoCA(_Predicting):
    """Predictive CO-CA: predicts the shares of the species y from those of X.

    A single column has no shares. It is doubled into its distances from both its ends, as is usual
    in correspondence analysis, and predicted in its own units.
    """

    def __init__(self, n_components: int = 2, *, detrend: int | None = None) -> None:
        self.n_components, self.detrend = n_components, detrend

    def _ordinate(self, table: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        response = self._targets(y)
        if is_single := response.shape[1] == 1:
            low, high = response.min(), response.max()
            response = np.hstack([response - low, high - response])
        fit = _at_most(ox.coca, response, table, count=self.n_components, detrend=self.detrend)
        self.known_, kept = fit.predictor_species.kept, fit.species.kept
        totals = response[fit.sites.kept].sum(axis=0)
        self.intercept_, self.coef_ = totals / totals.sum(), np.zeros((len(kept), len(self.known_)))
        self.coef_[kept] = self._spread(fit.coefficients() * self.intercept_[kept]).T
        if is_single:
            self.intercept_ = low + (high - low) * self.intercept_[:1]
            self.coef_ = (high - low) * self.coef_[:1]
        return fit, fit.predictor_species, fit.scores("predictor_species")

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of y's χ² inertia, about the training mean, that is predicted."""
        check_is_fitted(self)
        if len(self.coef_) == 1:
            return super().score(X, y, sample_weight)
        counts, known = _dense(y), self.intercept_ > 0
        totals = counts.sum(axis=1, keepdims=True)
        shares, weights = (
            counts / np.where(totals > 0, totals, 1),
            totals[:, 0] * (1 if sample_weight is None else sample_weight),
        )
        errors = (
            weights @ (shares - guess)[:, known] ** 2 @ (1 / self.intercept_[known])
            for guess in (self.predict(X), self.intercept_)
        )
        return float(1 - next(errors) / next(errors))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
