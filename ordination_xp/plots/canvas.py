"""Draws points and arrows at equal aspect, and places their labels without overlap."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.colors import is_color_like, to_rgba
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.transforms import ScaledTranslation
from scipy.special import ndtri

from ordination_xp.plots.labels import Label, place_labels
from ordination_xp.plots.layers import ERROR_COLUMNS, Layer
from ordination_xp.plots.style import BLUE, DENSE, GREEN, GREY, GROUPS, INK, SMALL, TINY, VERMILION

_COLOURS = {
    "sites": GREY,
    "species": GREEN,
    "env": VERMILION,
    "traits": BLUE,
    "envfit": BLUE,
    "new_sites": INK,
}
#: Text needs darker shades than markers do to be legible.
_TEXT_COLOURS = _COLOURS | {"sites": "#555555", "species": "#006B4E", "env": "#B04A00"}
#: Each factor's centroids have a marker of their own. No site or species has any of these.
_CENTROID_MARKERS = ("D", "*", "h", "d", "p", (4, 1, 0), ">", "<")


@dataclasses.dataclass
class Canvas:
    """The axes of one diagram, with a record of what has been drawn on them.

    The limits, the legend and the labels are made last, from that record.
    """

    ax: Axes
    #: The user's matplotlib options, by layer.
    style: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    opacity: float | None = None
    labels: list[Label] = dataclasses.field(default_factory=list)
    #: The points and the tips of the arrows, which labels avoid; (n, 2) for each layer.
    points: list[np.ndarray] = dataclasses.field(default_factory=list)
    tips: list[np.ndarray] = dataclasses.field(default_factory=list)
    #: Further positions that the limits must include, such as the edges of ellipses; each (n, 2).
    extents: list[np.ndarray] = dataclasses.field(default_factory=list)
    #: The handle and the text of each entry of the legend.
    legend: list[tuple[Any, str]] = dataclasses.field(default_factory=list)
    #: The lines of the legend's title.
    notes: list[str] = dataclasses.field(default_factory=list)
    #: The points that a colour bar explains.
    mappable: Any = None
    #: How many factors have had their centroids drawn.
    n_factors: int = 0

    def styled(self, artist: Any, name: str) -> Any:
        """Give an artist the user's options for its layer, and return it."""
        artist.set(**self.style.get(name, {}))
        return artist

    def _style_of(self, layer: Layer) -> Mapping[str, Any]:
        """Return the user's options for a layer."""
        return self.style.get("centroids" if layer.is_centroid else layer.role, {})

    def point_options(self, layer: Layer) -> dict[str, Any]:
        """Return the default options of `scatter`: the more points, the smaller and fainter."""
        if layer.is_centroid:
            marker = _CENTROID_MARKERS[self.n_factors % len(_CENTROID_MARKERS)]
            size = {"D": 48, "*": 150, (4, 1, 0): 130}.get(marker, 70)  # so that all look as large
            return {"s": size, "marker": marker, "edgecolors": INK, "linewidths": 0.9, "zorder": 5}
        # This is 1 up to 100 points, and then falls towards 0.
        sparsity = min(1.0, (100 / len(layer.xy)) ** 0.5)
        options = {
            "s": 2 + 15 * sparsity,
            "alpha": 0.45 + 0.45 * sparsity,
            "marker": "^",
            "linewidths": 0,
            "zorder": 2,
            "rasterized": len(layer.xy) > DENSE,
        }
        if layer.role == "sites":
            options |= {"marker": "o", "zorder": 3}
        elif layer.role == "new_sites":
            options |= {"marker": "x", "linewidths": 1.0, "zorder": 4}
        if self.opacity is not None:
            options["alpha"] = self.opacity
        return options

    def scatter_rows(self, layer: Layer, defaults: dict[str, Any], rows: Any = slice(None)) -> Any:
        """Draw some rows of a layer, and return their artist, or None if there are no such rows.

        The user's options replace those of `defaults` that have the same meaning.
        """
        xy = layer.xy[rows]
        custom = normalize_kwargs(self._style_of_rows(layer, rows), PathCollection)
        defaults = normalize_kwargs(defaults, PathCollection)
        # matplotlib refuses two ways of giving the colour, and a norm together with its limits.
        if {"c", "color", "facecolor"} & set(custom):
            for name in ("c", "facecolor", "norm", "cmap"):
                defaults.pop(name, None)
        if {"vmin", "vmax"} & set(custom) and "norm" in defaults:
            norm = defaults.pop("norm")
            defaults |= {"vmin": norm.vmin, "vmax": norm.vmax}
        if not len(xy):
            return None
        return self.ax.scatter(xy[:, 0], xy[:, 1], **(defaults | custom))

    def _style_of_rows(self, layer: Layer, rows: Any) -> dict[str, Any]:
        """Return the user's options, with any that has a value for each point cut to `rows`."""
        options = dict(self._style_of(layer))
        for name, value in options.items():
            if isinstance(value, pd.Series) and layer.positions.index.isin(value.index).all():
                value = value.loc[layer.positions.index]
            # A tuple is a single value, such as an RGB colour.
            if np.ndim(value) and not isinstance(value, tuple) and len(value) == len(layer.xy):
                options[name] = np.asarray(value)[rows]
        return options

    def draw_points(self, layer: Layer) -> None:
        """Draw a layer's points in the colour of its role."""
        options = self.point_options(layer) | {"facecolors": _COLOURS[layer.role]}
        name = f"{layer.name} (centroids)" if layer.is_centroid else layer.name
        if "group_number" in layer.positions:
            colours = [GROUPS[number % len(GROUPS)] for number in layer.positions["group_number"]]
            self.scatter_rows(layer, options | {"facecolors": colours})
            hollow: dict[str, Any] = options | {"facecolors": "white"}
            self.legend.append((self.ax.scatter([], [], **hollow), name))
        else:
            self.legend.append((self.scatter_rows(layer, options), name))
        self.n_factors += layer.is_centroid
        is_labelled = (layer.positions["label"] != "").to_numpy()
        if layer.role == "species" and not is_labelled.all() and "species" not in self.style:
            # The labelled species are drawn again, darker, to show which point a label is for.
            darker = {"facecolors": _TEXT_COLOURS["species"], "s": 17, "alpha": self.opacity}
            self.scatter_rows(layer, options | darker, is_labelled)
        self.annotate(layer)

    def draw_arrows(self, layer: Layer) -> None:
        """Draw a layer's arrows, and give the factor that they were stretched by in the legend."""
        if layer.role == "species":
            width = 0.7
            colour = _TEXT_COLOURS["species"]
        else:
            width = 1.1
            colour = _COLOURS[layer.role]
        options: dict[str, Any] = {
            "arrowstyle": "-|>",
            "color": colour,
            "linewidth": width,
            "shrinkA": 0,
            "shrinkB": 0,
            "mutation_scale": 5 + 3 * width,  # the size of the head
        }
        options |= normalize_kwargs(dict(self.style.get(layer.role, {})), FancyArrowPatch)
        for tip in layer.xy:
            self.ax.annotate("", tuple(tip), (0, 0), arrowprops=options, zorder=4)
        name = layer.name
        if layer.stretch != 1:
            name = f"{name} (× {layer.stretch:g})"
        self.legend.append((Line2D([], [], color=options["color"], lw=options["linewidth"]), name))
        self.annotate(layer)

    def annotate(self, layer: Layer) -> None:
        """Record a layer's positions and labels, and draw any confidence regions that it has."""
        if layer.is_arrow:
            self.tips.append(layer.xy)
        else:
            self.points.append(layer.xy)
        colour: Any = self._style_of(layer).get("color")
        if not is_color_like(colour):
            colour = _TEXT_COLOURS[layer.role]
        labelled = layer.positions[layer.positions["label"] != ""].sort_values("rank")
        if "error_x" in labelled and len(labelled):
            self._draw_confidence_regions(labelled, colour)
        rows = labelled[["label", "x", "y"]].itertuples(index=False)
        # An arrow or a centroid means nothing without its name. The names of sites matter least.
        is_variable = layer.role in ("env", "traits", "envfit")
        priority = 0 if is_variable else {"species": 1}.get(layer.role, 2)
        labels = [Label(priority, text, x, y, colour) for text, x, y in rows]
        self.labels += labels

    def _draw_confidence_regions(self, table: pd.DataFrame, colour: str) -> None:
        """Draw the normal 95 % region of each row, or its interval if there is only one axis."""
        # Each of these is (rows, 1), to broadcast against the angles.
        columns = table[["x", "y", *ERROR_COLUMNS]].to_numpy().T[..., None]
        x, y, error_x, error_y, correlation = columns
        if error_y.any():
            radius = np.sqrt(-2 * np.log(0.05))  # the root of the 95 % point of χ² with 2 df
            note = "Shaded: 95% confidence regions, by bootstrap"
        else:
            radius = ndtri(0.975)
            note = "Lines: 95% intervals, by bootstrap"
        # Two cosines whose phases differ by arccos(ρ) trace the ellipse of a correlation ρ.
        angles = np.linspace(0, 2 * np.pi, 73)  # every 5 degrees
        edge_x = x + radius * error_x * np.cos(angles)
        edge_y = y + radius * error_y * np.cos(angles - np.arccos(correlation.clip(-1, 1)))
        regions = PolyCollection(
            list(np.stack([edge_x, edge_y], axis=2)),
            linewidths=0.5,
            zorder=0.5,
            facecolors=to_rgba(colour, 0.05),
            edgecolors=to_rgba(colour, 0.5),
        )
        self.ax.add_collection(self.styled(regions, "uncertainty"))
        # A vast region may run out of the frame, or else it would squeeze the rest together.
        reach = 1.6 * np.abs(table[["x", "y"]].to_numpy()).max()
        self.extents.append(np.column_stack([edge_x.ravel(), edge_y.ravel()]).clip(-reach, reach))
        if note not in self.notes:
            self.notes.append(note)

    @property
    def positions(self) -> np.ndarray:
        """All the positions (n, 2) that the limits must include."""
        return np.concat([*self.points, *self.tips, *self.extents, np.zeros((1, 2))])

    def set_frame(self, axis_labels: tuple[str, str]) -> float:
        """Set limits with room for labels, at equal aspect. Return the height over the width."""
        everything = self.positions
        low = everything.min(axis=0)
        high = everything.max(axis=0)
        # Labels are wider than they are high, so they need more room along x.
        padding = np.array([1.25, 1.15]) if self.labels else 1.08
        span = (high - low) * padding
        # The frame is never much narrower than it is high, nor much lower than it is wide.
        half_span = np.maximum(span, [0.85 * span[1], 0.65 * span[0]]) / 2 + TINY
        centre = (low + high) / 2
        left, bottom = centre - half_span
        right, top = centre + half_span
        self.ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        self.ax.set(xlabel=axis_labels[0], ylabel=axis_labels[1])
        if not axis_labels[1]:  # the fit has only one axis
            self.ax.set_yticks([])
        for line in (self.ax.axhline, self.ax.axvline):
            line(0, color="#DDDDDD", lw=0.8, zorder=0)
        return half_span[1] / half_span[0]

    def add_legend(self) -> float:
        """Put the legend below, in as many columns as fit, and return its height in inches."""
        if not self.legend:
            return 0
        handles, names = zip(*self.legend, strict=True)
        figure = self.ax.figure
        # 30 points clear the ticks and the label of the x axis.
        below = self.ax.transAxes + ScaledTranslation(0, -30 / 72, figure.dpi_scale_trans)
        for columns in range(min(len(names), 8), 0, -1):
            legend: Legend = self.ax.legend(
                handles,
                names,
                title="\n".join(self.notes) or None,
                loc="upper center",
                bbox_to_anchor=(0.5, 0),
                bbox_transform=below,
                ncols=columns,
                frameon=False,
                fontsize=SMALL,
                title_fontsize=SMALL,
                handlelength=1.2,
                handletextpad=0.4,
                columnspacing=1.0,
                labelspacing=0.3,
                borderpad=0,
            )
            box = legend.get_window_extent()
            if box.width <= 1.08 * self.ax.get_position(original=True).width * figure.bbox.width:
                break
        return box.height / figure.dpi

    def place_labels(self) -> None:
        """Place the labels. The figure must have its final layout."""
        tips = np.concat([np.empty((0, 2)), *self.tips])
        points = np.concat([*self.points, tips])
        place_labels(self.ax, self.labels, points, tips, self.style.get("labels", {}))
