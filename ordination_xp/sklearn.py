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

# Say how to install scikit-learn, before an import of it can fail.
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
    """The base of transformers whose site scores are weighted averages of species scores."""

    def __init__(self, n_components: int = 2) -> None:
        self.n_components = n_components

    def _ordinate(self, table: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        """Return the fit, the labels of X's species in it, and their scores (species, axes)."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit `n_components` axes, or as many as the data hold.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (sites, species)
            The abundances, none of which may be negative.
        y : array or DataFrame of shape (sites,) or (sites, columns)
            The variables or the species that X is related to. `CA` ignores it.

        Returns
        -------
        self
            The fitted estimator.
        """
        check_count("n_components", self.n_components)
        table = self._checked(X, ensure_min_samples=2, ensure_min_features=2)
        if y is None and self.__sklearn_tags__().target_tags.required:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        # The folds of a search routinely lack some species, which deserves no warning each time.
        with muted():
            self.fit_, species, scores = self._ordinate(table, y)
        self.known_ = species.kept
        self.components_ = self._for_all_species(scores[:, : self.n_components]).T
        self._n_features_out = len(self.components_)
        return self

    def _checked(self, X: Any, **options: Any) -> Any:
        """Return X as a float array or a CSR matrix, after the checks of scikit-learn."""
        table = validate_data(self, X, accept_sparse="csr", dtype=np.float64, **options)
        check_non_negative(table, type(self).__name__)
        return table

    def _for_all_species(self, values: np.ndarray) -> np.ndarray:
        """Expand values (known species, columns) to all species of X, with 0 for the others."""
        expanded = np.zeros((len(self.known_), values.shape[1]))
        expanded[self.known_] = values
        return expanded

    def _averages(self, X: Any, values: np.ndarray) -> np.ndarray:
        """Average values (species, columns) at each site, weighted by its known species."""
        table = self._checked(X, reset=False)
        totals = (table @ self.known_.astype(float))[:, None]
        return table @ values / np.where(totals > 0, totals, 1)

    def transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Return the scores of sites.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (sites, species)
            The abundances of the same species as in `fit`.
        y : optional
            It is ignored.

        Returns
        -------
        ndarray of shape (sites, axes)
            The weighted averages of the species scores.
        """
        check_is_fitted(self)
        return self._averages(X, self.components_.T)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.input_tags.sparse = True
        tags.target_tags.required = not isinstance(self, CA)
        return tags


def _fit_at_most(method: Any, *tables: Any, count: int, **options: Any) -> Any:
    """Fit `count` axes, or as many as the data hold if that is fewer."""
    for n_axes in range(count, 1, -1):
        try:
            return method(*tables, n_axes=n_axes, **options)
        except ox.InputError as error:
            # Only the refusal of this number of axes is a reason to try fewer.
            if f"n_axes={n_axes}" not in str(error):
                raise
    return method(*tables, n_axes=1, **options)


def _is_categorical(y: Any) -> bool:
    """Say whether y has the categorical dtype of pandas."""
    return isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)


def _dense(y: Any) -> np.ndarray:
    """Return y as a checked, dense array of floats."""
    if issparse(y):
        y = y.toarray()
    return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")


class CA(_Averaging):
    """Correspondence analysis, as a transformer.

    Parameters
    ----------
    n_components : int, default 2
        The number of axes. If the data hold fewer, all of those are used.

    Attributes
    ----------
    components_ : ndarray of shape (axes, species)
        The species scores, whose weighted averages are the site scores.
    known_ : ndarray of bool, of shape (species,)
        Which species of X occur at the training sites.
    fit_ : Fit
        The whole ordination.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> from ordination_xp.sklearn import CA
    >>> CA(n_components=2).fit_transform(ox.datasets.dune().community).shape
    (20, 2)
    """

    def _ordinate(self, table: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        fit = _fit_at_most(ox.ca, table, count=self.n_components)
        return fit, fit.species, fit.scores("species")


class CCA(_Averaging):
    """Canonical correspondence analysis, as a transformer.

    y has the variables of the sites. A single vector that is not of floats is taken for classes.

    Parameters
    ----------
    n_components : int, default 2
        The number of axes. If the data hold fewer, all of those are used.
    ridge : float or "cv", default 0
        The ridge penalty, as in `ox.cca`.

    Attributes
    ----------
    components_ : ndarray of shape (axes, species)
        The species scores, whose weighted averages are the site scores.
    known_ : ndarray of bool, of shape (species,)
        Which species of X occur at the training sites.
    fit_ : Fit
        The whole ordination.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> from ordination_xp.sklearn import CCA
    >>> dune = ox.datasets.dune()
    >>> CCA().fit(dune.community, dune.env).transform(dune.community).shape
    (20, 2)
    """

    def __init__(self, n_components: int = 2, *, ridge: Any = 0) -> None:
        self.n_components = n_components
        self.ridge = ridge

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit `n_components` axes, or as many as the data hold.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (sites, species)
            The abundances, none of which may be negative.
        y : array or DataFrame of shape (sites,) or (sites, columns)
            The variables of the sites, or their classes.

        Returns
        -------
        self
            The fitted estimator.
        """
        values = np.asarray(y)
        # Whole numbers may be classes or measurements. With two values, both give the same fit.
        is_ambiguous = values.ndim == 1 and values.dtype.kind in "iu" and not _is_categorical(y)
        if is_ambiguous and len(np.unique(values)) > 2:
            warn("y has whole numbers, which are taken for classes. Give it as floats or as text.")
        return super().fit(X, y)

    def _ordinate(self, table: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        # scikit-learn matches rows by their position, so the labels of y must not count.
        env = y.reset_index(drop=True) if hasattr(y, "columns") else np.asarray(y)
        if env.ndim == 1 and (env.dtype.kind != "f" or _is_categorical(y)):
            env = pd.DataFrame({"y": pd.Categorical(env)})
        fit = ox.cca(table, env, ridge=self.ridge)
        return fit, fit.species, np.asarray(fit.scores("species"))


class _Predicting(RegressorMixin, _Averaging):  # type: ignore[misc]
    """The base of regressors that predict `intercept_` plus weighted averages of `coef_`."""

    def _targets(self, y: Any) -> np.ndarray:
        """Return y as (sites, targets), and note whether predictions must be one-dimensional."""
        targets = _dense(y)
        self._is_flat = targets.ndim == 1
        return targets.reshape(len(targets), -1)

    def predict(self, X: Any) -> np.ndarray:
        """Predict the targets at new sites.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (sites, species)
            The abundances of the same species as in `fit`.

        Returns
        -------
        ndarray of shape (sites, targets) or (sites,)
            The predictions, which are one-dimensional if y was.
        """
        check_is_fitted(self)
        values = self.intercept_ + self._averages(X, self.coef_.T)
        return values[:, 0] if self._is_flat else values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        # The estimator checks use linear data, which weighted averaging does not suit.
        tags.regressor_tags.poor_score = True
        return tags


class WAPLS(_Predicting):
    """Weighted averaging partial least squares, which predicts variables y from a community X.

    Parameters
    ----------
    n_components : int, default 2
        The number of axes. If the data hold fewer, all of those are used.

    Attributes
    ----------
    components_ : ndarray of shape (axes, species)
        The species scores, whose weighted averages are the site scores.
    coef_ : ndarray of shape (targets, species)
        The coefficients, whose weighted averages are added to the intercept.
    intercept_ : ndarray of shape (targets,)
        The prediction for the average site.
    known_ : ndarray of bool, of shape (species,)
        Which species of X occur at the training sites.
    fit_ : Fit
        The whole ordination.

    References
    ----------
    ter Braak, C. J. F. & Juggins, S. (1993). Weighted averaging partial least squares regression
    (WA-PLS): an improved method for reconstructing environmental variables from species
    assemblages. Hydrobiologia 269, 485–502.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> from ordination_xp.sklearn import WAPLS
    >>> dune = ox.datasets.dune()
    >>> WAPLS().fit(dune.community, dune.env["A1"]).predict(dune.community).shape
    (20,)
    """

    def _ordinate(self, table: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        fit = _fit_at_most(ox.wa_pls, table, self._targets(y), count=self.n_components)
        self.known_ = fit.species.kept
        self.intercept_ = fit.site_weights @ fit.fitted()
        self.coef_ = self._for_all_species(fit.coefficients() - self.intercept_).T
        return fit, fit.species, fit.scores("species")


class CoCA(_Predicting):
    """Predictive CO-CA, which predicts the shares of the species y from those of X.

    A single column has no shares. It is doubled into its distances from both its ends, as is usual
    in correspondence analysis, and predicted in its own units.

    Parameters
    ----------
    n_components : int, default 2
        The number of axes. If the data hold fewer, all of those are used.
    detrend : int, optional
        The degree of the polynomials to detrend by, as in `ox.coca`.

    Attributes
    ----------
    components_ : ndarray of shape (axes, species)
        The species scores, whose weighted averages are the site scores.
    coef_ : ndarray of shape (targets, species)
        The coefficients, whose weighted averages are added to the intercept.
    intercept_ : ndarray of shape (targets,)
        The prediction for the average site.
    known_ : ndarray of bool, of shape (species,)
        Which species of X occur at the training sites.
    fit_ : Fit
        The whole ordination.

    References
    ----------
    ter Braak, C. J. F. & Schaffers, A. P. (2004). Co-correspondence analysis: a new ordination
    method to relate two community compositions. Ecology 85, 834–846.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> from ordination_xp.sklearn import CoCA
    >>> river = ox.datasets.ardeche()
    >>> model = CoCA().fit(river.mayflies, river.caddisflies)
    >>> model.predict(river.mayflies).shape == river.caddisflies.shape
    True
    """

    def __init__(self, n_components: int = 2, *, detrend: int | None = None) -> None:
        self.n_components = n_components
        self.detrend = detrend

    def _ordinate(self, table: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        response = self._targets(y)
        is_single = response.shape[1] == 1
        if is_single:
            low, high = response.min(), response.max()
            response = np.hstack([response - low, high - response])
        fit = _fit_at_most(ox.coca, response, table, count=self.n_components, detrend=self.detrend)
        self.known_ = fit.predictor_species.kept

        # The fit's coefficients predict how far a species' share is from its mean, relative to it.
        totals = response[fit.sites.kept].sum(axis=0)
        self.intercept_ = totals / totals.sum()
        kept = fit.species.kept
        self.coef_ = np.zeros((len(kept), len(self.known_)))
        self.coef_[kept] = self._for_all_species(fit.coefficients() * self.intercept_[kept]).T
        if is_single:
            # The share of the first doubled column is (y − low) / (high − low).
            self.intercept_ = low + (high - low) * self.intercept_[:1]
            self.coef_ = (high - low) * self.coef_[:1]
        return fit, fit.predictor_species, fit.scores("predictor_species")

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of y's χ² inertia, about the training mean, that is predicted.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (sites, species)
            The abundances of the predictor species.
        y : array, sparse matrix or DataFrame of shape (sites, targets)
            The abundances of the response species.
        sample_weight : array of shape (sites,), optional
            Weights that multiply each site's total in y.

        Returns
        -------
        float
            At most 1, and negative if the training mean predicts better. For a single column it is
            the usual R².
        """
        check_is_fitted(self)
        if len(self.coef_) == 1:
            return super().score(X, y, sample_weight)
        counts = _dense(y)
        totals = counts.sum(axis=1, keepdims=True)
        shares = counts / np.where(totals > 0, totals, 1)
        weights = totals[:, 0] * (1 if sample_weight is None else sample_weight)
        # The χ² distance divides by a species' mean share, so it needs the species in training.
        in_training = self.intercept_ > 0

        def chi_square_error(predicted: np.ndarray) -> float:
            squares = (shares - predicted)[:, in_training] ** 2
            return weights @ squares @ (1 / self.intercept_[in_training])

        return float(1 - chi_square_error(self.predict(X)) / chi_square_error(self.intercept_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
