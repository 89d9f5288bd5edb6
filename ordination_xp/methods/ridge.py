"""`ridge=` of CCA and dc-CA, for nearly as many variables as sites, or traits as species."""

from numbers import Real
from typing import Any, TypeVar

import numpy as np

from ordination_xp.core.arrays import power, sum_squares, take_columns
from ordination_xp.core.projection import constrain
from ordination_xp.core.ridge import PATH, Penalised, gains, penalised_axes, spanned_by
from ordination_xp.core.solution import Solution, divide_inertia, remove_covariates
from ordination_xp.errors import InputError
from ordination_xp.fits.rank import count_axes
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.methods.pipeline import Diagram
from ordination_xp_backends import Array, is_traced, placement_of, to_numpy

F = TypeVar("F", bound=RidgeFit)


def penalties_of(ridge: Any, count: int) -> list[Any] | None:
    """Return a penalty, or "cv", for each side; None for the plain fit."""
    values = (
        list(ridge) if isinstance(ridge, tuple | list) else [0 if ridge is None else ridge] * count
    )

    def is_penalty(value: Any) -> bool:
        if isinstance(value, Real):
            return not isinstance(value, bool) and 0 <= float(value) < np.inf
        return value == "cv" if isinstance(value, str) else is_traced(value)

    if len(values) != count or not all(map(is_penalty, values)):
        each = ", or one of those for the variables and one for the traits" * (count > 1)
        raise InputError(hint=f'`ridge=` takes a number from 0, or "cv"{each}; not {ridge!r}.')
    return None if all(isinstance(value, Real) and value == 0 for value in values) else values


def penalised(
    cls: type[F],
    method: str,
    title: str,
    diagram: Diagram,
    n_axes: int | None,
    penalties: list[Any],
) -> F:
    """Decompose a diagram under ridge regressions on its constrained sides."""
    table, placement = diagram.weighted.table, placement_of(diagram.weighted.row_weights)
    margins = (
        (diagram.rows, diagram.weighted.row_weights),
        (diagram.columns, diagram.weighted.column_weights),
    )
    sides = [
        constrain(weights, one.variables, one.model.columns(covariates=True), one.model.shown())
        for one, weights in margins
    ]
    if not sides[0].predictor_columns:
        raise InputError("A ridge needs predictors to penalise.")
    own = []
    for side, (margin, _), penalty in zip(sides, margins, penalties, strict=False):
        model = margin.model
        is_level = placement.floats(np.isin(model.shown(), model.shown(levels_only=True)))
        shares = take_columns(
            (side.scale.centre + placement.floats(model.offsets))[None, :], model.shown()
        )[0, :]
        value = 0.0 if isinstance(penalty, str) else penalty
        own.append(
            Penalised.of(side, power(1 - is_level * shares, 0.5), value + 0 * side.weights[0])
        )
    partial = remove_covariates(table, *sides)
    if any(tuned := tuple(isinstance(one, str) for one in penalties)):
        own = _tuned(partial, own, penalties)

    axes, values, weights = penalised_axes(partial, own[0], own[1] if own[1:] else None)
    inertia, count, constrained = (
        divide_inertia(table, *sides),
        count_axes(values, n_axes),
        sum_squares(values),
    )
    axes = axes.first(count)
    for i, (vectors, coefficients) in enumerate(
        zip((axes.rows, axes.columns), weights, strict=False)
    ):
        sides[i] = spanned_by(sides[i], vectors, coefficients[:, :count])
    return cls(
        method=method,
        title=f"Ridge {title[0].lower()}{title[1:]}",
        labelled=diagram.labelled,
        sites=diagram.rows.labels,
        species=diagram.columns.labels,
        env_model=diagram.rows.model,
        inertia=inertia.replace(
            constrained=constrained, residual=inertia.total - inertia.conditional - constrained
        ),
        singular_values=values[:count],
        solution=Solution(table, sides[0], sides[1], axes),
        preprocessing=diagram.preprocessing,
        encoding=None,
        trait_model=diagram.columns.model,
        aliased=(),
        is_truncated=True,
        penalised=tuple(own),
        tuned=tuned,
    )


def _tuned(table: Any, sides: list[Penalised], wanted: list[Any]) -> list[Penalised]:
    """Choose the best of the path. A side with a penalty of its own is judged at the nearest."""
    if is_traced(table, sides):
        raise InputError(hint='`ridge="cv"` reads its result, so it cannot be traced.')
    scores: Array = to_numpy(gains(table, sides[0], sides[1] if sides[1:] else None))
    for axis, value in enumerate(wanted):
        if not isinstance(value, str):
            scores = scores.take(
                [np.abs(np.log(np.add(PATH, 1e-3) / (value + 1e-3))).argmin()], axis
            )
    best = np.unravel_index(scores.argmax(), scores.shape)
    return [
        side.replace(penalty=side.penalty + PATH[step] * isinstance(value, str))
        for side, step, value in zip(sides, best, wanted, strict=False)
    ]
