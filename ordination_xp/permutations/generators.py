"""Permutation number b as a pure function of (seed, b), computed on the device in 32 bits.

What is drawn is the *order* in which the response's rows meet the predictors' rows. That is the
inverse of the permutation that users give or get, which moves the predictors.

Random numbers come from hashing b with a *salt* that belongs to each row. No state is carried from
one draw to the next, so the draws are the same for any backend, batch size and number of workers.

Seeds and checkpoints that users have stored depend on every constant here.
"""

from ordination_xp.core.arrays import positions
from ordination_xp_backends import Array, Record, backend_of, compiled, namespace, static

#: Up to this length a position fits beside 20 random bits, so a sort can replace a slower argsort.
_LONGEST_PACKED = 1 << 12


def _words(values: Array) -> Array:
    """Return the low 32 bits of some integers, so that arithmetic wraps alike on all backends."""
    return backend_of(values).words(values)


def mix(values: Array) -> Array:
    """Scramble 32-bit integers, one to one; the constants are from Wellons' hash prospector."""
    values = _words(values)
    values = _words((values ^ (values >> 16)) * 0x21F0AAAD)
    values = _words((values ^ (values >> 15)) * 0x735A2D97)
    return values ^ (values >> 15)


def _numbered(key: Array, start: Array, size: int) -> tuple[Array, tuple[Array, Array]]:
    """Return the numbers (size, 1) of the draws from `start` on, and two keys for each.

    The keys are an offset and a multiplier. The latter is odd, so multiplying by it is one to one.
    """
    xp = namespace(key)
    numbers = xp.arange(size, dtype=xp.int32, device=backend_of(key).device_of(key))
    numbers = _words(numbers + start)[:, None]
    offset = mix(numbers ^ key[:1])
    return numbers, (offset, mix(offset + key[1:]) | 1)


class Level(Record):
    """Units that lie in consecutive groups, and how they move within each group.

    The units are rows within plots, or plots within blocks. An arrangement is coded as a number of
    several digits: one for each shifted group, and one for each unit of a freely permuted group.
    The digits are random, or, to list all arrangements, those of 0, 1, 2, and so on.

    All arrays have one entry for each unit.

    Attributes
    ----------
    kind, mirror : as `within` or `between`, and `mirror`, of a `Design`.
    n_groups, longest : the number of groups, and the size of the largest.
    start, position : the first unit of a unit's group, and its own position in that group.
    rows, columns : the shape of its group; a series has one column.
    radix : how many values the unit's digit can take.
    salt : what makes a random digit the unit's own. Units that move together share it.
    stride : when all arrangements are listed, the place value of the digit; otherwise None.
    """

    kind: str = static()
    mirror: bool = static()
    n_groups: int = static()
    longest: int = static()
    start: Array
    position: Array
    rows: Array
    columns: Array
    radix: Array
    salt: Array
    stride: Array | None

    def sources(self, numbers: Array, keys: tuple[Array, Array]) -> Array:
        """Return the unit that comes to each position (batch, units), for numbers (batch, 1)."""
        if self.stride is not None:
            unreduced = numbers // self.stride
        elif self.kind == "free":
            return self._shuffled(keys)
        else:
            unreduced = mix((self.salt ^ keys[0]) * keys[1])
        digits = namespace(self.salt).astype(unreduced % self.radix, self.start.dtype)
        if self.kind == "free":
            return self.start + self._decoded(digits)
        return self.start + self._shifted(digits)

    def _shuffled(self, keys: tuple[Array, Array]) -> Array:
        """Shuffle the units within each group, by sorting them on random ranks."""
        xp = namespace(self.salt)
        count = self.salt.shape[0]
        # These steps are one to one in the salt, so no two ranks in a group are equal.
        ranks = _words((self.salt ^ keys[0]) * keys[1])
        ranks = _words((ranks ^ (ranks >> 16)) * 0x21F0AAAD)
        if count > _LONGEST_PACKED:
            order = xp.argsort(ranks, axis=1, stable=False)
        else:
            # Overwrite the low bits of each rank with its unit, sort, and read those bits back.
            low = (1 << (count - 1).bit_length()) - 1
            units = _words(self.start + self.position)
            order = xp.sort((ranks | low) ^ (units ^ low), axis=1, stable=False) & low
        order = xp.astype(order, self.start.dtype, copy=False)
        if self.n_groups == 1:
            return order
        # A stable sort by group returns the units to their groups, in their shuffled order.
        groups = backend_of(order).take_rows(self.start, order)
        return xp.take_along_axis(order, xp.argsort(groups, axis=1, stable=True), axis=1)

    def _decoded(self, digits: Array) -> Array:
        """Turn each group's Lehmer code (batch, units) into its permutation.

        A digit of that code says which of the units that are still left comes to its position.
        """
        xp = namespace(digits)
        # From the end backwards, each later choice steps over the unit that this position took.
        for current in reversed(range(self.longest - 1)):
            is_later = self.position > current
            taken = xp.take(digits, self.start + xp.where(is_later, current, self.position), axis=1)
            digits = digits + xp.astype(is_later & (digits >= taken), digits.dtype)
        return digits

    def _shifted(self, digits: Array) -> Array:
        """Shift each group as a torus, and perhaps mirror it, as its one digit says."""
        xp = namespace(digits)
        row, column = self.position // self.columns, self.position % self.columns
        moved = []
        # The digit is read in parts: the shift and mirroring of the rows, then of the columns.
        for coordinate, size in ((row, self.rows), (column, self.columns)):
            shift = digits % size
            digits = digits // size
            if self.mirror:
                # Mirroring two units, or one, gives nothing that a shift does not.
                orientations = 1 + xp.astype(size > 2, size.dtype)
                # Where the remainder is 1, this turns the coordinate into its negative.
                shift = shift - 2 * coordinate * (digits % orientations)
                digits = digits // orientations
            moved.append((coordinate + shift) % size)
        new_row, new_column = moved
        return new_row * self.columns + new_column


class PermutationGenerator(Record):
    """A permutation design with its seed.

    Attributes
    ----------
    key : (2,), from the seed.
    within, between : how rows move within their plots, and plots within their blocks.
    plot, plot_start, place : each row's plot, each plot's first row, and each row's position in
        its plot, all with the rows sorted by block and plot.
    sorting, unsorting : from sorted rows to the table's and back; None if they are the same.
    first : the number of the first permutation. 1 when all are listed, since 0 is the identity.
    """

    key: Array
    within: Level | None
    between: Level | None
    plot: Array
    plot_start: Array
    place: Array
    sorting: Array | None
    unsorting: Array | None
    first: int = static()

    def draw(self, start: int, size: int) -> Array:
        """Return the orders (size, rows) numbered from `start`."""
        return self._draw(backend_of(self.key).variable(start), size)

    @compiled
    def _draw(self, start: Array, size: int) -> Array:
        xp = namespace(self.key)
        backend = backend_of(self.key)
        numbers, keys = _numbered(self.key, start + self.first, size)
        order = None if self.within is None else self.within.sources(numbers, keys)
        if self.between is not None:
            # A row comes from the plot that its own plot drew, at the position drawn within plots.
            own_start = backend.take_rows(self.plot_start, self.plot)
            offsets = self.place if order is None else order - own_start
            plots = xp.take(self.between.sources(numbers, keys), self.plot, axis=1)
            order = backend.take_rows(self.plot_start, plots) + offsets
        if self.sorting is None:
            return order
        return xp.take(backend.take_rows(self.sorting, order), self.unsorting, axis=1)


class SignFlipGenerator(Record):
    """A random sign for each unit, and with a `shuffler` an order of the units as well.

    A unit's entry in a draw holds both: it is the unit's entry in the order, plus the number of
    units if its sign is minus. `signs_of` reads the signs, and the remainder gives the order.

    Attributes
    ----------
    key : (2,), from the seed.
    salt : (units,), what makes a random sign the unit's own.
    shuffler : the generator of the orders. With None, the units stay where they are.
    is_listed : whether all patterns of signs are listed, as the bits of the numbers from 1. `salt`
        then says which bit is each unit's.
    """

    key: Array
    salt: Array
    shuffler: PermutationGenerator | None
    is_listed: bool = static(default=False)

    def draw(self, start: int, size: int) -> Array:
        """Return the signed orders (size, units) numbered from `start`."""
        return self._draw(backend_of(self.key).variable(start), size)

    @compiled
    def _draw(self, start: Array, size: int) -> Array:
        count = self.salt.shape[0]
        numbers, keys = _numbered(self.key, start, size)
        if self.shuffler is None:
            order = positions(count, self.key)
        else:
            order = self.shuffler._draw(start, size)
        if self.is_listed:
            flips = ((numbers + 1) >> self.salt) & 1  # 0 flips nothing, and is the data
        else:
            flips = mix((self.salt ^ keys[0]) * keys[1]) >> 31  # the hash's highest bit
        return order + count * namespace(order).astype(flips, order.dtype)


def signs_of(items: Array, template: Array) -> Array:
    """Return the ±1 in a `SignFlipGenerator`'s draws (batch, units), in the template's dtype."""
    return 1 - 2 * namespace(items).astype(items >= items.shape[1], template.dtype)
