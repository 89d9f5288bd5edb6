"""What the figures hold. How they look is for the eye."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ordination_xp as ox
from tests.methods.test_diagrams import CALLS
from tests.support import assert_close, survey

Y, ENV, TRAITS = survey()


def labels(ax):
    return [text for text in ax.texts if text.get_text()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("scaling", ["sites", "species", "symmetric"])
def test_the_quadriplot(aravo, scaling):
    fit, ax = ox.dc_ca(aravo.community, aravo.env, aravo.traits), plt.subplots(figsize=(8, 8))[1]
    assert fit.plot(ax=ax, scaling=scaling) is ax
    assert (ax.get_aspect(), ax.get_xlabel()) == (1, "dc-CA axis 1 (7.7% of inertia)")
    assert_close(ax.collections[0].get_offsets().data, fit.scores("sites_lc", scaling, n_axes=2))
    shown = {text.get_text() for text in labels(ax)}
    assert {*aravo.traits, "Snow", "form5"} <= shown
    assert 10 < len(shown & set(aravo.community)) <= 16

    stretch = float(legend(ax)[-1].removeprefix("traits (× ").removesuffix(")"))
    tips = [text.xy for text in ax.texts if not text.get_text()][-8:]
    assert_close(
        np.sort(tips, axis=0), stretch * np.sort(fit.scores("traits", scaling, n_axes=2), axis=0)
    )
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in labels(ax)]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_sites_are_coloured_by_group(dune):
    ax = ox.cca(dune.community, dune.env, "A1 + moisture").plot(groups="use")
    assert legend(ax)[:3] == ["both", "grazing", "hayfield"]
    assert [len(points.get_offsets()) for points in ax.collections[:3]] == [8, 5, 7]


def test_one_constrained_axis_is_shown_against_the_first_residual_one(dune):
    fit = ox.cca(dune.community, dune.env, "A1")
    assert fit.plot().get_ylabel().startswith("Residual axis 1")
    assert ox.dc_ca(Y, ENV[:, 0], TRAITS).plot().get_ylabel().startswith("Residual axis 1")
    assert ox.ca(Y[:, :2] + 1).plot().get_ylabel() == ""
    assert ox.coca(Y, Y, n_axes=1).plot()[1].get_ylabel() == ""
    assert [text.get_text() for text in labels(ox.plots.correlation_circle(fit))] == ["A1"]


@pytest.mark.parametrize(
    ("method", "kinds"),
    [
        ("symmetric", ("response_sites", "predictor_species")),
        ("predictive", ("predictor_sites", "predictor_loadings")),
    ],
)
def test_coca_has_two_panels(river, method, kinds):
    fit, given = ox.coca(river.caddisflies, river.mayflies, method=method), plt.subplots(1, 2)[1]
    assert fit.plot(ax=given, scaling="benzecri", n_species=100) is given
    assert_close(
        given[0].collections[0].get_offsets().data, fit.scores(kinds[0], "benzecri", n_axes=2)
    )
    assert_close(
        given[1].collections[1].get_offsets().data, fit.scores(kinds[1], "benzecri", n_axes=2)
    )
    assert fit.plot(ax=plt.subplots()[1], panel=2).get_title() == "Predictor: 11 species"


@pytest.mark.parametrize("name", [*CALLS, "cca_pls", "wa", "wa_pls"])
def test_every_fit_plots(name):
    fit = CALLS[name](np.asarray) if name in CALLS else getattr(ox, name)(Y, ENV)
    figure = np.ravel(fit.plot(label_species=3, label_sites=False))[0].figure
    sites = next(ax for ax in figure.axes if ax.collections).collections[0]
    assert len(sites.get_offsets()) == len(fit.sites)
    heights = fit.explained * fit.inertia.total if name.endswith("pls") else fit.eigenvalues
    assert_close([bar.get_height() for bar in ox.plots.scree(fit).patches], heights[:15])


def test_the_labels_of_a_scree_plot_are_in_proportion_to_its_bars(river):
    ax = ox.plots.scree(ox.coca(river.caddisflies, river.mayflies))
    labels = np.array([float(text.get_text()) for text in ax.texts])
    heights = np.array([bar.get_height() for bar in ax.patches])
    assert_close(heights / heights[0], labels / labels[0], 0.02)


def test_fits_on_any_backend_plot(on):
    ax = ox.cca(on(Y), on(ENV)).plot(label_species=0, label_sites=False)
    assert_close(
        ax.collections[0].get_offsets().data, ox.cca(Y, ENV).scores("sites", n_axes=2), on.tolerance
    )


def test_the_correlation_circle_holds_correlations():
    fit = ox.pca(ENV, scale=False)
    tips = [text.xy for text in ox.plots.correlation_circle(fit).texts if not text.get_text()]
    assert_close(
        np.sort(tips, axis=0), np.sort(np.corrcoef(ENV.T, fit.row_scores.T)[:3, 3:5], axis=0)
    )


def test_the_plots_of_traits(aravo):
    fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits)
    test = ox.permutation_test(fit, 999, by="fourth_corner", seed=1)
    ax = ox.plots.fourth_corner(fit, test)
    assert_close(ax.images[0].get_array().data, fit.fourth_corner)
    assert ["*" in text.get_text() for text in ax.texts] == list(test.p_fdr <= 0.05)
    points = ox.plots.community_weighted_means(fit, "SLA", "Snow").collections[0].get_offsets().data
    assert_close(points.T, [aravo.env["Snow"], fit.community_weighted_means()["SLA"]])
    line = ox.plots.species_niche_centroids(fit).lines[0]
    assert_close(np.diff(line.get_ydata()) / np.diff(line.get_xdata()), fit.axis_correlations[:1])


def test_null_distributions_and_cross_validation_curves():
    test = ox.permutation_test(ox.dc_ca(Y, ENV, TRAITS), 99, by="axis", seed=1)
    ax = test.plot(row="axis2")
    assert (ax.lines[0].get_xdata()[0], len(ax.patches)) == (test.statistic[1], 2)
    results = {
        "_cca": ox.cross_validate(ox.cca(Y, ENV)),
        "pls": ox.cross_validate(ox.cca_pls(Y, ENV)),
    }
    ax = ox.plots.cross_validation(results)
    assert legend(ax) == list(results)
    assert_close(ax.lines[1].get_ydata(), results["pls"].fit_percent)


def test_labels_stay_text(aravo):
    name = r"$\bad{$ <b>"
    env, traits = (
        aravo.env.rename(columns={"Snow": name}),
        aravo.traits.rename(columns={"SLA": name}),
    )
    fit = ox.dc_ca(aravo.community, env, traits)
    test = ox.permutation_test(fit, 9, by="term", level="sites")
    groups = [name, "$x$", "_y"] * 25
    for ax in (
        fit.plot(groups=groups),
        ox.plots.fourth_corner(fit),
        ox.plots.community_weighted_means(fit, name, name),
        test.plot(row=name),
    ):
        ax.figure.canvas.draw()  # as mathematics it would not parse
        assert any(name in text.get_text() for text in ax.figure.findobj(plt.Text))
    for result in (fit, test):
        assert "&lt;b&gt;" in result._repr_html_()
        assert "<b>" not in result._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ox.cca(Y, ENV).plot(axes=(1, 4)), "from 1 to 3"),
        (lambda: ox.cca(Y, ENV).plot(markers=np.arange(24)), "at most 5"),
        (lambda: ox.plots.fourth_corner(ox.cca(Y, ENV)), "dc_ca"),
        (lambda: ox.permutation_test(ox.cca(Y, ENV), 9, keep_null=False).plot(), "keep_null"),
    ],
)
def test_unusable_requests(call, message):
    with pytest.raises(ox.InputError, match=message):
        call()
