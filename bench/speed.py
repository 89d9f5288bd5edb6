"""Times us beside the peers in one run, and checks that the answers agree.

Each round runs the peer and then each backend, so that a ratio compares moments close together.
"""

import argparse
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import ordination_xp as ox
from bench.comparison import HEADER, Comparison, draw_chart
from bench.jobs import JOBS, tables_of
from bench.measuring import in_new_process, product_rate, report, timed
from ordination_xp_backends import choose_placement, load_backend

PYTHON_PEERS = {"prince": "prince", "scikit-bio": "skbio", "SciPy": "scipy"}
REPEATS = 5


def save(workload, folder):
    folder.mkdir()
    for name, table in tables_of(workload).items():
        np.concat([table.shape, table.ravel()]).tofile(folder / f"{name}.bin")


def load(folder):
    files = {path.stem: np.fromfile(path) for path in Path(folder).glob("*.bin")}
    return {name: flat[2:].reshape(int(flat[0]), -1) for name, flat in files.items()}


def worker(number, who, folder):
    job, data = JOBS[int(number)], load(folder)
    if who == "peer":
        seconds, answer = timed(job.python_peer(data))
        return report(seconds=seconds, answer=list(answer))
    warnings.simplefilter("ignore", ox.OrdinationWarning)
    call = job.ours(data, who)
    first, answer = timed(call)
    seconds = float(np.median([timed(call)[0] for _ in range(REPEATS if first < 3 else 1)]))
    rate = product_rate(choose_placement([], who)) if job.flops() else None
    return report(seconds=seconds, first=first, answer=answer.tolist(), rate=rate)


def is_installed(peer):
    if peer in PYTHON_PEERS:
        return importlib.util.find_spec(PYTHON_PEERS[peer]) is not None
    if not peer:
        return False
    check = ["Rscript", "-e", f"library({peer})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def run_peer(job, folder):
    if job.peer in PYTHON_PEERS:
        return in_new_process("bench.speed", JOBS.index(job), "peer", folder)
    command = [
        "Rscript",
        Path(__file__).with_name("peers.R"),
        job.kind,
        folder,
        str(job.peer_permutations),
    ]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    seconds, *answer = map(float, output.splitlines()[-1].split())
    return {
        "seconds": seconds * (job.peer_repeats if job.peer_permutations else 1),
        "answer": answer,
    }


def measure(job, folder, backends, rounds, has_peer):
    """Return the rounds' results, by who ran."""
    runs = {who: [] for who in ["peer"] * has_peer + backends}
    for _ in range(rounds):
        for who, results in runs.items():
            if who == "peer":
                results.append(run_peer(job, folder))
            else:
                env = os.environ | {"JAX_ENABLE_X64": "1"}
                results.append(in_new_process("bench.speed", JOBS.index(job), who, folder, env=env))
    return runs


def small_jobs():
    """Print the time to import the package, and that of a small test from start to end."""
    script = (
        "import time; began = time.perf_counter(); import ordination_xp as ox\n"
        "print(time.perf_counter() - began)\n"
        "for _ in range(2):\n"
        "    dune = ox.datasets.dune(); began = time.perf_counter()\n"
        "    fit = ox.cca(dune.community, dune.env, 'A1 + moisture + management')\n"
        "    ox.permutation_test(fit, 999)\n"
        "    print(time.perf_counter() - began)"
    )
    runs = [
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
        for _ in range(5)
    ]
    loading, first, second = np.median(
        [list(map(float, run.stdout.split())) for run in runs], axis=0
    )
    print(
        f"\nImport: {loading:.2f} s. A dune CCA with 999 permutations: "
        f"{1e3 * first:.0f} ms the first time, then {1e3 * second:.0f} ms."
    )


def usable(backends):
    for name in backends:
        try:
            yield load_backend(name).name
        except ox.BackendError as error:
            print(f"Left out the backend {name}: {error}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="run the jobs whose title and workload contain one of these"
    )
    parser.add_argument(
        "--backend",
        action="append",
        choices=["numpy", "jax", "cupy", "torch"],
        help="default: numpy and jax",
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--chart", type=Path, help="save a chart of NumPy's ratios here")
    options = parser.parse_args()
    jobs = [
        job
        for job in JOBS
        if any(name in f"{job.title} {job.workload}" for name in options.names or [""])
    ]
    backends = list(usable(options.backend or ["numpy", "jax"]))
    if not backends:
        return 1
    installed = {peer: is_installed(peer) for peer in dict.fromkeys(job.peer for job in jobs)}
    for peer in (peer for peer in installed if peer and not installed[peer]):
        print(f"Not installed, so not compared: {peer}")

    if any(installed[peer] for peer in installed if peer not in PYTHON_PEERS):
        # The reference BLAS makes R up to eight times slower, and so flatters us.
        subprocess.run(["Rscript", "-e", 'cat("R uses", extSoftVersion()[["BLAS"]], "\\n")'])

    print(HEADER)
    comparisons = []
    with tempfile.TemporaryDirectory() as temporary:
        for job in jobs:
            if not (folder := Path(temporary, job.workload)).exists():
                save(job.workload, folder)
            runs = measure(job, folder, backends, options.rounds, installed[job.peer])
            for backend in backends:
                comparisons.append(Comparison(job, backend, runs))
                print(comparisons[-1].row(), flush=True)
    small_jobs()
    if options.chart:
        draw_chart(comparisons, options.chart)
    return 0 if all(comparison.agrees for comparison in comparisons) else 1


if __name__ == "__main__":
    sys.exit(worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main())
