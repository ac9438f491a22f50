"""Compiling inner loops with Numba, for the CPU that they run on."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numba

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def compiled(loop: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The loop, compiled at its first call for each type of argument. It releases the GIL.

    The machine code is kept on disk: beside the source, or else in the user's cache folder.
    """
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(loop, cache=True, **options)  # type: ignore[no-any-return]
    except RuntimeError:
        # No folder can be written to, so each process compiles for itself.
        return numba.njit(loop, **options)  # type: ignore[no-any-return]
