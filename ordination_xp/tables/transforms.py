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
    """Divide each abundance by its site's total."""
    return cells.divide(values, cells.totals(values, axis=1), axis=1)


def _hellinger(cells: Cells, values: Array) -> Array:
    """Take the square root of each abundance's share of its site."""
    return cells.sqrt(_total(cells, values))


def _log1p(cells: Cells, values: Array) -> Array:
    return cells.xp.log1p(values)


def _wisconsin(cells: Cells, values: Array) -> Array:
    """Divide by each species' maximum, and then by each site's total."""
    maxima = cells.totals(values, axis=0, reduce="max")
    return _total(cells, cells.divide(values, maxima, axis=0))


def _presence(cells: Cells, values: Array) -> Array:
    return cells.xp.astype(values > 0, values.dtype)


def _chi_square(cells: Cells, values: Array) -> Array:
    """Divide the shares of each site by the square root of the species' share of the table."""
    totals = cells.totals(values, axis=0)
    return cells.divide(_total(cells, values), cells.sqrt(totals / cells.xp.sum(totals)), axis=0)


def _log_ratios(cells: Cells, values: Array) -> Array:
    """Centre the logarithms of each site's positive cells, and leave zeros (Martino et al. 2019).

    In a table without zeros this is the ordinary centred log-ratio.
    """
    present = _presence(cells, values)
    logs = cells.xp.log(values + (1 - present))  # a zero becomes log 1 = 0
    sums = cells.broadcast(cells.totals(logs, axis=1), axis=1)
    richness = cells.totals(present, axis=1)
    return logs - cells.divide(present * sums, richness, axis=1)


def _downweight(cells: Cells, values: Array) -> Array:
    """Shrink the species with under a fifth of the highest effective frequency (Hill 1979)."""
    xp = cells.xp
    # (Σy)² / Σy² is the number of sites that a species has, if it is equally abundant in all.
    squares = cells.totals(values**2, axis=0)
    frequencies = cells.totals(values, axis=0) ** 2 / xp.where(squares > 0, squares, 1.0)
    weights = xp.clip(5 * frequencies / xp.max(frequencies), max=1.0)
    return values * cells.broadcast(weights, axis=0)


#: The dense table of "clr" and its intermediate results are about five arrays of float64.
_CLR_BYTES_PER_CELL = 40
#: Each takes the cells of a table and their values, and returns new values of the same shape.
METHODS: dict[str, Callable[[Cells, Array], Array]] = {
    "total": _total,
    "hellinger": _hellinger,
    "sqrt": Cells.sqrt,
    "log1p": _log1p,
    "presence": _presence,
    "wisconsin": _wisconsin,
    "chi_square": _chi_square,
    "clr": _log_ratios,
    "rclr": _log_ratios,
    "downweight": _downweight,
}


@public
def transform(community: Any, method: str, *, pseudocount: float | None = None) -> Any:
    """Transform or standardise abundances, before an ordination or a distance.

    Parameters
    ----------
    community : frame, array or sparse matrix (sites, species)
        The abundances.
    method : str
        One of the following.

        - "total": each abundance's share of its site.
        - "hellinger": the square roots of those shares.
        - "chi_square": those shares, divided by the square root of the species' share of the table.
        - "sqrt", "log1p": the square root of each abundance y, or log(y + 1).
        - "presence": 1 where a species is present, and 0 elsewhere.
        - "wisconsin": divided by the species' maximum, and then by the site's total.
        - "clr": centred log-ratios, the logarithms less their mean in the site.
        - "rclr": the same for the species present; zeros stay zero (Martino et al. 2019).
        - "downweight": rare species are given less weight (Hill 1979).
    pseudocount : float, optional
        A number that is added to every cell before "clr", which is undefined for zeros.

    Returns
    -------
    frame, array or sparse matrix (sites, species)
        The table in the form in which it was given, with its labels and taxonomy. A sparse table
        stays sparse, except under "clr".

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.transform([[1, 3], [2, 2]], "total")
    array([[0.25, 0.75],
           [0.5 , 0.5 ]])
    """
    check_choice("method", method, METHODS)
    given = Community.of(community).counted()
    return given.in_original_form(transformed(given.table, method, pseudocount))


def transformed(table: Input, method: str, pseudocount: Any) -> Input:
    """Apply one of `METHODS` to a table whose numbers have been checked."""
    _check_pseudocount(pseudocount, method)
    data = table.data
    if table.is_sparse and is_traced(data):
        raise InputError("A traced table must be dense to be transformed.")
    if method == "clr" and table.is_sparse:
        check_memory(
            _CLR_BYTES_PER_CELL * table.shape[0] * table.shape[1],
            load_backend("numpy").free_memory("cpu"),
            "The clr, which has no zeros,",
            'Use "rclr", or fewer species.',
        )
        data = data.toarray()
    with placement_of(data).scope():
        cells = Cells(data)
        if method == "log1p":
            _warn_of_logarithms_of_shares(cells)
        values = cells.values
        if pseudocount is not None:
            warn_of_large_pseudocount(values, pseudocount)
            values = values + pseudocount
        if method == "clr" and not is_traced(values) and not float(cells.xp.min(values)) > 0:
            cell = table.cell(*np.argwhere(to_numpy(values) == 0)[0])
            raise InputError(
                f"{table.name} has a zero in {cell}, and zeros have no logarithm.",
                'Add to all cells with `pseudocount=1`, say, or leave zeros out with "rclr".',
            )
        return dataclasses.replace(table, data=cells.as_table(METHODS[method](cells, values)))


def _check_pseudocount(pseudocount: Any, method: str) -> None:
    """Refuse a pseudocount that is unusable or has no use. An array passes: it may be traced."""
    if pseudocount is not None and method != "clr":
        raise InputError(hint='`pseudocount=` goes with "clr" and "aitchison" alone.')
    is_out_of_range = isinstance(pseudocount, Real) and not 0 <= float(pseudocount) < np.inf
    if isinstance(pseudocount, str | bool) or is_out_of_range:
        raise InputError(f"pseudocount must be a number, 0 or more, not {pseudocount!r}.")


def warn_of_large_pseudocount(values: Array, pseudocount: Any) -> None:
    """Warn of a pseudocount that is larger than most abundances, as 1 is beside shares."""
    if is_traced(values, pseudocount):
        return
    xp = namespace(values)
    is_present = values > 0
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
    """Warn if each site sums to 1, because log(y + 1) is then almost y itself."""
    if is_traced(cells.values):
        return
    totals = to_numpy(cells.totals(cells.values, axis=1))
    if np.allclose(totals, 1, atol=1e-3):  # shares in a file are rounded
        warn(
            "These abundances are shares, which log1p hardly changes: the pseudocount of 1 in "
            'log(y + 1) swamps them. Transform the counts or percentages, or use "hellinger".'
        )
