"""Running folds and repeats: on our threads, or on the joblib backend that the user has chosen."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import joblib
from sklearn import config_context, get_config

from gkrls_causal.compute.threads import Item, Result, joblib_setting, parallel_map, requested_jobs, threads
from gkrls_causal.exceptions import GKRLSWarning
from gkrls_causal.findings.records import warn


def on_backend() -> bool:
    """Whether a `joblib.parallel_config` block asks for workers outside this process."""
    backend = joblib_setting("backend")
    is_chosen = hasattr(backend, "effective_n_jobs")
    return is_chosen and not getattr(backend, "supports_sharedmem", False) and requested_jobs() != 1


def distribute(function: Callable[[Item], Result], items: Sequence[Item], label: str) -> list[Result]:
    """`function` of each item, in order."""
    if len(items) < 2 or not on_backend():
        return list(parallel_map(function, items, label))
    n_jobs, config = requested_jobs(), get_config()
    # The call's n_jobs counts every thread, so the workers share it out.
    share = None if n_jobs is None or n_jobs < 0 else max(1, n_jobs // len(items))
    task = joblib.delayed(_in_worker)
    outcomes = joblib.Parallel(n_jobs)(task(function, item, config, share) for item in items)
    for category, message in dict.fromkeys(warning for _, caught in outcomes for warning in caught):
        if issubclass(category, GKRLSWarning):
            warn("untyped", message, category)
        else:
            warnings.warn(message, category, stacklevel=2)
    return [result for result, _ in outcomes]


def _in_worker(
    function: Callable[[Item], Result], item: Item, config: Mapping[str, object], n_jobs: int | None
) -> tuple[Result, list[tuple[type[Warning], str]]]:
    """Warnings are carried home, since a worker's own would go unseen."""
    with warnings.catch_warnings(record=True) as caught, config_context(**config), threads(n_jobs):
        warnings.simplefilter("always", UserWarning)
        result = function(item)
    return result, [(warning.category, str(warning.message)) for warning in caught]
