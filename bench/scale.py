"""Time and memory on sparse tables of 20,000 species, and as permutations grow to ten million."""

import sys

import numpy as np
import scipy.sparse

import ordination_xp as ox
from bench.measuring import in_new_process, report, timed
from bench.workloads import survey

SPECIES, ENTRIES_A_SITE = 20_000, 100


def sparse_survey(sites, seed=0):
    """Return counts, variables and traits. Each site holds 100 species from near its own place."""
    rng = np.random.default_rng(seed)
    place = rng.random((sites, 2))
    columns = np.empty((sites, ENTRIES_A_SITE), dtype=np.int32)
    for start in range(0, sites, 5000):
        # Species lie on a 200 × 100 grid; a site draws one from each of 100 interleaved lattices.
        near = place[start : start + 5000, None] + rng.normal(
            size=(min(5000, sites - start), ENTRIES_A_SITE, 2)
        ) * [0.15, 0.25]
        cell = (np.abs(1 - np.abs(1 - near % 2)) * [20, 10]).astype(int).clip(max=[19, 9])
        columns[start : start + 5000] = np.sort(
            (cell[..., 0] * 10 + cell[..., 1]) * ENTRIES_A_SITE + np.arange(ENTRIES_A_SITE)
        )
    counts = rng.geometric(0.3, size=columns.size).astype(float)
    starts = np.arange(sites + 1, dtype=np.int32) * ENTRIES_A_SITE
    community = scipy.sparse.csr_array((counts, columns.ravel(), starts), shape=(sites, SPECIES))
    optima = np.column_stack(np.divmod(np.arange(SPECIES) // ENTRIES_A_SITE, 10)) / [20, 10]
    env, traits = (
        x @ rng.normal(size=(2, k)) + 0.3 * rng.normal(size=(len(x), k))
        for x, k in ((place, 10), (optima, 8))
    )
    return community, env, traits


JOBS = {
    "CA, 2 axes": lambda y, e, t: ox.ca(y, n_axes=2),
    "CCA": lambda y, e, t: ox.cca(y, e),
    "dc-CA and its max test, 999 permutations": lambda y, e, t: ox.permutation_test(
        ox.dc_ca(y, e, t), 999, seed=1
    ),
    "CCA and its test, 99 permutations": lambda y, e, t: ox.permutation_test(
        ox.cca(y, e), 99, seed=1
    ),
}


def worker(job, size):
    if job in JOBS:
        tables = sparse_survey(size)
        report(seconds=timed(lambda: JOBS[job](*tables))[0])
    else:
        data = survey("plots")
        fit = ox.dc_ca(data["community"], data["env"], data["traits"])
        report(seconds=timed(lambda: ox.permutation_test(fit, size, level="sites", seed=1))[0])


def row(job, sizes):
    results = (in_new_process("bench.scale", job, size) for size in sizes)
    cells = (f"{result['seconds']:.2g} s, {result['peak_mb']:.0f} MB" for result in results)
    print(f"| {job} | {' | '.join(cells)} |", flush=True)


def main():
    print("| job | 10,000 sites | 100,000 sites |\n| --- | --- | --- |")
    for job in JOBS:
        row(job, (10_000, 100_000))
    print("\n| job | 100,000 permutations | 10,000,000 |\n| --- | --- | --- |")
    row("dc-CA site test on `plots`", (100_000, 10_000_000))


if __name__ == "__main__":
    worker(sys.argv[2], int(sys.argv[3])) if sys.argv[1:2] == ["--worker"] else main()
