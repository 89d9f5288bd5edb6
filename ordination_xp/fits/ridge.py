"""The fits of a CCA and a dc-CA with a ridge."""

from typing import Any, NoReturn

from ordination_xp.core.arrays import power, sum_squares
from ordination_xp.core.relation import Relation
from ordination_xp.core.ridge import Penalised
from ordination_xp.core.table import Table
from ordination_xp.errors import InputError
from ordination_xp.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp_backends import Array, namespace, static


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise InputError(mend="That rests on least squares. Fit again without `ridge=`.")


class RidgeFit(ConstrainedFit):
    """A ridge CCA. Its eigenvalues are penalised, and its axes are not quite uncorrelated."""

    penalised: tuple[Penalised, ...]
    is_tuned: bool = static()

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
                response = Table.of(response.times(other.basis()[0] * (1 + other.penalty) ** -0.5))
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

    def _details(self) -> list[str]:
        penalties = " and ".join(f"{value:g}" for value in self.ridge)
        return [
            *super()._details(),
            f"Ridge: {penalties}" + ", by cross-validation" * self.is_tuned,
        ]


class DoubleRidgeFit(RidgeFit, DoubleConstrainedFit):
    """A ridge dc-CA."""

    @property
    def axis_correlations(self) -> Array:
        """(axes,): the fourth-corner correlation of each axis, in the fitted data."""
        return self._covariances
