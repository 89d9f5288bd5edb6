"""Progress bars and interrupts for the calls of the NumPy adapter that can take minutes."""

import contextlib
import functools
import importlib.util
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from types import ModuleType
from typing import Any, TypeVar

from ordination_xp_backends.host import usable_cores

T = TypeVar("T")
_LOOPS = "ordination_xp_backends.numba_loops"
#: A call shows its progress once it has run for this long.
_PATIENCE_SECONDS = 1.0
#: The share of the loops' loading that the jobs of this process would have repaid.
_worth_so_far = 0.0


class SpeedHint(UserWarning):
    """A long job would be faster with an optional library."""


def compiled_loops(*, is_worth_loading: bool) -> ModuleType | None:
    """Return the loops that Numba compiles, if they are at hand or a job is worth loading them.

    Loading takes about a second, and a few more the first time, so a small job never does it.
    """
    if _LOOPS in sys.modules:
        return sys.modules[_LOOPS]
    return _load_loops() if is_worth_loading else None


def loops_for_series(worth: float) -> ModuleType | None:
    """Do as `compiled_loops` does, for a job that would repay this share of their loading.

    A series of shorter jobs, such as one test for each of many factors, adds up to a long one.
    """
    global _worth_so_far
    _worth_so_far += worth
    # Only a job that is long by itself gets the hint to install Numba.
    is_long_series = _worth_so_far >= 1 and has_numba()
    return compiled_loops(is_worth_loading=worth >= 1 or is_long_series)


def has_numba() -> bool:
    """Say whether Numba is installed, without loading it."""
    return importlib.util.find_spec("numba") is not None


@functools.cache
def _load_loops() -> ModuleType | None:
    try:
        return importlib.import_module(_LOOPS)
    except ImportError:
        warnings.warn(
            "A job of this size runs several times faster with Numba. To get it, run: "
            'pip install "ordination-xp[fast]"',
            SpeedHint,
            stacklevel=2,
        )
        return None


def is_watched() -> bool:
    """Say whether someone can see a progress bar: on a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def _bar(title: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that adds finished parts to a bar. Without a total it shows the time."""
    due = time.monotonic() + _PATIENCE_SECONDS
    bar: Any = None
    done = 0

    def advance(parts: int) -> None:
        nonlocal bar, done
        done += parts
        if bar is None and time.monotonic() >= due and is_watched():
            with warnings.catch_warnings(action="ignore"):  # of a notebook without widgets
                from tqdm.auto import tqdm
            shown = "{desc}: {elapsed}" if total is None else "{l_bar}{bar}| {elapsed}<{remaining}"
            bar = tqdm(desc=title, total=total, initial=done, bar_format=shown, leave=False)
        if bar is not None:
            bar.n = done
            bar.refresh()

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def on_all_cores(function: Callable[[T], object], parts: Sequence[T], title: str) -> None:
    """Call a function on each part, with a thread for each core. An interrupt drops the rest."""
    with ThreadPoolExecutor(usable_cores()) as pool, _bar(title, len(parts)) as advance:
        try:
            for _ in pool.map(function, parts):
                advance(1)
        finally:
            pool.shutdown(cancel_futures=True)


def interruptibly(call: Callable[[], T], title: str) -> T:
    """Run one long call of LAPACK aside, so that Ctrl-C is answered and the time is shown.

    LAPACK cannot be stopped. After an interrupt it runs on unseen, until it or the process ends.
    """
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(call())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    with _bar(title, None) as advance:
        while not wait([result], timeout=0.2).done:
            advance(0)
    return result.result()
