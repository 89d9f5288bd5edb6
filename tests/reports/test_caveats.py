"""What a reader of a result could otherwise misread is said beside it."""

import re

import numpy as np
import pytest

import ordination_xp as ox
from ordination_xp.reports.finding import finding, particulars
from ordination_xp.reports.methods import script
from ordination_xp.reports.page import _collect_results

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")

ARAVO, DUNE, GUT = ox.datasets.aravo(), ox.datasets.dune(), ox.datasets.gut()


def said(fit, *tests):
    results = _collect_results(fit, tests, {})
    return " ".join(finding(results) + particulars(results))


@pytest.mark.parametrize(("site_scores", "kind"), [(None, "species_lc"), ("wa", "species")])
def test_a_panel_says_so_when_its_species_are_placed_by_their_traits(site_scores, kind):
    fit = ox.dc_ca(ARAVO.community, ARAVO.env, ARAVO.traits)
    titles = [ax.get_title() for ax in fit.plot(site_scores=site_scores).figure.axes]
    assert ("(c) Species, placed by their traits" in titles) == (kind == "species_lc")
    points = ox.plots.points(fit, site_scores=site_scores).query("layer == 'species'")
    np.testing.assert_allclose(points["x"], fit.scores(kind).loc[points["id"], "axis1"])


def test_the_finding_of_a_dc_ca_has_its_fourth_corner_correlation():
    fit = ox.dc_ca(ARAVO.community, ARAVO.env, ARAVO.traits)
    assert f"fourth-corner correlation of {fit.eigenvalues[0] ** 0.5:.2f}" in said(fit)


def test_species_with_the_same_p_value_are_named_from_the_best_fitted():
    fit = ox.cca(ARAVO.community, ARAVO.env, "Snow")
    test = ox.permutation_test(fit, 99, by="species", seed=1)
    table = test.to_frame()
    assert (table["p_fwer"] == 0.01).sum() > 5
    best = table.nlargest(4, "r2")
    assert re.findall(r"(\w+\.\w+) \(", said(fit, test))[:4] == list(best.index)
    assert f"{best.index[0]} ({best['direction'].iloc[0]})" in said(fit, test)
    (printed,) = test.summary().values()
    assert list(printed.index[:4]) == list(best.index)


def test_terms_without_evidence_are_named_too_and_a_doubtful_p_value_is_marked():
    fit = ox.cca(DUNE.community, DUNE.env, "A1 + moisture + manure + management")
    test = ox.permutation_test(fit, 999, by="type2", seed=1)
    low, high = test.p_interval[0]
    assert low < 0.05 < high
    assert re.search(r"no clear evidence for .*manure \(p = ", said(fit, test))
    assert "For A1, the p-value is so near 0.05" in said(fit, test)
    assert "so near" not in said(fit, ox.permutation_test(fit, 999, seed=1))


def test_the_null_of_repeated_measures_is_not_called_a_permutation_of_sites():
    fit = ox.cca(GUT.community, GUT.env, "diet + week")
    test = ox.permutation_test(fit, 99, design=ox.Design(subjects="subject"), seed=1)
    labels = test.plot().get_legend_handles_labels()[1]
    assert labels[0].startswith("subjects randomised")


def test_a_script_names_the_tables_that_it_cannot_make(tmp_path):
    own = DUNE.env.assign(depth=DUNE.env["A1"] * 2)
    DUNE.community.to_csv(tmp_path / "plants.csv")
    plants = ox.read_table(tmp_path / "plants.csv")
    text = script(_collect_results(ox.cca(plants, own, "depth"), [], {}))
    assert text.startswith("# First define env,")
    exec(text, {"env": own})
    assert "#" not in script(_collect_results(ox.ca(plants), [], {}))


def test_the_terms_of_a_permanova_are_given_with_their_shares():
    distances = ox.distances(DUNE.community)
    test = ox.permanova(distances, DUNE.env, "moisture + manure", 999, by="type2", seed=1)
    text = said(ox.dbrda(distances, DUNE.env, "moisture + manure"), test)
    assert f"moisture (R² = {test.to_frame().loc['moisture', 'R2']:.0%}, p = " in text


@pytest.mark.parametrize("n_axes", [2, 3, 4])
def test_the_advice_on_close_axes_names_only_an_axis_that_stands_clear(n_axes):
    fit = ox.ca(DUNE.community)
    with pytest.warns(ox.OrdinationWarning, match="too close") as caught:
        drawn = ox.bootstrap(fit, 199, n_axes=n_axes, seed=1)
    advised = [int(option.partition("=")[2]) for option in caught[0].message.options]
    clear = [axis for axis in range(1, n_axes) if (axis, axis + 1) not in drawn.close_axes]
    assert advised == clear[-1:]
