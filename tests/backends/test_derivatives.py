"""First and second derivatives in JAX and PyTorch, against differences of the NumPy fit."""

import numpy as np
import pandas as pd
import pytest

import ordination_xp as ox
from ordination_xp_backends import namespace
from tests.support import survey

pytestmark = pytest.mark.filterwarnings(
    "ignore:The best number of axes", "ignore:The distances are not"
)
Y, ENV, TRAITS = survey(sites=10, species=14)
TWICE = np.arange(10) // 2
TIED = np.kron([[5.0, 1], [1, 5]], np.eye(4) + 1) * np.repeat([1, 2], 4)
WIDE = survey(2, sites=7, species=34)[0][[0, 1, 2, 3, 4, 5, 5]] + 1


def first_axis(fit, *kinds):
    xp = namespace(fit.eigenvalues)
    scores = xp.concat([fit.scores(kind)[:, 0] for kind in kinds])
    return fit.eigenvalues[0] + fit.inertia.total + xp.sum(scores**4) / 100


CASES = {
    "duplicated sites": (lambda y: first_axis(ox.ca(y), "sites", "species"), Y[TWICE] + 1),
    "tall": (lambda y: first_axis(ox.ca(y), "sites", "species"), Y[TWICE].T + 1),
    "equal eigenvalues": (lambda y: first_axis(ox.ca(y), "sites", "species"), TIED),
    "cca": (
        lambda y: first_axis(ox.cca(y, ENV[:, 1:], covariates=ENV[:, 0]), "sites", "env"),
        Y + 1,
    ),
    "variables": (lambda e: first_axis(ox.dc_ca(Y, e, TRAITS), "sites_lc", "traits"), ENV),
    "wide symmetric": (
        lambda y: first_axis(ox.coca(y, y**2, method="symmetric"), "response_species"),
        WIDE,
    ),
    "wide predictive": (
        lambda y: first_axis(ox.coca(y, y**2, n_axes=2), "predictor_species"),
        WIDE,
    ),
    "tied predictive": (lambda y: first_axis(ox.coca(y, y**2, n_axes=1), "predictor_sites"), TIED),
    "folds": (lambda y: ox.cross_validate(ox.coca(y, y**2, n_axes=1)).press[0], WIDE),
    "dbrda": (lambda y: first_axis(ox.dbrda(ox.distances(y, "hellinger"), ENV), "sites"), Y + 1),
    "full metric": (
        lambda m: first_axis(ox.duality_diagram(Y[:, :3], None, m.mT @ m), "sites"),
        ENV,
    ),
    "pcoa": (lambda y: first_axis(ox.pcoa(ox.distances(y, "hellinger")), "sites"), TIED),
}


def by_jax(function, table, direction):
    jax = pytest.importorskip("jax")
    both = jax.jit(
        lambda table: jax.jvp(jax.grad(function), (table,), (jax.numpy.asarray(direction),))
    )
    return map(np.asarray, both(table))


def by_torch(function, table, direction):
    torch = pytest.importorskip("torch")
    table = torch.tensor(table, requires_grad=True)
    (gradient,) = torch.autograd.grad(function(table), table, create_graph=True)
    return gradient.detach().numpy(), torch.autograd.grad(gradient, table, torch.tensor(direction))[
        0
    ].numpy()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("differentiate", [by_jax, by_torch])
def test_both_derivatives_are_exact_for_a_simple_axis(differentiate, name):
    function, table = CASES[name]
    direction = table * np.random.default_rng(0).normal(size=table.shape)
    gradient, curvature = differentiate(function, table, direction)
    step = 1e-3
    values = np.array([function(table + step * k * direction) for k in range(-2, 3)])
    first, second = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) @ values / 12
    assert (gradient * direction).sum() == pytest.approx(first / step, rel=1e-6)
    assert (curvature * direction).sum() == pytest.approx(second / step**2, rel=1e-5)


COUNTS = survey(1, sites=10, species=7)[0]
FACTORS = pd.DataFrame({"x": ENV[:, 0], "f": list("abcabcabca")})
METRIC = np.eye(7) + 0.2
#: Functions of a table that has zeros, from which an abundance can only rise.
OF_ABUNDANCES = {
    "ca": ox.ca,
    "cca": lambda y: ox.cca(y, ENV),
    "ridge": lambda y: ox.cca(y, ENV, ridge=0.5),
    "dc_ca": lambda y: ox.dc_ca(y, ENV, TRAITS[:7], equal_site_weights=True),
    "rlq": lambda y: ox.rlq(y, ENV, TRAITS[:7]),
    "coca": lambda y: ox.coca(y, y**2, n_axes=2),
    "symmetric coca": lambda y: ox.coca(y, y**2, method="symmetric"),
    "cca_pls": lambda y: ox.cca_pls(y, ENV, n_axes=2),
    "wa_pls": lambda y: ox.wa_pls(y, ENV[:, 0], n_axes=2),
    "omi": lambda y: ox.omi(y, ENV),
    "nonsymmetric_ca": ox.nonsymmetric_ca,
    "full metric": lambda y: ox.duality_diagram(y, None, METRIC),
    **{
        metric: lambda y, metric=metric: ox.pcoa(ox.distances(y, metric))
        for metric in ("bray", "horn", "euclidean", "chi_square")
    },
    "aitchison": lambda y: ox.pcoa(ox.distances(y, "aitchison", pseudocount=1)),
    **{
        name: lambda y, name=name: ox.rda(ox.transform(y, name), ENV)
        for name in ("total", "log1p", "chi_square")
    },
}


@pytest.mark.parametrize("name", OF_ABUNDANCES)
def test_torch_has_the_slope_upwards_from_a_zero(name):
    def function(table):
        fit = OF_ABUNDANCES[name](table)
        return fit.eigenvalues[0] + fit.inertia.total

    # One zero of each species rises. A minimum of two rising zeros has no gradient.
    direction = 1.0 * (COUNTS == 0) * (np.cumsum(COUNTS == 0, axis=0) == 1)
    gradient, _ = by_torch(function, COUNTS, direction)
    values = np.array([function(COUNTS + 1e-5 * k * direction) for k in range(3)])
    assert (gradient * direction).sum() == pytest.approx([-3, 4, -1] @ values / 2e-5, rel=1e-5)


@pytest.mark.parametrize("env", [ENV, FACTORS], ids=["numbers", "a factor"])
@pytest.mark.parametrize("traits", [None, TRAITS], ids=["cca", "dc-CA"])
@pytest.mark.parametrize("differentiate", [by_jax, by_torch])
def test_the_ridge_has_both_derivatives_upwards_from_zero(differentiate, env, traits):
    def function(ridge):
        if traits is None:
            fit = ox.cca(Y, env, ridge=ridge)
        else:
            fit = ox.dc_ca(Y, env, traits, ridge=ridge)
        return fit.eigenvalues[0] + fit.inertia.constrained

    slope, curvature = differentiate(function, np.array(0.0), np.array(1.0))
    steps = 1e-3 * np.arange(1, 7)
    series = np.polynomial.Polynomial.fit(steps, [function(step) for step in steps], 5)
    assert slope == pytest.approx(series.deriv()(0), rel=1e-5)
    assert curvature == pytest.approx(series.deriv(2)(0), rel=1e-3)
