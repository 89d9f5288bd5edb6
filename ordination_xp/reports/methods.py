"""A methods paragraph for a paper, with its references, and the call that repeats the run."""

import functools
from importlib import resources
from typing import Any

from ordination_xp.errors import counted
from ordination_xp.fits.base import Fit, belongs_to_fit
from ordination_xp.fits.coca import CocaFit
from ordination_xp.fits.distance import DispersionFit
from ordination_xp.fits.nmds import NmdsFit
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.inference.selection import Selection
from ordination_xp.inference.validation.cross_validation import CrossValidation
from ordination_xp.inference.varpart import Partition
from ordination_xp.provenance import Provenance, with_names
from ordination_xp.reports.preparation import describe_preparation
from ordination_xp.reports.procedures import (
    MOST_TERMS,
    describe_designs,
    describe_draws,
    describe_procedure,
    what_was_tested,
)
from ordination_xp.reports.repeats import undefined_names, without_repeats
from ordination_xp.reports.results import Results
from ordination_xp.reports.words import (
    counted_rows,
    last_call,
    listed,
    lower_first,
    name_of_method,
    name_of_model,
    term_names,
)
from ordination_xp.version import VERSION


def paragraph(results: Results) -> tuple[str, list[str]]:
    """Return the methods paragraph, and the references that it cites."""
    fit = results.fit
    # The last step is the fit itself, and those before it prepared its table.
    sentences = describe_preparation(Provenance.of(fit).steps[:-1])
    sentences += [*_describe_dropped(fit), _describe_fit(fit), *_describe_fit_options(fit)]
    procedures = _Procedures()
    sentences += _describe_tests(results, procedures)
    for selection in results.selections.values():
        sentences.append(_describe_selection(selection, fit))
        sentences += procedures.new(describe_designs(selection))
    if results.partition is not None:
        sentences += _describe_partition(results.partition, fit, procedures)
    sentences += _describe_validations(results)
    bootstrap = results.bootstrap
    if bootstrap is not None:
        replicates = counted(len(bootstrap.parts["values"]), "bootstrap replicates")
        sentences.append(
            f"Intervals and regions come from {replicates} of {bootstrap.units} (seed "
            f"{bootstrap.seed}), aligned by Procrustes rotation. Those of eigenvalues were "
            "corrected for bias."
        )
    sentences.append(f"Computations used ordination-xp {VERSION}.")
    text = " ".join(sentences)
    return text, _references_cited_in(text)


class _Procedures:
    """Keeps a sentence on a procedure from being printed twice."""

    def __init__(self) -> None:
        self.said: set[str] = set()
        self.last: list[str] = []

    def new(self, sentences: list[str]) -> list[str]:
        """Return the sentences that have not been said, and one that points back to the others."""
        fresh = [sentence for sentence in sentences if sentence not in self.said]
        repeated = [sentence for sentence in sentences if sentence in self.said]
        self.said.update(sentences)
        is_same = sentences == self.last
        self.last = sentences
        if not repeated:
            return fresh
        if is_same:
            return ["The procedure was the same."]
        # Only some of what was said holds here too, so that must be said again, and marked.
        return fresh + [f"Here too, {lower_first(sentence)}" for sentence in repeated]


def _references_cited_in(text: str) -> list[str]:
    """Return the full references whose short form, such as "Holm 1979", occurs in a text."""
    references = []
    for line in (resources.files(__package__) / "references.txt").read_text("utf-8").splitlines():
        citation, _, reference = line.partition(": ")
        if citation in text:
            references.append(reference)
    return references


def _in_separate_fit(result: Any, fit: Fit) -> str:
    """Return ", in a separate ..." for a result that belongs to another fit, or else ""."""
    if belongs_to_fit(result, fit) or getattr(result, "by", None) == "alone":
        return ""
    return f", in a separate {name_of_model(result)}"


# The fit.


def _describe_dropped(fit: Fit) -> list[str]:
    """Count the sites and the species that the fit itself had to leave out."""
    sides = {fit.method_info.row_noun: fit.sites, "species": fit.species}
    if isinstance(fit, CocaFit):
        sides = {
            "sites": fit.sites,
            "response species": fit.species,
            "predictor species": fit.predictor_species,
        }
    counts = [
        f"{len(labels.dropped):,} of the {len(labels.kept):,} {noun}"
        for noun, labels in sides.items()
        if labels.dropped
    ]
    if not counts:
        return []
    _, arguments = last_call(fit)
    reasons = ["were empty or absent"] if fit.method_info.counts_columns else []
    if arguments.get("missing") == "drop" or not arguments:
        reasons.append("lacked a value")
    if isinstance(fit, DispersionFit):
        reasons.append("were alone in their group")
    return [f"We left out {listed(counts)}, which {' or '.join(reasons)}."]


@functools.singledispatch
def _describe_fit(fit: Fit) -> str:
    """Return a sentence with the method, its source, and its predictors and covariates."""
    info = fit.method_info
    rows = counted_rows(fit)
    source = info.source
    if hasattr(fit, "explained_predictor") and hasattr(fit, "components"):  # it uses SIMPLS
        source += "; de Jong 1993"
    if info.is_residual:
        removed = term_names(fit.env_model, covariates=True) + term_names(fit.env_model)
        return f"We ordinated the residuals of {listed(removed, MOST_TERMS)} at {rows} ({source})."
    clauses = [f"We ordinated the {rows} by {name_of_method(fit)} ({source})"]
    has_predictors = fit.kinds != ("sites",) and not info.ordinates_its_variables
    models = {"variable": fit.env_model, "trait": getattr(fit, "trait_model", None)}
    for noun, model in models.items():
        if model is None:
            continue
        predictors = term_names(model)
        if has_predictors and predictors:
            nouns = noun if len(predictors) == 1 else f"{noun}s"
            link = "with" if len(clauses) == 1 else "and with"
            clauses.append(f"{link} the {nouns} {listed(predictors, MOST_TERMS)}")
        covariates = term_names(model, covariates=True)
        if covariates:
            clauses.append(f"after removing the effect of {listed(covariates, MOST_TERMS)}")
    return ", ".join(clauses) + "."


@_describe_fit.register
def _describe_dispersion(fit: DispersionFit) -> str:
    """Say how dispersion was measured."""
    centre = "spatial median" if fit.center == "median" else "centroid"
    sentence = f"Dispersion was each site's distance to its group's {centre}"
    if fit.is_adjusted:
        sentence += ", adjusted for the group's size"
    return f"{sentence} ({fit.method_info.source})."


@_describe_fit.register
def _describe_nmds(fit: NmdsFit) -> str:
    """Say how the stress was minimised."""
    starts = counted(len(fit.start_stresses), "starts")
    return (
        f"We ordinated the {counted_rows(fit)} on {counted(fit.n_axes, 'axes')} by non-metric "
        f"multidimensional scaling with weak ties ({fit.method_info.source}), took the best of "
        f"{starts} (seed {fit.seed}), and rotated it to its principal axes."
    )


def _describe_fit_options(fit: Fit) -> list[str]:
    """Return a sentence for each option of a fit that a reader needs in order to repeat it."""
    function, arguments = last_call(fit)
    sentences = []
    if arguments.get("equal_site_weights"):
        sentences.append("Each site was divided by its total, so that all have the same weight.")
    if function == "coca":
        weights = {
            "response": "their totals in the response",
            "mean": "the mean of their shares of both communities",
        }
        chosen = arguments.get("site_weights", "response")
        sentences.append(
            f"Sites were weighted by {weights.get(str(chosen), 'weights that we supplied')}."
        )
    elif arguments.get("row_weights") is not None:
        sentences.append("Rows had weights that we supplied.")
    if arguments.get("log_ratio"):
        sentences.append("Abundances were analysed as weighted log-ratios.")
    if getattr(fit, "averaged_species", None) is not None:
        sentences.append("Species were placed at the weighted averages of their sites.")
    aliased = getattr(fit, "aliased", ())
    if aliased:
        sentences.append(f"As constant or collinear, we left out {listed(aliased, MOST_TERMS)}.")
    if isinstance(fit, RidgeFit):
        sentences.append(f"After standardising, the ridge penalty was {fit._penalties()}.")
    degree = arguments.get("detrend")
    if degree:
        sentences.append(f"Later axes were detrended by polynomials of degree {degree}.")
    if function in ("pca", "rda"):
        is_scaled = arguments.get("scale")
        if is_scaled is None:  # by default, PCA standardises and RDA does not
            is_scaled = function == "pca"
        treatment = "standardised" if is_scaled else "centred, and not scaled"
        sentences.append(f"Columns were {treatment}.")
    return sentences


# The tests and the other results.


def _describe_tests(results: Results, procedures: _Procedures) -> list[str]:
    """Say what was tested and how. Tests with the same procedure share their sentences."""
    groups: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for test in results.tests.values():
        by_draws = groups.setdefault(tuple(describe_procedure(test, test)), {})
        hypotheses = by_draws.setdefault(describe_draws(test), [])
        hypothesis = what_was_tested(test) + _in_separate_fit(test, results.fit)
        if hypothesis not in hypotheses:
            hypotheses.append(hypothesis)
    sentences = []
    for procedure, by_draws in groups.items():
        for draws, hypotheses in by_draws.items():
            *others, last = hypotheses
            tested = "; ".join([*others, f"and {last}"]) if others else last
            sentences.append(f"With {draws}, we tested {tested}.")
        sentences += procedures.new(list(procedure))
    return sentences


def _describe_selection(selection: Selection, fit: Fit) -> str:
    """Say how terms were selected."""
    _, arguments = last_call(selection)
    noun = "Traits" if "of traits" in selection.title else "Variables"
    sentence = f"{noun} were chosen by forward selection{_in_separate_fit(selection, fit)}"
    if selection.permutations is not None:
        sentence += f", with up to {counted(selection.permutations, 'draws')} at each step"
    sentence += (
        f" (seed {selection.seed}). Each p-value was adjusted for the choice among the candidates "
        "by min-P (Westfall & Young 1993)"
    )
    if arguments:
        sentence += f", and selection stopped at the first above {arguments.get('alpha', 0.05):g}"
    if arguments.get("max_terms"):
        sentence += f", or after {counted(arguments['max_terms'], 'terms')}"
    return sentence + "."


def _describe_partition(partition: Partition, fit: Fit, procedures: _Procedures) -> list[str]:
    """Name the sets of a variation partitioning, and say how they were tested."""
    sets = listed(partition.sets) + _in_separate_fit(partition, fit)
    sentences = [
        f"Variation was partitioned among {sets} "
        "(Borcard et al. 1992), by adjusted R² (Peres-Neto et al. 2006)."
    ]
    if partition.tests is not None:
        sentences.append(
            f"With {describe_draws(partition.tests)}, we tested each set after the others."
        )
        sentences += procedures.new(describe_procedure(partition.tests, partition))
    return sentences


def _describe_validations(results: Results) -> list[str]:
    """Say what the cross-validations left out. Those that did the same share a sentence."""
    names_by_folds: dict[str, list[str]] = {}
    for name, validation in results.validations.items():
        is_only_own = len(results.validations) == 1 and belongs_to_fit(validation, results.fit)
        model = name_of_model(validation)
        if model not in name:  # the user has named it
            name = f"{name} (the {model})"
        names_by_folds.setdefault(_folds_of(validation), []).append(
            "the fit" if is_only_own else name
        )
    return [
        f"We cross-validated {listed(names, MOST_TERMS)} by leaving out {folds}."
        for folds, names in names_by_folds.items()
    ]


def _folds_of(validation: CrossValidation) -> str:
    """Say what one cross-validation left out in turn."""
    unit, units = ("species", "species") if validation.leave == "species" else ("site", "sites")
    n_folds = len(set(validation.folds))
    text = (
        f"each {unit}" if n_folds == len(validation.folds) else f"each of {n_folds} sets of {units}"
    )
    if validation.leave == "both":
        text += ", with each set of species,"
    text += " in turn"
    return text if validation.seed is None else f"{text} (seed {validation.seed})"


def script(results: Results) -> str:
    """Return the command of the run, or else the Python that repeats it, if that is known."""
    if results.record.command:
        return results.record.command
    fit_call, *other_calls = (Provenance.of(part).call for part in results.parts)
    if not fit_call:
        return ""
    lines = ["import ordination_xp as ox", "", f"fit = {fit_call}"]
    for name, call in zip(results.names, other_calls, strict=True):
        if call:
            lines.append(f"{name} = {call.replace(fit_call, 'fit')}")
        else:
            lines.append(f"# The call that made {name} was not recorded.")
    text = without_repeats(with_names("\n".join(lines)))
    missing = undefined_names(text)
    if not missing:
        return text
    return f"# First define {listed(missing, MOST_TERMS)}, whose making was not recorded.\n{text}"
