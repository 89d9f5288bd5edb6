"""Draws the sites by their groups: colours and markers, outlines, and the paths of subjects."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, Polygon
from scipy.spatial import ConvexHull, QhullError

from ordination_xp.errors import InputError
from ordination_xp.plots.canvas import Canvas
from ordination_xp.plots.layers import Layer
from ordination_xp.plots.style import DENSE, GREY, GROUPS, INK, MARKERS, PALE, SMALL, TINY

#: The outlines of groups change their line style each time that the colours are used up.
_LINE_STYLES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))


def draw_sites(canvas: Canvas, layer: Layer) -> None:
    """Draw the sites, coloured by any group or gradient, and marked by any second factor."""
    table = layer.positions
    if not {"group", "gradient", "marker"} & set(table):
        canvas.draw_points(layer)
        return
    defaults = canvas.point_options(layer)
    # Coloured points are larger and have an edge, so that pale colours can be seen.
    defaults |= {"s": 1.4 * defaults["s"], "edgecolors": INK, "linewidths": defaults["s"] / 80}
    groups = _codes(table, "group")
    markers = _codes(table, "marker")
    norm = None
    if "gradient" in table:
        gradient = table["gradient"].to_numpy()
        norm = Normalize(np.nanmin(gradient), np.nanmax(gradient))
    # One call of `scatter` draws one kind of marker, so each combination is drawn on its own.
    for group, marker in itertools.product(_levels(groups), _levels(markers)):
        options = defaults | _symbol(table, group, marker)
        is_member = (groups == group) & (markers == marker)
        if norm is None:
            canvas.scatter_rows(layer, options, is_member)
        else:
            _draw_gradient(canvas, layer, options, is_member, norm)
    _add_legend_entries(canvas, table, defaults)
    if "gradient" in table:
        _add_colour_bar(canvas, table, defaults)
    canvas.annotate(layer)


def _draw_gradient(
    canvas: Canvas, layer: Layer, options: dict[str, Any], is_member: np.ndarray, norm: Normalize
) -> None:
    """Draw the sites of the mask `is_member` (sites,) in the colours of their gradient values."""
    values = layer.positions["gradient"].to_numpy()
    has_value = is_member & ~np.isnan(values)
    canvas.scatter_rows(layer, options | {"facecolors": PALE}, is_member & ~has_value)
    options = {name: value for name, value in options.items() if name != "facecolors"}
    options |= {"c": values[has_value], "norm": norm, "cmap": "viridis", "edgecolors": INK}
    points = canvas.scatter_rows(layer, options, has_value)
    if points is not None:
        canvas.mappable = points


def _codes(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return each site's level of a factor: -1 if missing, and 0 if there is no such factor."""
    if name not in table:
        return np.zeros(len(table), int)
    return table[name].cat.codes.to_numpy()


def _levels(codes: np.ndarray) -> list[int]:
    """Return the codes that occur, in order, with that of missing values last."""
    return sorted(set(codes.tolist()), key=lambda code: (code < 0, code))


def _colour(table: pd.DataFrame, group: int) -> str:
    """Return the colour of a group, which is grey if the colours show a gradient."""
    if "group" not in table or "gradient" in table:
        return GREY
    if group < 0:
        return PALE
    return GROUPS[group % len(GROUPS)]


def _symbol(table: pd.DataFrame, group: int, marker: int) -> dict[str, Any]:
    """Return the colour and the marker for the sites of one group and one level of `markers`.

    Groups that share a colour differ in their marker. If the markers show a second factor, the
    later of those groups is hollow instead.
    """
    colour = _colour(table, group)
    code = marker if "marker" in table else group
    symbol: dict[str, Any] = {"facecolors": colour, "marker": MARKERS[code % len(MARKERS)]}
    if code < 0:
        symbol["marker"] = "*"
    if "marker" in table and group >= len(GROUPS):
        symbol |= {"facecolors": "white", "edgecolors": colour, "linewidths": 1.0}
    return symbol


def _legend_handle(options: dict[str, Any]) -> Line2D:
    """Return a legend's symbol for points that were drawn with these options of `scatter`."""
    return Line2D(
        [],
        [],
        marker=options["marker"],
        markerfacecolor=options["facecolors"],
        markeredgecolor=options["edgecolors"],
        markeredgewidth=max(options["linewidths"], 0.3),
        markersize=5.5,
        linestyle="",
    )


def _add_legend_entries(canvas: Canvas, table: pd.DataFrame, defaults: dict[str, Any]) -> None:
    """Give the legend an entry for each group, and for each level of `markers`."""
    for column in ("group", "marker"):
        if column not in table:
            continue
        for code in _levels(_codes(table, column)):
            if column == "group":
                symbol = _symbol(table, group=code, marker=0)
            else:
                symbol = _symbol(table, group=0, marker=code) | {"facecolors": GREY}
            handle = _legend_handle(defaults | symbol)
            canvas.legend.append((handle, _level_name(table, column, code)))


def _level_name(table: pd.DataFrame, column: str, code: int) -> str:
    """Return what the legend calls one level of the column "group" or "marker"."""
    variable = table.attrs.get("titles", {}).get(f"{column}s")
    if code < 0:
        return f"{variable or column} missing"
    levels = table[column].cat.categories
    level = levels[code]
    name = f"{level:g}" if isinstance(level, float) else f"{level}"
    if variable is None or levels.inferred_type == "string":
        return name
    return f"{variable} {name}"  # a bare number would say too little


def _add_colour_bar(canvas: Canvas, table: pd.DataFrame, defaults: dict[str, Any]) -> None:
    """Explain the gradient by a colour bar, and its missing values in the legend."""
    titles = table.attrs.get("titles", {})
    title = str(titles.get("gradient", titles.get("groups", "")))
    bar_axes = canvas.ax.inset_axes((1.03, 0.2, 0.03, 0.6))
    bar = canvas.ax.figure.colorbar(canvas.mappable, cax=bar_axes)
    bar.set_label(title, fontsize=SMALL + 1)
    bar.ax.tick_params(labelsize=SMALL)
    bar.solids.set_alpha(1)  # type: ignore[union-attr]
    if table["gradient"].isna().any():
        handle = _legend_handle(defaults | {"facecolors": PALE, "marker": "o"})
        canvas.legend.append((handle, f"{title} missing".strip()))


def draw_outlines(canvas: Canvas, layer: Layer, ellipses: Any, hulls: bool, spiders: bool) -> None:
    """Draw the ellipse, the convex hull or the spider of each group, as far as asked for."""
    share = 0.95 if ellipses is True else ellipses
    if share and not (isinstance(share, float) and 0 < share < 1):
        raise InputError(f"ellipses must be True, or a share between 0 and 1, not {ellipses!r}.")
    groups = _codes(layer.positions, "group")
    for group in np.unique(groups[groups >= 0]).tolist():
        xy = layer.xy[groups == group]
        colour = _colour(layer.positions, group)
        line_style = _LINE_STYLES[group // len(GROUPS)]
        if spiders:
            is_dense = len(layer.xy) > DENSE
            _draw_spider(canvas, xy, color=colour, linestyle=line_style, rasterized=is_dense)
        if len(xy) < 3:  # so few sites enclose no area
            continue
        patch_options = {
            "edgecolor": colour,
            "facecolor": to_rgba(colour, 0.08),
            "linestyle": line_style,
            "linewidth": 1.0,
            "zorder": 1,
        }
        if share:
            _draw_ellipse(canvas, xy, share, **patch_options)
        if hulls:
            _draw_hull(canvas, xy, **patch_options)
    if share:
        canvas.notes.append(f"Ellipses: {100 * share:g}% of a group's sites, assuming normality")
    if hulls:
        canvas.notes.append("Hulls: all of a group's sites")
    if spiders:
        canvas.notes.append("Spiders: from each group's mean")


def _draw_spider(canvas: Canvas, xy: np.ndarray, **options: Any) -> None:
    """Join each of the sites `xy` (sites, 2) to their mean."""
    legs = np.stack([np.broadcast_to(xy.mean(axis=0), xy.shape), xy], axis=1)
    spider = LineCollection(list(legs), linewidth=0.5, alpha=0.6, zorder=1, **options)
    canvas.ax.add_collection(canvas.styled(spider, "spiders"))


def _draw_ellipse(canvas: Canvas, xy: np.ndarray, share: float, **options: Any) -> None:
    """Draw the ellipse that holds a share of the normal distribution fitted to `xy` (sites, 2)."""
    centre = xy.mean(axis=0)
    variances, directions = np.linalg.eigh(np.cov(xy.T))
    # The squared Mahalanobis distance is χ² with 2 df, whose quantile is -2 log(1 - share).
    radii = np.sqrt(-2 * np.log(1 - share) * variances.clip(0))
    width, height = 2 * radii
    angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
    ellipse = Ellipse(tuple(centre), width, height, angle=angle, **options)
    canvas.ax.add_patch(canvas.styled(ellipse, "ellipses"))
    # The frame must include two opposite corners of the ellipse's bounding box.
    half_box = np.hypot(*(directions * radii).T)
    canvas.extents.append(np.stack([centre - half_box, centre + half_box]))


def _draw_hull(canvas: Canvas, xy: np.ndarray, **options: Any) -> None:
    """Draw the convex hull of the sites `xy` (sites, 2)."""
    try:
        corners = xy[ConvexHull(xy).vertices]
    except QhullError:  # the sites lie on one line
        corners = xy
    canvas.ax.add_patch(canvas.styled(Polygon(corners, **options), "hulls"))


def draw_paths(canvas: Canvas, layer: Layer) -> None:
    """Join each subject's visits in order, with an arrowhead on the last step."""
    table = layer.positions.assign(code=_codes(layer.positions, "group"))
    visits = table.dropna(subset=["path", "visit"]).sort_values("visit")
    paths = []
    colours = []
    for rows in visits.groupby("path", observed=True).indices.values():
        if len(rows) > 1:
            paths.append(rows)
            # A subject that changes its group has a grey path.
            groups = set(visits["code"].to_numpy()[rows])
            colours.append(_colour(table, groups.pop()) if len(groups) == 1 else GREY)
    if not paths:
        raise InputError(
            hint="`paths=` names the subjects, and none has two visits. "
            "Give it a variable that is the same for all the sites of a subject."
        )
    xy = visits[["x", "y"]].to_numpy()
    shared: dict[str, Any] = {"zorder": 1.5, "rasterized": len(xy) > DENSE}
    segments = [xy[rows] for rows in paths]
    lines = LineCollection(segments, linewidth=0.6, color=colours, alpha=0.7, **shared)
    canvas.ax.add_collection(canvas.styled(lines, "paths"))

    last = xy[[rows[-1] for rows in paths]]
    last_steps = last - xy[[rows[-2] for rows in paths]]
    directions = last_steps / np.maximum(np.hypot(*last_steps.T), TINY)[:, None]
    # The heads stop short of the last visit, whose marker would hide them.
    heads = last - 0.3 * last_steps
    canvas.ax.quiver(
        *heads.T,
        *directions.T,
        units="inches",
        width=0.012,
        scale=16,
        scale_units="inches",
        headwidth=4,
        pivot="tip",
        color=lines.get_color(),
        alpha=lines.get_alpha(),
        **shared,
    )
    canvas.notes.append("Lines: each subject's visits, in order")
