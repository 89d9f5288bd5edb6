"""The cross-validation of a dc-CA, and what a fit with a ridge offers."""

from typing import Any

from ordination_xp.core.arrays import ones
from ordination_xp.core.ridge import Penalised
from ordination_xp.errors import InputError, check_axes
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.inference.diagnostics.depth import warn_of_depth
from ordination_xp.inference.hypotheses import Request
from ordination_xp.inference.offers.base import Offer
from ordination_xp.inference.statistics.bilinear import BilinearErrors
from ordination_xp.permutations.plans import Plan
from ordination_xp_backends import Array


class RidgeOffer(Offer[RidgeFit]):
    """A test of the whole model, unless the data chose its penalty."""

    @property
    def untested(self) -> str:  # type: ignore[override]
        return "its penalty was tuned on these data. Give the ridge as a number chosen beforehand"

    def sides(self) -> dict[str, Array]:
        return {} if any(self.fit.tuned) else super().sides()

    def scheme(self, named: str | None, reweight: bool | None, saved: dict[str, Any]) -> str | None:
        if named == "robust":
            raise InputError(mend='`scheme="robust"` tests a fit without `ridge=`.')
        return super().scheme(named, reweight, saved)

    def abundances(self) -> list[Any]:
        return [self.fit.solution.table.values]

    def preview(self, plans: dict[str, Plan], request: Request) -> None:
        if request.scheme is None and "sites" in plans:
            self.follows_depth = warn_of_depth(self.fit, plans["sites"])


def bilinear_errors(fit: ConstrainedFit, folds: list[Any], n_axes: int | None) -> BilinearErrors:
    """Return the kernel that leaves out each fold of sites with each fold of species."""
    if isinstance(fit, RidgeFit):
        sides = fit.penalised
    else:
        plain = fit.solution.rows, fit.solution.columns
        sides = tuple(
            Penalised(one.basis, ones(1, one.weights), one.root_weights[:, 0], 0 * one.weights[0])
            for one in plain
        )
    first, second = (1 if one is None else int(one.max()) + 1 for one in folds)
    sites, species = (None if one is None else fit.place.indices(one) for one in folds)
    count = check_axes(n_axes, fit.n_axes)
    return BilinearErrors(fit.solution.partial, sides, (sites, species), (first, second), count)
