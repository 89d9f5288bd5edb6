"""`envfit`: how well variables that took no part in an ordination follow its axes."""

import dataclasses
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ordination_xp.core.arrays import sum_squares
from ordination_xp.core.projection import extension
from ordination_xp.core.relation import term_relation
from ordination_xp.core.table import Table
from ordination_xp.core.weighting import shares, standardise
from ordination_xp.errors import InputError, a_few, check_count, check_type, warn
from ordination_xp.fits.base import Fit
from ordination_xp.fits.constrained import second_axis
from ordination_xp.fits.display import Drawing
from ordination_xp.inference.hypotheses import Hypotheses, Request, arranged
from ordination_xp.inference.offers.base import Offer
from ordination_xp.inference.p_values import holm
from ordination_xp.inference.permutation import Testing, carry_out
from ordination_xp.inference.results import PermutationTest
from ordination_xp.inference.statistics.arranging import Arranger
from ordination_xp.inference.strata import Row, Strata
from ordination_xp.keywords import public
from ordination_xp.methods.pipeline import side_of
from ordination_xp.permutations.plans import Plan
from ordination_xp.tables.intake import is_default_index, take_in
from ordination_xp.tables.matching import for_rows
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.survey import Margin, prepare, refuse_covariates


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

    def plot(self, **options: Unpack[Drawing]) -> Any:  # type: ignore[override]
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
    **options: Unpack[Testing],
) -> EnvFit:
    """Fit each variable, on its own, to the site scores of any ordination, and test it.

    A number's R² is that of its regression on the axes. A factor's is the share of the scores'
    variance that lies between its levels, which depends on the scaling. Sites keep their weights.

    Parameters
    ----------
    fit
    env, formula, missing
        As in `cca`.
    axes : tuple of int
        Counted from 1. After a lone constrained axis comes the first residual one.
    scaling, kind : optional
        As in `fit.scores`; by default the first kind, which is the sites'.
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
    host, kind = fit.on_host(), kind or fit.kinds[0]
    axes = tuple(check_count("An axis", axis) for axis in np.atleast_1d(axes).tolist())
    scores, beside = host.scores(kind, scaling), second_axis(host)
    if beside is not None and kind in beside.kinds:
        scores = scores.assign(residual1=beside.scores(kind, scaling).iloc[:, 0])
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
    survey = prepare(
        {"the fit": scores},
        arguments,
        abundances=False,
        missing=missing,
        backend="numpy",
        dtype=fit.place.dtype,
    )
    refuse_covariates(survey.sites, "envfit")
    model, kept = survey.sites.model, survey.sites.labels.kept
    if used := [
        t.name for t in model.terms() if t.name in [own.name for own in fit.env_model.terms()]
    ]:
        warn(f"The ordination was made to fit {a_few(used)}, so their p-values here are too small.")

    weights = np.asarray(getattr(host, "site_weights", np.ones(len(kept))), fit.place.dtype)[kept]
    shell = fit.replace(sites=fit.sites.where(kept), env_model=model)
    offer = _Variables(shell, survey.sites, survey.tables[0], shares(weights))
    test = carry_out(offer, Request(["sites"]), permutations, options)
    fields = {field.name: getattr(test, field.name) for field in dataclasses.fields(test)}
    fields |= {"title": f"Variables on axes {a_few(axes)}: {fit.title}", "inertia": None}
    fields["fwer_estimates"] = holm(test.estimates)
    return EnvFit(
        **fields,
        fit=fit,
        axes=axes,
        scaling=scaling,
        kind=kind,
        places=offer.places(scores.columns),
        variables=pd.DataFrame(model.frame).set_axis(shell.sites.index),
    )


class _Variables(Offer[Fit]):
    """The scores as a response, so scaled that what a variable explains of them is its R²."""

    def __init__(self, fit: Fit, sites: Margin, scores: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(fit)
        self.model, self.scores, self.side = sites.model, scores, side_of(sites, weights)
        self.centred = self.side.root_weights * (scores - weights @ scores)
        self.variables = sites.variables + sites.model.offsets

    def hypotheses(self, plan: Plan, request: Request) -> Hypotheses:
        side, rows, fits = self.side, [], []
        standardised = side.root_weights * standardise(self.scores, side.weights)[0]
        of_numbers = Table.of(extension(side.covariate_basis, standardised))
        of_factors = Table.of(self.centred / np.sqrt(sum_squares(self.centred)))
        strata = None if plan.subjects is None else Strata(side, self.model, plan.subjects)
        for columns in self.model.terms().values():
            is_number = len(columns) == 1 and columns[0] not in self.model.shown(levels_only=True)
            response = of_numbers if is_number else of_factors
            relation = term_relation(response, side, (), columns)
            fits.append(float(relation.fitted_squares()))
            row = Row(relation, tested=side.variables[:, columns])
            rows.append(row if strata is None else strata.row(response, columns, (), None))
        table = arranged(
            pd.Index([term.name for term in self.model.terms()]), rows, plan, Arranger("total")
        )
        is_constant = np.array([not float(row.relation.df) for row in rows])
        return table.replace(
            df=None,
            residual_df=None,
            residual=None,
            untestable=table.untestable | is_constant,
            extra={"R2": np.array(fits)} | table.extra,
        )

    def places(self, axes: pd.Index) -> pd.DataFrame:
        weighted = self.side.root_weights * self.side.variables
        slopes = np.linalg.lstsq(self.centred, weighted)[0]
        lengths = np.linalg.norm(self.centred @ slopes, axis=0)
        arrows = slopes * lengths / np.maximum(np.linalg.norm(slopes, axis=0), 1e-30)
        members = (self.variables > 0.5) * self.side.weights[:, None]
        centroids = self.scores.T @ members / np.maximum(members.sum(axis=0), 1e-30)
        blocks = [block for block in self.model.blocks for _ in block.names]
        is_level = np.array([block.is_factor for block in blocks])
        places = pd.DataFrame(np.where(is_level, centroids, arrows).T, self.model.names, axes)
        return places.assign(term=[block.term.name for block in blocks], is_level=is_level)
