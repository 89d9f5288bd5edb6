"""The answer of a run in plain sentences: one for the fit, and one for each further result."""

import functools
from typing import Any

import numpy as np

from ordination_xp.errors import counted
from ordination_xp.fits.base import Fit, belongs_to_fit
from ordination_xp.fits.calibration import WaFit
from ordination_xp.fits.coca import CocaFit
from ordination_xp.fits.coupled import DcaFit
from ordination_xp.fits.distance import DispersionFit
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.fits.nmds import NmdsFit
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.inference.selection import Selection
from ordination_xp.inference.testing.diagnostics.arrangements import NEVER_MOVED
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.validation.cross_validation import CrossValidation
from ordination_xp.inference.varpart import Partition
from ordination_xp.reports.results import Results
from ordination_xp.reports.words import (
    LEVEL,
    counted_rows,
    is_of_dispersion,
    listed,
    lower_first,
    name_of_draws,
    name_of_method,
    name_of_model,
    of_factor,
    p_text,
    percent,
    row_names,
    term_names,
)
from ordination_xp_backends import to_numpy

#: For each `by` of a test: what its rows are, and what a significant row is evidence of.
_ROWS = {
    "term": ("terms", "an effect, in sequence"),
    "type2": ("terms", "an effect, given the others"),
    "margin": ("terms", "an effect, given the others"),
    "alone": ("variables, each by itself", "an effect"),
    "axis": ("axes", "a relation"),
    "pairs": ("pairs", "a difference"),
    "species": ("species", "a response"),
    "fourth_corner": ("pairs of a variable and a trait", "a correlation"),
}
#: The subject of the sentence on a test of a whole model.
_THE_TEST = "The test"
#: A sentence names at most this many significant rows, and at most as many others.
_MOST_NAMED = 5


def _conjugated(verb: str, n_subjects: int) -> str:
    """Return a regular verb in the form that agrees with the number of its subjects."""
    return f"{verb}s" if n_subjects == 1 else verb


def finding(results: Results) -> list[str]:
    """Say what was related to what, how much that explains, and what each further result shows.

    No result is left out, since the one that is would too often be the one that casts doubt.
    """
    fit = results.fit.on_host()

    def priority(result: Any) -> tuple[bool, bool]:
        """Sort the results of this fit first, and among them the tests of the whole model."""
        return not belongs_to_fit(result, fit), not _is_overall_test(result)

    is_compared = _are_comparable(list(results.validations.values()))
    sentences = [_describe_fit(fit)]
    for result in sorted(results.parts[1:], key=priority):
        if is_compared and isinstance(result, CrossValidation):
            continue
        sentence = _describe_result(result)
        # Each variable that is tested alone has a model of its own, which the sentence says.
        if not belongs_to_fit(result, fit) and getattr(result, "by", None) != "alone":
            sentence = _of_separate_model(sentence, result)
        sentences.append(sentence)
    if is_compared:
        sentences.append(_compare_validations(results.validations))
    if len(sentences) == 1:
        sentences.append("Nothing was tested.")
    return list(dict.fromkeys(sentences))


def _of_separate_model(sentence: str, result: Any) -> str:
    """Make a sentence say that its result is of another model than the report's."""
    if sentence.startswith(_THE_TEST):
        return f"A separate {name_of_model(result)}{sentence.removeprefix(_THE_TEST)}"
    return f"In a separate {name_of_model(result)}, {lower_first(sentence)}"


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
        size = f"{counted(len(fit.species), noun)} at {size}"
    if isinstance(fit, CocaFit):
        size += f", against {len(fit.predictor_species):,} species of the predictor"
    return f"In the {name_of_method(fit)} ({size}), {_main_result(fit)}."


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
    share = percent(fit.explained[:2].sum())
    return f"{_first_axes_hold(fit)} {share} of the {fit.method_info.inertia_noun}"


@_main_result.register(CocaFit)
def _response_share(fit: Any) -> str:
    """Say how much of the response community's inertia the first axes hold."""
    share = percent(fit.explained_response[:2].sum())
    clause = f"{_first_axes_hold(fit)} {share} of the response's inertia"
    covariates = term_names(fit.env_model, covariates=True)
    return f"{clause}, beyond {listed(covariates)}" if covariates else clause


@_main_result.register
def _stress(fit: NmdsFit) -> str:
    """Give the stress, and say how often the solution was found."""
    starts = counted(len(fit.start_stresses), "starts")
    return (
        f"the stress with {counted(fit.n_axes, 'axes')} is {float(fit.stress):.3f}, and "
        f"{fit.recurrences} of {starts} led to this solution"
    )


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
        subject = (
            f"the variables ({listed(variables, 10)}) and the traits ({listed(traits, 10)}) share"
        )
    else:
        predictors = variables + traits
        subject = f"{listed(predictors)} {_conjugated('explain', len(predictors))}"
    covariates = term_names(fit.env_model, covariates=True)
    covariates += term_names(fit.trait_model, covariates=True)
    share = percent(fit.inertia.constrained / fit.inertia.total)
    clause = f"{subject} {share} of the {'total ' if covariates else ''}inertia"
    if covariates:
        clause += f", beyond {listed(covariates)}"
    if not traits and not isinstance(fit, RidgeFit) and np.isfinite(float(fit.adjusted_r_squared)):
        # Among few sites any predictors explain much, so the plain share would flatter.
        clause += f" (the adjusted R² is {percent(fit.adjusted_r_squared)})"
    if variables and traits and isinstance(fit, DoubleConstrainedFit) and fit.is_correspondence:
        correlation = float(to_numpy(fit.axis_correlations)[0])
        clause += f", and the first axis has a fourth-corner correlation of {correlation:.2f}"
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
        phrase = f"{percent(row['adjusted_r2'])} for {name}"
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
    best = to_numpy(validation.fit_percent).max()
    if best <= 0:
        return f"{_left_out(validation)}, the fit predicts no better than {_baseline(validation)}."
    axes = counted(validation.best_n_axes, "axes")
    share = f"{best:.1f}% of the variation"
    return f"{_left_out(validation)}, the model predicts at best {share}, with {axes}."


def _left_out(validation: CrossValidation) -> str:
    openings = {"sites": "At sites", "species": "For species", "both": "For species at sites"}
    return f"{openings[validation.leave]} that were left out"


def _baseline(validation: CrossValidation) -> str:
    """Name what a cross-validated fit of 0 is as good as."""
    terms = validation.about[1] if validation.about else ()
    has_covariates = any(term.startswith("Condition(") for term in terms)
    return "the covariates alone do" if has_covariates else "the mean does"


def _are_comparable(validations: list[CrossValidation]) -> bool:
    """Say whether several cross-validations predict the same table, in the same folds."""
    if len(validations) < 2:
        return False
    first, *others = validations
    errors = to_numpy(first.by_site)[0]  # those of the model without any axis
    return all(
        (one.leave, one.folds, one.sites) == (first.leave, first.folds, first.sites)
        and np.allclose(to_numpy(one.by_site)[0], errors, rtol=1e-4)
        for one in others
    )


def _compare_validations(validations: dict[str, CrossValidation]) -> str:
    """Give the best fit of each of several models, from the best model down."""
    best = {name: to_numpy(one.fit_percent).max() for name, one in validations.items()}
    phrases = []
    for name in sorted(best, key=lambda name: -best[name]):
        validation = validations[name]
        if best[name] > 0:
            axes = counted(validation.best_n_axes, "axes")
            phrases.append(
                f"{name} predicts at best {best[name]:.1f}% of the variation, with {axes}"
            )
        else:
            phrases.append(f"{name} predicts no better than {_baseline(validation)}")
    return f"{_left_out(validation)}, {'; '.join(phrases)}."


@_describe_result.register
def _describe_selection(selection: Selection) -> str:
    """Name the terms that entered, and the best one that did not."""
    phrases = {
        name: f"{name} (adjusted p = {p_text(p_value)})"
        for name, p_value in selection.steps["p_adjusted"].items()
    }
    entered = listed([phrases.pop(name) for name in selection.selected], 12) or "no term"
    sentence = f"Forward selection chose {entered}"
    if phrases:
        sentence += f"; the next, {listed(phrases.values())}, did not enter"
    return sentence + "."


@_describe_result.register
def _describe_test(test: PermutationTest) -> str:
    """Say what a permutation test gives evidence of."""
    sentence = _describe_overall_test(test) if _is_overall_test(test) else _describe_rows(test)
    return sentence + _doubt_from_few_draws(test)


def _doubt_from_few_draws(test: PermutationTest) -> str:
    """Return a further sentence if another seed could put a p-value on the other side of 0.05."""
    if test.fwer_estimates is not None:
        return ""  # among a whole family of rows, some are always near the limit
    low, high = test.p_interval.T
    is_near = (low < LEVEL) & (high > LEVEL)
    if not is_near.any():
        return ""
    names = [name for name, near in zip(row_names(test), is_near, strict=True) if near]
    which = "That p-value" if _is_overall_test(test) else f"For {listed(names)}, the p-value"
    return f" {which} is so near {LEVEL} that more draws could put it on the other side."


def _describe_overall_test(test: PermutationTest) -> str:
    """Give the p-value of the whole model, or the reason why it has none."""
    p_value = test.p_value[0]
    if np.isnan(p_value):
        reason = test.extra.get("reason", [NEVER_MOVED])[0]
        if reason == NEVER_MOVED:
            return "The design never moves the predictors, so there is no p-value."
        return f"The model has no p-value: {reason}."
    evidence = "evidence" if p_value <= LEVEL else "no clear evidence"
    claim = "a difference in spread" if is_of_dispersion(test) else "a relation"
    draws = counted(test.permutations, name_of_draws(test))
    if test.sites is not None and test.species is not None:  # it is a max test
        of_sites, of_species = (
            counted(one.permutations, one.kind_of_draws) for one in (test.sites, test.species)
        )
        draws = f"{of_sites} of sites and {of_species} of species; the larger p-value counts"
    elif test.level == "species":
        draws += " of species"
    return f"{_THE_TEST} gives {evidence} of {claim}: p = {p_text(p_value)}, from {draws}."


def _deciding_p_values(test: PermutationTest) -> tuple[str, np.ndarray]:
    """Return the name and the values (rows,) of the p-values by which a test's rows are judged."""
    if test.fwer_estimates is None:
        return "p", test.p_value
    if test.by == "alone":
        return "false-discovery p", test.p_fdr
    return "family-wise p", test.p_fwer


def _describe_rows(test: PermutationTest) -> str:
    """Name the significant rows of a test of terms, axes, pairs or species, smallest p first."""
    fitted = "traits" if test.level == "species" else "variables"
    noun, claim = _ROWS.get(test.by or "", (f"{fitted} fitted to the axes", "a relation"))
    noun += of_factor(test)
    if is_of_dispersion(test):
        claim = "a difference in spread"
    p_name, p_values = _deciding_p_values(test)
    n_tested = np.count_nonzero(~np.isnan(p_values))
    if not n_tested:
        return f"None of the {noun} has a p-value."
    order = test._from_strongest(p_values)[:n_tested]
    names = row_names(test)
    figures = [f"{p_name} = {p_text(p_value)}" for p_value in np.nan_to_num(p_values)]
    if "R2" in test.extra and test.by != "axis" and test.sites is None:
        pairs = zip(np.nan_to_num(test.extra["R2"]), figures, strict=True)
        figures = [f"R² = {percent(share)}, {figure}" for share, figure in pairs]
    significant = [f"{names[i]} ({figures[i]})" for i in order if p_values[i] <= LEVEL]
    if test.out_of and test.by != "axis" and test.out_of > len(names):
        # The rows are a selection, so a count of the significant ones would mislead.
        picked = listed(significant or names, _MOST_NAMED)
        return f"Of {test.out_of:,} {noun}, these were picked out: {picked}."
    if significant:
        count = f"{len(significant):,} of {n_tested:,} {_conjugated('give', len(significant))}"
        sentence = (
            f"Among the {noun}, {count} evidence of {claim}: {listed(significant, _MOST_NAMED)}"
        )
    else:
        smallest = f"{p_name} = {p_text(p_values[order[0]])}"
        sentence = (
            f"Among the {noun}, none gives clear evidence of {claim} (the smallest {smallest})"
        )
    untested = [name for name, p_value in zip(names, p_values, strict=True) if np.isnan(p_value)]
    if untested and "tested" not in test.extra:  # axes after the first that failed need no word
        sentence += f"; there is no p-value for {listed(untested, 4)}"
    return sentence + "."


# The paragraph after the finding, which keeps the finding itself short enough for a phone's screen.


def particulars(results: Results) -> list[str]:
    """Say which way the strongest species respond, and name the rows that give no evidence."""
    sentences = []
    for test in results.tests.values():
        if _is_overall_test(test) or test.by == "axis":
            continue
        p_name, p_values = _deciding_p_values(test)
        names, order = row_names(test), test._from_strongest(p_values)
        significant = [row for row in order if p_values[row] <= LEVEL]
        others = [row for row in order if p_values[row] > LEVEL]
        if not significant:
            continue  # the finding has said that there is no evidence for any row
        said = []
        if "direction" in test.extra:
            directions = test.extra["direction"]
            responses = [f"{names[row]} ({directions[row]})" for row in significant[:_MOST_NAMED]]
            said.append(f"The clearest responses are those of {listed(responses)}.")
        if 0 < len(others) <= _MOST_NAMED:
            rows = [f"{names[row]} ({p_name} = {p_text(p_values[row])})" for row in others]
            said.append(f"There is no clear evidence for {listed(rows)}.")
        if not belongs_to_fit(test, results.fit) and test.by != "alone":
            said = [_of_separate_model(sentence, test) for sentence in said]
        sentences += said
    return list(dict.fromkeys(sentences))
