"""Which way each species responds to the predictors of a CCA or an RDA, and by how much."""

import numpy as np

from ordination_xp.fits.constrained import ConstrainedFit


def responses_of_species(fit: ConstrainedFit) -> dict[str, np.ndarray]:
    """Return the columns "direction" and "change_<predictor>" of a test by species.

    A change is the species' coefficient in the regression on all predictors and covariates: for one
    standard deviation of a number, or for a level against its factor's first. In a CCA it is in
    units of the species' mean share, so that 0.5 is half of that more. In an RDA it is in the units
    of the table, or in standard deviations if that was standardised. The direction words the change
    with the predictor that matters most.
    """
    solution = fit.on_host().solution
    side = solution.rows
    assert side.basis is not None
    first = side.covariate_basis.shape[1]
    weighted = side.coefficients[first:, first:] @ solution.table.premultiply(side.basis.T)
    slopes = solution.columns.unweighted(weighted.T)  # (species, predictors), all standardised

    columns = side.predictor_columns
    names = fit.env_model.named(columns)
    is_level = np.isin(columns, fit.env_model.shown(levels_only=True))
    spreads = side.scale.spread[list(columns)]
    changes = np.divide(slopes, spreads, slopes.copy(), where=is_level & (spreads > 0))

    rising = np.where(is_level, "higher in ", "rises with ").astype(object) + names
    falling = np.where(is_level, "lower in ", "falls with ").astype(object) + names
    main = np.abs(slopes).argmax(axis=1)
    slope = slopes[np.arange(len(slopes)), main]
    direction = np.select([slope > 0, slope < 0], [rising[main], falling[main]], "")
    by_predictor = {f"change_{name}": one for name, one in zip(names, changes.T, strict=True)}
    return {"direction": direction} | by_predictor
