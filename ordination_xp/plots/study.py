"""The dispersion of groups, and the fractions of a partition."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Ellipse

from ordination_xp.decorators import public_method
from ordination_xp.errors import check_type
from ordination_xp.fits.distance import DispersionFit
from ordination_xp.inference.varpart import Partition
from ordination_xp.plots.names import as_levels, shortened
from ordination_xp.plots.style import DENSE, GROUPS, INK, SERIES, SMALL, WIDTH, axes_for
from ordination_xp.plots.text import literal_text
from ordination_xp_backends import to_numpy

#: For each number of sets: their ellipses (x, y, width, height, angle), and where their names go.
_VENN: dict[int, list[tuple[float, ...]]] = {
    2: [(-0.5, 0, 2, 2, 0, -0.8, 1.12), (0.5, 0, 2, 2, 0, 0.8, 1.12)],
    3: [
        (-0.52, 0.3, 2, 2, 0, -0.8, 1.42),
        (0.52, 0.3, 2, 2, 0, 0.8, 1.42),
        (0, -0.6, 2, 2, 0, 0, -1.75),
    ],
    4: [
        (-0.6, -0.4, 2.88, 1.8, 140, -1.45, -1.4),
        (-0.2, 0, 2.88, 1.8, 140, -0.8, 1.3),
        (0.2, 0, 2.88, 1.8, 40, 0.8, 1.3),
        (0.6, -0.4, 2.88, 1.8, 40, 1.45, -1.4),
    ],
}


@public_method
@literal_text
def dispersion(fit: DispersionFit, *, ax: Axes | None = None) -> Axes:
    """Draw each site's distance to its group's centre, with the groups' medians and quartiles.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> ox.plots.dispersion(ox.dispersion(ox.distances(dune.community), dune.env.use)).get_xlabel()
    "Distance to the group's spatial median"
    """
    check_type(fit, DispersionFit, "plots.dispersion", "ox.dispersion(distances, groups)")
    groups, radii = as_levels(fit.groups), to_numpy(fit.to_centre)
    parts = [radii[groups.cat.codes == code] for code in range(len(groups.cat.categories))]
    ax, crowding = axes_for(ax, (WIDTH, 0.8 + max(0.2 * len(parts), 1.6))), min(1, 100 / len(radii))
    for place, values in enumerate(parts):
        heights = place + 0.5 * (np.arange(len(values)) * 0.618 % 1 - 0.5)
        look = {
            "s": 3 + 14 * crowding,
            "linewidths": 0,
            "alpha": 0.8,
            "rasterized": len(radii) > DENSE,
        }
        colour = GROUPS[place if len(parts) <= len(GROUPS) else 1]
        ax.scatter(values, heights, color=colour, **look)  # type: ignore[arg-type]
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
        ax.barh(place, high - low, 0.7, low, fill=False, edgecolor=INK, linewidth=0.7)
        ax.vlines(median, place - 0.35, place + 0.35, color=INK, linewidth=1.5)
    ax.use_sticky_edges = False
    names = shortened([str(level) for level in groups.cat.categories])
    ax.set_yticks(range(len(parts)), names, parse_math=False)
    centre = "spatial median" if fit.center == "median" else "centroid"
    ax.set(xlabel=f"Distance to the group's {centre}", ylim=(len(parts) - 0.4, -0.6))
    return ax


@public_method
@literal_text
def partition(result: Partition, *, ax: Axes | None = None) -> Axes:
    """Draw the adjusted R² of each fraction, in per cent, as a Venn diagram that is not to scale.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> fit = ox.rda(dune.community, dune.env)
    >>> ax = ox.plots.partition(ox.varpart(fit, {"soil": "A1", "use": "use"}, 0))
    """
    check_type(result, Partition, "plots.partition", "ox.varpart(fit, sets)")
    count, depths = len(result.sets), []
    ax = axes_for(ax, (WIDTH, 3.4 if count == 2 else 4.3))
    grid = np.add.outer(np.linspace(-2, 2, 161), 1j * np.linspace(-2, 2, 161)).ravel()
    for name, colour, (x, y, width, height, angle, *place) in zip(
        result.sets, SERIES, _VENN[count], strict=False
    ):
        ax.add_patch(
            Ellipse((x, y), width, height, angle=angle, ec=colour, fc=to_rgba(colour, 0.12))
        )
        ax.text(
            place[0], place[1], name, ha="center", va="center", fontsize=SMALL + 2, color=colour
        )
        ax.update_datalim([(place[0], place[1])])
        turned = (grid - complex(x, y)) * np.exp(-1j * np.radians(angle))
        depths.append(1 - np.hypot(2 * turned.real / width, 2 * turned.imag / height))
    # A number stands where its region is deepest.
    for union, value in zip(result.unions, result.fractions, strict=False):
        sides = np.where(np.isin(result.sets, union), 1, -1)[:, None]
        at = grid[(sides * depths).min(axis=0).argmax()]
        ax.text(at.real, at.imag, _percent(value), ha="center", va="center", fontsize=SMALL + 1)
    ax.autoscale_view()
    ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    ax.margins(0.06)
    ax.set_xlabel(f"Adjusted R² (%); residual {_percent(result.fractions.iloc[-1])}")
    return ax


def _percent(share: float) -> str:
    return f"{100 * share:z.1f}".replace("-", "−")
