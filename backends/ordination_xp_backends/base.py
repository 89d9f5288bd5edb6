"""The adapter interface. Its defaults serve any library that follows the Array API."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import array_api_compat
import numpy as np

from ordination_xp_backends import host
from ordination_xp_backends.messages import HintedMessage

Array: TypeAlias = Any
#: The arrays of a recurrence: its state, one entry, or all entries so far. See `Backend.recur`.
History: TypeAlias = tuple[Array, ...]
#: Takes the entries so far; returns a result, and whether each of the batch has converged.
Judge: TypeAlias = Callable[[History], tuple[Array, Array]]
#: Takes the state and the entries so far; returns the next state and the next entry.
Step: TypeAlias = Callable[[History, History], tuple[History, History]]
State = TypeVar("State")

#: While `paired_sums` works, about three arrays in double precision exist at once.
_BYTES_PER_NUMBER = 24
#: The rows of a sparse table whose cells `paired_sums` visits together.
_ROWS_OF_A_BLOCK = 32


class BackendError(HintedMessage, ValueError):
    """A backend, device or precision that was asked for cannot be used.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> try:
    ...     ox.ca([[1, 2], [3, 1]], backend="abacus")
    ... except ox.BackendError:
    ...     print("There is no such backend.")
    There is no such backend.
    """


class Backend:
    """An array library, with the operations that the standard leaves out."""

    #: Whether compiled code is specific to shapes, so that a short batch must be padded.
    static_shapes = False
    #: The size of the largest matrices whose batched eigendecomposition is a single call.
    largest_batched_eigh = 1 << 30
    #: Whether `gathered_product` holds the reordered rows of only a few orders at a time.
    gathers_in_cache = False
    #: Whether `paired_sums` visits only the cells that are filled.
    pairs_filled_cells = False
    #: The step at which `recur` first checks convergence, and the steps between later checks.
    first_check = 12
    steps_per_check = 3

    def __init__(self, xp: Any, name: str) -> None:
        self.xp = xp
        self.name = name
        host.keep_freed_memory()

    # Devices

    def devices(self) -> list[Any]:
        """List the devices that can share a job."""
        return [self.xp.__array_namespace_info__().default_device()]

    def find_device(self, wanted: Any) -> Any:
        """Turn a user's `device=` into a device; None is the default one."""
        if wanted is None:
            return self.devices()[0]
        if isinstance(wanted, int):
            return self._numbered(self.devices(), wanted)
        return wanted

    def _numbered(self, devices: list[Any], number: int) -> Any:
        """Return the device with a given number, or raise an error that says how many there are."""
        if not 0 <= number < len(devices):
            raise BackendError(
                f"There is no device {number}: {self.name} has {len(devices)}, numbered from 0."
            )
        return devices[number]

    def device_of(self, array: Array) -> Any:
        """Return the device that holds an array, or None while it is traced."""
        return array_api_compat.device(array)

    def describe(self, device: Any) -> str:
        """Name a device for a report."""
        return str(device)

    def is_gpu(self, device: Any) -> bool:
        """Say whether a device is an accelerator."""
        return False

    def has_float64(self, device: Any) -> bool:
        """Say whether a device computes in double precision."""
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=device)

    def index_dtype(self, device: Any) -> Any:
        """Return the integer type of positions."""
        return self.xp.__array_namespace_info__().default_dtypes(device=device)["indexing"]

    def scope(self, device: Any, dtype: str) -> contextlib.AbstractContextManager[Any]:
        """Make a device current, with matrix products at full precision."""
        return contextlib.nullcontext()

    # Transfers

    def asarray(self, values: np.ndarray, device: Any) -> Array:
        """Put a NumPy array on a device."""
        return self.xp.asarray(values, device=device)

    def private_copy(self, values: np.ndarray, dtype: str, device: Any) -> Array:
        """Put a NumPy array on a device, safe from later changes to the original."""
        return self.asarray(values.astype(dtype), device)

    def move(self, array: Array, device: Any) -> Array:
        """Put one of this backend's arrays on a device."""
        return array_api_compat.to_device(array, device)

    def to_numpy(self, array: Array) -> np.ndarray:
        """Bring an array to the host."""
        return np.from_dlpack(self.move(array, self.devices()[0]))

    def words(self, values: Array) -> Array:
        """Return the low 32 bits of integers, in a type that shifts and sorts as if unsigned."""
        return self.xp.astype(values, self.xp.uint32, copy=False)

    def sum_squares(self, values: Array, axis: Any) -> Array:
        """Sum the squares along the given axes, or with None along all of them."""
        if axis == -1:
            return self.xp.vecdot(values, values)  # makes no array of squares
        return self.xp.sum(values * values, axis=axis)

    def power_above(self, values: Array, exponent: float, floor: Array) -> Array:
        """Raise the values above `floor` to a power, and set the others to 0."""
        xp = self.xp
        absent = values <= floor
        # The inner `where` keeps the derivative finite at the values that the outer one discards.
        base = xp.where(absent, 1.0, values)
        is_negative = isinstance(exponent, int | float) and exponent < 0  # it may be traced itself
        if is_negative and self.is_traced(base):
            # The slope of a tiny total's reciprocal overflows in float32, although the gradient
            # that it is part of does not. cᵏ (x / c)ᵏ, with a constant c = x, never forms it.
            constant = self.constant(base)
            return xp.where(absent, 0.0, constant**exponent * (base / constant) ** exponent)
        return xp.where(absent, 0.0, base**exponent)

    # Sparse tables

    def is_sparse(self, table: Any) -> bool:
        """Say whether a table is one of this backend's sparse matrices."""
        return False

    def from_scipy(self, table: Any, device: Any) -> Any:
        """Put a SciPy CSR table on a device, still sparse."""
        raise BackendError(hint=f'{self.name} has no sparse tables; use `backend="numpy"`.')

    def to_scipy(self, table: Any) -> Any:
        """Bring a sparse table to the host, still sparse."""
        raise BackendError(f"{self.name} has no sparse tables.")

    def to_dense(self, table: Any) -> Array:
        """Convert a sparse table to a dense one on the same device."""
        return table.toarray()

    def sparse_cost(self, device: Any) -> float | None:
        """Return the cost of one stored cell in a sparse product, in dense cells.

        None means that a dense table should not be made sparse for speed on this backend.
        """
        return None

    def product(self, rows: Array, table: Any) -> Array:
        """Return `rows @ table` for dense rows and a dense or sparse table."""
        return rows @ table

    def squared_product(self, rows: Array, table: Any) -> Array:
        """Return `rows @ table**2` for dense rows and a dense or sparse table."""
        return self.product(rows, table * table)

    def paired_sums(
        self, function: Callable[[Array, Array], Array], table: Any, memory: int
    ) -> Array:
        """Return the (n, n) matrix whose element i, j is Σₖ function(table[i, k], table[j, k]).

        With the minimum as the function, this is the heart of the Bray-Curtis distance. The
        function must be symmetric, and 0 wherever either value is 0. `memory` is the number of
        bytes that intermediate arrays may take.
        """
        xp = self.xp
        n, n_columns = table.shape
        if self.is_sparse(table):
            if _BYTES_PER_NUMBER * n * n_columns > memory and not self.is_traced(table):
                return self._paired_sums_of_filled_cells(function, table, memory)
            table = self.to_dense(table)
        # A block of rows meets all n rows in a strip of columns: (height, n, width) numbers.
        width = max(1, min(n_columns, memory // (_BYTES_PER_NUMBER * n)))
        height = max(1, min(n, memory // (_BYTES_PER_NUMBER * n * width)))
        # All blocks have the same shape: the last is filled up with rows from the start.
        rows = xp.arange(math.ceil(n / height) * height, device=self.device_of(table)) % n

        def sums_of_block(chosen: Array) -> Array:
            block = xp.take(table, chosen, axis=0)[:, None, :]
            sums = 0
            for start in range(0, n_columns, width):
                strip = slice(start, min(start + width, n_columns))
                sums = sums + xp.sum(function(block[..., strip], table[:, strip]), axis=2)
            return sums

        blocks = self.map(sums_of_block, xp.reshape(rows, (-1, height)))
        return xp.reshape(blocks, (-1, n))[:n, :]

    def _paired_sums_of_filled_cells(
        self, function: Callable[[Array, Array], Array], table: Any, memory: int
    ) -> Array:
        """Do as `paired_sums` does, for a sparse table that is too large to be made dense.

        Each filled cell meets its own column. The host picks those columns, still sparse, and the
        device makes only a few of them dense at a time.
        """
        device = self.device_of(table)
        by_row = self.to_scipy(table).tocsr()
        columns = by_row.T.tocsr()
        n = by_row.shape[0]
        n_cells = math.ceil(_ROWS_OF_A_BLOCK * by_row.nnz / n)
        n_cells = max(1, min(n_cells, memory // (2 * _BYTES_PER_NUMBER * n)))
        blocks = []
        for first_row in range(0, n, _ROWS_OF_A_BLOCK):
            cells = by_row[first_row : first_row + _ROWS_OF_A_BLOCK].tocoo()
            sums = self.asarray(np.zeros((cells.shape[0], n), by_row.dtype), device)
            for start in range(0, cells.nnz, n_cells):
                # All parts have one shape. The last is filled up with zeros, which add nothing.
                padding = 0, max(0, start + n_cells - cells.nnz)
                rows, own_columns, values = (
                    np.pad(array[start : start + n_cells], padding)
                    for array in (cells.row, cells.col, cells.data)
                )
                met = self.to_dense(self.from_scipy(columns[own_columns], device))
                terms = function(self.asarray(values[:, None], device), met)
                is_in_row = np.arange(cells.shape[0])[:, None] == rows
                sums = sums + self.asarray(is_in_row.astype(by_row.dtype), device) @ terms
            blocks.append(sums)
        return self.xp.concat(blocks)

    def squared(self, matrix: Array) -> Array:
        """Return the square of each cell of a large matrix."""
        return matrix**2

    def sums_within_groups(self, matrix: Array, groups: Array, n_groups: int) -> Array:
        """Return the sums (batch, groups) of a symmetric matrix (n, n) over each group's own block.

        Each row of `groups` (batch, n) is a labelling, which gives each row of the matrix a number.
        """
        xp = self.xp
        batch, n = groups.shape
        numbers = xp.arange(n_groups, dtype=groups.dtype, device=self.device_of(groups))
        indicators = xp.astype(groups.mT[:, :, None] == numbers, matrix.dtype)
        flat = xp.reshape(indicators, (n, -1))
        return xp.reshape(xp.sum(flat * (matrix @ flat), axis=0), (batch, -1))

    def has_loop_for_groups(self, pairs: float) -> bool:
        """Say whether `sums_within_groups` would visit just the pairs, in a job of so many."""
        return False

    # Compiling and derivatives

    def is_traced(self, array: Array) -> bool:
        """Say whether values computed from an array cannot be read on the host."""
        return False

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Compile a function of arrays and floats; its other arguments are constants."""
        return function

    def variable(self, count: int) -> Any:
        """Wrap a count that may change from call to call without compiling anew."""
        return count

    def loop(self, count: Any, step: Callable[[State], State], state: State) -> State:
        """Apply a step `count` times."""
        for _ in range(int(count)):
            state = step(state)
        return state

    def scan(
        self, count: int, step: Callable[[State], tuple[State, Any]], state: State
    ) -> tuple[Array, ...]:
        """Apply a step `count` times, and stack each of the outputs that it gives on the way.

        The state's arrays may shrink. Where shapes are static they are padded again, with zeros
        at the end, so a step must not depend on their length.
        """
        outputs = []
        for _ in range(count):
            state, output = step(state)
            outputs.append(output)
        return tuple(self.xp.stack(arrays) for arrays in zip(*outputs, strict=True))

    def recur(
        self,
        count: int,
        step: Step,
        state: History,
        first: History,
        judge: Judge | None = None,
        narrow: Callable[[Array], Step] | None = None,
    ) -> tuple[History, Array]:
        """Run a batch of recurrences in which each step sees all earlier entries, as Lanczos does.

        Parameters
        ----------
        count
            The most steps to take.
        step
            Takes the state and the history, and returns the next state and the next entry.
        state
            The arrays that are passed from step to step without being recorded.
        first
            The first entry. An entry's arrays are (batch, ...).
        judge
            Takes the history, and returns a result and whether each of the batch has converged.
            Backends that can check this without waiting for a device stop as soon as all have.
        narrow
            Takes positions in the batch, and returns the step for those members alone. A backend
            may use it to drop the members that have converged from the history.

        Returns
        -------
        history
            The stacked entries, each array (batch, entries, ...). A backend may make room for
            all entries at once; those that have not been computed are then zeros.
        result
            The judge's result for the whole batch, or None without a judge.
        """
        history = tuple(array[:, None, ...] for array in first)
        for _ in range(count):
            state, entry = step(state, history)
            pairs = zip(history, entry, strict=True)
            history = tuple(self.xp.concat([old, new[:, None, ...]], axis=1) for old, new in pairs)
        if judge is None:
            return history, None
        return history, judge(history)[0]

    def map(self, function: Callable[[Array], Array], batches: Array) -> Array:
        """Apply a function along the first axis, holding one call's work at a time."""
        return self.xp.stack([function(batch) for batch in self.xp.unstack(batches)])

    def constant(self, array: Array) -> Array:
        """Return an array through which no derivative flows."""
        return array

    # Factorisations

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """Return the thin singular value decomposition U, s, Vᵀ of one matrix."""
        left, values, right = self.xp.linalg.svd(matrix, full_matrices=False)
        return left, values, right

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """Return ascending eigenvalues, and eigenvectors as columns."""
        values, vectors = self.xp.linalg.eigh(matrices)
        return values, vectors

    def eigvalsh(self, matrices: Array) -> Array:
        """Return ascending eigenvalues."""
        return self.xp.linalg.eigvalsh(matrices)

    def tridiagonal(self, diagonals: Array, links: Array) -> Array:
        """Build symmetric tridiagonal matrices (batch, size, size).

        `diagonals` is (batch, size), and `links` (batch, size - 1) are the off-diagonal elements.
        """
        xp = self.xp
        size = diagonals.shape[1]
        eye = xp.eye(size, dtype=diagonals.dtype, device=self.device_of(diagonals))
        padded = xp.concat([links, xp.zeros_like(diagonals[:, :1])], axis=1)
        lower = xp.roll(eye, 1, axis=0) * padded[:, None, :]
        return eye * diagonals[:, None, :] + lower + lower.mT

    def largest_tridiagonal_eigenvalues(self, diagonals: Array, links: Array) -> Array:
        """Return the largest eigenvalue of each of the matrices that `tridiagonal` builds."""
        return self.eigvalsh(self.tridiagonal(diagonals, links))[:, -1]

    def orthonormal_factor(self, matrices: Array) -> Array:
        """Return Q of the thin QR factorisation."""
        return self.xp.linalg.qr(matrices)[0]

    def inverse(self, matrix: Array) -> Array:
        """Return the inverse of one matrix."""
        return self.xp.linalg.inv(matrix)

    def cholesky(self, matrix: Array) -> Array:
        """Return the lower triangular L of one matrix, such that L Lᵀ is that matrix."""
        return self.xp.linalg.cholesky(matrix)

    def triangular_factor(self, matrix: Array) -> Array:
        """Return R of the thin QR factorisation."""
        return self.xp.linalg.qr(matrix)[1]

    # Gathering

    def take_rows(self, table: Array, positions: Array) -> Array:
        """Return `table[positions]` for valid positions of any shape."""
        if self.is_sparse(table):
            return self.from_scipy(
                self.to_scipy(table).tocsr()[self.to_numpy(positions)], self.device_of(table)
            )
        taken = self.xp.take(table, self.xp.reshape(positions, (-1,)), axis=0)
        return self.xp.reshape(taken, positions.shape + table.shape[1:])

    def stack_orders(self, table: Array, orders: Array) -> Array:
        """Return `table[order]` for each row of `orders` (batch, n), as (n, batch, columns)."""
        return self.take_rows(table, orders.mT)

    def gathered_product(self, matrix: Array, table: Array, orders: Array) -> Array:
        """Return `matrix.T @ table[order]` for each order, as (batch, p, columns).

        `matrix` is (n, p), `table` is (n, columns), and `orders` is (batch, n).
        """
        xp = self.xp
        batch, n = orders.shape
        product = xp.reshape(self.stack_orders(table, orders), (n, -1)).mT @ matrix
        return xp.reshape(product, (batch, table.shape[1], -1)).mT

    def reorder(self, rows: Array, orders: Array) -> Array:
        """Reorder the last axis of `rows` (batch, k, n) by the matching row of `orders`."""
        orders = self.xp.broadcast_to(orders[:, None, :], rows.shape)
        return self.xp.take_along_axis(rows, orders, axis=2)

    def invert(self, permutations: Array) -> Array:
        """Invert each row of a matrix of permutations."""
        return self.xp.argsort(permutations, axis=-1, stable=False)

    def running_maximum(self, rows: Array) -> Array:
        """Return the largest value so far along each row."""
        xp = self.xp
        # The Array API has no cumulative maximum. Each pass doubles how far back an element sees.
        reach = 1
        while reach < rows.shape[1]:
            later = xp.maximum(rows[:, reach:], rows[:, :-reach])
            rows = xp.concat([rows[:, :reach], later], axis=1)
            reach *= 2
        return rows

    def increasing_fit(self, rows: Array) -> Array:
        """Return, for each row, the nearest sequence in least squares that never falls.

        Pooling adjacent violators goes through a row step by step, so it is done on the host.
        """
        from scipy.optimize import isotonic_regression

        given = self.to_numpy(rows)
        fitted = np.stack([isotonic_regression(row).x for row in given], dtype=given.dtype)
        return self.asarray(fitted, self.device_of(rows))

    def sets_up_on_host(self, device: Any) -> bool:
        """Say whether NumPy should prepare the jobs of a device, and draw their permutations."""
        return False

    # Memory and threads

    def free_memory(self, device: Any) -> int:
        """Return the bytes that can still be allocated."""
        return host.free_memory()

    def memory_budget(self, device: Any) -> int:
        """Return the bytes that the batches of a job may take together, by default."""
        half = self.free_memory(device) // 2
        if self.is_gpu(device):
            return half
        # On a CPU, batches run fastest when they fit the cache, so more memory gains nothing.
        return min(540 << 20, half)

    def cache_bytes(self, device: Any) -> int:
        """Return the bytes at which a batch runs fastest: 4 GiB on a GPU, 12 MiB on a CPU."""
        return 4 << 30 if self.is_gpu(device) else 12 << 20

    def is_out_of_memory(self, error: BaseException) -> bool:
        """Say whether an error would go away with a smaller batch."""
        return isinstance(error, MemoryError)

    def threads(self, device: Any) -> int:
        """Return how many batches should run at once on a device."""
        return 1

    def single_threaded(self) -> contextlib.AbstractContextManager[Any]:
        """Keep the library's own threads out of the way of batches that run side by side."""
        return contextlib.nullcontext()
