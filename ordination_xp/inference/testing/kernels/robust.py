"""The robust scheme, which asks whether sites that are alike in one table are so in the other.

The statistic sums, over pairs of different sites, the product of their two similarities. A site's
noise sits in its similarity to itself, which is left out (U-centring: Székely & Rizzo 2014).
Nothing moves: the null comes from flipping the signs of the sites, or of whole plots or subjects.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ordination_xp.core.arrays import epsilon, positions, power, sum_squares
from ordination_xp.core.decomposition import gram_of
from ordination_xp.core.gram import Gram, ResidualGram
from ordination_xp.core.table import Table
from ordination_xp.engine.jobs import Kernel
from ordination_xp.permutations.generators import signs_of
from ordination_xp_backends import Array, Record, backend_of, namespace, placement_of, to_numpy

#: The most products of pairs that a test holds. Beyond that it forms them anew, block by block.
_MOST_HELD = 1 << 25
_CELLS_A_BLOCK = 1 << 21


class Similarities(Record):
    """A Aᵀ - Z Cᵀ - C Zᵀ, for a table A that is free of the orthonormal covariates Z.

    The offsets C keep it free of them when the pairs within each unit are left out.
    """

    table: Table | ResidualGram
    covariates: Array
    offsets: Array

    @staticmethod
    def of(table: Table | Gram, covariates: Array, units: np.ndarray) -> "Similarities":
        """Centre the similarities of a table's rows over the pairs from different units."""
        placement, free = placement_of(covariates), table.without(covariates)
        if units.max() + 1 == len(units):
            own = free.row_squares()[:, None] * covariates
        else:
            plain, numbers = (
                Similarities(free, covariates, 0 * covariates),
                placement.indices(units),
            )
            parts = [
                (plain.rows(chosen) * _same_unit(chosen, numbers, covariates)) @ covariates
                for chosen in _blocks(len(units), covariates)
            ]
            own = placement.backend.xp.concat(parts)[: len(units), :]
        offsets = _solve_offsets(to_numpy(covariates).astype(float), to_numpy(own), units)
        return Similarities(free, covariates, placement.floats(offsets))

    def rows(self, chosen: Array) -> Array:
        """Return the rows at some positions; one past the last gives zeros."""
        xp, known, offsets = namespace(chosen), self.covariates, self.offsets
        picks = xp.astype(chosen[:, None] == positions(known.shape[0], known), known.dtype)
        products = self.table.gram_times(picks.mT).mT
        return products - (picks @ known) @ offsets.mT - (picks @ offsets) @ known.mT

    def whole(self) -> Array:
        """Return all rows."""
        half = self.covariates @ self.offsets.mT
        gram = gram_of(self.table) if isinstance(self.table, Table) else self.table.whole()
        return gram - half - half.mT

    def diagonal(self) -> Array:
        """Return each row's similarity to itself."""
        offsets = namespace(self.offsets).vecdot(self.covariates, self.offsets)
        return self.table.row_squares() - 2 * offsets

    def between(self, left: Array, right: Array) -> Array:
        """Return the trace of left · similarities · rightᵀ, for rows (batch, k, n)."""
        xp = namespace(left)
        if isinstance(self.table, Table):
            first = self.table.premultiply(left)
            total = xp.vecdot(first, first if right is left else self.table.premultiply(right))
        else:
            images = self.table.gram_times(xp.reshape(left, (-1, left.shape[-1])).mT)
            total = xp.vecdot(xp.reshape(images.mT, left.shape), right)
        for one, other in ((left, right), (right, left)):
            total = total - xp.vecdot(one @ self.covariates, other @ self.offsets)
        return xp.sum(total, axis=1)


def _solve_offsets(basis: np.ndarray, own: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Solve the normal equations for C; `own` is the part of A Aᵀ within units, times Z."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator, cg

    n, members = len(units), csr_array((np.ones(len(units)), (units, np.arange(len(units)))))

    def within_units(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if members.shape[0] == n:
            return np.vecdot(left, right)[:, None] * basis
        sums = (members @ (right * column[:, None]) for column in basis.T)
        return np.column_stack([np.vecdot(left, part[units]) for part in sums])

    def apply(flat: np.ndarray) -> np.ndarray:
        offsets = flat.reshape(basis.shape)
        everything = offsets + basis @ (offsets.T @ basis)
        return (everything - within_units(basis, offsets) - within_units(offsets, basis)).ravel()

    operator = LinearOperator((basis.size, basis.size), apply, dtype=float)
    tolerance = max(1e-11, 100 * epsilon(own))
    return cg(operator, -own.ravel(), rtol=tolerance, maxiter=500)[0].reshape(basis.shape)


def _blocks(n: int, template: Array) -> Iterator[Array]:
    return iter(namespace(template).unstack(_block_positions(n, template)))


def _block_positions(n: int, template: Array) -> Array:
    count = -(-n // max(64, _CELLS_A_BLOCK // n))
    return namespace(template).reshape(positions(count * -(-n // count), template), (count, -1))


def _same_unit(chosen: Array, units: Array, template: Array) -> Array:
    own = backend_of(units).take_rows(units, chosen % units.shape[0])
    return namespace(units).astype(own[:, None] == units, template.dtype)


class Pairs(Record):
    """Sums sᵢ sⱼ × both similarities over the pairs, forming a block of rows at a time."""

    first: Similarities
    second: Similarities
    units: Array

    def block(self, chosen: Array) -> Array:
        """Return the products of some rows with all rows of other units."""
        apart = 1 - _same_unit(chosen, self.units, self.first.offsets)
        return self.first.rows(chosen) * self.second.rows(chosen) * apart

    def __call__(self, signs: Array) -> Array:
        """Return the sum for each row of signs (batch, units)."""
        xp, n = namespace(signs), self.units.shape[0]
        signs = xp.take(signs, self.units, axis=1)

        def part(chosen: Array) -> Array:
            return xp.vecdot(xp.take(signs, chosen % n, axis=1), signs @ self.block(chosen).mT)

        return xp.sum(backend_of(signs).map(part, _block_positions(n, signs)), axis=0)

    def numbers_per_item(self) -> int:
        """Return how many numbers one row of signs needs."""
        return int(3 * self.units.shape[0])


class Held(Record):
    """The same sum, from products (units × units) that were formed once."""

    products: Array

    @staticmethod
    def of(pairs: Pairs, count: int) -> "Held":
        """Form the products, and add up those of each pair of units."""
        xp, n, template = namespace(pairs.units), pairs.units.shape[0], pairs.first.offsets
        apart = 1 - _same_unit(positions(n, template), pairs.units, template)
        products = pairs.first.whole() * pairs.second.whole() * apart
        if count == n:
            return Held(products)
        members = xp.astype(pairs.units[:, None] == positions(count, template), template.dtype)
        return Held(members.mT @ products @ members)

    def __call__(self, signs: Array) -> Array:
        """Return the sum for each row of signs (batch, units)."""
        return namespace(signs).vecdot(signs @ self.products, signs)

    def numbers_per_item(self) -> int:
        """Return how many numbers one row of signs needs."""
        return int(3 * self.products.shape[0])


class Factored(Record):
    """The same sum for single sites, through the few `columns` (k, n) of the narrower table."""

    wide: Similarities
    narrow: Similarities
    columns: Array
    diagonal: Array

    def __call__(self, signs: Array) -> Array:
        """Return the sum for each row of signs (batch, sites)."""
        parts = self.columns, self.narrow.covariates.mT, self.narrow.offsets.mT
        columns, known, offsets = (signs[:, None, :] * part for part in parts)
        everything = self.wide.between(columns, columns) - 2 * self.wide.between(known, offsets)
        return everything - signs**2 @ self.diagonal

    def numbers_per_item(self) -> int:
        """Return how many numbers one row of signs needs."""
        width = self.columns.shape[0] + 2 * self.narrow.offsets.shape[1]
        return int(3 * width * (self.columns.shape[1] + _width(self.wide.table)))


class RobustStatistics(Kernel):
    """One statistic for each pair of tables.

    Centring takes its leverage out of each unit, but not out of the statistic's variance. So the
    signs of a draw are inflated by 1 / √(1 - leverage).
    """

    sums: tuple[Pairs | Held | Factored, ...]
    inflations: tuple[Array, ...]

    def __call__(self, items: Array, iterations: Array) -> Array:
        xp, signs = namespace(items), signs_of(items, self.inflations[0])
        is_observed = xp.all(signs == signs[:, :1], axis=1)[:, None]
        pairs = zip(self.sums, self.inflations, strict=True)
        columns = [total(xp.where(is_observed, signs, signs * by)) for total, by in pairs]
        return xp.stack(columns, axis=1)

    @property
    def smallest_batch(self) -> int:
        # Forming the blocks costs as much as hundreds of draws.
        return 4096 if any(isinstance(total, Pairs) for total in self.sums) else 256

    def numbers_per_item(self) -> int:
        return max(total.numbers_per_item() for total in self.sums)


def _width(table: Any) -> int:
    """Count a table's columns. Distances between n sites stand for a table of up to n."""
    if isinstance(table, Table):
        return table.shape[1]
    return int((table.gram if isinstance(table, ResidualGram) else table).squares.shape[0])


def robust_statistics(
    relations: list[tuple[Any, Table, Array]], units: np.ndarray, *, is_skewed: bool = False
) -> RobustStatistics:
    """Prepare a test of pairs of tables, each given its covariates; all rows are times √weight.

    The first of a pair may be a `Gram`, which stands for a table by its distances. With
    `is_skewed`, the second is an orthonormal basis of predictors, and a few abundant species may
    dominate the first. Flipping assumes symmetry, and in a small group their skewness does not
    average out. So signs are inflated further where the predictors have more than average leverage.
    """
    n, count = len(units), int(units.max()) + 1
    sums: list[Pairs | Held | Factored] = []
    inflations = []
    for first, second, covariates in relations:
        placement, tables = placement_of(covariates), sorted((first, second), key=_width)
        narrow, wide = (Similarities.of(table, covariates, units) for table in tables)
        pairs = Pairs(narrow, wide, placement.indices(units))
        factored_cost = (tables[0].shape[1] + 2 * covariates.shape[1]) * _width(tables[1])
        if len(relations) * n**2 <= _MOST_HELD:
            sums.append(Held.of(pairs, count))
        # Forming the rows of a `Gram` anew would cost n³ for each batch.
        elif count == n and (factored_cost < 4 * n or isinstance(first, Gram)):
            diagonal = narrow.diagonal() * wide.diagonal()
            sums.append(Factored(wide, narrow, tables[0].without(covariates).dense().mT, diagonal))
        else:
            sums.append(pairs)
        leverages = np.bincount(units, to_numpy(sum_squares(covariates, 1)))
        if is_skewed:
            own = np.bincount(units, to_numpy(second.row_squares()))
            leverages = leverages + 2 * np.maximum(own - own.mean(), 0)
        inflations.append(power(placement.floats(np.maximum(1 - leverages, 0.25)), -0.5))
    return RobustStatistics(tuple(sums), tuple(inflations))
