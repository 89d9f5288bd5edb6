"""What 0.2.0 can store beyond `tests.samples`. `python -m tests.samples_0_2 FOLDER` stores it.

It uses only what 0.2.0 has, so that the release can write its own samples.
"""

import gzip
import io
import pickle
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import ordination_xp as ox
from tests import samples
from tests.samples import ENV, TRAITS, X, Y

SUBJECT = np.arange(24) // 2
_rng = np.random.default_rng(1)
VISITS = pd.DataFrame({"mass": SUBJECT + 0.2 * _rng.normal(size=24), "subject": SUBJECT})
VISIT_COUNTS = pd.DataFrame(_rng.poisson(5, (24, 6)) + 1, columns=Y.columns)
CELLS = ENV.assign(side=["east", "west"] * 6)


def results():
    distances, crossed = ox.distances(Y), ox.cca(Y, CELLS, "use * side")
    cca, dbrda = ox.cca(Y, ENV, "x + use"), ox.dbrda(distances, ENV, "x + use", community=Y)
    return samples.results() | {
        "dbrda": dbrda,
        "pcoa": ox.pcoa(distances),
        "dispersion": ox.dispersion(distances, ENV["use"]),
        "residual": cca.residual(),
        "ridge": ox.cca(Y, ENV, "x + z", ridge=0.5),
        "double_ridge": ox.dc_ca(Y, ENV[["x", "z"]], TRAITS, ridge=0.5),
        "detrended": ox.coca(Y, X, n_axes=2, detrend=2),
        "robust": ox.permutation_test(ox.coca(Y, X, n_axes=2), 19, seed=1, scheme="robust"),
        "by_pairs": ox.permutation_test(dbrda, 19, by="pairs", seed=1),
        "envfit": ox.envfit(ox.ca(Y), ENV[["x", "use"]], 19, seed=1),
        "partition": ox.varpart(cca, {"a": "x", "b": "use"}, 19, seed=1),
        "bootstrap": ox.bootstrap(crossed, 9, seed=1),
    }


def with_unusual_types():
    """Return fits whose frames had types that 0.2.0 wrote, and could not read.

    pandas needs dateutil 2 for the named time zone.
    """
    import dateutil.tz
    import pyarrow

    days = pd.date_range("2020-03-20", periods=len(Y), tz=dateutil.tz.tzoffset("IST", 19800))
    coded = pd.ArrowDtype(pyarrow.dictionary(pyarrow.int8(), pyarrow.string()))
    columns = {
        "sparse": pd.arrays.SparseArray([0.0, 0.0, 2.5] * 4, fill_value=0.0),
        "sparse_truths": pd.arrays.SparseArray([False, True] * 6),
        "coded": pd.array(list(ENV["use"]), coded),
        "lists": pd.array([[1, 2], [3]] * 6, pd.ArrowDtype(pyarrow.list_(pyarrow.int64()))),
        "day": days,
        "local": days.tz_convert(dateutil.tz.tzlocal()),
        "named": days.tz_convert("dateutil/Europe/Amsterdam"),
        "utc": days.tz_convert(dateutil.tz.tzutc()),
    }
    return {name: ox.cca(Y, ENV.assign(**{name: one}), "x") for name, one in columns.items()} | {
        "index": ox.ca(Y.set_axis(days))
    }


def checkpointed():
    """Return, by name, a fit and the options of a test whose meaning has changed since."""
    design = ox.Design(subjects="subject")
    return {
        "coca": (ox.coca(Y, X, n_axes=2), {}),
        "subjects": (ox.cca(VISIT_COUNTS, VISITS, "mass"), {"by": "type2", "design": design}),
    }


def shown(result):
    if isinstance(result, ox.Bootstrap):
        return {"species": np.asarray(result.interval("species"))}
    if isinstance(result, ox.Fit):
        return samples.shown(result)
    return {"table": result.to_frame().select_dtypes("number").to_numpy(float)}


def _store(folder):
    made, packed = results(), io.BytesIO()
    tables = {name: shown(one) for name, one in made.items()}
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(packed, "w") as archive:
        unusual = {f"unusual/{name}": fit for name, fit in with_unusual_types().items()}
        for name, result in (made | unusual).items():
            ox.save(result, Path(scratch, "result.ox"))
            archive.write(Path(scratch, "result.ox"), f"{name}.ox")
        for name, (fit, options) in checkpointed().items():
            path = Path(scratch, f"{name}.npz")
            test = ox.permutation_test(fit, 19, seed=1, checkpoint=path, **options)
            tables[f"checkpoint {name}"] = shown(test)
            archive.write(path, path.name)
        archive.writestr("results.pickle", pickle.dumps(made))
        for name, arrays in tables.items():
            with archive.open(f"{name}.tables.npz", "w") as member:
                np.savez(member, **arrays)
    (folder / f"stored_{ox.__version__}.zip.gz").write_bytes(
        gzip.compress(packed.getvalue(), mtime=0)
    )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        _store(Path(sys.argv[1]))
