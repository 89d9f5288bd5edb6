"""BIOM 1, which is JSON. Version 2 is among the HDF5 formats."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError
from ordination_xp.files.matrix import Matrix, from_records
from ordination_xp.tables.frames import lineage


def is_json(text: str) -> bool:
    """Say whether a text starts as JSON does, and not as a heading such as "[mg/l]"."""
    # Up to three lines of comments, or of a Markdown fence, may come first.
    return bool(re.match(r'\s*(?:(?:```|//|#).*\s+){0,3}(\{\s*["}]|\[\s*[\[{"\]])', text))


def read_biom(text: str, name: str) -> Matrix:
    """Return the observations × samples of a dense or sparse table."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"'{name}' is damaged JSON ({error}).") from None
    if not isinstance(document, dict) or not {"rows", "columns", "data"} <= document.keys():
        raise InputError(f"'{name}' is JSON, but no BIOM table. Save the table as CSV.")
    try:
        rows = pd.Index([str(row["id"]) for row in document["rows"]])
        columns = pd.Index([str(column["id"]) for column in document["columns"]])
        values = np.array(document["data"], dtype=float)
        matrix_type = document["matrix_type"].lower()
        if matrix_type == "sparse":
            values = _from_triples(values, (len(rows), len(columns)))
        elif matrix_type != "dense":
            raise KeyError(matrix_type)
        taxonomy = {}
        for label, row in zip(rows, document["rows"], strict=True):
            metadata = row.get("metadata") or {}
            if ranks := lineage(metadata.get("taxonomy") or metadata.get("Taxonomy")):
                taxonomy[label] = ranks
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise InputError(f"'{name}' is a damaged BIOM table ({error!r}).") from None
    return Matrix(values, rows, columns, has_species_as_rows=True, taxonomy=taxonomy)


def _from_triples(triples: np.ndarray, shape: tuple[int, int]) -> Any:
    """Return a sparse matrix from triples (cells, 3) of row, column and amount."""
    # The reshape gives an empty list its three columns, and refuses any other width.
    rows, columns, amounts = triples.reshape(len(triples), 3).T
    if np.any(rows % 1) or np.any(columns % 1):
        raise ValueError("a position is no whole number")
    return from_records(amounts, rows.astype(int), columns.astype(int), shape)
