"""Correspondence analysis."""

from typing import Any, Unpack

from ordination_xp.decorators import public
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.fits.method_info import MethodInfo, declare_method
from ordination_xp.keywords import PlacementOptions
from ordination_xp.methods.pipeline import correspondence, ordinate
from ordination_xp.tables.preparation import prepare

declare_method("ca", info=MethodInfo(source="Legendre & Legendre 2012", has_bootstrap=True))


@public
def ca(
    community: Any,
    *,
    n_axes: int | None = None,
    **options: Unpack[PlacementOptions],
) -> DiagramFit:
    """Ordinate a community by correspondence analysis (CA).

    CA finds the gradients along which species replace each other.

    Parameters
    ----------
    community : DataFrame, array or sparse matrix of shape (sites, species)
        Abundances, 0 or more. Empty sites and absent species are dropped, with a warning.
    n_axes : int, optional
        How many axes to compute; all by default. A few are much faster on a large table.
    backend : {"numpy", "cupy", "jax", "torch", "auto"}, optional
        The array library that computes. By default arrays stay with their own library, and frames
        go to NumPy.
    device : str or device, optional
        The device to compute on. By default arrays stay where they are.
    dtype : {"float32", "float64"}, optional
        The precision to compute in.

    Returns
    -------
    DiagramFit
        The eigenvalues, and the scores of the sites and of the species.

    References
    ----------
    .. [1] Legendre & Legendre (2012).

    Examples
    --------
    >>> import ordination_xp as ox
    >>> ox.ca(ox.datasets.dune().community, n_axes=3).eigenvalues.round(3)
    array([0.532, 0.396, 0.247])
    """
    prepared = prepare({"community": community}, **options)
    with prepared.placement.scope():
        return ordinate(
            DiagramFit, "ca", "Correspondence analysis", correspondence(prepared), n_axes
        )
