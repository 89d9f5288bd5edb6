"""PERMANOVA (Anderson 2001): the test of a dbRDA, in one call."""

import dataclasses
from typing import Any, Unpack

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, warn
from ordination_xp.inference.alone import each_alone
from ordination_xp.inference.testing.permutation import PermutationOptions, permutation_test
from ordination_xp.inference.testing.result_table import title_of
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.methods.dbrda import dbrda
from ordination_xp.seeds import choose_seed
from ordination_xp.tables.alignment import align_all
from ordination_xp.tables.predictors import Arguments
from ordination_xp.tables.weights import given_distances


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
        model, "type2" tests each term, and "pairs" each pair of a factor's levels. "alone" tests
        each variable by itself, on the sites where it is known, and gives their number `n`.
    term : str, optional
        With `by="pairs"`, the factor whose pairs to test, if the model has several; or "a:b" for
        the cells of two.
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
        How the sites were sampled: in blocks, as repeated measures, in space, and so on.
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
    if by != "alone":
        fit = dbrda(distances, env, formula, covariates=covariates, missing=missing)
        test = permutation_test(fit, permutations, by=by, term=term, scheme=scheme, **options)
        return dataclasses.replace(test, title=title_of("PERMANOVA", None, by))

    if options.get("checkpoint") is not None:
        raise InputError(
            hint='`by="alone"` runs a test for each variable, and takes no checkpoint.'
        )
    options["seed"] = choose_seed(options.get("seed"))
    variables = Arguments("env", env, formula, "covariates", covariates)
    # Labels that do not match are an error, or get a warning, once and not for each variable.
    _, _, notes = align_all(
        given_distances(distances).outline(), [], variables.inputs(), "sites", missing
    )
    if notes:
        warn(f"Dropped {'; '.join(notes)}.")
    other_table = covariates if len(variables.inputs()) > 1 else None  # names are in the formula

    def test_of(table: Any, model: str) -> PermutationTest:
        fit = dbrda(distances, table, model, covariates=other_table, missing="drop")
        return permutation_test(fit, permutations, by="alone", term=term, scheme=scheme, **options)

    test = each_alone(variables, test_of)
    # No one fit stands behind the rows, so the test names only its method and its variables.
    about = "dbrda", tuple(map(str, test.rows)), float("nan"), float("nan")
    return dataclasses.replace(test, title=title_of("PERMANOVA", None, by), about=about)
