"""The results of a run as text, as JSON and as tables."""

import dataclasses
import json
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.fits.base import Fit, belongs_to_fit
from ordination_xp.fits.display import Displayed, PlotOptions, plots
from ordination_xp.fits.distance import DbrdaFit
from ordination_xp.fits.nmds import NmdsFit
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.envfit import EnvFit
from ordination_xp.inference.selection import Selection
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
    """A fit, with its tests, its cross-validations and its selections by name."""

    fit: Fit
    record: Record
    tests: dict[str, PermutationTest]
    #: By what a sentence calls their models.
    validations: dict[str, CrossValidation] = dataclasses.field(default_factory=dict)
    partition: Partition | None = None
    #: The options of the main figure.
    drawing: PlotOptions = dataclasses.field(default_factory=PlotOptions)
    #: The time that the fit, the tests and the cross-validation took together.
    seconds: float = 0.0
    selections: dict[str, Selection] = dataclasses.field(default_factory=dict)

    @property
    def parts(self) -> list[Displayed]:
        """The fit, followed by all the other results."""
        return [self.fit, *self._by_name.values()]

    @property
    def names(self) -> list[str]:
        """What a script calls each of the `parts` after the fit."""
        return list(self._by_name)

    @property
    def _by_name(self) -> dict[str, Any]:
        named: dict[str, Any] = self.tests | self.selections | {"partition": self.partition}
        for number, validation in enumerate(self.validations.values(), start=1):
            named["validation" if number == 1 else f"validation_{number}"] = validation
        named["replicates"] = self.bootstrap
        return {name: result for name, result in named.items() if result is not None}

    @property
    def validation(self) -> CrossValidation | None:
        """The first cross-validation, which on the command line is the only one."""
        return next(iter(self.validations.values()), None)

    @property
    def is_permanova(self) -> bool:
        """Whether the fit is a dbRDA that was tested, so that its report leads with a PCoA."""
        return isinstance(self.fit, DbrdaFit) and bool(self.tests)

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
        seeds = (getattr(part, "seed", None) for part in self.parts)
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
        if self.selections:
            result["selected"] = {name: list(one.selected) for name, one in self.selections.items()}
        if isinstance(fit, NmdsFit):
            result |= {"stress": float(fit.stress), "recurrences": fit.recurrences}
        if hasattr(fit, "ridge"):
            result["ridge"] = fit.ridge
        return result

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables to write, by name."""
        scaling = self.drawing.get("scaling", "sites")
        tables = self.fit.on_host().to_frames(scaling)
        tables |= {f"test_{name}": test.to_frame() for name, test in self.tests.items()}
        tables |= {name: selection.to_frame() for name, selection in self.selections.items()}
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


def _test_as_dict(test: PermutationTest) -> dict[str, Any]:
    """Return a test as plain values, with None for the NaN and infinities that JSON lacks."""
    table = test.to_frame().rename_axis(test.rows.names if test.rows.nlevels > 1 else "name")
    rows = table.replace([np.inf, -np.inf], np.nan).reset_index()
    facts = {name: getattr(test, name) for name in ("permutations", "exact", "scheme")}
    return facts | {"rows": json.loads(rows.to_json(orient="records", double_precision=15))}
