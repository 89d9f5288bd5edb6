"""The fits of a CCA and a dc-CA with a ridge."""

import dataclasses
from typing import Any, NoReturn

from ordination_xp.core.arrays import power, sum_squares
from ordination_xp.core.relation import Relation
from ordination_xp.core.ridge import Penalised
from ordination_xp.core.solution import Solution
from ordination_xp.core.table import Table
from ordination_xp.errors import InputError
from ordination_xp.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.fits.method_info import MethodInfo
from ordination_xp_backends import Array, is_array, namespace, static, to_numpy


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise InputError(hint="That rests on least squares. Fit again without `ridge=`.")


class RidgeFit(ConstrainedFit):
    """A ridge CCA. Its eigenvalues are penalised, and its axes are not quite uncorrelated."""

    penalised: tuple[Penalised, ...]
    #: For each side, whether cross-validation chose its penalty.
    tuned: tuple[bool, ...] = static()

    @property
    def method_info(self) -> MethodInfo:
        """What the method offers, without the inference that rests on least squares."""
        why_untested = None
        if any(self.tuned):
            why_untested = (
                "its penalty was tuned on these data. Give the ridge as a number chosen beforehand"
            )
        return dataclasses.replace(
            super().method_info,
            why_untested=why_untested,
            has_robust_test=False,
            has_bootstrap=False,
            has_selection=False,
        )

    @property
    def ridge(self) -> tuple[float, ...]:
        """The penalty of each side, given or tuned."""
        return tuple(float(side.penalty) for side in self.penalised)

    @property
    def adjusted_r_squared(self) -> Array:
        """Refuse: `cross_validate` says what a penalised fit is worth."""
        _refuse()

    @property
    def species_env_correlations(self) -> Array:
        """(axes,): the weighted correlation of the sites' WA scores with their LC scores."""
        averages = self.solution.partial.times(self.solution.axes.columns)
        return self._covariances * power(sum_squares(averages, 0), -0.5)

    vif = t_ratios = response = _refuse

    def relations(self) -> dict[str, Relation]:
        """Return, by level, what a permutation test of the whole fit shuffles."""
        relations = {}
        for i, (name, own) in enumerate(zip(self.sides, self.penalised, strict=True)):
            solution, groups = self.side(name)[0], (0,) * own.columns.shape[1]
            response = solution.partial
            for other in self.penalised[:i] + self.penalised[i + 1 :]:
                response = Table.of(response.times(other.half_hat()))
            penalties = own.penalty * power(sum_squares(own.columns, 0), -1, floor=1e-12)
            relations[LEVELS[name]] = Relation(
                response, own.columns, solution.rows.covariate_basis, groups, penalties
            )
        return relations

    @property
    def _covariances(self) -> Array:
        axes = self.solution.axes
        return namespace(axes.rows).vecdot(
            axes.rows.mT, self.solution.partial.times(axes.columns).mT
        )

    def _new_column_scores(self, table: Any, variables: Array | None, alpha: float) -> Any:
        scores = super()._new_column_scores(table, variables, alpha)
        if self.solution.columns.basis is not None:
            return scores
        # The fit's own species are shrunken averages.
        shrinkage = self.solution.axes.values * power(self._covariances, -1)
        return scores * (shrinkage if is_array(scores) else to_numpy(shrinkage))

    def _residuals(self) -> Table:
        table = self.solution.partial
        rows, *columns = (side.half_hat() for side in self.penalised)
        fitted = table.premultiply(rows.mT).mT
        return table.minus(rows, columns[0] @ (columns[0].mT @ fitted) if columns else fitted)

    def _residual_fit(self, solution: Solution) -> DiagramFit:
        # This fit's own residual inertia includes the penalty.
        inertia = self.inertia.replace(residual=solution.table.total_squares())
        return ConstrainedFit._residual_fit(self.replace(inertia=inertia), solution)

    def _penalties(self) -> str:
        """Return them in words."""
        return " and ".join(
            f"{value:g} on the {noun}" + " (by five-fold cross-validation)" * is_tuned
            for value, noun, is_tuned in zip(
                self.ridge, ("variables", "traits"), self.tuned, strict=False
            )
        )

    def _details(self) -> list[str]:
        return [*super()._details(), f"Ridge: {self._penalties()}"]


class DoubleRidgeFit(RidgeFit, DoubleConstrainedFit):
    """A ridge dc-CA."""

    @property
    def axis_correlations(self) -> Array:
        """(axes,): the fourth-corner correlation of each axis, in the fitted data."""
        return self._covariances
