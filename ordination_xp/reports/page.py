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

#: This text, near the start of a file, shows that the file is a report and may be replaced.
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
    fit : Fit
        The ordination to report on.
    path : str or path-like
        The HTML file to write. An earlier report there is replaced; any other file is refused.
    tests : result, or iterable or mapping of results, optional
        Results of `permutation_test`, `permanova`, `envfit`, `varpart`, `cross_validate` and
        `bootstrap`. The page says so if one of them belongs to another fit.
    ax : None
        This is refused, because a report makes its own figures.
    scaling, alpha, axes, show, groups, gradient, markers, ellipses, hulls, spiders : optional
        Options of the main figure, as in `ox.plots.ordination`.
    paths, order, envfit, uncertainty, site_scores, n_species, label_species : optional
        Further options of the main figure.
    label_sites, opacity, style, panel : optional
        Further options of the main figure.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> fit = ox.cca(dune.community, dune.env, "moisture + manure")
    >>> ox.report(fit, "dune.html", tests=[ox.permutation_test(fit)], groups="use").name
    'dune.html'
    """
    check_type(fit, Fit, "report", "ox.cca(community, env)")
    path = Path(path)
    _check_destination(path)
    if options.get("ax") is not None:
        raise InputError("A report makes its own figures, so it takes no ax.")
    page = render_report(_collect_results(fit, tests, options))
    with replacing(path) as file:
        file.write(page.encode("utf-8", "replace"))
    return path


def _check_destination(path: Path) -> None:
    """Refuse a path that cannot be written, or that holds anything but a report."""
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"'{path}' must be a file in a folder that exists.")
    if path.exists() and path.stat().st_size:
        with failure_named(path), path.open("rb") as file:
            if _MARK.encode() not in file.read(1000):
                raise InputError(
                    f"'{path}' exists and is no report, so it was not overwritten. "
                    "Choose another path."
                )


def _collect_results(fit: Fit, tests: Any, options: PlotOptions) -> Results:
    """Sort what the user gave as `tests` by its kind. A bootstrap is added to `options`."""
    if isinstance(tests, Mapping):
        tests = tests.values()
    elif not isinstance(tests, Iterable):
        tests = [tests] if tests else []
    named: dict[str, Any] = {}
    for result in tests:
        if isinstance(result, Bootstrap):
            options["uncertainty"] = result
            continue
        name = _name_of_result(result)
        if name in named:
            if not isinstance(result, PermutationTest):
                raise InputError(f"A report takes only one {type(result).__name__}.")
            name = f"{name}_{len(named) + 1}"
        named[name] = result
    validation = named.pop("validation", None)
    partition = named.pop("partition", None)
    return Results(fit, Record(), named, validation, partition, options)


def _name_of_result(result: Any) -> str:
    """Return the name that a result has in the report's script."""
    if isinstance(result, CrossValidation):
        return "validation"
    if isinstance(result, Partition):
        return "partition"
    if isinstance(result, EnvFit):
        return "envfit"
    if isinstance(result, PermutationTest):
        return result.by or "overall"
    raise InputTypeError(f"tests holds a {type(result).__name__}, which is no test's result.")


def render_report(results: Results, keep: Callable[[str, Any], None] | None = None) -> str:
    """Return the page as HTML. `keep` is called with the name and the axes of each figure."""
    import jinja2

    with collecting_warnings() as figure_warnings:
        figures = _draw_figures(results, keep)
    if results.record.command:  # the command line has recorded the warnings of its whole run
        warnings = results.record.warnings
    else:
        earlier = [text for part in results.parts for text in Provenance.of(part).warnings]
        warnings = list(dict.fromkeys(earlier + figure_warnings))
    sections = []
    fit, *others = results.parts
    for part in [*others, fit]:  # the tests hold the answer, so their tables come first
        tables = {caption: _as_html(table) for caption, table in part.summary().items()}
        sections.append((part.heading(), tables))
    source = (resources.files(__package__) / "page.html.j2").read_text("utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    return template.render(
        title=results.fit.title,
        finding=finding(results),
        figures=figures,
        warnings=warnings,
        sections=sections,
        methods=paragraph(results),
        script=script(results),
        options=results.record.options,
        written=datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
        seed=results.seed,
        versions=_versions(results.fit.backend),
    )


def _draw_figures(
    results: Results, keep: Callable[[str, Any], None] | None
) -> list[tuple[str, str, bool]]:
    """Return each figure's caption, its SVG, and whether its points show their names."""
    figures = []
    for name, draw in results.figures().items():
        with drawn(draw) as axes:
            if keep is not None:
                keep(name, axes)
            points = None
            if name == "ordination":
                points = plots().points(results.fit, **results.view)
            figures.append((_CAPTIONS[name], as_svg(axes, points), points is not None))
    return figures


def _versions(backend: str) -> dict[str, str]:
    """Return the versions of the software that computed and drew the results."""
    versions = {"ordination-xp": VERSION, "Python": platform.python_version()}
    for package in ("numpy", "scipy", "pandas", "matplotlib", backend):
        versions[package] = importlib.import_module(package).__version__
    return versions


def _as_html(table: pd.DataFrame) -> str:
    """Return a table as HTML, with its p-values first, where the narrowest screen shows them."""
    first = [name for name in ("p_fwer", "p") if name in table]
    table = table[first + [name for name in table if name not in first]]
    return table.to_html(float_format=number, max_rows=200, na_rep="", border=0, index_names=False)
