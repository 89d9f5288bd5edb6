"""Which figures a report has, in which order, and what their captions say."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordination_xp.errors import counted, muted
from ordination_xp.fits.base import Fit, belongs_to_fit
from ordination_xp.fits.coca import CocaFit, PredictiveCocaFit
from ordination_xp.fits.display import plots
from ordination_xp.fits.distance import DbrdaFit
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.fits.nmds import NmdsFit
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.methods.pcoa import pcoa
from ordination_xp.reports.results import Results
from ordination_xp.reports.words import lower_first, name_of_draws, row_names

#: The captions that are the same for every fit.
_CAPTIONS = {
    "dispersion": "Each site's distance to its group's centre. Boxes have the quartiles.",
    "shepard": "The Shepard diagram. The stress is the scatter around the line.",
    "fourth_corner": "The fourth-corner correlation of each variable with each trait.",
    "community_weighted_means": (
        "Each site's mean of the first axis's traits, against its variables on that axis. Points "
        "are sized by their weights, and the line is their weighted regression."
    ),
    "species_niche_centroids": (
        "Each species' mean of the first axis's variables, against its traits on that axis. Points "
        "are sized by their weights, and the line is their weighted regression."
    ),
}
#: What each scaling is for.
_SCALINGS = {
    "sites": "The scaling shows the distances between the sites",
    "species": "The scaling shows the relations between the species",
    "symmetric": "The scaling is symmetric in sites and species",
    "benzecri": "The scaling is Benzécri's",
}
#: The options of a dbRDA's figure that mean the same in the PCoA that comes before it.
_OF_SITES = (
    *("groups", "gradient", "markers", "ellipses", "hulls", "spiders", "paths", "order"),
    *("label_sites", "opacity", "style"),
)
#: By default, the sites of that PCoA are coloured by a factor with at most this many levels.
_MOST_GROUPS = 8


class Figure(NamedTuple):
    """A figure's name, which is that of its files, its caption, and the function that draws it.

    `points` are those of an ordination diagram, which show their names when they are pointed at.
    """

    name: str
    caption: str
    draw: Callable[[], Any]
    points: pd.DataFrame | None = None


def figures_of(results: Results) -> list[Figure]:
    """Return the figures of a report. The main ones, which are ordination diagrams, come first."""
    fit = results.fit
    figures = []
    options: Any = results.view
    if results.is_permanova:
        assert isinstance(fit, DbrdaFit)
        options = _with_default_groups(fit, options)
        figures.append(_principal_coordinates(fit, options))
    for name in fit.figures:
        if name == "ordination":
            points = plots().points(fit, **options)
            caption = _describe_diagram(fit, options, points)
            figures.append(Figure(name, caption, functools.partial(fit.plot, **options), points))
        else:
            figures.append(_figure_of_fit(name, results))
    return figures + _figures_of_results(results)


def _with_default_groups(fit: DbrdaFit, options: Any) -> Any:
    """Colour the sites by the model's first factor, unless the user has chosen their colours."""
    frame = fit.env_model.frame
    if frame is None or any(options.get(name) is not None for name in ("groups", "gradient")):
        return options
    for block, _ in fit.env_model.blocks_with_starts():
        if block.is_factor and block.term.name in frame and len(block.names) <= _MOST_GROUPS:
            return {**options, "groups": block.term.name}
    return options


def _principal_coordinates(fit: DbrdaFit, options: Any) -> Figure:
    """Return the PCoA of a dbRDA's distances, in which no model has moved the sites."""
    host = fit.on_host()
    with muted():  # the dbRDA's own heading gives the negative eigenvalues
        whole = pcoa(np.sqrt(host.gram.squares), n_axes=2 if len(fit.sites) > 1000 else None)
    plain = whole.replace(sites=fit.sites, env_model=fit.env_model, labelled=True)
    chosen: Any = {name: options[name] for name in _OF_SITES if name in options}
    caption = (
        "Principal coordinate analysis of the distances. It does not use the model, so any "
        "separation of groups that it shows is in the data. It shows only two of its axes."
    )
    return Figure(
        "pcoa", caption, functools.partial(plain.plot, **chosen), plots().points(plain, **chosen)
    )


def _describe_diagram(fit: Fit, options: Any, points: pd.DataFrame) -> str:
    """Say what an ordination diagram shows, and how to read it."""
    sentences = [f"The {lower_first(fit.title)}"]
    has_species = (points["layer"] == "species").any()
    is_split = isinstance(fit, DoubleConstrainedFit) and points["panel"].nunique() > 1
    if isinstance(fit, DbrdaFit):
        sentences.append(
            "Its axes are chosen to fit the model, and separate even random groups, so this "
            "diagram is no evidence of an effect"
        )
    if is_split:
        sentences.append(
            "In the first panel, a trait and a variable that point the same way go together"
        )
    if isinstance(fit, PredictiveCocaFit):
        sentences.append("Both panels have the predictor's site scores, and the species' loadings")
    elif isinstance(fit, CocaFit):
        sentences.append("Each panel has its own community's scores")

    scaling = options["envfit"].scaling if options.get("envfit") else options.get("scaling")
    if options.get("alpha") is not None:
        sentences.append(f"The scaling has α = {options['alpha']:g}")
    elif is_split and scaling is None:
        sentences.append(
            "That panel is scaled symmetrically, and the other two to show the distances between "
            "the sites"
        )
    elif isinstance(fit, CocaFit) and scaling in (None, "sites"):
        sentences.append("Species that lie the same way from the origin occur together")
    elif not isinstance(fit, NmdsFit) and fit.method not in ("dca", "wa"):
        sentences.append(_SCALINGS[scaling or "sites"])
    if getattr(fit, "sides", ()) and (points["layer"] == "sites").any():
        is_linear = options.get("site_scores", "lc" if "traits" in fit.kinds else "wa") == "lc"
        if is_linear and "species_lc" in fit.kinds and has_species:
            sentences.append(
                "Sites are placed by their variables and species by their traits (LC scores), so "
                "a species can lie far from the sites where it is found"
            )
        elif is_linear:
            sentences.append("Sites are placed by their variables (LC scores)")
        else:
            sentences.append("Sites are placed by their communities (WA scores)")
    if getattr(fit, "sides", ()) and fit.n_axes == 1:
        sentences.append(
            "The model has only one axis, so the vertical one is the first residual axis"
        )
    if has_species and options.get("species") is None:
        sentences += _describe_choice_of_species(fit, points)
    if has_species and isinstance(fit, DbrdaFit):
        sentences.append("The species' arrows are their correlations with the axes")
    if (points["stretch"] != 1).any():
        sentences.append("Arrows are multiplied by the factor in the legend")
    return ". ".join(sentences) + "."


def _describe_choice_of_species(fit: Fit, points: pd.DataFrame) -> list[str]:
    """Say that not every species is drawn, or labelled, if that is so."""
    species = points[points["layer"] == "species"]
    kinds = [kind for kind in fit.kinds if kind.endswith("species")]
    sentences = []
    if len(species) < sum(len(fit.scores(kind)) for kind in kinds):
        sentences.append("Only the species that say most about these axes are drawn")
    if (species["label"] == "").any():
        sentences.append("Not every species has a label; those that were chosen for one are darker")
    return sentences


def _figure_of_fit(name: str, results: Results) -> Figure:
    """Return one of the fit's own figures, other than its ordination diagram."""
    fit = results.fit
    draw = functools.partial(getattr(plots(), name), fit)
    caption = _CAPTIONS.get(name, "")
    if name == "scree":
        caption = _describe_scree(fit)
    elif name == "correlation_circle":
        subject = "predictors" if getattr(fit, "sides", ()) else "columns"
        axes = "first two axes" if fit.n_axes > 1 else "one axis"
        caption = f"The correlations of the {subject} with the {axes}."
    elif name == "fourth_corner":
        for test in results.tests.values():
            if test.by == name and belongs_to_fit(test, fit) and not test.out_of:
                # The stars follow the same adjustment as the text does.
                draw = functools.partial(draw, test, adjustment="fwer")
                caption += " A star marks an adjusted p-value of at most 0.05, by max-T."
                break
    return Figure(name, caption, draw)


def _describe_scree(fit: Fit) -> str:
    """Say what the bars of a scree plot are."""
    from ordination_xp.plots.charts import MOST_BARS, has_eigenvalues_as_bars

    axes = counted(fit.n_axes, "constrained axes" if getattr(fit, "sides", ()) else "axes")
    which = f"the {axes}" if fit.n_axes <= MOST_BARS else f"the first {MOST_BARS} of the {axes}"
    if has_eigenvalues_as_bars(fit) and fit.n_axes == 1:
        return "The eigenvalue of the only axis, with its share of the total inertia."
    if has_eigenvalues_as_bars(fit):
        return f"The eigenvalues of {which}, with their shares of the total inertia."
    return f"The response's inertia that is fitted by each of {which}, and its share of the total."


def _figures_of_results(results: Results) -> list[Figure]:
    """Return the figures of the tests, of the partition and of the cross-validations."""
    figures = []
    # An envfit is drawn in the ordination, and only the first other test shows its null.
    tests = [test for test in results.tests.values() if not isinstance(test, EnvFit)]
    for test in [test for test in tests if test.by == "alone"][:1]:
        caption = "The share of the inertia that each variable explains by itself."
        figures.append(Figure("effect_sizes", caption, test.plot))
    for test in tests:
        if test.null is not None and test.by != "alone" and not np.isnan(test.p_value[0]):
            row = "the whole model" if test.by is None else row_names(test)[0]
            caption = (
                f"The test statistic for {row}, as observed and under the {name_of_draws(test)}."
            )
            if test.sites is not None:
                caption = f"The test statistic for {row}, as observed and in each of its two tests."
            figures.append(Figure("null_distribution", caption, test.plot))
            break
    if results.partition is not None:
        caption = "What each set explains alone, and what sets share. Areas are not to scale."
        figures.append(Figure("partition", caption, results.partition.plot))
    if results.validations:
        caption = "The fit to what was left out. A ring marks the best number of axes."
        draw = functools.partial(plots().cross_validation, results.validations)
        figures.append(Figure("cross_validation", caption, draw))
    return figures
