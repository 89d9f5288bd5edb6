"""Distance-based redundancy analysis (Legendre & Anderson 1999; McArdle & Anderson 2001)."""

from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import ones, power
from ordination_xp.core.decomposition import Axes, signs
from ordination_xp.core.gram import Gram, spectrum
from ordination_xp.core.projection import constrain
from ordination_xp.core.solution import Inertia, Solution
from ordination_xp.core.table import Table
from ordination_xp.decorators import public
from ordination_xp.errors import InputError
from ordination_xp.fits.distance import DbrdaFit, correlations_with
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.rank import count_axes
from ordination_xp.keywords import FitOptions
from ordination_xp.methods.pipeline import review, side_of
from ordination_xp.provenance import Provenance
from ordination_xp.tables.inputs import take_in
from ordination_xp.tables.labels import Labels, axis_names
from ordination_xp.tables.new_rows import new_table
from ordination_xp.tables.predictors import Arguments, Model
from ordination_xp.tables.preparation import prepare_distances
from ordination_xp_backends import like, to_numpy

declare_method(
    "dbrda",
    info=MethodInfo(
        source="McArdle & Anderson 2001",
        is_of_distances=True,
        counts_columns=False,
        has_arrows_for_columns=True,
        has_robust_test=True,
    ),
)


@public
def dbrda(
    distances: Any,
    env: Any,
    formula: str | None = None,
    *,
    covariates: Any = None,
    community: Any = None,
    n_axes: int | None = None,
    **options: Unpack[FitOptions],
) -> DbrdaFit:
    """Relate distances to the environment by distance-based redundancy analysis (dbRDA).

    It finds the combinations of environmental variables that best explain the distances between
    sites. Negative eigenvalues stay in the sums of squares.

    Parameters
    ----------
    distances : DataFrame or array of shape (sites, sites), or SciPy's condensed vector
        The distances between the sites, such as those that `distances` returns. They need not be
        Euclidean.
    env : DataFrame or array of shape (sites, variables)
        The environmental variables. Rows are matched to the sites by label, or by position if they
        have no labels. Text columns are factors.
    formula : str, optional
        The terms of the model, written as in R, such as "A1 + log(Snow) * Form + Condition(block)".
        By default every column of `env` is a term.
    covariates : DataFrame or array of shape (sites, covariates), or list of str, optional
        Variables whose effect is removed first, as a table or as names of columns of `env`.
    community : DataFrame, array or sparse matrix of shape (sites, species), optional
        Abundances. The species' correlations with the axes become their scores, and arrows in the
        plot.
    n_axes : int, optional
        How many axes to compute. By default, all that the data hold.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse or to leave out a row that lacks a value that the model uses.

    Returns
    -------
    DbrdaFit
        The constrained axes, with scores for the sites and the variables. Test it with
        `permutation_test`.

    References
    ----------
    .. [1] Legendre & Anderson (1999).
    .. [2] McArdle & Anderson (2001).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> fit = ox.dbrda(ox.distances(dune.community), dune.env, "A1 + moisture + management")
    >>> round(float(fit.r_squared), 3)
    0.601
    """
    prepared = prepare_distances(
        distances, Arguments("env", env, formula, "covariates", covariates), **options
    )
    placement, sites = prepared.placement, prepared.sites
    if not sites.model.columns():
        raise InputError("dbrda needs a predictor. Without any, use pcoa.")
    with placement.scope():
        gram, xp = Gram(prepared.tables[0] ** 2), placement.backend.xp
        rows = side_of(sites, placement.floats(np.full(len(sites.labels), 1 / len(sites.labels))))
        aliased, total = review(rows, sites.model, "sites"), gram.total_squares()
        assert rows.basis is not None
        values, rotation = spectrum(gram.cross(rows.basis.mT), total)
        count_axes(total[None], None)
        # If all that the predictors fit is imaginary, there is still a test, and an empty axis.
        count = max(count_axes(power(values, 1), n_axes, allow_none=True), 1)
        vectors, spreads = rows.basis @ rotation[:, :count], power(values[:count], 0.5)
        vectors = vectors * signs(vectors) * power(spreads, 0)

        # The sites' coordinates along those axes are a table whose RDA has the same scores.
        known = rows.covariate_basis
        table = Table.of(gram.gram_times(vectors) * power(spreads, -1)).without(known)
        axes = Axes(vectors, spreads, xp.eye(count, **like(values)))
        solution = Solution(table, rows, constrain(ones(count, values)), axes)
        species, arrows = Labels.of(axis_names(count), count), None
        columns = None
        if community is not None:
            columns, given = new_table(
                community, sites.labels, placement, "community", abundances=False, transposed=True
            )
            lineages = take_in(community, "community").taxonomy
            species = Labels(given.rows, np.ones(given.shape[0], bool), lineages=lineages)
            arrows = correlations_with(columns, solution)
        constrained, conditional = xp.sum(values), gram.explained(known[:, 1:].mT)
        first_negative = 0 if prepared.traced else int((to_numpy(values) >= 0).sum())
        return DbrdaFit(
            "dbrda",
            "Distance-based redundancy analysis",
            prepared.labelled,
            sites.labels,
            species,
            sites.model,
            Inertia(total, constrained, conditional, total - conditional - constrained),
            spreads,
            solution,
            preprocessing=None,
            encoding=None,
            trait_model=Model(),
            aliased=aliased,
            is_truncated=n_axes is not None,
            gram=gram,
            negative_eigenvalues=-power(-values[first_negative:], 1),
            species_arrows=arrows,
            species_table=columns if count == 1 else None,
            metric=_metric_of(distances),
        )


def _metric_of(distances: Any) -> str | None:
    """Return the metric that `distances` recorded on its result, unless that was edited since."""
    for function, arguments in Provenance.of(distances).steps:
        if function == "distances":
            return str(arguments.get("metric", "bray"))
    return None
