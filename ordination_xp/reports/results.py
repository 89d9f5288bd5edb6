"""The results of a run as text, as JSON, as tables and as figures."""

import dataclasses
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.fits.base import Fit, belongs_to_fit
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
    """The command, the options and the warnings of a run of the command line."""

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
    #: The time that the fit, the tests and the cross-validation took together.
    seconds: float = 0.0

    @property
    def parts(self) -> list[Displayed]:
        """The fit, followed by all the other results."""
        others = filter(None, [self.partition, self.validation, self.bootstrap])
        return [self.fit, *self.tests.values(), *others]

    @property
    def bootstrap(self) -> Bootstrap | None:
        """The bootstrap, whose regions the main figure shows."""
        return self.drawing.get("uncertainty")

    @property
    def view(self) -> PlotOptions:
        """The options of the main figure, with the variables that were fitted to its axes."""
        for test in self.tests.values():
            if isinstance(test, EnvFit) and belongs_to_fit(test, self.fit) and test.can_be_drawn:
                return {"envfit": test, **self.drawing}
        return {"envfit": None, **self.drawing}

    @property
    def seed(self) -> int | None:
        """The seed of the first result that drew random numbers, or None if none did."""
        seeds = (part.seed for part in self.parts[1:])  # type: ignore[attr-defined]
        return next((seed for seed in seeds if seed is not None), None)

    def as_text(self) -> str:
        """Return the summaries of all the results, as they are printed."""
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
            "tests": {name: _test_as_dict(test) for name, test in self.tests.items()},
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
        if hasattr(fit, "ridge"):
            result["ridge"] = fit.ridge
        return result

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables to write, by name."""
        scaling = self.drawing.get("scaling", "sites")
        tables = self.fit.on_host().to_frames(scaling)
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
            tables |= self.bootstrap.to_frames(scaling)
        return {name: table for name, table in tables.items() if len(table)}

    def figures(self) -> dict[str, Callable[[], Any]]:
        """Return, by name, a function that draws each figure."""
        fit = self.fit
        figures: dict[str, Callable[..., Any]] = {
            name: partial(getattr(plots(), name), fit) for name in fit.figures
        }
        if "ordination" in figures:
            figures["ordination"] = partial(fit.plot, **self.view)
        fourth_corner_test = self.tests.get("fourth_corner")
        if fourth_corner_test is not None and belongs_to_fit(fourth_corner_test, fit):
            figures["fourth_corner"] = partial(figures["fourth_corner"], fourth_corner_test)
        # Only the first test shows its null distribution. An envfit is drawn in the ordination.
        tests = [test for test in self.tests.values() if not isinstance(test, EnvFit)]
        if tests and tests[0].null is not None:
            figures["null_distribution"] = tests[0].plot
        if self.partition is not None:
            figures["partition"] = self.partition.plot
        if self.validation is not None:
            figures["cross_validation"] = self.validation.plot
        return figures


def _test_as_dict(test: PermutationTest) -> dict[str, Any]:
    """Return a test as plain values, with None for the NaN and infinities that JSON lacks."""
    table = test.to_frame().rename_axis(test.rows.names if test.rows.nlevels > 1 else "name")
    rows = table.replace([np.inf, -np.inf], np.nan).reset_index()
    facts = {name: getattr(test, name) for name in ("permutations", "exact", "scheme")}
    return facts | {"rows": json.loads(rows.to_json(orient="records", double_precision=15))}
