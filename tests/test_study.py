"""The steps around an ordination, against vegan."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ordination_xp as ox
from tests.support import host

pytestmark = pytest.mark.filterwarnings("ignore:Small groups", "ignore:Later terms mask")


def test_transform(study):
    for name, want in study.want["transform_first_row"].items():
        options = {"pseudocount": 1} if name == "clr" else {}
        assert_allclose(
            ox.transform(study.y, name, **options).iloc[0], want, 1e-8, 1e-12, err_msg=name
        )


def test_distances(study, backend):
    for name, want in study.want["distances_first_row"].items():
        options = {"pseudocount": 1} if name == "aitchison" else {}
        assert_allclose(
            ox.distances(study.y, name, backend=backend, **options).iloc[0],
            want,
            1e-8,
            1e-12,
            err_msg=name,
        )


@pytest.mark.parametrize("by", [None, "term", "margin"])
def test_permanova(study, by, backend):
    want = study.want["permanova"][by or "overall"]
    table = ox.permanova(
        ox.distances(study.y, "bray"),
        study.env,
        study.formula,
        study.matrix,
        by=by,
        backend=backend,
    ).to_frame()
    assert_allclose(table["R2"], want["r2"], 1e-8)
    assert_allclose(table["df"], want["df"])
    if by != "term":
        assert_allclose(table["F"], want["f"], 1e-8)
    if by is None:
        assert table["p"].iloc[0] == pytest.approx(want["p_value"])


def test_dbrda(study, backend):
    fit, want = (
        ox.dbrda(ox.distances(study.y, "bray"), study.env, study.partial, backend=backend),
        study.want["dbrda"],
    )
    got = np.r_[
        host(fit.eigenvalues)[:2], host(fit.inertia.conditional), host(fit.inertia.constrained)
    ] / float(fit.inertia.total)
    assert_allclose(got, [*want["shares"], want["conditional"], want["constrained"]], 1e-8)


def test_pairs(study, backend):
    fit = ox.dbrda(ox.distances(study.y, "bray"), study.env, study.factor, backend=backend)
    test = ox.permutation_test(fit, 999, by="pairs", term=study.factor, seed=1)
    assert_allclose(test.f, study.want["pairs_f"], 1e-8)
    assert (test.p_fwer >= test.p_value).all()


@pytest.mark.parametrize(("center", "tolerance"), [("centroid", 1e-8), ("median", 2e-3)])
def test_dispersion(study, center, tolerance, backend):
    fit, want = (
        ox.dispersion(
            ox.distances(study.y, "bray"), study.env[study.factor], center=center, backend=backend
        ),
        study.want["dispersion"][center],
    )
    assert_allclose(fit.distances, want["distances"], atol=tolerance)
    assert_allclose(ox.permutation_test(fit, 99, seed=1).f, [want["f"]], 10 * tolerance)


def test_envfit(study, backend):
    result = ox.envfit(
        ox.ca(study.y, backend=backend),
        study.env[[*study.numeric, study.factor]],
        99,
        scaling="species",
        seed=1,
    )
    assert_allclose(result.to_frame()["R2"], study.want["envfit_r2"], 1e-8)


def test_varpart(study, backend):
    sets = {"numbers": " + ".join(study.numeric), "groups": study.factor}
    fractions = ox.varpart(
        ox.rda(ox.transform(study.y, "hellinger"), study.env, study.formula, backend=backend), sets
    ).fractions
    assert_allclose(
        fractions[["numbers", "groups", "numbers & groups", "residual"]],
        study.want["varpart"],
        1e-8,
    )


def test_filter_and_aggregate(study):
    common = ox.filter_species(study.y, min_sites=len(study.y) // 2)
    assert list(common) == list(study.y.columns[(study.y > 0).sum() >= len(study.y) // 2])
    initials = {name: name[0] for name in study.y}
    assert (
        ox.aggregate(study.y, initials).to_dict() == study.y.T.groupby(initials).sum().T.to_dict()
    )
