"""The errors and the warning that the library raises, and the wording that they share."""

import contextlib
import contextvars
import importlib
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator
from numbers import Integral
from typing import Any

from ordination_xp_backends import BackendError
from ordination_xp_backends.messages import HintedMessage

#: The warnings of the calls that are running, for their results to keep.
COLLECTED_WARNINGS: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "heard", default=None
)
_IS_MUTED = contextvars.ContextVar("is_mute", default=False)


class InputError(HintedMessage, ValueError):
    """The data or an option cannot be used as given."""


class InputTypeError(InputError, TypeError):
    """An argument is of a kind that cannot be used."""


class MissingFileError(InputError, FileNotFoundError):
    """A file does not exist."""


class TooLargeError(InputError):
    """A request needs more memory than there is, or passes a stated limit."""


class OutOfMemoryError(TooLargeError, MemoryError):
    """Memory ran out during work that had seemed to fit."""


class WriteError(InputError, OSError):
    """A file could not be written. Whatever stood in its place is as it was."""


class WorkersKilledError(BackendError):
    """The workers of a cluster kept dying on the same batch."""


class ConvergenceError(HintedMessage, ValueError):
    """An iterative method did not reach its accuracy."""


class OrdinationWarning(HintedMessage, UserWarning):
    """The result is valid, but part of the input was set aside or needs a second look."""


def warn(cause: str = "", hint: str = "") -> None:
    """Issue a warning that points at the user's own call."""
    if _IS_MUTED.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("ordination_xp"):
        frame, level = frame.f_back, level + 1
    warning, collected = OrdinationWarning(cause, hint), COLLECTED_WARNINGS.get()
    if collected is not None:
        collected.append(str(warning))
    warnings.warn(warning, stacklevel=level)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Keep a trial run from giving the warnings that the real one will."""
    token = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)


def optional(module: str, user: str, extra: str) -> Any:
    """Import a library that only some users need, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise InputError(
            f'{user} needs {library}. Run: pip install "ordination-xp[{extra}]"'
        ) from None


def a_few(names: Iterable[Any], most: int = 8) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [str(name) if isinstance(name, Integral) else f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not one of its choices."""
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_type(value: Any, kind: type, user: str, example: str) -> None:
    """Refuse an argument that is not the kind of result that a function takes."""
    if not isinstance(value, kind):
        raise InputTypeError(f"{user} takes what {example} returns, not a {type(value).__name__}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return an option as a whole number, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_axes(wanted: Any, available: int) -> int:
    """Return how many axes to use: those asked for, or all that there are."""
    if wanted is None:
        return available
    if check_count("n_axes", wanted) > available:
        noun = "axis" if available == 1 else "axes"
        raise InputError(
            hint=f"`n_axes={wanted}` is too many: there can be at most {available} {noun}."
        )
    return int(wanted)


def check_memory(needed: float, free: int, task: str, advice: str) -> None:
    """Refuse work that cannot fit, before any of it starts."""
    if needed > free:
        raise TooLargeError(
            f"{task} needs about {readable_size(needed)} of memory, "
            f"and {readable_size(free)} is available.",
            advice,
        )


def readable_size(size: float) -> str:
    """Write a number of bytes in the nearest unit."""
    units = {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3}
    unit = next((name for name, scale in units.items() if size >= scale), "kB")
    return f"{size / units[unit]:.1f} {unit}"
