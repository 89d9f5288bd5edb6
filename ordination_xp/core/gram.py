"""A response that is known only through the distances between its rows."""

from ordination_xp.core.arrays import indicator, negligible, power
from ordination_xp.core.decomposition import signs
from ordination_xp.core.projection import remove
from ordination_xp.core.table import Table
from ordination_xp_backends import Array, Record, backend_of, compiled, namespace


class Gram(Record):
    """A distance matrix D, used as the centred table M with M Mᵀ = -J D² J / 2n (Gower 1966).

    J is the centring matrix, and the n rows have equal weights. Where the distances are not
    Euclidean there is no such table; the negative eigenvalues then stay in every sum of squares
    (McArdle & Anderson 2001). `squares` (n, n) is D², the squared distances.
    """

    squares: Array

    def gram_times(self, columns: Array) -> Array:
        """Return M Mᵀ times columns (n, k)."""
        xp = namespace(columns)
        # Centring the columns before and after the product spares a centred copy of D².
        # D² is symmetric, and a thin matrix is multiplied with it faster from the left.
        product = ((columns - xp.mean(columns, axis=0)).mT @ self.squares).mT
        return (xp.mean(product, axis=0) - product) / (2 * self.squares.shape[0])

    def block(self, rows: slice, columns: slice, means: Array) -> Array:
        """Return some rows and columns of M Mᵀ, given the row means (n,) of D²."""
        centred = means[rows, None] + (means[columns] - namespace(means).mean(means))
        return (centred - self.squares[rows, columns]) / (2 * self.squares.shape[0])

    def cross(self, rows: Array) -> Array:
        """Return rows M Mᵀ rowsᵀ, which is (k, k) for rows (k, n)."""
        return rows @ self.gram_times(rows.mT)

    def explained(self, rows: Array) -> Array:
        """Return the inertia that orthonormal rows Qᵀ (k, n) explain: trace(Qᵀ M Mᵀ Q)."""
        return namespace(rows).sum(rows.mT * self.gram_times(rows.mT))

    def total_squares(self) -> Array:
        """Return the total inertia, trace(M Mᵀ)."""
        return namespace(self.squares).sum(self.squares) / (2 * self.squares.shape[0] ** 2)

    def take(self, rows: Array) -> "Gram":
        """Return the distances among the rows at the given positions."""
        return Gram(self.squares[rows[:, None], rows[None, :]])

    def residual(self, basis: Array) -> Array:
        """Form the residual M Mᵀ after regression on an orthonormal basis B with the constant."""
        # This is -(I - B Bᵀ) D² (I - B Bᵀ) / 2n. Removing the constant does the work of J.
        half = self.squares - basis @ (basis.mT @ self.squares)
        return ((half @ basis) @ basis.mT - half) / (2 * self.squares.shape[0])

    def without(self, basis: Array) -> "ResidualGram":
        """Return the same residuals as `residual`, without forming an n × n matrix."""
        return ResidualGram(self, basis)


class ResidualGram(Record):
    """The residual table E = M - B Bᵀ M of a `Gram`, with a `Table`'s methods for E Eᵀ."""

    gram: Gram
    basis: Array

    def gram_times(self, columns: Array) -> Array:
        """Return E Eᵀ columns."""
        return remove(self.gram.gram_times(remove(columns, self.basis)), self.basis)

    def row_squares(self) -> Array:
        """Return the diagonal of E Eᵀ."""
        basis = self.basis
        squares = self.gram.squares
        xp = namespace(basis)
        means = xp.mean(squares, axis=1)
        diagonal = (means - xp.mean(means) / 2) / squares.shape[0]
        # With G = M Mᵀ and H = B Bᵀ, diag(E Eᵀ) = diag(G) + diag(H G H) - 2 diag(G H).
        images = self.gram.gram_times(basis)
        return diagonal + xp.vecdot(basis @ (basis.mT @ images) - 2 * images, basis)

    def as_table(self) -> Table:
        """Return E Eᵀ as -D² / 2n less a matrix of low rank, of which any cell is cheap to read."""
        xp = namespace(self.basis)
        basis, squares = self.basis, self.gram.squares
        # (I - B Bᵀ) D² (I - B Bᵀ) is D² - K Bᵀ - B Kᵀ, with K = D² B - B Bᵀ D² B / 2.
        images = squares @ basis
        half = images - basis @ (basis.mT @ images) / 2
        table = Table.of(squares).minus(
            xp.concat([half, basis], axis=1), xp.concat([basis, half], axis=1)
        )
        return table.scaled(table.row_scale / (-2 * squares.shape[0]))

    def whole(self) -> Array:
        """Return E Eᵀ."""
        return self.gram.residual(self.basis)


class WeightedGram(Record):
    """The inner products of objects that have weights, each times the root weights of both.

    `squares` (n, n) are their squared distances, and `weights` (n,) sum to 1. The eigenvalues are
    those of a PCoA.
    """

    squares: Array
    weights: Array

    def whole(self) -> Array:
        """Form the matrix, by centring -D² / 2 on the weighted means of its rows and columns."""
        products = -0.5 * self.squares
        products = products - self.weights @ products
        products = products - (products @ self.weights)[:, None]
        root_weights = power(self.weights, 0.5)
        return root_weights[:, None] * products * root_weights

    def premultiply(self, rows: Array) -> Array:
        """Return `rows @ matrix`. Centring before and after spares a centred copy of D²."""
        root_weights = power(self.weights, 0.5)
        centred = remove(rows.mT, root_weights[:, None]).mT
        product = (centred * root_weights) @ self.squares * root_weights
        return -0.5 * remove(product.mT, root_weights[:, None]).mT

    def total_squares(self) -> Array:
        """Return the sum of all eigenvalues, which is half the weighted mean of D²."""
        return self.weights @ self.squares @ self.weights / 2


@compiled
def spectrum(matrix: Array, scale: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, descending, and its eigenvectors with fixed signs.

    Eigenvalues that are rounding error beside `scale`, the total inertia, become 0. Other negative
    ones are kept.
    """
    xp = namespace(matrix)
    values, vectors = backend_of(matrix).eigh((matrix + matrix.mT) / 2)
    values = xp.flip(values)
    vectors = xp.flip(vectors, axis=1)
    floor = max(negligible(values), 1e-9) * scale
    return values * indicator(xp.abs(values), floor), vectors * signs(vectors)
