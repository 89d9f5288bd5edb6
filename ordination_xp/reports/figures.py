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


@contextlib.contextmanager
def drawn(draw: Callable[[], Any]) -> Iterator[Any]:
    """Yield the axes of a figure that no window and no notebook shows."""
    import matplotlib.pyplot as plt

    with plt.ioff():
        axes = np.ravel(draw())
    try:
        yield axes
    finally:
        plt.close(axes[0].figure)


def without_a_screen() -> None:
    """Let a program draw whatever display, or notebook, its surroundings name."""
    import matplotlib as mpl

    mpl.use("agg")


def save_figure(axes: Any, *paths: Path) -> None:
    """Save a figure in each path's format."""
    import matplotlib as mpl

    figure = axes[0].figure
    # Type 42 is text that a journal can edit, but cannot hold the outlines of most CJK fonts.
    is_plain = all(
        len(text.get_fontfamily()) == len(mpl.rcParams["font.family"])
        for text in figure.findobj(mpl.text.Text)
    )
    with mpl.rc_context({"pdf.fonttype": 42 if is_plain else 3}):
        for path in paths:
            figure.savefig(path, dpi=300, bbox_inches="tight")


def as_svg(axes: Any, points: pd.DataFrame | None = None) -> str:
    """Return a figure as an element whose text is text; `points` are those of `ox.plots.points`."""
    import matplotlib as mpl

    figure, text = axes[0].figure, io.StringIO()
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    box = figure.get_tightbbox().padded(0.05)
    with mpl.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(text, format="svg", dpi=200, bbox_inches=box)
    body = re.sub(r"(?s)\A.*?</metadata>|<!--.*?-->|</svg>\s*\Z", "", text.getvalue())
    width, height, marks = 72 * box.width, 72 * box.height, []
    if points is not None:
        points = points.iloc[
            np.sort(np.argsort(-np.hypot(points["x"], points["y"]).to_numpy())[:_MOST_NAMED])
        ]
        # What is last is on top, and sites are.
        for ax, (_, own) in zip(axes, points.iloc[::-1].groupby("panel"), strict=True):
            inches = ax.transData.transform(own[["x", "y"]].to_numpy()) / figure.dpi - box.p0
            for (x, y), name in zip(72 * inches * (1, -1) + (0, height), _names(own), strict=True):
                side = ' class="left" x="-5"' if x > width / 2 else ' x="5"'
                marks.append(
                    f'<g transform="translate({x:.1f} {y:.1f})" tabindex="-1"><circle r="3.5"/>'
                    f'<text{side} y="-5">{html.escape(name)}</text></g>'
                )
    named = f'<g class="named">{"".join(marks)}</g>' * bool(marks)
    size = f'viewBox="0 0 {width:.1f} {height:.1f}" style="max-width: {width / 9:.1f}rem"'
    return f"<svg {size}>{body}{named}</svg>"


def _names(points: pd.DataFrame) -> list[str]:
    groups = points["group"] if "group" in points else [None] * len(points)
    pairs = zip(points["name"], groups, strict=True)
    return [name if pd.isna(group) else f"{name} ({group})" for name, group in pairs]
