"""The look that all figures share. Okabe and Ito's colours are safe for colour-blind readers."""

from typing import Any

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


def new_axes(size: tuple[float, float], panels: int = 1) -> Any:
    """Make a figure of `size` inches, and return its axes, or an array of them if several."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, panels, figsize=size, dpi=140, layout="constrained")
    for ax in figure.axes:
        ax.tick_params(labelsize=SMALL)
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize(SMALL + 1)
    return axes


def axes_for(ax: Axes | None, size: tuple[float, float] = (WIDTH, 3.2)) -> Axes:
    """Return the user's axes, or else those of a new figure, without the top and right frame."""
    if ax is None:
        ax = new_axes(size)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
