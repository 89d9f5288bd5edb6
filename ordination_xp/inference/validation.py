"""What a cross-validation returns."""

from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, check_axes
from ordination_xp.fits.display import Displayed, plots
from ordination_xp.tables.labels import Labels, frame, present
from ordination_xp_backends import Array, Record, is_traced, namespace, place_of, static, to_numpy


class CrossValidation(Displayed, Record):
    """The result of `cross_validate`.

    Attributes
    ----------
    folds : tuple of int
        The fold that left out each site.
    seed : int or None
        Of the random folds.
    """

    title: str = static()
    labelled: bool = static()
    sites: Labels = static()
    columns: Labels = static()
    folds: tuple[int, ...] = static()
    seed: int | None = static()
    #: Squared errors (1 + axes, sites) and (1 + axes, species); the first row is for no axes.
    by_site: Array
    by_column: Array
    #: For WA and WA-PLS: the estimates (axes, sites, variables), and their RMSEP.
    calibration: tuple[Array, Array] | None

    @property
    def press(self) -> Array:
        """(axes,): the weighted sum of squared prediction errors with 1, 2, ... axes."""
        with place_of(self.by_site).scope():
            return namespace(self.by_site).sum(self.by_site[..., 1:, :], axis=-1)

    @property
    def fit_percent(self) -> Array:
        """(axes,): 100 (1 - errors / errors without predictors). It can be negative."""
        with place_of(self.by_site).scope():
            return 100 * (
                1 - self.press / namespace(self.by_site).sum(self.by_site[..., :1, :], axis=-1)
            )

    @property
    def best_n_axes(self) -> Any:
        """The number of axes with the best fit; an array under tracing."""
        if not self._is_readable():
            return namespace(self.by_site).argmax(self.fit_percent, axis=-1) + 1
        return int(np.argmax(to_numpy(self.fit_percent))) + 1

    @property
    def site_errors(self) -> Any:
        """(sites, axes): each site's part of `press`."""
        return present(self.by_site[..., 1:, :].mT, self.labelled, self.sites, self._counts)

    @property
    def species_errors(self) -> Any:
        """(species, axes): each response species' part of `press`; for WA, each variable's."""
        return present(self.by_column[..., 1:, :].mT, self.labelled, self.columns, self._counts)

    @property
    def rmsep(self) -> Any:
        """(axes, variables): for WA and WA-PLS, the root mean squared error, in their units."""
        return present(self._calibration()[1], self.labelled, self._counts, self.columns)

    def predictions(self, n_axes: int | None = None) -> Any:
        """Return, for WA and WA-PLS, each site's estimates when left out; by default the best."""
        count = self.best_n_axes if n_axes is None else check_axes(n_axes, len(self._counts))
        return present(
            self._calibration()[0][..., count - 1, :, :], self.labelled, self.sites, self.columns
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the fit and the error for each number of axes."""
        table = pd.DataFrame(
            {"fit_percent": to_numpy(self.fit_percent), "press": to_numpy(self.press)}, self._counts
        )
        if self.calibration is None:
            return table
        return table.join(
            frame(self.calibration[1], self._counts, self.columns).add_prefix("rmsep_")
        )

    def plot(self, **options: Any) -> Any:
        """Draw the fit against the axes; the options are those of `ox.plots.cross_validation`."""
        return plots().cross_validation(self, **options)

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        count = max(self.folds) + 1
        scheme = "Leave-one-out" if count == len(self.folds) else f"{count} folds"
        seed = "" if self.seed is None else f"; seed {self.seed}"
        return [
            f"Cross-validation: {self.title}",
            f"{scheme}; best number of axes: {self.best_n_axes}{seed}",
        ]

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the main tables, by caption."""
        return {"Fit to the sites left out": self.to_frame()}

    @property
    def _counts(self) -> pd.Index:
        return pd.RangeIndex(1, self.by_site.shape[-2], name="n_axes")

    def _calibration(self) -> tuple[Array, Array]:
        if self.calibration is None:
            raise InputError("Only wa and wa_pls have estimates of variables; see site_errors.")
        return self.calibration

    def _is_readable(self) -> bool:
        return getattr(self.by_site, "ndim", 0) == 2 and not is_traced(self)
