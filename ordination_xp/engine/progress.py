"""A progress bar for long runs, which short ones never load."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

PATIENCE_SECONDS = 1.0


@contextlib.contextmanager
def progress_bar(
    start: int, total: int, noun: str, wanted: bool | None
) -> Iterator[Callable[[int], None]]:
    """Yield a function to be told how many items are done."""
    is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    due = time.monotonic() + (0 if wanted else PATIENCE_SECONDS)
    bar: Any = None

    def advance(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif (wanted or (wanted is None and is_watched)) and time.monotonic() >= due:
            with warnings.catch_warnings(action="ignore"):  # of a notebook without widgets
                from tqdm.auto import tqdm
            bar = tqdm(desc=noun, total=total, initial=done, unit="", unit_scale=True, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
