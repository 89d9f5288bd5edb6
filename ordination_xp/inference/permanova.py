"""PERMANOVA (Anderson 2001): the test of a dbRDA, in one call."""

import dataclasses
from typing import Any, Unpack

from ordination_xp.decorators import public
from ordination_xp.inference.testing.permutation import PermutationOptions, permutation_test
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.methods.dbrda import dbrda


@public
def permanova(
    distances: Any,
    env: Any,
    formula: str | None = None,
    permutations: Any = 9999,
    *,
    by: str | None = None,
    term: str | None = None,
    scheme: str | None = None,
    covariates: Any = None,
    missing: str = "raise",
    **options: Unpack[PermutationOptions],
) -> PermutationTest:
    """Test whether variables explain the distances between sites.

    This is `permutation_test(dbrda(distances, env, formula), ...)`, with the arguments of both.
    `by="type2"` tests each term. The table's R2 is each row's share of the total sum of squares.

    Examples
    --------
    >>> dune = ox.datasets.dune()
    >>> test = ox.permanova(ox.distances(dune.community), dune.env, "management", 999, seed=1)
    >>> test.to_frame()[["df", "F", "R2"]].round(3)
           df      F     R2
    model   3  2.719  0.338
    """
    fit = dbrda(distances, env, formula, covariates=covariates, missing=missing)
    test = permutation_test(fit, permutations, by=by, term=term, scheme=scheme, **options)
    return dataclasses.replace(test, title="PERMANOVA" + f" by {by}" * bool(by))
