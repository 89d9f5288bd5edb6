"""The look that all figures share. Okabe and Ito's colours are safe for colour-blind readers."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
YELLOW = "#F0E442"
GREY = "#8C8C8C"
PALE = "#BBBBBB"
INK = "#222222"
#: The colours of the curves or the sets of one figure, in the order in which they are used.
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)
#: The colours of groups of sites. Those that arrows and species also have come last.
GROUPS = (ORANGE, SKY, PURPLE, INK, YELLOW, BLUE, VERMILION, GREEN)
#: Five markers and eight colours, cycled together, give 40 different pairs before one repeats.
MARKERS = ("o", "s", "v", "P", "X")
#: The width of a panel, in inches.
WIDTH = 4.5
#: The smallest font size. It becomes 6 points when a panel is reduced to a column of 86 mm.
SMALL = 8
#: Layers with more points than this are rasterised, which keeps a PDF or an SVG small.
DENSE = 1000
#: A positive number that stands in for a zero that would be divided by.
TINY = 1e-300


def _new_figure(size: tuple[float, float], mosaic: str, **options: Any) -> Any:
    """Make a figure of `size` inches with a panel for each letter, and return an array of those."""
    import matplotlib.pyplot as plt

    figure, _ = plt.subplot_mosaic(mosaic, figsize=size, dpi=140, layout="constrained", **options)
    for ax in figure.axes:
        ax.tick_params(labelsize=SMALL)
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize(SMALL + 1)
    return np.array(figure.axes)


def new_axes(size: tuple[float, float]) -> Any:
    """Make a figure of `size` inches, and return its one axes."""
    return _new_figure(size, "A")[0]


def new_panels(count: int) -> Any:
    """Make the figure of an ordination with one, two or three panels, and return their axes."""
    if count == 1:
        return new_axes((WIDTH, WIDTH))
    if count == 2:
        return _new_figure((2 * WIDTH, WIDTH), "AB")
    # The first of three is the main one, and the figure still fits two columns of a journal.
    return _new_figure((1.8 * WIDTH, 2.05 * WIDTH), "AA;BC", height_ratios=(1.25, 1))


def axes_for(ax: Axes | None, size: tuple[float, float] = (WIDTH, 3.2)) -> Axes:
    """Return the user's axes, or else those of a new figure, without the top and right frame."""
    if ax is None:
        ax = new_axes(size)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_above(ax: Axes, columns: int, *entries: Any) -> None:
    """Put the legend above the axes, where it covers no data. `entries` are handles and names."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1.02), "borderaxespad": 0, "borderpad": 0}
    ax.legend(*entries, ncols=columns, frameon=False, fontsize=SMALL, handlelength=1.2, **place)  # type: ignore[call-overload]
