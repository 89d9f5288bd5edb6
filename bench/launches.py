"""Count the kernel launches and the host reads of each main job on CuPy, without a GPU.

Run `python -m bench.launches`. It prints the table in docs/architecture.md.
"""

import functools
import os
import sys
import warnings
from pathlib import Path

import numpy as np

import ordination_xp as ox

THERE = {"backend": "cupy", "device": 1}


def jobs():
    """Return each job by name. All have 120 sites and 60 species."""
    rng = np.random.default_rng(0)
    env, traits = rng.normal(size=(120, 36)), rng.normal(size=(60, 2))
    counts, other = rng.poisson(2 * np.exp(0.5 * np.outer(env[:, 0], traits[:, 0])), (2, 120, 60))
    cca = functools.partial(ox.cca, counts, env[:, :3], **THERE)
    dc_ca = functools.partial(ox.dc_ca, counts, env[:, :3], traits, **THERE)
    coca = functools.partial(ox.coca, counts, other, **THERE)
    bray = functools.partial(ox.distances, counts, **THERE)

    def test(fit, **options):
        return functools.partial(ox.permutation_test, fit, 19, seed=1, **options)

    def folds(fit):
        return functools.partial(ox.cross_validate, fit)

    return {
        "CA": functools.partial(ox.ca, counts, **THERE),
        "CCA with 3 predictors": cca,
        "dc-CA with 3 predictors and 2 traits": dc_ca,
        "CO-CA with 6 axes": coca,
        "Bray–Curtis distances": bray,
        "test of the CCA": test(cca()),
        "test of the CCA by axis": test(cca(), by="axis"),
        "max test of the dc-CA": test(dc_ca()),
        "test of the dbRDA (PERMANOVA)": test(ox.dbrda(bray(), env[:, :3])),
        "default test of 2 CO-CA axes": test(coca(), n_axes=2),
        "weighted test of 2 CO-CA axes": test(coca(), n_axes=2, scheme="weighted"),
        "weighted test of 6 CO-CA axes": test(coca(), scheme="weighted"),
        "leave-one-out of a CCA with 36 predictors": folds(ox.cca(counts, env, **THERE)),
        "leave-one-out of 2 CO-CA axes": folds(coca(n_axes=2)),
    }


def count_all():
    """Return the launches and the host reads of each job. `cpucuda` must have been imported."""
    counts = sys.modules["cpucuda"].COUNTS
    found = {}
    with warnings.catch_warnings(action="ignore", category=ox.OrdinationWarning):
        for name, job in jobs().items():
            before = counts.copy()
            job()
            used = counts - before
            found[name] = used["launches"], used["waits"]
    return found


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[1] / "tests/cupy_on_cpu"))
    import cpucuda  # noqa: F401

    print("| job | launches | host reads |\n| --- | --- | --- |")
    for name, (launches, reads) in count_all().items():
        print(f"| {name} | {launches:,} | {reads} |", flush=True)
    os._exit(0)  # see cpucuda
