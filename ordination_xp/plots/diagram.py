"""Biplots, triplots, quadriplots and the correlation circle."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from ordination_xp.core.arrays import power
from ordination_xp.decorators import public_method
from ordination_xp.errors import InputError, a_few, check_count
from ordination_xp.fits.base import Fit
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.display import PlotOptions
from ordination_xp.keywords import with_defaults
from ordination_xp.plots.canvas import Canvas
from ordination_xp.plots.content import compose
from ordination_xp.plots.groups import draw_outlines, draw_paths, draw_sites
from ordination_xp.plots.layers import Layer, Panel, View
from ordination_xp.plots.names import names_of, shortened
from ordination_xp.plots.style import GREY, SMALL, WIDTH, axes_for, new_axes
from ordination_xp.plots.text import literal_text

_STYLED = (
    *("sites", "species", "env", "traits", "envfit", "centroids"),
    *("ellipses", "hulls", "spiders", "paths", "uncertainty", "labels"),
)


@public_method
@literal_text
def ordination(fit: Fit, **options: Unpack[PlotOptions]) -> Any:
    """Draw the biplot, triplot or quadriplot of a fit; `fit.plot()` calls this.

    `groups`, `gradient`, `markers`, `paths` and `order` are each the name of a column of the fit's
    `env`, a series or a sequence. A site without a value is drawn in grey.

    Parameters
    ----------
    fit
    ax : Axes, optional
        CO-CA and co-inertia have two panels, and take and return a pair of axes.
    show : list of str, optional
        Some of "sites", "species", "env" and "traits"; by default all that the fit has.
    groups, gradient, markers : optional
        Colour the sites by a factor, or by a number; and mark them by a second factor.
    ellipses, hulls, spiders : bool
        Outline the groups. An ellipse holds 95 % of the normal distribution fitted to a group's
        sites, or another share if you give one. It is no confidence region.
    paths, order : optional
        Join the sites of each subject, in the order of a variable or else of the table.
    envfit : EnvFit, optional
        Add the variables of `ox.envfit`, in the axes and the scaling that they were fitted to.
    uncertainty : Bootstrap, optional
        Draw a 95 % confidence region around each labelled species, arrow and level.
    n_species : int, optional
        Draw only those that contribute most to the two axes. By default all up to 100, else 12.
    label_species : int, optional
        How many to label: by default 20, or 6 with regions. In a small table, the best fitted.
    label_sites : bool, optional
        By default, if there are at most 30 and they have no groups.
    opacity : float, optional
        Of the points, from 0 to 1. This is what matplotlib calls alpha.
    scaling, alpha : optional
        As in `fit.scores`: here `alpha` is the scaling's α, and moves the points.
    style : mapping, optional
        matplotlib's own options for a layer, as in `{"sites": {"s": 40}, "env": {"color": "k"}}`.
        The keys are those of `show`, "envfit", "centroids", "ellipses", "hulls", "spiders",
        "paths", "uncertainty" and "labels".
    axes : (int, int), optional
        Counted from 1. A fit with one constrained axis shows it against the first residual axis.
    site_scores : {"wa", "lc"}, optional
        Weighted averages, or linear combinations, which dc-CA shows by default.
    panel : {1, 2}, optional
        Draw only one of two panels; with a single `ax` it is the first by default.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> ox.cca(dune.community, dune.env, "moisture + manure").plot(groups="use").get_xlabel()
    'Axis 1 (19.5% of inertia)'
    """
    chosen = with_defaults(PlotOptions, options)
    if unknown := [name for name in chosen.style or {} if name not in _STYLED]:
        raise InputError(f"style has {a_few(unknown)}; its layers are {a_few(_STYLED, 12)}.")
    if chosen.opacity is not None and not (np.isreal(chosen.opacity) and 0 <= chosen.opacity <= 1):
        raise InputError(f"opacity must be a number from 0 to 1, not {chosen.opacity!r}.")
    ax, panels = chosen.ax, compose(fit, options)
    panels = panels[:1] if isinstance(ax, Axes) else panels
    ax = new_axes((WIDTH * len(panels), WIDTH), len(panels)) if ax is None else ax
    given = [ax] if isinstance(ax, Axes) else list(ax)
    if len(given) != len(panels):
        raise InputError(f"This fit has {len(panels)} panels, but {len(given)} axes were given.")

    canvases = [Canvas(axes_for(one), chosen.style or {}, chosen.opacity) for one in given]
    try:
        height = max(_draw(*pair, chosen) for pair in zip(canvases, panels, strict=True))
    except BaseException:
        if chosen.ax is None:
            import matplotlib.pyplot as plt

            plt.close(given[0].figure)  # type: ignore[arg-type]
        raise
    if chosen.ax is None:
        given[0].figure.set_figheight(height)  # type: ignore[union-attr]
    for canvas in canvases:
        canvas.place_labels()
    return ax if len(canvases) > 1 else given[0]


def _draw(canvas: Canvas, panel: Panel, chosen: Any) -> float:
    """Draw all but the labels, and return the inches of height that the panel needs."""
    for layer in panel.layers:
        if layer.role != "sites":
            (canvas.arrows if layer.is_arrow else canvas.scatter)(layer)
            continue
        draw_sites(canvas, layer)
        if "group" in layer.positions:
            draw_outlines(canvas, layer, chosen.ellipses, chosen.hulls, chosen.spiders)
        if "path" in layer.positions:
            draw_paths(canvas, layer)
    if panel.title:
        canvas.ax.set_title(panel.title, fontsize=SMALL + 2)
    width = WIDTH - 0.6 - 0.7 * bool(canvas.ax.child_axes)
    return (
        canvas.frame(panel.axis_labels) * width
        + canvas.add_legend()
        + 0.65
        + 0.25 * bool(panel.title)
    )


@public_method
def points(fit: Fit, **options: Unpack[PlotOptions]) -> pd.DataFrame:
    """Return what `ordination` draws with the same options, a row for each point or arrow.

    The columns are `panel`, `layer`, `kind` ("point", "centroid" or "arrow"), the row's `id` in
    your tables, its `name`, its `label` (blank if it gets none), `x` and `y` as drawn, and the
    `stretch` that an arrow was multiplied by. Sites have their `group` and the like, if any.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> ox.plots.points(ox.cca(dune.community, dune.env, "A1 + manure")).value_counts("layer")
    layer
    species    30
    sites      20
    env         2
    Name: count, dtype: int64
    """
    tables = []
    for number, panel in enumerate(compose(fit, options), options.get("panel") or 1):
        for layer in panel.layers:
            kind = "arrow" if layer.is_arrow else "centroid" if layer.is_centroid else "point"
            table = layer.positions.assign(id=list(layer.positions.index), stretch=layer.stretch)
            tables.append(table.assign(panel=number, layer=layer.role, kind=kind))
            tables[-1].attrs = {}
    table = pd.concat(tables, ignore_index=True).drop(columns="rank")
    first = ["panel", "layer", "kind", "id", "name", "label", "x", "y", "stretch"]
    return table[first + [name for name in table if name not in first]]


@public_method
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
    view, most = View(fit, axes, "sites", None), check_count("most", most, 0)
    view.residual, host, canvas = None, view.fit, Canvas(axes_for(ax, (WIDTH, WIDTH)))

    def draw(role: str, name: str, table: pd.DataFrame, names: Any) -> None:
        table = table.assign(
            rank=np.hypot(table["x"], table["y"]).rank(method="first", ascending=False), label=names
        )
        table = table[table["rank"] <= (most or len(table))]
        labels = shortened(table["label"].tolist()) if most else ""
        canvas.arrows(Layer(role, name, table.assign(label=labels), is_arrow=True))

    if isinstance(host, ConstrainedFit) and host.sides:
        for side in host.sides:
            name, alpha = ("environment", 0) if side == "env" else ("traits", 1)
            table = view.positions(side, alpha=alpha)
            draw(side, name, table, table.index.map(str))
    elif isinstance(host, DiagramFit):
        scores = view.positions("species", alpha=0)
        cosines = power(host.cos2("species").iloc[:, view.axes].to_numpy(), 0.5)
        draw("traits", "columns", np.sign(scores) * cosines, names_of(host.species))
    canvas.frame(view.axis_labels())
    canvas.ax.add_patch(Circle((0, 0), 1, fill=False, color=GREY, lw=0.8))
    canvas.ax.set(xlim=(-1.25, 1.25), ylim=(-1.15, 1.15))
    if len(canvas.legend) > 1:
        canvas.add_legend()
    canvas.place_labels()
    return canvas.ax
