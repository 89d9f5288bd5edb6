"""Between-group, within-group and discriminant analysis (Dolédec & Chessel 1987)."""

import dataclasses
from typing import Any, Unpack

import pandas as pd

from ordination_xp.core.arrays import ones, power, sum_squares
from ordination_xp.core.projection import Metric, Side, constrain
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import WeightedTable
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, warn
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.pcoa import LeadingPcoaFit
from ordination_xp.keywords import PlacementOptions
from ordination_xp.methods.pca import pca
from ordination_xp.methods.pipeline import Diagram, diagram_of, ordinate
from ordination_xp.tables.alignment import column_for
from ordination_xp.tables.encoding import Encoder
from ordination_xp.tables.inputs import as_input
from ordination_xp.tables.labels import Names
from ordination_xp.tables.predictors import Part, build
from ordination_xp.tables.preparation import Margin
from ordination_xp_backends import Array, is_traced, to_numpy

declare_method(
    "between",
    info=MethodInfo(
        has_arrows_for_columns=None,
        has_robust_test=True,
        depth_hint='test it with `scheme="robust"`',
    ),
)
declare_method("within", info=MethodInfo(has_arrows_for_columns=None))
declare_method("discriminant", info=MethodInfo(has_arrows_for_columns=True))


class OfTable(PlacementOptions, total=False):
    """The keywords of the `pca` that a table gets, where a method takes a fit or a table."""

    scale: bool | None
    row_weights: Any


class BetweenFit(ConstrainedFit):
    """A between-group analysis. `r_squared` is the share of the inertia between the groups."""

    @property
    def row_scores(self) -> Any:
        """The groups' centres, of shape (groups, axes). `scores("sites")` has the rows."""
        (block,) = self.env_model.blocks
        groups = [name.removeprefix(f"{block.term.name}.") for name in block.names]
        centres, _ = self._scores("env_centroids", 1)
        return self._by_axis(centres, groups)


class DiscriminantFit(ConstrainedFit):
    """A discriminant analysis.

    Each eigenvalue is the share of its axis' variance that lies between the groups. `factors` are
    the discriminant coefficients, and `axes` the correlations of the columns with the scores.
    """

    @property
    def row_scores(self) -> Any:
        """The discriminant scores, of shape (rows, axes), each with total variance 1."""
        return self.scores("sites")

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        """Return the usual scores, but those of the columns in units of standard deviations."""
        values, names = super()._scores(kind, alpha)
        metric = self.solution.columns.metric
        if metric is None or not kind.startswith(("species", "columns")):
            return values, names
        # The values are covariances with the scores. `metric.inverse` has each column's
        # coordinates in an orthonormal basis, so their squares add up to its variance.
        variances = sum_squares(metric.inverse, 1)
        return values * power(variances, -0.5)[:, None], names


@public
def between(
    base: Any, groups: Any, *, n_axes: int | None = None, **options: Unpack[OfTable]
) -> BetweenFit:
    """Ordinate the differences between groups of rows, by between-group analysis.

    Parameters
    ----------
    base : fit, or DataFrame, array or sparse matrix of shape (rows, columns)
        The analysis of one table, such as `ox.ca(community)`, or a table, which then gets a `pca`.
        The keywords from `backend` on go to that `pca`, and cannot be given with a fit.
    groups : Series or sequence of shape (rows,)
        The group that each row belongs to.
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
    BetweenFit
        The axes, with the groups' centres as `row_scores`. Its `r_squared` is the share of the
        inertia that lies between the groups.

    References
    ----------
    .. [1] Dolédec & Chessel (1987).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> base = ox.pca(dune.community, scale=False)
    >>> ox.between(base, dune.env["management"]).eigenvalues.round(2)
    array([13.99, 10.04,  3.54])
    """
    fit = as_fit(base, **options)
    with fit.placement.scope():
        diagram = _grouped(fit, groups, as_covariates=False)
        return ordinate(BetweenFit, "between", "Between-group analysis", diagram, n_axes)


@public
def within(
    base: Any, groups: Any, *, n_axes: int | None = None, **options: Unpack[OfTable]
) -> ConstrainedFit:
    """Ordinate the differences within groups of rows, by within-group analysis.

    It ordinates what is left when each group's mean is subtracted from its rows.

    Parameters
    ----------
    base : fit, or DataFrame, array or sparse matrix of shape (rows, columns)
        The analysis of one table, such as `ox.ca(community)`, or a table, which then gets a `pca`.
        The keywords from `backend` on go to that `pca`, and cannot be given with a fit.
    groups : Series or sequence of shape (rows,)
        The group that each row belongs to.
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
    ConstrainedFit
        The eigenvalues, and the scores of the rows and of the columns.

    References
    ----------
    .. [1] Dolédec & Chessel (1987).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.within(ox.pca(dune.community, scale=False), dune.env["management"]).n_axes
    16
    """
    fit = as_fit(base, **options)
    with fit.placement.scope():
        diagram = _grouped(fit, groups, as_covariates=True)
        return ordinate(ConstrainedFit, "within", "Within-group analysis", diagram, n_axes)


@public
def discriminant(
    base: Any, groups: Any, *, n_axes: int | None = None, **options: Unpack[OfTable]
) -> DiscriminantFit:
    """Separate groups of rows by discriminant analysis.

    It finds the combinations of columns whose variance between the groups is the largest share of
    their total variance.

    Parameters
    ----------
    base : fit, or DataFrame, array or sparse matrix of shape (rows, columns)
        The analysis of one table, such as `ox.ca(community)`, or a table, which then gets a `pca`.
        The keywords from `backend` on go to that `pca`, and cannot be given with a fit.
    groups : Series or sequence of shape (rows,)
        The group that each row belongs to.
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
    DiscriminantFit
        The axes. Each eigenvalue is that share, `row_scores` are the discriminant scores, and
        `factors` the discriminant coefficients.

    References
    ----------
    .. [1] Dray & Dufour (2007), The ade4 package, Journal of Statistical Software 22.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> env = ox.datasets.dune().env
    >>> ox.discriminant(env[["A1", "moisture", "manure"]], env["management"]).eigenvalues.round(3)
    array([0.848, 0.261, 0.   ])
    """
    fit = as_fit(base, **options)
    with fit.placement.scope():
        diagram = _grouped(fit, groups, as_covariates=False)
        n_groups = len(diagram.rows.model.names)
        # With more columns than degrees of freedom within groups, some combination of them is
        # constant within every group.
        if len(fit.species) + n_groups > len(fit.sites):
            raise InputError(
                f"With {len(fit.species)} columns any groups of {len(fit.sites)} rows separate "
                "perfectly. Use between, or the first axes of a pca."
            )
        diagram = _with_mahalanobis_metric(diagram, fit)
        return ordinate(DiscriminantFit, "discriminant", "Discriminant analysis", diagram, n_axes)


def _with_mahalanobis_metric(diagram: Diagram, fit: DiagramFit) -> Diagram:
    """Give a diagram's columns the inverse of their covariance matrix as their metric.

    That amounts to replacing the table by an orthonormal basis of its columns. A between-group
    analysis of such a basis is a discriminant analysis.
    """
    solution = fit.solution
    table = solution.rows.unweighted(solution.columns.unweighted(solution.table.dense().mT).mT)
    n_columns = table.shape[1]
    # Treating all columns as predictors of the rows orthonormalises them.
    columns = constrain(solution.rows.weights, table, (), tuple(range(n_columns)))
    _warn_of_aliased_columns(fit, columns)

    # The coefficients take standardised columns to the basis; the first are the constant's.
    root = columns.coefficients[1:, 1:] * power(columns.scale.spread, -1)[:, None]
    covariances = (columns.root_weights * table).mT @ columns.basis
    whitened = WeightedTable(Table.of(columns.basis), columns.weights, ones(n_columns, table))
    # The columns' scores are correlations, so supplementary columns are standardised too.
    preprocessing = fit.preprocessing
    if preprocessing is not None and preprocessing.new_columns == "centred":
        preprocessing = preprocessing.replace(new_columns="standardised")
    return dataclasses.replace(
        diagram,
        weighted=whitened,
        preprocessing=preprocessing,
        metrics=(None, Metric(root, covariances)),
    )


def as_fit(base: Any, **options: Unpack[OfTable]) -> DiagramFit:
    """Return `base` if it is the fit of one table, or its PCA if it is a table."""
    if not isinstance(base, DiagramFit):
        # Only the weighted table of the fit is used, so one axis is enough.
        return pca(base, n_axes=1, **options)
    if isinstance(base, ConstrainedFit) or base.solution.rows.metric is not None:
        raise InputError(
            "This fit has constraints, or a full matrix as its row weights. "
            "Give the fit of one table with plain row weights, such as a pca or a ca."
        )
    if options:
        raise InputError(
            f"A fit stays as it is, so it takes no options here. "
            f"Pass {a_few(options)} when making it."
        )
    return base.with_whole_table() if isinstance(base, LeadingPcoaFit) else base


def _grouped(fit: DiagramFit, groups: Any, *, as_covariates: bool) -> Diagram:
    """Return a fit's diagram with groups (rows,) as the predictors or covariates of its rows."""
    name = "group"
    if isinstance(groups, pd.Series | pd.Index) and groups.name:
        name = groups.name
    levels = pd.Categorical(column_for(groups, fit.sites, None, "groups"))
    if not 1 < len(levels.categories) < len(levels):
        raise InputError(
            f"groups must have from 2 to {len(levels) - 1} levels, not {len(levels.categories)}."
        )
    table = as_input(pd.DataFrame({name: levels}, index=fit.sites.index), "groups")
    encoder = Encoder.of(table, None, as_covariates=as_covariates)
    model, indicators = build([Part(table, encoder)], fit.placement, checked=False)
    rows = Margin(fit.sites, model, indicators)
    return dataclasses.replace(diagram_of(fit), rows=rows)


def _warn_of_aliased_columns(fit: DiagramFit, columns: Side) -> None:
    """Warn of columns that add nothing to the earlier ones, and so have a basis vector of zeros."""
    # Profiles and the indicators of a factor always sum to 1, so there one is aliased by design.
    if is_traced(columns) or not fit.method_info.has_independent_columns:
        return
    is_aliased = to_numpy(sum_squares(columns.basis, 0)) == 0
    if is_aliased.any():
        names = a_few(fit.species.index[is_aliased])
        warn(f"Left out {names}: constant, or collinear with earlier columns.")
