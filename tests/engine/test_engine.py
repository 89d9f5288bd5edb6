"""Memory, progress, failures and clusters."""

import os
import signal
import subprocess
import sys
import threading
import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import ordination_xp as ox
from ordination_xp.cli import main
from ordination_xp.core import lanczos
from ordination_xp.engine import jobs, progress
from ordination_xp.inference.testing import counts as counting
from tests.support import DATA, assert_close, survey

Y, ENV, TRAITS = survey(species=40)
X = survey(1, species=36)[0]
FIT = ox.cca(Y, ENV)


def peak_of(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_a_batch_is_planned_for_the_backend_that_runs_it(backend, monkeypatch):
    """A test is set up with NumPy, but only NumPy spares a copy of the rows for each draw."""
    sizes, evaluate = [], jobs.Job.evaluate

    def spy(job, first, stop, size):
        sizes.append(size)
        return evaluate(job, first, stop, size)

    monkeypatch.setattr(jobs.Job, "evaluate", spy)
    rng, memory = np.random.default_rng(0), 1_000_000
    community, env, traits = (rng.random(shape) for shape in ((300, 30), (300, 2), (30, 12)))
    fit = ox.dc_ca(community, env, traits, backend=backend)
    ox.permutation_test(fit, 199, level="sites", scheme="weighted", memory=memory)
    rows_held = 4 if backend == "numpy" else 4 + 12  # the draw and the weights; and the traits
    assert max(sizes) * 300 * rows_held * 8 <= memory


def test_memory_stays_within_the_budget_however_many_permutations():
    fit = ox.cca(*survey(sites=12, species=4, variables=1)[:2])
    assert peak_of(lambda: ox.permutation_test(fit, 1_000_001, memory=4e6)) < 4e6
    assert ox.permutation_test(fit, 99, keep_null=False).null is None


@pytest.mark.parametrize("job", ["cca", "species", "dc_ca", "coca", "robust", "folds"])
@pytest.mark.filterwarnings("ignore:The best number of axes")
def test_each_kernel_keeps_to_the_budget(job):
    counts, env, traits = survey(sites=200, species=150, variables=8, traits=6)
    fit = {
        "dc_ca": ox.dc_ca(counts, env, traits),
        "coca": ox.coca(counts, counts**2, n_axes=1),
        "robust": ox.coca(counts, counts**2, n_axes=1),
    }.get(job, ox.cca(counts, env))
    by = "species" if job == "species" else None

    def run(count, memory):
        if job == "folds":
            return ox.cross_validate(
                ox.coca(counts, counts**2, n_axes=2), folds=min(count, 200), memory=memory
            )
        return ox.permutation_test(
            fit, count, by=by, scheme=None if job == "robust" else "weighted", memory=memory
        )

    assert peak_of(lambda: run(2000, 12e6)) < 12e6 + peak_of(lambda: run(2, 12e6))


def test_a_batch_that_runs_out_of_memory_is_halved(monkeypatch):
    expected, apply, sizes = ox.permutation_test(FIT, 500, seed=1), jobs._apply, set()

    def cramped(items, *others):
        sizes.add(len(items))
        if len(items) > room:
            raise MemoryError
        return apply(items, *others)

    monkeypatch.setattr(jobs, "_apply", cramped)
    room = 30
    assert_close(ox.permutation_test(FIT, 500, seed=1, batch_size=200).null, expected.null)
    assert {200, 100, 50, 25} <= sizes
    room = 0
    with pytest.raises(ox.TooLargeError, match="Not even one"):
        ox.permutation_test(FIT, 500)


@pytest.mark.parametrize("by", [None, "species"])
def test_an_invalid_statistic_is_never_counted(monkeypatch, by):
    apply = jobs._apply
    monkeypatch.setattr(
        jobs,
        "_apply",
        lambda items, *rest: np.where(items[:, :1] == 5, np.nan, apply(items, *rest)),
    )
    with pytest.raises(ox.ConvergenceError, match="no valid result"):
        ox.permutation_test(FIT, 500, by=by, seed=1)


def test_slow_convergence_gets_more_cycles_and_none_is_an_error(monkeypatch):
    fit = ox.coca(survey(sites=40, species=36)[0], survey(1, sites=40, species=36)[0], n_axes=2)
    expected = ox.permutation_test(fit, 20, seed=1, scheme="weighted"), ox.cross_validate(fit)
    monkeypatch.setattr(lanczos, "STEPS", 6)
    assert_close(ox.permutation_test(fit, 20, seed=1, scheme="weighted").null, expected[0].null)
    assert_close(ox.cross_validate(fit).press, expected[1].press)
    monkeypatch.setattr(jobs, "ITERATION_LIMITS", (1,))
    with pytest.raises(ox.ConvergenceError):
        ox.permutation_test(fit, 20, seed=1, scheme="weighted")


@pytest.mark.parametrize("where", ["terminal", "notebook", "file"])
def test_long_runs_show_progress_to_whoever_watches(where, monkeypatch, capsys):
    import tqdm.auto  # noqa: F401  (before it can take the stand-in below for a notebook)

    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: where == "terminal")
    if where == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    ox.permutation_test(FIT, 99)
    output = capsys.readouterr()
    assert ("Permuting sites" in output.err, output.out) == (where != "file", "")


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (ox.dc_ca(Y, ENV, TRAITS), {"by": "axis", "design": ox.Design(blocks=np.arange(24) % 2)}),
        (FIT, {"by": "species"}),
        (FIT, {"design": ox.Design(space=np.arange(24.0) ** 2)}),
        (FIT, {"by": "margin", "stop_after": 5}),
        (ox.coca(Y, X, n_axes=1), {}),
        (FIT, {"backend": "jax"}),
    ],
)
def test_a_cluster_gives_the_local_result(client, fit, options):
    options = options | {"seed": 1, "batch_size": 32}
    remote, local = (
        ox.permutation_test(fit, 300, client=client, **options),
        ox.permutation_test(fit, 300, **options),
    )
    pd.testing.assert_frame_equal(remote.to_frame(), local.to_frame(), rtol=0, atol=1e-12)
    if local.null is not None:
        assert_close(remote.null, local.null, 1e-12)


def test_cross_validation_and_the_command_line_on_a_cluster(client, capsys):
    fit = ox.coca(Y, X, n_axes=2)
    assert_close(
        ox.cross_validate(fit, client=client, batch_size=5).site_errors,
        ox.cross_validate(fit).site_errors,
    )
    command = [
        "cca",
        f"{DATA[0]}/dune/community.csv",
        "--env",
        f"{DATA[0]}/dune/env.csv",
        "--seed",
        "1",
        "--permutations",
        "99",
    ]
    outputs = [
        (main(command + extra), capsys.readouterr().out)
        for extra in ([], ["--scheduler", client.scheduler.address])
    ]
    assert outputs[0] == outputs[1]


def test_a_worker_can_be_killed_mid_run(client, monkeypatch):
    expected, count, victims = (
        ox.permutation_test(FIT, 20_000, seed=1),
        counting.Tally.with_values,
        client.run(os.getpid),
    )

    def count_and_kill(self, *arguments):
        if self.done and len(victims) == 2:
            os.kill(victims.popitem()[1], signal.SIGKILL)
        return count(self, *arguments)

    monkeypatch.setattr(counting.Tally, "with_values", count_and_kill)
    monkeypatch.setattr("ordination_xp.engine.cluster._MOST_BATCHES_A_TASK", 1)
    assert_close(
        ox.permutation_test(FIT, 20_000, seed=1, client=client, batch_size=200).null,
        expected.null,
        1e-12,
    )
    assert len(victims) == 1


def test_threads_that_test_at_once_give_blas_its_threads_back():
    script = (
        "import threadpoolctl, ordination_xp as ox; from concurrent.futures import *\n"
        "count = lambda: sorted(one['num_threads'] for one in threadpoolctl.threadpool_info())\n"
        "d = ox.datasets.dune(); fit = ox.cca(d.community, d.env, 'A1'); before = count()\n"
        "test = lambda seed: ox.permutation_test(fit, 4999, seed=seed, batch_size=500)\n"
        "list(ThreadPoolExecutor(4).map(test, range(16))); print(count() == before)"
    )
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], env=env).strip() == b"True"


def test_a_cluster_without_workers_says_that_it_waits():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 0, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        threading.Timer(0.5, cluster.scale, [1]).start()
        with pytest.warns(ox.OrdinationWarning, match="no workers"):
            assert ox.permutation_test(FIT, 99, client=client).permutations == 99


@pytest.fixture
def impatient_client():
    """A cluster that gives up on a task as soon as one worker has died under it."""
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(dashboard_address=None, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def kill_workers(client, from_item, attempts):
    """Make every worker, also those that start later, die on the first attempts at a batch."""

    class Killer(WorkerPlugin):
        def setup(self, worker):
            from ordination_xp.engine import cluster

            evaluate = cluster._evaluate

            def dying(portable, first, stop, length, attempt):
                if first <= from_item < stop and attempt < attempts:
                    os.kill(os.getpid(), signal.SIGKILL)
                return evaluate(portable, first, stop, length, attempt)

            cluster._evaluate = dying

    client.register_plugin(Killer())


@pytest.mark.slow
def test_a_batch_that_dask_gave_up_on_is_submitted_again(impatient_client):
    kill_workers(impatient_client, 1000, attempts=1)
    test = ox.permutation_test(FIT, 2000, seed=1, client=impatient_client)
    assert_close(test.null, ox.permutation_test(FIT, 2000, seed=1).null, 1e-12)


@pytest.mark.slow
def test_workers_that_keep_dying_end_the_run_at_its_checkpoint(
    impatient_client, tmp_path, monkeypatch
):
    monkeypatch.setattr("ordination_xp.engine.cluster._MOST_ATTEMPTS", 2)
    kill_workers(impatient_client, 1999, attempts=99)
    options = {"seed": 1, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(ox.BackendError, match=r"2 times.*run\.npz' holds the first"):
        ox.permutation_test(FIT, 2000, client=impatient_client, **options)
    resumed = ox.permutation_test(FIT, 2000, **options)
    assert_close(resumed.null, ox.permutation_test(FIT, 2000, seed=1).null, 1e-12)
