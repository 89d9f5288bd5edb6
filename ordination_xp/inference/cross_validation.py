"""Cross-validation of the methods that predict."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import positions, power
from ordination_xp.core.folds import Community, Variables
from ordination_xp.errors import InputError, InputTypeError, check_axes, check_count, warn
from ordination_xp.fits.base import Fit
from ordination_xp.fits.calibration import CalibrationFit, WaFit
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.pls import Pair, PlsFit
from ordination_xp.inference.draws import STREAMS, choose_seed
from ordination_xp.inference.engine import Execution, Runner
from ordination_xp.inference.fold_errors import CommunityErrors, Estimates, FoldKernel, FoldNumbers
from ordination_xp.inference.jobs import Job
from ordination_xp.inference.shuffling import mix
from ordination_xp.inference.validation import CrossValidation
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.matching import column_for
from ordination_xp_backends import Array, backend_of, is_traced, namespace


def cross_validate(
    fit: Fit,
    *,
    folds: int | None = None,
    groups: Any = None,
    n_axes: int | None = None,
    seed: int | None = None,
    **execution: Any,
) -> CrossValidation:
    """Measure how well a fit predicts sites that it has not seen, with 1, 2, ... axes.

    Every fold recomputes the species weights, and the means and scales of the variables.

    Parameters
    ----------
    fit
        From predictive `coca`, `cca`, `cca_pls`, `wa` or `wa_pls`.
    folds : int, optional
        The number of random folds. By default each site, or each group, is left out in turn.
    groups : optional
        Sites to be left out together: a column of the fit's `env`, a series or a sequence.
    n_axes : int, optional
        The most axes to try; by default the fit's.
    seed : int, optional
        For the random folds.
    memory, batch_size, backend, devices, client, progress : optional
        As in `permutation_test`.

    Examples
    --------
    >>> river = ox.datasets.ardeche()
    >>> cv = ox.cross_validate(ox.coca(river.caddisflies, river.mayflies))
    >>> cv.best_n_axes, cv.fit_percent[:3].round(1)
    (3, array([-0.3, -0.3,  0.3]))
    """
    pair, options = _pair(fit), Execution(**execution)
    most = 1 if isinstance(fit, WaFit) else pair.most_axes
    count = fit.n_axes if n_axes is None else check_axes(n_axes, most)
    seed = None if folds is None else choose_seed(seed)
    assigned = _assign(fit, folds, groups, seed)
    n_sites, n_folds = len(assigned), int(assigned.max()) + 1

    with fit.place.scope():
        xp, numbers, traced = fit.place.backend.xp, fit.place.indices(assigned), is_traced(fit)
        if isinstance(fit, CalibrationFit):
            is_pls = isinstance(fit, PlsFit)
            count = count if is_pls else 1
            kernel: FoldKernel = Estimates(
                pair, numbers, count, traced, is_pls, getattr(fit, "deshrinking", None)
            )
        else:
            guesses = fit.components.response_loadings if isinstance(fit, PlsFit) else None
            kernel = CommunityErrors(pair, numbers, count, traced, guesses)
        sums = (
            _traced_sum(kernel, n_folds, options) if traced else _sum(fit, kernel, n_folds, options)
        )

        estimates, columns = None, fit.species
        if isinstance(fit, CalibrationFit):
            standardised = xp.reshape(sums, (count + 1, n_sites, -1))
            squares = (standardised - pair.response.values) ** 2
            weighted = squares * pair.site_weights[:, None]
            by_site, by_column = xp.sum(weighted, axis=2), xp.sum(weighted, axis=1)
            rmsep = power(xp.mean(squares[1:, ...], axis=1), 0.5) * fit.scale.spread
            estimates = fit.in_units(standardised[1:, ...]), rmsep
            columns = Labels.of(fit.env_model.names, len(fit.env_model.names))
        else:
            errors = power(xp.reshape(sums, (count + 1, -1)), 1)
            by_site, by_column = errors[:, :n_sites], errors[:, n_sites:]
        result = CrossValidation(
            fit.title,
            fit.labelled,
            fit.sites,
            columns,
            tuple(assigned.tolist()),
            seed,
            by_site,
            by_column,
            estimates,
        )
    if not traced and 1 < count == result.best_n_axes < _axes_held(fit, most):
        warn(
            f"The best number of axes, {count}, is the last one tried, so more may predict better. "
            f"Try n_axes={min(2 * count, _axes_held(fit, most))}."
        )
    return result


def _axes_held(fit: Fit, most: int) -> int:
    """Return how many axes the data hold, which aliased predictors and few species limit."""
    if isinstance(fit, ConstrainedFit):
        return min(round(float(fit.solution.rows.rank)), len(fit.species) - 1)
    return min(most, len(fit.env_model.columns())) if fit.method == "cca_pls" else most


def _pair(fit: Fit) -> Pair:
    if isinstance(fit, PlsFit | CalibrationFit):
        return fit.pair
    if not isinstance(fit, ConstrainedFit) or fit.method != "cca":
        kind = fit.title if isinstance(fit, Fit) else type(fit).__name__
        raise InputTypeError(
            f'cross_validate takes a fit from coca (method="predictive"), cca, cca_pls, wa or '
            f"wa_pls, not this: {kind}."
        )
    rows = fit.solution.rows
    if rows.covariate_columns or rows.basis is None:
        raise InputError(
            "cross_validate has no partial form. Fit the covariates as ordinary terms."
        )
    with fit.place.scope():
        variables = Variables(rows.unweighted(rows.basis), "orthonormal")
    return Pair(variables, Community(fit.solution.table.values), rows.weights)


def _assign(fit: Fit, folds: int | None, groups: Any, seed: int | None) -> np.ndarray:
    """Return the fold of each site."""
    units = np.arange(len(fit.sites))
    if groups is not None:
        units = pd.factorize(column_for(groups, fit.sites, fit.env_model.frame, "groups"))[0]
    count = int(units.max()) + 1
    if folds is not None:
        if check_count("folds", folds, least=2) > count:
            noun = "sites" if groups is None else "groups"
            raise InputError(f"folds={folds} is too many: there are {count} {noun}.")
        key = np.random.SeedSequence(seed, spawn_key=(STREAMS["folds"],)).generate_state(2)
        units = (
            np.argsort(mix(mix(np.arange(count, dtype=np.uint32) + key[:1]) ^ key[1:])) % folds
        )[units]
    if len(units) - np.bincount(units).max() < 2:
        raise InputError("Every fold must leave at least 2 sites to fit; use more groups or sites.")
    return units


def _sum(fit: Fit, kernel: FoldKernel, n_folds: int, options: Execution) -> Array:
    job = Job(fit.place, FoldNumbers(np.zeros(1, dtype=np.int64)), kernel)
    batches = Runner(job, n_folds, 1, options).run(0, "Cross-validating")
    return fit.place.floats(sum(results.sum(axis=0, dtype=float) for _, results in batches))


def _traced_sum(kernel: FoldKernel, n_folds: int, options: Execution) -> Array:
    """Sum over the folds inside the trace, so that the result has derivatives."""
    xp, backend = namespace(kernel.folds), backend_of(kernel.folds)
    if options.client is not None or options.devices is not None:
        raise InputError(
            "A traced cross-validation runs where it is traced: leave out client= and devices=."
        )
    largest = options.batch_size or max(1, (options.memory or 256 << 20) // (32 * kernel.cells()))
    count = math.ceil(n_folds / largest)
    size = math.ceil(n_folds / count)
    batches = xp.reshape(positions(count * size, kernel.folds), (count, size, 1))
    return xp.sum(backend.map(lambda items: xp.sum(kernel(items, None), axis=0), batches), axis=0)
