"""What every fit has."""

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
    is_traced,
    placement_of,
    static,
    to_numpy,
)

SCALINGS = {"sites": 1.0, "species": 0.0, "symmetric": 0.5}
SHOWN_AXES = 8


def choose_alpha(scaling: str, alpha: float | None) -> float:
    """Return the power of the singular values that goes to the sites."""
    check_choice("scaling", scaling, SCALINGS)
    if alpha is None:
        return SCALINGS[scaling]
    if not isinstance(alpha, int | float | np.number) or not 0 <= alpha <= 1:
        raise InputError(f"alpha must be a number from 0 to 1, not {alpha!r}.")
    return float(alpha)


def _in_place(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def call(fit: "Fit", *args: Any, **kwargs: Any) -> Any:
        with fit.scope():
            return method(fit, *args, **kwargs)

    return call


class Fit(Displayed, Record):
    """The result of an ordination: immutable, picklable, and a JAX pytree.

    Attributes
    ----------
    method : str
        The function that made it, such as "cca".
    inertia : Inertia
        `total`, `constrained`, `conditional` and `residual`.
    """

    method: str = static()
    title: str = static()
    labelled: bool = static()
    sites: Labels = static()
    species: Labels = static()
    env_model: Model = static()
    inertia: Inertia
    singular_values: Array

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Every public method runs with the fit's device current and products at full precision.
        for name, member in list(vars(cls).items()):
            if isinstance(member, property) and member.fget and not name.startswith("_"):
                setattr(cls, name, property(_in_place(member.fget)))
            elif inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, _in_place(member))

    def __post_init__(self) -> None:
        if isinstance(self.singular_values, np.ndarray):
            self.singular_values.setflags(write=False)

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """Make the fit's place current, for work on one fit."""
        if self.singular_values.ndim > 1:
            raise InputError("This is a batch of fits. Use its methods inside the vmap.")
        return self.placement.scope()

    @property
    def placement(self) -> Placement:
        """The backend, device and precision of the fit's arrays."""
        return placement_of(self.singular_values)

    @property
    def method_info(self) -> MethodInfo:
        """What the fit's method offers, and what its rows and columns are."""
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
        """(axes,), descending; those of the constrained axes, where there are constraints."""
        with self.placement.scope():
            return self.singular_values**2

    @property
    def n_axes(self) -> int:
        """The number of axes."""
        return int(self.singular_values.shape[-1])

    @property
    def explained(self) -> Array:
        """(axes,): the share of the total inertia on each axis."""
        with self.placement.scope():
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
            One of `fit.kinds`.
        scaling : {"sites", "species", "symmetric"}
            Whose distances the scores preserve: α = 1, 0 or ½.
        alpha : float, optional
            Any α from 0 to 1, in place of `scaling`.
        n_axes : int, optional
            Return only the first axes.
        """
        check_choice("kind", kind, self.kinds)
        with self.scope():
            values, names = self._scores(kind, choose_alpha(scaling, alpha))
            return self._by_axis(values[:, : check_axes(n_axes, self.n_axes)], names)

    def on_host(self) -> Self:
        """Return the fit in NumPy arrays, giving frames whatever it was given."""
        if is_traced(self):
            raise InputError("A traced fit has no values to show; return it from the trace first.")
        return self.placement.on_host().transfer(self).replace(labelled=True)

    def plot(self, **options: Unpack[PlotOptions]) -> Any:
        """Draw the ordination diagram; the options are those of `ox.plots.ordination`."""
        return plots().ordination(self, **options)

    @property
    def figures(self) -> tuple[str, ...]:
        """The functions of `ox.plots` that draw this fit."""
        if self.method_info.has_correlation_circle:
            return "ordination", "scree", "correlation_circle"
        return "ordination", "scree"

    def to_frames(self, scaling: str = "sites") -> dict[str, Any]:
        """Return the main tables by name, as `--out` writes them."""
        axes = {"eigenvalue": self.eigenvalues, "percent": 100 * self.explained}
        index = pd.Index(axis_names(self.n_axes), name="axis")
        tables = {"eigenvalues": pd.DataFrame({k: to_numpy(v) for k, v in axes.items()}, index)}
        # Without variables, a side's linear combinations repeat its plain scores.
        needs = {"rows": "", "columns": "", "sites_lc": "env", "species_lc": "traits"}
        kinds = (kind for kind in self.kinds if needs.get(kind, kind) in self.kinds)
        return tables | {f"scores_{kind}": self.scores(kind, scaling) for kind in kinds}

    def to_skbio(self, scaling: str = "sites") -> Any:
        """Return scikit-bio's `OrdinationResults`, which QIIME 2's viewers read."""
        results = optional("skbio.stats.ordination", "to_skbio", "skbio").OrdinationResults
        fit, axes = self.on_host(), axis_names(self.n_axes)

        def scores(*kinds: str) -> Any:
            offered = (fit.scores(kind, scaling).rename(str) for kind in kinds if kind in fit.kinds)
            return next(offered, None)

        return results(
            fit.method,
            fit.title,
            pd.Series(fit.eigenvalues, axes),
            scores("sites", "response_sites", "first_rows"),
            features=scores("species", "response_species")
            if fit.method_info.has_species_scores
            else None,
            biplot_scores=scores("env"),
            sample_constraints=scores("sites_lc") if "env" in fit.kinds else None,
            proportion_explained=pd.Series(fit.explained, axes),
        )

    def relations(self) -> dict[str, Relation]:
        """Return, by level, what a permutation test of the whole fit shuffles."""
        return {}

    def heading(self) -> list[str]:
        """Return a title, then lines of detail."""
        lines = [
            f"{self.title}: {self._size()} ({self.backend}, {self.placement.dtype})",
            *self._details(),
        ]
        dropped = {"sites": self.dropped_sites, "species": self.dropped_species}
        return lines + [f"Dropped {noun}: {a_few(them)}" for noun, them in dropped.items() if them]

    def summary(self) -> dict[str, pd.DataFrame]:
        """Return the main tables, by caption."""
        parts = {name: float(part) for name, part in vars(self.inertia).items() if part is not None}
        if parts["constrained"] == parts["conditional"] == 0:
            parts = {"total": parts["total"]}
        elif parts["conditional"] == 0:
            del parts["conditional"]
        inertia = pd.DataFrame({"inertia": parts})
        inertia["percent"] = 100 * inertia["inertia"] / parts["total"]
        axes = pd.DataFrame(
            {name: to_numpy(values) for name, values in self._axis_columns().items()},
            index=axis_names(self.n_axes),
        )
        caption = "Axes" if len(axes) <= SHOWN_AXES else f"First {SHOWN_AXES} of {len(axes)} axes"
        return {"Inertia": inertia, caption: axes.head(SHOWN_AXES)}

    def _scores(self, kind: str, alpha: float) -> tuple[Array, Names]:
        raise NotImplementedError

    def _size(self) -> str:
        return f"{len(self.sites):,} sites, {len(self.species):,} species"

    def _details(self) -> list[str]:
        return []

    def _axis_columns(self) -> dict[str, Array]:
        percent = 100 * to_numpy(self.explained)
        return {"eigenvalue": self.eigenvalues, "percent": percent, "cumulative": percent.cumsum()}

    def _is_readable(self) -> bool:
        return getattr(self.singular_values, "ndim", 0) == 1 and not is_traced(self)

    def _present(self, values: Array, rows: Names = None, columns: Names = None) -> Any:
        return present(values, self.labelled, rows, columns)

    def _by_axis(self, values: Array, rows: Names) -> Any:
        return self._present(values, rows, axis_names(values.shape[1]))


#: Which fit a result is of: its method, its terms, and its total and constrained inertia.
About: TypeAlias = tuple[str, tuple[str, ...], float, float]


def about(fit: Fit) -> About:
    """Return what a report needs to tell a fit's own results from others."""
    terms = tuple(term.name for term in fit.env_model.terms())
    return fit.method, terms, float(fit.inertia.total), float(fit.inertia.constrained)


def is_about(result: Any, fit: Fit) -> bool:
    """Say whether a test, a partition or a cross-validation is of a fit."""
    if result.about is None:
        return bool(result.title.endswith(fit.title))
    own = about(fit)
    return result.about[0] == own[0] and bool(np.allclose(result.about[2:], own[2:], 1e-5, 0))
