"""The adapter for JAX, on any of its devices and under any of its transformations."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO, JAXSparse
from jax.scipy.linalg import eigh_tridiagonal

from ordination_xp_backends import derivatives, jax_lapack
from ordination_xp_backends.base import Array, Backend, BackendError, History, Judge, State, Step
from ordination_xp_backends.host import usable_cores
from ordination_xp_backends.jax_jit import compile_function
from ordination_xp_backends.records import register_records

# XLA uses a host buffer without copying it if its address is a multiple of this.
_ALIGNMENT = 64
#: XLA's sparse product holds a number for each row and stored cell; this is the most at a time.
_MOST_PRODUCTS = 1 << 24


class JaxBackend(Backend):
    """Compiles each step once for each shape, and leaves the caller's settings as they are."""

    static_shapes = True
    # On a GPU, JAX batches cuSOLVER's Jacobi kernel up to this size.
    largest_batched_eigh = 32

    def __init__(self) -> None:
        super().__init__(jnp, "jax")
        register_records()
        self._svd = self._with_derivatives(jax_lapack.svd, derivatives.svd)
        self._eigh = self._with_derivatives(jax_lapack.eigh, derivatives.eigh)

    def _with_derivatives(self, plain: Callable[[Array], Any], rule: Callable[..., Any]) -> Any:
        """Differentiate a decomposition by `rule`, which costs nothing unless that is asked for."""
        function = jax.custom_jvp(plain)

        @function.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return jax.jvp(lambda matrix: rule(self, matrix, plain), primals, tangents)

        return function

    def devices(self) -> list[Any]:
        return list(jax.local_devices())

    def find_device(self, wanted: Any) -> Any:
        if wanted is None or isinstance(wanted, jax.Device):
            return wanted
        # A platform, a number or both, as in "gpu", 1 or "gpu:1". JAX refuses anything else.
        platform, number = str(wanted), ""
        if match := re.fullmatch(r"([a-z]*):?(\d*)", str(wanted)):
            platform, number = match.groups()
        try:
            devices = jax.local_devices(backend=platform or None)
        except RuntimeError:
            raise BackendError(
                f"JAX has no device {wanted!r}, only {', '.join(map(str, self.devices()))}. "
                'For a GPU install JAX with CUDA: pip install "jax[cuda12]".'
            ) from None
        return self._numbered(devices, int(number or 0))

    def device_of(self, array: Array) -> Any:
        array = array.data if self.is_sparse(array) else array
        # None leaves the choice of device to JAX, as for an array that was never put on one.
        if isinstance(array, jax.core.Tracer) or not array.committed:
            return None
        devices = array.devices()
        return next(iter(devices)) if len(devices) == 1 else None

    def describe(self, device: Any) -> str:
        return f"{device.id}: {device.device_kind}"

    def is_gpu(self, device: Any) -> bool:
        return bool((device or self.devices()[0]).platform != "cpu")

    def has_float64(self, device: Any) -> bool:
        return bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)

    def index_dtype(self, device: Any) -> Any:
        return jnp.int32

    @contextlib.contextmanager
    def scope(self, device: Any, dtype: str) -> Iterator[None]:
        # Settings are local to a thread, and a worker's may differ from those of the fit's maker.
        needs_x64 = dtype == "float64" and not self.has_float64(device)
        with (
            jax.enable_x64(True) if needs_x64 else contextlib.nullcontext(),
            jax.default_matmul_precision("highest"),
        ):
            yield

    def asarray(self, values: np.ndarray, device: Any) -> Array:
        return jax.device_put(values, device)

    def private_copy(self, values: np.ndarray, dtype: str, device: Any) -> Array:
        # On the CPU, XLA adopts an aligned buffer as it is, and copies any other a second time.
        size = values.size * np.dtype(dtype).itemsize
        buffer = np.empty(size + _ALIGNMENT, np.uint8)
        start = -buffer.ctypes.data % _ALIGNMENT
        copy = buffer[start : start + size].view(dtype).reshape(values.shape)
        copy[...] = values
        return self.asarray(copy, device)

    def move(self, array: Array, device: Any) -> Array:
        return array if device is None else jax.device_put(array, device)

    def to_numpy(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def is_sparse(self, table: Any) -> bool:
        return isinstance(table, JAXSparse)

    def from_scipy(self, table: Any, device: Any) -> Any:
        return self.move(BCOO.from_scipy_sparse(table), device)

    def to_scipy(self, table: Any) -> Any:
        import scipy.sparse

        table = table if isinstance(table, BCOO) else table.to_bcoo()
        rows, columns = np.asarray(table.indices).T
        stored = (rows < table.shape[0]) & (columns < table.shape[1])  # the rest is padding
        entries = np.asarray(table.data)[stored], (rows[stored], columns[stored])
        return scipy.sparse.csr_array(entries, shape=table.shape)

    def to_dense(self, table: Any) -> Array:
        return table.todense()

    def product(self, rows: Array, table: Any) -> Array:
        if not self.is_sparse(table) or len(rows) * table.nse <= _MOST_PRODUCTS:
            return rows @ table
        # Multiply a block of rows at a time, padded with zeros so that all blocks have one shape.
        rows_per_block = max(1, _MOST_PRODUCTS // table.nse)
        n_blocks = math.ceil(len(rows) / rows_per_block)
        padded = jnp.pad(rows, [(0, -len(rows) % n_blocks), (0, 0)])
        blocks = padded.reshape(n_blocks, -1, rows.shape[1])
        products = jax.lax.map(lambda block: block @ table, blocks)
        return products.reshape(-1, table.shape[1])[: len(rows)]

    def squared_product(self, rows: Array, table: Any) -> Array:
        if not self.is_sparse(table):
            return rows @ (table * table)
        # A cell that is stored twice must be added up before it is squared.
        table = table if table.unique_indices else table.sum_duplicates(nse=table.nse)
        return self.product(rows, BCOO((table.data**2, table.indices), shape=table.shape))

    def is_traced(self, array: Array) -> bool:
        array = array.data if self.is_sparse(array) else array
        # Under jit even a new constant is a tracer, and so is whatever comes of a concrete array.
        return any(isinstance(x, jax.core.Tracer) for x in (array, jax.device_put(0)))

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return compile_function(function)

    def variable(self, count: int) -> Any:
        return np.int32(count)

    def loop(self, count: Any, step: Callable[[State], State], state: State) -> State:
        return jax.lax.fori_loop(0, count, lambda _, state: step(state), state)

    def scan(
        self, count: int, step: Callable[[State], tuple[State, Any]], state: State
    ) -> tuple[Array, ...]:
        def padded(old: Array, new: Array) -> Array:
            return jnp.pad(new, [(0, a - b) for a, b in zip(old.shape, new.shape, strict=True)])

        def body(state: State, _: None) -> tuple[State, Any]:
            following, output = step(state)
            return jax.tree.map(padded, state, following), output

        return tuple(jax.lax.scan(body, state, length=count)[1])

    def recur(
        self,
        count: int,
        step: Step,
        state: History,
        first: History,
        judge: Judge | None = None,
        narrow: Callable[[Array], Step] | None = None,
    ) -> tuple[History, Array]:
        def body(carry: tuple[Array, History, History]) -> tuple[Array, History, History]:
            done, state, history = carry
            state, entry = step(state, history)
            history = jax.tree.map(lambda old, new: old.at[:, done + 1].set(new), history, entry)
            return done + 1, state, history

        # Shapes are static, so the history has room for all entries from the start.
        empty = tuple(
            jnp.zeros((len(array), count + 1, *array.shape[1:]), array.dtype).at[:, 0].set(array)
            for array in first
        )
        start = jnp.array(0), state, empty
        if judge is None:
            return self.loop(count, body, start)[2], None

        def is_done(history: History) -> Array:
            # Judging the whole batch is costly, so wait until its first few have converged.
            probed = judge(tuple(array[:8] for array in history))[1].all()
            return jax.lax.cond(probed, lambda: judge(history)[1].all(), lambda: False)

        def goes_on(carry: tuple[Array, History, History]) -> Array:
            done, _, history = carry
            is_due = (done >= self.first_check) & (done % self.steps_per_check == 0)
            return (done < count) & ~jax.lax.cond(is_due, is_done, lambda _: False, history)

        # On a GPU, each question whether to go on would wait for the device.
        history = jax.lax.platform_dependent(
            start,
            cpu=lambda start: jax.lax.while_loop(goes_on, body, start)[2],
            default=lambda start: self.loop(count, body, start)[2],
        )
        return history, judge(history)[0]

    def map(self, function: Callable[[Array], Array], batches: Array) -> Array:
        # The checkpoint makes a gradient recompute each call's work instead of storing it all.
        return jax.lax.map(jax.checkpoint(function), batches)

    def constant(self, array: Array) -> Array:
        return jax.lax.stop_gradient(array)

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        return self._svd(matrix)

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        return self._eigh(matrices)

    def eigvalsh(self, matrices: Array) -> Array:
        return self.eigh(matrices)[0]

    def inverse(self, matrix: Array) -> Array:
        return jax_lapack.inverse(matrix)

    def cholesky(self, matrix: Array) -> Array:
        return jax_lapack.cholesky(matrix)

    def orthonormal_factor(self, matrices: Array) -> Array:
        return jax_lapack.qr(matrices)[0]

    def triangular_factor(self, matrix: Array) -> Array:
        return jax_lapack.qr(matrix)[1]

    def largest_tridiagonal_eigenvalues(self, diagonals: Array, links: Array) -> Array:
        last = diagonals.shape[1] - 1
        bisect = functools.partial(
            eigh_tridiagonal, eigvals_only=True, select="i", select_range=(last, last)
        )
        # Bisection goes on until it is done, which on a GPU waits for the device at each step.
        return jax.lax.platform_dependent(
            diagonals,
            links,
            cpu=lambda *bands: jax.vmap(bisect)(*bands)[:, 0],
            default=super().largest_tridiagonal_eigenvalues,
        )

    def take_rows(self, table: Array, positions: Array) -> Array:
        if self.is_sparse(table):
            return super().take_rows(table, positions)
        return table.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def stack_orders(self, table: Array, orders: Array) -> Array:
        # XLA gathers single numbers as fast as rows, and is then spared a slow transposition.
        n, width = table.shape
        starts = n * jnp.arange(width, dtype=orders.dtype)[:, None]
        return jnp.moveaxis(self.take_rows(table.T.ravel(), starts + orders[:, None, :]), -1, 0)

    def gathered_product(self, matrix: Array, table: Array, orders: Array) -> Array:
        rows = jnp.moveaxis(self.stack_orders(table, orders), 0, -1)
        return (rows.reshape(-1, len(table)) @ matrix).reshape(len(orders), table.shape[1], -1).mT

    def invert(self, permutations: Array) -> Array:
        positions = jnp.arange(permutations.shape[1], dtype=permutations.dtype)
        # Scattering takes linear time, unlike the default's sort.
        return jax.vmap(lambda row: jnp.zeros_like(row).at[row].set(positions))(permutations)

    def running_maximum(self, rows: Array) -> Array:
        return jax.lax.cummax(rows, axis=1)

    def sets_up_on_host(self, device: Any) -> bool:
        # On the CPU the memory is the same, XLA sorts many times more slowly than NumPy, and
        # compiling a step that runs once costs far more than the step.
        return not self.is_gpu(device)

    def free_memory(self, device: Any) -> int:
        memory = (device or self.devices()[0]).memory_stats() or {}
        if "bytes_limit" not in memory:
            return super().free_memory(device)
        return int(memory["bytes_limit"] - memory["bytes_in_use"])

    def memory_budget(self, device: Any) -> int:
        if not self.is_gpu(device):
            return super().memory_budget(device)
        # The largest power of two within half of the free memory, so that a small change in free
        # memory does not change the batch size and compile anew.
        return 1 << max(self.free_memory(device).bit_length() - 2, 0)

    def is_out_of_memory(self, error: BaseException) -> bool:
        exhausted = isinstance(error, jax.errors.JaxRuntimeError) and "EXHAUSTED" in str(error)
        return exhausted or super().is_out_of_memory(error)

    def threads(self, device: Any) -> int:
        return 1 if self.is_gpu(device) else usable_cores()
