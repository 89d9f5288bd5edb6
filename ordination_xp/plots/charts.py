"""Eigenvalues, null distributions and cross-validation curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ordination_xp.decorators import public_method
from ordination_xp.errors import InputError, a_few, check_count, check_type
from ordination_xp.fits.base import Fit
from ordination_xp.fits.nmds import NmdsFit
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.validation.cross_validation import CrossValidation
from ordination_xp.plots.names import shortened
from ordination_xp.plots.style import (
    BLUE,
    DENSE,
    INK,
    MARKERS,
    PALE,
    SERIES,
    SMALL,
    VERMILION,
    WIDTH,
    axes_for,
    legend_above,
)
from ordination_xp.plots.text import literal_text
from ordination_xp_backends import to_numpy

#: A scree plot has at most this many bars by default.
MOST_BARS = 15
#: A Shepard diagram draws an even sample of at most this many pairs.
_MOST_PAIRS = 50_000


@public_method
@literal_text
def scree(fit: Fit, *, ax: Axes | None = None, most: int = MOST_BARS) -> Axes:
    """Draw the first eigenvalues, each with its share of the inertia.

    The eigenvalues of a PLS method are squared covariances, so its bars are the inertia fitted.

    Parameters
    ----------
    fit : Fit
        The ordination whose axes are drawn.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.
    most : int, default 15
        The largest number of axes to draw.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.plots.scree(ox.ca(ox.datasets.dune().community)).get_ylabel()
    'Eigenvalue'
    """
    check_type(fit, Fit, "scree", "ox.ca(community)")
    if isinstance(fit, NmdsFit):
        raise InputError("An NMDS has a stress, and no eigenvalues. Draw it with plots.shepard.")
    ax = axes_for(ax)
    count = min(check_count("most", most), fit.n_axes)
    numbers = np.arange(1, count + 1)
    shares = to_numpy(fit.explained)[:count]
    heights = shares * float(fit.inertia.total)
    bars = ax.bar(numbers, heights, color=BLUE, width=0.7)
    ax.bar_label(bars, [f"{100 * share:.1f}" for share in shares], fontsize=SMALL, padding=2)
    ax.set(
        xlabel="Axis (above the bars: % of inertia)",
        ylabel="Eigenvalue"
        if has_eigenvalues_as_bars(fit)
        else "Inertia of the response that is fitted",
        xticks=numbers,
        xlim=(0.3, max(count, 3) + 0.7),  # room for three bars, so that a lone one is not wide
    )
    return ax


def has_eigenvalues_as_bars(fit: Fit) -> bool:
    """Say whether a fit's eigenvalues are parts of its inertia, unlike those of a PLS method."""
    parts = to_numpy(fit.explained) * float(fit.inertia.total)
    return bool(np.allclose(parts, to_numpy(fit.eigenvalues), rtol=1e-4, atol=0))


@public_method
@literal_text
def shepard(fit: NmdsFit, *, ax: Axes | None = None) -> Axes:
    """Draw the Shepard diagram of an NMDS: each pair's distance against its dissimilarity.

    The line is the monotone regression, and the stress is the scatter around it.

    Parameters
    ----------
    fit : NmdsFit
        What `ox.nmds` returned.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> fit = ox.nmds(ox.distances(ox.datasets.dune().community), seed=1)
    >>> ox.plots.shepard(fit).get_xlabel()
    'Dissimilarity between two sites'
    """
    check_type(fit, NmdsFit, "plots.shepard", "ox.nmds(distances)")
    pairs = fit.shepard()
    shown = pairs.iloc[:: len(pairs) // _MOST_PAIRS + 1]
    name = (
        "pairs of sites" if len(shown) == len(pairs) else f"{len(shown):,} of {len(pairs):,} pairs"
    )
    sparsity = min(1.0, (300 / len(shown)) ** 0.5)
    ax = axes_for(ax)
    ax.scatter(
        shown["dissimilarity"],
        shown["distance"],
        s=1 + 9 * sparsity,
        alpha=0.15 + 0.5 * sparsity,
        color=BLUE,
        linewidths=0,
        rasterized=len(shown) > DENSE,
        label=name,
    )
    line = f"monotone regression (stress {float(fit.stress):.3f})"
    ax.step(shown["dissimilarity"], shown["fitted"], where="post", color=VERMILION, label=line)
    ax.set(xlabel="Dissimilarity between two sites", ylabel="Their distance in the ordination")
    legend_above(ax, 2)
    return ax


@public_method
@literal_text
def effect_sizes(
    test: PermutationTest, *, ax: Axes | None = None, most: int = 30, alpha: float = 0.05
) -> Axes:
    """Draw the R² of each variable that was tested by itself, as bars from the largest down.

    Parameters
    ----------
    test : PermutationTest
        A test with `by="alone"`.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.
    most : int, default 30
        The largest number of variables to draw.
    alpha : float, default 0.05
        A bar is coloured if its false-discovery rate is at most this.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> test = ox.permanova(ox.distances(dune.community), dune.env, None, 99, by="alone", seed=1)
    >>> len(ox.plots.effect_sizes(test).patches)
    5
    """
    check_type(test, PermutationTest, "plots.effect_sizes", 'ox.permanova(..., by="alone")')
    if test.by != "alone":
        raise InputError(hint='effect_sizes draws a test with `by="alone"`.')
    whole = test.to_frame().dropna(subset="p").sort_values("R2", ascending=False)
    table = whole.head(check_count("most", most))
    ax = axes_for(ax, (WIDTH, 1.1 + 0.2 * max(len(table), 4)))
    rows = np.arange(len(table))
    percent = 100 * table["R2"].to_numpy()
    is_clear = (table["p_fdr"] <= alpha).to_numpy()
    # A factor of many levels explains much by chance alone, so its degrees of freedom are shown.
    notes = np.array([f"df {df}, n {n:,}" for df, n in zip(table["df"], table["n"], strict=True)])
    for chosen, colour, sign in ((is_clear, BLUE, "≤"), (~is_clear, PALE, ">")):
        if chosen.any():
            name = f"FDR {sign} {alpha:g}"
            bars = ax.barh(rows[chosen], percent[chosen], height=0.7, color=colour, label=name)
            ax.bar_label(bars, notes[chosen].tolist(), fontsize=SMALL, padding=3)
    ax.set_yticks(rows, shortened([str(name) for name in table.index]), parse_math=False)
    part = "" if len(table) == len(whole) else f"; the largest {len(table)} of {len(whole)}"
    ax.set(xlabel=f"R² of each variable alone (%){part}", ylim=(len(table) - 0.4, -0.6))
    ax.set_xlim(right=1.4 * percent.max(initial=0.1))  # room for the notes
    legend_above(ax, 2)
    return ax


def _what_was_drawn(test: PermutationTest) -> str:
    """Say in two or three words how the null of one level was made."""
    if "subjects" in test.restrictions or "permuted" in test.extra:
        return "subjects randomised"  # they are exchanged, or their signs are flipped, or both
    verbs = {"permutations": "permuted", "sign flips": "flipped"}
    return f"{test.level} {verbs.get(test.kind_of_draws, 'randomised')}"


@public_method
@literal_text
def null_distribution(test: PermutationTest, *, ax: Axes | None = None, row: Any = 0) -> Axes:
    """Draw a histogram of the test statistic under permutation, with its observed value.

    A max test has one histogram for permuted sites, and one for permuted species.

    Parameters
    ----------
    test : PermutationTest
        A test that kept its null statistics.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.
    row : int or label, default 0
        The position or the name of a row in the test's table.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> test = ox.permutation_test(ox.cca(dune.community, dune.env, "A1"), 999, seed=1)
    >>> ox.plots.null_distribution(test).get_xlabel()
    'Fitted inertia: model'
    """
    check_type(test, PermutationTest, "null_distribution", "ox.permutation_test(fit)")
    if test.null is None:
        raise InputError(
            "This test kept no null statistics. Run permutation_test again with keep_null=True."
        )
    if isinstance(row, int | np.integer) and 0 <= row < len(test.rows):
        row = test.rows[row]
    if row not in test.rows:
        raise InputError(f"The test has no row {row!r}, only {a_few(test.rows)}.")
    # A max test holds a test for each level; any other test is its own only level.
    levels = [
        level for level in (test.sites, test.species) if level is not None and row in level.rows
    ]
    if not levels:
        levels = [test]
    positions = [list(level.rows).index(row) for level in levels]
    nulls = [
        level.null[:, position]
        for level, position in zip(levels, positions, strict=True)
        if level.null is not None
    ]
    observed = levels[0].statistic[positions[0]]
    # The histograms share their bins, which reach just beyond the observed value.
    values = np.concat([*nulls, [observed * 0.999, observed * 1.001]], dtype=float)
    bins = np.histogram_bin_edges(values, 30 if len(nulls[0]) < 2000 else 80)

    ax = axes_for(ax)
    colours = (BLUE, VERMILION)
    for level, position, null, colour in zip(levels, positions, nulls, colours, strict=False):
        label = f"{_what_was_drawn(level)}, p = {level.p_value[position]:.2g}"
        ax.hist(null, bins.tolist(), color=colour, alpha=0.65, label=label, histtype="stepfilled")
    # The top quarter of the axes is kept free for the legend.
    ax.axvline(observed, 0, 0.76, color=INK, lw=1.5, label=f"observed, {observed:.3g}")
    if test.by == "axis":
        row = row.replace("axis", "axis ")
    name = "Test statistic"
    if "U" in test.extra:
        name = "U"
    elif test.inertia is not None and np.allclose(test.statistic, test.inertia):
        name = "Fitted inertia"
    ax.set(xlabel=f"{name}: {row}", ylabel="Number of draws", ylim=(0, 1.3 * ax.get_ylim()[1]))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.legend(frameon=False, fontsize=SMALL, loc="upper right")
    return ax


@public_method
@literal_text
def cross_validation(
    results: CrossValidation | Sequence[CrossValidation] | Mapping[str, CrossValidation],
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cross-validated fit of one or several models, against the number of axes.

    A ring marks the best number of axes of each model.

    Parameters
    ----------
    results : CrossValidation, or a sequence or mapping of them
        What `ox.cross_validate` returned. The keys of a mapping name the curves.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> river = ox.datasets.ardeche()
    >>> fits = {"mayflies": ox.coca(river.caddisflies, river.mayflies),
    ...         "date and station": ox.cca(river.caddisflies, river.env)}
    >>> ax = ox.plots.cross_validation({name: ox.cross_validate(fits[name]) for name in fits})
    """
    curves = _named_results(results)
    ax = axes_for(ax)
    lines = []
    for number, (_, result) in enumerate(curves):
        percent = to_numpy(result.fit_percent)
        colour = SERIES[number % len(SERIES)]
        marker = MARKERS[number % len(MARKERS)]
        lines += ax.plot(np.arange(1, len(percent) + 1), percent, color=colour, marker=marker, ms=4)
        best = result.best_n_axes
        ax.scatter(best, percent[best - 1], s=130, facecolors="none", edgecolors=colour)
    ax.axhline(0, color=PALE, lw=0.8, zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Number of axes", ylabel="Cross-validated fit (%)")
    legend_above(ax, 1, lines, [name for name, _ in curves])
    return ax


def _named_results(results: Any) -> list[tuple[str, CrossValidation]]:
    """Check one or several cross-validations, and pair each with its key or else its title."""

    def checked(result: Any) -> CrossValidation:
        check_type(result, CrossValidation, "cross_validation", "ox.cross_validate(fit)")
        return result

    if isinstance(results, Mapping):
        return [(str(name), checked(result)) for name, result in results.items()]
    if not isinstance(results, Sequence):
        results = [results]
    return [(result.title, result) for result in map(checked, results)]
