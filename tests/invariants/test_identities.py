"""What must hold within one result, and between two routes to one figure."""

import numpy as np
import pandas as pd
import pytest

import ordination_xp as ox
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.distance import DbrdaFit, DispersionFit
from ordination_xp.fits.ridge import RidgeFit
from tests.invariants import calls
from tests.invariants.comparing import assert_same
from tests.invariants.studies import make_study
from tests.invariants.test_changes import STUDIES, for_studies, result_of

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")


def _gives_a_fit(name):
    public = getattr(ox, name.partition(":")[0])
    return ".methods." in public.__module__ and public is not ox.distances


FITS = [name for name in calls.CALLS if _gives_a_fit(name)]
#: The fits whose rows and columns are not those of the community as it was given.
OF_OTHER_TABLES = (
    "cwm_rda",
    "snc_rda",
    "discriminant",
    "hill_smith",
    "mixed",
    "mca",
    "pcoa",
    "pcoa: species",
)


def test_the_fits_are_found():
    assert {"cca", "dc_ca: residual", "dispersion"} <= set(FITS)
    assert isinstance(calls.CALLS[FITS[-1]].run(make_study(0, 12, False, "x")), ox.Fit)


@pytest.mark.parametrize("name", FITS)
def test_the_parts_of_the_inertia_add_up(name):
    def check(study):
        if (fit := result_of(name, study)) is None:
            return
        parts = fit.inertia
        whole = parts.conditional + parts.constrained + parts.residual
        assert whole == pytest.approx(parts.total)
        if isinstance(fit, ConstrainedFit) and fit.sides and not isinstance(fit, RidgeFit):
            negative = fit.negative_eigenvalues.sum() if isinstance(fit, DbrdaFit) else 0
            assert fit.eigenvalues.sum() + negative == pytest.approx(parts.constrained)
            assert fit.residual_eigenvalues.sum() == pytest.approx(parts.residual)
            for side in fit.sides:
                assert fit.inertia_by_term(side)["inertia"].sum() == pytest.approx(
                    parts.constrained
                )

    for_studies(name, check)


@pytest.mark.parametrize("name", [name for name in FITS if name not in OF_OTHER_TABLES])
def test_the_fitted_rows_are_predicted_where_they_were(name):
    def check(study):
        fit = result_of(name, study)
        if not hasattr(fit, "predict_scores") or isinstance(fit, DispersionFit):
            return
        env = study.variables[::-1]  # new rows are matched by label too
        if "env" in fit.kinds:
            placed = fit.predict_scores("sites_lc", env)
            assert_same(placed, fit.scores("sites_lc"), "sites_lc", 1e-7)
        if isinstance(fit, DbrdaFit):
            return
        is_plain = not isinstance(fit, ConstrainedFit) and fit.method != "residual"
        for kind, variables in (("sites", env), ("species", study.traits[::-1])):
            known = {} if is_plain else {"variables": variables}
            try:
                placed = fit.predict_scores(kind, study.counts, **known)
            except ox.InputError as refusal:
                assert "cannot place" in str(refusal)  # noqa: PT017
            else:
                assert_same(placed, fit.scores(kind), kind, 1e-7)

    for_studies(name, check)


def chi_square_rda(s):
    """A CCA is an RDA of the χ² transform, with the totals as weights."""
    table = ox.transform(s.y, "chi_square")
    return ox.rda(table, s.env, s.formula, row_weights=s.counts.sum(axis=1))


def euclidean(s):
    return ox.dbrda(ox.distances(s.y, "euclidean"), s.env, s.formula)


def with_a_trait_for_each_species(s):
    traits = pd.DataFrame({"name": pd.Categorical(s.counts.columns)}, s.counts.columns)
    return ox.dc_ca(s.y, s.env, traits, env_formula=s.formula)


def table_of(fit, **options):
    return calls.tested(fit, **options).to_frame()[["df", "inertia", "F", "p"]]


def p_values(fit, **options):
    return ox.permutation_test(fit, 599, seed=1, **options).p_value


def dispersion_by_hand(s):
    groups = s.variables["f"]
    return np.linalg.norm(s.counts - s.counts.groupby(groups).transform("mean"), axis=1)


def cells(s):
    return (s.variables["f"] + s.variables["g"]).to_frame("cell")


def by_subjects(s):
    return {"by": "type2", "design": calls.subjects(s)}


ROUTES = {
    "CCA is a weighted RDA": (
        lambda s: table_of(calls.cca(s), by="type2"),
        lambda s: table_of(chi_square_rda(s), by="type2"),
    ),
    "CCA is a dc-CA without constraints on the species": (
        lambda s: calls.cca(s).eigenvalues,
        lambda s: with_a_trait_for_each_species(s).eigenvalues,
    ),
    **{
        f"RDA is a dbRDA of Euclid's distances, with {options}": (
            lambda s, options=options: table_of(calls.rda(s), **options),
            lambda s, options=options: table_of(euclidean(s), **options),
        )
        for options in ({"by": "type2"}, {"by": "axis"}, {"scheme": "robust"})
    },
    "RDA is such a dbRDA with subjects too": (
        lambda s: table_of(calls.rda(s), **by_subjects(s)),
        lambda s: table_of(euclidean(s), **by_subjects(s)),
    ),
    "PCA is a PCoA of Euclid's distances": (
        lambda s: ox.pca(s.y, scale=False).eigenvalues,
        lambda s: ox.pcoa(ox.distances(s.y, "euclidean")).eigenvalues,
    ),
    "between groups is a CCA of the groups": (
        lambda s: table_of(ox.between(ox.ca(s.y), s.column("f"))),
        lambda s: table_of(ox.cca(s.y, s.env, "f")),
    ),
    "within groups is what that CCA leaves": (
        lambda s: ox.within(ox.ca(s.y), s.column("f")).eigenvalues,
        lambda s: ox.cca(s.y, s.env, "f").residual_eigenvalues,
    ),
    "the cells of two factors are one factor": (
        lambda s: np.sort(ox.cca(s.y, s.env, "f * g").scores("env_centroids").iloc[5:, 0]),
        lambda s: np.sort(ox.cca(s.y, cells(s)).scores("env_centroids").iloc[:, 0]),
    ),
    "a term by margin is its partial model": (
        lambda s: table_of(ox.cca(s.y, s.env, "x + f"), by="margin").iloc[:1].to_numpy(),
        lambda s: table_of(ox.cca(s.y, s.env, "x + Condition(f)")).to_numpy(),
    ),
    "a pair is the fit of its own rows": (
        lambda s: table_of(ox.rda(s.y, s.env, "f"), by="pairs").loc["dry vs mid", ["df", "F"]],
        lambda s: table_of(ox.rda(s.counts[s.variables["f"] != "wet"], s.env, "f")).iloc[0, [0, 2]],
    ),
    "the fractions add up to the adjusted R²": (
        lambda s: [1 - calls.CALLS["varpart"].run(s).fractions["residual"]],
        lambda s: [ox.rda(s.y, s.env, "x + f + Condition(z)").adjusted_r_squared],
    ),
    "WA is WA-PLS with one axis": (
        lambda s: ox.wa(s.y, s.column("x")).fitted(),
        lambda s: ox.wa_pls(s.y, s.column("x"), n_axes=1).fitted(),
    ),
    "CO-CA predicts its own sites as it fits them": (
        lambda s: calls.coca(s).predict(s.other_counts).mul(s.counts.sum(axis=1), axis=0),
        lambda s: calls.coca(s).fitted(),
    ),
    "dispersion is the distance to the centroid": (
        lambda s: ox.dispersion(
            ox.distances(s.y, "euclidean"), s.column("f"), center="centroid"
        ).distances.to_numpy(),
        dispersion_by_hand,
    ),
    "counts in other units give the same CCA": (
        lambda s: table_of(calls.cca(s)),
        lambda s: table_of(ox.cca(s.counts * 1e-6, s.env, s.formula)),
    ),
    "listed permutations are those of the seed": (
        lambda s: calls.tested(calls.cca(s)).null,
        lambda s: ox.permutation_test(calls.cca(s), calls.CALLS["draw_permutations"].run(s)).null,
    ),
}


@pytest.mark.parametrize("name", ROUTES)
def test_two_routes_give_one_figure(name):
    compared = []

    def check(study):
        try:
            expected = ROUTES[name][0](study)
        except ox.InputError:
            return
        assert_same(ROUTES[name][1](study), expected, name, 1e-7)
        compared.append(study)

    for_studies(name, check, 2 * STUDIES)
    assert compared, "every study was refused"


@pytest.mark.parametrize("by", [None, "axis", "type2"])
@pytest.mark.parametrize("method", [ox.cca, ox.rda])
def test_counting_in_float32_gives_the_p_values_of_float64(method, by):
    """Long tests that keep no null are screened in float32, which rare levels make hard."""

    def check(study):
        rng = np.random.default_rng(study.counts.to_numpy().sum())
        rows = rng.integers(len(study.counts), size=110)
        env = study.variables.iloc[rows].reset_index(drop=True)
        env = env.assign(rare=np.arange(110) == 3, lone=np.arange(110) == 7, z=rng.normal(size=110))
        depth = rng.lognormal(0, rng.choice([0, 3]), (110, 1)) * rng.choice([1, 1e-24, 1e24])
        counts = depth * (rng.poisson(2, (110, rng.choice([5, 60]))) + np.eye(110, 1) + 0.01)
        fit = method(counts, env, f"rare + {study.formula} + Condition(lone)")
        kept, counted = (p_values(fit, by=by, keep_null=keep) for keep in (True, False))
        np.testing.assert_array_equal(counted, kept)

    for_studies(f"{method.__name__} {by}", check)
