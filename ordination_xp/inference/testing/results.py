"""What a permutation test returns, and the ways in which several tests are put together."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, counted
from ordination_xp.fits.base import About
from ordination_xp.fits.display import Displayed, plots
from ordination_xp.inference.testing.p_values import false_discovery_rates, holm

#: The most rows of a family that are printed.
_LONGEST_SUMMARY = 20
#: The changes of the species are printed if there are at most this many predictors.
_MOST_CHANGES = 2
#: The fields whose last axis has an entry for each row.
_BY_ROW = ("statistic", "inertia", "df", "residual_df", "f", "null", "estimates", "fwer_estimates")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PermutationTest(Displayed):
    """The result of `permutation_test`. Arrays are NumPy's, with one value for each row.

    Attributes
    ----------
    title : str
        The kind of test, and the fit.
    level : {"sites", "species", "max"}
        What was permuted; "max" is both.
    by : str or None
        The option of `permutation_test` that chose the rows.
    rows : pandas.Index
        The names of what was tested.
    statistic : numpy.ndarray
        The observed statistic, which is usually the fitted inertia.
    inertia, df, residual_df, f : numpy.ndarray or None
        The fitted inertia, the degrees of freedom and the F-ratio; None where they do not apply.
        In a max test, `df`, `f`, `residual_df` and `null` come, row by row, from the level with the
        larger p-value.
    null : numpy.ndarray or None
        The statistics (permutations, rows) of the permutations, if they were kept.
    permutations : int
        How many were run: fewer than asked for if those were all, or if the test stopped early.
    exact : bool
        Whether every arrangement was listed.
    seed : int or None
        The seed that was given or drawn; None if the permutations were supplied.
    sites, species : PermutationTest or None
        The two levels of a max test.
    scheme : str
        What was run: "weighted", "paper", "weighted and paper" (the larger p-value of both),
        "spectral" (Moran spectral randomisation, in space or on a tree), "robust", or "combined"
        (robust, and after CO-CA's first axis weighted too). The statistic and the null of the last
        two, and of a spectral CO-CA, are U, and their `f` only describes the fit.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> fit = ox.cca(dune.community, dune.env, "moisture + manure")
    >>> test = ox.permutation_test(fit, 999, by="term", seed=1)
    >>> list(test.rows)
    ['moisture', 'manure']
    >>> test.null.shape
    (999, 2)
    """

    title: str
    level: str
    by: str | None
    rows: pd.Index
    statistic: np.ndarray
    inertia: np.ndarray | None
    df: np.ndarray | None
    residual_df: np.ndarray | None
    f: np.ndarray | None
    null: np.ndarray | None
    permutations: int
    exact: bool
    seed: int | None
    #: (3, rows): the p-values, and the two ends of their intervals.
    estimates: np.ndarray
    #: The same adjusted for the family-wise error rate, if the rows are a family.
    fwer_estimates: np.ndarray | None
    #: Further columns of the table.
    extra: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    sites: "PermutationTest | None" = None
    species: "PermutationTest | None" = None
    scheme: str | None = None
    about: About | None = None
    #: How many rows there were, if these were selected.
    out_of: int | None = None
    #: What restricted the draws, such as ("blocks", "a series").
    restrictions: tuple[str, ...] = ()
    #: How many subjects there were, if the design had any and all rows share them.
    n_subjects: int | None = None

    @property
    def flips_signs(self) -> bool:
        """Whether the null comes from flipping signs, and the statistic is U."""
        return self.scheme in ("robust", "combined")

    @property
    def kind_of_draws(self) -> str:
        """What the null is made of: "permutations", "sign flips" or "spectral randomisations"."""
        if self.scheme == "spectral":
            return "spectral randomisations"
        return "sign flips" if self.flips_signs else "permutations"

    @property
    def p_value(self) -> np.ndarray:
        """The p-values (rows,): (1 + permutations that reach the statistic) / (1 + all of them)."""
        return self.estimates[0].copy()

    @property
    def p_interval(self) -> np.ndarray:
        """A 95 % interval (rows, 2) for the p-value that all permutations would give."""
        return self.estimates[1:].T.copy()

    @property
    def p_fwer(self) -> np.ndarray:
        """The p-values (rows,) that hold the family-wise error rate: by max-T, or by Holm."""
        return self._adjusted()["p_fwer"][0].copy()

    @property
    def p_fdr(self) -> np.ndarray:
        """The p-values (rows,) that hold the false-discovery rate (Benjamini & Hochberg 1995)."""
        return self._adjusted()["p_fdr"][0].copy()

    @property
    def adjusted_r_squared(self) -> float:
        """R² adjusted by what the permutations fit (Peres-Neto et al. 2006); overall tests only.

        With a design, it is what the fit adds to the arrangements that the design allows.
        """
        if self.sites is not None:
            return self.sites.adjusted_r_squared
        if self.scheme == "spectral":
            raise InputError("The adjusted R² comes from permutations: test without the design.")
        if "adjusted_r2" not in self.extra:
            raise InputError("Only the overall test of a constrained fit has an adjusted R².")
        return float(self.extra["adjusted_r2"][0])

    def _adjusted(self) -> dict[str, np.ndarray]:
        """Return both kinds of adjusted estimates (3, rows), by the name of their column."""
        if self.fwer_estimates is None:
            raise InputError(
                hint='Adjusted p-values come with `by="species"`, "alone", "fourth_corner" '
                'and "pairs".'
            )
        return {"p_fwer": self.fwer_estimates, "p_fdr": false_discovery_rates(self.estimates)}

    def _from_strongest(self, p_values: np.ndarray) -> np.ndarray:
        """Return the rows' positions in the order of some of their p-values, with NaN last."""
        # Many species, or pairs of a trait and a variable, can share the smallest possible p-value.
        # Their correlations are on one scale, and so can settle the tie.
        correlations = self.extra.get("r2", self.extra.get("r", np.zeros(len(self.rows))))
        return np.lexsort((-np.abs(correlations), self.p_value, p_values))

    def to_frame(self) -> pd.DataFrame:
        """Return the table of the test.

        Returns
        -------
        pandas.DataFrame
            For each row its df, inertia and F where they apply, and each p-value with its interval.
        """
        columns = {
            "df": self.df,
            "residual_df": self.residual_df,
            "inertia": self.inertia,
            "F": self.f,
        }
        table = {name: values for name, values in columns.items() if values is not None}
        table |= self.extra
        estimates = {"p": self.estimates}
        if self.fwer_estimates is not None:
            estimates |= self._adjusted()
        for name, (p_values, low, high) in estimates.items():
            table |= {name: p_values, f"{name}_low": low, f"{name}_high": high}
        # Columns of text go last.
        for name in ("direction", "permuted", "reason"):
            if name in table:
                table[name] = table.pop(name)
        return pd.DataFrame(table, index=self.rows)

    def plot(self, *, ax: Any = None, row: Any = None) -> Any:
        """Draw the null distribution of one row, as `ox.plots.null_distribution` does.

        A test with `by="alone"` gets the bar chart of `ox.plots.effect_sizes`, unless a row is
        named.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        row : int or str, optional
            The row's position or its name; by default the first.

        Returns
        -------
        matplotlib.axes.Axes
            The axes with the histogram.
        """
        if self.by == "alone" and row is None:
            return plots().effect_sizes(self, ax=ax)
        return plots().null_distribution(self, ax=ax, row=0 if row is None else row)

    def heading(self) -> list[str]:
        """Return the lines that are printed above the table: a title, and then the details."""
        if self.sites is None or self.species is None:
            detail = _describe_draws(self)
        else:
            detail = f"{_describe_draws(self.sites)}, {_describe_draws(self.species)}"
        if self.scheme not in (None, "weighted", "spectral"):
            detail += f" (scheme: {self.scheme})"
        if self.seed is not None:
            detail += f"; seed {self.seed}"
        lines = [self.title, detail[0].upper() + detail[1:]]
        if self.scheme == "combined":
            lines.append(
                "An axis after the first has two tests, p_robust and p_weighted, and the "
                "larger counts"
            )
            if not self.extra["n_weighted"][1:].all():
                lines.append("Where the second test was not run, p is only a lower bound")
        return lines

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the table as it is printed, in a dictionary whose key is its caption."""
        table = self.to_frame()
        if self.sites is not None or "U" in self.extra:
            # The p-value of a max test or of U belongs to no one F-ratio.
            table = table.drop(columns=["df", "residual_df", "F"], errors="ignore")
        if self.fwer_estimates is None:
            return {"Tests (p_low to p_high: 95 % Monte Carlo interval)": table}
        table = table.loc[:, ~table.columns.str.endswith(("_low", "_high"))]
        if self.by == "alone":
            table = table.drop(columns="p_fwer").sort_values("R2", ascending=False)
            return {"Tests (p_fdr: adjusted for the false-discovery rate)": table}
        if sum(table.columns.str.startswith("change_")) > _MOST_CHANGES:
            table = table.loc[:, ~table.columns.str.startswith("change_")]
        if len(table) <= _LONGEST_SUMMARY and self.by not in ("species", "fourth_corner"):
            return {"Tests (p_fwer: adjusted by Holm's method)": table}
        table = table.iloc[self._from_strongest(self.p_fwer)]
        shown = min(len(table), _LONGEST_SUMMARY)
        if shown == len(table):
            return {"Tests, from the strongest": table}
        return {f"The {shown} strongest of {len(table):,} (to_frame() has all)": table.head(shown)}

    def select(self, rows: np.ndarray) -> "PermutationTest":
        """Return the test of some of the rows.

        Parameters
        ----------
        rows : numpy.ndarray
            A mask of the rows to keep, or their positions.

        Returns
        -------
        PermutationTest
            Those rows alone.
        """
        changes: dict[str, Any] = {}
        for name in _BY_ROW:
            values = getattr(self, name)
            if values is not None:
                changes[name] = values[..., rows]
        extra = {name: values[rows] for name, values in self.extra.items()}
        out_of = self.out_of or len(self.rows)
        chosen = dataclasses.replace(
            self, rows=self.rows[rows], extra=extra, out_of=out_of, **changes
        )
        # The provenance is not a field, so `replace` does not copy it.
        object.__setattr__(chosen, "origin", self.origin)
        return chosen


def _describe_draws(test: PermutationTest) -> str:
    """Say how many draws the test of one level had, and of which kind."""
    restrictions = list(test.restrictions)
    subjects = counted(test.n_subjects, "subjects") if test.n_subjects else "subjects"
    if test.exact:
        text = f"all {test.permutations + 1:,} arrangements of {test.level}"
    elif "permuted" in test.extra and test.level == "sites":
        text = f"{counted(test.permutations, 'draws')}, between and within {subjects}"
        restrictions = [name for name in restrictions if name != "subjects"]
    else:
        text = f"{counted(test.permutations, test.kind_of_draws)} of {test.level}"
    names = [subjects if name == "subjects" else name for name in restrictions]
    return f"{text} (allowing for {' and '.join(names)})" if names else text


def _levels_of(test: PermutationTest) -> dict[str, PermutationTest]:
    """Return the two levels of a max test by the names of their fields, or else nothing."""
    levels = {"sites": test.sites, "species": test.species}
    return {name: level for name, level in levels.items() if level is not None}


def max_test(sites: PermutationTest, species: PermutationTest, title: str) -> PermutationTest:
    """Combine two levels' tests of the same rows: a relation needs both, so take the larger p."""
    # Written like this, the sites also decide a tie, and a row in which either p-value is NaN.
    sites_decide = ~(sites.p_value < species.p_value)

    def from_deciding_level(name: str) -> np.ndarray | None:
        of_sites = getattr(sites, name)
        of_species = getattr(species, name)
        if of_sites is None or of_species is None:
            return None
        return np.where(sites_decide, of_sites, of_species)

    null = None
    if sites.null is not None and species.null is not None:
        # If one level had fewer draws, its columns end in NaN.
        most_draws = max(len(sites.null), len(species.null))
        null = np.full((most_draws, len(sites_decide)), np.nan, sites.null.dtype)
        null[: len(sites.null), sites_decide] = sites.null[:, sites_decide]
        null[: len(species.null), ~sites_decide] = species.null[:, ~sites_decide]

    extra = {name: values for name, values in sites.extra.items() if name != "adjusted_r2"}
    if "reason" in species.extra:
        reasons = sites.extra.get("reason", "")
        extra["reason"] = np.where(reasons == "", species.extra["reason"], reasons)
    for test in (sites, species):
        if test.f is not None:
            extra[f"F_{test.level}"] = test.f
        extra[f"p_{test.level}"] = test.p_value

    fwer_estimates = None
    if sites.fwer_estimates is not None and species.fwer_estimates is not None:
        fwer_estimates = np.maximum(sites.fwer_estimates, species.fwer_estimates)
    return dataclasses.replace(
        sites,
        title=title,
        level="max",
        scheme="spectral" if species.scheme == "spectral" else sites.scheme,
        df=from_deciding_level("df"),
        residual_df=from_deciding_level("residual_df"),
        f=from_deciding_level("f"),
        null=null,
        permutations=max(sites.permutations, species.permutations),
        exact=sites.exact and species.exact,
        estimates=np.maximum(sites.estimates, species.estimates),
        fwer_estimates=fwer_estimates,
        extra=extra,
        sites=sites,
        species=species,
    )


def concatenate_tests(tests: list[PermutationTest]) -> PermutationTest:
    """Put the rows of several tests in one table."""
    first = tests[0]
    fields: dict[str, Any] = {}
    for name in _BY_ROW:
        arrays = [getattr(test, name) for test in tests]
        if name == "null":
            # The null statistics make one matrix, so all are cut to the fewest draws.
            fewest_draws = min(test.permutations for test in tests)
            arrays = [None if null is None else null[:fewest_draws] for null in arrays]
        fields[name] = _concatenate_rows(arrays)
    for name in _levels_of(first):
        fields[name] = concatenate_tests([getattr(test, name) for test in tests])

    extra = {}
    for name in first.extra:
        extra[name] = _concatenate_rows([test.extra.get(name) for test in tests])
    if any("reason" in test.extra for test in tests):
        # Only a test in which some row has no p-value has this column.
        reasons = [test.extra.get("reason", np.full(len(test.rows), "", object)) for test in tests]
        extra["reason"] = np.concat(reasons)
    return dataclasses.replace(
        first,
        rows=first.rows.append([test.rows for test in tests[1:]]),
        permutations=max(test.permutations for test in tests),
        exact=all(test.exact for test in tests),
        n_subjects=first.n_subjects if len({test.n_subjects for test in tests}) == 1 else None,
        extra=extra,
        **fields,
    )


def _concatenate_rows(arrays: list[Any]) -> Any:
    """Join arrays (..., rows) along their last axis, or return None if any of them is None."""
    if any(array is None for array in arrays):
        return None
    return np.concat(arrays, axis=-1)


def with_holm_adjustment(test: PermutationTest) -> PermutationTest:
    """Return a test with `p_fwer` by Holm's method, since max-T needs rows that share draws."""
    levels: dict[str, Any] = {
        name: with_holm_adjustment(level) for name, level in _levels_of(test).items()
    }
    return dataclasses.replace(test, fwer_estimates=holm(test.estimates), **levels)


def with_untested_rows(
    test: PermutationTest, n_tested: int, all_rows: PermutationTest
) -> PermutationTest:
    """Keep the first rows of a test, and add the later rows of `all_rows` without p-values."""
    tested = test.select(np.arange(n_tested))
    untested = all_rows.select(np.arange(n_tested, len(all_rows.rows)))
    null = None
    if test.null is not None:
        null = np.full((len(test.null), len(untested.rows)), np.nan, test.null.dtype)
    untested = dataclasses.replace(
        untested,
        estimates=np.full_like(untested.estimates, np.nan),
        null=null,
        extra={name: _untested_column(name, values) for name, values in untested.extra.items()},
        permutations=test.permutations,
        exact=test.exact,
    )
    # `select` leaves the levels of a max test whole, so they are set aside and treated in turn.
    both = concatenate_tests(
        [dataclasses.replace(rows, sites=None, species=None) for rows in (tested, untested)]
    )
    levels: dict[str, Any] = {
        name: with_untested_rows(level, n_tested, getattr(all_rows, name))
        for name, level in _levels_of(test).items()
    }
    is_tested = np.arange(len(both.rows)) < n_tested
    return dataclasses.replace(both, extra=both.extra | {"tested": is_tested}, **levels)


def _untested_column(name: str, values: np.ndarray) -> np.ndarray:
    """Return a column of the table for rows that were not tested."""
    if name.startswith("p_"):
        return np.full(len(values), np.nan)
    if name == "n_weighted":
        return np.zeros_like(values)
    return values
