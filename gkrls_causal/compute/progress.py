"""A progress bar for long work, shown only to a person who can see it."""

import sys
import threading
from collections.abc import Iterator
from typing import TypeVar

Item = TypeVar("Item")

_DELAY_SECONDS = 2.0
_showing = threading.Lock()


def _watched() -> bool:
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    in_notebook = "ipykernel" in sys.modules
    return (on_terminal or in_notebook) and threading.current_thread() is threading.main_thread()


def progress(items: Iterator[Item], total: int, label: str) -> Iterator[Item]:
    """Pass `items` through. Only the outermost loop gets a bar, and only once it has taken a while."""
    if total < 2 or not _watched() or not _showing.acquire(blocking=False):
        yield from items
        return
    try:
        from tqdm import tqdm

        yield from tqdm(items, total=total, desc=label, delay=_DELAY_SECONDS, leave=False)
    finally:
        _showing.release()
