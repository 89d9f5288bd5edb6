"""The permutation test of a fit."""

import contextlib
import dataclasses
import os
from typing import Any, Unpack

import numpy as np

from ordination_xp.decorators import public
from ordination_xp.engine.checkpoint import Checkpoint
from ordination_xp.engine.runner import Execution, RunOptions
from ordination_xp.errors import InputError, a_few, check_choice, check_count, muted
from ordination_xp.fits.base import Fit
from ordination_xp.inference.testing.counts import ExceedanceCounter
from ordination_xp.inference.testing.hypotheses import Hypotheses, Request
from ordination_xp.inference.testing.level_results import LevelResult, warn_of_arrangements
from ordination_xp.inference.testing.procedures import procedures_of
from ordination_xp.inference.testing.procedures.base import Procedures
from ordination_xp.inference.testing.result_table import tabulate, title_of
from ordination_xp.inference.testing.results import PermutationTest, ended, family, joined, max_test
from ordination_xp.keywords import with_defaults
from ordination_xp.permutations.designs import Design
from ordination_xp.permutations.plans import Plan, digest, is_count, plans_for
from ordination_xp.seeds import choose_seed
from ordination_xp_backends import backend_of, to_numpy

_MOST_CELLS_FOR_ONE_THREAD = 1 << 21
_TRIAL = 199
BY = (None, "axis", "type2", "term", "margin", "species", "fourth_corner", "pairs")


class PermutationOptions(RunOptions, total=False):
    """The keywords that every test has; see `permutation_test`."""

    seed: int | None
    design: Design | None
    stop_after: int | None
    keep_null: bool | None
    checkpoint: str | os.PathLike[str] | None


@public
def permutation_test(
    fit: Fit,
    permutations: Any = 9999,
    *,
    by: str | None = None,
    term: str | None = None,
    n_axes: int | None = None,
    stop_at: float | None = None,
    level: str = "max",
    species_design: Design | None = None,
    scheme: str | None = None,
    reweight: bool | None = None,
    **options: Unpack[PermutationOptions],
) -> PermutationTest:
    """Test a fit by permuting its predictors.

    Parameters
    ----------
    fit
        From `cca`, `dc_ca`, `coca`, `rda`, `dc_pca`, `dbrda`, `dispersion`, `between`,
        `discriminant`, `coinertia`, `omi` or `rlq`.
    permutations : int, or integer matrix (permutations, rows)
        Row i gets the predictors of row `permutation[i]`, counted from 0. A max test takes a pair
        of matrices, for sites and for species.
    by : {None, "type2", "term", "margin", "axis", "pairs", "species", "fourth_corner"}
        The whole model; each term after all that do not contain it, after the earlier ones, or
        after all others; each axis; each pair of a factor's levels, on those rows alone; each
        species of a CCA or RDA; each pair of a variable and a trait. CO-CA is tested by axis.
    term : str, optional
        The factor whose pairs to test, if the fit has several. The other terms are covariates.
    n_axes : int, optional
        How many axes to test; by default all of the fit's.
    stop_at : float, optional
        End a test by axis at the first p-value above this. Later axes get NaN, and `tested` False.
    level : {"max", "sites", "species"}
        With traits: what to permute. "max" does both, and takes the larger p-value.
    seed : int, optional
        One seed gives the same permutations on any backend, batch size and cluster.
    design, species_design : Design, optional
        Restrictions on the permutations of sites, and of species.
    scheme : {"weighted", "robust", "combined", "paper"}, optional
        "weighted" permutes, and lets each site keep its weight; naming it silences the warnings of
        depth and of spread. "robust" flips signs, and allows sites to differ in their noise. It
        tests a CO-CA, and a CCA, an RDA or a dbRDA as a whole, by terms or by pairs. "combined",
        CO-CA's default, is "robust" for the first axis, and the larger p-value of both for the
        later ones. "paper" is CO-CA's published test, and its default with supplied permutations.
    stop_after : int, optional
        Stop once this many permutations have reached each statistic (Besag & Clifford 1991).
    keep_null : bool, optional
        Keep every permutation's statistics; by default for up to a million.
    reweight : bool, optional
        For CO-CA: True is `scheme="weighted"`, and False `scheme="paper"`.
    checkpoint : path, optional
        A file to save progress to, and to resume from if it exists.
    memory, batch_size : int, optional
        Bytes for all batches that run at once (512 MB, or half a GPU's free memory); or the
        permutations in a batch, instead of what the memory and the cache suggest.
    backend, devices, client : optional
        Where to run, if not where the fit is: a backend, "all" or a list of its devices, or a
        `dask.distributed.Client`, each of whose workers then uses that backend.
    progress : bool, optional
        Show a bar; by default on a terminal or in a notebook, after the first second.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> fit = ox.cca(dune.community, dune.env, "moisture + manure")
    >>> ox.permutation_test(fit, 999, by="term", seed=1).to_frame()[["df", "F"]].round(2)
              df     F
    moisture   1  4.35
    manure     1  2.63
    """
    procedures = procedures_of(fit, "A test")
    levels, by = procedures.levels(level), _checked_by(fit, by, procedures.tests(), n_axes)
    if by in ("species", "fourth_corner") and (
        options.get("stop_after") or options.get("keep_null")
    ):
        raise InputError(hint=f'`by="{by}"` takes neither stop_after nor keep_null.')
    if term is not None and by != "pairs":
        raise InputError(
            hint='`term=` names the factor whose pairs to test: it goes with `by="pairs"`.'
        )
    check_choice("scheme", scheme, (None, "weighted", "robust", "combined", "paper"))
    saved = None if (path := options.get("checkpoint")) is None else Checkpoint(path)
    scheme = procedures.scheme(scheme, reweight, {} if saved is None else saved.header)
    request = Request(levels, by, n_axes, scheme, term, stop_at=stop_at)
    if stop_at is None:
        return run_test(procedures, request, permutations, options, species_design)
    if by != "axis" or not isinstance(stop_at, float) or not 0 < stop_at < 1:
        raise InputError(hint='`stop_at=` takes a level such as 0.05, and goes with `by="axis"`.')
    options["seed"] = _seed(options.get("seed"), saved)

    def run(count: Any, n_axes: int | None, **changes: Any) -> PermutationTest:
        asked = dataclasses.replace(request, n_axes=n_axes)
        return run_test(procedures, asked, count, options | changes, species_design)  # type: ignore[arg-type]

    def needed(p_values: np.ndarray) -> int:
        return int(np.append(~(p_values <= stop_at), True).argmax().clip(max=len(p_values) - 1)) + 1

    if not is_count(permutations) or permutations < 5 * _TRIAL:
        test = trial = run(permutations, n_axes)
    else:
        # A short trial shows how many axes the whole test will need.
        with muted():
            trial = run(_TRIAL, n_axes, checkpoint=None, stop_after=None)
        test = run(permutations, needed(trial.p_interval[:, 0]))
        if test.p_value[-1] <= stop_at and len(test.rows) < len(trial.rows):
            with muted():
                test = run(permutations, n_axes, checkpoint=None)
    return ended(test, needed(test.p_value), trial)


def _seed(given: Any, saved: Checkpoint | None) -> int:
    return choose_seed(saved.header.get("seed") if saved and given is None else given)


def run_test(
    procedures: Procedures[Any],
    request: Request,
    permutations: Any,
    options: PermutationOptions,
    species_design: Design | None = None,
) -> PermutationTest:
    """Run a test from top to bottom: its hypotheses with their draws, the run, and the table."""
    chosen, placement = with_defaults(PermutationOptions, options), procedures.fit.placement
    if chosen.stop_after is not None:
        check_count("stop_after", chosen.stop_after)
    saved = None if chosen.checkpoint is None else Checkpoint(chosen.checkpoint)
    seed = _seed(chosen.seed, saved)
    execution = Execution(**{name: getattr(chosen, name) for name in RunOptions.__annotations__})
    counter = ExceedanceCounter(placement, execution, chosen.stop_after, chosen.keep_null, saved)

    procedures, request = (
        procedures.prepared(),
        dataclasses.replace(request, runs_on=counter.runs_on),
    )
    fit, by = procedures.fit, request.by
    plans = plans_for(fit, request.levels, permutations, seed, chosen.design, species_design)
    has_subjects = any(plan.subjects is not None for plan in plans.values())
    if saved is not None and saved.header and not saved.header.get("both_strata"):
        request = dataclasses.replace(request, both_strata=False)
    with fit.scope():
        with _threads_for_set_up(fit, procedures.abundances()):
            procedures.preview(plans, request)
            parts = []
            for part, asked, own in procedures.parts(request, plans):
                asked = dataclasses.replace(asked, plans=own)
                parts.append([(plan, part.hypotheses(plan, asked)) for plan in own.values()])
        everything = [rows for part in parts for _, rows in part]
        if saved is not None:
            used = everything[0].scheme
            saved.claim(
                method=fit.method,
                dtype=fit.placement.dtype,
                data=_digest(procedures.abundances()),
                by=by,
                level=request.levels,
                rows=[len(one.rows) for one in everything],
                seed=seed if is_count(permutations) else None,
                permutations=[one.draws.digest() for one in everything],
                stop_after=chosen.stop_after,
                keep_null=chosen.keep_null,
                reweight=used == "weighted" and procedures.has_unweighted_scheme,
                scheme=None if used in ("weighted", "paper") else request.scheme or "combined",
                both_strata=(has_subjects and request.both_strata) or None,
            )
        runs = [
            _run(fit, by, part, counter, number if by == "pairs" else None)
            for number, part in enumerate(parts, 1)
        ]
        tests = [_of_levels(fit, by, levels) for levels in runs]
        test = family(joined(tests)) if by == "pairs" else tests[0]
        with _threads_for_set_up(fit, procedures.abundances()):
            warn_of_arrangements([level for levels in runs for level in levels], test)
            for finished in zip(*runs, strict=True):
                procedures.review(list(finished), request, counter)
    return test


def _run(
    fit: Fit,
    by: str | None,
    levels: list[tuple[Plan, Hypotheses]],
    counter: ExceedanceCounter,
    pair: int | None,
) -> list[LevelResult]:
    """Run the test of each level: sites, species or both."""
    finished = []
    for plan, rows in levels:
        name = plan.level if pair is None else f"{plan.level} of pair {pair}"
        draws = dataclasses.replace(rows.draws, level=name)
        test = tabulate(fit, by, plan, rows, counter.run(rows.kernel, draws, rows.scale))
        if rows.second_test is not None:
            test = rows.second_test(test, counter)
        finished.append(LevelResult(plan, rows, test))
    return finished


def _of_levels(fit: Fit, by: str | None, levels: list[LevelResult]) -> PermutationTest:
    """Return the test of one level, or the max test of two, each showing its own side's terms."""
    if len(levels) == 1:
        return levels[0].test
    sites, species = levels
    combined = max_test(sites.test, species.test, title_of("Max test", fit, by))
    return dataclasses.replace(combined, sites=sites.own_rows, species=species.own_rows)


def _checked_by(
    fit: Fit, by: str | None, offered: tuple[str | None, ...], n_axes: int | None
) -> str | None:
    check_choice("by", by, BY)
    if (by := by or offered[0]) not in offered:
        others = a_few(filter(None, offered)) or "the whole model only"
        raise InputError(hint=f'A {fit.method} fit has no test `by="{by}"`; it offers {others}.')
    if n_axes is not None and by != "axis":
        raise InputError(hint='n_axes says how many axes to test, so it goes with `by="axis"`.')
    return by


def _threads_for_set_up(fit: Fit, tables: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """Keep a short set-up to one thread: idle BLAS threads spin for 0.1 s, in the batches' way."""
    width = sum(table.shape[1] for table in tables) or len(fit.species)
    is_short = len(fit.sites) * width <= _MOST_CELLS_FOR_ONE_THREAD
    return fit.placement.backend.single_threaded() if is_short else contextlib.nullcontext()


def _digest(tables: list[Any]) -> str:
    arrays: list[np.ndarray] = []
    for table in tables:
        if backend_of(table).is_sparse(table):
            sparse = backend_of(table).to_scipy(table).tocsr()
            arrays += [sparse.data, sparse.indices.astype("<i8"), sparse.indptr.astype("<i8")]
        else:
            arrays.append(to_numpy(table))
    return digest(arrays)
