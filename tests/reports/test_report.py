"""What the report says, and how it behaves in a browser."""

import html
import os
import pickle
import re
import shutil
import warnings

import numpy as np
import pytest

import ordination_xp as ox
from ordination_xp.reports.finding import finding
from ordination_xp.reports.methods import paragraph, script
from ordination_xp.reports.results import Record, Results
from ordination_xp.reports.words import p_text
from tests.methods.test_diagrams import CALLS
from tests.support import assert_close

HOSTILE = '</text><script>document.title="x"</script> $a$ &amp;'


def part(path, name):
    return html.unescape(re.search(rf'(?s)id="{name}">(.*?)</', path.read_text("utf-8"))[1])


def said(fit, *tests, **others):
    return " ".join(finding(Results(fit, Record(), dict(enumerate(tests)), **others)))


def test_the_finding_is_built_from_the_numbers(dune, river):
    fit = ox.cca(dune.community, dune.env, "moisture + manure + Condition(A1)")
    overall, terms = (ox.permutation_test(fit, 999, by=by, seed=1) for by in (None, "type2"))
    text = said(fit, terms, overall)
    assert (
        f"moisture and manure explain {fit.r_squared:.0%} of the total inertia, beyond A1 (" in text
    )
    assert f"gives evidence of a relation: p = {overall.p_value[0]:g}, from 999" in text
    assert f"manure (p = {terms.p_value[1]:g})" in text

    other = ox.cca(dune.community, np.random.default_rng(0).normal(size=20))
    assert "no clear evidence" in said(other, ox.permutation_test(other, 99, seed=1))
    assert said(other).endswith("Nothing was tested.")
    pair = ox.coca(river.caddisflies, river.mayflies)
    assert "0.3% of the variation, with 3 axes" in said(
        pair, validations={"": ox.cross_validate(pair)}
    )
    assert [p_text(p) for p in (1e-5, 0.0504, 0.05, 0.337)] == ["0.00001", "0.0504", "0.05", "0.34"]


@pytest.mark.parametrize("name", CALLS)
def test_every_method_has_its_sentences_and_a_reference(name):
    results = Results(fit := CALLS[name](np.asarray), Record(), {})
    text, references = paragraph(results)
    assert f"{len(fit.sites)} {'species' if name == 'snc_rda' else 'sites'}" in finding(results)[0]
    assert len(references) == len(re.findall(r"[a-z.] (19|20)\d\d[;)]", text)) > 0


def test_the_script_repeats_the_run_and_the_methods_tell_its_steps(tmp_path):
    gut, path = ox.datasets.gut(), tmp_path / "report.html"
    with warnings.catch_warnings(action="ignore"):
        even = ox.rarefy(ox.aggregate(gut.community, "genus"), 1000, seed=3)
        fit = ox.dbrda(ox.distances(even, "bray"), gut.env, "diet + week")
    test = ox.permutation_test(fit, 99, by="pairs", design=ox.Design(subjects="subject"))
    ox.report(pickle.loads(pickle.dumps(fit)), path, tests=test)
    for fact in (
        "summed by genus",
        "rarefied to 1,000",
        "Bray–Curtis",
        f"seed {test.seed}",
        "'subject'",
    ):
        assert fact in part(path, "methods")
    page = path.read_text("utf-8")
    places = (
        'id="finding"',
        "<svg",
        "Dropped sites with a total",
        "<table",
        'id="methods"',
        "<pre",
    )
    assert sorted(places, key=page.index) == list(places)
    with warnings.catch_warnings(action="ignore"):
        exec(part(path, "script"), names := {"community": gut.community, "env": gut.env})
    assert_close(names["pairs"].null, test.null)


def test_a_table_that_was_edited_is_not_claimed(dune, tmp_path):
    path = ox.report(ox.pcoa(ox.distances(dune.community) ** 0.5), tmp_path / "report.html")
    assert "Bray" not in part(path, "methods")
    assert part(path, "script").endswith("fit = ox.pcoa(distances)")


def test_only_a_report_is_overwritten(dune, tmp_path):
    fit, path = ox.dispersion(ox.distances(dune.community), dune.env["use"]), tmp_path / "a.html"
    assert ox.report(fit, ox.report(fit, path)) == path
    path.write_text("mine")
    with pytest.raises(ox.InputError, match="is no report"):
        ox.report(fit, path)
    with pytest.raises(ox.InputError, match="no test's result"):
        ox.report(fit, tmp_path / "b.html", tests=[fit])
    assert path.read_text() == "mine"


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium")) is None:
        (pytest.fail if os.environ.get("NEEDS_BROWSER") else pytest.skip)("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=program, args=quiet)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 320])
def test_the_page_in_a_browser(browser, dune, tmp_path, width):
    env = dune.env.rename(columns={"A1": "the thickness of the uppermost layer of the soil" * 2})
    fit = ox.cca(dune.community.rename(columns={"Emp.nig": HOSTILE}), env.iloc[:, :3])
    tests = [ox.permutation_test(fit, 999, by=by, seed=1) for by in (None, "type2", "species")]
    path = ox.report(fit, tmp_path / "report.html", tests=tests)
    page, requests = browser.new_page(viewport={"width": width, "height": 640}), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert (requests, page.title(), page.locator("script").count()) == (
        [path.as_uri()],
        fit.title,
        0,
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    first = page.locator("#finding").bounding_box()
    assert first["y"] + first["height"] < 640
    for table, test in zip(page.locator("table").all(), tests, strict=False):
        cell, p = (
            table.locator("td").first,
            test.p_fwer.min() if test.by == "species" else test.p_value[0],
        )
        assert float(cell.inner_text()) == pytest.approx(p)
        assert cell.bounding_box()["x"] + cell.bounding_box()["width"] < width

    # The pointer goes to where matplotlib drew each marker, not to where the name waits.
    for layer, table, name in ((3, fit.sites, "s19"), (1, fit.species, HOSTILE)):
        marker = page.locator(f"#PathCollection_{layer} > g > use").nth(table.index.get_loc(name))
        marker.scroll_into_view_if_needed()
        box, text = marker.bounding_box(), page.locator(".named text", has_text=name)
        assert not text.is_visible()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        assert text.is_visible()


def test_the_results_of_other_fits_are_named_as_such(dune):
    distances = ox.distances(dune.community, "hellinger")
    test = ox.permanova(distances, dune.env, "management", 99, seed=1)
    assert "A separate PERMANOVA of management gives" in said(ox.pcoa(distances), test)
    assert "separate" not in said(ox.dbrda(distances, dune.env, "management", n_axes=2), test)
    fit = ox.cca(dune.community, dune.env)
    other = ox.cross_validate(ox.wa(dune.community, dune.env, "moisture"))
    assert "of moisture, at sites" in said(fit, validations={"WA": other})
    parts = ox.varpart(fit, {"soil": "A1", "farm": "use"}, 99, seed=1)
    assert f"for soil (p = {parts.tests.p_value[0]:g})" in said(fit, partition=parts)
    species = ox.permutation_test(fit, 99, by="species", seed=1)
    assert "Of 30 species, these were picked out" in said(fit, species.select([0, 1]))


def test_different_tables_have_different_names_in_the_script(dune):
    fit = ox.coinertia(ox.pca(dune.community), ox.pca(dune.env[["A1", "moisture"]]))
    assert script(Results(fit, Record(), {})).endswith("ox.pca(table), ox.pca(table_2))")
