"""Draws the sites by their groups: colours and markers, outlines, and the paths of subjects."""

import itertools
from collections.abc import Iterator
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
from ordination_xp.plots.style import DENSE, GREY, GROUPS, INK, MARKERS, PALE, SMALL

_LINES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))


def draw_sites(canvas: Canvas, layer: Layer) -> None:
    """Draw the sites, on top of the species."""
    table, look = layer.positions, canvas.point_look(layer)
    if not {"group", "gradient", "marker"} & set(table):
        canvas.scatter(layer)
        return
    look |= {"s": 1.4 * look["s"], "edgecolors": INK, "linewidths": look["s"] / 80}
    groups, markers = (_codes(table, name) for name in ("group", "marker"))
    values = table["gradient"].to_numpy() if "gradient" in table else None
    scale = None if values is None else Normalize(np.nanmin(values), np.nanmax(values))
    for group, marker in itertools.product(*map(_missing_last, (groups, markers))):
        own = look | _look(table, group, marker)
        is_member = (groups == group) & (markers == marker)
        has_value = is_member if values is None else is_member & ~np.isnan(values)
        if values is not None:
            canvas.dots(layer, own | {"facecolors": PALE}, is_member & ~has_value)
            own = {key: value for key, value in own.items() if key != "facecolors"}
            own |= {"c": values[has_value], "norm": scale, "cmap": "viridis", "edgecolors": INK}
        canvas.shaded = canvas.dots(layer, own, has_value) or canvas.shaded
    _add_keys(canvas, table, look)
    canvas.note(layer)


def _codes(table: pd.DataFrame, name: str) -> np.ndarray:
    return table[name].cat.codes.to_numpy() if name in table else np.zeros(len(table), int)


def _missing_last(codes: np.ndarray) -> list[int]:
    return sorted(set(codes.tolist()), key=lambda code: (code < 0, code))


def _colour(table: pd.DataFrame, group: int) -> str:
    if "group" not in table or "gradient" in table:
        return GREY
    return PALE if group < 0 else GROUPS[group % len(GROUPS)]


def _look(table: pd.DataFrame, group: int, marker: int | None) -> dict[str, Any]:
    """Repeat a colour only with another marker; or hollow, if a factor has the markers."""
    colour, code = _colour(table, group), marker or 0 if "marker" in table else group
    look: dict[str, Any] = {
        "facecolors": colour,
        "marker": "*" if code < 0 else MARKERS[code % len(MARKERS)],
    }
    if "marker" in table and group >= len(GROUPS):
        look |= {"facecolors": "white", "edgecolors": colour, "linewidths": 1.0}
    return look


def _add_keys(canvas: Canvas, table: pd.DataFrame, base: dict[str, Any]) -> None:
    titles = table.attrs.get("titles", {})

    def key(look: dict[str, Any], name: str) -> None:
        look = base | look
        edge = {"mec": look["edgecolors"], "mew": max(look["linewidths"], 0.3), "ms": 5.5, "ls": ""}
        canvas.legend.append(
            (Line2D([], [], marker=look["marker"], mfc=look["facecolors"], **edge), name)
        )

    for column in (name for name in ("group", "marker") if name in table):
        levels, title = table[column].cat.categories, titles.get(f"{column}s")
        prefix = "" if title is None or levels.inferred_type == "string" else f"{title} "
        for code in _missing_last(_codes(table, column)):
            look = (
                _look(table, code, None)
                if column == "group"
                else _look(table, 0, code) | {"facecolors": GREY}
            )
            level = "missing" if code < 0 else levels[code]
            text = f"{level:g}" if isinstance(level, float) else level
            key(look, f"{title or column} missing" if code < 0 else f"{prefix}{text}")
    if "gradient" in table:
        title = str(titles.get("gradient", titles.get("groups", "")))
        bar = canvas.ax.figure.colorbar(
            canvas.shaded, cax=canvas.ax.inset_axes((1.03, 0.2, 0.03, 0.6))
        )
        bar.set_label(title, fontsize=SMALL + 1)
        bar.ax.tick_params(labelsize=SMALL)
        bar.solids.set_alpha(1)  # type: ignore[union-attr]
        if table["gradient"].isna().any():
            key({"facecolors": PALE, "marker": "o"}, f"{title} missing".strip())


def _members(layer: Layer) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    codes = _codes(layer.positions, "group")
    for code in (code for code in np.unique(codes).tolist() if code >= 0):
        line = {"color": _colour(layer.positions, code), "linestyle": _LINES[code // len(GROUPS)]}
        yield layer.xy[codes == code], line


def draw_outlines(canvas: Canvas, layer: Layer, ellipses: Any, hulls: bool, spiders: bool) -> None:
    """Draw around each group. An ellipse or a hull needs three sites."""
    share = 0.95 if ellipses is True else ellipses
    if share and not (isinstance(share, float) and 0 < share < 1):
        raise InputError(f"ellipses must be True, or a share between 0 and 1, not {ellipses!r}.")
    for xy, line in _members(layer):
        centre, colour = xy.mean(axis=0), line["color"]
        area = {
            "edgecolor": colour,
            "facecolor": to_rgba(colour, 0.08),
            "linestyle": line["linestyle"],
        }
        area |= {"linewidth": 1.0, "zorder": 1}
        if spiders:
            legs = np.stack([np.broadcast_to(centre, xy.shape), xy], axis=1)
            look = line | {
                "linewidth": 0.5,
                "alpha": 0.6,
                "zorder": 1,
                "rasterized": len(layer.xy) > DENSE,
            }
            canvas.ax.add_collection(canvas.styled(LineCollection(list(legs), **look), "spiders"))
        if share and len(xy) > 2:
            variances, directions = np.linalg.eigh(np.cov(xy.T))
            # The squared radius of a bivariate normal is χ² with 2 df.
            radii = np.sqrt(-2 * np.log(1 - share) * variances.clip(0))
            angle = np.degrees(np.arctan2(*directions[::-1, 0]))
            ellipse = Ellipse(tuple(centre), *2 * radii, angle=angle, **area)
            canvas.ax.add_patch(canvas.styled(ellipse, "ellipses"))
            canvas.extents.append(centre + np.outer([-1, 1], np.hypot(*(directions * radii).T)))
        if hulls and len(xy) > 2:
            try:
                corners = xy[ConvexHull(xy).vertices]
            except QhullError:  # they are in one line
                corners = xy
            canvas.ax.add_patch(canvas.styled(Polygon(corners, **area), "hulls"))
    if share:
        canvas.notes.append(f"Ellipses: {100 * share:g}% of a group's sites, assuming normality")
    canvas.notes += ["Hulls: all of a group's sites"] * bool(hulls)
    canvas.notes += ["Spiders: from each group's mean"] * bool(spiders)


def draw_paths(canvas: Canvas, layer: Layer) -> None:
    """Join each subject's visits in order, with a head at the last."""
    table = layer.positions.assign(code=_codes(layer.positions, "group"))
    visits = table.dropna(subset=["path", "visit"]).sort_values("visit")
    lines, colours = [], []
    for rows in visits.groupby("path", observed=True).indices.values():
        if len(rows) > 1:
            lines.append(rows)
            codes = set(visits["code"].to_numpy()[rows])
            colours.append(_colour(table, codes.pop()) if len(codes) == 1 else GREY)
    if not lines:
        raise InputError(hint="`paths=` names the subjects, and none has two visits.")
    xy = visits[["x", "y"]].to_numpy()
    look: dict[str, Any] = {
        "color": colours,
        "alpha": 0.7,
        "zorder": 1.5,
        "rasterized": len(xy) > DENSE,
    }
    drawn = LineCollection([xy[rows] for rows in lines], linewidth=0.6, **look)
    canvas.ax.add_collection(canvas.styled(drawn, "paths"))
    before, last = (xy[[rows[place] for rows in lines]] for place in (-2, -1))
    steps = (last - before) / np.maximum(np.hypot(*(last - before).T), 1e-300)[:, None]
    heads = {
        "units": "inches",
        "width": 0.012,
        "scale": 16,
        "scale_units": "inches",
        "headwidth": 4,
        "pivot": "tip",
    }
    look |= {"color": drawn.get_color(), "alpha": drawn.get_alpha()}
    canvas.ax.quiver(*(last - 0.3 * (last - before)).T, *steps.T, **heads, **look)  # type: ignore[arg-type]
    canvas.notes.append("Lines: each subject's visits, in order")
