"""What the fits that only predict offer: cross-validation."""

from typing import Any

from ordination_xp.core.arrays import power
from ordination_xp.errors import check_axes
from ordination_xp.fits.calibration import CalibrationFit, WaFit
from ordination_xp.fits.pls import PlsFit
from ordination_xp.inference.offers.base import Offer
from ordination_xp.inference.statistics.folds import CommunityErrors, Estimates, FoldKernel
from ordination_xp.tables.labels import Labels
from ordination_xp_backends import Array, is_traced, namespace, to_numpy


class PlsOffer(Offer[PlsFit]):
    """A community that is predicted by SIMPLS."""

    untested = "use cross_validate"

    def folds(self, numbers: Array, n_axes: int | None) -> tuple[FoldKernel, int]:
        fit, most = self.fit, self.fit.pair.most_axes
        count = fit.n_axes if n_axes is None else check_axes(n_axes, most)
        guesses = fit.components.response_loadings
        leaves_one = not is_traced(fit) and int(to_numpy(numbers).max()) + 1 == len(fit.sites)
        kernel = CommunityErrors(fit.pair, numbers, count, is_traced(fit), guesses, leaves_one)
        return kernel, min(most, len(fit.env_model.columns()) or most)


class CalibrationOffer(Offer[CalibrationFit]):
    """Variables that WA or WA-PLS infers from a community."""

    untested = PlsOffer.untested

    def folds(self, numbers: Array, n_axes: int | None) -> tuple[FoldKernel, int]:
        fit, traced = self.fit, is_traced(self.fit)
        if isinstance(fit, WaFit):
            count = check_axes(n_axes, 1)
            return Estimates(fit.pair, numbers, count, traced, False, fit.deshrinking), 1
        count = fit.n_axes if n_axes is None else check_axes(n_axes, fit.pair.most_axes)
        return Estimates(fit.pair, numbers, count, traced, True, None), fit.pair.most_axes

    def errors(self, sums: Array, n_axes: int) -> tuple[Any, ...]:
        fit, xp, names = self.fit, namespace(sums), self.fit.env_model.names
        standardised = xp.reshape(sums, (n_axes + 1, len(fit.sites), -1))
        squares = (standardised - fit.pair.response.values) ** 2
        weighted = squares * fit.pair.site_weights[:, None]
        rmsep = power(xp.mean(squares[1:, ...], axis=1), 0.5) * fit.scale.spread
        errors = xp.sum(weighted, axis=2), xp.sum(weighted, axis=1)
        return Labels.of(names, len(names)), *errors, (fit.in_units(standardised[1:, ...]), rmsep)
