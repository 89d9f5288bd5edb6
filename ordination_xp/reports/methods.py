"""A methods paragraph for a paper, with its references, and the call that repeats the run."""

from importlib import resources
from typing import Any

from ordination_xp.fits.base import Fit, is_about
from ordination_xp.fits.distance import DispersionFit
from ordination_xp.fits.ridge import RidgeFit
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.provenance import Provenance, with_names
from ordination_xp.reports.finding import factor_of, listed, name_of, separate, terms, units_of
from ordination_xp.reports.results import Results
from ordination_xp.tables.frames import ALL_RANKS
from ordination_xp.version import VERSION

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
_LIMITS = {
    "min_sites": "occurring in at least {:,} sites",
    "min_prevalence": "occurring in at least {1:g}% of the sites",
    "min_total": "with a total of at least {:,.10g}",
    "min_share": "with a mean share of at least {1:g}%",
    "min_species": "with at least {:,.10g} species",
}
_HOLM = "adjusting by Holm's method (Holm 1979)"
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
_MOVES = {"free": "freely", "series": "by cyclic shifts", "grid": "by toroidal shifts"}


def paragraph(results: Results) -> tuple[str, list[str]]:
    """Return the paragraph, and the references that it cites."""
    steps = Provenance.of(results.fit).steps
    sentences = [*(_prepared(name, given) for name, given in steps[:-1]), _fitted(results.fit)]
    given = steps[-1][1] if steps else {}
    if given.get("equal_site_weights"):
        sentences.append("Each site was divided by its total, so that all have the same weight.")
    if isinstance(fit := results.fit, RidgeFit):
        sentences.append(f"After standardising, the ridge penalty was {fit._penalties()}.")
    if given.get("detrend"):
        sentences.append(f"Later axes were detrended by polynomials of degree {given['detrend']}.")
    if steps and steps[-1][0] in ("pca", "rda"):
        is_scaled = steps[-1][0] == "pca" if given.get("scale") is None else given["scale"]
        sentences.append(
            f"Columns were {'standardised' if is_scaled else 'centred, and not scaled'}."
        )

    def where(result: Any) -> str:
        return "" if is_about(result, results.fit) else f", in {separate(result)}"

    manners: dict[str, list[str]] = {}
    for test in results.tests.values():
        manners.setdefault(_manner(test, test), []).append(_tested(test) + where(test))
    sentences += [f"We tested {'; '.join(tested)}. {how}" for how, tested in manners.items()]
    if (partition := results.partition) is not None:
        sentences.append(
            f"Variation was partitioned among {listed(partition.sets)}{where(partition)} "
            "(Borcard et al. 1992), by adjusted R² (Peres-Neto et al. 2006)."
        )
        if partition.tests is not None:
            sentences += [
                "We tested each set after the others.",
                _manner(partition.tests, partition),
            ]
    if (validation := results.validation) is not None:
        count, rows = len(set(validation.folds)), validation.leave.replace("both", "sites")
        one = "species" if rows == "species" else "site"
        folds = (
            f"each {one}" if count == len(validation.folds) else f"each of {count} sets of {rows}"
        )
        folds += ", with each set of species," * (validation.leave == "both")
        sentences.append(f"We cross-validated by leaving out {folds} in turn{where(validation)}.")
    if (drawn := results.bootstrap) is not None:
        sentences.append(
            f"Intervals and regions come from {len(drawn.parts['values']):,} bootstrap replicates "
            f"of {drawn.units} (seed {drawn.seed}), aligned by Procrustes "
            "rotation. Those of eigenvalues were corrected for bias."
        )
    text = " ".join(filter(None, [*sentences, f"Computations used ordination-xp {VERSION}."]))
    lines = (resources.files(__package__) / "references.txt").read_text("utf-8").splitlines()
    cited = [entry for key, _, entry in (line.partition(": ") for line in lines) if key in text]
    return text, cited


def _prepared(function: str, given: dict[str, Any]) -> str:
    added = (
        f", after adding {given['pseudocount']} to each count" if given.get("pseudocount") else ""
    )
    if function in ("filter_species", "filter_sites"):
        limits = [
            text.format(given[name], 100 * given[name])
            for name, text in _LIMITS.items()
            if given.get(name)
        ]
        return f"We kept the {function.removeprefix('filter_')} {listed(limits)}." * bool(limits)
    if function == "predictor":
        steps = " ".join(filter(None, (_prepared(*step) for step in given["steps"])))
        return f"The predictor was prepared apart. ({steps})" * bool(steps)
    if function == "rarefy":
        depth = f"{given['depth']:,}" if given.get("depth") else "the smallest total"
        return f"Counts were rarefied to {depth} in each site (seed {given['seed']})."
    if function == "aggregate":
        rank = str(given["by"]).lower()
        return f"Taxa were summed by {rank if rank in ALL_RANKS else 'group'}."
    if function == "transform":
        if (method := given["method"]) in ("hellinger", "wisconsin", "chi_square"):
            return f"Abundances were given the {_NAMES.get(method, method.title())} transformation."
        return f"Abundances were transformed to {_NAMES[method]}{added}."
    if function == "distances":
        metric = given.get("metric", "bray")
        compared = f"Sites were compared by {_NAMES.get(metric, metric.title())} distances{added}."
        if not given.get("rarefy"):
            return compared
        drawn = None if given["rarefy"] is True else given["rarefy"]
        sentences = [_prepared("rarefy", {"depth": drawn, "seed": given["seed"]}), compared]
        if given.get("repeats", 1) > 1:
            sentences.append(f"We took their root mean square over {given['repeats']:,} draws.")
        return " ".join(sentences)
    return ""


def _fitted(fit: Fit) -> str:
    source = fit.method_info.source
    if isinstance(fit, DispersionFit):
        centre = "spatial median" if fit.center == "median" else "centroid"
        adjusted = ", adjusted for the group's size" * fit.is_adjusted
        return f"Dispersion was each site's distance to its group's {centre}{adjusted} ({source})."
    source += "; de Jong 1993" * hasattr(fit, "explained_predictor") * hasattr(fit, "components")
    if fit.method_info.is_residual:
        removed = terms(fit.env_model, covariates=True) + terms(fit.env_model)
        return f"We ordinated the residuals of {listed(removed, 30)} at {units_of(fit)} ({source})."
    parts = [f"We ordinated the {units_of(fit)} by {name_of(fit)} ({source})"]
    is_related = fit.kinds != ("sites",) and not fit.method_info.ordinates_its_variables
    for noun, model in (
        ("variables", fit.env_model),
        ("traits", getattr(fit, "trait_model", None)),
    ):
        if model is not None and is_related and (names := terms(model)):
            parts.append(f"with the {noun[: -1 if len(names) == 1 else None]} {listed(names, 30)}")
        if model is not None and (names := terms(model, covariates=True)):
            parts.append(f"after removing the effect of {listed(names, 30)}")
    return ", ".join(parts) + "."


def _tested(test: PermutationTest) -> str:
    if isinstance(test, EnvFit):
        names = listed(test.places["term"].unique(), 30)
        return f"the fit of {names} to axes {listed(test.axes)}, {_HOLM}"
    tested = _TESTED[test.by].replace("of levels", f"of levels{factor_of(test)}")
    if "dispersion" in test.title:
        return f"the groups' dispersions (Anderson 2006){f' in {tested}' * bool(test.by)}"
    return tested + ", up to the first that failed" * ("tested" in test.extra)


def _manner(test: PermutationTest, result: Any) -> str:
    steps, method = (
        Provenance.of(result).steps,
        "" if isinstance(test, EnvFit) else (test.about or [""])[0],
    )
    given, count = steps[-1][1] if steps else {}, f"{test.permutations:,}"
    if test.flips_signs:
        how = f"A U-statistic (Székely & Rizzo 2014) was compared with {count} random flips of sign"
    elif method == "dbrda":
        how = f"This PERMANOVA (Anderson 2001) used {count} permutations"
    elif method in ("cca", "dc_ca"):
        how = f"This used {count} residualised predictor permutations (ter Braak & te Beest 2022)"
    else:
        how = f"This used {count} permutations"
    how += (
        ", which were all that the design allows"
        if test.exact
        else f" (seed {test.seed})" * (test.seed is not None)
    )
    sentences = [how]
    if test.scheme == "combined" and (draws := test.extra["n_weighted"].max()):
        sentences.append(
            "Each axis after the first was also tested by the inertia that it fits (ter Braak & "
            f"Schaffers 2004), with up to {draws:,} draws, and the larger p-value counts"
        )
    if any(str(row).endswith(" subjects)") for row in test.rows):
        sentences.append(
            "A term that differs mostly between subjects, but changes within them too, was tested "
            "both by its subject means and by those changes"
        )
    if test.sites is not None:
        sentences.append(
            "We permuted sites and species, and took the larger p-value (ter Braak et al. 2012)"
        )
    elif test.level == "species":
        sentences.append("Only species were permuted")
    for unit, design in (("Sites", given.get("design")), ("Species", given.get("species_design"))):
        sentences += _design(unit, design or {})
    if given.get("stop_after"):
        sentences.append(
            f"A test ended once {given['stop_after']} permutations had reached its statistic"
        )
    return ". ".join(sentences) + "."


def _design(unit: str, design: dict[str, Any]) -> list[str]:
    sentences = []
    if "subjects" in design:
        sentences.append(
            f"With repeated measures of each '{design['subjects']}', terms between subjects were "
            "tested by exchanging whole subjects, and terms within them by flipping their signs"
        )
    if "blocks" in design:
        sentences.append(f"{unit} stayed within their '{design['blocks']}'")
    if design.get("between", "none") != "none":
        sentences.append(f"Each '{design['plots']}' moved as a whole, {_MOVES[design['between']]}")
    if (within := design.get("within", "free")) != "none" and (
        within != "free" or "plots" in design
    ):
        inside = f" within each '{design['plots']}'" if "plots" in design else ""
        sentences.append(f"{unit} moved {_MOVES[within]}{inside}")
    return sentences


def script(results: Results) -> str:
    """Return the command of the run, or the Python that repeats it."""
    if results.record.command:
        return results.record.command
    first, *others = (Provenance.of(part).call for part in results.parts)
    if not first:
        return ""
    names = [
        *results.tests,
        *(name for name in ("partition", "validation") if getattr(results, name)),
        *["replicates"] * (results.bootstrap is not None),
    ]
    lines = [
        f"{name} = {call.replace(first, 'fit')}"
        for name, call in zip(names, others, strict=True)
        if call
    ]
    return with_names("\n".join(["import ordination_xp as ox", "", f"fit = {first}", *lines]))
