"""First and second derivatives in JAX and PyTorch, against differences of the NumPy fit."""

import numpy as np
import pytest

import ordination_xp as ox
from ordination_xp_backends import namespace
from tests.support import survey

pytestmark = pytest.mark.filterwarnings("ignore:The best number of axes")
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
