"""Permutation number b as a pure function of (seed, b), computed on the device in 32 bits.

What is drawn is the *order* in which the response's rows meet the predictors' rows. That is the
inverse of the permutation that users give or get, which moves the predictors.

Seeds and checkpoints that users have stored depend on every constant here.
"""

from ordination_xp.core.arrays import positions
from ordination_xp_backends import Array, Record, backend_of, compiled, namespace, static

# Up to this length a position fits beside 20 random bits, and a plain sort will do.
_LONGEST_PACKED = 1 << 12


def _words(values: Array) -> Array:
    return backend_of(values).words(values)


def mix(values: Array) -> Array:
    """Scramble 32-bit integers, one to one; the constants are from Wellons' hash prospector."""
    values = _words(values)
    values = _words((values ^ (values >> 16)) * 0x21F0AAAD)
    values = _words((values ^ (values >> 15)) * 0x735A2D97)
    return values ^ (values >> 15)


def _numbered(key: Array, start: Array, size: int) -> tuple[Array, tuple[Array, Array]]:
    """Return the numbers (size, 1) from `start` on, and two keys for each."""
    xp = namespace(key)
    numbers = xp.arange(size, dtype=xp.int32, device=backend_of(key).device_of(key))
    numbers = _words(numbers + start)[:, None]
    offset = mix(numbers ^ key[:1])
    return numbers, (offset, mix(offset + key[1:]) | 1)


class Level(Record):
    """Units that lie in consecutive groups, and how they move within each group.

    All arrays have one entry for each unit.

    Attributes
    ----------
    start, position : the first unit of a unit's group, and its own place in that group.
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
        """Return, for each number (batch, 1), the unit that comes to each place."""
        xp, index = namespace(self.salt), self.start.dtype
        if self.kind == "free" and self.stride is None:
            return self._shuffled(keys)
        raw = (
            mix((self.salt ^ keys[0]) * keys[1]) if self.stride is None else numbers // self.stride
        )
        digits = xp.astype(raw % self.radix, index)
        return self.start + (
            self._decoded(digits) if self.kind == "free" else self._shifted(digits)
        )

    def _shuffled(self, keys: tuple[Array, Array]) -> Array:
        xp, count = namespace(self.salt), self.salt.shape[0]
        # One to one in the salt, so that no two keys in a group are equal.
        ranks = _words((self.salt ^ keys[0]) * keys[1])
        ranks = _words((ranks ^ (ranks >> 16)) * 0x21F0AAAD)
        if count > _LONGEST_PACKED:
            order = xp.argsort(ranks, axis=1, stable=False)
        else:
            low = (1 << (count - 1).bit_length()) - 1
            units = _words(self.start + self.position)
            order = xp.sort((ranks | low) ^ (units ^ low), axis=1, stable=False) & low
        order = xp.astype(order, self.start.dtype, copy=False)
        if self.n_groups == 1:
            return order
        groups = backend_of(order).take_rows(self.start, order)
        return xp.take_along_axis(order, xp.argsort(groups, axis=1, stable=True), axis=1)

    def _decoded(self, digits: Array) -> Array:
        """Turn each group's Lehmer code into its permutation."""
        xp = namespace(digits)
        for place in reversed(range(self.longest - 1)):
            is_later = self.position > place
            taken = xp.take(digits, self.start + xp.where(is_later, place, self.position), axis=1)
            digits = digits + xp.astype(is_later & (digits >= taken), digits.dtype)
        return digits

    def _shifted(self, digits: Array) -> Array:
        """Shift each group as a torus, and perhaps mirror it, as its one digit says."""
        xp, moved = namespace(digits), []
        places = self.position // self.columns, self.position % self.columns
        for place, size in zip(places, (self.rows, self.columns), strict=True):
            shift, digits = digits % size, digits // size
            if self.mirror:
                # Mirroring two units, or one, gives nothing that a shift does not.
                sides = 1 + xp.astype(size > 2, size.dtype)
                shift, digits = shift - 2 * place * (digits % sides), digits // sides
            moved.append((place + shift) % size)
        return moved[0] * self.columns + moved[1]


class PermutationGenerator(Record):
    """A permutation design with its seed.

    Attributes
    ----------
    key : (2,), from the seed.
    within, between : how rows move within their plots, and plots within their blocks.
    plot, plot_start, place : each row's plot, each plot's first row, and each row's place in its
        plot, all with the rows sorted by block and plot.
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
        xp, backend = namespace(self.key), backend_of(self.key)
        numbers, keys = _numbered(self.key, start + self.first, size)
        order = None if self.within is None else self.within.sources(numbers, keys)
        if self.between is not None:
            own_start = backend.take_rows(self.plot_start, self.plot)
            places = self.place if order is None else order - own_start
            plots = xp.take(self.between.sources(numbers, keys), self.plot, axis=1)
            order = backend.take_rows(self.plot_start, plots) + places
        if self.sorting is None:
            return order
        return xp.take(backend.take_rows(self.sorting, order), self.unsorting, axis=1)


class SignFlipGenerator(Record):
    """A random sign for each unit, and with a `shuffler` an order of the units as well.

    Both travel as one number: the order, plus the count of the units where the sign is minus.
    """

    key: Array
    salt: Array
    shuffler: PermutationGenerator | None
    #: List all signs, as the bits of the numbers from 1; `salt` then says which bit.
    is_listed: bool = static(default=False)

    def draw(self, start: int, size: int) -> Array:
        """Return the signed orders (size, units) numbered from `start`."""
        return self._draw(backend_of(self.key).variable(start), size)

    @compiled
    def _draw(self, start: Array, size: int) -> Array:
        count, (numbers, keys) = self.salt.shape[0], _numbered(self.key, start, size)
        order = self.shuffler._draw(start, size) if self.shuffler else positions(count, self.key)
        flips = mix((self.salt ^ keys[0]) * keys[1]) >> 31
        flips = ((numbers + 1) >> self.salt) & 1 if self.is_listed else flips
        return order + count * namespace(order).astype(flips, order.dtype)


def signs_of(items: Array, template: Array) -> Array:
    """Return the signs in a `SignFlipGenerator`'s draws, with the dtype of another array."""
    return 1 - 2 * namespace(items).astype(items >= items.shape[1], template.dtype)
