"""Draws points and arrows at equal aspect, and finds each label a place of its own."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import textalloc
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.colors import is_color_like, to_rgba
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation
from scipy.special import ndtri

from ordination_xp.plots.layers import SPREAD, Layer
from ordination_xp.plots.style import BLUE, DENSE, GREEN, GREY, SMALL, VERMILION
from ordination_xp.plots.text import fonts_for

_COLOURS = {"sites": GREY, "species": GREEN, "env": VERMILION, "traits": BLUE, "envfit": BLUE}
_TEXT_COLOURS = _COLOURS | {"sites": "#555555", "species": "#006B4E", "env": "#B04A00"}
_MOST_OBSTACLES = 600


@dataclasses.dataclass
class Canvas:
    """Axes on their way to a diagram. Labels are placed last, when the layout is final."""

    ax: Axes
    #: matplotlib's options, by layer.
    style: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    opacity: float | None = None
    #: Text, x, y and colour, with the most important first.
    labels: list[tuple[str, float, float, str]] = dataclasses.field(default_factory=list)
    points: list[np.ndarray] = dataclasses.field(default_factory=list)
    tips: list[np.ndarray] = dataclasses.field(default_factory=list)
    extents: list[np.ndarray] = dataclasses.field(default_factory=list)
    legend: list[tuple[Any, str]] = dataclasses.field(default_factory=list)
    #: Lines that head the legend, and the points that a colour bar explains.
    notes: list[str] = dataclasses.field(default_factory=list)
    shaded: Any = None

    def styled(self, artist: Any, name: str) -> Any:
        """Give an artist the user's options for its layer."""
        artist.set(**self.style.get(name, {}))
        return artist

    def point_look(self, layer: Layer) -> dict[str, Any]:
        """Return the options of `scatter`: the more points, the smaller and fainter."""
        if layer.is_centroid:
            return {"s": 34, "marker": "D", "edgecolors": "white", "linewidths": 0.6, "zorder": 5}
        crowding = min(1.0, (100 / len(layer.xy)) ** 0.5)
        return {
            "s": 2 + 15 * crowding,
            "alpha": 0.45 + 0.45 * crowding if self.opacity is None else self.opacity,
            "marker": "o" if layer.role == "sites" else "^",
            "linewidths": 0,
            "zorder": 3 if layer.role == "sites" else 2,
            "rasterized": len(layer.xy) > DENSE,
        }

    def dots(self, layer: Layer, look: dict[str, Any], rows: Any = slice(None)) -> Any:
        """Draw some of a layer's points. The user's options replace ours of the same meaning."""
        xy, own = (
            layer.xy[rows],
            dict(self.style.get("centroids" if layer.is_centroid else layer.role, {})),
        )
        for name, value in own.items():
            if isinstance(value, pd.Series) and layer.positions.index.isin(value.index).all():
                value = value.loc[layer.positions.index]
            if np.ndim(value) and not isinstance(value, tuple) and len(value) == len(layer.xy):
                own[name] = np.asarray(value)[rows]
        look, own = (normalize_kwargs(one, PathCollection) for one in (look, own))
        if {"c", "color", "facecolor"} & set(own):
            look = {k: v for k, v in look.items() if k not in ("c", "facecolor", "norm", "cmap")}
        if {"vmin", "vmax"} & set(own) and (scale := look.pop("norm", None)):
            look |= {"vmin": scale.vmin, "vmax": scale.vmax}
        return self.ax.scatter(xy[:, 0], xy[:, 1], **look | own) if len(xy) else None

    def scatter(self, layer: Layer) -> None:
        """Draw a layer's points in its own colour."""
        look = self.point_look(layer) | {"facecolors": _COLOURS[layer.role]}
        points = self.dots(layer, look)
        self.legend.append((points, layer.name))
        is_named = (layer.positions["label"] != "").to_numpy()
        if layer.role == "species" and not is_named.all() and "species" not in self.style:
            darker = {"facecolors": _TEXT_COLOURS["species"], "s": 17, "alpha": self.opacity}
            self.dots(layer, look | darker, is_named)
        self.note(layer)

    def arrows(self, layer: Layer) -> None:
        """Draw arrows, whose stretch the legend gives."""
        width = 0.7 if layer.role == "species" else 1.1
        colour = (_TEXT_COLOURS if layer.role == "species" else _COLOURS)[layer.role]
        look = {"arrowstyle": "-|>", "color": colour, "linewidth": width}
        look |= {"shrinkA": 0, "shrinkB": 0, "mutation_scale": 5 + 3 * width}
        look |= normalize_kwargs(dict(self.style.get(layer.role, {})), FancyArrowPatch)
        for tip in layer.xy:
            self.ax.annotate("", tuple(tip), (0, 0), arrowprops=look, zorder=4)
        name = layer.name if layer.stretch == 1 else f"{layer.name} (× {layer.stretch:g})"
        self.legend.append((Line2D([], [], color=look["color"], lw=look["linewidth"]), name))  # type: ignore[arg-type]
        self.note(layer)

    def note(self, layer: Layer) -> None:
        """Keep a layer's place clear, and its labels for later."""
        (self.tips if layer.is_arrow else self.points).append(layer.xy)
        own = self.style.get("centroids" if layer.is_centroid else layer.role, {})
        colour = own["color"] if is_color_like(own.get("color")) else _TEXT_COLOURS[layer.role]
        named = layer.positions[layer.positions["label"] != ""].sort_values("rank")
        if SPREAD[0] in named and len(named):
            self._regions(named, colour)
        labels: Any = [(*row, colour) for row in named[["label", "x", "y"]].itertuples(index=False)]
        self.labels = self.labels + labels if layer.role == "sites" else labels + self.labels

    def _regions(self, table: pd.DataFrame, colour: str) -> None:
        """Draw the 95 % region of each row; on a lone axis, its interval."""
        turn = np.linspace(0, 2 * np.pi, 73)
        x, y, error_x, error_y, correlation = table[["x", "y", *SPREAD]].to_numpy().T[..., None]
        radius = np.sqrt(-2 * np.log(0.05)) if error_y.any() else ndtri(0.975)
        x = x + radius * error_x * np.cos(turn)
        y = y + radius * error_y * np.cos(turn - np.arccos(correlation.clip(-1, 1)))
        look = {"facecolors": to_rgba(colour, 0.05), "edgecolors": to_rgba(colour, 0.5)}
        regions = PolyCollection(np.stack([x, y], 2), linewidths=0.5, zorder=0.5, **look)  # type: ignore[arg-type]
        self.ax.add_collection(self.styled(regions, "uncertainty"))
        # A vast region leaves the frame, or else it would crowd the rest.
        reach = 1.6 * np.abs(table[["x", "y"]].to_numpy()).max()
        self.extents.append(np.column_stack([x.ravel(), y.ravel()]).clip(-reach, reach))
        note = "Shaded: 95% confidence regions" if error_y.any() else "Lines: 95% intervals"
        self.notes += [f"{note}, by bootstrap"] * (f"{note}, by bootstrap" not in self.notes)

    def frame(self, axis_labels: tuple[str, str]) -> float:
        """Set limits with room for labels, at equal aspect. Return the height over the width."""
        everything = np.concat([*self.points, *self.tips, *self.extents, np.zeros((1, 2))])
        low, high = everything.min(axis=0), everything.max(axis=0)
        span = (high - low) * (np.array([1.25, 1.15]) if self.labels else 1.08)
        span = np.maximum(span, [0.85 * span[1], 0.65 * span[0]]) / 2 + 1e-300
        (left, bottom), (right, top) = (low + high) / 2 - span, (low + high) / 2 + span
        self.ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        self.ax.set(xlabel=axis_labels[0], ylabel=axis_labels[1])
        if not axis_labels[1]:
            self.ax.set_yticks([])
        for line in (self.ax.axhline, self.ax.axvline):
            line(0, color="#DDDDDD", lw=0.8, zorder=0)
        return span[1] / span[0]

    def add_legend(self) -> float:
        """Put the legend under the diagram, in as many columns as fit. Return its inches."""
        if not self.legend:
            return 0
        (handles, names), figure = zip(*self.legend, strict=True), self.ax.figure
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
            if (box := legend.get_window_extent()).width <= 1.08 * self.ax.get_position(
                True
            ).width * figure.bbox.width:
                break
        return box.height / figure.dpi

    def place_labels(self) -> None:
        """Place the labels clear of each other; one for which there is no room is left out."""
        if not self.labels:
            return
        texts, x, y, colours = map(list, zip(*self.labels, strict=True))
        tips = np.concat([np.empty((0, 2)), *self.tips])
        points = np.concat([np.empty((0, 2)), *self.points, tips])
        look: dict[str, Any] = {"zorder": 6, "fontfamily": fonts_for("".join(texts))[0]}
        if len(points) > _MOST_OBSTACLES:
            # In a dense cloud, labels avoid the points that they name and a sample of the others.
            points = np.concat([np.column_stack([x, y]), points[:: len(points) // 100]])
            look["bbox"] = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5}
        look |= normalize_kwargs(dict(self.style.get("labels", {})), Text)
        if len(tips):
            look |= {f"{name}_lines": [[0, tip[i]] for tip in tips] for i, name in enumerate("xy")}
        textalloc.allocate(
            self.ax,
            x,
            y,
            texts,
            x_scatter=points[:, 0],
            y_scatter=points[:, 1],
            textsize=look.pop("fontsize", SMALL),
            textcolor=[look.pop("color")] * len(x) if "color" in look else colours,
            linecolor=GREY,
            linewidth=0.4,
            margin=0.005,
            min_distance=0.008,
            max_distance=0.35,
            nbr_candidates=600,
            draw_all=False,
            auto_ha=False,
            plot_kwargs={"zorder": 2.5},
            **look,
        )
