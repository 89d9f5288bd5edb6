"""The duality diagram and its family, by their identities."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist, squareform

import ordination_xp as ox
from tests.support import assert_close, assert_same_axes, case, chi_square, data, projector, survey

seeds = st.integers(0, 10_000)
Y, ENV, TRAITS = survey(3)
GROUPS = np.arange(24) % 3
SPREAD = np.cov(np.random.default_rng(0).normal(size=(3, 9)))

CALLS = {
    "duality_diagram": lambda on: ox.duality_diagram(on(ENV), on(Y[:, 0] + 1), on(SPREAD)),
    "pca": lambda on: ox.pca(on(Y), row_weights=on(Y[:, 0] + 1)),
    "hill_smith": lambda on: ox.hill_smith(on(ENV)),
    "nonsymmetric_ca": lambda on: ox.nonsymmetric_ca(on(Y)),
    "decentred_ca": lambda on: ox.decentred_ca(on(Y), on(Y[:, 0] + 1)),
    "fuzzy_ca": lambda on: ox.fuzzy_ca(on(Y), [7, 8]),
    "fuzzy_pca": lambda on: ox.fuzzy_pca(on(Y), [7, 8]),
    "pcoa": lambda on: ox.pcoa(on(squareform(pdist(ENV)))),
    "dpcoa": lambda on: ox.dpcoa(on(Y), on(squareform(pdist(TRAITS)))),
    "between": lambda on: ox.between(ox.ca(on(Y)), GROUPS),
    "within": lambda on: ox.within(ox.ca(on(Y)), GROUPS),
    "discriminant": lambda on: ox.discriminant(on(ENV), GROUPS),
    "rda": lambda on: ox.rda(on(Y), on(ENV[:, 1:]), covariates=on(ENV[:, :1])),
    "coinertia": lambda on: ox.coinertia(on(Y), on(ENV)),
    "omi": lambda on: ox.omi(on(Y), on(ENV)),
    "rlq": lambda on: ox.rlq(on(Y), on(ENV), on(TRAITS)),
    "cwm_rda": lambda on: ox.cwm_rda(on(Y), on(ENV), on(TRAITS)),
    "snc_rda": lambda on: ox.snc_rda(on(Y), on(ENV), on(TRAITS)),
    "dc_pca": lambda on: ox.dc_pca(on(Y), on(ENV), on(TRAITS), log_ratio=True, pseudocount=1),
    "dca": lambda on: ox.dca(on(Y)),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_method_on_every_backend(name, on):
    fit, plain = CALLS[name](on), CALLS[name](np.asarray)
    assert on.holds(fit.eigenvalues)
    assert_close(fit.eigenvalues, plain.eigenvalues, on.tolerance)
    for kind in fit.kinds[:2]:
        assert_close(fit.scores(kind, n_axes=1), plain.scores(kind, n_axes=1), on.tolerance)
    assert fit.title in repr(fit)


@given(seeds, st.booleans(), st.booleans())
def test_the_diagram_solves_its_four_eigenproblems(seed, full_rows, full_columns):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(7, 4))
    metrics = [np.cov(rng.normal(size=(size, 30))) for size in table.shape]
    given_metrics = [
        m if full else np.diag(m)
        for m, full in zip(metrics, (full_rows, full_columns), strict=True)
    ]
    rows, columns = (m if m.ndim == 2 else np.diag(m) for m in given_metrics)
    fit = ox.duality_diagram(table, *given_metrics)
    axes, components = fit.axes, fit.components
    assert_close(table.T @ rows @ table @ columns @ axes, axes * fit.eigenvalues)
    assert_close(table @ columns @ table.T @ rows @ components, components * fit.eigenvalues)
    assert_close(axes.T @ columns @ axes, np.eye(4))
    assert_close(components.T @ rows @ components, np.eye(4))
    assert_close(fit.row_scores, table @ fit.factors)
    assert_close(fit.column_scores, table.T @ rows @ components)
    assert_close(fit.reconstitute(), table)
    assert_close(fit.reconstitute(2), fit.row_scores[:, :2] @ axes[:, :2].T)
    assert_close(fit.supplementary_rows(table[:2]), fit.row_scores[:2])
    assert_close(fit.supplementary_columns(table[:, :2]), fit.column_scores[:2])
    assert_close(fit.contributions("rows").sum(axis=0), np.ones(4))
    assert_close(fit.cos2("rows"), fit.row_scores**2 / np.diag(table @ columns @ table.T)[:, None])
    assert_close(fit.transpose().row_scores, fit.column_scores)
    assert_same_axes(
        ox.duality_diagram(table.T, *given_metrics[::-1]).row_scores, fit.column_scores
    )


def test_ca_is_a_diagram_of_contingency_ratios():
    table, rows, columns = chi_square(Y)
    diagram = ox.duality_diagram(table / np.sqrt(np.outer(rows, columns)), rows, columns)
    assert_close(diagram.row_scores, ox.ca(Y).scores("sites"))


def test_supplementary_rows_are_given_as_the_data_were(dune):
    fuzzy = data("beetle_biology/fuzzy.csv")
    ordered = dune.env.assign(
        use=pd.Categorical(dune.env["use"], ["hayfield", "both", "grazing"], ordered=True)
    )
    for fit, table in (
        (ox.pca(dune.community), dune.community),
        (ox.nonsymmetric_ca(dune.community), dune.community),
        (ox.hill_smith(dune.env), dune.env),
        (ox.mixed(ordered), ordered),
        (ox.fuzzy_ca(fuzzy, [7, 6, 6]), fuzzy),
        (ox.discriminant(dune.env[["A1", "manure"]], dune.env["use"]), dune.env[["manure", "A1"]]),
    ):
        assert_close(fit.supplementary_rows(table[3:9]), fit.scores("sites")[3:9])


@pytest.mark.parametrize("scale", [False, True])
def test_pca_gives_back_its_data_and_its_columns(scale):
    table = Y + 1e6
    fit = ox.pca(table, scale=scale)
    assert_close(fit.fitted() - 1e6, Y)
    assert_close(fit.supplementary_columns(table), fit.column_scores)
    assert_close(
        fit.eigenvalues,
        np.linalg.eigvalsh(np.corrcoef(Y.T) if scale else np.cov(Y.T, ddof=0))[::-1],
    )


def test_pcoa_of_euclidean_distances_is_pca():
    assert_same_axes(ox.pcoa(pdist(ENV)).row_scores, ox.pca(ENV, scale=False).row_scores)
    with pytest.warns(ox.OrdinationWarning, match="not Euclidean"):
        ox.pcoa(pdist(Y, "braycurtis"))


def test_dpcoa_divides_raos_entropy():
    squares, shares = squareform(pdist(TRAITS)) ** 2 / 2, Y / Y.sum(axis=1, keepdims=True)
    fit, overall = ox.dpcoa(Y, pdist(TRAITS)), Y.sum(axis=0) / Y.sum()
    assert_close(fit.diversity, np.diag(shares @ squares @ shares.T))
    assert_close(fit.inertia.total, overall @ squares @ overall)


def test_between_and_within_divide_the_inertia():
    base = ox.ca(Y)
    between, within = ox.between(base, GROUPS), ox.within(base, GROUPS)
    assert_close(between.eigenvalues.sum() + within.eigenvalues.sum(), base.inertia.total)
    assert_close(between.eigenvalues, ox.ca(np.eye(3)[GROUPS].T @ Y).eigenvalues)


def test_discriminant_coefficients_and_correlations():
    fit = ox.discriminant(ENV, GROUPS)
    assert_close((ENV - ENV.mean(axis=0)) / ENV.std(axis=0) @ fit.factors, fit.row_scores)
    assert_close(fit.axes, np.corrcoef(ENV.T, fit.row_scores.T)[:3, 3:])


@given(seeds)
def test_weighted_partial_rda_is_a_pca_of_fitted_values(seed):
    counts, env, _ = survey(seed)
    weights = counts.sum(axis=1) / counts.sum()
    fitted = (projector(weights, env) - projector(weights, env[:, :1])) @ (
        np.sqrt(weights)[:, None] * counts
    )
    fit = ox.rda(counts, env[:, 1:], covariates=env[:, :1], row_weights=3 * weights)
    assert_close(fit.eigenvalues, np.linalg.svd(fitted)[1][:2] ** 2)


@given(seeds)
def test_dc_ca_is_a_weighted_dc_pca_of_contingency_ratios(seed):
    counts, env, traits = survey(seed)
    _, rows, columns = chi_square(counts)
    ratios = counts / counts.sum() / np.outer(rows, columns)
    fit, expected = (
        ox.dc_pca(ratios, env, traits, row_weights=rows, column_weights=columns),
        ox.dc_ca(counts, env, traits),
    )
    for kind in ("sites", "species_lc", "env"):
        assert_close(fit.scores(kind), expected.scores(kind))


def test_log_ratio_analysis_ignores_the_size_of_each_sample():
    table, sizes = Y + 1, np.arange(1.0, 25)[:, None]
    weights = {"row_weights": Y.sum(axis=1), "column_weights": Y.sum(axis=0)}
    expected = ox.dc_pca(np.log(table), ENV, TRAITS, **weights).eigenvalues
    assert_close(ox.dc_pca(Y, ENV, TRAITS, log_ratio=True, pseudocount=1).eigenvalues, expected)
    assert_close(
        ox.dc_pca(sizes * table, ENV, TRAITS, log_ratio=True, **weights).eigenvalues, expected
    )


@given(seeds)
def test_symmetric_coca_is_a_coinertia(seed):
    first, second = survey(seed, species=30)[0], survey(seed + 1, species=28)[0]
    weights, diagrams = first.sum(axis=1) / first.sum(), []
    for counts in (first, second):
        table, rows, columns = chi_square(counts)
        diagrams.append(
            ox.duality_diagram(table / np.sqrt(np.outer(rows, columns)), weights, columns)
        )
    fit, expected = (
        ox.coinertia(*diagrams, n_axes=4),
        ox.coca(first, second, method="symmetric", n_axes=4),
    )
    assert_close(fit.eigenvalues, expected.eigenvalues)
    assert_same_axes(fit.second_row_scores, expected.scores("predictor_sites"))


def test_coinertia_matches_rows_by_label(dune):
    first = ox.pca(dune.community, scale=False)
    assert_close(
        ox.coinertia(first, ox.hill_smith(dune.env[::-1])).rv,
        ox.coinertia(first, ox.hill_smith(dune.env)).rv,
    )
    assert ox.coinertia(first, first).rv == pytest.approx(1)


def test_with_one_trait_weighted_cwm_rda_is_dc_ca_and_likewise_snc_rda():
    assert_close(
        ox.cwm_rda(Y, ENV, TRAITS[:, 0], weighted=True).eigenvalues,
        ox.dc_ca(Y, ENV, TRAITS[:, 0]).eigenvalues,
    )
    assert_close(
        ox.snc_rda(Y, ENV[:, 0], TRAITS, weighted=True).eigenvalues,
        ox.dc_ca(Y, ENV[:, 0], TRAITS).eigenvalues,
    )
    columns = chi_square(Y)[2]
    means = (
        Y
        @ (TRAITS / np.sqrt(columns @ (TRAITS - columns @ TRAITS) ** 2))
        / Y.sum(axis=1, keepdims=True)
    )
    assert_close(ox.cwm_rda(Y, ENV, TRAITS).eigenvalues, ox.rda(means, ENV).eigenvalues)


def test_rlq_decomposes_the_fourth_corner():
    fit, double = ox.rlq(Y, ENV, TRAITS), ox.dc_ca(Y, ENV, TRAITS)
    assert_close(fit.scores("env") @ fit.scores("traits", "species").T, double.fourth_corner)
    assert_close(
        ox.dc_ca(Y, fit.site_scores[:, 0], fit.species_scores[:, 0]).axis_correlations,
        fit.axis_correlations[:1],
    )


def test_omi_keeps_empty_sites_as_available_habitat():
    counts = Y.copy()
    counts[0] = 0
    assert len(ox.omi(counts, ENV).site_scores) == 24


@pytest.mark.filterwarnings("ignore:Dropped absent species")
@pytest.mark.parametrize("name", ["dca_dune", "dca_roadside_plants"])
def test_dca_against_vegan(name):
    inputs, expected = case(name)
    fit = ox.dca(data(inputs["community"]))
    assert_close(fit.eigenvalues, expected["decorana_values"], 1e-3)
    assert_close(fit.axis_lengths, expected["axis_lengths"], 1e-3)
    assert_close(
        fit.site_scores.loc[expected["site_scores"]["rows"]].iloc[:, :3],
        expected["site_scores"]["values"],
        1e-3,
    )


@pytest.mark.filterwarnings("ignore:Dropped absent species")
def test_published_gradient_lengths():
    beetles, plants = (
        ox.dca(np.log1p(data("roadside/beetles.csv"))),
        ox.dca(data("roadside/plants.csv")),
    )
    # The paper has 2.74 and 2.88 where vegan 2.7-5 has 2.7347 and 2.8310.
    assert list(beetles.axis_lengths[:3].round(2)) == [3.22, 2.73, 2.57]
    assert list(plants.axis_lengths[:3].round(2)) == [3.44, 2.99, 2.83]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ox.duality_diagram(ENV, None, np.ones((3, 3))), "positive definite"),
        (lambda: ox.duality_diagram(ENV, None, np.triu(SPREAD)), "symmetric"),
        (lambda: ox.duality_diagram(ENV, np.zeros(24)), "positive"),
        (lambda: ox.pca(ox.datasets.dune().env), "'use'"),
        (lambda: ox.mca(ox.datasets.dune().env), "'A1'.*hold numbers"),
        (lambda: ox.hill_smith({"a": [1.0, None, 2.0]}), "missing value in row 1"),
        (lambda: ox.fuzzy_ca(Y, [7, 7]), "add up to 14"),
        (lambda: ox.fuzzy_ca(-Y, [7, 8]), "negative"),
        (lambda: ox.pcoa(Y), "square"),
        (lambda: ox.pcoa(np.ones((3, 3))), "diagonal"),
        (lambda: ox.discriminant(Y[:12], GROUPS[:12]), "separate perfectly"),
        (lambda: ox.between(Y, np.zeros(24)), "levels"),
        (lambda: ox.between(ox.cca(Y, ENV), GROUPS), "one table"),
        (lambda: ox.coinertia(ox.ca(Y), ox.pca(ENV)), "same row weights"),
        (lambda: ox.dc_pca(Y, ENV, TRAITS, log_ratio=True), "pseudocount"),
        (lambda: ox.dca(np.kron(np.eye(2), Y)), "share no species"),
    ],
)
def test_unusable_requests(call, message):
    with pytest.raises(ox.InputError, match=message):
        call()
