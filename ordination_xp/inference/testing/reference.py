"""The statistics of the permutation tests, written as the papers define them.

These functions are slow, and `permutation_test` does not call them. They are the definition:
the test suite holds every fast kernel equal to them. There are n sites, and all arrays are NumPy's.

A test has four parts.

1. A *response*, weighted so that its sum of squares is its inertia: `chi_square_residuals` for a
   CCA, the centred table over √n for an RDA, or for distances `gower_matrix`.
2. The *statistic*, which is the inertia that the predictors fit once the covariates are removed:
   `fitted_inertia`, or for distances `fitted_inertia_of_distances`.
3. The *null distribution*, which is that statistic for other arrangements of the predictors:
   `permuted`, or with repeated measures `permuted_between_subjects` and `flipped_within_subjects`.
4. The `p_value`.

The F-ratio in a result table is (fitted / df) / ((total - fitted) / residual df), where the total
is what the covariates leave. No permutation changes that total, so F rises with the fitted inertia,
and counting either gives the same p-value. With subjects, F has the residual of the term's own
stratum, and the fitted inertia is what is counted.

CO-CA's schemes that permute have `coca_ratio` as their statistic. The robust scheme has a statistic
and a null distribution of its own, at the end of this module.

References
----------
ter Braak & te Beest (2022), Environmental and Ecological Statistics 29, 849–868.
McArdle & Anderson (2001), Ecology 82, 290–297.
Székely & Rizzo (2014), Annals of Statistics 42, 2382–2412.
"""

import numpy as np


def p_value(observed: float, null: np.ndarray) -> float:
    """Return the share of the arrangements that reach the observed statistic.

    The data count as one of the arrangements, so the p-value is never 0. `null` has the statistic
    of each of the others. One that falls short by rounding error alone counts as reaching it.
    """
    reached = np.sum(null >= observed - 1e-9 * abs(observed))
    return float((reached + 1) / (len(null) + 1))


# The response.


def chi_square_residuals(abundances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a CCA's response (n, species) and site weights (n,), from abundances (n, species)."""
    shares = abundances / abundances.sum()
    site_weights = shares.sum(axis=1)
    expected = np.outer(site_weights, shares.sum(axis=0))
    return (shares - expected) / np.sqrt(expected), site_weights


def gower_matrix(distances: np.ndarray) -> np.ndarray:
    """Return the matrix (n, n) that stands in for `response @ response.T` in a PERMANOVA.

    It is Gower's centred matrix of -d² / 2, for distances d (n, n). All sites weigh 1 / n.
    """
    n = len(distances)
    centring = np.eye(n) - 1 / n
    return np.asarray(centring @ (-(distances**2) / 2) @ centring / n)


# The statistic.


def hat_matrix(variables: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the projection (n, n) of a weighted regression on a constant and some variables.

    `variables` are (n, p). It acts on rows multiplied by the square roots of their `weights` (n,).
    """
    design = np.sqrt(weights)[:, None] * np.column_stack([np.ones(len(weights)), variables])
    # The cut-off treats a variable that repeats others, up to rounding error, as adding nothing.
    return np.asarray(design @ np.linalg.pinv(design, rcond=1e-10))


def added_hat_matrix(
    predictors: np.ndarray, covariates: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the projection (n, n) on what predictors (n, p) add to covariates (n, q)."""
    both = np.column_stack([covariates, predictors])
    return np.asarray(hat_matrix(both, weights) - hat_matrix(covariates, weights))


def fitted_values(
    response: np.ndarray, predictors: np.ndarray, covariates: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the part (n, species) of the response that the predictors fit beyond the covariates.

    A test by species takes the sum of squares of each of its columns.
    """
    return np.asarray(added_hat_matrix(predictors, covariates, weights) @ response)


def fitted_inertia(fitted: np.ndarray) -> float:
    """Return the statistic of a model or a term, from its `fitted_values`."""
    return float(np.sum(fitted**2))


def first_eigenvalue(fitted: np.ndarray) -> float:
    """Return the statistic of an axis. The site scores of the earlier axes are covariates."""
    return float(np.linalg.svd(fitted, compute_uv=False)[0] ** 2)


def fitted_inertia_of_distances(
    gower: np.ndarray, predictors: np.ndarray, covariates: np.ndarray
) -> float:
    """Return the statistic of a PERMANOVA: the trace of H G H (McArdle & Anderson 2001)."""
    hat = added_hat_matrix(predictors, covariates, np.full(len(gower), 1 / len(gower)))
    return float(np.trace(hat @ gower @ hat))


# The null distribution. The response, the covariates and the weights always stay with their sites.


def residualised(predictors: np.ndarray, covariates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the residuals (n, p) of the predictors' weighted regression on the covariates."""
    roots = np.sqrt(weights)[:, None]
    return np.asarray(predictors - hat_matrix(covariates, weights) @ (roots * predictors) / roots)


def permuted(
    predictors: np.ndarray, covariates: np.ndarray, weights: np.ndarray, permutation: np.ndarray
) -> np.ndarray:
    """Return the predictors under residualised predictor permutation (ter Braak & te Beest 2022).

    Site i gets the residuals of site `permutation[i]`. Permuting the predictors themselves would
    also break their relation to the covariates, which the null hypothesis does not deny.
    """
    return np.asarray(residualised(predictors, covariates, weights)[permutation])


def permuted_between_subjects(
    values: np.ndarray,
    covariates: np.ndarray,
    weights: np.ndarray,
    subjects: np.ndarray,
    permutation: np.ndarray,
) -> np.ndarray:
    """Return a term (n, p) that is constant within subjects, such as a treatment, once permuted.

    The term's `values`, the `covariates` that are constant within subjects, and the total `weights`
    all have a row for each subject. `subjects` (n,) gives each site's subject, counted from 0. A
    subject gets another's residuals at all its visits, so their numbers of visits may differ. The
    terms that vary within subjects are further covariates of the statistic.
    """
    return np.asarray(permuted(values, covariates, weights, permutation)[subjects])


def flipped_within_subjects(
    residuals: np.ndarray, subjects: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """Return a term that varies within subjects, such as time, for one draw of signs (subjects,).

    `residuals` (n, p) are the term's columns, free of the subjects and of the covariates. Visits
    close in time are alike, so they cannot be permuted. But if the term has no effect, each
    subject's changes are as likely to run against it as with it.
    """
    return np.asarray(signs[subjects, None] * residuals)


def permuted_interaction(treatment: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return a term (n, a × c) such as treatment:time, for one draw.

    `treatment` (n, a) is from `permuted_between_subjects`. `changes` (n, c) are time's columns less
    each subject's mean. The statistic has both main effects as covariates.
    """
    return (treatment[:, :, None] * changes[:, None, :]).reshape(len(changes), -1)


# CO-CA's schemes that permute.


def coca_ratio(predictor: np.ndarray, response: np.ndarray, covariates: np.ndarray) -> float:
    """Return the inertia of the response that the first CO-CA axis fits, over what it leaves.

    Both tables (n, species) are weighted and centred, with any earlier axes removed. The paper's
    scheme permutes the predictor's rows as they are. The weighted scheme uses `permuted_profiles`,
    and removes the weighted `covariates` (n, q), the constant and earlier axes, from the scores.
    After the first axis, each of its draws also flips the signs of the predictor's rows in place,
    inflated by 1 / (1 - leverage), and the larger of the two ratios counts.
    """
    species_scores = np.linalg.svd(predictor.T @ response)[0][:, 0]
    site_scores = predictor @ species_scores
    site_scores = site_scores - covariates @ np.linalg.pinv(covariates) @ site_scores
    fitted = np.sum((site_scores @ response) ** 2) / (site_scores @ site_scores)
    return float(fitted / (np.sum(response**2) - fitted))


def permuted_profiles(
    table: np.ndarray, weights: np.ndarray, permutation: np.ndarray
) -> np.ndarray:
    """Return a weighted table (n, species) whose profiles have moved, while the weights stay."""
    root_weights = np.sqrt(weights)[:, None]
    return np.asarray(root_weights * (table / root_weights)[permutation])


# The robust scheme, which allows the sites to differ in how noisy they are.


def u_centred(table: np.ndarray, covariates: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the similarities (n, n) of a table's rows, centred over pairs of different units.

    A site's noise shows in its similarity to itself, so that is left out, as is its similarity to
    other sites of its unit: its subject, plot or block. What remains is freed of the covariates by
    a regression on those pairs alone. With only the constant as covariate, and each site as its
    own unit, this is the U-centring of Székely & Rizzo (2014).

    Parameters
    ----------
    table : (n, columns), with each row multiplied by the square root of its weight.
    covariates : (n, q), multiplied likewise. They include the constant.
    units : (n,), the number of each site's unit.
    """
    n = len(table)
    is_pair = units[:, None] != units
    # Each column of the design is one way in which a covariate can show in the pairs of one site.
    effects = []
    for site in np.eye(n):
        for covariate in covariates.T:
            effect = np.outer(site, covariate)
            effects.append((effect + effect.T)[is_pair])
    design = np.column_stack(effects)
    similarities = (table @ table.T)[is_pair]
    result = np.zeros((n, n))
    result[is_pair] = similarities - design @ np.linalg.lstsq(design, similarities, rcond=1e-10)[0]
    return result


def robust_statistic(first: np.ndarray, second: np.ndarray) -> float:
    """Return U, which is large if sites that are alike in one table are alike in the other.

    Both arguments are `u_centred` similarities (n, n): in a CO-CA those of the two communities, and
    otherwise those of the response and of an orthonormal basis of the predictors.
    """
    return float(np.sum(first * second))


def flipped_robust_statistic(
    first: np.ndarray,
    second: np.ndarray,
    covariates: np.ndarray,
    units: np.ndarray,
    signs: np.ndarray,
    basis: np.ndarray | None = None,
) -> float:
    """Return U for one draw of signs (units,), each of which multiplies a unit's rows in one table.

    `first` and `second` are as in `robust_statistic`, `covariates` and `units` as in `u_centred`.
    Removing the covariates has shrunk each unit's rows by √(1 - leverage), so the signs are
    inflated by as much. That is limited to a factor of 2, or one unit could make the whole null.

    The response of an RDA or of distances may be skewed, which does not average out in a small
    group. Their tests give the orthonormal `basis` (n, p) of the predictors, and the units that
    have more than average leverage in it are inflated further.
    """
    if np.all(signs == signs[0]):
        return robust_statistic(first, second)  # such a draw is the data
    leverages = np.bincount(units, np.diag(covariates @ np.linalg.pinv(covariates)))
    if basis is not None:
        of_predictors = np.bincount(units, np.sum(basis**2, axis=1))
        leverages = leverages + 2 * np.maximum(of_predictors - of_predictors.mean(), 0)
    inflated = (signs / np.sqrt(np.maximum(1 - leverages, 0.25)))[units]
    return float(inflated @ (first * second) @ inflated)


# In space, or on a tree.


def spectral_statistic(
    response: np.ndarray,
    site_weights: np.ndarray,
    predictors: np.ndarray,
    covariates: np.ndarray,
    distances: np.ndarray,
    signs: np.ndarray,
) -> float:
    """Return the statistic of Moran spectral randomisation (Wagner & Dray 2015) for some signs.

    The `covariates` (n, q) hold the constant, and in space the coordinates too. The axes are the
    eigenvectors of -`distances` within the space that the covariates leave, from broad to fine, and
    `signs` (n - q,) has one for each. With no sign flipped, this is the statistic of the data.
    """
    n, n_covariates = covariates.shape
    complement = np.linalg.svd(covariates)[0][:, n_covariates:]
    axes = complement @ np.linalg.eigh(complement.T @ distances @ complement)[1]
    coordinates = np.linalg.qr(axes.T @ predictors).Q
    randomised = axes @ (signs[:, None] * coordinates)

    root_weights = np.sqrt(site_weights).reshape(n, 1)
    weighted = root_weights * covariates
    residuals = response - weighted @ np.linalg.lstsq(weighted, response)[0]
    return float(np.sum(((root_weights * randomised).T @ residuals) ** 2))
