"""The permutation test of a fit."""

import dataclasses
import os
from typing import Any, TypeVar

import numpy as np

from ordination_xp.errors import InputError, InputTypeError, a_few, check_choice, check_count, warn
from ordination_xp.inference import hypotheses
from ordination_xp.inference.checkpoint import Checkpoint
from ordination_xp.inference.designs import Design
from ordination_xp.inference.engine import Execution
from ordination_xp.inference.hypotheses import Hypotheses
from ordination_xp.inference.results import PermutationTest, max_test
from ordination_xp.inference.sampling import (
    Outcome,
    Permutations,
    Sampler,
    choose_seed,
    digest,
    is_count,
)
from ordination_xp.inference.tally import non_decreasing
from ordination_xp.methods.fits.base import Fit
from ordination_xp.methods.fits.calibration import CalibrationFit
from ordination_xp.methods.fits.coca import CocaFit
from ordination_xp.methods.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.methods.fits.double import DoubleConstrainedFit
from ordination_xp.methods.fits.pls import PlsFit
from ordination_xp_backends import backend_of, is_traced, to_numpy

F = TypeVar("F", bound=Fit)
BY = (None, "axis", "term", "margin", "species", "fourth_corner")


def permutation_test(
    fit: Fit,
    permutations: Any = 9999,
    *,
    by: str | None = None,
    n_axes: int | None = None,
    level: str = "max",
    seed: int | None = None,
    design: Design | None = None,
    species_design: Design | None = None,
    stop_after: int | None = None,
    keep_null: bool | None = None,
    reweight: bool | None = None,
    checkpoint: "str | os.PathLike[str] | None" = None,
    **execution: Any,
) -> PermutationTest:
    """Test a fit by permuting its predictors.

    Parameters
    ----------
    fit
        From `cca`, `dc_ca`, `coca`, `rda`, `dc_pca`, `between`, `discriminant`, `coinertia`,
        `omi` or `rlq`.
    permutations : int, or integer matrix (permutations, rows)
        Row i gets the predictors of row `permutation[i]`, counted from 0. A max test takes a pair
        of matrices, for sites and for species.
    by : {None, "axis", "term", "margin", "species", "fourth_corner"}
        The whole model; each axis; each term after the earlier ones, or after all others; each
        species of a CCA or RDA; each pair of a variable and a trait. CO-CA is tested by axis.
    n_axes : int, optional
        How many axes to test; by default all of the fit's.
    level : {"max", "sites", "species"}
        With traits: what to permute. "max" does both, and takes the larger p-value.
    seed : int, optional
        One seed gives the same permutations on any backend, batch size and cluster.
    design, species_design : Design, optional
        Restrictions on the permutations of sites, and of species.
    stop_after : int, optional
        Stop once this many permutations have reached each statistic (Besag & Clifford 1991).
    keep_null : bool, optional
        Keep every permutation's statistics; by default for up to a million.
    reweight : bool, optional
        For CO-CA: let each site keep its weight, which holds the level when site totals vary.
        False is the paper's scheme. By default True, unless the permutations are supplied.
    checkpoint : path, optional
        A file to save progress to, and to resume from if it exists.
    memory, batch_size, backend, devices, client, progress : optional
        How to run; see `ordination_xp.inference.engine.Execution`.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> fit = ox.cca(dune.community, dune.env, "moisture + manure")
    >>> ox.permutation_test(fit, 999, by="term", seed=1).to_frame()[["df", "F"]].round(2)
              df     F
    moisture   1  4.74
    manure     1  2.63
    """
    levels = levels_of(fit, level)
    by = _checked_by(fit, by, n_axes)
    _check_options(fit, by, stop_after, keep_null, reweight)
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    if seed is None and saved is not None:
        seed = saved.header.get("seed")
    seed = choose_seed(seed)
    sampler = Sampler(fit.place, Execution(**execution), stop_after, keep_null, saved)
    fit = ready_for_set_up(fit)
    drawn = permutations_for(fit, levels, permutations, seed, design, species_design)
    recorded_seed = seed if is_count(permutations) else None
    reweight = is_count(permutations) if reweight is None else bool(reweight)

    with fit.place.scope():
        rows = {
            name: _hypotheses(fit, name, by, n_axes, len(levels) > 1, reweight) for name in levels
        }
        if saved is not None:
            options = {"by": by, "level": levels, "stop_after": stop_after, "keep_null": keep_null}
            saved.claim(
                options
                | {
                    "method": fit.method,
                    "dtype": fit.place.dtype,
                    "seed": recorded_seed,
                    "data": _table_digest(fit),
                }
                | {"rows": [len(one.rows) for one in rows.values()]}
                | {"reweight": reweight and isinstance(fit, CocaFit)}
                | {"permutations": [one.digest() for one in drawn.values()]}
            )
        tests = [
            _assemble(
                fit,
                by,
                name,
                rows[name],
                sampler.run(rows[name].kernel, drawn[name], rows[name].scale),
                recorded_seed,
            )
            for name in levels
        ]
    if len(tests) == 1:
        return tests[0]
    combined = max_test(tests[0], tests[1], _title("Max test", fit, by))
    # By term, each level shows its own side's terms, as it does when tested alone.
    own: dict[str, Any] = {
        t.level: t.select(mask) for t in tests if (mask := rows[t.level].own) is not None
    }
    return dataclasses.replace(combined, **own)


def ready_for_set_up(fit: F) -> F:
    """Return the fit where the one-off work before a test is done fastest."""
    place = fit.place.for_set_up()
    return fit if place == fit.place else place.adopt(fit)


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


def permutations_for(
    fit: Fit,
    levels: list[str],
    wanted: Any,
    seed: int,
    design: Design | None,
    species_design: Design | None,
) -> dict[str, Permutations]:
    """Return each level's permutations."""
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
        drawn[level] = Permutations.of(given, level, seed, chosen, labels, source)
    return drawn


def _checked_by(fit: Fit, by: str | None, n_axes: int | None) -> str | None:
    check_choice("by", by, BY)
    allowed: tuple[str | None, ...] = (None,)
    if isinstance(fit, CocaFit):
        allowed, by = ("axis",), by or "axis"
    elif isinstance(fit, DoubleConstrainedFit):
        allowed = BY[:4] + ("fourth_corner",) * fit.is_correspondence
    elif isinstance(fit, ConstrainedFit):
        allowed = BY[:4] + ("species",) * (fit.solution.columns.metric is None)
    if by not in allowed:
        others = a_few(filter(None, allowed)) or "the whole model only"
        raise InputError(f'A {fit.method} fit has no test by="{by}"; it offers {others}.')
    if n_axes is not None and by != "axis":
        raise InputError('n_axes says how many axes to test, so it goes with by="axis".')
    return by


def _check_options(
    fit: Fit,
    by: str | None,
    stop_after: int | None,
    keep_null: bool | None,
    reweight: bool | None,
) -> None:
    if stop_after is not None:
        check_count("stop_after", stop_after)
    if by in ("species", "fourth_corner") and (stop_after or keep_null):
        raise InputError(f'by="{by}" takes neither stop_after nor keep_null.')
    if reweight is not None and not isinstance(fit, CocaFit):
        raise InputError("reweight is an option of the CO-CA test; the other tests always do so.")


def _hypotheses(
    fit: Fit, level: str, by: str | None, n_axes: int | None, both: bool, reweight: bool
) -> Hypotheses:
    if isinstance(fit, CocaFit):
        return hypotheses.for_coca(fit, n_axes, reweight)
    if isinstance(fit, ConstrainedFit):
        return hypotheses.for_regression(fit, level, by, n_axes, both)
    return hypotheses.for_total(fit, level)


def _title(kind: str, fit: Fit, by: str | None) -> str:
    manner = f" by {by.replace('_', '-')}" if by else ""
    return f"{kind}{manner}: {fit.title}"


def _assemble(
    fit: Fit, by: str | None, level: str, rows: Hypotheses, outcome: Outcome, seed: int | None
) -> PermutationTest:
    columns = np.arange(len(rows.rows)) if rows.columns is None else rows.columns
    statistic, estimates = outcome.observed[columns], outcome.p[:, columns]
    inertia, f, residual_df, extra = statistic, None, None, {}
    null = outcome.null
    if (
        outcome.permutations > 20
        and np.allclose(outcome.null_mean, outcome.observed, 1e-9, 0)
        and statistic.any()
    ):
        warn(
            f"No permutation of {level} changed the statistic, so the test has no power. Does the "
            "design hold the predictors in place?"
        )
    if rows.inertia is not None and rows.residual is not None:
        # CO-CA reports the paper's ratio. Residualising changes it a little, so the null
        # statistics are scaled along with it, which leaves the p-values as they are.
        inertia, f = rows.inertia, (rows.inertia / rows.residual).astype(statistic.dtype)
        statistic, null = f, None if null is None else null * (f / statistic)
    if rows.df is not None and rows.residual_df and rows.residual is not None:
        residual_df = np.full(len(statistic), rows.residual_df)
        with np.errstate(divide="ignore", invalid="ignore"):
            f = (statistic / rows.df) / (rows.residual / residual_df)
        if by is None:
            total = statistic + rows.residual
            extra["adjusted_r2"] = 1 - rows.residual / (total - outcome.null_mean)
    if by == "species" and rows.scale is not None:
        extra["r2"] = statistic * rows.scale
    if by == "fourth_corner" and isinstance(fit, DoubleConstrainedFit):
        values = fit.fourth_corner
        inertia, extra["r"] = None, np.asarray(values if fit.labelled else to_numpy(values)).ravel()
    return PermutationTest(
        title=_title("Permutation test", fit, by),
        level=level,
        by=by,
        rows=rows.rows,
        statistic=statistic,
        inertia=inertia,
        df=rows.df,
        residual_df=residual_df,
        f=f,
        null=null,
        permutations=outcome.permutations,
        exact=outcome.exact,
        seed=seed,
        estimates=non_decreasing(estimates) if rows.is_sequential else estimates,
        fwer_estimates=None if outcome.p_fwer is None else outcome.p_fwer[:, columns],
        extra=extra,
    )


def _table_digest(fit: Fit) -> str:
    """Fingerprint the abundances, where a fit holds them as given and so free of rounding."""
    tables = []
    if isinstance(fit, CocaFit):
        tables = [fit.pair.response.values, fit.pair.predictor.values]
    elif isinstance(fit, ConstrainedFit) and fit.is_correspondence:
        tables = [fit.solution.table.values]
    arrays = []
    for table in tables:
        if backend_of(table).is_sparse(table):
            sparse = backend_of(table).to_scipy(table).tocsr()
            arrays += [sparse.data, sparse.indices.astype("<i8"), sparse.indptr.astype("<i8")]
        else:
            arrays.append(to_numpy(table))
    return digest(arrays)
