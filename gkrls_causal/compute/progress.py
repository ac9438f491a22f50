"""A progress bar for long work, shown only to a person who can see it."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

_DELAY_SECONDS = 2.0
_showing = threading.Lock()


def _watched() -> bool:
    try:
        on_terminal = sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):
        # Loggers and services replace stderr with None, a closed file, or an object that can only write.
        return False
    in_notebook = "ipykernel" in sys.modules
    return (on_terminal or in_notebook) and threading.current_thread() is threading.main_thread()


@contextmanager
def bar(total: int, label: str) -> Iterator[Callable[[], object] | None]:
    """A function that advances a bar, or None. Only the outermost loop shows one, and only when slow."""
    if total < 2 or not _watched() or not _showing.acquire(blocking=False):
        yield None
        return
    try:
        from tqdm import tqdm

        with tqdm(total=total, desc=label, delay=_DELAY_SECONDS, leave=False) as shown:
            yield shown.update
    finally:
        _showing.release()


def progress(items: Iterator[Item], total: int, label: str) -> Iterator[Item]:
    """Pass `items` through, and count them on a bar."""
    with bar(total, label) as advance:
        for item in items:
            yield item
            if advance:
                advance()
