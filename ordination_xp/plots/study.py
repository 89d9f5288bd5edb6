"""The dispersion of groups, and the fractions of a partition."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Ellipse

from ordination_xp.decorators import public_method
from ordination_xp.errors import check_type
from ordination_xp.fits.distance import DispersionFit
from ordination_xp.inference.varpart import Partition
from ordination_xp.plots.names import as_levels, shortened
from ordination_xp.plots.style import DENSE, GROUPS, INK, SERIES, SKY, SMALL, WIDTH, axes_for
from ordination_xp.plots.text import literal_text
from ordination_xp_backends import to_numpy

#: The fractional parts of the multiples of the golden ratio spread evenly over (0, 1).
_GOLDEN_RATIO = 0.618


class _Oval(NamedTuple):
    """The ellipse of one set in a Venn diagram. The angle is in degrees."""

    centre: tuple[float, float]
    width: float
    height: float
    angle: float
    name_position: tuple[float, float]

    def depth(self, points: np.ndarray) -> np.ndarray:
        """Say how deep the points x + iy lie: 1 at the centre, 0 on the edge, negative outside."""
        rotated = (points - complex(*self.centre)) * np.exp(-1j * np.radians(self.angle))
        return 1 - np.hypot(2 * rotated.real / self.width, 2 * rotated.imag / self.height)


#: The layout of a Venn diagram, by its number of sets.
_VENN = {
    2: [_Oval((-0.5, 0), 2, 2, 0, (-0.8, 1.12)), _Oval((0.5, 0), 2, 2, 0, (0.8, 1.12))],
    3: [
        _Oval((-0.52, 0.3), 2, 2, 0, (-0.8, 1.42)),
        _Oval((0.52, 0.3), 2, 2, 0, (0.8, 1.42)),
        _Oval((0, -0.6), 2, 2, 0, (0, -1.75)),
    ],
    4: [
        _Oval((-0.6, -0.4), 2.88, 1.8, 140, (-1.45, -1.4)),
        _Oval((-0.2, 0), 2.88, 1.8, 140, (-0.8, 1.3)),
        _Oval((0.2, 0), 2.88, 1.8, 40, (0.8, 1.3)),
        _Oval((0.6, -0.4), 2.88, 1.8, 40, (1.45, -1.4)),
    ],
}


@public_method
@literal_text
def dispersion(fit: DispersionFit, *, ax: Axes | None = None) -> Axes:
    """Draw each site's distance to its group's centre, with the groups' medians and quartiles.

    Parameters
    ----------
    fit : DispersionFit
        What `ox.dispersion` returned.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> ox.plots.dispersion(ox.dispersion(ox.distances(dune.community), dune.env.use)).get_xlabel()
    "Distance to the group's spatial median"
    """
    check_type(fit, DispersionFit, "plots.dispersion", "ox.dispersion(distances, groups)")
    groups = as_levels(fit.groups)
    n_groups = len(groups.cat.categories)
    distances = to_numpy(fit.to_centre)
    ax = axes_for(ax, (WIDTH, 0.8 + max(0.2 * n_groups, 1.6)))
    point_size = 3 + 14 * min(1, 100 / len(distances))  # smaller beyond 100 sites
    for row in range(n_groups):
        values = distances[groups.cat.codes == row]
        jitter = 0.5 * (np.arange(len(values)) * _GOLDEN_RATIO % 1 - 0.5)
        ax.scatter(
            values,
            row + jitter,
            # With more groups than colours, all have the same one.
            color=GROUPS[row] if n_groups <= len(GROUPS) else SKY,
            s=point_size,
            linewidths=0,
            alpha=0.8,
            rasterized=len(distances) > DENSE,
        )
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
        ax.barh(row, high - low, height=0.7, left=low, fill=False, edgecolor=INK, linewidth=0.7)
        ax.vlines(median, row - 0.35, row + 0.35, color=INK, linewidth=1.5)
    ax.use_sticky_edges = False  # or else the axis would have no margin beside a box
    names = shortened([str(level) for level in groups.cat.categories])
    ax.set_yticks(range(n_groups), names, parse_math=False)
    centre = "spatial median" if fit.center == "median" else "centroid"
    ax.set(xlabel=f"Distance to the group's {centre}", ylim=(n_groups - 0.4, -0.6))
    return ax


@public_method
@literal_text
def partition(result: Partition, *, ax: Axes | None = None) -> Axes:
    """Draw the adjusted R² of each fraction, in per cent, as a Venn diagram that is not to scale.

    Parameters
    ----------
    result : Partition
        What `ox.varpart` returned.
    ax : Axes, optional
        The matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> fit = ox.rda(dune.community, dune.env)
    >>> ax = ox.plots.partition(ox.varpart(fit, {"soil": "A1", "use": "use"}, 0))
    """
    check_type(result, Partition, "plots.partition", "ox.varpart(fit, sets)")
    ovals = _VENN[len(result.sets)]
    ax = axes_for(ax, (WIDTH, 3.4 if len(ovals) == 2 else 4.3))
    for name, colour, oval in zip(result.sets, SERIES, ovals, strict=False):
        fill = to_rgba(colour, 0.12)
        ax.add_patch(
            Ellipse(oval.centre, oval.width, oval.height, angle=oval.angle, ec=colour, fc=fill)
        )
        x, y = oval.name_position
        ax.text(x, y, name, ha="center", va="center", fontsize=SMALL + 2, color=colour)
        ax.update_datalim([(x, y)])

    # Each fraction is written at the point of a grid that is farthest from the edges of its
    # region, which lies inside the ovals of its own sets and outside the others.
    grid = np.add.outer(np.linspace(-2, 2, 161), 1j * np.linspace(-2, 2, 161)).ravel()
    depths = np.array([oval.depth(grid) for oval in ovals])
    for sets, fraction in zip(result.unions, result.fractions, strict=False):
        signs = np.where(np.isin(result.sets, sets), 1, -1)[:, None]
        best = grid[(signs * depths).min(axis=0).argmax()]
        text = _percent(fraction)
        ax.text(best.real, best.imag, text, ha="center", va="center", fontsize=SMALL + 1)
    ax.autoscale_view()
    ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    ax.margins(0.06)
    ax.set_xlabel(f"Adjusted R² (%); residual {_percent(result.fractions.iloc[-1])}")
    return ax


def _percent(share: float) -> str:
    """Write a share in per cent, with a true minus sign, and never as minus zero."""
    return f"{100 * share:z.1f}".replace("-", "−")
