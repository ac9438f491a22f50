"""The package's errors and warnings."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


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
    """Warn, pointing at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
