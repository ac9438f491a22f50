"""Checks on arguments that are options, not data."""

import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real

import numpy as np

from gkrls_causal.exceptions import InputError, InputTypeError


def listing(values: Iterable[object], most: int = 8) -> str:
    """Values as a message shows them."""
    shown = [repr(value.item() if isinstance(value, np.generic) else value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(count: int | np.integer, one: str, several: str | None = None) -> str:
    """A count and words that agree with it, as in "1 row is" and "2 rows are". The default adds an s."""
    return f"{count:,} {one if count == 1 else several or f'{one}s'}"


def named(noun: str, values: Collection[object], most: int = 8) -> str:
    """Values after a noun that agrees with them, as in "level 'a'" and "levels 'a', 'b'"."""
    return f"{noun}{'' if len(values) == 1 else 's'} {listing(values, most)}"


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listing(choices, len(choices))}; got {value!r}.")
    return value


def check_options(function: str, given: Iterable[str], known: Collection[str]) -> None:
    if unknown := [name for name in given if name not in known]:
        raise InputTypeError(f"{function}() has no option {listing(unknown)}; it takes {listing(known, 30)}.")


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_integer(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def check_number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, allow_low: bool = False
) -> float:
    """A number strictly between `low` and `high`, or equal to `low` if that is allowed."""
    value = float(str(value)) if isinstance(value, np.float32) else value
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (low < number < high or (allow_low and number == low)):
        bounds = {"at least" if allow_low else "above": low, "below": high}
        limits = [f" {side} {bound:g}" for side, bound in bounds.items() if math.isfinite(bound)]
        raise InputError(f"{name} must be a finite number{' and'.join(limits)}; got {value!r}.")
    return number


def check_level(level: object) -> float:
    return check_number("level", level, 0, 1)


def check_jobs(n_jobs: object) -> int | None:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be None or a whole number other than 0; got {n_jobs!r}.")
    return None if n_jobs is None else int(n_jobs)


def check_seed(random_state: object) -> int:
    """The seed that `random_state` stands for. None draws a fresh one, without NumPy's global generator."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    # Callers such as EconML hand their learners a generator.
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(4), "little") >> 1
    return check_integer("random_state", random_state, least=0)
