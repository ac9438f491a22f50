"""Threads over independent tasks, each on single-threaded BLAS."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import joblib

from gkrls_causal.compute import blas
from gkrls_causal.compute.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")


class _ThreadState(threading.local):
    workers: int | None = None
    cancelled: threading.Event | None = None


_state = _ThreadState()


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


def _workers(n_jobs: int | None) -> int:
    if n_jobs is not None:
        return n_jobs if n_jobs > 0 else max(1, _cores() + 1 + n_jobs)
    if threading.current_thread() is not threading.main_thread():
        return 1
    # joblib and Dask tell a worker process its share of the cores by limiting BLAS.
    return min([_cores(), *blas.thread_counts()])


@contextmanager
def threads(n_jobs: int | None = None) -> Iterator[int]:
    """Run the enclosed work on `n_jobs` threads of ours. Inside another such block, the outer one rules."""
    if _state.workers is not None:
        yield _state.workers
        return
    _state.workers = _workers(n_jobs)
    try:
        with blas.single_threaded:
            yield _state.workers
    finally:
        _state.workers = None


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
    cancelled = threading.Event()

    def start_worker() -> None:
        _state.workers, _state.cancelled = 1, cancelled
        blas.single_threaded.apply()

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
