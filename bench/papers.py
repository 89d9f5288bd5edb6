"""Sets the figures that the papers print beside ours.

Four of their data sets may not be redistributed, so this needs a folder that holds them as CSV
files: `dune_traits/`, `birds/`, `roadside/` and `meadows/`.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import ordination_xp as ox


def show(what, values, digits=2):
    print(f"{what}: " + ", ".join(f"{value:.{digits}f}" for value in np.ravel(values)))


def dc_ca_papers(read):
    roles = ("community", "env", "traits")
    formulas = {"env_formula": "Moist + Manure", "trait_formula": "SLA + Seedmass"}
    fit = ox.dc_ca(*(read(f"dune_traits/{role}") for role in roles), **formulas)
    show("dune, axis correlations", fit.axis_correlations)
    show("dune, eigenvalues", fit.eigenvalues, 3)
    corner = fit.fourth_corner
    show("dune, fourth corner", [corner.loc["Moist", "Seedmass"], corner.loc["Manure", "SLA"]], 3)
    show("birds, eigenvalues", ox.dc_ca(*(read(f"birds/{role}") for role in roles)).eigenvalues, 9)


def coca_paper(read):
    beetles, plants = np.log1p(read("roadside/beetles")), read("roadside/plants")
    for name, community in (("beetles", beetles), ("plants", plants)):
        fit, detrended = ox.ca(community), ox.dca(community)
        show(f"{name}, CA", fit.eigenvalues[:3])
        show(f"{name}, total inertia", fit.inertia.total)
        show(f"{name}, DCA", detrended.eigenvalues[:3])
        show(f"{name}, DCA lengths", detrended.axis_lengths[:3])
    symmetric = ox.coca(beetles, plants, method="symmetric", n_axes=3)
    show("symmetric CO-CA, eigenvalues and sum", [*symmetric.eigenvalues, symmetric.inertia.total])
    show("its axis correlations", symmetric.axis_correlations)
    scores = symmetric.scores("predictor_sites", n_axes=2)
    show("the beetles' fit by two axes of the plants", 100 * ox.cca(beetles, scores).r_squared, 1)
    predictive = ox.coca(beetles, plants, n_axes=2)
    show("the same, in the predictive CO-CA", 100 * predictive.explained_response.sum(), 1)

    pairs = {
        "roadside": (beetles, plants),
        "meadows": (read("meadows/bryophytes"), read("meadows/vascular")),
    }
    for name, pair in pairs.items():
        fit = ox.coca(*pair, n_axes=8)
        show(f"{name}, leave-one-out fit", ox.cross_validate(fit).fit_percent, 1)
        for scheme in ("paper", "combined"):
            test = ox.permutation_test(fit, n_axes=4, scheme=scheme, seed=1)
            show(f"{name}, p-values, {scheme}", test.p_value, 4)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder

    def read(name):
        return ox.read_table(folder / f"{name}.csv", transpose=False, long=False)

    dc_ca_papers(read)
    show("dune, Hill–Smith", ox.hill_smith(ox.datasets.dune().env).eigenvalues[:5], 4)
    coca_paper(read)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ox.OrdinationWarning)
    main()
