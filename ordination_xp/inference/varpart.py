"""`varpart`: what sets of variables explain alone and together (Borcard et al. 1992)."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ordination_xp.core.relation import term_relation
from ordination_xp.decorators import public
from ordination_xp.errors import InputError, a_few, check_type, muted
from ordination_xp.fits.base import About, about
from ordination_xp.fits.constrained import LEVELS, ConstrainedFit
from ordination_xp.fits.display import Displayed, plots
from ordination_xp.inference.testing.hypotheses import Contrast, Request
from ordination_xp.inference.testing.permutation import PermutationOptions, run_test
from ordination_xp.inference.testing.procedures import procedures_of
from ordination_xp.inference.testing.result_table import adjusted_inertia
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.permutations.designs import Design
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.formula import parse, quote
from ordination_xp.tables.predictors import Model

#: The permutations that estimate what chance explains, where sites have unequal weights.
_FOR_CHANCE = 1999


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Partition(Displayed):
    """The result of `varpart`.

    Attributes
    ----------
    fractions : series
        Adjusted R²: of each set alone, of what sets share ("soil & use"), and the "residual". They
        sum to 1, and one that is about 0 can be negative.
    tests : PermutationTest or None
        Of each set given all others, of each set by itself, and of all together. What sets share
        cannot be tested.
    """

    title: str
    sets: tuple[str, ...]
    table: pd.DataFrame
    tests: PermutationTest | None
    seed: int | None
    about: About

    @property
    def fractions(self) -> "pd.Series[float]":
        """The adjusted R² of each fraction."""
        return self.table["adjusted_r2"].copy()

    @property
    def unions(self) -> list[tuple[str, ...]]:
        """The sets of each fraction but the residual."""
        return _unions(self.sets)

    def to_frame(self) -> pd.DataFrame:
        """Return each fraction's R², plain and adjusted, with its p-value if it has one."""
        return self.table.copy()

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the fractions as a Venn diagram."""
        return plots().partition(self, ax=ax)

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        return [self.title, *(self.tests.heading()[1:] if self.tests else [])]

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the main tables, by caption."""
        return {"Fractions": self.table} | (self.tests.summary() if self.tests else {})


@public
def varpart(
    fit: ConstrainedFit,
    sets: Mapping[str, str],
    permutations: int = 9999,
    *,
    side: str = "env",
    species_design: Design | None = None,
    scheme: str | None = None,
    **options: Unpack[PermutationOptions],
) -> Partition:
    """Divide what a fit explains among two to four sets of its terms.

    R² is adjusted by Ezekiel's formula, or with unequal weights by permutation (Peres-Neto et al.
    2006). With traits it is a share of what the other side explains. Covariates stay covariates.

    Parameters
    ----------
    fit
        An RDA, CCA, dbRDA or dc-CA that has all the terms.
    sets : mapping
        From each set's name to its terms, as a formula.
    permutations : int
        For the tests; 0 leaves them out.
    side : {"env", "traits"}
    seed, design, species_design, scheme, ...
        As in `permutation_test`.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> fit = ox.rda(ox.transform(dune.community, "hellinger"), dune.env)
    >>> sets = {"soil": "A1 + moisture", "farming": "management"}
    >>> ox.varpart(fit, sets, 999, seed=1).fractions.round(2).to_dict()
    {'soil': 0.18, 'farming': 0.13, 'soil & farming': 0.03, 'residual': 0.65}
    """
    check_type(fit, ConstrainedFit, "varpart", "ox.rda(table, env)")
    procedures, (solution, model) = procedures_of(fit, "varpart"), fit.side(side)
    levels, columns = procedures.levels("max"), _columns(sets, model)
    options = (
        {**options, "seed": choose_seed(options.get("seed"))}
        if "checkpoint" not in options
        else options
    )
    names = tuple(columns)
    unions = _unions(names)

    def of(chosen: Any) -> tuple[int, ...]:
        return tuple(sorted({column for name in chosen for column in columns[name]}))

    with fit.scope():
        response = fit.response(side)
        relations = [term_relation(response, solution.rows, (), of(union)) for union in unions]
        fitted, df = (
            np.array([float(value) for value in values])
            for values in ([r.fitted_squares() for r in relations], [r.df for r in relations])
        )
        left, residual_df = map(float, relations[-1].residual())
        weights = np.asarray(fit.on_host().side(side)[0].rows.weights)
    if residual_df < 0.5:
        raise InputError("The sets have as many columns as there are rows. Use fewer variables.")
    before, freedom = fitted[-1] + left, df[-1] + residual_df
    other = fit.inertia.traits if side == "env" else fit.inertia.env
    total = float(fit.inertia.total if other is None else other)
    if np.ptp(weights) < 1e-6 * weights.max():
        adjusted = (before / freedom - (before - fitted) / (freedom - df)) * (len(weights) - 1)
    else:
        contrasts = {str(union): Contrast(side, of(union), ()) for union in unions}
        how: Any = {
            k: v for k, v in options.items() if k not in ("design", "checkpoint", "stop_after")
        }
        request = Request([LEVELS[side]], scheme="weighted", contrasts=contrasts)
        with muted():
            null: Any = run_test(procedures, request, _FOR_CHANCE, how | {"keep_null": True}).null
        adjusted = adjusted_inertia(fitted, before, null.mean(axis=0), freedom / (len(weights) - 1))
    table = pd.DataFrame(
        {
            "r2": _fractions(unions, fitted / total),
            "adjusted_r2": _fractions(unions, adjusted / total),
        }
    )

    tests, seed = None, options.get("seed")
    if permutations != 0:
        alone = {f"{name} | others": (name, of(set(names) - {name})) for name in names}
        contrasts = {key: Contrast(side, of([name]), known) for key, (name, known) in alone.items()}
        contrasts |= {name: Contrast(side, of([name]), ()) for name in names}
        contrasts[" + ".join(names)] = Contrast(side, of(names), ())
        request = Request(levels, scheme=procedures.scheme(scheme, None, {}), contrasts=contrasts)
        tests = run_test(procedures, request, permutations, options, species_design)
        seed, table["p"] = tests.seed, pd.Series(tests.p_value[: len(names)], names)
    return Partition(f"Variation partitioning: {fit.title}", names, table, tests, seed, about(fit))


def _unions(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [one for size in range(len(names)) for one in itertools.combinations(names, size + 1)]


def _columns(sets: Mapping[str, str], model: Model) -> dict[str, list[int]]:
    if not isinstance(sets, Mapping) or not 2 <= len(sets) <= 4 or "residual" in sets:
        raise InputError('sets must name two to four sets of terms, as in {"soil": "pH + N", ...}.')
    own = {frozenset(term.factors): columns for term, columns in model.terms().items()}
    variables, columns = [term.name for term in model.terms()], {}
    for name, formula in sets.items():
        text = formula if isinstance(formula, str) else " + ".join(map(quote, formula))
        try:
            terms = parse(text, variables)
        except InputError as error:
            raise InputError(
                str(error), "Sets are of the fit's own terms, on one `side=`."
            ) from None
        lacking = [t.name for t in terms if frozenset(t.factors) not in own or t.is_covariate]
        if lacking or not terms:
            raise InputError(
                f"The set '{name}' has {a_few(lacking) or 'nothing'}; "
                f"the fit's terms are {a_few(variables)}."
            )
        columns[str(name)] = [column for term in terms for column in own[frozenset(term.factors)]]
    return columns


def _fractions(unions: list[tuple[str, ...]], explained: np.ndarray) -> "pd.Series[float]":
    """Solve for the fractions: a union explains all those that have any of its sets."""
    covers = [[bool(set(union) & set(part)) for part in unions] for union in unions]
    fractions = np.linalg.solve(np.array(covers, float), explained)
    return pd.Series([*fractions, 1 - explained[-1]], [*map(" & ".join, unions), "residual"])
