"""Eigenvalues, null distributions and cross-validation curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ordination_xp.decorators import public_method
from ordination_xp.errors import InputError, a_few, check_count, check_type
from ordination_xp.fits.base import Fit
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.validation.cross_validation import CrossValidation
from ordination_xp.plots.style import BLUE, INK, MARKERS, PALE, SERIES, SMALL, VERMILION, axes_for
from ordination_xp.plots.text import literal_text
from ordination_xp_backends import to_numpy


@public_method
@literal_text
def scree(fit: Fit, *, ax: Axes | None = None, most: int = 15) -> Axes:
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
    ax = axes_for(ax)
    count = min(check_count("most", most), fit.n_axes)
    numbers = np.arange(1, count + 1)
    shares = to_numpy(fit.explained)[:count]
    heights = shares * float(fit.inertia.total)
    are_eigenvalues = np.allclose(heights, to_numpy(fit.eigenvalues)[:count], rtol=1e-4, atol=0)
    bars = ax.bar(numbers, heights, color=BLUE, width=0.7)
    ax.bar_label(bars, [f"{100 * share:.1f}" for share in shares], fontsize=SMALL, padding=2)
    ax.set(
        xlabel="Axis (above the bars: % of inertia)",
        ylabel="Eigenvalue" if are_eigenvalues else "Inertia of the response that is fitted",
        xticks=numbers,
        xlim=(0.3, max(count, 3) + 0.7),  # room for three bars, so that a lone one is not wide
    )
    return ax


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
    'Test statistic: model'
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
        verb = "flipped" if level.flips_signs else "permuted"
        label = f"{level.level} {verb}, p = {level.p_value[position]:.2g}"
        ax.hist(null, bins.tolist(), color=colour, alpha=0.65, label=label, histtype="stepfilled")
    # The top quarter of the axes is kept free for the legend.
    ax.axvline(observed, 0, 0.76, color=INK, lw=1.5, label=f"observed, {observed:.3g}")
    ax.set(xlabel=f"Test statistic: {row}", ylabel="Permutations", ylim=(0, 1.3 * ax.get_ylim()[1]))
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
    ax.legend(lines, [name for name, _ in curves], frameon=False, fontsize=SMALL)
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
