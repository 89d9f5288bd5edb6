"""Places the labels of a diagram inside its frame, and clear of each other."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import textalloc
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.text import Text

from ordination_xp.plots.style import GREY, SMALL
from ordination_xp.plots.text import fonts_for

#: Labels avoid every point if there are at most this many.
_MOST_OBSTACLES = 600
#: A label with a white ground can be read where it covers points.
_GROUND = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5}


class Label(NamedTuple):
    """A name and its point. Priority 0 is for variables, whose labels must not be left out."""

    priority: int
    text: str
    x: float
    y: float
    colour: str


def settle_layout(figure: Any) -> None:
    """Let the axes take their final size, on which the room for their labels depends."""
    root = figure.get_figure(root=True)
    engine = root.get_layout_engine()
    # At equal aspect, each pass of the layout changes what the next one finds.
    for _ in range(3):
        if engine is not None:
            engine.execute(root)
        for ax in root.axes:
            ax.apply_aspect()


def place_labels(
    ax: Axes, labels: list[Label], points: np.ndarray, tips: np.ndarray, style: Mapping[str, Any]
) -> None:
    """Place labels, the most important first. A site or a species without room gets none.

    They keep clear of the `points` (n, 2), and of the shafts of the arrows that end at `tips`.
    """
    if not labels:
        return
    labels = sorted(labels, key=lambda label: label.priority)
    options: dict[str, Any] = {
        "zorder": 6,
        "fontfamily": fonts_for("".join(one.text for one in labels))[0],
    }
    own_points = np.array([(label.x, label.y) for label in labels])
    if len(points) > _MOST_OBSTACLES:
        # In a dense cloud, labels avoid the points that they name and a sample of the others.
        points = np.concat([own_points, points[:: len(points) // 100]])
        options["bbox"] = _GROUND
    options |= normalize_kwargs(dict(style), Text)

    # If a variable finds no room, its label may cover points, and at last arrows too.
    attempts = [(points, tips), (own_points, tips), (own_points[:0], tips[:0])]
    variables = [label for label in labels if label.priority == 0]
    for number, (avoided, arrows) in enumerate(attempts):
        texts, lines = _allocate(ax, labels, avoided, arrows, options)
        if None not in texts[: len(variables)] or number == len(attempts) - 1:
            return
        for artist in filter(None, texts + lines):
            artist.remove()
        options.setdefault("bbox", _GROUND)


def _allocate(
    ax: Axes, labels: list[Label], points: np.ndarray, tips: np.ndarray, options: dict[str, Any]
) -> tuple[list[Any], list[Any]]:
    """Draw each label and any line to its point. Both are None for a label without room."""
    _, names, x, y, colours = map(list, zip(*labels, strict=True))
    options = dict(options)
    if len(points):
        options |= {"x_scatter": points[:, 0], "y_scatter": points[:, 1]}
    if len(tips):
        options["x_lines"] = [[0, tip[0]] for tip in tips]
        options["y_lines"] = [[0, tip[1]] for tip in tips]
    if "color" in options:
        colours = [options.pop("color")] * len(names)
    _, _, texts, lines = textalloc.allocate(
        ax,
        x,
        y,
        names,
        textsize=options.pop("fontsize", SMALL),
        textcolor=colours,
        linecolor=GREY,
        linewidth=0.4,
        margin=0.006,
        min_distance=0.012,
        max_distance=0.35,
        nbr_candidates=600,
        draw_all=False,
        auto_ha=False,
        plot_kwargs={"zorder": 2.5},
        **options,
    )
    lines = [line[0] if isinstance(line, list) else line for line in lines]

    # The library estimates the size of a text, so its result is checked by the real boxes.
    frame = ax.get_window_extent()
    boxes: list[Any] = []
    for number, text in enumerate(texts):
        if text is None:
            continue
        text.set_in_layout(False)
        box = text.get_window_extent()
        is_inside = frame.contains(*box.p0) and frame.contains(*box.p1)
        if is_inside and not box.count_overlaps(boxes):
            boxes.append(box)
            continue
        for artist in filter(None, (text, lines[number])):
            artist.remove()
        texts[number] = lines[number] = None
    return texts, lines
