"""The real CuPy on the second of two pretended devices, and what each job asks of that."""

import collections
import concurrent.futures
import gc
import itertools
import pickle
import re
import subprocess
import sys
import types

import numpy as np
import pytest
from scipy import sparse

import ordination_xp as ox
from bench.launches import count_all
from ordination_xp.cli import main
from ordination_xp.engine import jobs
from ordination_xp.engine.batches import BatchPlanner
from ordination_xp.engine.jobs import Job
from ordination_xp.inference.testing.kernels.coca import coca_statistics
from ordination_xp_backends import Backend, load_backend
from tests.support import ROOT, assert_close, survey

cpucuda = sys.modules.get("cpucuda")
COUNTS = cpucuda and cpucuda.COUNTS
pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(cpucuda is None, reason="`make test-cupy` runs them"),
    pytest.mark.filterwarnings("ignore:The best number of axes", "ignore:Later terms"),
]
Y, ENV, TRAITS = survey(sites=120, species=60)
WIDE = survey(sites=120, species=1100)[0]
THERE = {"backend": "cupy", "device": 1}
SUBJECTS = ox.Design(subjects=np.arange(120) // 4)


def trial(count=50, **options):
    return lambda fit: ox.permutation_test(fit, count, seed=1, **options).estimates


def folds(fit):
    result = ox.cross_validate(fit)
    return result.rmsep if result.calibration else result.site_errors


def both_folds(fit):
    return ox.cross_validate(fit, seed=1).site_errors


def replicates(fit, count):
    return ox.bootstrap(fit, count, seed=1, batch_size=10).interval()


def coca(**where):
    return ox.coca(Y, Y[:, ::-1] ** 2, n_axes=2, **where)


#: A fit, what to do with it, and the most launches that a batch of that may take.
JOBS = {
    "CCA": (lambda **w: ox.cca(Y, ENV, **w), trial(), 150),
    "sparse CCA": (
        lambda **w: ox.cca(sparse.csr_array(WIDE * (WIDE > 25) + np.eye(120, 1100)), ENV, **w),
        trial(by="species"),
        200,
    ),
    "by term": (lambda **w: ox.cca(Y, ENV, **w), trial(by="type2"), 200),
    "by axis": (lambda **w: ox.cca(Y, ENV, **w), trial(by="axis"), 350),
    "by species": (lambda **w: ox.cca(WIDE, ENV, **w), trial(600, by="species"), 250),
    "no null": (lambda **w: ox.cca(Y, ENV, **w), trial(600, keep_null=False), 150),
    "subjects": (lambda **w: ox.cca(Y, ENV, **w), trial(design=SUBJECTS), 150),
    "robust CCA": (lambda **w: ox.cca(Y, ENV, **w), trial(scheme="robust"), 20),
    "many levels": (
        lambda **w: ox.cca(WIDE, (np.arange(120) % 40).astype(str), **w),
        trial(600),
        20,
    ),
    "selection": (
        lambda **w: ox.cca(Y, ENV, **w),
        lambda f: ox.forward_selection(f, 50, seed=1).steps["p"],
        50,
    ),
    "dc-CA": (lambda **w: ox.dc_ca(Y, ENV, TRAITS, **w), trial(), 150),
    "fourth corner": (lambda **w: ox.dc_ca(Y, ENV, TRAITS, **w), trial(by="fourth_corner"), 150),
    "RLQ": (lambda **w: ox.rlq(Y, ENV, TRAITS, **w), trial(), 150),
    "OMI": (lambda **w: ox.omi(Y, ENV, **w), trial(), 50),
    "co-inertia": (lambda **w: ox.coinertia(Y, ENV, **w), trial(), 50),
    "PERMANOVA": (lambda **w: ox.dbrda(ox.distances(Y), ENV, **w), trial(), 150),
    "robust CO-CA": (coca, trial(scheme="robust"), 30),
    "CO-CA": (coca, trial(), 2500),  # its later axis also passes the weighted test
    "weighted CO-CA": (coca, trial(scheme="weighted", n_axes=1), 1500),
    "sparse CO-CA folds": (
        lambda **w: ox.coca(*map(sparse.csr_array, (Y, Y**2)), n_axes=1, **w),
        folds,
        2500,
    ),
    "CO-CA folds": (coca, folds, 4500),
    "CCA folds": (lambda **w: ox.cca(Y, ENV, **w), folds, 700),
    "dc-CA folds": (lambda **w: ox.dc_ca(Y, ENV, TRAITS, ridge=1, **w), both_folds, 400),
    "WA folds": (lambda **w: ox.wa(Y, ENV, **w), folds, 200),
    "WA-PLS folds": (lambda **w: ox.wa_pls(Y, ENV, n_axes=2, **w), folds, 500),
}


@pytest.fixture
def batches(monkeypatch):
    """For each batch on CuPy: its size, and its counts."""
    seen, results = [], jobs.Job.results

    def counted(job, items, *arguments):
        before = COUNTS.copy()
        values = results(job, items, *arguments)
        if job.placement.backend.name == "cupy" and not isinstance(items, np.ndarray):
            seen.append((len(items), COUNTS - before, job.placement.device.id))
        return values

    monkeypatch.setattr(jobs.Job, "results", counted)
    return seen


@pytest.mark.filterwarnings(
    "ignore:Dropped absent", "ignore:The site totals", "ignore:The sites' dispersion"
)
@pytest.mark.parametrize("name", JOBS)
def test_a_batch_uploads_nothing_waits_once_and_launches_few_kernels(name, batches):
    make, job, most = JOBS[name]
    assert_close(job(make(**THERE)), job(make()))
    assert {(counts["uploads"], counts["waits"], device) for _, counts, device in batches} == {
        (0, 1, 1)
    }
    assert max(counts["launches"] for _, counts, _ in batches) <= most


@pytest.mark.parametrize("make", [lambda **w: ox.dc_ca(Y, ENV, TRAITS, **w), coca])
def test_a_bootstrap_uploads_its_counts_and_waits_once_a_batch(make):
    fit, before = make(**THERE), COUNTS.copy()
    assert_close(replicates(fit, 20), replicates(make(), 20))
    middle = COUNTS.copy()
    replicates(fit, 40)
    extra = (COUNTS - middle) - (middle - before)
    assert extra["waits"] == 2
    # To join many arrays, CuPy itself uploads a few hundred bytes of addresses.
    counts = 20 * (len(Y) + Y.shape[1]) * np.dtype(np.int32).itemsize
    assert extra["bytes up"] <= counts + 2 * 512


def test_a_batch_of_the_weighted_coca_test_is_large():
    fit = coca(**THERE)
    kernel = coca_statistics(fit.on_host().pair, 1, reweight=True)[0]
    planner = BatchPlanner(len(fit.sites), None, None)
    assert planner.plan(Job(fit.placement, None, kernel), 40_000) == (40_000, 1)


def test_device_0_is_current_and_cannot_reach_device_1():
    cupy = cpucuda.cupy
    there = load_backend("cupy").asarray(np.ones(3), cupy.cuda.Device(1))
    assert cupy.cuda.Device().id == 0
    with pytest.raises(ValueError, match="device"):
        there * 2


@pytest.fixture
def memory(monkeypatch):
    """A function that leaves device 1 with just so many free bytes."""

    def limit(size):
        gc.collect()
        with cpucuda.cupy.cuda.Device(1):
            cpucuda.cupy.get_default_memory_pool().free_all_blocks()
            monkeypatch.setattr(cpucuda.CFG, "memory", cpucuda.used() + size)

    return limit


@pytest.mark.parametrize("metric", ["bray", "canberra", "jaccard"])
def test_a_wide_sparse_table_stays_sparse(metric, memory):
    """Made dense, this table would take 800 MB."""
    table = sparse.random_array((1000, 100_000), density=0.001, rng=0, format="csr")
    memory(512 << 20)
    assert_close(ox.distances(table, metric, **THERE), ox.distances(table, metric))


def test_the_fused_kernels_equal_their_definitions():
    backend, rng = load_backend("cupy"), np.random.default_rng(0)
    values = np.append(rng.normal(size=28), [0, np.nan]).reshape(2, 3, 5)
    orders = np.array([rng.permutation(5), rng.permutation(5)])
    rows, orders = (cpucuda.cupy.asarray(one) for one in (values, orders))
    for exponent, floor in itertools.product((0, 1, -1, 0.5), (0.0, 0.3, abs(rows[0]))):
        expected = Backend.power_above(backend, rows, exponent, floor).get()
        np.testing.assert_allclose(backend.power_above(rows, exponent, floor).get(), expected)
    for view in (rows, rows[:, ::-1, ::-1]):
        expected = Backend.reorder(backend, view, orders).get()
        np.testing.assert_array_equal(backend.reorder(view, orders).get(), expected)


def test_the_manual_has_the_launches_and_reads_of_each_job():
    manual = (ROOT / "docs/architecture.md").read_text("utf-8")
    for name, (launches, reads) in count_all().items():
        stated = re.search(rf"\| {re.escape(name)} \| ([\d,]+) \| (\d+) \|", manual)
        assert 0.8 < launches / int(stated[1].replace(",", "")) < 1.1, name
        assert reads <= int(stated[2]), name


def test_the_batch_shrinks_when_memory_runs_out_and_the_plan_has_the_workspace(batches, memory):
    fit, expected = (
        ox.cca(Y, ENV, **THERE),
        ox.permutation_test(ox.cca(Y, ENV), 999, by="axis", seed=1),
    )
    memory(4_000_000)
    # Naming the scheme leaves out the check of spread, which runs batches of its own.
    test = ox.permutation_test(fit, 999, by="axis", seed=1, scheme="weighted", batch_size=999)
    assert_close(test.null, expected.null)
    assert max(size for size, _, _ in batches) < 250
    memory(1 << 30)
    small = ox.dc_ca(Y[:6, :6] + 1, ENV[:6, :2], TRAITS[:6], **THERE)
    batches.clear()
    ox.permutation_test(
        small, 700, by="axis", n_axes=1, level="sites", memory=2_000_000, scheme="weighted"
    )
    assert 8 * 1037 * max(size for size, _, _ in batches) <= 2_000_000


def test_all_devices_share_a_job(batches):
    test = ox.permutation_test(
        ox.cca(Y, ENV, **THERE), 100, seed=1, devices="all", scheme="weighted"
    )
    assert sorted((size, device) for size, _, device in batches) == [(50, 0), (50, 1)]
    assert_close(test.null, ox.permutation_test(ox.cca(Y, ENV), 100, seed=1).null)


@pytest.mark.parametrize(
    ("where", "options"), [(THERE, {}), ({}, {"backend": "cupy", "memory": 1 << 30})]
)
def test_a_cluster_gets_many_tasks_of_one_large_batch_each(batches, where, options):
    def submit(function, *arguments, key):
        future, given = (
            concurrent.futures.Future(),
            [getattr(one, "result", lambda one=one: one)() for one in arguments],
        )
        future.set_result(function(*given))
        future.key, future.status = key, "finished"  # as Dask's futures have
        return future

    client = types.SimpleNamespace(submit=submit, nthreads=lambda: {"a": 1, "b": 1})
    ox.permutation_test(ox.cca(Y, ENV, **where), 64_000, client=client, **options)
    assert collections.Counter(size for size, _, _ in batches) == {4000: 16}


@pytest.mark.parametrize(("tracked", "free"), [(None, 500), (300, 700)])
def test_an_rmm_pool_counts_as_free(monkeypatch, tracked, free):
    resource = types.SimpleNamespace(pool_size=lambda: 1000)
    if tracked:
        resource = types.SimpleNamespace(
            get_upstream=lambda pool=resource: pool, get_allocated_bytes=lambda: tracked
        )
    rmm = types.SimpleNamespace(
        mr=types.SimpleNamespace(get_current_device_resource=lambda: resource)
    )
    monkeypatch.setitem(sys.modules, "rmm", rmm)
    backend = load_backend("cupy")
    gc.collect()
    without = backend.free_memory(backend.find_device(1))
    monkeypatch.setattr(
        sys.modules["cupy.cuda"],
        "get_allocator",
        lambda: types.SimpleNamespace(__name__="rmm_cupy_allocator"),
    )
    assert backend.free_memory(backend.find_device(1)) == without + free


def test_a_pickled_fit_goes_back_to_its_device_or_opens_without_one():
    fit = ox.cca(sparse.csr_array(Y), ENV, **THERE)
    pickled = pickle.dumps(fit)
    assert pickle.loads(pickled).device == cpucuda.cupy.cuda.Device(1)
    laptop = (
        "import pickle, sys; sys.modules['cupy'] = None; fit = pickle.load(sys.stdin.buffer); "
        "print(fit.backend, fit.scores('sites')[0, 0])"
    )
    name, value = subprocess.check_output([sys.executable, "-c", laptop], input=pickled).split()
    assert (name, float(value)) == (b"numpy", pytest.approx(ox.cca(Y, ENV).scores("sites")[0, 0]))


def test_the_check_covers_every_method(capsys):
    assert main(["backends", "--check"]) == 0
    lines = capsys.readouterr().out.splitlines()
    table = (ROOT / "docs/methods.md").read_text("utf-8").split("## All methods")[1]
    methods = set(re.findall(r"\w+", " ".join(re.findall(r"(?m)^\| (`.*?`) \|", table))))
    assert methods <= {line.split()[1] for line in lines if line.startswith("ok")}
    assert "1: cpucuda" in "".join(lines)
