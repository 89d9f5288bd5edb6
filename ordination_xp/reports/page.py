"""`report`: one HTML page that leads with the answer, and needs no other file."""

import datetime
import importlib
import os
import platform
from collections.abc import Callable, Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, InputTypeError, check_type
from ordination_xp.files.atomic import failure_named, replacing
from ordination_xp.fits.base import Fit
from ordination_xp.fits.display import PlotOptions, number, plots
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.validation.cross_validation import CrossValidation
from ordination_xp.inference.varpart import Partition
from ordination_xp.provenance import Provenance, collecting_warnings
from ordination_xp.reports.figures import as_svg, drawn
from ordination_xp.reports.finding import finding
from ordination_xp.reports.methods import paragraph, script
from ordination_xp.reports.results import Record, Results
from ordination_xp.version import VERSION

_MARK = '<meta name="generator" content="ordination-xp'
_CAPTIONS = {
    "ordination": "Ordination diagram. Any arrows are stretched by the factor in the legend.",
    "dispersion": "Each site's distance to its group's centre. Boxes have the quartiles.",
    "scree": "The eigenvalue of each axis.",
    "correlation_circle": "Correlations with the first two axes.",
    "fourth_corner": "The fourth-corner correlation of each variable with each trait.",
    "community_weighted_means": "Sites along the first axis. Points are sized by their totals.",
    "species_niche_centroids": "Species along the first axis. Points are sized by their totals.",
    "null_distribution": "The test statistic under permutation, and as observed.",
    "partition": "What each set explains alone, and what sets share. Areas are not to scale.",
    "cross_validation": "The fit to what was left out. The ring marks the best.",
}


@public
def report(
    fit: Fit, path: str | os.PathLike[str], *, tests: Any = (), **options: Unpack[PlotOptions]
) -> Path:
    """Write the page that the command line writes: the finding, figures, warnings and methods.

    Parameters
    ----------
    fit
    path
        An earlier report there is replaced; any other file is refused.
    tests : one result, or several
        Of `permutation_test`, `permanova`, `envfit`, `varpart`, `cross_validate` and `bootstrap`.
        Those of another fit are named as separate.
    groups, ellipses, show, scaling, ...
        For the main figure, as in `ox.plots.ordination`.

    Examples
    --------
    >>> dune, folder = ox.datasets.dune(), getfixture("tmp_path")
    >>> fit = ox.cca(dune.community, dune.env, "moisture + manure")
    >>> ox.report(fit, folder / "dune.html", tests=[ox.permutation_test(fit)], groups="use").name
    'dune.html'
    """
    check_type(fit, Fit, "report", "ox.cca(community, env)")
    if (path := Path(path)).is_dir() or not path.parent.is_dir():
        raise InputError(f"'{path}' must be a file in a folder that exists.")
    if path.exists() and path.stat().st_size:
        with failure_named(path), path.open("rb") as file:
            if _MARK.encode() not in file.read(1000):
                raise InputError(f"'{path}' exists and is no report, so it was not overwritten.")
    if options.get("ax") is not None:
        raise InputError("A report makes its own figures, so it takes no ax.")
    tests = tests.values() if isinstance(tests, Mapping) else tests
    named: dict[str, Any] = {}
    for one in tests if isinstance(tests, Iterable) else filter(None, [tests]):
        if isinstance(one, Bootstrap):
            options["uncertainty"] = one
            continue
        if not isinstance(one, PermutationTest | CrossValidation | Partition):
            raise InputTypeError(f"tests holds a {type(one).__name__}, which is no test's result.")
        name = (
            "validation"
            if isinstance(one, CrossValidation)
            else "partition"
            if isinstance(one, Partition)
            else "envfit"
            if isinstance(one, EnvFit)
            else one.by or "overall"
        )
        if name in named and not isinstance(one, PermutationTest):
            raise InputError(f"A report takes one {type(one).__name__}.")
        named[f"{name}_{len(named) + 1}" if name in named else name] = one
    validation, partition = (named.pop(name, None) for name in ("validation", "partition"))
    page = render_report(Results(fit, Record(), named, validation, partition, options))
    with replacing(path) as file:
        file.write(page.encode("utf-8", "replace"))
    return path


def render_report(results: Results, keep: Callable[[str, Any], None] | None = None) -> str:
    """Return the page. `keep` gets the name and the axes of each figure."""
    import jinja2

    figures = []
    with collecting_warnings() as collected:
        for name, draw in results.figures().items():
            with drawn(draw) as axes:
                if keep is not None:
                    keep(name, axes)
                points = (
                    plots().points(results.fit, **results.view) if name == "ordination" else None
                )
                figures.append((_CAPTIONS[name], as_svg(axes, points), points is not None))
    warnings = [text for part in results.parts for text in Provenance.of(part).warnings] + collected
    packages = dict.fromkeys(["numpy", "scipy", "pandas", "matplotlib", results.fit.backend])
    versions = {"ordination-xp": VERSION, "Python": platform.python_version()}
    versions |= {name: importlib.import_module(name).__version__ for name in packages}
    template = (resources.files(__package__) / "page.html.j2").read_text("utf-8")
    return (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            title=results.fit.title,
            finding=finding(results),
            figures=figures,
            warnings=results.record.warnings
            if results.record.command
            else list(dict.fromkeys(warnings)),
            sections=[
                (part.heading(), {caption: _table(one) for caption, one in part.summary().items()})
                for part in [*results.parts[1:], results.fit]
            ],
            methods=paragraph(results),
            script=script(results),
            options=results.record.options,
            written=datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
            seed=results.seed,
            versions=versions,
        )
    )


def _table(table: pd.DataFrame) -> str:
    """Put the deciding p-value beside the names, where the narrowest screen shows it."""
    first = [name for name in ("p_fwer", "p") if name in table]
    table = table[first + [name for name in table if name not in first]]
    return table.to_html(float_format=number, max_rows=200, na_rep="", border=0, index_names=False)
