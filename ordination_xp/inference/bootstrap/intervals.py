"""What `bootstrap` returns: its replicates, aligned with the fit, and their intervals."""

import dataclasses
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ordination_xp.errors import InputError, check_choice
from ordination_xp.fits.base import About, Fit, choose_alpha
from ordination_xp.fits.display import Displayed, PlotOptions
from ordination_xp.tables.labels import axis_names

#: Two axes cannot be told apart if they change places in this share of the replicates.
_SHARE_OF_SWAPS = 0.05
_ENDS = ["low", "high"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Displayed):
    """The result of `bootstrap`: the replicates of a fit, and their confidence intervals.

    Its arrays are NumPy's, whatever the backend of the fit.

    Attributes
    ----------
    title : str
        The heading of the printed result.
    fit : Fit
        The fit to all the data.
    kinds : tuple of str
        What `interval` and `replicates` can be asked for.
    close_axes : list of tuple of int
        The pairs of neighbouring axes that are too close to be told apart.
    n_axes : int
        The number of axes that have scores.
    units : str
        What was drawn, such as "sites and species".
    seed : int
        The seed of the draws.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> fit = ox.cca(dune.community, dune.env, "moisture + manure")
    >>> result = ox.bootstrap(fit, 199, seed=1)
    >>> result.replicates("env").shape
    (199, 2, 2)
    >>> list(result.interval("env").index)
    ['moisture', 'manure']
    """

    title: str
    fit: Fit
    #: The arrays (replicates, ...) that `Replicates.parts` describes, before any rotation.
    parts: dict[str, np.ndarray]
    n_axes: int
    units: str
    seed: int
    about: About

    @property
    def kinds(self) -> tuple[str, ...]:
        """What has an interval: "eigenvalues", kinds of score, and perhaps "fourth_corner"."""
        kinds = ["eigenvalues"]
        for name in self.parts:
            # A model without factors, for example, has no rows of centroids.
            if name in (*self.fit.kinds, "fourth_corner") and self._shown_rows(name) != []:
                kinds.append(name)
        return tuple(kinds)

    @property
    def close_axes(self) -> list[tuple[int, int]]:
        """The pairs of neighbouring axes, counted from 1, that often change places."""
        # These are the squared cosines between the axes of each replicate and those of the fit.
        overlaps = self.parts["overlaps"] ** 2
        with_same = np.diagonal(overlaps, 0, axis1=1, axis2=2)
        with_next = np.diagonal(overlaps, 1, axis1=1, axis2=2)
        with_previous = np.diagonal(overlaps, -1, axis1=1, axis2=2)
        # Two axes have changed places if they match the fit's better crosswise than in order.
        is_swapped = with_next + with_previous > with_same[:, :-1] + with_same[:, 1:]
        close = np.flatnonzero(is_swapped.mean(axis=0) >= _SHARE_OF_SWAPS)
        return [(axis + 1, axis + 2) for axis in close.tolist()]

    def replicates(
        self, kind: str, scaling: str = "sites", *, alpha: float | None = None
    ) -> np.ma.MaskedArray[Any, Any]:
        """Return the replicates of one kind of result, with their axes rotated to the fit's.

        Parameters
        ----------
        kind : str
            One of `kinds`.
        scaling : str, default "sites"
            The scaling of the scores, as in `fit.scores`.
        alpha : float, optional
            The power of the singular values that goes to the sites, instead of `scaling`.

        Returns
        -------
        numpy.ma.MaskedArray
            Scores are (replicates, rows, axes), eigenvalues (replicates, axes), and fourth-corner
            correlations (replicates, variables, traits). A species or a level is masked in the
            replicates that lack it.
        """
        check_choice("kind", kind, self.kinds)
        singular_values = self.parts["values"]
        if kind == "eigenvalues":
            return np.ma.array(singular_values[:, : self.fit.n_axes] ** 2)
        if kind == "fourth_corner":
            variables = self._shown_rows("env")
            traits = self._shown_rows("traits")
            correlations = self.parts[kind][:, variables][:, :, traits]
            return np.ma.array(correlations, mask=self._absent("env") | self._absent("traits").mT)

        # Variables are scaled like the sites, by the power α; species and traits by 1 − α.
        exponent = choose_alpha(scaling, alpha)
        if not kind.startswith("env"):
            exponent = 1 - exponent
        scaled = self.parts[kind] * singular_values[:, : self.n_axes, None] ** exponent
        # The Procrustes rotation to the fit is U Vᵀ, from the SVD of the cosines between the axes.
        left, _, right = np.linalg.svd(self.parts["overlaps"][:, : self.n_axes, : self.n_axes])
        aligned = (scaled.mT @ (left @ right))[:, self._shown_rows(kind)]
        return np.ma.array(aligned, mask=np.broadcast_to(self._absent(kind), aligned.shape))

    def _shown_rows(self, kind: str) -> Any:
        """Return, as a slice or a list, which rows of a replicate `fit.scores(kind)` also has."""
        if not kind.startswith(("env", "trait")):
            return slice(None)
        model = getattr(self.fit, "env_model" if kind.startswith("env") else "trait_model")
        if not kind.endswith("centroids"):
            return list(model.shown())
        # The cells of interactions follow the model's own columns.
        cells = range(len(model.names), self.parts[kind].shape[-1])
        return [*model.shown(levels_only=True), *cells]

    def _absent(self, kind: str) -> np.ndarray:
        """Return (replicates, rows, 1), which is True where a replicate lacks that row."""
        presence = self.parts[f"{kind.removesuffix('_lc')}?"]
        return presence.reshape(len(presence), -1, 1)[:, self._shown_rows(kind)] == 0

    def interval(
        self,
        kind: str = "eigenvalues",
        scaling: str = "sites",
        *,
        level: float = 0.95,
        alpha: float | None = None,
    ) -> Any:
        """Return the two ends of a confidence interval for each number of one kind of result.

        The interval of a score or a correlation is its value ± z standard deviations of the
        replicates. That of an eigenvalue is also corrected for its upward bias.

        Parameters
        ----------
        kind : str, default "eigenvalues"
            One of `kinds`.
        scaling : str, default "sites"
            The scaling of the scores, as in `fit.scores`.
        level : float, default 0.95
            The confidence level.
        alpha : float, optional
            The power of the singular values that goes to the sites, instead of `scaling`.

        Returns
        -------
        DataFrame or ndarray
            An array is (axes, 2) for eigenvalues, (rows, axes, 2) for scores, and
            (variables, traits, 2) for the fourth corner. A fit with labels gives a frame, in which
            the last two of three dimensions are the two levels of the columns.
        """
        if not isinstance(level, float) or not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, not {level!r}.")
        fit: Any = self.fit.on_host()
        replicates = self.replicates(kind, scaling, alpha=alpha)
        quantiles = ndtri((1 + level) / 2) * np.array([-1, 1])  # −z and z of the normal
        if kind == "eigenvalues":
            eigenvalues = fit.eigenvalues[: replicates.shape[1]]
            return self._interval_of_eigenvalues(eigenvalues, replicates.data, quantiles[1])

        if kind == "fourth_corner":
            estimates = fit.fourth_corner
        else:
            estimates = fit.scores(kind, scaling, alpha=alpha, n_axes=self.n_axes)
        # A result that was saved by version 0.2.0 has no replicates of the centroids of cells.
        estimates = estimates.iloc[: replicates.shape[1]]
        # A row that fewer than two replicates have gets an unbounded interval.
        standard_errors = replicates.std(axis=0, ddof=1).filled(np.inf)
        ends = estimates.to_numpy()[..., None] + standard_errors[..., None] * quantiles
        if _are_correlations(kind, scaling, alpha):
            ends = ends.clip(-1, 1)
        if not self.fit.labelled:
            return ends
        columns = pd.MultiIndex.from_product([estimates.columns, _ENDS])
        return pd.DataFrame(ends.reshape(len(estimates), -1), estimates.index, columns)

    def _interval_of_eigenvalues(self, values: np.ndarray, replicates: np.ndarray, z: float) -> Any:
        """Return the intervals (axes, 2) of eigenvalues, as a frame if the fit has labels."""
        ends = _eigenvalue_limits(values, replicates, z)
        # Beyond the axes that have scores, `bootstrap` does not warn of those that change places.
        # Such axes may be all noise, so from the first of them on there is only an upper bound.
        late = [first for first, _ in self.close_axes if first > self.n_axes]
        if late:
            ends[min(late) - 1 :, 0] = 0
        if not self.fit.labelled:
            return ends
        return pd.DataFrame(ends, axis_names(len(ends)), _ENDS)

    def plot(self, **options: Unpack[PlotOptions]) -> Any:
        """Draw the fit with 95 % confidence regions.

        It takes the options of `fit.plot`, and returns what that returns.
        """
        return self.fit.plot(**{**options, "uncertainty": self})  # type: ignore[arg-type]

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return a frame of 95 % intervals in this `scaling` for each kind, as `--out` writes them.

        The frames are named "interval_eigenvalues", "interval_species" and so on.
        """
        labelled = dataclasses.replace(self, fit=self.fit.on_host())
        tables = {}
        for kind in self.kinds:
            table = labelled.interval(kind, scaling)
            if kind != "eigenvalues":  # a file has one row of headings, so join the two levels
                table.columns = [f"{name} {end}" for name, end in table.columns]
            tables[f"interval_{kind}"] = table
        return tables

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        lines = [
            self.title,
            f"{len(self.parts['values']):,} replicates of {self.units}; seed {self.seed}",
        ]
        pairs = ", ".join(f"{first} and {second}" for first, second in self.close_axes)
        if pairs:
            lines.append(f"Axes too close to be told apart: {pairs}")
        return lines

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the main tables, by caption."""
        ends = np.asarray(self.interval())
        table = pd.DataFrame(
            {
                "eigenvalue": self.fit.eigenvalues[: len(ends)],
                "low": ends[:, 0],
                "high": ends[:, 1],
            },
            axis_names(len(ends)),
        )
        return {"Eigenvalues (95 % intervals, corrected for their upward bias)": table.head(8)}


def _are_correlations(kind: str, scaling: str, alpha: float | None) -> bool:
    """Say whether a kind of result holds correlations, as arrows do that no eigenvalue scales."""
    if kind == "fourth_corner":
        return True
    alpha = choose_alpha(scaling, alpha)
    return (kind == "env" and alpha == 0) or (kind == "traits" and alpha == 1)


def _eigenvalue_limits(values: np.ndarray, replicates: np.ndarray, z: float) -> np.ndarray:
    """Return intervals (axes, 2) for eigenvalues (axes,), from replicates (replicates, axes).

    The interval of λ is (√λ ± z s / (2 √λ))² − b, where s is the standard deviation of the
    replicates, and b is how far their mean exceeds λ.
    """
    # The replicates overshoot the fit as the fit overshoots the truth.
    bias = replicates.mean(axis=0) - values
    spread = replicates.std(axis=0, ddof=1)
    # The square root of an eigenvalue is less skewed. Its spread follows by the delta method.
    half_width = z * spread / (2 * np.sqrt(values))
    correction = np.minimum(bias, values)
    low = (np.sqrt(values) - half_width).clip(0) ** 2 - correction
    high = (np.sqrt(values) + half_width) ** 2 - correction
    for axis in range(1, len(values)):
        # A later eigenvalue is pushed down by the axis before it and up by those after it, so the
        # replicates tell its bias less well, and it is more skewed. The shares of the bias that
        # widen its interval were chosen by simulation (docs/uncertainty.md).
        low[axis] -= max(bias[axis], 0) / 2
        # This is the upper end on a logarithmic scale. The cap of 20 prevents an overflow.
        skewed = values[axis] * np.exp(min(z * spread[axis] / values[axis], 20))
        skewed += abs(bias[axis]) / 4 - bias[axis]
        high[axis] = max(high[axis], min(skewed, high[axis - 1]))
    ends = np.column_stack([low, high]).clip(0)

    # A replicate lacks about a third of the sites, so it may have fewer axes than the fit. From the
    # first axis that the replicates lose, by more than rounding, only the one before gives a bound.
    is_lost = bias < -spread - 1e-6 * values
    for axis in np.flatnonzero(np.maximum.accumulate(is_lost)).tolist():
        ends[axis, 0] = 0
        if axis == 0:
            ends[axis, 1] = np.inf
        else:
            ends[axis, 1] = max(ends[axis - 1, 1], values[axis])
    return ends
