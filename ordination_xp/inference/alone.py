"""A PERMANOVA of each variable by itself, on the sites for which that variable is known."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, OrdinationWarning, TooLargeError, a_few, muted, warn
from ordination_xp.inference.testing.results import (
    PermutationTest,
    concatenate_tests,
    with_holm_adjustment,
)
from ordination_xp.tables.formula import Term
from ordination_xp.tables.predictors import Arguments


def each_alone(
    variables: Arguments, test_of: Callable[[Any, str], PermutationTest]
) -> PermutationTest:
    """Test each term of a model by itself, and return one table with adjusted p-values.

    `test_of` takes a table and a formula, and tests that model with `by="alone"` on its complete
    rows. A table of metadata often has a column that cannot be tested, such as a constant or a
    barcode. That gets a row without a p-value, and does not stop the others.
    """
    part = variables.parts(variables.inputs())[-1]
    table = part.table.data
    if not part.table.is_frame:
        table = pd.DataFrame(np.asarray(table), columns=[term.name for term in part.encoder.terms])
    conditions = [f"Condition({term.text})" for term in part.encoder.terms if term.is_covariate]
    terms = [term for term in part.encoder.terms if not term.is_covariate]
    if not terms:
        raise InputError("There is no variable to test.")

    outcomes: dict[Term, PermutationTest | InputError] = {}
    remarks: dict[str, list[tuple[str, OrdinationWarning]]] = {}
    for term in terms:
        with muted() as held:
            try:
                test = test_of(table, " + ".join([term.text, *conditions]))
            except TooLargeError:
                raise
            except InputError as error:
                outcomes[term] = error
                continue
        if np.isnan(test.p_value).all() and held:
            # A barcode explains everything, and must not lead the table with an R² of 1.
            outcomes[term] = InputError(held[0].cause)
            continue
        outcomes[term] = test
        for warning in held:
            if not warning.cause.startswith("Dropped"):  # the column n shows what was dropped
                remarks.setdefault(warning.hint or warning.cause, []).append((term.name, warning))

    tests = [one for one in outcomes.values() if isinstance(one, PermutationTest)]
    errors = {term.name: one for term, one in outcomes.items() if isinstance(one, InputError)}
    if not tests:
        raise next(iter(errors.values()))
    for alike in remarks.values():
        (first, warning), *others = alike
        likewise = f" The like holds for {a_few(name for name, _ in others)}." if others else ""
        warn(f"For '{first}': {warning.cause}{likewise}", warning.hint)
    if errors:
        warn(f"There is no p-value for {a_few(errors)}. The column reason says why.")
    rows = [
        one if isinstance(one, PermutationTest) else _untested(tests[0], term.name, one)
        for term, one in outcomes.items()
    ]
    return with_holm_adjustment(concatenate_tests(rows))


def _untested(template: PermutationTest, name: str, error: InputError) -> PermutationTest:
    """Return a row that has only a name, and the reason why it has no test."""
    row = template.select(np.array([0]))

    def blank(values: Any) -> Any:
        if values is None:
            return None
        return np.full_like(values, {"f": np.nan, "O": ""}.get(values.dtype.kind, 0))

    names = ("statistic", "inertia", "df", "residual_df", "f", "null", "estimates")
    fields = {field: blank(getattr(row, field)) for field in names}
    extra = {column: blank(values) for column, values in row.extra.items()}
    extra["reason"] = np.array([error.cause or error.hint], object)
    return dataclasses.replace(row, rows=pd.Index([name]), extra=extra, out_of=None, **fields)
