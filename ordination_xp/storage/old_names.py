"""The modules and names of earlier releases, which users' pickles, files and programs still use.

Importing this module makes them all work. Nothing else in the library uses an old name. When a
module moves or a class is renamed, give it a line here. A field that a class gains needs a default,
which stands for it in old pickles.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ordination_xp.engine.jobs import Kernel
from ordination_xp.fits.base import Fit
from ordination_xp.fits.diagram import DiagramFit
from ordination_xp.methods.pipeline import Diagram
from ordination_xp.tables.preparation import PreparedTables
from ordination_xp_backends import load_backend
from ordination_xp_backends.messages import HintedMessage

#: Each class or function that was renamed, and its name now.
RENAMED = {
    "Arranger": "KernelChooser",
    "Conditioning": "CovariateOptions",
    "Counter": "ExceedanceCounter",
    "Drawing": "PlotOptions",
    "Fitting": "FitOptions",
    "Flipper": "SignFlipGenerator",
    "Mendable": "HintedMessage",
    "Modelling": "FormulaOptions",
    "OFFERS": "PROCEDURES",
    "Offer": "Procedures",
    "Origin": "Provenance",
    "Place": "Placement",
    "Placing": "PlacementOptions",
    "Recipe": "Preprocessing",
    "Running": "RunOptions",
    "Shuffler": "PermutationGenerator",
    "Survey": "PreparedTables",
    "Testing": "PermutationOptions",
    "choose_place": "choose_placement",
    "offer_of": "procedures_of",
    "place_of": "placement_of",
    "unheard": "muted",
}
#: Each attribute that was renamed, by its class.
_RENAMED_ATTRIBUTES: dict[type, dict[str, str]] = {
    Fit: {"place": "placement"},
    DiagramFit: {"recipe": "preprocessing"},
    Diagram: {"recipe": "preprocessing"},
    PreparedTables: {"place": "placement"},
    HintedMessage: {"mend": "hint"},
}

#: Each module of `ordination_xp` that is gone, and those in which its names are now.
_MOVED_SINCE_0_2 = {
    "cli.housekeeping": ["cli.demo"],
    "cli.preparing": ["cli.preparation"],
    "files.nesting": ["files.clades"],
    "files.unpacking": ["files.compression"],
    "files.writing": ["files.atomic"],
    "inference.cautions": ["inference.testing.diagnostics.depth"],
    "inference.counting": ["inference.testing.counts"],
    "inference.cross_validation": ["inference.validation.cross_validation"],
    "inference.hypotheses": ["inference.testing.hypotheses"],
    "inference.intervals": ["inference.bootstrap.intervals"],
    "inference.offers": ["inference.testing.procedures"],
    "inference.offers.base": ["inference.testing.procedures.base"],
    "inference.offers.coca": ["inference.testing.procedures.coca"],
    "inference.offers.constrained": ["inference.testing.procedures.constrained"],
    "inference.offers.distance": ["inference.testing.procedures.distance"],
    "inference.offers.predictive": ["inference.validation.procedures"],
    "inference.offers.ridge": ["inference.testing.procedures.ridge"],
    "inference.p_values": ["inference.testing.p_values"],
    "inference.pairs": ["inference.testing.pairs"],
    "inference.permutation": ["inference.testing.permutation"],
    "inference.regressions": ["inference.testing.regressions"],
    "inference.results": ["inference.testing.results"],
    "inference.statistics": ["inference.testing.kernels"],
    "inference.statistics.arranging": ["inference.testing.kernels.choice"],
    "inference.statistics.bilinear": ["inference.validation.bilinear_kernel"],
    "inference.statistics.coca": ["inference.testing.kernels.coca"],
    "inference.statistics.folds": ["inference.validation.fold_kernels"],
    "inference.statistics.levels": ["inference.testing.kernels.factor_levels"],
    "inference.statistics.nested": ["inference.testing.kernels.shared_products"],
    "inference.statistics.noise": ["inference.testing.kernels.site_variances"],
    "inference.statistics.regression": ["inference.testing.kernels.regression"],
    "inference.statistics.replicates": ["inference.bootstrap.kernels"],
    "inference.statistics.responses": ["inference.testing.kernels.responses"],
    "inference.statistics.robust": ["inference.testing.kernels.robust"],
    "inference.statistics.screening": ["inference.testing.kernels.single_precision"],
    "inference.strata": ["inference.testing.strata"],
    "inference.tabulating": ["inference.testing.result_table"],
    "inference.trials": ["inference.testing.candidates"],
    "origins": ["provenance"],
    "permutations.shuffling": ["permutations.generators"],
    "plots.composing": ["plots.content"],
    "plots.drawing": ["plots.canvas"],
    "plots.lettering": ["plots.text"],
    "storage.old_paths": ["storage.old_names"],
    "tables.intake": ["tables.inputs"],
    "tables.matching": ["tables.alignment"],
    "tables.ordering": ["tables.order"],
    "tables.survey": ["tables.preparation"],
}
_MOVED_SINCE_0_1 = {
    "cli.analysis": ["cli.run"],
    "cli.diagrams": ["cli.methods"],
    "cli.report": ["reports.page"],
    "cli.results": ["reports.results"],
    "inference.assembly": ["inference.testing.result_table"],
    "inference.checkpoint": ["engine.checkpoint"],
    "inference.cluster": ["engine.cluster"],
    "inference.coca_statistics": ["inference.testing.kernels.coca"],
    "inference.designs": ["permutations.designs"],
    "inference.draws": ["permutations.plans"],
    "inference.engine": ["engine.runner", "engine.jobs"],
    "inference.fold_errors": ["inference.validation.fold_kernels"],
    "inference.jobs": ["engine.jobs"],
    "inference.levels": ["inference.testing.procedures"],
    "inference.progress": ["engine.progress"],
    "inference.sampling": ["inference.testing.counts"],
    "inference.shuffling": ["permutations.generators"],
    "inference.tally": ["inference.testing.counts", "inference.testing.p_values"],
    "methods.fits": ["fits"],
    **{
        f"methods.fits.{name}": [f"fits.{name}"]
        for name in (
            *("base", "calibration", "coca", "constrained", "coupled"),
            *("diagram", "display", "double", "pls", "rank"),
        )
    },
    "tables.files": ["files"],
    **{
        f"tables.files.{name}": [f"files.{name}"]
        for name in ("grid", "header", "layouts", "long", "reader", "text", "workbook")
    },
    "tables.files.values": ["files.values", "files.cells"],
}
_MOVED = {
    f"ordination_xp.{old}": [f"ordination_xp.{module}" for module in new]
    for old, new in (_MOVED_SINCE_0_1 | _MOVED_SINCE_0_2).items()
} | {
    "ordination_xp_backends.jax_compiling": ["ordination_xp_backends.jax_jit"],
    "ordination_xp_backends.jax_derivatives": [],
    "ordination_xp_backends.place": ["ordination_xp_backends.placement"],
}
#: Modules that still exist, and the names that have left them.
_LEFT = {
    "inference.bootstrap": {"bootstrap": "inference.bootstrap.resample"},
    "inference.validation": {
        "CrossValidation": "inference.validation.cross_validation",
        "cross_validate": "inference.validation.cross_validation",
    },
    "keywords": {"public": "decorators"},
    "tables.lineages": {"aggregate": "tables.aggregation"},
}


def _add_old_names(module: ModuleType) -> None:
    """Give a module the old name of each renamed thing that it holds."""
    names = vars(module)
    for old, new in RENAMED.items():
        if new in names:
            names.setdefault(old, names[new])


class _Finder:
    """Imports an old path as a module that holds the names of the new ones."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name not in _MOVED:
            return None
        is_package = any(other.startswith(f"{name}.") for other in _MOVED)
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__.endswith(".jax_derivatives"):
            vars(module).update(svd=load_backend("jax").svd, eigh=load_backend("jax").eigh)
        for new in _MOVED[module.__name__]:
            names = vars(importlib.import_module(new))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})
        _add_old_names(module)


def _alias(new: str) -> property:
    return property(lambda self: getattr(self, new))


def _install() -> None:
    # The finder goes first, or a folder that holds only stale bytecode would import as a package.
    sys.meta_path.insert(0, _Finder())
    for name, module in list(sys.modules.items()):
        if name.startswith(("ordination_xp.", "ordination_xp_backends")):
            _add_old_names(module)
    for old, names in _LEFT.items():
        for name, new in names.items():
            value = getattr(importlib.import_module(f"ordination_xp.{new}"), name)
            setattr(importlib.import_module(f"ordination_xp.{old}"), name, value)

    for cls, attributes in _RENAMED_ATTRIBUTES.items():
        for old, new in attributes.items():
            setattr(cls, old, _alias(new))
    DiagramFit.renamed_fields = _RENAMED_ATTRIBUTES[DiagramFit]
    # A kernel that was written for 0.2.0 states its size in a method called `cells`.
    Kernel.numbers_per_item = lambda self: self.cells()  # type: ignore[method-assign,attr-defined]


_install()
