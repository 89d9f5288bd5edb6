"""BIOM 2 and AnnData's .h5ad. Only what lies in the file itself is read."""

import io
import math
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, a_few, optional, warn
from ordination_xp.files.grid import check_bytes, refuse_sheet
from ordination_xp.files.matrix import Matrix
from ordination_xp.tables.frames import lineage, taxonomy_in


def is_hdf5(content: bytes) -> bool:
    """Recognise HDF5 by its signature: first, or after a user block of 512, 1024, ... bytes."""
    offsets = (512 << power for power in range(len(content).bit_length()))
    is_after_block = any(content.startswith(b"\x89HDF\r\n\x1a\n", start) for start in offsets)
    return content.startswith(b"\x89HDF") or is_after_block


def read_hdf5(content: bytes, name: str, sheet: str | int | None) -> Matrix | pd.DataFrame:
    """Return the table of either format; of an .h5ad, also a layer, "obs" or "var"."""
    h5py = optional("h5py", f"'{name}' is HDF5 (BIOM 2 or .h5ad), and", "hdf5")
    try:
        with h5py.File(io.BytesIO(content), "r") as root:
            file = _File(h5py, root, name)
            if file.has("observation"):
                return file.biom(sheet)
            if file.has("obs") and file.has("var"):
                return file.anndata(sheet)
    except InputError:
        raise
    except Exception as error:  # the library has a type of error for each kind of damage
        raise InputError(f"'{name}' is a damaged HDF5 file ({error}).") from None
    raise InputError(f"'{name}' is HDF5, but neither a BIOM table nor an .h5ad.")


class _File:
    """An open HDF5 file that follows no links, and is read within the limit on size."""

    def __init__(self, h5py: Any, root: Any, name: str) -> None:
        self.h5py = h5py
        self.root = root
        self.name = name
        self.bytes_read = 0

    def has(self, path: str) -> bool:
        """Say whether there is a group or a dataset at a path."""
        folder, _, last = path.rpartition("/")
        return (not folder or self.has(folder)) and last in list(self.at(folder))

    def at(self, path: str) -> Any:
        """Return the group or the dataset at a path."""
        # Links, external storage and virtual datasets could each lead to any file of the user's.
        node = self.root
        for step in filter(None, path.split("/")):
            if not isinstance(node.get(step, getlink=True), self.h5py.HardLink | None):
                raise self._kept_elsewhere(path)
            node = node[step]
            if getattr(node, "external", None) or getattr(node, "is_virtual", False):
                raise self._kept_elsewhere(path)
        return node

    def _kept_elsewhere(self, path: str) -> InputError:
        return InputError(f"'{self.name}' keeps '{path}' elsewhere, which is not opened.")

    def group_has(self, path: str, member: str) -> bool:
        """Say whether a path leads to a group, and not a dataset, with some member."""
        return isinstance(self.at(path), self.h5py.Group) and self.has(f"{path}/{member}")

    def array(self, path: str) -> np.ndarray:
        """Read a dataset of numbers or of text."""
        data = self.at(path)
        # A chunk is decompressed whole, even if it is larger than its dataset.
        self.bytes_read += max(data.size, math.prod(data.chunks or ())) * data.dtype.itemsize
        check_bytes(self.bytes_read, self.name)
        is_text = self.h5py.check_string_dtype(data.dtype)
        return data.asstr("utf-8")[()] if is_text else data[()]

    def sparse(self, path: str, shape: tuple[int, ...], kind: str = "csr") -> Any:
        """Read a group that holds a "csr" or a "csc" matrix."""
        import scipy.sparse

        arrays = tuple(self.array(f"{path}/{member}") for member in ("data", "indices", "indptr"))
        table = getattr(scipy.sparse, f"{kind}_array")(arrays, shape=shape)
        table.check_format(full_check=True)  # SciPy's routines trust the indices
        return table

    def biom(self, sheet: str | int | None) -> Matrix:
        """Read a BIOM table, which has its species, the "observations", as rows."""
        refuse_sheet(sheet, self.name)
        species = pd.Index(self.array("observation/ids"))
        sites = pd.Index(self.array("sample/ids"))
        values = self.sparse("observation/matrix", (len(species), len(sites)))
        taxonomy = None
        for path in ("observation/metadata/taxonomy", "observation/metadata/Taxonomy"):
            if self.has(path):
                taxonomy = dict(zip(species, map(lineage, self.array(path)), strict=True))
        return Matrix(values, species, sites, has_species_as_rows=True, taxonomy=taxonomy)

    def column(self, path: str) -> Any:
        """Read a column of an AnnData frame: a categorical, values with a mask, or plain values."""
        if self.group_has(path, "codes"):
            levels = self.column(f"{path}/categories")
            is_ordered = bool(self.at(path).attrs["ordered"])
            return pd.Categorical.from_codes(self.array(f"{path}/codes"), levels, is_ordered)
        if self.group_has(path, "mask"):
            return pd.Series(self.array(f"{path}/values")).mask(self.array(f"{path}/mask")).array
        folder, _, name = path.rpartition("/")
        levels_path = f"{folder}/__categories/{name}"  # as anndata 0.7 wrote it
        if self.has(levels_path):
            return pd.Categorical.from_codes(self.array(path), self.array(levels_path))
        return self.array(path)

    def frame(self, path: str) -> pd.DataFrame:
        """Read AnnData's frame of the sites, "obs", or of the species, "var"."""
        attributes = self.at(path).attrs
        columns = {name: self.column(f"{path}/{name}") for name in attributes["column-order"]}
        labels = self.column(f"{path}/{attributes['_index']}")
        return pd.DataFrame(columns, pd.Index(np.asarray(labels)))

    def anndata(self, sheet: str | int | None) -> Matrix | pd.DataFrame:
        """Read AnnData's main table X, or the layer or the frame that `sheet` names."""
        layers = list(self.at("layers")) if self.has("layers") else []
        tables = ["X", *layers] if self.has("X") else layers
        if sheet in ("obs", "var"):
            return self.frame(str(sheet))
        if (sheet or "X") not in tables:
            choices = a_few([*tables, "obs", "var"])
            raise InputError(
                f"'{self.name}' has no '{sheet or 'X'}'. Choose among {choices}", "with `sheet=`."
            )
        if sheet is None and layers:
            warn(f"Read X of '{self.name}'. Choose among {a_few(tables)}", "with `sheet=`.")
        path = "X" if sheet in (None, "X") else f"layers/{sheet}"
        sites = self.frame("obs")
        species = self.frame("var")
        if self.group_has(path, "indptr"):
            kind = {"csr_matrix": "csr", "csc_matrix": "csc"}[self.at(path).attrs["encoding-type"]]
            values = self.sparse(path, (len(sites), len(species)), kind)
        else:
            values = self.array(path)
        return Matrix(values, sites.index, species.index, taxonomy=taxonomy_in(species))
