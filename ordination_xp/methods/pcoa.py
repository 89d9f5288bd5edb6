"""Principal coordinates (Gower 1966), and their double form (Pavoine, Dufour & Chessel 2004)."""

from typing import Any, Unpack

from ordination_xp.core.arrays import ones, power, sum_squares
from ordination_xp.core.decomposition import decompose, signs
from ordination_xp.core.gram import WeightedGram
from ordination_xp.core.solution import Inertia
from ordination_xp.core.table import Table
from ordination_xp.core.truncated import is_worth_truncating, leading_vectors
from ordination_xp.core.weighting import margins, profiles, shares, weighted
from ordination_xp.decorators import public
from ordination_xp.errors import check_axes
from ordination_xp.fits.coupled import DpcoaFit, Scores
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.fits.pcoa import (
    LeadingPcoaFit,
    PcoaFit,
    principal_coordinates,
    rounding_floor,
    solution_of,
)
from ordination_xp.fits.placed import averaged_species
from ordination_xp.fits.rank import count_axes, trim
from ordination_xp.keywords import FitOptions, PlacementOptions
from ordination_xp.methods.pca import weights_of_rows
from ordination_xp.methods.pipeline import Diagram, ordinate
from ordination_xp.tables.labels import Labels, axis_names
from ordination_xp.tables.predictors import Model
from ordination_xp.tables.preparation import Margin, PreparedTables, prepare, squares_of
from ordination_xp.tables.weights import given_distances
from ordination_xp_backends import (
    choose_placement,
    is_array,
    is_traced,
)

declare_method(
    "pcoa",
    info=MethodInfo(
        source="Gower 1966",
        is_of_distances=True,
        counts_columns=False,
        has_species_scores=False,
    ),
)
declare_method("dpcoa", info=MethodInfo(source="Pavoine et al. 2004"))

_TITLE = "Principal coordinate analysis"
#: Below this many objects all axes take a few seconds at most, and give the negative eigenvalues.
_FEWEST_TO_TRUNCATE = 2000


@public
def pcoa(
    distances: Any,
    *,
    row_weights: Any = None,
    n_axes: int | None = None,
    community: Any = None,
    **options: Unpack[PlacementOptions],
) -> PcoaFit:
    """Ordinate objects from their distances by principal coordinate analysis (PCoA).

    PCoA places the objects so that their Euclidean distances match the given ones. The eigenvalues
    are variances: those of R's `cmdscale` divided by the number of objects.

    Parameters
    ----------
    distances : DataFrame or array of shape (objects, objects), or SciPy's condensed vector
        The distances. If they are not Euclidean, the negative eigenvalues are left out, with a
        warning.
    row_weights : array-like of shape (objects,), optional
        Positive weights of the objects, which are scaled to sum to 1. By default they are equal.
    n_axes : int, optional
        How many axes to compute. By default, all that the data hold. Of 2,000 objects or more only
        these are found. Any negative eigenvalues then stay in the total inertia, and the fit's
        `negative_eigenvalues` finds them when asked.
    community : DataFrame, array or sparse matrix of shape (objects, species), optional
        Abundances. Each species is then placed at the weighted average of its sites.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.

    Returns
    -------
    PcoaFit
        The eigenvalues, and the coordinates of the objects as `scores("sites")`. To place new
        objects, give `predict_scores("sites", ...)` their distances to these.

    References
    ----------
    .. [1] Gower (1966).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.pcoa([[0, 3, 4], [3, 0, 5], [4, 5, 0]]).eigenvalues.round(2)
    array([4.32, 1.23])
    """
    placement = choose_placement([distances] if is_array(distances) else [], **options)
    given = given_distances(distances)
    rows = Margin(Labels.of(given.rows, given.shape[0]).with_depths_of(distances), Model(), None)
    with placement.scope():
        prepared = PreparedTables(
            tables=(),
            sites=rows,
            species=(),
            placement=placement,
            labelled=given.rows is not None,
            traced=is_traced(given.data),
        )
        weights = weights_of_rows(prepared, row_weights)
        gram = WeightedGram(squares_of(given.data, placement), weights)
        fit = _principal_axes(prepared, gram, n_axes)
        standardised = fit.solution.linear_combinations(0)
        return fit.replace(
            mean_squares=weights @ gram.squares,
            averaged_species=averaged_species(community, rows.labels, standardised),
        )


def _principal_axes(prepared: PreparedTables, gram: WeightedGram, n_axes: int | None) -> PcoaFit:
    """Find all the principal coordinates, or among many objects only the first few."""
    size = gram.weights.shape[0]
    if n_axes is not None and size >= _FEWEST_TO_TRUNCATE:
        n_axes = check_axes(n_axes, size - 1)
        if is_worth_truncating(gram, size, n_axes):
            return _leading_axes(prepared, gram, n_axes)
    points = principal_coordinates(gram.squares, gram.weights)
    # The coordinates are a table like any other, whose PCA has them as its row scores.
    count = points.shape[1]
    columns = Margin(Labels.of(axis_names(count), count), Model(), None)
    table = weighted(Table.of(points), gram.weights, ones(count, gram.weights))
    diagram = Diagram(table, prepared.sites, columns, prepared.labelled)
    return ordinate(PcoaFit, "pcoa", _TITLE, diagram, n_axes)


@public
def dpcoa(
    community: Any, distances: Any, *, n_axes: int | None = None, **options: Unpack[FitOptions]
) -> DpcoaFit:
    """Ordinate sites by double principal coordinate analysis (DPCoA).

    DPCoA ordinates the sites by how different their species are, in traits or in phylogeny.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites and absent species are dropped, with a warning.
    distances : DataFrame or array of shape (species, species), or SciPy's condensed vector
        The distances between the species, which should be Euclidean.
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
        Accepted as in `cca`, although this method has no variables that could lack a value.

    Returns
    -------
    DpcoaFit
        The eigenvalues, the scores of the sites and of the species, and Rao's quadratic entropy
        within each site as `diversity`.

    References
    ----------
    .. [1] Pavoine, Dufour & Chessel (2004).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> fit = ox.dpcoa([[4, 1, 0], [0, 2, 3], [1, 1, 1]], [[0, 3, 4], [3, 0, 5], [4, 5, 0]])
    >>> fit.site_scores.shape
    (3, 2)
    """
    prepared = prepare({"community": community}, **options)
    given = given_distances(distances, prepared.species[0].labels)
    with prepared.placement.scope():
        (abundances,) = prepared.tables
        site_totals, species_totals = margins(abundances)
        site_weights = shares(site_totals)
        species_weights = shares(species_totals)
        # A PCoA places the species, and each site lies at the weighted mean of its species.
        species = principal_coordinates(squares_of(given.data, prepared.placement), species_weights)
        site_profiles = profiles(abundances)
        sites = site_profiles.times(species)
        # The axes are the principal components of the sites. n centred sites have at most n - 1.
        table = weighted(Table.of(sites), site_weights, ones(sites.shape[1], sites)).table
        axes = trim(decompose(table).first(abundances.shape[0] - 1), n_axes)

        # Rao's quadratic entropy of a site is the variance of its species around it.
        mean_squares = site_profiles.times(sum_squares(species, 1)[:, None])[:, 0]
        diversities = mean_squares - sum_squares(sites, 1)
        between = table.total_squares()
        within = site_weights @ diversities
        inertia = Inertia.undivided(between + within).replace(constrained=between, residual=within)
        return DpcoaFit(
            "dpcoa",
            "Double principal coordinate analysis",
            inertia=inertia,
            singular_values=axes.values,
            tables=(
                Scores("sites", prepared.sites.labels, sites @ axes.columns, weights=site_weights),
                Scores(
                    "species",
                    prepared.species[0].labels,
                    species @ axes.columns,
                    weights=species_weights,
                ),
            ),
            tested=(),
            site_diversities=power(diversities, 1),  # 0 where rounding makes it negative
            **prepared.identity(),
        )


def _leading_axes(prepared: PreparedTables, gram: WeightedGram, n_axes: int) -> LeadingPcoaFit:
    """Find the first axes by Lanczos iteration, which needs only products with the distances."""
    xp = prepared.placement.backend.xp
    vectors = leading_vectors(gram, gram.weights.shape[0], n_axes, gram.weights)
    values = xp.vecdot(gram.premultiply(vectors), vectors)
    spreads = power(values, 0.5, rounding_floor(values))
    count_axes(spreads, n_axes)  # raises an error if the distances have fewer axes
    vectors = vectors.mT * signs(vectors.mT)
    return LeadingPcoaFit(
        method="pcoa",
        title=_TITLE,
        labelled=prepared.labelled,
        sites=prepared.sites.labels,
        species=Labels.of(axis_names(n_axes), n_axes),
        env_model=Model(),
        inertia=Inertia.undivided(gram.total_squares()),
        singular_values=spreads,
        solution=solution_of(vectors, spreads, gram.weights, vectors * spreads),
        preprocessing=None,
        encoding=None,
        gram=gram,
    )
