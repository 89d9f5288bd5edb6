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

#: The warnings that the running calls have issued so far, which their results will record.
COLLECTED_WARNINGS: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "collected_warnings", default=None
)
#: Where warnings go in place of being issued, inside `muted`.
_HELD: contextvars.ContextVar["list[OrdinationWarning] | None"] = contextvars.ContextVar(
    "held_warnings", default=None
)


class InputError(HintedMessage, ValueError):
    """The data or an option cannot be used as given.

    It is also a `ValueError`.

    Attributes
    ----------
    cause : str
        What happened.
    hint : str
        What to do about it, with each option between backticks. The message is the cause followed
        by the hint, and either may be empty.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> try:
    ...     ox.ca(ox.datasets.dune().community, n_axes=50)
    ... except ox.InputError as error:
    ...     print(error)
    n_axes=50 is too many: there can be at most 19 axes.
    """


class InputTypeError(InputError, TypeError):
    """An argument is of a type that cannot be used.

    It is both an `InputError` and a `TypeError`.

    Attributes
    ----------
    cause : str
        What happened.
    hint : str
        What to do about it, with each option between backticks. The message is the cause followed
        by the hint, and either may be empty.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> try:
    ...     ox.ca(ox.datasets.dune().community, n_axes="two")
    ... except ox.InputTypeError as error:
    ...     print(error)
    n_axes must be a whole number, not 'two'.
    """


class MissingFileError(InputError, FileNotFoundError):
    """A file does not exist."""


class TooLargeError(InputError):
    """A request needs more memory than there is, or exceeds a stated limit.

    It is also an `InputError`.

    Attributes
    ----------
    cause : str
        What happened.
    hint : str
        What to do about it, with each option between backticks. The message is the cause followed
        by the hint, and either may be empty.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> fit = ox.ca(ox.datasets.dune().community)
    >>> try:
    ...     ox.bootstrap(fit, 10**12)
    ... except ox.TooLargeError as error:
    ...     print(error.hint)
    Ask for fewer.
    """


class OutOfMemoryError(TooLargeError, MemoryError):
    """Memory ran out during work that had seemed to fit."""


class WriteError(InputError, OSError):
    """A file could not be written. Any earlier file of that name is unchanged."""


class WorkersKilledError(BackendError):
    """The workers of a cluster kept dying on the same batch."""


class ConvergenceError(HintedMessage, ValueError):
    """An iterative method did not reach its accuracy.

    It is also a `ValueError`.

    Attributes
    ----------
    cause : str
        What happened.
    hint : str
        What to do about it, with each option between backticks. The message is the cause followed
        by the hint, and either may be empty.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> try:
    ...     fit = ox.ca(ox.datasets.dune().community, n_axes=2)
    ... except ox.ConvergenceError as error:
    ...     print("No axes were found:", error)
    """


class OrdinationWarning(HintedMessage, UserWarning):
    """The result is valid, but part of the input was set aside or needs a second look.

    It is also a `UserWarning`.

    Attributes
    ----------
    cause : str
        What happened.
    hint : str
        What to do about it, with each option between backticks. The message is the cause followed
        by the hint, and either may be empty.

    Examples
    --------
    >>> import ordination_xp as ox
    >>> import warnings
    >>> with_empty_species = ox.datasets.dune().community.assign(absent=0)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ox.OrdinationWarning)
    ...     fit = ox.ca(with_empty_species)
    """


def warn(cause: str = "", hint: str = "") -> None:
    """Issue a warning that points at the user's own call."""
    held = _HELD.get()
    if held is not None:
        held.append(OrdinationWarning(cause, hint))
        return
    # Climb the call stack to the first frame that is outside the library.
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("ordination_xp"):
        frame = frame.f_back
        level += 1
    warning = OrdinationWarning(cause, hint)
    collected = COLLECTED_WARNINGS.get()
    if collected is not None:
        collected.append(str(warning))
    warnings.warn(warning, stacklevel=level)


@contextlib.contextmanager
def muted() -> Iterator[list[OrdinationWarning]]:
    """Hold back the library's warnings, as in a trial run, and yield the list that gets them."""
    held: list[OrdinationWarning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def optional(module: str, user: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it.

    `user` names the feature that needs the module, and `extra` the pip extra that installs it.
    """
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
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most} more"
    return text


def counted(count: int, plural: str) -> str:
    """Write a count with its noun, as in "1 site" or "1,200 sites"."""
    if count != 1:
        return f"{count:,} {plural}"
    *adjectives, noun = plural.split()
    singular = {"axes": "axis", "species": "species", "taxa": "taxon"}.get(noun, noun[:-1])
    return " ".join(["1", *adjectives, singular])


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not one of its choices."""
    # The type is checked first, since `in` would compare an array element by element.
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_type(value: Any, kind: type, user: str, example: str) -> None:
    """Refuse an argument that is not the kind of result that a function takes.

    `user` is the name of that function, and `example` is a call that returns the right kind.
    """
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
    """Write a number of bytes in the largest unit that it reaches, or else in kB."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size / 1e3:.1f} kB"
