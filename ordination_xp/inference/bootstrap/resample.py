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
    ITERATIONS_OF_SINGLE_REFIT,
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

#: At most this many eigenvalues get intervals.
_MOST_EIGENVALUES = 20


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

    Each replicate is turned to the fit by a Procrustes rotation. So the intervals of the scores say
    how well points are known relative to one another, and not how well each axis is known.

    Parameters
    ----------
    fit : Fit
        From `ca`, `cca`, `rda`, `dc_ca` or `coca`. All its eigenvalues get intervals, up to 20.
    replicates : int, default 999
        How many times to resample and refit.
    n_axes : int, optional
        How many axes get scores, by default two. The rotation is in the space of these axes.
    seed : int, optional
        The seed of the draws. By default a new one is drawn, and the result records it.
    design, species_design : Design, optional
        How the sites, and the species, are grouped. Subjects and plots are drawn whole, and so are
        ten blocks or more. With fewer blocks, the drawing is within each block.
    memory, batch_size : int, optional
        The bytes that all running batches may take, or the size of a batch, as in
        `permutation_test`.
    backend, devices, client : optional
        Where to run, if not where the fit is, as in `permutation_test`.
    progress : bool, optional
        Whether to show a progress bar.

    Returns
    -------
    Bootstrap
        The replicates, whose method `interval` gives the confidence intervals.

    Examples
    --------
    >>> import ordination_xp as ox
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
        raise InputError(
            "species_design was given, but only a dc-CA's species are resampled. Leave it out."
        )
    count = check_count("replicates", replicates, 2)
    seed = choose_seed(seed)
    options = Execution(**execution)
    if n_axes is None:
        n_axes = min(2, fit.n_axes)
    else:
        n_axes = check_axes(n_axes, min(fit.n_axes, _MOST_EIGENVALUES))
    layouts = {"sites": Layout.of(design, fit.sites, fit.env_model.frame)}
    if fit.method_info.has_sampled_species:
        layouts["species"] = Layout.of(species_design, fit.species, fit.trait_model.frame)  # type: ignore[attr-defined]

    host = fit.on_host()
    kernel = _kernel_for(host, n_axes)
    # A replicate is a count for each site, followed by one for each species if those are drawn.
    length = sum(len(layout.plots) for layout in layouts.values())
    each_once = np.ones((1, 1, length), fit.placement.dtype)
    if n_axes == len(kernel.reference) < kernel.most_axes:
        kernel = kernel.with_next_axis(each_once)

    # A refit to the data themselves shows the shapes of a replicate's results.
    example = kernel.parts(each_once, ITERATIONS_OF_SINGLE_REFIT)
    result_bytes = count * sum(part.nbytes for part in example.values())
    count_bytes = 4 * count * length  # the counts are int32
    check_memory(
        2 * result_bytes + count_bytes,  # joining the batches copies the results
        host.placement.backend.free_memory("cpu"),
        "Keeping the replicates",
        "Ask for fewer.",
    )

    counts, units = _draw(layouts, count, seed)
    runner = Runner(Job(fit.placement, counts, kernel), count, length, options)
    flat = np.concat([results for _, results in runner.run(0, "Resampling")])
    result = Bootstrap(
        f"Bootstrap: {fit.title}",
        host.replace(labelled=fit.labelled),
        _split_into_parts(flat, example),
        n_axes,
        units,
        seed,
        about(fit),
    )
    _warn_of_close_axes(result)
    return result


def _draw(layouts: dict[str, Layout], count: int, seed: int) -> tuple[np.ndarray, str]:
    """Return how often each row is drawn (count, sites and any species), and what was drawn."""
    draws = [resampled(layout, level, count, seed) for level, layout in layouts.items()]
    for _, n_units, name in draws:
        if n_units < FEWEST_TO_FLIP:
            warn(f"With {n_units} {name} to draw from, the intervals will be too narrow.")
    all_counts = np.hstack([counts for counts, _, _ in draws])
    return all_counts, " and ".join(name for _, _, name in draws)


def _split_into_parts(flat: np.ndarray, example: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Cut the kernel's rows (replicates, numbers) into arrays like those of a single replicate."""
    boundaries = np.cumsum([part.size for part in example.values()])[:-1]
    pieces = np.split(flat, boundaries, axis=1)
    return {
        name: piece.reshape(len(flat), *example[name].shape[1:])
        for name, piece in zip(example, pieces, strict=True)
    }


def _kernel_for(fit: Any, n_axes: int) -> Replicates:
    """Return the kernel that refits the replicates of a fit, which must be on the host."""
    n_followed = min(fit.n_axes, _MOST_EIGENVALUES)
    if isinstance(fit, CocaFit):
        reference = fit.scores("response_species", n_axes=n_followed).to_numpy().T
        return CocaReplicates(reference, n_axes, fit.pair, isinstance(fit, SymmetricCocaFit))

    solution = fit.solution
    if solution.rows.basis is None and solution.rows.covariate_columns:
        raise InputError("bootstrap needs a predictor beside the covariates. Add one to the fit.")
    form = fit.preprocessing.new_columns
    if fit.is_correspondence:
        # The site weights of a correspondence analysis either follow the totals or are all equal.
        totals = fit.preprocessing.totals
        follows_totals = np.allclose(
            totals / totals.sum(), solution.rows.weights, rtol=1e-5, atol=0
        )
        form = "totals" if follows_totals else "equal"
    reference = fit.scores("species_lc", n_axes=n_followed).to_numpy().T
    site_cells = _cell_indicators(fit, fit.env_model)
    species_cells = _cell_indicators(fit, getattr(fit, "trait_model", Model()))
    cells = site_cells, species_cells
    return DiagramReplicates(
        reference, n_axes, solution.table, solution.rows, solution.columns, form, cells
    )


def _cell_indicators(fit: Fit, model: Model) -> np.ndarray | None:
    """Return the indicators (rows, cells) of a model's interactions of factors, if it has any."""
    names, members = model.cell_members()
    if not names:
        return None
    return members.astype(fit.placement.dtype)


def _warn_of_close_axes(result: Bootstrap) -> None:
    """Warn when the last axis that has scores changes places with the next one.

    Rotating the replicates allows for axes that mix with each other. It cannot allow for one that
    mixes with an axis that was left out, and there the intervals are too narrow.
    """
    last = result.n_axes
    if (last, last + 1) in result.close_axes:
        # The axes up to a gap span a space that is well determined, even if they mix within it.
        gaps = [axis for axis in range(1, last) if (axis, axis + 1) not in result.close_axes]
        hint = ""
        if gaps:
            which = "the first axis" if gaps[-1] == 1 else f"the first {gaps[-1]} axes"
            hint = f"Interpret only {which}, as with `n_axes={gaps[-1]}`."
        elif last > 1:
            hint = "No earlier axis stands clear of the next one either."
        warn(
            f"Axes {last} and {last + 1} are too close to be told apart, so axis {last} may be "
            "partly noise. The intervals of the scores and of the eigenvalues then cover the truth "
            "less often than they claim.",
            hint,
        )
