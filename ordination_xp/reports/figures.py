"""Figures as files, and as SVG for a page, in which pointing at a site or a species names it."""

import contextlib
import html
import io
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

#: A page names at most this many points, the outermost, and so stays under 5 MB.
_MOST_NAMED = 20_000
#: matplotlib measures an SVG in typographic points.
_POINTS_PER_INCH = 72


@contextlib.contextmanager
def drawn(draw: Callable[[], Any]) -> Iterator[Any]:
    """Call `draw` without showing its figure, yield the array of its axes, and then close it."""
    import matplotlib.pyplot as plt

    with plt.ioff():
        axes = np.ravel(draw())
    try:
        yield axes
    finally:
        plt.close(axes[0].figure)


def use_file_backend() -> None:
    """Make matplotlib draw to files only, whatever backend the environment asks for."""
    import matplotlib as mpl

    mpl.use("agg")


def save_figure(axes: Any, *paths: Path) -> None:
    """Save the figure of an array of axes to each path, in the format of the path's suffix."""
    import matplotlib as mpl

    figure = axes[0].figure
    # Type 42 is text that a journal can edit, but cannot hold the outlines of most CJK fonts.
    # A text that needed such a font has more font families than the default.
    has_default_fonts = all(
        len(text.get_fontfamily()) == len(mpl.rcParams["font.family"])
        for text in figure.findobj(mpl.text.Text)
    )
    with mpl.rc_context({"pdf.fonttype": 42 if has_default_fonts else 3}):
        for path in paths:
            figure.savefig(path, dpi=300, bbox_inches="tight")


def as_svg(axes: Any, points: pd.DataFrame | None = None) -> str:
    """Return the figure of an array of axes as an SVG element, in which text stays text.

    `points` is the table of `ox.plots.points`. Each of them shows its name when it is pointed at.
    """
    import matplotlib as mpl

    figure = axes[0].figure
    # The layout is made and then frozen, so that the names land on the markers that are saved.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    box = figure.get_tightbbox().padded(0.05)
    document = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser chooses the fonts
        figure.savefig(document, format="svg", dpi=200, bbox_inches=box)
    # Keep what is inside the <svg> element, without its metadata and comments.
    body = re.sub(r"(?s)\A.*?</metadata>|<!--.*?-->|</svg>\s*\Z", "", document.getvalue())
    if points is not None and len(points):
        body += f'<g class="named">{"".join(_tooltips(axes, points, box))}</g>'
    width = _POINTS_PER_INCH * box.width
    height = _POINTS_PER_INCH * box.height
    # At its largest, type of 9 points has the size of the page's own text.
    size = f'viewBox="0 0 {width:.1f} {height:.1f}" style="max-width: {width / 9:.1f}rem"'
    return f"<svg {size}>{body}</svg>"


def _tooltips(axes: Any, points: pd.DataFrame, box: Any) -> list[str]:
    """Return an SVG group with the name of each point. `box` is what was saved, in inches."""
    width = _POINTS_PER_INCH * box.width
    height = _POINTS_PER_INCH * box.height
    outermost = np.argsort(-np.hypot(points["x"], points["y"]).to_numpy())[:_MOST_NAMED]
    # Later elements lie on top, so the order is reversed to put the sites there.
    points = points.iloc[np.sort(outermost)[::-1]]
    tooltips = []
    for ax, (_, panel) in zip(axes[0].figure.axes, points.groupby("panel"), strict=True):
        inches = ax.transData.transform(panel[["x", "y"]].to_numpy()) / axes[0].figure.dpi - box.p0
        positions = _POINTS_PER_INCH * inches * (1, -1) + (0, height)  # in SVG, y runs downwards
        for (x, y), name in zip(positions, _names(panel), strict=True):
            # A name extends towards the middle, so that it stays inside the figure.
            side = ' class="left" x="-5"' if x > width / 2 else ' x="5"'
            tooltips.append(
                f'<g transform="translate({x:.1f} {y:.1f})" tabindex="-1"><circle r="3.5"/>'
                f'<text{side} y="-5">{html.escape(name)}</text></g>'
            )
    return tooltips


def _names(points: pd.DataFrame) -> list[str]:
    """Return the name of each point, followed by its group if it has one."""
    if "group" not in points:
        return list(points["name"])
    pairs = zip(points["name"], points["group"], strict=True)
    return [name if pd.isna(group) else f"{name} ({group})" for name, group in pairs]
