"""Every keyword is in a signature, a slip is named, and errors carry their options."""

import inspect
import pickle

import pytest

import ordination_xp as ox
from ordination_xp.cli import main
from tests import samples

RESULTS = samples.results()
FUNCTIONS = [
    member
    for module in (ox, ox.plots)
    for name in module.__all__
    if inspect.isfunction(member := getattr(module, name))
]
METHODS = [
    getattr(result, name)
    for result in RESULTS.values()
    for name, member in inspect.getmembers(type(result), inspect.isfunction)
    if not name.startswith("_") and name != "replace"
]


def test_no_public_keyword_is_hidden_or_untyped():
    for function in [*FUNCTIONS, *METHODS, ox.Design]:
        for parameter in inspect.signature(function).parameters.values():
            assert parameter.kind is not parameter.VAR_KEYWORD, function
            assert parameter.annotation is not parameter.empty, function
        with pytest.raises(ox.InputTypeError, match="has no keyword 'zzz'"):
            function(zzz=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ox.rda(samples.Y, samples.ENV, dytpe="float32"), r"rda\(\).*'dtype'"),
        (lambda: ox.permutation_test(RESULTS["cca"], batchsize=9), "'batch_size'"),
        (lambda: RESULTS["cca"].plot(group="use"), "'groups'"),
        (lambda: ox.Design(subject="use"), r"Design\(\).*'subjects'"),
    ],
)
def test_a_slip_is_answered_with_the_nearest_keyword(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_the_help_of_a_constrained_fit_names_only_what_it_has():
    fit = RESULTS["cca"]
    named = [name for name in type(fit).__doc__.split("`")[1::2] if name != "side"]
    assert (named[:2], [name for name in named if not hasattr(fit, name)]) == (
        ["plot", "scores"],
        [],
    )


def test_each_front_end_spells_the_option_and_leaves_users_text(tmp_path, capsys):
    env = samples.ENV.assign(x=None).rename(columns={"x": "labels=False"})
    with pytest.raises(ox.InputError, match='missing="drop"') as caught:
        ox.cca(samples.Y, env)
    assert pickle.loads(pickle.dumps(caught.value)).options == ['missing="drop"']
    samples.Y.to_csv(tmp_path / "y.csv")
    env.to_csv(tmp_path / "env.csv")
    assert main(["cca", str(tmp_path / "y.csv"), "--env", str(tmp_path / "env.csv")]) == 1
    assert (
        "'labels=False' (and 11 more). Fill it in, or pass --drop-missing"
        in capsys.readouterr().err
    )
