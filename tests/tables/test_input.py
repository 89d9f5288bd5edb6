"""What users bring: one section for each row of the table in docs/input.md."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ordination_xp as ox
from tests.support import assert_close, survey


def test_labels_in_another_order_are_matched(aravo):
    expected = ox.dc_ca(aravo.community, aravo.env, aravo.traits)
    fit = ox.dc_ca(aravo.community, aravo.env.sample(frac=1, random_state=1), aravo.traits[::-1])
    pd.testing.assert_frame_equal(fit.scores("sites"), expected.scores("sites"))


def test_numbered_rows_are_matched_too(dune):
    community, env = dune.community.reset_index(drop=True), dune.env.reset_index(drop=True)
    expected = ox.cca(dune.community, dune.env).eigenvalues
    assert_close(ox.cca(community, env[::-1]).eigenvalues, expected)
    assert_close(
        ox.cca(
            community.set_axis(range(1, 21)), env.set_axis(map(str, range(1, 21)))[::-1]
        ).eigenvalues,
        expected,
    )


def test_numbered_rows_that_were_filtered_differently_do_not_match(dune):
    community, env = dune.community.reset_index(drop=True), dune.env.reset_index(drop=True)
    with pytest.raises(ox.InputError, match="only in community: 19; only in env: 3"):
        ox.cca(community.drop(3), env.drop(19))


def test_any_pandas_vector_can_be_the_groups(dune):
    use, expected = dune.env["use"], ox.between(dune.community, dune.env["use"]).eigenvalues
    for groups in (use.array, pd.Index(use), pd.Categorical(use), use.tolist()):
        assert_close(ox.between(dune.community, groups).eigenvalues, expected)


def test_labels_left_in_a_column_of_env_are_used(dune):
    fit = ox.cca(dune.community, dune.env[::-1].reset_index())
    assert_close(fit.eigenvalues, ox.cca(dune.community, dune.env).eigenvalues)


def test_labels_that_do_not_match_or_repeat_are_named(dune):
    with pytest.raises(ox.InputError, match="only in community: 's03'; only in env: 'S03'"):
        ox.cca(dune.community, dune.env.rename({"s03": "S03"}))
    with pytest.raises(ox.InputError, match="row labels of env repeat: 's02'"):
        ox.cca(dune.community, dune.env.rename({"s03": "s02"}))
    with pytest.raises(ox.InputError, match="column labels of community repeat: 'Air.pra'"):
        ox.ca(dune.community.rename(columns={"Ach.mil": "Air.pra"}))


def test_unlabelled_tables_match_by_position(dune):
    expected = ox.cca(dune.community, dune.env)
    assert_close(
        ox.cca(dune.community, dune.env.reset_index(drop=True)).eigenvalues, expected.eigenvalues
    )
    assert list(ox.cca(dune.community.to_numpy(), dune.env).scores("sites").index) == list(
        dune.env.index
    )
    with pytest.raises(ox.InputError, match="env has 19 rows, but community has 20 sites"):
        ox.cca(dune.community, np.ones((19, 2)))


def test_empty_sites_and_absent_species_leave_all_tables(aravo, backend):
    community, env = aravo.community.copy(), aravo.env.astype({"Snow": float})
    community.loc["AR26"] = community["Poa.alpi"] = 0
    env.loc["AR26", ["Snow", "Form"]] = np.nan, "only here"
    with pytest.warns(ox.OrdinationWarning, match="'AR26'.*'Poa.alpi'") as caught:
        fit = ox.dc_ca(community, env, aravo.traits, backend=backend)
    assert [warning.filename for warning in caught] == [__file__]
    assert (fit.dropped_sites, fit.dropped_species) == (["AR26"], ["Poa.alpi"])
    kept = (
        community.drop(index="AR26", columns="Poa.alpi"),
        env.drop("AR26"),
        aravo.traits.drop("Poa.alpi"),
    )
    assert_close(fit.scores("species"), ox.dc_ca(*kept).scores("species"))


def test_empty_rows_of_arrays_are_listed_by_position(on):
    counts, env, _ = survey()
    counts[3] = 0
    with pytest.warns(ox.OrdinationWarning, match="empty sites: 3"):
        fit = ox.cca(on(counts), on(env))
    assert fit.dropped_sites == [3]
    assert_close(
        fit.eigenvalues,
        ox.cca(np.delete(counts, 3, 0), np.delete(env, 3, 0)).eigenvalues,
        on.tolerance,
    )


@pytest.mark.parametrize(
    ("value", "fault"), [(-1, "negative"), (np.inf, "infinite"), (np.nan, "missing")]
)
def test_an_unusable_abundance_is_located(dune, on, value, fault):
    community = dune.community.astype(float)
    community.loc["s04", "Air.pra"] = value
    with pytest.raises(ox.InputError, match=f"row 's04', column 'Air.pra' is {fault}"):
        ox.ca(community)
    with pytest.raises(ox.InputError, match=f"row 3, column 2 is {fault}"):
        ox.ca(on(community))


def test_gaps_in_nullable_and_masked_tables_are_found(dune):
    nullable = dune.community.astype("Int64")
    assert_close(ox.ca(nullable).eigenvalues, ox.ca(dune.community).eigenvalues)
    nullable.iloc[1, 1] = pd.NA
    for table in (nullable, np.ma.masked_equal(dune.community.to_numpy(), 7)):
        with pytest.raises(ox.InputError, match="is missing"):
            ox.ca(table)


@pytest.mark.parametrize("column", ["A1", "use"])
def test_a_missing_predictor_is_named_or_dropped(dune, column):
    env = dune.env.copy()
    env.loc["s05", column] = None
    with pytest.raises(ox.InputError, match=f"row 's05', column '{column}'.*missing=\"drop\""):
        ox.cca(dune.community, env)
    with pytest.warns(ox.OrdinationWarning, match="'s05'"):
        fit = ox.cca(dune.community, env, missing="drop")
    assert_close(fit.eigenvalues, ox.cca(dune.community.drop("s05"), env.drop("s05")).eigenvalues)
    assert ox.cca(dune.community, env, "moisture + manure").dropped_sites == []


def test_dropping_a_species_for_its_traits_can_empty_a_site():
    counts, env, traits = survey()
    counts[0], traits[2, 1] = np.arange(15) == 2, np.nan
    with pytest.warns(ox.OrdinationWarning, match="gaps in traits: 2; empty sites: 0"):
        assert ox.dc_ca(counts, env, traits, missing="drop").dropped_sites == [0]


def test_a_label_column_among_the_counts(dune):
    numbered = dune.community.set_axis(range(1, 21)).rename_axis("site")
    for community in (
        dune.community.reset_index(),
        numbered.reset_index(),
        dune.community.assign(site=dune.community.index),
    ):
        with pytest.raises(TypeError, match=r"'site'.*labels.*set_index"):
            ox.ca(community)
    with pytest.raises(ox.InputError, match=r"text 'n\.d\.' in row 's01', column 'Ach.mil'"):
        ox.ca(dune.community.astype(object).replace({"Ach.mil": {1: "n.d."}}))


def test_species_as_rows(dune, aravo):
    for community, env in (
        (dune.community.T, dune.env),
        (dune.community.to_numpy().T, np.ones((20, 1))),
    ):
        with pytest.raises(ox.InputError, match="species as rows.*transpose"):
            ox.cca(community, env)
    with pytest.raises(ox.InputError, match="species must be rows"):
        ox.dc_ca(aravo.community, aravo.env, aravo.traits.T)


def test_constant_and_collinear_predictors_are_left_out(dune, backend):
    env = dune.env[["A1", "moisture"]].assign(
        flat=0.1, both=lambda e: e.A1 - 3 * e.moisture, kind="same", use=dune.env["use"]
    )
    with pytest.warns(ox.OrdinationWarning, match="'flat', 'both', 'kind.same'"):
        fit = ox.cca(dune.community, env, backend=backend)
    expected = ox.cca(dune.community, env, "A1 + moisture + use")
    assert fit.aliased == ("flat", "both", "kind.same")
    assert_close(fit.scores("sites_lc"), expected.scores("sites_lc"))
    with pytest.warns(ox.OrdinationWarning, match="no p-value for 'flat', 'both', 'kind'"):
        table = ox.permutation_test(fit, 99, by="term", seed=1).to_frame()
    wanted = ox.permutation_test(expected, 99, by="term", seed=1).to_frame()
    assert list(table["df"]) == [1, 1, 0, 0, 0, 2]
    assert list(table.index[table["p"].isna()]) == ["flat", "both", "kind"]
    assert table["reason"].str.contains("confounded").equals(table["p"].isna())
    assert_close(table.loc[wanted.index, wanted.columns], wanted)
    with pytest.warns(ox.OrdinationWarning, match="no p-value for 'A1'"):
        assert list(ox.permutation_test(fit, 9, by="margin").df) == [0, 0, 0, 0, 0, 2]


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 1e-4)])
def test_units_and_offsets_change_nothing(dtype, tolerance, backend):
    counts, env, _ = survey()
    awkward = env * [1e-9, 1e9, 1] + [0, 0, 5e6]
    fit, expected = ox.cca(counts, awkward, dtype=dtype, backend=backend), ox.cca(counts, env)
    assert_close(fit.scores("env"), expected.scores("env"), tolerance)
    assert_close(fit.predict(awkward[:3]), expected.predict(env[:3]), tolerance)
    assert_close(*(ox.permutation_test(one, 20, seed=1).null for one in (fit, expected)), tolerance)


@pytest.mark.parametrize("count", [23, 24, 60])
def test_as_many_predictors_as_sites(count):
    counts, env, _ = survey(variables=count)
    with pytest.warns(ox.OrdinationWarning, match="nothing is constrained"):
        fit = ox.cca(counts, env)
    assert_close(fit.eigenvalues, ox.ca(counts).eigenvalues)
    with pytest.raises(ox.InputError, match="as many predictors as sites"):
        ox.permutation_test(fit)


def test_one_constraint_gives_one_axis(aravo):
    fit = ox.dc_ca(aravo.community, aravo.env["Snow"], aravo.traits["SLA"])
    assert {fit.scores(kind).shape[1] for kind in fit.kinds} == {1}
    assert_close(fit.axis_correlations, fit.fourth_corner.iloc[0])
    for by in (None, "axis", "term", "margin", "fourth_corner"):
        assert_close(ox.permutation_test(fit, 19, by=by).statistic[:1], fit.eigenvalues)


@pytest.mark.parametrize("shape", [(8000, 12), (12, 8000)])
@pytest.mark.filterwarnings("ignore:The best number of axes")
def test_memory_follows_the_table_on_its_long_side(shape):
    counts, env, traits = survey(sites=shape[0], species=shape[1])
    other = survey(1, sites=shape[0], species=shape[1])[0]
    tracemalloc.start()
    ox.ca(counts).cos2()
    for fit in (
        ox.cca(counts, env),
        ox.dc_ca(counts, env, traits),
        ox.coca(counts, other, n_axes=2),
        ox.coinertia(counts, other),
    ):
        ox.permutation_test(fit, 5)
    ox.cca(counts, env).residual()
    ox.coca(counts, other, method="symmetric")
    ox.cross_validate(ox.coca(counts, other, n_axes=2), folds=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 8


def test_inputs_are_neither_changed_nor_kept(dune):
    counts, env = dune.community.to_numpy(float), dune.env.copy()
    fit = ox.cca(counts, env)
    before = fit.scores("sites"), fit.predict(dune.env)
    assert_close(counts, dune.community)
    pd.testing.assert_frame_equal(env, dune.env)
    counts[:], env["use"] = 1, "changed"
    assert_close(fit.scores("sites"), before[0])
    assert_close(fit.predict(dune.env), before[1])


def test_no_backend_shares_memory_with_an_input(backend):
    counts, env, _ = survey()
    counts = counts.astype(float)
    fit, expected = ox.cca(counts, env, backend=backend), ox.cca(counts, env)
    counts[:] = 1
    assert_close(fit.scores("sites"), expected.scores("sites"))


def test_polars_frames_take_their_labels_from_the_first_column(aravo):
    tables = aravo.community, aravo.env[::-1], aravo.traits[::-1]
    converted = [pl.DataFrame(table.reset_index().to_dict("list")) for table in tables]
    fit = ox.dc_ca(converted[0], converted[1].lazy(), converted[2])
    pd.testing.assert_frame_equal(fit.scores("sites"), ox.dc_ca(*tables).scores("sites"))
    unlabelled = ox.cca(converted[0].drop("site"), converted[1].reverse()["Snow"])
    assert_close(unlabelled.eigenvalues, ox.cca(aravo.community, aravo.env, "Snow").eigenvalues)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("counts.csv", "read_table"),
        (None, "frame or an array"),
        ([[1, 2], [3]], "differ in length"),
        (np.ones((2, 2, 2)), "2 dimensions"),
        (np.ones((0, 3)), "empty"),
        (np.ones((3, 3), complex), "complex"),
        (np.zeros((3, 3)), "at least 2 sites"),
    ],
)
def test_what_is_no_table(table, message):
    with pytest.raises(ox.InputError, match=message):
        ox.ca(table)


def test_spare_rows_go_with_one_warning_and_lacking_ones_on_request(aravo):
    community, env, traits = aravo.community.iloc[:-2, :-1], aravo.env[1:], aravo.traits
    with pytest.raises(ox.InputError, match=f'{community.index[0]}.*missing="drop"'):
        ox.dc_ca(community, env, traits)
    with pytest.warns(ox.OrdinationWarning) as caught:
        fit = ox.dc_ca(community, env[::-1], traits, missing="drop")
    (message,) = (str(one.message) for one in caught)
    assert all(name in message for name in (env.index[-1], traits.index[-1], community.index[0]))
    assert fit.dropped_sites == [community.index[0]]
    kept = community[1:].loc[:, community[1:].any()]
    assert_close(fit.eigenvalues, ox.dc_ca(kept, env[:-2], traits.loc[kept.columns]).eigenvalues)
    assert ox.permutation_test(fit, 9, design=ox.Design(blocks=env["ZoogD"])).permutations == 9


def test_odd_columns_are_named(dune):
    env = dune.env.assign(text=dune.env["A1"].astype(str), code=dune.env["manure"].astype(str))
    with pytest.warns(ox.OrdinationWarning, match="'text' holds numbers as text"):
        ox.cca(dune.community, env, "text")
    with pytest.warns(ox.OrdinationWarning, match="Leave out 'tube', with a different value"):
        ox.cca(dune.community, env.assign(tube=env.index), "A1 + tube")
    ox.cca(dune.community, env.assign(type=["AA", "Aa", "aa", "aa"] * 5), "code + type")
