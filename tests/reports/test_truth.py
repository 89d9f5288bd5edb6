"""Over a grid of methods, tables, designs and tests, a report says only what its results hold."""

import html
import itertools
import re

import numpy as np
import pytest

import ordination_xp as ox
from ordination_xp.reports.finding import finding, particulars
from ordination_xp.reports.methods import paragraph, script
from ordination_xp.reports.results import Record, Results
from ordination_xp.reports.words import p_text
from tests.reports.test_report import part
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
GUT = ox.datasets.gut()
RNG = np.random.default_rng(0)
COMMUNITY = GUT.community.iloc[:48, :60]
ENV = GUT.env[:48].assign(age=RNG.normal(size=48), east=RNG.random(48), north=RNG.random(48))
ENV["plate"] = list("aabbcc") * 8
FORMULA = "week + plate + Condition(age)"
DEPTH = int(COMMUNITY.sum(axis=1).sort_values().iloc[3])

#: Each step, with the words that tell of it and of no other.
STEPS = {
    "none": (lambda y: y, None),
    "filtered": (lambda y: ox.filter_species(y, min_sites=12), "at least 12 sites"),
    "rarefied": (lambda y: ox.rarefy(y, DEPTH, seed=4), f"rarefied to {DEPTH:,}"),
    "summed": (lambda y: ox.aggregate(y, "family"), "by family"),
    "transformed": (lambda y: ox.transform(y, "hellinger"), "Hellinger"),
}
METHODS = {
    "cca": (ox.cca, "canonical correspondence analysis"),
    "rda": (ox.rda, "redundancy analysis"),
    "dbrda": (lambda y, *more: ox.dbrda(ox.distances(y), *more), "Bray–Curtis"),
}
DESIGNS = {
    "free": (None, None),
    "subjects": (ox.Design(subjects="subject"), "'subject'"),
    "blocks": (ox.Design(blocks="diet"), "within each 'diet'"),
    "space": (ox.Design(space=["east", "north"]), "Moran spectral"),
}
TESTS = [{}, {"by": "type2"}, {"by": "axis"}, {"by": "pairs"}, {"by": "margin"}]
#: Every method meets every step and every design, and the tests take turns.
GRID = [
    (method, step, list(DESIGNS)[(i + j) % 4], TESTS[(i + 2 * j) % 5])
    for (i, method), (j, step) in itertools.product(enumerate(METHODS), enumerate(STEPS))
]


def numbers_in(text):
    text = re.sub(r"\b(19|20)\d\d[;)]|'[^']*'|plate\S*|[Aa]xis \d|\d\.\d+\.\d\S*", "", text)
    return {number.replace(",", "") for number in re.findall(r"\d[\d,]*\.?\d*(?<![.,])", text)}


@pytest.mark.parametrize(("method", "step", "design", "options"), GRID, ids=str)
def test_every_number_and_step_is_that_of_the_objects(method, step, design, options):
    table = STEPS[step][0](COMMUNITY)
    fit = METHODS[method][0](table, ENV, FORMULA)
    test = ox.permutation_test(fit, 79, design=DESIGNS[design][0], seed=5, **options)
    results = Results(fit, Record(), {"test": test})
    opening, (methods, _) = finding(results), paragraph(results)
    sentences = [*opening, *methods.split(". ")]
    assert len(set(sentences)) == len(sentences)

    # The finding has no number but these.
    p_values = test.p_fwer if test.by == "pairs" else test.p_value
    counts = [len(fit.sites), len(fit.species), 79, len(p_values), np.sum(p_values <= 0.05)]
    allowed = {*map(str, counts), *(p_text(p) for p in p_values[np.isfinite(p_values)])}
    for share in (fit.r_squared, fit.adjusted_r_squared):
        allowed |= {f"{100 * abs(float(share)):.{digits}f}" for digits in (0, 1)}
    if any(low < 0.05 < high for low, high in test.p_interval):
        allowed.add("0.05")  # the level that such a p-value is said to be near
    assert numbers_in(" ".join(opening + particulars(results))) <= allowed
    assert p_text(np.nanmin(p_values)) in opening[1]
    assert ("no clear" in opening[1] or "none gives" in opening[1]) == (np.nanmin(p_values) > 0.05)
    is_mixed = np.nanmin(p_values) <= 0.05 < np.nanmax(p_values) and test.by != "axis"
    assert ("no clear evidence for" in " ".join(particulars(results))) == is_mixed

    # The methods name what was done, and nothing else of its kind.
    assert METHODS[method][1] in methods
    for chosen, kind in ((step, STEPS), (design, DESIGNS)):
        told = {name for name, (_, words) in kind.items() if words and words in methods}
        assert told == {chosen} - {"none", "free"}
    assert "'age'" in methods or " age" in methods
    assert "seed 5" in methods
    if step == "rarefied":
        assert f"left out {48 - len(table)} of the 48 sites" in methods
        assert "seed 4" in methods

    exec(script(results), names := {"community": COMMUNITY, "table": COMMUNITY, "env": ENV})
    assert_close(names["fit"].eigenvalues, fit.eigenvalues)
    np.testing.assert_array_equal(names["test"].p_value, test.p_value)


@pytest.mark.parametrize("cell", [(0, 0), (17, 41), (47, 59)])
def test_a_table_that_was_edited_in_any_cell_is_not_claimed(cell):
    table = ox.transform(COMMUNITY, "hellinger")
    table.iloc[cell] += 1e-6
    assert "Hellinger" not in paragraph(Results(ox.rda(table, ENV, "week"), Record(), {}))[0]


def test_bad_news_is_never_cut_from_the_finding(dune, tmp_path):
    fit = ox.cca(dune.community, dune.env.assign(noise=RNG.normal(size=20)), "noise + use")
    tests = [ox.permutation_test(fit, 99, by=by) for by in (None, "type2", "axis", "species")]
    validation = ox.cross_validate(fit)
    assert validation.fit_percent.max() < 0
    path = ox.report(fit, tmp_path / "report.html", tests=[*tests, validation])
    assert "predicts no better than the mean" in part(path, "finding")


def test_cross_validations_are_compared_and_a_selection_is_told(river, tmp_path):
    fit = ox.coca(river.caddisflies, river.mayflies)
    others = [ox.cca(river.caddisflies, river.env, name) for name in ("station", "date")]
    validations = [ox.cross_validate(one) for one in (fit, *others)]
    selection = ox.forward_selection(ox.cca(river.caddisflies, river.env), 99, seed=1)
    text = part(ox.report(fit, tmp_path / "a.html", tests=[*validations, selection]), "finding")
    best = sorted((one.fit_percent.max() for one in validations), reverse=True)
    assert re.findall(r"at best ([\d.]+)%", text) == [f"{one:.1f}" for one in best]
    assert all(name in text for name in selection.selected)


def test_a_permanova_leads_with_the_pcoa_and_has_words_for_headings(dune, tmp_path):
    fit = ox.dbrda(ox.distances(dune.community), dune.env, "use + A1")
    tests = [ox.permutation_test(fit, 1, by=by, seed=1) for by in (None, "type2")]
    page = html.unescape(ox.report(fit, tmp_path / "a.html", tests=tests).read_text("utf-8"))
    first, second, *_ = re.findall(r"(?s)<figcaption>(.*?)</figcaption>", page)
    assert "Principal coordinate" in first
    assert "even random groups" in second
    assert "from 1 permutation." in page
    headings = re.findall(r"(?s)<(?:h[1-3]|th|caption)\b[^>]*>(.*?)</", page)
    assert [text for text in headings if re.search(r"_|type2|axis\d", text)] == []


def test_the_stars_of_the_fourth_corner_follow_the_text(aravo, tmp_path):
    fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits)
    test = ox.permutation_test(fit, 999, by="fourth_corner", seed=1)
    page = ox.report(fit, tmp_path / "a.html", tests=[test]).read_text("utf-8")
    assert np.sum(test.p_fwer <= 0.05) != np.sum(test.p_fdr <= 0.05)
    assert len(re.findall(r"\d\*</text>", page)) == np.sum(test.p_fwer <= 0.05)


def test_the_script_makes_a_table_only_once():
    table = ox.filter_species(COMMUNITY, min_sites=12)
    distances = ox.distances(table)
    fit = ox.dbrda(distances, ENV, "week", community=table)
    test = ox.permanova(distances, ENV, "week + age", 19, by="alone", seed=1)
    text = script(Results(fit, Record(), {"alone": test}))
    assert (text.count("ox.filter_species("), text.count("ox.distances(")) == (1, 1)
    exec(text, names := {"community": COMMUNITY, "env": ENV})
    np.testing.assert_array_equal(names["alone"].p_value, test.p_value)
