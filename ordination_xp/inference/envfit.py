"""`envfit`: how well variables that took no part in an ordination follow its axes."""

import dataclasses
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import sum_squares
from ordination_xp.core.batched import largest_eigenvalues
from ordination_xp.core.projection import extension
from ordination_xp.core.relation import term_relation
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import shares, standardise
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_choice, check_count, check_type
from ordination_xp.fits.base import Fit, about
from ordination_xp.fits.constrained import second_axis
from ordination_xp.fits.display import PlotOptions
from ordination_xp.fits.species import has_species_scores, species_of
from ordination_xp.inference.testing.diagnostics.circularity import warn_of_variables_in_fit
from ordination_xp.inference.testing.diagnostics.depth import warn_of_noted_depth
from ordination_xp.inference.testing.hypotheses import Hypotheses, Request, build_hypotheses
from ordination_xp.inference.testing.kernels.choice import KernelChooser
from ordination_xp.inference.testing.p_values import holm
from ordination_xp.inference.testing.permutation import PermutationOptions, run_test
from ordination_xp.inference.testing.procedures.base import Procedures
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.testing.strata import Row, Strata
from ordination_xp.methods.pipeline import side_of
from ordination_xp.permutations.plans import Plan
from ordination_xp.tables.alignment import for_rows
from ordination_xp.tables.inputs import as_input, is_default_index
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.preparation import Margin, PreparedTables, prepare, refuse_covariates

#: The smallest divisor, so that an empty level or a variable without a slope gets 0 and not NaN.
_TINY = 1e-30


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnvFit(PermutationTest):
    """The result of `envfit`: a test of each variable, and its position in the ordination.

    It also has all the attributes of a `PermutationTest`, with a row for each term.

    Attributes
    ----------
    fit : Fit
        The ordination.
    axes : tuple of int
        The axes that the variables were fitted to, counted from 1.
    scaling, kind : str
        Which site scores were used, as in `fit.scores`.
    arrows : DataFrame of shape (numeric variables, axes)
        The direction in which each numeric variable rises fastest, with length √R².
    centroids : DataFrame of shape (levels, axes)
        The weighted mean score of the sites at each level of the factors.
    places : DataFrame
        The arrows and the centroids in one table, with the term of each and whether it is a level.
    variables : DataFrame
        The table that was given, whose columns a figure can colour the sites by.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> result = ox.envfit(ox.ca(dune.community), dune.env[["A1", "management"]], 99, seed=1)
    >>> result.arrows.shape, result.centroids.shape
    ((1, 2), (4, 2))
    """

    fit: Fit
    axes: tuple[int, ...]
    scaling: str
    kind: str
    places: pd.DataFrame
    variables: pd.DataFrame

    @property
    def arrows(self) -> pd.DataFrame:
        """The direction in which each numeric variable rises fastest: (variables, axes)."""
        return self._places(is_level=False)

    @property
    def centroids(self) -> pd.DataFrame:
        """The weighted mean score of the sites at each level of the factors: (levels, axes)."""
        return self._places(is_level=True)

    @property
    def can_be_drawn(self) -> bool:
        """Whether an ordination diagram can show the axes that the variables were fitted to."""
        if self.fit.n_axes > 1:
            return len(self.axes) == 2
        # A diagram shows a lone constrained axis beside the first residual one.
        return self.axes == (1, 2) or not getattr(self.fit, "sides", ())

    def _places(self, is_level: bool) -> pd.DataFrame:
        """Return the centroids, or else the arrows, of the terms that this result has rows for."""
        chosen = self.places["term"].isin(self.rows) & (self.places["is_level"] == is_level)
        return self.places[chosen].drop(columns=["term", "is_level"])

    def plot(self, **options: Unpack[PlotOptions]) -> Any:  # type: ignore[override]
        """Draw the ordination with the variables on it. To draw only some, `select` them first.

        It takes the options of `fit.plot`, and returns what that returns.
        """
        return self.fit.plot(**{**options, "envfit": self})  # type: ignore[arg-type]


@public
def envfit(
    fit: Fit,
    env: Any,
    permutations: Any = 9999,
    *,
    formula: str | None = None,
    axes: tuple[int, ...] = (1, 2),
    scaling: str = "sites",
    kind: str | None = None,
    missing: str = "raise",
    scheme: str | None = None,
    **options: Unpack[PermutationOptions],
) -> EnvFit:
    """Fit each variable, on its own, to the site scores of any ordination, and test it.

    The R² of a numeric variable is that of its regression on the axes. For a term with several
    numeric columns, such as `poly(x, 2)`, it is that of their best combination. The R² of a factor,
    or of the cells of an interaction `a:b`, is the share of the scores' variance that lies between
    its levels, which depends on the scaling. Sites keep the weights that they have in the fit.

    Parameters
    ----------
    fit : Fit
        Any ordination of the sites.
    env : DataFrame or array of shape (sites, variables)
        The variables to fit.
    permutations : int or array of shape (permutations, sites), default 9999
        How many permutations to draw, or the permutations themselves.
    formula : str, optional
        The terms to fit, as in `cca`. By default every column of `env`.
    axes : tuple of int, default (1, 2)
        The axes, counted from 1. After a lone constrained axis comes the first residual one.
    scaling : str, default "sites"
        The scaling of the scores, as in `fit.scores`.
    kind : str, optional
        The kind of scores, as in `fit.scores`. By default the first of `fit.kinds`. With "species",
        `env` holds traits, which are fitted to the species' scores. That shows which traits go with
        the axes; to test them against the environment, use `dc_ca`.
    missing : str, default "raise"
        What to do with a site that lacks the value of a variable, as in `cca`.
    scheme : {"weighted"}, optional
        The only scheme. Naming it silences the warnings about sampling depth and unequal spread.
    memory, batch_size : int, optional
        The bytes that all running batches may take, or the size of a batch, as in
        `permutation_test`.
    backend, devices, client : optional
        Where to run, if not where the fit is, as in `permutation_test`.
    progress : bool, optional
        Whether to show a progress bar.
    seed : int, optional
        The seed of the permutations. By default a new one is drawn, and the result records it.
    design : Design, optional
        How the sites were sampled: in blocks, as repeated measures, in space, and so on.
    stop_after : int, optional
        Stop once this many permutations have reached each statistic.
    keep_null : bool, optional
        Whether to keep the statistics of every permutation.
    checkpoint : path, optional
        A file to save progress to, and to resume from if it exists.

    Returns
    -------
    EnvFit
        The R² and the p-value of each term, with the arrows and the centroids. Its `p_fwer` is
        adjusted for all the terms by Holm's method.

    References
    ----------
    Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal
    of Statistics 6, 65–70.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.envfit(ox.ca(dune.community), dune.env[["A1"]], 999, seed=1).to_frame()["R2"].round(3)
    A1    0.308
    Name: R2, dtype: float64
    """
    check_type(fit, Fit, "envfit", "ox.ca(community)")
    check_choice("scheme", scheme, (None, "weighted"))
    host = fit.on_host()
    kind = kind or _kind_for(host, env)
    axes, scores = _site_scores(host, axes, kind, scaling)
    rows, weights = _rows_of(host, kind, scores)
    is_of_sites = rows is host.sites
    prepared = _prepare_variables(fit.replace(sites=rows), scores, env, formula, missing)
    refuse_covariates(prepared.sites, "envfit")
    if is_of_sites:
        warn_of_variables_in_fit(host, prepared.sites)
    elif "traits" in getattr(fit, "sides", ()):
        turned = host.side("traits")  # type: ignore[attr-defined]
        warn_of_variables_in_fit(
            host.replace(solution=turned[0], env_model=turned[1]), prepared.sites
        )

    # The test sees the fit with only the rows that have values, as its sites, and with these
    # variables in place of its own, so that a design can name their columns.
    model = prepared.sites.model
    kept = prepared.sites.labels.kept
    tested_fit = fit.replace(sites=rows.where(kept), env_model=model)
    weights = weights.astype(fit.placement.dtype)[kept]
    procedures = _EnvFitProcedures(tested_fit, prepared.sites, prepared.tables[0], shares(weights))
    test = run_test(procedures, Request(["sites"], scheme=scheme), permutations, options)

    fields = {field.name: getattr(test, field.name) for field in dataclasses.fields(test)}
    fields["title"] = (
        f"{'Variables' if is_of_sites else 'Traits'} on axes {a_few(axes)}: {fit.title}"
    )
    fields["about"] = about(fit)
    fields["level"] = "sites" if is_of_sites else "species"
    fields["inertia"] = None  # the statistic is an R², and no part of the fit's inertia
    fields["fwer_estimates"] = holm(test.estimates)
    return EnvFit(
        **fields,
        fit=fit,
        axes=axes,
        scaling=scaling,
        kind=kind,
        places=procedures.arrows_and_centroids(scores.columns),
        variables=pd.DataFrame(model.frame).set_axis(tested_fit.sites.index),
    )


def _site_scores(
    fit: Fit, axes: tuple[int, ...], kind: str, scaling: str
) -> tuple[tuple[int, ...], pd.DataFrame]:
    """Return the checked numbers of the axes, and the site scores (sites, axes) on them."""
    axes = tuple(check_count("An axis", axis) for axis in np.atleast_1d(axes).tolist())
    scores = fit.scores(kind, scaling)
    residual_fit = second_axis(fit)
    if residual_fit is not None and kind in residual_fit.kinds:
        scores = scores.assign(residual1=residual_fit.scores(kind, scaling).iloc[:, 0])

    available = scores.shape[1]
    if axes == (1, 2):
        axes = axes[:available]  # the default must also serve a fit with a single axis
    if not axes or max(axes) > available or len(set(axes)) < len(axes):
        raise InputError(f"axes must be different numbers from 1 to {available}, not {axes}.")
    return axes, scores.iloc[:, np.subtract(axes, 1)]


def _kind_for(fit: Fit, table: Any) -> str:
    """Return the scores of the sites, unless the table's rows are named as the species are."""
    labels = as_input(table, "env").rows
    if labels is not None and not is_default_index(labels) and has_species_scores(fit):
        species, _ = species_of(fit, "species")
        if labels.isin(species.index).any() and not labels.isin(fit.sites.index).any():
            return "species"
    return fit.kinds[0]


def _rows_of(fit: Any, kind: str, scores: pd.DataFrame) -> tuple[Labels, np.ndarray]:
    """Return the sites, or the species, that a kind of scores is for, and their weights."""
    if "species" in kind or kind.endswith(("columns", "loadings")):
        return species_of(fit, kind)
    if not scores.index.equals(fit.sites.index):
        raise InputError(f"kind must be the scores of sites or of species, not '{kind}'.")
    return fit.sites, np.asarray(fit.site_weights)


def _prepare_variables(
    fit: Fit, scores: pd.DataFrame, env: Any, formula: str | None, missing: str
) -> PreparedTables:
    """Match the rows of `env` to the scores (sites, axes), and encode its terms as columns."""
    given = as_input(env, "env")
    if is_default_index(given.rows) or is_default_index(fit.sites.given):
        # Without names on both sides, rows can be matched only by their position.
        given = for_rows(given, fit.sites)
        env = given.data
        if given.is_frame:
            env = env.set_axis(scores.index)
    elif given.is_frame:
        # The sites that the fit left out have no scores, which is no mismatch.
        env = given.data.drop(fit.dropped_sites, errors="ignore")
    return prepare(
        {"the fit": scores},
        Arguments("env", env, formula),
        abundances=False,
        missing=missing,
        backend="numpy",
        dtype=fit.placement.dtype,
    )


class _EnvFitProcedures(Procedures[Fit]):
    """The test of each term, as a regression of the site scores on that term alone.

    The scores are so scaled that the sum of squares which a term explains is its R². So the kernels
    of every other permutation test serve here too. `scores` is (sites, axes), and `weights`
    (sites,) sum to 1.
    """

    def __init__(self, fit: Fit, sites: Margin, scores: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(fit)
        self.model = sites.model
        self.scores = scores
        self.side = side_of(sites, weights)
        self.centred = self.side.root_weights * (scores - weights @ scores)
        # With their offsets added back, the columns of a factor are 0 and 1 again.
        self.variables = sites.variables + sites.model.offsets

    @property
    def has_spectral_test(self) -> bool:
        """True, since only the scores of the fit are used, whatever its method."""
        return True

    def preview(self, plans: dict[str, Plan], request: Request) -> None:
        """Warn if sampling depth follows the variables, unless the user has named a scheme."""
        if request.scheme is not None:
            return
        variables = self.side.variables
        terms = [variables[:, columns] for columns in self.model.terms().values()]
        no_covariates = variables[:, :0]
        has_distances = self.fit.method_info.is_of_distances
        self.follows_depth = warn_of_noted_depth(
            self.fit.sites, no_covariates, terms, plans["sites"], has_distances
        )

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        """Return a hypothesis for each term, whose statistic is the term's R²."""
        rows, measures, r_squared = self._rows(plan, request)
        names = pd.Index([term.name for term in self.model.terms()])
        hypotheses = build_hypotheses(names, rows, plan, KernelChooser("total"), measures)
        extra = {"R2": np.array(r_squared)} | hypotheses.extra
        # The table shows R² in place of an F ratio and its degrees of freedom.
        return hypotheses.replace(df=None, residual_df=None, residual=None, extra=extra)

    def _rows(self, plan: Plan, request: Request) -> tuple[list[Row], list[str], list[float]]:
        """Return for each term its regression, the measure that is its R², and that R².

        The measure is "total" for the whole fitted sum of squares, and "first" for the first
        eigenvalue of the fitted values.
        """
        side = self.side
        cells = self.model.cells()
        # A numeric variable of length 1 explains as much of an orthonormal basis of the scores as
        # the scores explain of it. A factor explains a share of scores whose squares sum to 1.
        standardised = side.root_weights * standardise(self.scores, side.weights)[0]
        orthonormal_scores = Table.of(extension(side.covariate_basis, standardised))
        normalised_scores = Table.of(self.centred / np.sqrt(sum_squares(self.centred)))
        strata = None
        if plan.subjects is not None:
            strata = Strata(side, self.model, plan.subjects, both_strata=request.both_strata)

        rows, measures, r_squared = [], [], []
        terms = self.model.terms().items()
        for block, (term, columns) in zip(self.model.blocks, terms, strict=True):
            is_factor = block.is_factor or term in cells
            response = normalised_scores if is_factor else orthonormal_scores
            relation = term_relation(response, side, (), columns)
            if is_factor or len(columns) == 1:
                measures.append("total")
                r_squared.append(float(relation.fitted_squares()))
            else:
                # With both sides orthonormal, this is the largest squared canonical correlation.
                measures.append("first")
                cross = response.cross(relation.predictors.mT)
                r_squared.append(float(largest_eigenvalues(cross[None])[0]))
            if strata is None:
                rows.append(Row(relation, tested=side.variables[:, columns]))
            else:
                rows.append(strata.row(response, columns, (), None))
        return rows, measures, r_squared

    def arrows_and_centroids(self, axes: pd.Index) -> pd.DataFrame:
        """Return the arrow of each numeric column, and the centroid of each level and each cell."""
        cells = self.model.cells()
        tables = []
        for block, start in self.model.blocks_with_starts():
            columns = slice(start, start + len(block.names))
            names = list(cells.get(block.term, block.names))
            if block.term in cells:
                coordinates = self._centroids(np.column_stack(list(cells[block.term].values())))
            elif block.is_factor:
                # The indicators are 0 and 1 only up to rounding.
                coordinates = self._centroids(self.variables[:, columns] > 0.5)
            else:
                coordinates = self._arrows(self.side.variables[:, columns])
            is_level = block.is_factor or block.term in cells
            table = pd.DataFrame(coordinates.T, names, axes)
            tables.append(table.assign(term=block.term.name, is_level=is_level))
        return pd.concat(tables)

    def _centroids(self, members: np.ndarray) -> np.ndarray:
        """Return the weighted mean scores (axes, levels), from indicators (sites, levels)."""
        weights = members * self.side.weights[:, None]
        return np.asarray(self.scores.T @ weights / np.maximum(weights.sum(axis=0), _TINY))

    def _arrows(self, variables: np.ndarray) -> np.ndarray:
        """Return the arrows (axes, variables) of standardised variables (sites, variables)."""
        slopes = np.linalg.lstsq(self.centred, self.side.root_weights * variables)[0]
        # A standardised variable has length 1, so its fitted values have length √R².
        lengths = np.linalg.norm(self.centred @ slopes, axis=0)
        return np.asarray(slopes * lengths / np.maximum(np.linalg.norm(slopes, axis=0), _TINY))
