"""Converts the tables of other libraries, which are recognised without importing those."""

from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, InputTypeError
from ordination_xp.tables.frames import Taxonomy, lineage, taxonomy_in

#: Values, the labels of the rows and of the columns, and the taxonomy.
Parts = tuple[Any, pd.Index, pd.Index, Taxonomy | None]


def parts_of(table: Any, name: str) -> Parts | None:
    """Take apart an AnnData, a `biom.Table`, a `DataArray` or a scikit-bio distance matrix.

    Return None for anything else.
    """
    # The library and the name of the table's class, and of each of its base classes.
    classes = {(cls.__module__.partition(".")[0], cls.__name__) for cls in type(table).__mro__}
    if ("anndata", "AnnData") in classes:
        return _anndata_parts(table, name)
    if ("biom", "Table") in classes:
        return _biom_parts(table)
    if ("xarray", "DataArray") in classes and table.ndim in (1, 2):
        return _xarray_parts(table, name)
    if any(library == "skbio" and kind.endswith("Matrix") for library, kind in classes):
        return np.asarray(table.redundant_form()), pd.Index(table.ids), pd.Index(table.ids), None
    return None


def _anndata_parts(table: Any, name: str) -> Parts:
    if table.X is None:
        raise InputError(f"{name} has no X. Pass one of its layers, as .to_df(layer).")
    # A "backed" table is still on disk, and slicing reads it.
    values = table.X[:] if table.isbacked else table.X
    return values, table.obs_names, table.var_names, taxonomy_in(table.var)


def _biom_parts(table: Any) -> Parts:
    # BIOM calls species "observations", and has them as rows.
    species = table.ids("observation")
    taxonomy = Taxonomy()
    for label, metadata in zip(species, table.metadata(axis="observation") or (), strict=False):
        if text := lineage(metadata.get("taxonomy") or metadata.get("Taxonomy")):
            taxonomy[label] = text
    return table.matrix_data.T, pd.Index(table.ids()), pd.Index(species), taxonomy


def _xarray_parts(table: Any, name: str) -> Parts:
    labels = [table.indexes.get(dim, pd.RangeIndex(table.sizes[dim])) for dim in table.dims]
    if table.ndim == 1:
        labels.append(pd.Index([table.name or name]))
    return table.to_numpy().reshape(len(table), -1), labels[0], labels[1], None


def other_frame(table: Any, name: str) -> pd.DataFrame:
    """Convert a polars or Arrow frame to pandas. These have no row labels."""
    import narwhals

    other = narwhals.from_native(table, allow_series=True, pass_through=True)
    if isinstance(other, narwhals.Series):
        other = other.alias(other.name or name).to_frame()
    if isinstance(other, narwhals.LazyFrame):
        other = other.collect()
    if not isinstance(other, narwhals.DataFrame):
        raise InputTypeError(f"{name} must be a frame or an array, not {type(table).__name__}.")

    def convert(column: Any) -> Any:
        if column.dtype.is_numeric():
            return column.to_numpy()
        if isinstance(column.dtype, narwhals.Enum):
            # The declared order of the levels decides which is the reference.
            return pd.Categorical(column.to_list(), categories=column.dtype.categories)
        return column.to_list()

    return pd.DataFrame({column: convert(other[column]) for column in other.columns})
