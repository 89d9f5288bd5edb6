"""Formulas mean what they do in R, and cannot run code."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ordination_xp as ox
from ordination_xp.tables.formula import parse
from tests.support import assert_close, survey

Y, NUMBERS, _ = survey(sites=36)
A, B, C = np.exp(NUMBERS.T)
F, G = np.arange(36) % 3, np.arange(36) // 18
ENV = pd.DataFrame(
    {"a": A, "soil.pH": B, "wet days (%)": C, "class": np.array(list("xyz"))[F], "g": G}
)
LEVELS = np.eye(3)[F]


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("a * b + c", ["a", "b", "c", "a:b"]),
        ("~ (a + b + c)^2 - a:b", ["a", "b", "c", "a:c", "b:c"]),
        ("y ~ a / b", ["a", "a:b"]),
        ("a %in% b", ["a:b"]),
        ("a + b %in% c", ["a", "b:c"]),
        ("(a + b) / c", ["a", "b", "a:b:c"]),
        ("a * b %in% c", ["a", "b:c", "a:b:c"]),
        ("a - a + b", ["b"]),
        (".^2", ["a", "b", "c", "a:b", "a:c", "b:c"]),
        (". - b", ["a", "c"]),
        (". + Condition(b)", ["b", "a", "c"]),
        ("a + Condition(b * c) - 1", ["b", "c", "b:c", "a"]),
    ],
)
def test_terms(formula, names):
    assert [term.name for term in parse(formula, ["a", "b", "c"])] == names


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("log(a) + sqrt(soil.pH + 1)", [np.log(A), np.sqrt(B + 1)]),
        ("a + I(a^2) + np.log10(`wet days (%)`)", [A, A**2, np.log(C)]),
        ("poly(a, 3)", [A, A**2, A**3]),
        ("I(a > 1) + I(class == 'x')", [A > 1, F == 0]),
        ("class * a", [LEVELS[:, 1:], LEVELS * A[:, None]]),
        ("as.numeric(factor(g))", [G]),
        ("class:a", [LEVELS * A[:, None]]),
        ("class * factor(g)", [np.eye(6)[2 * F + G][:, 1:]]),
        ("scale(log(a, base = 2))", [np.log(A)]),
    ],
)
def test_columns(formula, columns):
    fit = ox.cca(Y, ENV, formula)
    assert_close(fit.eigenvalues, ox.cca(Y, np.column_stack(columns)).eigenvalues)
    assert_close(fit.predict(ENV[4:6]), fit.predict(ENV)[4:6])


def test_without_a_formula_any_column_name_is_just_a_name():
    names = ["log(x)", "`", "__import__('os')", 7, "a + b"]
    fit = ox.cca(Y, ENV.set_axis(names, axis=1))
    assert_close(fit.eigenvalues, ox.cca(Y, ENV).eigenvalues)
    assert list(fit.scores("env").index[:3]) == names[:3]


@pytest.mark.parametrize(
    "formula",
    [
        "open('{path}', 'w')",
        "I(open('{path}', 'w'))",
        "I(__import__('pathlib').Path('{path}').touch())",
        "a.to_csv('{path}')",
        "np.savetxt('{path}', a)",
        "{{open('{path}', 'w')}}",
        "I([open('{path}', 'w') for x in a])",
        "I((lambda: open('{path}', 'w'))())",
        "Condition(log(a, open('{path}', 'w')))",
        "I((a).__class__)",
    ],
)
def test_a_formula_runs_no_code(formula, tmp_path):
    with pytest.raises(ox.InputError):
        ox.cca(Y, ENV, formula.format(path=tmp_path / "made"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("soil.ph", "Did you mean 'soil.pH'"),
        (". - Class", "Did you mean 'class'"),
        ("a - Condition(g)", "only be added"),
        ("factor(poly(a, 2))", "Cannot compute"),
        ("a +", "Cannot read"),
        ("", "Cannot read"),
        ("log(a", "never closed"),
        ("wet days (%)", "names 'wet'"),
        ("a % b", "backticks"),
        ("log(class)", "arithmetic on a factor"),
        ("log(g)", "infinite or undefined for 0, 1"),
        ("I(a + 9^9^9^9)", "infinite"),
        ("I('x' * 9999999999)", "Cannot compute"),
        ("poly(a, 1e9)", "degree"),
        ("*".join(f"I(a + {i})" for i in range(40)), "more than 5,000 terms"),
        ("(a + g)^1000000000", "more than 5,000 terms"),
        ("(" * 5000 + "a" + ")" * 4999, "Cannot read"),
        ("factor(a):factor(soil.pH):factor(`wet days (%)`)", "more than 20,000 columns"),
    ],
)
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(ox.InputError, match=message):
        ox.cca(Y, ENV, formula)


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from(
            [
                *[
                    "a",
                    "g",
                    "(",
                    ")",
                    "+",
                    "-",
                    "*",
                    ":",
                    "/",
                    "^",
                    "2",
                    "0",
                    ".",
                    ",",
                    "~",
                    "`",
                    "'",
                    "|",
                    "log(",
                    "poly(",
                    "I(",
                    "%in%",
                    "class",
                ],
                " ",
                "Condition(",
                "factor(",
            ]
        ),
        max_size=9,
    )
)
@pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
def test_any_formula_gives_a_fit_or_an_input_error(parts):
    try:
        fit = ox.cca(Y, ENV, "".join(parts))
    except ox.InputError:
        return
    assert np.isfinite(fit.eigenvalues).all()
