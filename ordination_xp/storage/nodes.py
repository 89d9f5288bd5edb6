"""Results as JSON nodes, and back. docs/storage.md lists the kinds of node."""

import datetime
import decimal
import functools
import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import InputError, warn
from ordination_xp.fits.display import Displayed
from ordination_xp.storage import columns
from ordination_xp.storage.old_names import RENAMED
from ordination_xp.tables.encoding import Block, Encoder
from ordination_xp.tables.formula import Term
from ordination_xp.tables.labels import Labels
from ordination_xp.tables.predictors import Model
from ordination_xp_backends import Record, backend_of, is_array, to_numpy

#: Values that are stored as their text, and what reads that.
_TEXTS: dict[str, Callable[[str], Any]] = {
    "float": float,
    "complex": complex,
    "UUID": uuid.UUID,
    "Decimal": decimal.Decimal,
    "Timestamp": pd.Timestamp,
    "Timedelta": pd.Timedelta,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "NAType": lambda _: pd.NA,
    "NaTType": lambda _: pd.NaT,
}
#: What stands for a value that the format lacks, and how version 0.2.0 wrote a duration.
_READ_ONLY_TEXTS: dict[str, Callable[[str], Any]] = {
    "str": str,
    "timedelta": lambda text: pd.Timedelta(text).to_pytimedelta(),
}


def _classes() -> dict[str, type]:
    """Return the only classes that a file can name: ours, all of which just hold their fields."""
    found: list[type] = [Displayed, Record, Block, Encoder, Term, Labels, Model]
    for cls in found:
        found += cls.__subclasses__()
    classes = {cls.__name__: cls for cls in found if cls.__module__.startswith("ordination_xp.")}
    return classes | {old: classes[new] for old, new in RENAMED.items() if new in classes}


class Writer:
    """Turns values into nodes, and collects their arrays, each only once."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._seen: dict[int, tuple[Any, Any]] = {}

    def node(self, value: Any) -> Any:
        """Return a JSON value: a plain one, a list for a tuple, or an object with one key."""
        name = type(value).__name__
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, np.generic) and not isinstance(value, np.floating):
            return self.node(pd.Series([value]).tolist()[0])
        if type(value) is float and math.isfinite(value):
            return value
        if name in _TEXTS:
            return {"text": [name, str(value)]}
        if isinstance(value, tuple | list):
            return [self.node(item) for item in value]
        if id(value) not in self._seen:
            kind, *parts = self._parts(value)
            self._seen[id(value)] = value, {kind: self.node(parts)}
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> tuple[Any, ...]:
        if isinstance(value, dict):
            return "dict", *value.items()
        if isinstance(value, pd.DataFrame):
            return "frame", value.index, value.columns, *(_cells(one) for _, one in value.items())
        if isinstance(value, pd.MultiIndex):
            return "levels", *map(value.get_level_values, range(value.nlevels))
        if isinstance(value, pd.Index):
            return "index", value.name, _cells(value)
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return columns.parts_of_column(value)
        if isinstance(value, bytes):
            return "bytes", value.hex()
        if type(value) is datetime.timedelta:
            return "duration", value.days, value.seconds, value.microseconds
        if isinstance(value, pd.Interval):
            return "interval", value.left, value.right, value.closed
        if isinstance(value, pd.Period):
            return "period", str(value), value.freqstr
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            return "objects", *value
        if is_array(value) and backend_of(value).is_sparse(value):
            table = backend_of(value).to_scipy(value).tocsr()
            return "sparse", table.data, table.indices, table.indptr, table.shape
        if is_array(value):
            self.arrays.append(to_numpy(value))
            return "array", len(self.arrays) - 1
        if _classes().get(name := type(value).__name__) is type(value):
            fields = {key: getattr(value, key) for key in value.__dataclass_fields__}  # type: ignore[attr-defined]
            return "object", name, fields, *filter(None, [getattr(value, "origin", None)])
        if isinstance(value, Displayed):
            raise InputError(f"Only the library's own results can be saved, not a {name}.")
        warn(f"Values of the type {name} were saved as their text.")
        return "text", "str", str(value)


def _cells(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


class Reader:
    """Turns nodes back into values."""

    def __init__(self, array: Callable[[int], np.ndarray]) -> None:
        classes = _classes()
        self._makers: dict[str, Callable[..., Any]] = {
            "array": functools.cache(array),
            "object": lambda name, *parts: _object(classes[name], *parts),
            "dict": lambda *items: dict(items),
            "text": lambda name, text: (_TEXTS | _READ_ONLY_TEXTS)[name](text),
            "frame": _frame,
            "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
            "index": lambda name, cells: pd.Index(
                cells, cells.dtype, name=name, tupleize_cols=False
            ),
            "categorical": pd.Categorical.from_codes,
            "column": columns.named_column,
            "sparse_column": columns.sparse_column,
            "times": columns.times,
            "intervals": pd.arrays.IntervalArray.from_arrays,
            "arrow": columns.arrow_column,
            "bytes": bytes.fromhex,
            "duration": datetime.timedelta,
            "interval": pd.Interval,
            "period": pd.Period,
            "objects": lambda *cells: np.fromiter(cells, object, len(cells)),
            "sparse": _sparse,
        }

    def value(self, node: Any) -> Any:
        """Return what a node stands for."""
        if isinstance(node, dict):
            ((kind, parts),) = node.items()
            return self._makers[kind](*self.value(parts))
        return tuple(map(self.value, node)) if isinstance(node, list) else node


def _object(cls: type, fields: dict[str, Any], origin: str | None = None) -> Any:
    renamed = getattr(cls, "renamed_fields", {})
    value = cls(**{renamed.get(name, name): field for name, field in fields.items()})
    if origin is not None:
        object.__setattr__(value, "origin", origin)
    return value


def _frame(index: pd.Index, names: pd.Index, *cells: Any) -> pd.DataFrame:
    series = {j: pd.Series(column, dtype=column.dtype) for j, column in enumerate(cells)}
    return pd.DataFrame(series, pd.RangeIndex(len(index))).set_axis(index).set_axis(names, axis=1)


def _sparse(values: Any, indices: Any, starts: Any, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    table = csr_array((values, indices, starts), shape=shape)
    table.check_format(full_check=True)  # its products trust the indices
    return table
