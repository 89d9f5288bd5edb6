"""Distance-based redundancy analysis (Legendre & Anderson 1999; McArdle & Anderson 2001)."""

from typing import Any, Unpack

import numpy as np

from ordination_xp.core.arrays import ones, power
from ordination_xp.core.decomposition import Axes, signs
from ordination_xp.core.gram import Gram, spectrum
from ordination_xp.core.projection import Side, constrain
from ordination_xp.core.solution import Inertia, Solution
from ordination_xp.core.table import Table
from ordination_xp.decorators import public
from ordination_xp.errors import InputError
from ordination_xp.fits.distance import DbrdaFit, correlations_with
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.rank import count_axes
from ordination_xp.keywords import FitOptions
from ordination_xp.methods.pipeline import review_predictors, side_of
from ordination_xp.provenance import Provenance
from ordination_xp.tables.inputs import as_input
from ordination_xp.tables.labels import Labels, axis_names
from ordination_xp.tables.new_rows import new_table
from ordination_xp.tables.predictors import Arguments, Model
from ordination_xp.tables.preparation import prepare_distances
from ordination_xp_backends import Array, Placement, like, namespace, to_numpy

declare_method(
    "dbrda",
    info=MethodInfo(
        source="McArdle & Anderson 2001",
        is_of_distances=True,
        counts_columns=False,
        has_arrows_for_columns=True,
        has_robust_test=True,
        has_spectral_test=True,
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
    placement = prepared.placement
    sites = prepared.sites
    if not sites.model.columns():
        raise InputError("dbrda needs a predictor. Without any, use pcoa.")
    with placement.scope():
        # G is Gower's centred matrix of the squared distances, and Q is an orthonormal basis of
        # the predictors. The axes are the eigenvectors of Qᵀ G Q (McArdle & Anderson 2001).
        gram = Gram(prepared.tables[0])
        n_sites = len(sites.labels)
        rows = side_of(sites, placement.floats(np.full(n_sites, 1 / n_sites)))
        aliased = review_predictors(rows, sites.model, "sites")
        total = gram.total_squares()
        assert rows.basis is not None
        eigenvalues, eigenvectors = spectrum(gram.cross(rows.basis.mT), total)

        count_axes(total[None], None)  # raises an error if all distances are 0
        # `power(x, 1)` sets negative eigenvalues to 0. If all are negative there is still a test,
        # so the fit keeps one empty axis.
        n_kept = max(count_axes(power(eigenvalues, 1), n_axes, allow_none=True), 1)
        singular_values = power(eigenvalues[:n_kept], 0.5)
        solution = _solution(gram, rows, rows.basis @ eigenvectors[:, :n_kept], singular_values)

        if community is None:
            species = Labels.of(axis_names(n_kept), n_kept)
            species_table = None
            species_arrows = None
        else:
            species, species_table = _species_of(community, sites.labels, placement)
            species_arrows = correlations_with(species_table, solution)

        # The inertias include the negative eigenvalues. The first covariate is the constant.
        constrained = placement.backend.xp.sum(eigenvalues)
        conditional = gram.explained(rows.covariate_basis[:, 1:].mT)
        # Traced eigenvalues cannot be counted, so there the positive ones stay, as zeros.
        first_negative = 0 if prepared.traced else int((to_numpy(eigenvalues) >= 0).sum())
        return DbrdaFit(
            method="dbrda",
            title="Distance-based redundancy analysis",
            labelled=prepared.labelled,
            sites=sites.labels,
            species=species,
            env_model=sites.model,
            inertia=Inertia(total, constrained, conditional, total - conditional - constrained),
            singular_values=singular_values,
            solution=solution,
            preprocessing=None,
            encoding=None,
            trait_model=Model(),
            aliased=aliased,
            is_truncated=n_axes is not None,
            gram=gram,
            negative_eigenvalues=-power(-eigenvalues[first_negative:], 1),
            species_arrows=species_arrows,
            # A plot of one axis adds a residual axis, and needs the species' correlations with it.
            species_table=species_table if n_kept == 1 else None,
            metric=_metric_of(distances),
        )


def _solution(gram: Gram, rows: Side, vectors: Array, singular_values: Array) -> Solution:
    """Express the axes of a dbRDA as those of an RDA, so that the usual scores apply.

    `vectors` (sites, axes) are the axes, of length 1. The sites' coordinates along them,
    G vectors / singular values, are a table whose RDA has the same scores.
    """
    xp = namespace(singular_values)
    n_axes = singular_values.shape[0]
    is_real = power(singular_values, 0)  # 1 for a positive eigenvalue, and otherwise 0
    vectors = vectors * signs(vectors) * is_real
    coordinates = gram.gram_times(vectors) * power(singular_values, -1)
    table = Table.of(coordinates).without(rows.covariate_basis)
    axes = Axes(vectors, singular_values, xp.eye(n_axes, **like(singular_values)))
    return Solution(table, rows, constrain(ones(n_axes, singular_values)), axes)


def _species_of(community: Any, sites: Labels, placement: Placement) -> tuple[Labels, Any]:
    """Return a community's species, and its table (species, sites) in the order of the sites."""
    table, given = new_table(
        community, sites, placement, "community", abundances=False, transposed=True
    )
    lineages = as_input(community, "community").taxonomy
    return Labels(given.rows, np.ones(given.shape[0], bool), lineages=lineages), table


def _metric_of(distances: Any) -> str | None:
    """Return the metric that `distances` recorded on its result, unless that was edited since."""
    for function, arguments in Provenance.of(distances).steps:
        if function == "distances":
            return str(arguments.get("metric", "bray"))
    return None
