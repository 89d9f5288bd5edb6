"""The fit of a non-metric multidimensional scaling."""

from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.core.stress import RankedPairs, Ties
from ordination_xp.errors import counted
from ordination_xp.fits.base import Fit
from ordination_xp.fits.placed import AveragedSpecies
from ordination_xp.tables.labels import Names
from ordination_xp_backends import Array, Placement, static, to_numpy


def ranked_pairs(dissimilarities: np.ndarray, placement: Placement) -> RankedPairs:
    """Sort the pairs of a condensed vector of dissimilarities, and find their ties."""
    n = round((1 + (1 + 8 * len(dissimilarities)) ** 0.5) / 2)
    order = np.argsort(dissimilarities, kind="stable")
    rows, columns = (indices[order] for indices in np.triu_indices(n, 1))
    pair_of_cell = np.zeros((n, n), int)
    pair_of_cell[rows, columns] = pair_of_cell[columns, rows] = np.arange(len(order))

    # Dissimilarities that differ by rounding error alone, as 1/3 and 2/6 may, are tied.
    rounding = 8 * np.finfo(placement.dtype).eps * dissimilarities.max()
    begins_run = np.diff(dissimilarities[order], prepend=-np.inf) > rounding
    ties = None
    if not begins_run.all():
        run = np.cumsum(begins_run) - 1
        firsts = np.flatnonzero(begins_run)
        lasts = np.append(firsts[1:], len(order)) - 1
        ties = Ties(placement.floats(run), *map(placement.indices, (firsts[run], lasts[run])))
    cells = placement.indices(rows * n + columns)
    return RankedPairs(cells, placement.indices(pair_of_cell.ravel()), ties)


class NmdsFit(Fit):
    """A non-metric multidimensional scaling (NMDS).

    Only the distances between its points mean anything. So its scores have no scalings, and its
    `eigenvalues` are just their variances, which are no share of anything in the data.

    Attributes
    ----------
    stress : array of shape ()
        Kruskal's stress: 0 is a perfect fit, and above 0.2 a diagram is hard to trust.
    start_stresses : array of shape (starts,)
        The stress at which each start ended.
    recurrences : int
        How many of the starts led to this solution. If only one did, a better one may exist.
    seed : int
        The seed of the random starts.
    """

    points: Array
    #: The distances that were given, as a condensed vector.
    dissimilarities: Array
    stress: Array
    start_stresses: Array
    recurrences: int = static()
    seed: int = static()
    averaged_species: AveragedSpecies | None = None

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        return ("sites",) if self.averaged_species is None else ("sites", "species")

    @property
    def site_weights(self) -> Any:
        """The weights (sites,) of the sites, which are equal."""
        n = len(self.sites)
        return self._present(self.placement.floats(np.full(n, 1 / n)), self.sites)

    @property
    def figures(self) -> tuple[str, ...]:
        """The functions of `ox.plots` that draw this fit."""
        return "ordination", "shepard"

    def shepard(self) -> pd.DataFrame:
        """Return the numbers of the Shepard diagram.

        Returns
        -------
        DataFrame
            For each pair of sites, from the most alike: the "dissimilarity" that was given, the
            "distance" in the ordination, and the monotone regression on the former, "fitted".
        """
        given = to_numpy(self.dissimilarities)
        pairs = ranked_pairs(given, self.placement.on_host())
        distances = pairs.distances(to_numpy(self.points)[None])
        table = pd.DataFrame(
            {
                "dissimilarity": np.sort(given),
                "distance": distances[0],
                "fitted": pairs.disparities(distances)[0],
            }
        )
        return table.sort_values(["fitted", "dissimilarity"], ignore_index=True)

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the table that printing the fit shows, by its caption."""
        columns = {
            "stress": float(self.stress),
            "starts": self.start_stresses.shape[0],
            "starts that led here": self.recurrences,
        }
        return {"Solution": pd.DataFrame(columns, [counted(self.n_axes, "axes")])}

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return the scores and the table "stress" by name; `scaling` has no effect."""
        scores = {f"scores_{kind}": self.scores(kind) for kind in self.kinds}
        return {"stress": self.summary()["Solution"]} | scores

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        if kind == "species" and self.averaged_species is not None:
            return self.averaged_species.scores, self.averaged_species.labels
        return self.points, self.sites

    def _size(self) -> str:
        return f"{len(self.sites):,} sites"

    def _details(self) -> list[str]:
        lines = [f"Kruskal's stress with weak ties; seed {self.seed}"]
        if self.recurrences == 1:
            lines.append(
                "Only one start led to this solution, so more starts may find a better one"
            )
        return lines
