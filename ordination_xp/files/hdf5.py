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
    """Tell by the signature. It comes first, or after a user block of 512, 1024, ... bytes."""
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
    def __init__(self, h5py: Any, root: Any, name: str) -> None:
        self.h5py, self.root, self.name, self.bytes_read = h5py, root, name, 0

    def has(self, path: str) -> bool:
        folder, _, last = path.rpartition("/")
        return (not folder or self.has(folder)) and last in list(self.at(folder))

    def at(self, path: str) -> Any:
        node = self.root
        for part in filter(None, path.split("/")):
            is_own = isinstance(node.get(part, getlink=True), self.h5py.HardLink | None)
            node = node[part] if is_own else None
            if (
                node is None
                or getattr(node, "external", None)
                or getattr(node, "is_virtual", False)
            ):
                raise InputError(f"'{self.name}' keeps '{path}' elsewhere, which is not opened.")
        return node

    def array(self, path: str) -> np.ndarray:
        data = self.at(path)
        self.bytes_read += max(data.size, math.prod(data.chunks or ())) * data.dtype.itemsize
        check_bytes(self.bytes_read, self.name)
        is_text = self.h5py.check_string_dtype(data.dtype)
        return data.asstr("utf-8")[()] if is_text else data[()]

    def sparse(self, path: str, shape: tuple[int, ...], kind: str = "csr") -> Any:
        import scipy.sparse

        parts = tuple(self.array(f"{path}/{part}") for part in ("data", "indices", "indptr"))
        table = getattr(scipy.sparse, f"{kind}_array")(parts, shape=shape)
        table.check_format(full_check=True)
        return table

    def biom(self, sheet: str | int | None) -> Matrix:
        refuse_sheet(sheet, self.name)
        rows, columns = (pd.Index(self.array(f"{side}/ids")) for side in ("observation", "sample"))
        values, taxonomy = self.sparse("observation/matrix", (len(rows), len(columns))), None
        for path in (f"observation/metadata/{key}" for key in ("taxonomy", "Taxonomy")):
            if self.has(path):
                taxonomy = dict(zip(rows, map(lineage, self.array(path)), strict=True))
        return Matrix(values, rows, columns, True, taxonomy)

    def column(self, path: str) -> Any:
        if self.has_parts(path, "codes"):
            levels, is_ordered = self.column(f"{path}/categories"), self.at(path).attrs["ordered"]
            return pd.Categorical.from_codes(self.array(f"{path}/codes"), levels, bool(is_ordered))
        if self.has_parts(path, "mask"):
            return pd.Series(self.array(f"{path}/values")).mask(self.array(f"{path}/mask")).array
        folder, _, name = path.rpartition("/")
        if self.has(old := f"{folder}/__categories/{name}"):  # as anndata 0.7 wrote it
            return pd.Categorical.from_codes(self.array(path), self.array(old))
        return self.array(path)

    def has_parts(self, path: str, part: str) -> bool:
        return isinstance(self.at(path), self.h5py.Group) and self.has(f"{path}/{part}")

    def frame(self, path: str) -> pd.DataFrame:
        facts = self.at(path).attrs
        columns = {name: self.column(f"{path}/{name}") for name in facts["column-order"]}
        return pd.DataFrame(columns, pd.Index(np.asarray(self.column(f"{path}/{facts['_index']}"))))

    def anndata(self, sheet: str | int | None) -> Matrix | pd.DataFrame:
        layers = list(self.at("layers")) if self.has("layers") else []
        tables = ["X"] * self.has("X") + layers
        if sheet in ("obs", "var"):
            return self.frame(str(sheet))
        if (sheet or "X") not in tables:
            known = a_few([*tables, "obs", "var"])
            raise InputError(
                f"'{self.name}' has no '{sheet or 'X'}'. Choose among {known}", "with `sheet=`."
            )
        if sheet is None and layers:
            warn(f"Read X of '{self.name}'. Choose among {a_few(tables)}", "with `sheet=`.")
        path, sites, species = (
            "X" if sheet in (None, "X") else f"layers/{sheet}",
            *map(self.frame, ("obs", "var")),
        )
        if self.has_parts(path, "indptr"):
            kind = {"csr_matrix": "csr", "csc_matrix": "csc"}[self.at(path).attrs["encoding-type"]]
            values = self.sparse(path, (len(sites), len(species)), kind)
        else:
            values = self.array(path)
        return Matrix(values, sites.index, species.index, False, taxonomy_in(species))
