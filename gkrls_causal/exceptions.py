"""The package's errors and warnings."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)

_records: ContextVar[tuple[list[str], ...]] = ContextVar("records of warnings", default=())


class GKRLSError(Exception):
    """Base class of every error that the package raises."""


class InputError(GKRLSError, ValueError):
    """An argument cannot be used as given."""


class InputTypeError(InputError, TypeError):
    """An argument is of a type that cannot be used."""


class SizeError(InputError):
    """The work asked for is past a documented limit on size."""


class ConvergenceError(GKRLSError, RuntimeError):
    """A solver found no answer that could be reported."""


class GKRLSWarning(UserWarning):
    """Base class of every warning that the package gives."""


class DataWarning(GKRLSWarning):
    """The data were usable, but something about them deserves a look."""


class ConvergenceWarning(GKRLSWarning):
    """A solver stopped short of its tolerance."""


class OverlapWarning(GKRLSWarning):
    """The arms differ too much for the estimate to rest on data alone."""


def warn(message: str, category: type[GKRLSWarning] = DataWarning) -> None:
    """Warn, pointing at the first caller outside the package. It is recorded even if it is filtered out."""
    _record(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _record(message: str) -> None:
    for record in _records.get():
        if message not in record:
            record.append(message)


class _Listener:
    """Records the warnings that other libraries show. The hook is global, so concurrent calls share it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users > 1:
                return
            show = self.original = warnings.showwarning

            def listen(message: Warning | str, category: type[Warning], *more: Any, **options: Any) -> None:
                if issubclass(category, UserWarning) and not issubclass(category, GKRLSWarning):
                    _record(f"{category.__name__}: {str(message).strip().partition(chr(10))[0]}")
                show(message, category, *more, **options)

            warnings.showwarning = listen

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                warnings.showwarning = self.original


_listener = _Listener()


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """A list that fills with the distinct warnings of the enclosed work. They are still raised as usual."""
    record: list[str] = []
    token = _records.set((*_records.get(), record))
    try:
        with _listener:
            yield record
    finally:
        _records.reset(token)
