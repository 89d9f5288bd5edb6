"""The answer of a run, in two or three plain sentences."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ordination_xp.fits.base import Fit, is_about
from ordination_xp.fits.calibration import WaFit
from ordination_xp.fits.coca import CocaFit
from ordination_xp.fits.coupled import DcaFit
from ordination_xp.fits.distance import DispersionFit
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.inference.testing.diagnostics.arrangements import NEVER_MOVED
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.varpart import Partition
from ordination_xp.provenance import Provenance
from ordination_xp.reports.results import Results
from ordination_xp.tables.predictors import Model
from ordination_xp_backends import to_numpy

_LEVEL = 0.05
#: What the rows of each kind of test are, and what is said of those that pass.
_ROWS = {
    "term": ("terms", "an effect, in sequence"),
    "type2": ("terms", "an effect, given the others"),
    "margin": ("terms", "an effect, given the others"),
    "axis": ("axes", "a relation"),
    "pairs": ("pairs", "a difference"),
    "species": ("species", "a response"),
    "fourth_corner": ("pairs of a variable and a trait", "a correlation"),
}


def listed(names: Iterable[Any], most: int = 6) -> str:
    """Join names as a sentence does."""
    parts = [str(name) for name in names]
    parts = parts if len(parts) <= most else [*parts[: most - 1], f"{len(parts) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def terms(model: Model, *, covariates: bool = False) -> list[str]:
    """Name a model's predictors, or its covariates."""
    return [block.term.name for block in model.blocks if block.term.is_covariate == covariates]


def name_of(fit: Fit) -> str:
    """Return the method's name for use inside a sentence."""
    title = fit.title
    return title if title[1].isupper() or title.startswith("Hill") else title[0].lower() + title[1:]


def separate(result: Any) -> str:
    """Name the fit that a result is of, where that is not the report's."""
    if result.about is None:
        return "a separate fit"
    method, names = result.about[:2]
    name = {"dbrda": "PERMANOVA", "dispersion": "test of dispersion"}.get(method, f"{method} fit")
    return f"a separate {name}" + f" of {listed(names)}" * bool(names)


def finding(results: Results) -> list[str]:
    """Say what was related to what, how much that explains, and what the tests decide."""
    fit, said = results.fit.on_host(), []
    for part in results.parts[1:]:
        is_whole = (
            isinstance(part, PermutationTest) and not part.by and not isinstance(part, EnvFit)
        )
        text, is_own = _sentence(part, is_whole), is_about(part, fit)
        text = text if is_own else f"In {separate(part)}, {text[0].lower()}{text[1:]}"
        said.append((not is_own, not is_whole, text))
    sentences = [text for *_, text in sorted(said, key=lambda one: one[:2])]
    return [_explained(fit), *(sentences[:2] or ["Nothing was tested."])]


def _sentence(result: Any, is_whole: bool) -> str:
    if isinstance(result, PermutationTest):
        claim = "a difference in spread" if "dispersion" in result.title else "a relation"
        return _verdict(result, claim) if is_whole else _by_row(result)
    if isinstance(result, Partition):
        rows = result.to_frame().iloc[: len(result.sets)].to_dict("index").items()
        parts = (
            f"{_percent(row['adjusted_r2'])} for {name}"
            + (f" (p = {p_text(row['p'])})" if np.isfinite(row.get("p", np.nan)) else "")
            for name, row in rows
        )
        return f"The adjusted share that a set explains alone is {listed(parts)}."
    if isinstance(result, Bootstrap):
        (low, high), pairs = np.asarray(result.interval())[0], result.close_axes[:1]
        close = "".join(f"; axes {i} and {j} cannot be told apart" for i, j in pairs if i <= 2)
        return f"The first eigenvalue has a 95% interval from {low:.3g} to {high:.3g}{close}."
    where = {"sites": "At sites", "species": "For species", "both": "For species at sites"}
    where_left = f"{where[result.leave]} that were left out"
    percent, count = to_numpy(result.fit_percent).max(), result.best_n_axes
    if percent <= 0:
        return f"{where_left}, the fit predicts no better than the mean does."
    axes = "1 axis" if count == 1 else f"{count} axes"
    return f"{where_left}, {axes} can predict {percent:.1f}%."


def units_of(fit: Fit) -> str:
    """Say how many rows a fit has, and what they are."""
    return f"{len(fit.sites):,} {fit.method_info.row_noun}"


def factor_of(test: PermutationTest) -> str:
    """Return " of " and the factor whose pairs were tested, if that was named."""
    steps = Provenance.of(test).steps
    return f" of {steps[-1][1]['term']}" if steps and steps[-1][1].get("term") else ""


def _percent(share: Any) -> str:
    return f"{float(share):.0%}" if abs(share) >= 0.095 else f"{float(share):.1%}"


def _verb(stem: str, count: int) -> str:
    return stem + "s" * (count == 1)


def _explained(fit: Any) -> str:
    sites = units_of(fit)
    if isinstance(fit, DispersionFit):
        means = fit.distances.groupby(fit.groups, observed=True).mean()
        low, high = (f"{means[name]:.3g} in {name}" for name in (means.idxmin(), means.idxmax()))
        return f"Among {sites}, the mean distance to a group's centre runs from {low} to {high}."
    noun = (
        "species"
        if getattr(fit, "is_correspondence", True) or fit.method_info.has_species_as_columns
        else "columns"
    )
    what = f"{len(fit.species):,} {noun} at {sites}"
    what = what if fit.method_info.counts_columns else sites
    if isinstance(fit, CocaFit):
        what += f", against {len(fit.predictor_species):,} others"
    return f"In the {name_of(fit)} ({what}), {_main_number(fit)}."


def _main_number(fit: Any) -> str:
    axes = "the first two axes hold" if fit.n_axes > 1 else "one axis holds"
    if isinstance(fit, CocaFit):
        share = _percent(fit.explained_response[:2].sum())  # type: ignore[attr-defined]
        return f"{axes} {share} of the response's inertia"
    if getattr(fit, "sides", ()):
        names, traits = terms(fit.env_model), terms(fit.trait_model)
        subject = f"{listed(names + traits)} {_verb('explain', len(names + traits))}"
        if names and traits:
            subject = f"the variables ({listed(names)}) and the traits ({listed(traits)}) share"
        known = terms(fit.env_model, covariates=True) + terms(fit.trait_model, covariates=True)
        share = _percent(fit.inertia.constrained / fit.inertia.total)
        return f"{subject} {share} of the inertia" + f", beyond {listed(known)}" * bool(known)
    if isinstance(fit, WaFit):
        errors = fit.summary()["Variables"]["apparent RMSE"].items()
        return f"the apparent RMSE is {listed(f'{value:.3g} for {name}' for name, value in errors)}"
    if isinstance(fit, DcaFit):
        return f"the first axis is {fit.axis_lengths[0]:.2f} standard deviations long"
    whole = fit.method_info.inertia_noun
    return f"{axes} {_percent(fit.explained[:2].sum())} of the {whole}"


def p_text(value: float) -> str:
    """Write a p-value to two digits, or to as many as keep it on its side of the level."""
    digits = next(
        d for d in range(2, 18) if (float(f"{value:.{d}g}") <= _LEVEL) == (value <= _LEVEL)
    )
    return np.format_float_positional(value, digits, unique=True, fractional=False, trim="-")


def _verdict(test: PermutationTest, claim: str) -> str:
    if np.isnan(p := test.p_value[0]):
        reason = test.extra.get("reason", [NEVER_MOVED])[0]
        if reason == NEVER_MOVED:
            return "The design never moves the predictors, so there is no p-value."
        return f"The model has no p-value: {reason}."
    draws = f"{test.permutations:,} {'sign flips' if test.flips_signs else 'permutations'}"
    if test.sites is not None:
        draws += " of sites and of species; the larger p-value counts"
    evidence = "evidence" if p <= _LEVEL else "no clear evidence"
    return f"The test gives {evidence} of {claim}: p = {p_text(p)}, from {draws}."


def _by_row(test: PermutationTest) -> str:
    noun, claim = _ROWS.get(test.by or "", ("variables fitted to the axes", "a relation"))
    noun += factor_of(test)
    is_family = test.fwer_estimates is not None
    values, name = (test.p_fwer, "adjusted p") if is_family else (test.p_value, "p")
    rows = [" with ".join(map(str, row)) if isinstance(row, tuple) else row for row in test.rows]
    order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    if not len(order):
        return f"None of the {noun} has a p-value."
    shown = [f"{rows[i]} ({name} = {p_text(values[i])})" for i in order if values[i] <= _LEVEL]
    if test.out_of and test.by != "axis" and test.out_of > len(rows):
        return f"Of {test.out_of:,} {noun}, these were picked out: {listed(shown or rows, 5)}."
    if not shown:
        least = f"{name} = {p_text(values[order[0]])}"
        return f"Among the {noun}, none gives clear evidence of {claim} (the smallest {least})."
    count = f"{len(shown):,} of {len(order):,} {_verb('give', len(shown))}"
    return f"Among the {noun}, {count} evidence of {claim}: {listed(shown, 5)}."
