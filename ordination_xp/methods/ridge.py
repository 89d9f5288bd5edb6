"""`ridge=` of CCA and dc-CA, for nearly as many variables as sites, or traits as species."""

from numbers import Real
from typing import Any, TypeVar

import numpy as np

from ordination_xp.core.arrays import power, sum_squares, take_columns
from ordination_xp.core.projection import Side, constrain
from ordination_xp.core.ridge import PATH, Penalised, gains, penalised_axes, spanned_by
from ordination_xp.core.solution import Solution, divide_inertia, remove_covariates
from ordination_xp.core.table import Table
from ordination_xp.errors import InputError
from ordination_xp.fits.rank import count_axes
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.methods.pipeline import Diagram
from ordination_xp.tables.predictors import Model
from ordination_xp.tables.preparation import Margin
from ordination_xp_backends import Array, is_traced, namespace, placement_of, to_numpy

F = TypeVar("F", bound=RidgeFit)


def penalties_of(ridge: Any, n_sides: int) -> list[Any] | None:
    """Read `ridge=` as a number or "cv" for each constrained side. Return None if all are 0."""
    if ridge is None:
        return None
    penalties = list(ridge) if isinstance(ridge, tuple | list) else [ridge] * n_sides
    if len(penalties) != n_sides or not all(_is_penalty(penalty) for penalty in penalties):
        allowed = 'a number from 0, or "cv"'
        if n_sides > 1:
            allowed += ", or one of those for the variables and one for the traits"
        raise InputError(hint=f"`ridge=` takes {allowed}; not {ridge!r}.")
    if all(isinstance(penalty, Real) and penalty == 0 for penalty in penalties):
        return None
    return penalties


def _is_penalty(value: Any) -> bool:
    """Say whether a value is a finite number from 0, "cv", or a traced value that is unreadable."""
    if isinstance(value, Real):
        return not isinstance(value, bool) and 0 <= float(value) < np.inf
    if isinstance(value, str):
        return value == "cv"
    return is_traced(value)


def ordinate_with_ridge(
    cls: type[F],
    method: str,
    title: str,
    diagram: Diagram,
    n_axes: int | None,
    penalties: list[Any],
) -> F:
    """Decompose a diagram as `ordinate` does, with ridge regressions in place of the projections.

    `penalties` has a number or "cv" for the rows, and for dc-CA a second one for the columns.
    """
    table = diagram.weighted.table
    rows = _side_with_all_levels(diagram.rows, diagram.weighted.row_weights)
    columns = _side_with_all_levels(diagram.columns, diagram.weighted.column_weights)
    if not rows.predictor_columns:
        raise InputError("A ridge needs predictors to penalise. Add some to the formula.")
    penalised = [_penalise(rows, diagram.rows.model, penalties[0])]
    if len(penalties) == 2:
        penalised.append(_penalise(columns, diagram.columns.model, penalties[1]))

    without_covariates = remove_covariates(table, rows, columns)
    is_tuned = tuple(isinstance(penalty, str) for penalty in penalties)
    if any(is_tuned):
        penalised = _tuned(without_covariates, penalised, penalties)
    axes, singular_values, coefficients = penalised_axes(
        without_covariates, *_rows_and_columns(penalised)
    )

    # The constrained inertia is that of all the penalised axes, however many are kept.
    inertia = divide_inertia(table, rows, columns)
    constrained = sum_squares(singular_values)
    residual = inertia.total - inertia.conditional - constrained
    n_kept = count_axes(singular_values, n_axes)
    axes = axes.first(n_kept)
    # Each penalised side takes the axes as its basis, so that it scores new rows as they do.
    rows = spanned_by(rows, axes.rows, coefficients[0][:, :n_kept])
    if len(penalties) == 2:
        columns = spanned_by(columns, axes.columns, coefficients[1][:, :n_kept])
    return cls(
        method=method,
        title=f"Ridge {title[0].lower()}{title[1:]}",
        labelled=diagram.labelled,
        sites=diagram.rows.labels,
        species=diagram.columns.labels,
        env_model=diagram.rows.model,
        inertia=inertia.replace(constrained=constrained, residual=residual),
        singular_values=singular_values[:n_kept],
        solution=Solution(table, rows, columns, axes),
        preprocessing=diagram.preprocessing,
        encoding=None,
        trait_model=diagram.columns.model,
        aliased=(),
        is_truncated=True,
        penalised=tuple(penalised),
        tuned=is_tuned,
    )


def _side_with_all_levels(margin: Margin, weights: Array) -> Side:
    """Return a side whose predictors include the first level of each factor.

    A penalty would otherwise shrink the other levels towards that one, and so depend on it.
    """
    model = margin.model
    return constrain(weights, margin.variables, model.columns(covariates=True), model.shown())


def _penalise(side: Side, model: Model, penalty: Any) -> Penalised:
    """Scale a side's predictors and attach their penalty. "cv" stands as 0 until it is tuned."""
    placement = placement_of(side.weights)
    predictors = model.shown()
    level_mask = placement.floats(np.isin(predictors, model.shown(levels_only=True)))
    means = side.scale.centre + placement.floats(model.offsets)
    # The mean of a level's indicator is its share of the weight. `Penalised` explains the scales.
    level_shares = level_mask * take_columns(means[None, :], predictors)[0, :]
    scales = power(1 - level_shares, 0.5)
    if isinstance(penalty, str):
        penalty = 0.0
    # Adding an array of 0 gives a plain number the placement of the fit, and keeps a tracer one.
    zero = namespace(side.weights).zeros_like(side.weights[0])
    return Penalised.of(side, scales, penalty + zero)


def _rows_and_columns(sides: list[Penalised]) -> tuple[Penalised, Penalised | None]:
    """Return the penalised rows, and the penalised columns or None if they are unconstrained."""
    if len(sides) == 1:
        return sides[0], None
    return sides[0], sides[1]


def _tuned(table: Table, sides: list[Penalised], penalties: list[Any]) -> list[Penalised]:
    """Give each side that asks for "cv" the penalty in `PATH` that predicts left-out folds best.

    A side with a fixed penalty keeps it, and is cross-validated at the nearest one in `PATH`.
    """
    if is_traced(table, sides):
        raise InputError(
            hint='`ridge="cv"` reads its result, so it cannot be traced. Give a number instead.'
        )
    # The inertia that is predicted, of shape (penalties of the rows, penalties of the columns).
    predicted: Array = to_numpy(gains(table, *_rows_and_columns(sides)))
    for axis, penalty in enumerate(penalties):
        if not isinstance(penalty, str):
            # Nearness is on a logarithmic scale, and the small offset gives 0 a logarithm.
            log_ratios = np.log(np.add(PATH, 1e-3) / (penalty + 1e-3))
            predicted = predicted.take([np.abs(log_ratios).argmin()], axis)
    best = np.unravel_index(predicted.argmax(), predicted.shape)

    tuned = list(sides)
    for axis, penalty in enumerate(penalties):
        if isinstance(penalty, str):
            # The side's penalty is still an array of 0, so the sum has the right placement.
            tuned[axis] = sides[axis].replace(penalty=sides[axis].penalty + PATH[best[axis]])
    return tuned
