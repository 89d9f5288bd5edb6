"""The permutation test of a fit."""

import contextlib
import dataclasses
import os
from typing import Any, Unpack

import numpy as np

from ordination_xp.engine.checkpoint import Checkpoint
from ordination_xp.engine.runner import Execution, Running
from ordination_xp.errors import InputError, a_few, check_choice, check_count
from ordination_xp.fits.base import Fit
from ordination_xp.inference.counting import Counter
from ordination_xp.inference.hypotheses import Request
from ordination_xp.inference.offers import offer_of
from ordination_xp.inference.results import PermutationTest, max_test
from ordination_xp.inference.tabulating import tabulate, title_of
from ordination_xp.keywords import public
from ordination_xp.permutations.designs import Design
from ordination_xp.permutations.plans import choose_seed, digest, is_count, plans_for
from ordination_xp_backends import backend_of, to_numpy

_MOST_CELLS_FOR_ONE_THREAD = 1 << 21
BY = (None, "axis", "type2", "term", "margin", "species", "fourth_corner")


@public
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
    scheme: str | None = None,
    stop_after: int | None = None,
    keep_null: bool | None = None,
    reweight: bool | None = None,
    checkpoint: "str | os.PathLike[str] | None" = None,
    **execution: Unpack[Running],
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
    by : {None, "type2", "term", "margin", "axis", "species", "fourth_corner"}
        The whole model; each term after all that do not contain it, after the earlier ones, or
        after all others; each axis; each species of a CCA or RDA; each pair of a variable and a
        trait. CO-CA is tested by axis.
    n_axes : int, optional
        How many axes to test; by default all of the fit's.
    level : {"max", "sites", "species"}
        With traits: what to permute. "max" does both, and takes the larger p-value.
    seed : int, optional
        One seed gives the same permutations on any backend, batch size and cluster.
    design, species_design : Design, optional
        Restrictions on the permutations of sites, and of species.
    scheme : {"robust", "weighted", "paper"}, optional
        "weighted" permutes, and lets each site keep its weight. "robust" flips signs, and holds
        whatever the sites' depth follows: it is CO-CA's default, and an option for a CCA and its
        terms. "paper" is CO-CA's published test, and its default with supplied permutations.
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
    offer = offer_of(fit, "A test")
    levels, by = offer.levels(level), _checked_by(fit, by, offer.tests(), n_axes)
    if stop_after is not None:
        check_count("stop_after", stop_after)
    if by in ("species", "fourth_corner") and (stop_after or keep_null):
        raise InputError(mend=f'`by="{by}"` takes neither stop_after nor keep_null.')
    check_choice("scheme", scheme, (None, "robust", "weighted", "paper"))
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    header = {} if saved is None else saved.header
    seed = choose_seed(header.get("seed") if seed is None else seed)
    request = Request(levels, by, n_axes, offer.scheme(scheme, reweight, header))
    counter = Counter(fit.place, Execution(**execution), stop_after, keep_null, saved)

    # The hypotheses of each level, with their draws.
    fit = fit.place.prepare(fit)
    offer = offer_of(fit, "A test")
    plans = plans_for(fit, levels, permutations, seed, design, species_design)
    with fit.scope():
        with _threads_for_set_up(fit, offer.abundances()):
            asked = {name: offer.hypotheses(plan, request) for name, plan in plans.items()}
        if saved is not None:
            used = asked[levels[0]].scheme
            saved.claim(
                method=fit.method,
                dtype=fit.place.dtype,
                data=_digest(offer.abundances()),
                by=by,
                level=levels,
                rows=[len(one.rows) for one in asked.values()],
                seed=seed if is_count(permutations) else None,
                permutations=[one.draws.digest() for one in asked.values()],
                stop_after=stop_after,
                keep_null=keep_null,
                reweight=used == "weighted" and fit.method == "coca",
                scheme=None if used in ("weighted", "paper") else "robust",
            )

        # The run, and its table. By term, a level shows its own side's terms.
        tests, own = [], {}
        for name, rows in asked.items():
            outcome = counter.run(rows.kernel, rows.draws, rows.scale)
            tests.append(tabulate(fit, by, plans[name], rows, outcome))
            own[name] = tests[-1] if rows.own is None else tests[-1].select(rows.own)
            offer.review(own[name], plans[name], counter)
    if len(tests) == 1:
        return tests[0]
    combined = max_test(tests[0], tests[1], title_of("Max test", fit, by))
    return dataclasses.replace(combined, sites=own["sites"], species=own["species"])


def _checked_by(
    fit: Fit, by: str | None, offered: tuple[str | None, ...], n_axes: int | None
) -> str | None:
    check_choice("by", by, BY)
    if (by := by or offered[0]) not in offered:
        others = a_few(filter(None, offered)) or "the whole model only"
        raise InputError(mend=f'A {fit.method} fit has no test `by="{by}"`; it offers {others}.')
    if n_axes is not None and by != "axis":
        raise InputError(mend='n_axes says how many axes to test, so it goes with `by="axis"`.')
    return by


def _threads_for_set_up(fit: Fit, tables: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """Keep a short set-up to one thread: idle BLAS threads spin for 0.1 s, in the batches' way."""
    width = sum(table.shape[1] for table in tables) or len(fit.species)
    is_short = len(fit.sites) * width <= _MOST_CELLS_FOR_ONE_THREAD
    return fit.place.backend.single_threaded() if is_short else contextlib.nullcontext()


def _digest(tables: list[Any]) -> str:
    arrays: list[np.ndarray] = []
    for table in tables:
        if backend_of(table).is_sparse(table):
            sparse = backend_of(table).to_scipy(table).tocsr()
            arrays += [sparse.data, sparse.indices.astype("<i8"), sparse.indptr.astype("<i8")]
        else:
            arrays.append(to_numpy(table))
    return digest(arrays)
