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
        """Return the scores of what the model leaves unexplained of new sites or new species.

        Parameters
        ----------
        kind : {"sites", "species", "rows", "columns"}
            What is new.
        table : DataFrame or array
            Data in the same form as the fit's, with new sites as rows or new species as columns.
        scaling : {"sites", "species", "symmetric"}, default "sites"
            The scaling of the scores, as in `scores`.
        alpha : float, optional
            Any α from 0 to 1, in place of `scaling`.
        variables : DataFrame or array, optional
            The new rows' environment or traits, which are needed if the model has any for them.
        covariates : DataFrame or array, optional
            The covariates of the new rows, if the fit took those as a table of their own.

        Returns
        -------
        DataFrame or array of shape (new sites or species, axes)
            The scores on the residual axes.
        """
        check_choice("kind", kind, ("sites", "rows", "species", "columns"))
        alpha = choose_alpha(scaling, alpha)
        if kind in ("sites", "rows"):
            noun = "sites"
            model = self.model_fit.env_model
            scores_of = self._new_row_scores
        else:
            noun = "species"
            model = self.model_fit.trait_model
            scores_of = self._new_column_scores
        encoded = None
        if variables is not None and model.blocks:
            encoded = model.encode_beside(table, variables, covariates, self.placement, noun)
        return scores_of(table, encoded, alpha)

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
        whole = self.model_fit.solution.T
        scores = _residual_scores(whole, self.solution.T, columns, variables, 1 - alpha)
        return self._by_axis(scores, names)


def _residual_scores(
    whole: Solution, residual: Solution, rows: Table, variables: Array | None, alpha: float
) -> Array:
    """Project new rows on the residual axes, and subtract what the model predicts of that.

    `whole` is the solution of the constrained fit, and `residual` that of its residuals. `rows` is
    (new rows, columns), `variables` is (new rows, variables), and the result is (new rows, axes).
    """
    axes = residual.axes.columns
    scores = rows.times(whole.columns.weighted(axes))
    if variables is not None:
        xp = namespace(axes)
        side = whole.rows
        # What the model took from the old rows is a linear function of their variables.
        fitted = whole.table.times(axes) - residual.table.times(axes)
        bases = [side.covariate_basis]
        if side.basis is not None:
            bases.append(side.basis)
        # The bases are orthonormal, so the regression on them is a product.
        coefficients = xp.concat(bases, axis=1).mT @ fitted
        scores = scores - xp.concat(side.new_bases(variables), axis=1) @ coefficients
    return scores * power(residual.axes.values, alpha - 1)
