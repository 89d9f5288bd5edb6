"""Quick tests, on the host, of whether some measure of the sites follows the predictors."""

import numpy as np
from scipy.special import fdtrc, gammainc, gammaincc, ndtr

from ordination_xp.core.projection import orthonormalise, remove
from ordination_xp.core.weighting import standardise


def basis_with_constant(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis (n, 1 + k) for the constant and columns (n, k), in order."""
    weights = np.full(len(columns), 1 / len(columns))
    standardised = standardise(columns.astype(float), weights)[0]
    return orthonormalise(
        np.column_stack([np.ones(len(columns)), standardised]) * weights[0] ** 0.5
    )


def regression_test(
    values: np.ndarray, covariates: np.ndarray, tested: np.ndarray, lost_df: int = 0
) -> tuple[float, float]:
    """Test whether `tested` (n, k) explains `values` (n,) beyond what `covariates` (n, z) do.

    This is an F-test that allows for unequal variances, as that of Brown & Forsythe (1974) does:
    the error is the variance where the tested columns have their leverage. `lost_df` counts the
    means that were taken out of the values beforehand.

    Returns
    -------
    p_value : float
    spread : float
        The standard deviation of what the tested columns fit, less what chance would.
    """
    basis = basis_with_constant(np.column_stack([covariates, tested]))
    tested_basis = basis[:, 1 + covariates.shape[1] :]
    df = int(tested_basis.any(axis=0).sum())
    rank = int(basis.any(axis=0).sum())
    residual_df = len(values) - lost_df - rank
    if not df or residual_df < 1:
        return 1.0, 0.0

    squares = remove(values, basis) ** 2
    unfitted = 1 - (basis**2).sum(axis=1)
    # A row that the model fits exactly, such as the only site of a level, shows no variance.
    has_residual = unfitted > 1e-6
    variances = np.full(len(values), squares.sum() / (len(values) - rank))
    variances[has_residual] = squares[has_residual] / unfitted[has_residual]
    variances *= (len(values) - rank) / residual_df

    leverages = (tested_basis**2).sum(axis=1)
    by_chance = max(leverages @ variances, 1e-12)
    # The error rests on the rows with leverage, so its degrees of freedom are those rows' effective
    # number, less one.
    error_df = min(residual_df, max(df**2 / (leverages @ leverages) - 1, 3))
    fitted = np.sum((tested_basis.T @ values) ** 2)
    p_value = fdtrc(df, error_df, fitted / by_chance)
    return float(p_value), float(np.sqrt(max(fitted - by_chance, 0) / len(values)))


def correlation_p_value(first: np.ndarray, second: np.ndarray) -> float:
    """Return the p-value of a positive correlation, as permuting one of the two would give it.

    The permutation distribution of a sum of products has known moments. Leverages are skewed, so
    it is taken to be the gamma distribution with the same skewness (Pearson's type III).
    """
    n = len(first)
    if n < 4 or min(np.ptp(first), np.ptp(second)) == 0:
        return 1.0
    first = (first - first.mean()) / first.std()
    second = (second - second.mean()) / second.std()
    score = np.mean(first * second) * np.sqrt(n - 1)
    skewness = np.mean(first**3) * np.mean(second**3) * np.sqrt(n - 1) / (n - 2)
    if abs(skewness) < 1e-3:
        return float(ndtr(-score))  # without skewness, the gamma distribution is the normal one
    shape = 4 / skewness**2
    if skewness > 0:
        return float(gammaincc(shape, max(shape + score * np.sqrt(shape), 0)))
    return float(gammainc(shape, max(shape - score * np.sqrt(shape), 0)))
