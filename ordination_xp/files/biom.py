"""BIOM 1, which is JSON. Version 2 is among the HDF5 formats."""

import json
import re

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError
from ordination_xp.files.matrix import Matrix, from_records
from ordination_xp.tables.frames import lineage


def is_json(text: str) -> bool:
    """Tell by the first characters, which a heading in brackets does not have."""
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
        rows, columns = (
            pd.Index([str(one["id"]) for one in document[key]]) for key in ("rows", "columns")
        )
        values = np.array(document["data"], dtype=float)
        if {"sparse": True, "dense": False}[document["matrix_type"].lower()]:
            *cells, amounts = values.reshape(len(values), 3).T
            if np.any(np.mod(cells, 1)):
                raise ValueError("a position is no whole number")
            values = from_records(amounts, *np.array(cells, dtype=int), (len(rows), len(columns)))  # type: ignore[call-arg]
        facts = (row.get("metadata") or {} for row in document["rows"])
        lineages = (lineage(one.get("taxonomy") or one.get("Taxonomy")) for one in facts)
        taxonomy = {label: text for label, text in zip(rows, lineages, strict=True) if text}
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
        raise InputError(f"'{name}' is a damaged BIOM table ({error!r}).") from None
    return Matrix(values, rows, columns, True, taxonomy)
