"""One fixture runs a test on every backend."""

import dataclasses
import types

import array_api_strict
import numpy as np
import pytest

import ordination_xp as ox
from ordination_xp_backends import Placement, backend_of, load_backend, placement_of
from tests.support import case, listed_permutations


@dataclasses.dataclass
class Target:
    """A backend and device under test. Calling it puts a NumPy array there."""

    placement: Placement
    tolerance: float = 1e-8

    def __call__(self, values):
        return self.placement.floats(np.asarray(values, dtype=float))

    def holds(self, array):
        return placement_of(array) == self.placement


def _backend(name):
    try:
        return load_backend(name)
    except ox.BackendError:
        return pytest.skip(f"{name} is not installed or finds no GPU")


GPU = pytest.param("cupy", marks=pytest.mark.gpu)


@pytest.fixture(params=["numpy", "jax", "torch", GPU])
def backend(request):
    """The name of each backend that `backend=` takes."""
    return _backend(request.param).name


@pytest.fixture(params=["numpy", "jax", "torch", "strict:device1", "strict:no_float64", GPU])
def on(request):
    """Each place that arrays can be. The strict devices catch a stray host array or float64."""
    name, _, device = request.param.partition(":")
    if name != "strict":
        adapter = _backend(name)
        return Target(
            Placement(
                adapter,
                adapter.find_device(len(adapter.devices()) - 1 if name == "cupy" else None),
                "float64",
            )
        )
    adapter, device = backend_of(array_api_strict.ones(1)), array_api_strict.Device(device)
    if adapter.has_float64(device):
        return Target(Placement(adapter, device, "float64"))
    return Target(Placement(adapter, device, "float32"), tolerance=1e-3)


@pytest.fixture
def dune():
    return ox.datasets.dune()


@pytest.fixture
def aravo():
    return ox.datasets.aravo()


@pytest.fixture
def river():
    return ox.datasets.ardeche()


@pytest.fixture
def study(dune):
    """The dune survey, with what vegan computes for it."""
    inputs, expected = case("study_dune")
    matrix = listed_permutations(inputs["permutations"])
    return types.SimpleNamespace(
        **inputs, want=expected, y=dune.community, env=dune.env, matrix=matrix
    )
