"""`bootstrap`: how far eigenvalues, scores and correlations would move in another survey."""

from typing import Any, Unpack

import numpy as np

from ordination_xp.decorators import public
from ordination_xp.engine.jobs import Job
from ordination_xp.engine.runner import Execution, Runner, RunOptions
from ordination_xp.errors import InputError, check_axes, check_count, check_memory, check_type, warn
from ordination_xp.fits.base import Fit, about
from ordination_xp.fits.coca import CocaFit, SymmetricCocaFit
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.bootstrap.kernels import (
    CocaReplicates,
    DiagramReplicates,
    Replicates,
)
from ordination_xp.permutations.designs import Design, Layout
from ordination_xp.permutations.plans import FEWEST_TO_FLIP
from ordination_xp.permutations.resampling import resampled
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.predictors import Model
from ordination_xp_backends import is_traced

_MOST_VALUES = 20


@public
def bootstrap(
    fit: Fit,
    replicates: int = 999,
    *,
    n_axes: int | None = None,
    seed: int | None = None,
    design: Design | None = None,
    species_design: Design | None = None,
    **execution: Unpack[RunOptions],
) -> Bootstrap:
    """Refit to sites that are drawn with replacement; for a dc-CA, to such species as well.

    Parameters
    ----------
    fit
        From `ca`, `cca`, `rda`, `dc_ca` or `coca`. All its eigenvalues get intervals, up to 20.
    n_axes : int, optional
        The axes that get scores, by default two. Each replicate is rotated to the fit in those.
    design, species_design : Design, optional
        Subjects and plots are drawn whole. So are ten blocks or more; fewer keep their sizes.
    seed, memory, batch_size, backend, devices, client, progress : optional
        As in `permutation_test`.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> fit = ox.cca(dune.community, dune.env, "moisture + manure")
    >>> ox.bootstrap(fit, 999, seed=1).interval("eigenvalues").shape
    (2, 2)
    """
    check_type(fit, Fit, "bootstrap", "ox.cca(community, env)")
    if not fit.method_info.has_bootstrap:
        raise InputError(
            f"bootstrap takes a plain CA, CCA, RDA, dc-CA or CO-CA, not this: {fit.title}."
        )
    if is_traced(fit):
        raise InputError("A bootstrap cannot be traced; run it on one fit.")
    if species_design is not None and not fit.method_info.has_sampled_species:
        raise InputError("species_design was given, but only a dc-CA's species are resampled.")
    count, seed, options = (
        check_count("replicates", replicates, 2),
        choose_seed(seed),
        Execution(**execution),
    )
    n_axes = (
        min(2, fit.n_axes) if n_axes is None else check_axes(n_axes, min(fit.n_axes, _MOST_VALUES))
    )
    layouts = {"sites": Layout.of(design, fit.sites, fit.env_model.frame)}
    if fit.method_info.has_sampled_species:
        layouts["species"] = Layout.of(species_design, fit.species, fit.trait_model.frame)  # type: ignore[attr-defined]

    host = fit.on_host()
    length = sum(len(layout.plots) for layout in layouts.values())
    kernel, once = _kernel(host, n_axes), np.ones((1, 1, length), fit.placement.dtype)
    if n_axes == len(kernel.reference) < kernel.most_axes:
        kernel = kernel.with_next_axis(once)
    own = kernel.parts(once, 16)
    size = count * sum(part.nbytes for part in own.values())
    check_memory(
        2 * size + 4 * count * length,
        host.placement.backend.free_memory("cpu"),
        "Keeping the replicates",
        "Ask for fewer.",
    )
    drawn = [resampled(layout, level, count, seed) for level, layout in layouts.items()]
    for _, units, manner in drawn:
        if units < FEWEST_TO_FLIP:
            warn(f"With {units} {manner} to draw from, the intervals will be too narrow.")
    job = Job(fit.placement, np.hstack([counts for counts, _, _ in drawn]), kernel)
    flat = np.concat(
        [values for _, values in Runner(job, count, length, options).run(0, "Resampling")]
    )
    ends = np.cumsum([part.size for part in own.values()])[:-1]
    parts = {
        name: part.reshape(count, *own[name].shape[1:])
        for name, part in zip(own, np.split(flat, ends, 1), strict=True)
    }
    result = Bootstrap(
        f"Bootstrap: {fit.title}",
        host.replace(labelled=fit.labelled),
        parts,
        n_axes,
        " and ".join(one[2] for one in drawn),
        seed,
        about(fit),
    )
    _warn_of_close_axes(result)
    return result


def _kernel(fit: Any, n_axes: int) -> Replicates:
    count = min(fit.n_axes, _MOST_VALUES)
    if isinstance(fit, CocaFit):
        reference = fit.scores("response_species", n_axes=count).to_numpy().T
        return CocaReplicates(reference, n_axes, fit.pair, isinstance(fit, SymmetricCocaFit))
    solution, preprocessing = fit.solution, fit.preprocessing
    if solution.rows.basis is None and solution.rows.covariate_columns:
        raise InputError("bootstrap needs a predictor beside the covariates.")
    form = preprocessing.new_columns
    if fit.is_correspondence:
        is_plain = np.allclose(
            preprocessing.totals / preprocessing.totals.sum(), solution.rows.weights, 1e-5, 0
        )
        form = "totals" if is_plain else "equal"
    reference = fit.scores("species_lc", n_axes=count).to_numpy().T
    cells = _cells_of(fit, fit.env_model), _cells_of(fit, getattr(fit, "trait_model", Model()))
    return DiagramReplicates(
        reference, n_axes, solution.table, solution.rows, solution.columns, form, cells
    )


def _cells_of(fit: Fit, model: Model) -> np.ndarray | None:
    names, members = model.cell_members()
    return members.astype(fit.placement.dtype) if names else None


def _warn_of_close_axes(result: Bootstrap) -> None:
    """Warn when the last axis that has scores changes places with the next one.

    Rotating the replicates allows for axes that mix with each other. It cannot allow for one that
    mixes with an axis that was left out, and there the intervals are too narrow.
    """
    last = result.n_axes
    if (last, last + 1) in result.close_axes:
        warn(
            f"Axes {last} and {last + 1} are too close to be told apart, so axis {last} may be "
            "partly noise. The intervals of the scores and of the eigenvalues then cover the truth "
            "less often than they claim.",
            f"Interpret only the axes before it, as with `n_axes={last - 1}`." if last > 1 else "",
        )
