"""Holding BLAS to one thread while our own threads share the work.

NumPy and SciPy each bundle an OpenBLAS, and alternating between their two pools is slower than one thread.
Single-threaded BLAS also makes every sum come out the same, whatever the number of threads.
"""

import threading
from collections.abc import Sequence
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController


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
    """The first user in notes BLAS's thread counts, and the last one out restores them."""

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
