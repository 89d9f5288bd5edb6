"""Correspondence analysis and its family, on NumPy, CuPy, JAX and PyTorch."""

import importlib
from typing import Any

from ordination_xp import datasets
from ordination_xp.errors import (
    ConvergenceError,
    InputError,
    InputTypeError,
    OrdinationWarning,
    TooLargeError,
)
from ordination_xp.files.newick import read_tree
from ordination_xp.files.reader import read_table
from ordination_xp.fits.base import Fit
from ordination_xp.inference.bootstrap.intervals import Bootstrap
from ordination_xp.inference.bootstrap.resample import bootstrap
from ordination_xp.inference.envfit import EnvFit, envfit
from ordination_xp.inference.permanova import permanova
from ordination_xp.inference.selection import Selection, forward_selection
from ordination_xp.inference.testing.permutation import permutation_test
from ordination_xp.inference.testing.results import PermutationTest
from ordination_xp.inference.validation.cross_validation import CrossValidation, cross_validate
from ordination_xp.inference.varpart import Partition, varpart
from ordination_xp.methods.ca import ca
from ordination_xp.methods.ca_variants import decentred_ca, nonsymmetric_ca
from ordination_xp.methods.cca import cca
from ordination_xp.methods.cca_pls import cca_pls
from ordination_xp.methods.coca import coca
from ordination_xp.methods.coinertia import coinertia
from ordination_xp.methods.dbrda import dbrda
from ordination_xp.methods.dc_ca import dc_ca
from ordination_xp.methods.dc_pca import dc_pca
from ordination_xp.methods.dca import dca
from ordination_xp.methods.dispersion import dispersion
from ordination_xp.methods.distances import distances
from ordination_xp.methods.duality_diagram import duality_diagram
from ordination_xp.methods.fuzzy import fuzzy_ca, fuzzy_pca
from ordination_xp.methods.groups import between, discriminant, within
from ordination_xp.methods.hill_smith import hill_smith, mca, mixed
from ordination_xp.methods.nmds import nmds
from ordination_xp.methods.omi import omi
from ordination_xp.methods.pca import pca
from ordination_xp.methods.pcoa import dpcoa, pcoa
from ordination_xp.methods.rda import cwm_rda, rda, snc_rda
from ordination_xp.methods.rlq import rlq
from ordination_xp.methods.wa import wa, wa_pls
from ordination_xp.permutations.designs import Design
from ordination_xp.permutations.plans import draw_permutations
from ordination_xp.reports.page import report
from ordination_xp.storage import old_names as _old_names  # noqa: F401
from ordination_xp.storage.archive import load, save
from ordination_xp.tables.aggregation import aggregate
from ordination_xp.tables.filters import filter_sites, filter_species, rarefy
from ordination_xp.tables.transforms import transform
from ordination_xp.tables.tree import Tree
from ordination_xp.version import VERSION
from ordination_xp_backends import BackendError

__version__ = VERSION

__all__ = [
    "BackendError",
    "Bootstrap",
    "ConvergenceError",
    "CrossValidation",
    "Design",
    "EnvFit",
    "Fit",
    "InputError",
    "InputTypeError",
    "OrdinationWarning",
    "Partition",
    "PermutationTest",
    "Selection",
    "TooLargeError",
    "Tree",
    "aggregate",
    "between",
    "bootstrap",
    "ca",
    "cca",
    "cca_pls",
    "coca",
    "coinertia",
    "cross_validate",
    "cwm_rda",
    "datasets",
    "dbrda",
    "dc_ca",
    "dc_pca",
    "dca",
    "decentred_ca",
    "discriminant",
    "dispersion",
    "distances",
    "dpcoa",
    "draw_permutations",
    "duality_diagram",
    "envfit",
    "filter_sites",
    "filter_species",
    "forward_selection",
    "fuzzy_ca",
    "fuzzy_pca",
    "hill_smith",
    "load",
    "mca",
    "mixed",
    "nmds",
    "nonsymmetric_ca",
    "omi",
    "pca",
    "pcoa",
    "permanova",
    "permutation_test",
    "rarefy",
    "rda",
    "read_table",
    "read_tree",
    "report",
    "rlq",
    "save",
    "snc_rda",
    "transform",
    "varpart",
    "wa",
    "wa_pls",
    "within",
]


def __getattr__(name: str) -> Any:
    # matplotlib is slow to import, so `ox.plots` loads on first use.
    if name == "plots":
        return importlib.import_module("ordination_xp.plots")
    raise AttributeError(f"module 'ordination_xp' has no attribute '{name}'")
