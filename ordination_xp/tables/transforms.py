"""`transform`: the standardisations that go before an ordination or a distance."""

import dataclasses
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from ordination_xp.decorators import public
from ordination_xp.errors import InputError, check_choice, check_memory, warn
from ordination_xp.tables.community import Cells, Community
from ordination_xp.tables.inputs import Input
from ordination_xp_backends import Array, is_traced, load_backend, namespace, placement_of, to_numpy


def _total(cells: Cells, values: Array) -> Array:
    return cells.over(values, cells.totals(values, 1), 1)


def _presence(cells: Cells, values: Array) -> Array:
    return cells.xp.astype(values > 0, values.dtype)


def _chi_square(cells: Cells, values: Array) -> Array:
    totals = cells.totals(values, 0)
    return cells.over(_total(cells, values), cells.root(totals / cells.xp.sum(totals)), 0)


def _log_ratios(cells: Cells, values: Array) -> Array:
    """Centre the logarithms of what is there, and leave the zeros (Martino et al. 2019)."""
    present = _presence(cells, values)
    logs = cells.xp.log(values + (1 - present))
    sums = cells.spread(cells.totals(logs, 1), 1)
    return logs - cells.over(present * sums, cells.totals(present, 1), 1)


def _downweight(cells: Cells, values: Array) -> Array:
    """Shrink the species with under a fifth of the highest effective frequency (Hill 1979)."""
    xp, squares = cells.xp, cells.totals(values**2, 0)
    frequencies = cells.totals(values, 0) ** 2 / xp.where(squares > 0, squares, 1.0)
    return values * cells.spread(xp.clip(5 * frequencies / xp.max(frequencies), max=1.0), 0)


METHODS: dict[str, Callable[[Cells, Array], Array]] = {
    "total": _total,
    "hellinger": lambda cells, values: cells.root(_total(cells, values)),
    "sqrt": Cells.root,
    "log1p": lambda cells, values: cells.xp.log1p(values),
    "presence": _presence,
    "wisconsin": lambda cells, y: _total(cells, cells.over(y, cells.totals(y, 0, "max"), 0)),
    "chi_square": _chi_square,
    "clr": _log_ratios,
    "rclr": _log_ratios,
    "downweight": _downweight,
}


@public
def transform(community: Any, method: str, *, pseudocount: float | None = None) -> Any:
    """Transform abundances. Labels and taxonomy are kept, and but for "clr" so is sparsity.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
    method : str
        "total": shares of each site; "hellinger": their square roots; "sqrt"; "log1p"; "presence";
        "wisconsin": over the species' maximum, and then shares; "chi_square": shares over the
        square root of the species' share; "clr": logarithms less the site's mean; "rclr": the same
        of what is present, with zeros left as they are; "downweight": rare species count less.
    pseudocount : float, optional
        Added to every cell before "clr", which has no value for zeros.

    Examples
    --------
    >>> ox.transform([[1, 3], [2, 2]], "total")
    array([[0.25, 0.75],
           [0.5 , 0.5 ]])
    """
    check_choice("method", method, METHODS)
    given = Community.of(community).counted()
    return given.give_back(transformed(given.table, method, pseudocount))


def transformed(table: Input, method: str, pseudocount: Any) -> Input:
    """Transform checked numbers."""
    if pseudocount is not None and method != "clr":
        raise InputError(hint='`pseudocount=` goes with "clr" and "aitchison" alone.')
    if isinstance(pseudocount, str | bool) or (
        isinstance(pseudocount, Real) and not 0 <= float(pseudocount) < np.inf
    ):
        raise InputError(f"pseudocount must be a number, 0 or more, not {pseudocount!r}.")
    data = table.data
    if table.is_sparse and is_traced(data):
        raise InputError("A traced table must be dense to be transformed.")
    if method == "clr" and table.is_sparse:
        free, task = load_backend("numpy").free_memory("cpu"), "The clr, which has no zeros,"
        check_memory(
            40 * table.shape[0] * table.shape[1], free, task, 'Use "rclr", or fewer species.'
        )
        data = data.toarray()
    with placement_of(data).scope():
        cells = Cells(data)
        if method == "log1p":
            _warn_of_logarithms_of_shares(cells)
        values = cells.values
        if pseudocount is not None:
            warn_of_swamping(values, pseudocount)
            values = values + pseudocount
        if method == "clr" and not is_traced(values) and not float(cells.xp.min(values)) > 0:
            cell = table.cell(*np.argwhere(to_numpy(values) == 0)[0])
            raise InputError(
                f"{table.name} has a zero in {cell}, and zeros have no logarithm.",
                'Add to all cells with `pseudocount=1`, say, or leave zeros out with "rclr".',
            )
        return dataclasses.replace(table, data=cells.shaped(METHODS[method](cells, values)))


def warn_of_swamping(values: Array, pseudocount: Any) -> None:
    """Warn of a pseudocount that is larger than most abundances, as 1 is beside shares."""
    if is_traced(values, pseudocount):
        return
    xp, is_present = namespace(values), values > 0
    present = int(xp.count_nonzero(is_present))
    smaller = int(xp.count_nonzero(is_present & (values < float(pseudocount))))
    if smaller > 0.75 * present:
        smallest = float(xp.min(xp.where(is_present, values, xp.inf)))
        warn(
            f"The pseudocount of {float(pseudocount):g} is larger than {smaller / present:.0%} of "
            "the abundances above zero, so it hides their ratios.",
            "Use the counts themselves, or about half the smallest abundance: "
            f"`pseudocount={smallest / 2:.1g}`.",
        )


def _warn_of_logarithms_of_shares(cells: Cells) -> None:
    """Warn where the 1 in log(y + 1) is such a pseudocount."""
    if is_traced(cells.values):
        return
    totals = to_numpy(cells.totals(cells.values, 1))
    if np.allclose(totals, 1, atol=1e-3):
        warn(
            "These abundances are shares, which log1p hardly changes: the pseudocount of 1 in "
            'log(y + 1) swamps them. Transform the counts or percentages, or use "hellinger".'
        )
