"""One module for each kind of fit says which tests and cross-validations it offers."""

from typing import Any

from ordination_xp.errors import InputTypeError
from ordination_xp.fits.base import Fit
from ordination_xp.fits.calibration import CalibrationFit
from ordination_xp.fits.coca import CocaFit
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.distance import DbrdaFit, DispersionFit
from ordination_xp.fits.pls import PlsFit
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.inference.offers.base import Offer
from ordination_xp.inference.offers.coca import CocaOffer
from ordination_xp.inference.offers.constrained import ConstrainedOffer
from ordination_xp.inference.offers.distance import DbrdaOffer, DispersionOffer
from ordination_xp.inference.offers.predictive import CalibrationOffer, PlsOffer
from ordination_xp.inference.offers.ridge import RidgeOffer

OFFERS: dict[type, type[Offer[Any]]] = {
    Fit: Offer,
    ConstrainedFit: ConstrainedOffer,
    DbrdaFit: DbrdaOffer,
    DispersionFit: DispersionOffer,
    RidgeFit: RidgeOffer,
    CocaFit: CocaOffer,
    PlsFit: PlsOffer,
    CalibrationFit: CalibrationOffer,
}


def offer_of(fit: Fit, user: str) -> Offer[Any]:
    """Return the offer of a fit's nearest class."""
    if not isinstance(fit, Fit):
        raise InputTypeError(f"{user} takes a fit, such as ox.cca(...), not {type(fit).__name__}.")
    return next(OFFERS[cls] for cls in type(fit).__mro__ if cls in OFFERS)(fit)
