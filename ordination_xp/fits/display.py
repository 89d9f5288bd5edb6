"""How every result shows itself: as text in a terminal and as tables in a notebook."""

import html
import importlib
import inspect
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypedDict

import pandas as pd

from ordination_xp.decorators import public_method


class PlotOptions(TypedDict, total=False):
    """The keywords of `ox.plots.ordination`. `Annotated` gives a default other than None."""

    ax: Any
    scaling: Annotated[str, "sites"]
    alpha: float | None
    axes: tuple[int, int] | None
    show: str | Sequence[str] | None
    groups: Any
    gradient: Any
    markers: Any
    ellipses: Annotated[bool | float, False]
    hulls: Annotated[bool, False]
    spiders: Annotated[bool, False]
    paths: Any
    order: Any
    envfit: Any
    uncertainty: Any
    site_scores: str | None
    n_species: int | None
    label_species: int | None
    label_sites: bool | None
    opacity: float | None
    style: Mapping[str, Mapping[str, Any]] | None
    panel: int | None
    species: str | Sequence[str] | None
    new_sites: Any
    titles: Sequence[str] | None


def number(value: float) -> str:
    """Write a number to four significant digits, without an exponent where that is short."""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def plots() -> Any:
    """Import `ordination_xp.plots` on demand: it imports the fits, and matplotlib is slow."""
    return importlib.import_module("ordination_xp.plots")


class Displayed:
    """A result that prints as a heading and a few tables."""

    #: The provenance of the result: the calls that made it, which a report describes.
    origin = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Every public method names a misspelt keyword, and explains a lack of memory.
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, public_method(member))

    def heading(self) -> list[str]:
        """Return the lines that are printed above the tables: a title, and then details."""
        raise NotImplementedError

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the tables that are printed, each under its caption."""
        raise NotImplementedError

    def _is_readable(self) -> bool:
        """Say whether there are values to print, which a traced or batched result lacks."""
        return True

    def __repr__(self) -> str:
        if not self._is_readable():
            return f"<{type(self).__name__}, traced or batched>"
        tables = [
            f"{caption}\n{table.to_string(float_format=number, max_rows=40, na_rep='')}"
            for caption, table in self.summary().items()
        ]
        return "\n\n".join(["\n".join(self.heading()), *tables])

    def _repr_html_(self) -> str | None:
        if not self._is_readable():
            return None
        title, *details = (html.escape(line) for line in self.heading())
        parts = [f"<p><strong>{title}</strong><br>{'<br>'.join(details)}</p>"]
        for caption, table in self.summary().items():
            cells = table.to_html(float_format=number, max_rows=40, na_rep="", border=0)
            parts.append(f"<p><em>{html.escape(caption)}</em></p>{cells}")
        # The classes keep a notebook from reading dollar signs in labels as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
