"""What an ordination diagram of each kind of fit can show: sets of points and of arrows."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, check_count
from ordination_xp.fits.base import Fit
from ordination_xp.fits.coca import CocaFit, PredictiveCocaFit
from ordination_xp.fits.constrained import ConstrainedFit, second_axis
from ordination_xp.fits.coupled import CoinertiaFit, ScoredFit
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.distance import DbrdaFit, correlations_with
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.plots.names import names_of
from ordination_xp.tables.predictors import Model
from ordination_xp_backends import to_numpy

SPREAD = ["error_x", "error_y", "error_correlation"]


@dataclasses.dataclass(frozen=True)
class Layer:
    """Points or arrows: a frame with the columns x and y, and what else is known of them.

    `role` is "sites", "species", "env", "traits" or "envfit". Species have a `name`, a `weight`,
    and perhaps a `merit`, which says how well the axes fit them.
    """

    role: str
    name: str
    positions: pd.DataFrame
    is_arrow: bool = False
    is_centroid: bool = False
    stretch: float = 1.0

    @property
    def xy(self) -> np.ndarray:
        """(points, 2)."""
        return self.positions[["x", "y"]].to_numpy(float)


@dataclasses.dataclass(frozen=True)
class Panel:
    """One diagram."""

    layers: list[Layer]
    axis_labels: tuple[str, str]
    title: str = ""


class View:
    """A fit as seen in two of its axes and one scaling."""

    def __init__(
        self,
        fit: Fit,
        axes: tuple[int, ...] | None,
        scaling: str,
        alpha: float | None,
        uncertainty: Bootstrap | None = None,
    ) -> None:
        self.fit, self.uncertainty = fit.on_host(), uncertainty
        self.scaling: dict[str, Any] = {"scaling": scaling, "alpha": alpha}
        self.axes = list(range(min(2, fit.n_axes)))
        if axes is not None:
            if np.shape(axes) != (2,) or axes[0] == axes[1]:
                raise InputError(f"axes must be two different numbers, such as (1, 3), not {axes}.")
            self.axes = [check_count("An axis", axis) - 1 for axis in axes]
            if max(axes) > fit.n_axes:
                raise InputError(f"There is no axis {max(axes)}: they run from 1 to {fit.n_axes}.")
        if uncertainty is not None and max(self.axes) >= uncertainty.n_axes:
            raise InputError(
                hint=f"Those axes need a bootstrap with `n_axes={max(self.axes) + 1}`."
            )
        self.residual = second_axis(self.fit)

    def positions(self, kind: str, **scaling: Any) -> pd.DataFrame:
        """Return scores as x and y. A lone constrained axis gets the first residual one as y."""
        scores = self.fit.scores(kind, **(scaling or self.scaling)).iloc[:, self.axes]
        if len(self.axes) == 1:
            scores = scores.assign(y=0.0)
            if self.residual is not None and kind == "species" and isinstance(self.fit, DbrdaFit):
                scores["y"] = correlations_with(self.fit.species_table, self.residual.solution)[
                    :, 0
                ]
            elif self.residual is not None and kind in self.residual.kinds:
                scores["y"] = self.residual.scores(kind, **self.scaling).iloc[:, 0]
        # A bootstrap of 0.2.0 lacks the last rows, which are the centroids of cells.
        spread = {
            name: np.pad(values, (0, len(scores) - len(values)))
            for name, values in self._spread(kind).items()
        }
        return scores.set_axis(["x", "y"], axis=1).assign(**spread)

    def _spread(self, kind: str) -> dict[str, np.ndarray]:
        """Return the standard errors of a bootstrap's x and y, and their correlation."""
        if self.uncertainty is None or kind not in self.uncertainty.kinds:
            return {}
        drawn = self.uncertainty.replicates(kind, **self.scaling)[..., self.axes]
        x = drawn[..., 0].anom(axis=0)
        y = drawn[..., 1].anom(axis=0) if len(self.axes) == 2 else 0 * x
        errors = x.std(axis=0, ddof=1), y.std(axis=0, ddof=1)
        spread = *errors, (x * y).mean(axis=0) / (x.std(axis=0) * y.std(axis=0))
        return {name: one.filled(0) for name, one in zip(SPREAD, spread, strict=True)}

    def axis_labels(self, shares: Any = None) -> tuple[str, str]:
        """Name the axes, with the share of the inertia that each shows."""
        shares = to_numpy(self.fit.explained if shares is None else shares)
        labels = [f"Axis {axis + 1} ({shares[axis]:.1%} of inertia)" for axis in self.axes]
        if self.residual is not None:
            labels.append(f"Residual axis 1 ({self.residual.explained[0]:.1%} of inertia)")
        return labels[0], labels[1] if len(labels) > 1 else ""

    def panels(self, site_scores: str | None) -> list[Panel]:
        """Return the fit's diagram, or its two."""
        fit = self.fit
        if isinstance(fit, CocaFit):
            return [self._community(fit, role) for role in ("response", "predictor")]
        if isinstance(fit, CoinertiaFit):
            return [self._table(side) for side in ("first", "second")]
        return [Panel(self._points(site_scores) + self._variables(), self.axis_labels())]

    def _points(self, site_scores: str | None) -> list[Layer]:
        fit, info = self.fit, self.fit.method_info
        is_double = isinstance(fit, DoubleConstrainedFit)
        use_lc = "sites_lc" in fit.kinds and (
            is_double if site_scores is None else site_scores == "lc"
        )
        of_distances = info.is_of_distances
        is_table = isinstance(fit, DiagramFit) and not fit.is_correspondence and not of_distances
        noun = "rows" if is_table and not info.has_species_as_columns else "sites"
        sites = Layer("sites", noun, self.positions("sites_lc" if use_lc else "sites"))
        if not info.has_species_scores or "species" not in fit.kinds:
            return [sites]
        species = self._species("species_lc" if is_double and use_lc else "species")
        if of_distances:
            # Correlations crowd in one direction, so each counts less than the one before it there.
            quadrants = (
                species["x"]
                .abs()
                .add(species["y"].abs())
                .groupby([species["x"] > 0, species["y"] > 0])
            )
            species["weight"] = quadrants.rank(ascending=False) ** -0.5
        elif isinstance(fit, DiagramFit):
            species["merit"] = fit.cos2("species").iloc[:, self.axes].sum(axis=1)
        is_linear = info.has_arrows_for_columns
        if is_linear is None:  # it is linear if it was built on the PCA of numeric variables
            is_linear = isinstance(fit, DiagramFit) and is_table and fit.encoding is None
        return [
            sites,
            Layer("species", "columns" if noun == "rows" else "species", species, is_linear),
        ]

    def _species(self, kind: str) -> pd.DataFrame:
        fit: Any = self.fit
        labels, weights = fit.species, None
        if isinstance(fit, ScoredFit):
            table = fit.tables[fit.kinds.index(kind)]
            labels, weights = table.names, table.weights
        elif isinstance(fit, DiagramFit):
            weights = None if isinstance(fit, DbrdaFit) else fit.solution.columns.weights
        else:
            is_predictor = kind.startswith("predictor") or fit.method_info.has_species_as_predictors
            labels = fit.predictor_species if kind.startswith("predictor") else labels
            weights = np.ravel(
                (fit.pair.predictor if is_predictor else fit.pair.response).values.sum(0)
            )
        weights = 1.0 if weights is None else weights
        return self.positions(kind).assign(name=names_of(labels), weight=weights)

    def _variables(self) -> list[Layer]:
        fit, layers = self.fit, []
        for role in (role for role in ("env", "traits") if role in fit.kinds):
            name = fit.method_info.variables_noun if role == "env" else "traits"
            arrows = self.positions(role)
            if isinstance(fit, ConstrainedFit):
                model: Model = fit.side(role)[1]
                centroids = self.positions(f"{role.removesuffix('s')}_centroids")
                arrows = arrows[~arrows.index.isin([*centroids.index, *fit.aliased])]
                caption = "factor levels" if role == "env" else "trait levels"
                factors = [
                    b.term.name for b in model.blocks if b.is_factor and not b.term.is_covariate
                ]
                if len(factors) == 1 and not model.cells():
                    caption = factors[0]
                    centroids["name"] = centroids.index.str.removeprefix(f"{caption}.")
                layers.append(Layer(role, caption, centroids, is_centroid=True))
            layers.append(Layer(role, name, arrows, is_arrow=True))
        return [layer for layer in layers if len(layer.positions)]

    def _community(self, fit: CocaFit, role: str) -> Panel:
        """Follow Fig. 1 of ter Braak & Schaffers (2004), or for the predictive form Fig. 3."""
        is_predictive = isinstance(fit, PredictiveCocaFit)
        site_kind = "predictor_sites" if is_predictive else f"{role}_sites"
        sites = self.positions(site_kind)
        species = self._species(f"{role}_loadings" if is_predictive else f"{role}_species")
        # A species' merit is the share of its inertia that the axes shown fit.
        table = fit.pair.tables()[role == "response"]
        shown = self.positions(site_kind, scaling="sites").to_numpy()[:, : len(self.axes)]
        basis = np.linalg.qr(shown * np.sqrt(fit.pair.site_weights)[:, None]).Q
        fitted = (table.premultiply(basis.T) ** 2).sum(axis=0)
        species["merit"] = fitted / np.maximum(table.column_squares(), 1e-300)
        layers = [Layer("sites", "sites", sites), Layer("species", "species", species)]
        return Panel(layers, self.axis_labels(getattr(fit, f"explained_{role}")), role.capitalize())

    def _table(self, side: str) -> Panel:
        layers = [
            Layer("sites", "rows", self.positions(f"{side}_rows")),
            Layer("species", "columns", self._species(f"{side}_columns"), is_arrow=True),
        ]
        return Panel(layers, self.axis_labels(), f"{side.capitalize()} table")
