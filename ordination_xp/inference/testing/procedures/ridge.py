"""The permutation test of a fit with a ridge."""

from typing import Any

from ordination_xp.errors import InputError
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.inference.testing.diagnostics.depth import warn_of_depth
from ordination_xp.inference.testing.hypotheses import Request
from ordination_xp.inference.testing.procedures.base import Procedures
from ordination_xp.permutations.plans import Plan


class RidgeProcedures(Procedures[RidgeFit]):
    """A fit with a ridge has a test of the whole model, unless the data chose its penalty."""

    @property
    def has_spectral_test(self) -> bool:
        return False

    def scheme(self, named: str | None, reweight: bool | None, saved: dict[str, Any]) -> str | None:
        if named == "robust":
            raise InputError(hint='`scheme="robust"` tests a fit without `ridge=`.')
        return super().scheme(named, reweight, saved)

    def abundances(self) -> list[Any]:
        return [self.fit.solution.table.values]

    def preview(self, plans: dict[str, Plan], request: Request) -> None:
        if request.scheme is None and "sites" in plans:
            self.follows_depth = warn_of_depth(self.fit, plans["sites"])
