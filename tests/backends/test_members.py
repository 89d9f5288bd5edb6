"""Every public member of every kind of result works on an awkward device, and equals NumPy's.

The devices are CuPy's second while its first is current, and one that has no float64.
"""

import inspect
import numbers

import array_api_strict
import pandas as pd
import pytest

import ordination_xp as ox
from ordination_xp.fits.display import Displayed
from ordination_xp_backends import backend_of, is_array, load_backend, placement
from tests.conftest import GPU
from tests.invariants.calls import CALLS
from tests.invariants.comparing import assert_same, figures
from tests.invariants.studies import make_study
from tests.support import host

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
STUDY = make_study(3, 24, False, "x + f")
#: Plots and scikit-bio start from `on_host()`, which is tested.
LEFT_OUT = {"plot", "to_skbio", "replace", "select"}


@pytest.fixture(params=[GPU, "no_float64"])
def move_default(request, monkeypatch):
    """A function that makes the device the default, and returns its precision."""
    if request.param == "no_float64":
        backend = backend_of(array_api_strict.ones(1))
        device, dtype = array_api_strict.Device("no_float64"), "float32"
    else:
        try:
            backend = load_backend("cupy")
        except ox.BackendError:
            pytest.skip("cupy is not installed or finds no GPU")
        device, dtype = backend.devices()[-1], "float64"

    def move():
        monkeypatch.setattr(
            placement, "_choose_backend", lambda _, name: load_backend(name) if name else backend
        )
        monkeypatch.setattr(backend, "find_device", lambda _: device)
        return dtype

    return move


def arguments_for(result, method):
    """Yield the ways to call a method: with no argument, or with the study's own tables."""
    parameters = inspect.signature(method).parameters.values()
    needed = [one.name for one in parameters if one.default is one.empty]
    tables = {
        "env": STUDY.variables,
        "traits": STUDY.traits,
        "community": STUDY.counts,
        "predictor": STUDY.other_counts,
    }
    if needed == ["kind"]:
        yield from ((kind,) for kind in result.kinds)
    elif needed[:1] == ["kind"]:
        yield from ((kind, table) for kind in result.kinds for table in tables.values())
    elif len(needed) == 1 and needed[0] in (*tables, "table", "rows", "columns"):
        yield from ((table,) for table in tables.values())
    elif not needed:
        yield ()


def members(result):
    """Return what each public member gives. One that refuses with our own error is left out."""
    found = {"repr": bool(repr(result)), "html": bool(result._repr_html_())}
    for name in sorted(set(dir(result)) - LEFT_OUT):
        if name.startswith("_"):
            continue
        try:
            member = getattr(result, name)
        except (ox.InputError, AttributeError):
            continue
        if not inspect.ismethod(member):
            found[name] = member
            continue
        for number, arguments in enumerate(arguments_for(result, member)):
            try:
                found[f"{name} {number}"] = member(*arguments)
            except (ox.InputError, ox.InputTypeError):
                continue
    return found


def assert_equal_members(actual, expected, tolerance):
    assert actual.keys() == expected.keys()
    for name, wanted in expected.items():
        if isinstance(wanted, dict):
            assert_equal_members(actual[name], wanted, tolerance)
        elif isinstance(wanted, pd.DataFrame | pd.Series):
            one, other = (pd.DataFrame(x).select_dtypes("number") for x in (actual[name], wanted))
            assert_same(one, other, name, tolerance)
        elif isinstance(wanted, numbers.Real) or (is_array(wanted) and wanted.dtype.kind == "f"):
            assert_same(host(actual[name]).ravel(), host(wanted).ravel(), str(name), tolerance)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "report"])
def test_every_member(name, move_default):
    expected = CALLS[name].run(STUDY)
    wanted = members(expected) if isinstance(expected, Displayed) else None
    dtype = move_default()
    actual = CALLS[name].run(STUDY.replace(dtype=dtype))
    for key, table in figures(expected).items():
        if dtype == "float64" or not key.startswith("drawn"):
            assert_same(figures(actual)[key], table, key, 1e-6 if dtype == "float64" else 2e-3)
    if wanted is None:
        return
    forms = [actual]
    if isinstance(actual, ox.Fit):
        forms.append(actual.replace(labelled=False))  # which gives arrays of the device
    for form in forms:
        assert members(form).keys() == wanted.keys()
    if dtype == "float64":  # in single precision, the last axes are not comparable
        assert_equal_members(members(actual), wanted, 1e-6)
