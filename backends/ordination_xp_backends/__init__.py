"""What the Array API lacks, behind one interface with an adapter for each array library."""

from ordination_xp_backends.base import Array, Backend, BackendError, History
from ordination_xp_backends.derivatives import attach_to_svd
from ordination_xp_backends.dispatch import (
    BACKEND_NAMES,
    backend_of,
    compiled,
    is_array,
    is_traced,
    like,
    load_backend,
    namespace,
    to_numpy,
)
from ordination_xp_backends.placement import Placement, choose_placement, placement_of
from ordination_xp_backends.records import Record, leaves, map_leaves, static

__all__ = [
    "BACKEND_NAMES",
    "Array",
    "Backend",
    "BackendError",
    "History",
    "Placement",
    "Record",
    "attach_to_svd",
    "backend_of",
    "choose_placement",
    "compiled",
    "is_array",
    "is_traced",
    "leaves",
    "like",
    "load_backend",
    "map_leaves",
    "namespace",
    "placement_of",
    "static",
    "to_numpy",
]
