"""Independent tasks on our threads, each on single-threaded BLAS, or on the user's joblib backend."""

import os
import threading
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, nullcontext, suppress
from contextvars import copy_context
from functools import cache, partial
from itertools import islice
from typing import Generic, TypeVar

import joblib
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

from gkrls_causal.compute.progress import progress
from gkrls_causal.exceptions import GKRLSWarning
from gkrls_causal.findings.records import Finding, recorded_warnings, warn


@cache
def controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_counts() -> list[int]:
    return [library.num_threads for library in controller().lib_controllers]


def _set_thread_counts(counts: Sequence[int]) -> None:
    # threadpoolctl reserves OpenBLAS for the thread that sets it, until that thread leaves one of its `with`
    # blocks. This empty one hands it back, so that another thread can be the one to restore it.
    with controller().select(user_api=[]).limit():
        for library, count in zip(controller().lib_controllers, counts, strict=True):
            library.set_num_threads(count)


class _SingleThreaded:
    """Holds BLAS to one thread. The first user in notes its thread counts, and the last out restores them.

    NumPy and SciPy each bundle an OpenBLAS, and alternating between their two pools is slower than one
    thread. Single-threaded BLAS also makes every sum come out the same, whatever the number of threads.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.users = 0
        self.before: list[int] = []

    def apply(self) -> None:
        """Every thread must call this, since the limits of MKL and OpenMP are per thread."""
        with self.lock:
            if self.users:
                _set_thread_counts([1] * len(self.before))

    def lend(self, count: int) -> None:
        """Allow `count` threads until the next `apply`, unless others rely on the limit."""
        with self.lock:
            if self.users == 1:
                _set_thread_counts([count] * len(self.before))

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.before = thread_counts()
            self.users += 1
            self.apply()

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                _set_thread_counts(self.before)


single_threaded = _SingleThreaded()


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
    pool: "_Pool | None" = None
    cancelled: tuple[threading.Event, ...] = ()
    """One for each map that the task in progress is part of."""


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
    limits = thread_counts() or _environment_limits()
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
    workers = _workers(n_jobs)
    pool = _Pool(workers - 1, initializer=single_threaded.apply) if workers > 1 else None
    with _holding(workers=workers, requested=n_jobs, pool=pool), single_threaded, pool or nullcontext():
        yield workers


@contextmanager
def _holding(**state: object) -> Iterator[None]:
    before = {name: getattr(_state, name) for name in state}
    vars(_state).update(state)
    try:
        yield
    finally:
        vars(_state).update(before)


@contextmanager
def lend_threads() -> Iterator[None]:
    """For one large factorisation, which only BLAS can share out: it gets our threads for the while."""
    with threads() as workers:
        single_threaded.lend(workers)
        try:
            yield
        finally:
            single_threaded.apply()


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], label: str = "rows"
) -> Iterator[Result]:
    """Yield `function(item)` in order, with only a few results in memory at once.

    The calling thread works through the items, and idle threads of its pool take some off its hands. So a map
    within a task adds no thread, and tasks that are too short to share do not wait for one to wake.
    """
    with threads():
        if _state.pool is None or len(items) < 2:
            results = (_unless_cancelled(function, item) for item in items)
        else:
            results = _shared_out(function, items, _state.pool)
        with closing(results):
            yield from progress(results, len(items), label)


def _unless_cancelled(function: Callable[[Item], Result], item: Item) -> Result:
    if any(event.is_set() for event in _state.cancelled):
        raise CancelledError
    return function(item)


class _Pool(ThreadPoolExecutor):
    """The threads beside the caller's. Each starts when it is first needed."""

    def __init__(self, size: int, initializer: Callable[[], None]) -> None:
        super().__init__(size, initializer=initializer)
        self.most_pending = 2 * size + 3


class _Task(Generic[Result]):
    """It runs on the first thread that claims it."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self.unclaimed, self.outcome = deque([work]), Future[Result]()

    def claim(self) -> Callable[[], Result] | None:
        with suppress(IndexError):
            return self.unclaimed.pop()
        return None

    def run(self) -> None:
        if work := self.claim():
            try:
                self.outcome.set_result(work())
            except BaseException as error:
                self.outcome.set_exception(error)
                # An error waits its turn, so that the first one is raised. Ctrl-C does not.
                if not isinstance(error, Exception):
                    raise


def _shared_out(
    function: Callable[[Item], Result], items: Sequence[Item], pool: _Pool
) -> Generator[Result, None, None]:
    cancelled, config = (*_state.cancelled, threading.Event()), get_config()

    def work(item: Item) -> Result:
        # scikit-learn keeps its settings for each thread, and routes weights by them.
        with _holding(workers=1, requested=None, pool=pool, cancelled=cancelled), config_context(**config):
            return _unless_cancelled(function, item)

    tasks = (_Task(partial(copy_context().run, work, item)) for item in items)
    pending = deque([next(tasks)])
    try:
        while pending:
            for task in islice(tasks, pool.most_pending - len(pending)):
                pending.append(task)
                # By a weak reference, so that a busy pool's queue keeps no finished task's result.
                pool.submit(_run_if_alive, weakref.ref(task))
            for task in pending:
                if not pending[0].outcome.done():
                    task.run()
            # It stays pending during this wait, so that Ctrl-C waits for it too.
            pending[0].outcome.exception()
            yield pending.popleft().outcome.result()
    finally:
        # After Ctrl-C or an error, running tasks stop at their next chunk.
        cancelled[-1].set()
        wait([task.outcome for task in pending if task.claim() is None])


def _run_if_alive(reference: Callable[[], _Task[Result] | None]) -> None:
    if task := reference():
        task.run()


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
    for category, message, found in dict.fromkeys(warning for _, caught in outcomes for warning in caught):
        if found is not None and issubclass(category, GKRLSWarning):
            warn(found.code, message, category, private=found.private, **found.values)
        else:
            warnings.warn(message, category, stacklevel=2)
    return [result for result, _ in outcomes]


def _in_worker(
    function: Callable[[Item], Result], item: Item, config: Mapping[str, object], n_jobs: int | None
) -> tuple[Result, list[tuple[type[Warning], str, Finding | None]]]:
    """Warnings are carried home, since a worker's own would go unseen."""
    with warnings.catch_warnings(record=True) as caught, config_context(**config), threads(n_jobs):
        warnings.simplefilter("always", UserWarning)
        with recorded_warnings() as findings:
            result = function(item)
    ours = {finding.message: finding for finding in findings}
    return result, [(x.category, str(x.message), ours.get(str(x.message))) for x in caught]
