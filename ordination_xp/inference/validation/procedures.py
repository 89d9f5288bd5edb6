"""How each kind of fit is cross-validated: the kernel that refits its folds, and its errors."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ordination_xp.core.arrays import ones, power
from ordination_xp.core.folds import Community, Variables
from ordination_xp.core.projection import Side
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
    """The number of the fold that leaves out each site, and each species; None if none does."""

    sites: np.ndarray | None
    species: np.ndarray | None

    @property
    def counts(self) -> tuple[int, int]:
        """The number of folds of the sites and of the species; 1 for a side that has none."""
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
    """Return the error for a fit that cannot be cross-validated."""
    return InputTypeError(
        hint='cross_validate takes a fit from coca (`method="predictive"`), cca, dc_ca, '
        f"cca_pls, wa or wa_pls, not this: {fit.title}."
    )


def _axes_to_try(fit: Fit, n_axes: int | None, most: int) -> int:
    """Return the number of axes that was asked for, up to `most`, or else the fit's own."""
    if n_axes is None:
        return fit.n_axes
    return check_axes(n_axes, most)


@refits_of.register
def _of_simpls(fit: PlsFit, folds: Folds, n_axes: int | None) -> Refits:
    """Refit a predictive CO-CA or a CCA-PLS, starting each fold from the axes of the whole fit."""
    most = fit.pair.most_axes
    kernel = CommunityErrors(
        pair=fit.pair,
        folds=fit.placement.indices(folds.sites),
        n_axes=_axes_to_try(fit, n_axes, most),
        is_direct=is_traced(fit),
        guesses=fit.components.response_loadings,
        leaves_one=not is_traced(fit) and folds.n_refits == len(fit.sites),
    )
    n_predictors = len(fit.env_model.columns())  # a CO-CA has no variables
    if n_predictors:
        most = min(most, n_predictors)
    return Refits(kernel, most)


@refits_of.register
def _of_weighted_averaging(fit: WaFit, folds: Folds, n_axes: int | None) -> Refits:
    """Refit plain weighted averaging, which has a single axis."""
    kernel = Estimates(
        pair=fit.pair,
        folds=fit.placement.indices(folds.sites),
        n_axes=check_axes(n_axes, 1),
        is_direct=is_traced(fit),
        is_pls=False,
        deshrinking=fit.deshrinking,
    )
    return Refits(kernel, most_axes=1)


@refits_of.register
def _of_wa_pls(fit: CalibrationFit, folds: Folds, n_axes: int | None) -> Refits:
    """Refit a WA-PLS, which is SIMPLS of the variables on the community."""
    kernel = Estimates(
        pair=fit.pair,
        folds=fit.placement.indices(folds.sites),
        n_axes=_axes_to_try(fit, n_axes, fit.pair.most_axes),
        is_direct=is_traced(fit),
        is_pls=True,
        deshrinking=None,
    )
    return Refits(kernel, fit.pair.most_axes)


@refits_of.register
def _of_constrained(fit: ConstrainedFit, folds: Folds, n_axes: int | None) -> Refits:
    """Refit a CCA, or a dc-CA. A CCA is SIMPLS on predictors that have been made orthonormal."""
    if not fit.method_info.has_cross_validation:
        raise _refusal(fit)
    rows = fit.solution.rows
    if fit.method_info.has_sampled_species:
        # A dc-CA is a ridge regression on both sides, whose penalties are 0.
        sides = _without_penalty(rows), _without_penalty(fit.solution.columns)
        return _of_both_sides(fit, sides, folds, n_axes)
    if rows.covariate_columns or rows.basis is None:
        raise InputError("cross_validate has no partial form. Fit the covariates as terms.")

    variables = Variables(rows.unweighted(rows.basis), "orthonormal")
    pair = Pair(variables, Community(fit.solution.table.values), rows.weights)
    kernel = CommunityErrors(
        pair=pair,
        folds=fit.placement.indices(folds.sites),
        n_axes=_axes_to_try(fit, n_axes, pair.most_axes),
        is_direct=is_traced(fit),
        guesses=None,
    )
    if is_traced(fit):  # the rank of the predictors cannot be read inside a trace
        return Refits(kernel, most_axes=kernel.n_axes)
    return Refits(kernel, most_axes=min(round(float(rows.rank)), len(fit.species) - 1))


def _without_penalty(side: Side) -> Penalised:
    """Return the predictors of a side as those of a ridge regression with a penalty of 0."""
    return Penalised(
        columns=side.basis,
        scales=ones(1, side.weights),
        root_weights=side.root_weights[:, 0],
        penalty=namespace(side.weights).zeros_like(side.weights[0]),
    )


@refits_of.register
def _of_ridge(fit: RidgeFit, folds: Folds, n_axes: int | None) -> Refits:
    """Refit a CCA or a dc-CA with a ridge, keeping the penalties of the whole fit."""
    return _of_both_sides(fit, fit.penalised, folds, n_axes)


def _of_both_sides(
    fit: ConstrainedFit, sides: tuple[Penalised, ...], folds: Folds, n_axes: int | None
) -> Refits:
    """Leave out each fold of the sites with each fold of the species."""
    sites, species = (
        None if numbers is None else fit.placement.indices(numbers) for numbers in folds
    )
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
    n_sites = len(fit.sites)
    return fit.species, errors[:, :n_sites], errors[:, n_sites:], None


@errors_of.register
def _errors_of_calibration(fit: CalibrationFit, sums: Array, n_axes: int) -> tuple[Any, ...]:
    """Compare the estimates of a WA or a WA-PLS with the variables that were observed."""
    xp = namespace(sums)
    estimates = xp.reshape(sums, (n_axes + 1, len(fit.sites), -1))  # of standardised variables
    squares = (estimates - fit.pair.response.values) ** 2
    weighted = squares * fit.pair.site_weights[:, None]
    # Unlike the errors, the RMSEP counts all sites alike, and is in the variables' own units.
    rmsep = power(xp.mean(squares[1:, ...], axis=1), 0.5) * fit.scale.spread
    names = fit.env_model.names
    return (
        Labels.of(names, len(names)),
        xp.sum(weighted, axis=2),
        xp.sum(weighted, axis=1),
        (fit.in_units(estimates[1:, ...]), rmsep),
    )
