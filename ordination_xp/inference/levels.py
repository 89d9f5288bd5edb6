"""What a fit offers to permute: its sites, its species, or both."""

import contextlib
from typing import Any, TypeVar

from ordination_xp.errors import InputError, InputTypeError, check_choice
from ordination_xp.fits.base import Fit
from ordination_xp.fits.calibration import CalibrationFit
from ordination_xp.fits.coca import CocaFit
from ordination_xp.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.fits.pls import PlsFit
from ordination_xp.inference.designs import Design
from ordination_xp.inference.draws import Plan, is_count
from ordination_xp_backends import is_traced, to_numpy

F = TypeVar("F", bound=Fit)
_MOST_CELLS_FOR_ONE_THREAD = 1 << 21


def ready_for_set_up(fit: F) -> F:
    """Return the fit where the one-off work before a test is done fastest."""
    place = fit.place.for_set_up()
    return fit if place == fit.place else place.adopt(fit)


def threads_for_set_up(fit: Fit) -> contextlib.AbstractContextManager[Any]:
    """Keep a short set-up to one thread: idle BLAS threads spin for 0.1 s, in the batches' way."""
    width = len(fit.species) + (
        fit.pair.predictor.values.shape[1] if isinstance(fit, CocaFit) else 0
    )
    is_short = len(fit.sites) * width <= _MOST_CELLS_FOR_ONE_THREAD
    return fit.place.backend.single_threaded() if is_short else contextlib.nullcontext()


def levels_of(fit: Fit, level: str) -> list[str]:
    """Return what a test of this fit permutes, or say why it has no test."""
    if not isinstance(fit, Fit):
        raise InputTypeError(f"A test takes a fit, such as ox.cca(...), not {type(fit).__name__}.")
    check_choice("level", level, ("max", "sites", "species"))
    if is_traced(fit) or fit.singular_values.ndim != 1:
        raise InputError("A permutation test cannot be traced or batched; run it on one plain fit.")
    if fit.method in ("cwm_rda", "snc_rda"):
        raise InputError(
            f"Permuting the rows of a {fit.method} finds a relation with any random trait. "
            "Use the max test of dc_ca."
        )
    if isinstance(fit, ConstrainedFit):
        available = [LEVELS[side] for side in fit.sides]
        weights = [fit.solution.rows.weights, fit.solution.columns.weights][: len(available)]
    else:
        available = ["sites"] if isinstance(fit, CocaFit) else list(fit.relations())
        weights = [fit.pair.site_weights] if isinstance(fit, CocaFit) else []
    if not available:
        predicts = isinstance(fit, PlsFit | CalibrationFit)
        reason = "use cross_validate" if predicts else "it has no predictors to permute"
        raise InputError(f"A {fit.method} fit has no permutation test: {reason}.")
    if any((to_numpy(part) == 0).any() for part in weights):
        raise InputError(
            "This fit was traced, and still holds empty rows. Fit it again outside jit."
        )
    if level != "max" and level not in available:
        raise InputError(f'level="species" needs traits, which a {fit.method} fit does not have.')
    return available if level == "max" else [level]


def plans_for(
    fit: Fit,
    levels: list[str],
    wanted: Any,
    seed: int,
    design: Design | None,
    species_design: Design | None,
) -> dict[str, Plan]:
    """Return what may be drawn at each level."""
    if species_design is not None and "species" not in levels:
        raise InputError("species_design was given, but this test does not permute species.")
    if isinstance(wanted, dict) and set(levels) <= set(wanted):
        each = [wanted[level] for level in levels]
    elif len(levels) == 1 or is_count(wanted):
        each = [wanted] * len(levels)
    elif isinstance(wanted, tuple | list) and len(wanted) == 2:
        each = list(wanted)
    else:
        raise InputError(
            "A max test permutes both sites and species: give a pair of matrices, "
            'or choose level="sites" or level="species".'
        )
    drawn = {}
    for level, given in zip(levels, each, strict=True):
        labels, model, chosen = (
            (fit.sites, fit.env_model, design)
            if level == "sites"
            else (fit.species, getattr(fit, "trait_model", None), species_design)
        )
        source = None if chosen is None or model is None else model.frame
        drawn[level] = Plan.of(given, level, seed, chosen, labels, source)
    return drawn
