"""A write that fails names the user's file and spares the old one; limits on memory are heeded."""

import errno
import os
import subprocess
import sys

import numpy as np
import pytest

import ordination_xp as ox
from ordination_xp.cli import main
from tests.samples import ENV, Y

FIT = ox.cca(Y, ENV, "x")
WRITERS = {
    "save": lambda path: ox.save(FIT, path),
    "report": lambda path: ox.report(FIT, path),
    "checkpoint": lambda path: ox.permutation_test(FIT, 99, seed=1, checkpoint=path),
}
needs_limits = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number), "/somewhere/.hidden.tmp")

    return fail


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("step", "stand_in", "message"),
    [
        ("os.fsync", failing(errno.ENOSPC), "No space"),
        ("pathlib.Path.replace", failing(errno.EACCES), "Permission denied"),
        ("os.access", lambda *_: False, "Permission denied"),
    ],
    ids=["full", "closed folder", "protected file"],
)
def test_a_failed_write(tmp_path, monkeypatch, name, step, stand_in, message):
    WRITERS[name](path := tmp_path / "mine")
    before = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(step, stand_in)
        with pytest.raises(ox.InputError, match=f"mine': {message}.*unchanged") as caught:
            WRITERS[name](path)
    assert isinstance(caught.value, OSError)
    assert ".tmp" not in str(caught.value)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_a_file_keeps_its_permissions(tmp_path):
    ox.save(FIT, path := tmp_path / "fit.ox")
    path.chmod(0o600)
    ox.save(FIT, path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("command", ["prepare", "ca"])
def test_a_failed_write_of_the_command_line(tmp_path, monkeypatch, capsys, command):
    Y.to_csv(tmp_path / "y.csv")
    monkeypatch.setattr("os.fsync", failing(errno.ENOSPC))
    monkeypatch.setattr("pathlib.Path.write_bytes", failing(errno.ENOSPC))
    assert main([command, str(tmp_path / "y.csv"), "--out", str(tmp_path / "mine")]) == 1
    assert "mine': No space left on device." in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["y.csv"]


def test_a_damaged_checkpoint_that_was_compressed(tmp_path):
    np.savez_compressed(path := tmp_path / "run.npz", header=np.arange(5000))
    content = path.read_bytes()
    path.write_bytes(content[:70] + bytes(30) + content[100:])
    with pytest.raises(ox.InputError, match="damaged"):
        WRITERS["checkpoint"](path)


def test_too_many_permutations_to_list_are_refused_at_once():
    with pytest.raises(ox.TooLargeError, match="1,000,000,000 permutations of 10,000 rows"):
        ox.draw_permutations(10_000, 10**9, seed=1)
    with pytest.raises(ox.TooLargeError):
        ox.draw_permutations(10**12, seed=1)


def test_permutations_do_not_depend_on_the_batches_in_which_they_are_listed(monkeypatch):
    expected = ox.draw_permutations(30, 50, seed=1)
    monkeypatch.setattr("ordination_xp.permutations.plans._CELLS_A_BATCH", 200)
    np.testing.assert_array_equal(ox.draw_permutations(30, 50, seed=1), expected)


UNDER_A_LIMIT = """
import resource, numpy as np, psutil, ordination_xp as ox
rng = np.random.default_rng(0)
fit = ox.cca(rng.poisson(2, (400, 300)), rng.normal(size=(400, 20)))
expected = ox.permutation_test(fit, 999, seed=1, batch_size=999).p_value
limit = getattr(psutil.Process().memory_info(), "{field}") + 300 * 2**20
resource.setrlimit(resource.{kind}, (limit, limit))
print(ox.permutation_test(fit, 999, seed=1).p_value == expected)
for call in (
    lambda: ox.draw_permutations(1000, 100_000, seed=1),
    lambda: ox.distances(rng.poisson(2, (8000, 5))),
    lambda: ox.permutation_test(fit, 10**8, keep_null=True),
):
    try:
        call()
    except ox.TooLargeError as error:
        print("needs about" in str(error))
"""


@needs_limits
@pytest.mark.parametrize(("kind", "field"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_limits_of_a_scheduler_are_part_of_the_plan(kind, field):
    script = UNDER_A_LIMIT.format(kind=kind, field=field)
    output = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120)
    assert output.split() == ["[", "True]", "True", "True", "True"]


def test_memory_that_runs_out_all_the_same_is_explained(monkeypatch):
    def exhausted(*_):
        raise MemoryError("Unable to allocate 9 GiB.")

    monkeypatch.setattr("ordination_xp.tables.transforms.transformed", exhausted)
    with pytest.raises(ox.TooLargeError, match="transform ran out of memory.*9 GiB") as caught:
        ox.transform(Y, "total")
    assert isinstance(caught.value, MemoryError)
