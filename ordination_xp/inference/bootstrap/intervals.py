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
_SWAPS = 0.05
_ENDS = ["low", "high"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Displayed):
    """The result of `bootstrap`. Its arrays are NumPy's."""

    title: str
    fit: Fit
    #: What `Replicates.parts` gives, before any rotation.
    parts: dict[str, np.ndarray]
    n_axes: int
    #: What was drawn, such as "sites and species".
    units: str
    seed: int
    about: About

    @property
    def kinds(self) -> tuple[str, ...]:
        """What has an interval: "eigenvalues", kinds of score, and perhaps "fourth_corner"."""
        kinds = (name for name in self.parts if name in (*self.fit.kinds, "fourth_corner"))
        return ("eigenvalues", *(kind for kind in kinds if self._rows(kind) != []))

    @property
    def close_axes(self) -> list[tuple[int, int]]:
        """The pairs of neighbouring axes, counted from 1, that often change places."""
        overlaps = self.parts["overlaps"] ** 2
        own, above, below = (np.diagonal(overlaps, offset, 1, 2) for offset in (0, 1, -1))
        swaps = (above + below > own[:, :-1] + own[:, 1:]).mean(axis=0)
        return [(axis + 1, axis + 2) for axis in np.flatnonzero(swaps >= _SWAPS).tolist()]

    def replicates(
        self, kind: str, scaling: str = "sites", *, alpha: float | None = None
    ) -> np.ma.MaskedArray[Any, Any]:
        """Return (replicates, rows, axes), masked where a species or a level was not drawn."""
        check_choice("kind", kind, self.kinds)
        values = self.parts["values"]
        if kind == "eigenvalues":
            return np.ma.array(values[:, : self.fit.n_axes] ** 2)
        if kind == "fourth_corner":
            cells = self.parts[kind][:, self._rows("env")][:, :, self._rows("traits")]
            return np.ma.array(cells, mask=self._absent("env") | self._absent("traits").mT)
        share = choose_alpha(scaling, alpha)
        share = share if kind.startswith("env") else 1 - share
        scaled = self.parts[kind] * values[:, : self.n_axes, None] ** share
        left, _, right = np.linalg.svd(self.parts["overlaps"][:, : self.n_axes, : self.n_axes])
        aligned = (scaled.mT @ (left @ right))[:, self._rows(kind)]
        return np.ma.array(aligned, mask=np.broadcast_to(self._absent(kind), aligned.shape))

    def _rows(self, kind: str) -> Any:
        if not kind.startswith(("env", "trait")):
            return slice(None)
        model = getattr(self.fit, "env_model" if kind.startswith("env") else "trait_model")
        if not kind.endswith("centroids"):
            return list(model.shown())
        # The cells of interactions follow the model's own columns.
        cells = range(len(model.names), self.parts[kind].shape[-1])
        return [*model.shown(levels_only=True), *cells]

    def _absent(self, kind: str) -> np.ndarray:
        flags = self.parts[f"{kind.removesuffix('_lc')}?"]
        return flags.reshape(len(flags), -1, 1)[:, self._rows(kind)] == 0

    def interval(
        self,
        kind: str = "eigenvalues",
        scaling: str = "sites",
        *,
        level: float = 0.95,
        alpha: float | None = None,
    ) -> Any:
        """Return the two ends of a confidence interval for each number of one of `kinds`.

        That is (axes, 2), (rows, axes, 2) or (variables, traits, 2); as a frame, the last two are
        the two levels of its columns. `scaling` and `alpha` are those of `fit.scores`.
        """
        if not isinstance(level, float) or not 0 < level < 1:
            raise InputError(f"level must be between 0 and 1, not {level!r}.")
        fit: Any = self.fit.on_host()
        drawn = self.replicates(kind, scaling, alpha=alpha)
        reach = ndtri((1 + level) / 2) * np.array([-1, 1])
        if kind == "eigenvalues":
            ends = _of_eigenvalues(fit.eigenvalues[: drawn.shape[1]], drawn.data, reach[1])
            # Beyond the axes that have scores, the call does not warn of those that change
            # places. Such axes may be all noise, so they get an upper bound alone.
            late = [first for first, _ in self.close_axes if first > self.n_axes]
            ends[min(late, default=len(ends) + 1) - 1 :, 0] = 0
            return pd.DataFrame(ends, axis_names(len(ends)), _ENDS) if self.fit.labelled else ends
        own = (
            fit.fourth_corner
            if kind == "fourth_corner"
            else fit.scores(kind, scaling, alpha=alpha, n_axes=self.n_axes)
        )
        own = own.iloc[: drawn.shape[1]]  # 0.2.0 kept no replicates of the centroids of cells
        ends = (
            own.to_numpy()[..., None] + drawn.std(axis=0, ddof=1).filled(np.inf)[..., None] * reach
        )
        if kind == "fourth_corner" or {"env": 0, "traits": 1}.get(kind) == choose_alpha(
            scaling, alpha
        ):
            ends = ends.clip(-1, 1)  # these are correlations
        columns = pd.MultiIndex.from_product([own.columns, _ENDS])
        return (
            pd.DataFrame(ends.reshape(len(own), -1), own.index, columns)
            if self.fit.labelled
            else ends
        )

    def plot(self, **options: Unpack[PlotOptions]) -> Any:
        """Draw the fit with 95 % confidence regions; the options are those of `fit.plot`."""
        return self.fit.plot(**{**options, "uncertainty": self})  # type: ignore[arg-type]

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return every interval by name, as `--out` writes them."""
        labelled = dataclasses.replace(self, fit=self.fit.on_host())
        tables = {f"interval_{kind}": labelled.interval(kind, scaling) for kind in self.kinds}
        for table in list(tables.values())[1:]:
            table.columns = [f"{name} {end}" for name, end in table.columns]
        return tables

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        lines = [
            self.title,
            f"{len(self.parts['values']):,} replicates of {self.units}; seed {self.seed}",
        ]
        pairs = ", ".join(f"{first} and {second}" for first, second in self.close_axes)
        return lines + [f"Axes too close to be told apart: {pairs}"] * bool(pairs)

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


def _of_eigenvalues(values: np.ndarray, drawn: np.ndarray, z: float) -> np.ndarray:
    """Return intervals (axes, 2) for eigenvalues (axes,), from replicates (replicates, axes)."""
    # Replicates overshoot the fit as the fit overshoots the truth. Roots are less skewed.
    bias, spread = drawn.mean(axis=0) - values, drawn.std(axis=0, ddof=1)
    reach = z * spread / (2 * np.sqrt(values))
    correction = np.minimum(bias, values)
    low = (np.sqrt(values) - reach).clip(0) ** 2 - correction
    high = (np.sqrt(values) + reach) ** 2 - correction
    for axis in range(1, len(values)):
        # A later eigenvalue is pushed down by the axis before it and up by those after it, so the
        # replicates tell its bias less well, and it is more skewed. The shares of the bias that
        # widen its interval were chosen by simulation (docs/uncertainty.md).
        low[axis] -= max(bias[axis], 0) / 2
        skewed = values[axis] * np.exp(min(z * spread[axis] / values[axis], 20))
        skewed += abs(bias[axis]) / 4 - bias[axis]
        high[axis] = max(high[axis], min(skewed, high[axis - 1]))
    ends = np.column_stack([low, high]).clip(0)
    # With a third of the sites missing, they run out of axes. Those are bounded by the one before.
    is_lost = bias < -spread - 1e-6 * values
    for axis in np.flatnonzero(np.maximum.accumulate(is_lost)).tolist():
        ends[axis] = 0, max(ends[axis - 1, 1], values[axis]) if axis else np.inf
    return ends
