"""The results of a run as text, as JSON, as tables and as figures."""

import dataclasses
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.fits.base import Fit, is_about
from ordination_xp.fits.display import Displayed, PlotOptions, plots
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.validation.cross_validation import CrossValidation
from ordination_xp.inference.varpart import Partition
from ordination_xp.version import VERSION
from ordination_xp_backends import to_numpy


@dataclasses.dataclass
class Record:
    """What a report says of the run that made it."""

    command: str = ""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Results:
    """A fit, its tests by name, its cross-validation and its partition."""

    fit: Fit
    record: Record
    tests: dict[str, PermutationTest]
    validation: CrossValidation | None = None
    partition: Partition | None = None
    #: The options of the main figure.
    drawing: PlotOptions = dataclasses.field(default_factory=PlotOptions)
    #: What the fit, the tests and the cross-validation took together.
    seconds: float = 0.0

    @property
    def parts(self) -> list[Displayed]:
        """Everything that has a summary."""
        others = filter(None, [self.partition, self.validation, self.bootstrap])
        return [self.fit, *self.tests.values(), *others]

    @property
    def bootstrap(self) -> Bootstrap | None:
        """The bootstrap, whose regions the main figure shows."""
        return self.drawing.get("uncertainty")

    @property
    def view(self) -> PlotOptions:
        """The options of the main figure, with the variables that were fitted to its axes."""
        fitted = (t for t in self.tests.values() if isinstance(t, EnvFit) and is_about(t, self.fit))
        return {"envfit": next((t for t in fitted if t.can_be_drawn), None), **self.drawing}

    @property
    def seed(self) -> int | None:
        """The seed of whatever was random."""
        seeds = (part.seed for part in self.parts[1:])  # type: ignore[attr-defined]
        return next((seed for seed in seeds if seed is not None), None)

    def as_text(self) -> str:
        """Return the summaries."""
        return "\n\n".join(map(repr, self.parts))

    def as_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        fit = self.fit
        result = {
            "program": "ordination-xp",
            "method": fit.method,
            "version": VERSION,
            "backend": fit.backend,
            "seed": self.seed,
            "n_sites": len(fit.sites),
            "n_species": len(fit.species),
            "dropped_sites": fit.dropped_sites,
            "dropped_species": fit.dropped_species,
            "eigenvalues": to_numpy(fit.eigenvalues).tolist(),
            "inertia": {
                name: float(part) for name, part in vars(fit.inertia).items() if part is not None
            },
            "tests": {name: _as_dict(test) for name, test in self.tests.items()},
        }
        if self.partition is not None:
            result["partition"] = self.partition.fractions.to_dict()
        if self.validation is not None:
            fit_percent = to_numpy(self.validation.fit_percent).tolist()
            result["cross_validation"] = {
                "fit_percent": fit_percent,
                "best_n_axes": self.validation.best_n_axes,
            }
        if self.bootstrap is not None:
            result["eigenvalue_intervals"] = np.asarray(self.bootstrap.interval()).tolist()
        return result | {name: getattr(fit, name) for name in ["ridge"] if hasattr(fit, name)}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables to write, by name."""
        tables = self.fit.on_host().to_frames(self.drawing.get("scaling", "sites"))
        tables |= {f"test_{name}": test.to_frame() for name, test in self.tests.items()}
        if "ordination" in self.fit.figures:
            tables["ordination_points"] = plots().points(self.fit, **self.view).set_index("layer")
        if self.partition is not None:
            tables["partition"] = self.partition.to_frame()
            if self.partition.tests is not None:
                tables["test_partition"] = self.partition.tests.to_frame()
        if self.validation is not None:
            tables["cross_validation"] = self.validation.to_frame()
        if self.bootstrap is not None:
            tables |= self.bootstrap.to_frames(self.drawing.get("scaling", "sites"))
        return {name: table for name, table in tables.items() if len(table)}

    def figures(self) -> dict[str, Callable[[], Any]]:
        """Return, by name, a function that draws each figure."""
        fit, pairs = self.fit, self.tests.get("fourth_corner")
        figures = {name: partial(getattr(plots(), name), fit) for name in fit.figures}
        if "ordination" in figures:
            figures["ordination"] = partial(fit.plot, **self.view)
        if pairs is not None and is_about(pairs, fit):
            figures["fourth_corner"] = partial(figures["fourth_corner"], pairs)
        first = next((test for test in self.tests.values() if not isinstance(test, EnvFit)), None)
        if first is not None and first.null is not None:
            figures["null_distribution"] = partial(first.plot)
        if self.partition is not None:
            figures["partition"] = partial(self.partition.plot)
        if self.validation is not None:
            figures["cross_validation"] = partial(self.validation.plot)
        return dict(figures)


def _as_dict(test: PermutationTest) -> dict[str, Any]:
    """Return a test, with null for what JSON cannot hold."""
    table = test.to_frame().rename_axis(test.rows.names if test.rows.nlevels > 1 else "name")
    rows = table.replace([np.inf, -np.inf], np.nan).reset_index()
    facts = {name: getattr(test, name) for name in ("permutations", "exact", "scheme")}
    return facts | {"rows": json.loads(rows.to_json(orient="records", double_precision=15))}
