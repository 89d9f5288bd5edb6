"""The later steps of a study on the command line give what their functions give."""

import json
from pathlib import Path

import numpy as np
import pytest

import ordination_xp as ox
from bench.scenarios import random_tree
from tests.cli.test_cli import ARAVO, DUNE, RIVER, run  # noqa: F401
from tests.support import assert_close

DRAWS = "--permutations 99 --seed 1 --json"


@pytest.fixture
def printed(run):  # noqa: F811
    return lambda command: json.loads(run(f"{command} {DRAWS}").out)


def p_values(result, test):
    return [row["p"] for row in result["tests"][test]["rows"]]


def test_unifrac_and_the_dispersions_beside_a_permanova(run, printed):  # noqa: F811
    run("data gut gut")
    steps = "--exclude Escherichia --min-depth 1000 --metric unifrac --tree gut/tree.nwk"
    model = "--env gut/env.csv --formula diet --subjects subject --dispersion diet --out results"
    result = printed(f"permanova gut/community.csv {steps} {model}")
    gut = ox.datasets.gut()
    table = ox.filter_sites(ox.filter_species(gut.community, exclude="Escherichia"), min_total=1000)
    distances = ox.distances(table, "unifrac", tree=ox.read_tree("gut/tree.nwk"))
    env = gut.env.loc[table.index]
    assert_close(result["eigenvalues"], ox.dbrda(distances, env, "diet").eigenvalues)
    spread, design = ox.dispersion(distances, env["diet"]), ox.Design(subjects=env["subject"])
    expected = ox.permutation_test(spread, 99, design=design, seed=1)
    assert_close(p_values(result, "dispersion"), expected.p_value)
    assert "difference in spread" in Path("results/report.html").read_text("utf-8")


def test_nmds_and_each_variable_alone(printed, dune):
    distances = ox.distances(dune.community)
    result = printed(f"nmds {DUNE} --metric bray --envfit moisture")
    assert result["stress"] == pytest.approx(float(ox.nmds(distances, seed=1).stress))
    expected = ox.permanova(distances, dune.env, None, 99, by="alone", seed=1)
    result = printed(f"permanova {DUNE} --metric bray --by alone")
    assert_close(p_values(result, "alone"), expected.p_value)


def test_forward_selection(printed, dune):
    expected = ox.forward_selection(ox.cca(dune.community, dune.env), 99, seed=1)
    assert list(printed(f"cca {DUNE} --select")["selected"].values()) == [list(expected.selected)]


def test_space_and_a_tree(printed, aravo):
    places = aravo.env[[]].assign(east=np.arange(75) % 9, north=np.arange(75) // 9)
    places.to_csv("places.csv")
    newick, _ = random_tree(np.random.default_rng(0), list(aravo.community))
    Path("tree.nwk").write_text(newick)
    result = printed(f"dc-ca {ARAVO} --by axis --space places.csv --tree tree.nwk --out results")
    expected = ox.permutation_test(
        ox.dc_ca(aravo.community, aravo.env, aravo.traits),
        99,
        by="axis",
        design=ox.Design(space=places),
        species_design=ox.Design(tree=ox.read_tree("tree.nwk")),
        seed=1,
    )
    assert_close(p_values(result, "axis"), expected.p_value)
    page = Path("results/report.html").read_text("utf-8")
    assert all(words in page for words in ("in space", "along the tree", "Wagner, H. H."))


def test_the_covariates_of_a_coca(printed, river):
    result = printed(f"coca {RIVER} --env ardeche/env.csv --covariates date")
    expected = ox.coca(river.caddisflies, river.mayflies, covariates=river.env[["date"]])
    assert_close(result["eigenvalues"], expected.eigenvalues)
