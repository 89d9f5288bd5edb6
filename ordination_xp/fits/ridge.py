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
    """Raise an `InputError`, because this result is defined only for least squares."""
    raise InputError(hint="That rests on least squares. Fit again without `ridge=`.")


class RidgeFit(ConstrainedFit):
    """A ridge CCA. Its eigenvalues are penalised, and its axes are not quite uncorrelated."""

    #: The predictors and the penalty of the sites, and in a dc-CA also of the species.
    penalised: tuple[Penalised, ...]
    #: For each side, whether cross-validation chose its penalty.
    tuned: tuple[bool, ...] = static()

    @property
    def method_info(self) -> MethodInfo:
        """The facts about the method, without the inference that rests on least squares."""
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
        """Not defined with a penalty, so it raises an `InputError`; use `ox.cross_validate`."""
        _refuse()

    @property
    def species_env_correlations(self) -> Array:
        """The weighted correlation (axes,) of the sites' WA scores with their LC scores."""
        averages = self.solution.partial.times(self.solution.axes.columns)
        return self._covariances * power(sum_squares(averages, 0), -0.5)

    vif = t_ratios = response = _refuse

    def relations(self) -> dict[str, Relation]:
        """Return the regression that the overall test permutes, by level: "sites" or "species"."""
        relations = {}
        for position, (side, penalised) in enumerate(zip(self.sides, self.penalised, strict=True)):
            solution, _ = self.side(side)
            # In a dc-CA, one side has to explain what the other side's ridge regression fits.
            response = solution.partial
            for other_position, other in enumerate(self.penalised):
                if other_position != position:
                    response = Table.of(response.times(other.hat_matrix_root()))
            one_group = (0,) * penalised.columns.shape[1]  # all predictors are fitted together
            # A relation takes each penalty as a share of its predictor's sum of squares. The floor
            # gives 0 for a predictor of which the covariates have left only rounding error.
            squares = sum_squares(penalised.columns, 0)
            penalties = penalised.penalty * power(squares, -1, floor=1e-12)
            relations[LEVELS[side]] = Relation(
                response, penalised.columns, solution.rows.covariate_basis, one_group, penalties
            )
        return relations

    @property
    def _covariances(self) -> Array:
        """The covariance (axes,), through the table, of the unit scores of sites and species.

        Without a penalty these would be the singular values.
        """
        axes = self.solution.axes
        averages = self.solution.partial.times(axes.columns)
        return namespace(axes.rows).vecdot(axes.rows.mT, averages.mT)

    def _new_column_scores(self, table: Any, variables: Array | None, alpha: float) -> Any:
        scores = super()._new_column_scores(table, variables, alpha)
        if self.solution.columns.basis is not None:
            return scores
        # Without traits the fit's own species are shrunken averages, so new ones shrink alike.
        shrinkage = self.solution.axes.values * power(self._covariances, -1)
        if not is_array(scores):  # a data frame
            shrinkage = to_numpy(shrinkage)
        return scores * shrinkage

    def _residuals(self) -> Table:
        # Each side's hat matrix is F Fᵀ, so the fit is F Fᵀ S, or with traits F Fᵀ S G Gᵀ. It is
        # subtracted as two factors, which leaves a sparse table S sparse.
        table = self.solution.partial
        site_factor = self.penalised[0].hat_matrix_root()
        fitted = table.premultiply(site_factor.mT).mT
        if len(self.penalised) > 1:
            species_factor = self.penalised[1].hat_matrix_root()
            fitted = species_factor @ (species_factor.mT @ fitted)
        return table.minus(site_factor, fitted)

    def _residual_fit(self, solution: Solution) -> DiagramFit:
        # This fit's own residual inertia includes the penalty, which the residual axes do not.
        inertia = self.inertia.replace(residual=solution.table.total_squares())
        return ConstrainedFit._residual_fit(self.replace(inertia=inertia), solution)

    def _penalties(self) -> str:
        """Describe the penalty of each side in words."""
        phrases = []
        nouns = ("variables", "traits")
        for penalty, noun, is_tuned in zip(self.ridge, nouns, self.tuned, strict=False):
            phrase = f"{penalty:g} on the {noun}"
            if is_tuned:
                phrase += " (by five-fold cross-validation)"
            phrases.append(phrase)
        return " and ".join(phrases)

    def _details(self) -> list[str]:
        return [*super()._details(), f"Ridge: {self._penalties()}"]


class DoubleRidgeFit(RidgeFit, DoubleConstrainedFit):
    """A ridge dc-CA."""

    @property
    def axis_correlations(self) -> Array:
        """The fourth-corner correlation (axes,) of each axis, in the data that were fitted."""
        return self._covariances
