"""How many axes a fit keeps.

The core returns arrays of a fixed shape, with zeros for the axes that the data lack. These
functions cut off the zeros, unless the values are traced and so cannot be read.
"""

from ordination_xp.core.decomposition import Axes
from ordination_xp.errors import InputError, check_axes
from ordination_xp_backends import Array, is_traced, to_numpy


def count_axes(values: Array, n_axes: int | None, *, allow_none: bool = False) -> int:
    """Return how many axes to keep, given their singular values or eigenvalues (axes,).

    Traced axes all stay, the absent ones as zeros. Data without any axis are refused, unless
    `allow_none` is set.
    """
    if is_traced(values):
        return check_axes(n_axes, values.shape[0])
    present = int((to_numpy(values) > 0).sum())
    if present == 0 and not allow_none:
        raise InputError(
            "There is no axis to extract: the rows do not differ in anything the model can use."
        )
    return check_axes(n_axes, present)


def trim(axes: Axes, n_axes: int | None, *, allow_none: bool = False) -> Axes:
    """Keep the axes that were asked for, or all that the data hold."""
    return axes.first(count_axes(axes.values, n_axes, allow_none=allow_none))
