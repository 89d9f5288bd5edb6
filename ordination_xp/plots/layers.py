"""What an ordination diagram of each kind of fit can show: sets of points and of arrows."""

import dataclasses
import functools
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
from ordination_xp.plots.style import TINY
from ordination_xp.tables.labels import Labels
from ordination_xp_backends import to_numpy

#: The columns for the bootstrap's standard errors of x and y, and for their correlation.
ERROR_COLUMNS = ["error_x", "error_y", "error_correlation"]


@dataclasses.dataclass(frozen=True)
class Layer:
    """A set of points or arrows, as a frame with the columns x and y and what else is known.

    `role` is "sites", "species", "env", "traits" or "envfit". Species have a `name`, a `weight`,
    and perhaps a `goodness`, which is the share of their inertia that the axes shown fit.
    """

    role: str
    #: What the legend calls the layer.
    name: str
    positions: pd.DataFrame
    is_arrow: bool = False
    is_centroid: bool = False
    #: The factor that the arrows were multiplied by.
    stretch: float = 1.0

    @property
    def kind(self) -> str:
        """How the rows are drawn: as an "arrow", a "centroid" or a "point"."""
        if self.is_arrow:
            return "arrow"
        if self.is_centroid:
            return "centroid"
        return "point"

    @property
    def xy(self) -> np.ndarray:
        """The coordinates, of shape (points, 2)."""
        return self.positions[["x", "y"]].to_numpy(float)


@dataclasses.dataclass(frozen=True)
class Panel:
    """One diagram of a figure. CO-CA and co-inertia have two, side by side."""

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
        self.fit = fit.on_host()
        self.uncertainty = uncertainty
        self.scaling: dict[str, Any] = {"scaling": scaling, "alpha": alpha}
        #: The axes that are shown, counted from 0. There is only one if the fit has only one.
        self.axes = _axis_indices(fit, axes)
        if uncertainty is not None and max(self.axes) >= uncertainty.n_axes:
            raise InputError(
                hint=f"Those axes need a bootstrap with `n_axes={max(self.axes) + 1}`."
            )
        #: The fit to the residuals, whose first axis is shown against a lone constrained axis.
        self.residual = second_axis(self.fit)

    def positions(self, kind: str, **scaling: Any) -> pd.DataFrame:
        """Return one kind of scores as the columns x and y, with any errors from the bootstrap."""
        scores = self.fit.scores(kind, **(scaling or self.scaling)).iloc[:, self.axes]
        if len(self.axes) == 1:
            scores = scores.assign(y=self._residual_scores(kind))
        # A bootstrap stored by version 0.2.0 lacks the last rows, which are the centroids of the
        # cells of interactions. Those get no region.
        errors = {
            name: np.pad(values, (0, len(scores) - len(values)))
            for name, values in self._bootstrap_errors(kind).items()
        }
        return scores.set_axis(["x", "y"], axis=1).assign(**errors)

    def _residual_scores(self, kind: str) -> Any:
        """Return the scores on the first residual axis, or 0 if there are none of this kind."""
        if self.residual is None:
            return 0.0
        if kind == "species" and isinstance(self.fit, DbrdaFit):
            return correlations_with(self.fit.species_table, self.residual.solution)[:, 0]
        if kind in self.residual.kinds:
            return self.residual.scores(kind, **self.scaling).iloc[:, 0]
        return 0.0

    def _bootstrap_errors(self, kind: str) -> dict[str, np.ndarray]:
        """Return the standard errors of a bootstrap's x and y, and their correlation."""
        if self.uncertainty is None or kind not in self.uncertainty.kinds:
            return {}
        # This is a masked array (replicates, points, axes), whose `anom` subtracts the mean.
        replicates = self.uncertainty.replicates(kind, **self.scaling)[..., self.axes]
        x = replicates[..., 0].anom(axis=0)
        y = replicates[..., 1].anom(axis=0) if len(self.axes) == 2 else np.zeros_like(x)
        correlation = (x * y).mean(axis=0) / (x.std(axis=0) * y.std(axis=0))
        errors = (x.std(axis=0, ddof=1), y.std(axis=0, ddof=1), correlation)
        return {name: error.filled(0) for name, error in zip(ERROR_COLUMNS, errors, strict=True)}

    def axis_labels(self, shares: Any = None) -> tuple[str, str]:
        """Name the axes, with their `shares` (axes,) of the inertia; by default, the fit's own."""
        if shares is None:
            shares = self.fit.explained
        shares = to_numpy(shares)
        labels = [f"Axis {axis + 1} ({shares[axis]:.1%} of inertia)" for axis in self.axes]
        if self.residual is not None:
            labels.append(f"Residual axis 1 ({self.residual.explained[0]:.1%} of inertia)")
        if len(labels) == 1:
            return labels[0], ""
        return labels[0], labels[1]

    def panels(self, site_scores: str | None) -> list[Panel]:
        """Return the panels of the fit, with all the layers that they can show."""
        return _panels(self.fit, self, site_scores)


def _axis_indices(fit: Fit, axes: tuple[int, ...] | None) -> list[int]:
    """Check the user's two axes, which are counted from 1, and return them counted from 0."""
    if axes is None:
        return list(range(min(2, fit.n_axes)))
    if np.shape(axes) != (2,) or axes[0] == axes[1]:
        raise InputError(f"axes must be two different numbers, such as (1, 3), not {axes}.")
    indices = [check_count("An axis", axis) - 1 for axis in axes]
    if max(axes) > fit.n_axes:
        raise InputError(f"There is no axis {max(axes)}. Choose axes from 1 to {fit.n_axes}.")
    return indices


@functools.singledispatch
def _panels(fit: Fit, view: View, site_scores: str | None) -> list[Panel]:
    """Return the panels of a fit. Most have one, with the sites, species and any variables."""
    layers = _site_and_species_layers(view, site_scores)
    for role in ("env", "traits"):
        if role in fit.kinds:
            layers += _variable_layers(view, role)
    return [Panel(layers, view.axis_labels())]


@_panels.register
def _coca_panels(fit: CocaFit, view: View, site_scores: str | None) -> list[Panel]:
    """Return a panel for each of the two communities."""
    return [_community_panel(fit, view, role) for role in ("response", "predictor")]


@_panels.register
def _coinertia_panels(fit: CoinertiaFit, view: View, site_scores: str | None) -> list[Panel]:
    """Return a panel for each of the two tables."""
    panels = []
    for side in ("first", "second"):
        layers = [
            Layer("sites", "rows", view.positions(f"{side}_rows")),
            Layer("species", "columns", _species_positions(view, f"{side}_columns"), is_arrow=True),
        ]
        panels.append(Panel(layers, view.axis_labels(), f"{side.capitalize()} table"))
    return panels


def _community_panel(fit: CocaFit, view: View, role: str) -> Panel:
    """Return the diagram of the "response" or the "predictor" community of a CO-CA.

    It follows Fig. 1 of ter Braak & Schaffers (2004), or for the predictive form their Fig. 3.
    """
    if isinstance(fit, PredictiveCocaFit):
        site_kind = "predictor_sites"
        species_kind = f"{role}_loadings"
    else:
        site_kind = f"{role}_sites"
        species_kind = f"{role}_species"
    sites = view.positions(site_kind)
    species = _species_positions(view, species_kind)

    # The inertia that the axes fit is the sum of squares of a species' projection on an
    # orthonormal basis of the weighted site scores.
    predictor_table, response_table = fit.pair.tables()
    table = response_table if role == "response" else predictor_table
    shown = view.positions(site_kind, scaling="sites").to_numpy()[:, : len(view.axes)]
    basis = np.linalg.qr(shown * np.sqrt(fit.pair.site_weights)[:, None]).Q
    fitted = (table.premultiply(basis.T) ** 2).sum(axis=0)
    species["goodness"] = fitted / np.maximum(table.column_squares(), TINY)
    layers = [Layer("sites", "sites", sites), Layer("species", "species", species)]
    return Panel(layers, view.axis_labels(getattr(fit, f"explained_{role}")), role.capitalize())


def _site_and_species_layers(view: View, site_scores: str | None) -> list[Layer]:
    """Return the layer of the sites, and that of the species if the fit has scores for them."""
    fit = view.fit
    info = fit.method_info
    is_double = isinstance(fit, DoubleConstrainedFit)
    if site_scores is None:
        site_scores = "lc" if is_double else "wa"
    uses_lc = site_scores == "lc" and "sites_lc" in fit.kinds
    is_pca_like = (
        isinstance(fit, DiagramFit) and not fit.is_correspondence and not info.is_of_distances
    )
    if is_pca_like and not info.has_species_as_columns:
        row_noun, column_noun = "rows", "columns"
    else:
        row_noun, column_noun = "sites", "species"
    sites = Layer("sites", row_noun, view.positions("sites_lc" if uses_lc else "sites"))
    if not info.has_species_scores or "species" not in fit.kinds:
        return [sites]

    species = _species_positions(view, "species_lc" if is_double and uses_lc else "species")
    if info.is_of_distances:
        species["weight"] = _weights_by_quadrant(species)
    elif isinstance(fit, DiagramFit):
        species["goodness"] = fit.cos2("species").iloc[:, view.axes].sum(axis=1)
    is_arrow = info.has_arrows_for_columns
    if is_arrow is None:  # the response is linear if the fit was built on a PCA of numbers
        is_arrow = isinstance(fit, DiagramFit) and is_pca_like and fit.encoding is None
    return [sites, Layer("species", column_noun, species, is_arrow)]


def _weights_by_quadrant(species: pd.DataFrame) -> "pd.Series[float]":
    """Give the species that lies k-th farthest out in its quadrant the weight 1 / √k.

    Correlations with the axes crowd in one direction. With these weights, the species that are
    chosen for the diagram point in all directions.
    """
    lengths = species["x"].abs() + species["y"].abs()
    quadrants = [species["x"] > 0, species["y"] > 0]
    return lengths.groupby(quadrants).rank(ascending=False) ** -0.5


def _species_positions(view: View, kind: str) -> pd.DataFrame:
    """Return one kind of species scores, with each species' `name` and `weight`."""
    labels, weights = _labels_and_weights(view.fit, kind)
    if weights is None:
        weights = 1.0
    return view.positions(kind).assign(name=names_of(labels), weight=weights)


def _labels_and_weights(fit: Any, kind: str) -> tuple[Labels, Any]:
    """Return the species that a kind of scores is for, and their weights (species,) or None."""
    if isinstance(fit, ScoredFit):
        table = fit.tables[fit.kinds.index(kind)]
        return table.names, table.weights
    if isinstance(fit, DbrdaFit):
        return fit.species, None
    if isinstance(fit, DiagramFit):
        return fit.species, fit.solution.columns.weights
    # The other fits relate a pair of tables, and weight a species by its total in its own table.
    if kind.startswith("predictor"):
        return fit.predictor_species, np.ravel(fit.pair.predictor.values.sum(0))
    if fit.method_info.has_species_as_predictors:
        return fit.species, np.ravel(fit.pair.predictor.values.sum(0))
    return fit.species, np.ravel(fit.pair.response.values.sum(0))


def _variable_layers(view: View, role: str) -> list[Layer]:
    """Return the centroids of the factors, and the arrows of the others, of "env" or "traits"."""
    fit = view.fit
    layers = []
    arrows = view.positions(role)
    if isinstance(fit, ConstrainedFit):
        centroids = _centroid_layer(fit, view, role)
        layers.append(centroids)
        # A level of a factor has a centroid instead of an arrow, and an aliased variable neither.
        arrows = arrows[~arrows.index.isin([*centroids.positions.index, *fit.aliased])]
    name = fit.method_info.variables_noun if role == "env" else "traits"
    layers.append(Layer(role, name, arrows, is_arrow=True))
    return [layer for layer in layers if len(layer.positions)]


def _centroid_layer(fit: ConstrainedFit, view: View, role: str) -> Layer:
    """Return the centroids of the levels of the factors among "env" or "traits"."""
    _, model = fit.side(role)
    if role == "env":
        centroids = view.positions("env_centroids")
        name = "factor levels"
    else:
        centroids = view.positions("trait_centroids")
        name = "trait levels"
    factors = [
        block.term.name for block in model.blocks if block.is_factor and not block.term.is_covariate
    ]
    if len(factors) == 1 and not model.cells():
        # The legend names a lone factor, so that the labels need only name its levels.
        name = factors[0]
        centroids["name"] = centroids.index.str.removeprefix(f"{name}.")
    return Layer(role, name, centroids, is_centroid=True)
