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
from ordination_xp.plots.style import BLUE, INK, MARKERS, SERIES, SMALL, VERMILION, axes_for
from ordination_xp.plots.text import literal_text
from ordination_xp_backends import to_numpy


@public_method
@literal_text
def scree(fit: Fit, *, ax: Axes | None = None, most: int = 15) -> Axes:
    """Draw the first eigenvalues, each with its share of the inertia.

    The eigenvalues of a PLS method are squared covariances, so its bars are the inertia fitted.

    Examples
    --------
    >>> ox.plots.scree(ox.ca(ox.datasets.dune().community)).get_ylabel()
    'Eigenvalue'
    """
    check_type(fit, Fit, "scree", "ox.ca(community)")
    ax, count = axes_for(ax), min(check_count("most", most), fit.n_axes)
    numbers, shares = np.arange(1, count + 1), to_numpy(fit.explained)[:count]
    heights = shares * float(fit.inertia.total)
    are_eigenvalues = np.allclose(heights, to_numpy(fit.eigenvalues)[:count], rtol=1e-4, atol=0)
    bars = ax.bar(numbers, heights, color=BLUE, width=0.7)
    ax.bar_label(bars, [f"{100 * share:.1f}" for share in shares], fontsize=SMALL, padding=2)
    ax.set(
        xlabel="Axis (above the bars: % of inertia)",
        ylabel="Eigenvalue" if are_eigenvalues else "Inertia of the response that is fitted",
        xticks=numbers,
        xlim=(0.3, max(count, 3) + 0.7),
    )
    return ax


@public_method
@literal_text
def null_distribution(test: PermutationTest, *, ax: Axes | None = None, row: Any = 0) -> Axes:
    """Draw the statistic under permutation, and as observed. A max test shows both its levels.

    `row` is a position or a name in the test's table.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> test = ox.permutation_test(ox.cca(dune.community, dune.env, "A1"), 999, seed=1)
    >>> ox.plots.null_distribution(test).get_xlabel()
    'Test statistic: model'
    """
    check_type(test, PermutationTest, "null_distribution", "ox.permutation_test(fit)")
    if test.null is None:
        raise InputError("This test kept no null statistics; see keep_null= of permutation_test.")
    if isinstance(row, int | np.integer) and 0 <= row < len(test.rows):
        row = test.rows[row]
    if row not in test.rows:
        raise InputError(f"The test has no row {row!r}, only {a_few(test.rows)}.")
    levels = [one for one in (test.sites, test.species) if one is not None and row in one.rows] or [
        test
    ]
    places = [list(one.rows).index(row) for one in levels]
    nulls = [one.null[:, j] for one, j in zip(levels, places, strict=True) if one.null is not None]
    ax, observed = axes_for(ax), levels[0].statistic[places[0]]
    bins = np.histogram_bin_edges(
        np.concat([*nulls, [observed * 0.999, observed * 1.001]], dtype=float),
        30 if len(nulls[0]) < 2000 else 80,
    )
    for one, j, null, colour in zip(levels, places, nulls, (BLUE, VERMILION), strict=False):
        verb = "flipped" if one.flips_signs else "permuted"
        label = f"{one.level} {verb}, p = {one.p_value[j]:.2g}"
        ax.hist(null, bins.tolist(), color=colour, alpha=0.65, label=label, histtype="stepfilled")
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
    """Draw the cross-validated fit of one or several models, with each one's best ringed.

    Examples
    --------
    >>> river = ox.datasets.ardeche()
    >>> fits = {"mayflies": ox.coca(river.caddisflies, river.mayflies),
    ...         "date and station": ox.cca(river.caddisflies, river.env)}
    >>> ax = ox.plots.cross_validation({name: ox.cross_validate(fits[name]) for name in fits})
    """
    results = results if isinstance(results, Sequence | Mapping) else [results]
    for result in results.values() if isinstance(results, Mapping) else results:
        check_type(result, CrossValidation, "cross_validation", "ox.cross_validate(fit)")
    named = (
        list(results.items())
        if isinstance(results, Mapping)
        else [(one.title, one) for one in results]
    )
    ax, lines = axes_for(ax), []
    for i, (_, result) in enumerate(named):
        fits, best, colour = (
            to_numpy(result.fit_percent),
            result.best_n_axes,
            SERIES[i % len(SERIES)],
        )
        lines += ax.plot(
            np.arange(1, len(fits) + 1), fits, color=colour, marker=MARKERS[i % len(MARKERS)], ms=4
        )
        ax.scatter(best, fits[best - 1], s=130, facecolors="none", edgecolors=colour)
    ax.axhline(0, color="#BBBBBB", lw=0.8, zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Number of axes", ylabel="Cross-validated fit (%)")
    ax.legend(lines, [str(name) for name, _ in named], frameon=False, fontsize=SMALL)
    return ax
