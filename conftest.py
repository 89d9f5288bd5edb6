"""Settings for the whole suite, the examples in docstrings included."""

import atexit
import collections
import os
import re
import sys

# Several CPU devices stand in for several GPUs. JAX reads these when it is first imported.
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # the suite mostly compiles
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a process of its own
os.environ.setdefault("MPLBACKEND", "agg")

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import ordination_xp as ox

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _examples_write_to_a_folder_of_their_own(request, monkeypatch):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
        request.getfixturevalue("doctest_namespace").update(ox=ox, np=np, pd=pd)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_collection_modifyitems(items):
    """Mark as slow whatever needs JAX or PyTorch, starts processes, or runs the manual."""
    for item in items:
        if re.search(r"jax|torch|cluster|worker|killed|test_the_examples_run", item.nodeid):
            item.add_marker(pytest.mark.slow)


def pytest_sessionfinish(exitstatus):
    """Leave before CuPy's finalisers call the pretended devices, which are gone by then."""

    def leave():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(int(exitstatus))

    if "cpucuda" in sys.modules:
        atexit.register(leave)


def pytest_terminal_summary(terminalreporter):
    """Say in one line why tests were skipped."""
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = collections.Counter(one.longrepr[2].removeprefix("Skipped: ") for one in skipped)
    if reasons:
        listed = "; ".join(f"{count} because {reason}" for reason, count in reasons.items())
        terminalreporter.write_line(f"Skipped: {listed}.")
