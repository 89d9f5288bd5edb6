"""A test that is stopped at any moment resumes to the same result."""

import contextlib
import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import ordination_xp as ox
from ordination_xp.engine import checkpoint, jobs
from tests.support import ROOT, assert_close, survey

Y, ENV, TRAITS = survey()


@pytest.mark.parametrize(
    "options", [{"by": "axis"}, {"by": "fourth_corner"}, {"by": "margin", "stop_after": 20}]
)
@pytest.mark.parametrize("batches", [0, 3, 7, 100])
def test_an_interrupted_run_resumes_where_it_was(tmp_path, monkeypatch, options, batches):
    fit, path, evaluate, calls = ox.dc_ca(Y, ENV, TRAITS), tmp_path / "run", jobs.Job.evaluate, []
    monkeypatch.setenv("OMP_NUM_THREADS", "1")

    def counted(job, *arguments):
        if len(calls) == limit:
            raise KeyboardInterrupt
        calls.append(arguments)
        return evaluate(job, *arguments)

    monkeypatch.setattr(jobs.Job, "evaluate", counted)
    limit = batches
    with contextlib.suppress(KeyboardInterrupt):
        ox.permutation_test(fit, 250, checkpoint=path, batch_size=50, **options)
    limit = None
    resumed = ox.permutation_test(fit, 250, checkpoint=path, batch_size=50, **options)
    assert len(calls) == 10
    expected = ox.permutation_test(fit, 250, seed=resumed.seed, batch_size=50, **options)
    pd.testing.assert_frame_equal(resumed.to_frame(), expected.to_frame(), check_exact=True)
    np.testing.assert_array_equal(resumed.null, expected.null)


def test_a_killed_process_resumes(tmp_path):
    path = tmp_path / "run.npz"
    script = (
        "import sys, ordination_xp as ox; from ordination_xp.engine import checkpoint as c\n"
        "c._SECONDS_BETWEEN_SAVES = c._WORK_FOR_EACH_SAVE = 0; d = ox.datasets.dune()\n"
        "ox.permutation_test(ox.cca(d.community, d.env), 50_000, seed=1,"
        "batch_size=10, checkpoint=sys.argv[1])"
    )
    done = 0
    for _ in range(2):
        with subprocess.Popen([sys.executable, "-c", script, path]) as process:
            before, deadline = done, time.monotonic() + 120
            while done <= before and time.monotonic() < deadline:
                time.sleep(0.01)
                done = int(np.load(path, allow_pickle=False)["sites.done"]) if path.exists() else 0
            process.kill()
        assert before < done < 50_000
    dune = ox.datasets.dune()
    fit = ox.cca(dune.community, dune.env)
    assert_close(
        ox.permutation_test(fit, 50_000, checkpoint=path).null,
        ox.permutation_test(fit, 50_000, seed=1).null,
        1e-12,
    )
    (tmp_path / f".run.npz.{process.pid}-0123abcd.tmp").touch()
    ox.permutation_test(fit, 50_000, checkpoint=path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_is_no_checkpoint(tmp_path):
    with pytest.raises(ox.InputError, match="is a folder"):
        ox.permutation_test(ox.cca(Y, ENV), checkpoint=tmp_path)


def test_a_failed_save_leaves_the_last_one(tmp_path, monkeypatch):
    fit, path = ox.cca(Y, ENV), tmp_path / "run"
    ox.permutation_test(fit, 99, checkpoint=path)
    before = path.read_bytes()

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        ox.permutation_test(fit, 99, checkpoint=path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


@pytest.mark.parametrize(
    ("fit", "options", "difference"),
    [
        (ox.cca(Y + np.eye(24, 15) * 1e-9, ENV), {}, "data"),
        (ox.cca(Y, ENV + np.eye(24, 3) * 1e-3), {}, "data"),
        (ox.cca(Y, ENV), {"seed": 2}, "seed"),
        (ox.cca(Y, ENV), {"permutations": 100}, "permutations"),
        (ox.cca(Y, ENV), {"design": ox.Design(blocks=np.arange(24) % 2)}, "permutations"),
        (ox.cca(Y, ENV), {"by": "axis"}, "by"),
        (ox.cca(Y, ENV, dtype="float32"), {}, "dtype"),
    ],
)
def test_another_tests_checkpoint_is_refused_and_kept(tmp_path, fit, options, difference):
    path, usual = tmp_path / "run", {"permutations": 99, "seed": 1}
    ox.permutation_test(ox.cca(Y, ENV), checkpoint=path, **usual)
    before = path.read_bytes()
    with pytest.raises(ox.InputError, match=f"differs in its {difference}"):
        ox.permutation_test(fit, checkpoint=path, **usual | options)
    assert path.read_bytes() == before


def test_a_change_in_a_small_column_is_other_data(tmp_path):
    options = {"by": "species", "seed": np.int64(1), "checkpoint": tmp_path / "run"}
    ox.permutation_test(ox.rda(ENV * [1e6, 1, 1], Y[:, 0]), 9, **options)
    with pytest.raises(ox.InputError, match="differs in its data"):
        ox.permutation_test(ox.rda(ENV * [1e6, 1, 2], Y[:, 0]), 9, **options)


def test_other_files_and_later_versions_are_refused(tmp_path):
    (tmp_path / "notes").write_text("mine")
    np.save(tmp_path / "array.npy", np.ones(3))
    np.savez(tmp_path / "pickled.npz", header=np.array({"a": 1}))
    np.savez(tmp_path / "later.npz", header=json.dumps({"format": checkpoint.FORMAT, "version": 2}))
    for path in tmp_path.iterdir():
        before = path.read_bytes()
        with pytest.raises(
            ox.InputError, match="version 2" if path.stem == "later" else "no checkpoint"
        ):
            ox.permutation_test(ox.cca(Y, ENV), checkpoint=path)
        assert path.read_bytes() == before


def test_a_stored_checkpoint_of_version_1_resumes(tmp_path, dune):
    path = shutil.copy(ROOT / "tests/data/checkpoint_v1.npz", tmp_path)
    assert np.load(path)["sites.done"] == 100
    fit = ox.cca(dune.community, dune.env, "A1 + moisture")
    assert_close(
        ox.permutation_test(fit, 199, by="axis", checkpoint=path).null,
        ox.permutation_test(fit, 199, by="axis", seed=1).null,
    )
