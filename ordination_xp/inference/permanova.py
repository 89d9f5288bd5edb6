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

    Parameters
    ----------
    distances : DataFrame or array of shape (sites, sites)
        The distances between the sites, such as `ox.distances` returns.
    env : DataFrame or array of shape (sites, variables)
        The explanatory variables.
    formula : str, optional
        The terms of the model, such as "moisture + management". By default all of `env`.
    permutations : int or array of shape (permutations, sites), default 9999
        How many permutations to draw, or the permutations themselves.
    by : str, optional
        What each row of the result tests, as in `permutation_test`. The default is the whole
        model, "type2" tests each term, and "pairs" each pair of a factor's levels.
    term : str, optional
        With `by="pairs"`, the factor whose pairs to test, if the model has several.
    scheme : {"weighted", "robust"}, optional
        Whether to permute the sites, or to flip signs, which allows groups to differ in spread.
    covariates : DataFrame or array of shape (sites, covariates), optional
        Variables whose effect is removed first.
    missing : str, default "raise"
        What to do with a site that lacks the value of a variable, as in `cca`.
    memory, batch_size : int, optional
        The bytes that all running batches may take, or the size of a batch, as in
        `permutation_test`.
    backend, devices, client : optional
        Where to run, if not where the fit is, as in `permutation_test`.
    progress : bool, optional
        Whether to show a progress bar.
    seed : int, optional
        The seed of the permutations. By default a new one is drawn, and the result records it.
    design : Design, optional
        Restrictions on the permutations of the sites.
    stop_after : int, optional
        Stop once this many permutations have reached each statistic.
    keep_null : bool, optional
        Whether to keep the statistics of every permutation.
    checkpoint : path, optional
        A file to save progress to, and to resume from if it exists.

    Returns
    -------
    PermutationTest
        The test. In its table, R2 is each row's share of the total sum of squares.

    References
    ----------
    Anderson, M. J. (2001). A new method for non-parametric multivariate analysis of variance.
    Austral Ecology 26, 32–46.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> dune = ox.datasets.dune()
    >>> test = ox.permanova(ox.distances(dune.community), dune.env, "management", 999, seed=1)
    >>> test.to_frame()[["df", "F", "R2"]].round(3)
           df      F     R2
    model   3  2.719  0.338
    """
    fit = dbrda(distances, env, formula, covariates=covariates, missing=missing)
    test = permutation_test(fit, permutations, by=by, term=term, scheme=scheme, **options)
    title = f"PERMANOVA by {by}" if by else "PERMANOVA"
    return dataclasses.replace(test, title=title)
