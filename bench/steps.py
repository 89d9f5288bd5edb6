"""Times UniFrac and NMDS beside their fastest peers, and a test in space beside the plain one.

Each job runs in a process of its own, with a time limit. `--cohort` adds UniFrac of 10,000 samples.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform

import ordination_xp as ox
from bench import scenarios
from bench.measuring import in_new_process, report, timed
from bench.workloads import cohort, microbiome
from ordination_xp.files.newick import _parse

#: Each of our metrics, with scikit-bio's name and options.
UNIFRAC = {
    "unifrac": ("unweighted_unifrac", {}),
    "weighted_unifrac": ("weighted_unifrac", {}),
    "normalized_unifrac": ("weighted_unifrac", {"normalized": True}),
}
STARTS = 20
METAMDS = f"""
d <- as.dist(as.matrix(read.table(commandArgs(TRUE)[1]))); set.seed(1)
time <- system.time(fit <- vegan::metaMDS(d, try = {STARTS - 1}, trymax = {STARTS - 1}, trace = 0))
cat(time[["elapsed"]], fit$stress)
"""


def random_newick(names):
    """Join random pairs of clades until one is left."""
    rng, clades = np.random.default_rng(0), list(names)
    while len(clades) > 1:
        first, second = (clades.pop(rng.integers(len(clades))) for _ in range(2))
        clades.append(f"({first}:{rng.exponential():.5f},{second}:{rng.exponential():.5f})")
    return clades[0] + ";"


def unifrac_worker(workload, metric, engine):
    y = (cohort() if workload == "cohort" else microbiome())["community"]
    if not isinstance(y, pd.DataFrame):
        y = pd.DataFrame.sparse.from_spmatrix(y).fillna(0)
    y.columns = [f"t{number}" for number in range(y.shape[1])]
    newick = random_newick(y.columns)
    if engine == "ours":
        tree = _parse(newick)

        def call(table):
            return ox.distances(table, metric, tree=tree).to_numpy()
    else:
        import skbio

        tree, (name, options) = skbio.TreeNode.read([newick]), UNIFRAC[metric]

        def call(table):
            given = {"taxa": list(table.columns), "tree": tree, "engine": engine}
            return skbio.diversity.beta_diversity(name, np.asarray(table), **given, **options).data

    if workload != "cohort":
        call(y if engine == "ours" else y[:20])  # neither side is charged for compiling
    seconds, distances = timed(lambda: call(y))
    report(seconds=seconds, checksum=float(distances.sum()))


def unifrac(workload, engines):
    for metric in UNIFRAC:
        ours = in_new_process("bench.steps", workload, metric, "ours", timeout=600)
        line = f"{metric} of {workload}: {ours['seconds']:.3g} s, {ours['peak_mb']:,.0f} MB"
        for engine in engines:
            peer = in_new_process("bench.steps", workload, metric, engine, timeout=600)
            np.testing.assert_allclose(ours["checksum"], peer["checksum"], 1e-8)
            ratio = peer["seconds"] / ours["seconds"]
            line += f"; scikit-bio, {engine}: {peer['seconds']:.3g} s ({ratio:.2g}×)"
        print(line, flush=True)


def nmds():
    distances = ox.distances(microbiome()["community"][:500])
    seconds, fit = timed(lambda: ox.nmds(distances, starts=STARTS, seed=1))
    line = f"NMDS of 500 sites, {STARTS} starts: {seconds:.3g} s, stress {float(fit.stress):.5f}"
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder, "distances.txt"), np.asarray(distances))
            output = subprocess.check_output(["Rscript", "-e", METAMDS, path], timeout=600)
        theirs, stress = map(float, output.split())
        line += f"; metaMDS: {theirs:.3g} s ({theirs / seconds:.2g}×), stress {stress:.5f}"
    print(line, flush=True)


def space():
    y, env = scenarios.in_space(np.random.default_rng(0), sites=2000, species=300)
    fit, design = ox.cca(y, env, "soil"), ox.Design(space=["east", "north"])
    apart = squareform(pdist(env[["east", "north"]]))
    calls = (
        lambda: ox.permutation_test(fit, seed=1),
        lambda: np.linalg.eigh(apart),
        lambda: ox.permutation_test(fit, design=design, seed=1),
    )
    rounds = [[timed(call)[0] for call in calls] for _ in range(5)]
    plain, decomposition, spectral = np.median(rounds, axis=0)
    print(
        f"CCA test of 2,000 sites: {spectral:.3g} s in space, {plain:.3g} s plain, "
        f"{decomposition:.3g} s for one decomposition"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=["unifrac", "nmds", "space"])
    parser.add_argument("--cohort", action="store_true")
    options = parser.parse_args()
    jobs = {"unifrac": lambda: unifrac("microbiome", ["numba"]), "nmds": nmds, "space": space}
    for name in options.jobs:
        jobs[name]()
    if options.cohort:
        unifrac("cohort", [])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    unifrac_worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
