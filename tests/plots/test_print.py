"""Figures at the sizes of a journal, judged by the boxes that matplotlib renders."""

import functools
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ordination_xp as ox
from tests.support import data

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
ONE_COLUMN, TWO_COLUMNS = 3.39, 7.1  # inches


def roadside():
    return np.log1p(data("roadside/beetles.csv")), data("roadside/plants.csv")


@functools.cache
def survey(name):
    """Return a community, its variables, and a second community."""
    if name == "ardeche":
        river = ox.datasets.ardeche()
        return river.caddisflies, river.env, river.mayflies
    found = getattr(ox.datasets, name)()
    env = found.env[["diet", "week"]] if name == "gut" else found.env
    return found.community.iloc[:, ::2], env, found.community.iloc[:, 1::2]


def traits_of(y):
    return (
        ox.datasets.aravo()
        .traits.sample(y.shape[1], replace=True, random_state=0)
        .set_axis(y.columns)
    )


METHODS = {
    "ca": lambda y, env, x: ox.ca(y),
    "dca": lambda y, env, x: ox.dca(y),
    "pca": lambda y, env, x: ox.pca(y),
    "cca": lambda y, env, x: ox.cca(y, env),
    "rda": lambda y, env, x: ox.rda(y, env),
    "dbrda": lambda y, env, x: ox.dbrda(ox.distances(y), env, community=y),
    "pcoa": lambda y, env, x: ox.pcoa(ox.distances(y), community=y),
    "nmds": lambda y, env, x: ox.nmds(ox.distances(y), seed=1, starts=2, community=y),
    "dc_ca": lambda y, env, x: ox.dc_ca(y, env, traits_of(y).iloc[:, :5]),
    "rlq": lambda y, env, x: ox.rlq(y, env, traits_of(y)),
    "omi": lambda y, env, x: ox.omi(y, env),
    "coca": lambda y, env, x: ox.coca(y, x),
    "symmetric coca": lambda y, env, x: ox.coca(y, x, method="symmetric"),
    "coinertia": lambda y, env, x: ox.coinertia(ox.pca(y), ox.pca(x)),
    "cca_pls": lambda y, env, x: ox.cca_pls(y, env, n_axes=2),
    "hill_smith": lambda y, env, x: ox.hill_smith(env),
}


def faults_of(figure):
    """Name the labels that overlap or leave their frame, and a legend that covers a frame."""
    figure.canvas.draw()
    faults = []
    for ax in figure.axes:
        frame = ax.get_window_extent().padded(1)
        boxes = [(one.get_text(), one.get_window_extent()) for one in ax.texts if one.get_text()]
        for text, box in boxes:
            if not (frame.contains(*box.min) and frame.contains(*box.max)):
                faults.append(f"{text} leaves the frame")
        for (first, a), (second, b) in itertools.combinations(boxes, 2):
            if a.padded(-0.25).overlaps(b):
                faults.append(f"{first} is on {second}")
        legend = ax.get_legend()
        if legend is not None:
            box = legend.get_window_extent()
            if any(box.overlaps(one.get_window_extent()) for one in figure.axes):
                faults.append("the legend covers data")
            if box.x0 < -1 or box.x1 > figure.bbox.x1 + 1 or box.y0 < -1:
                faults.append("the legend leaves the figure")
    plt.close(figure)
    return faults


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dune", "aravo", "ardeche", "gut"])
@pytest.mark.parametrize("method", METHODS)
def test_labels_are_clear_of_each_other_and_inside_the_frame(name, method):
    fit = METHODS[method](*survey(name))
    faults = {"default": faults_of(np.ravel(fit.plot())[0].figure)}
    n_panels = ox.plots.points(fit)["panel"].nunique()
    for width, panel in itertools.product((ONE_COLUMN, TWO_COLUMNS), range(1, n_panels + 1)):
        figure, ax = plt.subplots(figsize=(width, 1.15 * width), layout="constrained")
        fit.plot(ax=ax, panel=panel)
        faults[f"panel {panel} at {width} inches"] = faults_of(figure)
    assert {size: found for size, found in faults.items() if found} == {}


@pytest.mark.parametrize("method", ["predictive", "symmetric"])
def test_a_coca_names_both_ends_of_both_axes_on_one_scale(method):
    panels = ox.coca(*roadside(), method=method).plot(titles=["Beetles", "Plants"])
    assert [ax.get_title() for ax in panels] == ["Beetles", "Plants"]
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in panels}) == 1
    points = ox.plots.points(ox.coca(*roadside(), method=method))
    for _, named in points.query("layer == 'species' and label != ''").groupby("panel"):
        assert min((sign * named[axis] > 0).sum() for axis in "xy" for sign in (1, -1)) >= 3


def test_a_dc_ca_leads_with_the_traits_and_the_environment(aravo):
    points = ox.plots.points(ox.dc_ca(aravo.community, aravo.env, aravo.traits))
    first, second, third = (set(one["layer"]) for _, one in points.groupby("panel", sort=False))
    assert {"env", "traits"} <= first
    assert not first & {"sites", "species"}
    assert ("sites" in second, "species" in second, "species" in third) == (True, False, True)


def test_the_centroids_of_each_factor_have_their_own_marker(dune):
    ax = ox.cca(dune.community, dune.env, "management + use").plot()
    legend = ax.get_legend()
    markers = {
        text.get_text(): handle.get_paths()[0].vertices.tobytes()
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
    }
    names = ("sites", "management (centroids)", "use (centroids)")
    assert len({markers[name] for name in names}) == 3


def test_species_are_named_by_label_or_by_taxon():
    gut = ox.datasets.gut()
    fit = ox.cca(gut.community, gut.env, "diet")
    lineages = gut.community.attrs["taxonomy"]
    expected = {label for label in fit.species.index if "g__Roseburia" in lineages[label]} | {
        "ASV7"
    }
    drawn = ox.plots.points(fit, species=["Roseburia", "ASV7"]).query("layer == 'species'")
    assert set(drawn["id"]) == expected
    with pytest.raises(ox.InputError, match="Nessie"):
        fit.plot(species="Nessie")
