"""CO-CA, CCA-PLS, WA and WA-PLS, by their identities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ordination_xp as ox
from tests.support import assert_close, assert_same_axes, coca_table, plain_simpls, survey

seeds = st.integers(0, 10_000)
Y, ENV, _ = survey(1, species=36)
X = survey(2, species=40)[0]


@pytest.mark.parametrize("method", ["predictive", "symmetric"])
def test_coca_on_every_backend(on, method):
    fit, plain = (
        ox.coca(on(Y), on(X), method=method, n_axes=2),
        ox.coca(Y, X, method=method, n_axes=2),
    )
    for kind in fit.kinds:
        assert on.holds(fit.scores(kind))
        assert_close(fit.scores(kind, "benzecri"), plain.scores(kind, "benzecri"), on.tolerance)
    for name in ("explained_response", "explained_predictor", "axis_correlations"):
        assert_close(getattr(fit, name), getattr(plain, name), on.tolerance)


@pytest.mark.parametrize("method", [ox.cca_pls, ox.wa, ox.wa_pls])
def test_the_other_methods_on_every_backend(on, method):
    fit, plain = method(on(Y), on(ENV)), method(Y, ENV)
    new = ENV[:4] if method is ox.cca_pls else Y[:4]
    assert on.holds(fit.predict(on(new)))
    assert_close(fit.predict(on(new)), plain.predict(new), on.tolerance)
    assert_close(ox.cross_validate(fit).press, ox.cross_validate(plain).press, on.tolerance)


@given(seeds, st.sampled_from([8, 50]), st.sampled_from(["response", "mean", "own"]))
def test_coca_follows_the_paper_for_each_choice_of_weights(seed, species, choice):
    response, predictor = survey(seed, species=species)[0], survey(seed + 1, species=45)[0]
    own = [table.sum(axis=1) / table.sum() for table in (response, predictor)]
    weights = {"response": own[0], "mean": (own[0] + own[1]) / 2, "own": np.arange(1, 25) / 300}[
        choice
    ]
    given_weights = 5 * weights if choice == "own" else choice
    x, y = coca_table(predictor, weights), coca_table(response, weights)

    symmetric = ox.coca(
        response, predictor, method="symmetric", n_axes=3, site_weights=given_weights
    )
    vectors, values, _ = np.linalg.svd(y.T @ x)
    assert_close(symmetric.eigenvalues, values[:3] ** 2)
    assert_close(symmetric.inertia.total, (values**2).sum())
    assert_same_axes(
        symmetric.scores("response_species"),
        vectors[:, :3] / np.sqrt(response.sum(axis=0) / response.sum())[:, None],
    )

    fit = ox.coca(response, predictor, n_axes=3, site_weights=given_weights)
    assert_same_axes(
        fit.scores("predictor_sites"), x @ plain_simpls(x, y, 3)[0] / np.sqrt(weights)[:, None]
    )
    profiles = predictor / predictor.sum(axis=1, keepdims=True)
    assert_close(
        fit.predict(predictor),
        (1 + profiles @ fit.coefficients()) * response.sum(axis=0) / response.sum(),
    )
    assert_close(
        fit.fitted(2), fit.predict(predictor, n_axes=2) * response.sum(axis=1, keepdims=True)
    )


@given(seeds, st.sampled_from(["predictive", "symmetric"]))
def test_coca_of_a_table_with_itself_squares_the_ca_eigenvalues(seed, method):
    counts = survey(seed, species=40)[0]
    assert_close(
        ox.coca(counts, counts, method=method).eigenvalues, ox.ca(counts, n_axes=6).eigenvalues ** 2
    )


def test_benzecri_scaling_stretches_only_the_species():
    fit = ox.coca(Y, X, method="symmetric")
    assert_close(
        fit.scores("response_species", "benzecri"),
        fit.scores("response_species") * fit.eigenvalues**0.25,
    )
    assert_close(fit.scores("response_sites", "benzecri"), fit.scores("response_sites"))


def test_full_rank_cca_pls_fits_as_cca_does(dune):
    pls, cca = ox.cca_pls(dune.community, dune.env, n_axes=8), ox.cca(dune.community, dune.env)
    assert_close(pls.fitted(), cca.fitted())
    assert_close(pls.predict(dune.env.head(3)), cca.predict(dune.env.head(3)))
    one = ox.cca_pls(dune.community, dune.env, "A1"), ox.cca(dune.community, dune.env, "A1")
    for kind in one[0].kinds:
        assert_close(one[0].scores(kind, "symmetric"), one[1].scores(kind, "symmetric"))


@given(seeds)
def test_wa_averages_twice_and_deshrinks(seed):
    counts, env, _ = survey(seed)
    values, totals = 10 + 3 * env[:, 0], counts.sum(axis=1)
    optima = values @ counts / counts.sum(axis=0)
    shrunk = counts @ optima / totals
    inverse, classical = (
        np.polyfit(shrunk, values, 1, w=totals**0.5),
        np.polyfit(values, shrunk, 1, w=totals**0.5),
    )
    expected = {
        None: shrunk,
        "inverse": np.polyval(inverse, shrunk),
        "classical": (shrunk - classical[1]) / classical[0],
    }
    for deshrinking, estimates in expected.items():
        fit = ox.wa(counts, values, deshrinking=deshrinking)
        assert_close(fit.predict(counts)[:, 0], estimates)
    assert_close(fit.optima[:, 0], optima)
    assert_close(
        fit.tolerances[:, 0] ** 2,
        ((values[:, None] - optima) ** 2 * counts).sum(axis=0) / counts.sum(axis=0),
    )
    assert_close(ox.wa_pls(counts, values, n_axes=1).fitted()[:, 0], expected["inverse"])


def test_predictor_species_are_matched_by_name(river):
    fit, new = ox.coca(river.caddisflies, river.mayflies), river.mayflies.head(4)
    expected = fit.predict(new.assign(Eph2=0))
    with pytest.warns(ox.OrdinationWarning, match="'Newcomer'"):
        assert_close(
            fit.predict(new.drop(columns="Eph2").assign(Newcomer=3).iloc[:, ::-1]), expected
        )
    with pytest.raises(ox.InputError, match="none of the fit's species"):
        fit.predict(river.caddisflies)
    with pytest.raises(ox.InputError, match="'1A' have none"):
        fit.predict(0 * new.head(1))


def test_a_site_that_is_empty_in_either_table_leaves_both(river):
    response, predictor = river.caddisflies.copy(), river.mayflies.copy()
    response.loc["1B"] = predictor.loc["2A"] = 0
    weights = response.sum(axis=1)
    with pytest.warns(ox.OrdinationWarning, match="response: '1B'.*predictor: '2A'") as caught:
        fit = ox.coca(response, predictor[::-1], site_weights=weights[::-1])
    assert len(caught) == 1
    assert fit.dropped_sites == ["1B", "2A"]
    assert_close(
        fit.eigenvalues,
        ox.coca(response.drop(["1B", "2A"]), predictor.drop(["1B", "2A"])).eigenvalues,
    )


def test_the_default_is_six_axes_or_all_there_are():
    assert ox.coca(Y, X).n_axes == 6
    assert ox.coca(Y, X[:, :4] + 1).n_axes == 3


@pytest.mark.parametrize("method", ["predictive", "symmetric"])
def test_more_axes_than_the_data_hold(method):
    with pytest.raises(ox.InputError, match="at most 23 axes"):
        ox.coca(Y, X, method=method, n_axes=24)
    with pytest.raises(ox.InputError, match="at most 3 axes"):
        ox.coca(Y, np.tile(X[:4] + 1, (6, 1)), method=method, n_axes=5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ox.coca(Y, X, site_weights=-np.ones(24)), "positive"),
        (lambda: ox.coca(Y, X, site_weights=np.ones(5)), "5 rows"),
        (lambda: ox.coca(Y, X, site_weights="equal"), "site_weights must be"),
        (lambda: ox.coca(Y, -X), "predictor.*negative"),
        (lambda: ox.coca(Y, X, method="symmetric").predict(X), "does not predict"),
        (lambda: ox.wa(Y, {"soil": ["a", "b"] * 12}), "not factors"),
        (lambda: ox.wa(Y, np.ones(24)), "does not vary"),
        (
            lambda: ox.cca_pls(Y, {"a": ENV[:, 0], "b": ENV[:, 1]}, "a + Condition(b)"),
            "no Condition",
        ),
    ],
)
def test_unusable_requests(call, message):
    with pytest.raises(ox.InputError, match=message):
        call()


def test_the_last_faint_axes_are_found_where_iteration_fails(aravo):
    counts = aravo.community.to_numpy(float)
    response = counts[np.arange(75) != 3][:, np.arange(82) != 5]
    fit = ox.coca(response, counts[np.arange(75) != 3], n_axes=70)
    assert (fit.eigenvalues > 0).sum() == 70
    assert_close(fit.eigenvalues[:6], ox.coca(response, counts[np.arange(75) != 3]).eigenvalues)
