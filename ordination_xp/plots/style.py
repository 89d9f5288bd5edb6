"""The look that all figures share. Okabe and Ito's colours are safe for colour-blind readers."""

import matplotlib as mpl
from matplotlib.axes import Axes

BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY, INK = "#8C8C8C", "#222222"
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)
#: For groups of sites, which must not look like species or arrows.
GROUPS = (ORANGE, SKY, PURPLE, INK, "#F0E442", GREY, BLUE)
MARKERS = ("o", "s", "v", "P", "X", "*")

#: A decorator: users' labels are drawn as they are, dollar signs and all.
literal_text = mpl.rc_context({"text.parse_math": False, "text.usetex": False})


def axes_for(ax: Axes | None, size: tuple[float, float] = (5.5, 4)) -> Axes:
    """Return the user's axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax
