"""Runs a measurement in a process of its own, so that its peak memory is its own too."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def in_new_process(module, *arguments, env=None, timeout=None):
    """Run `python -m module --worker ...`, and return the JSON on the last line that it prints."""
    command = [sys.executable, "-m", module, "--worker", *map(str, arguments)]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=env, timeout=timeout
    )
    return json.loads(done.stdout.splitlines()[-1])


def report(**results):
    """Print a worker's results, with its peak memory in MB."""
    print(json.dumps(results | {"peak_mb": _peak_bytes() / 1e6}))


def _peak_bytes():
    # On Linux, `ru_maxrss` starts from the size of the parent process.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def timed(call):
    """Return the seconds that a call takes, and its result."""
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def product_rate(placement, size=1500):
    """Return the FLOPs a second of a large matrix product."""
    matrix = placement.floats(np.random.default_rng(0).random((size, size)))
    with placement.scope():
        seconds = [timed(lambda: float((matrix @ matrix)[0, 0]))[0] for _ in range(5)]
    return 2 * size**3 / np.median(seconds[1:])
