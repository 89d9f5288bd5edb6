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
    """Make a plotting function draw all text literally, in fonts that have its letters.

    The function must return the axes that it drew on.
    """

    @functools.wraps(draw)
    def call(*arguments: Any, **keywords: Any) -> Any:
        literal = mpl.rc_context({"text.parse_math": False, "text.usetex": False})
        with literal, warnings.catch_warnings():
            # matplotlib warns once for each missing letter; the warning below replaces those.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            axes = draw(*arguments, **keywords)
            unreadable = [text for ax in np.ravel(axes) for text in _choose_fonts(ax)]
        if unreadable:
            examples = a_few(dict.fromkeys(unreadable), 3)
            warn(
                f"No font on this computer has the letters of {examples}, "
                "so boxes are drawn. Install a font that has them, such as Noto Sans CJK."
            )
        return axes

    return cast(C, call)


def fonts_for(text: str) -> tuple[list[str], frozenset[str]]:
    """Return the font families that a text needs, and the letters that no installed font has."""
    families = list(mpl.rcParams["font.family"])
    if text.isascii():
        return families, frozenset()
    lacking = frozenset(filter(str.isprintable, text))
    for family in families:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        lacking -= _letters_in_font(path, lacking)
    fallbacks, lacking = _find_fonts_with(lacking)
    return [*families, *fallbacks], lacking


def _letters_in_font(path: str, wanted: frozenset[str]) -> set[str]:
    """Return those of the wanted letters that a font file has."""
    font = FT2Font(path)
    return {letter for letter in wanted if font.get_char_index(ord(letter))}


def _plainest_first(path: str) -> tuple[bool, bool, bool, str]:
    """Return a key that sorts font files with the sans-serif, upright and regular ones first."""
    name = path.lower()
    return "sans" not in name, "bold" in name or "italic" in name, "regular" not in name, name


@functools.cache
def _find_fonts_with(letters: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """Register installed fonts that have the letters. Return their families, and the letters left.

    This searches the files, because matplotlib's own list lacks fonts that were installed after it.
    """
    if not letters:
        return (), letters
    families = []
    for path in sorted(font_manager.findSystemFonts(), key=_plainest_first):
        if "lastresort" in path.lower():  # this font has a placeholder for every letter
            continue
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # the file cannot be read
            covered = _letters_in_font(path, letters)
            if covered:
                font_manager.fontManager.addfont(path)
                families.append(FT2Font(path).family_name)
                letters = letters - covered
        if not letters:
            break
    return tuple(families), letters


def _choose_fonts(ax: Axes) -> list[str]:
    """Give each text the fonts that it needs, and return the texts that stay unreadable."""
    texts = [text for text in ax.findobj(Text) if not text.get_text().isascii()]
    families, lacking = fonts_for("".join(text.get_text() for text in texts))
    unreadable = [text.get_text() for text in texts if lacking & set(text.get_text())]
    boxes = dict.fromkeys(map(ord, lacking), "□")
    if lacking:
        # Tick labels are written anew at each drawing, so they are replaced through their axis.
        for axis in (ax.xaxis, ax.yaxis):
            ticks = [text.get_text() for text in axis.get_ticklabels()]
            if lacking & set("".join(ticks)):
                axis.set_ticks(axis.get_ticklocs(), [tick.translate(boxes) for tick in ticks])
    for text in texts:
        text.set_text(text.get_text().translate(boxes))
        if families != mpl.rcParams["font.family"]:
            text.set_fontfamily(families)
    return unreadable
