"""A progress bar for long runs. A short run does not even import tqdm."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

#: Unless a bar was asked for, none appears in a run that is shorter than this.
PATIENCE_SECONDS = 1.0


@contextlib.contextmanager
def progress_bar(
    start: int, total: int, noun: str, wanted: bool | None
) -> Iterator[Callable[[int], None]]:
    """Yield a function that the caller gives the number of items done so far.

    With None for `wanted`, the bar is shown only in a terminal or a notebook. `noun` is its label.
    """
    is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    is_shown = is_watched if wanted is None else wanted
    due = time.monotonic() + (0 if wanted else PATIENCE_SECONDS)
    bar: Any = None

    def advance(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif is_shown and time.monotonic() >= due:
            # In a notebook without widgets, importing tqdm gives a needless warning.
            with warnings.catch_warnings(action="ignore"):
                from tqdm.auto import tqdm
            bar = tqdm(desc=noun, total=total, initial=done, unit="", unit_scale=True, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
