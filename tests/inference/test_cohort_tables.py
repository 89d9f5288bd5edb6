"""The tables of a cohort's paper: each variable alone, pairs of cells, and species' responses."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control

import ordination_xp as ox
from tests.support import assert_close, survey

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
DUNE = ox.datasets.dune()
Y, BRAY = DUNE.community, ox.distances(DUNE.community)
ENV = DUNE.env.assign(a=list("xy") * 10, b=list("ppqq") * 5)


def test_each_variable_is_tested_alone_on_its_own_rows(backend):
    env = ENV[["A1", "moisture", "management"]].copy()
    env.iloc[:3, 0] = np.nan
    options = {"missing": "drop", "seed": 1}
    table = ox.permanova(BRAY, env, None, 99, by="alone", **options, backend=backend).to_frame()
    singly = pd.concat(ox.permanova(BRAY, env, name, 99, **options).to_frame() for name in env)
    assert_close(table[["R2", "F", "p"]], singly[["R2", "F", "p"]])
    assert table["n"].tolist() == [17, 20, 20]
    assert_close(table["p_fdr"], false_discovery_control(table["p"]))


def test_a_variable_that_cannot_be_tested_does_not_stop_the_others():
    env = ENV[["A1"]].assign(country="NL", barcode=[f"b{i}" for i in range(20)])
    with pytest.warns(ox.OrdinationWarning, match="no p-value for 'country', 'barcode'"):
        table = ox.permanova(BRAY, env, None, 99, by="alone", seed=1).to_frame()
    assert table["p"].notna().tolist() == [True, False, False]
    assert table.loc["A1", "p_fdr"] == table.loc["A1", "p"]


def test_a_covariate_is_kept_for_each_variable():
    formula = "moisture + use + Condition(A1)"
    table = ox.permutation_test(ox.cca(Y, ENV, formula), 99, by="alone", seed=1).to_frame()
    one = ox.permutation_test(ox.cca(Y, ENV, "use + Condition(A1)"), 99, seed=1).to_frame()
    assert_close(table.loc["use", ["F", "p"]].astype(float), one[["F", "p"]].iloc[0])


def test_pairs_of_cells_are_the_pairs_of_the_joined_factor():
    cells = ox.permanova(BRAY, ENV, "a * b", 9, by="pairs", term="a:b").to_frame()
    joined = ox.permanova(BRAY, ENV.assign(cell=ENV.a + ENV.b), "cell", 9, by="pairs").to_frame()
    assert len(cells) == 6
    assert_close(sorted(cells["F"]), sorted(joined["F"]))


def test_blocks_of_several_columns_are_their_combinations():
    fit = ox.cca(Y, ENV, "A1")
    nulls = [
        ox.permutation_test(fit, 19, design=ox.Design(blocks=blocks), seed=1).null
        for blocks in (ENV.a + ENV.b, ["a", "b"], ENV[["a", "b"]])
    ]
    np.testing.assert_array_equal(nulls[0], nulls[1])
    np.testing.assert_array_equal(nulls[0], nulls[2])


def test_a_species_change_is_its_regression_coefficient():
    table = ox.permutation_test(ox.rda(Y, ENV, "A1 + a"), 9, by="species").to_frame()
    design = np.column_stack([np.ones(20), ENV.A1 / ENV.A1.std(ddof=0), ENV.a == "y"])
    slopes = pd.DataFrame(np.linalg.lstsq(design, Y)[0][1:].T, Y.columns)
    assert_close(table.filter(like="change_").loc[Y.columns], slopes)


def test_the_direction_of_a_species_in_a_cca():
    table = ox.permutation_test(ox.cca(Y, ENV, "A1"), 9, by="species").to_frame()
    mean = np.average(ENV.A1, weights=Y.sum(axis=1))
    is_above = ENV.A1 @ Y / Y.sum() > mean
    expected = is_above.map({True: "rises with A1", False: "falls with A1"})
    assert table.loc[Y.columns, "direction"].tolist() == expected.tolist()


def test_traits_are_fitted_on_the_species_scores():
    counts, _, traits = survey()
    fit = ox.ca(counts, n_axes=2)
    table = ox.envfit(fit, traits, 19, kind="species", seed=1).to_frame()
    turned = ox.envfit(ox.ca(counts.T, n_axes=2), traits, 19, seed=1).to_frame()
    assert_close(table[["R2", "p"]], turned[["R2", "p"]])
