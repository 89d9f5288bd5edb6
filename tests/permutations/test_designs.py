"""Permutations are uniform over what a design allows, and fixed by seed and number."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ordination_xp as ox
from ordination_xp.engine.jobs import Job
from ordination_xp.permutations.designs import Layout
from ordination_xp.tables.labels import Labels
from tests.support import assert_close, host, survey

PLOTS, HALVES = np.arange(12) // 3, np.arange(12) // 6
# The counts are those of numPerms() in R's permute 0.9-8.
DESIGNS = {
    "free": (5, {}, 120),
    "blocks": (9, {"blocks": np.arange(9) % 3}, 216),
    "series": (7, {"within": "series"}, 7),
    "mirrored series": (5, {"within": "series", "mirror": True}, 10),
    "grid": (12, {"within": "grid", "grid": (3, 4)}, 12),
    "mirrored grid": (12, {"within": "grid", "grid": (3, 4), "mirror": True}, 48),
    "narrow mirrored grid": (6, {"within": "grid", "grid": (3, 2), "mirror": True}, 12),
    "whole plots": (12, {"plots": PLOTS, "between": "free", "within": "none"}, 24),
    "grid of plots": (
        12,
        {"plots": PLOTS, "between": "grid", "plot_grid": (2, 2), "within": "none"},
        4,
    ),
    "series in plots": (12, {"plots": PLOTS, "between": "free", "within": "series"}, 1944),
    "alike in plots": (12, {"plots": PLOTS, "between": "series", "constant": True}, 24),
    "all at once": (
        12,
        {"blocks": HALVES, "plots": PLOTS, "between": "free", "constant": True},
        144,
    ),
}


def shuffler(n, design, seed=0, wanted=1):
    return Layout.of(design, Labels.of(None, n), None).shuffler(seed, 0, wanted)[0]


@pytest.mark.parametrize("name", DESIGNS)
def test_draws_are_uniform_over_the_listed_arrangements(name):
    n, options, total = DESIGNS[name]
    design = ox.Design(**options)
    listed = {tuple(range(n)), *map(tuple, ox.draw_permutations(n, 10_000, seed=1, design=design))}
    drawn, counts = np.unique(shuffler(n, design).draw(0, 40 * total), axis=0, return_counts=True)
    assert len(listed) == total
    assert set(map(tuple, drawn)) == listed
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("name", ["blocks", "mirrored grid", "all at once"])
@pytest.mark.parametrize("wanted", [1, 10_000])
def test_every_backend_draws_the_same(name, wanted, on, monkeypatch):
    monkeypatch.setattr(on.placement.backend, "sets_up_on_host", lambda device: False)
    source = shuffler(DESIGNS[name][0], ox.Design(**DESIGNS[name][1]), 7, wanted)
    there = Job(on.placement, source, None).on(on.placement).source
    with on.placement.scope():
        np.testing.assert_array_equal(host(there.draw(3, 5)), source.draw(0, 8)[3:])


@pytest.mark.parametrize("n", [100, 5000])
def test_long_tables_on_every_backend(n, on, monkeypatch):
    monkeypatch.setattr(on.placement.backend, "sets_up_on_host", lambda device: False)
    source = shuffler(n, None, 2**40)
    there = Job(on.placement, source, None).on(on.placement).source
    with on.placement.scope():
        drawn = there.draw(1_999_999_990, 2)
    np.testing.assert_array_equal(host(drawn), source.draw(1_999_999_990, 2))


def test_the_permutations_of_a_seed_never_change():
    assert ox.draw_permutations(10, 2, seed=1).tolist() == [
        [9, 4, 0, 3, 2, 1, 7, 8, 5, 6],
        [8, 6, 3, 2, 9, 0, 1, 4, 7, 5],
    ]
    assert ox.draw_permutations(5000, 1, seed=1, level="species")[0, :4].tolist() == [
        287,
        3904,
        3224,
        3152,
    ]


@pytest.mark.parametrize("seed", range(8))
def test_free_permutations_are_uniform_and_independent(seed):
    codes = shuffler(4, None, seed).draw(0, 200_000) @ 4 ** np.arange(4)
    assert stats.chisquare(np.unique(codes, return_counts=True)[1]).pvalue > 1e-4
    assert (
        stats.chisquare(np.unique(256 * codes[::2] + codes[1::2], return_counts=True)[1]).pvalue
        > 1e-4
    )
    orders = shuffler(50, None, seed).draw(0, 20_000)
    for cells in (
        50 * orders + np.arange(50),
        50 * orders[:, :-1] + orders[:, 1:],
    ):  # places, neighbours
        counts = np.bincount(cells.ravel())
        assert stats.chisquare(counts[counts > 0]).pvalue > 1e-4


@pytest.mark.parametrize("n", [4096, 200_000])
def test_a_long_table_keeps_no_trace_of_its_order(n):
    orders = shuffler(n, None).draw(0, 1_000_000 // n)
    assert (np.sort(orders, axis=1) == np.arange(n)).all()
    rises = np.diff(orders, axis=1) > 0
    assert abs(rises.mean() - 0.5) < 4 / np.sqrt(12 * rises.size)


@given(st.permutations(range(24)), st.integers(0, 1000))
def test_plots_move_whole_and_stay_in_their_blocks_in_any_row_order(order, seed):
    blocks, plots, time = (np.array(order) // 12, np.array(order) // 4 % 3, np.array(order) % 4)
    design = ox.Design(blocks=blocks, plots=plots, order=time, between="free", within="series")
    for permutation in ox.draw_permutations(24, 5, seed=seed, design=design):
        assert (blocks[permutation] == blocks).all()
        moves = zip(blocks, plots, plots[permutation], (time[permutation] - time) % 4, strict=True)
        assert len(set(moves)) == 6


def test_designs_come_from_columns_for_sites_and_for_species():
    counts, env, traits = survey()
    counts[5] = 0
    env = (
        pd.DataFrame(env, columns=list("abc"))
        .assign(block=np.arange(24) % 2)
        .rename(index="s{}".format)
    )
    traits = pd.DataFrame(traits, columns=list("tu")).assign(genus=np.arange(15) // 5)
    with pytest.warns(ox.OrdinationWarning, match="empty"):
        fit = ox.dc_ca(counts, env, traits, env_formula="a + b", trait_formula="t")
    sites = ox.draw_permutations(
        23, 20, seed=1, design=ox.Design(blocks=np.delete(env["block"], 5))
    )
    species = ox.draw_permutations(
        15, 20, seed=1, design=ox.Design(blocks=traits["genus"]), level="species"
    )
    expected = ox.permutation_test(fit, (sites, species))
    for blocks in ("block", env["block"][::-1], env["block"].tolist()):
        test = ox.permutation_test(
            fit,
            20,
            seed=1,
            design=ox.Design(blocks=blocks),
            species_design=ox.Design(blocks="genus"),
        )
        assert_close(test.sites.null, expected.sites.null)
        assert_close(test.species.null, expected.species.null)
    with pytest.raises(ox.InputError, match="one size.*dropped"):
        ox.permutation_test(fit, design=ox.Design(plots="block", between="free"))
    with pytest.raises(ox.InputError, match="no column"):
        ox.permutation_test(fit, design=ox.Design(blocks="genus"))


def test_a_design_that_holds_the_predictors_in_place_is_pointed_out(dune):
    with pytest.warns(ox.OrdinationWarning, match="no power"):
        test = ox.permutation_test(
            ox.cca(dune.community, dune.env, "use"), 99, design=ox.Design(blocks="use")
        )
    assert np.isnan(test.p_value[0])
    assert test.plot().lines[0].get_xdata()[0] == test.statistic[0]


def test_a_series_has_an_exact_p_value():
    counts, env, _ = survey()
    test = ox.permutation_test(ox.cca(counts, env[:, 1]), design=ox.Design(within="series"))
    shifted = np.array(
        [ox.cca(counts, np.roll(env[:, 1], shift)).eigenvalues[0] for shift in range(24)]
    )
    assert test.exact
    assert [*test.p_value, *test.p_interval[0]] == [(shifted >= shifted[0]).mean()] * 3
    assert "All 24 arrangements" in repr(test)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": "grid"}, "go together"),
        ({"within": "grid", "grid": (2, 2)}, "4 cells"),
        ({"between": "free"}, "give plots="),
        ({"within": "none"}, "no permutation"),
        ({"blocks": np.arange(6)}, "no permutation"),
        ({"blocks": [1, 1, 1, 2, 2, None]}, "missing for 5"),
        ({"blocks": [1, 2]}, "2 rows"),
    ],
)
def test_unusable_designs(options, message):
    with pytest.raises(ox.InputError, match=message):
        ox.draw_permutations(6, seed=1, design=ox.Design(**options))
