"""What a constrained fit offers: tests of every part of it, and for a CCA cross-validation."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import nonzero_columns, sum_squares
from ordination_xp.core.projection import constrain
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import shares
from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.inference.testing.counts import ExceedanceCounter
from ordination_xp.inference.testing.diagnostics.arrangements import (
    CONFOUNDED,
    NEVER_MOVED,
    never_moved,
)
from ordination_xp.inference.testing.diagnostics.depth import warn_of_depth
from ordination_xp.inference.testing.hypotheses import Hypotheses, Request, build_hypotheses
from ordination_xp.inference.testing.kernels.choice import KernelChooser
from ordination_xp.inference.testing.kernels.robust import robust_statistics
from ordination_xp.inference.testing.kernels.site_variances import variances, weighted_profiles
from ordination_xp.inference.testing.level_results import LevelResult
from ordination_xp.inference.testing.pairs import pairs_of
from ordination_xp.inference.testing.procedures.base import Part, Procedures
from ordination_xp.inference.testing.regressions import Regressions
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.testing.strata import Row
from ordination_xp.permutations.plans import FEWEST_TO_FLIP, Plan, is_count
from ordination_xp.tables.predictors import BY_TERM
from ordination_xp_backends import Array, to_numpy

_MASKING_TRIALS = 499
_MEASURES = {"axis": "first", "species": "columns", "fourth_corner": "cells"}


class ConstrainedProcedures(Procedures[ConstrainedFit]):
    """A CCA, an RDA, a dc-CA, or a method built on one of them."""

    def sides(self) -> dict[str, Array]:
        return {LEVELS[side]: self.fit.side(side)[0].rows.weights for side in self.fit.sides}

    def tests(self) -> tuple[str | None, ...]:
        if "traits" in self.fit.sides:
            return None, *BY_TERM, "axis", "pairs", *["fourth_corner"] * self.fit.is_correspondence
        return (
            None,
            *BY_TERM,
            "axis",
            "pairs",
            *["species"] * (self.fit.solution.columns.metric is None),
        )

    def abundances(self) -> list[Any]:
        return [self.fit.solution.table.values] * self.fit.is_correspondence

    def preview(self, plans: dict[str, Plan], request: Request) -> None:
        # The robust scheme allows for a CCA's uneven depth. But a transform or a distance gives
        # shallow sites another mean, and no scheme allows for that.
        is_allowed_for = request.scheme == "robust" and self.fit.is_correspondence
        if "sites" in plans and request.scheme != "weighted" and not is_allowed_for:
            self.follows_depth = warn_of_depth(self.fit, plans["sites"])

    def parts(self, request: Request, plans: dict[str, Plan]) -> Iterator[Part]:
        if request.by != "pairs":
            yield self, request, plans
            return
        for fit, contrasts, own in pairs_of(self.fit, request.term, plans):
            yield type(self)(fit), dataclasses.replace(request, contrasts=contrasts), own

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        fit, regressions, by = self.fit, Regressions(self.fit, plan, request), request.by
        is_saturated = round(float(regressions.side.residual_df)) <= 0
        if is_saturated and by != "pairs":
            raise InputError(
                f"There are as many predictors as {plan.level}, so every permutation "
                "fits perfectly and there is nothing to test. Use fewer predictors."
            )
        if request.scheme == "robust" and by not in (None, "pairs", *BY_TERM):
            raise InputError(hint='`scheme="robust"` tests a model as a whole or by its terms.')
        chooser = KernelChooser(_MEASURES.get(by or "", "total"), request.runs_on)
        if by == "fourth_corner":
            return _fourth_corner(regressions, chooser)
        rows = regressions.rows()
        table = build_hypotheses(
            pd.Index([name for _, name in rows]), list(rows.values()), plan, chooser
        )
        if request.scheme == "robust":
            return _robust(regressions, table, list(rows.values()))
        if by == "species":
            return _by_species(fit, table, rows["env", "model"])
        if by == "axis":
            return table.replace(df=np.ones(len(rows), int), is_sequential=True)
        if request.contrasts is not None:
            return table
        if by is None:
            other = fit.inertia.traits if plan.level == "sites" else fit.inertia.env
            count = regressions.side.weights.shape[0]
            return table.replace(
                total=float(fit.inertia.total if other is None else other),
                share_of_freedom=1 - float(regressions.side.n_covariates) / (count - 1),
            )
        return table.replace(own=np.array([LEVELS[side] == plan.level for side, _ in rows]))

    def review(
        self, finished: list[LevelResult], request: Request, counter: ExceedanceCounter
    ) -> None:
        super().review(finished, request, counter)
        self.warn_of_masking(finished[0].own_rows, finished[0].plan, counter)

    def warn_of_masking(
        self, test: PermutationTest, plan: Plan, counter: ExceedanceCounter
    ) -> None:
        """Warn of terms that fail in their place, and pass a short trial after the later ones."""
        suspects = test.rows[:-1][test.p_interval[:-1, 0] > 0.05] if test.by == "term" else []
        if not len(suspects) or test.scheme == "robust":
            return
        plan = Plan(plan.level, _MASKING_TRIALS, plan.seed * is_count(plan.wanted), plan.layout)
        regressions, rows = Regressions(self.fit, plan), {}
        first, second = (regressions.model.preceding(by) for by in ("term", "type2"))
        for term in (one for one in first if one.name in suspects and first[one] != second[one]):
            before, after = (regressions.term(term, known[term]) for known in (first, second))
            if after.f_ratio > max(1.2 * before.f_ratio, 1):
                rows[term.name] = after
        if not rows:
            return
        trial = build_hypotheses(
            pd.Index(list(rows)), list(rows.values()), plan, KernelChooser("total", counter.runs_on)
        )
        p_values = (
            ExceedanceCounter(counter.placement, counter.execution)
            .run(trial.kernel, trial.draws)
            .p[0]
        )
        if (masked := p_values <= max(0.02 / len(suspects), 1 / (_MASKING_TRIALS + 1))).any():
            warn(
                f"Later terms mask {a_few(trial.rows[masked])}: in sequence, what they explain "
                "counts as error.",
                'Test each term after the others with `by="type2"`.',
            )


def _fourth_corner(regressions: Regressions, chooser: KernelChooser) -> Hypotheses:
    """Test each pair of a variable and a trait, as one family."""
    (row, pairs, columns), plan = regressions.fourth_corner(), regressions.plan
    fit: Any = regressions.fit
    one = build_hypotheses(pd.Index(["model"]), [row], plan, chooser)
    count = row.relation.predictors.shape[1]
    tested = [None if row.tested is None else row.tested[:, [j]] for j in range(count)]
    stays = never_moved(tested, plan, one.draws)
    by_variable = np.where(stays, NEVER_MOVED, "").astype(object)
    by_variable[~to_numpy(row.relation.predictors).any(axis=0)] = CONFOUNDED
    return Hypotheses(
        pairs,
        one.kernel,
        one.draws,
        scale=np.ones(len(pairs)),
        columns=columns,
        reasons=np.repeat(by_variable, len(columns) // count)[columns],
        relations={"model": row},
        extra={"r": fit.on_host().fourth_corner.to_numpy().ravel()},
    )


def _by_species(fit: ConstrainedFit, table: Hypotheses, row: Row) -> Hypotheses:
    """Test each species by the share of its own inertia that the predictors fit."""
    relation, count = row.relation, len(fit.species)
    totals = to_numpy(relation.response.column_squares())
    fitted = to_numpy(sum_squares(relation.response.premultiply(relation.predictors.mT), 0))
    # A species that the covariates fit exactly has only rounding error left.
    noise = 100 * np.finfo(totals.dtype).eps * to_numpy(fit.solution.table.column_squares())
    scale = (totals > noise) / np.where(totals > noise, totals, 1)
    each = functools.partial(np.repeat, repeats=count)
    return table.replace(
        rows=fit.species.index,
        df=each(table.df),
        residual_df=each(table.residual_df) if row.subject_draws is None else None,
        residual=np.maximum(totals - fitted, 0),
        scale=scale,
        reasons=each(table.reasons),
        extra={"r2": fitted * scale} | {name: each(values) for name, values in table.extra.items()},
    )


def _robust(plain: Regressions, table: Hypotheses, rows: list[Row]) -> Hypotheses:
    """Test the same rows by flipping signs."""
    plan = plain.plan
    units = plan.independent_units
    if not is_count(plan.wanted):
        raise InputError(
            hint='`scheme="robust"` flips signs, so give it a number of draws, not a matrix.'
        )
    if units is None or units.max() + 1 < FEWEST_TO_FLIP or plan.strata.any():
        raise InputError(
            hint=f'`scheme="robust"` needs at least {FEWEST_TO_FLIP} independent sites, or as '
            "many `subjects=`. Put any blocks in Condition(), and not in the design."
        )
    tested = _weighted_by_precision(plain) if plain.fit.is_correspondence else rows
    relations = [row.relation for row in tested]
    most = max(round(float(sum_squares(one.covariates))) for one in relations)
    if most > len(units) / 3:
        raise InputError(
            hint='`scheme="robust"` needs three sites for each covariate or other term, and this '
            f"model has {most} columns of those, with the constant, for {len(units)} sites."
        )
    pairs = [
        (one.response, Table.of(one.predictors), nonzero_columns(one.covariates))
        for one in relations
    ]
    return table.replace(
        kernel=robust_statistics(pairs, units, is_skewed=not plain.fit.is_correspondence),
        draws=plan.flips(int(units.max()) + 1),
        scheme="robust",
        inertia=np.array([float(row.relation.fitted_squares()) for row in rows]),
        extra={name: np.full(len(rows), "subjects' signs", object) for name in table.extra},
    )


def _weighted_by_precision(plain: Regressions) -> list[Row]:
    """Return the rows of a CCA's test with each site weighted by 1 / variance, not by its total."""
    fit, side = plain.fit, plain.side
    noise = variances(fit.solution.table.values)
    weights = shares(1 / noise)
    solution = fit.solution.replace(
        table=weighted_profiles(fit.solution.table.values, noise, weights),
        rows=constrain(weights, side.variables, side.covariate_columns, side.predictor_columns),
    )
    return list(
        Regressions(fit.replace(solution=solution), plain.plan, plain.request).rows().values()
    )
