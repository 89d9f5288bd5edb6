"""Biplots, triplots, quadriplots and the correlation circle."""

import dataclasses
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
from ordination_xp.plots.content import choose_panels
from ordination_xp.plots.groups import draw_outlines, draw_paths, draw_sites
from ordination_xp.plots.labels import settle_layout
from ordination_xp.plots.layers import Layer, Panel, View
from ordination_xp.plots.names import names_of, shortened
from ordination_xp.plots.style import GREY, SMALL, WIDTH, axes_for, new_panels
from ordination_xp.plots.text import literal_text

#: The keys that the option `style` may have.
_STYLE_KEYS = (
    *("sites", "new_sites", "species", "env", "traits", "envfit", "centroids"),
    *("ellipses", "hulls", "spiders", "paths", "uncertainty", "labels"),
)


@public_method
def ordination(fit: Fit, **options: Unpack[PlotOptions]) -> Any:
    """Draw the biplot, triplot or quadriplot of a fit; `fit.plot()` calls this.

    `groups`, `gradient`, `markers`, `paths` and `order` are each the name of a column of the fit's
    `env`, a series or a sequence. A site without a value is drawn in grey.

    Parameters
    ----------
    fit : Fit
        The ordination to draw.
    ax : Axes or sequence of Axes, optional
        Where to draw; by default in a new figure. CO-CA and co-inertia have two panels. dc-CA has
        three: the traits against the environment, the sites, and the species. With a single `ax`,
        or with `show`, it draws them in one diagram instead.
    scaling : str, default "sites"
        The scaling of the scores, as in `fit.scores`. Unless you name one, the first panel of a
        dc-CA is "symmetric".
    alpha : float, optional
        The scaling's α, as in `fit.scores`. It moves the points; for transparency see `opacity`.
    axes : (int, int), optional
        Counted from 1. A fit with one constrained axis shows it against the first residual axis.
    show : str or list of str, optional
        Some of "sites", "species", "env" and "traits"; by default all that the fit has.
    groups, gradient, markers : str, Series or sequence, optional
        Colour the sites by a factor, or by a number; and mark them by a second factor.
    ellipses : bool or float, default False
        Draw the ellipse that holds 95 %, or the share that you give, of the normal distribution
        fitted to each group's sites. It is not a confidence region.
    hulls, spiders : bool, default False
        Draw each group's convex hull; and join each site to the mean of its group.
    paths, order : str, Series or sequence, optional
        Join the sites of each subject, in the order of a variable or else of the table.
    envfit : EnvFit, optional
        Add the variables of `ox.envfit`, in the axes and the scaling that they were fitted to.
    uncertainty : Bootstrap, optional
        Draw a 95 % confidence region around each labelled species, arrow and level.
    site_scores : {"wa", "lc"}, optional
        Weighted averages, or linear combinations, which dc-CA shows by default.
    n_species : int, optional
        Draw only this many species, which contribute most to the two axes. By default all are
        drawn if there are at most 100, and otherwise 12. CO-CA draws those that fit better than
        the average one and occur at five sites. The ends of the two axes take turns.
    label_species : int, optional
        How many species to label: by default 16, or 6 with confidence regions. In a small table
        the best fitted species are labelled.
    label_sites : bool, optional
        Whether to label the sites. By default they are if there are at most 30, and the panel has
        no groups, no variables and no second community.
    opacity : float, optional
        The opacity of the points, from 0 to 1. This is what matplotlib calls alpha.
    style : mapping, optional
        Options of matplotlib for a layer, as in `{"sites": {"s": 40}, "env": {"color": "k"}}`.
        The keys are those of `show`, "envfit", "centroids", "ellipses", "hulls", "spiders",
        "paths", "uncertainty" and "labels".
    panel : int, optional
        Draw only this panel, counted from 1. With a single `ax`, CO-CA draws its first.
    species : str or list of str, optional
        Draw and label just these species, by their labels or by a taxon at any rank.
    new_sites : DataFrame or array, optional
        Add sites that took no part in the fit, given as `fit.predict_scores` takes them.
    titles : list of str, optional
        A title for each panel, such as the names of a CO-CA's two communities.

    Returns
    -------
    Axes or pair of Axes
        The axes that were drawn on, one for each panel. A dc-CA in a new figure returns its first
        panel, and the others are in that one's `figure.axes`.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.cca(dune.community, dune.env, "moisture + manure").plot(groups="use").get_xlabel()
    'CCA axis 1 (19.5% of inertia)'
    """
    axes = _draw_panels(fit, options)
    is_new_triptych = options.get("ax") is None and np.size(axes) == 3
    return axes[0] if is_new_triptych else axes


@literal_text
def _draw_panels(fit: Fit, options: PlotOptions) -> Any:
    """Draw an ordination diagram, and return the axes of its one panel or of all of them."""
    settings = with_defaults(PlotOptions, options)
    _check_appearance(settings)
    panels = choose_panels(fit, options)
    ax = settings.ax
    is_new_figure = ax is None
    if is_new_figure:
        ax = new_panels(len(panels))
    if isinstance(ax, Axes):
        panels = panels[:1]
        panel_axes = [ax]
    else:
        panel_axes = list(ax)
    if len(panel_axes) != len(panels):
        raise InputError(
            f"This fit has {len(panels)} panels, but {len(panel_axes)} axes were given. "
            "Give one for each panel."
        )

    figure: Any = panel_axes[0].figure
    canvases = [
        Canvas(axes_for(panel_ax), settings.style or {}, settings.opacity)
        for panel_ax in panel_axes
    ]
    try:
        for canvas, panel in zip(canvases, panels, strict=True):
            _draw_layers(canvas, panel, settings)
        if all(panel.shares_scale for panel in panels):
            everything = np.concat([canvas.positions for canvas in canvases])
            for canvas in canvases:
                canvas.extents.append(everything)
        heights = [
            _finish_panel(canvas, panel) for canvas, panel in zip(canvases, panels, strict=True)
        ]
    except BaseException:
        if is_new_figure:  # a notebook would show the half-drawn figure
            import matplotlib.pyplot as plt

            plt.close(figure)
        raise
    if is_new_figure and len(panels) < 3:
        figure.set_figheight(max(heights))
    elif is_new_figure:
        for lower in panel_axes[1:]:  # they stand side by side
            _make_square(lower)
    # Labels come last, because the room that they take depends on the size of the figure.
    settle_layout(figure)
    for canvas in canvases:
        canvas.place_labels()
    if len(panels) == 1:
        return panel_axes[0]
    return ax


def _make_square(ax: Axes) -> None:
    """Widen the shorter range of a frame to the length of the other."""
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    x, y = limits.mean(axis=1, keepdims=True) + np.ptp(limits, axis=1).max() * np.array([-0.5, 0.5])
    ax.set(xlim=x, ylim=y)


def _check_appearance(settings: Any) -> None:
    """Check the options `style` and `opacity`."""
    unknown = [name for name in settings.style or {} if name not in _STYLE_KEYS]
    if unknown:
        raise InputError(
            f"style has {a_few(unknown)}, which is not a layer. "
            f"Choose from {a_few(_STYLE_KEYS, len(_STYLE_KEYS))}."
        )
    opacity = settings.opacity
    if opacity is not None and not (np.isreal(opacity) and 0 <= opacity <= 1):
        raise InputError(f"opacity must be a number from 0 to 1, not {opacity!r}.")


def _draw_layers(canvas: Canvas, panel: Panel, settings: Any) -> None:
    """Draw the points and the arrows of a panel."""
    for layer in panel.layers:
        if layer.role == "sites":
            draw_sites(canvas, layer)
            if "group" in layer.positions:
                draw_outlines(canvas, layer, settings.ellipses, settings.hulls, settings.spiders)
            if "path" in layer.positions:
                draw_paths(canvas, layer)
        elif layer.is_arrow:
            canvas.draw_arrows(layer)
        else:
            canvas.draw_points(layer)


def _finish_panel(canvas: Canvas, panel: Panel) -> float:
    """Add the title, the frame and the legend, and return the panel's height in inches."""
    if panel.title:
        canvas.ax.set_title(panel.title, fontsize=SMALL + 2)

    # The ticks and labels take 0.6 inches beside the y axis, and 0.65 below the x axis.
    width = WIDTH - 0.6
    if canvas.ax.child_axes:  # there is a colour bar
        width -= 0.7
    aspect = canvas.set_frame(panel.axis_labels)
    subject = panel.title.partition(",")[0].lower().split()[-1:]
    if [name for _, name in canvas.legend] == subject and not canvas.notes:
        canvas.legend.clear()  # it would only repeat the title
    legend_height = canvas.add_legend()
    height = aspect * width + legend_height + 0.65
    if panel.title:
        height += 0.25
    return height


@public_method
def points(fit: Fit, **options: Unpack[PlotOptions]) -> pd.DataFrame:
    """Return what `ordination` draws with the same options, a row for each point or arrow.

    Parameters
    ----------
    fit : Fit
        The ordination whose diagram is wanted.
    ax, scaling, alpha, axes, show, groups, gradient, markers, ellipses, hulls, spiders : optional
        As in `ordination`.
    paths, order, envfit, uncertainty, site_scores, n_species, label_species : optional
        As in `ordination`.
    label_sites, opacity, style, panel, species, new_sites, titles : optional
        As in `ordination`. Options that only change how things look have no effect here.

    Returns
    -------
    DataFrame
        The columns are `panel`, `layer`, `kind` ("point", "centroid" or "arrow"), the row's `id`
        in your tables, its `name`, its `label` (blank if it gets none), `x` and `y` as drawn, and
        the `stretch` that an arrow was multiplied by. Sites have their `group` and the like.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.plots.points(ox.cca(dune.community, dune.env, "A1 + manure")).value_counts("layer")
    layer
    species    30
    sites      20
    env         2
    Name: count, dtype: int64
    """
    tables = []
    first_number = options.get("panel") or 1
    for number, panel in enumerate(choose_panels(fit, options), start=first_number):
        for layer in panel.layers:
            table = layer.positions.assign(
                id=list(layer.positions.index),
                stretch=layer.stretch,
                panel=number,
                layer=layer.role,
                kind=layer.kind,
            )
            table.attrs = {}  # the titles for the legend are not part of the result
            tables.append(table)
    table = pd.concat(tables, ignore_index=True).drop(
        columns=["rank", "group_number"], errors="ignore"
    )
    first = ["panel", "layer", "kind", "id", "name", "label", "x", "y", "stretch"]
    return table[first + [name for name in table if name not in first]]


@public_method
@literal_text
def correlation_circle(
    fit: DiagramFit, *, ax: Axes | None = None, axes: tuple[int, int] | None = None, most: int = 25
) -> Axes:
    """Draw the correlations with two axes: of the predictors, or without any, of the columns.

    Parameters
    ----------
    fit : DiagramFit
        An ordination of one table, with or without predictors.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.
    axes : (int, int), optional
        The two ordination axes, counted from 1. By default, the first two.
    most : int, default 25
        How many of the longest arrows of each set to draw. With 0, all are drawn, without labels.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.plots.correlation_circle(ox.pca(ox.datasets.aravo().traits)).get_aspect()
    1.0
    """
    if not isinstance(fit, DiagramFit):
        raise InputError(f"A {fit.method} fit has no correlation circle; use fit.plot().")
    view = View(fit, axes, "sites", None)
    view.residual = None  # a lone axis is not shown against a residual one here
    most = check_count("most", most, 0)
    canvas = Canvas(axes_for(ax, (WIDTH, WIDTH)))
    for layer in _correlation_layers(view):
        canvas.draw_arrows(_longest_arrows(layer, most))
    canvas.set_frame(view.axis_labels())
    canvas.ax.add_patch(Circle((0, 0), 1, fill=False, color=GREY, lw=0.8))
    canvas.ax.set(xlim=(-1.25, 1.25), ylim=(-1.15, 1.15))
    if len(canvas.legend) > 1:
        canvas.add_legend()
    settle_layout(canvas.ax.figure)
    canvas.place_labels()
    return canvas.ax


def _correlation_layers(view: View) -> list[Layer]:
    """Return the correlations with the axes as arrows, each with its full name as its `label`."""
    fit: Any = view.fit
    if isinstance(fit, ConstrainedFit) and fit.sides:
        layers = []
        for side in fit.sides:
            # The arrows are correlations in the scaling that standardises that side's scores.
            name, alpha = {"env": ("environment", 0), "traits": ("traits", 1)}[side]
            table = view.positions(side, alpha=alpha)
            layers.append(
                Layer(side, name, table.assign(label=table.index.map(str)), is_arrow=True)
            )
        return layers
    # A column's squared correlation with an axis is its cos², and its sign is that of its score.
    scores = view.positions("species", alpha=0)
    cosines = power(fit.cos2("species").iloc[:, view.axes].to_numpy(), 0.5)
    table = (np.sign(scores) * cosines).assign(label=names_of(fit.species))
    return [Layer("traits", "columns", table, is_arrow=True)]  # in the colour of traits


def _longest_arrows(layer: Layer, most: int) -> Layer:
    """Keep the `most` longest arrows, with short labels; or if `most` is 0, all without labels."""
    table = layer.positions
    lengths = np.hypot(table["x"], table["y"])
    table = table.assign(rank=lengths.rank(method="first", ascending=False))
    table = table[table["rank"] <= (most or len(table))]
    labels = shortened(table["label"].tolist()) if most else ""
    return dataclasses.replace(layer, positions=table.assign(label=labels))
