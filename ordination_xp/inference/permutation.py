"""The permutation test of a fit."""

import dataclasses
import functools
import os
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, check_choice, check_count
from ordination_xp.fits.base import Fit
from ordination_xp.fits.coca import CocaFit
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.inference import coca_tests, regression_tests
from ordination_xp.inference.assembly import assemble, title_of
from ordination_xp.inference.cautions import warn_of_masking
from ordination_xp.inference.checkpoint import Checkpoint
from ordination_xp.inference.designs import Design
from ordination_xp.inference.draws import Plan, choose_seed, digest, is_count
from ordination_xp.inference.engine import Execution
from ordination_xp.inference.hypotheses import Hypotheses, Request
from ordination_xp.inference.levels import (
    levels_of,
    plans_for,
    ready_for_set_up,
    threads_for_set_up,
)
from ordination_xp.inference.results import PermutationTest, max_test
from ordination_xp.inference.sampling import Sampler
from ordination_xp.inference.statistics import Arranger, Exchange
from ordination_xp.inference.strata import MIXED
from ordination_xp_backends import backend_of, to_numpy

BY = (None, "axis", "type2", "term", "margin", "species", "fourth_corner")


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
    memory, batch_size, backend, devices, client, progress : optional
        How to run; see `ordination_xp.inference.engine.Execution`.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> fit = ox.cca(dune.community, dune.env, "moisture + manure")
    >>> ox.permutation_test(fit, 999, by="term", seed=1).to_frame()[["df", "F"]].round(2)
              df     F
    moisture   1  4.35
    manure     1  2.63
    """
    levels = levels_of(fit, level)
    by = _checked_by(fit, by, n_axes)
    _check_options(fit, by, stop_after, keep_null)
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    header = {} if saved is None else saved.header
    seed = choose_seed(header.get("seed") if seed is None else seed)
    request = Request(levels, by, n_axes, _scheme(fit, scheme, reweight, header))
    sampler = Sampler(fit.place, Execution(**execution), stop_after, keep_null, saved)
    fit = ready_for_set_up(fit)
    plans = plans_for(fit, levels, permutations, seed, design, species_design)

    with fit.place.scope():
        with threads_for_set_up(fit):
            rows = {name: _hypotheses(fit, plan, request) for name, plan in plans.items()}
        if saved is not None:
            used = rows[levels[0]].scheme
            saved.claim(
                method=fit.method,
                dtype=fit.place.dtype,
                data=_table_digest(fit),
                by=by,
                level=levels,
                rows=[len(one.rows) for one in rows.values()],
                seed=seed if is_count(permutations) else None,
                permutations=[one.draws.digest() for one in rows.values()],
                stop_after=stop_after,
                keep_null=keep_null,
                reweight=used == "weighted" and isinstance(fit, CocaFit),
                scheme=None if used in ("weighted", "paper") else "robust",
            )
        tests = []
        for name, asked in rows.items():
            outcome = sampler.run(asked.kernel, asked.draws, asked.scale)
            tests.append(assemble(fit, by, plans[name], asked, outcome))
            if by == "term" and asked.own is not None and isinstance(fit, ConstrainedFit):
                trial = Sampler(sampler.place, sampler.execution)
                type2 = functools.partial(regression_tests.type2_p_values, fit, plans[name], trial)
                warn_of_masking(tests[-1].select(asked.own), type2)
    if len(tests) == 1:
        return tests[0]
    combined = max_test(tests[0], tests[1], title_of("Max test", fit, by))
    # By term, each level shows its own side's terms, as it does when tested alone.
    own: dict[str, Any] = {
        t.level: t.select(mask) for t in tests if (mask := rows[t.level].own) is not None
    }
    return dataclasses.replace(combined, **own)


def _checked_by(fit: Fit, by: str | None, n_axes: int | None) -> str | None:
    check_choice("by", by, BY)
    allowed: tuple[str | None, ...] = (None,)
    if isinstance(fit, CocaFit):
        allowed, by = ("axis",), by or "axis"
    elif isinstance(fit, DoubleConstrainedFit):
        allowed = BY[:5] + ("fourth_corner",) * fit.is_correspondence
    elif isinstance(fit, ConstrainedFit):
        allowed = BY[:5] + ("species",) * (fit.solution.columns.metric is None)
    if by not in allowed:
        others = a_few(filter(None, allowed)) or "the whole model only"
        raise InputError(f'A {fit.method} fit has no test by="{by}"; it offers {others}.')
    if n_axes is not None and by != "axis":
        raise InputError('n_axes says how many axes to test, so it goes with by="axis".')
    return by


def _check_options(
    fit: Fit, by: str | None, stop_after: int | None, keep_null: bool | None
) -> None:
    if stop_after is not None:
        check_count("stop_after", stop_after)
    if by in ("species", "fourth_corner") and (stop_after or keep_null):
        raise InputError(f'by="{by}" takes neither stop_after nor keep_null.')


def _scheme(
    fit: Fit, scheme: str | None, reweight: bool | None, header: dict[str, Any]
) -> str | None:
    """Return the scheme that was asked for, or else that of the checkpoint; None is the default."""
    check_choice("scheme", scheme, (None, "robust", "weighted", "paper"))
    if not isinstance(fit, CocaFit):
        if reweight is not None or scheme == "paper":
            raise InputError('reweight and scheme="paper" are options of the CO-CA test alone.')
        if scheme == "robust" and fit.method != "cca":
            raise InputError(f'scheme="robust" tests a CO-CA or a CCA, not a {fit.method}.')
        return scheme or header.get("scheme")
    if reweight is None and scheme is None and header:
        return header.get("scheme") or ("weighted" if header.get("reweight") else "paper")
    implied = scheme if reweight is None else "weighted" if reweight else "paper"
    if scheme not in (None, implied):
        raise InputError(f'reweight={reweight} means scheme="{implied}": give only one of them.')
    return implied


def _hypotheses(fit: Fit, plan: Plan, request: Request) -> Hypotheses:
    if isinstance(fit, CocaFit):
        return coca_tests.hypotheses(fit, plan, request)
    if isinstance(fit, ConstrainedFit):
        return regression_tests.hypotheses(fit, plan, request)
    relations, name = [fit.relations()[plan.level]], pd.Index(["model"])
    if plan.subjects is None:
        return Hypotheses(name, Arranger("total").statistics(relations), plan.permutations())
    exchange = Exchange(fit.place.indices(plan.subjects), moves=True, flips=True)
    kernel = Arranger("total").statistics(relations, [exchange])
    extra = {"permuted": np.array([MIXED], object)}
    return Hypotheses(name, kernel, plan.of_subjects(moves=True, flips=True), extra=extra)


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
