"""Co-inertia analysis (Dolédec & Chessel 1994)."""

from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import negligible, power, sum_squares
from ordination_xp.core.decomposition import cross_squares, decompose_cross
from ordination_xp.core.relation import Relation
from ordination_xp.core.solution import Inertia
from ordination_xp.core.table import CrossTable, Table
from ordination_xp.decorators import public
from ordination_xp.errors import InputError
from ordination_xp.fits.coupled import CoinertiaFit, Scores
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.rank import trim
from ordination_xp.methods.groups import OfTable, as_fit
from ordination_xp.tables.alignment import align
from ordination_xp.tables.inputs import Input
from ordination_xp_backends import Array, is_traced

declare_method(
    "coinertia",
    info=MethodInfo(
        source="Dolédec & Chessel 1994",
        inertia_noun="co-inertia",
        counts_columns=False,
        ordinates_its_variables=True,
    ),
)


@public
def coinertia(
    first: Any, second: Any, *, n_axes: int | None = None, **options: Unpack[OfTable]
) -> CoinertiaFit:
    """Relate two tables by co-inertia analysis.

    It finds the pairs of axes, one in each table, whose row scores covary most.

    Parameters
    ----------
    first : fit, or DataFrame, array or sparse matrix of shape (rows, columns)
        The analysis of one table, such as `ox.ca(community)`, or a table, which then gets a `pca`.
        The keywords from `backend` on go to that `pca`, and cannot be given with a fit.
    second : fit, or DataFrame, array or sparse matrix of shape (rows, other columns)
        The other analysis or table. It must have the same rows and the same row weights.
    n_axes : int, optional
        How many axes to compute. By default, all that the data hold.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.
    scale : bool, optional
        Whether the `pca` of a table standardises its columns, as it does by default.
    row_weights : array-like of shape (rows,), optional
        Positive weights of the rows, which are scaled to sum to 1. By default they are equal.

    Returns
    -------
    CoinertiaFit
        The axes, with scores for the rows and the columns of both tables, and the RV coefficient
        `rv`, which is the correlation between the tables.

    References
    ----------
    .. [1] Dolédec & Chessel (1994).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> soil = ox.pca(dune.env[["A1", "moisture", "manure"]])
    >>> round(float(ox.coinertia(soil, ox.pca(dune.community, scale=False)).rv), 3)
    0.61
    """
    first = as_fit(first, **options)
    second = as_fit(second, **options)
    if first.placement != second.placement and not is_traced(first, second):
        raise InputError(
            "The two fits must have the same backend, device and dtype. "
            "Fit one of them again with those of the other."
        )
    with first.placement.scope():
        rows = first.solution.rows
        first_table = first.solution.table
        second_table, second_weights = _in_order_of(first, second)
        if not is_traced(first, second) and not _are_close(rows.weights, second_weights):
            raise InputError(
                "The two fits must have the same row weights. Pass row_weights=fit.site_weights "
                "to one of them; for two communities, use coca."
            )

        # With weighted tables X and Y, the axes are the singular vectors of Xᵀ Y.
        axes, total = decompose_cross(first_table, second_table, n_axes)
        most_axes = first_table.shape[0]
        if first.preprocessing is not None:
            most_axes -= 1  # centring the columns takes one dimension
        axes = trim(axes.first(most_axes), n_axes)

        # The RV coefficient is ‖Xᵀ Y‖² / (‖Xᵀ X‖ ‖Yᵀ Y‖), and `total` is its numerator.
        first_squares = cross_squares(CrossTable(first_table, first_table))
        second_squares = cross_squares(CrossTable(second_table, second_table))
        rv = total * power(first_squares * second_squares, -0.5)

        # The test is symmetric in the tables, and it is cheaper to permute the narrower one.
        narrow, wide = sorted((first_table, second_table), key=lambda table: table.shape[1])
        return CoinertiaFit(
            method="coinertia",
            title="Co-inertia analysis",
            labelled=first.labelled or second.labelled,
            sites=first.sites,
            species=second.species,
            env_model=first.env_model,
            inertia=Inertia.undivided(total),
            singular_values=axes.values,
            tables=(
                Scores("first_rows", first.sites, rows.unweighted(first_table.times(axes.rows))),
                Scores(
                    "second_rows", first.sites, rows.unweighted(second_table.times(axes.columns))
                ),
                _column_scores("first_columns", first, axes.rows),
                _column_scores("second_columns", second, axes.columns),
            ),
            tested=(Relation(wide, narrow, rows.covariate_basis, groups=()),),
            rv=rv,
        )


def _column_scores(kind: str, fit: DiagramFit, vectors: Array) -> Scores:
    """Return the scores of a table's columns, from its singular vectors (columns, axes)."""
    columns = fit.solution.columns
    return Scores(
        kind, fit.species, columns.unweighted(vectors), direction=1, weights=columns.weights
    )


def _in_order_of(first: DiagramFit, second: DiagramFit) -> tuple[Table, Array]:
    """Return the second table, and its weights, with the rows in the first one's order."""
    # Aligning a column of row numbers with the first fit's labels gives the order to take.
    positions = Input("second", np.arange(len(second.sites))[:, None], second.sites.index)
    reference = Input("first", np.empty((len(first.sites), 0)), first.sites.index)
    lacks_labels = first.sites.given is None or second.sites.given is None
    if lacks_labels and np.array_equal(first.sites.kept, second.sites.kept):
        positions = Input("second", positions.data)  # rows without labels go by position
    order = first.placement.indices(align(positions, reference, "rows").data[:, 0])
    backend = first.placement.backend
    solution = second.solution
    return solution.table.take(order), backend.take_rows(solution.rows.weights, order)


def _are_close(first: Array, second: Array) -> bool:
    """Say whether two vectors of weights differ only by rounding, relative to their length."""
    tolerance = max(negligible(first), 1e-8)
    return bool(sum_squares(first - second) <= tolerance**2 * sum_squares(first))
