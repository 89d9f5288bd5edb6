"""Draws points and arrows at equal aspect, and finds each label a place of its own."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import textalloc
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from ordination_xp.plots.layers import Layer, Panel
from ordination_xp.plots.style import BLUE, GREEN, GREY, GROUPS, INK, MARKERS, VERMILION

_COLOURS = {"sites": GREY, "species": GREEN, "env": VERMILION, "traits": BLUE}
_TEXT_COLOURS = {"sites": "#555555", "species": "#006B4E", "env": "#B04A00", "traits": BLUE}
_MOST_OBSTACLES = 600
_LONGEST_LABEL = 28


@dataclasses.dataclass
class Canvas:
    """Axes on their way to a diagram. Labels are placed last, when the layout is final."""

    ax: Axes
    #: Text, x, y, colour and size, with the most important first.
    labels: list[tuple[str, float, float, str, float]] = dataclasses.field(default_factory=list)
    points: list[np.ndarray] = dataclasses.field(default_factory=list)
    tips: list[np.ndarray] = dataclasses.field(default_factory=list)
    legend: list[tuple[Any, str]] = dataclasses.field(default_factory=list)

    def draw(self, panel: Panel, groups: np.ndarray | None, most_labels: dict[str, int]) -> None:
        """Draw a panel, with arrows stretched to the reach of its points."""
        clouds = [layer.positions.to_numpy() for layer in panel.layers if not layer.is_arrow]
        reach = max(np.quantile(np.hypot(*cloud.T), 0.97) for cloud in clouds)
        for layer in panel.layers:
            most = most_labels.get(layer.role, 40)
            if layer.is_arrow:
                self.arrows(layer, most, reach)
            else:
                self.scatter(layer, most, groups if layer.role == "sites" else None)
        self.frame(panel.axis_labels)
        self.ax.set_title(panel.title, fontsize=11)

    def scatter(self, layer: Layer, most: int, groups: np.ndarray | None = None) -> None:
        """Draw points, and label the best `most`."""
        xy, colour = layer.positions.to_numpy(), _COLOURS[layer.role]
        crowding = min(1.0, (150 / len(xy)) ** 0.5)
        style: dict[str, Any] = {
            "s": 4 + 18 * crowding,
            "alpha": 0.35 + 0.55 * crowding,
            "linewidths": 0,
            "zorder": 2,
            "rasterized": len(xy) > 5000,
        }
        if layer.is_centroid:
            style = {"s": 42, "marker": "D", "edgecolors": "white", "linewidths": 0.6, "zorder": 5}
        elif layer.role == "species":
            style["marker"] = "^"
        if groups is None:
            self.legend.append((self.ax.scatter(*xy.T, color=colour, **style), layer.name))
        else:
            codes, levels = pd.factorize(groups, sort=True)
            style |= {"s": 1.5 * style["s"], "edgecolors": INK, "linewidths": 0.3 * crowding}
            for i, level in enumerate(levels):
                look: dict[str, Any] = {
                    "color": GROUPS[i % len(GROUPS)],
                    "marker": MARKERS[i % len(MARKERS)],
                }
                points = self.ax.scatter(xy[codes == i, 0], xy[codes == i, 1], **look, **style)
                self.legend.append((points, str(level)))
        chosen = _best(layer, most)
        if layer.role == "species" and 0 < len(chosen) < len(xy):
            (x, y), darker = xy[chosen].T, _TEXT_COLOURS["species"]
            self.ax.scatter(x, y, color=darker, marker="^", s=22, linewidths=0, zorder=3)
        self.points.append(xy)
        self._label(layer, xy, chosen)

    def arrows(self, layer: Layer, most: int, reach: float | None) -> None:
        """Draw the best `most` arrows, stretched by a round factor that the legend gives."""
        chosen, colour = _best(layer, most or len(layer.positions)), _COLOURS[layer.role]
        xy = layer.positions.to_numpy()
        longest = np.hypot(*xy[chosen].T).max()
        stretch = float(f"{reach / longest:.2g}") if reach and longest > 0 else 1.0
        xy = xy * stretch
        width = 0.7 if layer.role == "species" else 1.3
        for tip in xy[chosen]:
            look = {
                "arrowstyle": "-|>",
                "color": colour,
                "lw": width,
                "shrinkA": 0,
                "shrinkB": 0,
                "mutation_scale": 6 + 4 * width,
            }
            self.ax.annotate("", tuple(tip), (0, 0), arrowprops=look, zorder=4)
        name = layer.name if stretch == 1 else f"{layer.name} (× {stretch:g})"
        self.legend.append((Line2D([], [], color=colour, lw=width), name))
        self.tips.append(xy[chosen])
        self._label(layer, xy, chosen[:most])

    def _label(self, layer: Layer, xy: np.ndarray, chosen: np.ndarray) -> None:
        colour, size = _TEXT_COLOURS[layer.role], 9 if layer.role in ("env", "traits") else 7
        names = layer.positions.index
        labels = [(_shortened(str(names[i])), xy[i, 0], xy[i, 1], colour, size) for i in chosen]
        self.labels = self.labels + labels if layer.role == "sites" else labels + self.labels

    def frame(self, axis_labels: tuple[str, str]) -> None:
        """Set limits with room for labels, equal aspect, and lines through the origin."""
        everything = np.concat([*self.points, *self.tips, np.zeros((1, 2))])
        low, high = everything.min(axis=0), everything.max(axis=0)
        span = np.maximum(1.22 * (high - low), 0.6 * (high - low).max()) / 2
        (left, bottom), (right, top) = (low + high) / 2 - span, (low + high) / 2 + span
        self.ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        self.ax.set(xlabel=axis_labels[0], ylabel=axis_labels[1])
        if not axis_labels[1]:
            self.ax.set_yticks([])
        for line in (self.ax.axhline, self.ax.axvline):
            line(0, color="#DDDDDD", lw=0.8, zorder=0)

    def add_legend(self) -> None:
        """Put the legend under the diagram, where it hides nothing."""
        handles, names = zip(*self.legend, strict=True)
        below = self.ax.transAxes + _points_down(self.ax, 34)
        self.ax.legend(
            handles,
            names,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=min(len(names), 5 if len(names) == 5 else 4),
            frameon=False,
            fontsize=8,
            handletextpad=0.4,
            columnspacing=1.2,
        )

    def place_labels(self) -> None:
        """Place the labels clear of each other; one for which there is no room is left out."""
        if not self.labels:
            return
        texts, x, y, colours, sizes = map(list, zip(*self.labels, strict=True))
        tips = np.concat([np.empty((0, 2)), *self.tips])
        points = np.concat([np.empty((0, 2)), *self.points, tips])
        backing = None
        if len(points) > _MOST_OBSTACLES:
            # In a dense cloud, labels avoid only the points that they name, and cover the others.
            points = np.column_stack([x, y])
            backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5}
        lines = (
            {"x_lines": [[0, tip[0]] for tip in tips], "y_lines": [[0, tip[1]] for tip in tips]}
            if len(tips)
            else {}
        )
        textalloc.allocate(
            self.ax,
            x,
            y,
            texts,
            x_scatter=points[:, 0],
            y_scatter=points[:, 1],
            textsize=sizes,
            textcolor=colours,
            linecolor="#BBBBBB",
            linewidth=0.5,
            margin=0.004,
            min_distance=0.008,
            max_distance=0.22,
            nbr_candidates=400,
            draw_all=False,
            auto_ha=False,
            zorder=6,
            bbox=backing,
            **lines,
        )


def _points_down(ax: Axes, points: float) -> Any:
    return ScaledTranslation(0, -points / 72, ax.figure.dpi_scale_trans)


def _best(layer: Layer, most: int) -> np.ndarray:
    merit = np.hypot(*layer.positions.to_numpy().T) if layer.merit is None else layer.merit
    return np.argsort(-merit, kind="stable")[:most]


def _shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{label[:12]}…{label[13 - _LONGEST_LABEL :]}"
