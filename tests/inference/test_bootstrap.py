"""A replicate is the fit of the rows that were drawn."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import orthogonal_procrustes

import ordination_xp as ox
from ordination_xp.errors import muted
from ordination_xp.permutations.designs import Layout
from ordination_xp.permutations.resampling import resampled
from tests.support import assert_close, survey

# These tables have one real axis. The warning of that has a test in tests/test_ordinary.py.
pytestmark = pytest.mark.filterwarnings("ignore:Axes . and . are too close")
Y, ENV, TRAITS = survey(sites=40, species=20, traits=3)
OTHER = survey(1, sites=40, species=12)[0] + Y[:, :12]
#: Each takes the rows and the columns to use.
FITS = {
    "CA": lambda i, j, on: ox.ca(on(Y[i])),
    "wide CA": lambda i, j, on: ox.ca(on(np.hstack([Y, Y**2, OTHER])[i]), n_axes=3),
    "CCA": lambda i, j, on: ox.cca(on(Y[i]), on(ENV[i])),
    "partial CCA": lambda i, j, on: ox.cca(on(Y[i]), on(ENV[i, :2]), covariates=on(ENV[i, 2:])),
    "RDA": lambda i, j, on: ox.rda(on(Y[i]), on(ENV[i])),
    "scaled RDA": lambda i, j, on: ox.rda(on(Y[i]), on(ENV[i]), scale=True),
    "dc-CA": lambda i, j, on: ox.dc_ca(on(Y[i][:, j]), on(ENV[i]), on(TRAITS[j])),
    "partial dc-CA, equal weights": lambda i, j, on: ox.dc_ca(
        *(on(Y[i][:, j]), on(ENV[i, :2]), on(TRAITS[j, :2])),
        env_covariates=on(ENV[i, 2:]),
        trait_covariates=on(TRAITS[j, 2:]),
        equal_site_weights=True,
    ),
    "CO-CA": lambda i, j, on: ox.coca(on(Y[i]), on(OTHER[i]), n_axes=3),
    "symmetric CO-CA": lambda i, j, on: ox.coca(
        on(Y[i]), on(OTHER[i]), method="symmetric", n_axes=3
    ),
    "detrended CO-CA": lambda i, j, on: ox.coca(on(Y[i]), on(OTHER[i]), n_axes=2, detrend=2),
}
ALL = slice(None)


def drawn(fit, level, count, seed=1, design=None):
    layout = Layout.of(design, getattr(fit, level), fit.env_model.frame)
    counts = resampled(layout, level, count, seed)[0]
    return [np.repeat(np.arange(len(row)), row) for row in counts]


@pytest.mark.parametrize("name", FITS)
def test_a_replicate_is_a_refit_turned_to_the_fit(name):
    fit = FITS[name](ALL, ALL, np.asarray)
    result = ox.bootstrap(fit, 3, seed=1)
    for number, (i, j) in enumerate(
        zip(*(drawn(fit, s, 3) for s in ("sites", "species")), strict=True)
    ):
        j = j if "dc-CA" in name else np.arange(len(fit.species))
        with muted():
            refit = FITS[name](i, j, np.asarray)
        values = result.replicates("eigenvalues")[number]
        assert_close(values[:3], refit.eigenvalues[:3])
        turns = []
        for kind in set(result.kinds) - {"eigenvalues", "fourth_corner"}:
            ours = result.replicates(kind, "symmetric")[number]
            ours = ours[j] if kind.startswith("species") else ours
            theirs = refit.scores(kind, "symmetric")[:, :2]
            turns.append(orthogonal_procrustes(theirs, ours)[0])
            assert_close(ours, theirs @ turns[0], 1e-7)
        if "dc-CA" in name:
            assert_close(result.replicates("fourth_corner")[number], refit.fourth_corner)


@pytest.mark.parametrize("name", ["CA", "scaled RDA", "dc-CA", "CO-CA", "symmetric CO-CA"])
def test_every_backend_gives_the_same_intervals(name, on):
    ours, plain = (ox.bootstrap(FITS[name](ALL, ALL, put), 20, seed=1) for put in (on, np.asarray))
    for kind in plain.kinds:
        assert_close(ours.interval(kind), plain.interval(kind), 30 * on.tolerance)


@pytest.mark.parametrize("name", ["CA", "dc-CA", "CO-CA"])
def test_neither_sparsity_nor_the_batches_matter(name):
    def put(values):
        return sparse.csr_array(values) if values.shape[1] > 3 else values

    ours = ox.bootstrap(FITS[name](ALL, ALL, put), 9, seed=1, batch_size=2)
    plain = ox.bootstrap(FITS[name](ALL, ALL, np.asarray), 9, seed=1)
    for kind in plain.kinds:
        assert_close(ours.interval(kind), plain.interval(kind), 1e-7)


def test_rare_species_and_levels_are_masked_where_absent_and_never_nan(dune):
    fit = ox.cca(dune.community, dune.env, "A1 + management")
    result = ox.bootstrap(fit, 199, seed=1)
    present = np.array([dune.community.iloc[i].any() for i in drawn(fit, "sites", 199)])
    np.testing.assert_equal(result.replicates("species").mask[..., 0], ~present)
    assert result.replicates("env_centroids").mask.any()
    for kind in result.kinds[1:]:
        ends = result.interval(kind)
        assert np.isfinite(ends).all(axis=None)
        assert_close(ends.T.groupby(level=0).mean().T, fit.scores(kind, n_axes=2))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.lists(st.integers(1, 4), min_size=10, max_size=15))
def test_subjects_are_drawn_whole(seed, visits):
    subjects = np.repeat(np.arange(len(visits)), visits)
    fit = ox.ca(survey(sites=len(subjects))[0])
    for rows in drawn(fit, "sites", 5, seed, ox.Design(subjects=subjects)):
        times = pd.Series(np.bincount(rows, minlength=len(subjects))).groupby(subjects)
        assert (times.nunique().max(), times.first().sum()) == (1, len(visits))


def test_draws_are_multinomial_and_few_blocks_keep_their_sizes():
    fit, blocks = ox.ca(Y), np.arange(40) // 10
    counts = np.array([np.bincount(i, minlength=40) for i in drawn(fit, "sites", 20_000)])
    np.testing.assert_allclose(np.cov(counts.T), np.eye(40) - 1 / 40, atol=0.06)
    for rows in drawn(fit, "sites", 5, design=ox.Design(blocks=blocks)):
        assert np.bincount(blocks[rows]).tolist() == [10] * 4


def test_it_names_the_axes_that_are_too_close():
    rng = np.random.default_rng(1)
    x = np.linalg.qr(rng.normal(size=(100, 3)))[0] * 10
    y = x * [4, 1, 1] @ np.linalg.qr(rng.normal(size=(9, 3)))[0].T + 0.3 * rng.normal(size=(100, 9))
    result = ox.bootstrap(ox.rda(y, x), 199, seed=1)
    assert result.close_axes == [(2, 3)]
    assert "told apart: 2 and 3" in repr(result)


def test_the_bias_of_an_eigenvalue_is_taken_off():
    rng = np.random.default_rng(1)
    fit = ox.cca(rng.poisson(3, (100, 60)), rng.normal(size=(100, 1)))
    result = ox.bootstrap(fit, 199, seed=1)
    assert np.quantile(result.replicates("eigenvalues").data, 0.025) > fit.eigenvalues[0]
    assert result.interval()[0, 0] == 0  # the population's value


def test_what_it_cannot_do_is_said(dune):
    with pytest.raises(ox.InputError, match="plain CA, CCA"):
        ox.bootstrap(ox.cca(Y, ENV, ridge=1))
    with pytest.raises(ox.InputError, match="Neighbours"):
        ox.bootstrap(ox.ca(Y), design=ox.Design(within="series"))
    with pytest.warns(ox.OrdinationWarning, match="With 4 subjects"):
        result = ox.bootstrap(ox.ca(Y), 9, design=ox.Design(subjects=np.arange(40) % 4))
    with pytest.raises(ox.InputError, match="another fit"):
        ox.plots.points(ox.ca(dune.community), uncertainty=result)
    with pytest.raises(ox.InputError, match="n_axes=3"):
        ox.plots.points(ox.ca(Y), uncertainty=result, axes=(1, 3))


def test_regions_are_those_of_the_replicates_and_reach_the_report(aravo, tmp_path):
    fit = ox.dc_ca(aravo.community, aravo.env, aravo.traits, env_formula="Snow + Form")
    ox.save(ox.bootstrap(fit, 99, seed=1), tmp_path / "saved.ox")
    result = ox.load(tmp_path / "saved.ox")
    snow = ox.plots.points(fit, uncertainty=result, scaling="sites").set_index("id").loc["Snow"]
    own = result.replicates("env")[:, 0].data
    assert_close(snow[["error_x", "error_y"]].astype(float), snow["stretch"] * own.std(0, ddof=1))
    assert_close(snow["error_correlation"], np.corrcoef(own.T)[0, 1])
    page = ox.report(fit, tmp_path / "report.html", tests=[result]).read_text("utf-8")
    for text in ("95% confidence regions", "99 bootstrap replicates of sites and species"):
        assert text in page


def test_axes_that_the_replicates_lose_are_bounded_by_those_before(dune):
    fit = ox.ca(dune.community)
    low, high = ox.bootstrap(fit, 199, seed=1).interval().to_numpy().T
    assert (low < fit.eigenvalues).all()
    assert (low[10:] == 0).all()
    assert (high[10:] >= fit.eigenvalues[10:]).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda **n: ox.ca(Y, **n),
        lambda **n: ox.cca(Y, ENV, **n),
        lambda **n: ox.dc_ca(Y, ENV, TRAITS, **n),
        lambda **n: ox.coca(Y, OTHER, **n),
        lambda **n: ox.coca(Y, OTHER, method="symmetric", **n),
    ],
)
def test_the_last_axis_of_a_short_fit_is_compared_with_the_next(make):
    short, whole = (ox.bootstrap(make(n_axes=n), 49, seed=1) for n in (2, 3))
    assert_close(np.abs(short.parts["overlaps"]), np.abs(whole.parts["overlaps"]), 1e-7)
    assert short.close_axes == whole.close_axes
    assert_close(short.interval(), whole.interval()[:2])


def test_no_correlation_exceeds_one(dune):
    result = ox.bootstrap(ox.cca(dune.community, dune.env, "moisture + manure"), 199, seed=1)
    assert result.interval("env", "species").abs().max(axis=None) == 1
