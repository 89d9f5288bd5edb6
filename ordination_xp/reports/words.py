"""The words and the small phrases that all parts of a report share."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import counted
from ordination_xp.fits.base import Fit
from ordination_xp.inference.testing import strata
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.provenance import Provenance
from ordination_xp.tables.predictors import Model

#: The significance level: a p-value up to this is called evidence.
LEVEL = 0.05
#: What a report's tables call the columns whose names are identifiers.
_COLUMNS = {
    "residual_df": "residual df",
    "R2": "R²",
    "r2": "R²",
    "adjusted_r2": "adjusted R²",
    "r": "correlation",
    "n": "sites",
    "p_low": "p, lower end",
    "p_high": "p, upper end",
    "p_fwer": "p, family-wise",
    "p_fdr": "p, false discovery",
    "p_adjusted": "p, adjusted",
    "p_sites": "p for sites",
    "p_species": "p for species",
    "F_sites": "F for sites",
    "F_species": "F for species",
    "p_robust": "p by sign flips",
    "p_weighted": "p by permutation",
    "n_weighted": "number of those permutations",
    "fit_percent": "fit (%)",
    "press": "squared error",
    "std": "standard deviation",
    "count": "sites",
    "permuted": "what was drawn",
}
#: The same for the parts of the inertia.
_INERTIAS = {
    "conditional": "covariates",
    "env": "variables alone",
    "traits": "traits alone",
}
#: The same for what was drawn with repeated measures.
_DRAWN = {
    strata.AMONG: "whole subjects were exchanged",
    strata.WITHIN: "signs of each subject's changes",
    strata.REBUILT: "its part between subjects was exchanged",
    strata.MIXED: "both between and within subjects",
}
#: The methods whose names a sentence cannot take from their functions.
_METHODS = {
    "dbrda": "PERMANOVA",
    "dispersion": "test of dispersion",
    "dc_ca": "dc-CA",
    "dc_pca": "dc-PCA",
    "coca": "CO-CA",
    "coinertia": "co-inertia analysis",
    "between": "between-groups analysis",
    "discriminant": "discriminant analysis",
    "pcoa": "PCoA",
}


def listed(names: Iterable[Any], most: int = 6) -> str:
    """Join names as in "a, b and c". If there are more than `most`, end with "and 3 more"."""
    items = [str(name) for name in names]
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    if not items:
        return ""
    *others, last = items
    return " and ".join(text for text in (", ".join(others), last) if text)


def p_text(value: float) -> str:
    """Write a p-value to two digits, or to more if rounding would change its significance."""
    for digits in range(2, 18):  # 17 digits give any float exactly
        rounded = float(f"{value:.{digits}g}")
        if (rounded <= LEVEL) == (value <= LEVEL):
            break
    return np.format_float_positional(value, digits, unique=True, fractional=False, trim="-")


def percent(share: Any) -> str:
    """Write a share in per cent, with a decimal if it would round to less than 10."""
    if abs(share) >= 0.095:
        return f"{float(share):.0%}"
    return f"{float(share):z.1%}"


def lower_first(text: str) -> str:
    """Return a title or a sentence for use inside a sentence. An acronym or a name stays."""
    if text[1].isupper() or text.startswith("Hill"):
        return text
    return text[0].lower() + text[1:]


def term_names(model: Model, *, covariates: bool = False) -> list[str]:
    """Return the names of a model's predictors, or of its covariates."""
    return [block.term.name for block in model.blocks if block.term.is_covariate == covariates]


def counted_rows(fit: Fit) -> str:
    """Say how many rows a fit has and what they are, as in "20 sites"."""
    return counted(len(fit.sites), fit.method_info.row_noun)


def name_of_method(fit: Fit) -> str:
    """Return a fit's title for use inside a sentence, with "partial" if it has covariates."""
    title = lower_first(fit.title)
    is_partial = term_names(fit.env_model, covariates=True) and not fit.method_info.is_residual
    return f"partial {title}" if is_partial and not title.startswith("partial") else title


def name_of_model(result: Any) -> str:
    """Name the fit that a result is of, as in "CCA of a and b, given c"."""
    if result.about is None:
        return "fit"
    method, terms = result.about[:2]
    name = _METHODS.get(method, method.upper().replace("_", "-"))
    covariates = [term[10:-1] for term in terms if term.startswith("Condition(")]
    predictors = [term for term in terms if not term.startswith("Condition(")]
    if predictors:
        name += f" of {listed(predictors)}"
    if covariates:
        name += f" given {listed(covariates)}"
    return name


def last_call(result: Any) -> tuple[str, dict[str, Any]]:
    """Return the name and the arguments of the function that made a result; empty if unknown."""
    steps = Provenance.of(result).steps
    if not steps:
        return "", {}
    return steps[-1]


def of_factor(test: PermutationTest) -> str:
    """Return " of <factor>" if the user named the factor whose pairs were tested, or else ""."""
    term = last_call(test)[1].get("term")
    return f" of {term}" if term else ""


def is_of_dispersion(test: PermutationTest) -> bool:
    """Say whether a test is of the groups' dispersions."""
    if test.about is None:  # only its title tells
        return "dispersion" in test.title
    return test.about[0] == "dispersion"


def name_of_draws(test: PermutationTest) -> str:
    """Return the plural for a test's draws. With subjects, some of them are flips of signs."""
    return "randomisations" if "permuted" in test.extra else test.kind_of_draws


def row_names(test: PermutationTest) -> list[str]:
    """Return what a sentence calls the rows of a test."""
    if test.by == "axis":
        return [f"axis {row.removeprefix('axis')}" for row in test.rows]
    return [
        " with ".join(map(str, row)) if isinstance(row, tuple) else str(row) for row in test.rows
    ]


def table_in_words(table: pd.DataFrame, caption: str) -> pd.DataFrame:
    """Return one of our tables with words for the identifiers among its columns and rows."""

    def column(name: Any) -> Any:
        if str(name).startswith("change_"):
            return f"change with {name.removeprefix('change_')}"
        return _COLUMNS.get(name, name)

    if "permuted" in table:
        table = table.replace({"permuted": _DRAWN})
    table = table.rename(columns=column)
    if caption == "Inertia":
        return table.rename(index=_INERTIAS)
    if len(table) and all(re.fullmatch(r"axis\d+", str(row)) for row in table.index):
        return table.rename(index=lambda row: f"axis {row[4:]}")
    return table


def caption_in_words(caption: str) -> str:
    """Return the caption of one of our tables without the identifiers that printing it shows."""
    caption = caption.replace("p_low to p_high", "the two ends of p").replace(
        " (to_frame() has all)", ""
    )
    return re.sub(r"\b[a-z]_[a-z]+\b", lambda name: f"“{_COLUMNS.get(name[0], name[0])}”", caption)
