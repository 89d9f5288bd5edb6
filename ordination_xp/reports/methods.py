"""A methods paragraph for a paper, with its references, and the call that repeats the run."""

import functools
from collections.abc import Callable
from importlib import resources
from typing import Any

from ordination_xp.fits.base import Fit, belongs_to_fit
from ordination_xp.fits.distance import DispersionFit
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.validation.cross_validation import CrossValidation
from ordination_xp.inference.varpart import Partition
from ordination_xp.provenance import Provenance, with_names
from ordination_xp.reports.finding import (
    counted_rows,
    listed,
    method_name,
    name_separate_fit,
    of_factor,
    term_names,
)
from ordination_xp.reports.results import Results
from ordination_xp.tables.frames import ALL_RANKS
from ordination_xp.version import VERSION

#: How a paper names the distances and the transformations.
_NAMES = {
    "bray": "Bray–Curtis",
    "horn": "Morisita–Horn",
    "chi_square": "chi-square",
    "total": "shares of each site's total",
    "sqrt": "square roots",
    "log1p": "log(y + 1)",
    "presence": "presence and absence",
    "clr": "centred log-ratios",
    "rclr": "centred log-ratios of the counts above zero",
    "downweight": "give rare species less weight",
}
#: The phrase for each limit of a filter. {} is the limit, and {1} is the limit in per cent.
_LIMITS = {
    "min_sites": "occurring in at least {:,} sites",
    "min_prevalence": "occurring in at least {1:g}% of the sites",
    "min_total": "with a total of at least {:,.10g}",
    "min_share": "with a mean share of at least {1:g}%",
    "min_species": "with at least {:,.10g} species",
}
_HOLM = "adjusting by Holm's method (Holm 1979)"
#: What was tested, for each `by` of a test.
_TESTED = {
    None: "the whole model",
    "term": "each term after those before it",
    "type2": "each term after all that do not contain it (type II)",
    "margin": "each term after all others",
    "axis": "each axis after those before it",
    "pairs": f"each pair of levels on its own sites, {_HOLM}",
    "species": "each species, adjusting by max-T (Westfall & Young 1993)",
    "fourth_corner": "each fourth-corner correlation, adjusting by max-T (Westfall & Young 1993)",
}
#: How units are permuted, for each `within` or `between` of a design.
_MOVES = {"free": "freely", "series": "by cyclic shifts", "grid": "by toroidal shifts"}
#: The paragraph names at most this many terms of a model.
_MOST_TERMS = 30


def paragraph(results: Results) -> tuple[str, list[str]]:
    """Return the methods paragraph, and the references that it cites."""
    fit = results.fit
    # The last step is the fit itself, and those before it prepared its table.
    preprocessing = Provenance.of(fit).steps[:-1]
    sentences = [*_describe_preprocessing(preprocessing), _describe_fit(fit)]
    sentences += _describe_fit_options(fit)
    sentences += _describe_tests(results)
    if results.partition is not None:
        sentences += _describe_partition(results.partition, fit)
    if results.validation is not None:
        sentences.append(_describe_validation(results.validation, fit))
    bootstrap = results.bootstrap
    if bootstrap is not None:
        sentences.append(
            f"Intervals and regions come from {len(bootstrap.parts['values']):,} bootstrap "
            f"replicates of {bootstrap.units} (seed {bootstrap.seed}), aligned by Procrustes "
            "rotation. Those of eigenvalues were corrected for bias."
        )
    sentences.append(f"Computations used ordination-xp {VERSION}.")
    text = " ".join(sentences)
    return text, _references_cited_in(text)


def _references_cited_in(text: str) -> list[str]:
    """Return the full references whose short form, such as "Holm 1979", occurs in a text."""
    references = []
    for line in (resources.files(__package__) / "references.txt").read_text("utf-8").splitlines():
        citation, _, reference = line.partition(": ")
        if citation in text:
            references.append(reference)
    return references


def _last_call(result: Any) -> tuple[str, dict[str, Any]]:
    """Return the name and the arguments of the function that made a result; empty if unknown."""
    steps = Provenance.of(result).steps
    if not steps:
        return "", {}
    return steps[-1]


def _in_separate_fit(result: Any, fit: Fit) -> str:
    """Return ", in a separate ..." for a result that belongs to another fit, or else ""."""
    if belongs_to_fit(result, fit):
        return ""
    return f", in {name_separate_fit(result)}"


# Preprocessing. Each function takes the arguments of one step, and returns its sentences.


def _describe_preprocessing(steps: list[tuple[str, dict[str, Any]]]) -> list[str]:
    """Describe the steps that a table went through, of those that a paper would mention."""
    sentences = []
    for function, arguments in steps:
        if function in _STEP_DESCRIPTIONS:
            sentences += _STEP_DESCRIPTIONS[function](arguments)
    return sentences


def _describe_filter(units: str, arguments: dict[str, Any]) -> list[str]:
    """Give the limits by which "sites" or "species" were kept."""
    limits = [
        phrase.format(arguments[name], 100 * arguments[name])
        for name, phrase in _LIMITS.items()
        if arguments.get(name)
    ]
    if not limits:
        return []
    return [f"We kept the {units} {listed(limits)}."]


def _describe_predictor(arguments: dict[str, Any]) -> list[str]:
    """Describe the preprocessing of a predictor community, which has steps of its own."""
    sentences = _describe_preprocessing(arguments["steps"])
    if not sentences:
        return []
    return [f"The predictor was prepared apart. ({' '.join(sentences)})"]


def _describe_rarefaction(arguments: dict[str, Any]) -> list[str]:
    """Give the depth and the seed of a rarefaction."""
    depth = f"{arguments['depth']:,}" if arguments.get("depth") else "the smallest total"
    return [f"Counts were rarefied to {depth} in each site (seed {arguments['seed']})."]


def _describe_aggregation(arguments: dict[str, Any]) -> list[str]:
    """Name the taxonomic rank by which taxa were summed."""
    rank = str(arguments["by"]).lower()
    if rank not in ALL_RANKS:
        rank = "group"
    return [f"Taxa were summed by {rank}."]


def _describe_transformation(arguments: dict[str, Any]) -> list[str]:
    """Name the transformation of the abundances."""
    method = arguments["method"]
    if method in ("hellinger", "wisconsin", "chi_square"):
        return [f"Abundances were given the {_NAMES.get(method, method.title())} transformation."]
    return [f"Abundances were transformed to {_NAMES[method]}{_after_pseudocount(arguments)}."]


def _describe_distances(arguments: dict[str, Any]) -> list[str]:
    """Name the distance, with any rarefaction that was part of computing it."""
    metric = arguments.get("metric", "bray")
    name = _NAMES.get(metric, metric.title())
    comparison = f"Sites were compared by {name} distances{_after_pseudocount(arguments)}."
    depth = arguments.get("rarefy")
    if not depth:
        return [comparison]
    if depth is True:  # this asks for the smallest total
        depth = None
    sentences = [*_describe_rarefaction({"depth": depth, "seed": arguments["seed"]}), comparison]
    if arguments.get("repeats", 1) > 1:
        sentences.append(f"We took their root mean square over {arguments['repeats']:,} draws.")
    return sentences


def _after_pseudocount(arguments: dict[str, Any]) -> str:
    """Return ", after adding ..." if a step added a pseudocount, or else ""."""
    if not arguments.get("pseudocount"):
        return ""
    return f", after adding {arguments['pseudocount']} to each count"


_STEP_DESCRIPTIONS: dict[str, Callable[[dict[str, Any]], list[str]]] = {
    "filter_species": functools.partial(_describe_filter, "species"),
    "filter_sites": functools.partial(_describe_filter, "sites"),
    "predictor": _describe_predictor,
    "rarefy": _describe_rarefaction,
    "aggregate": _describe_aggregation,
    "transform": _describe_transformation,
    "distances": _describe_distances,
}


# The fit.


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
        return f"We ordinated the residuals of {listed(removed, _MOST_TERMS)} at {rows} ({source})."
    clauses = [f"We ordinated the {rows} by {method_name(fit)} ({source})"]
    has_predictors = fit.kinds != ("sites",) and not info.ordinates_its_variables
    models = {"variable": fit.env_model, "trait": getattr(fit, "trait_model", None)}
    for noun, model in models.items():
        if model is None:
            continue
        predictors = term_names(model)
        if has_predictors and predictors:
            nouns = noun if len(predictors) == 1 else f"{noun}s"
            clauses.append(f"with the {nouns} {listed(predictors, _MOST_TERMS)}")
        covariates = term_names(model, covariates=True)
        if covariates:
            clauses.append(f"after removing the effect of {listed(covariates, _MOST_TERMS)}")
    return ", ".join(clauses) + "."


@_describe_fit.register
def _describe_dispersion(fit: DispersionFit) -> str:
    """Say how dispersion was measured."""
    centre = "spatial median" if fit.center == "median" else "centroid"
    sentence = f"Dispersion was each site's distance to its group's {centre}"
    if fit.is_adjusted:
        sentence += ", adjusted for the group's size"
    return f"{sentence} ({fit.method_info.source})."


def _describe_fit_options(fit: Fit) -> list[str]:
    """Return a sentence for each option of a fit that a reader needs in order to repeat it."""
    function, arguments = _last_call(fit)
    sentences = []
    if arguments.get("equal_site_weights"):
        sentences.append("Each site was divided by its total, so that all have the same weight.")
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


def _describe_tests(results: Results) -> list[str]:
    """Say what was tested and how. Tests that permuted in the same way share their sentences."""
    hypotheses_by_procedure: dict[str, list[str]] = {}
    for test in results.tests.values():
        procedure = _describe_procedure(test, test)
        hypothesis = _what_was_tested(test) + _in_separate_fit(test, results.fit)
        hypotheses_by_procedure.setdefault(procedure, []).append(hypothesis)
    return [
        f"We tested {'; '.join(hypotheses)}. {procedure}"
        for procedure, hypotheses in hypotheses_by_procedure.items()
    ]


def _describe_partition(partition: Partition, fit: Fit) -> list[str]:
    """Name the sets of a variation partitioning, and say how they were tested."""
    sets = listed(partition.sets) + _in_separate_fit(partition, fit)
    sentences = [
        f"Variation was partitioned among {sets} "
        "(Borcard et al. 1992), by adjusted R² (Peres-Neto et al. 2006)."
    ]
    if partition.tests is not None:
        sentences.append("We tested each set after the others.")
        sentences.append(_describe_procedure(partition.tests, partition))
    return sentences


def _describe_validation(validation: CrossValidation, fit: Fit) -> str:
    """Say what a cross-validation left out."""
    if validation.leave == "species":
        unit, units = "species", "species"
    else:
        unit, units = "site", "sites"
    n_folds = len(set(validation.folds))
    if n_folds == len(validation.folds):
        left_out = f"each {unit}"
    else:
        left_out = f"each of {n_folds} sets of {units}"
    if validation.leave == "both":
        left_out += ", with each set of species,"
    where = _in_separate_fit(validation, fit)
    return f"We cross-validated by leaving out {left_out} in turn{where}."


def _what_was_tested(test: PermutationTest) -> str:
    """Return the phrase that follows "We tested"."""
    if isinstance(test, EnvFit):
        names = listed(test.places["term"].unique(), _MOST_TERMS)
        return f"the fit of {names} to axes {listed(test.axes)}, {_HOLM}"
    phrase = _TESTED[test.by].replace("of levels", f"of levels{of_factor(test)}")
    if "dispersion" in test.title:
        dispersions = "the groups' dispersions (Anderson 2006)"
        return f"{dispersions} in {phrase}" if test.by else dispersions
    if "tested" in test.extra:  # axes were tested in turn, until one was not significant
        phrase += ", up to the first that failed"
    return phrase


def _describe_procedure(test: PermutationTest, result: Any) -> str:
    """Say how a test permuted. `result` is what the user called for: the test, or its partition."""
    _, arguments = _last_call(result)
    sentences = [_describe_permutations(test)]
    if test.scheme == "combined":
        draws = test.extra["n_weighted"].max()
        if draws:
            sentences.append(
                "Each axis after the first was also tested by the inertia that it fits (ter Braak "
                f"& Schaffers 2004), with up to {draws:,} draws, and the larger p-value counts"
            )
    # Such a term has a second row, marked "(between subjects)" or "(within subjects)".
    if any(str(row).endswith(" subjects)") for row in test.rows):
        sentences.append(
            "A term that differs mostly between subjects, but changes within them too, was tested "
            "both by its subject means and by those changes"
        )
    if test.sites is not None:  # it is a max test
        sentences.append(
            "We permuted sites and species, and took the larger p-value (ter Braak et al. 2012)"
        )
    elif test.level == "species":
        sentences.append("Only species were permuted")
    sentences += _describe_design("Sites", arguments.get("design") or {})
    sentences += _describe_design("Species", arguments.get("species_design") or {})
    if arguments.get("stop_after"):
        sentences.append(
            f"A test ended once {arguments['stop_after']} permutations had reached its statistic"
        )
    return ". ".join(sentences) + "."


def _describe_permutations(test: PermutationTest) -> str:
    """Give the kind and the number of the permutations, in a sentence without its full stop."""
    method = ""
    if test.about and not isinstance(test, EnvFit):  # envfit permutes alike for every method
        method = test.about[0]
    count = f"{test.permutations:,}"
    if test.flips_signs:
        text = "A U-statistic (Székely & Rizzo 2014) was compared with "
        text += f"{count} random flips of sign"
    elif method == "dbrda":
        text = f"This PERMANOVA (Anderson 2001) used {count} permutations"
    elif method in ("cca", "dc_ca"):
        text = f"This used {count} residualised predictor permutations (ter Braak & te Beest 2022)"
    else:
        text = f"This used {count} permutations"
    if test.exact:
        text += ", which were all that the design allows"
    elif test.seed is not None:
        text += f" (seed {test.seed})"
    return text


def _describe_design(units: str, design: dict[str, Any]) -> list[str]:
    """Describe the design for "Sites" or "Species", in sentences without their full stops."""
    sentences = []
    if "subjects" in design:
        sentences.append(
            f"With repeated measures of each '{design['subjects']}', terms between subjects were "
            "tested by exchanging whole subjects, and terms within them by flipping their signs"
        )
    if "blocks" in design:
        sentences.append(f"{units} stayed within their '{design['blocks']}'")
    if design.get("between", "none") != "none":
        sentences.append(f"Each '{design['plots']}' moved as a whole, {_MOVES[design['between']]}")
    within = design.get("within", "free")
    if within == "none":
        return sentences
    if "plots" in design:
        sentences.append(f"{units} moved {_MOVES[within]} within each '{design['plots']}'")
    elif within != "free":  # free permutation goes without saying
        sentences.append(f"{units} moved {_MOVES[within]}")
    return sentences


def script(results: Results) -> str:
    """Return the command of the run, or else the Python that repeats it, if that is known."""
    if results.record.command:
        return results.record.command
    fit_call, *other_calls = (Provenance.of(part).call for part in results.parts)
    if not fit_call:
        return ""
    # These are in the order of `results.parts`.
    names = list(results.tests)
    if results.partition is not None:
        names.append("partition")
    if results.validation is not None:
        names.append("validation")
    if results.bootstrap is not None:
        names.append("replicates")
    lines = ["import ordination_xp as ox", "", f"fit = {fit_call}"]
    for name, call in zip(names, other_calls, strict=True):
        if call:
            lines.append(f"{name} = {call.replace(fit_call, 'fit')}")
    return with_names("\n".join(lines))
