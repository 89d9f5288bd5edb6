"""Figures of large tables: their layers, groups and names."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from matplotlib.patches import Ellipse, Polygon

import ordination_xp as ox
from ordination_xp.plots import text as lettering
from ordination_xp.plots.names import shortened
from tests.plots.test_plots import labels, legend
from tests.support import assert_close

GUT = ox.datasets.gut()
FIT = ox.cca(GUT.community, GUT.env, "diet + week")


def test_a_large_table_shows_its_sites_above_the_species_that_contribute_most():
    points = ox.plots.points(FIT)
    shares = FIT.contributions().iloc[:, :2].sum(axis=1)
    drawn = points.query("layer == 'species'")
    assert len(drawn) == 12
    assert set(shares.nlargest(5).index) < set(drawn["id"]) < set(shares.nlargest(30).index)
    sites, species = FIT.plot().collections[:2]
    assert sites.zorder > species.zorder
    assert_close(sites.get_offsets().data, points.query("layer == 'sites'")[["x", "y"]])
    arrow = points.query("kind == 'arrow'").iloc[0]
    assert_close(
        arrow[["x", "y"]].astype(float) / arrow["stretch"], FIT.scores("env").loc["week"][:2]
    )


def test_layers_are_chosen_and_styled():
    assert legend(FIT.plot(show="sites")) == ["sites"]
    assert [name.split()[0] for name in legend(FIT.plot(show=["env"]))] == ["diet", "environment"]
    style = {"sites": {"s": 50, "color": "red"}, "env": {"color": "k"}, "labels": {"fontsize": 11}}
    ax = FIT.plot(style=style, opacity=0.3)
    sites = ax.collections[0]
    assert (sites.get_sizes()[0], *sites.get_facecolor()[0]) == (50, 1, 0, 0, 0.3)
    assert {text.get_fontsize() for text in labels(ax)} == {11}
    assert [to_hex(t.arrow_patch.get_edgecolor()) for t in ax.texts if not t.get_text()] == [
        "#000000"
    ]


def test_an_ellipse_covers_what_the_legend_says():
    rng = np.random.default_rng(0)
    fit = ox.pca(rng.normal(size=(4000, 2)) @ [[1, 0.8], [0, 0.5]], scale=False)
    ax = fit.plot(
        groups=fit.scores("sites")[:, 0] * 0 + np.arange(4000) % 2, ellipses=0.8, show="sites"
    )
    ellipse = next(patch for patch in ax.patches if isinstance(patch, Ellipse))
    unit = ellipse.get_patch_transform().inverted().transform(fit.scores("sites")[::2])
    assert (np.hypot(*unit.T) < 1).mean() == pytest.approx(0.8, abs=0.025)
    assert "80% of a group's sites" in ax.get_legend().get_title().get_text()
    assert all(points.get_rasterized() for points in ax.collections)


def test_hulls_spiders_and_paths():
    shuffled = GUT.env.sample(frac=1, random_state=1)
    fit = ox.cca(GUT.community.loc[shuffled.index], shuffled, "diet + week")
    ax = fit.plot(groups="diet", hulls=True, spiders=True, paths="subject", order="week")
    scores, (*spiders, paths) = (
        fit.scores("sites", n_axes=2),
        (one for one in ax.collections if isinstance(one, LineCollection)),
    )
    control = scores[shuffled["diet"] == "control"]
    hull = next(patch for patch in ax.patches if isinstance(patch, Polygon))
    assert_close(hull.get_xy().max(axis=0), control.max())
    assert_close(spiders[0].get_segments()[0][0], control.mean())
    assert_close(paths.get_segments()[0], scores.loc[GUT.env.index[:4]])


@pytest.mark.parametrize(("count", "markers"), [(40, None), (16, np.arange(96) // 48)])
def test_no_look_is_used_twice_and_a_missing_group_is_grey(count, markers):
    groups = (
        pd.Series(np.arange(96) % count, GUT.env.index).map("g{}".format).mask(np.arange(96) == 5)
    )
    ax = FIT.plot(groups=groups, markers=markers, show="sites")
    looks = [
        (
            to_hex(one.get_facecolor()[0]),
            to_hex(one.get_edgecolor()[0]),
            one.get_paths()[0].vertices.tobytes(),
        )
        for one in ax.collections
    ]
    assert len(set(looks)) == len(looks) > count
    assert sum(len(one.get_offsets()) for one in ax.collections) == 96
    assert (looks[-1][0], legend(ax)[:3], legend(ax)[count]) == (
        "#bbbbbb",
        ["g0", "g1", "g2"],
        "group missing",
    )


def test_a_number_gets_a_scale():
    ax = FIT.plot(gradient=GUT.env["age"].mask(GUT.env["week"] == 0), show="sites")
    assert_close(ax.collections[1].get_array().data, GUT.env.query("week > 0")["age"])
    assert (ax.child_axes[0].get_ylabel(), legend(ax)) == ("age", ["age missing"])


def test_taxa_are_named_by_their_last_informative_rank_and_stay_distinct():
    names = ox.plots.points(FIT, n_species=264).query("layer == 'species'").set_index("id")["name"]
    assert names.is_unique
    assert list(names[["ASV1", "ASV11"]]) == ["Bacteroides ASV1", "Lachnospiraceae ASV11"]
    lineages = [
        "k__B;f__F;g__G;s__",
        "k__B;f__F;g__G;s__albus",
        "k__B;f__H;g__G",
        "k__B;f__H;g__",
        "Poa",
    ]
    fit = ox.ca(GUT.community.iloc[:, :5].set_axis(lineages, axis=1) + 1)
    names = ox.plots.points(fit, show="species")["name"]
    assert list(names) == ["G (F)", "G albus", "G (H)", "H", "Poa"]
    long = [f"{'a' * 30}{middle}{'z' * 30}" for middle in ("one", "two", "onf")]
    assert len(set(shortened(long))) == 3
    assert max(map(len, shortened(long))) < 40


def test_letters_that_no_font_has_give_one_warning(monkeypatch, recwarn):
    monkeypatch.setattr(lettering, "_find_fonts_with", lambda letters: ((), letters))
    groups = GUT.env["diet"].map({"control": "对照", "fibre": "繊維", "protein": "é"})
    for draw in (
        lambda: FIT.plot(groups=groups),
        ox.dispersion(ox.distances(GUT.community), groups).plot,
    ):
        draw().figure.savefig(io.BytesIO())
        assert ["No font" in str(one.message) for one in recwarn] == [True]
        recwarn.clear()


def test_chinese_is_drawn_in_a_font_that_has_it(recwarn):
    if lettering.fonts_for("肠道")[1]:
        pytest.skip("no Chinese font is installed")
    ax = ox.ca(GUT.community.iloc[:, :4].add_prefix("肠道") + 1).plot()
    ax.figure.savefig(io.BytesIO())
    assert "肠道ASV1" in [text.get_text() for text in labels(ax)]
    assert not recwarn.list


def test_text_is_six_points_in_one_column(aravo):
    fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits)
    for ax in (
        fit.plot(panel=1),
        FIT.plot(groups="subject"),
        ox.plots.fourth_corner(fit),
        ox.plots.scree(fit),
    ):
        ax.figure.canvas.draw()
        smallest = min(
            text.get_fontsize() for text in ax.figure.findobj(plt.Text) if text.get_text()
        )
        assert smallest * (86 / 25.4) / ax.figure.get_tightbbox().width >= 6


def test_the_figures_of_the_follow_up(dune):
    fitted = ox.envfit(fit := ox.ca(dune.community), dune.env, 9, axes=(2, 3), scaling="species")
    points = ox.plots.points(fit, envfit=fitted, groups="use")
    assert_close(points.query("kind == 'centroid'")[["x", "y"]], fitted.centroids)
    assert_close(points.query("layer == 'sites'")["y"], fit.scores("sites", "species")["axis3"])
    assert "moisture" in [text.get_text() for text in labels(fitted.plot())]

    spread = ox.dispersion(ox.distances(dune.community), dune.env["use"])
    drawn = spread.plot().collections[0].get_offsets().data[:, 0]
    assert_close(drawn, spread.distances[dune.env["use"] == "both"])

    sets = {"a": "A1", "b": "moisture", "c": "management", "d": "use"}
    result = ox.varpart(ox.rda(dune.community, dune.env), sets, 0)
    ax = result.plot()
    for text, union, value in zip(ax.texts[4:], result.unions, result.fractions, strict=False):
        at = ax.transData.transform(text.get_position())
        assert (
            tuple(n for n, p in zip(sets, ax.patches, strict=True) if p.contains_point(at)) == union
        )
        assert float(text.get_text().replace("−", "-")) == pytest.approx(100 * value, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"show": ["traits"]}, "'sites', 'species', 'env'"),
        ({"ellipses": True}, "needs groups="),
        ({"groups": "diet", "ellipses": 95}, "between 0 and 1"),
        ({"gradient": "diet"}, "takes numbers"),
        ({"opacity": 50}, "from 0 to 1"),
        ({"style": {"samples": {}}}, "'samples'"),
        ({"paths": np.arange(96)}, "none has two visits"),
        ({"envfit": ox.envfit(ox.ca(GUT.community), GUT.env[["age"]], 9)}, "another fit"),
    ],
)
def test_options_that_cannot_be_drawn(options, message):
    with pytest.raises(ox.InputError, match=message):
        FIT.plot(**options)
    assert not plt.get_fignums()


def test_beside_a_lone_axis_everything_follows_the_residual_one(dune):
    fit = ox.dbrda(ox.distances(dune.community), dune.env, "A1", community=dune.community)
    fitted = ox.envfit(fit, dune.env[["management"]], 9)
    points = ox.plots.points(fit, envfit=fitted, groups="management").set_index("id")
    sites, species = (points[points["layer"] == layer] for layer in ("sites", "species"))
    assert_close(
        species["y"] / species["stretch"], dune.community[species.index].corrwith(sites["y"])
    )
    assert_close(
        points.query("layer == 'envfit'")["y"], sites.groupby("group", observed=True)["y"].mean()
    )


def test_a_style_for_each_site_goes_with_its_site():
    ax = FIT.plot(groups="diet", style={"sites": {"s": GUT.env["age"].iloc[::-1]}})
    assert_close(ax.collections[1].get_sizes(), GUT.env.query("diet == 'fibre'")["age"])
