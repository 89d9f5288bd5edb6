"""How a result came about: its call, the steps before it, and the warnings on the way."""

import contextlib
import contextvars
import dataclasses
import json
import os
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordination_xp.errors import COLLECTED_WARNINGS

#: While a public function runs: the provenance of its arguments, by their `id`, so that no large
#: table is checked twice. The public functions that it calls in turn record nothing.
_ARGUMENTS: contextvars.ContextVar["dict[int, Provenance] | None"] = contextvars.ContextVar(
    "arguments", default=None
)
#: A list or a mapping with more items than this is recorded by its name, and not written out.
_MOST_ITEMS = 8


@dataclasses.dataclass(frozen=True)
class Provenance:
    """The record of how a result was made.

    It is kept as JSON, in a result's `origin` or in a frame's `attrs["origin"]`. It holds no data:
    a table appears under the name of the parameter that it was given for, such as "community".
    """

    #: The call as Python code, with a placeholder for each table; see `with_names`.
    call: str = ""
    #: The name and the arguments of each function that the main table went through, in order. With
    #: the arguments, "outcome" has the shapes of the table "before" and "after".
    steps: list[tuple[str, dict[str, Any]]] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    #: Of a frame. pandas copies `attrs` to an edited frame, which the call no longer describes.
    checksum: int | None = None

    @staticmethod
    def of(value: Any) -> "Provenance":
        """Return the provenance of any value, which is empty if none was recorded.

        A frame that has been edited since it was made keeps only the warnings.
        """
        known = (_ARGUMENTS.get() or {}).get(id(value))
        if known is not None:
            return known
        is_frame = isinstance(value, pd.DataFrame)
        if is_frame:
            text = value.attrs.get("origin")
        elif getattr(type(value), "origin", "") is None:
            # Our result classes declare `origin = None`. Another object's `origin` is not ours.
            text = value.origin
        else:
            return Provenance()
        try:
            provenance = Provenance(**json.loads(text))
        except (TypeError, ValueError):  # there is no record, or someone else wrote it
            return Provenance()
        if is_frame and (provenance.checksum is None or provenance.checksum != _checksum(value)):
            return Provenance(warnings=provenance.warnings)
        return provenance


def _checksum(frame: pd.DataFrame) -> int | None:
    """Hash every label and every cell of a frame; None if that cannot be done."""
    dtypes = set(frame.dtypes)
    try:
        parts = [pd.util.hash_pandas_object(axis, index=False).to_numpy() for axis in frame.axes]
        if dtypes and all(isinstance(dtype, pd.SparseDtype) for dtype in dtypes):
            columns = [column.array for _, column in frame.items()]
            parts += [np.concat([one.sp_values for one in columns])]
            parts += [np.concat([one.sp_index.indices for one in columns])]
            parts += [np.array([(one.npoints, one.fill_value) for one in columns], float)]
        elif (
            len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in "iuf"
        ):
            # This reads a large table once, at the speed of memory: each row's bits are added up
            # with an odd multiplier for each column, so that no change in one cell can cancel.
            bits = frame.to_numpy().view(f"u{dtype.itemsize}")
            multipliers = pd.util.hash_array(np.arange(frame.shape[1])) | np.uint64(1)
            parts.append(np.einsum("ij,j->i", bits, multipliers))
        else:
            parts.append(pd.util.hash_pandas_object(frame, index=False).to_numpy())
    except TypeError:  # some cells, such as lists, cannot be hashed
        return None
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(np.ascontiguousarray(part).data, checksum)
    return checksum


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Collect our warnings, whether or not they are shown."""
    collected: list[str] = []
    token = COLLECTED_WARNINGS.set(collected)
    try:
        yield collected
    finally:
        COLLECTED_WARNINGS.reset(token)


def call_and_record(
    function: Callable[..., Any],
    names: list[str],
    arguments: tuple[Any, ...],
    keywords: dict[str, Any],
) -> Any:
    """Call a public function, whose parameters are `names`, and give its result a provenance."""
    if _ARGUMENTS.get() is not None:
        return function(*arguments, **keywords)
    given = dict(zip(names, arguments, strict=False)) | keywords
    known = {id(value): Provenance.of(value) for value in given.values()}
    result, warnings = _call_with_warnings(function, arguments, keywords, known)
    is_frame = isinstance(result, pd.DataFrame)
    awaits_origin = hasattr(result, "origin") and result.origin is None
    if not is_frame and not awaits_origin:
        return result  # an array cannot hold a record, and a loaded result has its own

    # The seed that was really used goes in, so that the recorded call gives the same result.
    seed = result.attrs.get("seed") if is_frame else getattr(result, "seed", None)
    if "seed" in names and seed is not None:
        given["seed"] = seed

    inputs = {name: known.get(id(value), Provenance()) for name, value in given.items()}
    steps = list(inputs.get(names[0], Provenance()).steps)  # the first argument is the main table
    if "predictor" in inputs:  # a CO-CA has a second community table, with steps of its own
        steps.append(("predictor", {"steps": inputs["predictor"].steps}))
    recorded = _as_json_value(given)
    if is_frame:
        before = np.shape(given[names[0]]) if hasattr(given.get(names[0]), "shape") else None
        recorded["outcome"] = {"before": before, "after": result.shape}
        recorded["outcome"] |= result.attrs.get("removed", {})
    steps.append((function.__name__, recorded))
    earlier_warnings = [text for provenance in inputs.values() for text in provenance.warnings]
    provenance = Provenance(
        call=_call_as_code(function.__name__, given, len(arguments), inputs),
        steps=steps,
        warnings=list(dict.fromkeys(earlier_warnings + warnings)),  # in order, and each once
        checksum=_checksum(result) if is_frame else None,
    )
    if is_frame:
        result.attrs["origin"] = json.dumps(vars(provenance))
    else:
        # Results are frozen, and refuse a plain assignment.
        object.__setattr__(result, "origin", json.dumps(vars(provenance)))
    return result


def _call_with_warnings(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    keywords: dict[str, Any],
    known: dict[int, Provenance],
) -> tuple[Any, list[str]]:
    """Call the outermost public function, and return its result and the warnings that it issued."""
    with contextlib.ExitStack() as stack:
        stack.callback(_ARGUMENTS.reset, _ARGUMENTS.set(known))
        # A caller that is already collecting must get these warnings too, so its list is shared.
        collected = COLLECTED_WARNINGS.get()
        if collected is None:
            collected = stack.enter_context(collecting_warnings())
        start = len(collected)
        result = function(*arguments, **keywords)
    return result, collected[start:]


def _call_as_code(
    function_name: str, given: dict[str, Any], n_positional: int, inputs: dict[str, Provenance]
) -> str:
    """Write a call as Python code. An argument that one of our calls made appears as that call."""
    texts = []
    for position, (name, value) in enumerate(given.items()):
        text = inputs[name].call or _as_code(name, value)
        if position >= n_positional:
            text = f"{name}={text}"
        texts.append(text)
    return f"ox.{function_name}({', '.join(texts)})"


def _as_json_value(value: Any, name: str = "") -> Any:
    """Return an argument as JSON can hold it, with its name in place of whatever is large."""
    if isinstance(value, np.generic):
        value = value.item()
    elif isinstance(value, os.PathLike):
        value = os.fspath(value)
    if _is_design(value):
        value = _options_of_design(value)
    # The mapping without a name is that of all the arguments, which is kept however long it is.
    if isinstance(value, Mapping) and (not name or len(value) <= _MOST_ITEMS):
        return {str(key): _as_json_value(item, str(key)) for key, item in value.items()}
    if _is_short(value):
        return value
    if name in ("include", "exclude") and np.iterable(value):  # a report names these taxa
        return [str(item) for item in value]
    if isinstance(value, pd.DataFrame) and name in ("blocks", "plots", "subjects"):
        return [str(column) for column in value.columns]
    # Only a series has a name. The attribute of a frame would be its column called "name".
    if isinstance(value, pd.Series | pd.Index) and value.name is not None:
        return str(value.name)
    return name


def _is_short(value: Any) -> bool:
    """Say whether a value is a plain Python scalar, or a short list or tuple of such values."""
    if isinstance(value, tuple | list):
        return len(value) <= _MOST_ITEMS and all(map(_is_short, value))
    return type(value) in (str, int, float, bool, type(None))


def _is_design(value: Any) -> bool:
    """Recognise a `Design` by its name, since its module is in a layer above this one."""
    return type(value).__name__ == "Design"


def _options_of_design(design: Any) -> dict[str, Any]:
    """Return the fields of a `Design` that differ from their defaults."""
    options = {}
    for field in dataclasses.fields(design):
        value = getattr(design, field.name)
        # An array is never a default, and `!=` would compare it element by element.
        if not _is_short(value) or value != field.default:
            options[field.name] = value
    return options


def _as_code(name: str, value: Any) -> str:
    """Write the value of the argument `name` as Python code, or as a placeholder if it is large."""
    if _is_design(value):
        options = _options_of_design(value).items()
        texts = [f"{option}={_as_code(option, setting)}" for option, setting in options]
        return f"ox.Design({', '.join(texts)})"
    if isinstance(value, np.generic | os.PathLike):
        value = _as_json_value(value)
    if name == "tree" and Provenance.of(value).call:  # inside a design
        return Provenance.of(value).call
    # Text gets double quotes, as in the manual, unless it would need escapes.
    if isinstance(value, str) and not re.search(r'["\\]', value) and value.isprintable():
        return f'"{value}"'
    contents = list(value.items()) if isinstance(value, dict) else value
    if _is_short(contents):
        return repr(value)
    return _placeholder(name, value)


def _placeholder(name: str, table: Any) -> str:
    """Return a table's parameter name and a fingerprint, between two NUL characters.

    The fingerprint tells apart two tables that were given for the same parameter. It includes the
    shape and the first columns, because Python reuses the `id` of an object that has been freed.
    """
    shape = getattr(table, "shape", None)
    first_columns = shape and list(getattr(table, "columns", ())[:_MOST_ITEMS])
    fingerprint = zlib.crc32(ascii((id(table), shape, first_columns)).encode())
    return f"\0{name} {fingerprint}\0"


def with_names(script: str) -> str:
    """Replace the placeholders in recorded calls by a name for each table: env, env_2, ..."""
    names: dict[str, str] = {}  # by fingerprint

    def name_of(placeholder: re.Match[str]) -> str:
        parameter, fingerprint = placeholder.groups()
        if fingerprint not in names:
            taken = sum(re.sub(r"_\d+$", "", name) == parameter for name in names.values())
            names[fingerprint] = f"{parameter}_{taken + 1}" if taken else parameter
        return names[fingerprint]

    return re.sub(r"\0(\w+) (\d+)\0", name_of, script)
