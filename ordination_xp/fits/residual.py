"""The unconstrained axes of what a constrained fit leaves."""

from typing import Any

from ordination_xp.core.arrays import power
from ordination_xp.core.solution import Solution
from ordination_xp.core.table import Table
from ordination_xp.errors import InputError, check_choice
from ordination_xp.fits.base import choose_alpha
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp_backends import Array, namespace

declare_method("residual", info=MethodInfo(is_residual=True))


class ResidualFit(DiagramFit):
    """The residual axes of a constrained fit, which is kept as `model_fit`."""

    model_fit: Any

    def predict_scores(
        self,
        kind: str,
        table: Any,
        scaling: str = "sites",
        *,
        alpha: float | None = None,
        variables: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Return the scores of new "sites" or "species", once the model has been taken from them.

        `variables` are the environment of the new sites, or in a fit with traits those of the new
        species. The arguments are those of the constrained fit's own `predict_scores`.
        """
        check_choice("kind", kind, ("sites", "rows", "species", "columns"))
        alpha = choose_alpha(scaling, alpha)
        if kind in ("sites", "rows"):
            noun, model, place = "sites", self.model_fit.env_model, self._new_row_scores
        else:
            noun, model, place = "species", self.model_fit.trait_model, self._new_column_scores
        known = None
        if variables is not None and model.blocks:
            known = model.encode_beside(table, variables, covariates, self.placement, noun)
        return place(table, known, alpha)

    def _new_row_scores(self, table: Any, variables: Array | None, alpha: float) -> Any:
        if self.model_fit.env_model.blocks and variables is None:
            raise InputError(
                "A site's residual is what its environment does not predict, so new sites need "
                "theirs: use predict_scores(..., variables=env)."
            )
        rows, names = self.model_fit._new_rows(table)
        scores = _residual_scores(self.model_fit.solution, self.solution, rows, variables, alpha)
        return self._by_axis(scores, names)

    def _new_column_scores(self, table: Any, variables: Array | None, alpha: float) -> Any:
        if self.model_fit.trait_model.blocks and variables is None:
            raise InputError(
                "A species' residual is what its traits do not predict, so new species need "
                "theirs: use predict_scores(..., variables=traits)."
            )
        columns, names = self.model_fit._new_columns(table)
        whole, residual = self.model_fit.solution.T, self.solution.T
        return self._by_axis(
            _residual_scores(whole, residual, columns, variables, 1 - alpha), names
        )


def _residual_scores(
    whole: Solution, residual: Solution, rows: Table, variables: Array | None, alpha: float
) -> Array:
    """Project new rows on the residual axes, and subtract what the model predicts of that."""
    axes = residual.axes.columns
    scores = rows.times(whole.columns.weighted(axes))
    if variables is not None:
        xp, side = namespace(axes), whole.rows
        # What the model took from the old rows is a linear function of their variables.
        fitted = whole.table.times(axes) - residual.table.times(axes)
        bases = [side.covariate_basis] if side.basis is None else [side.covariate_basis, side.basis]
        coefficients = xp.concat(bases, axis=1).mT @ fitted
        scores = scores - xp.concat(side.new_bases(variables), axis=1) @ coefficients
    return scores * power(residual.axes.values, alpha - 1)
