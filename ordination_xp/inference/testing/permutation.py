"""The permutation test of a fit.

`permutation_test` checks its options and gathers them in a `Request`. `run_test` then takes the
steps that every test shares. What differs between the kinds of fit is in `procedures/`.
"""

import contextlib
import dataclasses
import os
from collections.abc import Iterable, Iterator
from typing import Any, Unpack

import numpy as np

from ordination_xp.decorators import public
from ordination_xp.engine.checkpoint import Checkpoint
from ordination_xp.engine.runner import Execution, RunOptions
from ordination_xp.errors import InputError, a_few, check_choice, check_count, muted, warn
from ordination_xp.fits.base import Fit
from ordination_xp.inference.testing.counts import ExceedanceCounter
from ordination_xp.inference.testing.hypotheses import Hypotheses, Request
from ordination_xp.inference.testing.level_results import LevelResult, warn_of_arrangements
from ordination_xp.inference.testing.procedures import procedures_of
from ordination_xp.inference.testing.procedures.base import Procedures
from ordination_xp.inference.testing.result_table import tabulate, title_of
from ordination_xp.inference.testing.results import (
    PermutationTest,
    concatenate_tests,
    max_test,
    with_holm_adjustment,
    with_untested_rows,
)
from ordination_xp.keywords import with_defaults
from ordination_xp.permutations.designs import Design
from ordination_xp.permutations.plans import Plan, digest, is_count, plans_for
from ordination_xp.provenance import Provenance
from ordination_xp.seeds import choose_seed
from ordination_xp_backends import backend_of, to_numpy

#: For a table of up to this many cells, the set-up of a test is too short to gain from threads.
_MOST_CELLS_FOR_ONE_THREAD = 1 << 21
#: The permutations of the pilot run that shows how many axes `stop_at` will need.
_PILOT_PERMUTATIONS = 199
BY = (None, "axis", "type2", "term", "margin", "alone", "species", "fourth_corner", "pairs")

#: The plan and the hypotheses of each level that one test permutes.
_Levels = list[tuple[Plan, Hypotheses]]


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

    By default the predictors' residuals from the covariates are permuted, while each site keeps its
    weight (ter Braak & te Beest 2022), and the statistic is the inertia that they fit. The p-value
    is (1 + permutations that reach the observed statistic) / (1 + permutations).

    Parameters
    ----------
    fit : Fit
        From `cca`, `dc_ca`, `coca`, `rda`, `dc_pca`, `dbrda`, `dispersion`, `between`,
        `discriminant`, `coinertia`, `omi` or `rlq`.
    permutations : int or array of int (permutations, rows), default 9999
        How many permutations to draw, or the permutations themselves. Row i then gets the
        predictors of row `permutation[i]`, counted from 0. A max test takes a pair of matrices,
        for sites and for species.
    by : {None, "type2", "term", "margin", "alone", "axis", "pairs", "species", "fourth_corner"}
        The whole model; each term after all that do not contain it, after the earlier ones, after
        all others, or after the covariates alone; each axis; each pair of a factor's levels, on
        those rows alone; each species of a CCA or RDA, with the direction and the size of its
        response; each pair of a variable and a trait. CO-CA is tested by axis.
    term : str, optional
        The factor whose pairs to test, if the fit has several, or "a:b" for the pairs of the cells
        of two factors. The other terms are covariates.
    n_axes : int, optional
        How many axes to test; by default all of the fit's.
    stop_at : float, optional
        End a test by axis at the first p-value above this. Later axes get NaN, and `tested` False.
    level : {"max", "sites", "species"}
        With traits: what to permute. "max" does both, and takes the larger p-value.
    species_design : Design, optional
        The same as `design`, for the species; such as `Design(tree=...)`.
    scheme : {"weighted", "robust", "combined", "paper"}, optional
        "weighted" permutes, and lets each site keep its weight; naming it silences the warnings of
        depth and of spread. "robust" flips signs, and allows sites to differ in their noise. It
        tests a CO-CA, and a CCA, an RDA or a dbRDA as a whole, by terms or by pairs. "combined",
        CO-CA's default, is "robust" for the first axis, and the larger p-value of both for the
        later ones, whose weighted test may use fewer draws. Where the design leaves a CO-CA too
        few independent units to flip, "weighted" and "paper" run instead, and the larger p-value
        counts. "paper" is CO-CA's published test, and its default with supplied permutations.
    reweight : bool, optional
        For CO-CA: True is `scheme="weighted"`, and False `scheme="paper"`.
    memory : int, optional
        Bytes for all batches that run at once; by default 512 MB, or half a GPU's free memory.
    batch_size : int, optional
        The permutations in a batch, instead of what the memory and the cache suggest.
    backend : str, optional
        The array library to run on, if not the fit's own.
    devices : "all" or list, optional
        The devices of that backend among which to share the batches.
    client : dask.distributed.Client, optional
        A cluster to run on, each of whose workers then uses that backend.
    progress : bool, optional
        Show a bar; by default on a terminal or in a notebook, after the first second.
    seed : int, optional
        One seed gives the same permutations on any backend, batch size and cluster.
    design : Design, optional
        How the sites were sampled: in blocks, as repeated measures, in space, and so on.
    stop_after : int, optional
        Stop once this many permutations have reached each statistic (Besag & Clifford 1991).
    keep_null : bool, optional
        Keep every permutation's statistics; by default for up to a million. In a long test of
        1,000 sites or more they then have about six digits, and True gives them in full.
    checkpoint : path, optional
        A file to save progress to, and to resume from if it exists.

    Returns
    -------
    PermutationTest
        The statistic, the F-ratio and the p-value of each thing that was tested.

    References
    ----------
    ter Braak & te Beest (2022), Environmental and Ecological Statistics 29, 849–868.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> fit = ox.cca(dune.community, dune.env, "moisture + manure")
    >>> ox.permutation_test(fit, 999, by="term", seed=1).to_frame()[["df", "F"]].round(2)
              df     F
    moisture   1  4.35
    manure     1  2.63
    """
    procedures = procedures_of(fit, "A test")
    levels = procedures.levels(level)
    by = _checked_by(fit, by, procedures.tests(), n_axes)
    # These tests have so many rows that only the counts are kept, and not each draw's statistics.
    keeps_counts_only = by in ("species", "fourth_corner")
    if keeps_counts_only and (options.get("stop_after") or options.get("keep_null")):
        raise InputError(hint=f'`by="{by}"` takes neither stop_after nor keep_null.')
    if term is not None and by != "pairs":
        raise InputError(
            hint='`term=` names the factor whose pairs to test: it goes with `by="pairs"`.'
        )
    check_choice("scheme", scheme, (None, "weighted", "robust", "combined", "paper"))

    if by == "alone" and any(" with gaps in " in text for text in Provenance.of(fit).warnings):
        warn(
            "The fit dropped every site with a gap in any variable, so each is tested "
            "without those.",
            'With `by="alone"`, permanova tests each variable on its own complete sites.',
        )

    checkpoint = _open_checkpoint(options.get("checkpoint"))
    saved_header = {} if checkpoint is None else checkpoint.header
    scheme = procedures.scheme(scheme, reweight, saved_header)
    request = Request(levels, by, n_axes, scheme, term, stop_at=stop_at)
    if stop_at is None:
        return run_test(procedures, request, permutations, options, species_design)

    if by != "axis" or not isinstance(stop_at, float) or not 0 < stop_at < 1:
        raise InputError(hint='`stop_at=` takes a level such as 0.05, and goes with `by="axis"`.')
    # The seed is settled here, since the pilot and the test itself must share it.
    options["seed"] = _seed(options.get("seed"), checkpoint)
    return _test_axes_until(stop_at, procedures, request, permutations, options, species_design)


def run_test(
    procedures: Procedures[Any],
    request: Request,
    permutations: Any,
    options: PermutationOptions,
    species_design: Design | None = None,
) -> PermutationTest:
    """Set up the hypotheses of a request, run their draws, and return the table of results."""
    settings = with_defaults(PermutationOptions, options)
    if settings.stop_after is not None:
        check_count("stop_after", settings.stop_after)
    checkpoint = _open_checkpoint(settings.checkpoint)
    seed = _seed(settings.seed, checkpoint)
    execution = Execution(**{name: getattr(settings, name) for name in RunOptions.__annotations__})
    counter = ExceedanceCounter(
        procedures.fit.placement, execution, settings.stop_after, settings.keep_null, checkpoint
    )

    procedures = procedures.prepared()
    fit = procedures.fit
    request = dataclasses.replace(request, runs_on=counter.runs_on)
    plans = plans_for(fit, request.levels, permutations, seed, settings.design, species_design)
    procedures.check_plans(plans, request.scheme)
    if checkpoint is not None and checkpoint.header and not checkpoint.header.get("both_strata"):
        # A resumed test must have the rows that it was saved with.
        request = dataclasses.replace(request, both_strata=False)

    with fit.scope():
        # 1. Decide what each row tests, and what is drawn for it.
        with _threads_for_set_up(procedures, plans):
            procedures.preview(plans, request)
        subtests: Iterable[_Levels] = _set_up(procedures, request, plans)
        if checkpoint is not None:
            subtests = list(subtests)  # a checkpoint describes all of them before any is run
            seed_used = seed if is_count(permutations) else None
            checkpoint.claim(
                **_checkpoint_header(procedures, request, subtests, counter, seed_used)
            )

        # 2. Run the draws, and turn their counts into p-values.
        results = [
            _run_levels(fit, request.by, levels, counter, number)
            for number, levels in enumerate(subtests, start=1)
        ]
        tests = [_combine_levels(fit, request.by, levels) for levels in results]
        test = tests[0]
        if request.by == "pairs":
            # Each pair has counted only its own subjects.
            n_subjects = plans[request.levels[0]].n_subjects
            test = dataclasses.replace(concatenate_tests(tests), n_subjects=n_subjects)
        if request.by in ("pairs", "alone"):
            test = with_holm_adjustment(test)

        # 3. Warn of whatever makes those p-values mislead.
        with _threads_for_set_up(procedures, plans):
            warn_of_arrangements([result for levels in results for result in levels], test)
            for results_of_level in zip(*results, strict=True):
                procedures.review(list(results_of_level), request, counter)
    return test


def _set_up(
    procedures: Procedures[Any], request: Request, plans: dict[str, Plan]
) -> Iterator[_Levels]:
    """Yield the hypotheses of each subtest in its turn. Each pair of levels is a subtest."""
    for subprocedures, subrequest, subplans in procedures.parts(request, plans):
        subrequest = dataclasses.replace(subrequest, plans=subplans)
        with _threads_for_set_up(subprocedures, subplans):
            levels = [
                (plan, subprocedures.hypotheses(plan, subrequest)) for plan in subplans.values()
            ]
        yield levels


def _run_levels(
    fit: Fit, by: str | None, levels: _Levels, counter: ExceedanceCounter, number: int
) -> list[LevelResult]:
    """Run the subtest with this `number` at each of its levels: the sites, the species or both."""
    results = []
    for plan, hypotheses in levels:
        # The name labels the progress bar, and this run's part of a checkpoint.
        name = f"{plan.level} of pair {number}" if by == "pairs" else plan.level
        draws = dataclasses.replace(hypotheses.draws, level=name)
        outcome = counter.run(hypotheses.kernel, draws, hypotheses.scale)
        test = tabulate(fit, by, plan, hypotheses, outcome)
        if hypotheses.second_test is not None:
            test = hypotheses.second_test(test, counter)
        # The kernel has done its work, and those of hundreds of pairs would fill the memory.
        results.append(LevelResult(plan, hypotheses.replace(kernel=None), test))
    return results


def _combine_levels(fit: Fit, by: str | None, levels: list[LevelResult]) -> PermutationTest:
    """Return the test of one level, or the max test of two, each showing its own side's terms."""
    if len(levels) == 1:
        return levels[0].test
    sites, species = levels
    combined = max_test(sites.test, species.test, title_of("Max test", fit, by))
    return dataclasses.replace(combined, sites=sites.own_rows, species=species.own_rows)


def _test_axes_until(
    stop_at: float,
    procedures: Procedures[Any],
    request: Request,
    permutations: Any,
    options: PermutationOptions,
    species_design: Design | None,
) -> PermutationTest:
    """Test the axes up to the first with a p-value above `stop_at`, and list the rest untested."""

    def run(draws: Any, n_axes: int | None, **changes: Any) -> PermutationTest:
        for_axes = dataclasses.replace(request, n_axes=n_axes)
        return run_test(procedures, for_axes, draws, options | changes, species_design)  # type: ignore[arg-type]

    # A pilot pays only if it is far shorter than the test itself.
    if not is_count(permutations) or permutations < 5 * _PILOT_PERMUTATIONS:
        test = run(permutations, request.n_axes)
        return with_untested_rows(test, _count_axes_to_test(test.p_value, stop_at), test)

    with muted():
        pilot = run(_PILOT_PERMUTATIONS, request.n_axes, checkpoint=None, stop_after=None)
    # Going by the lower ends of the intervals keeps every axis that may yet prove significant.
    test = run(permutations, _count_axes_to_test(pilot.p_interval[:, 0], stop_at))
    if test.p_value[-1] <= stop_at and len(test.rows) < len(pilot.rows):
        # The pilot stopped too soon, since the last axis that it chose is significant after all.
        with muted():
            test = run(permutations, request.n_axes, checkpoint=None)
    return with_untested_rows(test, _count_axes_to_test(test.p_value, stop_at), pilot)


def _count_axes_to_test(p_values: np.ndarray, alpha: float) -> int:
    """Count the axes up to and including the first that is not significant."""
    for number, p_value in enumerate(p_values, start=1):
        if np.isnan(p_value) or p_value > alpha:
            return number
    return len(p_values)


def _checked_by(
    fit: Fit, by: str | None, available: tuple[str | None, ...], n_axes: int | None
) -> str | None:
    """Return `by`, or else the fit's default, after checking that the fit has such a test."""
    check_choice("by", by, BY)
    if by is None:
        by = available[0]
    if by not in available:
        others = a_few(filter(None, available)) or "the whole model only"
        raise InputError(hint=f'A {fit.method} fit has no test `by="{by}"`; it offers {others}.')
    if n_axes is not None and by != "axis":
        raise InputError(hint='n_axes says how many axes to test, so it goes with `by="axis"`.')
    return by


def _threads_for_set_up(
    procedures: Procedures[Any], plans: dict[str, Plan]
) -> contextlib.AbstractContextManager[Any]:
    """Return a context that keeps the set-up of a small test to one thread.

    After a product, BLAS threads spin for 0.1 s, and would take the cores from the first batches.
    """
    fit = procedures.fit
    width = sum(table.shape[1] for table in procedures.abundances()) or len(fit.species)
    cells = len(fit.sites) * width
    # A test in space or on a tree also decomposes the distances between its rows.
    cells += sum(plan.neighbours.distances.size for plan in plans.values() if plan.neighbours)
    if cells <= _MOST_CELLS_FOR_ONE_THREAD:
        return fit.placement.backend.single_threaded()
    return contextlib.nullcontext()


def _open_checkpoint(path: str | os.PathLike[str] | None) -> Checkpoint | None:
    """Return the checkpoint at a path, if one was given."""
    return None if path is None else Checkpoint(path)


def _seed(given: Any, checkpoint: Checkpoint | None) -> int:
    """Return the seed that was given, or else the checkpoint's, or else a new one."""
    if given is None and checkpoint is not None:
        given = checkpoint.header.get("seed")
    return choose_seed(given)


def _checkpoint_header(
    procedures: Procedures[Any],
    request: Request,
    subtests: list[_Levels],
    counter: ExceedanceCounter,
    seed: int | None,
) -> dict[str, Any]:
    """Return what identifies a test, so that no other test can resume from its checkpoint."""
    all_hypotheses = [hypotheses for levels in subtests for _, hypotheses in levels]
    has_subjects = any(plan.subjects is not None for plan, _ in subtests[0])
    # The header tells "weighted" from "paper" by `reweight`, and names only the other schemes.
    scheme_run = all_hypotheses[0].scheme
    named_scheme = None
    if scheme_run == "spectral":
        named_scheme = scheme_run
    elif scheme_run not in ("weighted", "paper"):
        named_scheme = request.scheme or "combined"
    return {
        "method": procedures.fit.method,
        "dtype": procedures.fit.placement.dtype,
        "data": _digest(procedures.abundances()),
        "by": request.by,
        "level": request.levels,
        "rows": [len(hypotheses.rows) for hypotheses in all_hypotheses],
        "seed": seed,
        "permutations": [hypotheses.draws.digest() for hypotheses in all_hypotheses],
        "stop_after": counter.stop_after,
        "keep_null": counter.keep_null,
        "reweight": scheme_run == "weighted" and procedures.has_unweighted_scheme,
        "scheme": named_scheme,
        "both_strata": True if has_subjects and request.both_strata else None,
    }


def _digest(tables: list[Any]) -> str:
    """Return a fingerprint of some dense or sparse tables."""
    arrays: list[np.ndarray] = []
    for table in tables:
        if backend_of(table).is_sparse(table):
            sparse = backend_of(table).to_scipy(table).tocsr()
            # The type of the indices is fixed, since it differs between machines and backends.
            arrays += [sparse.data, sparse.indices.astype("<i8"), sparse.indptr.astype("<i8")]
        else:
            arrays.append(to_numpy(table))
    return digest(arrays)
