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

_IS_INSIDE = contextvars.ContextVar("is_inside", default=False)
#: The frames of other functions can be told from an edited copy by this many of their columns.
_CHECKED_COLUMNS = 16


@dataclasses.dataclass(frozen=True)
class Provenance:
    """Kept as JSON, in a result's `origin` or a frame's `attrs`. A table is called by its role."""

    call: str = ""
    #: Each function that the main table went through, with those of its arguments that are plain.
    steps: list[tuple[str, dict[str, Any]]] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    checksum: int | None = None

    @staticmethod
    def of(value: Any) -> "Provenance":
        """Return what is known. Of a frame that was changed since, only the warnings hold."""
        is_frame = isinstance(value, pd.DataFrame)
        # Looked up so that no other object's own attribute is taken for ours.
        has_own = getattr(type(value), "origin", "") is None
        text: Any = value.attrs.get("origin") if is_frame else has_own and value.origin
        try:
            origin = Provenance(**json.loads(text))
        except (TypeError, ValueError):
            return Provenance()
        return (
            Provenance(warnings=origin.warnings)
            if is_frame and origin.checksum != _checksum(value)
            else origin
        )


def _checksum(frame: pd.DataFrame) -> int:
    some = frame.iloc[:, :: frame.shape[1] // _CHECKED_COLUMNS + 1]
    with contextlib.suppress(TypeError):
        return int(pd.util.hash_pandas_object(some).sum()) + frame.shape[1]
    return 0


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
    """Call a public function, and note on its result how that was made."""
    if _IS_INSIDE.get():
        return function(*arguments, **keywords)
    token = _IS_INSIDE.set(True)
    try:
        with (
            collecting_warnings()
            if COLLECTED_WARNINGS.get() is None
            else contextlib.nullcontext(COLLECTED_WARNINGS.get()) as collected
        ):
            assert collected is not None
            first, result = len(collected), function(*arguments, **keywords)
    finally:
        _IS_INSIDE.reset(token)
    is_frame = isinstance(result, pd.DataFrame)
    if not is_frame and getattr(result, "origin", 0) is not None:
        return result
    given = dict(zip(names, arguments, strict=False)) | keywords
    seed = result.attrs.get("seed") if is_frame else getattr(result, "seed", None)
    if "seed" in names and seed is not None:
        given["seed"] = seed
    before = {name: Provenance.of(value) for name, value in given.items()}
    texts = [
        f"{name}=" * (place >= len(arguments)) + _text(name, value, before[name].call)
        for place, (name, value) in enumerate(given.items())
    ]
    steps = [*before.get(names[0], Provenance()).steps]
    if "predictor" in before:
        steps.append(("predictor", {"steps": before["predictor"].steps}))
    earlier = [text for one in before.values() for text in one.warnings]
    origin = Provenance(
        f"ox.{function.__name__}({', '.join(texts)})",
        [*steps, (function.__name__, _plain(given))],
        list(dict.fromkeys(earlier + collected[first:])),
        _checksum(result) if is_frame else None,
    )
    if is_frame:
        result.attrs["origin"] = json.dumps(vars(origin))
    else:
        object.__setattr__(result, "origin", json.dumps(vars(origin)))
    return result


def _plain(value: Any, name: str = "") -> Any:
    """Return an argument as JSON can hold it, with a name in place of whatever is large."""
    if isinstance(value, np.generic | os.PathLike):
        value = value.item() if isinstance(value, np.generic) else os.fspath(value)
    if type(value).__name__ == "Design":
        value = _options(value)
    if isinstance(value, Mapping) and (not name or len(value) <= 8):
        return {str(key): _plain(item, str(key)) for key, item in value.items()}
    if _is_short(value):
        return value
    # Only a series has a name. The attribute of a frame would be its column called "name".
    has_name = isinstance(value, pd.Series | pd.Index) and value.name is not None
    return str(value.name) if has_name else name


def _is_short(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return len(value) <= 8 and all(map(_is_short, value))
    return type(value) in (str, int, float, bool, type(None))


def _options(design: Any) -> dict[str, Any]:
    fields = ((field, getattr(design, field.name)) for field in dataclasses.fields(design))
    return {f.name: value for f, value in fields if not _is_short(value) or value != f.default}


def _text(name: str, value: Any, call: str = "") -> str:
    if call:
        return call
    if type(value).__name__ == "Design":
        return f"ox.Design({', '.join(f'{k}={_text(k, v)}' for k, v in _options(value).items())})"
    if isinstance(value, np.generic | os.PathLike):
        value = _plain(value)
    is_short = _is_short(list(value.items()) if isinstance(value, dict) else value)
    if isinstance(value, str) and not re.search(r'["\\]', value) and value.isprintable():
        return f'"{value}"'
    if is_short:
        return repr(value)
    # A mark that tells two tables of one role apart, until `with_names` numbers them.
    shape = getattr(value, "shape", None)
    traits = id(value), shape, shape and list(getattr(value, "columns", ())[:8])
    return f"\0{name} {zlib.crc32(ascii(traits).encode())}\0"


def with_names(script: str) -> str:
    """Give each table in some calls one name of its own."""
    names: dict[str, str] = {}

    def named(match: re.Match[str]) -> str:
        count = sum(re.sub(r"_\d+$", "", name) == match[1] for name in names.values())
        return names.setdefault(match[2], f"{match[1]}_{count + 1}" if count else match[1])

    return re.sub(r"\0(\w+) (\d+)\0", named, script)
