"""The base class of all fits: eigenvalues, scores, the printed summary and export."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, Self, TypeAlias, Unpack

import numpy as np
import pandas as pd

from ordination_xp.core.relation import Relation
from ordination_xp.core.solution import Inertia
from ordination_xp.errors import InputError, a_few, check_axes, check_choice, optional
from ordination_xp.fits.display import Displayed, PlotOptions, plots
from ordination_xp.fits.method_info import MethodInfo, info_of
from ordination_xp.tables.labels import Labels, Names, axis_names, present
from ordination_xp.tables.predictors import Model
from ordination_xp_backends import (
    Array,
    Placement,
    Record,
    backend_of,
    is_traced,
    map_leaves,
    placement_of,
    static,
    to_numpy,
)

#: The α of each named scaling. Site scores are multiplied by the singular values to the power α,
#: and species scores by the power 1 - α, so that their product does not depend on the scaling.
SCALINGS = {"sites": 1.0, "species": 0.0, "symmetric": 0.5}
#: A printed summary lists at most this many axes.
SHOWN_AXES = 8


def choose_alpha(scaling: str, alpha: float | None) -> float:
    """Return α, the power of the singular values in the site scores; `alpha` beats `scaling`."""
    check_choice("scaling", scaling, SCALINGS)
    if alpha is None:
        return SCALINGS[scaling]
    if not isinstance(alpha, int | float | np.number) or not 0 <= alpha <= 1:
        raise InputError(f"alpha must be a number from 0 to 1, not {alpha!r}.")
    return float(alpha)


def _in_scope(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method of a fit so that it runs inside `fit.scope()`."""

    @functools.wraps(method)
    def call(fit: "Fit", *args: Any, **kwargs: Any) -> Any:
        with fit.scope():
            return method(fit, *args, **kwargs)

    return call


class Fit(Displayed, Record):
    """The result of an ordination: immutable, picklable, and a JAX pytree.

    Its tables are data frames if the method was given frames, and otherwise arrays of its backend.

    Attributes
    ----------
    method : str
        The name of the function that made it, such as "cca".
    title : str
        The name of the analysis in words.
    inertia : Inertia
        The `total` inertia and its `constrained`, `conditional` and `residual` parts.
    singular_values : array of shape (axes,)
        The square roots of the eigenvalues.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> fit = ox.ca(ox.datasets.dune().community)
    >>> round(float(fit.eigenvalues[0]), 3)
    0.532
    >>> fit.scores("sites", n_axes=2).shape
    (20, 2)
    """

    method: str = static()
    title: str = static()
    #: Whether tables are returned as data frames.
    labelled: bool = static()
    sites: Labels = static()
    species: Labels = static()
    #: The terms and columns of the sites' variables.
    env_model: Model = static()
    inertia: Inertia
    singular_values: Array

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Every public method runs with the fit's device current and products at full precision.
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if isinstance(member, property) and member.fget:
                setattr(cls, name, property(_in_scope(member.fget)))
            elif inspect.isfunction(member):
                setattr(cls, name, _in_scope(member))

    def __post_init__(self) -> None:
        # Users get this array itself, and writing to it would change every score of the fit.
        if isinstance(self.singular_values, np.ndarray):
            self.singular_values.setflags(write=False)

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context in which the fit's placement is current; refuse a batch of fits."""
        if self.singular_values.ndim > 1:
            raise InputError("This is a batch of fits. Use its methods inside the vmap.")
        return self.placement.scope()

    @property
    def placement(self) -> Placement:
        """The backend, device and precision of the fit's arrays."""
        return placement_of(self.singular_values)

    @property
    def method_info(self) -> MethodInfo:
        """The facts about the fit's method: its tests, and what its rows and columns are."""
        return info_of(self.method)

    @property
    def backend(self) -> str:
        """The name of the backend that holds the fit."""
        return self.placement.backend.name

    @property
    def device(self) -> Any:
        """The device that holds the fit."""
        return self.placement.device or self.placement.backend.devices()[0]

    @property
    def dtype(self) -> Any:
        """The type of the fit's numbers."""
        return self.singular_values.dtype

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues (axes,), descending; with constraints, those of the constrained axes."""
        with self.placement.scope():
            return self.singular_values**2

    @property
    def n_axes(self) -> int:
        """The number of axes."""
        return int(self.singular_values.shape[-1])

    @property
    def explained(self) -> Array:
        """The share (axes,) of the total inertia that is on each axis."""
        with self.placement.scope():
            # The leading dimensions are those of a batch of fits, as `vmap` returns it.
            return self.eigenvalues / self.inertia.total[..., None]

    @property
    def dropped_sites(self) -> list[Any]:
        """The labels, or positions, of the sites that were left out."""
        return self.sites.dropped

    @property
    def dropped_species(self) -> list[Any]:
        """The labels, or positions, of the species that were left out."""
        return self.species.dropped

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of score that `scores` offers for this fit."""
        raise NotImplementedError

    def scores(
        self,
        kind: str,
        scaling: str = "sites",
        *,
        alpha: float | None = None,
        n_axes: int | None = None,
    ) -> Any:
        """Return one kind of score, with a column for each axis.

        Parameters
        ----------
        kind : str
            One of `fit.kinds`, such as "sites" or "species".
        scaling : {"sites", "species", "symmetric"}, default "sites"
            Whose distances the scores preserve. Sites are multiplied by the singular values to the
            power α = 1, 0 or ½ respectively, and species by the power 1 - α.
        alpha : float, optional
            Any α from 0 to 1, in place of `scaling`.
        n_axes : int, optional
            Return only this many of the first axes.

        Returns
        -------
        DataFrame or array
            The scores, with a row for each site, species or variable.
        """
        check_choice("kind", kind, self.kinds)
        with self.scope():
            values, names = self._scores(kind, choose_alpha(scaling, alpha))
            return self._by_axis(values[:, : check_axes(n_axes, self.n_axes)], names)

    def detach(self) -> Self:
        """Return the fit without its gradients, on the same device.

        A fit from a step of training in PyTorch can then be tested, plotted and saved. In JAX,
        return the fit from the traced function instead.

        Returns
        -------
        Fit
            The same fit, whose arrays are constants.
        """
        return map_leaves(lambda array: backend_of(array).constant(array), self)

    def on_host(self) -> Self:
        """Copy the fit to NumPy arrays.

        Returns
        -------
        Fit
            The same fit, whose tables are data frames even if the method was given arrays.
        """
        if is_traced(self):
            raise InputError(
                "A traced fit has no values to show; return it from the trace first.",
                "In PyTorch, call its detach().",
            )
        return self.placement.on_host().transfer(self).replace(labelled=True)

    def plot(self, **options: Unpack[PlotOptions]) -> Any:
        """Draw the ordination diagram.

        Parameters
        ----------
        **options
            The keywords of `ox.plots.ordination`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on; a pair of them for CO-CA and co-inertia analysis.
        """
        return plots().ordination(self, **options)

    @property
    def figures(self) -> tuple[str, ...]:
        """The functions of `ox.plots` that draw this fit."""
        if self.method_info.has_correlation_circle:
            return "ordination", "scree", "correlation_circle"
        return "ordination", "scree"

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return the main tables, as the command's `--out` writes them.

        Parameters
        ----------
        scaling : {"sites", "species", "symmetric"}, default "sites"
            The scaling of the scores, as in `scores`.

        Returns
        -------
        dict
            The tables by name: "eigenvalues", "scores_sites" and so on.
        """
        columns = {
            "eigenvalue": to_numpy(self.eigenvalues),
            "percent": 100 * to_numpy(self.explained),
        }
        index = pd.Index(axis_names(self.n_axes), name="axis")
        tables = {"eigenvalues": pd.DataFrame(columns, index)}

        # Leave out the kinds that repeat "sites" or "species": their synonyms, and the linear
        # combinations of a side that has no variables.
        repeated = {"rows", "columns"}
        if "env" not in self.kinds:
            repeated.add("sites_lc")
        if "traits" not in self.kinds:
            repeated.add("species_lc")
        for kind in self.kinds:
            if kind not in repeated:
                tables[f"scores_{kind}"] = self.scores(kind, scaling)
        return tables

    def to_skbio(self, scaling: str = "sites") -> Any:
        """Convert the fit for scikit-bio, and so for QIIME 2's viewers.

        Parameters
        ----------
        scaling : {"sites", "species", "symmetric"}, default "sites"
            The scaling of the scores, as in `scores`.

        Returns
        -------
        skbio.stats.ordination.OrdinationResults
            The eigenvalues and scores, with the sites as samples and the species as features.
        """
        skbio_ordination = optional("skbio.stats.ordination", "to_skbio", "skbio")
        fit = self.on_host()
        axes = axis_names(self.n_axes)

        def first_available(*kinds: str) -> Any:
            """Return the scores of the first of these kinds that the fit has, or None."""
            for kind in kinds:
                if kind in fit.kinds:
                    return fit.scores(kind, scaling).rename(str)
            return None

        samples = first_available("sites", "response_sites", "first_rows")
        features = None
        if fit.method_info.has_species_scores or getattr(fit, "averaged_species", None):
            features = first_available("species", "response_species")
        return skbio_ordination.OrdinationResults(
            fit.method,
            fit.title,
            pd.Series(fit.eigenvalues, axes),
            samples,
            features=features,
            biplot_scores=first_available("env"),
            sample_constraints=first_available("sites_lc") if "env" in fit.kinds else None,
            proportion_explained=pd.Series(fit.explained, axes),
        )

    def relations(self) -> dict[str, Relation]:
        """Return the regression that the overall test permutes, by level: "sites" or "species"."""
        return {}

    def heading(self) -> list[str]:
        """Return the lines that are printed above the tables: a title, and then details."""
        lines = [
            f"{self.title}: {self._size()} ({self.backend}, {self.placement.dtype})",
            *self._details(),
        ]
        if self.dropped_sites:
            lines.append(f"Dropped sites: {a_few(self.dropped_sites)}")
        if self.dropped_species:
            lines.append(f"Dropped species: {a_few(self.dropped_species)}")
        return lines

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the tables that printing the fit shows.

        Returns
        -------
        dict of DataFrame
            The parts of the inertia, and the first axes, each under its caption.
        """
        with self.scope():
            inertia = self._inertia_table()
            columns = {name: to_numpy(values) for name, values in self._axis_columns().items()}
        axes = pd.DataFrame(columns, index=axis_names(self.n_axes))
        caption = "Axes" if len(axes) <= SHOWN_AXES else f"First {SHOWN_AXES} of {len(axes)} axes"
        return {"Inertia": inertia, caption: axes.head(SHOWN_AXES)}

    def _inertia_table(self) -> pd.DataFrame:
        """Tabulate the parts of the inertia, without those that the model does not have."""
        parts = {name: float(part) for name, part in vars(self.inertia).items() if part is not None}
        if parts["constrained"] == parts["conditional"] == 0:
            parts = {"total": parts["total"]}
        elif parts["conditional"] == 0:
            del parts["conditional"]
        table = pd.DataFrame({"inertia": parts})
        table["percent"] = 100 * table["inertia"] / parts["total"]
        return table

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        """Return one kind of score (rows, axes) in the scaling α, and the names of its rows."""
        raise NotImplementedError

    def _size(self) -> str:
        """Describe the size of the data, for the title line."""
        return f"{len(self.sites):,} sites, {len(self.species):,} species"

    def _details(self) -> list[str]:
        """Return the lines of the heading that are particular to the method."""
        return []

    def _axis_columns(self) -> dict[str, Array]:
        """Return the columns, each (axes,), of the summary's table of axes."""
        percent = 100 * to_numpy(self.explained)
        return {"eigenvalue": self.eigenvalues, "percent": percent, "cumulative": percent.cumsum()}

    def _is_readable(self) -> bool:
        """Say whether there are values to print, which a traced fit or a batch of fits lacks."""
        return getattr(self.singular_values, "ndim", 0) == 1 and not is_traced(self)

    def _present(self, values: Array, rows: Names = None, columns: Names = None) -> Any:
        """Return values for the user: as a frame if frames came in, and otherwise as a copy."""
        return present(values, self.labelled, rows, columns)

    def _by_axis(self, values: Array, rows: Names) -> Any:
        """Return values (rows, axes) for the user, with the axes as the names of the columns."""
        return self._present(values, rows, axis_names(values.shape[1]))


#: Which fit a result is of: its method, its terms, and its total and constrained inertia.
About: TypeAlias = tuple[str, tuple[str, ...], float, float]


def about(fit: Fit) -> About:
    """Return the description by which a report recognises the results that belong to a fit."""
    terms = tuple(term.name for term in fit.env_model.terms())
    terms += tuple(f"Condition({term.name})" for term in fit.env_model.terms(covariates=True))
    return fit.method, terms, float(fit.inertia.total), float(fit.inertia.constrained)


def belongs_to_fit(result: Any, fit: Fit) -> bool:
    """Say whether a test, a partition or a cross-validation was computed from this fit."""
    if getattr(result, "about", None) is None:
        # Without a description, the title is the only evidence.
        return bool(result.title.endswith(fit.title))
    method, _, *inertias = about(fit)
    result_method, _, *result_inertias = result.about
    if result_method != method:
        return False
    # The tolerance allows for rounding, as between two backends.
    return bool(np.allclose(result_inertias, inertias, rtol=1e-5, atol=0))
