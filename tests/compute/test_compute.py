import io
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from joblib import Parallel, delayed, parallel_config
from sklearn import config_context, get_config
from threadpoolctl import threadpool_info, threadpool_limits

from gkrls_causal import gkrls, krls
from gkrls_causal.compute import progress
from gkrls_causal.compute.threads import controller, distribute, parallel_map, threads
from gkrls_causal.findings.records import recorded_warnings, warn


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_is_single_threaded_inside_and_restored_afterwards_even_on_error():
    with threadpool_limits(2):
        before = blas_threads()
        with pytest.raises(ZeroDivisionError), threads(2):
            assert list(parallel_map(lambda _: blas_threads(), range(4))) == [{1}] * 4
            list(parallel_map(lambda x: 1 / x, range(4)))
        assert blas_threads() == before


@pytest.mark.parametrize(
    "options", [{"backend": "threading"}, {"backend": "loky", "inner_max_num_threads": 1}]
)
def test_a_joblib_worker_starts_no_threads_of_its_own(options):
    def own_threads():
        with threads() as count:
            return count

    with parallel_config(**options):
        assert Parallel(2)(delayed(own_threads)() for _ in range(2)) == [1, 1]


def test_blas_is_limited_and_restored_whichever_threads_come_first_and_last():
    before, (first_in, second_in, first_out) = blas_threads(), (threading.Event() for _ in range(3))

    def first():
        with threads():
            first_in.set()
            second_in.wait(10)
        first_out.set()

    def second():
        first_in.wait(10)
        with threads():
            second_in.set()
            first_out.wait(10)
            return blas_threads()

    with threads():  # Having been here must not make the main thread BLAS's only master.
        pass
    with ThreadPoolExecutor(2) as pool:
        pool.submit(first)
        assert (pool.submit(second).result(), blas_threads()) == ({1}, before)


def test_a_blas_whose_limit_is_per_thread_is_limited_in_every_thread(monkeypatch):
    class LikeMKL(threading.local):
        num_threads = 8

        def set_num_threads(self, count):
            self.num_threads = count

    library = LikeMKL()
    monkeypatch.setattr(controller(), "lib_controllers", [library])
    with threads(2):
        assert list(parallel_map(lambda _: library.num_threads, range(4))) == [1] * 4
    assert library.num_threads == 8


def test_exact_krls_keeps_its_eigendecomposition_to_its_share_of_the_cores(monkeypatch):
    seen, eigh, X = [], np.linalg.eigh, np.random.default_rng(0).normal(size=(50, 2))
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: seen.append(blas_threads()) or eigh(matrix))
    before = blas_threads()
    krls(X, X[:, 0] ** 2, n_jobs=3)
    Parallel(2, backend="threading")([delayed(krls)(X, X[:, 0] ** 2)])
    assert (seen, blas_threads()) == ([{3}, {1}], before)


def test_blas_is_restored_when_exact_krls_outlasts_another_threads_fit(monkeypatch):
    before, eigh, X = blas_threads(), np.linalg.eigh, np.random.default_rng(0).normal(size=(50, 2))
    started, may_end = threading.Event(), threading.Event()

    def other():
        with threads():
            started.set()
            may_end.wait(10)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(other)
        started.wait(10)
        monkeypatch.setattr(
            np.linalg, "eigh", lambda matrix: may_end.set() or running.result() or eigh(matrix)
        )
        krls(X, X[:, 0] ** 2)
    assert blas_threads() == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs pthread_kill")
def test_ctrl_c_stops_running_tasks_at_their_next_chunk():
    done, main = [], threading.get_ident()

    def chunk(number):
        done.append(number)
        if number == (0, 3):
            signal.pthread_kill(main, signal.SIGINT)
        threading.Event().wait(0.01)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), threads(2):
            list(
                parallel_map(
                    lambda task: list(parallel_map(chunk, [(task, i) for i in range(2000)])), range(8)
                )
            )
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(done) < 2000


@pytest.mark.parametrize("terminal", [True, False])
def test_a_progress_bar_shows_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    X = np.random.default_rng(0).normal(size=(9000, 2))
    gkrls(bandwidth="paper").fit(X, X[:, 0])
    assert ("rows" in stream.getvalue()) == terminal


@pytest.mark.parametrize("kind", ["without isatty", "closed", "none"])
def test_a_fit_needs_nothing_of_stderr(kind, monkeypatch):
    closed = io.StringIO()
    closed.close()
    streams = {
        "without isatty": SimpleNamespace(write=len, flush=lambda: None),
        "closed": closed,
        "none": None,
    }
    monkeypatch.setattr(sys, "stderr", streams[kind])
    x, noise = np.random.default_rng(0).normal(size=(2, 9000))
    slope = gkrls("x0").fit(x, x + noise).marginal_effects().estimate
    assert slope == pytest.approx(np.polyfit(x, x + noise, 1)[0])


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_scikit_learns_settings_reach_our_threads_and_processes(backend):
    with parallel_config(backend=backend), config_context(working_memory=7), threads(2):
        assert distribute(lambda _: get_config()["working_memory"], range(3), "folds") == [7] * 3


@pytest.mark.parametrize(
    ("ours", "joblibs", "elsewhere"), [(2, {}, True), (None, {"n_jobs": 2}, True), (1, {"n_jobs": 2}, False)]
)
def test_n_jobs_rules_on_a_joblib_backend(ours, joblibs, elsewhere):
    def where(_):
        with threads() as count:
            return os.getpid(), count

    with parallel_config(backend="loky", **joblibs), threads(ours):
        processes, counts = map(set, zip(*distribute(where, range(6), "folds"), strict=True))
    assert (os.getpid() not in processes) == elsewhere
    assert len(processes) <= 2
    assert ours is None or counts == {1}


@pytest.mark.parametrize(
    ("environment", "configured", "expected"),
    [
        ({}, {}, 8),
        ({"OMP_NUM_THREADS": "3,1"}, {}, 3),
        ({"VECLIB_MAXIMUM_THREADS": "2", "OMP_NUM_THREADS": "4"}, {}, 2),
        ({"OMP_NUM_THREADS": "", "MKL_NUM_THREADS": "0"}, {}, 8),
        ({}, {"n_jobs": 3}, 3),
    ],
)
def test_thread_limits_hold_where_no_blas_can_be_asked(environment, configured, expected, monkeypatch):
    monkeypatch.setattr(controller(), "lib_controllers", [])
    monkeypatch.setattr("gkrls_causal.compute.threads._cores", lambda: 8)
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with parallel_config(**configured), threads() as count:
        assert count == expected


def test_a_workers_warning_still_knows_which_words_quote_the_data():
    def complain(_):
        warn("thin_groups", "The group 'Jones' is thin.", private=["'Jones'"])

    with (
        parallel_config(backend="loky"),
        threads(2),
        pytest.warns(match="thin"),
        recorded_warnings() as found,
    ):
        distribute(complain, range(2), "folds")
    assert [x.private for x in found] == [("'Jones'",)]
