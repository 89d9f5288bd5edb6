"""The results of a run as text, as JSON, as tables and as figures."""

import dataclasses
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import ordination_xp as ox
from ordination_xp.fits.calibration import CalibrationFit
from ordination_xp.fits.constrained import ConstrainedFit
from ordination_xp.fits.display import Displayed
from ordination_xp.fits.double import DoubleConstrainedFit
from ordination_xp.tables.labels import axis_names
from ordination_xp_backends import to_numpy


@dataclasses.dataclass(frozen=True)
class Results:
    """A fit, its tests by name, and its cross-validation."""

    fit: ox.Fit
    tests: dict[str, ox.PermutationTest]
    validation: ox.CrossValidation | None = None
    scaling: str = "sites"
    groups: Any = None
    #: What the fit, the tests and the cross-validation took together.
    seconds: float = 0.0

    @property
    def parts(self) -> list[Displayed]:
        """Everything that has a summary."""
        return [
            self.fit,
            *self.tests.values(),
            *([] if self.validation is None else [self.validation]),
        ]

    @property
    def seed(self) -> int | None:
        """The seed of whatever was random."""
        seeds = [test.seed for test in self.tests.values()]
        return seeds[0] if seeds else self.validation.seed if self.validation else None

    def as_text(self) -> str:
        """Return the summaries."""
        return "\n\n".join(map(repr, self.parts))

    def as_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        fit = self.fit
        result = {
            "program": "ordination-xp",
            "method": fit.method,
            "version": ox.__version__,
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
            "tests": {
                name: {
                    "permutations": test.permutations,
                    "exact": test.exact,
                    "scheme": test.scheme,
                    "rows": _records(
                        test.to_frame().rename_axis(
                            test.rows.names if name == "fourth_corner" else "name"
                        )
                    ),
                }
                for name, test in self.tests.items()
            },
        }
        if self.validation is not None:
            fit_percent = to_numpy(self.validation.fit_percent).tolist()
            result["cross_validation"] = {
                "fit_percent": fit_percent,
                "best_n_axes": self.validation.best_n_axes,
            }
        return result

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables to write, by name."""
        fit = self.fit.on_host()
        axes = {"eigenvalue": fit.eigenvalues, "percent": 100 * fit.explained}
        tables = {"eigenvalues": pd.DataFrame(axes, pd.Index(axis_names(fit.n_axes), name="axis"))}
        repeats = {"rows", "columns"}
        if not isinstance(fit, DoubleConstrainedFit):
            repeats |= {"species_lc"} | (set() if "env" in fit.kinds else {"sites_lc"})
        tables |= {
            f"scores_{kind}": fit.scores(kind, self.scaling)
            for kind in fit.kinds
            if kind not in repeats
        }
        if isinstance(fit, ConstrainedFit):
            tables |= {
                f"canonical_weights_{side}": fit.canonical_weights(side, self.scaling)
                for side in fit.sides
            }
        if isinstance(fit, DoubleConstrainedFit) and fit.is_correspondence:
            tables["fourth_corner"] = fit.fourth_corner
            tables["community_weighted_means"] = fit.community_weighted_means()
            tables["species_niche_centroids"] = fit.species_niche_centroids()
        if isinstance(fit, CalibrationFit):
            tables |= {"coefficients": fit.coefficients(), "fitted": fit.fitted()}
        tables |= {f"test_{name}": test.to_frame() for name, test in self.tests.items()}
        if self.validation is not None:
            tables["cross_validation"] = self.validation.to_frame()
        return {name: table for name, table in tables.items() if len(table)}

    def figures(self) -> dict[str, Callable[[], Any]]:
        """Return, by name, a function that draws each figure."""
        fit, plots = self.fit, ox.plots
        figures: dict[str, Callable[[], Any]] = {
            "ordination": partial(fit.plot, scaling=self.scaling, groups=self.groups),
            "scree": partial(plots.scree, fit),
        }
        if fit.method == "pca" or (isinstance(fit, ConstrainedFit) and fit.sides):
            figures["correlation_circle"] = partial(plots.correlation_circle, fit)
        if fit.method == "dc_ca":
            figures["fourth_corner"] = partial(
                plots.fourth_corner, fit, self.tests.get("fourth_corner")
            )
            figures["community_weighted_means"] = partial(plots.community_weighted_means, fit)
            figures["species_niche_centroids"] = partial(plots.species_niche_centroids, fit)
        first = next(iter(self.tests.values()), None)
        if first is not None and first.null is not None:
            figures["null_distribution"] = first.plot
        if self.validation is not None:
            figures["cross_validation"] = self.validation.plot
        return figures


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a table's rows, with null for what JSON cannot hold."""
    rows = table.replace([np.inf, -np.inf], np.nan).reset_index()
    return json.loads(rows.to_json(orient="records", double_precision=15))
