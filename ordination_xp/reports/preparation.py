"""The sentences that say how a table was prepared, from the steps that were recorded on it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ordination_xp.errors import counted
from ordination_xp.reports.words import listed, lower_first
from ordination_xp.tables.frames import ALL_RANKS

#: How a paper names the distances and the transformations.
_NAMES = {
    "bray": "Bray–Curtis",
    "horn": "Morisita–Horn",
    "chi_square": "chi-square",
    "unifrac": "unweighted UniFrac",
    "weighted_unifrac": "weighted UniFrac",
    "normalized_unifrac": "normalised weighted UniFrac",
    "total": "shares of each site's total",
    "sqrt": "square roots",
    "log1p": "log(y + 1)",
    "presence": "presence and absence",
    "clr": "centred log-ratios",
    "rclr": "centred log-ratios of the counts above zero",
    "downweight": "give rare species less weight",
}
_SOURCES = {
    "unifrac": " (Lozupone & Knight 2005)",
    "weighted_unifrac": " (Lozupone et al. 2007)",
    "normalized_unifrac": " (Lozupone et al. 2007)",
    "jaccard": " on presence and absence",
}
#: The phrase for each limit of a filter, given that limit.
_LIMITS: dict[str, Callable[[Any], str]] = {
    "min_sites": lambda limit: f"occurring in at least {counted(limit, 'sites')}",
    "min_prevalence": lambda limit: f"occurring in at least {100 * limit:g}% of the sites",
    "min_total": lambda limit: f"with a total of at least {limit:,.10g}",
    "min_share": lambda limit: f"with a mean share of at least {100 * limit:g}%",
    "min_species": lambda limit: f"with at least {limit:,.10g} species",
    "include": lambda names: f"belonging to {' or '.join(np.atleast_1d(names))}",
    "exclude": lambda names: f"not belonging to {' or '.join(np.atleast_1d(names))}",
}

Steps = list[tuple[str, dict[str, Any]]]


def describe_preparation(steps: Steps) -> list[str]:
    """Describe the steps that a table went through, and those of any predictor community."""
    sentences = []
    for function, arguments in steps:
        if function in _DESCRIPTIONS:
            sentences += _DESCRIPTIONS[function](arguments)
    if not any(function == "predictor" for function, _ in steps):
        return sentences
    of_predictor = describe_preparation(dict(steps)["predictor"]["steps"])
    if sentences == of_predictor:
        return _introduced("In both communities", sentences)
    return _introduced("In the response", sentences) + _introduced("In the predictor", of_predictor)


def _introduced(opening: str, sentences: list[str]) -> list[str]:
    """Join some sentences into one that says which table they are about."""
    if not sentences:
        return []
    clauses = [lower_first(sentence).removesuffix(".") for sentence in sentences]
    return [f"{opening}, {'; '.join(clauses)}."]


def _sizes(arguments: dict[str, Any], axis: int) -> tuple[int, int] | None:
    """Return how many sites (axis 0) or species (1) a step was given and gave, if that is known."""
    outcome = arguments.get("outcome", {})
    if not outcome.get("before"):
        return None
    return outcome["before"][axis], outcome["after"][axis]


def _describe_filter(noun: str, arguments: dict[str, Any]) -> list[str]:
    """Give the limits by which "sites" or "species" were kept, and how many passed."""
    limits = [phrase(arguments[name]) for name, phrase in _LIMITS.items() if arguments.get(name)]
    sizes = _sizes(arguments, 0 if noun == "sites" else 1)
    if not limits and (sizes is None or sizes[0] == sizes[1]):
        return []
    sentence = f"We kept the {noun} {listed(limits) or 'that were not empty'}"
    if sizes is not None:
        sentence += f": {sizes[1]:,} of {sizes[0]:,}"
    outcome = arguments.get("outcome", {})
    if outcome.get("reads"):
        sentence += (
            f", which dropped {counted(outcome['taxa'], 'species')} with a total abundance of "
            f"{outcome['reads']:,.10g} ({100 * outcome['share']:.2g}% of all)"
        )
    return [sentence + "."]


def _describe_rarefaction(arguments: dict[str, Any], depth: Any) -> list[str]:
    """Give the depth and the seed of a rarefaction, and count the sites that it left out."""
    target = f"{depth:,}" if depth and depth is not True else "the smallest total"
    sentence = f"Counts were rarefied to {target} in each site (seed {arguments['seed']})"
    sizes = _sizes(arguments, 0)
    if sizes is not None and sizes[1] < sizes[0]:
        sentence += (
            f", which left out {sizes[0] - sizes[1]:,} of the {sizes[0]:,} sites as too shallow"
        )
    return [sentence + "."]


def _describe_aggregation(arguments: dict[str, Any]) -> list[str]:
    """Name the taxonomic rank by which taxa were summed."""
    rank = str(arguments["by"]).lower()
    if rank not in ALL_RANKS:
        rank = "group"
    sizes = _sizes(arguments, 1)
    result = "" if sizes is None else f", which made {sizes[1]:,} of {sizes[0]:,}"
    return [f"Taxa were summed by {rank}{result}."]


def _describe_transformation(arguments: dict[str, Any]) -> list[str]:
    """Name the transformation of the abundances."""
    method = arguments["method"]
    if method in ("hellinger", "wisconsin", "chi_square"):
        return [f"Abundances were given the {_NAMES.get(method, method.title())} transformation."]
    return [f"Abundances were transformed to {_NAMES[method]}{_after_pseudocount(arguments)}."]


def _describe_distances(arguments: dict[str, Any]) -> list[str]:
    """Name the distance, with any rarefaction that was part of computing it."""
    metric = arguments.get("metric", "bray")
    name = f"{_NAMES.get(metric, metric.title())} distances{_SOURCES.get(metric, '')}"
    comparison = f"Sites were compared by {name}{_after_pseudocount(arguments)}."
    if not arguments.get("rarefy"):
        return [comparison]
    sentences = [*_describe_rarefaction(arguments, arguments["rarefy"]), comparison]
    if arguments.get("repeats", 1) > 1:
        repeats = arguments["repeats"]
        sentences.append(f"We took the root mean square of those over {repeats:,} rarefactions.")
    return sentences


def _after_pseudocount(arguments: dict[str, Any]) -> str:
    """Return ", after adding ..." if a step added a pseudocount, or else ""."""
    if not arguments.get("pseudocount"):
        return ""
    return f", after adding {arguments['pseudocount']:g} to each count"


_DESCRIPTIONS: dict[str, Callable[[dict[str, Any]], list[str]]] = {
    "filter_species": lambda arguments: _describe_filter("species", arguments),
    "filter_sites": lambda arguments: _describe_filter("sites", arguments),
    "rarefy": lambda arguments: _describe_rarefaction(arguments, arguments.get("depth")),
    "aggregate": _describe_aggregation,
    "transform": _describe_transformation,
    "distances": _describe_distances,
}
