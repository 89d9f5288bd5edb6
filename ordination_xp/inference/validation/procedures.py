"""How each kind of fit is cross-validated: the kernel that refits its folds, and its errors."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ordination_xp.core.arrays import ones, power
from ordination_xp.core.folds import Community, Variables
from ordination_xp.core.ridge import Penalised
from ordination_xp.errors import InputError, InputTypeError, check_axes
from ordination_xp.fits.base import Fit
from ordination_xp.fits.calibration import CalibrationFit, WaFit
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.pls import Pair, PlsFit
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.inference.validation.bilinear_kernel import BilinearErrors
from ordination_xp.inference.validation.fold_kernels import CommunityErrors, Estimates
from ordination_xp.tables.labels import Labels
from ordination_xp_backends import Array, is_traced, namespace


class Folds(NamedTuple):
    """The number of the fold that leaves out each site, and each species; None if they all stay."""

    sites: np.ndarray | None
    species: np.ndarray | None

    @property
    def counts(self) -> tuple[int, int]:
        """The number of folds of the sites and of the species."""
        sites, species = (1 if numbers is None else int(numbers.max()) + 1 for numbers in self)
        return sites, species

    @property
    def n_refits(self) -> int:
        """The number of refits: one for each fold of the sites with each fold of the species."""
        return math.prod(self.counts)


class Refits(NamedTuple):
    """The kernel that refits a batch of folds, and how many axes could be tried at most."""

    kernel: Any
    most_axes: int


@functools.singledispatch
def refits_of(fit: Fit, folds: Folds, n_axes: int | None) -> Refits:
    """Return the kernel that refits a fit without each fold, with up to `n_axes` axes."""
    raise _refusal(fit)


def _refusal(fit: Fit) -> InputTypeError:
    return InputTypeError(
        hint='cross_validate takes a fit from coca (`method="predictive"`), cca, dc_ca, '
        f"cca_pls, wa or wa_pls, not this: {fit.title}."
    )


@refits_of.register
def _of_simpls(fit: PlsFit, folds: Folds, n_axes: int | None) -> Refits:
    """Refit a predictive CO-CA or a CCA-PLS, starting each fold from the axes of the whole fit."""
    most = fit.pair.most_axes
    count = fit.n_axes if n_axes is None else check_axes(n_axes, most)
    leaves_one_out = not is_traced(fit) and folds.n_refits == len(fit.sites)
    kernel = CommunityErrors(
        fit.pair,
        fit.placement.indices(folds.sites),
        count,
        is_traced(fit),
        fit.components.response_loadings,
        leaves_one_out,
    )
    return Refits(kernel, min(most, len(fit.env_model.columns()) or most))


@refits_of.register
def _of_weighted_averaging(fit: WaFit, folds: Folds, n_axes: int | None) -> Refits:
    numbers = fit.placement.indices(folds.sites)
    count = check_axes(n_axes, 1)
    return Refits(Estimates(fit.pair, numbers, count, is_traced(fit), False, fit.deshrinking), 1)


@refits_of.register
def _of_wa_pls(fit: CalibrationFit, folds: Folds, n_axes: int | None) -> Refits:
    numbers = fit.placement.indices(folds.sites)
    count = fit.n_axes if n_axes is None else check_axes(n_axes, fit.pair.most_axes)
    kernel = Estimates(fit.pair, numbers, count, is_traced(fit), True, None)
    return Refits(kernel, fit.pair.most_axes)


@refits_of.register
def _of_constrained(fit: ConstrainedFit, folds: Folds, n_axes: int | None) -> Refits:
    """Refit a CCA, or a dc-CA. A CCA is SIMPLS on predictors that have been made orthonormal."""
    if not fit.method_info.has_cross_validation:
        raise _refusal(fit)
    rows = fit.solution.rows
    if fit.method_info.has_sampled_species:
        # A dc-CA is a ridge regression on both sides, whose penalties are 0.
        sides = tuple(
            Penalised(
                side.basis,
                ones(1, side.weights),
                side.root_weights[:, 0],
                namespace(side.weights).zeros_like(side.weights[0]),
            )
            for side in (rows, fit.solution.columns)
        )
        return _of_both_sides(fit, sides, folds, n_axes)
    if rows.covariate_columns or rows.basis is None:
        raise InputError("cross_validate has no partial form. Fit the covariates as terms.")
    variables = Variables(rows.unweighted(rows.basis), "orthonormal")
    pair = Pair(variables, Community(fit.solution.table.values), rows.weights)
    count = fit.n_axes if n_axes is None else check_axes(n_axes, pair.most_axes)
    most = count if is_traced(fit) else min(round(float(rows.rank)), len(fit.species) - 1)
    numbers = fit.placement.indices(folds.sites)
    return Refits(CommunityErrors(pair, numbers, count, is_traced(fit), None), most)


@refits_of.register
def _of_ridge(fit: RidgeFit, folds: Folds, n_axes: int | None) -> Refits:
    return _of_both_sides(fit, fit.penalised, folds, n_axes)


def _of_both_sides(
    fit: ConstrainedFit, sides: tuple[Penalised, ...], folds: Folds, n_axes: int | None
) -> Refits:
    """Leave out each fold of the sites with each fold of the species."""
    sites, species = (None if one is None else fit.placement.indices(one) for one in folds)
    count = check_axes(n_axes, fit.n_axes)
    kernel = BilinearErrors(fit.solution.partial, sides, (sites, species), folds.counts, count)
    return Refits(kernel, most_axes=count)


@functools.singledispatch
def errors_of(fit: Fit, sums: Array, n_axes: int) -> tuple[Any, ...]:
    """Split what the kernel has summed over all folds.

    Returns the labels of the predicted columns, the squared errors (1 + axes, sites) and
    (1 + axes, columns), and for a calibration its estimates with their RMSEP. The first row of
    errors is that of the model without any axis.
    """
    # Rounding can leave a sum of squares just below 0, which `power` sets to 0.
    errors = power(namespace(sums).reshape(sums, (n_axes + 1, -1)), 1)
    count = len(fit.sites)
    return fit.species, errors[:, :count], errors[:, count:], None


@errors_of.register
def _errors_of_calibration(fit: CalibrationFit, sums: Array, n_axes: int) -> tuple[Any, ...]:
    xp = namespace(sums)
    estimates = xp.reshape(sums, (n_axes + 1, len(fit.sites), -1))  # of standardised variables
    squares = (estimates - fit.pair.response.values) ** 2
    weighted = squares * fit.pair.site_weights[:, None]
    rmsep = power(xp.mean(squares[1:, ...], axis=1), 0.5) * fit.scale.spread
    names = fit.env_model.names
    return (
        Labels.of(names, len(names)),
        xp.sum(weighted, axis=2),
        xp.sum(weighted, axis=1),
        (fit.in_units(estimates[1:, ...]), rmsep),
    )
