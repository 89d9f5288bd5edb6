"""What an ordination diagram of each kind of fit can show: sets of points and of arrows."""

import copy
import dataclasses
import functools
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, check_count
from ordination_xp.fits.base import Fit
from ordination_xp.fits.coca import CocaFit, PredictiveCocaFit
from ordination_xp.fits.constrained import ConstrainedFit, second_axis
from ordination_xp.fits.coupled import CoinertiaFit
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.distance import DbrdaFit, correlations_with
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.fits.nmds import NmdsFit
from ordination_xp.fits.species import has_species_scores, species_of
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.plots.names import axis_name, names_of
from ordination_xp.plots.style import TINY
from ordination_xp.provenance import Provenance
from ordination_xp.tables.inputs import is_label_heading
from ordination_xp.tables.labels import Labels
from ordination_xp_backends import to_numpy

#: The columns for the bootstrap's standard errors of x and y, and for their correlation.
ERROR_COLUMNS = ["error_x", "error_y", "error_correlation"]


@dataclasses.dataclass(frozen=True)
class Layer:
    """A set of points or arrows, as a frame with the columns x and y and what else is known.

    `role` is "sites", "new_sites", "species", "env", "traits" or "envfit". Species have a `name`,
    a `weight`, and perhaps a `goodness`, which is the share of their inertia that the axes shown
    fit. If they have the column `is_eligible`, only those that it marks are shown by default.
    """

    role: str
    #: What the legend calls the layer.
    name: str
    positions: pd.DataFrame
    is_arrow: bool = False
    is_centroid: bool = False
    #: The factor that the arrows were multiplied by.
    stretch: float = 1.0
    #: For centroids: the factor whose levels they are, if they are of just one.
    factor: str | None = None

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
    """One diagram of a figure. CO-CA and co-inertia have two, and dc-CA has three."""

    layers: list[Layer]
    axis_labels: tuple[str, str]
    title: str = ""
    #: The species of this panel, whose lineages the option `species` may name.
    species: Labels | None = None
    #: Whether it has the same limits as the other panels that say so.
    shares_scale: bool = False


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
        #: The steps that the fit's tables went through.
        self.steps = Provenance.of(fit).steps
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
        method = self.fit.method
        labels = [axis_name(method, axis + 1) for axis in self.axes]
        if isinstance(self.fit, NmdsFit):  # its axes hold no share of anything in the data
            labels[0] += f" (stress {float(self.fit.stress):.3f})"
        else:
            pairs = zip(labels, shares[self.axes], strict=True)
            labels = [f"{label} ({share:.1%} of inertia)" for label, share in pairs]
        if self.residual is not None:
            labels.append(f"Residual axis 1 ({self.residual.explained[0]:.1%} of inertia)")
        if len(labels) == 1:
            return labels[0], ""
        return labels[0], labels[1]

    def new_site_layer(self, table: Any) -> Layer:
        """Return the layer of new sites, as `predict_scores` places them."""
        if not isinstance(self.fit, DiagramFit):
            raise InputError(f"New sites cannot be placed on this: {self.fit.title}.")
        scores = self.fit.predict_scores("sites", table, **self.scaling).iloc[:, self.axes]
        if _has_both(scores, self.fit):
            scores = scores.drop(self.fit.sites.index)
        if len(self.axes) == 1:
            if self.residual is not None:
                raise InputError("New sites can be drawn only on a fit with two axes or more.")
            scores = scores.assign(y=0.0)
        return Layer("new_sites", "new sites", scores.set_axis(["x", "y"], axis=1))

    def panels(self, site_scores: str | None) -> list[Panel]:
        """Return the panels of the fit, with all the layers that they can show."""
        return _panels(self.fit, self, site_scores)


def _has_both(scores: pd.DataFrame, fit: Fit) -> bool:
    """Say whether some scores are of all the fit's sites and more, as from one distance matrix."""
    return len(scores) > len(fit.sites) and bool(fit.sites.index.isin(scores.index).all())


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
    species = species_of(fit, "species")[0] if has_species_scores(fit) else None
    return [Panel(layers, view.axis_labels(), species=species)]


def split_quadriplot(
    whole: Panel, view: View, scaling: dict[str, Any], site_scores: str | None
) -> list[Panel]:
    """Return three panels in place of one with sites, species, variables and traits.

    The first sets the traits against the environment, in a `scaling` of its own. The product of two
    of its arrows approximates their fourth-corner correlation (ter Braak et al. 2018).
    """
    lead = copy.copy(view)
    lead.scaling = scaling
    variables = _variable_layers(lead, "env") + _variable_layers(lead, "traits")
    sites, species = (
        [one for one in whole.layers if one.role == role] for role in ("sites", "species")
    )
    # A species that is placed by its traits can lie far from where it is found, so say that it is.
    of_sites, of_species = "(b) Sites", "(c) Species"
    if site_scores != "wa":
        of_sites += ", placed by their variables"
        of_species += ", placed by their traits"
    return [
        Panel(variables, whole.axis_labels, "(a) Traits and environment"),
        Panel(sites, whole.axis_labels, of_sites),
        Panel(species, whole.axis_labels, of_species, whole.species),
    ]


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
    # As in the paper, the species shown fit better than the average one, and occur five times.
    community = fit.pair.response if role == "response" else fit.pair.predictor
    occurrences = np.ravel((community.values > 0).sum(0))
    is_well_fitted = species["goodness"] > species["goodness"].mean()
    species["is_eligible"] = is_well_fitted & (occurrences >= min(5, len(fit.sites) // 4))
    layers = [Layer("sites", "sites", sites), Layer("species", "species", species)]
    labels = view.axis_labels(getattr(fit, f"explained_{role}"))
    names = species_of(fit, species_kind)[0]
    return Panel(
        layers, labels, _community_title(view.steps, role, names), names, shares_scale=True
    )


def _community_title(steps: list[Any], role: str, species: Labels) -> str:
    """Say which community a panel shows: by its columns' name or its file, or by its size."""
    if role == "predictor":
        steps = next((arguments["steps"] for name, arguments in steps if name == role), [])
    paths = [arguments["path"] for name, arguments in steps if name == "read_table"]
    name = species.index.name
    if not isinstance(name, str) or is_label_heading(name):
        name = PurePath(paths[0]).name.partition(".")[0] if paths else f"{len(species):,} species"
    return f"{role.capitalize()}: {name}"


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
    if not has_species_scores(fit):
        return [sites]

    species = _species_positions(view, "species_lc" if is_double and uses_lc else "species")
    if isinstance(fit, DbrdaFit):
        species = species[species["x"] != 0]  # a species that is absent has no correlation
    elif isinstance(fit, DiagramFit) and not info.is_of_distances:
        species["goodness"] = fit.cos2("species").iloc[:, view.axes].sum(axis=1)
    is_arrow = info.has_arrows_for_columns
    if is_arrow is None:  # the response is linear if the fit was built on a PCA of numbers
        is_arrow = isinstance(fit, DiagramFit) and is_pca_like and fit.encoding is None
    return [sites, Layer("species", column_noun, species, is_arrow)]


def _species_positions(view: View, kind: str) -> pd.DataFrame:
    """Return one kind of species scores, with each species' `name` and `weight`."""
    labels, weights = species_of(view.fit, kind)
    return view.positions(kind).assign(name=names_of(labels), weight=weights)


def _variable_layers(view: View, role: str) -> list[Layer]:
    """Return the centroids of the factors, and the arrows of the others, of "env" or "traits"."""
    fit = view.fit
    layers = []
    arrows = view.positions(role)
    if isinstance(fit, ConstrainedFit):
        centroids = view.positions("env_centroids" if role == "env" else "trait_centroids")
        layers += centroid_layers(role, centroids, _terms_of_levels(fit, role))
        # A level of a factor has a centroid instead of an arrow, and an aliased variable neither.
        arrows = arrows[~arrows.index.isin([*centroids.index, *fit.aliased])]
    name = fit.method_info.variables_noun if role == "env" else "traits"
    layers.append(Layer(role, name, arrows, is_arrow=True))
    return [layer for layer in layers if len(layer.positions)]


def _terms_of_levels(fit: ConstrainedFit, role: str) -> list[str]:
    """Return the factor, or the interaction, of each centroid of "env" or "traits"."""
    _, model = fit.side(role)
    factors = [block for block, _ in model.blocks_with_starts() if block.is_factor]
    terms = [block.term.name for block in factors for _ in block.names]
    return terms + [term.name for term, cells in model.cells().items() for _ in cells]


def centroid_layers(role: str, centroids: pd.DataFrame, terms: list[str]) -> list[Layer]:
    """Return a layer for each factor among some centroids; `terms` gives each one's factor.

    The legend names the factor, so a label needs only its level, unless that would be unclear.
    """
    if not terms:
        return []
    levels = []
    for name, term in zip(centroids.index, terms, strict=True):
        cell = zip(str(name).split(":", term.count(":")), term.split(":"), strict=False)
        levels.append(", ".join(part.removeprefix(f"{factor}.") for part, factor in cell))
    names = pd.Series(levels, dtype=object)
    is_unclear = names.duplicated(keep=False) | ~names.str.contains(r"[^\W\d_]")
    is_unclear |= names.isin(["True", "False", "yes", "no"])
    is_unclear = is_unclear.groupby(np.array(terms)).transform("any")  # a factor's labels are alike
    names = names.mask(is_unclear, pd.Series(terms, dtype=object) + " " + names)
    table = centroids.assign(name=names.to_numpy(), level=levels)
    return [
        Layer(role, term, table[np.equal(terms, term)], is_centroid=True, factor=term)
        for term in dict.fromkeys(terms)
    ]
