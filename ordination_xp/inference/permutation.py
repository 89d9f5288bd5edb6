"""The permutation test of a fit."""

import dataclasses
import os
from typing import Any

from ordination_xp.errors import InputError, a_few, check_choice, check_count
from ordination_xp.inference import hypotheses
from ordination_xp.inference.assembly import assemble, title_of
from ordination_xp.inference.checkpoint import Checkpoint
from ordination_xp.inference.designs import Design
from ordination_xp.inference.draws import choose_seed, digest, is_count
from ordination_xp.inference.engine import Execution
from ordination_xp.inference.hypotheses import Hypotheses
from ordination_xp.inference.levels import (
    levels_of,
    permutations_for,
    ready_for_set_up,
    threads_for_set_up,
)
from ordination_xp.inference.results import PermutationTest, max_test
from ordination_xp.inference.sampling import Sampler
from ordination_xp.methods.fits.base import Fit
from ordination_xp.methods.fits.coca import CocaFit
from ordination_xp.methods.fits.constrained import ConstrainedFit
from ordination_xp.methods.fits.double import DoubleConstrainedFit
from ordination_xp_backends import backend_of, to_numpy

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
        with threads_for_set_up(fit):
            both = len(levels) > 1
            rows = {name: _hypotheses(fit, name, by, n_axes, both, reweight) for name in levels}
        if saved is not None:
            saved.claim(
                method=fit.method,
                dtype=fit.place.dtype,
                data=_table_digest(fit),
                by=by,
                level=levels,
                rows=[len(one.rows) for one in rows.values()],
                seed=recorded_seed,
                permutations=[one.digest() for one in drawn.values()],
                stop_after=stop_after,
                keep_null=keep_null,
                reweight=reweight and isinstance(fit, CocaFit),
            )
        tests = []
        for name, asked in rows.items():
            outcome = sampler.run(asked.kernel, drawn[name], asked.scale)
            tests.append(assemble(fit, by, name, asked, outcome, recorded_seed))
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
