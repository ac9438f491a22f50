"""Running folds and repeats: on our threads, or on the joblib backend that the user has chosen."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib
from joblib.parallel import get_active_backend

from gkrls_causal.compute.threads import parallel_map, threads
from gkrls_causal.exceptions import GKRLSWarning, warn

Item = TypeVar("Item")
Result = TypeVar("Result")


def on_backend() -> bool:
    """Whether a `joblib.parallel_config` block asks for workers outside this process."""
    # Only a backend that was chosen explicitly overrides the preference for threads.
    backend, _ = get_active_backend(prefer="threads")
    return not getattr(backend, "supports_sharedmem", False)


def distribute(function: Callable[[Item], Result], items: Sequence[Item], label: str) -> list[Result]:
    """`function` of each item, in order."""
    if len(items) < 2 or not on_backend():
        return list(parallel_map(function, items, label))
    outcomes = joblib.Parallel()(joblib.delayed(_in_worker)(function, item) for item in items)
    for category, message in dict.fromkeys(warning for _, caught in outcomes for warning in caught):
        if issubclass(category, GKRLSWarning):
            warn(message, category)
        else:
            warnings.warn(message, category, stacklevel=2)
    return [result for result, _ in outcomes]


def _in_worker(function: Callable[[Item], Result], item: Item) -> tuple[Result, list[tuple[Any, str]]]:
    """Warnings are carried home, since a worker's own would go unseen."""
    with warnings.catch_warnings(record=True) as caught, threads():
        warnings.simplefilter("always", UserWarning)
        result = function(item)
    return result, [(warning.category, str(warning.message)) for warning in caught]
