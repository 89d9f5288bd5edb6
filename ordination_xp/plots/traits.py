"""How traits and the environment go together: pair by pair, and through their weighted means."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ordination_xp.decorators import public_method
from ordination_xp.errors import InputError, a_few, check_choice
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.plots.style import BLUE, DENSE, GREEN, INK, SMALL, WIDTH, axes_for
from ordination_xp.plots.text import literal_text

#: A heat map with more cells than this shows colours only, and no numbers.
_MOST_WRITTEN_CELLS = 300


def _checked_dc_ca(fit: DoubleConstrainedFit) -> DoubleConstrainedFit:
    """Refuse any fit but a dc-CA, and return it with its arrays in NumPy."""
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
    adjustment: str = "fdr",
) -> Axes:
    """Draw the fourth-corner correlations as a heat map.

    Parameters
    ----------
    fit : DoubleConstrainedFit
        What `ox.dc_ca` returned.
    test : PermutationTest, optional
        The test of this fit with `by="fourth_corner"`, to mark the significant pairs with a star.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.
    alpha : float, default 0.05
        A pair gets a star if its adjusted p-value is at most this.
    adjustment : {"fdr", "fwer"}, default "fdr"
        Which p-value that is: for the false-discovery rate, or for the family-wise rate by max-T.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> aravo = ox.datasets.aravo()
    >>> ax = ox.plots.fourth_corner(ox.dc_ca(aravo.community, aravo.env, aravo.traits))
    """
    check_choice("adjustment", adjustment, ("fdr", "fwer"))
    table = _checked_dc_ca(fit).fourth_corner
    values = table.to_numpy()
    n_rows, n_columns = table.shape
    starred = np.zeros(table.shape, dtype=bool)
    if test is not None:
        pairs = list(itertools.product(table.index, table.columns))
        if test.by != "fourth_corner" or list(test.rows) != pairs:
            raise InputError(
                hint='test must be this fit\'s permutation_test with `by="fourth_corner"`.'
            )
        p_values = test.p_fdr if adjustment == "fdr" else test.p_fwer
        starred = p_values.reshape(table.shape) <= alpha
    # The figure grows with the table, up to 16 inches each way.
    width = min(max(1.6 + 0.36 * n_columns, WIDTH), 16)
    height = min(1.6 + 0.22 * n_rows, 16)
    ax = axes_for(ax, (width, height))
    limit = np.abs(values).max()
    image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        text = ""
        if values.size <= _MOST_WRITTEN_CELLS:
            text = f"{value:z.2f}".replace("-", "−")
        if starred[row, column]:
            text += "*"
        if text:
            is_dark = abs(value) > 0.6 * limit
            colour = "white" if is_dark else INK
            ax.text(column, row, text, ha="center", va="center", fontsize=SMALL, color=colour)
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
    title = "Fourth-corner correlation"
    if test is not None:
        title += f" (* {'FDR' if adjustment == 'fdr' else 'p by max-T'} ≤ {alpha:g})"
    bar = ax.figure.colorbar(image, ax=ax, location="top", shrink=0.7, aspect=30, pad=0.02)
    bar.set_label(title, fontsize=SMALL + 1)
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
    """Draw each site's community-weighted mean of a trait against an environmental variable.

    Points are sized, and the line is weighted, by the site totals.

    Parameters
    ----------
    fit : DoubleConstrainedFit
        What `ox.dc_ca` returned.
    trait : str, optional
        The trait to average. By default, the trait gradient of the first dc-CA axis.
    variable : str, optional
        The variable along x. By default, the environmental gradient of the first axis.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> aravo = ox.datasets.aravo()
    >>> fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits)
    >>> ox.plots.community_weighted_means(fit, "SLA", "Snow").get_ylabel()
    'Community-weighted mean of SLA'
    """
    fit = _checked_dc_ca(fit)
    ax = axes_for(ax)
    _draw_means(ax, fit, "env", fit.community_weighted_means(), variable, trait, BLUE)
    subject = f" of {trait}" if trait else "\nof the trait gradient (axis 1)"
    ax.set_xlabel(variable or "Environmental gradient (axis 1)")
    ax.set_ylabel("Community-weighted mean" + subject)
    return ax


@public_method
@literal_text
def species_niche_centroids(
    fit: DoubleConstrainedFit,
    variable: str | None = None,
    trait: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw each species' niche centroid of an environmental variable against a trait.

    Points are sized, and the line is weighted, by the species totals.

    Parameters
    ----------
    fit : DoubleConstrainedFit
        What `ox.dc_ca` returned.
    variable : str, optional
        The variable to average. By default, the environmental gradient of the first axis.
    trait : str, optional
        The trait along x. By default, the trait gradient of the first dc-CA axis.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> aravo = ox.datasets.aravo()
    >>> fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits)
    >>> ox.plots.species_niche_centroids(fit, "Snow", "SLA").get_xlabel()
    'SLA'
    """
    fit = _checked_dc_ca(fit)
    ax = axes_for(ax)
    _draw_means(ax, fit, "traits", fit.species_niche_centroids(), trait, variable, GREEN)
    subject = f" of {variable}" if variable else "\nof the environmental gradient (axis 1)"
    ax.set_xlabel(trait or "Trait gradient (axis 1)")
    ax.set_ylabel("Species niche centroid" + subject)
    return ax


def _draw_means(
    ax: Axes,
    fit: DoubleConstrainedFit,
    side: str,
    means: pd.DataFrame,
    predictor: str | None,
    averaged: str | None,
    colour: str,
) -> None:
    """Draw the column `averaged` of `means` against a predictor, with their regression line.

    The points are sites if `side` is "env", and species if it is "traits". Where a name is None,
    the first axis takes the place of that column.
    """
    solution, _ = fit.side(side)
    if predictor is None:
        x = solution.linear_combinations(0)[:, 0]
    else:
        x = _column(fit.variables(side), predictor)
    y = solution.weighted_averages(1)[:, 0] if averaged is None else _column(means, averaged)
    weights = solution.rows.weights
    sizes = 3 + 45 * weights / weights.max()
    ax.scatter(x, y, s=sizes, color=colour, alpha=0.55, linewidths=0, rasterized=len(x) > DENSE)
    ends = np.array([x.min(), x.max()])
    if ends[1] > ends[0]:  # a constant predictor has no line
        # NumPy applies `w` to the residuals before it squares them.
        line = np.polynomial.Polynomial.fit(x, y, 1, w=np.sqrt(weights))
        ax.plot(ends, line(ends), color=INK, lw=1.2)


def _column(table: pd.DataFrame, name: str) -> np.ndarray:
    """Return the column that the user named, or say which columns there are."""
    if name not in table.columns:
        raise InputError(f"There is no {name!r} among {a_few(table.columns)}.")
    return table[name].to_numpy()
