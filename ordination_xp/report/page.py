"""The figures as files, and the HTML report, which needs no other file."""

import base64
import datetime
import importlib
import platform
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from ordination_xp.report.results import Results
from ordination_xp.version import VERSION

_CAPTIONS = {
    "ordination": "Ordination diagram. Arrows are stretched by the factor in the legend, "
    "and the best-fitted species are labelled.",
    "scree": "The eigenvalue of each axis.",
    "correlation_circle": "Correlations with the first two axes.",
    "fourth_corner": "The fourth-corner correlation of each variable with each trait.",
    "community_weighted_means": "Sites along the first axis. Points are sized by their totals.",
    "species_niche_centroids": "Species along the first axis. Points are sized by their totals.",
    "null_distribution": "The test statistic under permutation, and as observed.",
    "cross_validation": "The fit to sites that were left out. The ring marks the best.",
}


def save_figure(draw: Callable[[], Any], *paths: Path) -> None:
    """Draw a figure without a screen, and save it in each path's format."""
    import matplotlib as mpl

    mpl.use("agg")
    import matplotlib.pyplot as plt

    figure = np.ravel(draw())[0].figure
    try:
        with mpl.rc_context({"pdf.fonttype": 42}):  # text that a journal can edit
            for path in paths:
                figure.savefig(path, dpi=200, bbox_inches="tight")
    finally:
        plt.close(figure)


def render_report(results: Results, pictures: dict[str, Path]) -> str:
    """Return the report, with the pictures inside it."""
    import jinja2

    packages = dict.fromkeys(["numpy", "scipy", "pandas", "matplotlib", results.fit.backend])
    versions = {"ordination-xp": VERSION, "Python": platform.python_version()}
    versions |= {name: importlib.import_module(name).__version__ for name in packages}
    template = (resources.files(__package__) / "page.html.j2").read_text("utf-8")
    return (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            title=results.fit.title,
            written=datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
            # Summaries escape their own labels.
            summaries=[part._repr_html_() for part in results.parts],
            figures=[
                (name, _CAPTIONS[name], base64.b64encode(path.read_bytes()).decode())
                for name, path in pictures.items()
            ],
            record=results.record,
            seed=results.seed,
            versions=versions,
        )
    )
