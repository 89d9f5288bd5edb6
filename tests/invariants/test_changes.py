"""Reordering, relabelling, other units and other forms of the same data change no result.

Set INVARIANT_STUDIES to search more studies than the few that the quick suite has time for.
"""

import inspect
import os
import pickle
import zlib

import pytest
from hypothesis import Phase, given, note, seed, settings

import ordination_xp as ox
from ordination_xp.fits.display import Displayed
from tests.invariants.calls import CALLS, stored
from tests.invariants.comparing import assert_same, figures
from tests.invariants.studies import CHANGES, IN_PLACE, studies

pytestmark = pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
STUDIES = int(os.environ.get("INVARIANT_STUDIES", "3"))


def for_studies(name, check, count=STUDIES):
    """Run a check on some studies, which differ from call to call but not from run to run."""
    options = settings(max_examples=count, phases=[Phase.generate], derandomize=False)
    seed(zlib.crc32(name.encode()))(options(given(studies)(check)))()


def result_of(name, study):
    """Return a call's result, or None if it refuses the study with an error of its own."""
    try:
        return CALLS[name].run(study)
    except ox.InputError:
        return None


def test_every_public_function_is_here():
    public = {name for name in ox.__all__ if inspect.isfunction(getattr(ox, name))}
    assert {name.partition(":")[0] for name in CALLS} == public
    assert {change for call in CALLS.values() for change in call.exempt} <= set(CHANGES)


@pytest.mark.parametrize(
    "name", [pytest.param(one, marks=[pytest.mark.slow] * (one == "report")) for one in CALLS]
)
def test_the_same_data_give_the_same_result(name):
    compared = []

    def check(study):
        expected = result_of(name, study)
        for change in (one for one in CHANGES if one not in CALLS[name].exempt):
            note(change)
            changed = CHANGES[change](study)
            if expected is None:
                assert result_of(name, changed) is None
                continue
            actual, tolerance = figures(CALLS[name].run(changed)), 1e-6
            if change == "float32":
                tolerance = 2e-3
            # Single precision may turn a near tie with the observed statistic the other way.
            has_same_draws = change in IN_PLACE and change != "float32"
            for key, wanted in figures(expected).items():
                if has_same_draws or not key.startswith("drawn"):
                    assert_same(actual[key], wanted, key, tolerance, changed.old_labels)
                    compared.append(key)

    for_studies(name, check, 1 if name == "report" else STUDIES)
    assert compared, "every study was refused"


@pytest.mark.parametrize("name", [name for name in CALLS if name != "report"])
def test_what_is_stored_opens_equal(name):
    def check(study):
        result = result_of(name, CHANGES["dates as labels"](study))
        copies = [pickle.loads(pickle.dumps(result))]
        if isinstance(result, Displayed):
            copies.append(stored(result))
        for copy in copies:
            assert repr(copy) == repr(result)
            for key, wanted in figures(result).items() if result is not None else ():
                assert_same(figures(copy)[key], wanted, key, 1e-13)

    for_studies(name, check, max(1, STUDIES // 2))
