"""Results of every class, for tests of storage. `python -m tests.samples FOLDER` stores them.

It uses only what 0.1.0 has, so that the release can write its own samples.
"""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import ordination_xp as ox

_rng = np.random.default_rng(0)
SITES = [f"s{i}" for i in range(12)]
Y = pd.DataFrame(_rng.poisson(4, (12, 6)) + np.eye(12, 6), SITES, list("abcdef"))
X = pd.DataFrame(_rng.poisson(4, (12, 5)) + 1, SITES, list("ghijk"))
ENV = pd.DataFrame(_rng.normal(size=(12, 2)), SITES, ["x", "z"]).assign(
    use=["hay", "sheep", "none"] * 4, dose=pd.Categorical([10, 10, 40] + [20, 40, 10] * 3)
)
TRAITS = pd.DataFrame(_rng.normal(size=(6, 2)), Y.columns, ["t", "u"])


def fits():
    numbers = ENV[["x", "z"]]
    return {
        "ca": ox.ca(Y),
        "sparse": ox.cca(scipy.sparse.csr_array(Y.to_numpy()), numbers.to_numpy()),
        "cca": ox.cca(Y, ENV, "poly(x, 2) + use + Condition(z)"),
        "levels": ox.cca(Y, ENV, "as.numeric(dose)"),
        "dc_ca": ox.dc_ca(Y, numbers, TRAITS),
        "coca": ox.coca(Y, X, n_axes=2),
        "symmetric": ox.coca(Y, X, method="symmetric"),
        "cca_pls": ox.cca_pls(Y, numbers),
        "wa": ox.wa(Y, numbers),
        "wa_pls": ox.wa_pls(Y, ENV["x"], n_axes=1),
        "hill_smith": ox.hill_smith(ENV, dtype="float32"),
        "fuzzy_ca": ox.fuzzy_ca(Y, [3, 3]),
        "between": ox.between(Y, ENV["use"]),
        "discriminant": ox.discriminant(numbers, ENV["use"]),
        "coinertia": ox.coinertia(Y, X),
        "rlq": ox.rlq(Y, numbers, TRAITS),
        "omi": ox.omi(Y, numbers),
        "dpcoa": ox.dpcoa(Y, np.abs(np.subtract.outer(np.arange(6), np.arange(6))) ** 0.5),
        "dca": ox.dca(Y, n_axes=1),
    }


def results():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The cross-validated fit")  # these tables are noise
        return _results(fits())


def _results(made):
    return made | {
        "test": ox.permutation_test(made["cca"], 19, by="margin", seed=1),
        "max_test": ox.permutation_test(made["dc_ca"], 19, seed=1),
        "pairs": ox.permutation_test(made["dc_ca"], 19, by="fourth_corner", seed=1),
        "cv": ox.cross_validate(made["cca_pls"]),
        "wa_cv": ox.cross_validate(made["wa"], folds=3, seed=1),
        "selection": ox.forward_selection(made["sparse"], 19, alpha=1, seed=1),
    }


def shown(result):
    """Return every table that a result gives, as plain numbers."""
    if not isinstance(result, ox.Fit):
        return {"table": result.to_frame().to_numpy(float)}
    tables = {kind: result.scores(kind) for kind in result.kinds}
    if result.method == "cca" and result.labelled:
        tables["predicted"] = result.predict(ENV)
    return {name: np.asarray(table, float) for name, table in tables.items()}


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), results()
    others = ox.Design(blocks="use", within="series"), ox.datasets.dune()
    content = pickle.dumps((made, {name: shown(one) for name, one in made.items()}, others))
    (folder / f"results_{ox.__version__}.pickle.gz").write_bytes(gzip.compress(content, mtime=0))
    for scheme in ("weighted", "paper"):
        path = folder / f"checkpoint_coca_{scheme}.npz"
        ox.permutation_test(made["coca"], 19, seed=1, reweight=scheme != "paper", checkpoint=path)
