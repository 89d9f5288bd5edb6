"""Cross-validation of the methods that predict."""

import math
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import positions
from ordination_xp.core.ridge import FOLDS
from ordination_xp.decorators import public
from ordination_xp.engine.jobs import Job, Kernel
from ordination_xp.engine.runner import Execution, Runner, RunOptions
from ordination_xp.errors import (
    InputError,
    InputTypeError,
    a_few,
    check_axes,
    check_choice,
    check_count,
    warn,
)
from ordination_xp.fits.base import About, Fit, about
from ordination_xp.fits.display import Displayed, plots
from ordination_xp.inference.validation.fold_kernels import FoldNumbers
from ordination_xp.inference.validation.procedures import Folds, errors_of, refits_of
from ordination_xp.permutations.generators import mix
from ordination_xp.permutations.plans import STREAMS
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.alignment import column_for
from ordination_xp.tables.labels import Labels, frame, present
from ordination_xp_backends import (
    Array,
    Record,
    is_traced,
    namespace,
    placement_of,
    static,
    to_numpy,
)

#: A fit, in per cent, that chance alone seldom gives to a model of a few predictors.
_FAR_BELOW_ZERO = -20


class CrossValidation(Displayed, Record):
    """The result of `cross_validate`.

    Attributes
    ----------
    folds : tuple of int
        The fold that left out each site; with `leave="species"`, each species.
    seed : int or None
        Of the random folds.
    """

    title: str = static()
    labelled: bool = static()
    sites: Labels = static()
    columns: Labels = static()
    folds: tuple[int, ...] = static()
    seed: int | None = static()
    #: Squared errors (1 + axes, sites) and (1 + axes, species); the first row is for no axes.
    by_site: Array
    by_column: Array
    #: For WA and WA-PLS: the estimates (axes, sites, variables), and their RMSEP.
    calibration: tuple[Array, Array] | None
    about: About | None = static(default=None)
    leave: str = static(default="sites")

    @property
    def press(self) -> Array:
        """(axes,): the weighted sum of squared prediction errors with 1, 2, ... axes."""
        with placement_of(self.by_site).scope():
            return namespace(self.by_site).sum(self.by_site[..., 1:, :], axis=-1)

    @property
    def fit_percent(self) -> Array:
        """(axes,): 100 (1 - errors / errors without predictors). It can be negative."""
        with placement_of(self.by_site).scope():
            total = namespace(self.by_site).sum(self.by_site[..., :1, :], axis=-1)
            return 100 * (1 - self.press / total)

    @property
    def best_n_axes(self) -> Any:
        """The number of axes with the best fit; an array under tracing."""
        if not self._is_readable():
            return namespace(self.by_site).argmax(self.fit_percent, axis=-1) + 1
        return int(np.argmax(to_numpy(self.fit_percent))) + 1

    @property
    def site_errors(self) -> Any:
        """(sites, axes): each site's part of `press`."""
        return present(self.by_site[..., 1:, :].mT, self.labelled, self.sites, self._counts)

    @property
    def species_errors(self) -> Any:
        """(species, axes): each response species' part of `press`; for WA, each variable's."""
        return present(self.by_column[..., 1:, :].mT, self.labelled, self.columns, self._counts)

    @property
    def rmsep(self) -> Any:
        """(axes, variables): for WA and WA-PLS, the root mean squared error, in their units."""
        return present(self._calibration()[1], self.labelled, self._counts, self.columns)

    def predictions(self, n_axes: int | None = None) -> Any:
        """Return, for WA and WA-PLS, each site's estimates when left out; by default the best."""
        count = self.best_n_axes if n_axes is None else check_axes(n_axes, len(self._counts))
        estimates = self._calibration()[0][..., count - 1, :, :]
        return present(estimates, self.labelled, self.sites, self.columns)

    def to_frame(self) -> pd.DataFrame:
        """Return the fit and the error for each number of axes."""
        table = pd.DataFrame(
            {"fit_percent": to_numpy(self.fit_percent), "press": to_numpy(self.press)}, self._counts
        )
        if self.calibration is not None:
            rmsep = frame(self.calibration[1], self._counts, self.columns)
            return table.join(rmsep.add_prefix("rmsep_"))
        return table

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the fit against the axes; the options are those of `ox.plots.cross_validation`."""
        return plots().cross_validation(self, ax=ax)

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        count = max(self.folds) + 1
        scheme = "Leave-one-out" if count == len(self.folds) else f"{count} folds"
        scheme += {"sites": "", "species": " of species", "both": " of sites, and of species"}[
            self.leave
        ]
        seed = "" if self.seed is None else f"; seed {self.seed}"
        return [
            f"Cross-validation: {self.title}",
            f"{scheme}; best number of axes: {self.best_n_axes}{seed}",
        ]

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the main tables, by caption."""
        left_out = self.leave.replace("both", "sites and species")
        return {f"Fit to the {left_out} left out": self.to_frame()}

    @property
    def _counts(self) -> pd.Index:
        return pd.RangeIndex(1, self.by_site.shape[-2], name="n_axes")

    def _calibration(self) -> tuple[Array, Array]:
        if self.calibration is None:
            raise InputError("Only wa and wa_pls have estimates of variables; see site_errors.")
        return self.calibration

    def _is_readable(self) -> bool:
        return getattr(self.by_site, "ndim", 0) == 2 and not is_traced(self)


@public
def cross_validate(
    fit: Fit,
    *,
    folds: int | None = None,
    groups: Any = None,
    leave: str | None = None,
    n_axes: int | None = None,
    seed: int | None = None,
    **execution: Unpack[RunOptions],
) -> CrossValidation:
    """Measure how well a fit predicts sites that it has not seen, with 1, 2, ... axes.

    Every fold recomputes the species weights, and the means and scales of the variables. A dc-CA,
    and a fit with a ridge, keeps the weights and the scales of the whole table.

    Parameters
    ----------
    fit
        From predictive `coca`, `cca`, `dc_ca`, `cca_pls`, `wa` or `wa_pls`.
    folds : int, optional
        The number of random folds. By default each site, or each group, is left out in turn.
    groups : optional
        Sites to be left out together: a column of the fit's `env`, a series or a sequence.
    leave : {"both", "sites", "species"}, optional
        For a dc-CA. "both", its default, predicts new species at new sites, in 5 × 5 folds.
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
    if not isinstance(fit, Fit):
        raise InputTypeError(
            f"cross_validate takes a fit, such as ox.cca(...), not {type(fit).__name__}."
        )
    options = Execution(**execution)
    has_sampled_species = fit.method_info.has_sampled_species
    check_choice("leave", leave, (None, "both", "sites", "species"))
    leave = leave or ("both" if has_sampled_species else "sites")
    if leave != "sites" and not has_sampled_species:
        raise InputError(hint=f'Only a dc-CA can predict new species, as `leave="{leave}"` asks.')
    if leave == "species" and groups is not None:
        raise InputError("groups are of sites, and no site is left out.")
    is_random = folds is not None or leave == "both"
    seed, traced = choose_seed(seed) if is_random else None, is_traced(fit)
    sites, species = _deal(fit, leave, folds, groups, seed)
    assigned: Any = species if sites is None else sites
    with fit.placement.scope():
        count = Folds(sites, species).n_refits
        kernel, held = refits_of(fit, Folds(sites, species), n_axes)
        sums = (
            _traced_sum(fit, kernel, count, options)
            if traced
            else _sum(fit, kernel, count, options)
        )
        columns, *errors = errors_of(fit, sums, kernel.n_axes)
    numbers = tuple(assigned.tolist())
    result = CrossValidation(fit.title, fit.labelled, fit.sites, columns, numbers, seed, *errors)
    result = result if traced else result.replace(about=about(fit), leave=leave)
    if not traced:
        _warn_of_failure(result)
    if not traced and 1 < kernel.n_axes == result.best_n_axes < held:
        warn(
            f"The best number of axes, {kernel.n_axes}, is the last one tried, so more may "
            "predict better.",
            f"Try `n_axes={min(2 * kernel.n_axes, held)}`.",
        )
    return result


def _warn_of_failure(result: CrossValidation) -> None:
    """Warn of predictions that are far worse than the mean, and name the sites at fault.

    A model without any merit fits a few per cent below zero. Far below that, it is overfitted or
    it extrapolates, and the best number of axes means little.
    """
    percent = to_numpy(result.fit_percent)
    if percent.max() > _FAR_BELOW_ZERO:
        return
    errors = to_numpy(result.by_site)
    excess = errors[result.best_n_axes] - errors[0]
    culprits = result.sites.index[excess > excess.sum() / 3]
    if len(culprits) and len(excess) >= 10:
        cause = (
            f"Much of the error is at the sites {a_few(culprits)}: look there for an extreme "
            "value, or a level that no other site has."
        )
    else:
        cause = "The model is probably overfitted: use fewer predictors."
    warn(
        f"The cross-validated fit is at best {percent.max():.0f} %, far below zero, so the model "
        f"predicts much worse than the mean does. {cause}"
    )


def _deal(fit: Fit, leave: str, folds: int | None, groups: Any, seed: int | None) -> list[Any]:
    """Return the folds of the sites and of the species; None for those that stay."""
    units = {"sites": np.arange(len(fit.sites)), "species": np.arange(len(fit.species))}
    if groups is not None:
        units["sites"] = pd.factorize(column_for(groups, fit.sites, fit.env_model.frame, "groups"))[
            0
        ]
    dealt = []
    for side, own in units.items():
        count = min(FOLDS, int(own.max()) + 1) if folds is None and leave == "both" else folds
        noun = "groups" if side == "sites" and groups is not None else side
        dealt.append(_assign(own, noun, count, seed) if leave in (side, "both") else None)
    return dealt


def _assign(units: np.ndarray, noun: str, folds: int | None, seed: int | None) -> np.ndarray:
    """Return the fold of each row, from its unit."""
    count = int(units.max()) + 1
    if folds is not None:
        if check_count("folds", folds, least=2) > count:
            raise InputError(hint=f"`folds={folds}` is too many: there are {count} {noun}.")
        key = np.random.SeedSequence(
            seed, spawn_key=(STREAMS["folds"], *[1] * (noun == "species"))
        ).generate_state(2)
        units = (
            np.argsort(mix(mix(np.arange(count, dtype=np.uint32) + key[:1]) ^ key[1:])) % folds
        )[units]
    if len(units) - np.bincount(units).max() < 2:
        rows = "species" if noun == "species" else "sites"
        raise InputError(
            f"Every fold must leave at least 2 {rows} to fit; use more groups or {rows}."
        )
    return units


def _sum(fit: Fit, kernel: Kernel, n_folds: int, options: Execution) -> Array:
    job = Job(fit.placement, FoldNumbers(np.zeros(1, dtype=np.int64)), kernel)
    batches = Runner(job, n_folds, 1, options).run(0, "Cross-validating")
    return fit.placement.floats(sum(results.sum(axis=0, dtype=float) for _, results in batches))


def _traced_sum(fit: Fit, kernel: Kernel, n_folds: int, options: Execution) -> Array:
    """Sum over the folds inside the trace, so that the result has derivatives."""
    xp, backend = fit.placement.backend.xp, fit.placement.backend
    if options.client is not None or options.devices is not None:
        raise InputError(
            "A traced cross-validation runs where it is traced: leave out client= and devices=."
        )
    largest = options.batch_size or max(
        1, (options.memory or 256 << 20) // (32 * kernel.numbers_per_item())
    )
    count = math.ceil(n_folds / largest)
    size = math.ceil(n_folds / count)
    batches = xp.reshape(positions(count * size, fit.singular_values), (count, size, 1))

    def total(items: Array) -> Array:
        return xp.sum(xp.where(items < n_folds, kernel(items, None), 0.0), axis=0)

    return xp.sum(backend.map(total, batches), axis=0)
