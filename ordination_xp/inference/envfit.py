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
from ordination_xp.fits.base import Fit
from ordination_xp.fits.constrained import second_axis
from ordination_xp.fits.display import PlotOptions
from ordination_xp.inference.testing.diagnostics.circularity import warn_of_variables_in_fit
from ordination_xp.inference.testing.diagnostics.depth import warn_of_noted_depth
from ordination_xp.inference.testing.hypotheses import Hypotheses, Request, build_hypotheses
from ordination_xp.inference.testing.kernels.choice import KernelChooser
from ordination_xp.inference.testing.kernels.regression import SideBySide
from ordination_xp.inference.testing.p_values import holm
from ordination_xp.inference.testing.permutation import PermutationOptions, run_test
from ordination_xp.inference.testing.procedures.base import Procedures
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.testing.strata import Row, Strata
from ordination_xp.methods.pipeline import side_of
from ordination_xp.permutations.plans import Plan
from ordination_xp.tables.alignment import for_rows
from ordination_xp.tables.inputs import is_default_index, take_in
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.preparation import Margin, prepare, refuse_covariates


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnvFit(PermutationTest):
    """The result of `envfit`: a test with a row for each variable, and where those lie.

    Attributes
    ----------
    places : for each number its direction, of length √R², and for each level its centroid.
    variables : the table that was given, whose columns a figure can colour by.
    """

    fit: Fit
    axes: tuple[int, ...]
    scaling: str
    kind: str
    places: pd.DataFrame
    variables: pd.DataFrame

    @property
    def arrows(self) -> pd.DataFrame:
        """(numbers, axes): the direction in which each rises fastest, with length √R²."""
        return self._places(is_level=False)

    @property
    def centroids(self) -> pd.DataFrame:
        """(levels, axes): the weighted mean score of the sites at each level of the factors."""
        return self._places(is_level=True)

    @property
    def can_be_drawn(self) -> bool:
        """Whether the axes are those of a diagram."""
        if self.fit.n_axes > 1:
            return len(self.axes) == 2
        return self.axes == (1, 2) or not getattr(self.fit, "sides", ())

    def _places(self, is_level: bool) -> pd.DataFrame:
        chosen = self.places["term"].isin(self.rows) & (self.places["is_level"] == is_level)
        return self.places[chosen].drop(columns=["term", "is_level"])

    def plot(self, **options: Unpack[PlotOptions]) -> Any:  # type: ignore[override]
        """Draw the ordination with the variables on it. For some only, `select` them first."""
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

    A number's R² is that of its regression on the axes. For a term of several numbers, such as
    `poly(x, 2)`, it is that of their best combination. A factor's R², and that of the cells of
    `a:b`, is the share of the scores' variance that lies between its levels, which depends on the
    scaling. Sites keep their weights.

    Parameters
    ----------
    fit
    env, formula, missing
        As in `cca`.
    axes : tuple of int
        Counted from 1. After a lone constrained axis comes the first residual one.
    scaling, kind : optional
        As in `fit.scores`; by default the first kind, which is the sites'.
    scheme : {"weighted"}, optional
        The only one. Naming it silences the warnings of depth and of spread.
    permutations, seed, design, ...
        As in `permutation_test`. `p_fwer` is adjusted for all the variables by Holm's method.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> ox.envfit(ox.ca(dune.community), dune.env[["A1"]], 999, seed=1).to_frame()["R2"].round(3)
    A1    0.308
    Name: R2, dtype: float64
    """
    check_type(fit, Fit, "envfit", "ox.ca(community)")
    check_choice("scheme", scheme, (None, "weighted"))
    host, kind = fit.on_host(), kind or fit.kinds[0]
    axes = tuple(check_count("An axis", axis) for axis in np.atleast_1d(axes).tolist())
    scores, template = host.scores(kind, scaling), second_axis(host)
    if template is not None and kind in template.kinds:
        scores = scores.assign(residual1=template.scores(kind, scaling).iloc[:, 0])
    axes = axes[: scores.shape[1]] if axes == (1, 2) else axes
    if not axes or max(axes) > scores.shape[1] or len(set(axes)) < len(axes):
        raise InputError(f"axes must be different numbers from 1 to {scores.shape[1]}, not {axes}.")
    scores = scores.iloc[:, np.subtract(axes, 1)]
    if not scores.index.equals(fit.sites.index):
        raise InputError(f"kind must be one of the sites' scores, not '{kind}'.")
    given = take_in(env, "env")
    if is_default_index(given.rows) or is_default_index(fit.sites.given):
        given = for_rows(given, fit.sites)
        env = given.data.set_axis(scores.index) if given.is_frame else given.data
    elif given.is_frame:
        env = given.data.drop(fit.dropped_sites, errors="ignore")
    arguments = Arguments("env", env, formula)
    prepared = prepare(
        {"the fit": scores},
        arguments,
        abundances=False,
        missing=missing,
        backend="numpy",
        dtype=fit.placement.dtype,
    )
    refuse_covariates(prepared.sites, "envfit")
    model, kept = prepared.sites.model, prepared.sites.labels.kept
    warn_of_variables_in_fit(host, prepared.sites)

    weights = np.asarray(host.site_weights, fit.placement.dtype)[kept]  # type: ignore[attr-defined]
    shell = fit.replace(sites=fit.sites.where(kept), env_model=model)
    procedures = _Variables(shell, prepared.sites, prepared.tables[0], shares(weights))
    test = run_test(procedures, Request(["sites"], scheme=scheme), permutations, options)
    fields = {field.name: getattr(test, field.name) for field in dataclasses.fields(test)}
    fields |= {"title": f"Variables on axes {a_few(axes)}: {fit.title}", "inertia": None}
    fields["fwer_estimates"] = holm(test.estimates)
    return EnvFit(
        **fields,
        fit=fit,
        axes=axes,
        scaling=scaling,
        kind=kind,
        places=procedures.places(scores.columns),
        variables=pd.DataFrame(model.frame).set_axis(shell.sites.index),
    )


class _Variables(Procedures[Fit]):
    """The scores as a response, so scaled that what a variable explains of them is its R²."""

    def __init__(self, fit: Fit, sites: Margin, scores: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(fit)
        self.model, self.scores, self.side = sites.model, scores, side_of(sites, weights)
        self.centred = self.side.root_weights * (scores - weights @ scores)
        self.variables = sites.variables + sites.model.offsets

    def preview(self, plans: dict[str, Plan], request: Request) -> None:
        if request.scheme is None:
            variables = self.side.variables
            terms = [variables[:, columns] for columns in self.model.terms().values()]
            sites, has_distances = self.fit.sites, self.fit.method_info.is_of_distances
            known, plan = variables[:, :0], plans["sites"]
            self.follows_depth = warn_of_noted_depth(sites, known, terms, plan, has_distances)

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        side, cells = self.side, self.model.cells()
        standardised = side.root_weights * standardise(self.scores, side.weights)[0]
        of_numbers = Table.of(extension(side.covariate_basis, standardised))
        of_factors = Table.of(self.centred / np.sqrt(sum_squares(self.centred)))
        strata = None
        if plan.subjects is not None:
            strata = Strata(side, self.model, plan.subjects, both_strata=request.both_strata)

        rows, measures, r_squared = [], [], []
        terms = self.model.terms().items()
        for block, (term, columns) in zip(self.model.blocks, terms, strict=True):
            is_factor = block.is_factor or term in cells
            response = of_factors if is_factor else of_numbers
            relation = term_relation(response, side, (), columns)
            if is_factor or len(columns) == 1:
                measures.append("total")
                r_squared.append(float(relation.fitted_squares()))
            else:
                # With both sides orthonormal, this is the largest squared canonical correlation.
                measures.append("first")
                cross = response.cross(relation.predictors.mT)
                r_squared.append(float(largest_eigenvalues(cross[None])[0]))
            row = Row(relation, tested=side.variables[:, columns])
            rows.append(row if strata is None else strata.row(response, columns, (), None))

        names = pd.Index([term.name for term in self.model.terms()])
        table = build_hypotheses(names, rows, plan, KernelChooser("total"))
        if "first" in measures:
            kernels = [
                KernelChooser(measure).choose(
                    [row.relation],
                    [row.subject_draws] if row.subject_draws else [],
                    table.draws.count,
                )
                for measure, row in zip(measures, rows, strict=True)
            ]
            table = table.replace(kernel=SideBySide(tuple(kernels)))
        extra = {"R2": np.array(r_squared)} | table.extra
        return table.replace(df=None, residual_df=None, residual=None, extra=extra)

    def places(self, axes: pd.Index) -> pd.DataFrame:
        """Return the arrow of each number, and the centroid of each level and each cell."""
        cells, parts = self.model.cells(), []
        for block, start in self.model.located():
            columns = slice(start, start + len(block.names))
            names = list(cells.get(block.term, block.names))
            if block.term in cells:
                places = self._centroids(np.column_stack(list(cells[block.term].values())))
            elif block.is_factor:
                places = self._centroids(self.variables[:, columns] > 0.5)
            else:
                places = self._arrows(self.side.variables[:, columns])
            is_level = block.is_factor or block.term in cells
            part = pd.DataFrame(places.T, names, axes)
            parts.append(part.assign(term=block.term.name, is_level=is_level))
        return pd.concat(parts)

    def _centroids(self, members: np.ndarray) -> np.ndarray:
        weights = members * self.side.weights[:, None]
        return np.asarray(self.scores.T @ weights / np.maximum(weights.sum(axis=0), 1e-30))

    def _arrows(self, variables: np.ndarray) -> np.ndarray:
        slopes = np.linalg.lstsq(self.centred, self.side.root_weights * variables)[0]
        lengths = np.linalg.norm(self.centred @ slopes, axis=0)
        return np.asarray(slopes * lengths / np.maximum(np.linalg.norm(slopes, axis=0), 1e-30))
