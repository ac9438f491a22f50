"""Threads over independent tasks, each on single-threaded BLAS."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import joblib
from sklearn import get_config, set_config

from gkrls_causal.compute import blas
from gkrls_causal.compute.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class _ThreadState(threading.local):
    workers: int | None = None
    requested: int | None = None
    cancelled: threading.Event | None = None


_state = _ThreadState()


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


def joblib_setting(name: str) -> object:
    """A setting of the enclosing `joblib.parallel_config` block, or joblib's marker for its default."""
    with joblib.parallel_config() as settings:
        return settings[name]


def requested_jobs() -> int | None:
    """The `n_jobs` of the call in progress."""
    return _state.requested


def _workers(n_jobs: int | None) -> int:
    if n_jobs is not None:
        return n_jobs if n_jobs > 0 else max(1, _cores() + 1 + n_jobs)
    if threading.current_thread() is not threading.main_thread():
        return 1
    # joblib and Dask tell a worker process its share of the cores by limiting BLAS.
    limits = blas.thread_counts() or _environment_limits()
    if isinstance(configured := joblib_setting("n_jobs"), int) and configured > 0:
        limits.append(configured)
    return min([_cores(), *limits])


def _environment_limits() -> list[int]:
    """For a BLAS that cannot be asked, such as Apple's. OpenMP's variable may list nested levels."""
    values = [os.environ.get(name, "").split(",")[0].strip() for name in _LIMITS]
    return [int(value) for value in values if value.isdecimal() and int(value) > 0]


@contextmanager
def threads(n_jobs: int | None = None) -> Iterator[int]:
    """Run the enclosed work on `n_jobs` threads of ours. Inside another such block, the outer one rules."""
    if _state.workers is not None:
        yield _state.workers
        return
    _state.workers, _state.requested = _workers(n_jobs), n_jobs
    try:
        with blas.single_threaded:
            yield _state.workers
    finally:
        _state.workers = _state.requested = None


@contextmanager
def lend_threads() -> Iterator[None]:
    """For one large factorisation, which only BLAS can share out: it gets our threads for the while."""
    with threads() as workers:
        blas.single_threaded.lend(workers)
        try:
            yield
        finally:
            blas.single_threaded.apply()


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], label: str = "rows"
) -> Iterator[Result]:
    """Yield `function(item)` in order, with only a few results in memory at once. Nested calls are serial."""
    with threads() as workers:
        if workers == 1 or len(items) < 2:
            results = (_unless_cancelled(function, item) for item in items)
            yield from progress(results, len(items), label)
        else:
            yield from progress(_pooled(function, items, workers), len(items), label)


def _unless_cancelled(function: Callable[[Item], Result], item: Item) -> Result:
    if _state.cancelled is not None and _state.cancelled.is_set():
        raise CancelledError
    return function(item)


def _pooled(function: Callable[[Item], Result], items: Sequence[Item], workers: int) -> Iterator[Result]:
    cancelled, config = threading.Event(), get_config()

    def start_worker() -> None:
        _state.workers, _state.cancelled = 1, cancelled
        blas.single_threaded.apply()
        # scikit-learn keeps its settings for each thread, and routes weights by them.
        set_config(**config)

    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers, initializer=start_worker) as pool:
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, _unless_cancelled, function, item))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            # After Ctrl-C or an error, running tasks stop at their next chunk.
            cancelled.set()
