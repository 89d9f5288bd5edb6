"""Every public function and class has a numpydoc docstring with an example that a user can type."""

import inspect

import pytest
from numpydoc.validate import validate

import ordination_xp as ox
from ordination_xp import sklearn

PUBLIC = [
    f"{module.__name__}.{name}"
    for module in (ox, ox.plots, ox.datasets, sklearn)
    for name in getattr(module, "__all__", ())
    if inspect.isfunction(getattr(module, name)) or inspect.isclass(getattr(module, name))
]
#: Rules that we do not follow: the summary on a line of its own, and for every name a longer
#: description and a "See Also".
WAIVED = {"GL01", "ES01", "SA01"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_is_valid(name):
    report = validate(name)
    waived = set(WAIVED)
    if report["type"] == "type" and not name.endswith(".Design") and ".sklearn." not in name:
        waived.add("PR01")  # a result is not made by the user, so it lists Attributes instead
    assert [error for error in report["errors"] if error[0] not in waived] == []
    assert "getfixture" not in report["docstring"]
