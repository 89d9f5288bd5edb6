"""All that can be checked of the CuPy path without a GPU. The wheel imports without a driver."""

import ast
import contextlib
import functools
import inspect
import types

import array_api_strict
import numpy as np
import pytest

import ordination_xp as ox
import ordination_xp_backends
from ordination_xp.core import batched
from ordination_xp.engine import jobs
from ordination_xp_backends import backend_of, load_backend
from tests.support import ROOT, assert_close, survey

Y, ENV, TRAITS = survey(sites=60, species=50, variables=40)


@pytest.fixture
def adapter():
    pytest.importorskip("cupy", reason="the CuPy wheel is not installed")
    return __import__("ordination_xp_backends.cupy_adapter").cupy_adapter


def dotted(node):
    return (
        [*dotted(node.value), node.attr]
        if isinstance(node, ast.Attribute)
        else [getattr(node, "id", "")]
    )


def uses(path, roots):
    """Yield each name under one of the roots that a file uses, with its call if it is called."""
    tree = ast.parse(path.read_text("utf-8"))
    calls = {node.func: node for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            names = dotted(node)
            inner = node
            while isinstance(inner, ast.Attribute):
                inner = inner.value
            if isinstance(inner, ast.Call) and dotted(inner.func) == ["namespace"]:
                names[0] = "xp"
            start = next((i for i, name in enumerate(names[:-1]) if name in roots), None)
            if start is not None:
                yield names[start:], calls.get(node)


def test_every_function_and_keyword_that_we_use_exists_in_cupy(adapter):
    roots = {"xp": adapter.array_api_compat.cupy, "cupy": adapter.cupy, "cupyx": adapter.cupyx}
    backends = ROOT / "backends" / ordination_xp_backends.__name__
    files = [
        *(ROOT / "ordination_xp").rglob("*.py"),
        *(backends / f"{name}.py" for name in ("base", "placement", "cupy_adapter")),
    ]
    checked = set()
    for names, call in (use for path in files for use in uses(path, roots)):
        found = functools.reduce(getattr, names[1:], roots[names[0]])
        checked.add(".".join(names))
        if call is None or any(isinstance(argument, ast.Starred) for argument in call.args):
            continue
        keywords = [word.arg for word in call.keywords if word.arg]
        if any(
            word.arg is None
            and dotted(getattr(word.value, "func", word.value))[-1] in ("like", "beside")
            for word in call.keywords
        ):
            keywords += ["dtype", "device"]
        try:
            signature = inspect.signature(found)
        except ValueError:  # a ufunc, or a compiled function
            assert not keywords, names
            continue
        signature.bind(*call.args, **dict.fromkeys(keywords))
    assert {
        "xp.take_along_axis",
        "xp.linalg.svd",
        "xp.vecdot",
        "cupy.cuda.runtime.memGetInfo",
        "cupyx.errstate",
    } <= checked


def test_the_methods_that_we_call_on_cupy_objects_exist(adapter):
    cupy, sparse = adapter.cupy, adapter.cupyx.scipy.sparse
    for cls, names in (
        (
            cupy.ndarray,
            [
                "mT",
                "T",
                "device",
                "__matmul__",
                "__floordiv__",
                "__rshift__",
                "__xor__",
                "__float__",
                "__bool__",
            ],
        ),
        (sparse.csr_matrix, ["T", "power", "get", "__matmul__", "ndim", "dtype"]),
        (sparse.csc_matrix, ["T", "power", "get", "__matmul__"]),
        (cupy.cuda.MemoryPool, ["free_bytes", "used_bytes", "get_limit"]),
        (cupy.cuda.Device, ["id", "__enter__"]),
    ):
        assert [name for name in names if not hasattr(cls, name)] == []
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)


def test_without_a_driver_cupy_says_so_and_auto_goes_on(adapter):
    with contextlib.suppress(ox.BackendError):
        load_backend("cupy")
        pytest.skip("a GPU answers")
    with pytest.raises(ox.BackendError, match="no CUDA driver"):
        ox.ca(Y, backend="cupy")
    fit = ox.ca(Y, backend="auto")
    assert fit.backend == "numpy"
    assert "(numpy, float64)" in repr(fit)


@pytest.fixture
def two_mock_gpus(adapter, monkeypatch):
    """The real adapter, with the three CUDA calls that it makes itself answered by a mock."""
    current = [0]

    class Device:
        def __init__(self, number=None):
            self.id = current[-1] if number is None else number

        def __enter__(self):
            current.append(self.id)

        def __exit__(self, *_):
            current.pop()

    cupy, pool = (
        adapter.cupy,
        types.SimpleNamespace(free_bytes=lambda: 10, used_bytes=lambda: 100, get_limit=lambda: 0),
    )
    monkeypatch.setattr(cupy.cuda, "Device", Device)
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 2)
    monkeypatch.setattr(cupy.cuda.runtime, "memGetInfo", lambda: (1000 * (1 + current[-1]), 0))
    monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)
    monkeypatch.setattr(adapter, "_warm_up", lambda: None)
    return adapter.CupyBackend(), pool, current


def test_a_gpu_without_the_cuda_libraries_says_what_to_install(adapter, two_mock_gpus, monkeypatch):
    monkeypatch.setattr(adapter, "_warm_up", lambda: __import__("libcublas"))
    with pytest.raises(ox.BackendError, match=r"libcublas.*\[cuda12\]"):
        adapter.CupyBackend()


def test_device_choice_and_the_budget_from_free_memory(two_mock_gpus):
    backend, pool, _ = two_mock_gpus
    assert [backend.find_device(name).id for name in (None, "gpu", 1, "cuda:1")] == [0, 0, 1, 1]
    assert [backend.memory_budget(device) for device in backend.devices()] == [505, 1005]
    pool.get_limit = lambda: 500
    assert backend.free_memory(backend.find_device(1)) == 400
    for name in (2, "cpu"):
        with pytest.raises(ox.BackendError, match="no device"):
            backend.find_device(name)


def test_reduced_precision_is_off_while_we_compute(adapter, two_mock_gpus, monkeypatch):
    (backend, _, current), core = two_mock_gpus, adapter.cupy._core
    usual, reduced = core.get_compute_type("f"), core._routines_linalg.COMPUTE_TYPE_TF32
    settings = [reduced]
    monkeypatch.setattr(core, "get_compute_type", lambda _: settings[-1])
    monkeypatch.setattr(core, "set_compute_type", lambda _, value: settings.append(value))
    first, second = (backend.scope(backend.find_device(1), "float32") for _ in range(2))
    first.__enter__()
    with second:  # as on another thread, it outlasts the first
        first.__exit__(None, None, None)
        assert (current[-1], settings[-1]) == (1, usual)
    assert settings == [reduced, usual, reduced]


def test_a_failed_factorisation_is_an_error(adapter, two_mock_gpus, monkeypatch):
    def failing(matrix, **_):
        if adapter.cupyx.geterr()["linalg"] == "raise":  # otherwise CuPy does not look
            raise np.linalg.LinAlgError
        return matrix, matrix, matrix

    monkeypatch.setattr(adapter.array_api_compat.cupy.linalg, "svd", failing)
    with pytest.raises(ox.BackendError, match="could not decompose"):
        two_mock_gpus[0].svd(np.eye(2))


@pytest.mark.filterwarnings("ignore:The best number of axes")
def test_a_batch_reads_the_device_once_and_never_loops_over_large_matrices(monkeypatch):
    """array-api-strict stands in for CuPy, with its limit, and notes what would cost there."""
    strict, events, results = backend_of(array_api_strict.ones(1)), [], jobs.Job.results
    monkeypatch.setattr(strict, "largest_batched_eigh", 32)

    def note(owner, name, event):
        original = getattr(owner, name)
        monkeypatch.setattr(
            owner,
            name,
            lambda first, *a, **k: events.append(event(first)) or original(first, *a, **k),
        )

    for name in ("eigh", "eigvalsh", "svd", "qr", "solve", "inv", "cholesky"):
        note(
            array_api_strict.linalg,
            name,
            lambda a, name=name: (
                "loop" if a.ndim > 2 and (a.shape[-1] > 32 or "eig" not in name) else None
            ),
        )
    for name in ("__float__", "__bool__", "__int__"):
        note(type(array_api_strict.ones(1)), name, lambda _: "read")
    note(strict, "to_numpy", lambda _: "transfer")
    note(strict, "asarray", lambda _: "upload")

    def batch(job, *arguments):
        events.clear()
        values = results(job, *arguments)
        seen.append([event for event in events if event])
        return values

    seen, counts, env = [], array_api_strict.asarray(Y), array_api_strict.asarray(ENV)
    expected = ox.permutation_test(ox.cca(Y, ENV), 6, by="axis", n_axes=1, seed=1)
    monkeypatch.setattr(jobs.Job, "results", batch)
    cca, coca = ox.cca(counts, env, n_axes=2), ox.coca(counts, counts**2, n_axes=2)
    assert_close(ox.permutation_test(cca, 6, by="axis", n_axes=1, seed=1).null, expected.null)
    ox.permutation_test(coca, 6, seed=1)
    ox.permutation_test(cca, 6, by="species", seed=1)
    observed, seen = seen[::2], seen[1::2]
    for fit in (cca, coca):
        ox.cross_validate(fit, folds=4, seed=1)
    # The one exception: each fold of a CCA with over 32 predictors is decomposed whole, since
    # iterating for all its axes would take a hundred times the launches.
    assert seen.pop(3) == ["loop", "transfer"]
    assert seen == [["transfer"]] * 4
    assert observed == [["upload", "transfer"]] * 3


def test_squaring_finds_the_leading_eigenpair_at_any_gap():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    spectra = np.array(
        [[3, 3 - gap, *np.linspace(2, 0, 38)] for gap in (1, 1e-6, 1e-12, 0)] + [np.zeros(40)]
    )
    assert_close(
        batched.by_squaring(rotation * spectra[:, None] @ rotation.T), spectra[:, 0], 1e-13
    )
