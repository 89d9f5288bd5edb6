"""A stand-in for CuPy, backed by NumPy, with two devices. It says nothing about speed.

Its names and keywords are read from the real wheel, which imports without a GPU. An array converts
to nothing by itself, and meets only arrays of the current device. `COUNTS` has the "operations"
that would launch a kernel, the "uploads", and the "waits" for the device, "downloads" among them.
"""

import collections
import contextlib
import functools
import inspect
import operator
import sys
import threading
import types

import numpy as np
import scipy.sparse

COUNTS = collections.Counter()
#: The bytes that a device reports as free, and the largest array that it agrees to make.
MEMORY = types.SimpleNamespace(free=8 << 30, largest=np.inf)
VIEWS = {
    "moveaxis",
    "transpose",
    "expand_dims",
    "broadcast_to",
    "broadcast_arrays",
    "flip",
    "diagonal",
    "swapaxes",
    "squeeze",
}
ON_HOST = {
    "finfo",
    "iinfo",
    "isdtype",
    "issubdtype",
    "result_type",
    "can_cast",
    "broadcast_shapes",
    "isscalar",
}
#: The shapes of their results depend on the values.
WAITING = {
    "nonzero",
    "flatnonzero",
    "unique",
    "argwhere",
    "bincount",
    "repeat",
    "allclose",
    "array_equal",
}


class _State(threading.local):
    device, checks_linalg = 0, False


STATE = _State()


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, device=None):
        self.id, self._before = STATE.device if device is None else int(device), []

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        self._before.append(STATE.device)
        STATE.device = self.id
        return self

    def __exit__(self, *_):
        STATE.device = self._before.pop()


class ndarray:  # noqa: N801
    __module__, __array_ufunc__, __hash__ = "cupy", None, None

    def __init__(self, values, device):
        self._values, self.device = values, Device(device)

    shape, ndim, size, dtype, nbytes = (
        property(operator.attrgetter(f"_values.{name}"))
        for name in ("shape", "ndim", "size", "dtype", "nbytes")
    )
    T = property(lambda self: ndarray(self._values.T, self.device))
    mT = property(lambda self: ndarray(self._values.mT, self.device))  # noqa: N815

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __reduce__(self):
        return _array, (self.get(),)

    def get(self):
        COUNTS.update(["downloads", "waits"])
        return self._values.copy()

    def astype(self, dtype, copy=True):
        return self if not copy and dtype == self.dtype else run(lambda x: x.astype(dtype), self)

    def copy(self):
        return run(np.copy, self)

    def reshape(self, *shape):
        values = self._values.reshape(*shape)
        is_view = not values.size or np.may_share_memory(values, self._values)
        return ndarray(values, self.device) if is_view else run(lambda _: values, self)

    def _places(self, key):
        """Return a NumPy key, and whether it selects a view."""
        parts = key if isinstance(key, tuple) else (key,)
        arrays = [part for part in parts if isinstance(part, ndarray | np.ndarray | list)]
        COUNTS["waits"] += sum(getattr(part, "dtype", None) == np.bool_ for part in arrays)
        return _unwrap(parts), not arrays

    def __getitem__(self, key):
        key, is_view = self._places(key)
        if is_view:
            return ndarray(self._values[key if ... in key else (*key, ...)], self.device)
        return run(lambda x: x[key], self)

    def __setitem__(self, key, value):
        key = self._places(key)[0]
        run(lambda x, value: x.__setitem__(key, value), self, value)


def _operator(name):
    return lambda self, *others: run(getattr(np.ndarray, name), self, *others)


def _reading(name):
    return lambda self: getattr(self.get(), name)()


for _name in [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "matmul",
    "and",
    "or",
    "xor",
    "lshift",
    "rshift",
]:
    for _form in ("__{}__", "__r{}__"):
        setattr(ndarray, _form.format(_name), _operator(_form.format(_name)))
for _name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]:
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _name in ["__bool__", "__float__", "__int__", "item", "tolist"]:
    setattr(ndarray, _name, _reading(_name))


def _unwrap(value, anywhere=False):
    if isinstance(value, tuple | list):
        return type(value)(_unwrap(item, anywhere) for item in value)
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, ndarray) and value.device.id != STATE.device and not anywhere:
        raise ValueError(
            f"An array is on device {value.device.id}, and the current one is {STATE.device}."
        )
    return value._values if isinstance(value, ndarray) else value


def _wrap(value, device):
    if isinstance(value, tuple | list):
        return tuple(_wrap(item, device) for item in value)
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if value.nbytes > MEMORY.largest:
        raise OutOfMemoryError(f"Out of memory allocating {value.nbytes:,} bytes")
    return ndarray(np.asarray(value), device)


def run(function, *arguments, **keywords):
    """Launch a kernel, which like CUDA's warns of nothing."""
    COUNTS["operations"] += 1
    with np.errstate(all="ignore"):
        return _wrap(
            function(*_unwrap(arguments), **{k: _unwrap(v) for k, v in keywords.items()}),
            STATE.device,
        )


def _array(values, dtype=None, copy=True):
    if isinstance(values, ndarray):
        return values.astype(dtype or values.dtype, copy=copy)
    COUNTS["uploads"] += 1
    return _wrap(np.array(values, dtype), STATE.device)


def _function(name, real, ours, is_linalg):
    try:
        bind = inspect.signature(real).bind
    except ValueError:  # a ufunc, or a compiled function
        bind = lambda *_, dtype=None, out=None, axis=None, order=None: None  # noqa: E731

    def call(*arguments, **keywords):
        bind(*arguments, **keywords)
        first = arguments[0] if arguments else None
        if name == "reshape":
            return first.reshape(arguments[1])
        if name in VIEWS:
            return _wrap(ours(*_unwrap(arguments, anywhere=True), **keywords), first.device)
        COUNTS["waits"] += name in WAITING or (is_linalg and STATE.checks_linalg)
        if is_linalg and first.ndim > 2:
            count, size = int(np.prod(first.shape[:-2])), first.shape[-1]
            COUNTS["operations"] += count * (size > 32 or "eig" not in name)
            # cuSOLVER's workspace, whose size is a 32-bit number (CuPy's issue 7261).
            if (cells := count * (1033 + size * size)) >= 1 << 31:
                raise RuntimeError("CUSOLVER_STATUS_INVALID_VALUE")
            _wrap(np.broadcast_to(first.dtype.type(0), cells), STATE.device)
        return run(ours, *arguments, **keywords)

    return call


class ReductionKernel:
    def __init__(self, *source):
        assert source[:6] == ("T x, T y", "T z", "x * y", "a + b", "z = a", "0")

    def __call__(self, x, y, axis=None):
        if x.dtype != y.dtype:
            raise TypeError("Type is mismatched.")
        return run(lambda x, y: np.sum(x * y, axis=axis), x, y)


class csr_matrix:  # noqa: N801
    """Also stands for its transpose. Until it is known to be canonical, each product asks."""

    __module__, ndim = "cupyx.scipy.sparse", 2

    def __init__(self, table, device=None, is_canonical=False):
        COUNTS["uploads"] += device is None
        self._table, self._is_canonical = table.copy(), is_canonical
        self.data = ndarray(self._table.data, device)
        self.shape, self.dtype = table.shape, table.dtype

    T = property(lambda self: csr_matrix(self._table.T, self.data.device, self._is_canonical))

    def sum_duplicates(self):
        COUNTS["waits"] += not self._is_canonical
        self._is_canonical = True

    def get(self):
        COUNTS.update(["downloads", "waits"])
        return scipy.sparse.csr_matrix(self._table)

    def power(self, exponent):
        return csr_matrix(
            run(lambda _: self._table.power(exponent), self.data),
            self.data.device,
            self._is_canonical,
        )

    def toarray(self):
        return run(lambda _: self._table.toarray(), self.data)

    def __matmul__(self, dense):
        self.sum_duplicates()
        assert dense.size, "cuSPARSE takes no empty operand"
        return run(lambda _, dense: self._table @ dense, self.data, dense)


@contextlib.contextmanager
def _errstate(linalg):
    before, STATE.checks_linalg = STATE.checks_linalg, linalg == "raise"
    try:
        yield
    finally:
        STATE.checks_linalg = before


def _module(name, **members):
    """Put a module in the real one's place. It may have no name that the real one lacks."""
    module, (package, *path) = types.ModuleType(name), name.split(".")
    real = functools.reduce(getattr, path, sys.modules[package])
    assert [key for key in members if not hasattr(real, key)] == []
    vars(module).update(members, __path__=[], __spec__=real.__spec__)
    sys.modules[name] = module
    return module


def _like(real, library):
    members = {}
    for name in (name for name in dir(real) if not name.startswith("_") and name in dir(library)):
        theirs, ours = getattr(real, name), getattr(library, name)
        if theirs is ours or name in ON_HOST:
            members[name] = ours
        elif callable(ours):
            members[name] = _function(name, theirs, ours, library is np.linalg)
    return members


def install():
    """Make `import cupy` give the stand-in."""
    import cupy
    import cupyx.scipy.sparse  # noqa: F401

    pool = types.SimpleNamespace(free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: 0)
    runtime = _module(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda _: {"name": b"stand-in"},
        memGetInfo=lambda: (MEMORY.free, MEMORY.free),
        CUDARuntimeError=cupy.cuda.runtime.CUDARuntimeError,
    )
    device = _module("cupy.cuda.device", Device=Device)
    own = {
        "ndarray": ndarray,
        "array": _array,
        "asarray": lambda values, dtype=None: _array(values, dtype, copy=False),
        "asnumpy": lambda array: array.get(),
        "ReductionKernel": ReductionKernel,
        "get_default_memory_pool": lambda: pool,
        "cuda": _module(
            "cupy.cuda", Device=Device, device=device, runtime=runtime, get_allocator=lambda: None
        ),
        "linalg": _module("cupy.linalg", **_like(cupy.linalg, np.linalg)),
        "_core": cupy._core,
        "fft": cupy.fft,
        "__version__": cupy.__version__,
    }
    _module("cupy", **_like(cupy, np) | own)
    sparse = _module(
        "cupyx.scipy.sparse", csr_matrix=csr_matrix, issparse=lambda x: isinstance(x, csr_matrix)
    )
    _module("cupyx", errstate=_errstate, scipy=_module("cupyx.scipy", sparse=sparse))
