"""Which permutation tests each kind of fit has, with one module for each kind."""

from typing import Any

from ordination_xp.errors import InputTypeError
from ordination_xp.fits.base import Fit
from ordination_xp.fits.coca import CocaFit
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.distance import DbrdaFit, DispersionFit
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.inference.testing.procedures.base import Procedures
from ordination_xp.inference.testing.procedures.coca import CocaProcedures
from ordination_xp.inference.testing.procedures.constrained import ConstrainedProcedures
from ordination_xp.inference.testing.procedures.distance import (
    DbrdaProcedures,
    DispersionProcedures,
)
from ordination_xp.inference.testing.procedures.ridge import RidgeProcedures

#: The procedures for each class of fit. A class that is not here has those of its nearest base.
PROCEDURES: dict[type, type[Procedures[Any]]] = {
    Fit: Procedures,
    ConstrainedFit: ConstrainedProcedures,
    DbrdaFit: DbrdaProcedures,
    DispersionFit: DispersionProcedures,
    RidgeFit: RidgeProcedures,
    CocaFit: CocaProcedures,
}


def procedures_of(fit: Fit, user: str) -> Procedures[Any]:
    """Return the permutation tests of a fit. `user` names the caller, if it was given no fit."""
    if not isinstance(fit, Fit):
        raise InputTypeError(f"{user} takes a fit, such as ox.cca(...), not {type(fit).__name__}.")
    nearest_class = next(cls for cls in type(fit).__mro__ if cls in PROCEDURES)
    return PROCEDURES[nearest_class](fit)
