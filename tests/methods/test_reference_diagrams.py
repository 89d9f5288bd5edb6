"""The values that ade4 computes, and vegan for DCA."""

import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import ordination_xp as ox
from tests.support import assert_close, assert_table, case, data

SOIL = ["A1", "moisture", "manure"]


def labelled_distances(table, metric):
    return pd.DataFrame(squareform(pdist(table, metric)), table.index, table.index)


def fit_for(name, backend):
    community, env = data("dune/community.csv"), data("dune/env.csv")
    aravo, fuzzy, where = (
        ox.datasets.aravo(),
        data("beetle_biology/fuzzy.csv"),
        {"backend": backend},
    )
    use = pd.Categorical(env["use"], ["hayfield", "both", "grazing"], ordered=True)

    def centred():
        return ox.pca(community, scale=False, **where)

    return {
        "pca_dune_centred": centred,
        "pca_dune_env": lambda: ox.pca(env[SOIL], **where),
        "mca_dune": lambda: ox.mca(env[["use", "management"]], **where),
        "hill_smith_dune": lambda: ox.hill_smith(env, **where),
        "mixed_dune": lambda: ox.mixed(env.assign(use=use), **where),
        "nsca_dune": lambda: ox.nonsymmetric_ca(community, **where),
        "decentred_ca_dune": lambda: ox.decentred_ca(community, env["A1"], **where),
        "fuzzy_ca_beetles": lambda: ox.fuzzy_ca(fuzzy, [7, 6, 6], **where),
        "fuzzy_pca_beetles": lambda: ox.fuzzy_pca(fuzzy, [7, 6, 6], **where),
        "pcoa_dune": lambda: ox.pcoa(labelled_distances(community, "braycurtis") ** 0.5, **where),
        "between_dune": lambda: ox.between(centred(), env["management"]),
        "within_dune": lambda: ox.within(centred(), env["management"]),
        "discriminant_dune": lambda: ox.discriminant(env[SOIL], env["management"], **where),
        "rda_dune": lambda: ox.rda(community, env, "A1 + moisture + manure", **where),
        "coinertia_dune": lambda: ox.coinertia(ox.pca(env[SOIL], **where), centred()),
        "omi_dune": lambda: ox.omi(community, env[SOIL], **where),
        "dpcoa_aravo": lambda: ox.dpcoa(
            aravo.community, labelled_distances(aravo.traits, "seuclidean"), **where
        ),
        "rlq_aravo": lambda: ox.rlq(aravo.community, aravo.env, aravo.traits, **where),
    }[name]()


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"{method}_dune"
            for method in ("mca", "hill_smith", "mixed", "nsca", "decentred_ca", "pcoa", "between")
        ),
        *(f"{method}_dune" for method in ("within", "discriminant", "rda", "coinertia", "omi")),
        *(
            "pca_dune_centred",
            "pca_dune_env",
            "fuzzy_ca_beetles",
            "fuzzy_pca_beetles",
            "dpcoa_aravo",
            "rlq_aravo",
        ),
    ],
)
def test_ade4(name, backend):
    fit = fit_for(name, backend)
    for key, wanted in case(name)[1].items():
        if not isinstance(wanted, dict):
            assert_close(getattr(fit, key), wanted)
            continue
        # ade4 cuts the names of variables short.
        wanted["rows"] = [row.replace("manag.", "management.") for row in wanted["rows"]]
        if (name, key) == ("mixed_dune", "row_scores"):  # these rows are numbered, not labelled
            wanted["rows"] = [f"s{int(row):02}" for row in wanted["rows"]]
        assert_table(getattr(fit, key), wanted, signed=key == "niche")


def test_published_hill_smith_eigenvalues(dune):
    eigenvalues = ox.hill_smith(dune.env, n_axes=5).eigenvalues
    assert [float(f"{value:.4g}") for value in eigenvalues] == [2.542, 1.858, 1.231, 0.9899, 0.6927]
