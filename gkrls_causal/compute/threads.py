"""Threads over independent tasks, each on single-threaded BLAS.

NumPy and SciPy each bundle an OpenBLAS, and alternating between their two pools is slower than one thread.
Single-threaded BLAS also makes every sum come out the same, whatever the number of threads.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

from gkrls_causal.compute.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")


class _ThreadState(threading.local):
    workers: int | None = None
    cancelled: threading.Event | None = None


class _BlasLimit:
    """BLAS's thread count is process-wide, so the first user in sets it and the last one out restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limiter: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.limiter = _blas().limit(limits=1)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.limiter.restore_original_limits()


_state = _ThreadState()
_single_blas = _BlasLimit()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


def _workers(n_jobs: int | None) -> int:
    if n_jobs is not None:
        return n_jobs if n_jobs > 0 else max(1, _cores() + 1 + n_jobs)
    if threading.current_thread() is not threading.main_thread():
        return 1
    # joblib and Dask tell a worker process its share of the cores by limiting BLAS.
    return int(min([_cores(), *(library.num_threads for library in _blas().lib_controllers)]))


@contextmanager
def threads(n_jobs: int | None = None) -> Iterator[int]:
    """Run the enclosed work on `n_jobs` threads of ours. Inside another such block, the outer one rules."""
    if _state.workers is not None:
        yield _state.workers
        return
    _state.workers = _workers(n_jobs)
    try:
        with _single_blas:
            yield _state.workers
    finally:
        _state.workers = None


def blas_threads(n_jobs: int | None = None) -> AbstractContextManager[Any]:
    """For work that is one large factorisation: BLAS gets the threads, unless ours is one of many."""
    if _state.workers is not None or threading.current_thread() is not threading.main_thread():
        return threads(n_jobs)
    return _blas().limit(limits=_workers(n_jobs))  # type: ignore[no-any-return]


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

    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers, initializer=start_worker) as pool:
        try:
            for item in items:
                pending.append(pool.submit(_unless_cancelled, function, item))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            # After Ctrl-C or an error, running tasks stop at their next chunk.
            cancelled.set()
