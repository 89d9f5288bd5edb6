"""A response that is known only through the distances between its rows."""

from ordination_xp.core.arrays import negligible, power
from ordination_xp.core.decomposition import signs
from ordination_xp.core.projection import remove
from ordination_xp_backends import Array, Record, backend_of, compiled, namespace


class Gram(Record):
    """Stands for a centred table M of equally weighted rows, with M Mᵀ = -J D² J / 2n (Gower 1966).

    Where the distances are not Euclidean there is no such table, and sums of squares keep what is
    negative (McArdle & Anderson 2001). `squares` is D².
    """

    squares: Array

    def gram_times(self, columns: Array) -> Array:
        """Return M Mᵀ columns."""
        xp = namespace(columns)
        product = self.squares @ (columns - xp.mean(columns, axis=0))
        return (xp.mean(product, axis=0) - product) / (2 * self.squares.shape[0])

    def block(self, rows: slice, columns: slice, means: Array) -> Array:
        """Return part of M Mᵀ, given the means of the rows of D²."""
        centred = means[rows, None] + (means[columns] - namespace(means).mean(means))
        return (centred - self.squares[rows, columns]) / (2 * self.squares.shape[0])

    def cross(self, rows: Array) -> Array:
        """Return rows M Mᵀ rowsᵀ."""
        return rows @ self.gram_times(rows.mT)

    def explained(self, rows: Array) -> Array:
        """Return the sum of squares of rows M."""
        return namespace(rows).sum(rows.mT * self.gram_times(rows.mT))

    def total_squares(self) -> Array:
        """Return the inertia."""
        return namespace(self.squares).sum(self.squares) / (2 * self.squares.shape[0] ** 2)

    def take(self, rows: Array) -> "Gram":
        """Select rows."""
        xp = namespace(rows)
        return Gram(xp.take(xp.take(self.squares, rows, axis=0), rows, axis=1))

    def residual(self, basis: Array) -> Array:
        """Return M Mᵀ once M is regressed on an orthonormal basis that has the constant."""
        half = self.squares - basis @ (basis.mT @ self.squares)
        return ((half @ basis) @ basis.mT - half) / (2 * self.squares.shape[0])

    def without(self, basis: Array) -> "ResidualGram":
        """Stand for the residuals of M from an orthonormal basis that has the constant."""
        return ResidualGram(self, basis)


class ResidualGram(Record):
    """Stands for the table E = M - B Bᵀ M, with the methods that a `Table` has for E Eᵀ."""

    gram: Gram
    basis: Array

    def gram_times(self, columns: Array) -> Array:
        """Return E Eᵀ columns."""
        return remove(self.gram.gram_times(remove(columns, self.basis)), self.basis)

    def row_squares(self) -> Array:
        """Return the diagonal of E Eᵀ."""
        xp, basis, squares = namespace(self.basis), self.basis, self.gram.squares
        means = xp.mean(squares, axis=1)
        diagonal = (means - xp.mean(means) / 2) / squares.shape[0]
        images = self.gram.gram_times(basis)
        return diagonal + xp.vecdot(basis @ (basis.mT @ images) - 2 * images, basis)

    def whole(self) -> Array:
        """Return E Eᵀ."""
        return self.gram.residual(self.basis)


@compiled
def spectrum(matrix: Array, scale: Array) -> tuple[Array, Array]:
    """Return descending eigenvalues, with rounding error as 0, and their oriented vectors."""
    xp = namespace(matrix)
    values, vectors = backend_of(matrix).eigh((matrix + matrix.mT) / 2)
    values, vectors = xp.flip(values), xp.flip(vectors, axis=1)
    floor = max(negligible(values), 1e-9) * scale
    return values * power(xp.abs(values), 0, floor), vectors * signs(vectors)
