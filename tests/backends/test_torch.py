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
