"""Parquet, whose columns have their types already."""

import io
import json
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, optional
from ordination_xp.files.cells import Body
from ordination_xp.files.grid import check_bytes, check_cell_count
from ordination_xp.tables.frames import frame_of
from ordination_xp.tables.inputs import is_default_index

_CELLS_A_READ = 1 << 22
_KEPT_ATTRS = ("taxonomy", "ranks", "depths", "may_be_classes")


def is_parquet(content: bytes) -> bool:
    """Tell by the first bytes: a text could begin with the letters, but not with what follows."""
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or content[4:5] == b"\x15")


def read_parquet(content: bytes, name: str, is_sparse: bool) -> tuple[Body, dict[str, Any]]:
    """Return the columns, with a stored index first, and our own `attrs` that pandas stored."""
    parquet = optional("pyarrow.parquet", f"'{name}' is Parquet, and", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        check_bytes(
            sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups)), name
        )
        check_cell_count(facts.num_rows * (1 if is_sparse else facts.num_columns), name)
        table = _sparsely(file) if is_sparse else file.read(use_pandas_metadata=True).to_pandas()
        table.attrs = json.loads((facts.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
        noted = {key: table.attrs[key] for key in _KEPT_ATTRS if key in table.attrs}
        names, table.attrs = [str(column) for column in table.columns], {}
        has_index = not is_default_index(table.index)
        if has_index:
            names.insert(0, str(table.index.name or ""))
            table.insert(0, None, table.index.map(str))
    except InputError:
        raise
    except Exception as error:  # the library has a type of error for each kind of damage
        raise InputError(f"'{name}' is a damaged Parquet file ({error}).") from None
    if not table.size:
        raise InputError(f"'{name}' holds no table: it is empty.")
    lines = np.arange(1, len(table) + 1)
    return Body(
        name, table.reset_index(drop=True), names, lines, is_typed=True, has_index=has_index
    ), noted


def _sparsely(file: Any) -> pd.DataFrame:
    """Read a few columns at a time, and keep of those with numbers what is not zero."""
    from scipy.sparse import csc_array

    names, parts = file.schema_arrow.names, []
    step = max(1, _CELLS_A_READ // max(file.metadata.num_rows, 1))
    for start in range(0, len(names), step):
        part = file.read(names[start : start + step], use_pandas_metadata=True).to_pandas()
        numbers = part.select_dtypes("number")
        sparse = frame_of(csc_array(numbers.to_numpy(float)), part.index, numbers.columns)
        parts.append(pd.concat([part.drop(columns=numbers.columns), sparse], axis=1)[part.columns])
    return pd.concat(parts, axis=1)
