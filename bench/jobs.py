"""The jobs of the speed benchmark: our call, the peer's, and the target."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

import ordination_xp as ox
from bench.workloads import SIZES, microbiome, survey
from ordination_xp_backends import to_numpy

PERMUTATIONS = 9999
FACTORS = ("subject", "clinic", "diet")
NUMBERS = [f"x{number}" for number in range(40)]
MODEL = " + ".join(["clinic", "diet", *NUMBERS[:10]])


@dataclasses.dataclass(frozen=True)
class Job:
    title: str
    kind: str
    workload: str
    peer: str
    target: int
    #: How many permutations the peer runs, for a test. Its time is scaled to ours.
    peer_permutations: int = 0
    #: The share of the machine's matrix-product rate to reach.
    target_share: float = 0
    #: How many times the peer does what is timed, such as one permutation of one axis.
    peer_repeats: int = PERMUTATIONS

    def ours(self, data, backend) -> Callable[[], np.ndarray]:
        """Fit what the job starts from, and return the call to be timed, which gives the answer."""
        y, env, traits, x = (data[name] for name in ("community", "env", "traits", "predictor"))
        method, _, task = (
            self.kind.rpartition("_") if "axis" not in self.kind else ("cca", "", "axis")
        )
        fit = {
            "ca": lambda: ox.ca(y, n_axes=5, backend=backend),
            "cca": lambda: ox.cca(y, env, backend=backend),
            "dc_ca": lambda: ox.dc_ca(y, env, traits, backend=backend),
            "coca": lambda: ox.coca(y, x, n_axes=5 if task == "cv" else 1, backend=backend),
        }[method]
        if task == "fit":
            return lambda: to_numpy(fit().eigenvalues)
        fitted, options = fit(), {"by": "axis", "n_axes": 1} if task == "axis" else {}
        if task == "bootstrap":

            def eigenvalues():
                result = ox.bootstrap(fitted, self.peer_repeats)
                return [result.interval(kind) for kind in result.kinds] and fitted.eigenvalues

            return lambda: to_numpy(eigenvalues())
        options |= {"scheme": "weighted"}  # the peers permute, too
        if task == "cv":
            return lambda: to_numpy(ox.cross_validate(fitted).fit_percent)

        def test():
            result = ox.permutation_test(fitted, PERMUTATIONS, **options)
            return np.concat([result.sites.f, result.species.f]) if result.sites else result.f

        return test

    def python_peer(self, data) -> Callable[[], np.ndarray]:
        community, env = pd.DataFrame(data["community"]), pd.DataFrame(data["env"])
        if self.peer == "prince":
            import prince

            return lambda: prince.CA(n_components=5, random_state=0).fit(community).eigenvalues_
        from skbio.stats.ordination import cca

        return lambda: cca(community, env).eigvals.to_numpy()[: env.shape[1]]

    def flops(self):
        """Return the FLOPs of the large products that we carry out, where their number is fixed."""
        n, m, p, q, _ = SIZES[self.workload]
        if self.kind in ("cca_test", "cca_axis_test"):
            blocks = max(1, min(8, n // 48))
            return PERMUTATIONS * (p * n * n * (1 + 1 / blocks) + 2 * n * p * (p + 2))
        if self.kind == "dc_ca_test":
            return PERMUTATIONS * (2 * p * q * (n + m) + n * p * (p + 3) + m * q * (q + 3))
        return None


@dataclasses.dataclass(frozen=True)
class MicrobiomeJob(Job):
    """A call with its default options, on 1,000 samples × 9,028 taxa."""

    def ours(self, data, backend):
        community, env = data["community"], variables_of(data)
        if self.kind == "bray":
            return lambda: to_numpy(ox.distances(community, backend=backend))[0]
        if self.kind == "permanova":
            distances = ox.distances(community, backend=backend)
            return lambda: ox.permanova(distances, env, "diet", PERMUTATIONS).f
        if self.kind.endswith("axes_of_coca"):
            fit = ox.coca(community, data["predictor"], backend=backend)
            scheme = None if self.kind.startswith("default") else "robust"
            return lambda: ox.permutation_test(fit, PERMUTATIONS, scheme=scheme).f[:0]
        formula = {"subject": "subject", "selection": " + ".join(NUMBERS)}.get(self.kind, MODEL)
        fit = ox.cca(community, env, formula, backend=backend)
        if self.kind == "selection":
            options = {"max_terms": 8, "alpha": 1}
            return lambda: ox.forward_selection(fit, PERMUTATIONS, **options).steps["p"][:0]
        by = {"axes": "axis", "species": "species"}.get(self.kind)
        return lambda: ox.permutation_test(fit, PERMUTATIONS, by=by).f[:1]

    def python_peer(self, data):
        from scipy.spatial.distance import pdist, squareform

        return lambda: squareform(pdist(data["community"], "braycurtis"))[0]

    def flops(self):
        return None


def tables_of(workload):
    """Return a workload as arrays of numbers, which every peer can read."""
    if workload != "microbiome":
        return survey(workload)
    tables = microbiome()
    codes = {name: pd.factorize(tables["env"][name])[0] for name in FACTORS}
    tables["env"] = tables["env"].assign(**codes)
    tables["distances"] = ox.distances(tables["community"])
    return {name: table.to_numpy(float) for name, table in tables.items()}


def variables_of(data):
    names = [*NUMBERS, *FACTORS]
    return pd.DataFrame(data["env"], columns=names).astype(dict.fromkeys(FACTORS, "category"))


JOBS = [
    Job("CCA overall test", "cca_test", "plots", "vegan", 40, 4000),
    Job("CCA overall test", "cca_test", "region", "vegan", 200, 150, target_share=0.6),
    Job("CCA first-axis test", "cca_axis_test", "region", "vegan", 1500, 25),
    Job("dc-CA max test", "dc_ca_test", "plots", "douconca", 50, 4000),
    Job("dc-CA max test", "dc_ca_test", "region", "douconca", 25, 1000),
    Job("CO-CA axis test", "coca_test", "paired", "cocorresp", 200, 50),
    Job("CO-CA leave-one-out, 5 axes", "coca_cv", "plots", "cocorresp", 50),
    Job("CO-CA leave-one-out, 5 axes", "coca_cv", "paired", "cocorresp", 100),
    Job("dc-CA fit", "dc_ca_fit", "continent", "douconca", 50),
    Job("CCA fit", "cca_fit", "continent", "scikit-bio", 50),
    Job("CA, 5 axes", "ca_fit", "continent", "prince", 3),
    Job("CCA, 999 bootstrap replicates", "cca_bootstrap", "region", "vegan", 30, 10, 0, 999),
    MicrobiomeJob("Bray–Curtis", "bray", "microbiome", "SciPy", 5),
    MicrobiomeJob("PERMANOVA", "permanova", "microbiome", "vegan", 300, 60),
    MicrobiomeJob("CCA by axis, all 36", "axes", "microbiome", "vegan", 0, 2, 0, 36 * PERMUTATIONS),
    MicrobiomeJob("CCA by species", "species", "microbiome", "", 0),
    MicrobiomeJob("CCA of 200 subjects", "subject", "microbiome", "vegan", 0, 2),
    # `ordistep` tests each candidate of each step: 40 + 39 + ... + 33.
    MicrobiomeJob("Selection of 8 in 40", "selection", "microbiome", "vegan", 0, 6, 0, 292 * 9999),
    MicrobiomeJob("CO-CA, 6 axes, default", "default_axes_of_coca", "microbiome", "", 0),
    MicrobiomeJob(
        "CO-CA, 6 axes, robust", "axes_of_coca", "microbiome", "cocorresp", 0, 1, 0, 6 * 9999
    ),
]
