"""The sentences that say what was tested, and how."""

from typing import Any

import numpy as np

from ordination_xp.errors import counted
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.reports.words import (
    is_of_dispersion,
    last_call,
    listed,
    name_of_draws,
    of_factor,
)

_HOLM = "adjusting by Holm's method (Holm 1979)"
_MAX_T = "adjusting by max-T (Westfall & Young 1993)"
#: What was tested, for each `by` of a test.
_TESTED = {
    None: "the whole model",
    "term": "each term after those before it",
    "type2": "each term given all other terms except its own interactions (type II)",
    "margin": "each term after all others",
    "alone": "each variable by itself, adjusting for the false-discovery rate "
    "(Benjamini & Hochberg 1995)",
    "axis": "each axis after those before it",
    "pairs": f"each pair of levels on its own sites, {_HOLM}",
    "species": f"each species, {_MAX_T}",
    "fourth_corner": f"each fourth-corner correlation, {_MAX_T}",
}
#: How units are permuted, for each `within` or `between` of a design.
_MOVES = {"free": "freely", "series": "by cyclic shifts", "grid": "by toroidal shifts"}
#: A sentence names at most this many terms of a model.
MOST_TERMS = 30


def what_was_tested(test: PermutationTest) -> str:
    """Return the phrase that follows "We tested"."""
    if isinstance(test, EnvFit):
        names = listed(test.places["term"].unique(), MOST_TERMS)
        scores = "the species' scores on " if test.level == "species" else ""
        axes = "axes" if len(test.axes) > 1 else "axis"
        return f"the fit of {names} to {scores}{axes} {listed(test.axes)}, {_HOLM}"
    phrase = _TESTED[test.by].replace("of levels", f"of levels{of_factor(test)}")
    if is_of_dispersion(test):
        dispersions = "the groups' dispersions (Anderson 2006)"
        return f"{dispersions} in {phrase}" if test.by else dispersions
    if "tested" in test.extra:  # axes were tested in turn, until one was not significant
        return phrase + ", up to the first that failed"
    if test.by == "axis" and len(test.rows) == 1:
        return "the first axis"
    sizes = set(test.extra.get("n", ())) - {0}
    if len(sizes) > 1:
        where = f"by itself, on the {min(sizes):,} to {max(sizes):,} sites where it is known"
        return phrase.replace("by itself", where)
    return phrase


def describe_draws(test: PermutationTest) -> str:
    """Give the kind and the number of a test's draws, and their seed."""
    if test.sites is not None and test.species is not None:
        levels = test.sites, test.species
        text = " and ".join(f"{_counted_draws(one)} of the {one.level}" for one in levels)
    else:
        text = _counted_draws(test)
        if test.level == "species":
            text += " of the species"
    if test.exact:
        return f"{text}, which were all that the design allows"
    if test.seed is None:
        return f"{text}, which were supplied"
    return f"{text} (seed {test.seed})"


def _counted_draws(test: PermutationTest) -> str:
    text = counted(test.permutations, name_of_draws(test))
    # Each pair of levels has draws of its own, and a small pair may have fewer.
    return f"up to {text}" if test.by == "pairs" else text


def describe_procedure(test: PermutationTest, result: Any) -> list[str]:
    """Say how a test drew its null. `result` is the test, or the result that holds it."""
    _, arguments = last_call(result)
    method = ""
    if test.about and not isinstance(test, EnvFit):  # envfit permutes alike for every method
        method = test.about[0]
    sentences = []
    if "U" in test.extra:
        sentences.append(
            "The statistic, U, sums over all pairs of different sites the product of their "
            "similarities in the response and in the predictors (Székely & Rizzo 2014)"
        )
    elif method == "dbrda":
        sentences.append("The method of testing was PERMANOVA (Anderson 2001)")
    elif method in ("cca", "dc_ca") and test.scheme != "spectral" and "permuted" not in test.extra:
        sentences.append(
            "The predictors' residuals were permuted, and each site kept its weight "
            "(ter Braak & te Beest 2022)"
        )
    elif method == "coca" and test.scheme != "weighted":
        both = ", and also with each site keeping its weight; the larger p-value counts"
        sentences.append(
            "The predictor's rows were permuted as in the published test (ter Braak & Schaffers "
            f"2004){both if test.scheme == 'weighted and paper' else ''}"
        )
    if test.scheme == "combined" and test.extra["n_weighted"].any():
        kind = "permutations" if "subjects" not in (arguments.get("design") or {}) else "sign flips"
        draws = counted(test.extra["n_weighted"].max(), kind)
        sentences.append(
            "An axis after the first was also tested by the inertia that it fits (ter Braak & "
            f"Schaffers 2004), with {draws}, if the earlier ones had passed; the larger "
            "p-value counts"
        )
    # Such a term has a second row, marked "(between subjects)" or "(within subjects)".
    if any(str(row).endswith(" subjects)") for row in test.rows):
        sentences.append(
            "A term that differs mostly between subjects, but changes within them too, was tested "
            "both by its subject means and by those changes"
        )
    if test.sites is not None:
        sentences.append("Of the two p-values we took the larger (ter Braak et al. 2012)")
    if arguments.get("stop_after"):
        sentences.append(
            f"A test ended once {counted(arguments['stop_after'], 'draws')} had reached its "
            "statistic"
        )
    return [f"{sentence}." for sentence in sentences] + describe_designs(result, test)


def describe_designs(result: Any, test: PermutationTest | None = None) -> list[str]:
    """Describe the designs of the sites and of the species, as a result's call recorded them."""
    _, arguments = last_call(result)
    rows = "Species" if isinstance(test, EnvFit) and test.level == "species" else "Sites"
    only_flips = test is not None and test.flips_signs
    n_subjects = None if test is None else test.n_subjects
    sentences = _describe_design(rows, arguments.get("design") or {}, only_flips, n_subjects)
    sentences += _describe_design("Species", arguments.get("species_design") or {}, only_flips)
    if test is not None and test.scheme == "spectral" and not sentences:  # the call is unknown
        sentences.append(
            "Autocorrelation was kept by Moran spectral randomisation (Wagner & Dray 2015)"
        )
    return [f"{sentence}." for sentence in sentences]


def _describe_design(
    rows: str, design: dict[str, Any], only_flips: bool, n_subjects: int | None = None
) -> list[str]:
    """Describe the design for "Sites" or "Species", in sentences without their full stops."""

    def named(option: str, noun: str) -> str:
        """Return the column that an option was, or a plain noun if it had no name."""
        names = np.atleast_1d(design[option]).tolist()
        if names == [option] or not all(isinstance(name, str) for name in names):
            return noun
        quoted = listed(f"'{name}'" for name in names)
        return f"combination of {quoted}" if names[1:] else quoted

    if "space" in design or "tree" in design:
        where = "in space" if "space" in design else "along the tree"
        sentence = (
            f"The autocorrelation of the {rows.lower()} {where} was kept by Moran spectral "
            "randomisation (Wagner & Dray 2015), which flips the signs of the predictors' "
            "coordinates on the eigenvectors of their distances"
        )
        return [
            sentence + ("; a linear trend in space was removed first" if "space" in design else "")
        ]

    sentences = []
    if "subjects" in design:
        column = named("subjects", "")
        opening = "With repeated measures"
        if n_subjects:
            opening += f" of {counted(n_subjects, 'subjects')}"
        if column:
            opening += f" (the column {column})"
        if only_flips:
            sentences.append(f"{opening}, the signs of whole subjects were flipped")
        else:
            sentences.append(
                f"{opening}, what differs between subjects was tested by exchanging whole "
                "subjects, and what changes within them by flipping the signs of their changes"
            )
    if "blocks" in design:
        block = named("blocks", "block")
        if only_flips:
            sentences.append(f"The mean of each {block} was removed first")
        else:
            sentences.append(f"{rows} stayed within each {block}")
    if only_flips:
        if "plots" in design:
            sentences.append(
                f"The design had {rows.lower()} nested in each {named('plots', 'plot')}"
            )
        return sentences
    if design.get("between", "none") != "none":
        sentences.append(
            f"Each {named('plots', 'plot')} moved as a whole, {_MOVES[design['between']]}"
        )
    within = design.get("within", "free")
    if "plots" in design and within != "none":
        sentences.append(f"{rows} moved {_MOVES[within]} within each {named('plots', 'plot')}")
    elif within in ("series", "grid"):  # free permutation goes without saying
        sentences.append(f"{rows} moved {_MOVES[within]}")
    return sentences
