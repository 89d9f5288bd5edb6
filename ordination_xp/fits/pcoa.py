"""Principal coordinates: all of them, or the first few of many objects."""

import dataclasses
from typing import Any

from ordination_xp.core.arrays import negligible, ones, power, require_memory
from ordination_xp.core.decomposition import Axes, signs
from ordination_xp.core.gram import WeightedGram
from ordination_xp.core.projection import constrain
from ordination_xp.core.solution import Inertia, Solution
from ordination_xp.core.table import Table
from ordination_xp.errors import warn
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.placed import AveragedSpecies, squared_distances_to
from ordination_xp.fits.rank import count_axes
from ordination_xp.tables.inputs import as_input
from ordination_xp.tables.labels import Labels, Names, axis_names
from ordination_xp_backends import Array, backend_of, is_traced, like, namespace, to_numpy

#: Negative eigenvalues below this share of the positive ones change no figure, and get no warning.
_LEAST_NOTABLE_LOSS = 0.01


def principal_coordinates(squares: Array, weights: Array) -> Array:
    """Return centred points (objects, dimensions) whose distances have the given squares.

    `squares` is (objects, objects), and `weights` (objects,) sum to 1. Centring -D² / 2 by rows
    and by columns gives the points' inner products (Gower 1966), which are then decomposed.
    """
    backend = backend_of(squares)
    size = squares.shape[0]
    # The centring and the decomposition hold about seven such matrices at a time.
    advice = "Ask for the first few axes, as in `n_axes=3`."
    require_memory(7 * size**2, weights, f"A whole PCoA of {size:,} objects", advice)
    values, vectors = backend.eigh(WeightedGram(squares, weights).whole())
    values = backend.xp.flip(values)  # largest first
    vectors = backend.xp.flip(vectors, axis=1)

    floor = rounding_floor(values)
    if not is_traced(values) and float(values[-1]) < -float(floor):
        eigenvalues = to_numpy(values)
        lost = -eigenvalues.clip(max=0).sum() / eigenvalues.clip(min=0).sum()
        if lost >= _LEAST_NOTABLE_LOSS:
            warn(
                f"The distances are not Euclidean: negative eigenvalues, {lost:.1%} of the "
                "positive ones, were left out. Try the square roots of the distances, which often "
                "are Euclidean."
            )
    spreads = power(values, 0.5, floor)
    points = vectors * signs(vectors) * spreads * power(weights, -0.5)[:, None]
    return points[:, : count_axes(spreads, None)]


def rounding_floor(eigenvalues: Array) -> Array:
    """Return the size below which one of some descending eigenvalues is rounding error."""
    return max(negligible(eigenvalues), 1e-9) * eigenvalues[0]


def solution_of(vectors: Array, spreads: Array, weights: Array, table: Array) -> Solution:
    """Express leading eigenvectors (objects, axes) as the PCA of a table of principal coordinates.

    `table` (objects, dimensions) holds the coordinates times √weight, the axes' own coming first.
    """
    identity = namespace(spreads).eye(table.shape[1], spreads.shape[0], **like(spreads))
    columns = constrain(ones(table.shape[1], spreads))
    return Solution(Table.of(table), constrain(weights), columns, Axes(vectors, spreads, identity))


class PcoaFit(DiagramFit):
    """A principal coordinate analysis. Its table is the coordinates, whose columns are the axes."""

    #: Each object's weighted mean of its squared distances, by which new ones are centred.
    mean_squares: Array | None = dataclasses.field(default=None, kw_only=True)
    #: The species of the community, if one was given, in the scaling α = 0.
    averaged_species: AveragedSpecies | None = dataclasses.field(default=None, kw_only=True)

    def transpose(self) -> DiagramFit:
        """Exchange the objects and their coordinates, as `DiagramFit.transpose` does."""
        fields = {name: getattr(self, name) for name in DiagramFit.__dataclass_fields__}
        return DiagramFit(**fields).transpose()

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        species = self.averaged_species
        if kind == "species" and species is not None:
            # In every scaling, a species lies at the weighted average of its sites.
            return species.scores * power(self.singular_values, alpha), species.labels
        return super()._scores(kind, alpha)

    def _new_row_scores(self, table: Any, variables: Array | None, alpha: float) -> Any:
        """Place new objects by their distances to the fit's (Gower 1968)."""
        given = as_input(table, "distances")
        has_all_coordinates = given.shape[1] == len(self.species)
        is_named_by_axes = given.columns is None or given.columns.equals(self.species.index)
        if self.mean_squares is None or (has_all_coordinates and is_named_by_axes):
            return super()._new_row_scores(table, variables, alpha)
        squares, names = squared_distances_to(table, self.sites, self.placement)
        # These are the inner products with the fit's objects, but for a constant in each row, which
        # the centred axes cancel.
        products = (self.mean_squares - squares) / 2
        axes = self.solution.rows.weighted(self.solution.axes.rows)
        return self._by_axis(products @ axes * power(self.singular_values, alpha - 2), names)

    def _size(self) -> str:
        return f"{len(self.sites):,} sites"


class LeadingPcoaFit(PcoaFit):
    """The first few principal coordinates of many objects, found without the others.

    The sum of the positive eigenvalues is then unknown. So `inertia.total` is the sum of all of
    them, less any negative ones, as in a dbRDA. What needs every axis computes them when asked.
    """

    gram: WeightedGram

    @property
    def negative_eigenvalues(self) -> Array:
        """The negative eigenvalues of the distances. This decomposes the whole matrix."""
        size = len(self.sites)
        require_memory(
            4 * size**2, self.gram.weights, "Finding all eigenvalues", "Use fewer sites."
        )
        values = backend_of(self.gram.weights).eigvalsh(self.gram.whole())
        floor = float(rounding_floor(namespace(values).flip(values)))
        return values[: int((to_numpy(values) < -floor).sum())]

    def with_whole_table(self) -> DiagramFit:
        """Return the fit with all the principal coordinates as its table, which takes long."""
        weights, axes = self.gram.weights, self.solution.axes
        table = principal_coordinates(self.gram.squares, weights) * power(weights, 0.5)[:, None]
        solution = solution_of(axes.rows, axes.values, weights, table)
        fields = {name: getattr(self, name) for name in DiagramFit.__dataclass_fields__}
        fields["species"] = Labels.of(axis_names(table.shape[1]), table.shape[1])
        fields["inertia"] = Inertia.undivided(solution.table.total_squares())
        fields["solution"] = solution
        return DiagramFit(**fields)

    def cos2(self, kind: str = "species") -> Any:
        """Return the share of each object's inertia that each axis shows, from all the axes."""
        return self.with_whole_table().cos2(kind)

    def _details(self) -> list[str]:
        return [f"Only {self.n_axes} axes were found. Any negative eigenvalues stay in the total."]
