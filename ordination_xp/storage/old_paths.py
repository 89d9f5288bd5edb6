"""The module paths of 0.1.0, which users' pickles and programs name.

A field that a class has gained since then needs a default, which stands for it in those pickles.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ordination_xp_backends import load_backend

_DERIVATIVES = "ordination_xp_backends.jax_derivatives"
_FOLDERS = {
    "methods.fits": "fits base calibration coca constrained coupled diagram display double pls "
    "rank",
    "tables.files": "files grid header layouts long reader text values workbook",
}
#: Each old module, and those in which its names are now.
_MOVED = {
    "cli.analysis": "cli.run",
    "cli.diagrams": "cli.methods",
    "cli.report": "reports.page",
    "cli.results": "reports.results",
    "inference.assembly": "inference.tabulating",
    "inference.checkpoint": "engine.checkpoint",
    "inference.cluster": "engine.cluster",
    "inference.coca_statistics": "inference.statistics.coca",
    "inference.designs": "permutations.designs",
    "inference.draws": "permutations.plans",
    "inference.engine": "engine.runner engine.jobs",
    "inference.fold_errors": "inference.statistics.folds",
    "inference.jobs": "engine.jobs",
    "inference.levels": "inference.offers",
    "inference.progress": "engine.progress",
    "inference.sampling": "inference.counting",
    "inference.shuffling": "permutations.shuffling",
    "inference.tally": "inference.counting inference.p_values",
    "inference.validation": "inference.cross_validation",
}
for _old, (_new, *_modules) in ((old, names.split()) for old, names in _FOLDERS.items()):
    _MOVED |= {_old: _new} | {f"{_old}.{name}": f"{_new}.{name}" for name in _modules}
_MOVED["tables.files.values"] += " files.cells"


class _Finder:
    """Imports an old path as a module with the names of the new ones."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        if name != _DERIVATIVES and (package != "ordination_xp" or old not in _MOVED):
            return None
        return ModuleSpec(name, self, is_package=old in _FOLDERS)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ == _DERIVATIVES:
            vars(module).update(svd=load_backend("jax").svd, eigh=load_backend("jax").eigh)
        for new in _MOVED.get(module.__name__.partition(".")[2], "").split():
            names = vars(importlib.import_module(f"ordination_xp.{new}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


# First, since a folder that holds only stale bytecode would import as an empty package.
sys.meta_path.insert(0, _Finder())
