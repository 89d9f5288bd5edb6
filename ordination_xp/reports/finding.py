"""The answer of a run, in two or three plain sentences."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ordination_xp.fits.base import Fit, belongs_to_fit
from ordination_xp.fits.calibration import WaFit
from ordination_xp.fits.coca import CocaFit
from ordination_xp.fits.coupled import DcaFit
from ordination_xp.fits.distance import DispersionFit
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.inference.testing.diagnostics.arrangements import NEVER_MOVED
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.validation.cross_validation import CrossValidation
from ordination_xp.inference.varpart import Partition
from ordination_xp.provenance import Provenance
from ordination_xp.reports.results import Results
from ordination_xp.tables.predictors import Model
from ordination_xp_backends import to_numpy

#: The significance level: a p-value up to this is called evidence.
_LEVEL = 0.05
#: For each `by` of a test: what its rows are, and what a significant row is evidence of.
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
    """Join names as in "a, b and c". If there are more than `most`, end with "and 3 more"."""
    items = [str(name) for name in names]
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    if not items:
        return ""
    *others, last = items
    return " and ".join(text for text in (", ".join(others), last) if text)


def term_names(model: Model, *, covariates: bool = False) -> list[str]:
    """Return the names of a model's predictors, or of its covariates."""
    return [block.term.name for block in model.blocks if block.term.is_covariate == covariates]


def method_name(fit: Fit) -> str:
    """Return the method's name for use inside a sentence."""
    title = fit.title
    if title[1].isupper() or title.startswith("Hill"):  # an acronym, or a person's name
        return title
    return title[0].lower() + title[1:]


def name_separate_fit(result: Any) -> str:
    """Name the fit that a result belongs to, for a result that is not of the report's own fit."""
    if result.about is None:
        return "a separate fit"
    method, predictors = result.about[:2]
    name = {"dbrda": "PERMANOVA", "dispersion": "test of dispersion"}.get(method, f"{method} fit")
    if predictors:
        return f"a separate {name} of {listed(predictors)}"
    return f"a separate {name}"


def counted_rows(fit: Fit) -> str:
    """Say how many rows a fit has and what they are, as in "20 sites"."""
    return f"{len(fit.sites):,} {fit.method_info.row_noun}"


def of_factor(test: PermutationTest) -> str:
    """Return " of <factor>" if the user named the factor whose pairs were tested, or else ""."""
    steps = Provenance.of(test).steps
    if not steps:
        return ""
    _, arguments = steps[-1]
    if not arguments.get("term"):
        return ""
    return f" of {arguments['term']}"


def p_text(value: float) -> str:
    """Write a p-value to two digits, or to more if rounding would change its significance."""
    for digits in range(2, 18):  # 17 digits give any float exactly
        rounded = float(f"{value:.{digits}g}")
        if (rounded <= _LEVEL) == (value <= _LEVEL):
            break
    return np.format_float_positional(value, digits, unique=True, fractional=False, trim="-")


def _percent(share: Any) -> str:
    """Write a share in per cent, with a decimal if it would round to less than 10."""
    if abs(share) >= 0.095:
        return f"{float(share):.0%}"
    return f"{float(share):.1%}"


def _conjugated(verb: str, n_subjects: int) -> str:
    """Return a regular verb in the form that agrees with the number of its subjects."""
    return f"{verb}s" if n_subjects == 1 else verb


def finding(results: Results) -> list[str]:
    """Say what was related to what, how much that explains, and what the tests decide."""
    fit = results.fit.on_host()

    def priority(result: Any) -> tuple[bool, bool]:
        """Sort the results of this fit first, and among them the tests of the whole model."""
        return not belongs_to_fit(result, fit), not _is_overall_test(result)

    sentences = []
    for result in sorted(results.parts[1:], key=priority)[:2]:
        sentence = _describe_result(result)
        if not belongs_to_fit(result, fit):
            sentence = f"In {name_separate_fit(result)}, {sentence[0].lower()}{sentence[1:]}"
        sentences.append(sentence)
    if not sentences:
        sentences = ["Nothing was tested."]
    return [_describe_fit(fit), *sentences]


def _is_overall_test(result: Any) -> bool:
    """Say whether a result is a test of a whole model, with a single p-value."""
    return isinstance(result, PermutationTest) and not result.by and not isinstance(result, EnvFit)


# The first sentence, which is about the fit.


@functools.singledispatch
def _describe_fit(fit: Fit) -> str:
    """Return a sentence with the method, the size of the data, and the main result."""
    info = fit.method_info
    size = counted_rows(fit)
    if info.counts_columns:
        has_species = getattr(fit, "is_correspondence", True) or info.has_species_as_columns
        noun = "species" if has_species else "columns"
        size = f"{len(fit.species):,} {noun} at {size}"
    if isinstance(fit, CocaFit):
        size += f", against {len(fit.predictor_species):,} others"
    return f"In the {method_name(fit)} ({size}), {_main_result(fit)}."


@_describe_fit.register
def _describe_dispersion(fit: DispersionFit) -> str:
    """Name the groups with the smallest and the largest dispersion."""
    means = fit.distances.groupby(fit.groups, observed=True).mean()
    low, high = (f"{means[group]:.3g} in {group}" for group in (means.idxmin(), means.idxmax()))
    sites = counted_rows(fit)
    return f"Among {sites}, the mean distance to a group's centre runs from {low} to {high}."


@functools.singledispatch
def _main_result(fit: Fit) -> str:
    """Return a clause with the number that sums up a fit; for most, a share of the inertia."""
    if getattr(fit, "sides", ()):  # it is constrained by variables, traits or both
        return _constrained_share(fit)
    share = _percent(fit.explained[:2].sum())
    return f"{_first_axes_hold(fit)} {share} of the {fit.method_info.inertia_noun}"


@_main_result.register(CocaFit)
def _response_share(fit: Any) -> str:
    """Say how much of the response community's inertia the first axes hold."""
    share = _percent(fit.explained_response[:2].sum())
    return f"{_first_axes_hold(fit)} {share} of the response's inertia"


@_main_result.register
def _calibration_error(fit: WaFit) -> str:
    """Give the apparent error of each variable that was calibrated."""
    errors = fit.summary()["Variables"]["apparent RMSE"]
    phrases = [f"{error:.3g} for {variable}" for variable, error in errors.items()]
    return f"the apparent RMSE is {listed(phrases)}"


@_main_result.register
def _gradient_length(fit: DcaFit) -> str:
    """Give the length of the first axis."""
    return f"the first axis is {fit.axis_lengths[0]:.2f} standard deviations long"


def _first_axes_hold(fit: Fit) -> str:
    """Return the subject and verb of a clause on the first two axes, or on the only one."""
    return "the first two axes hold" if fit.n_axes > 1 else "one axis holds"


def _constrained_share(fit: Any) -> str:
    """Say how much of the inertia the predictors explain, and beyond which covariates."""
    variables = term_names(fit.env_model)
    traits = term_names(fit.trait_model)
    if variables and traits:
        subject = f"the variables ({listed(variables)}) and the traits ({listed(traits)}) share"
    else:
        predictors = variables + traits
        subject = f"{listed(predictors)} {_conjugated('explain', len(predictors))}"
    clause = f"{subject} {_percent(fit.inertia.constrained / fit.inertia.total)} of the inertia"
    covariates = term_names(fit.env_model, covariates=True)
    covariates += term_names(fit.trait_model, covariates=True)
    if covariates:
        clause += f", beyond {listed(covariates)}"
    return clause


# The further sentences, which are about the tests and the other results.


@functools.singledispatch
def _describe_result(result: Any) -> str:
    """Return a sentence with the outcome of a test, partition, bootstrap or cross-validation."""
    raise TypeError(f"A report has no sentence for a {type(result).__name__}.")


@_describe_result.register
def _describe_partition(partition: Partition) -> str:
    """Give the fraction that is unique to each set, with its p-value if it has one."""
    unique_fractions = partition.to_frame().iloc[: len(partition.sets)]
    phrases = []
    for name, row in unique_fractions.to_dict("index").items():
        phrase = f"{_percent(row['adjusted_r2'])} for {name}"
        if np.isfinite(row.get("p", np.nan)):
            phrase += f" (p = {p_text(row['p'])})"
        phrases.append(phrase)
    return f"The adjusted share that a set explains alone is {listed(phrases)}."


@_describe_result.register
def _describe_bootstrap(bootstrap: Bootstrap) -> str:
    """Give the interval of the first eigenvalue, and say if axis 1 or 2 is close to the next."""
    low, high = np.asarray(bootstrap.interval())[0]
    sentence = f"The first eigenvalue has a 95% interval from {low:.3g} to {high:.3g}"
    if bootstrap.close_axes:
        axis, next_axis = bootstrap.close_axes[0]
        if axis <= 2:
            sentence += f"; axes {axis} and {next_axis} cannot be told apart"
    return sentence + "."


@_describe_result.register
def _describe_validation(validation: CrossValidation) -> str:
    """Say how well the best number of axes predicts what was left out."""
    openings = {"sites": "At sites", "species": "For species", "both": "For species at sites"}
    opening = f"{openings[validation.leave]} that were left out"
    percent = to_numpy(validation.fit_percent).max()
    if percent <= 0:
        return f"{opening}, the fit predicts no better than the mean does."
    count = validation.best_n_axes
    axes = "1 axis" if count == 1 else f"{count} axes"
    return f"{opening}, {axes} can predict {percent:.1f}%."


@_describe_result.register
def _describe_test(test: PermutationTest) -> str:
    """Say what a permutation test gives evidence of."""
    if _is_overall_test(test):
        return _describe_overall_test(test)
    return _describe_rows(test)


def _describe_overall_test(test: PermutationTest) -> str:
    """Give the p-value of the whole model, or the reason why it has none."""
    p_value = test.p_value[0]
    if np.isnan(p_value):
        reason = test.extra.get("reason", [NEVER_MOVED])[0]
        if reason == NEVER_MOVED:
            return "The design never moves the predictors, so there is no p-value."
        return f"The model has no p-value: {reason}."
    draws = f"{test.permutations:,} {'sign flips' if test.flips_signs else 'permutations'}"
    if test.sites is not None:  # it is a max test
        draws += " of sites and of species; the larger p-value counts"
    evidence = "evidence" if p_value <= _LEVEL else "no clear evidence"
    claim = "a difference in spread" if "dispersion" in test.title else "a relation"
    return f"The test gives {evidence} of {claim}: p = {p_text(p_value)}, from {draws}."


def _describe_rows(test: PermutationTest) -> str:
    """Name the significant rows of a test of terms, axes, pairs or species, smallest p first."""
    noun, claim = _ROWS.get(test.by or "", ("variables fitted to the axes", "a relation"))
    noun += of_factor(test)
    if test.fwer_estimates is None:
        p_name = "p"
        p_values = test.p_value
    else:
        p_name = "adjusted p"
        p_values = test.p_fwer
    n_tested = np.count_nonzero(~np.isnan(p_values))
    if not n_tested:
        return f"None of the {noun} has a p-value."
    order = np.argsort(p_values, kind="stable")[:n_tested]  # NaN is sorted last
    names = [" with ".join(map(str, row)) if isinstance(row, tuple) else row for row in test.rows]
    significant = [
        f"{names[i]} ({p_name} = {p_text(p_values[i])})" for i in order if p_values[i] <= _LEVEL
    ]
    if test.out_of and test.by != "axis" and test.out_of > len(names):
        # The rows are a selection, so a count of the significant ones would mislead.
        picked = listed(significant or names, 5)
        return f"Of {test.out_of:,} {noun}, these were picked out: {picked}."
    if not significant:
        smallest = f"{p_name} = {p_text(p_values[order[0]])}"
        return f"Among the {noun}, none gives clear evidence of {claim} (the smallest {smallest})."
    count = f"{len(significant):,} of {n_tested:,} {_conjugated('give', len(significant))}"
    return f"Among the {noun}, {count} evidence of {claim}: {listed(significant, 5)}."
