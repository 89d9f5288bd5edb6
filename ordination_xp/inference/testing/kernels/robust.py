"""The robust scheme, which asks whether sites that are alike in one table are so in the other.

The statistic sums, over pairs of different sites, the product of their two similarities. A site's
noise sits in its similarity to itself, which is left out (U-centring: Székely & Rizzo 2014).
Nothing moves: the null comes from flipping the signs of the *units*, which are the sites, or whole
plots, subjects or blocks.

With P the cell-by-cell product of the two tables' `reference.u_centred` similarities, and s the
signs, both `reference.robust_statistic` (all signs 1) and `reference.flipped_robust_statistic` are
the quadratic form sᵀ P s. `StoredForm`, `FactoredForm` and `BlockwiseForm` are three ways to
compute it, and `robust_statistics` chooses among them.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ordination_xp.core.arrays import epsilon, positions, power, pseudo_random_start, sum_squares
from ordination_xp.core.decomposition import centring_of_gram, gram_of
from ordination_xp.core.gram import Gram, ResidualGram
from ordination_xp.core.table import Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.errors import ConvergenceError
from ordination_xp.permutations.generators import signs_of
from ordination_xp_backends import Array, Record, backend_of, namespace, placement_of, to_numpy

#: The most cells of P, over all rows of a test, that are held in memory.
_MOST_HELD = 1 << 25
#: Where an n × n matrix is formed a block of rows at a time, a block has about this many cells.
_CELLS_A_BLOCK = 1 << 21
#: The inner products of a table with fewer columns are computed about as fast as they are read.
_NARROWEST_SHARED = 100


class Similarities(Record):
    """The similarities of `reference.u_centred`, as A Aᵀ - Z Cᵀ - C Zᵀ, without forming them.

    The reference regresses the similarities of pairs on the effects of the covariates at each site.
    The fitted values of that regression are Z Cᵀ + C Zᵀ, so only its coefficients C need be kept.
    The cells within a unit mean nothing, and whoever uses the similarities must leave them out.

    Attributes
    ----------
    table : A (n, columns), with the covariates removed, or the distances that stand for it.
    covariates : Z (n, q), orthonormal, the constant among them.
    offsets : C (n, q).
    products : A Aᵀ (n, n), where its rows can be read more cheaply than they are computed.
    """

    table: Table | ResidualGram
    covariates: Array
    offsets: Array
    products: Table | None = None

    @staticmethod
    def of(
        table: Table | Gram,
        covariates: Array,
        units: np.ndarray,
        shared: "SharedProducts | None" = None,
    ) -> "Similarities":
        """Centre the similarities of a table's rows over the pairs from different units (n,)."""
        placement = placement_of(covariates)
        xp = placement.backend.xp
        n = len(units)
        residuals = table.without(covariates)
        products = None if shared is None else shared.of(residuals)
        # The offsets depend on the data only through the part of A Aᵀ within units, times Z.
        if units.max() + 1 == n:  # each site is its own unit, so that part is the diagonal
            within = residuals.row_squares()[:, None] * covariates
        else:
            uncentred = Similarities(residuals, covariates, xp.zeros_like(covariates), products)
            unit_numbers = placement.indices(units)
            blocks = [
                (uncentred.rows(chosen) * _same_unit(chosen, unit_numbers, covariates)) @ covariates
                for chosen in _blocks(n, covariates)
            ]
            within = xp.concat(blocks)[:n, :]
        offsets = _solve_offsets(to_numpy(covariates).astype(float), to_numpy(within), units)
        return Similarities(residuals, covariates, placement.floats(offsets), products)

    def rows(self, chosen: Array) -> Array:
        """Return the rows (k, n) at some positions (k,). A position past the last gives zeros."""
        xp = namespace(chosen)
        take = backend_of(chosen).take_rows
        n = self.covariates.shape[0]
        is_real = xp.astype(chosen < n, self.covariates.dtype)
        chosen = chosen % n
        left = xp.concat([self.covariates, self.offsets], axis=1)
        right = xp.concat([self.offsets, self.covariates], axis=1)
        if self.products is not None:
            return self.products.minus(left, right).take(chosen).scaled(is_real).dense()
        if isinstance(self.table, Table) and not self.table.is_sparse:
            products = self.table.T.premultiply(self.table.take(chosen).scaled(is_real).dense())
        else:
            # Compiled code cannot take a sparse table's rows, but can multiply by their indicators.
            picks = xp.astype(positions(n, left)[:, None] == chosen, left.dtype) * is_real
            products = self.table.gram_times(picks).mT
        return products - (take(left, chosen) * is_real[:, None]) @ right.mT

    def whole(self) -> Array:
        """Return all similarities (n, n)."""
        half = self.covariates @ self.offsets.mT
        gram = gram_of(self.table) if isinstance(self.table, Table) else self.table.whole()
        return gram - half - half.mT

    def diagonal(self) -> Array:
        """Return each row's similarity to itself (n,)."""
        offsets = namespace(self.offsets).vecdot(self.covariates, self.offsets)
        return self.table.row_squares() - 2 * offsets

    def between(self, left: Array, right: Array) -> Array:
        """Return the trace (batch,) of left · similarities · rightᵀ, for rows (batch, k, n)."""
        xp = namespace(left)
        assert isinstance(self.table, Table)  # for distances, a `FactoredForm` never pays
        times_left = self.table.premultiply(left)
        times_right = times_left if right is left else self.table.premultiply(right)
        total = xp.vecdot(times_left, times_right)
        total = total - xp.vecdot(left @ self.covariates, right @ self.offsets)
        total = total - xp.vecdot(right @ self.covariates, left @ self.offsets)
        return xp.sum(total, axis=1)


class SharedProducts:
    """Forms the inner products of a large table's rows once, for all the rows of a test.

    Those differ only in their covariates, and removing covariates changes the products by a matrix
    of low rank.
    """

    def __init__(self) -> None:
        self._uncentred: dict[bytes, Array] = {}

    def of(self, table: Table | ResidualGram) -> Table | None:
        """Return A Aᵀ, or None if the table is narrow or the memory too small for that to pay."""
        if isinstance(table, ResidualGram):
            return table.as_table()
        n, width = table.shape
        placement = placement_of(table.left)
        size = n * n * np.dtype(placement.dtype).itemsize
        # A GPU has less memory, and multiplies so fast that it can compute the rows each time.
        if width < _NARROWEST_SHARED or not placement.backend.pairs_filled_cells:
            return None
        uncentred = table.replace(left=table.left[:, :0], right=table.right[:, :0])
        # One product with arbitrary numbers tells whether two tables are the same.
        key = to_numpy(uncentred.times(pseudo_random_start((width, 1), table.left))).tobytes()
        if key not in self._uncentred:
            if 3 * size > placement.backend.free_memory(placement.device):
                return None
            self._uncentred[key] = gram_of(uncentred)
        return Table.of(self._uncentred[key]).minus(*centring_of_gram(table))


def _solve_offsets(basis: np.ndarray, within: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the offsets C (n, q), given Z as `basis`, and U(A Aᵀ) Z as `within`.

    U keeps the cells within units. The normal equations say that the similarities between units are
    orthogonal to Z. Since Aᵀ Z = 0 and Zᵀ Z = I, they are

        C + Z Cᵀ Z - U(Z Cᵀ) Z - U(C Zᵀ) Z = -U(A Aᵀ) Z.

    There are n q unknowns, so conjugate gradients solve them without forming their matrix.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator, cg

    n = len(units)
    members = csr_array((np.ones(n), (units, np.arange(n))))

    def within_units(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return U(left rightᵀ) Z."""
        if members.shape[0] == n:
            return np.vecdot(left, right)[:, None] * basis
        columns = []
        for covariate in basis.T:
            unit_sums = members @ (right * covariate[:, None])
            columns.append(np.vecdot(left, unit_sums[units]))
        return np.column_stack(columns)

    def left_hand_side(flat: np.ndarray) -> np.ndarray:
        offsets = flat.reshape(basis.shape)
        all_pairs = offsets + basis @ (offsets.T @ basis)
        return (all_pairs - within_units(basis, offsets) - within_units(offsets, basis)).ravel()

    operator = LinearOperator((basis.size, basis.size), left_hand_side, dtype=float)
    # Ask for no more accuracy than the right-hand side has, which may be in single precision.
    tolerance = max(1e-11, 100 * epsilon(within))
    solution, has_not_converged = cg(operator, -within.ravel(), rtol=tolerance, maxiter=500)
    misfit = np.linalg.norm(left_hand_side(solution) + within.ravel())
    if has_not_converged and misfit > tolerance**0.5 * np.linalg.norm(within):
        raise ConvergenceError(
            "The robust scheme could not remove the covariates from the sites' similarities.",
            'Use fewer covariates, or `scheme="weighted"`.',
        )
    return solution.reshape(basis.shape)


def _blocks(n: int, template: Array) -> Iterator[Array]:
    """Iterate over the rows of `_block_positions`."""
    return iter(namespace(template).unstack(_block_positions(n, template)))


def _block_positions(n: int, template: Array) -> Array:
    """Return the positions of n rows, cut into equal blocks. The last may run past the end."""
    n_blocks = math.ceil(n / max(64, _CELLS_A_BLOCK // n))
    n_padded = n_blocks * math.ceil(n / n_blocks)
    return namespace(template).reshape(positions(n_padded, template), (n_blocks, -1))


def _same_unit(chosen: Array, units: Array, template: Array) -> Array:
    """Return (k, n): 1 where one of the chosen rows (k,) shares its unit with a row, and else 0."""
    # The remainder keeps a position past the end in range. Its similarities are zeros anyway.
    chosen_units = backend_of(units).take_rows(units, chosen % units.shape[0])
    return namespace(units).astype(chosen_units[:, None] == units, template.dtype)


class BlockwiseForm(Record):
    """sᵀ P s for a P that is too large to hold, as a sum over blocks of its rows.

    The blocks are formed anew for each batch. `units` (n,) has the unit of each row.
    """

    first: Similarities
    second: Similarities
    units: Array

    def block(self, chosen: Array) -> Array:
        """Return the rows (k, n) of P at some positions (k,)."""
        apart = 1 - _same_unit(chosen, self.units, self.first.offsets)
        return self.first.rows(chosen) * self.second.rows(chosen) * apart

    def __call__(self, signs: Array) -> Array:
        """Return sᵀ P s (batch,) for each row of signs (batch, units)."""
        xp = namespace(signs)
        n = self.units.shape[0]
        signs = xp.take(signs, self.units, axis=1)

        def sum_of_block(chosen: Array) -> Array:
            return xp.vecdot(xp.take(signs, chosen % n, axis=1), signs @ self.block(chosen).mT)

        return xp.sum(backend_of(signs).map(sum_of_block, _block_positions(n, signs)), axis=0)

    def numbers_per_item(self) -> int:
        """Return roughly how many numbers one row of signs holds in memory at a time."""
        return int(3 * self.units.shape[0])


class StoredForm(Record):
    """sᵀ P s from a P that is formed once, so that a batch is one matrix product.

    The rows of a unit share their sign, so `products` (units, units) has P summed within each pair
    of units.
    """

    products: Array

    @staticmethod
    def of(form: BlockwiseForm, n_units: int) -> "StoredForm":
        """Form the whole of P, and add up the cells of each pair of units."""
        n = form.units.shape[0]
        template = form.first.offsets
        apart = 1 - _same_unit(positions(n, template), form.units, template)
        products = form.first.whole() * form.second.whole() * apart
        if n_units == n:
            return StoredForm(products)
        xp = namespace(form.units)
        members = xp.astype(form.units[:, None] == positions(n_units, template), template.dtype)
        return StoredForm(members.mT @ products @ members)

    def __call__(self, signs: Array) -> Array:
        """Return sᵀ P s (batch,) for each row of signs (batch, units)."""
        return namespace(signs).vecdot(signs @ self.products, signs)

    def numbers_per_item(self) -> int:
        """Return roughly how many numbers one row of signs holds in memory at a time."""
        return int(3 * self.products.shape[0])


class FactoredForm(Record):
    """sᵀ P s without any n × n matrix, where each site is a unit and one table has few columns.

    With ∘ for the cell-by-cell product, sᵀ (G ∘ a bᵀ) s = (s ∘ a)ᵀ G (s ∘ b). The narrow table's
    similarities, A Aᵀ - Z Cᵀ - C Zᵀ, are a sum of a few such a bᵀ, and G is the wide table's. That
    sum includes each site's pair with itself, which is then subtracted.

    Attributes
    ----------
    wide, narrow : the similarities of the two tables.
    columns : (k, n), the narrow table's Aᵀ.
    diagonal : (n,), the product of each site's two similarities to itself.
    """

    wide: Similarities
    narrow: Similarities
    columns: Array
    diagonal: Array

    def __call__(self, signs: Array) -> Array:
        """Return sᵀ P s (batch,) for each row of signs (batch, sites)."""
        columns = signs[:, None, :] * self.columns
        covariates = signs[:, None, :] * self.narrow.covariates.mT
        offsets = signs[:, None, :] * self.narrow.offsets.mT
        all_pairs = self.wide.between(columns, columns) - 2 * self.wide.between(covariates, offsets)
        return all_pairs - signs**2 @ self.diagonal  # inflated signs do not square to 1

    def numbers_per_item(self) -> int:
        """Return roughly how many numbers one row of signs holds in memory at a time."""
        width = self.columns.shape[0] + 2 * self.narrow.offsets.shape[1]
        return int(3 * width * (self.columns.shape[1] + _width(self.wide.table)))


class RobustStatistics(Kernel):
    """The statistic of `reference.flipped_robust_statistic`, for each of some pairs of tables.

    Removing the covariates shrinks each unit's rows by √(1 - leverage), which would make the null
    too narrow. So the signs of a draw are inflated by as much.

    Attributes
    ----------
    forms : the quadratic form sᵀ P s of each pair of tables.
    inflations : for each pair, the factors (units,) for the signs.
    """

    forms: tuple[BlockwiseForm | StoredForm | FactoredForm, ...]
    inflations: tuple[Array, ...]

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp = namespace(items)
        signs = signs_of(items, self.inflations[0])
        # Equal signs stand for the data, and give `reference.robust_statistic`, with no inflation.
        is_observed = xp.all(signs == signs[:, :1], axis=1)[:, None]
        columns = [
            form(xp.where(is_observed, signs, signs * inflation))
            for form, inflation in zip(self.forms, self.inflations, strict=True)
        ]
        return xp.stack(columns, axis=1)

    @property
    def smallest_batch(self) -> int:
        if any(isinstance(form, BlockwiseForm) for form in self.forms):
            return 4096  # forming the blocks costs as much as hundreds of draws
        return 256

    def numbers_per_item(self) -> int:
        return max(form.numbers_per_item() for form in self.forms)


def _width(table: Any) -> int:
    """Count a table's columns. Distances between n sites stand for a table of up to n."""
    if isinstance(table, Table):
        return table.shape[1]
    gram = table.gram if isinstance(table, ResidualGram) else table
    return int(gram.squares.shape[0])


def robust_statistics(
    relations: list[tuple[Any, Table, Array]], units: np.ndarray, *, is_skewed: bool = False
) -> RobustStatistics:
    """Prepare the robust test of some pairs of tables.

    Parameters
    ----------
    relations
        For each row of the test: two tables (n, columns) and their orthonormal covariates (n, q),
        all with rows multiplied by √weight. The first table may be a `Gram` of distances.
    units
        (n,), the number of each site's unit.
    is_skewed
        Whether a few abundant species may dominate the first table. The second must then be an
        orthonormal basis of predictors.
    """
    can_store = len(relations) * len(units) ** 2 <= _MOST_HELD
    shared = None if can_store else SharedProducts()
    forms, inflations = [], []
    for first, second, covariates in relations:
        forms.append(_quadratic_form(first, second, covariates, units, shared))
        leverages = np.bincount(units, to_numpy(sum_squares(covariates, 1)))
        if is_skewed:
            # Flipping assumes symmetry, and in a small group skewness does not average out. So
            # signs are inflated further where the predictors have more than average leverage.
            of_predictors = np.bincount(units, to_numpy(second.row_squares()))
            leverages = leverages + 2 * np.maximum(of_predictors - of_predictors.mean(), 0)
        # The inflation is limited to a factor of 2, or one unit could make the whole null.
        shrinkage = placement_of(covariates).floats(np.maximum(1 - leverages, 0.25))
        inflations.append(power(shrinkage, -0.5))
    return RobustStatistics(tuple(forms), tuple(inflations))


def _quadratic_form(
    first: Any, second: Table, covariates: Array, units: np.ndarray, shared: SharedProducts | None
) -> BlockwiseForm | StoredForm | FactoredForm:
    """Choose and prepare the fastest form of sᵀ P s that memory allows, for one pair of tables.

    `shared` is None if the whole of P can be stored.
    """
    n = len(units)
    n_units = int(units.max()) + 1
    narrow_table, wide_table = sorted((first, second), key=_width)
    # Both costs are multiplications for one site in one draw, with an allowance for the blocks.
    cost_factored = (_width(narrow_table) + 2 * covariates.shape[1]) * _width(wide_table)
    cost_blockwise = 2 * n if isinstance(first, Gram) else 4 * n
    is_factored = shared is not None and n_units == n and cost_factored < cost_blockwise

    narrow, wide = (
        Similarities.of(table, covariates, units, None if is_factored else shared)
        for table in (narrow_table, wide_table)
    )
    if is_factored:
        columns = narrow_table.without(covariates).dense().mT
        return FactoredForm(wide, narrow, columns, narrow.diagonal() * wide.diagonal())
    blockwise = BlockwiseForm(narrow, wide, placement_of(covariates).indices(units))
    return StoredForm.of(blockwise, n_units) if shared is None else blockwise
