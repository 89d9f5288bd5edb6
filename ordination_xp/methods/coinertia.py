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
    first, second = as_fit(first, **options), as_fit(second, **options)
    if first.placement != second.placement and not is_traced(first, second):
        raise InputError("The two fits must have the same backend, device and dtype.")
    with first.placement.scope():
        rows, one = first.solution.rows, first.solution.table
        other, weights = _in_order_of(first, second)
        if not is_traced(first, second) and not _are_close(rows.weights, weights):
            raise InputError(
                "The two fits must have the same row weights. Pass row_weights=fit.site_weights "
                "to one of them; for two communities, use coca."
            )
        axes, total = decompose_cross(one, other, n_axes)
        axes = trim(axes.first(one.shape[0] - (first.preprocessing is not None)), n_axes)
        sizes = cross_squares(CrossTable(one, one)) * cross_squares(CrossTable(other, other))
        narrow, wide = sorted((one, other), key=lambda table: table.shape[1])
        constant, columns = rows.covariate_basis, (first.solution.columns, second.solution.columns)
        return CoinertiaFit(
            "coinertia",
            "Co-inertia analysis",
            first.labelled or second.labelled,
            first.sites,
            second.species,
            first.env_model,
            Inertia.undivided(total),
            axes.values,
            tables=(
                Scores("first_rows", first.sites, rows.unweighted(one.times(axes.rows))),
                Scores("second_rows", first.sites, rows.unweighted(other.times(axes.columns))),
                Scores(
                    "first_columns",
                    first.species,
                    columns[0].unweighted(axes.rows),
                    1,
                    columns[0].weights,
                ),
                Scores(
                    "second_columns",
                    second.species,
                    columns[1].unweighted(axes.columns),
                    1,
                    columns[1].weights,
                ),
            ),
            tested=(Relation(wide, narrow, constant, groups=()),),
            rv=total * power(sizes, -0.5),
        )


def _in_order_of(first: DiagramFit, second: DiagramFit) -> tuple[Table, Array]:
    """Return the second table, and its weights, with the rows in the first one's order."""
    positions = Input("second", np.arange(len(second.sites))[:, None], second.sites.index)
    reference = Input("first", np.empty((len(first.sites), 0)), first.sites.index)
    lacks_labels = first.sites.given is None or second.sites.given is None
    if lacks_labels and np.array_equal(first.sites.kept, second.sites.kept):
        positions = Input("second", positions.data)  # rows without labels go by position
    order = first.placement.indices(align(positions, reference, "rows").data[:, 0])
    backend, solution = first.placement.backend, second.solution
    return solution.table.take(order), backend.take_rows(solution.rows.weights, order)


def _are_close(first: Array, second: Array) -> bool:
    return bool(
        sum_squares(first - second) <= max(negligible(first), 1e-8) ** 2 * sum_squares(first)
    )
