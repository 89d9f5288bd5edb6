"""The look that all figures share. Okabe and Ito's colours are safe for colour-blind readers."""

from typing import Any

from matplotlib.axes import Axes

BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, YELLOW = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
)
GREY, PALE, INK = "#8C8C8C", "#BBBBBB", "#222222"
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)
#: For groups of sites. Those of the arrows and the species come last, and grey is for no group.
GROUPS = (ORANGE, SKY, PURPLE, INK, YELLOW, BLUE, VERMILION, GREEN)
#: Five, so that each meets every colour before a pair comes back.
MARKERS = ("o", "s", "v", "P", "X")
#: A panel's width in inches, and the smallest type, which is 6 points in a column of 86 mm.
WIDTH, SMALL = 4.5, 8
#: Layers with more points than this are a picture inside a PDF or an SVG.
DENSE = 1000


def new_axes(size: tuple[float, float], panels: int = 1) -> Any:
    """Return the axes of a new figure: one, or an array of them."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, panels, figsize=size, dpi=140, layout="constrained")
    for ax in figure.axes:
        ax.tick_params(labelsize=SMALL)
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize(SMALL + 1)
    return axes


def axes_for(ax: Axes | None, size: tuple[float, float] = (WIDTH, 3.2)) -> Axes:
    """Return the user's axes, or those of a new figure."""
    ax = new_axes(size) if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax
