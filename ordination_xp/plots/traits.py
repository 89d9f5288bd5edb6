"""How traits and the environment go together: pair by pair, and through their weighted means."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ordination_xp.decorators import public_method
from ordination_xp.errors import InputError, a_few
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.plots.style import BLUE, DENSE, GREEN, INK, SMALL, WIDTH, axes_for
from ordination_xp.plots.text import literal_text

_MOST_WRITTEN_CELLS = 300


def _labelled(fit: DoubleConstrainedFit) -> DoubleConstrainedFit:
    if not isinstance(fit, DoubleConstrainedFit) or not fit.is_correspondence:
        raise InputError("This plot takes a fit from dc_ca.")
    return fit.on_host()


@public_method
@literal_text
def fourth_corner(
    fit: DoubleConstrainedFit,
    test: PermutationTest | None = None,
    *,
    ax: Axes | None = None,
    alpha: float = 0.05,
) -> Axes:
    """Draw the fourth-corner correlations as a heat map.

    With a `test` by="fourth_corner", a star marks each pair whose false-discovery rate is at most
    `alpha`.

    Examples
    --------
    >>> aravo = ox.datasets.aravo()
    >>> ax = ox.plots.fourth_corner(ox.dc_ca(aravo.community, aravo.env, aravo.traits))
    """
    table = _labelled(fit).fourth_corner
    values, (n_rows, n_columns) = table.to_numpy(), table.shape
    starred = np.zeros(table.shape, dtype=bool)
    if test is not None:
        pairs = list(itertools.product(table.index, table.columns))
        if test.by != "fourth_corner" or list(test.rows) != pairs:
            raise InputError(
                hint='test must be this fit\'s permutation_test with `by="fourth_corner"`.'
            )
        starred = test.p_fdr.reshape(table.shape) <= alpha
    ax = axes_for(ax, (min(max(1.6 + 0.36 * n_columns, WIDTH), 16), min(1.6 + 0.22 * n_rows, 16)))
    limit = np.abs(values).max()
    image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    for (i, j), value in np.ndenumerate(values):
        number = f"{value:z.2f}".replace("-", "−") if values.size <= _MOST_WRITTEN_CELLS else ""
        if text := number + ("*" if starred[i, j] else ""):
            colour = "white" if abs(value) > 0.6 * limit else INK
            ax.text(j, i, text, ha="center", va="center", fontsize=SMALL, color=colour)
    ax.set_xticks(
        range(n_columns),
        table.columns,
        rotation=40,
        ha="right",
        rotation_mode="anchor",
        parse_math=False,
    )
    ax.set_yticks(range(n_rows), table.index, parse_math=False)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    note = "" if test is None else f" (* FDR ≤ {alpha:g})"
    bar = ax.figure.colorbar(image, ax=ax, location="top", shrink=0.7, aspect=30, pad=0.02)
    bar.set_label(f"Fourth-corner correlation{note}", fontsize=SMALL + 1)
    bar.ax.tick_params(labelsize=SMALL)
    return ax


@public_method
@literal_text
def community_weighted_means(
    fit: DoubleConstrainedFit,
    trait: str | None = None,
    variable: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw each site's mean of a trait against a variable; by default, both first dc-CA axes.

    Points are sized, and the line is weighted, by the site totals.

    Examples
    --------
    >>> aravo = ox.datasets.aravo()
    >>> fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits)
    >>> ox.plots.community_weighted_means(fit, "SLA", "Snow").get_ylabel()
    'Community-weighted mean of SLA'
    """
    return _means(_labelled(fit), "env", variable, trait, axes_for(ax))


@public_method
@literal_text
def species_niche_centroids(
    fit: DoubleConstrainedFit,
    variable: str | None = None,
    trait: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw each species' mean of a variable against a trait; by default, both first dc-CA axes.

    Examples
    --------
    >>> aravo = ox.datasets.aravo()
    >>> fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits)
    >>> ox.plots.species_niche_centroids(fit, "Snow", "SLA").get_xlabel()
    'SLA'
    """
    return _means(_labelled(fit), "traits", trait, variable, axes_for(ax))


def _means(
    fit: DoubleConstrainedFit, side: str, own: str | None, averaged: str | None, ax: Axes
) -> Axes:
    solution, of_sites = fit.side(side)[0], side == "env"
    along, across = ("environmental", "trait") if of_sites else ("trait", "environmental")
    means = fit.community_weighted_means() if of_sites else fit.species_niche_centroids()
    x = solution.linear_combinations(0)[:, 0] if own is None else _column(fit.variables(side), own)
    y = solution.weighted_averages(1)[:, 0] if averaged is None else _column(means, averaged)
    weights, ends = solution.rows.weights, np.array([x.min(), x.max()])
    sizes, colour = 3 + 45 * weights / weights.max(), BLUE if of_sites else GREEN
    ax.scatter(x, y, s=sizes, color=colour, alpha=0.55, linewidths=0, rasterized=len(x) > DENSE)
    if ends[1] > ends[0]:
        line = np.polynomial.Polynomial.fit(x, y, 1, w=np.sqrt(weights))
        ax.plot(ends, line(ends), color=INK, lw=1.2)
    mean = "Community-weighted mean" if of_sites else "Species niche centroid"
    subject = f" of {averaged}" if averaged else f"\nof the {across} gradient (axis 1)"
    ax.set(xlabel=own or f"{along.capitalize()} gradient (axis 1)", ylabel=mean + subject)
    return ax


def _column(table: pd.DataFrame, name: str) -> np.ndarray:
    if name not in table.columns:
        raise InputError(f"There is no {name!r} among {a_few(table.columns)}.")
    return table[name].to_numpy()
