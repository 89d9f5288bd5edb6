"""`varpart`: what sets of variables explain alone and together (Borcard et al. 1992)."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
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
_PERMUTATIONS_TO_ADJUST = 1999


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Partition(Displayed):
    """The result of `varpart`: the fractions of the variation, and their tests.

    Attributes
    ----------
    title : str
        The heading of the printed result.
    sets : tuple of str
        The names of the sets of terms.
    fractions : Series
        The adjusted R² of each set alone, of what sets share (such as "soil & use"), and of the
        "residual". They sum to 1, and one that is about 0 can be negative.
    table : DataFrame
        The plain and the adjusted R² of each fraction, with its p-value if it has one.
    tests : PermutationTest or None
        The tests of each set given all others, of each set by itself, and of all together. What
        sets share cannot be tested.
    seed : int or None
        The seed of the permutations.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> fit = ox.rda(dune.community, dune.env)
    >>> partition = ox.varpart(fit, {"soil": "A1 + moisture", "farming": "management"}, 0)
    >>> list(partition.fractions.index)
    ['soil', 'farming', 'soil & farming', 'residual']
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
        """The names of the sets that share each fraction, for all fractions but the residual."""
        return _unions(self.sets)

    def to_frame(self) -> pd.DataFrame:
        """Return each fraction's R², plain and adjusted, with its p-value if it has one."""
        return self.table.copy()

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the fractions as a Venn diagram on matplotlib axes, `ax` or new; return those."""
        return plots().partition(self, ax=ax)

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        lines = [self.title]
        if self.tests:
            lines += self.tests.heading()[1:]
        return lines

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the main tables, by caption."""
        tables = {"Fractions": self.table}
        if self.tests:
            tables |= self.tests.summary()
        return tables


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
    2006). In a fit with traits, it is a share of the inertia that the other side explains. The
    covariates of the fit remain covariates.

    Parameters
    ----------
    fit : Fit
        An RDA, CCA, dbRDA or dc-CA that has all the terms.
    sets : mapping of str to str
        From each set's name to its terms, as a formula.
    permutations : int, default 9999
        How many permutations the tests draw. With 0 there are no tests.
    side : {"env", "traits"}, default "env"
        Whether the terms are variables of the sites or traits of the species.
    species_design : Design, optional
        Restrictions on the permutations of the species, in a fit with traits.
    scheme : str, optional
        How the tests draw their null distribution, as in `permutation_test`.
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
        Restrictions on the permutations of the sites.
    stop_after : int, optional
        Stop once this many permutations have reached each statistic.
    keep_null : bool, optional
        Whether to keep the statistics of every permutation.
    checkpoint : path, optional
        A file to save progress to, and to resume from if it exists.

    Returns
    -------
    Partition
        The fraction that each set explains alone, those that sets share, and the tests.

    References
    ----------
    Borcard, D., Legendre, P. & Drapeau, P. (1992). Partialling out the spatial component of
    ecological variation. Ecology 73, 1045–1055.

    Peres-Neto, P. R., Legendre, P., Dray, S. & Borcard, D. (2006). Variation partitioning of
    species data matrices: estimation and comparison of fractions. Ecology 87, 2614–2625.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> fit = ox.rda(ox.transform(dune.community, "hellinger"), dune.env)
    >>> sets = {"soil": "A1 + moisture", "farming": "management"}
    >>> ox.varpart(fit, sets, 999, seed=1).fractions.round(2).to_dict()
    {'soil': 0.18, 'farming': 0.13, 'soil & farming': 0.03, 'residual': 0.65}
    """
    check_type(fit, ConstrainedFit, "varpart", "ox.rda(table, env)")
    procedures = procedures_of(fit, "varpart")
    _, model = fit.side(side)
    levels = procedures.levels("max")
    columns = _columns_of_sets(sets, model)
    names = tuple(columns)
    # One seed serves both the adjustment and the tests. A checkpoint may bring its own.
    if "checkpoint" not in options:
        options = {**options, "seed": choose_seed(options.get("seed"))}
    table = _table_of_fractions(fit, side, columns, options)

    tests = None
    seed = options.get("seed")
    if permutations != 0:
        chosen_scheme = procedures.scheme(scheme, None, {})
        request = Request(levels, scheme=chosen_scheme, contrasts=_contrasts(side, columns))
        tests = run_test(procedures, request, permutations, options, species_design)
        seed = tests.seed
        # The first tests are of each set given the others, which is its own fraction.
        table["p"] = pd.Series(tests.p_value[: len(names)], names)
    return Partition(f"Variation partitioning: {fit.title}", names, table, tests, seed, about(fit))


def _table_of_fractions(
    fit: ConstrainedFit, side: str, columns: dict[str, list[int]], options: PermutationOptions
) -> pd.DataFrame:
    """Regress on every union of the sets, and return the plain and adjusted R² of the fractions."""
    unions = _unions(tuple(columns))
    models = {str(union): _columns_of_union(columns, union) for union in unions}
    solution, _ = fit.side(side)
    with fit.scope():
        response = fit.response(side)
        relations = [
            term_relation(response, solution.rows, (), predictors) for predictors in models.values()
        ]
        fitted = np.array([float(relation.fitted_squares()) for relation in relations])
        df = np.array([float(relation.df) for relation in relations])
        # The last union has all the sets.
        residual, residual_df = map(float, relations[-1].residual())
        weights = np.asarray(fit.on_host().side(side)[0].rows.weights)
    if residual_df < 0.5:  # degrees of freedom are whole numbers only up to rounding
        raise InputError("The sets have as many columns as there are rows. Use fewer variables.")

    # The inertia and the degrees of freedom that the covariates leave.
    available = fitted[-1] + residual
    available_df = df[-1] + residual_df
    total_df = len(weights) - 1
    has_equal_weights = np.ptp(weights) < 1e-6 * weights.max()
    if has_equal_weights:
        # Ezekiel's adjusted R² of each model less that of the covariates, times the total inertia.
        mean_square_drop = available / available_df - (available - fitted) / (available_df - df)
        adjusted = mean_square_drop * total_df
    else:
        by_chance = _fitted_by_chance(fit, side, models, options)
        adjusted = adjusted_inertia(fitted, available, by_chance, available_df / total_df)

    # With traits, one side can explain at most what the other side does.
    other_side = fit.inertia.traits if side == "env" else fit.inertia.env
    total = float(fit.inertia.total if other_side is None else other_side)
    return pd.DataFrame(
        {
            "r2": _fractions(unions, fitted / total),
            "adjusted_r2": _fractions(unions, adjusted / total),
        }
    )


def _fitted_by_chance(
    fit: ConstrainedFit, side: str, models: dict[str, tuple[int, ...]], options: PermutationOptions
) -> np.ndarray:
    """Return the mean inertia (models,) that each model fits when its predictors are permuted."""
    contrasts = {name: Contrast(side, predictors, ()) for name, predictors in models.items()}
    request = Request([LEVELS[side]], scheme="weighted", contrasts=contrasts)
    # The adjustment needs free permutations, and all of them. The checkpoint is the tests' alone.
    for_tests_only = ("design", "checkpoint", "stop_after")
    kept: Any = {name: value for name, value in options.items() if name not in for_tests_only}
    kept["keep_null"] = True
    with muted():
        test = run_test(procedures_of(fit, "varpart"), request, _PERMUTATIONS_TO_ADJUST, kept)
    assert test.null is not None
    return test.null.mean(axis=0)


def _contrasts(side: str, columns: dict[str, list[int]]) -> dict[str, Contrast]:
    """Return the tests by name: each set given the others, each set by itself, and all sets."""
    contrasts = {}
    for name in columns:
        tested = _columns_of_union(columns, [name])
        others = _columns_of_union(columns, set(columns) - {name})
        contrasts[f"{name} | others"] = Contrast(side, tested, others)
    for name in columns:
        contrasts[name] = Contrast(side, _columns_of_union(columns, [name]), ())
    contrasts[" + ".join(columns)] = Contrast(side, _columns_of_union(columns, columns), ())
    return contrasts


def _unions(names: tuple[str, ...]) -> list[tuple[str, ...]]:
    """List every combination of the sets, from the single sets to all of them together."""
    sizes = range(1, len(names) + 1)
    return [union for size in sizes for union in itertools.combinations(names, size)]


def _columns_of_union(columns: dict[str, list[int]], names: Iterable[str]) -> tuple[int, ...]:
    """Return, in order and once each, the columns that belong to any of the named sets."""
    return tuple(sorted({column for name in names for column in columns[name]}))


def _columns_of_sets(sets: Mapping[str, str], model: Model) -> dict[str, list[int]]:
    """Check the user's sets, and return the positions of each one's columns in the model."""
    if not isinstance(sets, Mapping) or not 2 <= len(sets) <= 4 or "residual" in sets:
        raise InputError('sets must name two to four sets of terms, as in {"soil": "pH + N", ...}.')
    # A term is known by the set of its factors, so that a:b and b:a are the same.
    term_columns = {frozenset(term.factors): columns for term, columns in model.terms().items()}
    term_names = [term.name for term in model.terms()]
    set_columns = {}
    for name, formula in sets.items():
        if not isinstance(formula, str):
            formula = " + ".join(map(quote, formula))  # a list of names
        try:
            terms = parse(formula, term_names)
        except InputError as error:
            raise InputError(
                str(error), "Sets are of the fit's own terms, on one `side=`."
            ) from None
        unknown = [
            term.name
            for term in terms
            if frozenset(term.factors) not in term_columns or term.is_covariate
        ]
        if unknown or not terms:
            raise InputError(
                f"The set '{name}' has {a_few(unknown) or 'nothing'}; "
                f"the fit's terms are {a_few(term_names)}. Make each set of those."
            )
        set_columns[str(name)] = [
            column for term in terms for column in term_columns[frozenset(term.factors)]
        ]
    return set_columns


def _fractions(unions: list[tuple[str, ...]], explained: np.ndarray) -> "pd.Series[float]":
    """Return the fractions of the Venn diagram, from the R² (unions,) of each union of sets.

    A union explains the sum of all the fractions that any of its sets shares in. That is one linear
    equation for each union, and there are as many fractions as unions.
    """
    includes = [[bool(set(union) & set(fraction)) for fraction in unions] for union in unions]
    fractions = np.linalg.solve(np.array(includes, float), explained)
    names = [" & ".join(union) for union in unions]
    return pd.Series([*fractions, 1 - explained[-1]], [*names, "residual"])
