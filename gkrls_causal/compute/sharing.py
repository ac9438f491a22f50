"""Sums that nothing waits for, such as those of checks, which share the next pass over a Dask frame."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple


class Postponed(NamedTuple):
    rows: Any
    summarise: Callable[[Any], object]
    then: Callable[[Any], object]


_waiting: ContextVar[list[Postponed] | None] = ContextVar("waiting", default=None)


class SharedPasses:
    """Inside, `Rows.meanwhile` may wait for a pass. Whatever still waits at the end gets one of its own.

    That is so after an error too, of which an earlier check may name the cause.
    """

    def __enter__(self) -> None:
        self.token = _waiting.set([])

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if (kind is None or issubclass(kind, Exception)) and (waiting := _waiting.get()):
                # The last one's pass claims the others, so that they finish in the order in which they came.
                last = waiting.pop()
                last.then(last.rows.sum(last.summarise))
        finally:
            _waiting.reset(self.token)


def postpone(rows: Any, summarise: Callable[[Any], object], then: Callable[[Any], object]) -> bool:
    """False outside `SharedPasses`, where nothing may wait."""
    if (waiting := _waiting.get()) is not None:
        waiting.append(Postponed(rows, summarise, then))
    return waiting is not None


def claim() -> list[Postponed]:
    """All that waits, for a pass that is about to be made."""
    waiting = _waiting.get() or []
    claimed, waiting[:] = waiting[:], []
    return claimed
