"""What is particular to PyTorch. The reference cases run on it through the `backend` fixture."""

import numpy as np
import pytest
from scipy import sparse

import ordination_xp as ox
from ordination_xp_backends import load_backend
from tests.support import assert_close, survey

torch = pytest.importorskip("torch", reason="`make test-torch` installs PyTorch")
Y, ENV, TRAITS = survey()


@pytest.mark.parametrize(
    ("sites", "design"),
    [
        (24, None),
        (5000, None),
        (6, None),
        (24, ox.Design(subjects=np.arange(24) // 2)),
        (24, ox.Design(blocks=np.arange(24) % 2, within="series", mirror=True)),
    ],
)
def test_a_seed_gives_the_same_permutations(sites, design):
    counts, env, _ = survey(sites=sites, variables=1)
    fits = ox.cca(torch.tensor(counts), torch.tensor(env)), ox.cca(counts, env)
    options = {"seed": 2**40, "design": design, "scheme": "weighted"}
    assert_close(*(ox.permutation_test(fit, 999, **options).null for fit in fits))


def test_tensors_go_in_and_come_out():
    fit = ox.dc_ca(torch.tensor(Y).to_sparse(), torch.tensor(ENV), torch.tensor(TRAITS))
    scores = fit.scores("sites")
    assert isinstance(scores, torch.Tensor)
    assert_close(scores, ox.dc_ca(sparse.csr_array(Y), ENV, TRAITS).scores("sites"))
    assert ox.ca(torch.tensor(Y).int()).dtype == torch.float64
    assert ox.ca(torch.tensor(Y).bfloat16()).dtype == torch.float32
    with pytest.raises(ox.BackendError, match="no device 'tpu'"):
        ox.ca(Y, backend="torch", device="tpu")


def test_a_device_without_float64_gets_float32_even_under_autocast(monkeypatch):
    monkeypatch.setattr(load_backend("torch"), "has_float64", lambda _: False)
    with torch.autocast("cpu"):
        fit = ox.cca(Y, ENV, backend="torch")
        test = ox.permutation_test(fit, 99, seed=1)
    assert (fit.dtype, test.null.dtype) == (torch.float32, np.float32)
    assert_close(test.null, ox.permutation_test(ox.cca(Y, ENV), 99, seed=1).null, 1e-5)


def test_a_fit_that_holds_a_gradient_is_not_read():
    table = torch.tensor(Y, requires_grad=True)
    with pytest.raises(ox.InputError, match="traced"):
        ox.permutation_test(ox.cca(table, ENV))
    assert_close(
        torch.func.grad(lambda y: ox.ca(y).eigenvalues[0])(table),
        torch.autograd.grad(ox.ca(table).eigenvalues[0], table)[0],
    )


def test_a_detached_fit_is_tested_and_saved(tmp_path):
    fit = ox.cca(torch.tensor(1.0 * Y, requires_grad=True), ENV).detach()
    assert not fit.eigenvalues.requires_grad
    expected = ox.permutation_test(ox.cca(Y, ENV), 99, seed=1).p_value
    assert_close(ox.permutation_test(fit, 99, seed=1).p_value, expected)
    ox.save(fit, tmp_path / "fit.ox")
    assert_close(ox.load(tmp_path / "fit.ox").eigenvalues, fit.eigenvalues)
    assert fit.plot().collections


def test_values_are_checked_when_no_gradient_is_recorded():
    table = torch.tensor(1.0 * Y)
    table[0, 0] = -5
    with torch.no_grad(), pytest.raises(ox.InputError, match="negative"):
        ox.cca(table, torch.nn.Parameter(torch.tensor(ENV)))


def test_the_distances_that_pytorch_makes_go_in():
    given = np.random.default_rng(0).normal(size=(30, 3))
    points = torch.tensor(given, requires_grad=True)
    # The eigenvalues of a PCoA add up to the variance of the points.
    ox.pcoa(torch.pdist(points)).eigenvalues.sum().backward()
    assert_close(points.grad, 2 * (given - given.mean(axis=0)) / 30)
    single = points.detach().float() + 3
    distances = torch.cdist(single, single)
    assert distances.diagonal().max() > 1e-4
    assert ox.permanova(distances, given, permutations=99).p_value[0] == pytest.approx(0.01)


def test_bray_curtis_at_a_zero_has_the_slope_upwards():
    counts = np.random.default_rng(0).poisson(1, (12, 9)) + np.eye(12, 9)
    table = torch.tensor(counts, requires_grad=True)
    ox.distances(table).sum().backward()
    for cell in map(tuple, np.argwhere(counts == 0)[:5]):
        raised = counts.copy()
        raised[cell] = 1e-7
        slope = (ox.distances(raised).sum() - ox.distances(counts).sum()) / 1e-7
        assert float(table.grad[cell]) == pytest.approx(slope, rel=1e-4, abs=1e-5)


def test_a_cpu_multiplies_in_full_precision_whatever_was_set(request):
    setting = torch.backends.mkldnn.matmul
    before = setting.fp32_precision
    request.addfinalizer(lambda: setattr(setting, "fp32_precision", before))
    setting.fp32_precision = "bf16"
    with load_backend("torch").scope(torch.device("cpu"), "float32"):
        assert setting.fp32_precision == "ieee"
    assert setting.fp32_precision == "bf16"


@pytest.mark.parametrize("method", [ox.ca, lambda table: ox.cca(table, ENV)], ids=["ca", "cca"])
@pytest.mark.parametrize("line", [np.s_[:, 3], np.s_[3]], ids=["species", "site"])
def test_a_gradient_in_float32_where_a_softmax_has_almost_emptied_a_line(method, line):
    counts = Y + 0.5
    counts[line] *= 1e-27
    gradients = []
    for dtype in (torch.float32, torch.float64):
        table = torch.tensor(counts, dtype=dtype, requires_grad=True)
        method(table).eigenvalues[0].backward()
        assert torch.isfinite(table.grad).all()
        gradients.append((table.grad * table).detach().double())  # with respect to the logits
    assert (gradients[0] - gradients[1]).abs().max() < 1e-3 * gradients[1].abs().max()
