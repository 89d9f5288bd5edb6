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
#: The bytes that a batch of folds may take inside a trace, unless the user says otherwise.
_TRACED_MEMORY = 256 << 20


class CrossValidation(Displayed, Record):
    """The result of `cross_validate`: the prediction errors with 1, 2, ... axes.

    Attributes
    ----------
    fit_percent : array of shape (axes,)
        The percentage of the squared error without predictors that the axes remove.
    press : array of shape (axes,)
        The weighted sum of squared prediction errors.
    best_n_axes : int
        The number of axes with the best fit.
    site_errors, species_errors : DataFrame or array of shape (sites or species, axes)
        The part of `press` that is due to each site, and to each species.
    rmsep : DataFrame or array of shape (axes, variables)
        For WA and WA-PLS, the root mean squared error of prediction.
    leave : {"sites", "species", "both"}
        What was left out.
    folds : tuple of int
        The fold that left out each site; with `leave="species"`, each species.
    seed : int or None
        The seed of the folds, if they were random.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> result = ox.cross_validate(ox.cca(dune.community, dune.env, "moisture + manure"))
    >>> result.site_errors.shape
    (20, 2)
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
        """The weighted sum of squared prediction errors with 1, 2, ... axes: (axes,)."""
        with placement_of(self.by_site).scope():
            return namespace(self.by_site).sum(self.by_site[..., 1:, :], axis=-1)

    @property
    def fit_percent(self) -> Array:
        """The fit, 100 (1 − errors / errors without predictors), which can be negative: (axes,)."""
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
        """Each site's part of `press`: (sites, axes)."""
        return present(self.by_site[..., 1:, :].mT, self.labelled, self.sites, self._axis_counts)

    @property
    def species_errors(self) -> Any:
        """Each response species' part of `press`, or for WA each variable's: (species, axes)."""
        return present(
            self.by_column[..., 1:, :].mT, self.labelled, self.columns, self._axis_counts
        )

    @property
    def rmsep(self) -> Any:
        """The root mean squared error of WA or WA-PLS, in the data's units: (axes, variables)."""
        _, rmsep = self._calibration()
        return present(rmsep, self.labelled, self._axis_counts, self.columns)

    def predictions(self, n_axes: int | None = None) -> Any:
        """Return, for WA and WA-PLS, what was estimated for each site when it was left out.

        Parameters
        ----------
        n_axes : int, optional
            The number of axes to predict with; by default `best_n_axes`.

        Returns
        -------
        DataFrame or array of shape (sites, variables)
            The estimates, in the units of the variables.
        """
        count = self.best_n_axes if n_axes is None else check_axes(n_axes, len(self._axis_counts))
        estimates, _ = self._calibration()
        return present(estimates[..., count - 1, :, :], self.labelled, self.sites, self.columns)

    def to_frame(self) -> pd.DataFrame:
        """Return the fit and the error for each number of axes."""
        table = pd.DataFrame(
            {"fit_percent": to_numpy(self.fit_percent), "press": to_numpy(self.press)},
            self._axis_counts,
        )
        if self.calibration is not None:
            rmsep = frame(self.calibration[1], self._axis_counts, self.columns)
            return table.join(rmsep.add_prefix("rmsep_"))
        return table

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the fit by number of axes on matplotlib axes, `ax` or new; return those."""
        return plots().cross_validation(self, ax=ax)

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        count = max(self.folds) + 1
        scheme = "Leave-one-out" if count == len(self.folds) else f"{count} folds"
        if self.leave == "species":
            scheme += " of species"
        elif self.leave == "both":
            scheme += " of sites, and of species"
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
    def _axis_counts(self) -> pd.Index:
        """The numbers of axes that were tried, as an index."""
        return pd.RangeIndex(1, self.by_site.shape[-2], name="n_axes")

    def _calibration(self) -> tuple[Array, Array]:
        """Return the estimates and their RMSEP, or refuse if the fit was not a calibration."""
        if self.calibration is None:
            raise InputError(
                "Only wa and wa_pls have estimates of variables. Use site_errors instead."
            )
        return self.calibration

    def _is_readable(self) -> bool:
        """Say whether this is a single result with real numbers, and not traced or a batch."""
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
    fit : Fit
        From predictive `coca`, `cca`, `dc_ca`, `cca_pls`, `wa` or `wa_pls`.
    folds : int, optional
        The number of random folds. By default each site, or each group, is left out in turn.
    groups : str, Series or sequence, optional
        Which sites are left out together: a column of the fit's `env`, or a label for each site.
    leave : {"both", "sites", "species"}, optional
        What a dc-CA leaves out. Its default, "both", predicts new species at new sites, in 5 × 5
        folds. The other methods leave out sites.
    n_axes : int, optional
        The most axes to try; by default the fit's.
    seed : int, optional
        The seed of the random folds. By default a new one is drawn, and the result records it.
    memory, batch_size : int, optional
        The bytes that all running batches may take, or the size of a batch, as in
        `permutation_test`.
    backend, devices, client : optional
        Where to run, if not where the fit is, as in `permutation_test`.
    progress : bool, optional
        Whether to show a progress bar.

    Returns
    -------
    CrossValidation
        The prediction errors and the fit for each number of axes, and the best number.

    References
    ----------
    ter Braak, C. J. F. & Schaffers, A. P. (2004). Co-correspondence analysis: a new ordination
    method to relate two community compositions. Ecology 85, 834–846.

    Examples
    --------
    >>> import ordination_xp as ox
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
    leave = _choose_leave(fit, leave, groups)
    is_random = folds is not None or leave == "both"
    seed = choose_seed(seed) if is_random else None
    assigned = _assign_folds(fit, leave, folds, groups, seed)

    traced = is_traced(fit)
    with fit.placement.scope():
        kernel, most_axes = refits_of(fit, assigned, n_axes)
        if traced:
            sums = _sum_over_folds_in_trace(fit, kernel, assigned.n_refits, options)
        else:
            sums = _sum_over_folds(fit, kernel, assigned.n_refits, options)
        columns, *errors = errors_of(fit, sums, kernel.n_axes)

    reported: Any = assigned.species if leave == "species" else assigned.sites
    numbers = tuple(reported.tolist())
    result = CrossValidation(fit.title, fit.labelled, fit.sites, columns, numbers, seed, *errors)
    if traced:  # the diagnostics read values, which a trace does not have
        return result
    result = result.replace(about=about(fit), leave=leave)
    _warn_of_failure(result)
    if 1 < kernel.n_axes == result.best_n_axes < most_axes:
        warn(
            f"The best number of axes, {kernel.n_axes}, is the last one tried, so more may "
            "predict better.",
            f"Try `n_axes={min(2 * kernel.n_axes, most_axes)}`.",
        )
    return result


def _choose_leave(fit: Fit, leave: str | None, groups: Any) -> str:
    """Return what to leave out: the user's choice, checked, or else the default of the method."""
    check_choice("leave", leave, (None, "both", "sites", "species"))
    has_sampled_species = fit.method_info.has_sampled_species
    if leave is None:
        return "both" if has_sampled_species else "sites"
    if leave != "sites" and not has_sampled_species:
        raise InputError(hint=f'Only a dc-CA can predict new species, as `leave="{leave}"` asks.')
    if leave == "species" and groups is not None:
        raise InputError(
            "groups are of sites, and no site is left out.",
            'Give no groups, or use `leave="both"`.',
        )
    return leave


def _warn_of_failure(result: CrossValidation) -> None:
    """Warn of predictions that are far worse than the mean, and name the sites at fault.

    A model without any merit fits a few per cent below zero. Far below that, it is overfitted or
    it extrapolates, and the best number of axes means little.
    """
    percent = to_numpy(result.fit_percent)
    if percent.max() > _FAR_BELOW_ZERO:
        return
    errors = to_numpy(result.by_site)
    excess = errors[result.best_n_axes] - errors[0]  # over the error of the mean, for each site
    # A site is named if it has over a third of the excess. Among few sites that would be no sign.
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


def _assign_folds(
    fit: Fit, leave: str, n_folds: int | None, groups: Any, seed: int | None
) -> Folds:
    """Return the fold of each site and of each species, for the sides that are left out."""

    def folds_of(units: np.ndarray, noun: str) -> np.ndarray:
        count = n_folds
        if n_folds is None and leave == "both":
            # Leaving out every site with every species in turn would take too many refits.
            count = min(FOLDS, int(units.max()) + 1)
        return _folds_of_rows(units, noun, count, seed)

    sites = species = None
    if groups is not None:
        labels = column_for(groups, fit.sites, fit.env_model.frame, "groups")
        sites = folds_of(pd.factorize(labels)[0], "groups")
    elif leave != "species":
        sites = folds_of(np.arange(len(fit.sites)), "sites")
    if leave != "sites":
        species = folds_of(np.arange(len(fit.species)), "species")
    return Folds(sites, species)


def _folds_of_rows(
    units: np.ndarray, noun: str, n_folds: int | None, seed: int | None
) -> np.ndarray:
    """Return the fold (rows,) of each row. Without `n_folds`, each unit is a fold of its own.

    `units` (rows,) numbers what is left out whole, and `noun` says what that is: "sites", "groups"
    or "species".
    """
    folds = units
    if n_folds is not None:
        n_units = int(units.max()) + 1
        if check_count("folds", n_folds, least=2) > n_units:
            raise InputError(hint=f"`folds={n_folds}` is too many: there are {n_units} {noun}.")
        fold_of_unit = _random_permutation(n_units, seed, of_species=noun == "species") % n_folds
        folds = fold_of_unit[units]
    if len(folds) - np.bincount(folds).max() < 2:
        rows = "species" if noun == "species" else "sites"
        raise InputError(
            f"Every fold must leave at least 2 {rows} to fit; use more groups or {rows}."
        )
    return folds


def _random_permutation(count: int, seed: int | None, *, of_species: bool) -> np.ndarray:
    """Permute 0, 1, ... by sorting their hashes, so that the order depends on the seed alone."""
    stream = [STREAMS["folds"]]
    if of_species:  # the species get a stream that is independent of the sites'
        stream.append(1)
    key = np.random.SeedSequence(seed, spawn_key=tuple(stream)).generate_state(2)
    hashes = mix(mix(np.arange(count, dtype=np.uint32) + key[:1]) ^ key[1:])
    return np.argsort(hashes)


def _sum_over_folds(fit: Fit, kernel: Kernel, n_folds: int, options: Execution) -> Array:
    """Run the folds in batches, and sum the kernel's results in double precision."""
    job = Job(fit.placement, FoldNumbers(np.zeros(1, dtype=np.int64)), kernel)
    batches = Runner(job, n_folds, 1, options).run(0, "Cross-validating")
    return fit.placement.floats(sum(results.sum(axis=0, dtype=float) for _, results in batches))


def _sum_over_folds_in_trace(fit: Fit, kernel: Kernel, n_folds: int, options: Execution) -> Array:
    """Sum over the folds inside the trace, so that the result has derivatives."""
    backend = fit.placement.backend
    xp = backend.xp
    if options.client is not None or options.devices is not None:
        raise InputError(
            "A traced cross-validation runs where it is traced: leave out client= and devices=."
        )
    # Each number is allowed 32 bytes: the 8 of double precision, with room for copies.
    memory = options.memory or _TRACED_MEMORY
    largest_batch = options.batch_size or max(1, memory // (32 * kernel.numbers_per_item()))
    n_batches = math.ceil(n_folds / largest_batch)
    size = math.ceil(n_folds / n_batches)
    batches = xp.reshape(positions(n_batches * size, fit.singular_values), (n_batches, size, 1))

    def sum_of_batch(items: Array) -> Array:
        # All batches have one size, so the last may end in numbers that are no folds.
        return xp.sum(xp.where(items < n_folds, kernel(items, None), 0.0), axis=0)

    return xp.sum(backend.map(sum_of_batch, batches), axis=0)
