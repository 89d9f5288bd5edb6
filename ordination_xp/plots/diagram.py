"""Biplots, triplots, quadriplots and the correlation circle."""

from typing import Any, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from ordination_xp.core.arrays import power
from ordination_xp.errors import InputError, check_choice, check_count
from ordination_xp.fits.base import Fit
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.display import Drawing
from ordination_xp.keywords import public, with_defaults
from ordination_xp.plots.drawing import Canvas
from ordination_xp.plots.layers import Layer, View
from ordination_xp.plots.style import GREY, axes_for, literal_text
from ordination_xp.tables.matching import column_for

_FEW_SITES = 30


@public
@literal_text
def ordination(fit: Fit, **options: Unpack[Drawing]) -> Any:
    """Draw the biplot, triplot or quadriplot of a fit; `fit.plot()` calls this.

    Parameters
    ----------
    fit
    ax : Axes, optional
        CO-CA and co-inertia have two panels, and take and return a pair of axes.
    scaling, alpha : optional
        As in `fit.scores`.
    axes : (int, int), optional
        Counted from 1. A fit with one constrained axis shows it against the first residual axis.
    groups : optional
        What to colour the sites by: a column of the fit's `env`, a series or a sequence.
    site_scores : {"wa", "lc"}, optional
        Weighted averages, or linear combinations, which dc-CA shows by default.
    label_species : int
        How many of the best-fitted species to label.
    label_sites : bool, optional
        By default, if there are at most 30.
    panel : {1, 2}, optional
        Draw only one of two panels; with a single `ax` it is the first by default.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> ox.cca(dune.community, dune.env, "moisture + manure").plot(groups="use").get_xlabel()
    'Axis 1 (19.5% of inertia)'
    """
    chosen = with_defaults(Drawing, options)
    check_choice("site_scores", chosen.site_scores, (None, "wa", "lc"))
    panels = View(fit, chosen.axes, chosen.scaling, chosen.alpha).panels(chosen.site_scores)
    ax, panel, label_sites = chosen.ax, chosen.panel, chosen.label_sites
    if panel is not None or isinstance(ax, Axes):
        if check_count("panel", panel or 1) > len(panels):
            raise InputError(f"There is no panel {panel}: this fit has {len(panels)}.")
        panels = [panels[(panel or 1) - 1]]
    if ax is None and len(panels) == 2:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, 2, figsize=(12, 6.2), layout="constrained")[1]
    given = [ax] if ax is None or isinstance(ax, Axes) else list(ax)
    if len(given) != len(panels):
        raise InputError(f"This fit has {len(panels)} panels, but {len(given)} axes were given.")

    members = site_groups(fit, chosen.groups)
    is_labelled = len(fit.sites) <= _FEW_SITES if label_sites is None else label_sites
    most = {
        "sites": len(fit.sites) * is_labelled,
        "species": check_count("label_species", chosen.label_species, 0),
    }
    canvases = [Canvas(axes_for(one, (7.5, 7))) for one in given]
    for canvas, content in zip(canvases, panels, strict=True):
        canvas.draw(content, members, most)
        canvas.add_legend()
    for canvas in canvases:
        canvas.place_labels()
    return ax if len(canvases) > 1 else canvases[0].ax


def site_groups(fit: Fit, groups: Any) -> np.ndarray | None:
    """Return the group of each of a fit's sites, if there are few enough to tell apart."""
    members = (
        None if groups is None else column_for(groups, fit.sites, fit.env_model.frame, "groups")
    )
    if members is not None and len(set(members)) > 20:
        raise InputError(f"groups has {len(set(members))} levels; at most 20 can be told apart.")
    return members


@public
@literal_text
def correlation_circle(
    fit: DiagramFit, *, ax: Axes | None = None, axes: tuple[int, int] | None = None, most: int = 25
) -> Axes:
    """Draw the correlations with two axes: of the predictors, or without any, of the columns.

    Examples
    --------
    >>> ox.plots.correlation_circle(ox.pca(ox.datasets.aravo().traits)).get_aspect()
    1.0
    """
    if not isinstance(fit, DiagramFit):
        raise InputError(f"A {fit.method} fit has no correlation circle; use fit.plot().")
    view, canvas = View(fit, axes, "sites", None), Canvas(axes_for(ax, (5.5, 5.8)))
    view.residual, host = None, view.fit
    if isinstance(host, ConstrainedFit) and host.sides:
        for side in host.sides:
            name, alpha = ("environment", 0) if side == "env" else ("traits", 1)
            canvas.arrows(Layer(side, name, view.positions(side, alpha=alpha)), most, None)
    elif isinstance(host, DiagramFit):
        scores = view.positions("species", alpha=0)
        cosines = power(host.cos2("species").iloc[:, view.axes].to_numpy(), 0.5)
        canvas.arrows(Layer("traits", "columns", np.sign(scores) * cosines), most, None)
    canvas.frame(view.axis_labels())
    canvas.ax.add_patch(Circle((0, 0), 1, fill=False, color=GREY, lw=0.8))
    canvas.ax.set(xlim=(-1.25, 1.25), ylim=(-1.15, 1.15))
    if len(canvas.legend) > 1:
        canvas.add_legend()
    canvas.place_labels()
    return canvas.ax
