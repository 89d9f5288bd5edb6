"""Draws users' text as it is: dollar signs and all, and in a font that has its letters."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from ordination_xp.errors import a_few, warn

C = TypeVar("C", bound=Callable[..., Any])


def literal_text(draw: C) -> C:
    """Decorate a function that returns the axes that it drew on."""

    @functools.wraps(draw)
    def call(*arguments: Any, **keywords: Any) -> Any:
        literal = mpl.rc_context({"text.parse_math": False, "text.usetex": False})
        with literal, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            axes = draw(*arguments, **keywords)
            lacking = [name for ax in np.ravel(axes) for name in _choose_fonts(ax)]
        if lacking:
            warn(
                f"No font on this computer has the letters of {a_few(dict.fromkeys(lacking), 3)}, "
                "so boxes are drawn. Install one that has, such as Noto Sans CJK."
            )
        return axes

    return cast(C, call)


def fonts_for(text: str) -> tuple[list[str], frozenset[str]]:
    """Return the font families that a text needs, and the letters that none here has."""
    families = list(mpl.rcParams["font.family"])
    if text.isascii():
        return families, frozenset()
    lacking = frozenset(filter(str.isprintable, text))
    for family in families:
        lacking -= _letters(
            font_manager.findfont(font_manager.FontProperties(family=[family])), lacking
        )
    further, lacking = _fonts_with(lacking)
    return [*families, *further], lacking


def _letters(path: str, wanted: frozenset[str]) -> set[str]:
    font = FT2Font(path)
    return {letter for letter in wanted if font.get_char_index(ord(letter))}


@functools.cache
def _fonts_with(letters: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """Search the files, since matplotlib's own list lacks what was installed after it."""

    def plainest(path: str) -> tuple[bool, bool, bool, str]:
        name = path.lower()
        return "sans" not in name, "bold" in name or "italic" in name, "regular" not in name, name

    found = []
    for path in sorted(font_manager.findSystemFonts(), key=plainest) if letters else ():
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            if "lastresort" not in path.lower() and (own := _letters(path, letters)):
                font_manager.fontManager.addfont(path)
                found.append(FT2Font(path).family_name)
                if not (letters := letters - own):
                    break
    return tuple(found), letters


def _choose_fonts(ax: Axes) -> list[str]:
    """Give each text the fonts that it needs, and return those that stay unreadable."""
    texts = [text for text in ax.findobj(Text) if not text.get_text().isascii()]
    families, lacking = fonts_for("".join(text.get_text() for text in texts))
    unreadable = [text.get_text() for text in texts if lacking & set(text.get_text())]
    boxes = dict.fromkeys(map(ord, lacking), "□")
    for axis in (ax.xaxis, ax.yaxis) if lacking else ():
        if lacking & set("".join(ticks := [text.get_text() for text in axis.get_ticklabels()])):
            axis.set_ticks(axis.get_ticklocs(), [tick.translate(boxes) for tick in ticks])
    for text in texts:
        text.set_text(text.get_text().translate(boxes))
        if families != mpl.rcParams["font.family"]:
            text.set_fontfamily(families)
    return unreadable
