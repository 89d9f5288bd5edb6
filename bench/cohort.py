"""Times the jobs of a study of 10,000 samples, beside their floors and the fastest peer.

A unit is the time of one float64 product of two 4,000 × 4,000 matrices. Tests have 999 permutations
and include their fit. Each job runs in a process of its own, with a time limit.
"""

import argparse
import dataclasses
import pickle
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import ordination_xp as ox
from bench.measuring import in_new_process, report, timed
from bench.workloads import cohort, microbiome
from ordination_xp_backends import backend_of

MODEL = "clinic + diet + x0 + x1"
SUBJECTS = ox.Design(subjects="subject")
SECONDS_ALLOWED = 300


@dataclasses.dataclass(frozen=True)
class Job:
    """`floor` is in units. `peers` are by name and engine, and take the same data as `call`."""

    call: Callable
    floor: float | None = None
    needs_distances: bool = True
    peers: dict[str, Callable] = dataclasses.field(default_factory=dict)


def tested(fit, **options):
    return ox.permutation_test(fit, 999, seed=1, **options)


def permanova_job(factor):
    def peer(engine):
        def call(data):
            from skbio import DistanceMatrix
            from skbio.stats.distance import permanova

            groups = list(data["env"][factor])
            return permanova(DistanceMatrix(data["distances"]), groups, engine=engine, seed=1)

        return call

    return Job(
        lambda data: ox.permanova(data["distances"], data["env"], factor, 999, seed=1),
        peers={"scikit-bio, binaries": peer(None), "scikit-bio, Numba": peer("numba")},
    )


def approximate_pcoa(data):
    from skbio import DistanceMatrix
    from skbio.stats.ordination import pcoa

    return pcoa(DistanceMatrix(data["distances"]), method="fsvd", dimensions=3)


def of_counts(call, floor):
    return Job(call, floor, needs_distances=False)


def dbrda(data, formula):
    return ox.dbrda(data["distances"], data["env"], formula)


def cca(data, formula):
    return ox.cca(data["community"], data["env"], formula)


def coca(data):
    return ox.coca(data["community"], data["predictor"], n_axes=3)


JOBS = {
    "PERMANOVA of diet": permanova_job("diet"),
    "PERMANOVA of clinic": permanova_job("clinic"),
    "Bray–Curtis": of_counts(lambda data: ox.distances(data["community"]), 8),
    "Jaccard": of_counts(lambda data: ox.distances(data["community"], "jaccard"), 10),
    "PCoA, 3 axes": Job(
        lambda data: ox.pcoa(data["distances"], n_axes=3),
        1.5,
        peers={"scikit-bio, fsvd (approximate)": approximate_pcoa},
    ),
    "dbRDA of four terms, type II": Job(lambda data: tested(dbrda(data, MODEL), by="type2"), 20),
    "diet * visit, with subjects": Job(
        lambda data: tested(dbrda(data, "diet * visit"), by="type2", design=SUBJECTS), 20
    ),
    "all pairs of clinic": Job(lambda data: tested(dbrda(data, "clinic"), by="pairs"), 20),
    "CCA of four terms": of_counts(lambda data: tested(cca(data, MODEL)), 20),
    "robust CCA of diet": of_counts(lambda data: tested(cca(data, "diet"), scheme="robust"), 20),
    "robust CCA of diet, with subjects": of_counts(
        lambda data: tested(cca(data, "diet"), scheme="robust", design=SUBJECTS), 20
    ),
    "robust CO-CA, 3 axes": of_counts(lambda data: tested(coca(data), scheme="robust"), 25),
    "dispersion about centroids": Job(
        lambda data: tested(
            ox.dispersion(data["distances"], data["env"]["clinic"], center="centroid")
        ),
        1.5,
    ),
    "CO-CA in 10 folds": of_counts(lambda data: ox.cross_validate(coca(data), folds=10, seed=1), 7),
}


def prepare(folder, samples):
    """Write the workload and its distances, unless an earlier run has left them in the folder."""
    if not (folder / "distances.npy").exists():
        data = microbiome() if samples is None else cohort(samples=samples)
        (folder / "tables.pickle").write_bytes(pickle.dumps(data))
        np.save(folder / "distances.npy", np.asarray(ox.distances(data["community"])))


def load_compiled_loops():
    """Load the loops for sums within groups, as a long job or a series of shorter ones would."""
    numpy = backend_of(np.empty(0))
    for n_groups in (2, 64):
        numpy.sums_within_groups(np.eye(64), np.tile(np.arange(64) % n_groups, (99, 1)), n_groups)


def worker(name, peer, folder):
    job, data = JOBS[name], pickle.loads(Path(folder, "tables.pickle").read_bytes())
    if job.needs_distances:
        data["distances"] = np.load(Path(folder, "distances.npy"))
    warnings.simplefilter("ignore")
    call = job.peers.get(peer, job.call)
    if job.peers:
        # Neither side is charged for loading or compiling its code.
        if not peer:
            load_compiled_loops()
        size = min(len(data["env"]), 1000)
        call({"distances": data["distances"][:size, :size].copy(), "env": data["env"][:size]})
    seconds = timed(lambda: call(data))[0]
    if seconds < 1:
        seconds = float(np.median([timed(lambda: call(data))[0] for _ in range(5)]))
    report(seconds=seconds)


def measure(name, peer, folder):
    try:
        return in_new_process("bench.cohort", name, peer, folder, timeout=SECONDS_ALLOWED)
    except subprocess.SubprocessError:
        return {"seconds": np.inf, "peak_mb": np.nan}


def unit():
    matrix = np.random.default_rng(0).random((4000, 4000))
    return min(timed(lambda: matrix @ matrix)[0] for _ in range(2))


def has_binaries():
    """Say whether scikit-bio finds the library of scikit-bio-binaries."""
    script = "from skbio.binaries import available; raise SystemExit(not available())"
    return subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run the jobs whose names contain one of these")
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--microbiome", action="store_true", help="use that workload instead")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the workload")
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    options = parser.parse_args()
    if not options.alone and not has_binaries():
        print("scikit-bio-binaries was not found, so its rows time scikit-bio's Cython engine.")
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        prepare(folder, None if options.microbiome else options.samples)
        seconds_a_unit = unit()
        print(f"A unit is {seconds_a_unit:.2f} s.\n")
        print("| job | seconds | units | floor | peak MB | peers (s) |\n|" + " --- |" * 6)
        for name, job in JOBS.items():
            if not any(part in name for part in options.names or [""]):
                continue
            if options.microbiome and "visit" in name:
                continue  # that workload has no visits
            ours = measure(name, "", folder)
            peers = []
            for peer in () if options.alone else job.peers:
                seconds = measure(name, peer, folder)["seconds"]
                peers.append(f"{peer}: {seconds:.3g} ({seconds / ours['seconds']:.2g}×)")
            print(
                f"| {name} | {ours['seconds']:.3g} | {ours['seconds'] / seconds_a_unit:.2g} "
                f"| {job.floor or ''} | {ours['peak_mb']:,.0f} | {'; '.join(peers)} |",
                flush=True,
            )


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
