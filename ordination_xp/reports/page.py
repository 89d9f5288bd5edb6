"""`report`: one HTML page that leads with the answer, and needs no other file."""

import dataclasses
import datetime
import importlib
import itertools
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
from ordination_xp.fits.base import Fit, belongs_to_fit
from ordination_xp.fits.display import PlotOptions, number
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.inference.selection import Selection
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.validation.cross_validation import CrossValidation
from ordination_xp.inference.varpart import Partition
from ordination_xp.provenance import Provenance, collecting_warnings
from ordination_xp.reports.figures import as_svg, drawn
from ordination_xp.reports.finding import finding, particulars
from ordination_xp.reports.gallery import figures_of
from ordination_xp.reports.methods import paragraph, script
from ordination_xp.reports.notes import notes_on
from ordination_xp.reports.results import Record, Results
from ordination_xp.reports.words import (
    caption_in_words,
    is_of_dispersion,
    lower_first,
    name_of_model,
    table_in_words,
)
from ordination_xp.version import VERSION

#: This text, near the start of a file, shows that the file is a report and may be replaced.
_MARK = '<meta name="generator" content="ordination-xp'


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
        Results of `permutation_test`, `permanova`, `envfit`, `varpart`, `forward_selection`,
        `cross_validate` and `bootstrap`. The page says so if one of them belongs to another fit.
        Several cross-validations of one table are compared; the keys of a mapping name them.
    ax : None
        This is refused, because a report makes its own figures.
    scaling, alpha, axes, show, groups, gradient, markers, ellipses, hulls, spiders : optional
        Options of the main figure, as in `ox.plots.ordination`.
    paths, order, envfit, uncertainty, site_scores, n_species, label_species : optional
        Further options of the main figure.
    label_sites, opacity, style, panel, species, new_sites, titles : optional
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
        keyed = list(tests.items())
    elif isinstance(tests, Iterable):
        keyed = [(None, result) for result in tests]
    else:
        keyed = [(None, tests)] if tests else []
    results = Results(fit, Record(), {}, drawing=options)
    for key, result in keyed:
        if isinstance(result, Bootstrap):
            if options.get("uncertainty", result) not in (None, result):
                raise InputError("A report takes only one Bootstrap.")
            options["uncertainty"] = result
        elif isinstance(result, Partition):
            if results.partition is not None:
                raise InputError("A report takes only one Partition.")
            results = dataclasses.replace(results, partition=result)
        elif isinstance(result, CrossValidation):
            name = f"the {name_of_model(result)}" if key is None else str(key)
            results.validations[_unused(name, results.validations, "{} ({})")] = result
        elif isinstance(result, Selection):
            results.selections[_unused("selection", results.selections, "{}_{}")] = result
        elif isinstance(result, PermutationTest):
            name = result.by or ("dispersion" if is_of_dispersion(result) else "overall")
            if isinstance(result, EnvFit):
                name = "envfit"
            results.tests[_unused(name, results.tests, "{}_{}")] = result
        else:
            raise InputTypeError(
                f"tests holds a {type(result).__name__}, which is no test's result."
            )
    return results


def _unused(name: str, taken: Mapping[str, Any], pattern: str) -> str:
    """Return a name, with a number by the `pattern` if it is taken."""
    numbered = (pattern.format(name, number) for number in itertools.count(2))
    return next(one for one in itertools.chain([name], numbered) if one not in taken)


def render_report(results: Results, keep: Callable[[str, Any], None] | None = None) -> str:
    """Return the page as HTML. `keep` is called with the name and the axes of each figure."""
    import jinja2

    with collecting_warnings() as figure_warnings:
        figures = _draw_figures(results, keep)
    if results.record.command:  # the command line has recorded the warnings of its whole run
        warnings = results.record.warnings
    else:
        warnings = list(dict.fromkeys(_warnings_of(results) + figure_warnings))
    fit, *others = results.parts
    # The tests hold the answer, so their tables come first.
    sections = [_section(part, results) for part in [*others, fit]]
    title = results.fit.title
    if results.is_permanova:
        title = f"PERMANOVA and {lower_first(title)}"
    source = (resources.files(__package__) / "page.html.j2").read_text("utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    return template.render(
        title=title,
        finding=finding(results),
        particulars=particulars(results),
        main_figures=figures[: 2 if results.is_permanova else 1],
        more_figures=figures[2 if results.is_permanova else 1 :],
        warnings=warnings,
        sections=sections,
        methods=paragraph(results),
        script=script(results),
        options=results.record.options,
        written=datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
        versions=_versions(results.fit.backend),
    )


def _warnings_of(results: Results) -> list[str]:
    """Return the warnings of all results. One that only another model gave names that model."""
    texts: dict[str, str] = {}
    for part in sorted(results.parts, key=lambda part: not _is_of_own_fit(part, results)):
        opening = "" if _is_of_own_fit(part, results) else f"Of the {name_of_model(part)}: "
        for text in Provenance.of(part).warnings:
            texts.setdefault(text, opening + text)
    return list(texts.values())


def _is_of_own_fit(part: Any, results: Results) -> bool:
    """Say whether a result needs no word on its model, as variables tested alone do not."""
    if part is results.fit or getattr(part, "by", None) == "alone":
        return True
    return belongs_to_fit(part, results.fit)


def _draw_figures(
    results: Results, keep: Callable[[str, Any], None] | None
) -> list[tuple[str, str, bool]]:
    """Return each figure's caption, its SVG, and whether its points show their names."""
    figures = []
    for figure in figures_of(results):
        with drawn(figure.draw) as axes:
            if keep is not None:
                keep(figure.name, axes)
            figures.append((figure.caption, as_svg(axes, figure.points), figure.points is not None))
    return figures


def _section(part: Any, results: Results) -> tuple[list[str], dict[str, str]]:
    """Return the heading of one result, and its tables as HTML by their captions."""
    title, *details = part.heading()
    if isinstance(part, PermutationTest):
        details = [caption_in_words(line) for line in details]
    if not _is_of_own_fit(part, results):
        details.insert(0, f"This is from a separate {name_of_model(part)}")
    tables = {
        caption_in_words(caption): _as_html(table, caption)
        for caption, table in part.summary().items()
    }
    return [title, *details, *notes_on(part)], tables


def _versions(backend: str) -> dict[str, str]:
    """Return the versions of the software that computed and drew the results."""
    versions = {"ordination-xp": VERSION, "Python": platform.python_version()}
    for package in ("numpy", "scipy", "pandas", "matplotlib", backend):
        versions[package] = importlib.import_module(package).__version__
    return versions


def _as_html(table: pd.DataFrame, caption: str) -> str:
    """Return a table as HTML, with its p-values first, where the narrowest screen shows them."""
    first = [name for name in ("p_fwer", "p") if name in table]
    table = table_in_words(table[first + [name for name in table if name not in first]], caption)
    return table.to_html(float_format=number, max_rows=200, na_rep="", border=0, index_names=False)
