"""The spatial or phylogenetic axes on which Moran spectral randomisation flips signs.

They are the eigenvectors of the doubly centred -D, for distances D (Wagner & Dray 2015). The first
are broad patterns, and the last tell the closest neighbours apart. A variable that wanders as a
random walk does, with any amount of noise on top, has independent coordinates on them. Each of
those is then as likely to have either sign, so flipping signs keeps the autocorrelation at every
scale, and breaks any relation to the response.

The sign of an eigenvector does not matter, since it multiplies both the variable and the response.
A rotation among tied eigenvectors would matter, and `_eigenvectors` settles that. All of this is
done on the host in float64, so that the draws are the same on every backend.
"""

import dataclasses
import functools
import itertools

import numpy as np

from ordination_xp.core.gram import WeightedGram
from ordination_xp.core.projection import remove
from ordination_xp.core.truncated import is_worth_truncating, leading_vectors
from ordination_xp.errors import InputError
from ordination_xp.permutations.generators import mix

#: With fewer rows than this, the covariates and the trend leave too few signs to flip.
FEWEST_ROWS = 10
#: Eigenvalues that differ by less than this share of the largest are tied.
_TIED = 1e-9
#: A direction in space counts for the trend if it has this share of the first one's variance.
_LEAST_EXTENT = 1e-4
#: Covariates are removed exactly from this many of the broadest axes; see `Spectrum.given`.
_BROAD_AXES = 400
#: The other axes are treated apart only if there are at least this many.
_FEWEST_FINE_AXES = 200


@dataclasses.dataclass(frozen=True)
class Turn:
    """Takes coordinates on a spectrum's axes to coordinates on axes that are free of covariates.

    Attributes
    ----------
    broad : (k, k), the new axes as rows, in terms of the first k old ones. It ends in a row of
        zeros for each dimension that the covariates took. None if nothing changes.
    fine : (other axes, q), an orthonormal basis of the covariates' coordinates on the other axes.
    """

    broad: np.ndarray | None
    fine: np.ndarray

    def __call__(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the new coordinates (axes, columns)."""
        if self.broad is None:
            return coordinates
        count = len(self.broad)
        return np.vstack([self.broad @ coordinates[:count], remove(coordinates[count:], self.fine)])


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """The axes (n, n - 1) of some rows from broad to fine, and their eigenvalues (n - 1,)."""

    axes: np.ndarray
    values: np.ndarray

    def given(self, covariates: np.ndarray) -> Turn:
        """Return the change to the axes of what some covariates (n, q) leave.

        Flipping a predictor's residuals on the plain axes would put part of them back among the
        covariates. Where those are smooth, that gives three times too many false positives. So the
        distances are decomposed again, within the space that the covariates leave. Among many rows
        only the broad axes need that: the fine ones are so many that the covariates matter little.
        """
        coordinates = span_of(self.axes.T @ covariates, 1e-7)
        if not coordinates.shape[1]:
            return Turn(None, coordinates)
        count = len(self.values)
        if count >= _BROAD_AXES + _FEWEST_FINE_AXES:
            count = _BROAD_AXES
        basis = span_of(coordinates[:count], 1e-7)
        _, vectors = _eigenvectors(np.diag(self.values[:count]), basis)
        broad = np.vstack([vectors.T, np.zeros((basis.shape[1], count))])
        return Turn(broad, span_of(coordinates[count:], 1e-7))


@dataclasses.dataclass(frozen=True, eq=False)
class Neighbours:
    """The distances (n, n) between the rows of a fit: in space, or else along a tree."""

    distances: np.ndarray
    is_spatial: bool

    def __post_init__(self) -> None:
        if len(self.distances) < FEWEST_ROWS:
            raise InputError(
                f"A test in space or on a tree needs at least {FEWEST_ROWS} rows, and has "
                f"{len(self.distances)}."
            )
        if not self.distances.any():
            raise InputError(
                "All rows are at one place, so none is nearer to another than the rest."
            )

    def where(self, rows: np.ndarray) -> "Neighbours":
        """Return the distances between some of the rows, given as a mask."""
        return Neighbours(self.distances[np.ix_(rows, rows)], self.is_spatial)

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        """The axes. This is the one large decomposition of a test."""
        n = len(self.distances)
        constant = np.full((n, 1), n**-0.5)
        values, vectors = _eigenvectors(self.distances / -self.distances.max(), constant)
        return Spectrum(vectors, values)

    @functools.cached_property
    def trend(self) -> np.ndarray:
        """The rows' centred coordinates (n, up to 3), orthonormal; a tree has none.

        A linear trend is no random pattern, and two variables can share one without being related.
        So every test in space is given these. They are found as principal coordinates, so that a
        matrix of distances gives the same test as the coordinates from which it was made.
        """
        n = len(self.distances)
        if not self.is_spatial:
            return np.empty((n, 0))
        weights = np.full(n, 1 / n)
        gram = WeightedGram((self.distances / self.distances.max()) ** 2, weights)
        if is_worth_truncating(gram, n, 4):
            vectors = leading_vectors(gram, n, 4, weights)
        else:
            vectors = np.linalg.eigh(gram.whole())[1].T[:-5:-1]
        values = np.sum(gram.premultiply(vectors) * vectors, axis=1)
        # A direction that is tied with the fourth is not defined, and is none of a map anyway.
        is_kept = values[:3] > max(_LEAST_EXTENT * values[0], 1.001 * values[3])
        return np.asarray(vectors[:3][is_kept].T)


def span_of(columns: np.ndarray, tolerance: float) -> np.ndarray:
    """Return an orthonormal basis of the directions in which columns exceed some length."""
    if not columns.size:
        return columns[:, :0]
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, lengths > tolerance])


def _eigenvectors(matrix: np.ndarray, excluded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Decompose a symmetric matrix within the space orthogonal to a basis (n, q).

    Returns the n - q eigenvalues, descending, and their vectors as columns.
    """
    # With the basis B, (I - B Bᵀ) A (I - B Bᵀ) is A - H Bᵀ - B Hᵀ. The shift gives B eigenvalues
    # below all others, so that it cannot be mixed up with those of 0 that repeated places have.
    images = matrix @ excluded
    shift = 2 * np.linalg.norm(matrix) + 1
    half = images - excluded @ (excluded.T @ images - shift * np.eye(excluded.shape[1])) / 2
    change = np.hstack([half, excluded]) @ np.hstack([excluded, half]).T
    values, vectors = np.linalg.eigh(matrix - change)
    values = values[excluded.shape[1] :][::-1]
    vectors = np.ascontiguousarray(vectors[:, excluded.shape[1] :][:, ::-1])

    # On a grid, on a balanced tree and at repeated places, eigenvalues are tied, and each library
    # of linear algebra gives other vectors for them. They are made the eigenvectors, within the
    # tie, of a fixed diagonal matrix of unrelated numbers, which has no ties.
    numbers = mix(np.arange(1, len(matrix) + 1, dtype=np.uint32))[:, None] / 2.0**32
    gaps = np.flatnonzero(-np.diff(values) > _TIED * np.abs(values).max(initial=0)) + 1
    for start, stop in itertools.pairwise([0, *gaps, len(values)]):
        if stop - start > 1:
            tied = vectors[:, start:stop]
            vectors[:, start:stop] = tied @ np.linalg.eigh(tied.T @ (numbers * tied))[1]
    return values, vectors
