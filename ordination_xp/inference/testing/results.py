"""What a permutation test returns."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError
from ordination_xp.fits.base import About
from ordination_xp.fits.display import Displayed, plots
from ordination_xp.inference.testing.p_values import false_discovery_rates, holm

_LONGEST_SUMMARY = 20
_BY_ROW = ("statistic", "inertia", "df", "residual_df", "f", "null", "estimates", "fwer_estimates")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PermutationTest(Displayed):
    """The result of `permutation_test`. Arrays are NumPy's, with one value for each row.

    Attributes
    ----------
    rows : pandas.Index
    statistic, inertia, df, f : arrays
        The last three are None where they do not apply. In a max test, `df`, `f`, `residual_df`
        and `null` come, row by row, from the level with the larger p-value.
    null : (permutations, rows) or None
    permutations : int
        How many were run: fewer than asked for if those were all, or if the test stopped early.
    exact : bool
        Whether every arrangement was listed.
    seed : int or None
        Given or drawn; None if the permutations were supplied.
    sites, species : PermutationTest or None
        The two levels of a max test.
    scheme : str
        What was run: "weighted", "paper", "weighted and paper" (the larger p-value of both),
        "robust", or "combined" (robust, and after CO-CA's first axis weighted too). The statistic
        and the null of the last two are U, and their `f` only describes the fit.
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
    #: Rows: the p-values, and the two ends of their intervals.
    estimates: np.ndarray
    fwer_estimates: np.ndarray | None
    #: Further columns of the table.
    extra: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    sites: "PermutationTest | None" = None
    species: "PermutationTest | None" = None
    scheme: str | None = None
    about: About | None = None
    #: How many rows there were, if these were selected.
    out_of: int | None = None

    @property
    def flips_signs(self) -> bool:
        """Whether the null comes from flipping signs, and the statistic is U."""
        return self.scheme in ("robust", "combined")

    @property
    def p_value(self) -> np.ndarray:
        """(rows,): (1 + permutations that reach the statistic) / (1 + permutations)."""
        return self.estimates[0].copy()

    @property
    def p_interval(self) -> np.ndarray:
        """(rows, 2): a 95 % interval for the p-value that all permutations would give."""
        return self.estimates[1:].T.copy()

    @property
    def p_fwer(self) -> np.ndarray:
        """(rows,): adjusted to hold the family-wise error rate: by max-T, or for pairs by Holm."""
        return self._adjusted()["p_fwer"][0].copy()

    @property
    def p_fdr(self) -> np.ndarray:
        """(rows,): adjusted as Benjamini & Hochberg do, which holds the false-discovery rate."""
        return self._adjusted()["p_fdr"][0].copy()

    @property
    def adjusted_r_squared(self) -> float:
        """R² adjusted by what the permutations fit (Peres-Neto et al. 2006); overall tests only.

        With a design, it is what the fit adds to the arrangements that the design allows.
        """
        if self.sites is not None:
            return self.sites.adjusted_r_squared
        if "adjusted_r2" not in self.extra:
            raise InputError("Only the overall test of a constrained fit has an adjusted R².")
        return float(self.extra["adjusted_r2"][0])

    def _adjusted(self) -> dict[str, np.ndarray]:
        if self.fwer_estimates is None:
            raise InputError(
                hint='Adjusted p-values come with `by="species"`, "fourth_corner" and "pairs".'
            )
        return {"p_fwer": self.fwer_estimates, "p_fdr": false_discovery_rates(self.estimates)}

    def to_frame(self) -> pd.DataFrame:
        """Return the table: df, inertia, F and p where they apply, and each p-value's interval."""
        columns = {
            "df": self.df,
            "residual_df": self.residual_df,
            "inertia": self.inertia,
            "F": self.f,
        }
        table = {name: values for name, values in columns.items() if values is not None}
        table |= self.extra
        adjusted = {} if self.fwer_estimates is None else self._adjusted()
        for name, values in ({"p": self.estimates} | adjusted).items():
            table |= dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
        for text in ("permuted", "reason"):
            if text in table:
                table[text] = table.pop(text)
        return pd.DataFrame(table, index=self.rows)

    def plot(self, *, ax: Any = None, row: Any = 0) -> Any:
        """Draw the null distribution; the options are those of `ox.plots.null_distribution`."""
        return plots().null_distribution(self, ax=ax, row=row)

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        levels = (
            [self] if self.sites is None or self.species is None else [self.sites, self.species]
        )
        counts = [
            f"all {t.permutations + 1:,} arrangements of {t.level}"
            if t.exact
            else f"{t.permutations:,} {'sign flips' if t.flips_signs else 'permutations'}"
            f" of {t.level}"
            for t in levels
        ]
        if self.scheme not in (None, "weighted"):
            counts[-1] += f" (scheme: {self.scheme})"
        detail = ", ".join(counts) + ("" if self.seed is None else f"; seed {self.seed}")
        lines = [self.title, detail[0].upper() + detail[1:]]
        if self.scheme == "combined":
            lines.append(
                "After the first axis, p is the larger of p_robust and of p_weighted, which has "
                "n_weighted draws"
            )
        return lines

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the main tables, by caption."""
        table = self.to_frame()
        if self.sites is not None or self.flips_signs:
            table = table.drop(columns=["df", "residual_df", "F"], errors="ignore")
        if self.fwer_estimates is None:
            return {"Tests (p_low to p_high: 95 % Monte Carlo interval)": table}
        table = table.loc[:, ~table.columns.str.endswith(("_low", "_high"))]
        if len(table) <= _LONGEST_SUMMARY and self.by not in ("species", "fourth_corner"):
            return {"Tests (p_fwer: adjusted by Holm's method)": table}
        table = table.sort_values(["p_fwer", "p"])
        shown = min(len(table), _LONGEST_SUMMARY)
        return {f"The {shown} strongest of {len(table):,} (to_frame() has all)": table.head(shown)}

    def select(self, rows: np.ndarray) -> "PermutationTest":
        """Return the test of some of the rows, given as a mask or by position."""
        changes = {
            name: value[..., rows] for name in _BY_ROW if (value := getattr(self, name)) is not None
        }
        extra = {name: values[rows] for name, values in self.extra.items()}
        changes["out_of"] = self.out_of or len(self.rows)
        chosen = dataclasses.replace(self, rows=self.rows[rows], extra=extra, **changes)
        object.__setattr__(chosen, "origin", self.origin)
        return chosen


def max_test(sites: PermutationTest, species: PermutationTest, title: str) -> PermutationTest:
    """Combine two levels' tests of the same rows: a relation needs both, so take the larger p."""
    by_sites = ~(sites.p_value < species.p_value)

    def deciding(name: str) -> Any:
        first, second = getattr(sites, name), getattr(species, name)
        return None if first is None or second is None else np.where(by_sites, first, second)

    null = None
    if sites.null is not None and species.null is not None:
        null = np.full(
            (max(len(sites.null), len(species.null)), len(by_sites)), np.nan, sites.null.dtype
        )
        null[: len(sites.null), by_sites] = sites.null[:, by_sites]
        null[: len(species.null), ~by_sites] = species.null[:, ~by_sites]
    extra = {name: values for name, values in sites.extra.items() if name != "adjusted_r2"}
    if "reason" in species.extra:
        own = sites.extra.get("reason", "")
        extra["reason"] = np.where(own == "", species.extra["reason"], own)
    for test in (sites, species):
        extra |= {} if test.f is None else {f"F_{test.level}": test.f}
        extra[f"p_{test.level}"] = test.p_value
    first, second = sites.fwer_estimates, species.fwer_estimates
    return dataclasses.replace(
        sites,
        title=title,
        level="max",
        df=deciding("df"),
        residual_df=deciding("residual_df"),
        f=deciding("f"),
        null=null,
        permutations=max(sites.permutations, species.permutations),
        exact=sites.exact and species.exact,
        estimates=np.maximum(sites.estimates, species.estimates),
        fwer_estimates=None if first is None or second is None else np.maximum(first, second),
        extra=extra,
        sites=sites,
        species=species,
    )


def joined(tests: list[PermutationTest]) -> PermutationTest:
    """Put the rows of several tests in one table."""
    first, count = tests[0], min(test.permutations for test in tests)

    def rows_of(parts: list[Any]) -> Any:
        return None if any(part is None for part in parts) else np.concat(parts, axis=-1)

    fields: dict[str, Any] = {
        name: rows_of([getattr(test, name) for test in tests]) for name in _BY_ROW if name != "null"
    }
    fields["null"] = rows_of([None if t.null is None else t.null[:count] for t in tests])
    for level in ("sites", "species") if first.sites is not None else ():
        fields[level] = joined([getattr(test, level) for test in tests])
    extra = {name: rows_of([test.extra.get(name) for test in tests]) for name in first.extra}
    if any("reason" in test.extra for test in tests):
        blanks = (np.full(len(test.rows), "", object) for test in tests)
        reasons = (
            test.extra.get("reason", blank) for test, blank in zip(tests, blanks, strict=True)
        )
        extra["reason"] = np.concat(list(reasons))
    return dataclasses.replace(
        first,
        rows=first.rows.append([test.rows for test in tests[1:]]),
        permutations=max(test.permutations for test in tests),
        exact=all(test.exact for test in tests),
        extra=extra,
        **fields,
    )


def family(test: PermutationTest) -> PermutationTest:
    """Adjust rows that each had draws of their own for being many."""
    levels: dict[str, Any] = {
        key: family(one) for key in ("sites", "species") if (one := getattr(test, key))
    }
    return dataclasses.replace(test, fwer_estimates=holm(test.estimates), **levels)


def _untested(name: str, values: np.ndarray) -> np.ndarray:
    """Return a column of the table for rows that were not tested."""
    if name.startswith("p_"):
        return np.full(len(values), np.nan)
    return np.zeros_like(values) if name == "n_weighted" else values


def ended(test: PermutationTest, count: int, whole: PermutationTest) -> PermutationTest:
    """Keep a test's first rows, and add the others of a whole table as not tested."""
    first, rest = test.select(np.arange(count)), whole.select(np.arange(count, len(whole.rows)))
    rest = dataclasses.replace(
        rest,
        estimates=np.nan * rest.estimates,
        null=None
        if test.null is None
        else np.full((len(test.null), len(rest.rows)), np.nan, test.null.dtype),
        extra={name: _untested(name, values) for name, values in rest.extra.items()},
        permutations=test.permutations,
        exact=test.exact,
    )
    both = joined([dataclasses.replace(one, sites=None, species=None) for one in (first, rest)])
    levels: dict[str, Any] = {
        key: ended(one, count, getattr(whole, key))
        for key in ("sites", "species")
        if (one := getattr(test, key))
    }
    return dataclasses.replace(
        both, extra=both.extra | {"tested": np.arange(len(both.rows)) < count}, **levels
    )
